"""The two-sample problem of McKeague & Zhang (1991), section 2."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_alpha, check_choice
from pymarkovnp._errors import DataError, warn
from pymarkovnp._types import Array, At, Seed
from pymarkovnp.models.cumulative import _report
from pymarkovnp.models.cumulative._bins import Binning, Grid, choose_grid, read_cells
from pymarkovnp.models.cumulative._chi2 import difference_test
from pymarkovnp.models.cumulative._curve import CumulativeCurve, adjusted_curve, difference, paper_curve, sampling_curve
from pymarkovnp.models.cumulative._estimator import MIN_DOF, regressogram
from pymarkovnp.models.cumulative._frames import LIMITS, describe_region, tabulate
from pymarkovnp.models.cumulative._notes import announce, cell_notes
from pymarkovnp.models.cumulative._parts import WHICH, BinnedStratum, bounds
from pymarkovnp.report._test_result import TestResult, chi2_result, untestable
from pymarkovnp.terms._series import SeriesData

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary

Pair = tuple[BinnedStratum, BinnedStratum]


def _common_grid(parts: Pair, settings: tuple[Binning, Binning]) -> Grid:
    """The fits' own grid if they share one; otherwise bins for the pooled data where the intervals overlap."""
    first, second = (part.table.grid for part in parts)
    if len(first.shape) != len(second.shape):
        raise DataError("One fit has one lag and the other has two. Fit both with the same right side.")
    if all(map(np.array_equal, first.edges, second.edges)):
        return first
    axes = zip(first.edges, second.edges, strict=True)
    overlap = tuple((max(one[0], other[0]), min(one[-1], other[-1])) for one, other in axes)
    if any(low >= high for low, high in overlap):
        raise DataError(
            f"The fits' intervals, {describe_region(first)} and {describe_region(second)}, do not overlap. "
            "Put the series on one scale, or fit both with the same interval."
        )
    region = Grid(tuple(map(np.array, overlap)))
    inside = [part.table.x[region.locate(part.table.x) == 0] for part in parts]
    chosen = [grid.shape for grid, setting in zip((first, second), settings, strict=True) if not setting.automatic]
    bins = tuple(np.min(chosen, axis=0).tolist()) if chosen else (None,) * len(overlap)
    rule = "width" if all(setting.rule == "width" for setting in settings) else "count"
    return choose_grid(np.vstack(inside), Binning(bins, overlap, rule, None), min(map(len, inside)))


def _rebinned(parts: Pair, settings: tuple[Binning, Binning]) -> Pair:
    """Both series on one grid, with only the bins in which each has enough data."""
    grid = _common_grid(parts, settings)
    least = max(setting.least for setting in settings)
    tables = [regressogram(part.table.x, part.table.y, grid, least) for part in parts]
    shared = (tables[0].count > 0) & (tables[1].count > 0)
    if not shared.any():
        raise DataError(f"No bin holds {least} or more observations of both series. Fit both with fewer bins.")
    if any((table.count[~shared] > 0).any() for table in tables):
        tables = [regressogram(table.x, table.y, grid, np.where(shared, least, np.inf)) for table in tables]
    detrend = parts[0].detrend or parts[1].detrend
    first = replace(parts[0], table=tables[0], detrend=detrend)
    second = replace(parts[1], table=tables[1], detrend=detrend)
    return first, second


def _unbiased_errors(part: BinnedStratum) -> CumulativeCurve:
    """Γ with the upward bias of a squared variance taken from its errors. In a difference, no skew offsets it."""
    curve = adjusted_curve(part.table, "variance", part.variance)
    dof = np.maximum(part.table.scatter.dof, MIN_DOF)
    return replace(curve, error=curve.error * dof / (dof + 2))


def _adjusted(part: BinnedStratum, which: str) -> CumulativeCurve:
    """One series' curve for a comparison, with its errors taken as uncorrelated."""
    return sampling_curve(part.table) if which == "mean" else _unbiased_errors(part)


def _difference(parts: Pair, which: str, method: str, simultaneous: bool) -> CumulativeCurve:
    if all(part.method(which, method, simultaneous) == "paper" for part in parts):
        curves = [paper_curve(part.table, which, part.variance) for part in parts]
    else:
        curves = [_adjusted(part, which) for part in parts]
    first = parts[0].widened(curves[0], which, method)
    second = parts[1].widened(curves[1], which, method)
    return difference(first, second)


def _test(parts: Pair, which: str, cells: Any) -> TestResult:
    name = f"Equality of two conditional {which}s"
    null = f"The two series have the same conditional {which}."
    curve = difference(*(_adjusted(part, which) for part in parts))
    per_axis = read_cells(cells, len(curve.grid.shape))
    cell, grid = curve.grid.cells(per_axis)
    correlated = any(part.correlated(which) for part in parts)
    test = difference_test(curve, cell, [part.table for part in parts if correlated], which)
    if test.df == 0:
        return untestable(name, null, "There is no scatter within the bins to judge the difference by.")
    first, second = (np.bincount(cell, part.table.count).astype(int) for part in parts)
    columns = {"count_1": first, "count_2": second, "difference": test.departure, "z": test.z}
    table = pd.DataFrame(bounds(grid) | columns)
    notes = cell_notes(np.minimum(first, second), int(np.prod(per_axis)), test.df)
    return chi2_result(name, null, test.statistic, test.df, table=table, notes=tuple(notes))


