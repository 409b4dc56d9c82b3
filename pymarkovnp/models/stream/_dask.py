"""Feed a Dask DataFrame to a stream. Each count reports which subjects it saw, in case the frame is not steady."""

import itertools
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import dask
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._threads import one_thread
from pymarkovnp._types import Array
from pymarkovnp.data._partitions import Spans, add_up, in_order, overlap, shuffled, subject_spans, with_index
from pymarkovnp.models.stream._fingerprint import fingerprints
from pymarkovnp.models.stream._paths import ChunkTurn, absorb, new_paths
from pymarkovnp.models.stream._plan import StreamPlan
from pymarkovnp.models.stream._schedule import PathSpread
from pymarkovnp.models.stream._state import StreamState


class _Context(NamedTuple):
    """What every task needs."""

    plan: StreamPlan
    state: StreamState


class _Hidden:
    """Hides a context from Dask, which would search it for collections and hash it."""

    def __init__(self, context: _Context) -> None:
        self.context = context

    def __call__(self) -> _Context:
        return self.context


def _survey(context: _Context, frame: pd.DataFrame) -> tuple[int, Array, Spans]:
    reader = context.plan.reader
    return len(frame), fingerprints(reader, frame), subject_spans(frame, reader.subject)


def _count(context: _Context, frame: pd.DataFrame) -> PathSpread:
    return new_paths(*context, in_order(frame))


def _absorb(
    context: _Context, frame: pd.DataFrame, turn: ChunkTurn, n_buckets: int | None
) -> tuple[StreamState, Spans]:
    with one_thread():  # the scheduler gives every core a task of its own
        change = absorb(*context, in_order(frame), turn)
    return change, subject_spans(frame, context.plan.reader.subject, n_buckets)


def _unsteady(symptom: str) -> DataError:
    return DataError(
        f"The Dask frame changed while it was read: {symptom}. Nothing was counted. "
        "Call persist() on it first, or write it to files that no longer change."
    )


def _total(plan: StreamPlan, *results: tuple[StreamState, Spans]) -> tuple[StreamState, Spans]:
    """Add what some partitions counted, provided that no subject was in two of them."""
    spans = [span for _, own in results for span in own]
    if overlap(spans):
        raise _unsteady("a subject's rows may lie in two partitions, which would lose transitions")
    total = results[0][0]
    for change, _ in results[1:]:
        total = total.add(change, plan)
    return total, spans


class DaskChunk:
    """A Dask DataFrame, surveyed in one pass for its `rows`, its `fingerprints` and where its subjects lie."""

    def __init__(self, plan: StreamPlan, frame: Any) -> None:
        reader = plan.reader
        frame = with_index(frame, reader.columns)
        reader.check_columns(frame.columns)
        self._plan = plan
        self._frame = frame[reader.columns]
        self._parts = self._frame.to_delayed()
        context = dask.delayed(_Hidden(_Context(plan, StreamState.empty(plan))))()
        surveys = dask.compute(*(dask.delayed(_survey)(context, part) for part in self._parts))
        self.rows = sum(rows for rows, _, _ in surveys)
        self.fingerprints = sum(own for _, own, _ in surveys)
        self._shares_subjects = overlap([span for _, _, own in surveys for span in own])

    def absorb(self, state: StreamState, bandwidth: Array | None) -> StreamState:
        """What the frame adds to `state`, computed on the active scheduler."""
        subject = self._plan.reader.subject
        parts, n_buckets = shuffled(self._frame, subject) if self._shares_subjects else (self._parts, None)
        # Tasks need the subjects and the times seen so far, but not the sums.
        light = replace(StreamState.empty(self._plan), timeline=state.timeline, store=state.store)
        context = dask.delayed(_Hidden(_Context(self._plan, light)))()
        turns = [ChunkTurn()] * len(parts)
        if not self._plan.schedule.fixed:  # the bandwidths depend on how many paths come first
            counted = dask.compute(*(dask.delayed(_count)(context, part) for part in parts))
            spreads = list(itertools.accumulate(counted, initial=state.spread))
            turns = [ChunkTurn(before, spreads[-1], bandwidth) for before in spreads[:-1]]
        changes = [
            dask.delayed(partial(_absorb, turn=turn, n_buckets=n_buckets))(context, part)
            for part, turn in zip(parts, turns, strict=True)
        ]
        change, _ = add_up(changes, partial(_total, self._plan))
        if change.rows != self.rows:
            raise _unsteady(f"it had {self.rows:,} rows, and then {change.rows:,}")
        return change
