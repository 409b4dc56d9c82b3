"""The results of a stationary density fit."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from pymarkovnp._alpha import guard_alpha
from pymarkovnp._checks import check_alpha, random_generator, read_floats, read_probabilities
from pymarkovnp._errors import warn
from pymarkovnp._types import At, Seed
from pymarkovnp.models.density import _common
from pymarkovnp.models.density import _stationary_queries as queries
from pymarkovnp.models.density._projection import selection_table
from pymarkovnp.report._test_result import TestResult
from pymarkovnp.results.series._base import SeriesModel, SeriesResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary

Given: TypeAlias = Mapping[str, Any] | pd.DataFrame | None


@guard_alpha
class StationaryDensityResults(SeriesResults):
    """A fitted stationary density, as returned by :meth:`StationaryDensity.fit`.

    The density is that of the formula's left side, and arrays are on its scale. With strata, each attribute that
    describes the fit is a dict by stratum.
    """

    def __init__(self, _model: SeriesModel, _fitted: queries.FittedStationary, /) -> None:
        super().__init__(_model, _fitted.data)
        self._fitted = _fitted

    @property
    def basis(self) -> Any:
        """The name of the basis chosen or, for an average, of the estimate with most weight."""
        return _common.by_stratum(self._data, [fit and fit.leader.basis.name for fit in self._fitted.fits])

    @property
    def dimension(self) -> Any:
        """The dimension chosen or, for an average, that of the estimate with most weight."""
        return _common.by_stratum(self._data, [fit and fit.leader.dimension for fit in self._fitted.fits])

    @property
    def support(self) -> Any:
        """The interval on which the density is estimated."""
        return _common.by_stratum(self._data, [fit and fit.support for fit in self._fitted.fits])

    @property
    def selection(self) -> pd.DataFrame:
        """Each space tried: its basis, degree and dimension; its contrast, penalty and criterion; and its weight."""
        tables = {k: selection_table(fit.estimates, fit.weights) for k, fit in enumerate(self._fitted.fits) if fit}
        return _common.stack_strata(self._data, tables)

    def pdf(self, x: ArrayLike, given: Given = None) -> Any:
        """The density.

        Parameters
        ----------
        x : array_like
            Where to evaluate it.
        given : dict or DataFrame, optional
            The strata, if the formula has any. They broadcast with `x`.

        Returns
        -------
        float or ndarray
            Zero outside the support; NaN beyond an end of it that leaves observations out.
        """
        return queries.evaluate(self._fitted, "pdf", read_floats("x", x), given)

    def cdf(self, x: ArrayLike, given: Given = None) -> Any:
        """The distribution function.

        Parameters
        ----------
        x, given
            As for :meth:`pdf`.

        Returns
        -------
        float or ndarray
            The integral of the density, plus the share of observations below the support.
        """
        return queries.evaluate(self._fitted, "cdf", read_floats("x", x), given)

    def quantile(self, q: ArrayLike, given: Given = None) -> Any:
        """Quantiles of the stationary law.

        Parameters
        ----------
        q : array_like
            Probabilities.
        given : dict or DataFrame, optional
            As for :meth:`pdf`.

        Returns
        -------
        float or ndarray
            Where :meth:`cdf` first reaches each probability.
        """
        return queries.evaluate(self._fitted, "quantile", read_probabilities(q), given)

    def predict(self, at: At = None) -> pd.DataFrame:
        """Tabulate the density.

        Parameters
        ----------
        at : array_like, dict or DataFrame, optional
            Values of the left side; or the data's own columns, with any strata. By default, a grid over the central
            95% of each stratum.

        Returns
        -------
        DataFrame
            The `at` columns and ``estimate``.
        """
        return queries.tidy(self._fitted, at)

    def conf_int(self, at: At = None, alpha: float = 0.05) -> pd.DataFrame:
        """Pointwise confidence intervals for the density, allowing for serial dependence.

        They are built about an average of the density over a narrow window, whose bias is negligible where the
        density is smooth. So they hold the estimate, but are not centred on it.

        Parameters
        ----------
        at : array_like, dict or DataFrame, optional
            As for :meth:`predict`.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The frame of :meth:`predict`, with ``lower`` and ``upper``.
        """
        check_alpha(alpha)
        queries.warn_if_short(self._fitted)
        return queries.tidy(self._fitted, at, alpha)

    def conf_band(self, at: At = None, alpha: float = 0.05, *, seed: Seed = 0) -> pd.DataFrame:
        """A confidence band for the density, simultaneous over the points of each stratum.

        Parameters
        ----------
        at, alpha
            As for :meth:`conf_int`, whose remarks apply.
        seed : int or numpy.random.Generator
            For the simulated critical value.

        Returns
        -------
        DataFrame
            The frame of :meth:`predict`, with ``lower`` and ``upper``.
        """
        check_alpha(alpha)
        queries.warn_if_short(self._fitted)
        return queries.tidy(self._fitted, at, alpha, random_generator(seed))

    def gof_test(self, null: Any = None) -> TestResult:
        """Test that the stationary law is a given one, or lies in a family, allowing for serial dependence.

        Parameters
        ----------
        null : SciPy distribution, optional
            A family such as ``scipy.stats.gamma``, whose parameters are fitted in each stratum; or one law such as
            ``scipy.stats.norm(0, 1)``, which must not have been fitted to these data. By default, the normal family.

        Returns
        -------
        TestResult
            Its ``table`` has the mean of each cosine of the transformed data, which is zero under the null.
            Fitted parameters come without standard errors.
        """
        test = queries.gof_test(self._fitted, null)
        for note in test.notes:
            warn(note)
        return test

    def summary(self, alpha: float = 0.05) -> "Summary":
        """Report the data, the selection, the density at five quantiles, and a test of normality.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Prints as text, and has ``as_html()`` and ``as_latex()``.
        """
        from pymarkovnp.models.density._summaries import stationary_summary

        return stationary_summary(self._fitted, alpha)

    def plot(self, ax: "Axes | None" = None, *, alpha: float = 0.05) -> "Axes":
        """Draw the density with its simultaneous band, a curve for each stratum.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, a new figure.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.
        """
        from pymarkovnp.models.density._figures import plot_stationary

        check_alpha(alpha)
        return plot_stationary(self._fitted, ax, alpha)
