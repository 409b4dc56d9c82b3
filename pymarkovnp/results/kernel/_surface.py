"""The rate surface of a kernel fit, which is evaluated on demand, one stratum at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymarkovnp._errors import ConvergenceWarning, DataError, NoLogarithmWarning, warn
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import MAX_MOVES, Chain
from pymarkovnp.estimate._interpolate import FEW_POINTS, interpolate
from pymarkovnp.estimate._local import LocalFit, LocalLikelihood
from pymarkovnp.estimate._root import Roots, take_roots
from pymarkovnp.estimate._strata import Options, Smoother
from pymarkovnp.inference._bands import wilson_interval
from pymarkovnp.inference._intervals import score_interval
from pymarkovnp.linalg._stacks import reachable
from pymarkovnp.report._test_result import TestResult
from pymarkovnp.results.chain._course import SteadyMatrices, SteadyParameters
from pymarkovnp.results.chain._setting import Setting
from pymarkovnp.results.chain._surface import Local, RateSurface, Values
from pymarkovnp.results.kernel._cautions import warn_of_zeros, zero_rates
from pymarkovnp.results.kernel._contrast import population_test, two_point_test
from pymarkovnp.results.kernel._resolution import (
    IntervalSmoother,
    Resolution,
    as_estimated,
    narrowed_for_contrast,
    resolve_bends,
)
from pymarkovnp.terms._covariates import Points
from pymarkovnp.terms._design import Design

_FEW_PAIRS = 10  # so few transitions from a state can well miss even a common move
MIN_MASS = 0.01  # of kernel weight; one pair three Gaussian bandwidths away has about this much
_MARGIN = 0.25  # how far beyond a covariate's range a smooth fit reaches, as a share of that range
_REMEMBERED_FITS = 4  # for each stratum: the estimate, and the narrower fits behind its intervals
_NEVER_STAYS = 1e-9  # staying is the base of the odds, so its chance comes close to 0 but never gets there

# Interpolation between exact fits. The error in a transition probability is under half of that in the log rates.
_INTERPOLATION_ERROR = 1e-4
_NEGLIGIBLE_MOVES = 1e-3  # in a typical gap; the error in a smaller rate counts as a share of this one
_WIDEST_SCALE = 4.0  # in ranges of a covariate; along any wider kernel, a fit still bends this much


class _Estimates(NamedTuple):
    """The estimates at some points of one stratum."""

    drift: Array  # (points, S, S)
    has_data: Array  # (points, S)
    rootless: Array
    stuck: Array

    def packed(self, negligible: float) -> Array:
        """(points, values) to interpolate: the moves on a log scale that turns linear near 0, and then the marks."""
        moves = self.drift[:, ~np.eye(self.drift.shape[1], dtype=bool)]
        return np.column_stack([np.log1p(np.maximum(moves, 0) / negligible), *self[1:]])

    @classmethod
    def unpacked(cls, values: Array, negligible: float, n_states: int) -> "_Estimates":
        """The inverse of `packed`."""
        every_move = Chain.full(n_states, continuous=True)
        drift = every_move.drift(negligible * np.expm1(np.maximum(values[:, : every_move.n_moves], 0)))
        marks = values[:, every_move.n_moves :] > 0.5
        return cls(drift, marks[:, :-2], marks[:, -2], marks[:, -1])


@dataclass(frozen=True, eq=False)
class KernelSurface(RateSurface[Design]):
    """Evaluates a fit. It remembers its last few likelihood fits, which only saves time."""

    setting: Setting[Design]
    options: Options
    smoothers: Sequence[Smoother | None]
    _memory: dict[Any, LocalFit] = field(default_factory=dict, repr=False)

    independent_parts = True

    @property
    def regularization(self) -> str:
        return self.options.regularization

    @property
    def covariate_range(self) -> tuple[Array, Array]:
        """The least and the greatest value of each numeric term, over all strata."""
        ranges = self.setting.design.ranges
        return ranges[:, :, 0].min(axis=0), ranges[:, :, 1].max(axis=0)

    def groups(self, points: Points) -> Iterator[tuple[Array, Smoother, Array]]:
        """For each stratum with points within reach of its data: their rows, the smoother, and the points."""
        least, greatest = self.covariate_range
        margin = np.where(np.isfinite(self.options.bandwidth), _MARGIN * (greatest - least), np.inf)
        for stratum in np.unique(points.stratum[points.stratum >= 0]):
            low, high = self.setting.design.ranges[stratum].T
            near = ((points.numeric >= low - margin) & (points.numeric <= high + margin)).all(axis=1)
            rows = np.flatnonzero((points.stratum == stratum) & near)
            smoother = self.smoothers[stratum]
            if len(rows) and smoother is not None:
                yield rows, smoother, points.numeric[rows]

    def likelihood_fit(self, smoother: Smoother, numeric: Array) -> LocalFit:
        """The local likelihood's maximum at some points of one stratum."""
        key = (smoother, len(numeric), numeric.tobytes())
        fit = self._memory.get(key)
        if fit is None:
            if len(self._memory) > _REMEMBERED_FITS * len(self.smoothers):
                self._memory.clear()
            fit = self._memory[key] = smoother.fit(numeric)
        return fit

    def roots(self, smoother: Smoother, numeric: Array) -> tuple[Roots, Array]:
        """Each gap's root at some points, and the (points, S) kernel weight from each state."""
        chain = self.setting.chain
        cells, weights = smoother.counts(numeric)
        roots = take_roots(chain, cells, weights, self.options.gaps, self.options.regularization)
        return roots, cells.totals(weights, cells.origin, chain.n_states)

    def _estimates(self, smoother: Smoother, numeric: Array) -> _Estimates:
        chain = self.setting.chain
        never = np.zeros(len(numeric), dtype=bool)
        if self.options.method == "root":
            roots, mass = self.roots(smoother, numeric)
            drift = np.nan_to_num(roots.aggregate(chain) - np.eye(chain.n_states))
            return _Estimates(drift, mass >= MIN_MASS, roots.usable.sum(axis=1) == 0, never)
        fit = self.likelihood_fit(smoother, numeric)
        drift = chain.drift(np.where(fit.zero, 0, chain.entries(fit.theta)))
        return _Estimates(drift, fit.mass >= MIN_MASS, never, ~fit.converged)

    def _many_estimates(self, smoother: Smoother, numeric: Array) -> _Estimates:
        """The same, interpolated if each point would take a pass over the data."""
        if len(numeric) <= FEW_POINTS or not isinstance(smoother, LocalLikelihood) or smoother.parametric:
            return self._estimates(smoother, numeric)
        negligible = _NEGLIGIBLE_MOVES / np.median(smoother.pairs.gap)
        least, greatest = self.covariate_range
        scales = np.minimum(smoother.bandwidth * np.sqrt(smoother.kernel.variance), _WIDEST_SCALE * (greatest - least))

        def packed_at(some: Array) -> Array:
            return self._estimates(smoother, some).packed(negligible)

        packed = interpolate(packed_at, numeric, scales, _INTERPOLATION_ERROR)
        return _Estimates.unpacked(packed, negligible, self.setting.chain.n_states)

    def values(self, points: Points) -> Values:
        chain = self.setting.chain
        size = chain.n_states
        drift = np.zeros((len(points), size, size))
        has_data = np.zeros((len(points), size), dtype=bool)
        rootless = np.zeros(len(points), dtype=bool)
        stuck = np.zeros(len(points), dtype=bool)
        for rows, smoother, numeric in self.groups(points):
            drift[rows], has_data[rows], rootless[rows], stuck[rows] = self._many_estimates(smoother, numeric)
        covered = has_data.sum(axis=1) > 0
        known = has_data | (self.setting.absorbing & covered[:, None])
        self._report(points, known, rootless & covered, stuck & covered)
        matrix = drift if chain.continuous else _one_step_matrices(drift)
        return Values(points, matrix, known & ~rootless[:, None], SteadyMatrices(chain, matrix, self.regularization))

    def checked_values(self, points: Points) -> Values:
        """Warn too if a move that the data show elsewhere is put at 0, and that matters.

        It matters if no other path leads to the move's end, or if the stratum has few transitions from its start.
        """
        setting = self.setting
        chain = setting.chain
        values = self.values(points)
        zero = zero_rates(chain, values) & (setting.table[chain.source, chain.target] > 0)
        if not setting.design.variables or not zero.any():
            return values
        matters = ~reachable(values.matrix > 0)[:, chain.source, chain.target]
        for rows, smoother, _ in self.groups(points):
            if isinstance(smoother, LocalLikelihood):
                departures = np.bincount(smoother.pairs.origin, minlength=chain.n_states)
                matters[rows] |= departures[chain.source] < _FEW_PAIRS
        warn_of_zeros(setting, zero & matters)
        return values

    def _report(self, points: Points, known: Array, rootless: Array, stuck: Array) -> None:
        self.warn_of_unknown(points, known)
        if rootless.any():
            warn(
                f"No gap's matrix has a real logarithm{points.where(rootless)}, so the root estimate is NaN. "
                "See gap_diagnostics(), or use method='likelihood', which needs no logarithm.",
                NoLogarithmWarning,
            )
        if stuck.any():
            warn(
                f"The likelihood was still rising{points.where(stuck)}; the data hardly determine it.",
                ConvergenceWarning,
            )
        least, greatest = self.covariate_range
        outside = (points.numeric < least) | (points.numeric > greatest)
        beyond = outside.any(axis=1) & known.any(axis=1)
        if beyond.any():
            warn(f"The fit is extrapolated beyond the range of the data{points.where(beyond)}.")

    @cached_property
    def resolution(self) -> Resolution:
        """The smoothing for intervals, which is worked out when the first is asked for."""
        return resolve_bends(self.smoothers, self.options, self.setting.design.numeric_names)

    def uncertainty(self, points: Points, groups: int = 0) -> Iterator[Local]:
        return self._uncertainty(points, groups, None)

    def band_uncertainty(self, points: Points, groups: int) -> Iterator[Local]:
        """A band also spans the one at the estimate's own bandwidth.

        That pays for having chosen the narrower bandwidth from the same data: a bend that is only noise is just
        where the narrower band fails.
        """
        yield from self._uncertainty(points, groups, None)
        if (plain := as_estimated(self.smoothers)) != self.resolution.smoothers:
            yield from self._uncertainty(points, groups, plain)

    def contrast_uncertainty(self, points: Points, groups: int) -> Iterator[Local]:
        return self._uncertainty(points, groups, narrowed_for_contrast(self.resolution, self.options))

    def interval(
        self,
        value: Array,
        shift: Array,
        error: Array,
        size: Array,
        critical: Array | float,
        bounded: bool,
        hold: bool = True,
    ) -> tuple[Array, Array]:
        return score_interval(value, shift, error, size, critical, bounded, hold)

    def plain_limits(self, values: Values, estimate: Array, horizon: Array, critical: float) -> Array | None:
        """Wilson's intervals, for a chain with too many moves for the general route but with plain counts."""
        chain = self.setting.chain
        if chain.n_moves <= MAX_MOVES or chain.continuous or horizon.tolist() != [1]:
            return None
        matrices = estimate.reshape(-1, chain.n_states, chain.n_states)
        limits = np.full((2, *matrices.shape), np.nan)
        for rows, smoother, numeric in self.groups(values.points):
            cells, weights = smoother.counts(numeric)
            if numeric.shape[1] or (cells.gap != 1).any() or (weights % 1).any():
                return None
            totals = cells.totals(weights, cells.origin, chain.n_states)[:, :, None]
            limits[:, rows] = wilson_interval(matrices[rows], totals, critical)
        free = chain.possible & chain.allowed.any(axis=1, keepdims=True)
        return np.where(free, limits, matrices).reshape(2, *estimate.shape)

    def same_rates_test(
        self, points: Points, weights: Array, horizon: float, null: str, parts: list[Local]
    ) -> TestResult:
        if len(points) == 2:
            return two_point_test(self.setting.chain, parts, null)
        return population_test(self, parts, weights, null)

    def _uncertainty(
        self, points: Points, groups: int, smoothing: Sequence[IntervalSmoother | None] | None
    ) -> Iterator[Local]:
        """A part for each stratum. `smoothing` takes the place of that in `resolution`."""
        if (moves := self.setting.chain.n_moves) > MAX_MOVES:
            raise DataError(
                f"Intervals are limited to {MAX_MOVES:,} possible moves, and this chain has {moves:,}. "
                "List the possible ones in allowed=, or merge states."
            )
        for doubt in self.resolution.doubts:
            warn(doubt)
        for rows, smoother, numeric in self.groups(points):
            estimate = self.likelihood_fit(smoother, numeric)
            known = estimate.mass >= MIN_MASS
            keep = np.flatnonzero(known.any(axis=1))
            if len(keep) == 0:
                continue
            stratum = (smoothing or self.resolution.smoothers)[points.stratum[rows[0]]]
            assert stratum is not None
            centre = self.likelihood_fit(stratum.centre, numeric)
            # Where the narrower fit runs out of data, the step starts from the estimate.
            emptied = np.flatnonzero((known & (centre.mass < MIN_MASS)).any(axis=1))
            fit = centre.take(keep)
            fit.put(np.searchsorted(keep, emptied), estimate.take(emptied))
            uncertainty = stratum.corrector.uncertainty(numeric[keep], fit, groups)
            yield Local(rows[keep], SteadyParameters(self.setting.chain, fit.theta), fit.mass, uncertainty)


def _one_step_matrices(drift: Array) -> Array:
    identity = np.eye(drift.shape[-1], dtype=bool)
    matrix = drift + identity
    matrix[identity & (matrix < _NEVER_STAYS)] = 0
    return matrix / matrix.sum(axis=2, keepdims=True)
