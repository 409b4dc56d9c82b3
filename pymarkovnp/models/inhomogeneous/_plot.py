"""The plot of the state probabilities. Import this module only when a plot is wanted."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymarkovnp.models.inhomogeneous import _tables
from pymarkovnp.models.inhomogeneous._fit import TimeFit
from pymarkovnp.models.inhomogeneous._intervals import Confidence
from pymarkovnp.report._plots import LINE_STYLES, draw_curve, finish, get_axes, panels
from pymarkovnp.terms._record import RecordData

_POINTS_PER_DEVIATION = 4  # of the kernel
_POINTS = (100, 1000)  # the least and the most on a curve
_MOST_TICKS = 500  # more observations than this would merge into a line
_MARGIN = 0.03  # keeps probabilities of 0 and 1 off the frame


def _draw_record(ax: Axes, data: RecordData) -> None:
    """Mark the observations of a two-state record along the top and the bottom."""
    marks = pd.DataFrame({"estimate": data.state})
    style = {"marker": "|", "linestyle": "none", "color": "0.35", "markersize": 6, "markeredgewidth": 0.7}
    draw_curve(ax, data.labels(data.time), marks, None, **style)


def _draw_stratum(ax: Axes, data: RecordData, frame: pd.DataFrame, times: pd.Series, stratum: int | None) -> None:
    """Draw one stratum's tidy frame. Its number is given only if it shares the axes with others."""
    size = len(data.states)
    names = [] if stratum is None else [data.design.stratum_name(stratum)]
    position = stratum or 0
    if size == 2:
        draw_curve(ax, times, frame.iloc[1::2], ", ".join(names) or None, color=f"C{position}")
        return
    line_style = LINE_STYLES[position % len(LINE_STYLES)]
    for state, label in enumerate(data.states.labels):
        words = ", ".join([f"{data.states.name} = {label}", *names])
        draw_curve(ax, times, frame.iloc[state::size], words, color=f"C{state}", linestyle=line_style)


def plot(data: RecordData, fit: TimeFit, ax: Axes | None, alpha: float) -> Axes:
    """Draw the state probabilities."""
    options = _tables.default_resampling(data, alpha)
    count = len(fit.samples)
    binary = len(data.states) == 2
    apart = ax is None and not binary and count > 1
    axes = panels(count) if apart else [get_axes(ax)] * count
    resolution = int(np.clip(_POINTS_PER_DEVIATION * fit.smoother.span / fit.smoother.deviation, *_POINTS))
    one_record = count == 1 and fit.samples[0].n_subjects == 1
    xlabel = data.time_name + (" (days)" if data.axis.kind == "duration" else "")
    ylabel = f"P({data.states.name} = {data.states.labels[1]})" if binary else "Probability"
    title = f"State probability, with a {100 * (1 - alpha):g}% simultaneous band"
    for stratum, panel in enumerate(axes):
        points = _tables.own_grid(data, fit, stratum, resolution)
        frame = _tables.state_intervals(data, fit, points, Confidence(alpha, simultaneous=True), options)
        _draw_stratum(panel, data, frame, points.frame[data.time_name], None if apart or count == 1 else stratum)
        if binary and one_record and data.end is None and len(data.time) <= _MOST_TICKS:
            _draw_record(panel, data)
        panel.set_ylim(-_MARGIN, 1 + _MARGIN)
        finish(panel, xlabel, ylabel, data.design.stratum_name(stratum) if apart else title)
    return axes[0]
