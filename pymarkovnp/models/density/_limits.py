"""Confidence limits for a density, from its average over a window too narrow for the bias to matter.

Limits about a selected estimate would ignore both its bias and the selection. So the estimate only
sets the window, and the limits are those for a weighted count of the observations in it.
"""

import numpy as np
from scipy import fft, special

from pymarkovnp._types import Array
from pymarkovnp.estimate._bandwidths import spread
from pymarkovnp.inference._bands import band_critical, normal_critical
from pymarkovnp.models.density._kernel import KernelFit
from pymarkovnp.models.density._lattice import gaussian
from pymarkovnp.models.density._longrun import Blocks
from pymarkovnp.models.density._projection import ROUNDING_WIDTH, rounding_step
from pymarkovnp.models.density._stationary import StationaryFit
from pymarkovnp.models.density._table import TINY

ROUGHNESS = 0.5 / np.sqrt(np.pi)  # the integral of the squared Gaussian kernel
_BIAS_SHARE = 0.02  # the window's integrated squared bias, as a share of its integrated variance
_NARROWINGS = 1.1 ** np.arange(40)  # the windows tried, as divisors of the widest
REFERENCE = 0.7  # the widest window, in spreads, before it shrinks with the sample
_LEAST_COUNT = 1.5  # a smaller weighted count may be the kernel's tail alone, so its lower limit is 0
_BAND_POINTS = 200  # a band's critical value is computed on at most this many points

# For the stationary density.
_CELLS = 4096
_LEAST_CELLS = 1.5  # in a window
_PILOT_NARROWING = 4  # of the window at which the effective sample size is measured
_MOST_NARROWING = 8
_INFLATION_WIDTHS = 3  # windows over which the inflation by dependence is smoothed
_INFLATION_PRIOR = 5  # observations that its overall value counts as
_LEAST_INFLATION = 0.1
_NEGLIGIBLE = 1e-12

# For the transition density.
_MIN_LOCAL = 10  # observations within two widths of the state
_TRUST = 0.35  # a window's share of a bandwidth, in a sample of up to _SMALL_SAMPLE
_SMALL_SAMPLE = 200
_MOST_EXTRA_TRUST = 1.5
_LEAST_BINOMIAL = 0.3
_SHARP_BEND = 0.4  # a second difference of the location, in scales
_NARROW_BANDWIDTH = 0.3  # only a mean that needs a narrower one than this can hide a jump


def blur(values: Array, width: float) -> Array:
    """Smooth along the last axis by a Gaussian kernel of `width` cells, reflected at both ends."""
    frequencies = np.pi * np.arange(values.shape[-1]) / values.shape[-1]
    return fft.idct(fft.dct(values) * gaussian(np.square(width * frequencies)))


def window(masses: Array, size: float, widest: float) -> float:
    """The widest window, in cells, whose bias is negligible for a sample of `size` from these cell probabilities."""
    widths = widest / _NARROWINGS
    frequencies = np.pi * np.arange(len(masses)) / len(masses)
    lost = np.expm1(-0.5 * np.square(widths[:, None] * frequencies))
    squared_bias = lost**2 @ fft.dct(masses, norm="ortho") ** 2
    negligible = squared_bias <= _BIAS_SHARE * ROUGHNESS / (size * widths)
    return float(widths[negligible.argmax() if negligible.any() else -1])


def count_limits(average: Array, unit: Array, tail: float) -> tuple[Array, Array]:
    """Jeffreys' limits for a mean that varies as `unit` times a Poisson count."""
    count = np.maximum(average, 0) / unit
    lower = np.where(count > _LEAST_COUNT, special.gammaincinv(count + 0.5, tail), 0)
    return unit * lower, unit * special.gammainccinv(count + 0.5, tail)


def band_points(values: Array) -> Array:
    """Few enough of the distinct values to simulate a critical value on."""
    distinct = np.unique(values)
    return distinct[np.unique(np.linspace(0, len(distinct) - 1, _BAND_POINTS).astype(np.intp))]


def _inflated_unit(average: Array, errors: Array, size: int, width: float) -> Array:
    """What one independent observation adds to the window's average about each cell.

    Dependence inflates the variance of a count. The factor is smoothed, and drawn to its mean where
    data are few.
    """
    centres = np.arange(_CELLS) + 0.5
    to_edge = np.minimum(centres, _CELLS - centres)
    unit = ROUGHNESS / (size * width) * (1 + np.exp(-np.square(to_edge / width)))
    variance = np.square(errors).mean(axis=0)
    independent = np.maximum(average, 0) * unit
    overall = max(variance.sum() / independent.sum(), _LEAST_INFLATION)
    prior = _INFLATION_PRIOR * overall * unit**2
    reach = _INFLATION_WIDTHS * width
    return unit * (blur(variance, reach) + overall * prior) / (blur(independent, reach) + prior)


def _stationary_critical(position: Array, errors: Array, width: float, alpha: float, rng: np.random.Generator) -> float:
    chosen = band_points(position)
    overlap = np.exp(-np.square((chosen[:, None] - chosen) / (2 * width)))
    sampled = errors[:, np.minimum(chosen.astype(np.intp), _CELLS - 1)]
    sampled /= np.maximum(np.linalg.norm(sampled, axis=0), _NEGLIGIBLE * np.abs(errors).max() + TINY)
    # The sampled correlations have low rank and would understate the maximum; the windows' own make up for it.
    return band_critical(sampled.T @ sampled + overlap, alpha, rng)


