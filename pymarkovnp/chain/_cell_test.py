"""A χ² test of observed against expected transitions, in cells of origin × group × destination.

The residuals of the cells are made orthogonal to the scores of the fitted parameters (Neyman's C(α)), and
are weighed by their exact covariance. The statistic is thus χ² whatever the gaps in a cell, and neither
estimation, a rate on the boundary, nor smoothing bias within the span of `basis` disturbs it.

The gap that ends in an exactly timed entry is itself an outcome. Such entries are therefore compared with
their cumulative hazard, and the other destinations with their chances given that none occurred.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.chain._likelihood import unit_diagonal

MAX_CELLS = 4000
_MIN_EXPECTED = 5.0
_MIN_VARIANCE = 0.05  # share of a direction's variance that must survive the estimation
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(4)

# From positions among a stratum's records and the time since each began, to (records, groupings) groups.
Grouping = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Records:
    """One stratum's pairs, or counts of identical pairs, with the fit under the null hypothesis."""

    origin: Array
    destination: Array
    gap: Array
    weight: Array
    weight2: Array  # the sum of the squared weights
    theta: Array  # (nodes, moves)
    node: Array  # of each record
    basis: Array  # (records, columns): the functions of the covariates along which θ was estimated
    grouping: Grouping  # -1 leaves a record out of a grouping's cells


@dataclass(frozen=True)
class CellTest:
    """The statistic, and the (origin, group, destination) counts behind it."""

    statistic: float
    df: int
    observed: Array
    expected: Array


@dataclass(frozen=True)
class _Outcomes:
    """Things that could happen to some records, with a row for each record and a column for each state."""

    rows: Array
    time: Array
    observed: Array
    expected: Array
    gradient: Array  # (rows, S, moves): of the log of `expected`
    exclusive: bool  # exactly one of a row's outcomes happens


def _ratio(top: Array, bottom: Array) -> Array:
    return np.where(bottom > 1e-280, top / np.maximum(bottom, 1e-280), 0)


def _at(chain: Chain, records: Records, rows: Array, time: Array) -> tuple[Array, Array, Array]:
    nodes, node = np.unique(records.node[rows], return_inverse=True)
    theta = records.theta[nodes]
    return *chain.rows(theta, node, records.origin[rows], time), chain.entries(theta)[node]


def _hazards(chain: Chain, records: Records, rows: Array, time: Array) -> tuple[Array, Array]:
    """The hazard of each exactly timed entry, given only the last visit, and the gradient of its log."""
    chance, change, rates = _at(chain, records, rows, time)
    alive = ~chain.exact
    drift = chain.drift(rates)[:, :, chain.exact]
    density = np.einsum("na,nab->nb", chance, drift)
    slope = drift.transpose(0, 2, 1) @ change
    slope += (chance[:, chain.source] * rates)[:, None] * (chain.target == np.flatnonzero(chain.exact)[:, None])
    survival = chance[:, alive].sum(axis=1, keepdims=True)
    hazard, gradient = np.zeros_like(chance), np.zeros_like(change)
    hazard[:, chain.exact] = _ratio(density, survival)
    lasting = _ratio(change[:, alive].sum(axis=1), survival)
    gradient[:, chain.exact] = _ratio(slope, density[:, :, None]) - lasting[:, None]
    return hazard, gradient


def _outcomes(chain: Chain, records: Records, rows: Array, breaks: Array) -> Iterator[_Outcomes]:
    states = np.eye(chain.n_states)
    entered = chain.exact[records.destination[rows]]
    if len(visits := rows[~entered]):
        chance, change, _ = _at(chain, records, visits, records.gap[visits])
        gradient, chance = _ratio(change, chance[:, :, None]), chance * ~chain.exact
        chance = _ratio(chance, chance.sum(axis=1, keepdims=True))
        yield _Outcomes(visits, records.gap[visits], states[records.destination[visits]], chance, gradient, True)
    if len(entries := rows[entered]):
        hazard, gradient = _hazards(chain, records, entries, records.gap[entries])
        seen = states[records.destination[entries]]
        yield _Outcomes(entries, records.gap[entries], seen, 0 * hazard, gradient, False)
    if chain.exact.any():
        for low, high in zip([0.0, *breaks], [*breaks, np.inf], strict=True):
            at_risk = rows[records.gap[rows] > low]
            length = np.minimum(records.gap[at_risk], high) - low
            for node, weight in zip(_NODES, _NODE_WEIGHTS, strict=True) if len(at_risk) else ():
                time = low + length * (node + 1) / 2
                hazard, gradient = _hazards(chain, records, at_risk, time)
                yield _Outcomes(at_risk, time, 0 * hazard, hazard * length[:, None] * weight / 2, gradient, False)


