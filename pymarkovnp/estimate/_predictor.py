"""From a model's coefficients to each move's θ at each row, and derivatives back again.

Every move has a slot for every column of the design. A coefficient fills one slot, or the same slot of several
moves, and an empty slot holds 0. Parameters that belong to no move, such as the odds of an error, fill slots of
their own at the end. Likelihoods work in slots, and know nothing of what is shared.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from pymarkovnp._threads import slices
from pymarkovnp._types import Array

_CACHED_NUMBERS = 250_000  # products of columns that are formed at once, and stay in the processor's cache
_FEWEST_ROWS = 256  # in fewer, the products of matrices are inefficient


@dataclass(frozen=True, eq=False)
class Predictor:
    """Which coefficient fills each slot."""

    index: Array  # (moves, columns): a coefficient, or -1 for an empty slot
    n_extras: int = 0  # the last coefficients, which belong to no move

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return int(self.index.max()) + 1 + self.n_extras

    @cached_property
    def _filling(self) -> sparse.csr_array:
        """(coefficients, slots): 1 where the coefficient fills the slot."""
        owner = np.append(self.index.ravel(), np.arange(self.size - self.n_extras, self.size))
        slots = np.flatnonzero(owner >= 0)
        return sparse.csr_array((np.ones(len(slots)), (owner[slots], slots)), (self.size, len(owner)))

    def table(self, coefficients: Array) -> Array:
        """The (moves, columns) slots. A design's rows have θ = design @ table.T."""
        return np.where(self.index >= 0, coefficients[self.index], 0.0)

    def extras(self, coefficients: Array) -> Array:
        """The coefficients that belong to no move."""
        return coefficients[self.size - self.n_extras :]

    def gather(self, by_slot: Array) -> Array:
        """Derivatives in the slots, along the last axis, as derivatives in the coefficients."""
        width = by_slot.shape[-1]
        filling = self._filling if width == self._filling.shape[1] else self._filling[:, :width]
        gathered = filling @ by_slot.reshape(-1, width).T
        return gathered.T.reshape(*by_slot.shape[:-1], self.size)

    def gather_square(self, by_slot: Array) -> Array:
        """The same for a symmetric matrix of second derivatives."""
        return self.gather(self.gather(by_slot).T)


def slot_information(design: Array, information: Array) -> Array:
    """Σ over rows of information ⊗ (x x'), from (rows, moves, moves) matrices, as (slots, slots).

    Both factors are symmetric, so only a quarter of the products are formed. Every two columns are at most half a turn
    apart on a circle. So few calls form all their products, and threads seldom wait for the interpreter.
    """
    moves = information.shape[1]
    columns = design.shape[1]
    first, second = np.nonzero(np.triu(information.any(axis=0)))
    own = np.arange(columns)
    partner = (np.arange(columns // 2 + 1)[:, None] + own) % columns  # (shifts, columns)
    circle = np.append(own, own[: len(partner) - 1])
    n_rows = max(_CACHED_NUMBERS // partner.size, _FEWEST_ROWS)
    n_shifts = max(_CACHED_NUMBERS // (columns * n_rows), 1)
    sums = np.zeros((*partner.shape, len(first)))
    for rows in slices(len(design), n_rows):
        pairs = information[rows, first, second]
        by_column = np.ascontiguousarray(design[rows].T[circle])
        shifted = sliding_window_view(by_column, columns, axis=0).transpose(0, 2, 1)
        for some in slices(len(partner), n_shifts):
            products = np.multiply(shifted[some], shifted[0], order="C")
            sums[some] += np.tensordot(products, pairs, 1)
    square = np.empty((columns, columns, len(first)))
    square[partner, own] = square[own, partner] = sums
    total = np.zeros((moves, moves, columns, columns))
    total[first, second] = total[second, first] = square.transpose(2, 0, 1)
    return total.transpose(0, 2, 1, 3).reshape(moves * columns, moves * columns)
