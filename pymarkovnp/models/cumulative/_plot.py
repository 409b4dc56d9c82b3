"""The plots of a fit and of a comparison. Import this module only when a plot is wanted."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.models.cumulative._curve import CumulativeCurve
from pymarkovnp.models.cumulative._nulls import is_given
from pymarkovnp.models.cumulative._parts import BinnedStratum
from pymarkovnp.models.cumulative._report import SYMBOLS, band_frame, percent
from pymarkovnp.report._integrals import NULL_STYLE, draw_integral, draw_steps
from pymarkovnp.report._plots import FIGURE_SIZE, MOST_COLUMNS, colour, draw_curve, finish, plain
from pymarkovnp.terms._series import SeriesData

# Sizes in inches.
_SMALL_PANEL = (3.6, 2.8)
_SOLID_PANEL = (5.6, 4.8)  # three-dimensional axes need room for their labels
_STACKED = 0.7  # of its height, that a flat panel keeps above or below another
_LEGEND_HEIGHT = 0.4

_MANY_STRATA = 9  # more than this take another column of panels
_MOST_BANDS = 4  # more bands than this on one axes hide each other, and are left out
_MARKERS = ("", "o", "s", "^")  # tell apart the strata that share a colour
_STRATA_PER_MARKER = 10
_LEGEND_ROWS = 16
_MOST_LEGEND_SHARE = 0.6  # of the axes' width


def null_label(null: Any, which: str) -> str:
    """The null's entry in a legend."""
    if null is None:
        return "linear null" if which == "mean" else "constant null"
    if isinstance(null, str):
        return f"null: {null}"
    return "given null" if is_given(null) else "fitted null"


def _values(part: BinnedStratum, which: str, null: Array | None, alpha: float, steps: bool) -> pd.DataFrame:
    """What to draw for one stratum: with `steps` a row for each bin, or else for each corner."""
    curve = part.curve(which, "auto")
    if steps:
        frame = pd.DataFrame({"estimate": curve.height})
        if null is not None:
            frame["null"] = null
        frame.loc[part.table.count == 0] = np.nan
        return frame
    corners = curve.grid.nodes()
    frame = band_frame(curve, corners, alpha)
    if null is not None:
        frame["null"] = curve.integral(null, corners)
    return frame


def _as_kind(frame: pd.DataFrame, kind: str) -> pd.DataFrame:
    return frame.sub(frame["null"], axis=0) if kind == "departure" else frame


def _new_panels(n_strata: int, depth: int, solid: bool) -> list[list[Axes]]:
    """For each stratum, `depth` axes one above another in a new figure; three-dimensional if `solid`."""
    columns = 2 if n_strata == 4 else min(n_strata, MOST_COLUMNS + (n_strata > _MANY_STRATA))
    rows = depth * math.ceil(n_strata / columns)
    if solid:
        width, height = _SOLID_PANEL
    else:
        width, height = FIGURE_SIZE if n_strata == 1 else _SMALL_PANEL
        height *= _STACKED if depth > 1 else 1
    figure = plt.figure(figsize=(width * columns, height * rows + _LEGEND_HEIGHT), layout="constrained")
    places = figure.add_gridspec(rows, columns)
    stacks = []
    for stratum in range(n_strata):
        row, column = divmod(stratum, columns)
        stack = [
            figure.add_subplot(places[depth * row + level, column], projection="3d" if solid else None)
            for level in range(depth)
        ]
        stacks.append(stack)
    return stacks


def _gather_legends(panels: Sequence[Axes]) -> None:
    """Replace the panels' legends, which are all alike, by one above them."""
    handles, labels = panels[0].get_legend_handles_labels()
    for panel in panels:
        if legend := panel.get_legend():
            legend.remove()
    if handles:
        figure: Any = panels[0].figure
        figure.legend(handles, labels, loc="outside upper center", ncols=len(handles), frameon=False)


def _legend_beside(ax: Axes, handles: Sequence[Any], labels: Sequence[str], title: str | None) -> None:
    """Put the legend to the right of the axes, which make room unless a layout engine will."""
    columns = math.ceil(len(handles) / _LEGEND_ROWS)
    style: dict[str, Any] = {"frameon": False, "fontsize": "small", "title_fontsize": "small"}
    legend = ax.legend(handles, labels, title=title, loc="upper left", bbox_to_anchor=(1, 1), ncols=columns, **style)
    if ax.figure.figure.get_layout_engine() is None:
        share = min(legend.get_window_extent().width / ax.get_window_extent().width, _MOST_LEGEND_SHARE)
        left, bottom, width, height = ax.get_position().bounds
        ax.set_position((left, bottom, width * (1 - share), height))
        ax.set_in_layout(True)


