"""Put the rows of a series in order, and find those that have a value and all its lags."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import MAX_STATES, check_choice
from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.data._ahead import business_days, typed_times
from pymarkovnp.data._columns import get_column
from pymarkovnp.data._dates import is_temporal
from pymarkovnp.data._foreign import to_pandas
from pymarkovnp.data._labels import show
from pymarkovnp.data._missing import far_out_codes
from pymarkovnp.data._numbers import distinct
from pymarkovnp.data._rows import BLANK_ROWS, Tally, complete_rows, settle_duplicates, sort_order, subject_codes
from pymarkovnp.data._times import read_times
from pymarkovnp.data._visits import visit_in_words

_UNEVEN = 1.5  # a step this many times the shortest has skipped one; months differ by less
_MOST_COMPONENTS = 20  # an array with more columns than this, and than rows, is surely on its side
_FOR_PATHS = "If each row is a path, join them with NaN between: numpy.concatenate([[*path, numpy.nan] for path in x])."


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
    times: pd.Series | None = None  # as the user wrote them
    time_name: str | None = None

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
    def last(self) -> int:
        """Where the last is."""
        return int(self.index.stop - 1 if isinstance(self.index, slice) else self.index[-1])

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
            raise DataError(f"The series has rows of different lengths. {_FOR_PATHS}") from error
        if array.ndim not in (1, 2):
            raise DataError(f"The series must have one or two dimensions, not {array.ndim}.")
        if array.ndim == 2 and array.shape[1] >= max(len(array), _MOST_COMPONENTS):
            raise DataError(
                f"The series has shape {array.shape}, which is read as {len(array):,} times and {array.shape[1]:,} "
                f"components. {_FOR_PATHS} If each row is a component, transpose it."
            )
        width = 1 if array.ndim == 1 else array.shape[1]
        names = ["x"] if width == 1 else [f"x{k + 1}" for k in range(width)]
        frame = pd.DataFrame(array, columns=names, copy=False)
    frame = frame.copy(deep=False)
    has_dates = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
    if not has_dates or frame.index.name in frame.columns:
        frame.index = frame.index.rename(None) if has_dates else pd.RangeIndex(len(frame))
    return frame


def refuse_states(column: pd.Series, name: str) -> None:
    """Refuse a response that holds the labels of a few states, and name the model for those."""
    if column.dtype.kind != "O" or len(labels := distinct(column, name)[1]) > MAX_STATES:
        return
    if labels and all(isinstance(label, str) and label[:1].isalpha() for label in labels):
        raise DataError(
            f"The series {name!r} holds labels such as {show(labels, 3)}, and this model needs measurements. "
            "For a chain of states use PanelMarkov.from_sequences(x) or, for a frame, PanelMarkov.from_formula."
        )


def blank_codes(column: pd.Series, name: str, tally: Tally) -> pd.Series:
    """A response with any code such as -999 made missing. As a lag, one such value would ruin any fit."""
    if column.dtype.kind not in "iuf":
        return column
    numbers = column.to_numpy(float, na_value=np.nan)
    if np.isinf(numbers).any() or not (codes := far_out_codes(numbers)):
        return column
    is_code = np.isin(numbers, codes)
    shown = [f"{code:.15g}" for code in codes]
    tally.caution(
        f"The series {name!r} holds {' and '.join(shown)}, far from its other values. That looks like a code, and "
        "is treated as missing. If it is a measurement, change it slightly; if not, "
        f"use data[{name!r}].replace([{', '.join(shown)}], numpy.nan)."
    )
    return pd.Series(np.where(is_code, np.nan, numbers), column.index)


def _starts_subject(subject: Array) -> Array:
    starts = np.ones(len(subject), dtype=bool)
    starts[1:] = subject[1:] != subject[:-1]
    return starts


def _take(columns: Mapping[str, pd.Series], rows: Array) -> dict[str, pd.Series]:
    return {name: column.iloc[rows].reset_index(drop=True) for name, column in columns.items()}


def _check_steps(when: Array, subject: Array, times: pd.Series, name: str, tally: Tally) -> None:
    """Caution about skipped steps. A series of business days may skip its weekends."""
    within = np.diff(subject) == 0
    steps = np.diff(when)[within]
    if not len(steps) or steps.max() <= _UNEVEN * steps.min():
        return
    days = business_days(typed_times(times, name))
    if days is None or (np.diff(days)[within] != 1).any():
        tally.caution(
            f"The steps in {name!r} vary from {steps.min():g} to {steps.max():g}, and lag() takes the row "
            "before, however long ago. Where a step was skipped, add a row with a missing value."
        )


def _by_time(
    frame: pd.DataFrame, columns: Mapping[str, pd.Series], times: pd.Series, name: str, layout: Layout, tally: Tally
) -> OrderedRows:
    who, ids = subject_codes(frame, layout.subject, tally)
    when, axis = read_times(times, name)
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
    times = times.iloc[rows].reset_index(drop=True)
    _check_steps(when[rows], who[rows], times, name, tally)
    return OrderedRows(_take(columns, rows), rows, who[rows], np.zeros(len(rows), dtype=bool), times, name)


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


def _index_orders(frame: pd.DataFrame, index: pd.Index, layout: Layout, tally: Tally) -> bool:
    """Whether an index holds dates that can put the rows in order."""
    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) or index.hasnans:
        return False
    who, _ = subject_codes(frame, layout.subject, Tally(len(frame)))
    if (who < 0).any():
        return False
    order = sort_order(who, index.asi8)
    within = np.diff(who[order]) == 0
    if (np.diff(index.asi8[order])[within] == 0).any():
        tally.caution(
            "The dates in the index repeat, so the rows are taken in the order given. If they belong to several "
            "series, name the column that tells those apart as subject=."
        )
        return False
    if (np.diff(order)[within] < 0).any():
        tally.caution("The dates in the index were not in increasing order, so the rows have been sorted by them.")
    return True


def _check_direction(frame: pd.DataFrame, tally: Tally) -> None:
    for name, column in frame.items():
        if is_temporal(column) and column.is_monotonic_decreasing and column.nunique() > 2:
            tally.caution(
                f"Column {name!r} runs backwards in time, but the rows are taken in the order given. "
                f"Pass time={name!r} to from_formula to sort by it."
            )


def order_rows(
    frame: pd.DataFrame, index: pd.Index, columns: Mapping[str, pd.Series], layout: Layout, tally: Tally
) -> OrderedRows:
    """Order the frame's tidied `columns`: by the column of times, by dates in its `index`, or else as given."""
    if layout.time is not None:
        return _by_time(frame, columns, get_column(frame, layout.time, "time="), layout.time, layout, tally)
    if _index_orders(frame, index, layout, tally):
        return _by_time(frame, columns, pd.Series(index), str(index.name or "date"), layout, tally)
    _check_direction(frame, tally)
    return _as_given(frame, columns, layout, tally)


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
