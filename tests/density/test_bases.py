import numpy as np
import pytest
import pywt
from numpy.testing import assert_allclose

from pymarkovnp.estimate._bases import Histogram, Legendre, Piecewise, Trigonometric, dense, gauss_nodes
from pymarkovnp.estimate._wavelets import Wavelet

NODES, WEIGHTS = gauss_nodes(4096, 3)
CASES = [(Trigonometric(), 4, 9), (Legendre(), 3, 8), (Histogram(), 2, 16), (Piecewise(3), 8, 32), (Wavelet(), 8, 32)]


@pytest.mark.parametrize(("basis", "small", "large"), CASES)
def test_orthonormal_and_nested(basis, small, large):
    fine, coarse = dense(basis.design(NODES, large)), dense(basis.design(NODES, small))
    assert_allclose(fine.T * WEIGHTS @ fine, np.eye(large), atol=1e-5)
    assert_allclose(basis.restrict(fine, small), coarse, atol=1e-4)


def test_wavelets_reproduce_cubics_up_to_the_ends():
    design, cubic = dense(Wavelet().design(NODES, 16)), 1 - 2 * NODES + 5 * NODES**3
    assert_allclose(design @ (cubic * WEIGHTS @ design), cubic, atol=1e-5)


def test_inner_scaling_function_is_that_of_pywavelets():
    phi, _, t = pywt.Wavelet("sym4").wavefun(level=12)
    assert_allclose(dense(Wavelet().design((t + 1) / 16, 16))[:, 4] / 4, phi, atol=5e-3)
