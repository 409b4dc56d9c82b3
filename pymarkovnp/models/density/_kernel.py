"""A kernel estimator of the transition density, about a local linear mean and scale.

Three smoothers run in turn, each with its own leave-one-out cross-validation: the mean, the scale of
the residuals, and the density of the standardised residuals. An infinite bandwidth makes the mean
linear, the scale constant, or the shape the same everywhere.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.estimate._bandwidths import bandwidth_ladder, search_ladders, spread
from pymarkovnp.models.density._lattice import Lattice, LocalLinear, gaussian
from pymarkovnp.models.density._projection import ROUNDING_WIDTH, rounding_step
from pymarkovnp.models.density._table import KNEE, ConditionalTable, Coordinates, trapezoid_weights, warp

SMOOTHERS = ("mean", "scale", "shape")
MARGIN = 1.0  # how far beyond the data the fit reaches, in standard deviations
POOLED_COUNT = 10.0  # the pooled shape counts as this many observations at every point
_HURDLE = 2.0  # the log likelihood that a varying scale or shape has to gain
_TIE = 1e-9  # losses this close differ only by rounding

# The ladders of bandwidths, in standard deviations.
_WIDEST = 2.0  # beyond this a fit is as good as global
_FINE_SHARE = 0.3  # of the usual order of a bandwidth, down to which the mean and the residuals' kernel go
_RESIDUAL_RATIO = 1.4

# A window always holds some neighbours, and more for the scale and the shape, which are noisier.
_LEAST_NEIGHBOURS = 10
_NOISIER = 3
_NODES = {1: (3, 24, 256), 2: (1, 12, 64)}  # by terms: an axis has this multiple of √n, within these limits
_SHAPE_COARSENESS = 4  # the shape changes slowly, so its lattice is this much coarser
_LEAST_SHAPE_NODES = 8

# The grid of the residuals.
_GRID_MARGIN = 1.5
_GRID_SIZES = (161, 513)
_LARGE_SAMPLE = 3000  # which earns the finer grid
_LEAST_STEPS = 0.7  # a kernel narrower than this many steps of the grid is not resolved by it
_LEAST_SHRUNK_STEPS = 0.6

# Floors that keep a degenerate series finite.
_COLLINEAR = 1e-10
_LEAST_FREE_VARIANCE = 1e-8
_LEAST_SPREAD = 1e-3
_LEAST_ERROR = 1e-9
_LEAST_SCALE = 0.01
_LEAST_RESIDUAL_SPREAD = 0.02
_LEAST_RESIDUAL_VARIANCE = 1e-2
_WIDEST_GIVEN = 1e6


@dataclass(frozen=True)
class KernelFit:
    """The estimate and its bandwidths, in the data's units."""

    table: ConditionalTable
    bandwidths: Array  # (mean, scale, shape) by term
    response_bandwidth: float
    least_response_bandwidth: float  # what the rounding of the response allows, on the table's grid
    residuals: Array  # left out of the mean, on the table's grid


def standard_coordinates(x: Array) -> Coordinates:
    """Scale the terms to variance 1, a second after its linear dependence on the first is removed."""
    centre = x.mean(axis=0)
    matrix = np.diag(1 / x.std(axis=0))
    if x.shape[1] == 2:
        correlation = float(np.prod((x - centre) @ matrix, axis=1).mean())
        free_variance = max(1 - correlation**2, _LEAST_FREE_VARIANCE)
        matrix[:, 1] = (matrix[:, 1] - correlation * matrix[:, 0]) / np.sqrt(free_variance)
    return Coordinates(centre, matrix)


def _search(loss: Callable[[Array], float], given: Array, ladders: list[Array]) -> Array:
    return search_ladders(loss, given, ladders, _TIE)[0]


def _fit_mean(smoother: LocalLinear, y: Array, given: Array, ladders: list[Array]) -> tuple[Array, Array, Array]:
    """The mean at the nodes, the left-out residuals, and the bandwidths."""
    # The ridge then pulls towards the least squares plane, not towards zero.
    plane = np.linalg.lstsq(smoother.moments.sum(axis=0), smoother.design.T @ y, rcond=_COLLINEAR)[0]
    y = y - smoother.design @ plane
    binned = smoother.bin(y)

    def loss(bandwidths: Array) -> float:
        fit, _, leverage = smoother.fit(binned, bandwidths)
        errors = smoother.left_out(y, fit, leverage)
        return float(np.log(errors @ errors / len(y) + _LEAST_ERROR**2))

    bandwidths = _search(loss, given, ladders)
    fit, _, leverage = smoother.fit(binned, bandwidths)
    return fit + smoother.at_nodes @ plane, smoother.left_out(y, fit, leverage, 1.0), bandwidths


