"""Join visits into paths: across chunks (Remark 3 of Aurouet & Patilea), and across accumulators.

Of each stretch of a path that is in the sums, the store keeps the first and the last visit. A pair of
neighbours in the store that is not yet `counted` stays open, since a merge may bring visits between them or a
duplicate may replace the later one. `close` counts the open pairs for a fit.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.chain._structure import refuse_forbidden, whole_gaps
from pymarkovnp.data._calendar import integer_date_cautions
from pymarkovnp.data._labels import lost_zeros
from pymarkovnp.models.stream._plan import StreamPlan
from pymarkovnp.models.stream._reader import ChunkRows, QuietTally
from pymarkovnp.models.stream._schedule import PathSpread
from pymarkovnp.models.stream._state import StreamState
from pymarkovnp.models.stream._sums import weigh, whole_ticks
from pymarkovnp.models.stream._times import Timeline
from pymarkovnp.models.stream._visits import StampedVisits, VisitStore, same_keys

_MOST_TICKS = 2**52  # beyond this a float cannot round a gap to a whole number
_DISAGREEMENT = "The accumulators disagree. Give all rows for one time to one of them."


@dataclass(frozen=True, eq=False)
class ChunkTurn:
    """Where a chunk stands among the paths, which decides its bandwidths."""

    before: PathSpread | None = None  # of the paths ahead of the chunk; by default, those in the state
    batch: PathSpread | None = None  # of the paths up to the end of its batch; by default, its own end
    bandwidth: Array | None = None  # that the user gave for the batch


def _in_ticks(plan: StreamPlan, gap: Array, largest_time: float, where: Callable[[int], str]) -> Array:
    """The gaps in ticks, not yet rounded. `where` describes the end of one."""
    if plan.resolution is not None:
        ticks = gap / plan.resolution
    elif (whole := whole_gaps(gap, largest_time)) is not None:
        ticks = whole
    else:
        pair = int(np.abs(gap - np.maximum(np.rint(gap), 1)).argmax())
        raise DataError(
            f"The gap in {plan.reader.time!r} before {where(pair)} is {gap[pair]:.10g}, which is no whole number. "
            "A stream keeps counts for each distinct gap, so say what to round them to, such as resolution=0.01."
        )
    if ticks.max() >= _MOST_TICKS:
        raise DataError(f"The gap before {where(int(ticks.argmax()))} is too long to count. Raise resolution=.")
    return ticks


def _refuse_changing_weights(before: Array, after: Array, where: Callable[[int], str]) -> None:
    if (differs := before != after).any():
        pair = int(differs.argmax())
        raise DataError(
            f"The weight changes from {before[pair]:g} to {after[pair]:g} for {where(pair)}. "
            "Weights are for subjects, so give all of a subject's rows the same one."
        )


def _open_pairs(plan: StreamPlan, visits: StampedVisits, keys: Array | None, timeline: Timeline) -> tuple[Array, Array]:
    """Check the pairs that are not yet counted. Return the visits that they start at, and their gaps in ticks."""
    reader = plan.reader
    start = np.flatnonzero(visits.open_ends()[1:])
    if len(start) == 0:
        return start, start
    end = start + 1

    def where(pair: int) -> str:
        subject = visits.subject[end[pair]]
        key = subject if keys is None else keys[subject]
        return reader.where(key, visits.time[end[pair]], timeline)

    time = timeline.axis(reader.time, reader.time_unit).numbers(timeline.values(visits.time))
    ticks = _in_ticks(plan, time[end] - time[start], float(np.abs(time).max()), where)
    size = len(reader.states)
    if plan.moves.sum() < size * (size - 1):
        steps = None if plan.continuous else whole_ticks(ticks) * plan.tick
        refuse_forbidden(plan.moves, reader.states, visits.state[start], visits.state[end], steps, where)
    if reader.weights is not None:
        _refuse_changing_weights(visits.weight[start, 0], visits.weight[end, 0], where)
    return start, ticks


def _arrivals(chunk: ChunkRows, stored: list[StampedVisits]) -> Array:
    """The first row of each subject that is new, in the order of arrival."""
    size = len(chunk.visits)
    first = np.full(len(chunk.keys), size)
    np.minimum.at(first, chunk.visits.subject, np.arange(size))
    for visits in stored:
        first[visits.subject] = size
    return np.sort(first[first < size])


def new_paths(plan: StreamPlan, state: StreamState, frame: pd.DataFrame) -> PathSpread:
    """The number and the spread of the paths that a chunk would add."""
    if len(frame) == 0:
        return StreamState.empty(plan).spread
    chunk = plan.reader.read(frame, state.timeline)
    arrivals = _arrivals(chunk, state.store.find(chunk.keys))
    return PathSpread.of(chunk.visits.numeric[arrivals])


def _refuse_older(plan: StreamPlan, chunk: ChunkRows, stored: list[StampedVisits], timeline: Timeline) -> None:
    visits = chunk.visits
    last = np.full(len(chunk.keys), -np.inf)
    for earlier in stored:
        np.maximum.at(last, earlier.subject, earlier.time)
    if (older := visits.time < last[visits.subject]).any():
        subject = visits.subject[older.argmax()]
        row = plan.reader.where(chunk.keys[subject], visits.time[older.argmax()], timeline)
        latest = plan.reader.where(chunk.keys[subject], last[subject], timeline)
        raise DataError(
            f"The row for {row} is older than one already counted, for {latest} ({older.sum():,} such rows in all). "
            f"Send each subject's chunks in the order of {plan.reader.time!r}, and each chunk once."
        )


def _smoothing(
    plan: StreamPlan, chunk: ChunkRows, stored: list[StampedVisits], arrivals: Array, turn: ChunkTurn
) -> Array:
    """(subjects, columns): the bandwidths and the factor of each subject in the chunk."""
    schedule = plan.schedule
    firsts = chunk.visits.numeric[arrivals]
    assert turn.before is not None
    if schedule.form == "batch":
        row = schedule.for_batch(turn.batch or turn.before + PathSpread.of(firsts), turn.bandwidth)
        return np.tile(row, (len(chunk.keys), 1))
    table = np.empty((len(chunk.keys), plan.n_terms + 1))
    table[chunk.visits.subject[arrivals]] = schedule.for_paths(turn.before, firsts)
    for visits in stored:
        opening = visits.opening()
        table[visits.subject[opening]] = visits.smoothing[opening]
    return table


def _ranges(plan: StreamPlan, visits: StampedVisits) -> Array:
    ranges = StreamState.empty(plan).ranges
    stratum = visits.stratum.astype(np.intp)
    for k, column in enumerate(visits.numeric.T):
        np.minimum.at(ranges[:, k, 0], stratum, column)
        np.maximum.at(ranges[:, k, 1], stratum, column)
    return ranges


def _finished(plan: StreamPlan, visits: StampedVisits) -> Array:
    """(2, S): the paths with one visit and with more, by their first state."""
    size = len(plan.reader.states)
    first = np.flatnonzero(visits.opening())
    longer = np.diff(first, append=len(visits)) > 1
    return np.bincount(longer * size + visits.state[first], minlength=2 * size).reshape(2, size)


def _remember(visits: StampedVisits, keys: Array, waiting: Array) -> VisitStore:
    """Keep each subject's first and last visit, and the two of a pair that is `waiting` to be counted."""
    opening = visits.opening()
    kept = opening | visits.closing()
    kept[waiting] = True
    counted = ~opening
    counted[waiting + 1] = False
    ends = replace(visits, counted=counted).take(np.flatnonzero(kept))
    return VisitStore().put(replace(ends, subject=keys[ends.subject]).by_key())


