"""How far the product of fitted rates misses the transitions seen over a few gaps.

The rates are fitted to consecutive rows, and longer horizons rest on the Markov property. Rows
further apart check it. Their residuals are pooled over all times, so they measure a misfit that is
small beside the error at one time.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.chain._products import Stretch, transition_legs
from pymarkovnp.estimate._pairs import MIN_CLUSTERS
from pymarkovnp.models.inhomogeneous._sample import Sample, as_shares

# The lags that stand for a horizon, as multiples of it. No whole number of steps lies on either limit.
_NEAREST = 0.8
_FURTHEST = 1.24
_MOST_STARTS = 5000
_WORK = 2_000_000  # starts × states² × moves
_LEGS = 4
_LEAST_CLUSTERS = 15
_STRETCH = 4  # horizons; stretches of one record this long are taken as independent
_PLAIN = 4.0  # standard errors


@dataclass(frozen=True)
class Misfit:
    """The share seen less the share fitted, for each pair of states, among the records still under observation."""

    excess: Array  # (S, S), shrunk to 0 where chance explains it
    error: Array  # (S, S): its standard error, shrunk alike
    plain: Array  # (S, S) bool: whether it is beyond doubt


def _partners(visits: Sample, horizon: float, going: Array, most: int) -> tuple[Array, Array]:
    """Rows, and for each the first row of its record that lies about a horizon later. Both are in `going` states."""
    record = np.cumsum(visits.starts_record)
    clock = visits.time + record * (visits.span + 2 * horizon)  # lays the records end to end
    first = np.flatnonzero(going[visits.state])
    second = np.minimum(np.searchsorted(clock, clock[first] + _NEAREST * horizon), len(clock) - 1)
    lag = clock[second] - clock[first]
    near = (record[second] == record[first]) & (lag >= _NEAREST * horizon) & (lag < _FURTHEST * horizon)
    kept = np.flatnonzero(near & going[visits.state[second]])
    kept = kept[np.linspace(0, len(kept) - 1, min(len(kept), most)).astype(np.intp)]
    return first[kept], second[kept]


def _predicted(chain: Chain, theta_at: Callable[[Array], Array], origin: Array, start: Array, lag: Array) -> Array:
    """(rows, S): the fitted law of the state after each lag, from a few legs of constant rates."""
    marks = lag[:, None] * np.linspace(0, 1, _LEGS + 1)
    marks = marks if chain.continuous else np.rint(marks)
    product = Stretch.empty(len(origin), 0, chain.n_states, timed=False)
    for low, high in zip(marks.T[:-1], marks.T[1:], strict=True):
        theta = theta_at(start + (low + high) / 2)
        product = product.then(transition_legs(chain, theta, high - low, derivatives=False))
    return product.ahead[np.arange(len(origin)), 0, origin]


def measure_misfit(chain: Chain, theta_at: Callable[[Array], Array], visits: Sample, horizon: float) -> Misfit | None:
    """The misfit at one horizon; None if too few rows lie that far apart.

    Records may stop in a state that is never left, so only the other states are compared.
    """
    size = chain.n_states
    going = chain.allowed.sum(axis=1) > 0
    most = min(_MOST_STARTS, _WORK // (size**2 * chain.n_moves))
    first, second = _partners(visits, horizon, going, most)
    start = visits.time[first]
    origin = visits.state[first]
    unit = visits.subject[first] if visits.n_subjects >= MIN_CLUSTERS else start // (_STRETCH * horizon)
    units, cluster = np.unique(unit, return_inverse=True)
    if len(units) < _LEAST_CLUSTERS:
        return None
    chance = _predicted(chain, theta_at, origin, start, visits.time[second] - start) * going
    residual = np.eye(size)[visits.state[second]] - as_shares(chance, axis=1)
    sums = np.zeros((len(units), size, size))
    counts = np.zeros((len(units), size, 1))
    np.add.at(sums, (cluster, origin), residual)
    np.add.at(counts, (cluster, origin), 1)
    return _pooled(sums, counts)


def _pooled(sums: Array, counts: Array) -> Misfit:
    """The mean of (clusters, S, S) sums of residuals over their (clusters, S, 1) counts, shrunk towards 0."""
    total = np.maximum(counts.sum(axis=0), 1)
    enough = np.count_nonzero(counts, axis=0) >= _LEAST_CLUSTERS
    excess = sums.sum(axis=0) / total * enough
    # One more row of the opposite outcome keeps a move that was never seen from having no variance.
    variance = (np.sum((sums - counts * excess) ** 2, axis=0) + 1) / total**2
    squares = excess**2 / variance
    # Misfit in some moves makes it credible in the others.
    overall = squares.sum() / max(np.count_nonzero(squares), 1)
    signal = 1 - 1 / np.maximum(squares, max(overall, 1))
    return Misfit(excess * signal, np.sqrt(variance) * signal * (squares > 0), squares > _PLAIN**2)
