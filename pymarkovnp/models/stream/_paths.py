"""Join visits into paths: across chunks (Remark 3 of Aurouet & Patilea), and across accumulators.

Of each stretch of a path that is in the sums, the store keeps the first and the last visit. A pair of
neighbours in the store that is not yet `counted` stays open, since a merge may bring visits between them or a
duplicate may replace the later one. `close` counts the open pairs for a fit.
"""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.chain._structure import refuse_forbidden, whole_gaps
from pymarkovnp.models.stream._plan import Plan, Spread
from pymarkovnp.models.stream._reader import Chunk, QuietTally
from pymarkovnp.models.stream._state import State
from pymarkovnp.models.stream._sums import weigh, whole_ticks
from pymarkovnp.models.stream._times import Timeline
from pymarkovnp.models.stream._visits import Store, Visits, same_keys


@dataclass(frozen=True, eq=False)
class Turn:
    """Where a chunk stands among the paths, which decides its bandwidths."""

    before: Spread | None = None  # of the paths ahead of the chunk; by default, those in the state
    batch: Spread | None = None  # of the paths up to the end of its batch; by default, its own end
    bandwidth: Array | None = None  # that the user gave for the batch


def _open_pairs(plan: Plan, visits: Visits, keys: Array | None, timeline: Timeline) -> tuple[Array, Array]:
    """Check the pairs that are not yet counted. Return the visits that they start at, and their gaps in ticks."""
    reader, start = plan.reader, np.flatnonzero(~visits.opening()[1:] & ~visits.counted[1:])
    if len(start) == 0:
        return start, start

    def where(pair: int) -> str:
        subject = visits.subject[start[pair]]
        return reader.where(subject if keys is None else keys[subject], visits.time[start[pair] + 1], timeline)

    time = timeline.axis(reader.time, reader.time_unit).numbers(timeline.values(visits.time))
    gap = time[start + 1] - time[start]
    if plan.resolution is not None:
        ticks = gap / plan.resolution
    elif (whole := whole_gaps(gap, float(np.abs(time).max()))) is not None:
        ticks = whole
    else:
        pair = int(np.abs(gap - np.maximum(np.rint(gap), 1)).argmax())
        raise DataError(
            f"The gap in {reader.time!r} before {where(pair)} is {gap[pair]:.10g}, which is no whole number. A stream "
            "keeps counts for each distinct gap, so say what to round them to, such as resolution=0.01."
        )
    if ticks.max() >= 2**52:
        raise DataError(f"The gap before {where(int(ticks.argmax()))} is too long to count. Raise resolution=.")
    if plan.moves.sum() < len(plan.moves) * (len(plan.moves) - 1):
        steps = None if plan.continuous else whole_ticks(ticks) * plan.tick
        refuse_forbidden(plan.moves, reader.states, visits.state[start], visits.state[start + 1], steps, where)
    if visits.weight.shape[1] and (differs := visits.weight[start, 0] != visits.weight[start + 1, 0]).any():
        pair = int(differs.argmax())
        old, new = visits.weight[start[pair] : start[pair] + 2, 0]
        raise DataError(
            f"The weight changes from {old:g} to {new:g} for {where(pair)}. "
            "Weights are for subjects, so give all of a subject's rows the same one."
        )
    return start, ticks


def _arrivals(chunk: Chunk, stored: list[Visits]) -> Array:
    """The first row of each subject that is new, in the order of arrival."""
    size = len(chunk.visits)
    first = np.full(len(chunk.keys), size)
    np.minimum.at(first, chunk.visits.subject, np.arange(size))
    for visits in stored:
        first[visits.subject] = size
    return np.sort(first[first < size])


def new_paths(plan: Plan, state: State, frame: pd.DataFrame) -> Spread:
    """The number and the spread of the paths that a chunk would add."""
    if len(frame) == 0:
        return State.empty(plan).spread
    chunk = plan.reader.read(frame, state.timeline)
    return Spread.of(chunk.visits.numeric[_arrivals(chunk, state.store.find(chunk.keys))])


def _refuse_older(plan: Plan, chunk: Chunk, stored: list[Visits], timeline: Timeline) -> None:
    last, visits = np.full(len(chunk.keys), -np.inf), chunk.visits
    for earlier in stored:
        np.maximum.at(last, earlier.subject, earlier.time)
    if (older := visits.time < last[visits.subject]).any():
        subject, time = visits.subject[older.argmax()], visits.time[older.argmax()]
        row, latest = (plan.reader.where(chunk.keys[subject], stamp, timeline) for stamp in (time, last[subject]))
        raise DataError(
            f"The row for {row} is older than one already counted, for {latest} ({older.sum():,} such rows in all). "
            f"Send each subject's chunks in the order of {plan.reader.time!r}, and each chunk once."
        )


def _smoothing(plan: Plan, chunk: Chunk, stored: list[Visits], arrivals: Array, turn: Turn) -> Array:
    """(subjects, columns): the bandwidths and the factor of each subject in the chunk."""
    schedule, firsts = plan.schedule, chunk.visits.numeric[arrivals]
    assert turn.before is not None
    if schedule.form == "batch":
        row = schedule.for_batch(turn.batch or turn.before + Spread.of(firsts), turn.bandwidth)
        return np.tile(row, (len(chunk.keys), 1))
    table = np.empty((len(chunk.keys), plan.n_terms + 1))
    table[chunk.visits.subject[arrivals]] = schedule.for_paths(turn.before, firsts)
    for visits in stored:
        opening = visits.opening()
        table[visits.subject[opening]] = visits.smoothing[opening]
    return table


