"""The results of a kernel fit, of a panel or of a stream."""

from typing import TYPE_CHECKING

import pandas as pd

from pymarkovnp._types import At
from pymarkovnp.results.chain._results import ChainResults
from pymarkovnp.results.kernel import _tables
from pymarkovnp.results.kernel._source import KernelSource
from pymarkovnp.results.kernel._surface import KernelSurface

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class PanelResults(ChainResults):
    """A fitted `PanelMarkov` or `OnlinePanelMarkov`.

    Methods take `at`, the covariates at which to evaluate: a dict of values or lists, a DataFrame, or an array
    if there is one numeric column. Left out, it is a grid along the first numeric column in each stratum,
    and at both values of a column that has only two.
    A `horizon` is a length of time on the model's clock, or a Timedelta if the times are dates.

    A stream's fit knows only the points that the stream kept, which are its default `at`. It has no rows, so
    `markov_test`, `covariate_test`, `homogeneity_test`, `prevalence`, `rate_ratios`, `simulate` at the data's own
    visits, and the `llf` of a smooth fit raise a DataError.
    """

    _surface: KernelSurface
    _source: KernelSource

    def __repr__(self) -> str:
        return f"<PanelResults: {self._surface.setting.formula}, {self.nobs:,} transitions, method={self.method!r}>"

    @property
    def method(self) -> str:
        """``"likelihood"`` or ``"root"``."""
        return self._surface.options.method

    @property
    def bandwidth(self) -> dict[str, float]:
        """The bandwidth of each numeric term, in its own units."""
        names = self._surface.setting.design.numeric_names
        return dict(zip(names, self._surface.options.bandwidth.tolist(), strict=True))

    @property
    def degree(self) -> int:
        """0 for a local constant fit, and 1 for a local linear one."""
        return self._surface.options.degree

    @property
    def llf(self) -> float:
        """The log-likelihood of the transitions at their fitted values, which a smooth fit interpolates from a grid."""
        return self._source.llf()

    def rate_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the effect of one unit of each term in a fit with ``bandwidth=np.inf, degree=1``.

        If all terms are categorical, any fit will do: each level is compared with the first, or with the one named
        in ``C(x, Treatment(level))``, at the same levels of the other terms. Beside numeric terms, strata have
        no one ratio, since each has its own slopes; compare them with `contrast`.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A ratio of rates, with its interval, for each stratum, term and move. On the discrete clock it is
            a ratio of the odds of moving against staying. It is NaN for a move that is never made.
        """
        return _tables.rate_ratios(self._surface.setting, self._source.strata_fit("rate_ratios()"), alpha)

    def gap_diagnostics(self, at: At = None) -> pd.DataFrame:
        """Show each gap's part in the root estimator.

        Parameters
        ----------
        at : dict, DataFrame or array_like, optional
            The covariates.

        Returns
        -------
        DataFrame
            For each point and ``gap``: its kernel-weighted ``count``, its ``weight`` in the average,
            ``has_logarithm``, the ``adjustment`` that regularisation made to the logarithm over the gap
            (a Frobenius norm), and the ``reason`` if the gap was left out.
        """
        return _tables.gap_diagnostics(self._surface, at)

    def summary(self, alpha: float = 0.05) -> "Summary":
        """Report the data, the smoothing, estimates with intervals, and the goodness-of-fit test.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Prints as text, and has ``as_html()`` and ``as_latex()``.
        """
        from pymarkovnp.results.kernel._report import summarize

        return summarize(self._surface, self._source, alpha)
