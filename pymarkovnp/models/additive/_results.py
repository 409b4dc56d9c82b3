"""The results of an additive fit."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp.models.additive import _coefficients, _hidden, _term_tests
from pymarkovnp.models.additive._source import AdditiveSource
from pymarkovnp.models.additive._study import read_new_rows
from pymarkovnp.models.additive._surface import AdditiveSurface
from pymarkovnp.report._test_result import TestResult
from pymarkovnp.results.chain._results import ChainResults, announced

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary


class AdditiveResults(ChainResults):
    """A fitted `AdditiveMarkov`.

    Methods take `at`, the covariates at which to evaluate: a dict of values or lists, or a DataFrame, whose spare
    columns are ignored. Left out, it is a grid along the first numeric column, with the others at typical values.
    An advancing column starts from its value in `at`, and runs on over the `horizon`.

    Estimates are shrunk unless the fit said otherwise. Intervals, standard errors and tests are not, so that they
    hold for large effects too. An interval therefore need not be centred on its estimate, but always holds it.
    """

    _surface: AdditiveSurface
    _source: AdditiveSource

    def __repr__(self) -> str:
        return f"<AdditiveResults: {self.formula}, {self.nobs:,} transitions, {self.df_model:.1f} degrees of freedom>"

    @property
    def nobs(self) -> int:
        """The number of transitions."""
        return self._surface.fit.study.census.pairs

    @property
    def params(self) -> pd.Series:
        """The coefficients, on the scale of log rates or log odds, named as in ``"dage: 1→2"``."""
        fit = self._surface.fit
        return pd.Series(fit.structure.to_raw @ fit.top.coefficients, _coefficients.coefficient_names(fit).index)

    @property
    def bse(self) -> pd.Series:
        """The standard errors behind the intervals."""
        covariance = self.cov_params()
        return pd.Series(np.sqrt(np.diag(covariance)), covariance.index)

    @property
    def llf(self) -> float:
        """The log-likelihood, without the penalty."""
        return self._surface.fit.llf

    @property
    def df_model(self) -> float:
        """The effective number of coefficients, intercepts included."""
        return self._surface.fit.df_model

    @property
    def aic(self) -> float:
        """−2 `llf` + 2 `df_model`."""
        return self._surface.fit.aic

    @property
    def bic(self) -> float:
        """−2 `llf` + log(`nobs`) `df_model`."""
        return float(-2 * self.llf + np.log(self.nobs) * self.df_model)

    @property
    def converged(self) -> bool:
        """Whether the search reached a maximum."""
        return self._surface.fit.top.converged

    def cov_params(self) -> pd.DataFrame:
        """Give the covariance of the coefficients, of the kind that `cov_type` chose.

        Returns
        -------
        DataFrame
            Labelled as `params` is.
        """
        names = _coefficients.coefficient_names(self._surface.fit).index
        return pd.DataFrame(_coefficients.raw_covariance(self._surface.precision), names, names)

    def coef_table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give every coefficient with its interval and p-value.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Indexed as `params` is: ``term``, ``from_state``, ``to_state``, ``estimate``, ``std_err``, ``lower``,
            ``upper`` and ``pvalue``.
        """
        return _coefficients.coefficient_table(self._surface.precision, alpha)

    def rate_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the effect of one unit of each linear term, and of each level against the reference.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``term``, ``from_state``, ``to_state``, ``estimate``, ``lower`` and ``upper``, for each move that has the
            term. On the discrete clock they are ratios of the odds of moving against staying. Curves have no one
            ratio; see `plot_terms` and `contrast`.
        """
        return _coefficients.rate_ratios(self._surface.precision, alpha)

    def wald_test(self, terms: Any = None) -> TestResult:
        """Test that some terms have no effect on any move, given the others.

        Parameters
        ----------
        terms : str or list of str, optional
            Terms as the formula has them; a column, for all terms that use it; or names from `params`.
            By default, all terms.

        Returns
        -------
        TestResult
            Wald's own test if the fit is plain maximum likelihood with ``cov_type="model"``. Otherwise the estimate
            is taken one step from the fit without the terms, which keeps the level when moves are rare.
        """
        return announced(_term_tests.wald_test(self._surface.precision, terms))

    def compare_lr_test(self, restricted: "AdditiveResults") -> TestResult:
        """Test a model that is a special case of this one, by the likelihood ratio.

        Parameters
        ----------
        restricted : AdditiveResults
            A fit to the same rows, with fewer terms or more sharing.

        Returns
        -------
        TestResult
            Shrunk fits are first made again without shrinking. With ``cov_type="robust"`` the p-value allows for
            misfit and dependence. If this model has a smooth, the test is that of `wald_test`.
        """
        if not isinstance(restricted, AdditiveResults):
            raise DataError(f"restricted must be a fitted AdditiveMarkov, not {type(restricted).__name__}.")
        return announced(_term_tests.compare_lr_test(self._surface.precision, restricted._surface.fit))

    def hidden_states(self, data: pd.DataFrame | None = None) -> pd.DataFrame:
        """Give the chance of each true state at each row, given all of its subject's rows, and the likeliest path.

        Parameters
        ----------
        data : DataFrame, optional
            New subjects; by default those fitted.

        Returns
        -------
        DataFrame
            Ordered and indexed as the data are: the subject, the time and the state seen; a column of chances under
            each state's label; and ``likeliest``, the state on the subject's likeliest path (Viterbi's).
        """
        fit = self._surface.fit
        rows = fit.study.rows_for("hidden_states()") if data is None else read_new_rows(fit.study, data)
        return _hidden.hidden_states(fit, rows)

    def misclassification(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the chance of each error in `misclassified`.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``true_state``, ``seen_state``, ``estimate``, ``lower`` and ``upper``.
        """
        return _coefficients.misclassification(self._surface.precision, alpha)

    def summary(self, alpha: float = 0.05) -> "Summary":
        """Report the data, the rates of a typical subject, rate ratios, each term's test, and the fit's.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Prints as text, and has ``as_html()`` and ``as_latex()``.
        """
        from pymarkovnp.models.additive._report import summarize

        return summarize(self._surface, self._source, alpha)

    def plot_terms(self, terms: Any = None, *, alpha: float = 0.05, ax: "Axes | None" = None) -> "Axes":
        """Draw each curve as a ratio to its mean effect, with a simultaneous band. Without curves, draw the ratios.

        Parameters
        ----------
        terms : str or list of str, optional
            As in `wald_test`; by default all.
        alpha : float
            One minus the confidence level.
        ax : matplotlib.axes.Axes, optional
            Draw the curves along one variable here. By default a new figure has a panel for each term and move.

        Returns
        -------
        matplotlib.axes.Axes
            The axes; the first, if there are several panels.
        """
        from pymarkovnp.models.additive._figures import plot_terms

        return plot_terms(self._surface, terms, alpha, ax)

    def plot_rate_ratios(self, terms: Any = None, *, alpha: float = 0.05, ax: "Axes | None" = None) -> "Axes":
        """Draw `rate_ratios` as a forest plot.

        Parameters
        ----------
        terms : str or list of str, optional
            As in `wald_test`; by default all.
        alpha : float
            One minus the confidence level.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
            The axes.
        """
        from pymarkovnp.models.additive._figures import plot_rate_ratios

        return plot_rate_ratios(self._surface.precision, terms, alpha, ax)

    def plot_path(self, subject: Any = None, ax: "Axes | None" = None) -> "Axes":
        """Draw one subject's seen states, the chances of its true ones, and its likeliest path.

        Parameters
        ----------
        subject : id
            As in the data. Leave it out if all rows are one path.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
            The axes.
        """
        from pymarkovnp.models.additive._figures import plot_path

        return plot_path(self._surface.fit, subject, ax)
