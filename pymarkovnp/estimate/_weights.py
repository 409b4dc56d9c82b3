"""The kernel weights of pairs around some points, summed by cell."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pymarkovnp._groups import combine
from pymarkovnp._threads import slices
from pymarkovnp._types import Array
from pymarkovnp.estimate._kernels import Kernel, kernel_weights

_CACHED_WEIGHTS = 2**16  # a block of this many stays in the processor's cache
_FEWEST_BLOCK_PAIRS = 64  # in smaller blocks, Python's overhead would dominate

# The series for a Gaussian kernel. With these two, it misses no weight by more than 1e-13.
_BIN_WIDTH = 0.25  # in bandwidths
_SERIES_TERMS = 12
_FEWEST_PAIRS = 20_000  # fewer are as quickly weighed one by one
_PAIRS_PER_SUM = 8  # the series pays only if a cell's pairs in one bin are about this many


@dataclass(frozen=True, eq=False)
class _GaussianSeries:
    """Sums of Gaussian weights along one covariate, at a cost that does not grow with the pairs.

    For a pair e bandwidths from its bin's centre, and a point u from it, the weight is exp(−u²/2) exp(−e²/2) exp(ue).
    With the last factor as a power series, each cell needs only its moments of e in each bin.
    """

    centres: Array
    bandwidth: float
    moments: sparse.csr_array  # (cells, bins × terms)

    @classmethod
    def of(cls, x: Array, weight: Array, cell: Array, bandwidth: float) -> "_GaussianSeries | None":
        """The series, unless the pairs are too thinly spread for it to pay."""
        low = x.min()
        place = (x - low) / (_BIN_WIDTH * bandwidth)
        if place.max() * _PAIRS_PER_SUM > len(x):
            return None
        bins = np.rint(place).astype(np.intp)
        group, example = combine([cell, bins], len(x))
        if len(example) * _PAIRS_PER_SUM > len(x):
            return None
        offset = (place - bins) * _BIN_WIDTH
        term = weight * np.exp(-0.5 * offset**2)
        moments = np.empty((len(example), _SERIES_TERMS))
        for power in range(_SERIES_TERMS):
            moments[:, power] = np.bincount(group, term)
            term *= offset
        columns = bins[example, None] * _SERIES_TERMS + np.arange(_SERIES_TERMS)
        matrix = sparse.csr_array((moments.ravel(), (np.repeat(cell[example], _SERIES_TERMS), columns.ravel())))
        return cls(low + np.arange(bins.max() + 1) * _BIN_WIDTH * bandwidth, bandwidth, matrix)

    def at(self, points: Array, reach: float) -> Array:
        """(points, cells). Bins beyond the `reach`, in bandwidths, count for nothing."""
        u = np.subtract.outer(points, self.centres).T / self.bandwidth
        terms = np.empty((len(self.centres), _SERIES_TERMS, len(points)))
        terms[:, 0] = np.exp(-0.5 * np.minimum(u**2, reach**2)) * (np.abs(u) < reach)
        for power in range(1, _SERIES_TERMS):
            terms[:, power] = terms[:, power - 1] * u / power
        return (self.moments @ terms.reshape(-1, len(points))).T.copy()


@dataclass(frozen=True, eq=False)
class CellWeights:
    """Weighs some pairs around any points, and sums the weights, or their squares, in each of the pairs' cells."""

    kernel: Kernel
    bandwidth: Array
    covariates: Array
    weight: Array
    cell: Array
    n_cells: int
    squared: bool = False

    @cached_property
    def _smoothed(self) -> Array:
        return np.flatnonzero(np.isfinite(self.bandwidth))

    @cached_property
    def _series(self) -> _GaussianSeries | None:
        has_many = len(self.cell) >= max(_FEWEST_PAIRS, _PAIRS_PER_SUM * self.n_cells)
        if self.kernel.name != "gaussian" or len(self._smoothed) != 1 or not has_many:
            return None
        (term,) = self._smoothed
        power = 2 if self.squared else 1  # the square of a Gaussian is a narrower one
        bandwidth = self.bandwidth[term] / np.sqrt(power)
        return _GaussianSeries.of(self.covariates[:, term], self.weight**power, self.cell, bandwidth)

    @cached_property
    def _by_cell(self) -> tuple[Array, Array, Array | None]:
        """The cells, covariates and any weights of the pairs, sorted by cell."""
        narrow_codes = self.cell.astype(np.min_scalar_type(self.n_cells))  # these sort faster
        order = np.argsort(narrow_codes, kind="stable")
        weight = self.weight[order] if (self.weight != 1).any() else None
        return self.cell[order], np.asfortranarray(self.covariates[order]), weight

    def at(self, points: Array) -> Array:
        """(points, cells)."""
        if len(self._smoothed) == 0:
            return np.tile(np.bincount(self.cell, self.weight**2 if self.squared else self.weight), (len(points), 1))
        if self._series is not None:
            x = points[:, self._smoothed[0]]
            blocks = slices(len(x), max(_CACHED_WEIGHTS // len(self._series.centres), 1))
            return np.concatenate([self._series.at(x[block], self.kernel.reach) for block in blocks])
        cells, covariates, weight = self._by_cell
        totals = np.zeros((len(points), self.n_cells))
        for rows in slices(len(cells), max(_CACHED_WEIGHTS // len(points), _FEWEST_BLOCK_PAIRS)):
            weights = kernel_weights(self.kernel, self.bandwidth, points, covariates[rows])
            if weight is not None:
                weights *= weight[rows]
            if self.squared:
                weights *= weights
            cell = cells[rows]
            firsts = np.searchsorted(cell, np.arange(cell[0], cell[-1] + 1))
            totals[:, cell[0] : cell[-1] + 1] += np.add.reduceat(weights, firsts, axis=1)
        return totals
