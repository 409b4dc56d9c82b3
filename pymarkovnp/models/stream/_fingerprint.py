"""Recognise a chunk that has been given before."""

import numpy as np
import pandas as pd

from pymarkovnp._types import Array
from pymarkovnp.data._columns import as_frame, get_column
from pymarkovnp.models.stream._reader import ChunkReader

_EXACT_FLOATS = 2**53  # whole numbers from here on may be rounded
_TIME_UNIT = "us"
_ODD = np.uint64(0x9E3779B97F4A7C15)  # multiplying by it loses no bits, and makes the order of the columns count


def _hashes(column: pd.Series) -> Array:
    """One for each row. A number has the same hash in any type of column, unless a float would round it."""
    if column.dtype.kind in "iuf":
        numbers = column.to_numpy(float, na_value=np.nan)
        if column.dtype.kind == "f" or not (np.abs(numbers) >= _EXACT_FLOATS).any():
            return pd.util.hash_array(np.where(np.isnan(numbers), np.nan, numbers))
    try:
        return pd.util.hash_pandas_object(column, index=False).to_numpy()
    except (TypeError, ValueError):  # containers, or text that is not valid Unicode
        return pd.util.hash_array(np.array([ascii(value) for value in column], dtype=object))


def _two_hashes(column: pd.Series) -> Array:
    """With dates and durations in `_TIME_UNIT` where that rounds nothing, and as they are. One row may serve both."""
    own = _hashes(column)
    if column.dtype.kind not in "mM":
        return own[None]
    try:
        converted = column.dt.as_unit(_TIME_UNIT)
    except (NotImplementedError, ValueError):  # Arrow's whole days, or dates beyond the unit's range
        return own[None]
    if converted.dtype == column.dtype:
        return own[None]
    is_rounded = (converted != column).to_numpy(bool, na_value=False) & column.notna().to_numpy()
    return np.stack([np.where(is_rounded, own, _hashes(converted)), own])


def fingerprints(reader: ChunkReader, data: pd.DataFrame) -> Array:
    """Two sums of the hashes of the rows, over the columns in use. Those of a chunk's partitions add up to its own.

    The first is the one to store: it does not depend on the unit of dates, which changes with pandas and with a file's
    format. A checkpoint may also hold the second, which does. Both are 0 if no row has a time, since blank rows may
    well come again without being sent twice.
    """
    blank = np.zeros(2, np.uint64)
    if len(data) == 0:
        return blank
    frame = as_frame(data)
    reader.check_columns(frame.columns)
    rows = np.zeros((1, len(frame)), np.uint64)  # it gains a second row only where the two sums differ
    for name in sorted(reader.columns, key=str):
        rows = rows * _ODD + _two_hashes(get_column(frame, name, "in the formula"))
    sums = np.array([pd.util.hash_array(hashes).sum() for hashes in rows])
    return sums[[0, -1]] if frame[reader.time].notna().any() else blank
