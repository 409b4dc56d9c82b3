"""The results of a cumulative regressogram."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymarkovnp._alpha import guard_alpha
from pymarkovnp._checks import check_alpha, check_choice, refuse_both_names
from pymarkovnp._errors import DataError, NoDataWarning, warn
from pymarkovnp._types import Array, At, Seed
from pymarkovnp.models.cumulative import _goodness, _report
from pymarkovnp.models.cumulative._bins import DEFAULT_CELLS, Binning, read_cells
from pymarkovnp.models.cumulative._comparison import CumulativeComparison, compare
from pymarkovnp.models.cumulative._curve import accumulate
from pymarkovnp.models.cumulative._frames import LIMITS, tabulate
from pymarkovnp.models.cumulative._notes import announce
from pymarkovnp.models.cumulative._nulls import NullArgument
from pymarkovnp.models.cumulative._parts import METHODS, WHICH, BinnedStratum, bounds, stratum_columns
from pymarkovnp.report._test_result import TestResult
from pymarkovnp.results.series._base import SeriesModel, SeriesResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary


@guard_alpha
class CumulativeResults(SeriesResults):
    """A fitted cumulative regressogram, as :meth:`CumulativeRegressogram.fit` returns it.

    Λ and Γ are the integrals, from the interval's lower end, of the conditional mean and variance.
    Intervals and bands are for Λ* and Γ*: the same integrals after the true function is averaged
    over each bin's observations.
    """

    def __init__(
        self, model: SeriesModel, binning: Binning, parts: Sequence[BinnedStratum], notes: tuple[str, ...]
    ) -> None:
        super().__init__(model, model._data)
        self._binning = binning
        self._parts = parts
        self._notes = notes
        self._by_stratum = {part.stratum: part for part in parts}
        self._grids = {part.stratum: part.table.grid for part in parts}

    @property
    def nobs(self) -> int:
        """The number of transitions, in the interval or not."""
        return sum(len(part.table.y) for part in self._parts)

    @property
    def edges(self) -> Any:
        """The bins' edges: an array, or with two lags a pair of arrays. With strata, a dict of these by name."""
        return self._by_axis(lambda edges: edges.copy())

    @property
    def interval(self) -> Any:
        """The interval (a, b), or with two lags a pair of intervals. With strata, a dict of these by name."""
        return self._by_axis(lambda edges: (float(edges[0]), float(edges[-1])))

    def _by_axis(self, read: Any) -> Any:
        each = {part.name: tuple(map(read, part.table.grid.edges)) for part in self._parts}
        each = {name: axes[0] if len(axes) == 1 else axes for name, axes in each.items()}
        return each if self._data.design.categorical_terms else each[""]

    def _warn(self, which: str, method: str | None) -> None:
        check_choice("which", which, WHICH)
        for note in dict.fromkeys(note for part in self._parts for note in part.doubts(which, method)):
            warn(note)

    def regressogram(self) -> pd.DataFrame:
        """The conditional mean and variance in each bin.

        Returns
        -------
        DataFrame
            A row for each bin: the stratum, ``left`` and ``right`` (with two lags ``left_1``,
            ``right_1``, ``left_2`` and ``right_2``), ``count``, ``mean`` and ``variance``. The last
            two are NaN in a bin that is left out.
        """
        frames = []
        for part in self._parts:
            table = part.table
            frame = pd.DataFrame(bounds(table.grid))
            frame["count"] = table.seen
            frame["mean"] = np.where(table.count > 0, table.mean, np.nan)
            frame["variance"] = np.where(table.count > 0, part.variance, np.nan)
            frames.append(stratum_columns(self._data.design, part.stratum, frame))
        if unused := sum(int((part.table.count == 0).sum()) for part in self._parts):
            warn(f"The regressogram is NaN in {unused:,} bins that are empty or too thin.", NoDataWarning)
        return pd.concat(frames, ignore_index=True)

    def _integrals(self, at: At, heights: dict[int, Array]) -> pd.DataFrame:
        def evaluate(stratum: int, points: Array) -> list[Array]:
            grid = self._grids[stratum]
            return [accumulate(grid, grid.volume * heights[stratum], points)]

        return tabulate(self._data, self._grids, at, ["estimate"], evaluate)

    def predict(self, at: At = None, which: str = "mean") -> pd.DataFrame:
        """Estimate Λ or Γ.

        Parameters
        ----------
        at : dict, DataFrame or array_like, optional
            Values of the lags. An array is on the scale of the formula's terms, with a column for
            each. By default, the corners of the bins, between which the estimate is linear along
            each axis.
        which : {"mean", "variance"}
            Λ or Γ.

        Returns
        -------
        DataFrame
            The `at` columns and ``estimate``, which is NaN outside the interval.
        """
        self._warn(which, None)
        heights = {part.stratum: part.table.mean if which == "mean" else part.variance for part in self._parts}
        return self._integrals(at, heights)

    def predict_null(
        self, at: At = None, null: NullArgument = None, which: str = "mean", start: Any = None
    ) -> pd.DataFrame:
        """Λ or Γ under a fitted null model, averaged over the bins as the estimate is.

        Parameters
        ----------
        at : dict, DataFrame or array_like, optional
            As in :meth:`predict`.
        null : str, callable or float, optional
            As in :meth:`gof_test`. The true function gives Λ* or Γ*.
        which : {"mean", "variance"}
            Λ or Γ.
        start : array_like or dict, optional
            As in :meth:`gof_test`.

        Returns
        -------
        DataFrame
            The `at` columns and ``estimate``.
        """
        return self._integrals(at, _goodness.null_heights(self._data, self._parts, null, which, start))

    def _limits(self, at: At, alpha: float, which: str, method: str, simultaneous: bool, seed: Seed) -> pd.DataFrame:
        check_alpha(alpha)
        check_choice("method", method, METHODS)
        self._warn(which, method)

        def evaluate(stratum: int, points: Array) -> list[Array]:
            curve = self._by_stratum[stratum].curve(which, method, simultaneous)
            limits = curve.band(points, alpha, seed) if simultaneous else curve.interval(points, alpha)
            return [curve.integral(curve.height, points), *limits]

        return tabulate(self._data, self._grids, at, LIMITS, evaluate)

    def conf_int(
        self, at: At = None, alpha: float = 0.05, which: str = "mean", *, method: str = "auto"
    ) -> pd.DataFrame:
        """Pointwise intervals for Λ* or Γ*.

        Parameters
        ----------
        at : dict, DataFrame or array_like, optional
            As in :meth:`predict`.
        alpha : float
            One minus the confidence level.
        which : {"mean", "variance"}
            Λ or Γ.
        method : {"auto", "paper", "adjusted"}
            "paper" uses the limit in Theorems 2.1 and 2.2. "adjusted", which "auto" chooses, allows
            for the bins' widths and counts.

        Returns
        -------
        DataFrame
            The `at` columns, ``estimate``, ``lower`` and ``upper``.
        """
        return self._limits(at, alpha, which, method, simultaneous=False, seed=None)

    def conf_band(
        self, at: At = None, alpha: float = 0.05, which: str = "mean", *, method: str = "auto", seed: Seed = 0
    ) -> pd.DataFrame:
        """A band for Λ* or Γ* that holds over the whole interval at once, in each stratum.

        Parameters
        ----------
        at : dict, DataFrame or array_like, optional
            As in :meth:`predict`. The band does not depend on which points are asked for.
        alpha : float
            One minus the confidence level.
        which : {"mean", "variance"}
            Λ or Γ.
        method : {"auto", "paper", "adjusted"}
            "paper" is the band of the paper's section 2. "adjusted" has the same outline and allows
            for the bins' widths and counts. "auto" is "paper" for the mean with one lag and no thin
            bin, and "adjusted" otherwise.
        seed : int or numpy.random.Generator
            For the simulated critical value, which all but the paper's band with one lag need.

        Returns
        -------
        DataFrame
            The `at` columns, ``estimate``, ``lower`` and ``upper``.
        """
        return self._limits(at, alpha, which, method, simultaneous=True, seed=seed)

    def _groups(self, cells: Any, groups: Any) -> Any:
        """The number of a test's groups, under either of its names."""
        if groups is None:
            return cells
        refuse_both_names("cells", not np.array_equal(cells, DEFAULT_CELLS))
        read_cells(groups, self._data.numeric.shape[1], "groups")
        return groups

    def gof_test(
        self,
        null: NullArgument = None,
        cells: int | tuple[int, int] = DEFAULT_CELLS,
        which: str = "mean",
        covariance: str = "sandwich",
        start: Any = None,
        *,
        groups: int | tuple[int, int] | None = None,
    ) -> TestResult:
        """Test a parametric form for the conditional mean or variance, by χ².

        Parameters
        ----------
        null : str, callable or float, optional
            A formula's right side such as ``"0 + lag(x)"``, or a function ``g(theta, x)``; either
            is fitted by conditional least squares. A function ``g(x)`` or a number is tested as it
            stands. A function gets `x` as a vector, or with two lags as two columns. By default,
            the mean is linear with an intercept and the variance is constant.
        cells : int or (int, int)
            Another name for `groups`.
        which : {"mean", "variance"}
            The function that `null` describes.
        covariance : {"sandwich", "plugin", "constant"}
            "sandwich" holds its level whatever the conditional variance. "plugin" is the paper's
            formula with the variance regressogram, and rejects too often in small samples.
            "constant" assumes a constant variance (for a test of the variance, a constant
            kurtosis), and has more power in a short series.
        start : array_like or dict, optional
            Starting values for ``g(theta, x)``; a dict also names the parameters. Left out, theta
            is as short as the function allows, and four starts are tried.
        groups : int or (int, int), optional
            How many groups of neighbouring bins to compare, by default 4; they are of nearly equal
            width. With two lags, a square number or a pair.

        Returns
        -------
        TestResult
            With theta in ``params``, its standard errors in ``bse``, and the cells in ``table``.
        """
        cells = self._groups(cells, groups)
        return announce(_goodness.gof_test(self._data, self._parts, null, cells, which, covariance, start))

    def band_test(self, null: Any, which: str = "mean", *, method: str = "auto", seed: Seed = 0) -> TestResult:
        """Test a fully given mean or variance by whether the band holds its integral.

        Parameters
        ----------
        null : callable or float
            The function ``g(x)``, or a constant.
        which : {"mean", "variance"}
            The function that `null` gives.
        method : {"auto", "paper", "adjusted"}
            As in :meth:`conf_band`.
        seed : int or numpy.random.Generator
            As in :meth:`conf_band`.

        Returns
        -------
        TestResult
            The p-value is the `alpha` at which the null's curve touches the band. The statistic is
            a supremum, so ``df`` is NaN.
        """
        return announce(_goodness.band_test(self._data, self._parts, null, which, method, seed))

    def compare(
        self,
        other: "CumulativeResults",
        which: str = "mean",
        cells: int | tuple[int, int] = DEFAULT_CELLS,
        *,
        groups: int | tuple[int, int] | None = None,
    ) -> CumulativeComparison:
        """Compare this series with an independent one.

        Fits with the same bins keep them. Otherwise both series are binned again where their
        intervals overlap.

        Parameters
        ----------
        other : CumulativeResults
            The fit to subtract. Neither fit may have strata.
        which : {"mean", "variance"}
            The function to compare.
        cells : int or (int, int)
            Another name for `groups`.
        groups : int or (int, int), optional
            As in :meth:`gof_test`.

        Returns
        -------
        CumulativeComparison
            With ``conf_band()``, ``test``, ``plot()`` and ``summary()``.
        """
        if not isinstance(other, CumulativeResults):
            raise DataError(f"other must be the result of CumulativeRegressogram.fit(), not {type(other).__name__}.")
        if len(self._data.design.strata) > 1 or len(other._data.design.strata) > 1:
            raise DataError("compare takes fits without strata. Fit the two groups separately, and compare those.")
        parts = (self._parts[0], other._parts[0])
        settings = (self._binning, other._binning)
        return compare(self._data, parts, settings, which, self._groups(cells, groups))

    def summary(self, alpha: float = 0.05) -> "Summary":
        """Report the data, the bins, Λ and Γ with their bands, and the default tests.

        Parameters
        ----------
        alpha : float
            One minus the bands' confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Prints as text, and has ``as_html()`` and ``as_latex()``.
        """
        check_alpha(alpha)
        return _report.summarize(self._data, self._binning, self._parts, self._notes, alpha)

    def plot(
        self,
        ax: "Axes | None" = None,
        which: str = "mean",
        null: NullArgument | bool = None,
        alpha: float = 0.05,
        *,
        start: Any = None,
        kind: str = "cumulative",
    ) -> "Axes":
        """Draw the estimate with its band and a null model, and beneath them their difference.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw the one `kind` of plot, with all the strata; more than four are drawn
            without bands. Left out, each stratum has its own panels. Two lags give a surface, or
            contours on flat axes.
        which : {"mean", "variance"}
            Λ or Γ.
        null : str, callable, float or False, optional
            As in :meth:`gof_test`, with the same default. False draws none.
        alpha : float
            One minus the band's confidence level.
        start : array_like or dict, optional
            As in :meth:`gof_test`.
        kind : {"cumulative", "departure", "regressogram"}
            The integral, with its departure in a second panel if there is a null and no `ax`; only
            the departure, which is the integral minus the null's; or the regressogram itself,
            without a band.

        Returns
        -------
        matplotlib.axes.Axes
            The first, if the figure has several.
        """
        from pymarkovnp.models.cumulative import _plot

        check_alpha(alpha)
        check_choice("kind", kind, ("cumulative", "departure", "regressogram"))
        if kind == "departure" and null is False:
            raise DataError("kind='departure' needs a null to depart from. Leave out null=False.")
        self._warn(which, None if kind == "regressogram" else "auto")
        nulls = {} if null is False else _goodness.null_heights(self._data, self._parts, null, which, start)
        label = _plot.null_label(null, which)
        return _plot.plot_fit(ax, self._data, self._parts, which, nulls, label, alpha, kind)
