import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import pymarkovnp as mnp
from pymarkovnp import linalg
from tests.panel.naive import adjust, frozen_outputs

SWAP = np.array([[0.2, 0.8], [0.9, 0.1]])


def test_frozen_r_outputs():
    frozen = frozen_outputs()
    compared = [(np.array(p), np.array(log)) for p, log in zip(frozen["matrices"], frozen["logm"], strict=True) if log]
    compared = [(p, log) for p, log in compared if np.abs(scipy.linalg.expm(log) - p).max() < 1e-13]
    assert len(compared) >= 5
    for matrix, log in compared:
        assert_allclose(linalg.logm(matrix), log, rtol=0, atol=1e-10)
    for matrix, adjusted in zip(frozen["matrices"][6:], frozen["diagonal_adjustment"], strict=True):
        if np.linalg.eigvals(matrix).real.min() > 0:  # ctmcd answers even when there is no real logarithm
            assert_allclose(linalg.regularize(linalg.logm(matrix), "diagonal"), adjusted, atol=1e-10)


@given(st.integers(0, 10**6), st.integers(2, 7), st.sampled_from([1e-7, 1e-3, 0.1, 1, 2.5]))
@pytest.mark.filterwarnings("ignore:.*far from summing to 0")
def test_logm_inverts_expm(seed, size, scale):
    generators = linalg.regularize(np.random.default_rng(seed).random((2, 3, size, size)), "diagonal") * scale / size
    assert_allclose(linalg.logm(linalg.expm(generators)), generators, rtol=0, atol=1e-11 * scale + 1e-15)


@pytest.mark.parametrize("rate", [1e-4, 0.5, 6])
def test_defective_matrices(rate):
    generator = rate * (np.eye(4, k=1) - np.diag([1, 1, 1, 0]))
    assert_allclose(linalg.logm(scipy.linalg.expm(generator)), generator, atol=1e-10)


def test_complex_eigenvalues_in_the_left_half_plane():
    log = np.array([[0, -3.0], [3.0, 0]])
    assert_allclose(linalg.logm(scipy.linalg.expm(log)), log, atol=1e-12)


@pytest.mark.parametrize(
    "matrix", [SWAP, [[0, 1], [1, 0]], [[0.5, 0.5], [0.5, 0.5]], [[0, 0], [0.3, 0.7]], -np.eye(2), [[-2, 1], [-1, 0]]]
)
@pytest.mark.filterwarnings("ignore:.*row of zeros")
def test_no_real_principal_logarithm_is_reported(matrix):
    with pytest.warns(mnp.NoLogarithmWarning, match="1 of 2 matrices .the first at position 1"):
        logs = linalg.logm([np.eye(2), matrix])
    assert (logs[0] == 0).all()
    assert np.isnan(logs[1]).all()


@given(st.integers(0, 10**6))
def test_regularize(seed):
    log = np.random.default_rng(seed).normal(0.1, 0.2, (4, 4))
    log[3] = 0
    log -= np.diag(log.sum(axis=1))
    for method in ("weighted", "diagonal"):
        assert_allclose(linalg.regularize(log, method), adjust(log, method), atol=1e-14)
    for i, row in enumerate(linalg.regularize(log, "projection")):
        moves = (np.eye(4) - np.eye(4)[i])[np.arange(4) != i].T
        assert_allclose(row, moves @ optimize.nnls(moves, log[i])[0], atol=1e-12)


def test_matrix_root_keeps_labels_and_finds_a_root_that_is_not_embeddable():
    month = pd.DataFrame([[0.98, 0.02, 0], [0, 0.97, 0.03], [0, 0, 1]], index=list("abc"), columns=list("abc"))
    year = pd.DataFrame(np.linalg.matrix_power(month, 12), month.index, month.columns)
    pd.testing.assert_frame_equal(linalg.matrix_root(year, 12), month, atol=1e-12)
    with pytest.warns(mnp.ReliabilityWarning, match="differs from P by"):
        root = linalg.matrix_root(month, 12).to_numpy()
    assert root.min() >= 0
    assert_allclose(np.linalg.matrix_power(root, 12), month, atol=1e-3)


def test_embeddability():
    cycle = (np.roll(np.eye(4), 1, axis=1) - np.eye(4)) * [[1], [1.1], [1], [0.9]]
    found = linalg.embeddability([scipy.linalg.expm(cycle), scipy.linalg.expm(4 * cycle), np.eye(4) + 0.1 * cycle])
    assert found.embeddable.tolist() == [True, True, False]
    assert "other than the principal" in found.reason[1]
    assert_allclose(found.generator[1], 4 * cycle, atol=1e-9)
    assert found.distance[2] > 1e-3
    assert linalg.embeddability(SWAP).embeddable is False
    assert linalg.embeddability([[0.6, 0.4], [0.5, 0.5]])  # two states: exactly when the trace exceeds 1


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: linalg.logm(np.ones((2, 3))), "square"),
        (lambda: linalg.expm([[np.nan, 0], [0, 0]]), "finite"),
        (lambda: linalg.logm([[1j, 0], [0, 1]]), "real"),
        (lambda: linalg.matrix_root([[90, 10], [5, 95]], 2), "sums to 100"),
        (lambda: linalg.matrix_root(np.eye(2), 0), "above zero"),
        (lambda: linalg.regularize(np.eye(2), "nearest"), "projection"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(mnp.DataError, match=cause):
        call()