def _join_paths(plan: StreamPlan, state: StreamState, chunk: ChunkRows, turn: ChunkTurn) -> StreamState:
    """The sums, and all else that comes of joining a chunk's visits to those that `state` remembers."""
    timeline = chunk.timeline
    assert timeline is not None
    state.check_timeline(plan, timeline)
    stored = state.store.find(chunk.keys)
    arrivals = _arrivals(chunk, stored)
    visits = chunk.visits
    if stored:
        _refuse_older(plan, chunk, stored, timeline)
        unsmoothed = [replace(part, smoothing=part.smoothing[:, :0]) for part in stored]
        visits = StampedVisits.stack([*unsmoothed, visits])
    visits = plan.reader.settle(visits, chunk.keys, timeline, chunk.tally)
    if timeline.kind == "number":
        chunk.tally.notes += integer_date_cautions(np.append(visits.time, timeline.witnesses), plan.reader.time)
    if state.store.has_but_for_zeros(chunk.keys):
        chunk.tally.caution(lost_zeros(str(plan.reader.subject)))
    if not plan.schedule.fixed:
        turn = replace(turn, before=turn.before or state.spread)
        table = _smoothing(plan, chunk, stored, arrivals, turn)
        visits = replace(visits, smoothing=table.take(visits.subject, axis=0))

    start, ticks = _open_pairs(plan, visits, chunk.keys, timeline)
    waits = visits.closing()[start + 1] if plan.revisable else np.zeros(len(start), bool)
    change = replace(
        StreamState.empty(plan),
        sums=weigh(plan, visits, start[~waits], ticks[~waits]),
        spread=PathSpread.of(chunk.visits.numeric[arrivals]),
        ranges=_ranges(plan, visits),
    )
    if plan.whole_paths:
        return replace(change, finished=_finished(plan, visits))
    return replace(change, store=_remember(visits, chunk.keys, start[waits]))


