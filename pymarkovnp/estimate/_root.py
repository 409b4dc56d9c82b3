"""The estimator of Aurouet & Patilea: take a root of each gap's matrix, and average the roots."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymarkovnp._checks import check_memory
from pymarkovnp._errors import DataError
from pymarkovnp._types import TINY, Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.estimate._pairs import Cells
from pymarkovnp.linalg._functions import exponential
from pymarkovnp.linalg._generators import to_generator
from pymarkovnp.linalg._logarithm import principal_log

_COMMON = 0.2  # a gap bounds the automatic range if it is at least this frequent, relative to the commonest
_FORBIDDEN_RATE = -1e100  # below any true entry, so that every regularisation sets it to zero
_WORKING_COPIES = 6  # of the stack of all points' and gaps' matrices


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
    if isinstance(gaps, tuple) and len(asked) == 2:
        least, greatest = asked
        chosen = seen[(seen >= least) & (seen <= greatest)]
    else:
        chosen = seen[np.isin(seen, asked)]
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
        return kept / np.maximum(kept.sum(axis=1, keepdims=True), TINY)

    def aggregate(self, chain: Chain) -> Array:
        """(points, S, S): the weighted mean of the roots; NaN where no gap is left."""
        roots = exponential(self.generators.reshape(-1, *self.logs.shape[2:])).reshape(self.logs.shape)
        mean = np.einsum("mg,mgij->mij", self.weights, np.nan_to_num(roots))
        mean = np.maximum(mean, 0) * chain.possible
        mean[~self.usable.any(axis=1)] = np.nan
        return mean / mean.sum(axis=2, keepdims=True)


def take_roots(chain: Chain, cells: Cells, weights: Array, gaps: Array, regularization: str) -> Roots:
    """Estimate each gap's matrix by equation (6) from (points, cells) weighted counts, and take its logarithm."""
    size = chain.n_states
    shape = (len(weights), len(gaps), size, size)
    check_memory(_WORKING_COPIES * np.prod(shape, dtype=float), "The root estimator", "Use fewer points or fewer gaps.")
    used = np.isin(cells.gap, gaps)
    which_gap = np.searchsorted(gaps, cells.gap[used])
    index = (which_gap * size + cells.origin[used]) * size + cells.destination[used]
    counts = cells.totals(weights[:, used], index, len(gaps) * size * size).reshape(shape)
    totals = counts.sum(axis=3, keepdims=True)
    absorbing = chain.allowed.sum(axis=1) == 0
    matrices = np.where(absorbing[:, None], np.eye(size), counts / np.where(totals > 0, totals, 1))
    complete = ((totals[..., 0] > 0) | absorbing).all(axis=2)
    logs = np.full(shape, np.nan)
    logs[complete] = principal_log(matrices[complete])
    logs /= gaps[:, None, None]
    forbidden = ~chain.possible
    generators = to_generator(np.where(forbidden, _FORBIDDEN_RATE, logs), regularization)
    generators[np.isnan(logs)] = np.nan
    return Roots(totals.sum(axis=(2, 3)), complete, logs, generators)
