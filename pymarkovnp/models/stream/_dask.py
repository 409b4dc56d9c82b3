"""Feed a Dask DataFrame to a stream. Every task is a pure function, so a lost one is simply run again.

Dask's optimiser may join or split partitions differently for each query. So the frame is turned into delayed
partitions once, the decision to shuffle is taken on those, and each count reports which subjects it saw.
"""

import itertools
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
from dask.dataframe.utils import make_meta

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.models.stream._fingerprint import fingerprint, joint_fingerprint, subject_numbers
from pymarkovnp.models.stream._paths import ChunkTurn, absorb, new_paths
from pymarkovnp.models.stream._plan import StreamPlan
from pymarkovnp.models.stream._schedule import PathSpread
from pymarkovnp.models.stream._state import StreamState

_BUCKET = "pymarkovnp bucket"
_PLACE = "pymarkovnp place"
_PLACE_BITS = 40  # for a row's position within its partition
_BUCKETS_PER_PARTITION = 64  # enough for a shuffle by bucket to fill the partitions evenly
_FAN_IN = 8  # results added by one task, which holds them all in memory

Spans = list[tuple[float, float]]  # closed ranges that hold all of a partition's ids, or all of their buckets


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


def _buckets(frame: pd.DataFrame, subject: str | None, count: int) -> Array:
    return (pd.util.hash_array(subject_numbers(frame, subject)) % np.uint64(count)).astype(np.int64)


def _spans(frame: pd.DataFrame, subject: str | None, n_buckets: int | None = None) -> Spans:
    """Where a partition's subjects lie: among the buckets after a shuffle, and otherwise among the ids."""
    if n_buckets is not None:
        return [(bucket, bucket) for bucket in np.unique(_buckets(frame, subject, n_buckets)).tolist()]
    numbers = subject_numbers(frame, subject)
    return [(numbers.min(), numbers.max())] if len(numbers) else []


def _overlap(spans: Spans) -> bool:
    return any(earlier[1] >= later[0] for earlier, later in itertools.pairwise(sorted(spans)))


def _survey(context: _Context, frame: pd.DataFrame) -> tuple[int, int, Spans]:
    reader = context.plan.reader
    return len(frame), fingerprint(reader, frame), _spans(frame, reader.subject)


def _mark(frame: pd.DataFrame, subject: str | None, n_buckets: int, partition_info: Any = None) -> pd.DataFrame:
    number = partition_info["number"] if partition_info else 0
    places = (number << _PLACE_BITS) + np.arange(len(frame))
    return frame.assign(**{_BUCKET: _buckets(frame, subject, n_buckets), _PLACE: places})


def _in_order(frame: pd.DataFrame) -> pd.DataFrame:
    """A shuffle loses the order of the rows, which decides between duplicates and numbers the paths."""
    return frame.take(np.argsort(frame[_PLACE].to_numpy(), kind="stable")) if _PLACE in frame.columns else frame


def _count(context: _Context, frame: pd.DataFrame) -> PathSpread:
    return new_paths(*context, _in_order(frame))


def _absorb(
    context: _Context, frame: pd.DataFrame, turn: ChunkTurn, n_buckets: int | None
) -> tuple[StreamState, Spans]:
    change = absorb(*context, _in_order(frame), turn)
    return change, _spans(frame, context.plan.reader.subject, n_buckets)


def _unsteady(symptom: str) -> DataError:
    return DataError(
        f"The Dask frame changed while it was read: {symptom}. Nothing was counted. "
        "Call persist() on it first, or write it to files that no longer change."
    )


def _total(context: _Context, *results: tuple[StreamState, Spans]) -> tuple[StreamState, Spans]:
    """Add what some partitions counted, provided that no subject was in two of them."""
    spans = [span for _, own in results for span in own]
    if _overlap(spans):
        raise _unsteady("a subject's rows may lie in two partitions, which would lose transitions")
    total = results[0][0]
    for change, _ in results[1:]:
        total = total.add(change, context.plan)
    return total, spans


class DaskChunk:
    """A Dask DataFrame, surveyed in one pass for its `rows`, its `fingerprint` and where its subjects lie."""

    def __init__(self, plan: StreamPlan, frame: Any) -> None:
        reader = plan.reader
        if frame.index.name in reader.columns and frame.index.name not in frame.columns:
            frame = frame.reset_index()
        reader.check_columns(frame.columns)
        self._plan = plan
        self._frame = frame[reader.columns]
        self._parts = self._frame.to_delayed()
        context = dask.delayed(_Hidden(_Context(plan, StreamState.empty(plan))))()
        surveys = dask.compute(*(dask.delayed(_survey)(context, part) for part in self._parts))
        self.rows = sum(rows for rows, _, _ in surveys)
        self.fingerprint = joint_fingerprint(own for _, own, _ in surveys)
        self._shares_subjects = _overlap([span for _, _, own in surveys for span in own])

    def _whole_subjects(self) -> tuple[list[Any], int | None]:
        """Partitions with each subject in one of them, and the number of buckets if that took a shuffle."""
        if not self._shares_subjects:
            return self._parts, None
        subject = self._plan.reader.subject
        n_buckets = _BUCKETS_PER_PARTITION * self._frame.npartitions
        meta = _mark(make_meta(self._frame), subject, n_buckets)
        marked = self._frame.map_partitions(_mark, subject, n_buckets, meta=meta)
        return marked.shuffle(_BUCKET, ignore_index=True).to_delayed(), n_buckets

    def absorb(self, state: StreamState, bandwidth: Array | None) -> StreamState:
        """What the frame adds to `state`, computed on the active scheduler."""
        parts, n_buckets = self._whole_subjects()
        # Tasks need the subjects and the times seen so far, but not the sums.
        light = replace(StreamState.empty(self._plan), timeline=state.timeline, store=state.store)
        context = dask.delayed(_Hidden(_Context(self._plan, light)))()
        turns = [ChunkTurn()] * len(parts)
        if not self._plan.schedule.fixed:  # the bandwidths depend on how many paths come first
            counted = dask.compute(*(dask.delayed(_count)(context, part) for part in parts))
            spreads = list(itertools.accumulate(counted, initial=state.spread))
            turns = [ChunkTurn(before, spreads[-1], bandwidth) for before in spreads[:-1]]
        level = [
            dask.delayed(partial(_absorb, turn=turn, n_buckets=n_buckets))(context, part)
            for part, turn in zip(parts, turns, strict=True)
        ]
        while len(level) > 1:
            groups = [level[k : k + _FAN_IN] for k in range(0, len(level), _FAN_IN)]
            level = [dask.delayed(_total)(context, *group) for group in groups]
        change, _ = level[0].compute()
        if change.rows != self.rows:
            raise _unsteady(f"it had {self.rows:,} rows, and then {change.rows:,}")
        return change
