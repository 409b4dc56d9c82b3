"""A kernel estimator of the transition density, about a local linear mean and scale.

Three smoothers run in turn, each with its own leave-one-out cross-validation: the mean, the scale of the
residuals, and the density of the standardised residuals. An infinite bandwidth makes the mean linear, the
scale constant, or the shape the same everywhere.
"""

from dataclasses import dataclass

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.estimate._bandwidths import spread
from pymarkovnp.models.density._lattice import Lattice, LocalLinear, search
from pymarkovnp.models.density._projection import rounding_step
from pymarkovnp.models.density._table import ConditionalTable, Coordinates, trapezoid_weights, warp

SMOOTHERS = ("mean", "scale", "shape")
MARGIN = 1.0  # how far beyond the data the fit reaches, in standard deviations
KNEE = 3.0  # residuals beyond this many spreads get wider kernels
POOLED_COUNT = 10.0  # the pooled shape counts as this many observations at every point
HURDLE = 2.0  # the log likelihood that a varying scale or shape has to gain


@dataclass(frozen=True)
class KernelFit:
    """The estimate and its bandwidths, in the data's units."""

    table: ConditionalTable
    bandwidths: Array  # (mean, scale, shape) by term
    response_bandwidth: float
    least_response_bandwidth: float  # what the rounding of the response allows, on the table's grid
    residuals: Array  # left out of the mean, on the table's grid


def standard_coordinates(x: Array) -> Coordinates:
    """Scale the terms to variance 1, the second after its linear dependence on the first is removed."""
    centre = x.mean(axis=0)
    matrix = np.diag(1 / x.std(axis=0))
    if x.shape[1] == 2:
        correlation = float(np.prod((x - centre) @ matrix, axis=1).mean())
        matrix[:, 1] = (matrix[:, 1] - correlation * matrix[:, 0]) / np.sqrt(max(1 - correlation**2, 1e-8))
    return Coordinates(centre, matrix)


def _ladder(high: float, low: float, ratio: float) -> Array:
    return high / ratio ** np.arange(max(int(np.log(high / low) / np.log(ratio) + 1e-9), 0) + 1)


def _fit_mean(smoother: LocalLinear, y: Array, given: Array, ladders: list[Array]) -> tuple[Array, Array, Array]:
    """The mean at the nodes, the left-out residuals, and the bandwidths."""
    # The ridge then pulls towards the least squares plane, not towards zero.
    plane = np.linalg.lstsq(smoother.moments.sum(axis=0), smoother.design.T @ y, rcond=1e-10)[0]
    y = y - smoother.design @ plane
    binned = smoother.bin(y)

    def loss(bandwidths: Array) -> float:
        fit, _, leverage = smoother.fit(binned, bandwidths)
        errors = smoother.left_out(y, fit, leverage)
        return float(np.log(errors @ errors / len(y) + 1e-18))

    bandwidths = search(loss, given, ladders)
    fit, _, leverage = smoother.fit(binned, bandwidths)
    return fit + smoother.at_nodes @ plane, smoother.left_out(y, fit, leverage, 1.0), bandwidths


def _fit_scale(smoother: LocalLinear, residuals: Array, given: Array, ladders: list[Array]) -> tuple[Array, Array]:
    """The mean absolute residual at the nodes, and the bandwidths."""
    typical = max(float(np.abs(residuals).mean()), 1e-9)
    size = np.abs(residuals) / typical
    binned = smoother.bin(size - 1)

    def fit(bandwidths: Array) -> tuple[Array, Array]:
        linear, level, leverage = smoother.fit(binned, bandwidths)
        if np.isinf(bandwidths).all():
            return np.ones(len(level)), np.full(len(level), 1 / len(size))
        level = np.maximum(1 + level, 0.01)
        return np.clip(1 + linear, level / 2, 2 * level), leverage

    def loss(bandwidths: Array) -> float:
        scale, leverage = fit(bandwidths)
        left_out = np.maximum(size - smoother.left_out(size, scale, leverage), smoother.to_rows @ scale / 2)
        # The Laplace likelihood is a proper score for a mean absolute value, whatever the errors' law.
        return float(np.sum(size / left_out + np.log(left_out))) + HURDLE / 2 * np.isfinite(bandwidths).sum()

    bandwidths = search(loss, given, ladders)
    return typical * fit(bandwidths)[0], bandwidths


def _residual_kernel(grid: Array, width: float, z: Array) -> Array:
    """Row j is the density given to a residual at grid[j]. It is drawn in, so that smoothing adds no variance."""
    shrink = 1 / np.sqrt(1 + width**2 / max(z.var(), 1e-2))
    centres = z.mean() + shrink * (grid - z.mean())
    distance = (grid - centres[:, None]) / max(width * shrink, 0.6 * (grid[1] - grid[0]))
    kernel = np.exp(-0.5 * np.minimum(np.square(distance), 200))
    return kernel / (kernel @ trapezoid_weights(grid))[:, None]


