"""A family of proper conditional densities, tabulated: the form in which both estimators are evaluated."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.models.density._lattice import Lattice

KNEE = 3.0  # residuals beyond this many spreads are drawn in, and so get wider kernels
TINY = 1e-300  # a divisor in place of zero
_GRID_SLACK = 1e-9


def warp(e: Array, knee: float) -> Array:
    """Compress the tails beyond about `knee`. An infinite knee changes nothing."""
    return e if np.isinf(knee) else knee * np.arcsinh(e / knee)


def unwarp(z: Array, knee: float) -> Array:
    """The inverse of `warp`."""
    return z if np.isinf(knee) else knee * np.sinh(z / knee)


@dataclass(frozen=True)
class Coordinates:
    """An affine map of the conditioning terms."""

    centre: Array
    matrix: Array

    def __call__(self, x: Array) -> Array:
        return (x - self.centre) @ self.matrix


@dataclass(frozen=True)
class ConditionalTable:
    """Given x, y = location(x) + scale(x) · unwarp(z), where z has a piecewise linear density on `grid`.

    Location and scale are interpolated on one lattice, and the density of z on another.
    """

    coordinates: Coordinates
    lattice: Lattice
    location: Array
    scale: Array
    shape_lattice: Lattice
    density: Array  # (nodes, grid); each row integrates to 1
    grid: Array
    knee: float
    bounds: Array  # (2, terms): the range of the data, in the coordinates

    @property
    def step(self) -> float:
        """The spacing of the grid."""
        return float(self.grid[1] - self.grid[0])

    @cached_property
    def cumulative(self) -> Array:
        """The distribution function of z at each node."""
        return self.step * (np.cumsum(self.density, axis=1) - (self.density + self.density[:, :1]) / 2)

    def placement(self, x: Array) -> tuple[Array, Array]:
        """The location and the scale at the rows of `x`."""
        index, weight = self.lattice.corners(self.coordinates(x))
        return (self.location[index] * weight).sum(axis=1), (self.scale[index] * weight).sum(axis=1)

    def standardize(self, y: Array, x: Array) -> tuple[Array, Array]:
        """z and dz/dy."""
        location, scale = self.placement(x)
        e = (y - location) / scale
        return warp(e, self.knee), 1 / (scale if np.isinf(self.knee) else scale * np.hypot(1, e / self.knee))

    def rows(self, x: Array) -> Array:
        """The density of z on the grid, at each row of `x`."""
        return self.shape_lattice.interpolation(self.coordinates(x)) @ self.density

    def _mixer(self, x: Array) -> Callable[[Array, Array], Array]:
        """A function that interpolates, for each row of `x`, one column of a table by node."""
        index, weight = self.shape_lattice.corners(self.coordinates(x))
        return lambda table, column: (table[index, column[:, None]] * weight).sum(axis=1)

    def evaluate(self, y: Array, x: Array) -> tuple[Array, Array]:
        """The density and the distribution function."""
        z, slope = self.standardize(y, x)
        mixed = self._mixer(x)
        position = (np.clip(z, self.grid[0], self.grid[-1]) - self.grid[0]) / self.step
        cell = np.minimum(position.astype(np.intp), len(self.grid) - 2)
        left = mixed(self.density, cell)
        right = mixed(self.density, cell + 1)
        below = mixed(self.cumulative, cell)
        share = np.minimum(position - cell, 1)
        height = left + share * (right - left)
        within = (z >= self.grid[0] - _GRID_SLACK) & (z <= self.grid[-1] + _GRID_SLACK)
        return height * slope * within, np.clip(below + self.step * share * (left + height) / 2, 0, 1)

    def quantile(self, q: Array, x: Array) -> Array:
        """The inverse of the distribution function."""
        mixed = self._mixer(x)
        cumulative = self.cumulative
        low = np.zeros(len(q), np.intp)
        high = np.full(len(q), len(self.grid) - 1)
        for _ in range(len(self.grid).bit_length()):
            middle = (low + high) // 2
            below = (mixed(cumulative, middle) < q) | (middle == low)
            low = np.where(below, middle, low)
            high = np.where(below, high, middle)
        left = mixed(self.density, low)
        right = mixed(self.density, low + 1)
        area = (q - mixed(cumulative, low)) / self.step
        root = left + np.sqrt(np.maximum(left**2 + 2 * (right - left) * area, 0))
        z = self.grid[low] + self.step * np.clip(2 * area / np.maximum(root, TINY), 0, 1)
        location, scale = self.placement(x)
        return location + scale * unwarp(z, self.knee)

    def mean(self, x: Array) -> Array:
        """The conditional mean."""
        values = unwarp(self.grid, self.knee)
        left = self.density[:, :-1]
        right = self.density[:, 1:]
        means = ((2 * left + right) @ values[:-1] + (left + 2 * right) @ values[1:]) * self.step / 6
        location, scale = self.placement(x)
        return location + scale * (self.shape_lattice.interpolation(self.coordinates(x)) @ means)


def trapezoid_weights(grid: Array) -> Array:
    """Weights that integrate a piecewise linear function on an equally spaced grid."""
    weights = np.full(len(grid), grid[1] - grid[0])
    weights[[0, -1]] /= 2
    return weights