def absorb(plan: StreamPlan, state: StreamState, frame: pd.DataFrame, turn: ChunkTurn) -> StreamState:
    """What a chunk adds to `state`."""
    if len(frame) == 0:
        return StreamState.empty(plan)
    chunk = plan.reader.read(frame, state.timeline)
    change = _join_paths(plan, state, chunk, turn) if len(chunk.visits) else StreamState.empty(plan)
    return replace(
        change,
        rows=chunk.tally.rows,
        by_state=chunk.by_state,
        timeline=chunk.timeline,
        dropped=chunk.tally.dropped,
        notes=tuple(chunk.tally.notes),
    )


def _interleave(plan: StreamPlan, parts: list[StampedVisits], timeline: Timeline, tally: QuietTally) -> StampedVisits:
    """The visits of two stores in order. A stretch that one has counted must hold no visit of the other."""
    visits = StampedVisits.stack(same_keys(parts))
    since = np.where(visits.counted, np.roll(visits.time, 1), np.inf)  # where each counted stretch begins
    keys, subject = np.unique(visits.subject, return_inverse=True)
    order = np.lexsort((~visits.counted, visits.time, subject))
    visits = replace(visits, subject=subject).take(order)
    since = since[order]
    if (overlaps := visits.counted[1:] & (visits.time[:-1] > since[1:])).any():
        row = int(overlaps.argmax())
        where = plan.reader.where(keys[visits.subject[row]], visits.time[row], timeline)
        raise DataError(
            f"Both accumulators cover {where}. "
            "Give them different subjects or different periods, and merge each only once."
        )
    reader = replace(plan.reader, duplicates="raise")
    visits = reader.settle(visits, keys, timeline, tally, _DISAGREEMENT)
    _open_pairs(plan, visits, keys, timeline)
    return replace(visits, subject=keys[visits.subject])


def merge(plan: StreamPlan, one: StreamState, other: StreamState) -> StreamState:
    """The state of an accumulator that was given the rows of both."""
    if plan.whole_paths and np.isin(other.chunks, one.chunks).any():
        raise DataError(
            "Both accumulators were given the same chunk, whose paths would count twice. "
            "Give each chunk to one of them, and merge each only once."
        )
    parts = [visits for state in (one, other) if (visits := state.store.everything()) is not None]
    timeline = one.joint_timeline(other, plan)
    if len(parts) < 2 or timeline is None:
        return one.add(other, plan)
    tally = QuietTally(0)
    visits = _interleave(plan, parts, timeline, tally)
    total = replace(one, store=VisitStore()).add(replace(other, store=VisitStore((visits,))), plan)
    paths = int(visits.opening().sum())  # a subject that both have counts once
    spread = PathSpread(paths, total.spread.mean, total.spread.squares * paths / total.spread.count)
    dropped = Counter(total.dropped) + Counter(tally.dropped)
    notes = dict.fromkeys(total.notes)
    if one.store.has_but_for_zeros(np.unique(parts[1].subject)):
        notes[lost_zeros(str(plan.reader.subject))] = None
    return replace(total, spread=spread, dropped=dict(dropped), notes=tuple(notes))


def close(plan: StreamPlan, state: StreamState) -> StreamState:
    """The state if the stream ended here: open pairs are counted, and no subject is remembered."""
    visits = state.store.everything()
    if visits is None or state.timeline is None:
        return state
    start, ticks = _open_pairs(plan, visits, None, state.timeline)
    sums = state.sums.add(weigh(plan, visits, start, ticks), plan)
    return replace(state, sums=sums, finished=_finished(plan, visits), store=VisitStore())
