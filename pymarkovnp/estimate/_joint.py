"""Local fits at many points of large data, all from the same few passes over the pairs.

An exact local fit takes its own passes. Here each pair's log-likelihood is replaced by its quadratic expansion about
the pair's fitted value, so that every local fit is a weighted least-squares problem. The fitted values and the local
fits are updated in turn (local scoring). The result differs from the exact fits only by the square of the distance
between a local fit and the fitted values around it.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from pymarkovnp._progress import progress
from pymarkovnp._threads import parallel_sum, slices
from pymarkovnp._types import Array
from pymarkovnp.estimate._climb import Evaluation
from pymarkovnp.estimate._constant import rough_constant
from pymarkovnp.estimate._kernels import kernel_weights
from pymarkovnp.estimate._likelihood import derivatives, design_information
from pymarkovnp.estimate._local import LocalLikelihood

_MOST_ROUNDS = 12
_LONGEST_STEP = 1.0  # in a log rate, or in its slope over one unit of a covariate
_DAMPING = 0.05  # as information: a move that is hardly seen near a point takes short steps
_NUMBERS_AT_ONCE = 2**20

# From θ and its slopes at the points, and some of the pairs, to θ at those pairs.
Blend = Callable[[Array, Array, Array], Array]


def _local_sums(local: LocalLikelihood, points: Array, response: Array, information: Array, nodes: slice) -> Evaluation:
    """What some nodes add to each point's normal equations."""
    positions = local.noded.positions[nodes]
    design = local.design(positions, points)[0]
    roots = np.sqrt(kernel_weights(local.kernel, local.bandwidth, points, positions))[:, :, None]
    design *= roots
    pull = (design * roots).transpose(0, 2, 1) @ response[nodes]
    return Evaluation(0.0, pull.reshape(len(points), -1), design_information(design, information[None, nodes]))


def fit_jointly(local: LocalLikelihood, points: Array, blend: Blend, tolerance: float) -> tuple[Array, Array]:
    """θ and its slopes at the points, once no fit has more than `tolerance` of log-likelihood left to gain."""
    chain = local.chain
    layout = local.noded
    weights = np.bincount(layout.cell, local.pairs.weight)[None]
    pair_of_node = np.empty(len(layout.positions), np.intp)
    pair_of_node[layout.cells.node[layout.cell]] = np.arange(len(layout.cell))
    ridge = local.design(layout.positions[:1], points)[1]
    penalty = np.diag(np.repeat(ridge, chain.n_moves))
    beta = np.zeros((len(points), len(ridge), chain.n_moves))
    beta[:, 0] = rough_constant(chain, layout.cells, weights)
    slopes = np.zeros((len(points), points.shape[1], chain.n_moves))
    chunks = slices(len(layout.positions), max(_NUMBERS_AT_ONCE // (len(points) * len(ridge) ** 2), 1))

    for _ in progress(range(_MOST_ROUNDS), "Fitted values"):
        theta = blend(beta[:, 0], slopes, pair_of_node)
        found = derivatives(chain, layout.cells, weights, theta[None], by_hazard=True)
        information = found.information[0]
        response = found.score[0] + (information @ theta[:, :, None])[:, :, 0]
        sums = parallel_sum(partial(_local_sums, local, points, response, information), chunks, "Fitted values")
        curvature = sums.information + penalty
        slope = sums.score[:, :, None] - curvature @ beta.reshape(len(points), -1, 1)
        step = np.linalg.solve(curvature + _DAMPING * np.eye(len(penalty)), slope)
        beta += step.reshape(beta.shape).clip(-_LONGEST_STEP, _LONGEST_STEP)
        if local.has_slopes:
            slopes = beta[:, 1:] / local.units[:, None]
        if np.sum(step * slope, axis=1).max() / 2 < tolerance:
            break
    return beta[:, 0], slopes
