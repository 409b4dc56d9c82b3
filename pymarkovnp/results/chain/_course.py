"""The course of the rates from some points on, and what a chain does under it.

Results are duals, as in `chain/_products.py`: values, followed by their derivatives if the course carries any.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pymarkovnp._checks import check_memory
from pymarkovnp._errors import warn
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.chain._passage import transient_states
from pymarkovnp.chain._products import Stretch, endless_leg, timed_legs, transition_legs
from pymarkovnp.chain._simulate import draw_states, run_until, step_until
from pymarkovnp.linalg._functions import exponential, reported_log
from pymarkovnp.linalg._generators import to_generator
from pymarkovnp.linalg._stacks import reachable

_MAX_JUMPS = 200  # expected in one gap, beyond which drawing from P(gap) is quicker than jump by jump
_POOR_LOGARITHM = 1e-3


@dataclass(frozen=True, eq=False)
class Travellers:
    """Paths that are about to cross a gap."""

    point: Array  # at which each set out
    elapsed: Array  # since then
    state: Array
    gap: Array
    dated: Array  # marks those that stop at their first move


class Course(ABC):
    """The rates ahead of some points. States marked in `halted` are taken to be absorbing."""

    chain: Chain
    is_steady = True

    @abstractmethod
    def transitions(self, horizon: Array, halted: Array | None = None) -> Array:
        """(points, 1 + D, horizons, S, S): the transition matrices."""

    @abstractmethod
    def occupancy(self, horizon: Array, discount: float, halted: Array | None = None) -> list[Stretch]:
        """The timed stretch to each horizon, which may be infinite."""

    def step(self, travellers: Travellers, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw the states after a gap, and the time taken: the gap, or less if a dated move ended it."""
        raise NotImplementedError

    def warn_if_beyond_data(self, horizon: float, discount: float = 0.0, weight: Array | None = None) -> None:  # noqa: B027
        """Warn if much of the way to a horizon is at rates that are extrapolated, on average if `weight` is given."""


def without_exits(chain: Chain, theta: Array, halted: Array | None) -> Array:
    """The parameters with no move out of the `halted` states."""
    return theta if halted is None else np.where(halted[chain.source], -np.inf, theta)


def mark_endless(stretch: Stretch, links: Array) -> None:
    """Make infinite the time in each state that can be reached and is then returned to for ever."""
    assert stretch.time is not None
    stretch.time[:, 0, reachable(links) & ~transient_states(links)] = np.inf


def discrete_generator(matrix: Array, regularization: str) -> Array:
    """The regularised logarithm of one-step matrices, with a warning if it does not reproduce them."""
    generator = to_generator(reported_log(matrix), regularization)
    error = np.nan_to_num(np.abs(exponential(generator) - matrix)).max()
    if error > _POOR_LOGARITHM:
        warn(
            "The one-step matrix is not the exponential of a generator; the regularised logarithm used in "
            f"its place misses it by up to {error:.2g}. For rates, fit with clock='continuous'."
        )
    return generator


def _power(matrix: Array, steps: int) -> Array:
    """A power by squaring, with the rows brought back to a sum of 1 each time so that errors do not grow."""
    result = np.broadcast_to(np.eye(matrix.shape[-1]), matrix.shape).copy()
    while steps:
        steps, odd = divmod(steps, 2)
        result = result @ matrix if odd else result
        matrix = matrix @ matrix
        matrix /= matrix.sum(axis=-1, keepdims=True)
    return result


def over_horizon(chain: Chain, matrix: Array, horizon: float, regularization: str = "weighted") -> Array:
    """P(horizon) from generators or one-step matrices."""
    if chain.continuous:
        halvings = max(int(np.frexp(np.abs(matrix).max() * horizon)[1]), 0)
        short = np.maximum(exponential(matrix * np.ldexp(horizon, -halvings)), 0)
        result = _power(short, 2**halvings) * reachable(matrix > 0)
    else:
        result = _power(matrix, int(horizon))
        if horizon % 1:
            result = result @ np.maximum(exponential(discrete_generator(matrix, regularization) * (horizon % 1)), 0)
    return result / result.sum(axis=-1, keepdims=True)


