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


def estimates(
    cells: StateCells, cell: Array, which: str, values: Array, j: int, alpha: float | None, band: bool
) -> Array:
    """Estimates in rows of one, or with `alpha` of three: the estimate and its limits."""
    if which == "mean":
        estimate = cells.means[cell, j]
    elif which == "cdf":
        estimate = _successors.cdf(cells, cell, values, j)
    else:
        estimate = _successors.quantile(cells, cell, values, j)
    if alpha is None:
        return estimate[:, None]
    rates = _intervals.sidak(cells, cell, alpha) if band else np.full(len(cell), alpha)
    if which == "mean":
        limits = _intervals.mean_limits(cells, cell, j, rates)
    elif which == "cdf":
        limits = _intervals.cdf_limits(cells, cell, values, j, alpha, band)
    else:
        limits = _intervals.quantile_limits(cells, cell, values, j, rates)
    return np.column_stack([estimate, *limits])


def tidy(
    law: CellLaw, at: At | Points, which: str | None, y: Any, q: Any, alpha: float | None = None, band: bool = False
) -> pd.DataFrame:
    """The frame behind ``predict``, ``conf_int`` and ``conf_band``: by response, then point, then y or q."""
    data = law.data
    which = _read_which(which, y, q)
    points = default_points(law) if at is None else at if isinstance(at, Points) else data.points(at)
    located = locate(law, points)
    parts = []
    for j, name in enumerate(data.response_names):
        values = _arguments(which, y, q, data.response[:, j])
        size = len(points) * len(values) * len(data.responses)
        check_memory(_WORKSPACE * size, f"A table of {size:,} rows", "Ask for fewer points.")
        cell = located.repeat(len(values))
        repeated = np.tile(values, len(points))
        near = cell >= 0
        table = np.full((len(cell), 1 if alpha is None else 3), np.nan)
        table[near] = estimates(law.cells, cell[near], which, repeated[near], j, alpha, band)
        columns: dict[str, Any] = {"response": name} if len(data.responses) > 1 else {}
        if which != "mean":
            columns["y" if which == "cdf" else "q"] = repeated
        columns |= dict(zip(("estimate", "lower", "upper"), table.T, strict=False))
        parts.append(repeat_beside(points.frame, columns))
    return parts[0] if len(parts) == 1 else pd.concat(parts, ignore_index=True)