class _Moments:
    """Sums over one stratum of features f = (cell indicators, scores): Σ w (O − E) f, Σ w E ff', Σ w² E ff'."""

    def __init__(self, chain: Chain, records: Records, n_groups: int) -> None:
        self.chain, self.records, self.n_groups = chain, records, n_groups
        self.n_cells = chain.n_states**2 * n_groups
        self.weighted = not np.array_equal(records.weight, records.weight2)
        size = self.n_cells + chain.n_moves * records.basis.shape[1]
        self.residual, self.first = np.zeros(size), np.zeros((size, size))
        self.second = np.zeros((size, size)) if self.weighted else self.first
        self.counts = np.zeros((3, chain.n_states, n_groups, chain.n_states))  # Σ w O, Σ w E, Σ w² E

    def add(self, origin: int, outcomes: _Outcomes) -> None:
        records, rows, size = self.records, outcomes.rows, self.chain.n_states
        weight, weight2 = records.weight[rows, None], records.weight2[rows, None]
        member = (records.grouping(rows, outcomes.time)[:, :, None] == np.arange(self.n_groups)).any(axis=1) * 1.0
        for k, values in enumerate(
            [weight * outcomes.observed, weight * outcomes.expected, weight2 * outcomes.expected]
        ):
            self.counts[k, origin] += member.T @ values
        used = np.flatnonzero(outcomes.expected.any(axis=0) | outcomes.observed.any(axis=0))
        if len(used) == 0:  # every hazard has underflowed
            return
        observed, expected, gradient = (
            outcomes.observed[:, used],
            outcomes.expected[:, used],
            outcomes.gradient[:, used],
        )
        indicator = np.broadcast_to(np.eye(size)[used], (len(rows), len(used), size))
        if outcomes.exclusive:
            indicator = indicator - outcomes.expected[:, None]
            gradient = gradient - expected[:, None] @ gradient
        cells = (member[:, None, :, None] * indicator[:, :, None, :]).reshape(expected.size, -1)
        scores = (records.basis[rows, None, :, None] * gradient[:, :, None, :]).reshape(expected.size, -1)
        features = np.hstack([cells, scores])
        width = self.n_groups * size
        index = np.concatenate([origin * width + np.arange(width), np.arange(self.n_cells, len(self.residual))])
        self.residual[index] += (weight * (observed - expected)).ravel() @ features
        for total, scale in [(self.first, weight), (self.second, weight2)][: 1 + self.weighted]:
            scaled = features * np.sqrt(scale * expected).reshape(-1, 1)
            total[np.ix_(index, index)] += scaled.T @ scaled

    def orthogonal(self) -> tuple[Array, Array]:
        """The cells' residuals less their regression on the scores, and the covariance of that."""
        n = self.n_cells
        information, scale = unit_diagonal(self.first[n:, n:])
        slope = (self.first[:n, n:] / scale) @ np.linalg.pinv(information, 1e-10, hermitian=True) / scale
        cross = slope @ self.second[n:, :n]
        covariance = self.second[:n, :n] - cross - cross.T + slope @ self.second[n:, n:] @ slope.T
        return self.residual[:n] - slope @ self.residual[n:], covariance


def _pooling(chain: Chain, effective: Array) -> Array:
    """Which cells to sum: one for each large cell, and one for the small cells of a row if they add up.

    Each row's likeliest ordinary destination is left out, as the others fix it.
    """
    sums = []
    for row, expected in enumerate(effective.reshape(-1, chain.n_states)):
        others = np.delete(np.arange(chain.n_states), np.argmax(np.where(chain.exact, -1, expected)))
        small = others[expected[others] < _MIN_EXPECTED]
        pools = [[cell] for cell in others if cell not in small]
        for pool in [*pools, small] if expected[small].sum() >= _MIN_EXPECTED else pools:
            sums.append(np.zeros(effective.size))
            sums[-1][row * chain.n_states + np.asarray(pool)] = 1
    return np.array(sums).reshape(len(sums), effective.size)


def cell_test(chain: Chain, strata: Sequence[Records], n_groups: int, breaks: Array | None = None) -> CellTest:
    """Test the cells, pooled over strata. `breaks` are the gaps at which a grouping by time changes.

    Degrees of freedom of 0 mean that nothing is left to test.
    """
    size = chain.n_states**2 * n_groups
    residual, covariance, raw = np.zeros(size), np.zeros((size, size)), np.zeros((size, size))
    counts = np.zeros((3, chain.n_states, n_groups, chain.n_states))
    for records in strata:
        moments = _Moments(chain, records, n_groups)
        step = max(2**19 // (chain.n_states * (n_groups * chain.n_states + len(moments.residual) - size)), 16)
        for origin in np.unique(chain.source):
            rows = np.flatnonzero(records.origin == origin)
            for start in range(0, len(rows), step):
                chunk = rows[start : start + step]
                for outcomes in _outcomes(chain, records, chunk, np.array([]) if breaks is None else breaks):
                    moments.add(origin, outcomes)
        part, variance = moments.orthogonal()
        residual, covariance, raw = residual + part, covariance + variance, raw + moments.second[:size, :size]
        counts += moments.counts
    pooling = _pooling(chain, _ratio(counts[1] ** 2, counts[2]))
    pooling /= np.sqrt(np.maximum(np.sum((pooling @ raw) * pooling, axis=1, keepdims=True), 1e-300))
    values, vectors = np.linalg.eigh(pooling @ covariance @ pooling.T)
    kept = values > _MIN_VARIANCE
    statistic = np.sum((vectors[:, kept].T @ (pooling @ residual)) ** 2 / values[kept])
    return CellTest(float(statistic), int(kept.sum()), counts[0], counts[1])


def quantile_breaks(values: Array, weights: Array, most: int) -> Array:
    """Cuts between distinct values that make up to `most` groups of about equal weight."""
    order = np.argsort(values, kind="stable")
    values, shares = values[order], np.cumsum(weights[order]) / weights.sum()
    # Values that differ only by rounding count as tied, so that the groups do not depend on units.
    ends = np.flatnonzero(np.diff(values) > 1e-9 * np.minimum(np.abs(values[1:]), values[-1] - values[0]))
    if len(ends) >= most:
        targets = np.arange(1, most) / most + 1e-9
        ends = np.unique([ends[np.abs(shares[ends] - target).argmin()] for target in targets])
    return (values[ends] + values[ends + 1]) / 2 if len(ends) else np.array([])
