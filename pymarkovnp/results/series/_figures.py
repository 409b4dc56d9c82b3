"""The plots that any conditional law can give. Import this module only when one is wanted."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pymarkovnp._errors import warn
from pymarkovnp._types import Array, At
from pymarkovnp.report._paths import FAN_LEVELS, draw_continuation, draw_fan
from pymarkovnp.report._plots import finish, get_axes, panels
from pymarkovnp.results.series._forecast import FORECAST_PATHS, forecast, forecast_course, simulate
from pymarkovnp.results.series._law import Law
from pymarkovnp.results.series._route import read_route
from pymarkovnp.terms._series import SeriesData

MOST_OVERLAID = 4  # strata whose bands can share one pair of axes
_MOST_PANELS = 12
_MOST_LEGEND_ROWS = 6
_MAX_DOTS = 3000
_LEAST_HISTORY = 20  # values of the record before a fan


def response_axes(data: SeriesData, ax: Axes | None) -> list[Axes]:
    """The given axes, or a panel for each response."""
    return panels(len(data.responses), sharex=False) if ax is None else [ax]


def thinned(size: int) -> slice:
    """Evenly spaced rows, few enough to draw as dots."""
    return slice(None, None, 1 + size // _MAX_DOTS)


def stratum_axes(count: int, ax: Axes | None) -> list[Axes]:
    """Axes for each of some strata: the given ones, one new for a few, or a panel each for many."""
    if ax is not None or count <= MOST_OVERLAID:
        return [get_axes(ax)] * count
    return stratum_panels(count)


def stratum_panels(count: int) -> list[Axes]:
    """A panel for each stratum, up to a limit, with a warning if some are left out."""
    if count > _MOST_PANELS:
        warn(f"Only the first {_MOST_PANELS} of {count:,} strata are drawn. Choose others with at=.")
    return panels(min(count, _MOST_PANELS))


def legend_below(ax: Axes) -> None:
    """Move a long legend off the data, to beneath the axes."""
    count = len(ax.get_legend_handles_labels()[0])
    if count > _MOST_LEGEND_ROWS:
        ax.legend(frameon=False, fontsize="small", ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.15))


def _recent(data: SeriesData, size: int) -> Array:
    """The last subject's latest values, with a row of NaN at each break."""
    rows = np.flatnonzero(data.subject == data.subject[-1])[-size:]
    breaks = np.flatnonzero(~data.follows[rows[1:]]) + 1
    return np.insert(data.response[rows], breaks, np.nan, axis=0)


def plot_forecast(
    data: SeriesData, law: Law, ax: Axes | None, steps: int, start: At, future: Any, rng: np.random.Generator
) -> Axes:
    """The forecast after the end of the record, or after `start`."""
    route, known = forecast_course(data, law, steps, FORECAST_PATHS, start, future)
    _, quantiles = forecast(law, route, FAN_LEVELS, FORECAST_PATHS, rng)
    if start is None:
        past = _recent(data, max(2 * steps, _LEAST_HISTORY))
    elif np.isnan(quantiles).all():
        past = data.response[:0]
    else:
        past = route.history
    label = "steps ahead"
    if known.times is not None:
        label += f" (step 1 is {str(known.times[0]).removesuffix(' 00:00:00')})"
    axes = response_axes(data, ax)
    for j, panel in enumerate(axes):
        draw_fan(panel, past[:, j], quantiles[:, :, j])
        finish(panel, label, data.response_names[j], "Forecast")
    return axes[0]


def plot_simulation(
    data: SeriesData, law: Law, ax: Axes | None, size: int, future: Any, rng: np.random.Generator
) -> Axes:
    """The end of the record, then as many simulated values."""
    record = _recent(data, size)
    route, _ = read_route(data, min(len(record), size), 1, None, future)
    (path,) = simulate(law, route, 1, rng)
    axes = response_axes(data, ax)
    for j, panel in enumerate(axes):
        draw_continuation(panel, record[:, j], path[:, j])
        finish(panel, "steps from the end of the record", data.response_names[j], "The record and a simulation")
    return axes[0]