def stationary_limits(
    x: Array, pilot: StationaryFit, points: Array, alpha: float, rng: np.random.Generator | None
) -> tuple[Array, Array]:
    """Limits for the stationary density at `points`; simultaneous if there is a generator."""
    low, high = pilot.support
    size = len(x)
    cell = (high - low) / _CELLS
    blocks = Blocks.of(size, pilot.memory)
    within = (x >= low) & (x <= high)
    keys = blocks.labels * _CELLS + np.clip((x - low) / cell, 0, _CELLS - 1).astype(np.intp)
    sums = np.bincount(keys[within], minlength=(len(blocks.edges) - 1) * _CELLS).reshape(-1, _CELLS)
    shares, errors = blocks.mean_and_errors(sums)

    widest = REFERENCE * spread(x) * size**-0.2 / cell
    narrow = max(widest / _PILOT_NARROWING, _LEAST_CELLS)
    effective_size = ROUGHNESS / narrow / max(np.square(blur(errors, narrow)).mean(axis=0).sum(), TINY)
    masses = np.diff(pilot.cdf(np.linspace(low, high, _CELLS + 1)))
    width = window(masses, min(effective_size, size), widest)
    width = max(width, widest / _MOST_NARROWING, ROUNDING_WIDTH * rounding_step(x) / cell, _LEAST_CELLS)
    average = blur(shares, width)
    errors = blur(errors, width)

    position = np.clip((points - low) / cell, 0, _CELLS)
    critical = normal_critical(alpha) if rng is None else _stationary_critical(position, errors, width, alpha, rng)
    tail = special.ndtr(special.stdtrit(2 * blocks.df, special.ndtr(-critical)))
    centres = np.arange(_CELLS) + 0.5
    unit = np.interp(position, centres, _inflated_unit(average, errors, size, width))
    lower, upper = count_limits(np.interp(position, centres, average), unit, tail)
    return lower * ((points >= low) & (points <= high)) / cell, upper / cell


def _trust(size: int) -> float:
    """How wide a window may be beside a bandwidth. A small sample's fit misses features, so it earns less."""
    return _TRUST * float(np.clip((size / _SMALL_SAMPLE) ** 0.2, 1, _MOST_EXTRA_TRUST))


def local_weights(x: Array, pilot: KernelFit, given: Array, stretch: float = 1.0) -> Array:
    """Gaussian weights, of sum 1, for the observations near `given`: near enough that the fit's errors cancel."""
    size, terms = x.shape
    coordinates = pilot.table.coordinates
    reference = REFERENCE * size ** (-1 / (4 + terms))
    narrowest = pilot.bandwidths.min(axis=0) * np.diag(coordinates.matrix)
    widths = np.minimum(stretch * _trust(size) * narrowest, reference)
    squares = np.square((coordinates(x) - coordinates(given)) / widths).sum(axis=1)
    last = min(_MIN_LOCAL, size) - 1
    widening = max(np.partition(squares, last)[last] / 2**2, 1)
    weights = gaussian(squares / widening)
    return weights / weights.sum()


def is_abrupt(pilot: KernelFit, given: Array) -> bool:
    """Whether the location bends, within two bandwidths of `given`, by much of the scale. It then probably jumps."""
    coordinates = pilot.table.coordinates
    steps = pilot.bandwidths[0] * np.diag(coordinates.matrix)
    offsets = np.arange(-6, 7)
    for step, direction in zip(steps, np.linalg.inv(coordinates.matrix), strict=True):
        if step < _NARROW_BANDWIDTH:
            location, scale = pilot.table.placement(given + np.outer(step * offsets, direction))
            bends = np.diff(location[np.abs(offsets) <= 3], 2)
            if np.abs(bends).max() > _SHARP_BEND * scale.min():
                return True
    return False


def transition_limits(
    x: Array, pilot: KernelFit, given: Array, y: Array, alpha: float, rng: np.random.Generator | None
) -> tuple[Array, Array]:
    """Limits for the transition density from one point at the values `y`; simultaneous if there is a generator.

    Given the past, each term of the weighted count has its mean, so a Markov chain's terms are uncorrelated.
    """
    table = pilot.table
    cells = np.arange(len(table.grid))
    weights = local_weights(x, pilot, given)
    size = 1 / float(weights @ weights)
    position = (pilot.residuals - table.grid[0]) / table.step
    cell = position.astype(np.intp)
    shares = np.bincount(cell, weights * (cell + 1 - position), len(cells))
    shares += np.bincount(cell + 1, weights * (position - cell), len(cells))
    masses = table.rows(given[None])[0] * table.step
    widest = _trust(len(x)) * size**-0.2 / table.step
    width = max(window(masses, size, widest), pilot.least_response_bandwidth / table.step)

    z, slope = table.standardize(y, np.tile(given, (len(y), 1)))
    position = np.clip((z - table.grid[0]) / table.step, 0, cells[-1])
    critical = normal_critical(alpha)
    if rng is not None:
        kernel = gaussian(np.square((band_points(position)[:, None] - cells) / width))
        covariance = (kernel * masses) @ kernel.T - np.outer(kernel @ masses, kernel @ masses)
        critical = band_critical(covariance, alpha, rng)
    # A window that holds a good part of the mass varies less than a Poisson count.
    binomial = np.maximum(1 - blur(masses, width) * width / ROUGHNESS, _LEAST_BINOMIAL)
    unit = ROUGHNESS / (size * width) * np.interp(position, cells, binomial)
    average = np.interp(position, cells, blur(shares, width))
    lower, upper = count_limits(average, unit, special.ndtr(-critical))
    return lower * slope / table.step, upper * slope / table.step
