"""The law of the standardised residuals: a kernel estimate, blended with a Student law for its tails."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, special

from pymarkovnp._types import Array
from pymarkovnp.estimate._bandwidths import bandwidth_ladder, spread
from pymarkovnp.models.density._lattice import gaussian
from pymarkovnp.models.density._table import KNEE, unwarp, warp

BODY = 3.0  # scales, beyond which a residual is in the tail
_POINTS = 4096
_MARGIN = 12.0  # beyond the residuals, on the warped scale: a factor of e⁴, which leaves no mass to speak of
_FITTED_RESIDUALS = 1000  # quantiles to which the Student law is fitted
_STUDENT_DF = (2.5, 4.0, 6.0, 10.0, 20.0, 100.0)
_STUDENT_STEPS = 8
_BLENDS = np.array([1.0, 0.7, 0.4, 0.2, 0.1, 0.03])  # weights of the Student law, the smoothest first
_HURDLE = 2.0  # the log likelihood that a kernel estimate has to gain, for the luck in choosing one
_RUNG_HURDLE = 0.5  # and each narrower kernel
_WIDEST = 0.6  # kernel, in spreads
_FINEST = 0.3  # times the cube root of 1/n
_WIDTH_RATIO = 0.7
_OUTLIER_DF = 3.0  # the law of one imagined residual, so that no value is ever near impossible
_LEAST_SPREAD = 1e-3


def stretched(z: Array, scale: Array, tail_scale: float) -> Array:
    """Residuals in the response's units. Beyond `BODY` their scale is at most `tail_scale`."""
    body = np.clip(z, -BODY, BODY)
    return scale * body + np.minimum(scale, tail_scale) * (z - body)


def unstretched(residuals: Array, scale: Array, tail_scale: float) -> Array:
    """The inverse of `stretched`."""
    body = np.clip(residuals, -BODY * scale, BODY * scale)
    return body / scale + (residuals - body) / np.minimum(scale, tail_scale)


def _log_student(z: Array, df: float | Array) -> Array:
    constant = -special.betaln(df / 2, 0.5) - np.log(df) / 2
    return constant - (df + 1) / 2 * np.log1p(z**2 / df)