def _fit_scale(smoother: LocalLinear, residuals: Array, given: Array, ladders: list[Array]) -> tuple[Array, Array]:
    """The mean absolute residual at the nodes, and the bandwidths."""
    typical = max(float(np.abs(residuals).mean()), _LEAST_ERROR)
    size = np.abs(residuals) / typical
    binned = smoother.bin(size - 1)

    def fit(bandwidths: Array) -> tuple[Array, Array]:
        linear, level, leverage = smoother.fit(binned, bandwidths)
        if np.isinf(bandwidths).all():
            return np.ones(len(level)), np.full(len(level), 1 / len(size))
        level = np.maximum(1 + level, _LEAST_SCALE)
        return np.clip(1 + linear, level / 2, 2 * level), leverage

    def loss(bandwidths: Array) -> float:
        scale, leverage = fit(bandwidths)
        left_out = np.maximum(size - smoother.left_out(size, scale, leverage), smoother.to_rows @ scale / 2)
        # The Laplace likelihood is a proper score for a mean absolute value, whatever the errors' law.
        laplace = float(np.sum(size / left_out + np.log(left_out)))
        return laplace + _HURDLE / 2 * np.isfinite(bandwidths).sum()

    bandwidths = _search(loss, given, ladders)
    return typical * fit(bandwidths)[0], bandwidths


def _residual_kernel(grid: Array, width: float, z: Array) -> Array:
    """Row j is the density given to a residual at grid[j]. It is drawn in, so that smoothing adds no variance."""
    shrink = 1 / np.sqrt(1 + width**2 / max(z.var(), _LEAST_RESIDUAL_VARIANCE))
    centres = z.mean() + shrink * (grid - z.mean())
    shrunk_width = max(width * shrink, _LEAST_SHRUNK_STEPS * (grid[1] - grid[0]))
    kernel = gaussian(np.square((grid - centres[:, None]) / shrunk_width))
    return kernel / (kernel @ trapezoid_weights(grid))[:, None]


class _Shape:
    """Kernel densities of the residuals about each node of a lattice."""

    def __init__(self, lattice: Lattice, floors: list[Array], x: Array, z: Array) -> None:
        self.lattice = lattice
        self.floors = floors
        self.z = z
        points = _GRID_SIZES[len(z) >= _LARGE_SAMPLE]
        self.grid = np.linspace(z.min() - _GRID_MARGIN, z.max() + _GRID_MARGIN, points)
        self.step = self.grid[1] - self.grid[0]
        self.position = (z - self.grid[0]) / self.step
        self.index, self.weight = lattice.corners(x)
        # The weight of one observation is spread widely, so that no gap between residuals has density zero.
        self.background = np.exp(-np.abs(self.grid) / 2)
        self.background /= self.background @ trapezoid_weights(self.grid)

    def _count(self, node: Array, cell: Array, weight: Array | None = None) -> Array:
        nodes = int(np.prod(self.lattice.shape))
        keys = (node * np.intp(len(self.grid)) + cell).ravel()
        counts = np.bincount(keys, None if weight is None else weight.ravel(), nodes * len(self.grid))
        return counts.reshape(nodes, -1).astype(float)

    def _smooth(self, values: Array, bandwidths: Array) -> Array:
        widths = [np.maximum(floor, h) for floor, h in zip(self.floors, bandwidths, strict=True)]
        return self.lattice.smooth(values, widths)

    def choose(self, given: Array, ladders: list[Array], widths: Array, rows: Array) -> tuple[Array, float]:
        """The bandwidths and the residuals' kernel width with the highest leave-one-out likelihood on `rows`."""
        nearest = np.take_along_axis(self.index, self.weight.argmax(axis=1)[:, None], 1)[:, 0]
        counts = self._count(nearest[rows], np.rint(self.position[rows]).astype(np.intp))
        node, cell = np.nonzero(counts)
        kernels = [_residual_kernel(self.grid, width, self.z) for width in widths]
        sums = np.stack([counts @ kernel for kernel in kernels], axis=2)
        own = np.column_stack([np.diag(kernel) for kernel in kernels])[cell]
        others = np.maximum(sums.sum(axis=0)[cell] - own, 0)
        pooled = (others + self.background[cell, None]) / rows.sum()

        def losses(bandwidths: Array) -> Array:
            local = np.maximum(self._smooth(sums, bandwidths)[node, cell] - own, 0)
            total = self._smooth(counts.sum(axis=1), bandwidths)[node, None] - 1
            logs = np.log((local + POOLED_COUNT * pooled) / (total + POOLED_COUNT))
            return _HURDLE * np.isfinite(bandwidths).sum() - counts[node, cell] @ logs

        bandwidths = _search(lambda trial: float(losses(trial).min()), given, ladders)
        return bandwidths, float(widths[losses(bandwidths).argmin()])

    def density(self, bandwidths: Array, width: float) -> Array:
        """The density on the grid at each node."""
        cell = self.position.astype(np.intp)[:, None]
        share = self.position[:, None] - cell
        counts = self._count(self.index, cell, self.weight * (1 - share))
        counts += self._count(self.index, cell + 1, self.weight * share)
        sums = counts @ _residual_kernel(self.grid, width, self.z)
        pooled = (sums.sum(axis=0) + self.background) / (len(self.z) + 1)
        local = self._smooth(sums, bandwidths) + POOLED_COUNT * pooled
        return local / (local @ trapezoid_weights(self.grid))[:, None]


