"""The plots of a fitted chain. Import this module only when a plot is wanted."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array, At
from pymarkovnp.chain._structure import state_mask
from pymarkovnp.report._plots import draw_curve, finish, get_axes
from pymarkovnp.report._transitions import plot_moves, point_names
from pymarkovnp.results.chain._course import Course
from pymarkovnp.results.chain._frames import move_keys, tidy
from pymarkovnp.results.chain._limits import Quantity, at_each_point, on_average
from pymarkovnp.results.chain._matrices import transition_limits, transitions
from pymarkovnp.results.chain._prevalence import Cohort
from pymarkovnp.results.chain._setting import Horizons
from pymarkovnp.results.chain._source import Source
from pymarkovnp.results.chain._surface import RateSurface

_CURVE_TIMES = 41
_MOST_CURVES = 10  # more points than this are averaged
_MOST_AVERAGED = 100  # subjects who stand for the data's own in a plot


def plot_fit(
    surface: RateSurface,
    ax: Axes | None,
    at: At,
    along: str | None,
    horizon: Any,
    origins: Any,
    ends: Any,
    alpha: float,
) -> Axes:
    """See `ChainResults.plot`."""
    setting = surface.setting
    states = surface.setting.states
    shown = setting.chain.allowed if ends is None else np.tile(state_mask(states, ends), (len(states), 1))
    shown = shown & (~setting.absorbing if origins is None else state_mask(states, origins))[:, None]
    if not shown.any():
        raise DataError(f"There is no move to draw from {origins!r}. Name its entries with to_state=.")
    steps = setting.horizon(horizon)
    values = surface.values(surface.points(setting.design.default_at(along=along) if at is None else at))
    columns = transition_limits(surface, values, Horizons(np.array([steps]), None), alpha, band=True)
    frame = tidy(values.points, move_keys(states), columns)
    frame = frame[np.resize(shown.ravel(), len(frame))]
    heads = dict(zip(values.points.frame.columns, frame.columns, strict=False))  # as `tidy` has named them
    counts = values.points.frame.nunique()
    numeric = [variable.name for variable in setting.design.quantiles] + setting.design.numeric_names
    curves = [name for name in heads if name in numeric and counts[name] > 2]  # two values make two groups
    along = along if along in curves else next(iter(curves), None)
    groups = [head for name, head in heads.items() if counts[name] > 1 and name != along]
    label = f"Probability at horizon {steps:g} ({setting.time_label})"
    return plot_moves(frame, heads.get(along), groups, label, ax)


def _curve_times(surface: RateSurface, source: Source, horizon: Any) -> Array:
    setting = surface.setting
    if horizon is None and not source.has_rows:
        raise DataError("A stream does not keep how long its subjects were followed. Say how far to draw in horizon=.")
    if horizon is None:
        return Cohort(source.history("A plot without horizon=")).default_times(_CURVE_TIMES, percentile=100)
    times = np.linspace(0, setting.horizon(horizon), _CURVE_TIMES)
    return times if setting.chain.continuous else np.unique(times.round())


def _starting_chances(surface: RateSurface, source: Source, start: Any) -> Array:
    """One state for certain, or by default the first states of the data."""
    states = surface.setting.states
    if start is not None:
        return np.eye(len(states))[states.code(start)]
    counts = source.first_states()
    return counts / counts.sum()


def _shares(surface: RateSurface, times: Array, starting: Array, sums: Array) -> Quantity:
    """Some (S, curves) sums of the states' chances over time, from these starting chances."""
    size = len(starting)
    starts = np.flatnonzero(starting)
    matrices = transitions(surface, Horizons(times, None))

    def summed(entries: Array) -> Array:
        by_start = entries.reshape(*entries.shape[:-1], len(times), size, size)[..., starts, :]
        return (starting[starts] @ by_start @ sums).reshape(*entries.shape[:-1], -1)

    def measure(course: Course) -> Array:
        return summed(matrices.measure(course))

    keys = {"time": pd.Index(np.repeat(times, sums.shape[1]))}
    return Quantity(keys, measure, 1.0, lambda values, weight: summed(matrices.estimate(values, weight)))


def _own_population(surface: RateSurface, source: Source) -> At:
    """The covariates at the first visits of subjects spread evenly through the data."""
    if not surface.setting.design.variables:
        return None
    if not source.has_rows:
        raise DataError("A stream does not keep its subjects' covariates to average over. Give its points in at=.")
    visits = source.history("A plot without at=").visits
    firsts = visits.first_visits
    return visits.columns.iloc[firsts[np.unique(np.linspace(0, len(firsts) - 1, _MOST_AVERAGED).astype(int))]]


def _time_axis(surface: RateSurface) -> str:
    return f"Time since the first visit ({surface.setting.time_label})"


def plot_survival(
    surface: RateSurface, source: Source, at: At, start: Any, horizon: Any, alpha: float, ax: Axes | None
) -> Axes:
    """See `ChainResults.plot_survival`."""
    setting = surface.setting
    if not setting.absorbing.any():
        raise DataError("The chain has no absorbing state to survive. Name it in absorbing=, or use plot_occupancy().")
    times = _curve_times(surface, source, horizon)
    alive = _shares(surface, times, _starting_chances(surface, source, start), 1.0 * ~setting.absorbing[:, None])
    curves = []
    if at is None and start is None and setting.design.variables and source.has_rows:
        shares = Cohort(source.history("plot_survival() without at=")).expected(source, times)
        curves.append(("Fit, for the data's subjects", pd.DataFrame({"estimate": shares @ ~setting.absorbing})))
    elif at is None or len(points := surface.points(at)) > _MOST_CURVES:
        population = _own_population(surface, source) if at is None else at
        curves.append(
            ("Fit, on average" if setting.design.variables else "Fit", on_average(surface, population, alive, alpha))
        )
    else:
        frame = at_each_point(surface, surface.checked_values(points), alive, alpha)
        varying = [name for name, count in points.frame.nunique().items() if count > 1]
        for k, name in enumerate(point_names(points.frame, varying or list(points.frame))):
            curves.append((name or "Fit", frame.iloc[k * len(times) : (k + 1) * len(times)]))
    ax = get_axes(ax)
    if source.has_rows:
        steps = Cohort(source.history("plot_survival()")).kaplan_meier()
        ax.step(*steps, where="post", color="0.35", linewidth=1, label="Kaplan–Meier, all subjects")
    for label, curve in curves:
        draw_curve(ax, times, curve, label)
    ax.set(xlim=(0, times[-1]), ylim=(0, 1.02))
    return finish(ax, _time_axis(surface), "Share not yet absorbed")


def plot_occupancy(
    surface: RateSurface, source: Source, at: At, start: Any, horizon: Any, alpha: float, ax: Axes | None
) -> Axes:
    """See `ChainResults.plot_occupancy`."""
    states = surface.setting.states
    times = _curve_times(surface, source, horizon)
    shares = _shares(surface, times, _starting_chances(surface, source, start), np.eye(len(states)))
    frame = on_average(surface, _own_population(surface, source) if at is None else at, shares, alpha)
    ax = get_axes(ax)
    for k, label in enumerate(states.labels):
        draw_curve(ax, times, frame.iloc[k :: len(states)], str(label))
    ax.set(xlim=(0, times[-1]), ylim=(0, 1.02))
    title = "From the data's first states" if start is None else f"From state {start}"
    return finish(ax, _time_axis(surface), "Probability of each state", title)
