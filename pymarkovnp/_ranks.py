"""Number the distinct values of an array in sorted order."""

import numpy as np
import pandas as pd

from pymarkovnp._types import Array


def rank_values(values: Array) -> tuple[Array, Array]:
    """The position of each number among the sorted distinct ones (-1 for NaN), and those.

    Whole numbers in a narrow range, as ids, times and gaps mostly are, are counted instead of hashed.
    """
    if len(values) > 1000:
        low = values.min()
        high = values.max()
        if -(2**52) < low <= high < min(int(low) + 4 * len(values), 2**52):
            whole = values.astype(np.int64, copy=False)
            if values.dtype.kind != "f" or (whole == values).all():
                offset = whole - int(low)
                occurs = np.zeros(int(high) - int(low) + 1, dtype=bool)
                occurs[offset] = True
                codes = offset if occurs.all() else (np.cumsum(occurs) - 1)[offset]
                return codes, (np.flatnonzero(occurs) + int(low)).astype(values.dtype)
    return pd.factorize(values, sort=True)
