"""The plots of a transition density's terms and of its forecasts' errors. Import this only when one is wanted."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import special

from pymarkovnp._types import Array
from pymarkovnp.models.density import _transition_queries as transition
from pymarkovnp.models.density._fitting import FittedTransition
from pymarkovnp.report._plots import draw_curve, finish, panels, plain
from pymarkovnp.results.series._figures import thinned
from pymarkovnp.results.series._queries import warn_no_data
from pymarkovnp.terms._covariates import Points
from pymarkovnp.terms._series import read_new_rows

_MOST_PANELS = 12
_GRID = 60
_BULK = (0.005, 0.995)  # the quantiles of a term between which it is drawn
_SPREAD = (0.1, 0.9)
_MOST_TICKS = 12
_BINS = 10
_MOST_LAGS = 30
_EXTREME = 1e-7  # a transform nearer than this to 0 or 1 is drawn there
_CRITICAL = 1.96


def _slices(fitted: FittedTransition) -> list[tuple[str, Any, Points]]:
    """For each term: its name, its values or labels, and the states that differ from a typical one in it alone."""
    data = fitted.data
    design = data.design
    stratum = max(fitted.strata, key=lambda number: len(fitted.rows[number]))
    typical = np.median(fitted.sample(stratum)[0], axis=0)
    slices: list[tuple[str, Any, Points]] = []
    for term, (name, axis) in enumerate(zip(design.numeric_names, design.axes, strict=True)):
        low, high = np.quantile(data.numeric[:, term], _BULK)
        states = np.tile(typical, (_GRID, 1))
        states[:, term] = grid = np.linspace(low, high, _GRID)
        values = grid if axis is None else axis.labels(grid)
        slices.append((name, values, Points(pd.DataFrame(), states, np.full(_GRID, stratum))))
    codes = np.array(design.strata)
    for term, levels in enumerate(design.levels):
        strata = np.flatnonzero(np.delete(codes == codes[stratum], term, axis=1).all(axis=1))
        strata = strata[np.argsort(codes[strata, term])]
        labels = [str(levels.labels[code]) for code in codes[strata, term]]
        slices.append((levels.name, labels, Points(pd.DataFrame(), np.tile(typical, (len(strata), 1)), strata)))
    return slices


def _most_telling(fitted: FittedTransition, slices: list[tuple[str, Any, Points]]) -> list[tuple[str, Any, Points]]:
    """As many as can be drawn: the covariates, and then the lags that move the mean most."""
    effects = np.full(len(slices), np.inf)
    for term in np.flatnonzero(fitted.options.lags):
        points = slices[term][2]
        effects[term] = np.ptp(fitted.law.at(points.numeric, points.stratum).mean())
    return [slices[k] for k in np.sort(np.argsort(-effects, kind="stable")[:_MOST_PANELS])]


def _draw_levels(ax: Axes, labels: list[str], frame: pd.DataFrame, spread: Array) -> None:
    places = np.arange(len(labels))
    ax.vlines(places, frame["lower"], frame["upper"], color="C0", linewidth=3, alpha=0.4)
    ax.plot(places, frame["estimate"].to_numpy(), "o", color="C0", markersize=4)
    ax.plot(places, spread, "_", color="0.45")
    ticks = places[:: 1 + (len(places) - 1) // _MOST_TICKS]
    ax.set_xticks(ticks, [plain(labels[tick]) for tick in ticks])


def plot_terms(fitted: FittedTransition, ax: Axes | None, alpha: float) -> Axes:
    """The mean with its interval, and two quantiles, along each term."""
    slices = _most_telling(fitted, _slices(fitted))
    axes = panels(len(slices), sharex=False) if ax is None else [ax]
    for (name, values, points), panel in zip(slices, axes, strict=False):
        frame = transition.mean_table(fitted, points, alpha, None)
        spread = transition.quantiles_at(fitted, points, _SPREAD)
        if isinstance(values, list):
            _draw_levels(panel, values, frame, spread)
        else:
            is_first = panel is axes[0]
            draw_curve(panel, values, frame, f"mean, with {100 * (1 - alpha):g}% intervals" if is_first else None)
            for k, quantile in enumerate(spread.T):
                label = "10% and 90% quantiles" if is_first and k == 0 else None
                draw_curve(panel, values, pd.DataFrame({"estimate": quantile}), label, color="0.45", linestyle=":")
        finish(panel, name, fitted.data.response_names[0])
    return axes[0]


def _draw_histogram(ax: Axes, transforms: Array) -> None:
    ax.hist(transforms, _BINS, range=(0, 1), density=True, color="C0", alpha=0.5, rwidth=0.95)
    error = _CRITICAL * np.sqrt((_BINS - 1) / len(transforms))
    ax.axhspan(max(1 - error, 0), 1 + error, color="0.5", alpha=0.2, linewidth=0)
    ax.axhline(1, color="0.3", linewidth=0.8)
    finish(ax, "probability integral transform", "density", "Calibration")


def _draw_quantiles(ax: Axes, scores: Array) -> None:
    expected = special.ndtri((np.arange(len(scores)) + 0.5) / len(scores))
    shown = np.abs(expected) > special.ndtri(1 - min(_GRID / len(scores), 0.5))
    shown[thinned(len(scores))] = True
    ax.plot(expected[shown], np.sort(scores)[shown], ".", color="C0", markersize=3)
    ax.axline((0, 0), slope=1, color="0.3", linewidth=0.8)
    finish(ax, "normal quantile", "normal score of the transform", "Tails")


def _draw_correlations(ax: Axes, values: Array, subject: Array, title: str) -> None:
    centred = values - values.mean()
    lags = np.arange(1, min(_MOST_LAGS, max(len(values) // 4, 1)) + 1)
    products = [(centred[lag:] * centred[:-lag]) @ (subject[lag:] == subject[:-lag]) for lag in lags]
    ax.vlines(lags, 0, np.array(products) / (centred @ centred or 1.0), color="C0", linewidth=2)
    error = _CRITICAL / np.sqrt(len(values))
    ax.axhspan(-error, error, color="0.5", alpha=0.2, linewidth=0)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    finish(ax, "lag", "autocorrelation", title)


def plot_diagnostics(fitted: FittedTransition, ax: Axes | None, new: Any) -> Axes:
    """The transforms along the fitted record, or along new data. Shading is what chance allows."""
    rows = fitted.data if new is None else read_new_rows(fitted.data, new)
    y = rows.response[:, 0]
    transforms = fitted.law.along(rows.numeric, rows.stratum, y, rows.subject).cdf(y)
    known = ~np.isnan(transforms)
    warn_no_data(~known, "states")
    axes = panels(4, sharex=False) if ax is None else [ax]
    if known.any():
        _draw_histogram(axes[0], transforms[known])
    if known.any() and ax is None:
        scores = special.ndtri(transforms[known].clip(_EXTREME, 1 - _EXTREME))
        _draw_quantiles(axes[1], scores)
        _draw_correlations(axes[2], scores, rows.subject[known], "Scores: missing lags")
        _draw_correlations(axes[3], scores**2, rows.subject[known], "Squared scores: missed volatility")
    return axes[0]
