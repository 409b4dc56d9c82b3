"""The plots that any conditional law can give. Import this module only when one is wanted."""

import numpy as np
from matplotlib.axes import Axes

from pymarkovnp._types import Array, At
from pymarkovnp.report._paths import FAN_LEVELS, draw_continuation, draw_fan
from pymarkovnp.report._plots import finish, panels
from pymarkovnp.results.series._course import read_course
from pymarkovnp.results.series._forecast import FORECAST_PATHS, forecast, forecast_course, simulate
from pymarkovnp.results.series._law import Law
from pymarkovnp.terms._series import SeriesData

_MAX_DOTS = 3000
_LEAST_HISTORY = 20  # values of the record before a fan


def response_axes(data: SeriesData, ax: Axes | None) -> list[Axes]:
    """The given axes, or a panel for each response."""
    return panels(len(data.responses), sharex=False) if ax is None else [ax]


def thinned(size: int) -> slice:
    """Evenly spaced rows, few enough to draw as dots."""
    return slice(None, None, 1 + size // _MAX_DOTS)


def _recent(data: SeriesData, size: int) -> Array:
    """The last subject's latest values in the last stratum, with a row of NaN at each break."""
    rows = np.flatnonzero((data.subject == data.subject[-1]) & (data.stratum == data.stratum[-1]))[-size:]
    breaks = np.flatnonzero(~data.follows[rows[1:]] | (np.diff(rows) > 1)) + 1
    return np.insert(data.response[rows], breaks, np.nan, axis=0)


def plot_forecast(data: SeriesData, law: Law, ax: Axes | None, steps: int, start: At, rng: np.random.Generator) -> Axes:
    """The forecast after the end of the record, or after `start`."""
    course = forecast_course(data, steps, FORECAST_PATHS, start)
    _, quantiles = forecast(law, course, FAN_LEVELS, FORECAST_PATHS, rng)
    if start is None:
        past = _recent(data, max(2 * steps, _LEAST_HISTORY))
    elif np.isnan(quantiles).all():
        past = data.response[:0]
    else:
        past = course.history
    axes = response_axes(data, ax)
    for j, panel in enumerate(axes):
        draw_fan(panel, past[:, j], quantiles[:, :, j])
        finish(panel, "steps ahead", data.response_names[j], "Forecast")
    return axes[0]


def plot_simulation(data: SeriesData, law: Law, ax: Axes | None, size: int, rng: np.random.Generator) -> Axes:
    """The end of the record, then as many simulated values."""
    record = _recent(data, size)
    (path,) = simulate(law, read_course(data, len(record), 1, None), 1, rng)
    axes = response_axes(data, ax)
    for j, panel in enumerate(axes):
        draw_continuation(panel, record[:, j], path[:, j])
        finish(panel, "steps from the end of the record", data.response_names[j], "The record and a simulation")
    return axes[0]
