"""A smooth fit's parameters at every observed covariate value, without a fit at each."""

import itertools
from collections.abc import Callable

import numpy as np

from pymarkovnp._checks import check_memory
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import LEAST_ENTRY, LEAST_STAYING, Chain
from pymarkovnp.estimate._pairs import bin_covariates

_MAX_ANCHORS = 240  # points of the grid, each of which costs a fit
_FEW_POSITIONS = 12  # so few are fitted exactly, however coarse the grid could be
_STEP_SLACK = 1e-6  # so that rounding cannot add a step to the grid
_NUMBERS_AT_ONCE = 2**20

# From (points, numeric terms) to θ there and its slopes.
FitAt = Callable[[Array], tuple[Array, Array]]


def fitted_parameters(chain: Chain, fit_at: FitAt, covariates: Array, spacing: Array) -> tuple[Array, Array]:
    """Return (nodes, moves) parameters at the distinct rows of `covariates`, and the node of each row.

    `fit_at` gives θ and its slopes at some points. Unless the rows are few, it is called on a grid with about
    this `spacing` (infinite for a term that one fit covers), and the nearest fits' predictions are blended.
    """
    node, positions = bin_covariates(covariates)
    span = np.ptp(positions, axis=0)
    gridded = np.flatnonzero(np.isfinite(spacing) & (span > 0))
    most_anchors = int(_MAX_ANCHORS ** (1 / max(len(gridded), 1)))  # along each term
    most_steps = max(most_anchors - 1, 1)
    steps = np.ceil(span[gridded] / spacing[gridded] - _STEP_SLACK).clip(min(2, most_steps), most_steps)
    if len(positions) <= max(np.prod(steps + 1), _FEW_POSITIONS):
        return fit_at(positions)[0], node

    per_position = chain.n_moves + 2 ** len(gridded) * len(gridded)
    check_memory(len(positions) * per_position, "The fitted values", "Drop a term.")
    entries = _blend(chain, fit_at, positions, covariates.mean(axis=0), gridded, steps)
    if not chain.continuous:
        staying = np.maximum(1 - entries @ chain.leaves, LEAST_STAYING)
        entries /= staying[:, chain.source]
    return np.log(np.maximum(entries, LEAST_ENTRY)), node


def _blend(chain: Chain, fit_at: FitAt, positions: Array, centre: Array, gridded: Array, steps: Array) -> Array:
    """Each move's size at each position, blended from the fits at the corners of its box of the grid.

    The grid has these numbers of `steps` along the `gridded` terms, and holds the others at `centre`.
    """
    low = positions[:, gridded].min(axis=0)
    span = np.ptp(positions[:, gridded], axis=0)
    place = (positions[:, gridded] - low) / span * steps
    first_corner = np.minimum(np.floor(place), steps - 1)
    offsets = np.array(list(itertools.product((0, 1), repeat=len(gridded))), dtype=float)
    corners = (first_corner + offsets[:, None]).reshape(len(offsets) * len(positions), len(gridded))
    anchor, grid = bin_covariates(corners)
    points = np.tile(centre, (len(grid), 1))
    points[:, gridded] = low + grid / steps * span
    theta, slopes = fit_at(points)

    entries = np.zeros((len(positions), chain.n_moves))
    for offset, near in zip(offsets, anchor.reshape(len(offsets), -1), strict=True):
        predicted = theta[near]
        for term in range(positions.shape[1]):
            distance = positions[:, term] - points[near, term]
            predicted += distance[:, None] * slopes[near, term]
        share = np.prod(1 - np.abs(place - first_corner - offset), axis=1)
        entries += share[:, None] * chain.entries(predicted)
    return entries


def pair_llf(chain: Chain, theta: Array, node: Array, origin: Array, destination: Array, gap: Array) -> Array:
    """The log-likelihood of each of some pairs, under the parameters of its node."""
    if not chain.continuous and (gap == 1).all():
        with np.errstate(divide="ignore"):
            return np.log(chain.matrix(theta)[node, origin, destination])
    chance = np.empty(len(gap))
    order = np.lexsort((gap, origin, node))
    step = max(_NUMBERS_AT_ONCE // (chain.n_states * (chain.n_moves + 1)), 1)
    for start in range(0, len(order), step):
        rows = order[start : start + step]
        nodes, local = np.unique(node[rows], return_inverse=True)
        ahead = chain.rows(theta[nodes], local, origin[rows], gap[rows])[0]
        ends = destination[rows]
        chance[rows] = ahead[np.arange(len(rows)), ends]
        entered = chain.exact[ends] & (origin[rows] != ends)
        if entered.any():  # the density of the entry takes the place of its chance
            into = chain.matrix(theta[nodes])[local[entered], :, ends[entered]]
            chance[rows[entered]] = np.sum(ahead[entered] * into, axis=1)
    with np.errstate(divide="ignore"):
        return np.log(chance)
