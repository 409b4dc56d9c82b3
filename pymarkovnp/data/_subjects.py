"""Recognise a subject in any part of the data."""

import numpy as np
import pandas as pd

from pymarkovnp._types import Array
from pymarkovnp.data._columns import as_frame, get_column
from pymarkovnp.data._labels import label_key, read_subjects

_KEY_SHIFT = np.uint64(11)  # leaves the 53 bits that a float holds exactly


def subject_numbers(frame: pd.DataFrame, subject: str | None) -> Array:
    """A float for each row that is equal for all rows of a subject, in any chunk; 0 where the id is missing."""
    if subject is None or len(frame) == 0:
        return np.zeros(len(frame))
    column = get_column(as_frame(frame), subject, "subject=")
    if column.dtype.kind in "iuf":
        return np.nan_to_num(column.to_numpy(float, na_value=0.0)) + 0.0  # the sum turns -0.0 into 0.0
    codes, ids = read_subjects(column, subject)
    texts = np.array([label_key(value) for value in ids.tolist()], dtype=object)
    numbers = np.asarray(pd.to_numeric(texts, errors="coerce"), dtype=float)
    by_id = np.where(np.isfinite(numbers), numbers + 0.0, pd.util.hash_array(texts))
    return np.append(by_id, 0.0)[codes]


def id_keys(ids: pd.Index) -> Array:
    """For ids from `read_subjects`: whole numbers, as floats, that are as good as random and as good as distinct."""
    if ids.dtype.kind in "iuf":
        values = np.asarray(ids, dtype=getattr(ids.dtype, "numpy_dtype", ids.dtype))
        if values.dtype.kind == "f":  # a whole float is the same id as that integer
            values = np.where(values % 1 == 0, values.astype(np.int64), values.astype(float).view(np.int64))
        hashes = pd.util.hash_array(values.astype(np.int64) + 1)  # the hash of 0 is 0
    else:
        hashes = pd.util.hash_array(np.array([ascii(label) for label in ids], dtype=object), categorize=False)
    return (hashes >> _KEY_SHIFT).astype(float)


def row_keys(frame: pd.DataFrame, name: str | None, role: str = "subject=") -> Array:
    """The key of each row's id, or NaN where that is missing."""
    if name is None:
        return np.repeat(id_keys(pd.Index([None])), len(frame))
    codes, ids = read_subjects(get_column(frame, name, role), name)
    return np.append(id_keys(ids), np.nan)[codes]
