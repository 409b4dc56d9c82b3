"""Kernel-weighted likelihood around points of the covariates: local constant or local linear."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymarkovnp._checks import check_memory
from pymarkovnp._progress import progress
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
_SMOOTH_BINS = 5  # in one unit of a covariate
_PARAMETRIC_BINS = 50

_BATCH = 2**23  # numbers held for one batch of points
_INFORMATION_COPIES = 4  # that the optimiser holds at once
_CACHED_WEIGHTS = 2**16  # a block of this many stays in the processor's cache
_FEWEST_BLOCK_PAIRS = 64  # in smaller blocks, Python's overhead would dominate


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
    def _has_slopes(self) -> bool:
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

    @cached_property
    def _pooled(self) -> _Layout:
        cells, cell = Cells.of(self.pairs.origin, self.pairs.destination, self.pairs.gap)
        return _Layout(cells, cell, self.pairs.covariates[:1])

    @cached_property
    def _noded(self) -> _Layout:
        """Cells by covariate value. Many values are binned, for the slopes alone: weights stay exact."""
        pairs = self.pairs
        if self.parametric and not self._has_slopes:
            return self._pooled
        if self.parametric:
            most_nodes = _PARAMETRIC_NUMBERS // self.chain.n_moves**2
            bins = _PARAMETRIC_BINS
        else:
            most_nodes = min(_EXACT_NODES, _SMOOTH_NUMBERS // self.chain.n_moves**2)
            bins = _SMOOTH_BINS
        node, positions = bin_covariates(pairs.covariates)
        if len(positions) > most_nodes:
            node, positions = bin_covariates(pairs.covariates, self.units / bins)
        check_memory(
            len(positions) * self.chain.n_moves**2,
            f"A local linear fit of {self.chain.n_moves} moves at {len(positions):,} covariate values",
            "Use fewer numeric terms, or rule out moves with allowed=.",
        )
        return _Layout(*Cells.of(pairs.origin, pairs.destination, pairs.gap, node), positions)

    def _batches(self, layout: _Layout, count: int, description: str) -> Iterator[slice]:
        moves = self.chain.n_moves
        for_cells = len(layout.cells) * (moves + 2)  # a gradient, a weight and its square
        for_nodes = len(layout.positions) * moves**2 * _INFORMATION_COPIES
        size = max(_BATCH // (for_cells + for_nodes), 1)
        for start in progress(range(0, count, size), description):
            yield slice(start, start + size)

    def _cell_weights(self, layout: _Layout, points: Array, squared: bool = False) -> Array:
        """(points, cells) sums of the pairs' weights, or of their squares."""
        totals = np.zeros((len(points), len(layout.cells)))
        narrow_codes = layout.cell.astype(np.min_scalar_type(len(layout.cells)))  # these sort faster
        order = np.argsort(narrow_codes, kind="stable")
        block = max(_CACHED_WEIGHTS // len(points), _FEWEST_BLOCK_PAIRS)
        is_weighted = (self.pairs.weight != 1).any()
        for start in range(0, len(order), block):
            rows = order[start : start + block]
            weights = kernel_weights(self.kernel, self.bandwidth, points, self.pairs.covariates[rows])
            if is_weighted:
                weights *= self.pairs.weight[rows]
            if squared:
                weights *= weights
            cell = layout.cell[rows]
            firsts = np.searchsorted(cell, np.arange(cell[0], cell[-1] + 1))
            totals[:, cell[0] : cell[-1] + 1] += np.add.reduceat(weights, firsts, axis=1)
        return totals

    def counts(self, points: Array) -> tuple[Cells, Array]:
        """The distinct (origin, gap, destination), and their (points, cells) kernel-weighted counts."""
        cells = self._pooled.cells
        check_memory(len(points) * len(cells), f"Counts at {len(points):,} points", "Use fewer points.")
        return cells, self._cell_weights(self._pooled, points)

    def _design(self, layout: _Layout, points: Array, corrected: bool) -> tuple[Array, Array]:
        """(points, nodes, terms) columns, and their ridges. `corrected` adds those that model the bias."""
        offsets = (layout.positions - points[:, None]) / self.units
        finite = np.isfinite(self.bandwidth)
        linear = finite | (self.degree == 1) if corrected else np.ones_like(finite)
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
        layout = self._noded if self._has_slopes else self._pooled
        fit = LocalFit(
            theta=np.zeros((count, chain.n_moves)),
            slopes=np.zeros((count, len(self.bandwidth), chain.n_moves)),
            zero=np.zeros((count, chain.n_moves), dtype=bool),
            mass=np.zeros((count, chain.n_states)),
            llf=np.zeros(count),
            converged=np.zeros(count, dtype=bool),
        )
        for batch in self._batches(layout, count, "Fitting"):
            weights = self._cell_weights(layout, points[batch])
            if self._has_slopes:
                design, ridge = self._design(layout, points[batch], corrected=False)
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
        layout = self._noded
        weights = np.bincount(layout.cell, self.pairs.weight)[None]
        design, ridge = self._design(layout, self._centre, corrected=False)
        start = self._flat_start(weights)
        return maximize(self.chain, layout.cells, weights, design, start, ridge, _LOG_LINEAR_TOLERANCE).beta[0]

    def _flat_start(self, weights: Array) -> Array:
        """Slopes of 0, and the intercepts of a rough local constant fit, moved off the boundary."""
        chain = self.chain
        cells = self._pooled.cells
        pooled_cell = np.empty(len(self._noded.cells), np.intp)
        pooled_cell[self._noded.cell] = self._pooled.cell
        counts = self._noded.cells.totals(weights, pooled_cell, len(cells))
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
        for batch in self._batches(self._noded, count, "Intervals"):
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
        return Uncertainty(shift, robust, model, exposure, influence if groups else None)

    @cached_property
    def _cluster_starts(self) -> Array:
        """Where each cluster's pairs start, and then the number of pairs."""
        return np.concatenate([[0], np.cumsum(np.bincount(self.pairs.cluster))])

    def _cluster_weights(self, point: Array) -> sparse.csr_array:
        """(clusters, cells): the weight at one point of each cluster's pairs in each cell."""
        weights = kernel_weights(self.kernel, self.bandwidth, point[None], self.pairs.covariates)[0]
        shape = (len(self._cluster_starts) - 1, len(self._noded.cells))
        return sparse.csr_array((weights * self.pairs.weight, self._noded.cell, self._cluster_starts), shape)

    def _correction(self, points: Array, theta: Array, slopes: Array, coefficient: int) -> _Correction:
        chain = self.chain
        moves = chain.n_moves
        layout = self._noded
        cells = layout.cells
        distinct = slice(1 if self.parametric else None)  # a parametric fit is the same at every point
        weights = self._cell_weights(layout, points[distinct])
        squares = self._cell_weights(layout, points[distinct], squared=True)
        at_nodes = theta[distinct, None] + (layout.positions - points[distinct, None]) @ slopes[distinct]
        found = derivatives(chain, cells, weights, at_nodes, by_cell=True)

        information = found.information
        if np.array_equal(weights, squares):
            if cells.n_nodes == 1 and self.parametric:
                information = observed_information(chain, cells, weights, at_nodes, found)
            score_variance = information
        else:
            score_variance = derivatives(chain, cells, squares, at_nodes).information

        design, ridge = self._design(layout, points, corrected=True)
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
