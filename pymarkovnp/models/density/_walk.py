"""Simulate paths, in compiled loops. Import this module only when a path is wanted."""

import numpy as np

from pymarkovnp._compiled import compiled
from pymarkovnp._types import Array
from pymarkovnp.models.density._quasi import LOG_SCALE_RANGE
from pymarkovnp.models.density._regressors import Surface
from pymarkovnp.models.density._residuals import BODY
from pymarkovnp.models.density._table import TINY, ConditionalTable
from pymarkovnp.models.density._volatility import FLOOR, LARGEST_SIZE, MEMORIES

_MOST_DRAWS = 200  # for a value inside the support, before the nearer end is taken


def table_arrays(table: ConditionalTable, start: Array | None) -> tuple[tuple, tuple, tuple]:
    """A table as `walk_table` takes it. Fresh arrays have one layout, so one compilation serves all.

    A state beyond the data moves as the nearest one does that lies within them, or between them and `start`.
    """
    bounds = table.bounds
    if start is not None:
        reach = np.vstack([bounds, table.coordinates(start)])
        bounds = np.array([reach.min(axis=0), reach.max(axis=0)])

    def fresh(*arrays: Array) -> tuple[Array, ...]:
        return tuple(np.array(array, order="C") for array in arrays)

    coordinates = fresh(table.coordinates.centre, table.coordinates.matrix, bounds)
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
    route: tuple,
    rng: np.random.Generator,
    coordinates: tuple,
    placement: tuple,
    shape: tuple,
) -> None:
    """Fill a `stretch` of steps in `paths`, (paths, history + steps), from `uniforms`, (paths, steps, 2)."""
    lags, covariates, (low, high) = route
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
                    term = path[t - lags[j]] if lags[j] else covariates[step, j]
                    value += (term - centre[j]) * matrix[j, k]
                point[k] = min(max(value, bounds[0, k]), bounds[1, k])
            _corners(axes, point, index, weight)
            middle = 0.0
            width = 0.0
            for j in range(len(index)):
                middle += weight[j] * location[index[j]]
                width += weight[j] * scale[index[j]]
            _corners(shape[0], point, index, weight)
            value = middle + width * _residual(shape, index, weight, uniforms[run, step, 0], uniforms[run, step, 1])
            for _ in range(_MOST_DRAWS):
                if low <= value <= high:
                    break
                value = middle + width * _residual(shape, index, weight, rng.random(), rng.random())
            path[t] = min(max(value, low), high)


@compiled()
def _interpolate(value: float, nodes: Array, heights: Array) -> float:
    left = min(max(int(np.searchsorted(nodes, value)) - 1, 0), len(nodes) - 2)
    gap = nodes[left + 1] - nodes[left]
    share = min(max((value - nodes[left]) / gap, 0.0), 1.0) if gap > 0 else 0.0
    return heights[left] + share * (heights[left + 1] - heights[left])


@compiled(inline="always")
def _height(surface: Surface, state: Array, stratum: int, within: Array) -> float:
    """`Surface.__call__` at one state. `within` is workspace."""
    total = surface.levels[stratum]
    for k in range(len(state)):
        u = (state[k] - surface.centre[k]) / surface.unit[k]
        within[k] = min(max(u, surface.limits[0, k]), surface.limits[1, k])
        total += surface.slopes[stratum, k] * within[k]
        total += surface.far_slopes[stratum, int(u > within[k]), k] * (u - within[k])
    for curve in range(len(surface.bent)):
        span = slice(surface.edges[curve], surface.edges[curve + 1])
        total += _interpolate(within[surface.bent[curve]], surface.nodes[span], surface.heights[span])
    for product in range(len(surface.products)):
        value = surface.product_slopes[stratum, product]
        for k in range(len(state)):
            if surface.products[product, k]:
                value *= within[k]
        total += value
    return total


@compiled(inline="always")
def _scale(log_scale: float, ceiling: float) -> float:
    return min(np.exp(min(max(log_scale, -LOG_SCALE_RANGE), LOG_SCALE_RANGE)), ceiling)


@compiled(inline="always")
def _bend(value: float, edge: float, inner_slope: float, outer_slope: float) -> float:
    """`stretched` or its inverse, for one value."""
    body = min(max(value, -edge), edge)
    return inner_slope * body + outer_slope * (value - body)


@compiled(inline="always")
def _draw(location: float, scale: float, law: tuple, level: float, support: tuple[float, float]) -> float:
    """The quantile at `level` of a shifted and scaled law, confined to the support."""
    values, cumulative, tail_scale = law
    tail = min(scale, tail_scale)
    below = _interpolate(_bend(support[0] - location, BODY * scale, 1 / scale, 1 / tail), values, cumulative)
    up_to_top = _interpolate(_bend(support[1] - location, BODY * scale, 1 / scale, 1 / tail), values, cumulative)
    residual = _interpolate(below + level * (up_to_top - below), cumulative, values)
    return min(max(location + _bend(residual, BODY, scale, tail), support[0]), support[1])


@compiled()
def walk_additive(paths: Array, levels: Array, route: tuple, location: tuple, spread: tuple, volatility: tuple) -> None:
    """Fill `paths`, (paths, history + steps), from uniform `levels`, (paths, steps).

    The steps from `first_following` on take their scale from the recent residuals too.
    """
    lags, covariates, strata, support = route
    origin, unit, location_surface = location
    state_surface, state_ceiling, state_law = spread
    first_following, start_means, powers, typical_size, following_surface, following_ceiling, following_law = volatility
    history = paths.shape[1] - levels.shape[1]
    state = np.empty(len(lags))
    within = np.empty(len(lags))
    for run in range(len(paths)):
        path = paths[run]
        means = start_means.copy()
        for step in range(levels.shape[1]):
            t = history + step
            for k in range(len(lags)):
                state[k] = path[t - lags[k]] if lags[k] else covariates[step, k]
            centre = origin + unit * _height(location_surface, state, strata[step], within)
            state_scale = unit * _scale(_height(state_surface, state, strata[step], within), state_ceiling)
            if step < first_following:
                scale = state_scale
                value = _draw(centre, scale, state_law, levels[run, step], support)
            else:
                log_scale = _height(following_surface, state, strata[step], within)
                for k in range(len(means)):
                    log_scale += powers[k] * np.log(means[k] + FLOOR)
                scale = unit * _scale(log_scale, following_ceiling)
                value = _draw(centre, scale, following_law, levels[run, step], support)
            path[t] = value
            size = min(abs(path[t] - centre) / (state_scale * typical_size), LARGEST_SIZE)
            for k in range(len(means)):
                means[k] += (1 - MEMORIES[k]) * (size - means[k])