def _occupancy(chain: Chain, theta: Array, links: Array, horizon: float, discount: float, derivatives: bool) -> Stretch:
    if np.isfinite(horizon):
        return timed_legs(chain, theta, np.full(len(theta), horizon), discount, derivatives)
    stretch = endless_leg(chain, theta, links, discount, derivatives)
    if discount == 0:
        mark_endless(stretch, links)
    return stretch


def open_links(links: Array, halted: Array | None) -> Array:
    """The moves that do not leave a `halted` state."""
    return links if halted is None else links & ~halted[:, None]


@dataclass(frozen=True, eq=False)
class SteadyParameters(Course):
    """Constant rates, with derivatives in each point's own θ."""

    chain: Chain
    theta: Array

    def transitions(self, horizon: Array, halted: Array | None = None) -> Array:
        chain = self.chain
        count = len(self.theta)
        numbers = 4 * len(horizon) * self.theta.size * chain.n_states**2
        check_memory(numbers, f"Intervals at {count:,} points", "Use fewer points.")
        theta = without_exits(chain, self.theta, halted)
        return np.stack([transition_legs(chain, theta, np.full(count, steps)).ahead for steps in horizon], axis=2)

    def occupancy(self, horizon: Array, discount: float, halted: Array | None = None) -> list[Stretch]:
        theta = without_exits(self.chain, self.theta, halted)
        links = open_links(self.chain.allowed, halted)
        return [_occupancy(self.chain, theta, links, steps, discount, True) for steps in horizon]


@dataclass(frozen=True, eq=False)
class SteadyMatrices(Course):
    """Constant rates, given as generators or one-step matrices that may hold zeros. There are no derivatives."""

    chain: Chain
    matrix: Array
    regularization: str = "weighted"

    def _halting(self, halted: Array | None) -> Array:
        still = 0 if self.chain.continuous else np.eye(self.chain.n_states)
        return self.matrix if halted is None else np.where(halted[..., None], still, self.matrix)

    def transitions(self, horizon: Array, halted: Array | None = None) -> Array:
        matrix = self._halting(halted)
        found = [over_horizon(self.chain, matrix, steps, self.regularization) for steps in horizon]
        return np.stack(found, axis=1)[:, None]

    def occupancy(self, horizon: Array, discount: float, halted: Array | None = None) -> list[Stretch]:
        chain = self.chain
        matrix = self._halting(halted)
        made = matrix[:, chain.source, chain.target] > 0
        theta = np.where(made, chain.parameters(matrix), -np.inf)
        patterns, pattern = np.unique(made, axis=0, return_inverse=True)
        stretches = [Stretch.empty(len(matrix), 0, chain.n_states, timed=True) for _ in horizon]
        for number, moves in enumerate(patterns):
            rows = np.flatnonzero(pattern == number)
            links = chain.drift(1.0 * moves) > 0
            for stretch, steps in zip(stretches, horizon, strict=True):
                stretch.put(rows, _occupancy(chain, theta[rows], links, steps, discount, False))
        return stretches

    def step(self, travellers: Travellers, rng: np.random.Generator) -> tuple[Array, Array]:
        chain = self.chain
        matrices = self.matrix
        point = travellers.point
        before = travellers.state
        gap = travellers.gap
        dated = travellers.dated
        is_timed = chain.exact.any() or dated.any()
        if chain.continuous and (is_timed or np.abs(matrices).max() * gap.max() < _MAX_JUMPS):
            state, moved_at = run_until(matrices, point, before, gap, rng, dated)
        elif is_timed:
            state, moved_at = step_until(matrices, point, before, gap, rng, dated[:, None] | chain.exact)
        else:
            return self._draw_ends(travellers, rng), gap
        return state, np.where((state != before) & (dated | chain.exact[state]), moved_at, gap)

    def _draw_ends(self, travellers: Travellers, rng: np.random.Generator) -> Array:
        chances = np.empty((len(travellers.state), self.chain.n_states))
        for length in np.unique(travellers.gap):
            rows = np.flatnonzero(travellers.gap == length)
            points, local = np.unique(travellers.point[rows], return_inverse=True)
            chances[rows] = over_horizon(self.chain, self.matrix[points], length)[local, travellers.state[rows]]
        return draw_states(chances, rng)
