"""Kernel-weighted likelihood around points of the covariates: local constant or local linear."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pymarkovnp._checks import check_memory
from pymarkovnp._progress import progress
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.estimate._constant import fit_counts
from pymarkovnp.estimate._kernels import Kernel
from pymarkovnp.estimate._likelihood import (
    crude_parameters,
    derivatives,
    design_information,
    observed_information,
    unit_diagonal,
)
from pymarkovnp.estimate._optimiser import maximize
from pymarkovnp.estimate._pairs import Cells, Pairs, bin_covariates

RIDGE = 0.25  # on local slopes: a normal prior with a deviation of 2 per bandwidth, worth a quarter of one move
_PARAMETRIC_RIDGE = 1e-6  # with an infinite bandwidth, just enough to settle the slope of a move never made
_EXACT_NODES = 500
_BATCH = 2**23  # numbers held for one batch of points


def kernel_weights(kernel: Kernel, bandwidth: Array, points: Array, covariates: Array) -> Array:
    """(points, rows) product-kernel weights, scaled to a peak of 1 and cut off at the kernel's reach."""
    finite = np.flatnonzero(np.isfinite(bandwidth))
    if len(finite) == 0:
        return np.ones((len(points), len(covariates)))

    def along(k: int) -> Array:
        u = np.subtract.outer(points[:, k], covariates[:, k])
        u /= bandwidth[k]
        return kernel.relative(u)

    weights = along(finite[0])
    for k in finite[1:]:
        weights *= along(k)
    return weights


@dataclass(frozen=True)
class LocalFit:
    """Fits at some points."""

    theta: Array  # (points, moves)
    slopes: Array  # (points, numeric terms, moves), per unit of the covariate
    zero: Array  # (points, moves): moves whose estimate is 0
    mass: Array  # (points, S): the kernel weight of the pairs that start in each state
    llf: Array
    converged: Array


@dataclass(frozen=True)
class Uncertainty:
    """The sampling law of θ + shift at some points, where `shift` removes the smoothing bias."""

    shift: Array  # (points, moves)
    robust: Array  # (points, moves, moves): the sandwich over clusters
    model: Array  # the same under the Markov model
    exposure: Array  # (points, S): the effective time observed from each state
    influence: Array | None = None  # (groups, points, moves): independent terms that sum to the error


