"""One stratum's observations or spells, in the arrangements that the estimators need."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.terms._record import RecordData

TINY = 1e-300  # stands for a divisor of zero
# Shrinks a step, so that a grid misses the round times at which data tend to lie.
OFF_ROUND = 0.99873104
_OUTLYING = 0.99  # the quantile beyond which a gap is not typical
_MARGIN = 0.1  # of the span: how far beyond the data estimates are given

# The grid on which spells are read as visits.
_VISITS_PER_STAY = 8
_LEAST_TIMES = 200
_MOST_VISITS = 200_000
_VISITS_PER_SPELL = 4  # on average; allowed even beyond _MOST_VISITS


def as_shares(values: Array, axis: int | tuple[int, ...]) -> Array:
    """Values over their sum along an axis, or 0 where that is 0."""
    return values / np.maximum(values.sum(axis=axis, keepdims=True), TINY)


def runs(first: Array | int, count: Array) -> tuple[Array, Array]:
    """Runs of `count` whole numbers from each `first`. Return each number's run, and the numbers."""
    run = np.repeat(np.arange(len(count)), count)
    return run, np.arange(len(run)) - np.repeat(np.cumsum(count) - count - first, count)


def ends_run(run: Array) -> Array:
    """Which entries are the last of their run."""
    return np.append(run[1:] != run[:-1], True)


def _without_outliers(gaps: Array) -> Array:
    return gaps[gaps <= np.quantile(gaps, _OUTLYING, method="lower")]


def cut(start: Array, end: Array, edges: Array) -> tuple[Array, Array, Array, Array]:
    """Cut spells at sorted edges that enclose them. Return each piece's spell, cell, start and end."""
    n_cells = len(edges) - 1
    first = np.clip(np.searchsorted(edges, start, side="right") - 1, 0, n_cells - 1)
    stop = np.minimum(np.searchsorted(edges, end), n_cells)
    spell, cell = runs(first, np.maximum(stop - first, 1))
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

    @property
    def starts_record(self) -> Array:
        """Which rows do not carry on from the row before."""
        return np.append(True, ~self.joined[:-1])

    @cached_property
    def table(self) -> Array:
        """(S, S) counts of consecutive states."""
        size = self.n_states
        paired = self.following >= 0
        moves = self.state[paired] * size + self.following[paired]
        return np.bincount(moves, minlength=size**2).reshape(size, size)

    @property
    def changes(self) -> int:
        """The number of changes of state."""
        return int(self.table.sum() - np.trace(self.table))

    @cached_property
    def typical_gap(self) -> float:
        """The mean time between a subject's rows, less the longest hundredth; 0 if there are no pairs."""
        gaps = self.gap[self.following >= 0]
        return float(_without_outliers(gaps).mean()) if len(gaps) else 0.0

    @cached_property
    def spacing(self) -> float:
        """The usual distance between the distinct times of all subjects: that in which half of the span lies."""
        steps = np.sort(_without_outliers(np.diff(np.unique(self.time))))
        return float(steps[np.searchsorted(np.cumsum(steps), steps.sum() / 2)])

    def within(self, times: Array) -> Array:
        """Which times lie among the data, or beyond them by at most a tenth of their span or one gap."""
        # The limit itself is within.
        margin = max(_MARGIN * self.span, self.typical_gap) * (1 + 1e-9)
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
            position, group = np.divmod(keys, self.n_states)
            return Marks(times[position], None, counts.astype(float), group, 1, self.n_states)
        parts = []
        for state in np.flatnonzero(self.seen):
            rows = self.state == state
            events = np.concatenate([self.time[rows], self.end[rows]])
            arrivals = np.repeat([1.0, -1.0], rows.sum())
            times, position = np.unique(events, return_inverse=True)
            count = np.cumsum(np.bincount(position, arrivals))[:-1]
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
        mean_stay = lengths.sum() / (self.changes + 1)
        wanted = min(mean_stay / _VISITS_PER_STAY, self.span / _LEAST_TIMES, lengths.max() / 2)
        finest = lengths.sum() / max(_MOST_VISITS, _VISITS_PER_SPELL * len(lengths))
        step = OFF_ROUND * max(wanted, finest)

        def next_tick(times: Array) -> Array:
            return np.ceil((times - self.limits[0]) / step - 0.5).astype(np.int64)

        first = next_tick(self.time)
        spell, tick = runs(first, next_tick(self.end) - first)
        time = self.limits[0] + (tick + 0.5) * step
        subject = np.unique(self.subject[spell], return_inverse=True)[1]
        state = self.state[spell]
        joined = np.append((np.diff(tick) == 1) & (np.diff(subject) == 0), False)
        following = np.where(joined, np.roll(state, -1), self.following[spell])
        return Sample(self.n_states, subject, time, None, state, following, np.full(len(tick), step), joined)


def split_strata(data: RecordData) -> tuple[Sample, ...]:
    """A sample for each stratum. A pair of rows belongs to the stratum of the first."""
    following = np.where(data.joined, np.roll(data.state, -1), -1)
    gap = np.roll(data.time, -1) - data.time
    joined = data.joined & (np.roll(data.stratum, -1) == data.stratum)

    def sample(rows: Array) -> Sample:
        subject = data.subject[rows]
        return Sample(
            n_states=len(data.states),
            subject=np.cumsum(np.diff(subject, prepend=subject[0]) != 0),
            time=data.time[rows],
            end=None if data.end is None else data.end[rows],
            state=data.state[rows],
            following=following[rows],
            gap=gap[rows],
            joined=joined[rows],
        )

    return tuple(sample(np.flatnonzero(data.stratum == code)) for code in range(data.stratum.max() + 1))
