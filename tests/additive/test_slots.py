"""The information in the slots, against its definition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymarkovnp.estimate._predictor import slot_information


@pytest.mark.parametrize(("rows", "columns"), [(0, 3), (1, 1), (5, 2), (40, 7), (700, 40), (300, 61)])
def test_it_is_the_sum_of_kronecker_products(rows, columns):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(rows, columns))
    roots = rng.normal(size=(rows, 3, 3))
    information = roots @ roots.transpose(0, 2, 1)
    information[:, 0, 2] = information[:, 2, 0] = 0
    expected = np.zeros((3 * columns, 3 * columns))
    for x, matrix in zip(design, information, strict=True):
        expected += np.kron(matrix, np.outer(x, x))
    assert_allclose(slot_information(design, information), expected, rtol=0, atol=1e-10)