@dataclass(frozen=True, eq=False)
class _Layout:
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
        pairs, smooth = self.pairs, not self.parametric
        if not smooth and (self.degree == 0 or len(self.bandwidth) == 0):
            return self._pooled
        node, positions = bin_covariates(pairs.covariates)
        affordable = (200_000 if smooth else 2 * _BATCH) // self.chain.n_moves**2
        if len(positions) > (min(_EXACT_NODES, affordable) if smooth else affordable):
            node, positions = bin_covariates(pairs.covariates, self.units / (5 if smooth else 50))
        check_memory(
            len(positions) * self.chain.n_moves**2,
            f"A local linear fit of {self.chain.n_moves} moves at {len(positions):,} covariate values",
            "Use fewer numeric terms, or rule out moves with allowed=.",
        )
        return _Layout(*Cells.of(pairs.origin, pairs.destination, pairs.gap, node), positions)

    def _batches(self, layout: _Layout, count: int, description: str) -> Iterator[slice]:
        moves = self.chain.n_moves
        size = max(_BATCH // (len(layout.cells) * (moves + 2) + len(layout.positions) * moves**2 * 4), 1)
        for start in progress(range(0, count, size), description):
            yield slice(start, start + size)

    def _cell_weights(self, layout: _Layout, points: Array, power: int = 1) -> Array:
        """(points, cells) sums of the pairs' weights, or of their squares."""
        totals = np.zeros((len(points), len(layout.cells)))
        order = np.argsort(layout.cell.astype(np.min_scalar_type(len(layout.cells))), kind="stable")
        step, weighted = max(2**16 // len(points), 64), (self.pairs.weight != 1).any()
        for start in range(0, len(order), step):
            rows = order[start : start + step]
            weights = kernel_weights(self.kernel, self.bandwidth, points, self.pairs.covariates[rows])
            if weighted:
                weights *= self.pairs.weight[rows]
            cell = layout.cell[rows]
            firsts = np.searchsorted(cell, np.arange(cell[0], cell[-1] + 1))
            totals[:, cell[0] : cell[-1] + 1] += np.add.reduceat(weights if power == 1 else weights**2, firsts, axis=1)
        return totals

    def counts(self, points: Array) -> tuple[Cells, Array]:
        """The distinct (origin, gap, destination), and their (points, cells) kernel-weighted counts."""
        check_memory(len(points) * len(self._pooled.cells), f"Counts at {len(points):,} points", "Use fewer points.")
        return self._pooled.cells, self._cell_weights(self._pooled, points)

    def _design(self, layout: _Layout, points: Array, corrected: bool) -> tuple[Array, Array]:
        """(points, nodes, terms) columns, and their ridges. `corrected` adds those that model the bias."""
        offsets = (layout.positions - points[:, None]) / self.units
        finite = np.isfinite(self.bandwidth)
        linear = finite | (self.degree == 1) if corrected else np.ones(len(finite), dtype=bool)
        squared = finite & corrected
        columns = [np.ones((*offsets.shape[:2], 1)), offsets[:, :, linear], offsets[:, :, squared] ** 2]
        ridge = [np.zeros(1), np.where(finite, RIDGE, _PARAMETRIC_RIDGE)[linear], np.full(squared.sum(), 4 * RIDGE)]
        return np.concatenate(columns, axis=2), np.concatenate(ridge)

    def fit(self, points: Array, tolerance: float = 1e-11) -> LocalFit:
        """Maximise the local likelihood at each of (points, numeric terms)."""
        if not self.parametric:
            return self._fit(points, tolerance)
        one, rows = self._global, np.zeros(len(points), np.intp)
        theta = one.theta + (points - self.pairs.covariates.mean(axis=0)) @ one.slopes[0]
        return LocalFit(theta, one.slopes[rows], one.zero[rows], one.mass[rows], one.llf[rows], one.converged[rows])

    @cached_property
    def _global(self) -> LocalFit:
        return self._fit(self.pairs.covariates.mean(axis=0)[None], 1e-11)

    def _fit(self, points: Array, tolerance: float) -> LocalFit:
        chain, count = self.chain, len(points)
        linear = self.degree == 1 and len(self.bandwidth) > 0
        layout = self._noded if linear else self._pooled
        beta = np.zeros((count, 1 + len(self.bandwidth), chain.n_moves))
        zero, mass = np.zeros((count, chain.n_moves), dtype=bool), np.zeros((count, chain.n_states))
        llf, converged = np.zeros(count), np.zeros(count, dtype=bool)
        for batch in self._batches(layout, count, "Fitting"):
            weights = self._cell_weights(layout, points[batch])
            mass[batch] = layout.cells.totals(weights, layout.cells.origin, chain.n_states)
            if linear:
                design, ridge = self._design(layout, points[batch], corrected=False)
                if (self.bandwidth * np.sqrt(self.kernel.variance) > 1.5 * self.units).all() and not self.parametric:
                    beta[batch] = self._log_linear
                    offsets = (points[batch] - self.pairs.covariates.mean(axis=0)) / self.units
                    beta[batch, 0] += (offsets @ self._log_linear[1:]).clip(-5, 5)
                else:
                    beta[batch, 0] = self._linear_start(weights)
                found = maximize(chain, layout.cells, weights, design, beta[batch], ridge, max(tolerance, 1e-8))
            else:
                found = fit_counts(chain, layout.cells, weights, tolerance)
            beta[batch, : found.beta.shape[1]] = found.beta
            zero[batch], llf[batch], converged[batch] = found.zero, found.llf, found.converged
        return LocalFit(beta[:, 0], beta[:, 1:] / self.units[:, None], zero, mass, llf, converged)

    @cached_property
    def _log_linear(self) -> Array:
        """The unweighted fit at the covariates' mean, which is a close start when the bandwidths are wide."""
        layout = self._noded
        weights = np.bincount(layout.cell, self.pairs.weight)[None]
        design, ridge = self._design(layout, self.pairs.covariates.mean(axis=0)[None], corrected=False)
        start = np.zeros((1, len(ridge), self.chain.n_moves))
        start[:, 0] = self._linear_start(weights)
        return maximize(self.chain, layout.cells, weights, design, start, ridge, 1e-4).beta[0]

    def _linear_start(self, weights: Array) -> Array:
        """A rough local constant fit, moved off the boundary."""
        pooled = np.empty(len(self._noded.cells), np.intp)
        pooled[self._noded.cell] = self._pooled.cell
        cells = self._pooled.cells
        counts = self._noded.cells.totals(weights, pooled, len(cells))
        theta = fit_counts(self.chain, cells, counts, tolerance=0.5).theta
        if not self.chain.continuous:
            theta = self.chain.parameters(self.chain.matrix(theta) + 1e-3 * np.eye(self.chain.n_states))
        return np.maximum(theta, crude_parameters(self.chain, cells, counts) - 3)

    def uncertainty(self, points: Array, fit: LocalFit, groups: int = 0, coefficient: int = 0) -> Uncertainty:
        """Linearise the fits, after one scoring step of a local quadratic likelihood at the same bandwidth.

        That step estimates the smoothing bias, and its own noise is in the variances. With `groups`, the
        clusters' influences are kept, summed into at most that many groups. `coefficient` k > 0 turns
        to the k-th slope, per `units` of its covariate, in place of θ.
        """
        chain, layout, cluster = self.chain, self._noded, self.pairs.cluster
        count, moves, clusters = len(points), chain.n_moves, int(cluster[-1]) + 1
        groups = min(groups, clusters)
        check_memory(count * moves * (2 * moves + groups), f"Intervals at {count:,} points", "Use fewer points.")
        shift, exposure = np.empty((count, moves)), np.empty((count, chain.n_states))
        robust, model = np.empty((2, count, moves, moves))
        influence = np.zeros((groups, count, moves))
        firsts = np.concatenate([[0], np.cumsum(np.bincount(cluster))])
        for batch in self._batches(layout, count, "Intervals"):
            step = self._correction(points[batch], fit.theta[batch], fit.slopes[batch], coefficient)
            shift[batch], model[batch], exposure[batch], by_cell = step
            for m, terms in zip(range(count)[batch], by_cell, strict=True):
                weights = kernel_weights(self.kernel, self.bandwidth, points[m : m + 1], self.pairs.covariates)[0]
                owns = sparse.csr_array((weights * self.pairs.weight, layout.cell, firsts), (clusters, len(terms)))
                sums = owns @ terms
                robust[m] = sums.T @ sums
                if groups:
                    influence[:, m] = np.add.reduceat(sums, np.arange(groups) * clusters // groups, axis=0)
        return Uncertainty(shift, robust, model, exposure, influence if groups else None)

    def _correction(self, points: Array, theta: Array, slopes: Array, coefficient: int) -> tuple[Array, ...]:
        """The shift, the model's covariance, the exposure, and the influence of one pair in each cell."""
        chain, layout, moves = self.chain, self._noded, self.chain.n_moves
        cells = layout.cells
        distinct = slice(1 if self.parametric else None)
        weights, squares = (self._cell_weights(layout, points[distinct], power) for power in (1, 2))
        at_nodes = theta[distinct, None] + (layout.positions - points[distinct, None]) @ slopes[distinct]
        found = derivatives(chain, cells, weights, at_nodes, by_cell=True)
        first, same = found.information, np.array_equal(weights, squares)
        if same and cells.n_nodes == 1 and self.parametric:
            first = observed_information(chain, cells, weights, at_nodes, found)
        second = first if same else derivatives(chain, cells, squares, at_nodes).information
        design, ridge = self._design(layout, points, corrected=True)
        score = design.transpose(0, 2, 1) @ found.score
        if self.degree == 1:
            scaled = slopes * np.where(np.isfinite(self.units), self.units, 0)[:, None]
            score[:, 1 : 1 + scaled.shape[1]] -= ridge[1 : 1 + scaled.shape[1], None] * scaled
        prior = np.diag(np.repeat(ridge, moves))
        bread = design_information(design, first) + prior
        solver, model = sandwich(bread, design_information(design, second) + prior, coefficient, moves)
        shift = (solver @ score.reshape(len(points), -1, 1))[:, :, 0]
        by_cell = np.zeros((len(points), len(cells), moves))
        for term in range(design.shape[2]):
            block = solver[:, :, term * moves : (term + 1) * moves].transpose(0, 2, 1)
            by_cell += design[:, cells.node, term, None] * (found.gradients @ block)
        return shift, model, exposure_time(chain, cells, weights, squares), by_cell


def sandwich(bread: Array, meat: Array, coefficient: int, moves: int) -> tuple[Array, Array]:
    """One coefficient's rows of the inverse of `bread`, and its covariance.

    A direction that the data do not determine gets a huge variance, not an error.
    """
    matrix, scale = unit_diagonal(bread)
    slack = 1e-13 * np.eye(matrix.shape[-1])
    rows = slice(coefficient * moves, (coefficient + 1) * moves)
    inverse = np.linalg.inv(matrix + slack)[:, rows] / scale[:, rows, None]
    middle = meat / scale[:, :, None] / scale[:, None, :] + slack
    return inverse / scale[:, None, :], inverse @ middle @ inverse.transpose(0, 2, 1)


def exposure_time(chain: Chain, cells: Cells, weights: Array, squares: Array) -> Array:
    """(points, S): the effective number of pairs from each state, times their geometric mean gap."""
    mass, mass2, log_gap = (
        cells.totals(values, cells.origin, chain.n_states) for values in (weights, squares, weights * np.log(cells.gap))
    )
    return mass**2 / np.maximum(mass2, 1e-300) * np.exp(log_gap / np.maximum(mass, 1e-300))
