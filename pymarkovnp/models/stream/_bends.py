"""Bends that a stream's bandwidth cannot follow, as its sums show them.

A stream cannot go back to a narrower bandwidth. But each point has the curvature of a local quadratic, which is
exact for a log-linear truth, and is the same at all points for a quadratic one. Where the curvatures of
neighbouring points disagree, the correction for bias leaves some behind. Their second difference estimates that
remainder, so intervals can take it out and pay for its noise. A bend much narrower than the window is not
recovered in this way, so a clear disagreement also brings a warning.

Lengths are in `CountSmoother.units`, which are about a standard deviation of the kernel.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy import special

from pymarkovnp._groups import combine
from pymarkovnp._types import Array
from pymarkovnp.estimate._kernels import Kernel
from pymarkovnp.estimate._local import LocalFit
from pymarkovnp.estimate._uncertainty import Uncertainty
from pymarkovnp.models.stream._correlation import influence_terms
from pymarkovnp.models.stream._smoother import CountSmoother
from pymarkovnp.results.chain._surface import Local
from pymarkovnp.results.kernel._resolution import IntervalSmoother, Resolution, as_estimated
from pymarkovnp.results.kernel._surface import KernelSurface
from pymarkovnp.terms._covariates import Points

_REACHES = (1.0, 1.5, 2.0)  # to the neighbours that are compared; the first that exist give the correction
_NEAREST = 0.6  # closer points have nearly the same noise, so that their correlation would have to be exact
_FARTHEST = 3.0  # points further apart say nothing about one window
_FEWEST_PAIRS = 20  # effective ones in a window; with fewer, a curvature is far from normal
_LEVEL_TO_SHARPEN = 0.2  # generous, as a missed bend costs coverage and a false alarm only width
_LEVEL_TO_WARN = 0.005  # stricter would miss many of the bends that the correction cannot recover
_GAIN = 2.0  # a second difference over whole windows shows only about half of a narrow bend's remainder
_BAND_GAIN = 4.0  # a band spans the plain one too, so it can afford to overshoot for the sake of a steep rise
_ADVISED_SHARE = 1 / 4  # of the bandwidth; the sums do not show how much narrower than a window a bend is
_QUADRATURE_NODES = 401


def _remainder_factor(kernel: Kernel) -> float:
    """Minus the bias of a local quadratic, over the second derivative of its square's coefficient."""
    u = np.linspace(-kernel.reach, kernel.reach, _QUADRATURE_NODES)
    fourth, sixth = (np.average((u**2 / kernel.variance) ** power, weights=kernel(u)) for power in (2, 3))
    return float((sixth - fourth**2) / (fourth - 1) / 12)


def _neighbours(position: Array, reach: float) -> Array:
    """(2, points): the points of a line nearest to `reach` below and above each one, or -1 if none will do."""
    found = []
    for side in (-1, 1):
        distance = side * (position - position[:, None])
        miss = np.where((distance >= _NEAREST) & (distance <= _FARTHEST), np.abs(distance - reach), np.inf)
        found.append(np.where(np.isfinite(miss.min(axis=1)), miss.argmin(axis=1), -1))
    return np.array(found)


def _second_difference(position: Array) -> Array:
    """Weights that give a second derivative from values at (stencils, 3) positions."""
    others = [np.roll(position, shift, axis=1) for shift in (1, 2)]
    return 2 / ((position - others[0]) * (position - others[1]))


