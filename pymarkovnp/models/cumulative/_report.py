"""Turn fits into the plain frames that summaries and plots are made from."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.models.cumulative._bins import Binning, Grid
from pymarkovnp.models.cumulative._curve import Curve
from pymarkovnp.models.cumulative._frames import describe_region
from pymarkovnp.models.cumulative._goodness import gof_test
from pymarkovnp.models.cumulative._nulls import is_given
from pymarkovnp.models.cumulative._parts import WHICH, Part, stratum_columns
from pymarkovnp.report._frames import attach
from pymarkovnp.report._test_result import TestResult, untestable
from pymarkovnp.terms._series import SeriesData

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary

SYMBOLS = {"mean": "Λ", "variance": "Γ"}


def _band(curve: Curve, points: Array, alpha: float) -> pd.DataFrame:
    lower, upper = curve.band(points, alpha, 0)
    return pd.DataFrame({"estimate": curve.integral(curve.height, points), "lower": lower, "upper": upper})


def _excerpt(data: SeriesData, curve: Curve, alpha: float, brief: bool = False) -> pd.DataFrame:
    """The band at a few corners of the bins."""
    per_axis = (4 if brief else 8,) if len(curve.grid.shape) == 1 else (2, 2)
    points = Grid(tuple(edges[1:] for edges in curve.grid.cells(per_axis)[1].edges)).nodes()
    return attach(pd.DataFrame(points, columns=data.design.numeric_names), _band(curve, points, alpha))


def _percent(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def _bin_facts(data: SeriesData, binning: Binning, parts: Sequence[Part]) -> list[tuple[str, Any]]:
    counts = np.concatenate([part.table.count for part in parts])
    explicit = all(isinstance(bins, tuple) for bins in binning.bins)
    span = "as given" if explicit or any(binning.interval) else "the central 95% of the data"
    rule = (
        "edges as given" if explicit else f"equal {binning.rule}, " + ("automatic" if binning.automatic else "as given")
    )
    facts: list[tuple[str, Any]] = [("In a bin", f"{counts.sum():,}")]
    for part in parts:
        grid, where = part.table.grid, f", {part.name}" if part.name else ""
        facts.append(("Interval" + where, f"{describe_region(grid)} ({span})"))
        facts.append(("Bins" + where, f"{' by '.join(map(str, grid.shape))} ({rule})"))
    facts.append(("Observations per bin", f"{counts[counts > 0].min():,} to {counts.max():,}"))
    facts.append(("Variance taken about", "a line in each bin" if parts[0].detrend else "each bin's mean"))
    return facts


def _default_test(data: SeriesData, parts: Sequence[Part], which: str) -> TestResult:
    try:
        return gof_test(data, parts, None, 4, which, "sandwich", None)
    except DataError as error:  # too large to run, which must not stop a summary
        return untestable(f"Goodness of fit of the conditional {which}", "The default form holds.", str(error))


def summarize(
    data: SeriesData, binning: Binning, parts: Sequence[Part], notes: Sequence[str], alpha: float
) -> "Summary":
    """The summary of a fit."""
    from pymarkovnp.report._summary import make_summary

    transitions = sum(len(part.table.y) for part in parts)
    facts = [("Formula", data.formula), *data.tally.facts(), ("Transitions", f"{transitions:,}")]
    tables, remarks = [], [*data.tally.notes, *notes]
    for which in WHICH:
        excerpts = {p.stratum: _excerpt(data, p.curve(which, "auto"), alpha, len(parts) > 1) for p in parts}
        frames = [stratum_columns(data.design, stratum, frame) for stratum, frame in excerpts.items()]
        methods = " and ".join(sorted({part.method(which, "auto", True) for part in parts}))
        title = f"Cumulative {which} {SYMBOLS[which]}, with its {_percent(alpha)} band (method: {methods})"
        tables.append((title, pd.concat(frames, ignore_index=True)))
        remarks += [note for part in parts for note in part.doubts(which, "auto")]
    remarks.append("The bands are for Λ* and Γ*: the integrals of the true functions averaged within each bin.")
    tests = [_default_test(data, parts, which) for which in WHICH]
    return make_summary("Cumulative regressogram", facts + _bin_facts(data, binning, parts), tables, tests, remarks)


def summarize_difference(
    data: SeriesData,
    parts: Sequence[Part],
    curve: Curve,
    which: str,
    test: TestResult,
    notes: Sequence[str],
    alpha: float,
) -> "Summary":
    """The summary of a comparison."""
    from pymarkovnp.report._summary import make_summary

    band = _band(curve, curve.grid.nodes(), alpha)
    facts = [
        ("Transitions", " and ".join(f"{len(part.table.y):,}" for part in parts)),
        ("In a bin", " and ".join(f"{part.table.count.sum():,}" for part in parts)),
        ("Interval", describe_region(curve.grid)),
        ("Bins", " by ".join(map(str, curve.grid.shape))),
        ("Band holds zero", bool(((band["lower"] <= 0) & (band["upper"] >= 0)).all())),
    ]
    title = f"{SYMBOLS[which]} of the first series minus that of the second, with its {_percent(alpha)} band"
    remarks = [*notes, *(note for part in parts for note in part.doubts(which, "auto"))]
    return make_summary("Comparison of two series", facts, [(title, _excerpt(data, curve, alpha))], [test], remarks)


def null_label(null: Any, which: str) -> str:
    """The null's entry in a legend."""
    if null is None:
        return "linear null" if which == "mean" else "constant null"
    return f"null: {null}" if isinstance(null, str) else "given null" if is_given(null) else "fitted null"