def _overlay(
    ax: Axes,
    parts: Sequence[BinnedStratum],
    frames: Sequence[pd.DataFrame],
    label: str,
    names: Sequence[str],
    kind: str,
) -> None:
    """Draw all the strata of one lag on one axes. Each null has its stratum's colour, unless all are zero."""
    crowded = len(parts) > _MOST_BANDS and "lower" in frames[0]
    for position, (part, frame) in enumerate(zip(parts, frames, strict=True)):
        x = part.table.grid.edges[0]
        if kind == "regressogram":
            x = np.repeat(x, 2)[1:-1]
            frame = frame.loc[frame.index.repeat(2)]
        shown = frame[["estimate"]] if crowded else frame
        marker = _MARKERS[position // _STRATA_PER_MARKER % len(_MARKERS)]
        draw_curve(ax, x, shown, part.name, color=colour(position), marker=marker, markersize=3)
        if "null" in frame:
            style = NULL_STYLE if kind == "departure" else NULL_STYLE | {"color": colour(position)}
            ax.plot(x, frame["null"].to_numpy(), **style)
    finish(ax, *names)
    handles, labels = ax.get_legend_handles_labels()
    if "null" in frames[0]:
        handles.append(Line2D([], [], **NULL_STYLE))
        labels.append(plain(label))
    _legend_beside(ax, handles, labels, "bands left out" if crowded else None)


def _value_name(data: SeriesData, which: str, kind: str) -> str:
    return {
        "regressogram": f"conditional {which} of {data.response_names[0]}",
        "cumulative": f"cumulative {which} {SYMBOLS[which]}",
        "departure": f"{SYMBOLS[which]} minus the null's",
    }[kind]


def plot_fit(
    ax: Axes | None,
    data: SeriesData,
    parts: Sequence[BinnedStratum],
    which: str,
    nulls: Mapping[int, Array],
    label: str,
    alpha: float,
    kind: str,
) -> Axes:
    """Draw each stratum on panels of its own, or all on the axes given.

    An integral and its null often look like one line, so in a new figure their difference goes
    beneath them.
    """
    lags = data.design.numeric_names
    steps = kind == "regressogram"
    frames = [_values(part, which, nulls.get(part.stratum), alpha, steps) for part in parts]
    if ax is not None and len(parts) > 1:
        if len(lags) == 2:
            raise DataError("With two lags each stratum needs a panel of its own, so leave out ax.")
        frames = [_as_kind(frame, kind) for frame in frames]
        _overlay(ax, parts, frames, label, [*lags, _value_name(data, which, kind)], kind)
        return ax

    kinds = [kind, "departure"] if ax is None and kind == "cumulative" and nulls else [kind]
    stacks = _new_panels(len(parts), len(kinds), solid=len(lags) == 2 and not steps) if ax is None else [[ax]]
    draw = draw_steps if steps else draw_integral
    labels = ("regressogram" if steps else f"estimate, with {percent(alpha)} band", label)
    for part, frame, stack in zip(parts, frames, stacks, strict=True):
        for panel, shown in zip(stack, kinds, strict=True):
            names = [*lags, _value_name(data, which, shown)]
            title = part.name if panel is stack[0] else None
            draw(panel, part.table.grid.edges, _as_kind(frame, shown), labels, names, title or None)
        if len(stack) == 2 and len(lags) == 1:
            stack[1].sharex(stack[0])
            stack[0].set_xlabel("")
            stack[0].tick_params(labelbottom=False)
    if ax is None:
        _gather_legends([panel for stack in stacks for panel in stack])
    return stacks[0][0]


def plot_difference(ax: Axes | None, data: SeriesData, curve: CumulativeCurve, which: str, alpha: float) -> Axes:
    """Draw a comparison."""
    lags = data.design.numeric_names
    panel = _new_panels(1, 1, solid=len(lags) == 2)[0][0] if ax is None else ax
    frame = band_frame(curve, curve.grid.nodes(), alpha).assign(null=0.0)
    labels = (f"difference, with {percent(alpha)} band", "no difference")
    value = f"{SYMBOLS[which]}₁ − {SYMBOLS[which]}₂"
    draw_integral(panel, curve.grid.edges, frame, labels, [*lags, value], None)
    if ax is None:
        _gather_legends([panel])
    return panel
