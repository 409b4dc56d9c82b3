"""Number the rows that agree in some columns, and add up rows by group."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pymarkovnp._ranks import rank_values
from pymarkovnp._types import Array

_MAX_KEY = 2**62  # fits an int64


def combine(columns: Sequence[Array], size: int) -> tuple[Array, Array]:
    """Number the distinct rows of some columns in sorted order. Also return a position of each.

    A column holds floats, or codes from 0 up.
    """
    key = np.zeros(size, np.int64)
    n_keys = 1
    for column in columns:
        codes = rank_values(column)[0] if column.dtype.kind == "f" else column
        n_codes = int(codes.max(initial=0)) + 1
        if n_keys * n_codes > _MAX_KEY:
            key = rank_values(key)[0]
            n_keys = int(key.max()) + 1
        key = key * n_codes + codes
        n_keys *= n_codes
    key = rank_values(key)[0]
    example = np.empty(int(key.max(initial=-1)) + 1, np.intp)
    example[key] = np.arange(size)
    return key, example


def sum_by(group: Array, values: Array, count: int | None = None) -> Array:
    """Add up the rows of `values` by their group. There are `count` groups, or as many as `group` implies."""
    size = len(group)
    count = int(group.max()) + 1 if count is None else count
    member = sparse.csc_array((np.ones(size), group, np.arange(size + 1)), (count, size))
    return member @ values


def thinned(rows: Array, most: int) -> Array:
    """At most so many of the rows, evenly spaced."""
    return rows[:: int(np.ceil(len(rows) / most))]