def fit_student(z: Array) -> tuple[float, float, float]:
    """The centre, scale and degrees of freedom of a Student law, by EM over a few degrees of freedom."""
    ordered = np.sort(z)
    if len(z) > _FITTED_RESIDUALS:
        ordered = ordered[((np.arange(_FITTED_RESIDUALS) + 0.5) * len(z) / _FITTED_RESIDUALS).astype(np.intp)]
    df = np.array(_STUDENT_DF)[:, None]
    centre = np.full(df.shape, ordered[len(ordered) // 2])
    scale = np.full(df.shape, max(spread(ordered), _LEAST_SPREAD))
    for _ in range(_STUDENT_STEPS):
        weight = 1 / (df + np.square((ordered - centre) / scale))
        weight /= weight.sum(axis=1, keepdims=True)
        centre = (weight @ ordered)[:, None]
        variance = np.sum(weight * np.square(ordered - centre), axis=1, keepdims=True)
        scale = np.maximum(np.sqrt(variance), _LEAST_SPREAD)
    best = np.argmax(np.sum(_log_student((ordered - centre) / scale, df) - np.log(scale), axis=1))
    return float(centre[best, 0]), float(scale[best, 0]), float(df[best, 0])


@dataclass(frozen=True)
class ResidualLaw:
    """The law of centre + unit · unwarp(w), where w has `density` on an even `grid`."""

    centre: float
    unit: float
    grid: Array
    density: Array
    width: float  # of the kernel, on the grid's scale
    least_width: float  # that the rounding of the data allows
    student_weight: float
    student_df: float

    @property
    def step(self) -> float:
        """The spacing of the grid."""
        return float(self.grid[1] - self.grid[0])

    @cached_property
    def cumulative(self) -> Array:
        """The distribution function on the grid."""
        total = np.append(0, np.cumsum(self.density[1:] + self.density[:-1]))
        return total / total[-1]

    @cached_property
    def values(self) -> Array:
        """The residuals on the grid."""
        return self.centre + self.unit * unwarp(self.grid, KNEE)

    @cached_property
    def mean(self) -> float:
        """The mean."""
        return float(self.density @ self.values / self.density.sum())

    @cached_property
    def body_mean(self) -> float:
        """The mean of the residuals once they are held within the body."""
        return float(self.density @ self.values.clip(-BODY, BODY) / self.density.sum())

    def warped(self, z: Array) -> tuple[Array, Array]:
        """Residuals on the grid's scale, and the slope of that map."""
        standard = (z - self.centre) / self.unit
        return warp(standard, KNEE), 1 / (self.unit * np.hypot(1, standard / KNEE))

    def logpdf(self, z: Array) -> Array:
        """The log density. Beyond the grid it falls as a power."""
        w, slope = self.warped(z)
        beyond = np.abs(w - w.clip(self.grid[0], self.grid[-1]))
        return np.interp(w, self.grid, np.log(self.density)) - _OUTLIER_DF * beyond / KNEE + np.log(slope)

    def cdf(self, z: Array) -> Array:
        """The distribution function."""
        return np.interp(z, self.values, self.cumulative)

    def quantile(self, q: Array) -> Array:
        """Its inverse."""
        return np.interp(q, self.cumulative, self.values)


def binned(w: Array, grid: Array) -> Array:
    """Share each value between the two nearest points of the grid."""
    position = (w - grid[0]) / (grid[1] - grid[0])
    cell = position.astype(np.intp)
    share = position - cell
    return np.bincount(cell, 1 - share, len(grid)) + np.bincount(cell + 1, share, len(grid))


def _kernel_sums(counts: Array, widths: Array, step: float) -> Array:
    """For each width, the sum of the residuals' kernels on the grid. The margins keep them from wrapping round."""
    frequencies = 2 * np.pi * fft.rfftfreq(len(counts), step)
    sums = fft.irfft(fft.rfft(counts) * gaussian(np.square(widths[:, None] * frequencies)), len(counts))
    return np.maximum(sums, 0) / step


def fit_residual_law(z: Array, least_width: float) -> ResidualLaw:
    """Choose the kernel's width and the blend by leave-one-out likelihood. `least_width` is in the units of z."""
    centre, unit, df = fit_student(z)
    w = warp((z - centre) / unit, KNEE)
    grid = np.linspace(w.min() - _MARGIN, w.max() + _MARGIN, _POINTS)
    step = grid[1] - grid[0]
    size = len(z)

    def student(df: float) -> Array:
        return np.exp(_log_student(unwarp(grid, KNEE), df)) * np.cosh(grid / KNEE)

    least = max(least_width / unit, _FINEST * size ** (-1 / 3), 2 * step)
    widths = bandwidth_ladder(max(_WIDEST, min(least, 2.0)), _WIDTH_RATIO, least, fewest=1)
    counts = binned(w, grid)
    seen = np.flatnonzero(counts)
    own = 1 / (np.sqrt(2 * np.pi) * widths[:, None])
    left_out = np.maximum(_kernel_sums(counts, widths, step)[:, seen] - own, 0) / (size - 1)
    parametric = student(df)
    outlier = student(_OUTLIER_DF) / (size + 1)
    blends = _BLENDS[:, None, None]
    scores = np.log(blends * parametric[seen] + (1 - blends) * left_out + outlier[seen]) @ counts[seen]
    scores[0] += _HURDLE
    scores -= _RUNG_HURDLE * np.arange(len(widths))
    blend, rung = np.unravel_index(scores.argmax(), scores.shape)
    weight = float(_BLENDS[blend])
    width = float(widths[rung])

    shrink = 1 / np.sqrt(1 + width**2 / max(w.var(), _LEAST_SPREAD))  # so that smoothing adds no variance
    drawn_in = binned(w.mean() + shrink * (w - w.mean()), grid)
    (smooth,) = _kernel_sums(drawn_in, np.array([max(shrink * width, step)]), step) / size
    density = weight * parametric + (1 - weight) * smooth + outlier
    return ResidualLaw(centre, unit, grid, density / (density.sum() * step), width, least_width / unit, weight, df)
