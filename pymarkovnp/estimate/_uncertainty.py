"""The sampling law of a fit's parameters at some points."""

from dataclasses import dataclass

import numpy as np

from pymarkovnp._types import TINY, Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.estimate._likelihood import unit_diagonal
from pymarkovnp.estimate._pairs import Cells

_JITTER = 1e-13  # added to a unit diagonal: just above rounding error, so that every matrix has an inverse


@dataclass(frozen=True)
class Uncertainty:
    """The sampling law of θ + shift at some points, where `shift` removes the smoothing bias."""

    shift: Array  # (points, moves)
    robust: Array  # (points, moves, moves): the sandwich over clusters
    model: Array  # the same under the Markov model
    exposure: Array  # (points, S): the effective time observed from each state
    influence: Array | None = None  # (groups, points, moves): independent terms that sum to the error


def sandwich(bread: Array, meat: Array, coefficient: int, moves: int) -> tuple[Array, Array]:
    """One coefficient's rows of the inverse of `bread`, and its covariance.

    A direction that the data do not determine gets a huge variance, not an error.
    """
    matrix, scale = unit_diagonal(bread)
    jitter = _JITTER * np.eye(matrix.shape[-1])
    rows = slice(coefficient * moves, (coefficient + 1) * moves)
    inverse = np.linalg.inv(matrix + jitter)[:, rows] / scale[:, rows, None]
    middle = meat / scale[:, :, None] / scale[:, None, :] + jitter
    return inverse / scale[:, None, :], inverse @ middle @ inverse.transpose(0, 2, 1)


def exposure_time(chain: Chain, cells: Cells, weights: Array, squares: Array) -> Array:
    """(points, S): the effective number of pairs from each state, times their geometric mean gap."""

    def by_origin(values: Array) -> Array:
        return cells.totals(values, cells.origin, chain.n_states)

    mass = by_origin(weights)
    effective_count = mass**2 / np.maximum(by_origin(squares), TINY)
    mean_log_gap = by_origin(weights * np.log(cells.gap)) / np.maximum(mass, TINY)
    return effective_count * np.exp(mean_log_gap)
