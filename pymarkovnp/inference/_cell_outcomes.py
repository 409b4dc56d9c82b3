"""What happened to each pair of visits, and what a fitted chain expected.

The gap that ends in an exactly timed entry is itself an outcome. Such entries are therefore compared with
their cumulative hazard, and the other destinations with their chances given that none occurred.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from pymarkovnp._groups import combine, sum_by
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(4)  # enough, as a hazard is smooth between visits
_UNDERFLOW = 1e-280  # a chance below this has underflowed
_MAX_KEPT = 2**20  # numbers in a stratum's gradients, up to which they are kept between passes
_RAKING_STEPS = 12  # need not converge: the regression that follows removes what is left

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
    basis: Array  # (records, columns): the functions of the covariates along which θ was estimated, 1 among them
    grouping: Grouping  # -1 leaves a record out of a grouping's cells
    # Each record's independent unit, numbered from 0 across all strata. Records must then be single pairs.
    # None takes the pairs to be uncorrelated, as they are under the Markov property.
    cluster: Array | None = None
    # (records, S): the share of the weight that ends in each state, for records that merge several destinations.
    # Their `destination` is any one of those, and an exactly timed entry is merged with no other.
    shares: Array | None = None

    def observed(self, rows: Array, n_states: int) -> Array:
        """(rows, S): where some of the records ended."""
        return np.eye(n_states)[self.destination[rows]] if self.shares is None else self.shares[rows]

    def merged(self, chain: Chain, node: Array) -> "Records":
        """The same at coarser nodes, with like records as one. They must have no clusters, and be grouped by time."""
        entry = np.where(chain.exact[self.destination], self.destination + 1, 0)
        record, example = combine([node, self.origin, self.gap, entry], len(node))
        weight = np.bincount(record, self.weight)
        ends = np.bincount(record * chain.n_states + self.destination, self.weight, len(example) * chain.n_states)
        sizes = np.bincount(node)[:, None]
        return replace(
            self,
            origin=self.origin[example],
            destination=self.destination[example],
            gap=self.gap[example],
            weight=weight,
            weight2=np.bincount(record, self.weight2),
            theta=sum_by(node, self.theta[self.node]) / sizes,
            node=node[example],
            basis=(sum_by(node, self.basis) / sizes)[node[example]],
            shares=ends.reshape(len(example), chain.n_states) / weight[:, None],
        )


@dataclass(frozen=True)
class Outcomes:
    """Things that could happen to some records, with a column for each state. A record may have several rows."""

    rows: Array  # positions among the records
    time: Array  # since the record began
    observed: Array
    expected: Array
    gradient: Array  # (rows, S, moves): of the log of `expected`
    exclusive: bool  # exactly one of a row's outcomes happens


def ratio(top: Array, bottom: Array) -> Array:
    """The quotient, or 0 where the divisor has underflowed."""
    return np.where(bottom > _UNDERFLOW, top / np.maximum(bottom, _UNDERFLOW), 0)


def _shares(chances: Array) -> Array:
    return ratio(chances, chances.sum(axis=1, keepdims=True))


def _propagate(chain: Chain, records: Records, rows: Array, time: Array) -> tuple[Array, Array, Array]:
    """Each record's chances after `time`, their derivatives, and its rates."""
    nodes, node = np.unique(records.node[rows], return_inverse=True)
    theta = records.theta[nodes]
    chance, change = chain.rows(theta, node, records.origin[rows], time)
    return chance, change, chain.entries(theta)[node]


def _hazards(chain: Chain, records: Records, rows: Array, time: Array) -> tuple[Array, Array]:
    """The hazard of each exactly timed entry, given only the last visit, and the gradient of its log."""
    chance, change, rates = _propagate(chain, records, rows, time)
    enters = chain.target == np.flatnonzero(chain.exact)[:, None]  # (exact states, moves)
    flow = (chance[:, chain.source] * rates)[:, None] * enters
    density = flow.sum(axis=2)
    density_change = flow + ((rates[:, None] * enters) @ chain.leaves) @ change
    survival = chance[:, ~chain.exact].sum(axis=1, keepdims=True)
    survival_gradient = ratio(change[:, ~chain.exact].sum(axis=1), survival)
    hazard = np.zeros_like(chance)
    hazard[:, chain.exact] = ratio(density, survival)
    gradient = np.zeros_like(change)
    gradient[:, chain.exact] = ratio(density_change, density[:, :, None]) - survival_gradient[:, None]
    return hazard, gradient


