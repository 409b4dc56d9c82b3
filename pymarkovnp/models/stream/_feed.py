"""Take chunks into a state, leaving out the rows that it has already."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError, warn
from pymarkovnp._progress import progress
from pymarkovnp._types import Array
from pymarkovnp.data._columns import as_frame
from pymarkovnp.data._foreign import is_dask, is_foreign_table, to_pandas
from pymarkovnp.models.stream._fingerprint import fingerprints
from pymarkovnp.models.stream._paths import ChunkTurn, absorb
from pymarkovnp.models.stream._plan import StreamPlan
from pymarkovnp.models.stream._state import StreamState


class _PandasChunk:
    """A frame in memory, with the members of a `DaskChunk`."""

    def __init__(self, plan: StreamPlan, data: Any) -> None:
        self._plan = plan
        data = to_pandas(data)
        self.frame = data if isinstance(data, pd.DataFrame) else as_frame(data)
        self.rows = len(self.frame)

    @cached_property
    def fingerprints(self) -> Array:
        return fingerprints(self._plan.reader, self.frame)

    def absorb(self, state: StreamState, bandwidth: Array | None) -> StreamState:
        return absorb(self._plan, state, self.frame, ChunkTurn(bandwidth=bandwidth))


def _open(plan: StreamPlan, data: Any) -> Any:
    if not is_dask(data):
        return _PandasChunk(plan, data)
    from pymarkovnp.models.stream._dask import DaskChunk

    return DaskChunk(plan, data)


def _fingerprints(plan: StreamPlan, chunk: Any) -> Array:
    """The chunk's fingerprints, or none where equal chunks are to be expected: whole paths without ids, and blanks."""
    if (plan.whole_paths and plan.reader.subject is None) or not chunk.fingerprints.any():
        return np.empty(0, np.int64)
    return chunk.fingerprints.view(np.int64)


def _add(plan: StreamPlan, state: StreamState, chunk: Any, bandwidth: Array | None) -> StreamState:
    change = chunk.absorb(state, bandwidth)
    return state.add(replace(change, chunks=_fingerprints(plan, chunk)[:1]), plan)


def _unseen_rows(plan: StreamPlan, chunk: Any, seen: int) -> Any:
    """The chunk without its first `seen` rows."""
    if seen == 0:
        return chunk
    if not isinstance(chunk, _PandasChunk):
        raise DataError(
            f"By start=, the stream has the first {seen:,} of this Dask frame's {chunk.rows:,} rows, but such a "
            "frame cannot be counted in part. Send the same frames as before, or one with only the new rows."
        )
    return _PandasChunk(plan, chunk.frame.iloc[seen:])


def feed(plan: StreamPlan, state: StreamState, data: Any, bandwidth: Array | None, start: int | None) -> StreamState:
    """The state after one chunk or an iterable of them. `start` is the position of their first row, if known."""
    if start is not None and start > state.rows:
        raise DataError(
            f"start={start}, but the stream has only {state.rows:,} rows, so those between would be lost. "
            "Send the rows from position n_rows on."
        )
    is_table = isinstance(data, pd.DataFrame | Mapping | str) or is_dask(data) or is_foreign_table(data)
    single = is_table or not isinstance(data, Iterable)
    repeats = []
    for one in [data] if single else progress(data, "Chunks"):
        chunk = _open(plan, one)
        if start is not None:
            seen = state.rows - start
            start += chunk.rows
            if seen < chunk.rows:
                state = _add(plan, state, _unseen_rows(plan, chunk, seen), bandwidth)
        elif np.isin(_fingerprints(plan, chunk), state.chunks).any():
            repeats.append(chunk.rows)
        else:
            state = _add(plan, state, chunk, bandwidth)
    if repeats:
        warn(
            f"{sum(repeats):,} rows were left out, because the stream has already been given the very same chunk. "
            "To count them anyway, or to resume a job without this warning, give their position as start=."
        )
    return state
