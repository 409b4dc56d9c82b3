"""Recognise a chunk that has been given before."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pymarkovnp._types import Array
from pymarkovnp.data._columns import as_frame, get_column
from pymarkovnp.models.stream._reader import ChunkReader

_MODULUS = 2**64
_EXACT_FLOATS = 2**53  # whole numbers from here on may be rounded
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


def fingerprint(reader: ChunkReader, data: pd.DataFrame) -> int:
    """The sum of the hashes of the rows, over the columns in use, so that their order plays no part.

    It is 0 if no row has a time, since blank rows may well come again without being sent twice.
    """
    if len(data) == 0:
        return 0
    frame = as_frame(data)
    reader.check_columns(frame.columns)
    rows = np.zeros(len(frame), np.uint64)
    for name in sorted(reader.columns, key=str):
        rows = rows * _ODD + _hashes(get_column(frame, name, "in the formula"))
    timed = frame[reader.time].notna().to_numpy()
    return int(pd.util.hash_array(rows).sum()) if timed.any() else 0


def joint_fingerprint(parts: Iterable[int]) -> int:
    """The fingerprint of a chunk, from those of its partitions."""
    return sum(parts) % _MODULUS
