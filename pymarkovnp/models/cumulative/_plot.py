"""The plots of a fit and of a comparison. Import this module only when a plot is wanted."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.models.cumulative._curve import CumulativeCurve
from pymarkovnp.models.cumulative._nulls import is_given
from pymarkovnp.models.cumulative._parts import BinnedStratum
from pymarkovnp.models.cumulative._report import SYMBOLS, band_frame, percent
from pymarkovnp.report._integrals import draw_integral, draw_steps, new_axes
from pymarkovnp.terms._series import SeriesData


def null_label(null: Any, which: str) -> str:
    """The null's entry in a legend."""
    if null is None:
        return "linear null" if which == "mean" else "constant null"
    if isinstance(null, str):
        return f"null: {null}"
    return "given null" if is_given(null) else "fitted null"


def _values(part: BinnedStratum, which: str, null: Array | None, alpha: float, kind: str) -> pd.DataFrame:
    """What to draw for one stratum: a row for each bin of a regressogram, or else for each corner."""
    curve = part.curve(which, "auto")
    if kind == "regressogram":
        frame = pd.DataFrame({"estimate": curve.height})
        if null is not None:
            frame["null"] = null
        frame.loc[part.table.count == 0] = np.nan
        return frame
    corners = curve.grid.nodes()
    frame = band_frame(curve, corners, alpha)
    if null is not None:
        frame["null"] = curve.integral(null, corners)
    return frame.sub(frame["null"], axis=0) if kind == "departure" else frame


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
    """Draw each stratum on a panel of its own, or all on the axes given."""
    two_lags = len(data.design.numeric_names) == 2
    shared = ax is not None and len(parts) > 1
    if shared and two_lags:
        raise DataError("With two lags each stratum needs a panel of its own, so leave out ax.")
    steps = kind == "regressogram"
    axes = new_axes(len(parts), solid=two_lags and not steps) if ax is None else [ax] * len(parts)
    draw = draw_steps if steps else draw_integral
    estimate = "regressogram" if steps else f"estimate, with {percent(alpha)} band"
    names = [*data.design.numeric_names, _value_name(data, which, kind)]
    for part, panel in zip(parts, axes, strict=True):
        frame = _values(part, which, nulls.get(part.stratum), alpha, kind)
        edges = part.table.grid.edges
        if shared:
            draw(panel, edges, frame, (part.name, label if part is parts[-1] else None), names, None)
        else:
            draw(panel, edges, frame, (estimate, label), names, part.name or None)
    return axes[0]


def plot_difference(ax: Axes | None, data: SeriesData, curve: CumulativeCurve, which: str, alpha: float) -> Axes:
    """Draw a comparison."""
    lags = data.design.numeric_names
    if ax is None:
        ax = new_axes(1, solid=len(lags) == 2)[0]
    frame = band_frame(curve, curve.grid.nodes(), alpha).assign(null=0.0)
    labels = (f"difference, with {percent(alpha)} band", "no difference")
    value = f"{SYMBOLS[which]}₁ − {SYMBOLS[which]}₂"
    draw_integral(ax, curve.grid.edges, frame, labels, [*lags, value], None)
    return ax
