"""What a stream has accumulated. A state is never changed: each step makes a new one, or fails."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.models.stream._plan import StreamPlan
from pymarkovnp.models.stream._schedule import PathSpread
from pymarkovnp.models.stream._sums import KernelSums
from pymarkovnp.models.stream._times import Timeline
from pymarkovnp.models.stream._visits import VisitStore

_MAX_NOTES = 10  # every chunk may bring a new one


def _union(one: Array, other: Array) -> Array:
    """Of two sorted sets; quick if the second is small."""
    new = other[~np.isin(other, one)]
    return np.insert(one, np.searchsorted(one, new), new)


@dataclass(frozen=True, eq=False)
class StreamState:
    """The sums, what is remembered of each subject, and the figures for the summary."""

    sums: KernelSums
    spread: PathSpread
    ranges: Array  # (strata + 1, numeric terms, 2): the least and greatest value
    by_state: Array  # (2, S): rows that were complete, and rows that were not
    finished: Array  # (2, S): paths that cannot continue, with one visit and with more, by their first state
    rows: int = 0
    dropped: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    timeline: Timeline | None = None
    store: VisitStore = field(default_factory=VisitStore)
    chunks: Array = field(default_factory=lambda: np.empty(0, np.int64))  # the sorted fingerprints of those given

    @classmethod
    def empty(cls, plan: StreamPlan) -> "StreamState":
        """The state before any row."""
        ranges = np.tile([np.inf, -np.inf], (plan.n_strata + 1, plan.n_terms, 1))
        by_state, finished = np.zeros((2, 2, len(plan.reader.states)), np.int64)
        spread = PathSpread.of(np.empty((0, plan.n_terms)))
        return cls(KernelSums.empty(plan), spread, ranges, by_state, finished)

    def overall_ranges(self) -> Array:
        """(numeric terms, 2): the least and greatest value in any stratum."""
        return np.column_stack([self.ranges[:, :, 0].min(axis=0), self.ranges[:, :, 1].max(axis=0)])

    def check_timeline(self, plan: StreamPlan, timeline: Timeline) -> None:
        """Refuse further times that change what the gaps already in the sums should have been counted in."""
        if self.timeline is None or timeline.kind != "date" or len(self.sums.cells) == 0:
            return
        name = plan.reader.time
        before = self.timeline.counts_by(name, plan.reader.time_unit)
        if before == timeline.counts_by(name, plan.reader.time_unit):
            return
        if before == "calendar months":
            pattern = "day of the month"
            remedy = "Give time_unit= as a Timedelta, such as pandas.Timedelta(days=365.25)"
        else:
            pattern = "local time of day"
            remedy = "Convert the times with tz_convert('UTC')"
        raise DataError(
            f"The earlier times in {name!r} all had one {pattern}, so their gaps were counted in {before}, "
            f"but other times break that pattern. {remedy}, and start again."
        )

    def joint_timeline(self, other: "StreamState", plan: StreamPlan) -> Timeline | None:
        """The timeline of both states' times."""
        if self.timeline is None or other.timeline is None:
            return self.timeline or other.timeline
        timeline = self.timeline.join(other.timeline, plan.reader.time)
        self.check_timeline(plan, timeline)
        other.check_timeline(plan, timeline)
        return timeline

    def add(self, other: "StreamState", plan: StreamPlan) -> "StreamState":
        """Add the figures of `other`, whose visits replace those kept here for the same subjects."""
        timeline = self.joint_timeline(other, plan)
        low = np.minimum(self.ranges[:, :, 0], other.ranges[:, :, 0])
        high = np.maximum(self.ranges[:, :, 1], other.ranges[:, :, 1])
        return replace(
            self,
            sums=self.sums.add(other.sums, plan),
            spread=self.spread + other.spread,
            ranges=np.stack([low, high], axis=2),
            by_state=self.by_state + other.by_state,
            finished=self.finished + other.finished,
            rows=self.rows + other.rows,
            dropped=dict(Counter(self.dropped) + Counter(other.dropped)),
            notes=tuple(dict.fromkeys(self.notes + other.notes))[:_MAX_NOTES],
            timeline=timeline,
            store=self.store.put(other.store.everything()),
            chunks=_union(self.chunks, other.chunks),
        )
