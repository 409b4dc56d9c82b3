"""Answer questions at the user's points: as broadcast arrays, or as tidy frames."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_alpha, check_choice, check_memory, read_floats, read_probabilities
from pymarkovnp._errors import DataError, NoDataWarning, warn
from pymarkovnp._types import Array, At
from pymarkovnp.models.distribution import _intervals, _laws
from pymarkovnp.models.distribution._cells import Cells, groups_of
from pymarkovnp.report._frames import attach
from pymarkovnp.terms._covariates import Points
from pymarkovnp.terms._series import SeriesData

GRID_SIZE = 25
QUARTILES = (0.25, 0.5, 0.75)


def warn_if_far(cell: Array) -> None:
    """Warn of points that have no cell."""
    if far := np.count_nonzero(cell < 0):
        warn(
            f"There are no data near {far:,} of the {cell.size:,} states asked for, so the answer there is NaN. "
            "An array is read on the scale of the formula's terms, and a dict on that of the columns.",
            NoDataWarning,
        )


def locate(cells: Cells, points: Points) -> Array:
    """The cell of each point, with a warning for those far from the data."""
    cell = cells.locate(points.numeric, points.stratum)
    warn_if_far(cell)
    return cell


def given_cells(data: SeriesData, cells: Cells, given: Any) -> Array:
    """The cells of `given`, in the shape in which it broadcasts."""
    names = data.design.numeric_names
    labelled = isinstance(given, pd.Series) and any(v.name in given.index for v in data.design.variables)
    if labelled or isinstance(given, Mapping | pd.DataFrame):
        single = labelled or (isinstance(given, Mapping) and all(np.ndim(v) == 0 for v in given.values()))
        return locate(cells, data.points(given)).reshape(() if single else -1)
    if data.design.categorical_terms:
        wanted = ", ".join(repr(variable.name) for variable in data.design.variables)
        raise DataError(f"The formula has strata, so given must be a dict or a DataFrame with {wanted}.")
    states = read_floats("given", given)
    if len(names) == 1:
        states = states[..., None]
    if states.shape[-1:] != (len(names),):
        raise DataError(f"given has shape {states.shape}. Its last axis must hold {', '.join(names)}, in that order.")
    if np.isinf(states).any():
        raise DataError("given holds an infinite value. Give finite numbers.")
    flat = states.reshape(-1, len(names))
    return locate(cells, Points(pd.DataFrame(), flat, np.zeros(len(flat), np.intp))).reshape(states.shape[:-1])


def _broadcast(name: str, values: Array, cell: Array) -> tuple[Array, Array]:
    """Broadcast `cell` with all but the last axis of `values`."""
    try:
        shape = np.broadcast_shapes(values.shape[:-1], cell.shape)
    except ValueError as error:
        raise DataError(
            f"{name} has points of shape {values.shape[:-1]} and given of shape {cell.shape}, which do not broadcast. "
            f"For every combination, give {name} a new axis: {name}[:, None]."
        ) from error
    check_memory(8 * np.prod(shape, dtype=float) * values.shape[-1], f"A result of shape {shape}", "Ask in parts.")
    return np.broadcast_to(values, (*shape, values.shape[-1])), np.broadcast_to(cell, shape)


def squeeze(values: Array) -> Any:
    """Drop the last axis if there is one response; a single number becomes a scalar."""
    return values[..., 0][()] if values.shape[-1] == 1 else values


def cdf(data: SeriesData, cells: Cells, y: Any, given: Any) -> Any:
    """F(y | given), jointly over the responses."""
    names = data.response_names
    values = read_floats("y", y[names] if isinstance(y, pd.DataFrame) and set(names) <= set(y) and names[1:] else y)
    if len(names) == 1:
        values = values[..., None]
    elif values.shape[-1:] != (len(names),):
        raise DataError(f"y has shape {values.shape}. Its last axis must hold {', '.join(names)}, in that order.")
    values, cell = _broadcast("y", values, given_cells(data, cells, given))
    result, near = np.full(cell.shape, np.nan), cell >= 0
    if len(names) == 1:
        result[near] = _laws.cdf(cells, cell[near], values[near][:, 0], 0)
    else:
        result[near] = _laws.joint_cdf(cells, data.response, cell[near], values[near])
    return result[()]


def quantile(data: SeriesData, cells: Cells, q: Any, given: Any) -> Any:
    """Each response's quantile."""
    levels, cell = _broadcast("q", read_probabilities(q)[..., None], given_cells(data, cells, given))
    width, near = data.response.shape[1], cell >= 0
    result = np.full((*cell.shape, width), np.nan)
    result[near] = np.column_stack([_laws.quantile(cells, cell[near], levels[near][:, 0], j) for j in range(width)])
    return squeeze(result)


def mean(data: SeriesData, cells: Cells, given: Any) -> Any:
    """Each response's mean."""
    cell = given_cells(data, cells, given)
    return squeeze(np.where(cell[..., None] >= 0, cells.means[cell], np.nan))


