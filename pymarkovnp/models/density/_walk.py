"""Simulate a path from a table of conditional densities. Import this module only when a path is wanted."""

import numpy as np

from pymarkovnp._compiled import compiled
from pymarkovnp._types import Array
from pymarkovnp.models.density._table import ConditionalTable


@compiled()
def _corners(axes: tuple[Array, ...], point: Array, index: Array, weight: Array) -> None:
    index[0], weight[0], filled = 0, 1.0, 1
    for k in range(len(axes)):
        axis = axes[k]
        left = min(max(np.searchsorted(axis, point[k]) - 1, 0), len(axis) - 2)
        share = (point[k] - axis[left]) / (axis[left + 1] - axis[left])
        for j in range(filled):
            index[j] = index[j] * len(axis) + left
            index[j + filled], weight[j + filled] = index[j] + 1, weight[j] * share
            weight[j] *= 1 - share
        filled *= 2


@compiled()
def _walk(paths: Array, lags: Array, uniforms: Array, where: tuple, placement: tuple, shape: tuple) -> None:
    centre, matrix, bounds = where
    axes, location, scale = placement
    shape_axes, density, cumulative, grid, knee = shape
    terms, step = len(lags), grid[1] - grid[0]
    point, index, weight = np.empty(terms), np.empty(2**terms, np.intp), np.empty(2**terms)
    steps = uniforms.shape[1]
    for run, i in np.ndindex(len(paths), steps):
        path, t = paths[run], paths.shape[1] - steps + i
        for k in range(terms):
            value = 0.0
            for j in range(terms):
                value += (path[t - lags[j]] - centre[j]) * matrix[j, k]
            point[k] = min(max(value, bounds[0, k]), bounds[1, k])
        # An interpolated density is a mixture: choose a node, then invert its distribution function.
        _corners(shape_axes, point, index, weight)
        corner, chance = 0, uniforms[run, i, 0]
        while corner < len(index) - 1 and chance >= weight[corner]:
            corner, chance = corner + 1, chance - weight[corner]
        node = index[corner]
        cell = min(max(np.searchsorted(cumulative[node], uniforms[run, i, 1]) - 1, 0), len(grid) - 2)
        left, right = density[node, cell], density[node, cell + 1]
        area = (uniforms[run, i, 1] - cumulative[node, cell]) / step
        root = left + np.sqrt(max(left**2 + 2 * (right - left) * area, 0.0))
        z = grid[cell] + step * min(2 * area / max(root, 1e-300), 1.0)
        e = z if np.isinf(knee) else knee * np.sinh(z / knee)
        _corners(axes, point, index, weight)
        path[t] = 0.0
        for j in range(len(index)):
            path[t] += weight[j] * (location[index[j]] + scale[index[j]] * e)


def walk(table: ConditionalTable, history: Array, lags: Array, uniforms: Array) -> Array:
    """Paths that follow `history`, from `uniforms` of shape (paths, steps, 2)."""
    paths = np.hstack([np.tile(history, (len(uniforms), 1)), np.empty(uniforms.shape[:2])])
    own = [np.array(a, order="C") for a in (table.coordinates.centre, table.coordinates.matrix, table.bounds)]
    placement = (tuple(map(np.array, table.lattice.axes)), np.array(table.location), np.array(table.scale))
    density = np.array(table.density, order="C")
    shape = (
        tuple(map(np.array, table.shape_lattice.axes)),
        density,
        table.cumulative,
        np.array(table.grid),
        table.knee,
    )
    _walk(paths, lags, uniforms, tuple(own), placement, shape)
    return paths[:, len(history) :]
