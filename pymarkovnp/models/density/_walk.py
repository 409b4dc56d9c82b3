"""Simulate paths, in compiled loops. Import this module only when a path is wanted."""

import numpy as np

from pymarkovnp._compiled import compiled
from pymarkovnp._types import Array
from pymarkovnp.models.density._table import TINY, ConditionalTable


def table_arrays(table: ConditionalTable) -> tuple[tuple, tuple, tuple]:
    """A table as `walk_table` takes it. Fresh arrays have one layout, so one compilation serves all."""

    def fresh(*arrays: Array) -> tuple[Array, ...]:
        return tuple(np.array(array, order="C") for array in arrays)

    coordinates = fresh(table.coordinates.centre, table.coordinates.matrix, table.bounds)
    placement = fresh(*table.lattice.axes), *fresh(table.location, table.scale)
    shape = fresh(*table.shape_lattice.axes), *fresh(table.density, table.cumulative, table.grid), table.knee
    return coordinates, placement, shape


@compiled()
def _corners(axes: tuple[Array, ...], point: Array, index: Array, weight: Array) -> None:
    """Fill in the nodes about a point, and their weights in linear interpolation."""
    index[0] = 0
    weight[0] = 1.0
    filled = 1
    for k in range(len(axes)):
        axis = axes[k]
        left = min(max(np.searchsorted(axis, point[k]) - 1, 0), len(axis) - 2)
        share = (point[k] - axis[left]) / (axis[left + 1] - axis[left])
        for j in range(filled):
            index[j] = index[j] * len(axis) + left
            index[j + filled] = index[j] + 1
            weight[j + filled] = weight[j] * share
            weight[j] *= 1 - share
        filled *= 2


@compiled()
def _residual(shape: tuple, index: Array, weight: Array, for_node: float, level: float) -> float:
    """An interpolated density is a mixture: choose a node, then invert its distribution function."""
    _, density, cumulative, grid, knee = shape
    corner = 0
    while corner < len(index) - 1 and for_node >= weight[corner]:
        for_node -= weight[corner]
        corner += 1
    node = index[corner]
    cell = min(max(int(np.searchsorted(cumulative[node], level)) - 1, 0), len(grid) - 2)
    left = density[node, cell]
    right = density[node, cell + 1]
    step = grid[1] - grid[0]
    area = (level - cumulative[node, cell]) / step
    root = left + np.sqrt(max(left**2 + 2 * (right - left) * area, 0.0))
    z = grid[cell] + step * min(2 * area / max(root, TINY), 1.0)
    return z if np.isinf(knee) else knee * np.sinh(z / knee)


@compiled()
def walk_table(
    paths: Array,
    uniforms: Array,
    stretch: tuple[int, int],
    lags: Array,
    coordinates: tuple,
    placement: tuple,
    shape: tuple,
) -> None:
    """Fill a `stretch` of steps in `paths`, (paths, history + steps), from `uniforms`, (paths, steps, 2)."""
    centre, matrix, bounds = coordinates
    axes, location, scale = placement
    terms = len(lags)
    history = paths.shape[1] - uniforms.shape[1]
    point = np.empty(terms)
    index = np.empty(2**terms, np.intp)
    weight = np.empty(2**terms)
    for run in range(len(paths)):
        path = paths[run]
        for step in range(stretch[0], stretch[1]):
            t = history + step
            for k in range(terms):
                value = 0.0
                for j in range(terms):
                    value += (path[t - lags[j]] - centre[j]) * matrix[j, k]
                point[k] = min(max(value, bounds[0, k]), bounds[1, k])
            _corners(shape[0], point, index, weight)
            residual = _residual(shape, index, weight, uniforms[run, step, 0], uniforms[run, step, 1])
            _corners(axes, point, index, weight)
            path[t] = 0.0
            for j in range(len(index)):
                path[t] += weight[j] * (location[index[j]] + scale[index[j]] * residual)