def default_points(data: SeriesData, cells: Cells) -> Points:
    """A grid over one plain term. Lags move together and transforms stretch a grid, so otherwise typical states."""
    if len(data.design.numeric_terms) == 1 and data.design.numeric_terms[0].is_bare:
        grid = data.points(data.design.default_at(GRID_SIZE))
        near = cells.locate(grid.numeric, grid.stratum) >= 0
        if near.any():
            return Points(grid.frame[near].reset_index(drop=True), grid.numeric[near], grid.stratum[near])
    return typical_points(data, cells, GRID_SIZE)


def typical_points(data: SeriesData, cells: Cells, size: int) -> Points:
    """The most central observed state in each of `size` equally full slices of the first term, without repeats."""
    chosen: list[int] = []
    for s, rows in groups_of(np.where(cells.cell >= 0, data.stratum, -1)):
        rows = rows[np.lexsort(data.numeric[rows].T[::-1])]
        distinct = {}
        for part in np.array_split(rows, min(size, len(rows))):
            scaled = (data.numeric[part] - data.numeric[part[0]]) / cells.partitions[s].scale
            row = part[((scaled - scaled.mean(axis=0)) ** 2).sum(axis=1).argmin()]
            distinct[tuple(data.numeric[row])] = row
        chosen += distinct.values()
    frame = pd.DataFrame({v.name: data.values[v].iloc[chosen].array for v in data.design.variables})
    return Points(frame, data.numeric[chosen], data.stratum[chosen])


def _read_which(which: str | None, y: Any, q: Any) -> str:
    if which is None:
        which = "cdf" if y is not None else "quantile" if q is not None else "mean"
    check_choice("which", which, ("mean", "cdf", "quantile"))
    for name, value, owner in (("y", y, "cdf"), ("q", q, "quantile")):
        if value is not None and which != owner:
            raise DataError(f"{name} goes with which={owner!r}, not {which!r}. Leave one of them out.")
    return which


def _arguments(which: str, y: Any, q: Any, successors: Array) -> Array:
    """The values of y or q at which each point is evaluated."""
    if which == "mean":
        return np.zeros(1)
    if which == "quantile":
        values = read_probabilities(QUARTILES if q is None else q, closed=False)
    else:
        values = np.linspace(successors.min(), successors.max(), 2 * GRID_SIZE) if y is None else read_floats("y", y)
    if values.ndim > 1 or values.size == 0:
        raise DataError(f"{'y' if which == 'cdf' else 'q'} has shape {values.shape}. Give a number or a flat list.")
    return values.ravel()


def estimates(cells: Cells, cell: Array, which: str, values: Array, j: int, alpha: float | None, band: bool) -> Array:
    """Estimates in rows of one, or with `alpha` of three: the estimate and its limits."""
    if which == "cdf":
        estimate = _laws.cdf(cells, cell, values, j)
    else:
        estimate = cells.means[cell, j] if which == "mean" else _laws.quantile(cells, cell, values, j)
    if alpha is None:
        return estimate[:, None]
    rates = _intervals.sidak(cells, cell, alpha) if band else np.full(len(cell), alpha)
    if which == "cdf":
        limits = _intervals.cdf_limits(cells, cell, values, j, alpha, band)
    elif which == "mean":
        limits = _intervals.mean_limits(cells, cell, j, rates)
    else:
        limits = _intervals.quantile_limits(cells, cell, values, j, rates)
    return np.column_stack([estimate, *limits])


def tidy(
    data: SeriesData,
    cells: Cells,
    at: At | Points,
    which: str | None,
    y: Any,
    q: Any,
    alpha: float | None = None,
    band: bool = False,
) -> pd.DataFrame:
    """The frame behind ``predict``, ``conf_int`` and ``conf_band``: by response, then point, then y or q."""
    which = _read_which(which, y, q)
    if alpha is not None:
        check_alpha(alpha)
    points = default_points(data, cells) if at is None else at if isinstance(at, Points) else data.points(at)
    located, parts = locate(cells, points), []
    for j, name in enumerate(data.response_names):
        values = _arguments(which, y, q, data.response[:, j])
        size = len(points) * len(values) * len(data.responses)
        check_memory(20 * size, f"A table of {size:,} rows", "Ask for fewer points.")
        cell, repeated = located.repeat(len(values)), np.tile(values, len(points))
        table, near = np.full((len(cell), 1 if alpha is None else 3), np.nan), cell >= 0
        table[near] = estimates(cells, cell[near], which, repeated[near], j, alpha, band)
        columns: dict[str, Any] = {"response": name} if len(data.responses) > 1 else {}
        if which != "mean":
            columns["y" if which == "cdf" else "q"] = repeated
        columns |= dict(zip(("estimate", "lower", "upper"), table.T, strict=False))
        parts.append(attach(points.frame.iloc[np.arange(len(points)).repeat(len(values))], columns))
    return parts[0] if len(parts) == 1 else pd.concat(parts, ignore_index=True)
