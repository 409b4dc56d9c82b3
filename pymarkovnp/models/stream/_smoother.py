"""Estimates and their uncertainty in one stratum of a stream, from its sums alone."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymarkovnp._checks import check_memory
from pymarkovnp._progress import progress
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.estimate._constant import fit_counts
from pymarkovnp.estimate._kernels import Kernel
from pymarkovnp.estimate._likelihood import derivatives, observed_information
from pymarkovnp.estimate._local import CURVATURE_RIDGE, RIDGE, LocalFit
from pymarkovnp.estimate._pairs import Cells
from pymarkovnp.estimate._uncertainty import Uncertainty, exposure_time, sandwich
from pymarkovnp.models.stream._correlation import TINY, correlation, influence_terms
from pymarkovnp.models.stream._design import locate
from pymarkovnp.models.stream._sums import moment_exponents

_EMPTY_WINDOW = 1e-12  # added to a diagonal, so that a window without data can be solved
_LEAST_DEVIATION = 0.02  # of a window's offsets, in units; one that holds a single value would have none
_CORRELATION_COPIES = 12  # of a (points, points) array, while correlations are worked out


class LocalQuadratic(NamedTuple):
    """The local quadratic likelihood about a constant θ. Each matrix has a leading axis of one."""

    score: Array
    information: Array
    model_variance: Array  # of the score, if the chain is right
    seen_variance: Array  # of the score, from its squares


@dataclass(frozen=True, eq=False)
class CountSmoother:
    """The local constant likelihood at the points of `grid`."""

    chain: Chain
    kernel: Kernel
    cells: Cells
    grid: Array  # (points, numeric terms)
    units: Array  # of the offsets; infinite for a term that is not smoothed, whose offsets are then 0
    moments: Array  # (points, 2, exponents, cells), with weights that peak near 1

    @property
    def weights(self) -> Array:
        """(points, cells): the sums of the kernel weights."""
        return self.moments[:, 0, 0]

    @property
    def squared_weights(self) -> Array:
        """(points, cells): the sums of their squares."""
        return self.moments[:, 1, 0]

    @cached_property
    def _products(self) -> Array:
        """Which moment each two columns of the local quadratic design make."""
        return moment_exponents(len(self.units))[1]

    @cached_property
    def _ridge(self) -> Array:
        terms = len(self.units)
        return np.repeat([0, RIDGE, CURVATURE_RIDGE], [1, terms, terms])

    def square_column(self, term: int) -> int:
        """The column of the local quadratic design that holds a term's square."""
        return 1 + len(self.units) + term

    def locate(self, points: Array) -> Array:
        """The rows of the grid that these points are."""
        return locate(self.grid, points)

    def counts(self, points: Array) -> tuple[Cells, Array]:
        """The distinct (origin, gap, destination), and their (points, cells) kernel-weighted counts."""
        return self.cells, self.weights[self.locate(points)]

    def fit(self, points: Array) -> LocalFit:
        """Maximise the likelihood of each point's counts."""
        cells, weights = self.counts(points)
        found = fit_counts(self.chain, cells, weights)
        slopes = np.zeros((len(points), len(self.units), self.chain.n_moves))
        mass = cells.totals(weights, cells.origin, self.chain.n_states)
        return LocalFit(found.theta, slopes, found.zero, mass, found.llf, found.converged)

    def _blocks(self, by_moment: Array) -> Array:
        """From (exponents, moves, moves) sums to their matrix over the design's columns, with the ridge."""
        ridge = np.repeat(self._ridge, self.chain.n_moves)
        matrix = by_moment[self._products].transpose(0, 2, 1, 3).reshape(len(ridge), len(ridge))
        return (matrix + np.diag(ridge))[None]

    def _information(self, moments: Array, at: Array) -> Array:
        """(2, exponents, moves, moves): the expected information with each moment as the cells' weights.

        It is linear in the weights, which must be positive, so a moment's two signs go in separately.
        """
        moves = self.chain.n_moves
        signed = np.maximum([moments, -moments], 0).reshape(-1, len(self.cells))
        repeated = np.tile(at, (len(signed), 1, 1))
        parts = derivatives(self.chain, self.cells, signed, repeated).information
        positive, negative = parts.reshape(2, 2, -1, moves, moves)
        return positive - negative

    def expand(self, point: int, theta: Array) -> LocalQuadratic:
        """The likelihood at one row of the grid, about a constant θ."""
        moments = self.moments[point]
        weights = self.weights[point, None]
        at = theta[None, None]
        found = derivatives(self.chain, self.cells, weights, at, by_cell=True)
        gradients = found.gradients[0]
        information, model = self._information(moments, at)
        plain_counts = np.isinf(self.units).all() and np.array_equal(moments[0], moments[1])
        if plain_counts:
            observed = observed_information(self.chain, self.cells, weights, at, found)
            information[0] = model[0] = observed[0, 0]
        seen = np.stack([(gradients * row[:, None]).T @ gradients for row in moments[1]])
        score = (moments[0, self._products[0]] @ gradients).ravel()
        return LocalQuadratic(score, *map(self._blocks, (information, model, seen)))

    def coefficient(self, local: LocalQuadratic, column: int) -> tuple[Array, Array, Array]:
        """One scoring step for a column of the design, with its model and its robust covariance."""
        moves = self.chain.n_moves
        (solver,), (model,) = sandwich(local.information, local.model_variance, column, moves)
        return solver @ local.score, model, solver @ local.seen_variance[0] @ solver.T

    def slopes(self, point: int, theta: Array) -> Array:
        """(terms, moves): the slopes per unit of the offsets, after one scoring step from a constant θ."""
        local = self.expand(point, theta)
        steps = [self.coefficient(local, 1 + term)[0] for term in range(len(self.units))]
        return np.reshape(steps, (len(self.units), self.chain.n_moves))

    def uncertainty(self, points: Array, fit: LocalFit, groups: int = 0) -> Uncertainty:
        """As `LocalLikelihood.uncertainty`, with each transition as its own cluster."""
        rows = self.locate(points)
        moves = self.chain.n_moves
        what = f"Intervals at {len(rows):,} points"
        check_memory(2 * len(rows) * moves**2, what, "Use fewer points.")
        shift = np.empty((len(rows), moves))
        robust, model = np.empty((2, len(rows), moves, moves))
        for m in progress(range(len(rows)), "Intervals"):
            shift[m], model[m], robust[m] = self.coefficient(self.expand(rows[m], fit.theta[m]), 0)
        exposure = exposure_time(self.chain, self.cells, self.weights[rows], self.squared_weights[rows])
        influence = influence_terms(self.correlation(rows, column=0), model) if groups else None
        return Uncertainty(shift, robust, model, exposure, influence)

    def offsets(self, moments: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation of each term's offsets, from (..., exponents) moments."""
        shares = moments[..., self._products[0, 1:]] / np.maximum(moments[..., :1], TINY)
        mean, square = np.split(shares, 2, axis=-1)
        return mean, np.sqrt(np.maximum(square - mean**2, 0))

    def correlation(self, rows: Array, column: Array | int | None) -> Array:
        """Between rows of the grid: of each one's local quadratic coefficient in `column`, or of the plain fits."""
        what = f"Correlations between {len(rows):,} points"
        check_memory(_CORRELATION_COPIES * len(rows) ** 2, what, "Use fewer points.")
        by_weight, by_square = self.moments[rows].sum(axis=3).transpose(1, 0, 2)
        polynomial = np.zeros((len(rows), len(self._ridge)))
        polynomial[np.arange(len(rows)), 0 if column is None else column] = 1
        if column is not None:
            ridge = np.diag(self._ridge * self.chain.n_moves + _EMPTY_WINDOW)
            gram = by_weight[:, self._products] + ridge
            polynomial = np.linalg.solve(gram, polynomial[:, :, None])[:, :, 0]
        mean, deviation = self.offsets(by_square)
        deviation = np.maximum(deviation, _LEAST_DEVIATION)
        points = (self.grid[rows] - self.grid.mean(axis=0)) / self.units
        return correlation(self.kernel, points, mean, deviation, polynomial)
