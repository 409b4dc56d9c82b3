"""The plots of an additive fit's terms and hidden paths. Import this module only when a plot is wanted."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.data._labels import label_key
from pymarkovnp.inference._bands import band_critical
from pymarkovnp.models.additive._coefficients import coefficient_names, name_moves, rate_ratios
from pymarkovnp.models.additive._fit import Fit
from pymarkovnp.models.additive._hidden import decode
from pymarkovnp.models.additive._precision import Precision
from pymarkovnp.models.additive._surface import AdditiveSurface
from pymarkovnp.models.additive._term_tests import term_coefficients
from pymarkovnp.report._plots import draw_curve, draw_intervals, finish, get_axes, plain
from pymarkovnp.results.chain._frames import with_limits
from pymarkovnp.terms._factors import FixedBasis

_CURVE_POINTS = 60
_MOST_COLUMNS = 7
_LONE_TERM_COLUMNS = 4  # one long row would not fit a page
_PANEL_SIZE = (2.3, 2.2)  # inches
_WIDEST_RATIO = 30.0  # an axis of ratios shows intervals up to this factor from 1, unless an estimate lies beyond


@dataclass(frozen=True, eq=False)
class Curve:
    """One term's effect on some moves along its variable, as a ratio to its mean effect."""

    term: str
    moves: str
    variable: str
    x: Any
    frame: pd.DataFrame


def _bases(surface: AdditiveSurface) -> Iterator[tuple[str, Array, str, Any, Array, Array]]:
    """For each curve: its term, its moves, its variable, values of that, the basis there, and its coefficients."""
    structure = surface.fit.structure
    quantiles = surface.setting.design.quantiles
    for group, curve, coefficients in structure.curves():
        effect = structure.effect_of(group)
        smooth = structure.columns.smooth_of(effect)
        assert smooth is not None
        extent = smooth.extent
        axis = smooth.measure.axis
        x = np.linspace(max(extent.low, extent.fences[0]), min(extent.high, extent.fences[1]), _CURVE_POINTS)
        shown = x if axis is None else axis.labels(x)
        yield effect.curve_name(curve), group.outputs, smooth.source.name, shown, smooth.basis(x), coefficients
    for group in structure.groups:
        effect = structure.effect_of(group)
        factor = structure.columns.factors[effect.factors[0]] if len(effect.factors) == 1 else None
        if isinstance(factor, FixedBasis) and len(factor.source.variables) == 1:
            (variable,) = factor.source.variables
            values = quantiles[variable]
            x = np.linspace(values.iloc[0], values.iloc[-1], _CURVE_POINTS)
            basis = factor.columns({variable: pd.Series(x)}) - factor.columns({variable: values}).mean(axis=0)
            yield effect.name, group.outputs, variable.name, x, basis, group.coefficients


def term_curves(surface: AdditiveSurface, terms: Any, alpha: float) -> list[Curve]:
    """The curves of some terms, with simultaneous bands."""
    fit = surface.fit
    precision = surface.precision
    wanted = term_coefficients(fit, terms)[0]
    curves = []
    for term, moves, variable, x, basis, coefficients in _bases(surface):
        if np.isin(coefficients, wanted).any():
            loadings = basis @ fit.structure.to_raw[coefficients]
            covariance = loadings @ precision.covariance @ loadings.T
            critical = precision.widened(band_critical(covariance, alpha, np.random.default_rng(0)))
            margin = critical * np.sqrt(np.maximum(np.diag(covariance), 0))
            centre = loadings @ precision.centre
            columns = with_limits(loadings @ fit.top.coefficients, np.array([centre - margin, centre + margin]))
            frame = np.exp(pd.DataFrame(columns).clip(-700, 700))
            curves.append(Curve(term, name_moves(fit, moves), variable, x, frame))
    return curves


def _ratio_limits(frame: pd.DataFrame) -> tuple[float, float]:
    low = min(max(frame["lower"].min(), 1 / _WIDEST_RATIO), frame["estimate"].min(), 1)
    high = max(min(frame["upper"].max(), _WIDEST_RATIO), frame["estimate"].max(), 1)
    margin = (high / low) ** 0.04
    return low / margin, high * margin


def _ratio_ticks(axis: Any, limits: tuple[float, float]) -> None:
    """Label a logarithmic axis with plain numbers."""
    decades = np.log10(limits[1] / limits[0])
    steps = (1.0,) if decades > 4 else (1.0, 3.0) if decades > 2 else (1.0, 2.0, 5.0)
    axis.set_major_locator(ticker.LogLocator(subs=steps) if decades > 0.9 else ticker.MaxNLocator(5))
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())


def _ratio_name(fit: Fit) -> str:
    return "Rate ratio" if fit.study.history.chain.continuous else "Odds ratio"