def _ranges(plan: Plan, visits: Visits) -> Array:
    ranges, stratum = State.empty(plan).ranges, visits.stratum.astype(np.intp)
    for k, column in enumerate(visits.numeric.T):
        np.minimum.at(ranges[:, k, 0], stratum, column)
        np.maximum.at(ranges[:, k, 1], stratum, column)
    return ranges


def _finished(plan: Plan, visits: Visits) -> Array:
    first, size = np.flatnonzero(visits.opening()), len(plan.reader.states)
    longer = np.diff(first, append=len(visits)) > 1
    return np.bincount(longer * size + visits.state[first], minlength=2 * size).reshape(2, size)


def _remember(visits: Visits, keys: Array, waiting: Array) -> Store:
    """Keep each subject's first and last visit, and the two of a pair that is `waiting` to be counted."""
    opening = visits.opening()
    counted, kept = ~opening, opening | np.append(opening[1:], True)
    kept[waiting], counted[waiting + 1] = True, False
    ends = replace(visits, counted=counted).take(np.flatnonzero(kept))
    return Store().put(replace(ends, subject=keys[ends.subject]).by_key())


def absorb(plan: Plan, state: State, frame: pd.DataFrame, turn: Turn) -> State:
    """What a chunk adds to `state`."""
    if len(frame) == 0:
        return State.empty(plan)
    chunk = plan.reader.read(frame, state.timeline)
    visits, timeline, tally = chunk.visits, chunk.timeline, chunk.tally
    change = replace(State.empty(plan), rows=tally.rows, by_state=chunk.by_state, timeline=timeline)
    if len(visits) and timeline is not None:
        state.check_timeline(plan, timeline)
        stored = state.store.find(chunk.keys)
        arrivals = _arrivals(chunk, stored)
        change = replace(change, spread=Spread.of(visits.numeric[arrivals]))
        if stored:
            _refuse_older(plan, chunk, stored, timeline)
            visits = Visits.stack([replace(part, smoothing=part.smoothing[:, :0]) for part in [*stored, visits]])
        visits = visits.take(plan.reader.settle(visits, chunk.keys, timeline, plan.reader.duplicates, tally))
        if plan.schedule.form != "fixed":
            table = _smoothing(plan, chunk, stored, arrivals, replace(turn, before=turn.before or state.spread))
            visits = replace(visits, smoothing=table.take(visits.subject, axis=0))
        start, ticks = _open_pairs(plan, visits, chunk.keys, timeline)
        waits = np.append(visits.opening()[1:], True)[start + 1] if plan.revisable else np.zeros(len(start), bool)
        change = replace(change, sums=weigh(plan, visits, start[~waits], ticks[~waits]), ranges=_ranges(plan, visits))
        if plan.whole_paths:
            change = replace(change, finished=_finished(plan, visits))
        else:
            change = replace(change, store=_remember(visits, chunk.keys, start[waits]))
    return replace(change, dropped=tally.dropped, notes=tuple(tally.notes))


def _interleave(plan: Plan, parts: list[Visits], timeline: Timeline, tally: QuietTally) -> Visits:
    """The visits of two stores in order. A stretch that one has counted must hold no visit of the other."""
    visits = Visits.stack(same_keys(parts))
    since = np.where(visits.counted, np.roll(visits.time, 1), np.inf)  # where each counted stretch begins
    keys, subject = np.unique(visits.subject, return_inverse=True)
    order = np.lexsort((~visits.counted, visits.time, subject))
    visits, since = replace(visits, subject=subject).take(order), since[order]
    if (overlaps := visits.counted[1:] & (visits.time[:-1] > since[1:])).any():
        row = int(overlaps.argmax())
        raise DataError(
            f"Both accumulators cover {plan.reader.where(keys[visits.subject[row]], visits.time[row], timeline)}. "
            "Give them different subjects or different periods, and merge each only once."
        )
    try:
        visits = visits.take(plan.reader.settle(visits, keys, timeline, "raise", tally))
    except DataError as error:
        found = str(error).partition(" Correct them")[0]
        raise DataError(f"The accumulators disagree. {found} Give all rows for one time to one of them.") from error
    _open_pairs(plan, visits, keys, timeline)
    return replace(visits, subject=keys[visits.subject])


def merge(plan: Plan, one: State, other: State) -> State:
    """The state of an accumulator that was given the rows of both."""
    if plan.whole_paths and np.isin(other.chunks, one.chunks).any():
        raise DataError(
            "Both accumulators were given the same chunk, whose paths would count twice. "
            "Give each chunk to one of them, and merge each only once."
        )
    parts = [visits for state in (one, other) if (visits := state.store.everything()) is not None]
    timeline, tally = one.joint_timeline(other, plan), QuietTally(0)
    if len(parts) < 2 or timeline is None:
        return one.add(other, plan)
    visits = _interleave(plan, parts, timeline, tally)
    total = replace(one, store=Store()).add(replace(other, store=Store((visits,))), plan)
    paths = int(visits.opening().sum())
    spread = Spread(paths, total.spread.mean, total.spread.squares * paths / total.spread.count)
    return replace(total, spread=spread, dropped=dict(Counter(total.dropped) + Counter(tally.dropped)))


def close(plan: Plan, state: State) -> State:
    """The state if the stream ended here: open pairs are counted, and no subject is remembered."""
    visits = state.store.everything()
    if visits is None or state.timeline is None:
        return state
    sums = state.sums.add(weigh(plan, visits, *_open_pairs(plan, visits, None, state.timeline)), plan)
    return replace(state, sums=sums, finished=_finished(plan, visits), store=Store())


def move_table(plan: Plan, state: State) -> Array:
    """(S, S) counts of the transitions of a closed state."""
    size, cells = len(plan.reader.states), state.sums.cells
    table = np.zeros((size, size), np.int64)
    np.add.at(table, (cells[:, 1], cells[:, 3]), state.sums.counts)
    return table
