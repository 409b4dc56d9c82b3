"""The methods that every fitted finite chain has. Each is a docstring over a call into this folder."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymarkovnp._alpha import guard_alpha
from pymarkovnp._checks import random_generator
from pymarkovnp._errors import warn
from pymarkovnp._types import At, Seed
from pymarkovnp.report._test_result import TestResult
from pymarkovnp.results._base import Results
from pymarkovnp.results.chain import _contrast, _limits, _long_run, _matrices, _occupancy, _prevalence, _simulation
from pymarkovnp.results.chain._frames import matrix_frame, tidy
from pymarkovnp.results.chain._setting import Horizons
from pymarkovnp.results.chain._source import Source
from pymarkovnp.results.chain._surface import RateSurface

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def announced(result: TestResult) -> TestResult:
    """The result, with a warning if the data could not support the test."""
    if np.isnan(result.pvalue):
        warn(f"{result.name}: the data cannot support it. {result.notes[0]}")
    return result


@guard_alpha
class ChainResults(Results):
    """A fitted finite chain: its rate surface, and the source of the data behind it."""

    def __init__(self, _model: Any, _surface: RateSurface, _source: Source, /) -> None:
        super().__init__(_model, _surface.setting.formula)
        self._surface = _surface
        self._source = _source

    @property
    def nobs(self) -> int:
        """The number of transitions."""
        return int(self._surface.setting.table.sum())

    @property
    def states(self) -> list[Any]:
        """The states, in the order of every matrix."""
        return list(self._surface.setting.states.labels)

    @property
    def clock(self) -> str:
        """``"discrete"`` or ``"continuous"``."""
        return "continuous" if self._surface.setting.chain.continuous else "discrete"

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
        setting = self._surface.setting
        quantity = _matrices.transitions(self._surface, Horizons(np.array([setting.horizon(horizon)]), None))
        values = self._surface.at(at)
        return matrix_frame(values.points, setting.states, quantity.estimate(values, None))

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
        values = self._surface.at(at)
        return matrix_frame(values.points, self._surface.setting.states, _matrices.generators(self._surface, values))

    def predict(self, at: At = None, horizon: Any = 1) -> pd.DataFrame:
        """Give transition probabilities as a tidy frame.

        Parameters
        ----------
        at : dict, DataFrame or array_like, optional
            The covariates.
        horizon : float or Timedelta, or a list of them
            How far ahead. A list adds a ``horizon`` column.

        Returns
        -------
        DataFrame
            The `at` columns, ``from_state``, ``to_state`` and ``estimate``.
        """
        quantity = _matrices.transitions(self._surface, self._surface.setting.horizons(horizon))
        values = self._surface.at(at)
        return tidy(values.points, quantity.keys, {"estimate": quantity.estimate(values, None)})

    def _transition_limits(self, at: At, alpha: float, horizon: Any, band: bool, seed: Seed = 0) -> pd.DataFrame:
        surface = self._surface
        horizons = surface.setting.horizons(horizon)
        values = surface.at(at)
        columns = _matrices.transition_limits(surface, values, horizons, alpha, band, seed)
        return tidy(values.points, _matrices.transitions(surface, horizons).keys, columns)

    def conf_int(self, at: At = None, alpha: float = 0.05, horizon: Any = 1, *, average: bool = False) -> pd.DataFrame:
        """Give transition probabilities with pointwise intervals, which allow for smoothing bias.

        Parameters
        ----------
        at : dict, DataFrame or array_like, optional
            The covariates.
        alpha : float
            One minus the confidence level.
        horizon : float or Timedelta, or a list of them
            How far ahead. A list adds a ``horizon`` column.
        average : bool
            Give the mean over the rows of `at`, which standardises to that population.

        Returns
        -------
        DataFrame
            The columns of `predict`, with ``lower`` and ``upper``.
        """
        if not average:
            return self._transition_limits(at, alpha, horizon, band=False)
        quantity = _matrices.transitions(self._surface, self._surface.setting.horizons(horizon))
        return _limits.on_average(self._surface, at, quantity, alpha)

    def conf_band(self, at: At = None, alpha: float = 0.05, horizon: Any = 1, seed: Seed = 0) -> pd.DataFrame:
        """Give bands that hold at once over all points and horizons, for one entry of the matrix in one stratum.

        Parameters
        ----------
        at : dict, DataFrame or array_like, optional
            The covariates.
        alpha : float
            One minus the confidence level.
        horizon : float or Timedelta, or a list of them
            How far ahead. A list adds a ``horizon`` column.
        seed : int or Generator
            For the simulated critical values.

        Returns
        -------
        DataFrame
            The same columns as `conf_int`.
        """
        return self._transition_limits(at, alpha, horizon, band=True, seed=seed)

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
        setting = self._surface.setting
        values = self._surface.at(at)
        keys = {
            "from_state": setting.states.take(setting.chain.source),
            "to_state": setting.states.take(setting.chain.target),
        }
        return tidy(values.points, keys, _matrices.move_limits(self._surface, values, alpha))

    def contrast(
        self, a: At, b: At, horizon: Any = 1, alpha: float = 0.05, *, average: bool = False, which: str = "probability"
    ) -> _contrast.Contrast:
        """Compare the transition matrices at two points, or their means over two populations.

        Parameters
        ----------
        a, b : dict or DataFrame
            One value of the covariates each or, with `average`, a row for each member of a population.
        horizon : float or Timedelta
            How far ahead.
        alpha : float
            One minus the confidence level.
        average : bool
            Compare the means over the rows of `a` and of `b`. With the same subjects in both, once treated and once
            not, that is the standardised effect of the treatment.
        which : {"probability", "time"}
            Compare the transition probabilities, or the times in each state up to the horizon, which may be infinite.

        Returns
        -------
        Contrast
            P(a) − P(b) with intervals in ``table``, and the joint test in ``test``.
        """
        return self._source.qualified(_contrast.contrast(self._surface, a, b, horizon, alpha, average, which))

    def time_in_states(
        self, at: At = None, horizon: Any = np.inf, discount: float = 0.0, alpha: float = 0.05, *, average: bool = False
    ) -> pd.DataFrame:
        """Give the expected time in each state, from each state that can be left.

        On the discrete clock, a step counts for the state that it starts in.

        Parameters
        ----------
        at : dict, DataFrame or array_like, optional
            The covariates.
        horizon : float or Timedelta, or a list of them
            Count the time up to here. Without an end or a discount, the time in an absorbing state is infinite.
        discount : float
            A rate per unit of time: what lies a time t ahead counts as exp(−discount × t).
        alpha : float
            One minus the confidence level.
        average : bool
            Give the mean over the rows of `at`, which standardises to that population.

        Returns
        -------
        DataFrame
            The `at` columns, ``from_state``, ``state``, ``estimate``, ``lower`` and ``upper``.
        """
        setting = self._surface.setting
        quantity = _occupancy.time_in_states(setting, setting.horizons(horizon, endless=True), discount)
        return _limits.report(self._surface, at, quantity, alpha, average)

    def life_expectancy(self, at: At = None, alpha: float = 0.05, *, average: bool = False) -> pd.DataFrame:
        """Give the expected time until an absorbing state is reached, from each state that can be left.

        Parameters
        ----------
        at : dict, DataFrame or array_like, optional
            The covariates.
        alpha : float
            One minus the confidence level.
        average : bool
            Give the mean over the rows of `at`, which standardises to that population.

        Returns
        -------
        DataFrame
            The `at` columns, ``from_state``, ``estimate``, ``lower`` and ``upper``.
        """
        return _limits.report(self._surface, at, _occupancy.life_expectancy(self._surface.setting), alpha, average)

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
        return _long_run.stationary_distribution(self._surface, at, alpha)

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
        return _long_run.sojourn_times(self._surface, at, alpha)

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
        return _long_run.first_passage_times(self._surface, at, to, alpha, seed)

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
        return _long_run.absorption_probabilities(self._surface, at, alpha)

    def log_score(self, data: pd.DataFrame) -> pd.Series:
        """Give the log-likelihood of each subject of new data, to compare fits on subjects that they did not see.

        Parameters
        ----------
        data : DataFrame
            Visits with the same columns as those fitted. Weights are not used.

        Returns
        -------
        Series
            Indexed by subject; higher is better. A subject seen once, in a known state, scores 0.
        """
        return self._source.log_score(data)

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
        return announced(self._source.gof_test(groups))

    def markov_test(self) -> TestResult:
        """Test whether the state before last matters.

        Returns
        -------
        TestResult
            With the observed and expected counts in ``table``.
        """
        return announced(self._source.markov_test())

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
        return announced(self._source.covariate_test(term, groups))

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
        return announced(self._source.homogeneity_test(groups))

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
        return _prevalence.prevalence(self._surface.setting, self._source, times)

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
        rng = random_generator(seed)
        if n_subjects is None and times is None and at is None and start is None:
            return self._source.simulate_observed(rng)
        return _simulation.simulate_new(self._surface, self._source, n_subjects, times, at, start, rng)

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

        label = f"Time since the first visit ({self._surface.setting.time_label})"
        return plot_prevalence(self.prevalence(times), label, ax)

    def plot_survival(
        self, at: At = None, start: Any = None, *, horizon: Any = None, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the chance of not yet being in an absorbing state, over the data's Kaplan–Meier curve.

        Parameters
        ----------
        at : dict or DataFrame, optional
            A curve for each point, with pointwise intervals; over ten are averaged. By default, the mean curve of
            the data's own subjects, which is the one to compare with Kaplan–Meier's.
        start : state, optional
            The state at time 0; by default, a draw from the first states in the data.
        horizon : float or Timedelta, optional
            How far to draw; by default, the longest follow-up.
        alpha : float
            One minus the confidence level.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
            The axes.
        """
        from pymarkovnp.results.chain._figures import plot_survival

        return plot_survival(self._surface, self._source, at, start, horizon, alpha, ax)

    def plot_occupancy(
        self, at: At = None, start: Any = None, *, horizon: Any = None, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the chance of being in each state over time, with pointwise intervals.

        Parameters
        ----------
        at : dict or DataFrame, optional
            One point, or a population to average over; by default, up to 100 of the data's own subjects.
        start : state, optional
            The state at time 0; by default, a draw from the first states in the data.
        horizon : float or Timedelta, optional
            How far to draw; by default, the longest follow-up.
        alpha : float
            One minus the confidence level.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
            The axes.
        """
        from pymarkovnp.results.chain._figures import plot_occupancy

        return plot_occupancy(self._surface, self._source, at, start, horizon, alpha, ax)
