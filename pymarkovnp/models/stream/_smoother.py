"""Estimates and their uncertainty in one stratum of a stream, from its sums alone."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymarkovnp._checks import check_memory
from pymarkovnp._progress import progress
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.estimate._constant import fit_counts
from pymarkovnp.estimate._kernels import Kernel
from pymarkovnp.estimate._likelihood import derivatives, observed_information
from pymarkovnp.estimate._local import RIDGE, LocalFit, Uncertainty, exposure_time, sandwich
from pymarkovnp.estimate._pairs import Cells
from pymarkovnp.models.stream._design import locate
from pymarkovnp.models.stream._overlap import correlation, influence_terms
from pymarkovnp.models.stream._sums import moment_exponents


@dataclass(frozen=True, eq=False)
class CountSmoother:
    """The local constant likelihood at the points of `grid`."""

    chain: Chain
    kernel: Kernel
    cells: Cells
    grid: Array  # (points, numeric terms)
    units: Array  # of the offsets; infinite for a term that is not smoothed, whose offsets are then 0
    moments: Array  # (points, 2, exponents, cells), with weights that peak near 1

    @cached_property
    def _products(self) -> Array:
        """Which moment each two columns of the local quadratic design make."""
        return moment_exponents(len(self.units))[1]

    @cached_property
    def _ridge(self) -> Array:
        return np.repeat([0, RIDGE, 4 * RIDGE], [1, len(self.units), len(self.units)])

    def counts(self, points: Array) -> tuple[Cells, Array]:
        """The distinct (origin, gap, destination), and their (points, cells) kernel-weighted counts."""
        return self.cells, self.moments[locate(self.grid, points), 0, 0]

    def fit(self, points: Array) -> LocalFit:
        """Maximise the likelihood of each point's counts."""
        cells, weights = self.counts(points)
        found = fit_counts(self.chain, cells, weights)
        slopes = np.zeros((len(points), len(self.units), self.chain.n_moves))
        mass = cells.totals(weights, cells.origin, self.chain.n_states)
        return LocalFit(found.theta, slopes, found.zero, mass, found.llf, found.converged)

    def _blocks(self, by_moment: Array) -> Array:
        """From (exponents, moves, moves) sums to their matrix over the design's columns, with the ridge."""
        moves, size = self.chain.n_moves, len(self._ridge) * self.chain.n_moves
        matrix = by_moment[self._products].transpose(0, 2, 1, 3).reshape(size, size)
        return (matrix + np.diag(np.repeat(self._ridge, moves)))[None]

    def _expand(self, point: int, theta: Array) -> tuple[Array, Array, Array, Array]:
        """The local quadratic likelihood's score, information, and the score's two covariances, at a constant θ."""
        chain, cells, moments = self.chain, self.cells, self.moments[point]
        weights, at = moments[0, :1], theta[None, None]
        found = derivatives(chain, cells, weights, at, by_cell=True)
        gradients = found.gradients[0]
        # Information is linear in the weights, which must be positive: a moment's two signs go in separately.
        signed = np.maximum([moments, -moments], 0).reshape(-1, len(cells))
        parts = derivatives(chain, cells, signed, np.tile(at, (len(signed), 1, 1))).information
        first, second = np.subtract(*parts.reshape(2, 2, -1, chain.n_moves, chain.n_moves))
        if np.isinf(self.units).all() and np.array_equal(moments[0], moments[1]):
            first[0] = second[0] = observed_information(chain, cells, weights, at, found)[0, 0]
        outer = np.stack([(gradients * row[:, None]).T @ gradients for row in moments[1]])
        score = (moments[0, self._products[0]] @ gradients).ravel()
        return score, self._blocks(first), self._blocks(second), self._blocks(outer)

    def slopes(self, point: int, theta: Array) -> Array:
        """(terms, moves): the slopes per unit of the offsets, after one scoring step from a constant θ."""
        score, bread, meat, _ = self._expand(point, theta)
        steps = [sandwich(bread, meat, k + 1, self.chain.n_moves)[0][0] @ score for k in range(len(self.units))]
        return np.reshape(steps, (len(self.units), self.chain.n_moves))

    def uncertainty(self, points: Array, fit: LocalFit, groups: int = 0) -> Uncertainty:
        """As `LocalLikelihood.uncertainty`, with each transition as its own cluster."""
        rows, moves = locate(self.grid, points), self.chain.n_moves
        check_memory(2 * len(rows) * moves**2, f"Intervals at {len(rows):,} points", "Use fewer points.")
        shift, (robust, model) = np.empty((len(rows), moves)), np.empty((2, len(rows), moves, moves))
        for m in progress(range(len(rows)), "Intervals"):
            score, bread, meat, outer = self._expand(rows[m], fit.theta[m])
            solver, model[m : m + 1] = sandwich(bread, meat, 0, moves)
            shift[m], robust[m] = solver[0] @ score, solver[0] @ outer[0] @ solver[0].T
        exposure = exposure_time(self.chain, self.cells, self.moments[rows, 0, 0], self.moments[rows, 1, 0])
        influence = influence_terms(self.correlation(rows, corrected=True), model) if groups else None
        return Uncertainty(shift, robust, model, exposure, influence)

    def offsets(self, moments: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation of each term's offsets, from (..., exponents) moments."""
        shares = moments[..., self._products[0, 1:]] / np.maximum(moments[..., :1], 1e-300)
        mean, square = np.split(shares, 2, axis=-1)
        return mean, np.sqrt(np.maximum(square - mean**2, 0))

    def correlation(self, rows: Array, corrected: bool) -> Array:
        """Between the estimates at some rows of the grid, with or without their correction for bias."""
        check_memory(12 * len(rows) ** 2, f"Correlations between {len(rows):,} points", "Use fewer points.")
        first, second = self.moments[rows].sum(axis=3).transpose(1, 0, 2)
        polynomial = np.tile(np.eye(len(self._ridge))[0], (len(rows), 1))
        if corrected:
            gram = first[:, self._products] + np.diag(self._ridge * self.chain.n_moves + 1e-12)
            polynomial = np.linalg.solve(gram, polynomial[:, :, None])[:, :, 0]
        mean, deviation = self.offsets(second)
        points = (self.grid[rows] - self.grid.mean(axis=0)) / self.units
        return correlation(self.kernel, points, mean, np.maximum(deviation, 0.02), polynomial)
