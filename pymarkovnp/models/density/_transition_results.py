"""The results of a transition density fit."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd
from numpy.typing import ArrayLike

from pymarkovnp._alpha import guard_alpha
from pymarkovnp._checks import check_alpha, random_generator, read_floats
from pymarkovnp._errors import warn
from pymarkovnp._types import At, Seed
from pymarkovnp.models.density import _common
from pymarkovnp.models.density import _transition_queries as queries
from pymarkovnp.models.density._fitting import FittedTransition
from pymarkovnp.models.density._kernel import SMOOTHERS, KernelFit
from pymarkovnp.models.density._quotient import QuotientFit
from pymarkovnp.models.density._transition import MOST_TABLED_TERMS
from pymarkovnp.report._test_result import TestResult
from pymarkovnp.results.series._base import SeriesModel
from pymarkovnp.results.series._results import LawResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary


@guard_alpha
class TransitionDensityResults(LawResults):
    """A fitted transition density, as returned by :meth:`TransitionDensity.fit`.

    A state (`given`, `at` or `start`) is a dict or a DataFrame in the data's own columns, such as
    ``{"lag(flow)": 500}``, or an array on the scale of the formula's terms, with a last axis for them
    if there are several. Values of the response are on the scale of the formula's left side.

    The additive method extrapolates, up to 100 ranges of the data. If its scale follows the recent
    residuals, a state alone gives the law averaged over calm and stormy spells; :meth:`backtest`,
    and a forecast from the end of the record, use the spell at hand. The other methods give NaN
    and a warning at a state more than a standard deviation from all the data. With strata, each
    attribute that describes them is a dict.
    """

    def __init__(self, _model: SeriesModel, _fitted: FittedTransition, /) -> None:
        super().__init__(_model, _fitted.data, _fitted.law)
        self._fitted = _fitted

    def _describe(self, kind: type, read: Callable[[Any], Any]) -> Any:
        estimators = [fit and fit.estimator for fit in self._fitted.fits]
        return _common.by_stratum(self._data, [read(e) if isinstance(e, kind) else None for e in estimators])

    @property
    def method(self) -> Any:
        """The method used: "additive", "kernel" or "quotient".

        With strata it is a dict, unless the additive method was asked for or was the only one possible.
        """
        if self._fitted.options.method == "additive" or self._data.numeric.shape[1] > MOST_TABLED_TERMS:
            return "additive"
        return _common.by_stratum(self._data, self._fitted.methods)

    @property
    def support(self) -> tuple[float, float]:
        """The interval to which the law is confined."""
        return self._fitted.options.support

    @property
    def bandwidth(self) -> Any:
        """The kernel method's bandwidths: a row each for mean, scale and shape, and a column per term. Else None."""
        names = self._data.design.numeric_names
        return self._describe(KernelFit, lambda fit: pd.DataFrame(fit.bandwidths, list(SMOOTHERS), names, copy=True))

    @property
    def response_bandwidth(self) -> Any:
        """The kernel method's bandwidth along the response, at the median scale. Else None."""
        return self._describe(KernelFit, lambda fit: float(fit.response_bandwidth))

    @property
    def basis(self) -> Any:
        """The name of the quotient's basis. Else None."""
        return self._describe(QuotientFit, lambda fit: fit.joint.basis.name)

    @property
    def dimension(self) -> Any:
        """The dimension, along one axis, of the quotient's joint density. Else None."""
        return self._describe(QuotientFit, lambda fit: fit.joint.dimension)

    @property
    def selection(self) -> Any:
        """For the quotient, each space tried for the joint density, with its penalised contrast. Else None."""
        return self._describe(QuotientFit, QuotientFit.selection)

    def pdf(self, y: ArrayLike, given: At) -> Any:
        """The density of the next value.

        Parameters
        ----------
        y : array_like
            Values of the response. They broadcast with `given`.
        given : array_like, dict or DataFrame
            The states.

        Returns
        -------
        float or ndarray
            The densities.
        """
        next_values, values, shape = self._paired("y", read_floats("y", y), given)
        return queries.density(self._fitted, next_values, values).reshape(shape)[()]

    def logpdf(self, y: ArrayLike, given: At) -> Any:
        """The logarithm of the density of the next value.

        Parameters
        ----------
        y, given
            As for :meth:`pdf`.

        Returns
        -------
        float or ndarray
            The log densities. Under the additive method they are finite throughout the support.
        """
        next_values, values, shape = self._paired("y", read_floats("y", y), given)
        return next_values.logpdf(values).reshape(shape)[()]

    def joint_pdf(self, y: ArrayLike, given: At) -> Any:
        """The joint density of the state and the next value: the quotient's numerator, whichever method was used.

        Parameters
        ----------
        y, given
            As for :meth:`pdf`.

        Returns
        -------
        float or ndarray
            The densities, within the stratum; zero outside the support.
        """
        return queries.joint_density(self._fitted, read_floats("y", y), given)

    def predict(self, at: At = None, which: str = "pdf", *, y: ArrayLike | None = None) -> pd.DataFrame:
        """Tabulate the density of the next value from each state, or its mean.

        Parameters
        ----------
        at : array_like, dict or DataFrame, optional
            The states; by default typical ones from each stratum, three for a density and 25 for the mean.
        which : {"pdf", "mean"}
            What to tabulate.
        y : array_like, optional
            Where to evaluate every state's density; by default, a grid over the central 95% of each.

        Returns
        -------
        DataFrame
            The `at` columns, ``y`` for a density, and ``estimate``.
        """
        return queries.tidy(self._fitted, at, which, y)

    def conf_int(
        self, at: At = None, alpha: float = 0.05, which: str = "pdf", *, y: ArrayLike | None = None
    ) -> pd.DataFrame:
        """Pointwise confidence intervals for the transition density, or for the mean.

        They are built about a less smoothed estimate, whose bias is negligible where the law is smooth.
        So they hold the estimate, but are not centred on it. Under the additive method, those for the
        mean take it to be additive; so do those for the density, with strata or more than two terms.

        Parameters
        ----------
        at : array_like, dict or DataFrame, optional
            As for :meth:`predict`.
        alpha : float
            One minus the confidence level.
        which, y
            As for :meth:`predict`.

        Returns
        -------
        DataFrame
            The frame of :meth:`predict`, with ``lower`` and ``upper``.
        """
        check_alpha(alpha)
        return queries.tidy(self._fitted, at, which, y, alpha)

    def conf_band(
        self, at: At = None, alpha: float = 0.05, which: str = "pdf", *, y: ArrayLike | None = None, seed: Seed = 0
    ) -> pd.DataFrame:
        """A band for the density from each state, simultaneous over y; or for the mean, over a stratum's states.

        Parameters
        ----------
        at, alpha, which, y
            As for :meth:`conf_int`, whose remarks apply.
        seed : int or numpy.random.Generator
            For the simulated critical values.

        Returns
        -------
        DataFrame
            The frame of :meth:`predict`, with ``lower`` and ``upper``.
        """
        check_alpha(alpha)
        return queries.tidy(self._fitted, at, which, y, alpha, random_generator(seed))

    def gof_test(self, null: Callable[..., Any] | None = None, *, seed: Seed = 0) -> TestResult:
        """Test a parametric transition law, against departures that may vary with the state and the last step.

        Parameters
        ----------
        null : callable, optional
            ``null(y, given)`` returns P(next value ≤ y) for arrays with a row per transition. With strata, ``given``
            is a DataFrame. It must have no parameter fitted to these data. By default the null is a linear
            autoregression with normal errors, fitted in each stratum.
        seed : int or numpy.random.Generator
            Spreads any atoms of `null`.

        Returns
        -------
        TestResult
            Its ``table`` splits the statistic into z-scores, which show how the null fails.
        """
        test = queries.gof_test(self._fitted, null, random_generator(seed))
        for note in test.notes:
            warn(note)
        return test

    def summary(self, alpha: float = 0.05) -> "Summary":
        """Report the data, the smoothing, the density from typical states, and a test of a normal autoregression.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Prints as text, and has ``as_html()`` and ``as_latex()``.
        """
        from pymarkovnp.models.density._summaries import transition_summary

        return transition_summary(self._fitted, alpha)

    def plot(self, ax: "Axes | None" = None, *, which: str = "pdf", at: At = None, alpha: float = 0.05) -> "Axes":
        """Draw densities with their simultaneous bands, or conditional quantiles over the data.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure, with a panel for each of the first twelve strata.
        which : {"pdf", "quantile"}
            What to draw. Quantiles run along the first term, the others following their regressions on it.
        at : array_like, dict or DataFrame, optional
            The states whose densities to draw, as for :meth:`predict`.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        matplotlib.axes.Axes
            The first panel.
        """
        from pymarkovnp.models.density._figures import plot_transition

        check_alpha(alpha)
        return plot_transition(self._fitted, ax, which, at, alpha)

    def plot_terms(self, ax: "Axes | None" = None, *, alpha: float = 0.05) -> "Axes":
        """Draw the mean and the spread of the next value against each term, with the others at typical values.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw the first term; by default a new figure, with a panel for each. Of more than
            twelve terms, the covariates and the lags with most effect are drawn.
        alpha : float
            One minus the level of the pointwise intervals for the mean.

        Returns
        -------
        matplotlib.axes.Axes
            The first panel.
        """
        from pymarkovnp.models.density._term_figures import plot_terms

        check_alpha(alpha)
        return plot_terms(self._fitted, ax, alpha)

    def plot_diagnostics(self, ax: "Axes | None" = None, *, data: Any = None) -> "Axes":
        """Check the one-step forecasts, whose transforms should be uniform and independent.

        The panels show their histogram, their normal scores against normal quantiles, and the
        autocorrelations of those scores and of their squares.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw the histogram alone; by default, a new figure with all four panels.
        data : array_like, Series or DataFrame, optional
            New data, as for :meth:`backtest`. By default the fitted record, which flatters the fit.

        Returns
        -------
        matplotlib.axes.Axes
            The first panel.
        """
        from pymarkovnp.models.density._term_figures import plot_diagnostics

        return plot_diagnostics(self._fitted, ax, data)
