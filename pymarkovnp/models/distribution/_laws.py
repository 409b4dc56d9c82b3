"""The distribution of the successor in given cells. Every function takes a cell for each point."""

import numpy as np
from scipy import special

from pymarkovnp._types import Array
from pymarkovnp.models.distribution._cells import Cells, groups_of

_TAIL_POINTS = 3


def standard_score(cells: Cells, cell: Array, y: Array, j: int) -> Array:
    """`y` in standard deviations from the mean; infinite in a cell whose successors are all equal."""
    gap, sd = y - cells.means[cell, j], cells.sds[cell, j]
    with np.errstate(over="ignore"):
        return np.divide(gap, sd, out=np.where(gap >= 0, np.inf, -np.inf), where=sd > 0)


def cdf(cells: Cells, cell: Array, y: Array, j: int) -> Array:
    """The distribution function of response `j`: Yakowitz's (2.2), or the normal one of his section 3."""
    if cells.family == "normal":
        return special.ndtr(standard_score(cells, cell, y, j))
    below = np.empty(len(cell))
    for c, rows in groups_of(cell):
        below[rows] = np.searchsorted(cells.ordered[cells.span(c), j], y[rows], side="right")
    return below / cells.counts[cell]


def joint_cdf(cells: Cells, successors: Array, cell: Array, y: Array) -> Array:
    """The chance that every response is at most its entry of `y`, which is (points, responses)."""
    result = np.empty(len(cell))
    if cells.family == "normal":
        scores = np.column_stack([standard_score(cells, cell, y[:, j], j) for j in range(y.shape[1])])
        for c, rows in groups_of(cell):
            result[rows] = _normal_orthants(scores[rows], cells.correlation[c])
        return result
    for c, rows in groups_of(cell):
        sample = successors[cells.members[cells.span(c)]]
        for part in np.array_split(rows, 1 + len(rows) * sample.size // 2**22):
            result[part] = (sample <= y[part, None]).all(axis=2).mean(axis=1)
    return result


def _normal_orthants(scores: Array, correlation: Array) -> Array:
    from scipy import stats

    # The ridge admits a singular cell, and moves no probability by more than the integration error.
    ridged = (correlation + 1e-9 * np.eye(len(correlation))) / (1 + 1e-9)
    law = stats.multivariate_normal(cov=ridged, allow_singular=True, seed=0)
    return np.clip(law.cdf(scores.clip(-40, 40)), 0, 1)


def quantile(cells: Cells, cell: Array, q: Array, j: int) -> Array:
    """The least y with F(y) ≥ q, for response `j`."""
    if cells.family == "normal":
        return from_score(cells, cell, special.ndtri(q), j)
    m = cells.counts[cell]
    rank = np.ceil(q * m * (1 - 1e-13)).astype(np.intp).clip(1, m)
    return cells.ordered[cells.starts[cell] + rank - 1, j]


def from_score(cells: Cells, cell: Array, score: Array, j: int) -> Array:
    """The value that lies `score` standard deviations from the cell's mean."""
    sd = cells.sds[cell, j]
    return cells.means[cell, j] + sd * np.where(sd > 0, score, 0.0)


def order_statistic(cells: Cells, cell: Array, rank: Array, j: int) -> Array:
    """The successor at a fractional rank, which is first held between 1 and the cell's size."""
    m = cells.counts[cell]
    position = np.clip(rank, 1, m) - 1
    whole = position.astype(np.intp)
    low = cells.ordered[cells.starts[cell] + whole, j]
    high = cells.ordered[cells.starts[cell] + np.minimum(whole + 1, m - 1), j]
    return low + (position - whole) * (high - low)


def predictive_quantile(cells: Cells, cell: Array, q: Array, j: int) -> Array:
    """A quantile of a new successor that allows for the cell's small sample.

    A new value falls in each of the m + 1 gaps between m old ones with equal chance. The two outer gaps get
    exponential tails, which stop at the range of the whole record. A normal cell gives Student's prediction limits.
    """
    m = cells.counts[cell]
    if cells.family == "normal":
        return from_score(cells, cell, special.stdtrit(np.maximum(m - 1, 1), q) * np.sqrt(1 + 1 / m), j)
    value = order_statistic(cells, cell, q * (m + 1), j)
    for sign, share in ((-1, q), (1, 1 - q)):
        outer = share * (m + 1) < 1
        c, size = cell[outer], m[outer]
        depth = np.minimum(np.arange(_TAIL_POINTS + 1)[:, None], size - 1)
        extremes = cells.ordered[cells.starts[c] + (depth if sign < 0 else size - 1 - depth), j]
        value[outer] -= (extremes[:-1] - extremes[-1]).mean(axis=0) * np.log(share[outer] * (size + 1))
    return value.clip(cells.ordered[cells.starts, j].min(), cells.ordered[cells.starts + cells.counts - 1, j].max())
