"""The plots of the cells. Import this module only when one is wanted."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymarkovnp._checks import check_alpha, check_choice
from pymarkovnp._types import Array, At
from pymarkovnp.models.distribution import _queries
from pymarkovnp.models.distribution._cells import groups_of
from pymarkovnp.models.distribution._law import CellLaw
from pymarkovnp.report._plots import colour, draw_curve, finish, plain
from pymarkovnp.results.series._figures import MOST_OVERLAID, legend_below, response_axes, stratum_panels, thinned
from pymarkovnp.terms._covariates import Points

_MAX_LABELLED_CURVES = 10
_STEP_GRID = 1500  # fine enough for the edges of the cells to look upright
_CDF_GRID = 600
_CDF_MARGIN = 0.05  # of the successors' range, drawn beyond each end
_TYPICAL_STATES = 3
_ESTIMATES = ["estimate", "lower", "upper"]


def _mean_points(law: CellLaw) -> Points:
    """A fine grid over each stratum's one term, which shows the steps; for several terms, the cells' mean states."""
    design = law.data.design
    if len(design.numeric_terms) > 1:
        return Points(pd.DataFrame(), law.cells.state_means, law.cells.strata)
    size = _STEP_GRID if design.continua else 2
    grids = np.linspace(design.ranges[:, 0, 0], design.ranges[:, 0, 1], size, axis=1)
    return Points(pd.DataFrame(), grids.reshape(-1, 1), np.arange(len(grids)).repeat(size))


def _draw_mean(law: CellLaw, ax: Axes, j: int, points: Points, cell: Array, alpha: float) -> None:
    data = law.data
    structure = data.lag_structure()
    term = structure.index((j, 1)) if (j, 1) in structure else 0
    own = np.flatnonzero(np.isin(data.stratum, points.stratum))
    dots = own[thinned(len(own))]
    ax.plot(data.numeric[dots, term], data.response[dots, j], ".", color="0.6", markersize=2, alpha=0.5, zorder=0)
    overlaid = len(np.unique(points.stratum)) > 1
    for stratum, rows in groups_of(np.where(cell >= 0, points.stratum, -1)):
        table = _queries.estimates(law.cells, cell[rows], "mean", np.zeros(len(rows)), j, alpha, band=True)
        label = (
            data.design.stratum_name(stratum) if overlaid else ""
        ) or f"cell means, with their {100 * (1 - alpha):g}% band"
        x = points.numeric[rows, term]
        color = colour(stratum if overlaid else 0)
        if len(structure) == 1 and len(rows) > 1 and data.design.continua:
            draw_curve(ax, x, pd.DataFrame(table, columns=_ESTIMATES), label, color=color, linewidth=1.3)
        else:
            ax.vlines(x, table[:, 1], table[:, 2], color=color, alpha=0.4)
            ax.plot(x, table[:, 0], "o", color=color, markersize=3, label=plain(label))
    finish(ax, data.design.numeric_names[term], data.response_names[j], "Conditional mean")


def _state_label(state: pd.Series) -> str:
    return ", ".join(f"{name} = {v:.4g}" if isinstance(v, float) else f"{name} = {v}" for name, v in state.items())


def _draw_cdfs(law: CellLaw, ax: Axes, j: int, points: Points, cell: Array, alpha: float) -> None:
    cells = law.cells
    shown = np.flatnonzero(cell >= 0)
    if len(shown):
        successors = np.concatenate([cells.ordered[cells.span(own), j] for own in np.unique(cell[shown])])
        margin = _CDF_MARGIN * (np.ptp(successors) or np.ptp(law.data.response[:, j]))
        y = np.linspace(successors.min() - margin, successors.max() + margin, _CDF_GRID)
        for row in shown:
            table = _queries.estimates(cells, np.full(len(y), cell[row]), "cdf", y, j, alpha, band=True)
            label = _state_label(points.frame.iloc[row]) if len(shown) <= _MAX_LABELLED_CURVES else None
            draw_curve(ax, y, pd.DataFrame(table, columns=_ESTIMATES), label)
    title = f"Transition distribution, with {100 * (1 - alpha):g}% bands for each cell"
    finish(ax, f"next {law.data.response_names[j]}", "cumulative probability", title)


def _plot_by_stratum(
    law: CellLaw, draw: Callable[..., None], strata: Array, points: Points, cell: Array, alpha: float
) -> Axes:
    axes = stratum_panels(len(strata))
    for stratum, panel in zip(strata, axes, strict=False):
        rows = np.flatnonzero(points.stratum == stratum)
        numeric_columns = points.frame.drop(columns=law.data.design.examples.columns, errors="ignore")
        shown = numeric_columns.iloc[rows] if len(numeric_columns) else numeric_columns
        draw(law, panel, 0, Points(shown, points.numeric[rows], points.stratum[rows]), cell[rows], alpha)
        title = panel.get_title()
        panel.set_title(plain(law.data.design.stratum_name(stratum)))
        if draw is _draw_mean and panel is not axes[0] and (legend := panel.get_legend()):
            legend.remove()
    axes[0].figure.suptitle(title)
    return axes[0]


def plot(law: CellLaw, ax: Axes | None, which: str, at: At, alpha: float) -> Axes:
    """The mean against the state, or distribution functions at a few states."""
    check_choice("which", which, ("mean", "cdf"))
    check_alpha(alpha)
    if at is None:
        points = _mean_points(law) if which == "mean" else _queries.typical_points(law, _TYPICAL_STATES)
        cell = law.at(points.numeric, points.stratum).cell
    else:
        points = law.data.points(at)
        cell = _queries.locate(law, points)
    draw = _draw_mean if which == "mean" else _draw_cdfs
    strata = np.unique(points.stratum[points.stratum >= 0])
    most_overlaid = MOST_OVERLAID if which == "mean" else 2
    if ax is None and len(strata) > most_overlaid and len(law.data.responses) == 1:
        return _plot_by_stratum(law, draw, strata, points, cell, alpha)
    axes = response_axes(law.data, ax)
    for j, panel in enumerate(axes):
        draw(law, panel, j, points, cell, alpha)
        legend_below(panel)
    return axes[0]
