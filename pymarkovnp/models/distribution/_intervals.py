"""Confidence limits for a cell's mean, distribution function and quantiles.

Given the past, a successor depends on its own state alone. So the errors within a cell, and of different cells, are
martingale differences, and behave as those of independent samples however dependent the chain is.
"""

import math

import numpy as np
from scipy import special
from scipy.spatial import cKDTree

from pymarkovnp._types import Array
from pymarkovnp.inference._bands import wilson_interval
from pymarkovnp.models.distribution import _laws
from pymarkovnp.models.distribution._cells import Cells, groups_of

Limits = tuple[Array, Array]
_POOL_SIZE = 600


def sidak(cells: Cells, cell: Array, alpha: float) -> Array:
    """The error rate for each point that makes the distinct cells of a stratum hold together."""
    strata = cells.strata
    distinct = np.bincount(strata[np.unique(cell)], minlength=len(cells.partitions))
    return -np.expm1(np.log1p(-alpha) / distinct[strata[cell]])


def _neighbourhood_shape(cells: Cells, cell: Array, j: int) -> tuple[Array, Array]:
    """The standard deviation and skewness pooled over each cell and its neighbours."""
    sd, skewness = np.empty(len(cell)), np.empty(len(cell))
    unit = cells.sds[:, j].max() or 1.0
    for s, rows in groups_of(cells.strata[cell]):
        partition, first = cells.partitions[s], cells.first[s]
        sites = (partition.centers - partition.centers[0]) / partition.scale
        count = min(max(math.ceil(_POOL_SIZE / cells.counts[first : first + len(sites)].mean()), 3), len(sites))
        near = first + cKDTree(sites).query(sites, count)[1].reshape(len(sites), count)
        weights, sds, local = cells.counts[near] - 1.0, cells.sds[near, j] / unit, cell[rows] - first
        sd[rows] = unit * np.sqrt((weights * sds**2).sum(axis=1) / np.maximum(weights.sum(axis=1), 1))[local]
        cubes = weights * sds**3
        skewness[rows] = ((cubes * cells.skewness[near, j]).sum(axis=1) / np.maximum(cubes.sum(axis=1), 1e-300))[local]
    return sd, skewness


def mean_limits(cells: Cells, cell: Array, j: int, alpha: Array) -> Limits:
    """Student's limits, with the Cornish-Fisher terms for skewness of a gamma-like law.

    A cell is too small to show its own skewness, so that comes from its neighbourhood. So does one extra squared
    deviation, which keeps a run of equal successors from giving an interval of no width. A cell may also have missed
    the rare large values of a skewed law, so the limit on that side borrows more deviations.
    """
    m, mean = cells.counts[cell], cells.means[cell, j]
    pooled, skewness = _neighbourhood_shape(cells, cell, j)

    def error(borrowed: Array | float) -> Array:
        return np.hypot(np.sqrt(m - 1) * cells.sds[cell, j], np.sqrt(borrowed) * pooled) / np.sqrt(
            m * (m - 1 + borrowed)
        )

    short = error(1.0)
    long = np.maximum(short, error(1 + skewness**2 / 4))
    z, g = -special.ndtri(alpha / 2), np.clip(skewness / np.sqrt(m), -1, 1)
    half = -special.stdtrit(np.maximum(m - 1, 1), alpha / 2) + g**2 * z * (z**2 + 2) * 11 / 72
    shift = g * (2 * z**2 + 1) / 6
    below, above = (half - shift) * np.where(g < 0, long, short), (half + shift) * np.where(g > 0, long, short)
    return _unbounded_if_single(m, mean - below.clip(0), mean + above.clip(0))


def _unbounded_if_single(m: Array, lower: Array, upper: Array) -> Limits:
    return np.where(m > 1, lower, -np.inf), np.where(m > 1, upper, np.inf)


def cdf_limits(cells: Cells, cell: Array, y: Array, j: int, alpha: float, simultaneous: bool) -> Limits:
    """Limits for F(y): at one y, or at every y at once."""
    m = cells.counts[cell]
    estimate = _laws.cdf(cells, cell, y, j)
    if simultaneous:
        # Kolmogorov's critical value, with Stephens' adjustment for small samples.
        half = special.kolmogi(alpha) / (np.sqrt(m) + 0.12 + 0.11 / np.sqrt(m))
        lower, upper = (estimate - half).clip(0, 1), (estimate + half).clip(0, 1)
    else:
        lower, upper = wilson_interval(estimate, m, -special.ndtri(alpha / 2))
    if cells.family == "normal":
        # Over all y, the estimated normal score errs in two directions: location and scale.
        critical = math.sqrt(-2 * math.log(alpha)) if simultaneous else -special.ndtri(alpha / 2)
        score = _laws.standard_score(cells, cell, y, j).clip(-1e100, 1e100)
        half = critical * np.sqrt(1 / m + score**2 / (2 * np.maximum(m - 1, 1)))
        varies = cells.sds[cell, j] > 0
        lower[varies], upper[varies] = special.ndtr(score - half)[varies], special.ndtr(score + half)[varies]
    return lower, upper


def quantile_limits(cells: Cells, cell: Array, q: Array, j: int, alpha: Array) -> Limits:
    """Limits for a quantile; infinite on a side where the cell is too small to bound it."""
    m = cells.counts[cell]
    if cells.family == "normal":
        df, shift = np.maximum(m - 1, 1), special.ndtri(q) * np.sqrt(m)
        # The noncentral t law is symmetric under a change of both signs, and its upper tail is the better computed.
        scores = -special.nctdtrit(df, -shift, 1 - alpha / 2), special.nctdtrit(df, shift, 1 - alpha / 2)
        lower, upper = (_laws.from_score(cells, cell, score / np.sqrt(m), j) for score in scores)
        return _unbounded_if_single(m, lower, upper)
    low, high = _lower_rank(m, q, alpha), m + 1 - _lower_rank(m, 1 - q, alpha)
    estimate = _laws.quantile(cells, cell, q, j)
    lower = np.where(low >= 1, _laws.order_statistic(cells, cell, low, j), -np.inf)
    upper = np.where(high <= m, _laws.order_statistic(cells, cell, high, j), np.inf)
    return np.minimum(lower, estimate), np.maximum(upper, estimate)


def _lower_rank(m: Array, q: Array, alpha: Array) -> Array:
    """The fractional rank whose order statistic exceeds the quantile with chance alpha/2; 0 if even the least may."""
    return np.where((1 - q) ** m <= alpha / 2, special.bdtrik(alpha / 2, m, q) + 1, 0.0)
