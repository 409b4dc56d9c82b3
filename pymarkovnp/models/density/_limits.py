"""Confidence limits for a density, from its average over a window too narrow for the bias to matter.

Limits about a selected estimate would ignore both its bias and the selection. So the estimate only sets the
window, and the limits are those for a weighted count of the observations in it.
"""

import numpy as np
from scipy import fft, special

from pymarkovnp._types import Array
from pymarkovnp.estimate._bandwidths import spread
from pymarkovnp.inference._bands import band_critical, normal_critical
from pymarkovnp.models.density._kernel import KernelFit
from pymarkovnp.models.density._longrun import Blocks
from pymarkovnp.models.density._projection import rounding_step
from pymarkovnp.models.density._stationary import StationaryFit

ROUGHNESS = 0.5 / np.sqrt(np.pi)  # the integral of the squared Gaussian kernel
BIAS_SHARE = 0.02  # the window's integrated squared bias, as a share of its integrated variance
CELLS = 4096
MAX_POINTS = 200  # a band's critical value is computed on at most this many points
MIN_LOCAL = 10
SHARP_BEND = 0.4


def _blur(values: Array, width: float) -> Array:
    """Smooth along the last axis by a Gaussian kernel of `width` cells, reflected at both ends."""
    frequencies = np.pi * np.arange(values.shape[-1]) / values.shape[-1]
    return fft.idct(fft.dct(values) * np.exp(-0.5 * np.minimum(np.square(width * frequencies), 200)))


def _window(masses: Array, size: float, widest: float) -> float:
    """The widest window, in cells, whose bias is negligible for a sample of `size` from these cell probabilities."""
    widths = widest / 1.1 ** np.arange(40)
    frequencies = np.pi * np.arange(len(masses)) / len(masses)
    lost = np.expm1(-0.5 * np.square(widths[:, None] * frequencies))
    negligible = lost**2 @ fft.dct(masses, norm="ortho") ** 2 <= BIAS_SHARE * ROUGHNESS / (size * widths)
    return float(widths[negligible.argmax() if negligible.any() else -1])


def _count_limits(average: Array, unit: Array, tail: float) -> tuple[Array, Array]:
    """Jeffreys' limits for a mean that varies as `unit` times a Poisson count."""
    count = np.maximum(average, 0) / unit
    lower = np.where(count > 1.5, special.gammaincinv(count + 0.5, tail), 0)
    return unit * lower, unit * special.gammainccinv(count + 0.5, tail)


def _thin(values: Array) -> Array:
    distinct = np.unique(values)
    return distinct[np.unique(np.linspace(0, len(distinct) - 1, MAX_POINTS).astype(np.intp))]


def stationary_limits(
    x: Array, pilot: StationaryFit, points: Array, alpha: float, rng: np.random.Generator | None
) -> tuple[Array, Array]:
    """Limits for the stationary density at `points`; simultaneous if there is a generator."""
    low, high = pilot.support
    n, cell = len(x), (high - low) / CELLS
    blocks = Blocks.of(n, pilot.memory)
    within = (x >= low) & (x <= high)
    keys = (blocks.labels * CELLS + np.clip((x - low) / cell, 0, CELLS - 1).astype(np.intp))[within]
    sums = np.bincount(keys, minlength=(len(blocks.edges) - 1) * CELLS).reshape(-1, CELLS)
    shares, errors = blocks.mean_and_errors(sums)
    widest = 0.7 * spread(x) * n**-0.2 / cell
    narrow = max(widest / 4, 1.5)
    size = ROUGHNESS / narrow / max(np.square(_blur(errors, narrow)).mean(axis=0).sum(), 1e-300)
    width = _window(np.diff(pilot.cdf(np.linspace(low, high, CELLS + 1))), min(size, n), widest)
    width = max(width, widest / 8, 0.6 * rounding_step(x) / cell, 1.5)
    average, errors = _blur(shares, width), _blur(errors, width)

    # Dependence inflates the variance of a count. The factor is smoothed, and drawn to its mean where data are few.
    centres = np.arange(CELLS) + 0.5
    unit = ROUGHNESS / (n * width) * (1 + np.exp(-np.square(np.minimum(centres, CELLS - centres) / width)))
    variance, independent = np.square(errors).mean(axis=0), np.maximum(average, 0) * unit
    overall = max(variance.sum() / independent.sum(), 0.1)
    prior = 5 * overall * unit**2
    factor = (_blur(variance, 3 * width) + overall * prior) / (_blur(independent, 3 * width) + prior)

    position = np.clip((points - low) / cell, 0, CELLS)
    critical = normal_critical(alpha)
    if rng is not None:
        chosen = _thin(position)
        overlap = np.exp(-np.square((chosen[:, None] - chosen) / (2 * width)))
        sampled = errors[:, np.minimum(chosen.astype(np.intp), CELLS - 1)]
        sampled /= np.maximum(np.linalg.norm(sampled, axis=0), 1e-12 * np.abs(errors).max() + 1e-300)
        # The sampled correlations have low rank and would understate the maximum; the windows' own make up for it.
        critical = band_critical(sampled.T @ sampled + overlap, alpha, rng)
    tail = special.ndtr(special.stdtrit(2 * blocks.df, special.ndtr(-critical)))
    lower, upper = _count_limits(
        np.interp(position, centres, average), np.interp(position, centres, unit * factor), tail
    )
    return lower * ((points >= low) & (points <= high)) / cell, upper / cell


