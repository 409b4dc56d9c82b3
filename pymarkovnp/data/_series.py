"""Put the rows of a series in order, and find those that have a value and all its lags."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_choice
from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.data._columns import get_column
from pymarkovnp.data._foreign import to_pandas
from pymarkovnp.data._rows import BLANK_ROWS, Tally, complete_rows, settle_duplicates, sort_order, subject_codes
from pymarkovnp.data._times import read_times
from pymarkovnp.data._visits import visit_in_words

_UNEVEN = 1.5  # a step this many times the shortest has skipped one; months differ by less


@dataclass(frozen=True)
class Layout:
    """How a frame holds its series: the arguments of ``from_formula`` that say so."""

    subject: str | None = None
    time: str | None = None
    duplicates: str = "raise"
    missing: str = "drop"

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, ("drop", "raise"))
        check_choice("duplicates", self.duplicates, ("raise", "first", "last"))


@dataclass(frozen=True)
class OrderedRows:
    """A frame's rows by subject and then time, gaps included."""

    columns: Mapping[str, pd.Series]
    source: Array | None  # each row's position in the frame; None if all are there, as given
    subject: Array
    void: Array  # rows without a subject, which only hold a place

    def __len__(self) -> int:
        return len(self.subject)


@dataclass(frozen=True)
class UsableRows:
    """Those of the ordered rows that have all that a formula needs."""

    ordered: OrderedRows
    index: slice | Array  # a slice if they are unbroken, so that a lag needs no copy

    @property
    def positions(self) -> Array:
        """Where they are among the ordered rows."""
        return np.arange(len(self.ordered))[self.index]

    @property
    def subject(self) -> Array:
        """The subject of each."""
        return self.ordered.subject[self.index]

    @property
    def follows(self) -> Array:
        """Whether each comes straight after the one before it, in the same subject."""
        follows = ~_starts_subject(self.subject)
        if not isinstance(self.index, slice):
            follows[1:] &= np.diff(self.index) == 1
        return follows

    def lagged(self, name: str, lag: int) -> pd.Series:
        """A column's values `lag` rows before each."""
        column = self.ordered.columns[name]
        if isinstance(self.index, slice):
            values = column.array[self.index.start - lag : self.index.stop - lag]
        else:
            values = column.array[self.index - lag]
        return pd.Series(values, dtype=column.dtype, copy=False)


def frame_of_array(x: Any) -> pd.DataFrame:
    """A plain series as a frame: an array, a Series, or a column for each component."""
    x = to_pandas(x)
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
        names = ["x"] if width == 1 else [f"x{k + 1}" for k in range(width)]
        frame = pd.DataFrame(array, columns=names, copy=False)
    frame = frame.copy(deep=False)
    frame.index = pd.RangeIndex(len(frame))
    return frame


def _starts_subject(subject: Array) -> Array:
    starts = np.ones(len(subject), dtype=bool)
    starts[1:] = subject[1:] != subject[:-1]
    return starts


def _take(columns: Mapping[str, pd.Series], rows: Array) -> dict[str, pd.Series]:
    return {name: column.iloc[rows].reset_index(drop=True) for name, column in columns.items()}


def _by_time(frame: pd.DataFrame, columns: Mapping[str, pd.Series], layout: Layout, tally: Tally) -> OrderedRows:
    name = str(layout.time)
    who, ids = subject_codes(frame, layout.subject, tally)
    when, axis = read_times(get_column(frame, name, "time="), name)
    for caution in axis.cautions(when):
        tally.caution(caution)
    absent = {str(layout.subject): who < 0, name: np.isnan(when)}
    blank = _blank_rows(frame, columns) & absent[name]
    rows = np.flatnonzero(complete_rows(absent, layout.missing, tally, blank))
    if len(rows):
        rows = rows[sort_order(who[rows], when[rows])]

    def where(row: int) -> str:
        return visit_in_words(ids[who[row]], axis.show(when[row]))

    rows = settle_duplicates(rows, who, when, columns, layout.duplicates, where, tally)
    steps = np.diff(when[rows])[np.diff(who[rows]) == 0]
    if len(steps) and steps.max() > _UNEVEN * steps.min():
        tally.caution(
            f"The steps in {name!r} vary from {steps.min():g} to {steps.max():g}, and lag() takes the row "
            "before, however long ago. Where a step was skipped, add a row with a missing value."
        )
    return OrderedRows(_take(columns, rows), rows, who[rows], np.zeros(len(rows), dtype=bool))


