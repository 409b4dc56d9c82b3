"""The plots of the densities. Import this module only when one is wanted."""

import numpy as np
from matplotlib.axes import Axes

from pymarkovnp._checks import check_choice
from pymarkovnp._types import At
from pymarkovnp.models.density import _stationary_queries as stationary
from pymarkovnp.models.density import _transition_queries as transition
from pymarkovnp.models.density._fitting import FittedTransition
from pymarkovnp.models.density._table import TINY
from pymarkovnp.report._plots import colour, draw_curve, finish
from pymarkovnp.report._summary import cell
from pymarkovnp.results.series._figures import legend_below, stratum_axes, stratum_panels, thinned
from pymarkovnp.results.series._queries import warn_no_data
from pymarkovnp.terms._covariates import Points

_LABELLED_TERMS = 2
_BULK = (0.002, 0.998)  # the quantiles of the data between which a curve is drawn
_DENSITY_BULK = (0.005, 0.995)
_STATIONARY_GRID = 300
_GRID = 200
_FAN = (0.05, 0.25, 0.5, 0.75, 0.95)
_HEADROOM = 1.2  # for the legend
_PANEL_HEADROOM = 1.45


def plot_stationary(fitted: stationary.FittedStationary, ax: Axes | None, alpha: float) -> Axes:
    """Each stratum's density and band, over all but the outermost observations."""
    axes = stratum_axes(len(fitted.strata), ax)
    overlaid = axes[0] is axes[-1]
    title = f"Stationary density, with a {100 * (1 - alpha):g}% simultaneous band"
    for (stratum, sample, fit), panel in zip(fitted.strata, axes, strict=False):
        name = fitted.data.design.stratum_name(stratum)
        within = sample[(sample >= fit.support[0]) & (sample <= fit.support[1])]
        low, high = np.quantile(within, _BULK)
        x = np.linspace(low, high, _STATIONARY_GRID)
        frame = stationary.table(fitted, x, np.full(len(x), stratum), alpha, np.random.default_rng(0))
        draw_curve(panel, x, frame, (overlaid and name) or None)
        finish(panel, fitted.data.response_names[0], "density", title if overlaid else name)
    for panel in axes:
        panel.set_ylim(bottom=min(0, panel.dataLim.y0))
    legend_below(axes[0])
    if not overlaid:
        axes[0].figure.suptitle(title)
    return axes[0]


def _draw_quantiles(fitted: FittedTransition, stratum: int, ax: Axes, color: str) -> None:
    """Along the first term, the others following their regressions on it."""
    x, y = fitted.sample(stratum)
    dots = thinned(len(y))
    ax.plot(x[dots, 0], y[dots], ".", color="0.45", markersize=2.5, alpha=0.5, zorder=1)
    low, high = np.quantile(x[:, 0], _BULK)
    first = np.linspace(low, high, _GRID)
    centre = x.mean(axis=0)
    centred = x - centre
    slopes = centred[:, 0] @ centred / max(np.square(centred[:, 0]).sum(), TINY)
    next_values = fitted.law.at(centre + np.outer(first - centre[0], slopes), np.full(_GRID, stratum))
    lowest, lower, median, upper, highest = (next_values.quantile(np.full(_GRID, q)) for q in _FAN)
    labels = [None] * 3 if ax.get_legend_handles_labels()[0] else ["median", "central 50%", "central 90%"]
    ax.plot(first, median, color=color, label=labels[0])
    ax.fill_between(first, lower, upper, color=color, alpha=0.35, linewidth=0, label=labels[1])
    ax.fill_between(first, lowest, highest, color=color, alpha=0.15, linewidth=0, label=labels[2])


def _state_label(names: list[str], points: Points, row: int) -> list[str]:
    pairs = zip(names[:_LABELLED_TERMS], points.numeric[row], strict=False)
    return [f"{name} = {cell(value)}" for name, value in pairs] + ["..."] * (len(names) > _LABELLED_TERMS)


def plot_transition(fitted: FittedTransition, ax: Axes | None, which: str, at: At, alpha: float) -> Axes:
    """Densities from a few states, or quantile curves; a panel for each stratum unless axes are given."""
    check_choice("which", which, ("pdf", "quantile"))
    design = fitted.data.design
    response = fitted.data.response_names[0]
    points = transition.read_points(fitted, at)
    strata = list(dict.fromkeys(points.stratum.tolist()))
    axes = stratum_panels(len(strata)) if ax is None else [ax] * len(strata)
    strata = strata[: len(axes)]
    points = points.take(np.flatnonzero(np.isin(points.stratum, strata)))
    names = [design.stratum_name(stratum) if stratum >= 0 else "" for stratum in strata]
    if which == "quantile":
        for k, (stratum, panel, name) in enumerate(zip(strata, axes, names, strict=True)):
            if stratum in fitted.strata:
                _draw_quantiles(fitted, stratum, panel, colour(0 if ax is None else k))
            finish(panel, design.numeric_names[0], response, (ax is None and name) or "Quantiles of the next value")
            if panel is not axes[0] and (legend := panel.get_legend()):
                legend.remove()
        return axes[0]
    y = transition.grid_between(fitted, points, _DENSITY_BULK, _GRID)
    unknown = np.isnan(y[:, 0])
    warn_no_data(unknown, "states")
    frame = transition.table(fitted, points, y, alpha, np.random.default_rng(0))
    title = f"Transition density, with {100 * (1 - alpha):g}% simultaneous bands"
    for stratum, panel, name in zip(strata, axes, names, strict=True):
        for k in np.flatnonzero((points.stratum == stratum) & ~unknown).tolist():
            label = _state_label(design.numeric_names, points, k) + ([name] if name and ax is not None else [])
            draw_curve(panel, y[k], frame.iloc[k * _GRID : (k + 1) * _GRID], ", ".join(label))
        headroom = _HEADROOM if len(axes) == 1 else _PANEL_HEADROOM
        panel.set_ylim(min(0, panel.dataLim.y0), headroom * max(panel.dataLim.y1, TINY))
        finish(panel, response, "density", (ax is None and name) or title)
        legend_below(panel)
    return axes[0]
