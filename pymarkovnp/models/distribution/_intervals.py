"""Confidence limits for a cell's mean, distribution function and quantiles.

Given the past, a successor depends on its own state alone. So the errors within a cell, and of
different cells, are martingale differences, and behave as those of independent samples however
dependent the chain is.
"""

import math

import numpy as np
from scipy import special
from scipy.spatial import cKDTree

from pymarkovnp._types import Array
from pymarkovnp.inference._bands import wilson_interval
from pymarkovnp.models.distribution import _successors
from pymarkovnp.models.distribution._cells import StateCells, groups_of

Limits = tuple[Array, Array]

_POOL_SIZE = 600  # successors that are needed to show a skewness
_LEAST_POOLED_CELLS = 3
_STEPHENS = (0.12, 0.11)  # his adjustment of Kolmogorov's critical value for small samples
_HUGE_SCORE = 1e100  # its square is still a float
_TINY = 1e-300


def sidak(cells: StateCells, cell: Array, alpha: float) -> Array:
    """The error rate for each point that makes the distinct cells of a stratum hold together."""
    strata = cells.strata
    distinct = np.bincount(strata[np.unique(cell)], minlength=len(cells.partitions))
    return -np.expm1(np.log1p(-alpha) / distinct[strata[cell]])


def _neighbours(cells: StateCells, stratum: int) -> Array:
    """For each cell of a stratum, a row of the nearest cells, itself included."""
    partition = cells.partitions[stratum]
    first, end = cells.first[stratum : stratum + 2]
    sites = (partition.centers - partition.centers[0]) / partition.scale
    wanted = math.ceil(_POOL_SIZE / cells.counts[first:end].mean())
    count = min(max(wanted, _LEAST_POOLED_CELLS), len(sites))
    return first + cKDTree(sites).query(sites, count)[1].reshape(len(sites), count)


def neighbourhood_shape(cells: StateCells, cell: Array, j: int) -> tuple[Array, Array]:
    """The standard deviation and skewness pooled over each cell and its neighbours."""
    sd = np.empty(len(cell))
    skewness = np.empty(len(cell))
    unit = cells.sds[:, j].max() or 1.0
    for stratum, rows in groups_of(cells.strata[cell]):
        near = _neighbours(cells, stratum)
        local = cell[rows] - cells.first[stratum]
        df = cells.counts[near] - 1.0
        sds = cells.sds[near, j] / unit
        variance = (df * sds**2).sum(axis=1) / np.maximum(df.sum(axis=1), 1)
        sd[rows] = unit * np.sqrt(variance)[local]
        cubes = df * sds**3
        pooled = (cubes * cells.skewness[near, j]).sum(axis=1) / np.maximum(cubes.sum(axis=1), _TINY)
        skewness[rows] = pooled[local]
    return sd, skewness


def _unbounded_if_single(size: Array, lower: Array, upper: Array) -> Limits:
    return np.where(size > 1, lower, -np.inf), np.where(size > 1, upper, np.inf)


def mean_limits(cells: StateCells, cell: Array, j: int, alpha: Array, shape: tuple[Array, Array]) -> Limits:
    """Student's limits, with the Cornish-Fisher terms for skewness of a gamma-like law.

    A cell is too small to show its own skewness, so that comes from its neighbourhood's `shape`. So does one
    extra squared deviation, which keeps a run of equal successors from giving an interval of no
    width. A cell may also have missed the rare large values of a skewed law, so the limit on that
    side borrows more deviations.
    """
    size = cells.counts[cell]
    pooled_sd, skewness = shape

    def standard_error(borrowed: Array | float) -> Array:
        root_of_squares = np.hypot(np.sqrt(size - 1) * cells.sds[cell, j], np.sqrt(borrowed) * pooled_sd)
        return root_of_squares / np.sqrt(size * (size - 1 + borrowed))

    short_side = standard_error(1.0)
    long_side = np.maximum(short_side, standard_error(1 + skewness**2 / 4))
    z = -special.ndtri(alpha / 2)
    skew_of_mean = np.clip(skewness / np.sqrt(size), -1, 1)
    student = -special.stdtrit(np.maximum(size - 1, 1), alpha / 2)
    half_width = student + skew_of_mean**2 * z * (z**2 + 2) * 11 / 72
    shift = skew_of_mean * (2 * z**2 + 1) / 6
    below = (half_width - shift) * np.where(skew_of_mean < 0, long_side, short_side)
    above = (half_width + shift) * np.where(skew_of_mean > 0, long_side, short_side)
    mean = cells.means[cell, j]
    return _unbounded_if_single(size, mean - below.clip(0), mean + above.clip(0))


def cdf_limits(cells: StateCells, cell: Array, y: Array, j: int, alpha: float, simultaneous: bool) -> Limits:
    """Limits for F(y): at one y, or at every y at once."""
    size = cells.counts[cell]
    estimate = _successors.cdf(cells, cell, y, j)
    if simultaneous:
        root = np.sqrt(size)
        half_width = special.kolmogi(alpha) / (root + _STEPHENS[0] + _STEPHENS[1] / root)
        lower = (estimate - half_width).clip(0, 1)
        upper = (estimate + half_width).clip(0, 1)
    else:
        lower, upper = wilson_interval(estimate, size, -special.ndtri(alpha / 2))
    if cells.family == "normal":
        # Over all y, the estimated normal score errs in two directions: location and scale.
        critical = np.sqrt(-2 * np.log(alpha)) if simultaneous else -special.ndtri(alpha / 2)
        score = _successors.standard_score(cells, cell, y, j).clip(-_HUGE_SCORE, _HUGE_SCORE)
        half_width = critical * np.sqrt(1 / size + score**2 / (2 * np.maximum(size - 1, 1)))
        varies = cells.sds[cell, j] > 0
        lower[varies] = special.ndtr(score - half_width)[varies]
        upper[varies] = special.ndtr(score + half_width)[varies]
    return lower, upper


def _lower_rank(size: Array, q: Array, alpha: Array) -> Array:
    """The fractional rank whose order statistic exceeds the quantile with chance alpha/2; 0 if even the least may."""
    return np.where((1 - q) ** size <= alpha / 2, special.bdtrik(alpha / 2, size, q) + 1, 0.0)


def _normal_quantile_limits(cells: StateCells, cell: Array, q: Array, j: int, alpha: Array) -> Limits:
    size = cells.counts[cell]
    df = np.maximum(size - 1, 1)
    root = np.sqrt(size)
    shift = special.ndtri(q) * root
    # The noncentral t law is symmetric under a change of both signs, and its upper tail is the better computed.
    lower = _successors.from_score(cells, cell, -special.nctdtrit(df, -shift, 1 - alpha / 2) / root, j)
    upper = _successors.from_score(cells, cell, special.nctdtrit(df, shift, 1 - alpha / 2) / root, j)
    return _unbounded_if_single(size, lower, upper)


def quantile_limits(cells: StateCells, cell: Array, q: Array, j: int, alpha: Array) -> Limits:
    """Limits for a quantile; infinite on a side where the cell is too small to bound it."""
    if cells.family == "normal":
        return _normal_quantile_limits(cells, cell, q, j, alpha)
    size = cells.counts[cell]
    low = _lower_rank(size, q, alpha)
    high = size + 1 - _lower_rank(size, 1 - q, alpha)
    lower = np.where(low >= 1, _successors.order_statistic(cells, cell, low, j), -np.inf)
    upper = np.where(high <= size, _successors.order_statistic(cells, cell, high, j), np.inf)
    estimate = _successors.quantile(cells, cell, q, j)
    return np.minimum(lower, estimate), np.maximum(upper, estimate)