def _blank_rows(frame: pd.DataFrame, columns: Mapping[str, pd.Series]) -> Array:
    """A row with nothing at all in it is layout, unless it could only be a missing value."""
    if frame.shape[1] <= len(columns):
        return np.zeros(len(frame), dtype=bool)
    blank = np.logical_and.reduce([column.isna().to_numpy() for column in columns.values()])
    if blank.any():
        blank[blank] = frame.loc[blank].isna().all(axis=1).to_numpy()
    return blank


def _as_given(frame: pd.DataFrame, columns: Mapping[str, pd.Series], layout: Layout, tally: Tally) -> OrderedRows:
    who, _ = subject_codes(frame, layout.subject, tally)
    blank = _blank_rows(frame, columns)
    if layout.subject is None and not blank.any():
        # Copies, so that a later change to the caller's frame cannot reach the model.
        return OrderedRows({name: column.copy() for name, column in columns.items()}, None, who, blank)
    void = (who < 0) & ~blank
    complete_rows({str(layout.subject): void}, layout.missing, tally)
    tally.drop(BLANK_ROWS, int(blank.sum()))
    # A row without a subject holds its place as a gap in the subject before it.
    last_named = np.maximum.accumulate(np.where(who >= 0, np.arange(len(who)), 0))
    who = who[last_named]
    rows = np.flatnonzero(~blank)
    rows = rows[np.argsort(who[rows], kind="stable")]
    return OrderedRows(_take(columns, rows), rows, who[rows], void[rows])


def order_rows(frame: pd.DataFrame, columns: Mapping[str, pd.Series], layout: Layout, tally: Tally) -> OrderedRows:
    """Order the frame's tidied `columns`. Rows stay as given, unless there is a time to sort by."""
    order = _as_given if layout.time is None else _by_time
    return order(frame, columns, layout, tally)


def _run_lengths(present: Array, subject: Array) -> Array:
    """For each row, how many rows straight before it, in its subject, are present."""
    position = np.arange(len(present))
    restart = _starts_subject(subject)
    restart[1:] |= ~present[:-1]
    return position - np.maximum.accumulate(np.where(restart, position, 0))


def usable_rows(ordered: OrderedRows, needed: Collection[tuple[str, int]], missing: str, tally: Tally) -> UsableRows:
    """Find the rows that have each `needed` column at its lag, with no gap between."""
    present = {name: column.notna().to_numpy() & ~ordered.void for name, column in ordered.columns.items()}
    usable = ~ordered.void
    for name, seen in present.items():
        if missing == "raise" and not seen.all():
            position = seen.argmin() if ordered.source is None else ordered.source[seen.argmin()]
            raise DataError(f"Column {name!r} is missing at position {position}. Fill it in, or use missing='drop'.")
        if (name, 0) in needed:
            tally.drop(f"missing {name}", int((usable & ~seen).sum()))
            usable &= seen
    complete = int(usable.sum())
    for name, seen in present.items():
        longest = max(lag for column, lag in needed if column == name)
        if ordered.source is None and seen.all():
            usable[:longest] = False
        elif longest:
            usable &= _run_lengths(seen, ordered.subject) >= longest
    size = int(usable.sum())
    tally.drop("no lagged value", complete - size)
    start = int(usable.argmax()) if size else 0
    unbroken = slice(start, start + size)
    return UsableRows(ordered, unbroken if usable[unbroken].all() else np.flatnonzero(usable))
