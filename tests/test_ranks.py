import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pymarkovnp._ranks import rank_values

WHOLE = np.random.default_rng(0).integers(-120, 120, 3000)


@pytest.mark.parametrize(
    "values",
    [
        WHOLE,
        7.0 * WHOLE,
        WHOLE / 2,
        WHOLE.astype(np.int8),
        WHOLE.astype(np.uint64),
        WHOLE + 2**60,
        np.append(WHOLE, np.nan),
    ],
)
def test_counting_agrees_with_hashing(values):
    for ours, theirs in zip(rank_values(values), pd.factorize(values, sort=True), strict=True):
        assert_array_equal(ours, theirs)