def _grid(counts: list[int]) -> list[list[Axes]]:
    """A row of panels for each term, or several if it has many curves."""
    columns = min(max(counts), _MOST_COLUMNS if len(counts) > 1 else _LONE_TERM_COLUMNS)
    rows = [-(-count // columns) for count in counts]
    size = max(_PANEL_SIZE[0] * columns, 5), max(_PANEL_SIZE[1] * sum(rows), 3.5)
    axes = plt.subplots(sum(rows), columns, figsize=size, squeeze=False, layout="constrained")[1]
    blocks = [list(block.flat) for block in np.split(axes, np.cumsum(rows)[:-1])]
    for block, count in zip(blocks, counts, strict=True):
        for unused in block[count:]:
            unused.remove()
    return [block[:count] for block, count in zip(blocks, counts, strict=True)]


def plot_terms(surface: AdditiveSurface, terms: Any, alpha: float, ax: Axes | None) -> Axes:
    """See `AdditiveResults.plot_terms`."""
    by_term: dict[str, list[Curve]] = {}
    for curve in term_curves(surface, terms, alpha):
        by_term.setdefault(curve.term, []).append(curve)
    if not by_term:
        return plot_rate_ratios(surface.precision, terms, alpha, ax)
    variables = {curves[0].variable for curves in by_term.values()}
    if ax is not None and len(variables) > 1:
        raise DataError(f"One axes can show the curves along one variable. Choose with terms={next(iter(by_term))!r}.")
    counts = [len(curves) for curves in by_term.values()]
    grid = _grid(counts) if ax is None else [[ax] * count for count in counts]
    for axes, (term, curves) in zip(grid, by_term.items(), strict=True):
        sharing = curves if ax is None else [curve for some in by_term.values() for curve in some]
        limits = _ratio_limits(pd.concat([curve.frame for curve in sharing]))
        for panel, curve in zip(axes, curves, strict=True):
            label = curve.moves if len(by_term) == 1 else f"{term}, {curve.moves}"
            draw_curve(panel, curve.x, curve.frame, None if ax is None else label)
            panel.axhline(1, color="0.5", linewidth=0.8, linestyle=":")
            panel.set(yscale="log", ylim=limits)
            _ratio_ticks(panel.yaxis, limits)
            ylabel = f"{_ratio_name(surface.fit)}" + f"\n{term}" * (ax is None) if panel is axes[0] else None
            finish(panel, curve.variable, ylabel, curve.moves if ax is None else None)
    return grid[0][0]


def plot_rate_ratios(precision: Precision, terms: Any, alpha: float, ax: Axes | None) -> Axes:
    """See `AdditiveResults.plot_rate_ratios`."""
    fit = precision.fit
    frame = rate_ratios(precision, alpha)
    frame = frame[frame["term"].isin(coefficient_names(fit)["term"].iloc[term_coefficients(fit, terms)[0]])]
    if frame.empty:
        raise DataError("There is no linear or categorical term to draw. For the rates themselves, use plot().")
    if ax is None:
        height = float(np.clip(1.2 + 0.22 * len(frame), 3, 24))
        ax = plt.subplots(figsize=(7, height), layout="constrained")[1]
    is_first = frame["term"] != frame["term"].shift()
    moves = frame["from_state"].astype(str) + "→" + frame["to_state"].astype(str)
    limits = _ratio_limits(frame)
    shown = frame.assign(lower=frame["lower"].clip(*limits), upper=frame["upper"].clip(*limits))
    draw_intervals(ax, ((frame["term"] + "   ").where(is_first, "") + moves).tolist(), shown)
    for row in np.flatnonzero(is_first)[1:]:
        ax.axhline(row - 0.5, color="0.85", linewidth=0.8)
    ax.axvline(1, color="0.5", linewidth=0.8, linestyle=":")
    ax.set(xscale="log", xlim=limits)
    _ratio_ticks(ax.xaxis, limits)
    return finish(ax, f"{_ratio_name(fit)}, with {100 * (1 - alpha):g}% interval")


def plot_path(fit: Fit, subject: Any, ax: Axes | None) -> Axes:
    """See `AdditiveResults.plot_path`."""
    rows = fit.study.rows_for("plot_path()")
    visits = fit.study.history.visits
    code = [k for k, label in enumerate(visits.subjects) if label_key(label) == label_key(subject)]
    own = np.flatnonzero(np.isin(visits.subject, code))
    if len(own) == 0:
        raise DataError(f"There is no subject {subject!r}. Give an id from the data, such as {visits.subjects[0]}.")
    chances, path = (found[own] for found in decode(fit, rows))
    time = np.asarray(visits.axis.labels(visits.time[own]))
    size = len(visits.states)
    ax = get_axes(ax)
    row, state = np.nonzero(chances > 0.005)
    ax.scatter(time[row], state, 500 * chances[row, state], alpha=0.25, linewidths=0, label="Chance of the true state")
    ax.plot(time, path, color="C0", label="Likeliest path")
    seen_row, seen_state = np.nonzero(rows.sightings.meaning[visits.state[own]])
    for marked, marker, label in ((False, "x", "Seen"), (True, "|", "Censored")):
        if (some := rows.sightings.censored[own][seen_row] == marked).any():
            ax.plot(time[seen_row[some]], seen_state[some], marker, color="C3", markersize=8, label=label)
    ax.set_yticks(range(size), [plain(label) for label in visits.states.labels])
    ax.set_ylim(-0.5, size - 0.5)
    finish(ax, visits.names[1], visits.names[2], None if subject is None else f"Subject {subject}")
    ax.legend(
        frameon=False, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=4, markerscale=0.6
    )
    return ax