def plot_fit(
    ax: "Axes | None",
    data: SeriesData,
    parts: Sequence[Part],
    which: str,
    nulls: Mapping[int, Array],
    label: str,
    alpha: float,
    kind: str,
) -> "Axes":
    """Draw each stratum on a panel of its own, or all on the axes given."""
    from pymarkovnp.report import _integrals

    names = data.design.numeric_names
    if ax is not None and len(parts) > 1 and len(names) == 2:
        raise DataError("With two lags each stratum needs a panel of its own, so leave out ax.")
    solid = kind != "regressogram" and len(names) == 2
    axes = _integrals.new_axes(len(parts), solid) if ax is None else [ax] * len(parts)
    shared = ax is not None and len(parts) > 1
    for part, panel in zip(parts, axes, strict=True):
        curve, null = part.curve(which, "auto"), nulls.get(part.stratum)
        if kind == "regressogram":
            frame = pd.DataFrame({"estimate": curve.height} | ({} if null is None else {"null": null}))
            frame.loc[part.table.count == 0] = np.nan
            draw, name, value = _integrals.draw_steps, kind, f"conditional {which} of {data.response_names[0]}"
        else:
            frame = _band(curve, curve.grid.nodes(), alpha)
            draw, name = _integrals.draw_integral, f"estimate, with {_percent(alpha)} band"
            value = f"cumulative {which} {SYMBOLS[which]}"
            if null is not None:
                frame["null"] = curve.integral(null, curve.grid.nodes())
            if kind == "departure":
                frame, value = frame.sub(frame["null"], axis=0), f"{SYMBOLS[which]} minus the null's"
        labels = (part.name, label if part is parts[-1] else None) if shared else (name, label)
        draw(panel, curve.grid.edges, frame, labels, [*names, value], None if shared else part.name or None)
    return axes[0]


def plot_difference(ax: "Axes | None", data: SeriesData, curve: Curve, which: str, alpha: float) -> "Axes":
    """Draw a comparison."""
    from pymarkovnp.report import _integrals

    names, symbol = data.design.numeric_names, SYMBOLS[which]
    ax = _integrals.new_axes(1, len(names) == 2)[0] if ax is None else ax
    frame = _band(curve, curve.grid.nodes(), alpha).assign(null=0.0)
    labels = f"difference, with {_percent(alpha)} band", "no difference"
    _integrals.draw_integral(ax, curve.grid.edges, frame, labels, [*names, f"{symbol}₁ − {symbol}₂"], None)
    return ax