@dataclass(frozen=True, eq=False)
class _Curvatures:
    """One stratum's coefficients of the square of one term, at all points of its grid."""

    smoother: CountSmoother
    term: int
    estimate: Array  # (points, moves)
    error: Array  # (points, moves); the larger of the model's and the robust one
    lines: list[Array]  # the points with enough data, in sets that differ only in the term

    @classmethod
    def along(cls, smoother: CountSmoother, term: int) -> "_Curvatures":
        """Points that have no neighbour are passed over."""
        grid = smoother.grid
        mass = smoother.weights.sum(axis=1)
        rows = np.flatnonzero(mass**2 > _FEWEST_PAIRS * smoother.squared_weights.sum(axis=1))
        _, line = np.unique(np.delete(grid[rows], term, axis=1), axis=0, return_inverse=True)
        lines = [rows[line.ravel() == k] for k in np.flatnonzero(np.bincount(line.ravel()) > 1)]
        estimate, error = np.zeros((2, len(grid), smoother.chain.n_moves))
        column = smoother.square_column(term)
        for points in lines:
            for point, theta in zip(points, smoother.fit(grid[points]).theta, strict=True):
                estimate[point], model, robust = smoother.coefficient(smoother.expand(point, theta), column)
                error[point] = np.sqrt(np.maximum(np.diag(model), np.diag(robust)))
        return cls(smoother, term, estimate, error, lines)

    @cached_property
    def position(self) -> Array:
        """Each point's place along the term."""
        return self.smoother.grid[:, self.term] / self.smoother.units[self.term]

    @property
    def n_tests(self) -> int:
        """About how many independent comparisons there are: one for each move, in each window."""
        windows = np.rint((self.smoother.grid - self.smoother.grid.min(axis=0)) / self.smoother.units)
        return len(combine(list(windows.T), len(windows))[1]) * self.smoother.chain.n_moves

    @cached_property
    def disagreement(self) -> Array:
        """The largest z-score of a difference between two neighbours, and of a second difference of three."""
        smoother = self.smoother
        # At the edge of the data a window is lopsided, and its curvature is that of its middle.
        middle = self.position + smoother.offsets(smoother.moments[:, 0].sum(axis=2))[0][:, self.term]
        largest = np.zeros(2)
        for line in self.lines:
            between = smoother.correlation(line, smoother.square_column(self.term))
            for reach in _REACHES:
                below, above = _neighbours(self.position[line], reach)
                stencil = np.column_stack([below, np.arange(len(line)), above])
                two = stencil[above >= 0, 1:]
                three = stencil[(below >= 0) & (above >= 0)]
                three = three[(np.diff(middle[line[three]], axis=1) > 0).all(axis=1)]
                first = self._largest_score(line, between, two, np.tile([-1.0, 1.0], (len(two), 1)))
                second = self._largest_score(line, between, three, _second_difference(middle[line[three]]))
                largest = np.maximum(largest, [first, second])
        return largest

    def _largest_score(self, line: Array, between: Array, stencil: Array, weights: Array) -> float:
        """Over the moves, and the weighted sums of the curvatures at each row of `stencil`."""
        points = line[stencil]
        total = np.einsum("sa,sam->sm", weights, self.estimate[points])
        noise = weights[:, :, None] * self.error[points]
        among = between[stencil[:, :, None], stencil[:, None, :]]
        variance = np.einsum("sam,sab,sbm->sm", noise, among, noise)
        return float(np.max(np.abs(total[variance > 0]) / np.sqrt(variance[variance > 0]), initial=0))

    @cached_property
    def remainder(self) -> tuple[Array, Array]:
        """(points, 3) points and weights, whose sum of curvatures corrects each point; 0 without neighbours."""
        stencil = np.repeat(np.arange(len(self.position))[:, None], 3, axis=1)
        weights = np.zeros(stencil.shape)
        for line in self.lines:
            below, above = _neighbours(self.position[line], _REACHES[0])
            inner = (below >= 0) & (above >= 0)
            stencil[line[inner]] = np.column_stack([line[below], line, line[above]])[inner]
            weights[line[inner]] = _second_difference(self.position[stencil[line[inner]]])
        return stencil, _remainder_factor(self.smoother.kernel) * weights