class _Shape:
    """Kernel densities of the residuals about each node of a lattice."""

    def __init__(self, lattice: Lattice, floors: list[Array], x: Array, z: Array) -> None:
        self.lattice, self.floors, self.z = lattice, floors, z
        self.grid = np.linspace(z.min() - 1.5, z.max() + 1.5, 161 if len(z) < 3000 else 513)
        self.position = (z - self.grid[0]) / (self.grid[1] - self.grid[0])
        self.index, self.weight = lattice.corners(x)
        self.size = (int(np.prod(lattice.shape)), len(self.grid))
        # The weight of one observation is spread widely, so that no gap between residuals has density zero.
        self.background = np.exp(-np.abs(self.grid) / 2)
        self.background /= self.background @ trapezoid_weights(self.grid)

    def _count(self, node: Array, cell: Array, weight: Array | None = None) -> Array:
        keys = (node * np.intp(self.size[1]) + cell).ravel()
        counts = np.bincount(keys, None if weight is None else weight.ravel(), self.size[0] * self.size[1])
        return counts.reshape(self.size).astype(float)

    def _widths(self, bandwidths: Array) -> list[Array]:
        return [np.maximum(floor, h) for floor, h in zip(self.floors, bandwidths, strict=True)]

    def choose(self, given: Array, ladders: list[Array], widths: Array, rows: Array) -> tuple[Array, float]:
        """The bandwidths and the residuals' kernel width with the highest leave-one-out likelihood on `rows`."""
        nearest = np.take_along_axis(self.index, self.weight.argmax(axis=1)[:, None], 1)[:, 0]
        counts = self._count(nearest[rows], np.rint(self.position[rows]).astype(np.intp))
        node, cell = np.nonzero(counts)
        kernels = [_residual_kernel(self.grid, width, self.z) for width in widths]
        sums = np.stack([counts @ kernel for kernel in kernels], axis=2)
        own = np.column_stack([np.diag(kernel) for kernel in kernels])[cell]
        pooled = (np.maximum(sums.sum(axis=0)[cell] - own, 0) + self.background[cell, None]) / rows.sum()

        def losses(bandwidths: Array) -> Array:
            local = np.maximum(self.lattice.smooth(sums, self._widths(bandwidths))[node, cell] - own, 0)
            total = self.lattice.smooth(counts.sum(axis=1), self._widths(bandwidths))[node, None] - 1
            logs = np.log((local + POOLED_COUNT * pooled) / (total + POOLED_COUNT))
            return HURDLE * np.isfinite(bandwidths).sum() - counts[node, cell] @ logs

        bandwidths = search(lambda trial: float(losses(trial).min()), given, ladders)
        return bandwidths, float(widths[losses(bandwidths).argmin()])

    def density(self, bandwidths: Array, width: float) -> Array:
        """The density on the grid at each node."""
        cell = self.position.astype(np.intp)[:, None]
        share = self.position[:, None] - cell
        counts = self._count(self.index, cell, self.weight * (1 - share))
        counts += self._count(self.index, cell + 1, self.weight * share)
        sums = counts @ _residual_kernel(self.grid, width, self.z)
        pooled = (sums.sum(axis=0) + self.background) / (len(self.z) + 1)
        local = self.lattice.smooth(sums, self._widths(bandwidths)) + POOLED_COUNT * pooled
        return local / (local @ trapezoid_weights(self.grid))[:, None]


def fit_kernel(x: Array, y: Array, bandwidths: Array, response_bandwidth: float) -> KernelFit:
    """Estimate the density of y given the one or two columns of x. A bandwidth that is NaN is cross-validated."""
    n, terms = x.shape
    # Exact repeats form a ridge that would drive a cross-validated bandwidth to zero.
    moved = (x != y[:, None]).all(axis=1)
    coordinates = standard_coordinates(x)
    units = 1 / np.diag(coordinates.matrix)
    x, given = coordinates(x), bandwidths / units
    ordered = [np.sort(column) for column in x.T]
    spreads = [max(spread(column), 1e-3) for column in ordered]

    def ladders(low: float, ratio: float) -> list[Array]:
        return [np.append(np.inf, _ladder(2.0, low * s, ratio)) for s in spreads]

    size = int(np.clip(3 * n**0.5, 24, 256) if terms == 1 else np.clip(n**0.5, 12, 64))
    neighbours = 10 if terms == 1 else int(2 * n**0.5)
    lattice = Lattice.around(ordered, size, MARGIN)
    smoother = LocalLinear(lattice, x, lattice.least_bandwidths(ordered, neighbours))
    centre, unit = y.mean(), y.std()
    finest = n ** (-1 / (2 + terms))
    mean, residuals, for_mean = _fit_mean(smoother, (y - centre) / unit, given, ladders(0.3 * finest, 2 ** (terms / 2)))
    smoother.floors = lattice.least_bandwidths(ordered, 3 * neighbours)
    scale, for_scale = _fit_scale(smoother, residuals, given, ladders(finest, 2 ** (terms / 2)))
    residuals /= smoother.to_rows @ scale
    middle, width = np.median(residuals), max(spread(residuals), 0.02)
    location, scale = centre + unit * (mean + middle * scale), unit * width * scale
    typical = float(np.median(smoother.to_rows @ scale))
    del smoother

    z = warp((residuals - middle) / width, KNEE)
    coarse = Lattice.around(ordered, max(size // 4, 8), MARGIN)
    shape = _Shape(coarse, coarse.least_bandwidths(ordered, 3 * neighbours), x, z)
    least = max(0.6 * rounding_step(y) / typical, 0.7 * (shape.grid[1] - shape.grid[0]))
    if np.isnan(response_bandwidth):
        widths = _ladder(max(1.0, least), max(least, 0.3 * n ** (-1 / 3)), 1.4)
    else:
        widths = np.array([min(response_bandwidth / typical, 1e6)])
    for_shape, width = shape.choose(
        given, ladders(finest, 2.0), widths, moved if moved.mean() > 0.5 else np.ones(n, bool)
    )
    bounds = np.array([[column[0], column[-1]] for column in ordered]).T
    density = shape.density(for_shape, width)
    table = ConditionalTable(coordinates, lattice, location, scale, coarse, density, shape.grid, KNEE, bounds)
    return KernelFit(table, np.array([for_mean, for_scale, for_shape]) * units, width * typical, least, z)
