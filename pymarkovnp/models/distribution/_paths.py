"""Simulate the fitted chain, and forecast from it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymarkovnp._checks import check_memory, read_floats
from pymarkovnp._errors import DataError, warn
from pymarkovnp._types import Array
from pymarkovnp.models.distribution import _laws
from pymarkovnp.models.distribution._cells import Cells
from pymarkovnp.models.distribution._queries import locate, warn_if_far
from pymarkovnp.terms._series import SeriesData

EARLY_END = "The record has missing values near its end, so by default paths start from its last complete transition."


@dataclass(frozen=True)
class Start:
    """Where paths begin."""

    history: Array  # (longest lag, responses), oldest first; NaN where no term needs it
    lags: Array  # (terms, 2): each term's response and lag
    stratum: int  # -1 if there is no data near


def _lag_table(data: SeriesData) -> Array:
    structure = data.lag_structure()
    for term, lag in zip(data.design.numeric_terms, structure, strict=True):
        if lag is None:
            raise DataError(
                f"The term {term.name} is no lag of a response, so its future is unknown and the chain cannot be run "
                "forward. Put it on the left side and its lag on the right, or remove it."
            )
    moving = {variable.column for term in data.responses for variable in term.variables}
    for term in data.design.categorical_terms:
        if any(variable.column in moving for variable in term.variables):
            raise DataError(f"The stratum {term.name} changes with the series, but a path keeps one. Remove the term.")
    return np.array(structure, dtype=np.int64)


def end_of_record(data: SeriesData, lags: Array) -> Array:
    """The history that the last unbroken run of rows leaves behind."""
    history = np.full((lags[:, 1].max(), data.response.shape[1]), np.nan)
    for back in range(1, len(history) + 1):
        history[-back] = data.response[-back]
        within = back + lags[:, 1] <= len(history)
        history[-back - lags[within, 1], lags[within, 0]] = data.numeric[-back, within]
        if not data.follows[-back]:
            break
    return history


def read_start(data: SeriesData, cells: Cells, start: Any) -> Start:
    """Read `start`: the terms' values for the first step or, if the formula skips a lag, the latest values."""
    lags = _lag_table(data)
    needed = np.zeros((lags[:, 1].max(), data.response.shape[1]), dtype=bool)
    for response, lag in lags:
        needed[-lag:, response] = True
    if start is None:
        history, stratum = end_of_record(data, lags), data.stratum[-1:]
        if np.isnan(history[needed]).any():
            raise DataError(f"The record has a gap within its last {len(history)} values. Give start.")
    elif needed.sum() <= len(lags):
        points = data.points(start)
        if len(points) != 1:
            raise DataError(f"start has {len(points)} states. Give one.")
        if (cell := locate(cells, points))[0] < 0:
            return Start(np.full(needed.shape, np.nan), lags, int(cell[0]))
        history, stratum = np.full(needed.shape, np.nan), points.stratum
        history[-lags[:, 1], lags[:, 0]] = points.numeric[0]
    else:
        if np.size(start) != needed.size or data.design.categorical_terms:
            raise DataError(
                f"The formula skips a lag, so start must be an array of the latest {len(needed)} values, the most "
                "recent first. With strata as well, leave start out."
            )
        history, stratum = read_floats("start", start).reshape(needed.shape)[::-1], np.zeros(1, np.intp)
        if np.isinf(history).any():
            raise DataError("start holds an infinite value. Give finite numbers.")
    cell = cells.locate(history[-lags[:, 1], lags[:, 0]][None], stratum)
    warn_if_far(cell)
    return Start(history, lags, int(stratum[0]) if cell[0] >= 0 else -1)


def _normal_roots(cells: Cells, own: slice) -> Array:
    values, vectors = np.linalg.eigh(cells.correlation[own])
    symmetric = (vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.transpose(0, 2, 1)
    return cells.sds[own, :, None] * symmetric


def run_paths(
    cells: Cells, successors: Array, start: Start, steps: int, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Paths, (count, steps, responses), and the cell from which each step was drawn."""
    from pymarkovnp.models.distribution._loops import walk

    depth, width = start.history.shape
    check_memory(count * (steps + depth) * (2 * width + 2), f"{count:,} paths of {steps:,} steps", "Ask for fewer.")
    paths = np.full((count, depth + steps, width), np.nan)
    if start.stratum < 0:
        return paths[:, depth:], np.full((count, steps), -1)
    paths[:, :depth] = start.history
    partition, own = cells.partitions[start.stratum], slice(*cells.first[start.stratum : start.stratum + 2])
    if cells.family == "normal":
        noise, pool = rng.standard_normal((count, steps, width)), np.empty((0, width))
        normal = np.ascontiguousarray(cells.means[own]), np.ascontiguousarray(_normal_roots(cells, own))
    else:
        noise, pool = rng.random((count, steps, 1)), np.ascontiguousarray(successors[cells.members])
        normal = np.empty((0, width)), np.empty((0, width, width))
    sites = np.ascontiguousarray(partition.centers), partition.is_atom, partition.scale
    visited = walk(paths, noise, start.lags, sites, (pool, cells.starts[own], cells.counts[own]), normal)
    return paths[:, depth:], visited + own.start


def forecast(
    data: SeriesData, cells: Cells, start: Any, steps: int, levels: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The mean, (responses, steps), and the quantiles at `levels`, (levels, responses, steps).

    Paths only decide which cell each step starts from. The step itself uses that cell's mean and predictive law.
    """
    if start is None and data.subject[0] != data.subject[-1]:
        warn("The data hold several subjects, and the forecast continues the last. Give start to choose the state.")
    elif start is None and EARLY_END in data.tally.notes:
        warn(f"{EARLY_END} Give start to choose the state.")
    origin = read_start(data, cells, start)
    _, visited = run_paths(cells, data.response, origin, steps, count, rng)
    width = data.response.shape[1]
    means, quantiles = np.full((width, steps), np.nan), np.full((len(levels), width, steps), np.nan)
    if origin.stratum < 0:
        return means, quantiles
    # Golden-ratio steps over the sorted cells spread each cell's draws evenly through its law.
    shares = (np.arange(1, count + 1) * (5**0.5 - 1) / 2) % 1
    for j in range(width):
        for step, cell in enumerate(np.sort(visited.T)):
            means[j, step] = cells.means[cell, j].mean()
            if step == 0:
                quantiles[:, j, 0] = _laws.predictive_quantile(cells, cell[:1].repeat(len(levels)), levels, j)
            else:
                quantiles[:, j, step] = np.quantile(_laws.predictive_quantile(cells, cell, shares, j), levels)
    return means, quantiles
