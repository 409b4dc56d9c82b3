"""A smooth fit's parameters at every observed covariate value, without a fit at each."""

import itertools
from dataclasses import dataclass

import numpy as np

from pymarkovnp._checks import check_memory
from pymarkovnp._threads import parallel_map, slices
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import LEAST_ENTRY, LEAST_STAYING, Chain
from pymarkovnp.estimate._pairs import bin_covariates

_MAX_ANCHORS = 240  # points of the grid, each of which costs a fit
_FEW_POSITIONS = 12  # so few are fitted exactly, however coarse the grid could be
_STEP_SLACK = 1e-6  # so that rounding cannot add a step to the grid
_NUMBERS_AT_ONCE = 2**18


@dataclass(frozen=True, eq=False)
class Anchors:
    """The points at which to fit, and how each of some positions blends the predictions of the nearest fits."""

    points: Array  # (anchors, numeric terms)
    positions: Array
    near: Array | None = None  # (corners, positions): the anchors around each position; None if it is itself one
    shares: Array | None = None

    @classmethod
    def around(cls, positions: Array, centre: Array, spacing: Array, n_moves: int) -> "Anchors":
        """The positions themselves if they are few, and otherwise the corners of their boxes in a grid.

        The grid has about this `spacing`. A term for which that is infinite is held at the `centre`.
        """
        span = np.ptp(positions, axis=0)
        gridded = np.flatnonzero(np.isfinite(spacing) & (span > 0))
        span = span[gridded]
        most_anchors = int(_MAX_ANCHORS ** (1 / max(len(gridded), 1)))  # along each term
        most_steps = max(most_anchors - 1, 1)
        steps = np.ceil(span / spacing[gridded] - _STEP_SLACK).clip(min(2, most_steps), most_steps)
        if len(positions) <= max(np.prod(steps + 1), _FEW_POSITIONS):
            return cls(positions, positions)

        per_position = n_moves + 2 ** len(gridded) * len(gridded)
        check_memory(len(positions) * per_position, "The fitted values", "Drop a term.")
        low = positions[:, gridded].min(axis=0)
        place = (positions[:, gridded] - low) / span * steps
        box, first_corners = bin_covariates(np.minimum(np.floor(place), steps - 1))
        offsets = np.array(list(itertools.product((0, 1), repeat=len(gridded))), dtype=float)
        corners = (first_corners + offsets[:, None]).reshape(len(offsets) * len(first_corners), len(gridded))
        anchor, grid = bin_covariates(corners)
        points = np.tile(centre, (len(grid), 1))
        points[:, gridded] = low + grid / steps * span
        within = place - first_corners[box]
        shares = np.array([np.prod(1 - np.abs(within - offset), axis=1) for offset in offsets])
        return cls(points, positions, anchor.reshape(len(offsets), -1)[:, box], shares)

    def blend(self, chain: Chain, theta: Array, slopes: Array, rows: Array | slice = slice(None)) -> Array:
        """θ at some of the positions, from θ and its (anchors, numeric terms, moves) slopes at the points."""
        if self.near is None or self.shares is None:
            return theta[rows]
        positions = self.positions[rows]
        entries = np.zeros((len(positions), chain.n_moves))
        for near, share in zip(self.near[:, rows], self.shares[:, rows], strict=True):
            predicted = theta[near]
            if slopes.any():
                predicted += np.einsum("nt,ntk->nk", positions - self.points[near], slopes[near])
            entries += share[:, None] * chain.entries(predicted)
        if not chain.continuous:
            staying = np.maximum(1 - entries @ chain.leaves, LEAST_STAYING)
            entries /= staying[:, chain.source]
        return np.log(np.maximum(entries, LEAST_ENTRY))


def pair_llf(chain: Chain, theta: Array, node: Array, origin: Array, destination: Array, gap: Array) -> Array:
    """The log-likelihood of each of some pairs, under the parameters of its node."""
    if not chain.continuous and (gap == 1).all():
        with np.errstate(divide="ignore"):
            return np.log(chain.matrix(theta)[node, origin, destination])
    chance = np.empty(len(gap))
    order = np.lexsort((gap, origin, node))

    def fill(some: slice) -> None:
        rows = order[some]
        nodes, local = np.unique(node[rows], return_inverse=True)
        ahead = chain.chances(theta[nodes], local, origin[rows], gap[rows])
        ends = destination[rows]
        chance[rows] = ahead[np.arange(len(rows)), ends]
        entered = chain.exact[ends] & (origin[rows] != ends)
        if entered.any():  # the density of the entry takes the place of its chance
            into = chain.matrix(theta[nodes])[local[entered], :, ends[entered]]
            chance[rows[entered]] = np.sum(ahead[entered] * into, axis=1)

    step = max(_NUMBERS_AT_ONCE // (chain.n_states + chain.n_moves), 1)
    parallel_map(fill, slices(len(order), step), "Log-likelihood")
    with np.errstate(divide="ignore"):
        return np.log(chance)
