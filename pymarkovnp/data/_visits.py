"""Visits of subjects to a finite set of states, as checked arrays.

`read_visits` reads a whole frame. A stream reads each chunk with the same pieces.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.data._columns import get_column
from pymarkovnp.data._labels import Levels, show, tidy_label
from pymarkovnp.data._missing import looks_like_code
from pymarkovnp.data._numbers import read_numbers, reads_as_number
from pymarkovnp.data._rows import Tally, complete_rows, settle_duplicates, sort_order, subject_codes
from pymarkovnp.data._subjects import id_keys
from pymarkovnp.data._times import TimeAxis, read_times

_REFUSED = 9  # the code for no answer on a short scale
_FAR_STATE = 1.5  # times the largest other state, so that 9 is far from a scale of 1 to 5
_SELECTIVE_RATIO = 2  # a state's losses are selective at this many times the other states' share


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

    @cached_property
    def key(self) -> Array:
        """For each of `subjects`, a number that is as good as random, and the same in any part of the data."""
        return id_keys(self.subjects)

    def take(self, rows: Array) -> "Visits":
        """The visits of some whole subjects."""
        parts = {name: getattr(self, name)[rows] for name in ("subject", "time", "state", "rows")}
        weight = None if self.weight is None else self.weight[rows]
        return replace(self, **parts, weight=weight, columns=self.columns.iloc[rows].reset_index(drop=True))

    def where(self, visit: int) -> str:
        """A visit in words, for a message."""
        subject = self.subjects[self.subject[visit]]
        return visit_in_words(subject, self.axis.show(self.time[visit]))


def visit_in_words(subject: Any, time: str) -> str:
    """A visit, for a message. `subject` is its id, or None if all rows are one path."""
    label = tidy_label(subject)
    return f"time {time}" if label is None else f"subject {label!r} at time {time}"


def read_weights(frame: pd.DataFrame, weights: Any, index: Any = None) -> pd.Series | None:
    """The weights, from a column's name or an array, under the name to use in messages.

    `index` is that of the user's own frame, which a Series of weights must share.
    """
    if weights is None:
        return None
    if not pd.api.types.is_list_like(weights):
        name = weights
        column = get_column(frame, name, "weights=")
    elif isinstance(weights, pd.Series) and index is not None and not weights.index.equals(index):
        raise DataError("weights is a Series whose index differs from the data's. Add it as a column.")
    elif np.shape(weights) == (len(frame),):
        name = "weights"
        column = pd.Series(np.asarray(weights))
    else:
        raise DataError(f"weights must be a column name, or one number for each of the {len(frame):,} rows.")
    weight = read_numbers(column, name)
    if (negative := weight[weight < 0]).size:
        raise DataError(f"Column {name!r} holds the weight {negative[0]:g}. Weights cannot be negative.")
    return pd.Series(weight, name=name, copy=False)


def usable_visits(
    absent: Mapping[str, Array],
    columns: Mapping[str, pd.Series],
    weight: pd.Series | None,
    missing: str,
    tally: Tally,
) -> Array:
    """Mark the rows that lack nothing and carry some weight, and count the others.

    `absent` marks the missing subjects, times and states, in that order, under the names of their columns.
    """
    absent = dict(absent)
    *_, no_time, no_state = absent.values()
    for name, column in columns.items():
        absent.setdefault(name, column.isna().to_numpy())
    if weight is not None:
        absent[weight.name] = weight.isna().to_numpy()
    complete = complete_rows(absent, missing, tally, blank=no_time & no_state)
    if weight is None:
        return complete
    weightless = complete & (weight.to_numpy() == 0)
    tally.drop("zero weight", int(weightless.sum()))
    return complete & ~weightless


def rows_by_state(state: Array, usable: Array, n_states: int) -> Array:
    """(2, S): the rows in each state that are kept, and that are lost."""
    kept = np.bincount(state[usable], minlength=n_states)
    lost = np.bincount(state[~usable & (state >= 0)], minlength=n_states)
    return np.array([kept, lost])


def selective_losses(levels: Levels, kept: Array, lost: Array) -> list[str]:
    """Cautions for the states that lose most of their rows, as deaths do to blank covariates."""
    known = (kept + lost).astype(float)
    known_elsewhere = known.sum() - known
    lost_elsewhere = lost.sum() - lost
    is_selective = (lost > kept) & (lost * known_elsewhere > _SELECTIVE_RATIO * known * lost_elsewhere)
    return [
        f"{lost[k]:,.0f} of the {known[k]:,.0f} rows in state {levels.labels[k]!r} were dropped, "
        "far more than in the other states, which biases the moves into it. "
        "Covariates at a subject's last visit are never used, so any value can fill a blank there."
        for k in np.flatnonzero(is_selective)
    ]


def caution_if_state_is_code(visits: Visits) -> None:
    """Warn of a state such as 9 or -99, far from the others, that subjects come back from: it may mean "not known"."""
    labels = visits.states.labels
    if not all(map(reads_as_number, labels)):
        return
    numbers = np.array(labels, dtype=float)
    is_code = np.array([number == _REFUSED or looks_like_code(number) for number in numbers])
    others = numbers[~is_code]
    if not is_code.any() or len(others) < 2:
        return
    is_far = (numbers < 0) & (others.min() >= 0) | (np.abs(numbers) > _FAR_STATE * np.abs(others).max())
    start = visits.pair_starts()
    origin = visits.state[start]
    destination = visits.state[start + 1]
    is_left = np.bincount(origin[origin != destination], minlength=len(labels)) > 0
    if codes := [labels[k] for k in np.flatnonzero(is_code & is_far & is_left)]:
        column = f"data[{visits.states.name!r}]"
        visits.tally.caution(
            f"State {show(codes)} looks like a code for a missing value. If it is a state, list the states in "
            f"states=. If it is not, use {column}.mask({column}.isin({codes}))."
        )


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
    conflict_hint: str = "",
    is_part: bool = False,
) -> Visits:
    """Check a long frame, given its coded states and tidied columns.

    A row that lacks anything is dropped and counted. `declared` keeps the states that no row has.
    `axis` places the times as an earlier frame's were. For `index`, see `read_weights`; for
    `conflict_hint`, see `settle_duplicates`. A frame that `is_part` of the data may have no usable row.
    """
    tally = Tally(len(frame))
    who, ids = subject_codes(frame, subject, tally)
    times = get_column(frame, time, "time=")
    if axis is None:
        when, timeline = read_times(times, time, time_unit)
    else:
        when = axis.numbers(times)
        timeline = axis
    weight = read_weights(frame, weights, index)

    absent = {str(subject): who < 0, time: np.isnan(when), levels.name: state < 0}
    usable = usable_visits(absent, columns, weight, missing, tally)
    rows = np.flatnonzero(usable)
    if len(rows) < 2 and not is_part:
        raise DataError(f"Too few rows: {len(rows)} of {len(frame)} are usable{tally.losses()}. Two are needed.")

    def where(row: int) -> str:
        return visit_in_words(ids[who[row]], timeline.show(when[row]))

    compared = {levels.name: pd.Series(pd.Categorical.from_codes(state, levels.index())), **columns}
    if weight is not None:
        compared[weight.name] = weight
    rows = rows[sort_order(who[rows], when[rows])]
    rows = settle_duplicates(rows, who, when, compared, duplicates, where, tally, conflict_hint)
    cautions = tally.loss_cautions()
    if not usable.all():
        cautions += selective_losses(levels, *rows_by_state(state, usable, len(levels)))
    if axis is None:
        cautions += timeline.cautions(when)
    for caution in cautions:
        tally.caution(caution)

    state = state[rows]
    if not declared:
        state, levels = _without_unseen(state, levels)
    kept = {name: pd.Series(column.array.take(rows), dtype=column.dtype) for name, column in columns.items()}
    return Visits(
        states=levels,
        subjects=ids,
        axis=timeline,
        subject=who[rows],
        time=when[rows],
        state=state,
        weight=None if weight is None else weight.to_numpy()[rows],
        columns=pd.DataFrame(kept, index=pd.RangeIndex(len(rows))),
        names=(subject, time, levels.name),
        rows=rows,
        tally=tally,
    )