class _Terms:
    """The terms in standard coordinates, with the lattice and the ladders that suit them."""

    def __init__(self, x: Array) -> None:
        size, count = x.shape
        self.coordinates = standard_coordinates(x)
        self.units = 1 / np.diag(self.coordinates.matrix)
        self.x = self.coordinates(x)
        self.ordered = [np.sort(column) for column in self.x.T]
        self.spreads = [max(spread(column), _LEAST_SPREAD) for column in self.ordered]
        multiple, fewest, most = _NODES[count]
        self.nodes = int(np.clip(multiple * size**0.5, fewest, most))
        self.neighbours = _LEAST_NEIGHBOURS if count == 1 else int(2 * size**0.5)
        self.finest = size ** (-1 / (2 + count))

    def ladders(self, share: float, ratio: float) -> list[Array]:
        """For each term, infinity and then bandwidths down to a `share` of the finest."""
        leasts = [share * self.finest * each for each in self.spreads]
        return [bandwidth_ladder(_WIDEST, 1 / ratio, least, [np.inf], fewest=2) for least in leasts]

    def floors(self, lattice: Lattice, multiple: int = 1) -> list[Array]:
        """The least bandwidth at each node."""
        return lattice.least_bandwidths(self.ordered, multiple * self.neighbours)


@dataclass(frozen=True)
class _Placement:
    """The location and the scale at the nodes of a lattice, and the residuals that they leave."""

    lattice: Lattice
    location: Array
    scale: Array
    typical_scale: float
    residuals: Array
    bandwidths: tuple[Array, Array]


def _place(terms: _Terms, y: Array, given: Array) -> _Placement:
    lattice = Lattice.around(terms.ordered, terms.nodes, MARGIN)
    smoother = LocalLinear(lattice, terms.x, terms.floors(lattice))
    ratio = 2 ** (len(given) / 2)
    centre = y.mean()
    unit = y.std()
    mean, residuals, for_mean = _fit_mean(smoother, (y - centre) / unit, given, terms.ladders(_FINE_SHARE, ratio))
    smoother.floors = terms.floors(lattice, _NOISIER)
    scale, for_scale = _fit_scale(smoother, residuals, given, terms.ladders(1.0, ratio))
    residuals /= smoother.to_rows @ scale
    middle = np.median(residuals)
    width = max(spread(residuals), _LEAST_RESIDUAL_SPREAD)
    location = centre + unit * (mean + middle * scale)
    scale = unit * width * scale
    typical = float(np.median(smoother.to_rows @ scale))
    return _Placement(lattice, location, scale, typical, (residuals - middle) / width, (for_mean, for_scale))


def fit_kernel(x: Array, y: Array, bandwidths: Array, response_bandwidth: float) -> KernelFit:
    """Estimate the density of y given the one or two columns of x. A bandwidth that is NaN is cross-validated."""
    terms = _Terms(x)
    given = bandwidths / terms.units
    placed = _place(terms, y, given)
    z = warp(placed.residuals, KNEE)

    coarse = Lattice.around(terms.ordered, max(terms.nodes // _SHAPE_COARSENESS, _LEAST_SHAPE_NODES), MARGIN)
    shape = _Shape(coarse, terms.floors(coarse, _NOISIER), terms.x, z)
    least = max(ROUNDING_WIDTH * rounding_step(y) / placed.typical_scale, _LEAST_STEPS * shape.step)
    if np.isnan(response_bandwidth):
        finest = max(least, _FINE_SHARE * len(y) ** (-1 / 3))
        widths = bandwidth_ladder(max(1.0, least), 1 / _RESIDUAL_RATIO, finest, fewest=1)
    else:
        widths = np.array([min(response_bandwidth / placed.typical_scale, _WIDEST_GIVEN)])
    # Exact repeats form a ridge that would drive a cross-validated bandwidth to zero.
    moved = (x != y[:, None]).all(axis=1)
    scored = moved if moved.mean() > 0.5 else np.ones(len(y), dtype=bool)
    for_shape, width = shape.choose(given, terms.ladders(1.0, 2.0), widths, scored)

    table = ConditionalTable(
        coordinates=terms.coordinates,
        lattice=placed.lattice,
        location=placed.location,
        scale=placed.scale,
        shape_lattice=coarse,
        density=shape.density(for_shape, width),
        grid=shape.grid,
        knee=KNEE,
        bounds=np.array([column[[0, -1]] for column in terms.ordered]).T,
    )
    chosen = np.array([*placed.bandwidths, for_shape]) * terms.units
    return KernelFit(table, chosen, width * placed.typical_scale, least, z)
