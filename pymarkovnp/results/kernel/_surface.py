"""A fit as a function of the covariates: its matrices at any points, and their uncertainty."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from pymarkovnp._checks import check_memory
from pymarkovnp._errors import ConvergenceWarning, DataError, NoDataWarning, NoLogarithmWarning, warn
from pymarkovnp._types import Array, At
from pymarkovnp.chain._chain import MAX_MOVES
from pymarkovnp.data._labels import show
from pymarkovnp.estimate._local import LocalFit, Uncertainty
from pymarkovnp.estimate._root import Roots, take_roots
from pymarkovnp.estimate._strata import Options, Smoother
from pymarkovnp.models.panel._transitions import Setting
from pymarkovnp.results.kernel._resolution import IntervalSmoother, Resolution, resolve_bends
from pymarkovnp.terms._design import Points

MIN_MASS = 0.01  # of kernel weight; one pair three Gaussian bandwidths away has about this much
_MARGIN = 0.25  # how far beyond a covariate's range a smooth fit reaches, as a share of that range


@dataclass(frozen=True)
class Values:
    """The estimates at some points."""

    points: Points
    matrix: Array  # (points, S, S): generators, or one-step matrices; finite even where not known
    known: Array  # (points, S): whether there are data behind each row


@dataclass(frozen=True, eq=False)
class Surface:
    """Evaluates a fit. It remembers its last few likelihood fits, which only saves time."""

    setting: Setting
    options: Options
    smoothers: Sequence[Smoother | None]
    _memory: dict[Any, LocalFit] = field(default_factory=dict, repr=False)

    def points(self, at: At) -> Points:
        """Read `at`."""
        points = self.setting.design.points(at)
        size = len(self.setting.states)
        check_memory(12 * len(points) * size**2, f"Matrices at {len(points):,} points", "Use fewer points at a time.")
        return points

    def groups(self, points: Points) -> Iterator[tuple[Array, Smoother, Array]]:
        """For each stratum with points within reach of its data: their rows, the smoother, and the points."""
        ranges = self.setting.design.ranges
        margin = _MARGIN * (ranges[:, :, 1].max(axis=0) - ranges[:, :, 0].min(axis=0))
        margin = np.where(np.isfinite(self.options.bandwidth), margin, np.inf)
        for stratum in np.unique(points.stratum[points.stratum >= 0]):
            low, high = ranges[stratum, :, 0] - margin, ranges[stratum, :, 1] + margin
            near = ((points.numeric >= low) & (points.numeric <= high)).all(axis=1)
            rows, smoother = np.flatnonzero((points.stratum == stratum) & near), self.smoothers[stratum]
            if len(rows) and smoother is not None:
                yield rows, smoother, points.numeric[rows]

    def likelihood_fit(self, smoother: Smoother, numeric: Array) -> LocalFit:
        """The local likelihood's maximum at some points of one stratum."""
        key = (smoother, len(numeric), numeric.tobytes())
        fit = self._memory.get(key)
        if fit is None:
            if len(self._memory) > 4 * len(self.smoothers):
                self._memory.clear()
            fit = self._memory[key] = smoother.fit(numeric)
        return fit

    def roots(self, smoother: Smoother, numeric: Array) -> tuple[Roots, Array]:
        """Each gap's root at some points, and the (points, S) kernel weight from each state."""
        chain, (cells, weights) = self.setting.chain, smoother.counts(numeric)
        roots = take_roots(chain, cells, weights, self.options.gaps, self.options.regularization)
        return roots, cells.totals(weights, cells.origin, chain.n_states)

    def values(self, points: Points) -> Values:
        """The estimates, with warnings for those that are missing or doubtful."""
        chain, size = self.setting.chain, len(self.setting.states)
        drift, mass = np.zeros((len(points), size, size)), np.zeros((len(points), size))
        rootless, stuck = np.zeros((2, len(points)), dtype=bool)
        for rows, smoother, numeric in self.groups(points):
            if self.options.method == "root":
                roots, mass[rows] = self.roots(smoother, numeric)
                drift[rows] = np.nan_to_num(roots.aggregate(chain) - np.eye(size))
                rootless[rows] = ~roots.usable.any(axis=1)
            else:
                fit = self.likelihood_fit(smoother, numeric)
                drift[rows] = chain.drift(np.where(fit.zero, 0, chain.entries(fit.theta)))
                mass[rows], stuck[rows] = fit.mass, ~fit.converged
        covered = mass.max(axis=1) >= MIN_MASS
        known = (mass >= MIN_MASS) | (self.setting.absorbing & covered[:, None])
        self._report(points, known, rootless & covered, stuck & covered)
        matrix = drift
        if not chain.continuous:  # staying is the base of the odds, so it comes close to 0 but never gets there
            matrix = drift + np.eye(size)
            matrix[(matrix < 1e-9) & np.eye(size, dtype=bool)] = 0
            matrix /= matrix.sum(axis=2, keepdims=True)
        return Values(points, matrix, known & ~rootless[:, None])

    def _report(self, points: Points, known: Array, rootless: Array, stuck: Array) -> None:
        def where(marked: Any) -> str:
            if points.frame.shape[1] == 0:
                return ""
            first = ", ".join(f"{name}={column.iloc[marked.argmax()]}" for name, column in points.frame.items())
            return f" at {first}" + (f" and {marked.sum() - 1:,} more points" if marked.sum() > 1 else "")

        if (empty := ~known.any(axis=1)).any():
            warn(f"There are no data to estimate from{where(empty)}, so the result there is NaN.", NoDataWarning)
        if (thin := ~known.all(axis=1) & ~empty).any():
            states = self.setting.states.take(np.flatnonzero(~known[thin].all(axis=0))).tolist()
            warn(f"No transition starts in state {show(states)}{where(thin)}, so its row is NaN.", NoDataWarning)
        if rootless.any():
            warn(
                f"No gap's matrix has a real logarithm{where(rootless)}, so the root estimate is NaN. "
                "See gap_diagnostics(), or use method='likelihood', which needs no logarithm.",
                NoLogarithmWarning,
            )
        if stuck.any():
            warn(f"The likelihood was still rising{where(stuck)}; the data hardly determine it.", ConvergenceWarning)
        ranges = self.setting.design.ranges
        outside = (points.numeric < ranges[:, :, 0].min(axis=0)) | (points.numeric > ranges[:, :, 1].max(axis=0))
        if (beyond := outside.any(axis=1) & ~empty).any():
            warn(f"The fit is extrapolated beyond the range of the data{where(beyond)}.")

    @cached_property
    def resolution(self) -> Resolution:
        """The smoothing for intervals, which is worked out when the first is asked for."""
        return resolve_bends(self.smoothers, self.options, self.setting.design.numeric_names)

    def uncertainty(
        self, points: Points, groups: int = 0, smoothing: Sequence[IntervalSmoother | None] | None = None
    ) -> Iterator[tuple[Array, LocalFit, Uncertainty]]:
        """For each stratum: the rows of its points that have data, a likelihood's fit, and its uncertainty.

        `smoothing` takes the place of that in `resolution`.
        """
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
            fit = _merge(centre, estimate, emptied, keep)
            yield rows[keep], fit, stratum.corrector.uncertainty(numeric[keep], fit, groups)


def _merge(fit: LocalFit, other: LocalFit, replaced: Array, keep: Array) -> LocalFit:
    """The points to `keep` of one fit, with the `replaced` ones taken from the other."""
    parts = []
    for part in fields(fit):
        values = getattr(fit, part.name).copy()
        values[replaced] = getattr(other, part.name)[replaced]
        parts.append(values[keep])
    return LocalFit(*parts)
