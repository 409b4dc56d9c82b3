"""Visits of subjects to a finite set of states, as checked arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.data._columns import get_column
from pymarkovnp.data._labels import Levels, tidy_label
from pymarkovnp.data._numbers import read_numbers
from pymarkovnp.data._rows import Tally, complete_rows, settle_duplicates, sort_order, subject_codes
from pymarkovnp.data._times import TimeAxis, read_times


@dataclass(frozen=True)
class Visits:
    """Complete visits, one for each subject and time, sorted by subject and then time."""

    states: Levels
    subjects: pd.Index  # the ids that `subject` indexes
    axis: TimeAxis
    subject: Array
    time: Array
    state: Array
    weight: Array | None
    columns: pd.DataFrame  # the other tidied columns that the model uses
    names: tuple[str | None, str, str]  # of the subject, time and state columns
    rows: Array  # each visit's position in the user's frame
    tally: Tally

    def pair_starts(self) -> Array:
        """The visits that the same subject's next visit follows."""
        return np.flatnonzero(self.subject[1:] == self.subject[:-1])

    @cached_property
    def first_visits(self) -> Array:
        """The first visit of each subject."""
        return np.flatnonzero(np.diff(self.subject, prepend=-1))

    def where(self, visit: int) -> str:
        """A visit in words, for a message."""
        return _where(self.subjects, self.axis, self.subject[visit], self.time[visit])


def _where(subjects: pd.Index, axis: TimeAxis, subject: int, time: float) -> str:
    label = tidy_label(subjects[subject])
    return ("" if label is None else f"subject {label!r} at ") + f"time {axis.show(time)}"


def _read_weights(frame: pd.DataFrame, weights: Any, index: Any) -> tuple[Array, str]:
    if isinstance(weights, pd.Series) and index is not None and not weights.index.equals(index):
        raise DataError("weights is a Series whose index differs from the data's. Add it as a column.")
    name = "weights" if pd.api.types.is_list_like(weights) else weights
    if not pd.api.types.is_list_like(weights):
        column = get_column(frame, weights, "weights=")
    elif np.shape(weights) == (len(frame),):
        column = pd.Series(np.asarray(weights))
    else:
        raise DataError(f"weights must be a column name, or one number for each of the {len(frame):,} rows.")
    weight = read_numbers(column, name)
    if (weight < 0).any():
        raise DataError(f"Column {name!r} holds the weight {weight[weight < 0][0]:g}. Weights cannot be negative.")
    return weight, name


def _without_unseen(state: Array, levels: Levels) -> tuple[Array, Levels]:
    """Forget the states that only dropped rows had."""
    seen = np.bincount(state, minlength=len(levels)) > 0
    if seen.all():
        return state, levels
    labels = tuple(label for label, kept in zip(levels.labels, seen, strict=True) if kept)
    return (np.cumsum(seen) - 1)[state], Levels(levels.name, labels)


def read_visits(
    frame: pd.DataFrame,
    state: Array,
    levels: Levels,
    columns: Mapping[str, pd.Series],
    *,
    subject: str | None,
    time: str,
    declared: bool = False,
    time_unit: Any = None,
    axis: TimeAxis | None = None,
    weights: Any = None,
    index: Any = None,
    duplicates: str = "raise",
    missing: str = "drop",
) -> Visits:
    """Check a long frame, given its coded states and tidied columns. A row that lacks anything is dropped and counted.

    `declared` keeps the states that no row has. `axis` places the times as an earlier frame's were. `index` is that
    of the user's own frame, which a Series of weights must share.
    """
    tally = Tally(len(frame))
    who, ids = subject_codes(frame, subject, tally)
    times = get_column(frame, time, "time=")
    when, timeline = read_times(times, time, time_unit) if axis is None else (axis.numbers(times), axis)

    absent = {str(subject): who < 0, time: np.isnan(when), levels.name: state < 0}
    absent |= {name: column.isna().to_numpy() for name, column in columns.items() if name not in absent}
    compared = {levels.name: pd.Series(pd.Categorical.from_codes(state, levels.index())), **columns}
    weight = None
    if weights is not None:
        weight, weight_name = _read_weights(frame, weights, index)
        absent[weight_name] = np.isnan(weight)
        compared[weight_name] = pd.Series(weight)
    complete = complete_rows(absent, missing, tally)
    if weight is not None:
        tally.drop("zero weight", int((complete & (weight == 0)).sum()))
        complete &= weight > 0
    rows = np.flatnonzero(complete)
    if len(rows) < 2:
        raise DataError(f"Too few rows: {len(rows)} of {len(frame)} are usable{tally.losses()}. Two are needed.")
    rows = rows[sort_order(who[rows], when[rows])]
    rows = settle_duplicates(
        rows, who, when, compared, duplicates, lambda row: _where(ids, timeline, who[row], when[row]), tally
    )
    if not complete.all():
        by_state = (np.bincount(state[part], minlength=len(levels)) for part in (complete, ~complete & (state >= 0)))
        for caution in selective_losses(levels, *by_state):
            tally.caution(caution)
    state, levels = (state[rows], levels) if declared else _without_unseen(state[rows], levels)
    kept = {name: pd.Series(column.array.take(rows), dtype=column.dtype) for name, column in columns.items()}
    return Visits(
        states=levels,
        subjects=ids,
        axis=timeline,
        subject=who[rows],
        time=when[rows],
        state=state,
        weight=None if weight is None else weight[rows],
        columns=pd.DataFrame(kept, index=pd.RangeIndex(len(rows))),
        names=(subject, time, levels.name),
        rows=rows,
        tally=tally,
    )


def selective_losses(levels: Levels, kept: Array, lost: Array) -> list[str]:
    """Cautions for the states that lose most of their rows to missing values, as deaths do to blank covariates."""
    known = (kept + lost).astype(float)
    return [
        f"{gone:,.0f} of the {total:,.0f} rows in state {label!r} were dropped, far more than in the other "
        "states, which biases the moves into it. Covariates at a subject's last visit are never "
        "used, so any value can fill a blank there."
        for label, gone, total in zip(levels.labels, lost, known, strict=True)
        if 2 * gone > total and gone * (known.sum() - total) > 2 * total * (lost.sum() - gone)
    ]
