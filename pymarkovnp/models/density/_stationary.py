"""The stationary density: one projection estimator chosen by penalised contrast, or an average of several."""

from dataclasses import dataclass
from math import ceil, isqrt

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.estimate._bases import Basis, Histogram, Legendre, Piecewise, Trigonometric, gauss_nodes
from pymarkovnp.estimate._wavelets import Wavelet
from pymarkovnp.models.density._longrun import Blocks, memory
from pymarkovnp.models.density._options import ProjectionOptions
from pymarkovnp.models.density._projection import Projection, best, inside, project, rounding_step, unround, water_level
from pymarkovnp.models.density._table import TINY

MAX_AUTOMATIC = 1024
_MAX_TRIGONOMETRIC = 257  # these two bases are dense, so large spaces are slow
_MAX_LEGENDRE = 24
_LEAST_AUTOMATIC = 16
_WAVE_DIMENSIONS = sorted({2 * int(1.15**k) + 1 for k in range(60)})  # whole frequencies, ever sparser
_LEAST_WEIGHT = 1e-3  # an estimate with less is not worth evaluating
_END_SPACINGS = 3  # gaps between extreme values, whose mean is the local spacing
_LEAST_CELLS = 1024  # of the distribution function
_CELLS_PER_FUNCTION = 8
_LOW_DENSITY = 0.01  # of the peak
_LEVEL_SLACK = 1e-15  # these three are for rounding
_SLACK = 1e-9
_LIMIT_SLACK = 1e-6


@dataclass(frozen=True)
class StationaryFit:
    """A weighted sum of projections on `support`, less a constant and cut off at zero if it is to be non-negative."""

    support: tuple[float, float]
    estimates: list[Projection]
    weights: Array
    parts: list[Projection]
    level: float | None
    cumulative: Array  # the distribution function at equal steps across the support
    memory: float
    limit: int
    floor: Array  # for each step, a density on the unit interval that is added for stray observations

    def with_floor(self, density: Array, x: Array) -> Array:
        """Mix the floor into the projections' density at `x`."""
        low, high = self.support
        u = (x - low) / (high - low)
        floor = self.floor[_cell_of(u, len(self.floor))] * inside(u[:, None])
        return (1 - self.floor.mean()) * density + floor / (high - low)

    @property
    def leader(self) -> Projection:
        """The estimate with the least criterion."""
        return self.estimates[best(self.estimates)]

    def pdf(self, x: Array) -> Array:
        """The density at a flat array of points."""
        low, high = self.support
        u = ((x - low) / (high - low))[:, None]
        values = np.sum([part(u) for part in self.parts], axis=0)
        if self.level is not None:
            values = np.maximum(values - self.level, 0) * inside(u)
        return self.with_floor(values / (high - low), x)

    def cdf(self, x: Array) -> Array:
        """The distribution function at a flat array of points."""
        return np.interp(x, np.linspace(*self.support, len(self.cumulative)), self.cumulative)

    def quantile(self, q: Array) -> Array:
        """Where the distribution function first reaches `q`; NaN if that is outside the support."""
        rising = np.maximum.accumulate(self.cumulative)
        cell = np.clip(np.searchsorted(rising, q - _LEVEL_SLACK), 1, len(rising) - 1)
        mass = np.maximum(rising[cell] - rising[cell - 1], TINY)
        within = np.clip((q - rising[cell - 1]) / mass, 0, 1)
        low, high = self.support
        x = low + (cell - 1 + within) / (len(rising) - 1) * (high - low)
        return np.where((q >= rising[0] - _SLACK) & (q <= rising[-1] + _SLACK), x, np.nan)


def _cell_of(u: Array, cells: int) -> Array:
    return np.minimum((u.clip(0, 1) * cells).astype(np.intp), cells - 1)


def _floor(u: Array, parts: list[Projection], level: float, curve: Array) -> Array:
    """Spread the observations at which the estimate is zero over the stretch of low density about each."""
    heights = curve.reshape(-1, 2).min(axis=1)
    is_low = heights < _LOW_DENSITY * heights.max()
    cell = _cell_of(u, len(heights))
    doubtful = np.flatnonzero(is_low[cell])
    is_stray = np.sum([part(u[doubtful, None]) for part in parts], axis=0) <= level
    stretch = np.cumsum(np.diff(is_low, prepend=is_low[0]))
    strays = np.bincount(stretch[cell[doubtful[is_stray]]], minlength=stretch[-1] + 1)
    return (strays / len(u) * len(heights) / np.bincount(stretch))[stretch]


