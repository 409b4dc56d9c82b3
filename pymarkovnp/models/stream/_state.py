"""What a stream has accumulated. A state is never changed: each step makes a new one, or fails."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.models.stream._plan import Plan, Spread
from pymarkovnp.models.stream._sums import Sums
from pymarkovnp.models.stream._times import Timeline
from pymarkovnp.models.stream._visits import Store

_MAX_NOTES = 10


def _union(one: Array, other: Array) -> Array:
    """Of two sorted sets; quick if the second is small."""
    new = other[~np.isin(other, one)]
    return np.insert(one, np.searchsorted(one, new), new)


@dataclass(frozen=True, eq=False)
class State:
    """The sums, what is remembered of each subject, and the figures for the summary."""

    sums: Sums
    spread: Spread
    ranges: Array  # (strata + 1, numeric terms, 2): the least and greatest value
    by_state: Array  # (2, S): rows that were complete, and rows that were not
    finished: Array  # (2, S): paths that cannot continue, with one visit and with more, by their first state
    rows: int = 0
    dropped: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    timeline: Timeline | None = None
    store: Store = field(default_factory=Store)
    chunks: Array = field(default_factory=lambda: np.empty(0, np.int64))  # the sorted fingerprints of those given

    def __setstate__(self, parts: dict[str, object]) -> None:
        vars(self).update({"chunks": np.empty(0, np.int64)} | parts)  # a pickle from 0.1.0 has no fingerprints

    @classmethod
    def empty(cls, plan: Plan) -> "State":
        """The state before any row."""
        ranges = np.tile([np.inf, -np.inf], (plan.n_strata + 1, plan.n_terms, 1))
        by_state, finished = np.zeros((2, 2, len(plan.reader.states)), np.int64)
        return cls(Sums.empty(plan), Spread.of(np.empty((0, plan.n_terms))), ranges, by_state, finished)

    def check_timeline(self, plan: Plan, timeline: Timeline) -> None:
        """Refuse further times that change what the gaps already in the sums should have been counted in."""
        name, unit = plan.reader.time, plan.reader.time_unit
        if self.timeline is None or timeline.kind != "date" or len(self.sums.cells) == 0:
            return
        if (before := self.timeline.counts_by(name, unit)) != timeline.counts_by(name, unit):
            pattern, remedy = (
                ("day of the month", "Give time_unit= as a Timedelta, such as pandas.Timedelta(days=365.25)")
                if before == "calendar months"
                else ("local time of day", "Convert the times with tz_convert('UTC')")
            )
            raise DataError(
                f"The earlier times in {name!r} all had one {pattern}, so their gaps were counted in {before}, "
                f"but other times break that pattern. {remedy}, and start again."
            )

    def joint_timeline(self, other: "State", plan: Plan) -> Timeline | None:
        """The timeline of both states' times."""
        if self.timeline is None or other.timeline is None:
            return self.timeline or other.timeline
        timeline = self.timeline.join(other.timeline, plan.reader.time)
        self.check_timeline(plan, timeline)
        other.check_timeline(plan, timeline)
        return timeline

    def add(self, other: "State", plan: Plan) -> "State":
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
