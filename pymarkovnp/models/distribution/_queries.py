"""Tabulate the mean, the distribution function or quantiles at the user's points."""

from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_choice, check_memory, read_floats, read_probabilities
from pymarkovnp._errors import DataError
from pymarkovnp._types import Array, At
from pymarkovnp.models.distribution import _intervals, _successors
from pymarkovnp.models.distribution._cells import StateCells, groups_of
from pymarkovnp.models.distribution._law import CellLaw
from pymarkovnp.models.distribution._moved import MovedCells, move_successors
from pymarkovnp.results.series._queries import GRID_SIZE, read_flat, repeat_beside, warn_no_data
from pymarkovnp.terms._covariates import Points

_QUARTILES = (0.25, 0.5, 0.75)
_WORKSPACE = 20  # floats that are held at once for each row of a table


def locate(law: CellLaw, points: Points) -> Array:
    """The cell of each point, with a warning for those far from the data."""
    next_values = law.at(points.numeric, points.stratum)
    warn_no_data(~next_values.known, "states")
    return next_values.cell


def default_points(law: CellLaw) -> Points:
    """A grid over one plain term. Lags move together and transforms stretch a grid, so otherwise typical states."""
    design = law.data.design
    if len(design.numeric_terms) == 1 and design.numeric_terms[0].is_bare:
        grid = law.data.points(design.default_at(GRID_SIZE))
        near = law.at(grid.numeric, grid.stratum).known
        if near.any():
            return grid.take(np.flatnonzero(near))
    return typical_points(law, GRID_SIZE)


def typical_points(law: CellLaw, size: int) -> Points:
    """The most central observed state in each of `size` equally full slices of the first term, without repeats."""
    states = law.data.numeric
    chosen: list[int] = []
    for stratum, rows in groups_of(np.where(law.cells.cell >= 0, law.data.stratum, -1)):
        rows = rows[np.lexsort(states[rows].T[::-1])]
        distinct = {}
        for part in np.array_split(rows, min(size, len(rows))):
            scaled = (states[part] - states[part[0]]) / law.cells.partitions[stratum].scale
            distance = np.square(scaled - scaled.mean(axis=0)).sum(axis=1)
            row = part[distance.argmin()]
            distinct[tuple(states[row])] = row
        chosen += distinct.values()
    return law.data.observed_points(chosen)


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
        return read_flat("q", read_probabilities(_QUARTILES if q is None else q, closed=False))
    if y is None:
        return np.linspace(successors.min(), successors.max(), 2 * GRID_SIZE)
    return read_flat("y", read_floats("y", y))


def _estimate(cells: StateCells, cell: Array, which: str, values: Array, j: int) -> Array:
    if which == "mean":
        return cells.means[cell, j]
    return (_successors.cdf if which == "cdf" else _successors.quantile)(cells, cell, values, j)


def estimates(
    cells: StateCells,
    cell: Array,
    which: str,
    values: Array,
    j: int,
    alpha: float | None,
    band: bool,
    moved: MovedCells | None = None,
) -> Array:
    """Estimates in rows of one, or with `alpha` of three: the estimate and its limits.

    The limits are for the cell's law or, given the successors `moved` to each row's state, for that state's.
    """
    estimate = _estimate(cells, cell, which, values, j)
    if alpha is None:
        return estimate[:, None]
    rates = _intervals.sidak(cells, cell, alpha) if band else np.full(len(cell), alpha)
    source, own = (cells, cell) if moved is None else (moved.cells, moved.cell)
    if which == "mean":
        pooled_sd, skewness = _intervals.neighbourhood_shape(cells, cell, j)
        if moved is not None:
            pooled_sd *= moved.narrowing[own, j]
        limits = _intervals.mean_limits(source, own, j, rates, (pooled_sd, skewness))
    elif which == "cdf":
        limits = _intervals.cdf_limits(source, own, values, j, alpha, band)
    else:
        limits = _intervals.quantile_limits(source, own, values, j, rates)
    if moved is None:
        return np.column_stack([estimate, *limits])
    centre = _estimate(source, own, which, values, j)
    lower, upper = (centre + (limit - centre) * moved.widening[own] for limit in limits)
    table = np.column_stack([estimate, np.minimum(lower, estimate), np.maximum(upper, estimate)])
    return table.clip(0, 1) if which == "cdf" else table


def tidy(
    law: CellLaw,
    at: At | Points,
    which: str | None,
    y: Any,
    q: Any,
    alpha: float | None = None,
    band: bool = False,
    of: str = "state",
) -> pd.DataFrame:
    """The frame behind ``predict``, ``conf_int`` and ``conf_band``: by response, then point, then y or q."""
    data = law.data
    which = _read_which(which, y, q)
    check_choice("of", of, ("state", "cell"))
    points = default_points(law) if at is None else at if isinstance(at, Points) else data.points(at)
    located = locate(law, points)
    moved = None
    if alpha is not None and of == "state" and (located >= 0).any():
        moved = move_successors(data, law.cells, points.numeric[located >= 0], located[located >= 0])
    parts = []
    for j, name in enumerate(data.response_names):
        values = _arguments(which, y, q, data.response[:, j])
        size = len(points) * len(values) * len(data.responses)
        check_memory(_WORKSPACE * size, f"A table of {size:,} rows", "Ask for fewer points.")
        cell = located.repeat(len(values))
        repeated = np.tile(values, len(points))
        near = cell >= 0
        table = np.full((len(cell), 1 if alpha is None else 3), np.nan)
        own = moved and moved.repeated(len(values))
        table[near] = estimates(law.cells, cell[near], which, repeated[near], j, alpha, band, own)
        columns: dict[str, Any] = {"response": name} if len(data.responses) > 1 else {}
        if which != "mean":
            columns["y" if which == "cdf" else "q"] = repeated
        columns |= dict(zip(("estimate", "lower", "upper"), table.T, strict=False))
        parts.append(repeat_beside(points.frame, columns))
    return parts[0] if len(parts) == 1 else pd.concat(parts, ignore_index=True)
