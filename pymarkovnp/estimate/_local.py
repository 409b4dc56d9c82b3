"""Kernel-weighted likelihood around points of the covariates: local constant or local linear."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymarkovnp._checks import check_memory
from pymarkovnp._threads import parallel_map, slices
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.estimate._constant import fit_counts, off_boundary
from pymarkovnp.estimate._kernels import Kernel, kernel_weights
from pymarkovnp.estimate._likelihood import (
    derivatives,
    design_information,
    observed_information,
)
from pymarkovnp.estimate._optimiser import FULL_TOLERANCE, maximize
from pymarkovnp.estimate._pairs import Cells, Pairs, bin_covariates
from pymarkovnp.estimate._uncertainty import Uncertainty, exposure_time, sandwich
from pymarkovnp.estimate._weights import CellWeights

RIDGE = 0.25  # on local slopes: a normal prior with a deviation of 2 per bandwidth, worth a quarter of one move
CURVATURE_RIDGE = 4 * RIDGE  # on the squares that model the bias: half that deviation
_PARAMETRIC_RIDGE = 1e-6  # with an infinite bandwidth, just enough to settle the slope of a move never made

# Tolerances, in log-likelihood.
SLOPE_TOLERANCE = 1e-8  # slopes converge slowly, and need no more
_LOG_LINEAR_TOLERANCE = 1e-4  # that fit is only a start
_START_TOLERANCE = 0.5

_WIDE_KERNEL = 1.5  # in deviations of each covariate; a wider kernel's fit is close to the log-linear one
_MAX_START_TREND = 5.0  # in θ; a start that is extrapolated further may underflow
_START_STAYING = 1e-3  # added to the chance of staying, which is the base of the odds

# Covariate values are binned when there are too many to give each its own node.
_EXACT_NODES = 500
_SMOOTH_NUMBERS = 200_000  # in the information of all nodes, which a smooth fit holds for each point
_PARAMETRIC_NUMBERS = 2**24  # a parametric fit holds it once
_PAIRS_PER_NODE = 50
_SMOOTH_BINS = 5  # in one unit of a covariate
_PARAMETRIC_BINS = 50

_BATCH = 2**22  # numbers held for one batch of points
_INFORMATION_COPIES = 4  # that the optimiser holds at once


@dataclass(frozen=True)
class LocalFit:
    """Fits at some points."""

    theta: Array  # (points, moves)
    slopes: Array  # (points, numeric terms, moves), per unit of the covariate
    zero: Array  # (points, moves): moves whose estimate is 0
    mass: Array  # (points, S): the kernel weight of the pairs that start in each state
    llf: Array
    converged: Array

    def take(self, rows: Array) -> "LocalFit":
        """A copy of the fits at some of the points."""
        return LocalFit(*(getattr(self, part.name)[rows] for part in fields(self)))

    def put(self, rows: Array, other: "LocalFit") -> None:
        """Replace the fits at some of the points."""
        for part in fields(self):
            getattr(self, part.name)[rows] = getattr(other, part.name)


class _Correction(NamedTuple):
    """One scoring step of the local quadratic likelihood, at some points."""

    shift: Array
    model: Array  # the covariance under the Markov model
    exposure: Array
    by_cell: Array  # (points, cells, moves): the influence of one pair in each cell


@dataclass(frozen=True, eq=False)
class _Layout:
    """The pairs grouped into cells, and where the cells' nodes lie."""

    cells: Cells
    cell: Array  # of each pair
    positions: Array  # (nodes, numeric terms)
    weights: CellWeights
    squares: CellWeights


