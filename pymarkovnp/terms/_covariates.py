"""Read `at`, the covariates at which to evaluate a fit, and choose them when it is left out."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array, At
from pymarkovnp.data._dates import is_temporal
from pymarkovnp.data._foreign import to_pandas
from pymarkovnp.data._labels import show
from pymarkovnp.data._numbers import as_series
from pymarkovnp.data._times import read_times
from pymarkovnp.terms._formula import Variable

Values = Mapping[Variable, pd.Series]

_MOST_COMBINATIONS = 8  # of two-valued columns in a default grid: all those of three columns
_QUANTILES = 41  # at 0, 2.5, ..., 100%, so that the second and the last but one bound the central 95%


@dataclass(frozen=True)
class Points:
    """Where to evaluate a fit."""

    frame: pd.DataFrame  # the `at` columns, to head the result
    numeric: Array  # (points, numeric terms), or the columns of an additive design
    stratum: Array  # position in Design.strata; -1 for a combination that the data lack

    def __len__(self) -> int:
        return len(self.stratum)

    def take(self, rows: Array) -> "Points":
        """Some of the points."""
        return Points(self.frame.iloc[rows].reset_index(drop=True), self.numeric[rows], self.stratum[rows])

    def then(self, other: "Points") -> "Points":
        """These points followed by the others."""
        frame = pd.concat([self.frame, other.frame], ignore_index=True)
        return Points(frame, np.vstack([self.numeric, other.numeric]), np.append(self.stratum, other.stratum))

    def describe(self, row: int = 0) -> str:
        """One point in words; empty without covariates."""
        return ", ".join(f"{name}={column.iloc[row]}" for name, column in self.frame.items())

    def where(self, marked: Any) -> str:
        """The marked points, as a phrase that starts with " at"; empty without covariates."""
        if self.frame.shape[1] == 0:
            return ""
        others = int(marked.sum()) - 1
        return f" at {self.describe(marked.argmax())}" + (f" and {others:,} more points" if others else "")


class Covariates:
    """What every design knows of its variables."""

    quantiles: Values  # of each numeric variable
    examples: pd.DataFrame  # values of the other variables, with a row for each group to show
    two_valued: pd.DataFrame

    @property
    def variables(self) -> list[Variable]:
        """The variables that `at` has to give."""
        raise NotImplementedError

    @property
    def numeric_names(self) -> list[str]:
        """The names under which `at` may give numbers."""
        return [variable.name for variable in self.quantiles]

    def points(self, at: At) -> Points:
        """Read `at`."""
        raise NotImplementedError

    @property
    def continua(self) -> dict[str, pd.Series]:
        """The quantiles of each numeric variable that takes more than two values, by its name."""
        return {v.name: quantiles for v, quantiles in self.quantiles.items() if v.name not in self.two_valued}

    def default_at(self, size: int = 25, along: str | None = None) -> pd.DataFrame:
        """A grid over the central 95% of one numeric variable, in each group: see `in_each_group`."""
        names = [variable.name for variable in self.quantiles]
        continua = self.continua
        if along is not None and along not in names:
            raise DataError(f"{along!r} is not a numeric column of the formula, which has {show(names)}.")
        along = along or next(iter(continua), None)
        return self.in_each_group({along: _spread(continua[along], size)} if along in continua else {})

    def in_each_group(self, curve: Mapping[Any, Any]) -> pd.DataFrame:
        """`curve` in each stratum and at both values of two-valued variables, with the others at their medians."""
        names = [variable.name for variable in self.quantiles]
        if not names:
            return self.examples.copy()
        medians = {name: quantiles.iloc[[len(quantiles) // 2]].array for name, quantiles in self.continua.items()}
        strata = self.examples.drop(columns=names, errors="ignore").drop_duplicates()
        axes = [pd.DataFrame({name: values}) for name, values in (medians | dict(curve)).items()]
        parts = [strata, self.two_valued, *axes]
        grid = reduce(partial(pd.merge, how="cross"), [part for part in parts if part.shape[1]])
        return grid[[*names, *strata.columns]]

    def refuse_unused(self, at: At, used: Collection[Any]) -> None:
        """Refuse a key of a dict that was not `used`. A DataFrame may have spare columns."""
        if isinstance(at, Mapping) and (unused := [name for name in at if name not in used]):
            raise DataError(
                f"at has {unused[0]!r}, which the formula's right side does not use. "
                f"Give only {show(variable.name for variable in self.variables) or 'at=None'}."
            )

    def at_frame(self, at: At, array_columns: Sequence[str] | None = None) -> pd.DataFrame:
        """`at` as a frame. An array's columns are the numeric variables, unless `array_columns` names others."""
        if at is None:
            return self.default_at()
        at = to_pandas(at)
        if isinstance(at, pd.Series) and any(variable.name in at.index for variable in self.variables):
            at = at.to_frame().T.infer_objects()  # one row of a frame
        if isinstance(at, pd.DataFrame):
            frame = at.reset_index(drop=True)
        elif isinstance(at, Mapping):
            frame = paired_rows(at)
        else:
            frame = self._array_frame(at, array_columns)
        if len(frame) == 0:
            raise DataError("at has no points. Give at least one.")
        if frame.columns.has_duplicates:
            raise DataError(f"at has two columns named {frame.columns[frame.columns.duplicated()][0]!r}. Keep one.")
        return frame

    def _array_frame(self, at: Any, columns: Sequence[str] | None) -> pd.DataFrame:
        if not self.variables:
            raise DataError("The formula has no covariates, so leave at out.")
        names = [variable.name for variable in self.quantiles] if columns is None else list(columns)
        if len(names) == 1 and np.ndim(at) <= 1:
            return pd.DataFrame({names[0]: as_series(at)})
        if not names or np.atleast_2d(at).shape[1:] != (len(names),):
            raise DataError(f"at must be a dict or a DataFrame with {show(v.name for v in self.variables)}.")
        return pd.DataFrame(np.atleast_2d(at), columns=names)


