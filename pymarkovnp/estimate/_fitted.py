"""A smooth fit's parameters at every observed covariate value, without a fit at each."""

import itertools
from collections.abc import Callable

import numpy as np

from pymarkovnp._checks import check_memory
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.estimate._pairs import bin_covariates

_MAX_ANCHORS = 240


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


def log_likelihood(
    chain: Chain, theta: Array, node: Array, origin: Array, destination: Array, gap: Array, weight: Array
) -> float:
    """The weighted log-likelihood of some pairs, each under the parameters of its node."""
    total, step = 0.0, max(2**20 // (chain.n_states * (chain.n_moves + 1)), 1)
    if not chain.continuous and (gap == 1).all():
        with np.errstate(divide="ignore"):
            return float(weight @ np.log(chain.matrix(theta)[node, origin, destination]))
    order = np.lexsort((gap, origin, node))
    for start in range(0, len(order), step):
        rows = order[start : start + step]
        nodes, local = np.unique(node[rows], return_inverse=True)
        chances, ends = chain.rows(theta[nodes], local, origin[rows], gap[rows])[0], destination[rows]
        value = chances[np.arange(len(rows)), ends]
        if (entered := chain.exact[ends] & (origin[rows] != ends)).any():
            into = chain.matrix(theta[nodes])[local[entered], :, ends[entered]]
            value[entered] = np.sum(chances[entered] * into, axis=1)
        with np.errstate(divide="ignore"):
            total += weight[rows] @ np.log(value)
    return float(total)
