"""The weighted likelihood of pairs of known states at irregular gaps, with its score and information.

The log-likelihood is the sum over cells of weight × log P(gap)[origin, destination]. Many problems, one for
each row of weights, are evaluated together.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from pymarkovnp._types import TINY, Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.estimate._pairs import Cells

DIFFERENCE_STEP = 1e-6  # in a log rate, for second derivatives by differences of the exact score
_MAX_DIFFERENCED_MOVES = 100  # a Hessian costs one pass over the data for each move
_MAX_CURVATURE_RATIO = 4.0  # between observed and expected information, either way; more is taken for noise
_LEAST_DIAGONAL = 1e-250  # a smaller one marks an empty row
_LONGEST_COUNTED_GAP = 20.0  # in typical gaps, so that one vast gap cannot set the scale of the rates
_MAX_CRUDE_LEAVING = 0.4  # chance of leaving in a step; under ½, the matrix is diagonally dominant


@dataclass(frozen=True)
class Derivatives:
    """The log-likelihood of each problem, with its derivatives in the parameters of each node."""

    llf: Array  # (problems,)
    score: Array  # (problems, nodes, moves)
    information: Array  # (problems, nodes, moves, moves), unless it was not wanted
    gradients: Array  # (problems, cells, moves), the unweighted score of each cell, if asked for


def derivatives(
    chain: Chain,
    cells: Cells,
    weights: Array,
    theta: Array,
    by_cell: bool = False,
    by_hazard: bool = False,
    with_information: bool = True,
) -> Derivatives:
    """Evaluate at parameters `theta` of shape (problems, nodes, moves).

    With `by_hazard`, exactly timed entries add the information that is expected of them, and not that of those seen.
    """
    from pymarkovnp.estimate._accumulate import accumulate

    count, nodes, moves = theta.shape
    information = np.zeros((count if with_information else 0, nodes, moves, moves))
    gradients = np.zeros((count if by_cell else 0, len(cells), moves))
    weights = np.ascontiguousarray(weights)
    llf, score = accumulate(chain, cells, weights, chain.entries(theta), by_hazard, information, gradients)
    return Derivatives(llf, score, information, gradients)


def node_curvature(chain: Chain, cells: Cells, weights: Array, theta: Array, score: Array) -> Array:
    """Minus the Hessian at each node, by differences from the `score` at `theta`."""
    steps = DIFFERENCE_STEP * np.eye(chain.n_moves)
    scores = [derivatives(chain, cells, weights, theta + step, with_information=False).score for step in steps]
    hessian = (score[..., None] - np.stack(scores, axis=-1)) / DIFFERENCE_STEP
    return (hessian + np.swapaxes(hessian, -1, -2)) / 2


def observed_information(chain: Chain, cells: Cells, weights: Array, theta: Array, found: Derivatives) -> Array:
    """Minus the Hessian at each node, by differences of the score, for one problem that `found` describes.

    It is the right bread for a sandwich when the model is wrong. Where it is unreliable (a move seen hardly
    at all, or a curvature far from the expected one) or too costly, the expected information is returned.
    """
    total = found.information[0].sum(axis=0)
    if chain.n_moves > _MAX_DIFFERENCED_MOVES or np.diagonal(total).min() < 1:
        return found.information
    hessian = node_curvature(chain, cells, weights, theta, found.score)
    expected, scale = unit_diagonal(total)
    observed = hessian[0].sum(axis=0) / np.outer(scale, scale)
    ratios = np.linalg.eigvals(np.linalg.pinv(expected) @ observed).real
    is_close = ratios.min() > 1 / _MAX_CURVATURE_RATIO and ratios.max() < _MAX_CURVATURE_RATIO
    return hessian if is_close else found.information


def design_information(design: Array, information: Array) -> Array:
    """(problems, terms × moves, terms × moves): Σ over nodes of (x x') ⊗ information, which problems may share."""
    count, nodes, terms = design.shape
    moves = information.shape[-1]
    by_term = np.ascontiguousarray(design.transpose(0, 2, 1))
    products = np.concatenate([by_term[:, j:] * by_term[:, j, None] for j in range(terms)], axis=1)
    upper = products.reshape(len(information), -1, nodes) @ information.reshape(len(information), nodes, -1)
    total = upper.reshape(count, -1, moves, moves)[:, _triangle_positions(terms)]
    return total.transpose(0, 1, 3, 2, 4).reshape(count, terms * moves, terms * moves)


@cache
def _triangle_positions(size: int) -> Array:
    """(size, size): where each entry of a symmetric matrix lies in its upper triangle, taken row by row."""
    first, second = np.triu_indices(size)
    positions = np.empty((size, size), np.intp)
    positions[first, second] = positions[second, first] = np.arange(len(first))
    return positions


def unit_diagonal(matrix: Array) -> tuple[Array, Array]:
    """Scale symmetric matrices to a unit diagonal. Also return the scale, which is 1 for an empty row."""
    diagonal = np.diagonal(matrix, axis1=-2, axis2=-1)
    scale = np.sqrt(np.where(diagonal > _LEAST_DIAGONAL, diagonal, 1))
    return matrix / scale[..., :, None] / scale[..., None, :], scale


def crude_parameters(chain: Chain, cells: Cells, weights: Array, trim: bool = True) -> Array:
    """Moves seen over time spent: a diagonally dominant start, and the scale of each parameter.

    With `trim`, a gap far longer than its problem's geometric mean gap is cut short.
    """
    total = np.maximum(weights.sum(axis=1, keepdims=True), TINY)
    typical_gap = np.exp(weights @ np.log(cells.gap)[:, None] / total)
    gap = np.minimum(cells.gap, _LONGEST_COUNTED_GAP * typical_gap) if trim else cells.gap
    prior = np.minimum(total, 1)  # one more pair from each state, spread over its moves
    counts = cells.tables(weights, chain.n_states)
    moves_seen = counts[:, chain.source, chain.target] + prior / chain.n_states
    time_spent = cells.totals(weights * gap, cells.origin, chain.n_states) + prior * typical_gap
    rates = moves_seen / time_spent[:, chain.source]
    if chain.continuous:
        return np.log(rates)
    leaving = (rates @ chain.leaves)[:, chain.source]
    chances = rates * np.minimum(1, _MAX_CRUDE_LEAVING / leaving)
    staying = 1 - np.minimum(leaving, _MAX_CRUDE_LEAVING)
    return np.log(chances / staying)
