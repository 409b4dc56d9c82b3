"""Regressograms of the conditional mean and variance (McKeague & Zhang 1991, sections 2 and 4)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.models.cumulative._bins import Grid

MIN_DOF = 3  # a bin with fewer residual degrees of freedom makes them up from the pooled variance
KURTOSIS_PRIOR = 100  # the pooled kurtosis counts as this many observations in each bin
NORMAL_KURTOSIS = 3.0
_NO_SPREAD = 1e-9  # of an axis: values this close within a bin determine no slope


def ratio(top: Array | float, bottom: Array | float) -> Array:
    """The quotient, with zero wherever the divisor is not positive."""
    top, bottom = np.broadcast_arrays(top, bottom)
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)


def bin_sums(code: Array, size: int, values: Array | None = None) -> Array:
    """The sum of `values` in each of `size` bins. Rows with the code `size` are in none."""
    return np.bincount(code, values, minlength=size + 1)[:size]


def at_rows(per_bin: Array, code: Array) -> Array:
    """Each row's value of a quantity that is constant in a bin; zero for a row in none."""
    return np.append(per_bin, 0)[code]


def topped_up(squares: Array, dof: Array) -> Array:
    """Variances from sums of squares. Bins with almost no degrees of freedom borrow from the others."""
    borrowed = np.maximum(MIN_DOF - dof, 0)
    return (squares + borrowed * ratio(squares.sum(), dof.sum())) / (dof + borrowed)


@dataclass(frozen=True, eq=False)
class Scatter:
    """The spread about a line fitted in each bin, which leaves out the slope of the mean."""

    residual: Array  # of each row
    squares: Array  # for each row, its squared residual, scaled to have its bin's variance as its mean
    dof: Array
    variance: Array
    kurtosis: Array


@dataclass(frozen=True, eq=False)
class Regressogram:
    """One series in its bins. Arrays by bin are flat, and their values are zero in a bin that takes no part."""

    grid: Grid
    x: Array
    y: Array
    code: Array  # each row's bin, or grid.size if it is in none that takes part
    seen: Array  # the observations in each bin
    count: Array  # the same, but zero in a bin that takes no part
    mean: Array
    variance: Array

    def average(self, values: Array) -> Array:
        """The mean in each bin of a value for each row."""
        return ratio(bin_sums(self.code, self.grid.size, values), self.count)

    def deviations(self, values: Array) -> Array:
        """Each row's value less its bin's mean."""
        return values - at_rows(self.average(values), self.code)

    @cached_property
    def scatter(self) -> Scatter:
        """The variance and kurtosis in each bin, free of the bias that its width and small count cause."""
        residual, dof = self._line_residuals()
        dof = np.maximum(dof, 0)
        squares = residual**2 * at_rows(ratio(self.count, dof), self.code)
        variance = self.average(squares)
        # Under normality the sample kurtosis has a mean of about 3 dof / (dof + 2).
        kurtosis = ratio(self.average(squares**2), variance**2) * ratio(dof + 2, dof)
        weight = np.where((variance > 0) & (dof >= MIN_DOF), dof, 0)
        pooled = np.average(kurtosis, weights=weight * variance**2) if weight.any() else NORMAL_KURTOSIS
        kurtosis = (weight * kurtosis + KURTOSIS_PRIOR * pooled) / (weight + KURTOSIS_PRIOR)
        variance = topped_up(variance * dof, dof) * (self.count > 0)
        return Scatter(residual, squares, dof, variance, kurtosis)

    def _line_residuals(self) -> tuple[Array, Array]:
        """Residuals from least squares within each bin, by Gram-Schmidt, and their degrees of freedom."""
        residual = self.y - at_rows(self.mean, self.code)
        dof = self.count - 1
        directions: list[Array] = []
        for column, edges in zip(self.x.T, self.grid.edges, strict=True):
            direction = self.deviations((column - edges[0]) / (edges[-1] - edges[0]))
            for earlier in directions:
                direction -= earlier * at_rows(self.average(direction * earlier), self.code)
            length = np.sqrt(self.average(direction**2))
            varies = length > _NO_SPREAD
            direction *= at_rows(ratio(varies, length), self.code)
            residual -= direction * at_rows(self.average(residual * direction), self.code)
            directions.append(direction)
            dof = dof - varies
        return residual, dof


def regressogram(x: Array, y: Array, grid: Grid, least: Array | int = 1) -> Regressogram:
    """The mean and variance of `y` in each bin that holds `least` rows or more."""
    code = grid.locate(x)
    seen = bin_sums(code, grid.size)
    count = np.where(seen >= least, seen, 0)
    if (count != seen).any():
        code[at_rows(count, code) == 0] = grid.size
    origin = y[0]  # sums about a value of the series keep their digits under a large offset
    deviation = y - origin
    mean = ratio(bin_sums(code, grid.size, deviation), count)
    deviation -= at_rows(mean, code)
    variance = ratio(bin_sums(code, grid.size, np.square(deviation, out=deviation)), count)
    return Regressogram(grid, x, y, code, seen, count, (mean + origin) * (count > 0), variance)