@dataclass(frozen=True, eq=False)
class LocalLikelihood:
    """The local likelihood of one stratum's pairs. An infinite bandwidth makes a term parametric."""

    chain: Chain
    pairs: Pairs
    kernel: Kernel
    bandwidth: Array
    degree: int

    @property
    def parametric(self) -> bool:
        """Whether one fit serves every point, as no bandwidth is finite."""
        return bool(np.isinf(self.bandwidth).all())

    @property
    def has_slopes(self) -> bool:
        """Whether the fits are local linear in some term."""
        return self.degree == 1 and len(self.bandwidth) > 0

    @cached_property
    def _centre(self) -> Array:
        """The covariates' mean, as one point."""
        return self.pairs.covariates.mean(axis=0)[None]

    @cached_property
    def units(self) -> Array:
        """The unit of each covariate in the local design: the smaller of its and the kernel's deviation."""
        deviation = self.pairs.covariates.std(axis=0)
        width = np.minimum(self.bandwidth * np.sqrt(self.kernel.variance), deviation)
        return np.where(np.ptp(self.pairs.covariates, axis=0) > 0, width, np.inf)

    def _layout(self, node: Array | None, positions: Array) -> _Layout:
        pairs = self.pairs
        cells, cell = Cells.of(pairs.origin, pairs.destination, pairs.gap, node)
        weights = CellWeights(self.kernel, self.bandwidth, pairs.covariates, pairs.weight, cell, len(cells))
        return _Layout(cells, cell, positions, weights, replace(weights, squared=True))

    @cached_property
    def _pooled(self) -> _Layout:
        return self._layout(None, self.pairs.covariates[:1])

    @property
    def layout(self) -> _Layout:
        """The cells that `fit` works on."""
        return self.noded if self.has_slopes else self._pooled

    @cached_property
    def noded(self) -> _Layout:
        """Cells by covariate value. Many values are binned, for the slopes alone: weights stay exact."""
        pairs = self.pairs
        if self.parametric and not self.has_slopes:
            return self._pooled
        if self.parametric:
            most_nodes = _PARAMETRIC_NUMBERS // self.chain.n_moves**2
            bins = _PARAMETRIC_BINS
        else:
            most_nodes = min(_EXACT_NODES, _SMOOTH_NUMBERS // self.chain.n_moves**2)
            bins = _SMOOTH_BINS
        # The first pairs mostly show that the values are too many, which spares a sort of them all.
        node, positions = bin_covariates(pairs.covariates[: _PAIRS_PER_NODE * (most_nodes + 1)])
        if len(positions) <= most_nodes and len(node) < len(pairs):
            node, positions = bin_covariates(pairs.covariates)
        if len(positions) > most_nodes:
            node, positions = bin_covariates(pairs.covariates, self.units / bins)
        check_memory(
            len(positions) * self.chain.n_moves**2,
            f"A local linear fit of {self.chain.n_moves} moves at {len(positions):,} covariate values",
            "Use fewer numeric terms, or rule out moves with allowed=.",
        )
        return self._layout(node, positions)

    def _batches(self, layout: _Layout, count: int) -> list[slice]:
        moves = self.chain.n_moves
        for_cells = len(layout.cells) * (moves + 2)  # a gradient, a weight and its square
        for_nodes = len(layout.positions) * moves**2 * _INFORMATION_COPIES
        return slices(count, max(_BATCH // (for_cells + for_nodes), 1))

    def counts(self, points: Array) -> tuple[Cells, Array]:
        """The distinct (origin, gap, destination), and their (points, cells) kernel-weighted counts."""
        cells = self._pooled.cells
        check_memory(len(points) * len(cells), f"Counts at {len(points):,} points", "Use fewer points.")
        return cells, self._pooled.weights.at(points)

    def design(self, positions: Array, points: Array, corrected: bool = False) -> tuple[Array, Array]:
        """(points, positions, terms) columns, and their ridges. `corrected` adds those that model the bias."""
        offsets = (positions - points[:, None]) / self.units
        finite = np.isfinite(self.bandwidth)
        linear = (finite & corrected) | (self.degree == 1)
        squared = finite & corrected
        intercept = np.ones((*offsets.shape[:2], 1))
        columns = np.concatenate([intercept, offsets[:, :, linear], offsets[:, :, squared] ** 2], axis=2)
        on_slopes = np.where(finite, RIDGE, _PARAMETRIC_RIDGE)[linear]
        on_squares = np.full(squared.sum(), CURVATURE_RIDGE)
        return columns, np.concatenate([[0], on_slopes, on_squares])

    def fit(self, points: Array, tolerance: float = FULL_TOLERANCE) -> LocalFit:
        """Maximise the local likelihood at each of (points, numeric terms)."""
        if not self.parametric:
            return self._fit(points, tolerance)
        fit = self._global.take(np.zeros(len(points), np.intp))
        fit.theta[:] += (points - self._centre) @ self._global.slopes[0]
        return fit

    @cached_property
    def _global(self) -> LocalFit:
        return self._fit(self._centre, FULL_TOLERANCE)

    def _fit(self, points: Array, tolerance: float) -> LocalFit:
        chain = self.chain
        count = len(points)
        layout = self.layout
        fit = LocalFit(
            theta=np.zeros((count, chain.n_moves)),
            slopes=np.zeros((count, len(self.bandwidth), chain.n_moves)),
            zero=np.zeros((count, chain.n_moves), dtype=bool),
            mass=np.zeros((count, chain.n_states)),
            llf=np.zeros(count),
            converged=np.zeros(count, dtype=bool),
        )

        def fill(batch: slice) -> None:
            weights = layout.weights.at(points[batch])
            if self.has_slopes:
                design, ridge = self.design(layout.positions, points[batch])
                start = self._start(points[batch], weights)
                found = maximize(chain, layout.cells, weights, design, start, ridge, max(tolerance, SLOPE_TOLERANCE))
                fit.slopes[batch] = found.beta[:, 1:] / self.units[:, None]
            else:
                found = fit_counts(chain, layout.cells, weights, tolerance)
            fit.theta[batch] = found.theta
            fit.zero[batch] = found.zero
            fit.mass[batch] = layout.cells.totals(weights, layout.cells.origin, chain.n_states)
            fit.llf[batch] = found.llf
            fit.converged[batch] = found.converged

        parallel_map(fill, self._batches(layout, count), "Fitting")
        return fit

    def _start(self, points: Array, weights: Array) -> Array:
        """Coefficients from which to search for local linear fits."""
        is_wide = (self.bandwidth * np.sqrt(self.kernel.variance) > _WIDE_KERNEL * self.units).all()
        if self.parametric or not is_wide:
            return self._flat_start(weights)
        start = np.tile(self._log_linear, (len(points), 1, 1))
        trend = ((points - self._centre) / self.units) @ self._log_linear[1:]
        start[:, 0] += trend.clip(-_MAX_START_TREND, _MAX_START_TREND)
        return start

    @cached_property
    def _log_linear(self) -> Array:
        """The unweighted fit at the covariates' mean, which is a close start when the bandwidths are wide."""
        layout = self.noded
        weights = np.bincount(layout.cell, self.pairs.weight)[None]
        design, ridge = self.design(layout.positions, self._centre)
        start = self._flat_start(weights)
        return maximize(self.chain, layout.cells, weights, design, start, ridge, _LOG_LINEAR_TOLERANCE).beta[0]

    def _flat_start(self, weights: Array) -> Array:
        """Slopes of 0, and the intercepts of a rough local constant fit, moved off the boundary."""
        chain = self.chain
        cells, pooled_cell = self.noded.cells.pooled
        counts = self.noded.cells.totals(weights, pooled_cell, len(cells))
        if chain.continuous:
            cells, counts = cells.roughly(counts)
        theta = fit_counts(chain, cells, counts, _START_TOLERANCE).theta
        if not chain.continuous:
            theta = chain.parameters(chain.matrix(theta) + _START_STAYING * np.eye(chain.n_states))
        start = np.zeros((len(weights), 1 + len(self.bandwidth), chain.n_moves))
        start[:, 0] = off_boundary(theta, chain, cells, counts)
        return start

    def uncertainty(self, points: Array, fit: LocalFit, groups: int = 0, coefficient: int = 0) -> Uncertainty:
        """Linearise the fits, after one scoring step of a local quadratic likelihood at the same bandwidth.

        That step estimates the smoothing bias, and its own noise is in the variances. With `groups`, the
        clusters' influences are kept, summed into at most that many groups. `coefficient` k > 0 turns
        to the k-th slope, per `units` of its covariate, in place of θ.
        """
        count = len(points)
        moves = self.chain.n_moves
        n_clusters = len(self._cluster_starts) - 1
        groups = min(groups, n_clusters)
        check_memory(count * moves * (2 * moves + groups), f"Intervals at {count:,} points", "Use fewer points.")
        shift = np.empty((count, moves))
        robust = np.empty((count, moves, moves))
        model = np.empty((count, moves, moves))
        exposure = np.empty((count, self.chain.n_states))
        influence = np.zeros((groups, count, moves))

        def fill(batch: slice) -> None:
            correction = self._correction(points[batch], fit.theta[batch], fit.slopes[batch], coefficient)
            shift[batch] = correction.shift
            model[batch] = correction.model
            exposure[batch] = correction.exposure
            for point, by_cell in enumerate(correction.by_cell, batch.start):
                by_cluster = self._cluster_weights(points[point]) @ by_cell
                robust[point] = by_cluster.T @ by_cluster
                if groups:
                    group_starts = np.arange(groups) * n_clusters // groups
                    influence[:, point] = np.add.reduceat(by_cluster, group_starts, axis=0)

        parallel_map(fill, self._batches(self.noded, count), "Intervals")
        return Uncertainty(shift, robust, model, exposure, influence if groups else None)

    @cached_property
    def _cluster_starts(self) -> Array:
        """Where each cluster's pairs start, and then the number of pairs."""
        return np.concatenate([[0], np.cumsum(np.bincount(self.pairs.cluster))])

    def _cluster_weights(self, point: Array) -> sparse.csr_array:
        """(clusters, cells): the weight at one point of each cluster's pairs in each cell."""
        weights = kernel_weights(self.kernel, self.bandwidth, point[None], self.pairs.covariates)[0]
        shape = (len(self._cluster_starts) - 1, len(self.noded.cells))
        return sparse.csr_array((weights * self.pairs.weight, self.noded.cell, self._cluster_starts), shape)

    def _correction(self, points: Array, theta: Array, slopes: Array, coefficient: int) -> _Correction:
        chain = self.chain
        moves = chain.n_moves
        layout = self.noded
        cells = layout.cells
        distinct = slice(1 if self.parametric else None)  # a parametric fit is the same at every point
        weights = layout.weights.at(points[distinct])
        squares = layout.squares.at(points[distinct])
        at_nodes = theta[distinct, None] + (layout.positions - points[distinct, None]) @ slopes[distinct]
        found = derivatives(chain, cells, weights, at_nodes, by_cell=True)

        information = found.information
        if np.array_equal(weights, squares):
            if cells.n_nodes == 1 and self.parametric:
                information = observed_information(chain, cells, weights, at_nodes, found)
            score_variance = information
        else:
            score_variance = derivatives(chain, cells, squares, at_nodes).information

        design, ridge = self.design(layout.positions, points, corrected=True)
        score = design.transpose(0, 2, 1) @ found.score
        if self.degree == 1:
            linear = slice(1, 1 + len(self.units))
            per_unit = slopes * np.where(np.isfinite(self.units), self.units, 0)[:, None]
            score[:, linear] -= ridge[linear, None] * per_unit
        prior = np.diag(np.repeat(ridge, moves))
        bread = design_information(design, information) + prior
        meat = design_information(design, score_variance) + prior
        solver, model = sandwich(bread, meat, coefficient, moves)

        shift = (solver @ score.reshape(len(points), -1, 1))[:, :, 0]
        by_cell = np.zeros((len(points), len(cells), moves))
        for term in range(design.shape[2]):
            block = solver[:, :, term * moves : (term + 1) * moves].transpose(0, 2, 1)
            by_cell += design[:, cells.node, term, None] * (found.gradients @ block)
        return _Correction(shift, model, exposure_time(chain, cells, weights, squares), by_cell)
