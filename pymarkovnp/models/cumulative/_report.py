"""The summaries of a fit and of a comparison."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.models.cumulative._bins import DEFAULT_CELLS, Binning, Grid
from pymarkovnp.models.cumulative._curve import CumulativeCurve
from pymarkovnp.models.cumulative._frames import describe_region
from pymarkovnp.models.cumulative._goodness import gof_test
from pymarkovnp.models.cumulative._parts import WHICH, BinnedStratum, stratum_columns
from pymarkovnp.report._frames import attach
from pymarkovnp.report._test_result import TestResult, untestable
from pymarkovnp.terms._series import SeriesData

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

SYMBOLS = {"mean": "Λ", "variance": "Γ"}
# How many points of a band a summary shows on each axis.
_POINTS = 8
_POINTS_IN_STRATUM = 4
_POINTS_WITH_TWO_LAGS = (2, 2)


def band_frame(curve: CumulativeCurve, points: Array, alpha: float) -> pd.DataFrame:
    """The estimate at some points, with its band."""
    lower, upper = curve.band(points, alpha, seed=0)
    return pd.DataFrame({"estimate": curve.integral(curve.height, points), "lower": lower, "upper": upper})


def _excerpt(data: SeriesData, curve: CumulativeCurve, alpha: float, brief: bool = False) -> pd.DataFrame:
    """The band at a few corners of the bins."""
    along_one = _POINTS_IN_STRATUM if brief else _POINTS
    _, coarse = curve.grid.cells((along_one,) if len(curve.grid.shape) == 1 else _POINTS_WITH_TWO_LAGS)
    points = Grid(tuple(edges[1:] for edges in coarse.edges)).nodes()
    return attach(pd.DataFrame(points, columns=data.design.numeric_names), band_frame(curve, points, alpha))


def percent(alpha: float) -> str:
    """The confidence level, in words."""
    return f"{100 * (1 - alpha):g}%"


def _bin_facts(data: SeriesData, binning: Binning, parts: Sequence[BinnedStratum]) -> list[tuple[str, Any]]:
    counts = np.concatenate([part.table.count for part in parts])
    explicit = all(isinstance(bins, tuple) for bins in binning.bins)
    span = "as given" if explicit or any(binning.interval) else "the central 95% of the data"
    number = "automatic" if binning.automatic else "as given"
    rule = "edges as given" if explicit else f"equal {binning.rule}, {number}"
    facts: list[tuple[str, Any]] = [("In a bin", f"{counts.sum():,}")]
    for part in parts:
        grid = part.table.grid
        where = f", {part.name}" if part.name else ""
        facts.append(("Interval" + where, f"{describe_region(grid)} ({span})"))
        facts.append(("Bins" + where, f"{' by '.join(map(str, grid.shape))} ({rule})"))
    facts.append(("Observations per bin", f"{counts[counts > 0].min():,} to {counts.max():,}"))
    facts.append(("Variance taken about", "a line in each bin" if parts[0].detrend else "each bin's mean"))
    return facts


def _default_test(data: SeriesData, parts: Sequence[BinnedStratum], which: str) -> TestResult:
    try:
        return gof_test(data, parts, null=None, cells=DEFAULT_CELLS, which=which, covariance="sandwich", start=None)
    except DataError as error:  # too large to run, which must not stop a summary
        return untestable(f"Goodness of fit of the conditional {which}", "The default form holds.", str(error))


def summarize(
    data: SeriesData, binning: Binning, parts: Sequence[BinnedStratum], notes: Sequence[str], alpha: float
) -> "Summary":
    """The summary of a fit."""
    from pymarkovnp.report._summary import make_summary

    transitions = sum(len(part.table.y) for part in parts)
    facts = [("Formula", data.formula), *data.tally.facts(), ("Transitions", f"{transitions:,}")]
    tables = []
    remarks = [*data.tally.notes, *notes]
    for which in WHICH:
        frames = []
        for part in parts:
            excerpt = _excerpt(data, part.curve(which, "auto"), alpha, brief=len(parts) > 1)
            frames.append(stratum_columns(data.design, part.stratum, excerpt))
        methods = " and ".join(sorted({part.method(which, "auto", True) for part in parts}))
        title = f"Cumulative {which} {SYMBOLS[which]}, with its {percent(alpha)} band (method: {methods})"
        tables.append((title, pd.concat(frames, ignore_index=True)))
        remarks += [note for part in parts for note in part.doubts(which, "auto")]
    remarks.append("The bands are for Λ* and Γ*: the integrals of the true functions averaged within each bin.")
    tests = [_default_test(data, parts, which) for which in WHICH]
    return make_summary("Cumulative regressogram", facts + _bin_facts(data, binning, parts), tables, tests, remarks)


def summarize_difference(
    data: SeriesData,
    parts: Sequence[BinnedStratum],
    curve: CumulativeCurve,
    which: str,
    test: TestResult,
    notes: Sequence[str],
    alpha: float,
) -> "Summary":
    """The summary of a comparison."""
    from pymarkovnp.report._summary import make_summary

    band = band_frame(curve, curve.grid.nodes(), alpha)
    facts = [
        ("Transitions", " and ".join(f"{len(part.table.y):,}" for part in parts)),
        ("In a bin", " and ".join(f"{part.table.count.sum():,}" for part in parts)),
        ("Interval", describe_region(curve.grid)),
        ("Bins", " by ".join(map(str, curve.grid.shape))),
        ("Band holds zero", bool(((band["lower"] <= 0) & (band["upper"] >= 0)).all())),
    ]
    title = f"{SYMBOLS[which]} of the first series minus that of the second, with its {percent(alpha)} band"
    remarks = [*notes, *(note for part in parts for note in part.doubts(which, "auto"))]
    return make_summary("Comparison of two series", facts, [(title, _excerpt(data, curve, alpha))], [test], remarks)
