"""A χ² test of observed against expected transitions, in cells of origin × group × destination.

The residuals of the cells are made orthogonal to the scores of the fitted parameters (Neyman's C(α)), and
are weighed by their exact covariance. The statistic is thus χ² whatever the gaps in a cell, and neither
estimation, a rate on the boundary, nor smoothing bias within the span of `basis` disturbs it.

It tests the fit at large or, with `shared_misfit`, only whether the groups differ. Records that name their
clusters may be dependent within them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymarkovnp._groups import sum_by
from pymarkovnp._types import TINY, Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.inference._cell_outcomes import Records, ratio
from pymarkovnp.inference._cell_residuals import CellTotals, StratumResiduals

__all__ = ["MAX_CELLS", "CellTest", "Records", "cell_test", "quantile_breaks"]

MAX_CELLS = 4000  # their covariance holds the square of this
_MIN_EXPECTED = 5.0  # the usual least count for a χ² approximation
_MIN_VARIANCE = 0.05  # share of a direction's variance that must survive the estimation
_MIN_DESIGN_EFFECT = 0.25  # an estimate below this is noise, and could be negative
_NEGLIGIBLE_NOISE = 1e-12  # relative variance of the design effect that is only rounding
_TIED = 1e-9  # values that differ only by rounding are tied, so that groups do not depend on units


@dataclass(frozen=True)
class CellTest:
    """The statistic, and the (origin, group, destination) counts behind it."""

    statistic: float
    df: float  # 0 if nothing is left to test; clusters can make it fractional
    observed: Array
    expected: Array
    design_effect: float  # the factor by which dependence within clusters raised the variance
    confounded: bool  # the gaps tell the groups apart, so allowing for shared misfit cost half the comparisons or more


def _pooling(chain: Chain, effective: Array) -> Array:
    """Which cells to sum: one for each large cell, and one for the small cells of a row if they add up.

    Each row's likeliest ordinary destination is left out, as the others fix it.
    """
    sums = []
    for row, expected in enumerate(effective.reshape(-1, chain.n_states)):
        likeliest = np.argmax(np.where(chain.exact, -1, expected))
        others = np.delete(np.arange(chain.n_states), likeliest)
        small = others[expected[others] < _MIN_EXPECTED]
        pools = [[cell] for cell in others if cell not in small]
        if expected[small].sum() >= _MIN_EXPECTED:
            pools.append(list(small))
        for pool in pools:
            sums.append(np.zeros(effective.size))
            sums[-1][row * chain.n_states + np.asarray(pool)] = 1
    return np.array(sums).reshape(len(sums), effective.size)


def _directions(pooling: Array, covariance: Array) -> Array:
    """(cells, directions): uncorrelated combinations of the pooled cells, each with a variance of 1."""
    values, vectors = np.linalg.eigh(pooling @ covariance @ pooling.T)
    kept = values > _MIN_VARIANCE
    return pooling.T @ (vectors[:, kept] / np.sqrt(values[kept]))


def _satterthwaite_df(sums: Array) -> float:
    """(tr V)² / tr V² for the covariance V of the total of (clusters, k) sums.

    Each cluster's product with itself is left out, which makes both parts unbiased.
    """
    lengths = np.sum(sums**2, axis=1)
    own = np.sum(lengths**2)
    square_of_trace = lengths.sum() ** 2 - own
    trace_of_square = np.sum((sums.T @ sums) ** 2) - own
    size = sums.shape[1]
    return float(np.clip(square_of_trace / trace_of_square, 1, size)) if trace_of_square > 0 else size


def _allow_for_clusters(test: CellTest, terms: Array, squares: float, cluster: Array) -> CellTest:
    """Correct a statistic that is the squared length of the sum of (records, df) terms.

    If that sum has the covariance V, the statistic has the mean tr V and the variance 2 tr V². A scaled χ² is
    matched to these (Rao and Scott's second-order correction). Unlike a Wald test, this inverts no sandwich,
    which sparse cells would make erratic. `squares` stands in for the sum of the terms' own squares.
    """
    sums = sum_by(cluster, terms)
    between_records = np.sum(sums**2, axis=1) - np.bincount(cluster, np.sum(terms**2, axis=1))
    trace = max(squares + between_records.sum(), _MIN_DESIGN_EFFECT * test.df)
    df = test.df if np.bincount(cluster).max() == 1 else _satterthwaite_df(sums)
    statistic = test.statistic / trace * df
    # The trace is itself noisy, so statistic / df is F. Bartlett's logarithm takes that back to χ².
    if (noise := np.sum(between_records**2) / trace**2) > _NEGLIGIBLE_NOISE:
        trace_df = max(2 / noise, 2)
        statistic = (trace_df + df / 2 - 1) * np.log1p(statistic / trace_df)
    return replace(test, statistic=float(statistic), df=df, design_effect=float(trace / test.df))


def cell_test(
    chain: Chain, strata: Sequence[Records], n_groups: int, breaks: Array | None = None, shared_misfit: bool = False
) -> CellTest:
    """Test the cells, pooled over strata. `breaks` are the gaps at which a grouping by time changes.

    With `shared_misfit` the groups are compared with each other, at like covariates and gaps, and the expected
    counts add up over the groups to the observed ones.
    """
    breaks = np.array([]) if breaks is None else breaks
    totals = CellTotals(chain.n_states, n_groups)
    clustered = []
    for records in strata:
        part = StratumResiduals(chain, records, breaks, shared_misfit, totals)
        if records.cluster is not None:
            clustered.append((part, records.cluster))

    observed, expected, expected2 = totals.counts
    pooling = _pooling(chain, ratio(expected**2, expected2))
    raw_variance = np.sum((pooling @ totals.raw_covariance) * pooling, axis=1, keepdims=True)
    pooling /= np.sqrt(np.maximum(raw_variance, TINY))
    directions = _directions(pooling, totals.covariance)
    rank = directions.shape[1]
    possible = _directions(pooling, totals.covariance_ignoring_gaps).shape[1] if shared_misfit else 0
    confounded = possible > 0 and 2 * rank <= possible
    statistic = float(np.sum((totals.residual @ directions) ** 2))

    test = CellTest(statistic, rank, observed, expected, 1.0, confounded)
    if rank == 0 or not clustered:
        return test
    terms, squares = zip(*(part.record_terms(directions) for part, _ in clustered), strict=True)
    cluster = np.concatenate([units for _, units in clustered])
    return _allow_for_clusters(test, np.vstack(terms), sum(squares), cluster)


def quantile_breaks(values: Array, weights: Array, most: int) -> Array:
    """Cuts between distinct values that make up to `most` groups of about equal weight."""
    order = np.argsort(values, kind="stable")
    values = values[order]
    shares = np.cumsum(weights[order]) / weights.sum()
    magnitude = np.minimum(np.abs(values[1:]), values[-1] - values[0])
    ends = np.flatnonzero(np.diff(values) > _TIED * magnitude)
    if len(ends) >= most:
        targets = np.arange(1, most) / most + _TIED  # of two cuts that are equally near, take the later
        ends = np.unique([ends[np.abs(shares[ends] - target).argmin()] for target in targets])
    return (values[ends] + values[ends + 1]) / 2 if len(ends) else np.array([])
