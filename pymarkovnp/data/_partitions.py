"""A Dask DataFrame as partitions of whole subjects, and work on pieces that stay on its workers.

This imports Dask, so import it only once such a frame is in hand. Every task is a pure function, so a lost one is
simply run again. Dask's optimiser may join or split partitions differently for each query. So a frame is turned into
delayed partitions once, and the decision to shuffle is taken on those.
"""

import copy
import itertools
import pickle
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import iadd
from typing import Any, TypeVar

import dask
import numpy as np
import pandas as pd
from dask.base import get_scheduler
from dask.dataframe.dispatch import concat
from dask.dataframe.utils import make_meta
from dask.utils import get_default_shuffle_method

from pymarkovnp._pieces import InMemory, Pieces
from pymarkovnp._threads import one_thread
from pymarkovnp._types import Array
from pymarkovnp.data._subjects import subject_numbers

Piece = TypeVar("Piece")
Other = TypeVar("Other")

_BUCKET = "pymarkovnp bucket"
_PLACE = "pymarkovnp place"
_PLACE_BITS = 40  # for a row's position within its partition
_BUCKETS_PER_PARTITION = 64  # enough for a shuffle by bucket to fill the partitions evenly
_FAN_IN = 8  # results added by one task, which holds them all in memory

Spans = list[tuple[float, float]]  # closed ranges that hold all of a partition's ids, or all of their buckets


def with_index(frame: Any, wanted: Collection[Any]) -> Any:
    """The frame with its index as a column, if that is one of the `wanted` names."""
    return frame.reset_index() if frame.index.name in wanted and frame.index.name not in frame.columns else frame


def _buckets(frame: pd.DataFrame, subject: str | None, count: int) -> Array:
    return (pd.util.hash_array(subject_numbers(frame, subject)) % np.uint64(count)).astype(np.int64)


def subject_spans(frame: pd.DataFrame, subject: str | None, n_buckets: int | None = None) -> Spans:
    """Where a partition's subjects lie: among the buckets after a shuffle, and otherwise among the ids."""
    if n_buckets is not None:
        return [(bucket, bucket) for bucket in np.unique(_buckets(frame, subject, n_buckets)).tolist()]
    numbers = subject_numbers(frame, subject)
    return [(numbers.min(), numbers.max())] if len(numbers) else []


def overlap(spans: Spans) -> bool:
    """Whether a subject may lie in two of the spans."""
    return any(earlier[1] >= later[0] for earlier, later in itertools.pairwise(sorted(spans)))


def _mark(frame: pd.DataFrame, subject: str | None, n_buckets: int, partition_info: Any = None) -> pd.DataFrame:
    number = partition_info["number"] if partition_info else 0
    places = (number << _PLACE_BITS) + np.arange(len(frame))
    return frame.assign(**{_BUCKET: _buckets(frame, subject, n_buckets), _PLACE: places})


def shuffled(frame: Any, subject: str | None) -> tuple[list[Any], int]:
    """Delayed partitions with each subject in one of them, and the number of buckets that they hold between them."""
    n_buckets = _BUCKETS_PER_PARTITION * frame.npartitions
    meta = _mark(make_meta(frame), subject, n_buckets)
    marked = frame.map_partitions(_mark, subject, n_buckets, meta=meta)
    method = get_default_shuffle_method()  # named, so that a plan made for one scheduler is not reused on another
    return marked.shuffle(_BUCKET, ignore_index=True, shuffle_method=method).to_delayed(), n_buckets


def in_order(frame: pd.DataFrame) -> pd.DataFrame:
    """A partition's rows in their order before any shuffle, which decides between duplicates."""
    return frame.take(np.argsort(frame[_PLACE].to_numpy(), kind="stable")) if _PLACE in frame.columns else frame


def joined(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Rows of several partitions as one frame, in their order before any shuffle."""
    return in_order(concat(list(frames)))


def add_up(results: Sequence[Any], add: Callable[..., Any]) -> Any:
    """Compute the sum of some delayed results, by a function that takes a few at a time."""
    while len(results) > 1:
        results = [dask.delayed(add)(*results[k : k + _FAN_IN]) for k in range(0, len(results), _FAN_IN)]
    return results[0].compute()


@dataclass(frozen=True, eq=False)
class _Held(InMemory[Piece]):
    """One partition's pieces."""

    def __sizeof__(self) -> int:
        """The bytes in its arrays, by which a worker decides what to move to disk."""
        arrays: list[pickle.PickleBuffer] = []
        pickle.dumps(self, protocol=5, buffer_callback=arrays.append)
        return sum(memoryview(array).nbytes for array in arrays)


def _hold(frame: pd.DataFrame) -> _Held[pd.DataFrame]:
    return _Held([in_order(frame)] if len(frame) else [])


def _whole_subjects(frame: Any, subject: str | None) -> list[Any]:
    parts = frame.to_delayed()
    spans = dask.compute(*(dask.delayed(subject_spans)(part, subject) for part in parts))
    if overlap([span for own in spans for span in own]):
        parts = shuffled(frame, subject)[0]
    return [dask.delayed(_hold)(part) for part in parts]


def _make(make: Callable[[Piece], Sequence[Other]], held: _Held[Piece]) -> _Held[Other]:
    with one_thread():  # the scheduler gives every core a task of its own
        return _Held([made for piece in held.pieces for made in make(piece)])


def _work(work: Callable[[Piece], Other], held: _Held[Piece]) -> Other | None:
    with one_thread():
        return held.total(work, "") if held.pieces else None


def _add(*results: Any) -> Any:
    present = [result for result in results if result is not None]
    return reduce(iadd, present[1:], copy.deepcopy(present[0])) if present else None  # a task may be run again


class OnWorkers(Pieces[Piece]):
    """Pieces on the active scheduler. They are made when first needed, and again if the client has changed."""

    def __init__(self, lay_out: Callable[[], list[Any]]) -> None:
        self._lay_out = lay_out  # gives a delayed `_Held` for each partition
        self._kept: tuple[Any, Sequence[Any]] | None = None  # the client, and the partitions that it holds

    @classmethod
    def of_subjects(cls, frame: Any, subject: str | None) -> "OnWorkers[pd.DataFrame]":
        """A frame's partitions that are not empty, shuffled if a subject may lie in two."""
        return OnWorkers(partial(_whole_subjects, frame, subject))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": None}

    def _partitions(self) -> Sequence[Any]:
        client = getattr(get_scheduler(), "__self__", None)
        if self._kept is None or self._kept[0] is not client:
            self._kept = client, dask.persist(*self._lay_out())
        return self._kept[1]

    def _made(self, make: Callable[[Piece], Sequence[Other]]) -> list[Any]:
        return [dask.delayed(partial(_make, make))(part) for part in self._partitions()]

    def each(self, make: Callable[[Piece], Sequence[Other]]) -> Pieces[Other]:
        return OnWorkers(partial(self._made, make))

    def total(self, work: Callable[[Piece], Other], title: str) -> Other:
        return add_up([dask.delayed(partial(_work, work))(part) for part in self._partitions()], _add)

    def release(self) -> None:
        """Free the workers' memory until the pieces are needed again."""
        self._kept = None
