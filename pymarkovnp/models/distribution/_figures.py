"""The three plots of a fit. Import this module only when one is wanted."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymarkovnp._checks import check_alpha, check_choice
from pymarkovnp._types import Array, At
from pymarkovnp.models.distribution import _paths, _queries
from pymarkovnp.models.distribution._cells import Cells, groups_of
from pymarkovnp.report import _paths as drawing
from pymarkovnp.report._plots import draw_curve, finish, panels, plain
from pymarkovnp.terms._covariates import Points
from pymarkovnp.terms._series import SeriesData

_MAX_DOTS = 3000
_MAX_CURVES = 10
_FAN_PATHS = 4000
_ESTIMATES = ["estimate", "lower", "upper"]


def _axes(data: SeriesData, ax: Axes | None) -> list[Axes]:
    return panels(len(data.responses), sharex=False) if ax is None else [ax]


def _mean_points(data: SeriesData, cells: Cells) -> Points:
    """A fine grid over each stratum's one term, which shows the steps; for several terms, the cells' mean states."""
    if data.numeric.shape[1] > 1:
        return Points(pd.DataFrame(), cells.state_means, cells.strata)
    size = 1500 if data.design.continua else 2
    grids = np.linspace(data.design.ranges[:, 0, 0], data.design.ranges[:, 0, 1], size, axis=1)
    return Points(pd.DataFrame(), grids.reshape(-1, 1), np.arange(len(grids)).repeat(grids.shape[1]))


def _draw_mean(data: SeriesData, cells: Cells, ax: Axes, j: int, points: Points, cell: Array, alpha: float) -> None:
    structure = data.lag_structure()
    k = structure.index((j, 1)) if (j, 1) in structure else 0
    dots = slice(None, None, 1 + len(data.response) // _MAX_DOTS)
    ax.plot(data.numeric[dots, k], data.response[dots, j], ".", color="0.6", markersize=2, alpha=0.5, zorder=0)
    for s, rows in groups_of(np.where(cell >= 0, points.stratum, -1)):
        table = _queries.estimates(cells, cell[rows], "mean", np.zeros(len(rows)), j, alpha, band=True)
        label = data.design.stratum_name(s) or f"cell means, with their {100 * (1 - alpha):g}% band"
        x, color = points.numeric[rows, k], f"C{s % 10}"
        if len(structure) == 1 and len(rows) > 1 and data.design.continua:
            draw_curve(ax, x, pd.DataFrame(table, columns=_ESTIMATES), label, color=color, linewidth=1.3)
        else:
            ax.vlines(x, table[:, 1], table[:, 2], color=color, alpha=0.4)
            ax.plot(x, table[:, 0], "o", color=color, markersize=3, label=plain(label))
    finish(ax, data.design.numeric_names[k], data.response_names[j], "Conditional mean")


def _draw_cdfs(data: SeriesData, cells: Cells, ax: Axes, j: int, points: Points, cell: Array, alpha: float) -> None:
    shown = np.flatnonzero(cell >= 0)
    if len(shown):
        successors = np.concatenate([cells.ordered[cells.span(c), j] for c in np.unique(cell[shown])])
        margin = 0.05 * (np.ptp(successors) or np.ptp(data.response[:, j]))
        y = np.linspace(successors.min() - margin, successors.max() + margin, 600)
        for row in shown:
            table = _queries.estimates(cells, np.full(len(y), cell[row]), "cdf", y, j, alpha, band=True)
            state = points.frame.iloc[row].items()
            label = ", ".join(f"{name} = {v:.4g}" if isinstance(v, float) else f"{name} = {v}" for name, v in state)
            draw_curve(ax, y, pd.DataFrame(table, columns=_ESTIMATES), label if len(shown) <= _MAX_CURVES else None)
    title = f"Transition distribution, with {100 * (1 - alpha):g}% bands"
    finish(ax, f"next {data.response_names[j]}", "cumulative probability", title)


def plot(data: SeriesData, cells: Cells, ax: Axes | None, which: str, at: At, alpha: float) -> Axes:
    """The mean against the state, or distribution functions at a few states."""
    check_choice("which", which, ("mean", "cdf"))
    check_alpha(alpha)
    if at is None:
        points = _mean_points(data, cells) if which == "mean" else _queries.typical_points(data, cells, 3)
        cell = cells.locate(points.numeric, points.stratum)
    else:
        points = data.points(at)
        cell = _queries.locate(cells, points)
    axes = _axes(data, ax)
    for j, panel in enumerate(axes):
        (_draw_mean if which == "mean" else _draw_cdfs)(data, cells, panel, j, points, cell, alpha)
    return axes[0]


def _recent(data: SeriesData, size: int) -> Array:
    """The last subject's latest values in the last stratum, with a row of NaN at each break."""
    rows = np.flatnonzero((data.subject == data.subject[-1]) & (data.stratum == data.stratum[-1]))[-size:]
    breaks = np.flatnonzero(~data.follows[rows[1:]] | (np.diff(rows) > 1)) + 1
    return np.insert(data.response[rows], breaks, np.nan, axis=0)


def fan(data: SeriesData, cells: Cells, ax: Axes | None, steps: int, start: Any, rng: np.random.Generator) -> Axes:
    """The forecast after the end of the record, or after `start`."""
    _, quantiles = _paths.forecast(data, cells, start, steps, drawing.FAN_LEVELS, _FAN_PATHS, rng)
    if start is None:
        past = _recent(data, max(2 * steps, 20))
    elif np.isnan(quantiles).all():
        past = data.response[:0]
    else:
        past = _paths.read_start(data, cells, start).history
    axes = _axes(data, ax)
    for j, panel in enumerate(axes):
        drawing.draw_fan(panel, past[:, j], quantiles[:, j])
        finish(panel, "steps ahead", data.response_names[j], "Forecast")
    return axes[0]


def beside(data: SeriesData, cells: Cells, ax: Axes | None, size: int, rng: np.random.Generator) -> Axes:
    """The end of the record, then as many simulated values."""
    record = _recent(data, size)
    paths, _ = _paths.run_paths(cells, data.response, _paths.read_start(data, cells, None), len(record), 1, rng)
    axes = _axes(data, ax)
    for j, panel in enumerate(axes):
        drawing.draw_continuation(panel, record[:, j], paths[0, :, j])
        finish(panel, "steps from the end of the record", data.response_names[j], "The record and a simulation")
    return axes[0]
