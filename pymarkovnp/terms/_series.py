"""A real-valued series and its lags, as checked arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_choice, check_count
from pymarkovnp._errors import DataError
from pymarkovnp._types import Array, At
from pymarkovnp.data._columns import as_frame, get_column
from pymarkovnp.data._labels import tidy_label
from pymarkovnp.data._rows import Tally, complete_rows, settle_duplicates, sort_order, subject_codes
from pymarkovnp.data._times import read_times
from pymarkovnp.terms._design import (
    Design,
    Points,
    build_design,
    evaluate_rowwise,
    read_term_columns,
    refuse_constant,
    term_numbers,
)
from pymarkovnp.terms._formula import Term, Variable, parse_formula


@dataclass(frozen=True)
class SeriesData:
    """The rows of a series that have a response and every lag, in order of subject and then time."""

    formula: str
    design: Design
    responses: tuple[Term, ...]
    response: Array  # (rows, responses)
    numeric: Array  # (rows, numeric terms): the lags, and any other numeric term
    stratum: Array
    subject: Array
    follows: Array  # whether a row comes straight after the one before it, in the same subject
    values: Mapping[Variable, pd.Series]  # the untransformed variables on the same rows
    tally: Tally

    @property
    def response_names(self) -> list[str]:
        """Names of the terms on the left side."""
        return [term.name for term in self.responses]

    def lag_structure(self) -> list[tuple[int, int] | None]:
        """For each numeric term, the response it is a lag of and by how many steps; None if it is no lag."""
        bases = [term.base for term in self.responses]
        return [
            (bases.index(term.base), term.lag) if term.lag and term.base in bases else None
            for term in self.design.numeric_terms
        ]

    def points(self, at: At) -> Points:
        """Read `at` or `given`. An array is on the scale of the terms, as the response is."""
        return self.design.points(at, arrays_are_terms=True)


def _order_rows(
    frame: pd.DataFrame,
    columns: dict[str, pd.Series],
    subject: str | None,
    time: str | None,
    duplicates: str,
    missing: str,
    tally: Tally,
) -> tuple[Array | None, Array, Array]:
    """The rows in series order (None for all, as given), their subjects, and which of them are void."""
    who, ids = subject_codes(frame, subject, tally)
    if time is not None:
        when, axis = read_times(get_column(frame, time, "time="), time)
        rows = np.flatnonzero(complete_rows({str(subject): who < 0, time: np.isnan(when)}, missing, tally))
        rows = rows[sort_order(who[rows], when[rows])] if len(rows) else rows

        def where(row: int) -> str:
            return (f"subject {tidy_label(ids[who[row]])!r} at " if subject else "") + f"time {axis.show(when[row])}"

        rows = settle_duplicates(rows, who, when, columns, duplicates, where, tally)
        steps = np.diff(when[rows])[np.diff(who[rows]) == 0]
        if len(steps) and steps.max() > 1.5 * steps.min():
            tally.caution(
                f"The steps in {time!r} vary from {steps.min():g} to {steps.max():g}, and lag() takes the row "
                "before, however long ago. Where a step was skipped, add a row with a missing value."
            )
        return rows, who[rows], np.zeros(len(rows), dtype=bool)

    # A row with nothing at all in it is layout, unless it could only be a missing value of the series.
    blank = np.logical_and.reduce([column.isna().to_numpy() for column in columns.values()])
    if frame.shape[1] > len(columns) and blank.any():
        blank[blank] = frame.loc[blank].isna().all(axis=1).to_numpy()
    else:
        blank[:] = False
    if subject is None and not blank.any():
        return None, who, blank
    void = (who < 0) & ~blank
    complete_rows({str(subject): void}, missing, tally)
    tally.drop("blank rows", int(blank.sum()))
    # A row without a subject holds its place as a gap in the subject before it.
    who = who[np.maximum.accumulate(np.where(who >= 0, np.arange(len(who)), 0))]
    rows = np.flatnonzero(~blank)
    rows = rows[np.argsort(who[rows], kind="stable")]
    return rows, who[rows], void[rows]


def _run_lengths(present: Array, first: Array) -> Array:
    """For each row, how many rows straight before it, in its subject, are present."""
    position = np.arange(len(present))
    restart = first.copy()
    restart[1:] |= ~present[:-1]
    return position - np.maximum.accumulate(np.where(restart, position, 0))


def read_series(
    formula: str,
    data: Any,
    *,
    subject: str | None = None,
    time: str | None = None,
    duplicates: str = "raise",
    missing: str = "drop",
    min_rows: int = 3,
) -> SeriesData:
    """Check a series. Rows are in time order as given, unless `time` names a column to sort by."""
    check_choice("missing", missing, ("drop", "raise"))
    check_choice("duplicates", duplicates, ("raise", "first", "last"))
    frame = as_frame(data)
    parsed = parse_formula(formula, frame.columns)
    for term in parsed.responses:
        if term.categorical:
            raise DataError(f"The response {term.name} must be numeric. For states, use InhomogeneousMarkov.")
        if any(other.base == term.base and other.variables == term.variables for other in parsed.terms):
            raise DataError(f"{term.name} is on both sides of the formula. On the right, write lag({term.name}).")
    tally = Tally(len(frame))
    columns, kinds = read_term_columns(frame, parsed.responses + parsed.terms, parsed.responses)
    rows, who, void = _order_rows(frame, columns, subject, time, duplicates, missing, tally)
    if rows is not None:
        columns = {name: column.iloc[rows].reset_index(drop=True) for name, column in columns.items()}
    present = {name: column.notna().to_numpy() & ~void for name, column in columns.items()}
    first = np.ones(len(who), dtype=bool)
    first[1:] = who[1:] != who[:-1]

    usable = ~void
    for name, seen in present.items():
        if missing == "raise" and not seen.all():
            position = seen.argmin() if rows is None else rows[seen.argmin()]
            raise DataError(f"Column {name!r} is missing at position {position}. Fill it in, or use missing='drop'.")
        if Variable(name) in parsed.variables:
            tally.drop(f"missing {name}", int((usable & ~seen).sum()))
            usable &= seen
    before = int(usable.sum())
    for variable in parsed.variables:
        if variable.lag and subject is None and present[variable.column].all():
            usable[: variable.lag] = False
        elif variable.lag:
            usable &= _run_lengths(present[variable.column], first) >= variable.lag
    size = int(usable.sum())
    tally.drop("no lagged value", before - size)
    if size < min_rows:
        raise DataError(
            f"Too few rows: {size} of {len(frame)} are usable for {formula!r}{tally.losses()}, and this model "
            f"needs at least {min_rows}. Give a longer series."
        )

    start = int(usable.argmax())
    unbroken = bool(usable[start : start + size].all())
    index = None if unbroken else np.flatnonzero(usable)

    def shifted(lag: int) -> Any:
        return slice(start - lag, start - lag + size) if index is None else index - lag

    # Copies, so that a later change to the caller's frame cannot reach the model.
    own = {name: column.copy() if rows is None and unbroken else column for name, column in columns.items()}
    values = {
        v: pd.Series(own[v.column].array[shifted(v.lag)], dtype=own[v.column].dtype, copy=False)
        for v in parsed.variables
    }
    responses = [term_numbers(term, evaluate_rowwise(term, values), values) for term in parsed.responses]
    for term, numbers in zip(parsed.responses, responses, strict=True):
        refuse_constant(numbers, f"The series {term.name}", "Give a series that varies.")
    design, numeric, stratum = build_design(parsed, values, kinds, size)
    follows = ~first[shifted(0)]
    follows[0] = False
    if index is not None:
        follows[1:] &= np.diff(index) == 1
    response = responses[0][:, None] if len(responses) == 1 else np.column_stack(responses)
    return SeriesData(
        formula, design, parsed.responses, response, numeric, stratum, who[shifted(0)], follows, values, tally
    )


def series_from_array(x: Any, lags: int, min_rows: int = 3) -> SeriesData:
    """Check a plain series: an array, a Series, or a column for each component. `lags` may be 0."""
    lags = check_count("lags", lags, 0)
    if isinstance(x, pd.DataFrame):
        frame = x.rename(columns=str)
    elif isinstance(x, pd.Series):
        frame = x.to_frame(x.name if isinstance(x.name, str) else "x")
    else:
        try:
            array = x if isinstance(x, np.ndarray) else np.asarray(x)
        except ValueError as error:
            raise DataError("The series has rows of different lengths. Give a rectangular array.") from error
        if array.ndim not in (1, 2):
            raise DataError(f"The series must have one or two dimensions, not {array.ndim}.")
        width = 1 if array.ndim == 1 else array.shape[1]
        frame = pd.DataFrame(array, columns=["x"] if width == 1 else [f"x{k + 1}" for k in range(width)], copy=False)
    frame = frame.copy(deep=False)
    frame.index = pd.RangeIndex(len(frame))
    if lags >= len(frame) > 0:
        raise DataError(f"Too few rows: lags={lags} needs a series longer than its {len(frame)} values.")
    names = [name if name.isidentifier() else f"Q({name!r})" for name in frame.columns]
    right = [f"lag({name})" if k == 1 else f"lag({name}, {k})" for k in range(1, lags + 1) for name in names]
    return read_series(f"{' + '.join(names)} ~ {' + '.join(right) or 1}", frame, min_rows=min_rows)