def compare(
    data: SeriesData, parts: Pair, settings: tuple[Binning, Binning], which: str, cells: Any
) -> "CumulativeComparison":
    """Put two fits on common bins and test their difference. `data` is the first series, which reads `at`."""
    check_choice("which", which, WHICH)
    parts = _rebinned(parts, settings)
    count = parts[0].table.count
    notes = []
    if np.array_equal(parts[0].table.y, parts[1].table.y):
        notes.append("The two series are the same, but the comparison assumes that they are independent.")
        warn(notes[-1])
    if not count.all():
        notes.append(f"{(count == 0).sum():,} of the {len(count):,} bins lack data in a series, and are left out.")
        if len(parts[0].table.grid.shape) == 1:
            warn(notes[-1])
    return CumulativeComparison(data, parts, which, announce(_test(parts, which, cells)), tuple(notes))


class CumulativeComparison:
    """The difference, first minus second, between the Λ or Γ of two independent series.

    :meth:`CumulativeResults.compare` returns it.
    """

    def __init__(self, data: SeriesData, parts: Pair, which: str, test: TestResult, notes: tuple[str, ...]) -> None:
        self._data = data
        self._parts = parts
        self._which = which
        self._test = test
        self._notes = notes

    def __repr__(self) -> str:
        return f"<CumulativeComparison of two conditional {self._which}s, p-value {self._test.pvalue:.3g}>"

    @property
    def test(self) -> TestResult:
        """The χ² test that the two functions are equal."""
        return self._test

    def _limits(self, at: At, alpha: float, method: str, simultaneous: bool, seed: Seed) -> pd.DataFrame:
        check_alpha(alpha)
        curve = _difference(self._parts, self._which, method, simultaneous)
        for note in dict.fromkeys(note for part in self._parts for note in part.doubts(self._which, method)):
            warn(note)

        def evaluate(_: int, points: Array) -> list[Array]:
            limits = curve.band(points, alpha, seed) if simultaneous else curve.interval(points, alpha)
            return [curve.integral(curve.height, points), *limits]

        return tabulate(self._data, {0: curve.grid}, at, LIMITS, evaluate)

    def predict(self, at: At = None) -> pd.DataFrame:
        """Estimate the difference.

        Parameters
        ----------
        at : dict, DataFrame or array_like, optional
            Values of the lags, under the first fit's names. By default, the corners of the bins.

        Returns
        -------
        DataFrame
            The `at` columns and ``estimate``.
        """
        return self.conf_int(at).iloc[:, :-2]

    def conf_int(self, at: At = None, alpha: float = 0.05, *, method: str = "auto") -> pd.DataFrame:
        """Pointwise intervals for the difference.

        Parameters
        ----------
        at : dict, DataFrame or array_like, optional
            As in :meth:`predict`.
        alpha : float
            One minus the confidence level.
        method : {"auto", "paper", "adjusted"}
            As in :meth:`CumulativeResults.conf_int`.

        Returns
        -------
        DataFrame
            The `at` columns, ``estimate``, ``lower`` and ``upper``.
        """
        return self._limits(at, alpha, method, False, None)

    def conf_band(self, at: At = None, alpha: float = 0.05, *, method: str = "auto", seed: Seed = 0) -> pd.DataFrame:
        """A band for the difference that holds over the whole interval at once.

        Parameters
        ----------
        at : dict, DataFrame or array_like, optional
            As in :meth:`predict`.
        alpha : float
            One minus the confidence level.
        method : {"auto", "paper", "adjusted"}
            As in :meth:`CumulativeResults.conf_band`.
        seed : int or numpy.random.Generator
            For a simulated critical value.

        Returns
        -------
        DataFrame
            The `at` columns, ``estimate``, ``lower`` and ``upper``.
        """
        return self._limits(at, alpha, method, True, seed)

    def summary(self, alpha: float = 0.05) -> "Summary":
        """Report the bins, the difference with its band, and the test.

        Parameters
        ----------
        alpha : float
            One minus the band's confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Prints as text, and has ``as_html()`` and ``as_latex()``.
        """
        check_alpha(alpha)
        curve = _difference(self._parts, self._which, "auto", True)
        return _report.summarize_difference(self._data, self._parts, curve, self._which, self._test, self._notes, alpha)

    def plot(self, ax: "Axes | None" = None, alpha: float = 0.05) -> "Axes":
        """Draw the difference with its band, and zero over them.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. Two lags give a surface, or contours on flat axes.
        alpha : float
            One minus the band's confidence level.

        Returns
        -------
        matplotlib.axes.Axes
        """
        check_alpha(alpha)
        curve = _difference(self._parts, self._which, "auto", True)
        from pymarkovnp.models.cumulative._plot import plot_difference

        return plot_difference(ax, self._data, curve, self._which, alpha)