def _automatic_limit(u: Array) -> int:
    """A dimension that resolves the densest tenth of the data, but not their rounding."""
    distinct = np.unique(u)
    if len(distinct) < 3:
        return 3
    tenth = max(len(distinct) // 10, 2)
    narrowest = float((distinct[tenth:] - distinct[:-tenth]).min())
    resolving = max(len(u) ** (1 / 3) / (4 * narrowest), _LEAST_AUTOMATIC)
    wanted = min(resolving, 0.5 / rounding_step(u), len(u) / 2)
    return int(np.clip(wanted + _LIMIT_SLACK, 3, MAX_AUTOMATIC))


def _collection(options: ProjectionOptions, limit: int) -> list[tuple[Basis, list[int]]]:
    """The bases to try, each with its dimensions."""
    if not options.averages:
        capped = options.basis == "trigonometric" and options.max_dimension == "auto"
        return options.collection(min(limit, _MAX_TRIGONOMETRIC) if capped else limit)
    pieces = Piecewise(options.degree)
    spaces: list[tuple[Basis, list[int]]] = [
        (Trigonometric(), [d for d in _WAVE_DIMENSIONS if d <= min(limit, _MAX_TRIGONOMETRIC)]),
        (Legendre(), Legendre().dimensions(min(limit, _MAX_LEGENDRE))[min(limit - 1, 2) :]),
        (Histogram(), Histogram().dimensions(limit)[2:]),
        (pieces, pieces.dimensions(limit)[1:] if options.degree else []),
        (Wavelet(), Wavelet().dimensions(limit)),
    ]
    return [(basis, dimensions) for basis, dimensions in spaces if dimensions]


def _combine(estimates: list[Projection], weights: Array) -> list[Projection]:
    """The terms of a weighted sum. Spaces that share their first functions make one term."""
    terms: dict[tuple[Basis, int], Array] = {}
    for estimate, weight in zip(estimates, weights, strict=True):
        shared = isinstance(estimate.basis, Trigonometric | Legendre)
        size = max(e.dimension for e in estimates if e.basis == estimate.basis) if shared else estimate.dimension
        total = terms.setdefault((estimate.basis, size), np.zeros(size))
        total[: estimate.dimension] += weight * estimate.coefficients
    return [Projection(basis, coefficients, np.nan, np.nan) for (basis, _), coefficients in terms.items()]


def exponential_weights(estimates: list[Projection]) -> Array:
    """Weights that fall by a factor e when the criterion rises by the best estimate's penalty per coefficient."""
    leader = estimates[best(estimates)]
    temperature = max(leader.penalty / max(leader.dimension - 1, 1), _SLACK * abs(leader.contrast))
    weights = np.exp(-np.array([estimate.criterion - leader.criterion for estimate in estimates]) / temperature)
    weights[weights < _LEAST_WEIGHT] = 0
    return weights / weights.sum()


def _support(x: Array, options: ProjectionOptions) -> tuple[float, float]:
    """The sample's range. An average reaches further by the local spacing, as the range is always too short.

    A series that is never negative stays so.
    """
    if options.support or not options.averages:
        return options.support or (float(x.min()), float(x.max()))
    distinct = np.unique(x)
    k = min(_END_SPACINGS, len(distinct) - 1)
    low, high = distinct[[0, -1]]
    below = low - (distinct[k] - low) / k
    above = high + (high - distinct[-1 - k]) / k
    return float(max(below, 0) if low >= 0 else below), float(above)


def fit_stationary(x: Array, options: ProjectionOptions, nonnegative: bool) -> StationaryFit:
    """Estimate the density of a series in time order."""
    low, high = _support(x, options)
    u = ((x - low) / (high - low))[:, None]
    within = inside(u)
    limit = options.limit(paper=isqrt(len(x))) or _automatic_limit(u[within, 0])
    u = unround(u) if options.averages else u
    steps = memory(x)
    blocks = Blocks.of(len(x), steps)
    estimates = [
        estimate
        for basis, dimensions in _collection(options, limit)
        for estimate in project(basis, dimensions, u, blocks, options.penalty, high - low)
    ]
    weights = exponential_weights(estimates) if options.averages else np.eye(1, len(estimates), best(estimates))[0]
    used = [estimates[k] for k in np.flatnonzero(weights)]
    # The cells of the quadrature must not straddle a break of any basis in use.
    largest = max(estimate.dimension for estimate in used)
    unit = options.dimension or 1 << (largest - 1).bit_length()
    nodes, quadrature = gauss_nodes(unit * max(_CELLS_PER_FUNCTION, ceil(_LEAST_CELLS / unit)))
    parts = _combine(used, weights[weights > 0])
    curve = np.sum([part(nodes[:, None]) for part in parts], axis=0)
    level = None
    if nonnegative:
        level = float(water_level(curve, quadrature, within.mean()))
        curve = np.maximum(curve - level, 0)
    floor = np.zeros(len(nodes) // 2)
    if level is not None and options.averages and within.all():
        floor = _floor((x - low) / (high - low), parts, level, curve)
        curve = (1 - floor.mean()) * curve + floor.repeat(2)
    cumulative = np.mean(x < low) + np.append(0, np.cumsum(curve * quadrature)[1::2])
    if nonnegative:
        cumulative = np.minimum(cumulative, 1)
    return StationaryFit((low, high), estimates, weights, parts, level, cumulative, steps, limit, floor)
