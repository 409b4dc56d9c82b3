"""Draw step functions and their integrals, over one axis or two. Import this module only when a plot is wanted.

A frame has ``estimate`` and perhaps ``null``, in row-major order. `labels` names those two in the legend, and
`names` gives the axes and then the value.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymarkovnp._types import Array
from pymarkovnp.report._plots import draw_curve, finish, plain

Labels = tuple[str, str | None]
NULL_STYLE: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1.2}


def draw_integral(
    ax: Axes, edges: Sequence[Array], frame: pd.DataFrame, labels: Labels, names: Sequence[str], title: str | None
) -> None:
    """Draw values at the bins' corners, with the band between ``lower`` and ``upper``."""
    if len(edges) == 2:
        surfaces = {name: frame[name].to_numpy().reshape(len(edges[0]), -1) for name in frame}
        draw = _surface if ax.name == "3d" else _contours
        draw(ax, edges, surfaces, labels, names)
    else:
        draw_curve(ax, edges[0], frame, labels[0])
        if "null" in frame:
            ax.plot(edges[0], frame["null"].to_numpy(), label=labels[1] and plain(labels[1]), **NULL_STYLE)
    finish(ax, names[0], names[1], title)


def _surface(ax: Any, edges: Sequence[Array], values: dict[str, Array], labels: Labels, names: Sequence[str]) -> None:
    x, y = np.meshgrid(*edges, indexing="ij")
    ax.plot_surface(x, y, values["estimate"], color="C0", alpha=0.55, linewidth=0, shade=False, label=plain(labels[0]))
    mesh = {"rcount": 12, "ccount": 12}
    for limit in ("lower", "upper"):
        ax.plot_wireframe(x, y, values[limit], color="C0", alpha=0.6, linewidth=0.6, **mesh)
    if "null" in values:
        ax.plot_wireframe(x, y, values["null"], label=plain(labels[1]), **NULL_STYLE | {"linewidth": 0.8}, **mesh)
    ax.set_zlabel(plain(names[2]), labelpad=10)
    ax.locator_params(nbins=5)
    ax.view_init(elev=20, azim=-125)
    ax.set_box_aspect(None, zoom=0.88)


def _contours(ax: Any, edges: Sequence[Array], values: dict[str, Array], labels: Labels, names: Sequence[str]) -> None:
    filled = ax.contourf(*edges, values["estimate"].T, levels=10)
    ax.figure.colorbar(filled, ax=ax, label=plain(names[2]))
    if "null" in values and np.ptp(values["null"]) > 0:
        ax.contour(*edges, values["null"].T, levels=filled.levels, colors="black", linestyles="--", linewidths=0.8)
        ax.plot([], [], label=plain(labels[1]), **NULL_STYLE)


def draw_steps(
    ax: Axes, edges: Sequence[Array], frame: pd.DataFrame, labels: Labels, names: Sequence[str], title: str | None
) -> None:
    """Draw a value for each bin, leaving a gap where it is NaN."""
    heights = frame["estimate"].to_numpy()
    if len(edges) == 2:
        mesh = ax.pcolormesh(edges[0], edges[1], heights.reshape(len(edges[0]) - 1, -1).T)
        ax.figure.colorbar(mesh, ax=ax, label=plain(names[2]))
    else:
        ends = np.repeat(edges[0], 2)[1:-1]
        ax.plot(ends, np.repeat(heights, 2), label=plain(labels[0]))
        if "null" in frame:
            ax.plot(ends, np.repeat(frame["null"].to_numpy(), 2), label=labels[1] and plain(labels[1]), **NULL_STYLE)
    finish(ax, names[0], names[1], title)