def _visits(chain: Chain, records: Records, rows: Array) -> Outcomes:
    gap = records.gap[rows]
    chance, change, _ = _propagate(chain, records, rows, gap)
    observed = records.observed(rows, chain.n_states)
    gradient = ratio(change, chance[:, :, None])
    return Outcomes(rows, gap, observed, _shares(chance * ~chain.exact), gradient, exclusive=True)


def _entries(chain: Chain, records: Records, rows: Array) -> Outcomes:
    gap = records.gap[rows]
    _, gradient = _hazards(chain, records, rows, gap)
    observed = records.observed(rows, chain.n_states)
    return Outcomes(rows, gap, observed, np.zeros_like(observed), gradient, exclusive=False)


def _exposure(chain: Chain, records: Records, rows: Array, low: float, high: float) -> Outcomes:
    """The entries expected from `low` to `high` after the last visit, with a row for each quadrature node."""
    half = (np.minimum(records.gap[rows], high) - low) / 2
    time = low + np.outer(half, _NODES + 1).ravel()
    length = np.outer(half, _NODE_WEIGHTS).reshape(-1, 1)
    rows = np.repeat(rows, len(_NODES))
    hazard, gradient = _hazards(chain, records, rows, time)
    return Outcomes(rows, time, np.zeros_like(hazard), hazard * length, gradient, exclusive=False)


@dataclass(frozen=True, eq=False)
class Departures:
    """The outcomes of a stratum's records from one origin, in chunks. They can be read more than once."""

    chain: Chain
    records: Records
    origin: int
    breaks: Array  # the times since the last visit at which a grouping changes
    chunk: int  # records at a time
    raked: bool  # whether to scale the expected numbers so that each destination's total is the observed one

    @cached_property
    def rows(self) -> Array:
        """The positions of the records that start in the origin."""
        return np.flatnonzero(self.records.origin == self.origin)

    def __iter__(self) -> Iterator[Outcomes]:
        for outcomes in self._fitted():
            if self.raked:
                expected = outcomes.expected * self._factors
                yield replace(outcomes, expected=_shares(expected) if outcomes.exclusive else expected)
            else:
                yield outcomes

    def _fitted(self) -> Iterator[Outcomes]:
        size = len(self.records.gap) * self.chain.n_states * self.chain.n_moves
        return iter(self._kept) if size <= _MAX_KEPT else self._work_out()

    @cached_property
    def _kept(self) -> list[Outcomes]:
        return list(self._work_out())

    def _work_out(self) -> Iterator[Outcomes]:
        chain = self.chain
        records = self.records
        spans = list(pairwise([0.0, *self.breaks, np.inf])) if chain.exact.any() else []
        for start in range(0, len(self.rows), self.chunk):
            rows = self.rows[start : start + self.chunk]
            entered = chain.exact[records.destination[rows]]
            if not entered.all():
                yield _visits(chain, records, rows[~entered])
            if entered.any():
                yield _entries(chain, records, rows[entered])
            for low, high in spans:
                at_risk = rows[records.gap[rows] > low]
                if len(at_risk):
                    yield _exposure(chain, records, at_risk, low, high)

    @cached_property
    def _factors(self) -> Array:
        """For each destination, the factor on its odds or hazard, by iterative proportional fitting."""
        size = self.chain.n_states
        observed = np.zeros(size)
        hazard = np.zeros(size)
        visits = []
        for outcomes in self._fitted():
            weight = self.records.weight[outcomes.rows]
            observed += weight @ outcomes.observed
            if outcomes.exclusive:
                visits.append((weight, outcomes.expected))
            else:
                hazard += weight @ outcomes.expected
        factors = np.ones(size)
        for _ in range(_RAKING_STEPS):
            expected = hazard * factors
            for weight, chances in visits:
                expected += factors * (ratio(weight, chances @ factors) @ chances)
            factors *= ratio(observed, expected)
        return factors