@dataclass(frozen=True, eq=False)
class SharpenedSmoother(CountSmoother):
    """Its intervals also take out the bias that the local quadratic leaves along one term."""

    curvatures: _Curvatures
    gain: float = _GAIN  # the multiple of the estimated remainder that is taken out

    @classmethod
    def of(cls, curvatures: _Curvatures) -> "SharpenedSmoother":
        """The smoother that has these curvatures."""
        plain = curvatures.smoother
        return cls(**{part.name: getattr(plain, part.name) for part in fields(plain)}, curvatures=curvatures)

    def _correlation_of_parts(self, rows: Array, used: Array) -> Array:
        """Among the corrected estimates at `rows`, followed by the curvatures at `used`."""
        columns = np.repeat([0, self.square_column(self.curvatures.term)], [len(rows), len(used)])
        return self.correlation(np.concatenate([rows, used]), columns)

    def _between(self, rows: Array, noise: Array) -> Array:
        """The correlation between the sharpened estimates, given the (rows, 3) `noise` of their curvatures."""
        stencil, _ = self.curvatures.remainder
        used, place = np.unique(stencil[rows], return_inverse=True)
        loading = np.eye(len(rows), len(rows) + len(used))
        np.add.at(loading, (np.arange(len(rows))[:, None], len(rows) + place.reshape(-1, 3)), noise)
        covariance = loading @ self._correlation_of_parts(rows, used) @ loading.T
        scale = np.sqrt(np.diag(covariance))
        return covariance / scale / scale[:, None]

    def uncertainty(self, points: Array, fit: LocalFit, groups: int = 0) -> Uncertainty:
        """The plain one, moved by the remainder and widened by its noise."""
        plain = super().uncertainty(points, fit)
        rows = self.locate(points)
        stencil, weights = (part[rows] for part in self.curvatures.remainder)
        weights = self.gain * weights
        shift = plain.shift + np.einsum("ra,ram->rm", weights, self.curvatures.estimate[stencil])

        # (rows, 4, moves): the deviations of the estimate and of each weighted curvature, over the first.
        error = np.sqrt(np.diagonal(plain.model, axis1=1, axis2=2))[:, None]
        noise = np.concatenate([error, weights[:, :, None] * self.curvatures.error[stencil]], axis=1) / error
        among = [self._correlation_of_parts(rows[k, None], stencil[k]) for k in range(len(rows))]
        widening = np.sqrt(np.maximum(np.einsum("ram,rab,rbm->rm", noise, among, noise), 1))
        factor = widening[:, :, None] * widening[:, None, :]
        model = plain.model * factor
        influence = None
        if groups:
            influence = influence_terms(self._between(rows, np.median(noise[:, 1:], axis=2)), model)
        return replace(plain, shift=shift, robust=plain.robust * factor, model=model, influence=influence)


def _for_band(smoother: IntervalSmoother | None) -> IntervalSmoother | None:
    if smoother is None or not isinstance(smoother.corrector, SharpenedSmoother):
        return smoother
    return replace(smoother, corrector=replace(smoother.corrector, gain=_BAND_GAIN))


def _critical(level: float, scans: Sequence[_Curvatures]) -> float:
    """Bonferroni's two-sided bound on all the z-scores."""
    return float(-special.ndtri(level / (2 * sum(scan.n_tests for scan in scans))))


@dataclass(frozen=True, eq=False)
class StreamSurface(KernelSurface):
    """The rate surface of a stream, whose intervals look for bends in its sums."""

    @cached_property
    def resolution(self) -> Resolution:
        """Each stratum is sharpened along the term whose curvatures disagree most, if they seem to."""
        by_stratum = {
            stratum: [_Curvatures.along(one, int(term)) for term in np.flatnonzero(np.isfinite(one.units))]
            for stratum, one in enumerate(self.smoothers)
            if isinstance(one, CountSmoother) and np.isfinite(one.units).any()
        }
        smoothers = as_estimated(self.smoothers)
        for stratum, scans in by_stratum.items():
            clearest = max(scans, key=lambda scan: scan.disagreement.max())
            if clearest.disagreement.max() > _critical(_LEVEL_TO_SHARPEN, scans):
                smoothers[stratum] = IntervalSmoother(clearest.smoother, SharpenedSmoother.of(clearest))
        # A first difference alone is no cause to warn: a cubic has one, and the local quadratic follows a cubic.
        scans = [scan for own in by_stratum.values() for scan in own]
        bent = {scan.term for scan in scans if scan.disagreement[1] > _critical(_LEVEL_TO_WARN, scans)}
        return Resolution(smoothers, [self._doubt(term) for term in sorted(bent)])

    def band_uncertainty(self, points: Points, groups: int) -> Iterator[Local]:
        """Where a stratum is sharpened, a band also spans a bolder correction."""
        yield from super().band_uncertainty(points, groups)
        bolder = [_for_band(one) for one in self.resolution.smoothers]
        if bolder != self.resolution.smoothers:
            yield from self._uncertainty(points, groups, bolder)

    def _doubt(self, term: int) -> str:
        name = self.setting.design.numeric_names[term]
        bandwidth = self.options.bandwidth[term]
        return (
            f"The bandwidth of {bandwidth:.3g} for {name!r} smooths away a bend that the data show, so intervals "
            f"may miss the truth there. Stream the data again with a fixed bandwidth of about "
            f"{_ADVISED_SHARE * bandwidth:.2g} for it."
        )
