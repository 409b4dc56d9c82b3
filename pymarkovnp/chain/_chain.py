"""The structure of a finite chain, and the map from its parameters to transition matrices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymarkovnp._types import Array

MAX_MOVES = 1000  # the information matrix has the square of this many entries
LEAST_ENTRY = 1e-100  # stands in for a rate or a chance of 0, so that θ is finite
LEAST_STAYING = 1e-12  # the same for the chance of staying, which is known only to rounding error
_MAX_THETA = 200.0  # the product of a few such sizes still fits a float


@dataclass(frozen=True, eq=False)
class Chain:
    """Which moves exist, and on which clock.

    Each move has one parameter θ: its log rate on the continuous clock, and the log odds of making it
    rather than staying on the discrete clock. Arrays of parameters have shape (..., moves).
    """

    allowed: Array  # (S, S) bool, False on the diagonal
    continuous: bool
    exact: Array  # (S,) bool: absorbing states whose time of entry is known

    @classmethod
    def full(cls, n_states: int, continuous: bool) -> "Chain":
        """A chain in which every move is allowed."""
        return cls(~np.eye(n_states, dtype=bool), continuous, np.zeros(n_states, dtype=bool))

    @property
    def n_states(self) -> int:
        """The number of states."""
        return len(self.allowed)

    @property
    def n_moves(self) -> int:
        """The number of parameters."""
        return len(self.source)

    @cached_property
    def source(self) -> Array:
        """The state that each move leaves."""
        return np.nonzero(self.allowed)[0].copy()

    @cached_property
    def target(self) -> Array:
        """The state that each move enters."""
        return np.nonzero(self.allowed)[1].copy()

    @property
    def possible(self) -> Array:
        """(S, S) bool: the allowed moves, and staying."""
        return self.allowed | np.eye(self.n_states, dtype=bool)

    @cached_property
    def leaves(self) -> Array:
        """(moves, S): 1 where the move leaves the state."""
        return np.eye(self.n_states)[self.source]

    def entries(self, theta: Array) -> Array:
        """Each move's rate, or its probability in one step."""
        size = np.exp(np.minimum(theta, _MAX_THETA))
        return size if self.continuous else size / (1 + size @ self.leaves)[..., self.source]

    def parameters(self, matrix: Array) -> Array:
        """The parameters of generators, or of one-step matrices; the inverse of `matrix`."""
        entries = np.maximum(matrix[..., self.source, self.target], LEAST_ENTRY)
        if self.continuous:
            return np.log(entries)
        staying = np.maximum(matrix[..., self.source, self.source], LEAST_STAYING)
        return np.log(entries / staying)

    def drift(self, entries: Array) -> Array:
        """Entries laid out with zero row sums: the generator, or the one-step matrix less the identity."""
        matrix = np.zeros((*entries.shape[:-1], self.n_states, self.n_states), entries.dtype)
        matrix[..., self.source, self.target] = entries
        states = np.arange(self.n_states)
        matrix[..., states, states] = -matrix.sum(axis=-1)
        return matrix

    def matrix(self, theta: Array) -> Array:
        """The generator, or the one-step matrix."""
        drift = self.drift(self.entries(theta))
        return drift if self.continuous else np.maximum(drift + np.eye(self.n_states), 0)

    def drift_derivatives(self, theta: Array) -> Array:
        """(..., moves, S, S): the derivative of `matrix` in each parameter."""
        entries = self.entries(theta)
        change = entries[..., None] * np.eye(self.n_moves)
        if not self.continuous:
            same_source = self.source[:, None] == self.source
            change -= entries[..., :, None] * entries[..., None, :] * same_source
        return self.drift(change)

    def _walked(self, theta: Array, node: Array, origin: Array, gap: Array, n_derivatives: int) -> Array:
        from pymarkovnp.chain._propagate import sorted_rows

        order = np.lexsort((gap, origin, node))
        found = sorted_rows(self, self.entries(theta), node[order], origin[order], gap[order], n_derivatives)
        return found[np.argsort(order)] if (np.diff(order) < 0).any() else found

    def chances(self, theta: Array, node: Array, origin: Array, gap: Array) -> Array:
        """Row `origin` of P(gap) for the chain theta[node], shape (n, S)."""
        return self._walked(theta, node, origin, gap, 0)[:, :, 0]

    def rows(self, theta: Array, node: Array, origin: Array, gap: Array) -> tuple[Array, Array]:
        """The same, and its derivatives, of shape (n, S, moves)."""
        found = self._walked(theta, node, origin, gap, self.n_moves)
        return found[:, :, 0], found[:, :, 1:]

    def transition(self, theta: Array, gap: Array | float) -> tuple[Array, Array]:
        """P(gap) for each of (M, moves) parameters, shape (M, S, S), and its derivatives, (M, S, S, moves)."""
        count = len(theta)
        size = self.n_states
        node, origin = np.divmod(np.arange(count * size), size)
        values, derivatives = self.rows(theta, node, origin, np.broadcast_to(gap, count)[node])
        return values.reshape(count, size, size), derivatives.reshape(count, size, size, self.n_moves)
