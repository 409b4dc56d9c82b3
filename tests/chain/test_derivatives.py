"""The compiled walk against SciPy, and its derivatives against differences."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats

from pymarkovnp.chain import _duals, _propagate
from pymarkovnp.chain._chain import Chain
from pymarkovnp.chain._simulate import run_until
from pymarkovnp.estimate._expansion import _shared_scores
from pymarkovnp.estimate._likelihood import derivatives
from pymarkovnp.estimate._pairs import Cells, Pairs


def direct(chain, theta, gap):
    matrix = chain.matrix(theta)
    return linalg.expm(matrix * gap) if chain.continuous else np.linalg.matrix_power(matrix, int(gap))


@given(st.integers(0, 10**6), st.integers(2, 6), st.booleans(), st.sampled_from([1, 3, 17, 500]))
def test_transition_and_its_jacobian(seed, size, continuous, gap):
    rng = np.random.default_rng(seed)
    allowed = ((rng.random((size, size)) < 0.6) | np.eye(size, k=1, dtype=bool)) & ~np.eye(size, dtype=bool)
    chain = Chain(allowed, continuous, np.zeros(size, dtype=bool))
    theta = rng.normal(-3, 1.5, chain.n_moves)
    value, jacobian = chain.transition(theta[None], gap)
    assert_allclose(value[0], direct(chain, theta, gap), atol=1e-12)
    for k, step in enumerate(1e-5 * np.eye(chain.n_moves)):
        slope = (direct(chain, theta + step, gap) - direct(chain, theta - step, gap)) / 2e-5
        assert_allclose(jacobian[0, :, :, k], slope, atol=1e-7)
        slope = (chain.matrix(theta + step) - chain.matrix(theta - step)) / 2e-5
        assert_allclose(chain.drift_derivatives(theta)[k], slope, atol=1e-7)


def test_tiny_probabilities_of_a_defective_generator_keep_their_digits():
    chain = Chain(np.eye(6, k=1, dtype=bool), True, np.zeros(6, dtype=bool))
    value = chain.transition(np.zeros((1, 5)), 1e-6)[0][0]
    assert_allclose(value[0, :5], stats.poisson.pmf(np.arange(5), 1e-6), rtol=1e-12)


@pytest.mark.parametrize(("continuous", "exact"), [(False, False), (True, False), (True, True)])
def test_likelihood_and_score_over_many_gaps(continuous, exact):
    rng = np.random.default_rng(0)
    chain = Chain(~np.eye(3, dtype=bool) & [[True], [True], [False]], continuous, np.array([False, False, exact]))
    gap = rng.choice([1, 2, 3, 40, 41, 300], 60) + continuous * rng.random(60)
    cells, _ = Cells.of(rng.integers(2, size=60), rng.integers(3, size=60), gap, rng.integers(2, size=60))
    weights, theta = rng.random((1, len(cells))), rng.normal(-4, 1, (1, 2, chain.n_moves))

    def naive(theta):
        total = 0
        for w, n, a, b, t in zip(weights[0], cells.node, cells.origin, cells.destination, cells.gap, strict=True):
            row = direct(chain, theta[0, n], t)[a]
            total += w * np.log(row @ chain.matrix(theta[0, n])[:, b] if chain.exact[b] else row[b])
        return total

    found = derivatives(chain, cells, weights, theta)
    assert found.llf[0] == pytest.approx(naive(theta), rel=1e-11)
    slopes = [(naive(theta + step) - naive(theta - step)) / 2e-5 for step in 1e-5 * np.eye(8).reshape(8, 1, 2, 4)]
    assert_allclose(found.score.ravel(), slopes, rtol=1e-6, atol=1e-7)


def test_jumps_follow_the_exponential_of_the_generator():
    generator, zeros = np.array([[-1, 0.7, 0.3], [0.5, -0.9, 0.4], [0, 0, 0]]), np.zeros(20_000, int)
    state, _ = run_until(generator[None], zeros, zeros, zeros + 1.5, np.random.default_rng(0))
    assert stats.chisquare(np.bincount(state), len(state) * linalg.expm(1.5 * generator)[0]).pvalue > 1e-3


@pytest.mark.parametrize("changing", [False, True])
def test_scores_shared_by_a_subject(changing):
    rng = np.random.default_rng(0)
    subject, cell, gradients = np.repeat(np.arange(40), 3), rng.integers(9, size=120), rng.normal(size=(9, 2))
    node = rng.integers(4, size=120) if changing else subject % 4
    pairs = Pairs(cell, cell, cell, cell[:, None], subject, rng.random(120))
    by_subject = np.zeros((40, 4, 2))
    np.add.at(by_subject, (subject, node), pairs.weight[:, None] * gradients[cell])
    flat = by_subject.reshape(40, -1)
    assert_allclose(_shared_scores(pairs, node, cell, gradients).toarray(), flat.T @ flat, atol=1e-12)


@given(st.integers(0, 10**6), st.sampled_from([2, 4, 7]), st.booleans(), st.sampled_from([3, 60, 5000]))
def test_many_gaps_of_one_origin_share_their_terms(seed, size, continuous, longest):
    rng = np.random.default_rng(seed)
    chain = Chain.full(size, continuous)
    theta = rng.normal(-np.log(size), 1, (2, chain.n_moves))
    gap = rng.integers(longest, size=40) + continuous * rng.random(40)
    node, origin = rng.integers(2, size=(2, 40))
    value, jacobian = chain.rows(theta, node, origin, gap)
    assert_allclose(
        value, [direct(chain, theta[n], t)[a] for n, a, t in zip(node, origin, gap, strict=True)], atol=1e-11
    )
    assert_allclose(chain.chances(theta, node, origin, gap), value, rtol=1e-13)
    alone = [chain.rows(theta, node[[u]], origin[[u]], gap[[u]])[1][0] for u in range(40)]
    assert_allclose(jacobian, alone, atol=1e-10)


def test_there_is_room_for_every_term_of_a_mixture():
    for steps in np.linspace(0.01, _propagate._LONGEST_WALK, 500):
        last = _propagate._most_terms(steps) - 1
        assert last >= _propagate._MOST_FORCED_TERMS
        assert stats.poisson.pmf(last + 1, steps) < _propagate._POISSON_TAIL


def vector_operations(out, duals, weights):
    _duals.set_mixture(out, 0, weights, 3, duals, 2)
    _duals.set_multiple(out, 2, 0.5, duals, 1, 3)
    _duals.add_multiple(out, 1, -2.0, duals, 3, 2)
    _duals.clear(out, 4, 1)
    _duals.add_product(out, 3, duals, 0, duals, 5)


def test_the_vector_operations_equal_their_numpy_forms():
    compiled = numba.njit(vector_operations)
    for width in (8, 24):
        before, duals = np.random.default_rng(0).normal(size=(2, 6, width))
        one, other = before.copy(), before.copy()
        compiled(one, duals, duals[:1].copy())
        vector_operations(other, duals, duals[:1].copy())
        assert_allclose(one, other, atol=1e-14)


@pytest.mark.parametrize("size", [3, 7])
def test_the_information_is_the_expected_square_of_the_score(size):
    rng = np.random.default_rng(0)
    chain = Chain.full(size, True)
    origin, destination, node = rng.integers(size, size=900), rng.integers(size, size=900), rng.integers(2, size=900)
    cells, _ = Cells.of(origin, destination, rng.uniform(0.5, 2, 900), node)
    weights, theta = rng.random((1, 900)), rng.normal(-2, 0.5, (1, 2, chain.n_moves))
    value, jacobian = chain.rows(theta[0], cells.node, cells.origin, cells.gap)
    by_cell = np.einsum("c,cb,cbk,cbl->ckl", weights[0], 1 / value, jacobian, jacobian)
    expected = [by_cell[cells.node == n].sum(axis=0) for n in range(2)]
    assert_allclose(derivatives(chain, cells, weights, theta).information[0], expected, atol=1e-10)


@pytest.mark.parametrize("gap", [0.01, 1, 40, 47, 300])
def test_the_information_of_a_dated_death_is_its_cumulative_hazard_however_unlikely_survival_is(gap):
    chain = Chain(np.eye(2, k=1, dtype=bool), True, np.array([False, True]))
    cells, _ = Cells.of(np.zeros(2, int), np.ones(2, int), np.array([gap, 1.1 * gap]))
    found = derivatives(chain, cells, np.ones((1, 2)), np.zeros((1, 1, 1)), by_hazard=True)
    assert found.information.item() == pytest.approx(2.1 * gap, rel=1e-9)
