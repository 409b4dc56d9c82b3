"""Fit a chain with no covariates to each row of weighted counts."""

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.estimate._likelihood import crude_parameters
from pymarkovnp.estimate._optimiser import FULL_TOLERANCE, Maximum, maximize
from pymarkovnp.estimate._pairs import Cells

ROUGH_TOLERANCE = 1e-2  # in log-likelihood: enough to compare fits, or to start another
_START_DEPTH = 3.0  # the furthest that a start lies below a move's crude θ, so that slopes have a grip
_MAX_START_LOG_ODDS = 8.0  # keeps the chance of staying off the boundary
_LEAST_CHANCE = 1e-14  # stands in for a frequency of 0, so that its log odds are finite
_PSEUDO_COUNT = 0.1  # keeps a start off the boundary
_LONGEST_START_GAP = 50  # frequencies over more steps say little about one
_POOR_FIT = 3.0  # a deviance is poor this many roots of its degrees of freedom above them
_MENDED_SHARE = 0.1  # of the misfit, that another root must remove to be preferred
_LEAST_GAIN = 1.0  # and in log-likelihood


def fit_counts(chain: Chain, cells: Cells, weights: Array, tolerance: float = FULL_TOLERANCE) -> Maximum:
    """Fit one chain to each row of weighted counts. The answer depends on that row's counts alone.

    On the discrete clock P is a matrix root, and the likelihood can have several maxima. The search starts
    from a diagonally dominant matrix, and tries others only if that leaves the counts poorly fitted.
    """
    if not chain.continuous and (cells.gap == 1).all():
        return _frequencies(chain, cells, weights)
    best = _fit_from(crude_parameters(chain, cells, weights), chain, cells, weights, tolerance)
    if not chain.continuous:
        _try_other_roots(best, chain, cells, weights, tolerance)
    return best


def off_boundary(theta: Array, chain: Chain, cells: Cells, weights: Array) -> Array:
    """A constant fit with its vanishing moves raised, as the start of a fit with slopes."""
    return np.maximum(theta, crude_parameters(chain, cells, weights) - _START_DEPTH)


def rough_constant(chain: Chain, cells: Cells, weights: Array) -> Array:
    """(1, moves): such a start for all nodes together, from one row of weights."""
    pooled, cell = cells.pooled
    counts = cells.totals(weights, cell, len(pooled))
    if chain.continuous:
        pooled, counts = pooled.roughly(counts)
    theta = fit_counts(chain, pooled, counts, ROUGH_TOLERANCE).theta
    if not chain.continuous:
        theta = np.minimum(theta, _MAX_START_LOG_ODDS)
    return off_boundary(theta, chain, pooled, counts)


def _fit_from(theta: Array, chain: Chain, cells: Cells, weights: Array, tolerance: float) -> Maximum:
    intercept = np.ones((len(weights), 1, 1))
    return maximize(chain, cells, weights, intercept, theta[:, None], np.zeros(1), tolerance)


def _frequencies(chain: Chain, cells: Cells, weights: Array) -> Maximum:
    """When every gap is one step, the estimate is the table of frequencies."""
    counts = cells.tables(weights, chain.n_states)
    totals = counts.sum(axis=2, keepdims=True)
    shares = counts / np.where(totals > 0, totals, 1)
    matrix = np.where(totals > 0, shares, np.eye(chain.n_states))
    llf = np.sum(counts * np.log(np.where(counts > 0, matrix, 1)), axis=(1, 2))
    theta = chain.parameters(np.maximum(matrix, _LEAST_CHANCE))
    zero = counts[:, chain.source, chain.target] == 0
    return Maximum(theta[:, None], llf, np.ones(len(weights), dtype=bool), zero)


def _saturated_llf(cells: Cells, weights: Array) -> Array:
    """The log-likelihood when each origin and gap has its own frequencies."""
    run_totals = np.add.reduceat(weights, cells.first[:-1], axis=1)
    totals = np.repeat(run_totals, np.diff(cells.first), axis=1)
    shares = np.divide(weights, totals, out=np.ones(weights.shape), where=weights > 0)
    return np.sum(weights * np.log(shares), axis=1)


def _start_gaps(gaps: Array) -> Array:
    """The shortest gap, and the shortest odd one, which keeps the signs of the eigenvalues."""
    shortest_odd = gaps[gaps % 2 == 1].min(initial=np.inf)
    candidates = np.unique([gaps.min(), shortest_odd])
    return candidates[candidates <= _LONGEST_START_GAP]


def _try_other_roots(best: Maximum, chain: Chain, cells: Cells, weights: Array, tolerance: float) -> None:
    """Where `best` fits poorly, start from one gap's frequencies as if it were a step, and keep clear gains."""
    saturated = _saturated_llf(cells, weights)
    df = len(np.unique(cells.gap)) * chain.n_moves
    for gap in _start_gaps(cells.gap):
        misfit = saturated - best.llf
        poor = np.flatnonzero(2 * misfit > df + _POOR_FIT * np.sqrt(df))
        if len(poor) == 0:
            return
        counts = cells.tables(weights[poor] * (cells.gap == gap), chain.n_states)
        start = chain.parameters(counts + _PSEUDO_COUNT)
        rough = _fit_from(start, chain, cells, weights[poor], ROUGH_TOLERANCE)
        # When no chain fits, far-fetched roots gain a little by chance. A true one mends much of the misfit.
        needed = np.maximum(_MENDED_SHARE * misfit[poor], _LEAST_GAIN)
        wins = rough.llf > best.llf[poor] + needed
        if wins.any():
            rows = poor[wins]
            best.put(rows, _fit_from(rough.theta[wins], chain, cells, weights[rows], tolerance))
