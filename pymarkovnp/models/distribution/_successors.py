"""The distribution of the successor in given cells. Every function takes a cell for each point."""

import numpy as np
from scipy import special

from pymarkovnp._types import Array
from pymarkovnp.models.distribution._cells import StateCells, groups_of

_TAIL_POINTS = 3  # extreme successors whose spacing sets the scale of a tail
_COMPARISONS = 2**22  # that a joint distribution function makes at once
_RIDGE = 1e-9  # admits a singular cell, and moves no probability by more than the integration error
_CERTAIN_SCORE = 40  # the normal tail beyond this underflows
_RANK_SLACK = 1e-13  # so that a level of exactly k/m is not rounded up to the next rank


def standard_score(cells: StateCells, cell: Array, y: Array, j: int) -> Array:
    """`y` in standard deviations from the mean; infinite in a cell whose successors are all equal."""
    gap = y - cells.means[cell, j]
    sd = cells.sds[cell, j]
    with np.errstate(over="ignore"):
        return np.divide(gap, sd, out=np.where(gap >= 0, np.inf, -np.inf), where=sd > 0)


def from_score(cells: StateCells, cell: Array, score: Array, j: int) -> Array:
    """The value that lies `score` standard deviations from the cell's mean."""
    sd = cells.sds[cell, j]
    return cells.means[cell, j] + sd * np.where(sd > 0, score, 0.0)


def cdf(cells: StateCells, cell: Array, y: Array, j: int) -> Array:
    """The distribution function of response `j`: Yakowitz's (2.2), or the normal one of his section 3."""
    if cells.family == "normal":
        return special.ndtr(standard_score(cells, cell, y, j))
    below = np.empty(len(cell))
    for own, rows in groups_of(cell):
        below[rows] = np.searchsorted(cells.ordered[cells.span(own), j], y[rows], side="right")
    return below / cells.counts[cell]


def _normal_orthants(scores: Array, correlation: Array) -> Array:
    from scipy import stats

    ridged = (correlation + _RIDGE * np.eye(len(correlation))) / (1 + _RIDGE)
    law = stats.multivariate_normal(cov=ridged, allow_singular=True, seed=0)
    return np.clip(law.cdf(scores.clip(-_CERTAIN_SCORE, _CERTAIN_SCORE)), 0, 1)


def joint_cdf(cells: StateCells, cell: Array, y: Array, successors: Array) -> Array:
    """The chance that every response is at most its entry of `y`, which is (points, responses)."""
    result = np.empty(len(cell))
    if cells.family == "normal":
        scores = np.column_stack([standard_score(cells, cell, column, j) for j, column in enumerate(y.T)])
        for own, rows in groups_of(cell):
            result[rows] = _normal_orthants(scores[rows], cells.correlation[own])
        return result
    for own, rows in groups_of(cell):
        sample = successors[cells.members[cells.span(own)]]
        for part in np.array_split(rows, 1 + len(rows) * sample.size // _COMPARISONS):
            result[part] = (sample <= y[part, None]).all(axis=2).mean(axis=1)
    return result


def quantile(cells: StateCells, cell: Array, q: Array, j: int) -> Array:
    """The least y with F(y) ≥ q, for response `j`."""
    if cells.family == "normal":
        return from_score(cells, cell, special.ndtri(q), j)
    size = cells.counts[cell]
    rank = np.ceil(q * size * (1 - _RANK_SLACK)).astype(np.intp).clip(1, size)
    return cells.ordered[cells.starts[cell] + rank - 1, j]


def order_statistic(cells: StateCells, cell: Array, rank: Array, j: int) -> Array:
    """The successor at a fractional rank, which is first held between 1 and the cell's size."""
    size = cells.counts[cell]
    position = np.clip(rank, 1, size) - 1
    whole = position.astype(np.intp)
    low = cells.ordered[cells.starts[cell] + whole, j]
    high = cells.ordered[cells.starts[cell] + np.minimum(whole + 1, size - 1), j]
    return low + (position - whole) * (high - low)


def _tail_scale(cells: StateCells, cell: Array, j: int, upper: bool) -> Array:
    """The mean excess of the most extreme successors over the next; negative in the lower tail."""
    last = cells.counts[cell] - 1
    depth = np.minimum(np.arange(_TAIL_POINTS + 1)[:, None], last)
    extremes = cells.ordered[cells.starts[cell] + (last - depth if upper else depth), j]
    return (extremes[:-1] - extremes[-1]).mean(axis=0)


def predictive_quantile(cells: StateCells, cell: Array, q: Array, j: int) -> Array:
    """A quantile of a new successor that allows for the cell's small sample.

    A new value falls in each of the m + 1 gaps between m old ones with equal chance. The two outer
    gaps get exponential tails, which stop at the range of the whole record. A normal cell gives
    Student's prediction limits.
    """
    size = cells.counts[cell]
    if cells.family == "normal":
        score = special.stdtrit(np.maximum(size - 1, 1), q) * np.sqrt(1 + 1 / size)
        return from_score(cells, cell, score, j)
    value = order_statistic(cells, cell, q * (size + 1), j)
    for upper, tail in ((False, q), (True, 1 - q)):
        share_of_gap = tail * (size + 1)
        outer = share_of_gap < 1
        value[outer] -= _tail_scale(cells, cell[outer], j, upper) * np.log(share_of_gap[outer])
    least = cells.ordered[cells.starts, j].min()
    greatest = cells.ordered[cells.starts + cells.counts - 1, j].max()
    return value.clip(least, greatest)


def predictive_logpdf(cells: StateCells, cell: Array, y: Array, j: int) -> Array:
    """The log density of a normal cell's Student law for a new successor. An empirical cell has none."""
    from scipy import stats

    if cells.family != "normal":
        return np.full(len(cell), np.nan)
    size = cells.counts[cell]
    scale = np.where(cells.sds[cell, j] > 0, cells.sds[cell, j], np.nan) * np.sqrt(1 + 1 / size)
    return stats.t.logpdf((y - cells.means[cell, j]) / scale, np.maximum(size - 1, 1)) - np.log(scale)