def paired_rows(at: Mapping[str, Any]) -> pd.DataFrame:
    """A dict of values and lists as a frame. The lists are paired row by row, and lone values repeated."""
    for name, values in at.items():
        if np.ndim(values) > 1:
            raise DataError(f"at[{name!r}] has {np.ndim(values)} dimensions. Give one value or a flat list.")
    columns = {name: as_series(values) for name, values in at.items()}
    sizes = {name: len(column) for name, column in columns.items() if len(column) != 1}
    if len(set(sizes.values())) > 1:
        raise DataError(
            f"The lists in at are paired row by row, but their lengths differ: {sizes}. "
            "For every combination, use pymarkovnp.grid(...)."
        )
    size = next(iter(sizes.values()), 1)
    for name, column in columns.items():
        if len(column) != size:
            columns[name] = column.repeat(size).reset_index(drop=True)
    return pd.DataFrame(columns, index=pd.RangeIndex(size))


def _spread(quantiles: pd.Series, size: int) -> Any:
    """Equally spaced values over the central 95%, or over the range if that is one value."""
    low = quantiles.iloc[1]
    high = quantiles.iloc[-2]
    if low == high:
        low = quantiles.iloc[0]
        high = quantiles.iloc[-1]
    if quantiles.dtype.kind == "f":
        return np.linspace(low, high, size)
    if not is_temporal(quantiles):
        return quantiles.unique()
    ends, axis = read_times(pd.Series([low, high]), "grid")
    steps = np.linspace(ends[0], ends[1], size)
    return axis.labels(np.unique(steps.round()) if axis.kind in ("wall", "period") else steps)


def quantiles_of(column: pd.Series) -> pd.Series:
    """The values at 0, 2.5, ..., 100%."""
    shares = np.linspace(0, 1, _QUANTILES)
    ordered = np.sort(column.to_numpy()) if column.dtype == float else column.sort_values().array
    ranks = (shares * (len(column) - 1)).round().astype(int)
    return pd.Series(ordered[ranks])


def two_valued_combinations(values: Values, quantiles: Values) -> pd.DataFrame:
    """The commonest combinations of the variables that take two values, and more until each value is shown."""
    columns = {
        variable.name: values[variable]
        for variable, some in quantiles.items()
        if some.nunique() == 2 and values[variable].nunique() == 2
    }
    if not columns:
        return pd.DataFrame()
    combinations = pd.DataFrame(columns).value_counts().index.to_frame(index=False)
    shown = combinations.index < _MOST_COMBINATIONS
    for name in columns:
        shown |= ~combinations[name].duplicated().to_numpy()
    return combinations[shown].sort_values(list(columns), ignore_index=True)
