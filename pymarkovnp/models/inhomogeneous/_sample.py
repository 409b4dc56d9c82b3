"""One stratum's observations or spells, in the arrangements that the estimators need."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymarkovnp._types import Array

_MOST_VISITS = 200_000


def cut(start: Array, end: Array, edges: Array) -> tuple[Array, Array, Array, Array]:
    """Cut spells at sorted edges that enclose them. Return each piece's spell, cell, start and end."""
    first = np.clip(np.searchsorted(edges, start, side="right") - 1, 0, len(edges) - 2)
    count = np.maximum(np.minimum(np.searchsorted(edges, end), len(edges) - 1) - first, 1)
    spell = np.repeat(np.arange(len(start)), count)
    cell = np.arange(len(spell)) - np.repeat(np.cumsum(count) - count - first, count)
    return spell, cell, np.maximum(start[spell], edges[cell]), np.minimum(end[spell], edges[cell + 1])


@dataclass(frozen=True, eq=False)
class Marks:
    """Weighted instants in order of time, or weighted spells. A mark's group is subject × n_states + state."""

    time: Array
    end: Array | None
    weight: Array
    group: Array
    n_subjects: int
    n_states: int

    @cached_property
    def by_group(self) -> list["Marks"]:
        """The instants of each group, apart."""
        parts = (self.group == group for group in range(self.n_subjects * self.n_states))
        return [Marks(self.time[rows], None, self.weight[rows], self.group[rows], 1, 1) for rows in parts]


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows sorted by subject and then time."""

    n_states: int
    subject: Array  # 0, 1, ...
    time: Array
    end: Array | None  # of each spell
    state: Array
    following: Array  # the subject's next state, in whichever stratum; -1 if there is none
    gap: Array  # the time until then
    joined: Array  # whether the next row holds that next state

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The first and last time observed."""
        return float(self.time.min()), float((self.time if self.end is None else self.end).max())

    @property
    def span(self) -> float:
        """The length of time observed."""
        return self.limits[1] - self.limits[0]

    @property
    def n_subjects(self) -> int:
        """The number of subjects."""
        return int(self.subject[-1]) + 1

    @cached_property
    def seen(self) -> Array:
        """Which states occur."""
        return np.bincount(self.state, minlength=self.n_states) > 0

    @cached_property
    def table(self) -> Array:
        """(S, S) counts of consecutive states."""
        size, paired = self.n_states, self.following >= 0
        return np.bincount(self.state[paired] * size + self.following[paired], minlength=size**2).reshape(size, size)

    @property
    def changes(self) -> int:
        """The number of changes of state."""
        return int(self.table.sum() - np.trace(self.table))

    @cached_property
    def typical_gap(self) -> float:
        """The mean time between a subject's rows, less the longest hundredth; 0 if there are no pairs."""
        gaps = self.gap[self.following >= 0]
        return float(gaps[gaps <= np.quantile(gaps, 0.99, method="lower")].mean()) if len(gaps) else 0.0

    @cached_property
    def spacing(self) -> float:
        """The usual distance between the distinct times of all subjects: that in which half of the span lies."""
        steps = np.sort(np.diff(np.unique(self.time)))
        steps = steps[steps <= np.quantile(steps, 0.99, method="lower")]
        return float(steps[np.searchsorted(np.cumsum(steps), steps.sum() / 2)])

    def within(self, times: Array) -> Array:
        """Which times lie among the data, or beyond them by at most a tenth of their span or one gap."""
        margin = max(0.1 * self.span, self.typical_gap) * (1 + 1e-9)
        return (times >= self.limits[0] - margin) & (times <= self.limits[1] + margin)

    @cached_property
    def by_subject(self) -> Marks:
        """A mark for each row."""
        if self.n_subjects == 1:
            return Marks(self.time, self.end, np.ones(len(self.time)), self.state, 1, self.n_states)
        order = np.argsort(self.time, kind="stable")
        end = None if self.end is None else self.end[order]
        group = (self.subject * self.n_states + self.state)[order]
        return Marks(self.time[order], end, np.ones(len(order)), group, self.n_subjects, self.n_states)

    @cached_property
    def pooled(self) -> Marks:
        """The number of subjects in each state, at each time or over each stretch without a change."""
        if self.n_subjects == 1:
            return self.by_subject
        if self.end is None:
            times, position = np.unique(self.time, return_inverse=True)
            keys, counts = np.unique(position * self.n_states + self.state, return_counts=True)
            return Marks(times[keys // self.n_states], None, counts * 1.0, keys % self.n_states, 1, self.n_states)
        parts = []
        for state in np.flatnonzero(self.seen):
            rows = self.state == state
            times, position = np.unique(np.concatenate([self.time[rows], self.end[rows]]), return_inverse=True)
            count = np.cumsum(np.bincount(position, np.repeat([1.0, -1.0], rows.sum())))[:-1]
            held = count > 0
            parts.append((times[:-1][held], times[1:][held], count[held], np.full(held.sum(), state)))
        start, end, weight, group = map(np.concatenate, zip(*parts, strict=True))
        return Marks(start, end, weight, group, 1, self.n_states)

    @cached_property
    def visits(self) -> "Sample":
        """The sample itself or, for spells, their states on a grid several times finer than a stay."""
        if self.end is None:
            return self
        lengths = self.end - self.time
        step = min(lengths.sum() / (self.changes + 1) / 8, self.span / 200, lengths.max() / 2)
        step = 0.99873104 * max(step, lengths.sum() / max(_MOST_VISITS, 4 * len(lengths)))
        first, stop = (
            np.ceil((times - self.limits[0]) / step - 0.5).astype(np.int64) for times in (self.time, self.end)
        )
        count = stop - first
        spell = np.repeat(np.arange(len(count)), count)
        tick = np.arange(len(spell)) - np.repeat(np.cumsum(count) - count - first, count)
        subject, state = np.unique(self.subject[spell], return_inverse=True)[1], self.state[spell]
        joined = np.append((np.diff(tick) == 1) & (np.diff(subject) == 0), False)
        time, following = (
            self.limits[0] + (tick + 0.5) * step,
            np.where(joined, np.roll(state, -1), self.following[spell]),
        )
        return Sample(self.n_states, subject, time, None, state, following, np.full(len(tick), step), joined)


def split_strata(
    n_states: int, subject: Array, time: Array, end: Array | None, state: Array, stratum: Array, joined: Array
) -> tuple[Sample, ...]:
    """A sample for each stratum. A pair of rows belongs to the stratum of the first."""
    following, gap = np.where(joined, np.roll(state, -1), -1), np.roll(time, -1) - time
    joined = joined & (np.roll(stratum, -1) == stratum)
    samples = []
    for code in range(stratum.max() + 1):
        rows = np.flatnonzero(stratum == code)
        who = np.cumsum(np.diff(subject[rows], prepend=subject[rows[0]]) != 0)
        ends = None if end is None else end[rows]
        samples.append(Sample(n_states, who, time[rows], ends, state[rows], following[rows], gap[rows], joined[rows]))
    return tuple(samples)
