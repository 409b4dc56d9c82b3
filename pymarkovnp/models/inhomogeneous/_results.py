"""The results of InhomogeneousMarkov."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymarkovnp._alpha import guard_alpha
from pymarkovnp._checks import check_count, refuse_both_names
from pymarkovnp._errors import DataError, warn
from pymarkovnp._types import At, Seed
from pymarkovnp.models.inhomogeneous import _report, _tables
from pymarkovnp.models.inhomogeneous._fit import TimeFit
from pymarkovnp.models.inhomogeneous._intervals import Confidence
from pymarkovnp.report._test_result import TestResult
from pymarkovnp.results._base import Results
from pymarkovnp.terms._covariates import Points
from pymarkovnp.terms._record import RecordData

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary

Stratum = Mapping[str, Any] | None
_GRID = 50  # times, where the user gives none


@guard_alpha
class InhomogeneousResults(Results):
    """A fitted `InhomogeneousMarkov`.

    Times are given and returned in the data's own column and type. Where there are no data,
    estimates are NaN.
    """

    def __init__(self, data: RecordData, fit: TimeFit, *, _model: Any = None) -> None:
        super().__init__(_model, data.formula)
        self._data = data
        self._fit = fit

    def __repr__(self) -> str:
        return f"<InhomogeneousResults: {self.formula}, nobs={self.nobs:,}, bandwidth={self.bandwidth:.4g}>"

    @property
    def nobs(self) -> int:
        """The number of observations, or of spells."""
        return len(self._data.time)

    @property
    def states(self) -> list[Any]:
        """The states' labels, in order."""
        return list(self._data.states.labels)

    @property
    def clock(self) -> str:
        """Either ``"discrete"`` or ``"continuous"``."""
        return "continuous" if self._fit.continuous else "discrete"

    @property
    def bandwidth(self) -> float:
        """The bandwidth of the state probabilities, in units of time."""
        return self._fit.smoother.bandwidth

    @property
    def pair_bandwidth(self) -> float:
        """The bandwidth of ``method="intensity"``, in units of time."""
        return self._fit.pair_bandwidth

    def _points(self, at: At) -> Points:
        return self._data.read_at(at, self._data.grid(0, self._fit.smoother.span, _GRID))

    def state_probabilities(self, times: At = None) -> pd.DataFrame:
        """Estimate the probability of each state, as a wide table.

        Parameters
        ----------
        times : array_like, dict or DataFrame, optional
            As `at` in `predict`.

        Returns
        -------
        DataFrame
            A row for each time (and stratum), and a column for each state.
        """
        points = self._points(times)
        values = _tables.state_estimates(self._data, self._fit, points)[0]
        _tables.warn_missing(self._data, points, values)
        index = points.frame.set_index(list(points.frame.columns)).index
        return pd.DataFrame(values, index=index, columns=self._data.states.index("state"))

    def predict(self, at: At = None) -> pd.DataFrame:
        """Estimate the probability of each state, as a tidy frame.

        Parameters
        ----------
        at : array_like, dict or DataFrame, optional
            Times, and values of the categorical columns. Times alone stand for every stratum. By
            default, a grid over all the times observed.

        Returns
        -------
        DataFrame
            The `at` columns, ``state`` and ``estimate``.
        """
        points = self._points(at)
        values = _tables.state_estimates(self._data, self._fit, points)
        return _tables.tidy(self._data, points, values)

    def conf_int(
        self,
        at: At = None,
        alpha: float = 0.05,
        *,
        n_boot: int | None = None,
        blocks: Any = "auto",
        error_rate: float = 0.0,
        percentile: bool = False,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Give pointwise intervals for the state probabilities, by the blockwise Markov bootstrap.

        Parameters
        ----------
        at : array_like, dict or DataFrame, optional
            As in `predict`.
        alpha : float
            One minus the confidence level.
        n_boot : int, optional
            The number of replicates; 500 by default.
        blocks : "auto", int or array_like
            The stretches within which the chain is taken as homogeneous: a number of blocks with
            equally many observations, or the times at which a new block starts.
        error_rate : float
            The chance that a state was misrecorded as another. The intervals then show how far such
            errors could move the estimate.
        percentile : bool
            Give the plain percentiles of the replicates, as the paper's figures do, in place of
            intervals corrected for bias. They fall short of their level, and come with a warning.
        seed : int or numpy.random.Generator
            Source of randomness.

        Returns
        -------
        DataFrame
            The frame of `predict`, with ``lower`` and ``upper``.
        """
        options = _tables.read_resampling(self._data, alpha, n_boot, blocks, error_rate, percentile, seed)
        confidence = Confidence(alpha, simultaneous=False)
        return _tables.state_intervals(self._data, self._fit, self._points(at), confidence, options)

    def conf_band(
        self,
        at: At = None,
        alpha: float = 0.05,
        *,
        n_boot: int | None = None,
        blocks: Any = "auto",
        error_rate: float = 0.0,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Give bands for the state probabilities, simultaneous over the times of each state and stratum.

        Parameters
        ----------
        at, alpha, n_boot, blocks, error_rate, seed : optional
            As in `conf_int`.

        Returns
        -------
        DataFrame
            The frame of `predict`, with ``lower`` and ``upper``.
        """
        options = _tables.read_resampling(self._data, alpha, n_boot, blocks, error_rate, False, seed)
        confidence = Confidence(alpha, simultaneous=True)
        return _tables.state_intervals(self._data, self._fit, self._points(at), confidence, options)

    def transition_matrix(self, t1: Any, t2: Any, method: str = "intensity", *, at: Stratum = None) -> pd.DataFrame:
        """Estimate the chance of each state at `t2`, given the state at `t1`.

        Parameters
        ----------
        t1, t2 : time
            With ``t1 <= t2``. On the discrete clock, ``"intensity"`` needs them whole steps apart.
        method : {"intensity", "dual"}
            ``"intensity"`` multiplies up a generator or one-step matrix fitted to consecutive
            observations. It holds for times near or far, and satisfies the Chapman-Kolmogorov
            equations. ``"dual"`` is the paper's ratio of dual-state to state probabilities, which
            is for distant times only, and warns otherwise.
        at : dict, optional
            The stratum, if there are several.

        Returns
        -------
        DataFrame
            The rows are the states at `t1`.
        """
        start = _tables.read_start(self._data, t1)
        _tables.read_start(self._data, t2, "t2")
        points = self._data.points(t2, at)
        stratum = _tables.one_stratum(self._data, points)
        times = points.numeric[:1, 0]
        _tables.check_lags(self._data, self._fit, points.stratum[:1], times - start, method)
        return _tables.matrix_frame(self._data, points, self._fit.transitions(stratum, start, times, method))

    def generator(self, time: Any, *, at: Stratum = None) -> pd.DataFrame:
        """Estimate the rates of the moves at one time, on the continuous clock.

        Parameters
        ----------
        time : time
            When.
        at : dict, optional
            The stratum, if there are several.

        Returns
        -------
        DataFrame
            Rates per unit of time, with rows that sum to 0.
        """
        if not self._fit.continuous:
            raise DataError(
                "The clock is discrete, so there is no generator. Use transition_matrix(t, t + 1), or build the "
                "model with clock='continuous'."
            )
        _tables.read_start(self._data, time, "time")
        points = self._data.points(time, at)
        stratum = _tables.one_stratum(self._data, points)
        return _tables.matrix_frame(self._data, points, self._fit.generators(stratum, points.numeric[:1, 0]))

    def transition_band(
        self,
        t1: Any,
        times: Any = None,
        method: str = "intensity",
        alpha: float = 0.05,
        *,
        at: Stratum = None,
        simultaneous: bool = True,
        n_boot: int | None = None,
        blocks: Any = "auto",
        error_rate: float = 0.0,
        percentile: bool = False,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Estimate the transition probabilities from `t1` to later times, with bands.

        Parameters
        ----------
        t1 : time
            The start.
        times : array_like, optional
            The later times. By default a grid up to the last time observed.
        method : {"intensity", "dual"}
            As in `transition_matrix`. The first takes its bands from the likelihood, the second
            from the bootstrap.
        alpha : float
            One minus the confidence level.
        at : dict, optional
            The strata. By default all.
        simultaneous : bool
            Whether each pair of states has one band over all `times`, or pointwise intervals.
        n_boot, blocks, error_rate, percentile : optional
            For ``"dual"`` only; as in `conf_int`. Percentiles are always pointwise.
        seed : int or numpy.random.Generator
            Source of randomness.

        Returns
        -------
        DataFrame
            The time and stratum columns, ``from_state``, ``to_state``, ``estimate``, ``lower`` and
            ``upper``.
        """
        data = self._data
        fit = self._fit
        start = _tables.read_start(self._data, t1)
        asks_bootstrap = n_boot is not None or not isinstance(blocks, str) or error_rate or percentile
        if method == "intensity" and asks_bootstrap:
            raise DataError("n_boot, blocks, error_rate and percentile belong to the bootstrap. Add method='dual'.")
        if times is None:
            times = _tables.later_times(data, fit, t1, start, _GRID)
        points = data.points(times, at)
        _tables.check_lags(data, fit, points.stratum, points.numeric[:, 0] - start, method)
        options = _tables.read_resampling(data, alpha, n_boot, blocks, error_rate, percentile, seed)
        confidence = Confidence(alpha, bool(simultaneous))
        values = _tables.evaluate(
            points, lambda stratum, times: fit.transition_intervals(stratum, start, times, method, confidence, options)
        )
        if not percentile:
            _tables.warn_few_changes(data, fit, points)
        return _tables.tidy(data, points, values)

    def homogeneity_test(self, groups: int | None = None) -> TestResult:
        """Test that the transition law is constant in time, within each stratum.

        The periods are compared with each other, so misfit that they all share does not count, and
        the variance allows for subjects who differ. No bandwidth is involved.

        Parameters
        ----------
        groups : int, optional
            How many periods, each with about equally much data. By default 2 to 6, as the changes
            of state allow.

        Returns
        -------
        TestResult
            A χ² test, whose table has the observed and expected counts.
        """
        groups = None if groups is None else check_count("groups", groups, 2)
        result = _report.constancy_test(self._data, self._fit, groups)
        if np.isnan(result.pvalue):
            warn(result.notes[0])
        return result

    def gof_test(self, periods: int | None = None, *, groups: int | None = None) -> TestResult:
        """Test the fit of one homogeneous chain. This is `homogeneity_test`.

        Parameters
        ----------
        periods : int, optional
            Another name for `groups`.
        groups : int, optional
            As in `homogeneity_test`.

        Returns
        -------
        TestResult
            The same.
        """
        refuse_both_names("periods", periods is not None and groups is not None)
        return self.homogeneity_test(groups if periods is None else check_count("periods", periods, 2))

    def simulate(
        self,
        times: Any,
        n_paths: int = 1,
        start: Any = None,
        method: str = "intensity",
        *,
        at: Stratum = None,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Simulate the fitted process on a grid of times.

        Parameters
        ----------
        times : array_like
            The grid, in order.
        n_paths : int
            The number of independent paths.
        start : label, optional
            The state at the first time. By default it is drawn from the state probabilities there.
        method : {"intensity", "dual"}
            As in `transition_matrix`. With ``"dual"`` the grid must be coarse.
        at : dict, optional
            The stratum, if there are several.
        seed : int or numpy.random.Generator, optional
            Source of randomness.

        Returns
        -------
        DataFrame
            ``path``, and the time, stratum and state under the data's own names.
        """
        points = self._data.points(times, at)
        return _tables.simulate_paths(self._data, self._fit, points, n_paths, start, method, seed)

    def summary(self, alpha: float = 0.05) -> "Summary":
        """Report the data, the smoothing, state and transition probabilities at a few times, and the test.

        Parameters
        ----------
        alpha : float
            One minus the confidence level of the intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Prints as text, and has ``as_html()`` and ``as_latex()``.
        """
        return _report.summary(self._data, self._fit, alpha)

    def plot(self, ax: "Axes | None" = None, alpha: float = 0.05) -> "Axes":
        """Draw the state probabilities over time with simultaneous bands. Of two states, only the second is drawn.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. Without it, strata of three or more states get a panel each.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        matplotlib.axes.Axes
            The axes, or the first of them.
        """
        from pymarkovnp.models.inhomogeneous._plot import plot

        return plot(self._data, self._fit, ax, alpha)
