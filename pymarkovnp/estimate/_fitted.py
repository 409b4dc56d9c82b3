"""A smooth fit's parameters at every observed covariate value, without a fit at each."""

import itertools
from collections.abc import Callable

import numpy as np

from pymarkovnp._checks import check_memory
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.estimate._pairs import bin_covariates

_MAX_ANCHORS = 240
_NUMBERS_AT_ONCE = 2**20


def fitted_parameters(
    chain: Chain, fit_at: Callable[[Array], tuple[Array, Array]], covariates: Array, spacing: Array
) -> tuple[Array, Array]:
    """Return (nodes, moves) parameters at the distinct rows of `covariates`, and the node of each row.

    `fit_at` gives θ and its slopes at some points. Unless the rows are few, it is called on a grid with about
    this `spacing` (infinite for a term that one fit covers), and the nearest fits' predictions are blended.
    """
    node, positions = bin_covariates(covariates)
    low, span = positions.min(axis=0), np.ptp(positions, axis=0)
    active = np.flatnonzero(np.isfinite(spacing) & (span > 0))
    most = max(int(_MAX_ANCHORS ** (1 / max(len(active), 1))), 2)
    steps = np.clip(np.ceil(span[active] / spacing[active] - 1e-6), min(2, most - 1), most - 1)
    if len(positions) <= max(np.prod(steps + 1), 12):
        return fit_at(positions)[0], node
    check_memory(len(positions) * (chain.n_moves + 2 ** len(active) * len(active)), "The fitted values", "Drop a term.")
    place = (positions[:, active] - low[active]) / span[active] * steps
    corner = np.minimum(np.floor(place), steps - 1)
    offsets = np.array(list(itertools.product((0, 1), repeat=len(active))), dtype=float)
    anchor, grid = bin_covariates((corner + offsets[:, None]).reshape(len(offsets) * len(positions), len(active)))
    points = np.tile(covariates.mean(axis=0), (len(grid), 1))
    points[:, active] = low[active] + grid / steps * span[active]
    theta, slopes = fit_at(points)
    entries = np.zeros((len(positions), chain.n_moves))
    for offset, near in zip(offsets, anchor.reshape(len(offsets), -1), strict=True):
        predicted = theta[near]
        for k in range(positions.shape[1]):
            predicted += (positions[:, k] - points[near, k])[:, None] * slopes[near, k]
        entries += np.prod(1 - np.abs(place - corner - offset), axis=1)[:, None] * chain.entries(predicted)
    if not chain.continuous:
        entries /= np.maximum(1 - entries @ chain.leaves, 1e-12)[:, chain.source]
    return np.log(np.maximum(entries, 1e-100)), node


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
        if (entered := chain.exact[ends] & (origin[rows] != ends)).any():
            into = chain.matrix(theta[nodes])[local[entered], :, ends[entered]]
            chance[rows[entered]] = np.sum(ahead[entered] * into, axis=1)
    with np.errstate(divide="ignore"):
        return np.log(chance)
