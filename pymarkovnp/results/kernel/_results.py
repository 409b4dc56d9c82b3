"""The results of a panel fit."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymarkovnp._alpha import guard_alpha
from pymarkovnp._errors import DataError, warn
from pymarkovnp._types import At, Seed
from pymarkovnp.estimate._strata import StrataFit
from pymarkovnp.models.panel import _hypotheses
from pymarkovnp.models.panel._transitions import Transitions
from pymarkovnp.report._test_result import TestResult
from pymarkovnp.results.chain import _contrast, _matrices, _paths
from pymarkovnp.results.chain import _long_run as _derived
from pymarkovnp.results.chain._frames import matrix_frame, move_keys, tidy
from pymarkovnp.results.chain._held_still import warn_held_still
from pymarkovnp.results.kernel import _tables
from pymarkovnp.results.kernel._cautions import checked_values, fit_cautions
from pymarkovnp.results.kernel._surface import Surface

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary

    from pymarkovnp.models.stream._fit import StreamFit


def _announced(result: TestResult) -> TestResult:
    if np.isnan(result.pvalue):
        warn(f"{result.name}: the data cannot support it. {result.notes[0]}")
    return result


@guard_alpha
class PanelResults:
    """A fitted `PanelMarkov` or `OnlinePanelMarkov`.

    Methods take `at`, the covariates at which to evaluate: a dict of values or lists, a DataFrame, or an array
    if there is one numeric column. Left out, it is a grid along the first numeric column in each stratum,
    and at both values of a column that has only two.
    A `horizon` is a length of time on the model's clock, or a Timedelta if the times are dates.

    A stream's fit knows only the points that the stream kept, which are its default `at`. It has no rows, so
    `markov_test`, `covariate_test`, `homogeneity_test`, `prevalence`, `rate_ratios`, `simulate` at the data's own
    visits, and the `llf` of a smooth fit raise a DataError.
    """

    def __init__(self, _surface: Surface, _source: "tuple[Transitions, StrataFit] | StreamFit", /) -> None:
        self._surface, self._source = _surface, _source

    def _rows_for(self, what: str) -> tuple[Transitions, StrataFit]:
        if not isinstance(self._source, tuple):
            raise DataError(
                f"{what} needs the raw rows, which OnlinePanelMarkov does not keep. "
                "Fit PanelMarkov to a sample of the subjects for it."
            )
        return self._source

    @property
    def _rows(self) -> tuple[Transitions, StrataFit]:
        return self._rows_for("This")

    def _horizon(self, horizon: Any) -> float:
        setting = self._surface.setting
        steps = _matrices.read_horizon(setting, horizon)
        warn_held_still(setting.longest_horizons, steps)
        return steps

    def __repr__(self) -> str:
        return f"<PanelResults: {self._surface.setting.formula}, {self.nobs:,} transitions, method={self.method!r}>"

    @property
    def nobs(self) -> int:
        """The number of transitions."""
        return int(self._surface.setting.table.sum())

    @property
    def states(self) -> list[Any]:
        """The states, in the order of every matrix."""
        return list(self._surface.setting.states.labels)

    @property
    def method(self) -> str:
        """``"likelihood"`` or ``"root"``."""
        return self._surface.options.method

    @property
    def clock(self) -> str:
        """``"discrete"`` or ``"continuous"``."""
        return "continuous" if self._surface.setting.chain.continuous else "discrete"

    @property
    def bandwidth(self) -> dict[str, float]:
        """The bandwidth of each numeric term, in its own units."""
        return dict(
            zip(self._surface.setting.design.numeric_names, self._surface.options.bandwidth.tolist(), strict=True)
        )

    @property
    def degree(self) -> int:
        """0 for a local constant fit, and 1 for a local linear one."""
        return self._surface.options.degree

    @property
    def llf(self) -> float:
        """The log-likelihood of the transitions at their fitted values, which a smooth fit interpolates from a grid."""
        if not isinstance(self._source, tuple) and (llf := self._source.llf()) is not None:
            return llf
        transitions, fit = self._rows_for("The log-likelihood of rows away from the points in at")
        return fit.llf * transitions.mean_weight

    def transition_matrix(self, at: At = None, horizon: Any = 1) -> pd.DataFrame:
        """Give the probabilities of being in each state a horizon later.

        Parameters
        ----------
        at : dict, DataFrame or array_like, optional
            The covariates.
        horizon : float or Timedelta
            How far ahead. On the discrete clock, a fraction of a step goes through `generator`.

        Returns
        -------
        DataFrame
            Rows are the origins. For several points the matrices are stacked, with the points in the index.
        """
        surface = self._surface
        steps, values = self._horizon(horizon), checked_values(surface, at)
        return matrix_frame(
            values.points, surface.setting.states, _matrices.transition_matrices(surface, values, steps)
        )

    def generator(self, at: At = None) -> pd.DataFrame:
        """Give the matrix of transition rates.

        On the discrete clock it is the regularised logarithm of the one-step matrix, or NaN if there is none.

        Parameters
        ----------
        at : dict, DataFrame or array_like, optional
            The covariates.

        Returns
        -------
        DataFrame
            Laid out as `transition_matrix` is. Rows sum to zero.
        """
        values = checked_values(self._surface, at)
        return matrix_frame(values.points, self._surface.setting.states, _matrices.generators(self._surface, values))

    def predict(self, at: At = None, horizon: Any = 1) -> pd.DataFrame:
        """Give transition probabilities as a tidy frame.

        Parameters
        ----------
        at : dict, DataFrame or array_like, optional
            The covariates.
        horizon : float or Timedelta
            How far ahead.

        Returns
        -------
        DataFrame
            The `at` columns, ``from_state``, ``to_state`` and ``estimate``.
        """
        surface = self._surface
        steps, values = self._horizon(horizon), checked_values(surface, at)
        estimate = _matrices.transition_matrices(surface, values, steps)
        return tidy(values.points, move_keys(surface.setting.states), {"estimate": estimate})

    def _limits(self, at: At, alpha: float, horizon: Any, band: bool, seed: Seed = 0) -> pd.DataFrame:
        surface = self._surface
        steps, values = self._horizon(horizon), checked_values(surface, at)
        columns = _matrices.transition_limits(surface, values, steps, alpha, band, seed)
        return tidy(values.points, move_keys(surface.setting.states), columns)

    def conf_int(self, at: At = None, alpha: float = 0.05, horizon: Any = 1) -> pd.DataFrame:
        """Give transition probabilities with pointwise intervals, which allow for smoothing bias.

        Parameters
        ----------
        at : dict, DataFrame or array_like, optional
            The covariates.
        alpha : float
            One minus the confidence level.
        horizon : float or Timedelta
            How far ahead.

        Returns
        -------
        DataFrame
            The columns of `predict`, with ``lower`` and ``upper``.
        """
        return self._limits(at, alpha, horizon, band=False)

    def conf_band(self, at: At = None, alpha: float = 0.05, horizon: Any = 1, seed: Seed = 0) -> pd.DataFrame:
        """Give bands that hold at once over the points of each curve, a curve being one entry in one stratum.

        Parameters
        ----------
        at : dict, DataFrame or array_like, optional
            The covariates.
        alpha : float
            One minus the confidence level.
        horizon : float or Timedelta
            How far ahead.
        seed : int or Generator
            For the simulated critical values.

        Returns
        -------
        DataFrame
            The same columns as `conf_int`.
        """
        return self._limits(at, alpha, horizon, band=True, seed=seed)

    def rates(self, at: At = None, alpha: float = 0.05) -> pd.DataFrame:
        """Give each allowed move's rate, or its one-step probability on the discrete clock, with an interval.

        Parameters
        ----------
        at : dict, DataFrame or array_like, optional
            The covariates.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The same columns as `conf_int`.
        """
        surface, states, chain = self._surface, self._surface.setting.states, self._surface.setting.chain
        values = checked_values(surface, at)
        keys = {"from_state": states.take(chain.source), "to_state": states.take(chain.target)}
        return tidy(values.points, keys, _matrices.move_limits(surface, values, alpha))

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
        return _tables.rate_ratios(self._surface.setting, self._rows_for("rate_ratios()")[1], alpha)

    def contrast(self, a: At, b: At, horizon: Any = 1, alpha: float = 0.05) -> _contrast.Contrast:
        """Compare the transition matrices at two points.

        Parameters
        ----------
        a, b : dict
            One value of the covariates each.
        horizon : float or Timedelta
            How far ahead.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Contrast
            P(a) − P(b) with intervals in ``table``, and the joint test in ``test``.
        """
        found = _contrast.contrast(self._surface, a, b, self._horizon(horizon), alpha)
        source = self._source
        return found if isinstance(source, tuple) else _contrast.without_clusters(found, source.gof_test(None))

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

    def gof_test(self, groups: int | None = None) -> TestResult:
        """Test the observed against the expected transitions, by the length of the gap.

        Parameters
        ----------
        groups : int, optional
            How many groups of gaps; by default up to 4.

        Returns
        -------
        TestResult
            With the observed and expected counts in ``table``.
        """
        source = self._source
        return _announced(
            _hypotheses.gof_test(*source, groups) if isinstance(source, tuple) else source.gof_test(groups)
        )

    def markov_test(self) -> TestResult:
        """Test whether the state before last matters.

        Returns
        -------
        TestResult
            With the observed and expected counts in ``table``.
        """
        return _announced(_hypotheses.markov_test(*self._rows_for("markov_test()")))

    def covariate_test(self, term: str | None = None, groups: int | None = None) -> TestResult:
        """Test whether the chain depends on one term, given the others, or on any term.

        Parameters
        ----------
        term : str, optional
            A term of the formula, or its column. By default, all terms.
        groups : int, optional
            How many groups to cut a numeric term into; by default up to 3.

        Returns
        -------
        TestResult
            With the observed and expected counts in ``table``.
        """
        return _announced(_hypotheses.covariate_test(*self._rows_for("covariate_test()"), term, groups))

    def homogeneity_test(self, groups: int | None = None) -> TestResult:
        """Test whether the chain changes with time.

        Parameters
        ----------
        groups : int, optional
            How many periods to compare; by default up to 3.

        Returns
        -------
        TestResult
            With the observed and expected counts in ``table``.
        """
        return _announced(_hypotheses.homogeneity_test(*self._rows_for("homogeneity_test()"), groups))

    def stationary_distribution(self, at: At = None, alpha: float = 0.05) -> pd.DataFrame:
        """Give the long-run share of time in each state. A chain with several closed sets of states has none.

        Parameters
        ----------
        at : dict, DataFrame or array_like, optional
            The covariates.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The `at` columns, ``state``, ``estimate``, ``lower`` and ``upper``.
        """
        return _derived.stationary_distribution(self._surface, at, alpha)

    def sojourn_times(self, at: At = None, alpha: float = 0.05) -> pd.DataFrame:
        """Give the mean length of one stay in each state, which is infinite for an absorbing one.

        Parameters
        ----------
        at : dict, DataFrame or array_like, optional
            The covariates.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The `at` columns, ``state``, ``estimate``, ``lower`` and ``upper``.
        """
        return _derived.sojourn_times(self._surface, at, alpha)

    def first_passage_times(self, at: At = None, alpha: float = 0.05, to: Any = None, seed: Seed = 0) -> pd.DataFrame:
        """Give the mean time to first reach a state, which is infinite if it may never be reached.

        Parameters
        ----------
        at : dict, DataFrame or array_like, optional
            The covariates.
        alpha : float
            One minus the confidence level.
        to : state or list of states, optional
            The target; a list means the first of them to be reached. By default, each state in turn.
        seed : int or Generator
            For the draws of the parameters that give the intervals.

        Returns
        -------
        DataFrame
            The same columns as `conf_int`.
        """
        return _derived.first_passage_times(self._surface, at, to, alpha, seed)

    def absorption_probabilities(self, at: At = None, alpha: float = 0.05) -> pd.DataFrame:
        """Give the chance of ending in each absorbing state, from each state.

        Parameters
        ----------
        at : dict, DataFrame or array_like, optional
            The covariates.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The same columns as `conf_int`.
        """
        return _derived.absorption_probabilities(self._surface, at, alpha)

    def prevalence(self, times: Any = None) -> pd.DataFrame:
        """Compare the numbers in each state with those that the fit expects, over time.

        A subject counts in its last seen state until its last visit, and for good once absorbed. The
        expectation starts from each subject's first state and covariates. Sparse visits make the observed
        numbers lag, and dropouts tilt them towards absorbing states, so this is a picture and not a test.

        Parameters
        ----------
        times : array_like, optional
            Lengths of time since each subject's first visit.

        Returns
        -------
        DataFrame
            ``time``, ``state``, ``observed``, ``expected``, ``observed_share`` and ``expected_share``.
        """
        return _paths.prevalence(*self._rows_for("prevalence()"), times)

    def simulate(
        self, n_subjects: int | None = None, times: Any = None, at: At = None, start: Any = None, seed: Seed = None
    ) -> pd.DataFrame:
        """Draw paths from the fit. A path stops at its first visit in an absorbing state.

        With no argument but `seed`, the data's own subjects get new states at their own visits.

        Parameters
        ----------
        n_subjects : int, optional
            How many new subjects; by default one for each row of `at`.
        times : array_like, optional
            The times of the new subjects' visits.
        at : dict or DataFrame, optional
            Their covariates: one point for all, or a row for each.
        start : state, optional
            Their first state; by default drawn from the first states in the data.
        seed : int or Generator, optional
            The source of randomness.

        Returns
        -------
        DataFrame
            A row for each visit, under the data's own column names. An exact entry has its exact time.
        """
        if n_subjects is None and times is None and at is None and start is None:
            return _paths.simulate_observed(*self._rows_for("simulate() without times="), seed)
        if isinstance(self._source, tuple):
            transitions = self._source[0]
            initial = np.bincount(transitions.data.state[transitions.first_visits], minlength=len(self.states))
        else:
            initial = self._source.initial
        return _paths.simulate_new(self._surface, n_subjects, times, at, start, initial, seed)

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
        from pymarkovnp.results.kernel._report import reference_points, summarize

        if not isinstance(source := self._source, tuple):
            llf, test = source.llf(), source.gof_test(None)
            llf = np.nan if llf is None else llf
            return summarize(self._surface, source.reference_points(), source.facts, llf, test, source.notes, alpha)
        transitions, fit = source
        ratios = self.rate_ratios(alpha) if fit.options.log_linear else None
        test, at = _hypotheses.gof_test(transitions, fit, None), reference_points(transitions.setting)
        notes = transitions.notes() + fit_cautions(transitions, fit)
        return summarize(self._surface, at, transitions.facts(), self.llf, test, notes, alpha, ratios)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        at: At = None,
        along: str | None = None,
        horizon: Any = 1,
        from_state: Any = None,
        to_state: Any = None,
        alpha: float = 0.05,
    ) -> "Axes":
        """Draw the probabilities of the allowed moves with their bands, or with intervals if there are only groups.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Draw all curves here. By default a new figure has a panel for each move, or for each origin.
        at : dict, DataFrame or array_like, optional
            The covariates.
        along : str, optional
            The numeric column on the horizontal axis; by default the first. The others stay at their medians.
        horizon : float or Timedelta
            How far ahead.
        from_state, to_state : state or list of states, optional
            Draw only these entries. Naming `to_state` also admits staying, and moves that take several steps.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        matplotlib.axes.Axes
            The axes; the first, if there are several panels.
        """
        from pymarkovnp.results.chain._figures import plot_fit

        return plot_fit(self._surface, ax, at, along, horizon, from_state, to_state, alpha)

    def plot_prevalence(self, times: Any = None, ax: "Axes | None" = None) -> "Axes":
        """Draw `prevalence`.

        Parameters
        ----------
        times : array_like, optional
            Lengths of time since each subject's first visit.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
            The axes.
        """
        from pymarkovnp.report._transitions import plot_prevalence

        axis = self._surface.setting.axis
        unit = axis.name if axis.unit == "unit" else axis.unit
        return plot_prevalence(self.prevalence(times), f"Time since the first visit ({unit})", ax)
