"""Draw curves with bands from tidy frames. Import this module only when a plot is wanted."""

import math
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

LINE_STYLES = ("-", "--", ":", "-.")
BAND_OPACITY = 0.18
FIGURE_SIZE = (7, 4.4)  # inches
MOST_COLUMNS = 3  # of panels
_PANEL_SIZE = (4.2, 3.3)
_TITLE_HEIGHT = 0.3
_LEGEND_ROWS = 7  # from this many entries on, a legend takes another column
_COLOURS = 10  # in matplotlib's cycle


def colour(index: int) -> str:
    """A colour of the cycle, which repeats."""
    return f"C{index % _COLOURS}"


def line_style(index: int) -> str:
    """One of the line styles, which repeat."""
    return LINE_STYLES[index % len(LINE_STYLES)]


def plain(label: Any) -> str:
    """A label that matplotlib shows as it is: no mathematics, and not hidden for a leading underscore."""
    text = str(label).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def get_axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    return plt.subplots(figsize=FIGURE_SIZE, layout="constrained")[1] if ax is None else ax


def panels(count: int, sharex: bool = True) -> list[Axes]:
    """Axes for `count` small plots in a new figure."""
    if count == 1:
        return [get_axes(None)]
    columns = 2 if count == 4 else min(count, MOST_COLUMNS)
    rows = math.ceil(count / columns)
    width, height = _PANEL_SIZE
    size = (width * columns, height * rows + _TITLE_HEIGHT)
    _, axes = plt.subplots(rows, columns, figsize=size, sharex=sharex, squeeze=False, layout="constrained")
    for unused in axes.flat[count:]:
        unused.remove()
    for used in axes.flat[:count]:
        used.tick_params(labelbottom=True)
    return list(axes.flat[:count])


def finish(ax: Axes, xlabel: str | None = None, ylabel: str | None = None, title: str | None = None) -> Axes:
    """Label the axes in the package's style, with a legend if anything drawn has a label."""
    for setter, text in ((ax.set_xlabel, xlabel), (ax.set_ylabel, ylabel), (ax.set_title, title)):
        if text is not None:
            setter(plain(text))
    ax.spines[["top", "right"]].set_visible(False)
    if count := len(ax.get_legend_handles_labels()[0]):
        ax.legend(frameon=False, fontsize="small", ncols=1 + count // _LEGEND_ROWS)
    return ax


def draw_curve(ax: Axes, x: Any, frame: pd.DataFrame, label: str | None = None, **style: Any) -> None:
    """Draw ``frame.estimate`` against `x`, shaded between ``lower`` and ``upper`` if it has them."""
    x = pd.Series(x)
    if isinstance(x.dtype, pd.PeriodDtype):
        x = x.dt.to_timestamp()
    elif x.dtype.kind == "m":
        x = x / pd.Timedelta(days=1)
    order = np.argsort(x.to_numpy(), kind="stable")
    x = x.iloc[order]
    frame = frame.iloc[order]
    (line,) = ax.plot(x, frame["estimate"].to_numpy(), label=label and plain(label), **style)
    if "lower" in frame:
        lower = frame["lower"].to_numpy()
        upper = frame["upper"].to_numpy()
        ax.fill_between(x, lower, upper, color=line.get_color(), alpha=BAND_OPACITY, linewidth=0)


def draw_intervals(ax: Axes, labels: Sequence[str], frame: pd.DataFrame) -> None:
    """Draw each row's estimate and interval on a line of its own."""
    rows = np.arange(len(frame))
    ax.hlines(rows, frame["lower"], frame["upper"], color="C0", linewidth=2, alpha=0.5)
    ax.plot(frame["estimate"].to_numpy(), rows, "o", color="C0", markersize=4)
    ax.set_yticks(rows, [plain(label) for label in labels])
    ax.set_ylim(len(frame) - 0.5, -0.5)
