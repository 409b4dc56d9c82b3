"""The plots. Import this module only when one is wanted."""

import numpy as np
from matplotlib.axes import Axes

from pymarkovnp._checks import check_choice
from pymarkovnp._types import At
from pymarkovnp.models.density import _stationary_queries as stationary
from pymarkovnp.models.density import _transition_queries as transition
from pymarkovnp.models.density._common import MAX_PANELS, warn_no_data
from pymarkovnp.report._plots import draw_curve, finish, get_axes, panels
from pymarkovnp.report._summary import cell

MAX_DOTS = 3000


def plot_stationary(state: stationary.State, ax: Axes | None, alpha: float) -> Axes:
    """Each stratum's density and band, over all but the outermost observations."""
    ax = get_axes(ax)
    for stratum, sample, fit in state.fitted:
        low, high = np.quantile(sample[(sample >= fit.support[0]) & (sample <= fit.support[1])], [0.002, 0.998])
        x = np.linspace(low, high, 300)
        frame = stationary.table(state, x, np.full(len(x), stratum), alpha, np.random.default_rng(0))
        draw_curve(ax, x, frame, state.data.design.stratum_name(stratum) or None)
    ax.set_ylim(bottom=min(0, ax.dataLim.y0))
    title = f"Stationary density, with a {100 * (1 - alpha):g}% simultaneous band"
    return finish(ax, state.data.response_names[0], "density", title)


def _draw_quantiles(state: transition.State, stratum: int, ax: Axes, colour: str) -> None:
    x, y = state.sample(stratum)
    dots = slice(None, None, len(y) // MAX_DOTS + 1)
    ax.plot(x[dots, 0], y[dots], ".", color="0.45", markersize=2.5, alpha=0.5, zorder=1)
    low, high = np.quantile(x[:, 0], [0.002, 0.998])
    first = np.linspace(low, high, 200)
    centred = x - x.mean(axis=0)
    along = x.mean(axis=0) + np.outer(first - x[:, 0].mean(), centred[:, 0] @ centred / np.square(centred[:, 0]).sum())
    curves = [
        transition.values_at(state, "quantile", np.full(len(first), q), along, np.full(len(first), stratum))
        for q in (0.05, 0.25, 0.5, 0.75, 0.95)
    ]
    labels = [None] * 3 if ax.get_legend_handles_labels()[0] else ["median", "central 50%", "central 90%"]
    ax.plot(first, curves[2], color=colour, label=labels[0])
    ax.fill_between(first, curves[1], curves[3], color=colour, alpha=0.35, linewidth=0, label=labels[1])
    ax.fill_between(first, curves[0], curves[4], color=colour, alpha=0.15, linewidth=0, label=labels[2])


def plot_transition(state: transition.State, ax: Axes | None, which: str, at: At, alpha: float) -> Axes:
    """Densities from a few states, or quantile curves; a panel for each stratum unless axes are given."""
    check_choice("which", which, ("pdf", "quantile"))
    design, response = state.data.design, state.data.response_names[0]
    points = transition.read_points(state, at)
    strata = list(dict.fromkeys(points.stratum.tolist()))[:MAX_PANELS]
    axes = panels(len(strata)) if ax is None else [ax] * len(strata)
    names = [design.stratum_name(stratum) if stratum >= 0 else "" for stratum in strata]
    if which == "quantile":
        for k, (stratum, panel, name) in enumerate(zip(strata, axes, names, strict=True)):
            if stratum >= 0 and state.fits[stratum]:
                _draw_quantiles(state, stratum, panel, "C0" if ax is None else f"C{k}")
            finish(panel, design.numeric_names[0], response, (ax is None and name) or "Quantiles of the next value")
        return axes[0]
    low, high = transition.quantiles_at(state, points, [0.005, 0.995]).T
    warn_no_data(low)
    y = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, 200)
    frame = transition.table(state, points, y, alpha, np.random.default_rng(0))
    title = f"Transition density, with {100 * (1 - alpha):g}% simultaneous bands"
    for stratum, panel, name in zip(strata, axes, names, strict=True):
        for k in np.flatnonzero((points.stratum == stratum) & ~np.isnan(low)).tolist():
            label = [
                f"{term} = {cell(value)}" for term, value in zip(design.numeric_names, points.numeric[k], strict=True)
            ]
            label += [name] if name and ax is not None else []
            draw_curve(panel, y[k], frame.iloc[k * y.shape[1] : (k + 1) * y.shape[1]], ", ".join(label))
        panel.set_ylim(min(0, panel.dataLim.y0), 1.2 * max(panel.dataLim.y1, 1e-300))
        finish(panel, response, "density", (ax is None and name) or title)
    return axes[0]
