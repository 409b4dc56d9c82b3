"""The times and the covariates of the steps ahead: as given, or as they follow from the record."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError, warn
from pymarkovnp.data._ahead import continue_column, next_times, typed_times
from pymarkovnp.data._columns import as_frame
from pymarkovnp.data._foreign import to_pandas
from pymarkovnp.data._labels import show, tidy_label
from pymarkovnp.terms._covariates import paired_rows
from pymarkovnp.terms._formula import Variable
from pymarkovnp.terms._series import SeriesData


def _read_future(data: SeriesData, future: Any, steps: int) -> pd.DataFrame:
    """`future` with a row for each step. Dates in its index become the column of times."""
    future = to_pandas(future)
    if isinstance(future, pd.Series) and future.name is not None:
        future = future.to_frame()
    if isinstance(future, Mapping):
        known = [*data.rows.ordered.columns, data.rows.ordered.time_name, *(v.name for v in data.design.variables)]
        if unused := [name for name in future if name not in known]:
            raise DataError(f"future has {unused[0]!r}, which the formula {data.formula!r} does not use. Remove it.")
        frame = paired_rows(future)
        if not any(np.ndim(value) for value in future.values()):
            frame = frame.iloc[np.zeros(steps, np.intp)]
    elif isinstance(future, pd.DataFrame):
        frame = as_frame(future)
        name = data.rows.ordered.time_name
        if name is not None and name not in frame and isinstance(future.index, pd.DatetimeIndex | pd.PeriodIndex):
            frame[name] = future.index
    else:
        raise DataError(f"future must be a DataFrame or a dict of covariates, not {type(future).__name__}.")
    if len(frame) < steps:
        raise DataError(f"future has {len(frame):,} rows for {steps:,} steps. Give a row for each step.")
    return frame.iloc[:steps].reset_index(drop=True)


class Future:
    """What is known of the steps ahead. `start` has the user's first state by name; None continues the record."""

    def __init__(self, data: SeriesData, steps: int, future: Any, start: Mapping[str, Any] | None) -> None:
        self.data = data
        self.steps = steps
        self.start = start
        self.given = pd.DataFrame() if future is None else _read_future(data, future, steps)
        ordered = data.rows.ordered
        end = data.rows.last + 1
        self._record = slice(int(np.searchsorted(ordered.subject, ordered.subject[end - 1])), end)

    @cached_property
    def _past_times(self) -> pd.Index | None:
        ordered = self.data.rows.ordered
        if ordered.times is None or self.start is not None:
            return None
        return typed_times(ordered.times, str(ordered.time_name))[self._record]

    @cached_property
    def times(self) -> pd.Index | None:
        """The time of each step, if it can be told."""
        name = self.data.rows.ordered.time_name
        if name is not None and name in self.given:
            return typed_times(self.given[name], name)
        return None if self._past_times is None else next_times(self._past_times, self.steps)

    def _held(self, variable: Variable, latest: Any, count: int) -> pd.Series:
        """A category keeps its latest level, with a warning if the record shows that it changes."""
        data = self.data
        name = variable.column
        if any(other.column == name for term in data.design.numeric_terms for other in term.variables):
            raise DataError(
                f"The term {name} is no lag of a response, so its future is unknown. Give its values for the "
                f"{self.steps:,} steps ahead, as future={{{name!r}: [...]}}."
            )
        codes = pd.factorize(data.values[variable])[0]
        if (np.diff(codes) != 0)[data.follows[1:]].any():
            warn(
                f"{name!r} changes along the record, but is held at {show([tidy_label(latest)])} for every step ahead. "
                f"Give its values as future={{{name!r}: [...]}}."
            )
        return pd.Series([latest] * count)

    def _from_record(self, variable: Variable, count: int) -> pd.Series:
        ordered = self.data.rows.ordered
        if variable.column == ordered.time_name and self.times is not None:
            return pd.Series(self.times)
        column = ordered.columns[variable.column]
        trailing = column.iloc[self._record.stop :][:count]  # rows that await the series' values
        is_last_subject = ordered.subject[self._record.start] == ordered.subject[-1]
        if is_last_subject and trailing.count() == count:
            return trailing
        past = column.iloc[self._record]
        found = continue_column(past, self.steps, self._past_times, self.times)
        return self._held(variable, self.data.values[variable].iloc[-1], count) if found is None else found

    def _from_start(self, variable: Variable) -> Any:
        assert self.start is not None
        for name in (variable.name, variable.column):
            if name in self.start:
                return self.start[name]
        raise DataError(f"start has no {variable.name!r}. Add it.")

    def _ahead(self, variable: Variable, count: int) -> pd.Series:
        """A column's values at the first `count` steps."""
        if variable.column in self.given:
            return self.given[variable.column]
        if self.start is None:
            return self._from_record(variable, count)
        latest = self._from_start(variable)
        return pd.Series([latest]) if self.steps == 1 else self._held(variable, latest, count)

    def values(self, variable: Variable) -> pd.Series:
        """A covariate at each step. A lagged one begins with what has been seen."""
        if variable.name in self.given:
            parts = [self.given[variable.name]]
        elif self.start is None:
            past = self.data.rows.ordered.columns[variable.column].iloc[self._record]
            parts = [past.iloc[len(past) - variable.lag :]]
        else:
            lags = range(variable.lag, 0, -1)[: self.steps]
            parts = [pd.Series([self._from_start(Variable(variable.column, lag)) for lag in lags])]
        if (count := self.steps - len(parts[0])) > 0:
            parts.append(self._ahead(variable, count).iloc[:count])
        parts = [part for part in parts if len(part)]
        values = parts[0] if len(parts) == 1 else pd.concat([part.astype(object) for part in parts]).infer_objects()
        if values.iloc[: self.steps].isna().any():
            raise DataError(f"{variable.name} is missing at a step ahead. Give a value for each step in future=.")
        return values.iloc[: self.steps].reset_index(drop=True)
