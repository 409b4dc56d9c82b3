"""The estimator of Aurouet & Patilea: take a root of each gap's matrix, and average the roots."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymarkovnp._checks import check_memory
from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.estimate._pairs import Cells
from pymarkovnp.linalg._functions import exponential
from pymarkovnp.linalg._generators import to_generator
from pymarkovnp.linalg._logarithm import principal_log

_COMMON = 0.2  # a gap bounds the automatic range if it is at least this frequent, relative to the commonest


def choose_gaps(gaps: Any, seen: Array, counts: Array) -> Array:
    """Which of the sorted gaps `seen` to use: a (least, greatest) tuple, a list, or None for the common ones."""
    if gaps is None:
        common = seen[counts >= _COMMON * counts.max()]
        return seen[(seen >= common[0]) & (seen <= common[-1])]
    try:
        asked = np.asarray(list(gaps) if isinstance(gaps, set) else gaps, dtype=float).ravel()
    except (TypeError, ValueError):
        asked = np.array([np.nan])
    if len(asked) == 0 or not ((asked >= 1) & (asked == np.rint(asked))).all():
        raise DataError(f"gaps={gaps!r} must be whole numbers of at least 1: a tuple (least, greatest), or a list.")
    is_range = isinstance(gaps, tuple) and len(asked) == 2
    chosen = seen[(seen >= asked[0]) & (seen <= asked[1])] if is_range else seen[np.isin(seen, asked)]
    if len(chosen) == 0:
        raise DataError(f"gaps={gaps!r} has none of the data's gaps, which run from {seen[0]:g} to {seen[-1]:g}.")
    return chosen


@dataclass(frozen=True)
class Roots:
    """Each gap's part in the estimate at some points. Arrays start with the axes (points, gaps)."""

    counts: Array  # kernel-weighted transitions
    complete: Array  # whether every state that can be left was seen as an origin
    logs: Array  # (..., S, S) principal logarithms over the gap; NaN where there is none
    generators: Array  # the same, regularised

    @property
    def usable(self) -> Array:
        """Whether the logarithm exists."""
        return ~np.isnan(self.logs[:, :, 0, 0])

    @property
    def weights(self) -> Array:
        """Equation (9), over the gaps that have a logarithm."""
        kept = self.counts * self.usable
        return kept / np.maximum(kept.sum(axis=1, keepdims=True), 1e-300)

    def aggregate(self, chain: Chain) -> Array:
        """(points, S, S): the weighted mean of the roots; NaN where no gap is left."""
        roots = exponential(self.generators.reshape(-1, *self.logs.shape[2:])).reshape(self.logs.shape)
        mean = np.einsum("mg,mgij->mij", self.weights, np.nan_to_num(roots))
        mean = np.maximum(mean, 0) * (chain.allowed | np.eye(chain.n_states, dtype=bool))
        mean[~self.usable.any(axis=1)] = np.nan
        return mean / mean.sum(axis=2, keepdims=True)


def take_roots(chain: Chain, cells: Cells, weights: Array, gaps: Array, regularization: str) -> Roots:
    """Estimate each gap's matrix by equation (6) from (points, cells) weighted counts, and take its logarithm."""
    size = chain.n_states
    shape = (len(weights), len(gaps), size, size)
    check_memory(6 * np.prod(shape, dtype=float), "The root estimator", "Use fewer points or fewer gaps.")
    used = np.isin(cells.gap, gaps)
    index = (np.searchsorted(gaps, cells.gap[used]) * size + cells.origin[used]) * size + cells.destination[used]
    counts = cells.totals(weights[:, used], index, len(gaps) * size * size).reshape(shape)
    totals = counts.sum(axis=3, keepdims=True)
    fixed = chain.allowed.sum(axis=1) == 0
    matrices = np.where(fixed[:, None], np.eye(size), counts / np.where(totals > 0, totals, 1))
    complete = ((totals[..., 0] > 0) | fixed).all(axis=2)
    logs = np.full(shape, np.nan)
    logs[complete] = principal_log(matrices[complete])
    logs /= gaps[:, None, None]
    # A forbidden move is made the most negative entry there can be, which every method then sets to zero.
    forbidden = ~(chain.allowed | np.eye(size, dtype=bool))
    generators = to_generator(np.where(forbidden, -1e100, logs), regularization)
    generators[np.isnan(logs)] = np.nan
    return Roots(totals.sum(axis=(2, 3)), complete, logs, generators)