def _trust(n: int) -> float:
    """How wide a window may be beside a bandwidth. A small sample's fit misses features, so it earns less."""
    return 0.35 * float(np.clip((n / 200) ** 0.2, 1, 1.5))


def _local_weights(x: Array, pilot: KernelFit, given: Array) -> Array:
    """Gaussian weights, of sum 1, for the observations near `given`: near enough that the fit's errors cancel."""
    n, terms = x.shape
    coordinates = pilot.table.coordinates
    reference = 0.7 * n ** (-1 / (4 + terms))
    widths = np.minimum(_trust(n) * pilot.bandwidths.min(axis=0) * np.diag(coordinates.matrix), reference)
    squares = np.square((coordinates(x) - coordinates(given)) / widths).sum(axis=1)
    k = min(MIN_LOCAL, n) - 1
    weights = np.exp(-0.5 * np.minimum(squares / max(np.partition(squares, k)[k] / 4, 1), 200))
    return weights / weights.sum()


def is_abrupt(pilot: KernelFit, given: Array) -> bool:
    """Whether the location bends, within two bandwidths of `given`, by much of the scale. It then probably jumps."""
    coordinates = pilot.table.coordinates
    steps = pilot.bandwidths[0] * np.diag(coordinates.matrix)
    for step, direction in zip(steps, np.linalg.inv(coordinates.matrix), strict=True):
        if step < 0.3:
            location, scale = pilot.table.placement(given + np.outer(step * np.arange(-6, 7), direction))
            if np.abs(np.diff(location[3:-3], 2)).max() > SHARP_BEND * scale.min():
                return True
    return False


def transition_limits(
    x: Array, pilot: KernelFit, given: Array, y: Array, alpha: float, rng: np.random.Generator | None
) -> tuple[Array, Array]:
    """Limits for the transition density from one point at the values `y`; simultaneous if there is a generator.

    Given the past, each term of the weighted count has its mean, so a Markov chain's terms are uncorrelated.
    """
    table = pilot.table
    weights = _local_weights(x, pilot, given)
    size = 1 / float(weights @ weights)
    position = (pilot.residuals - table.grid[0]) / table.step
    cell = position.astype(np.intp)
    shares = np.bincount(cell, weights * (cell + 1 - position), len(table.grid))
    shares += np.bincount(cell + 1, weights * (position - cell), len(table.grid))
    masses = table.rows(given[None])[0] * table.step
    width = max(
        _window(masses, size, _trust(len(x)) * size**-0.2 / table.step), pilot.least_response_bandwidth / table.step
    )

    z, slope = table.standardize(y, np.tile(given, (len(y), 1)))
    position = np.clip((z - table.grid[0]) / table.step, 0, len(table.grid) - 1)
    cells = np.arange(len(table.grid))
    critical = normal_critical(alpha)
    if rng is not None:
        kernel = np.exp(-0.5 * np.minimum(np.square((_thin(position)[:, None] - cells) / width), 200))
        critical = band_critical((kernel * masses) @ kernel.T - np.outer(kernel @ masses, kernel @ masses), alpha, rng)
    # A window that holds a good part of the mass varies less than a Poisson count.
    binomial = np.maximum(1 - _blur(masses, width) * width / ROUGHNESS, 0.3)
    unit = ROUGHNESS / (size * width) * np.interp(position, cells, binomial)
    lower, upper = _count_limits(np.interp(position, cells, _blur(shares, width)), unit, special.ndtr(-critical))
    return lower * slope / table.step, upper * slope / table.step
