"""The results of a model of the next value, written once on its conditional law."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymarkovnp._checks import check_alpha, check_count, random_generator, read_floats, read_probabilities
from pymarkovnp._types import Array, At, Seed
from pymarkovnp.results.series import _forecast
from pymarkovnp.results.series._backtest import backtest
from pymarkovnp.results.series._base import SeriesModel, SeriesResults
from pymarkovnp.results.series._law import Law, NextValues
from pymarkovnp.results.series._queries import from_given, squeeze
from pymarkovnp.results.series._route import read_route
from pymarkovnp.terms._series import SeriesData

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FutureRows: TypeAlias = Mapping[str, Any] | pd.DataFrame | None


class LawResults(SeriesResults):
    """A fitted law of a series' next value."""

    def __init__(self, _model: SeriesModel, _data: SeriesData, _law: Law, /) -> None:
        super().__init__(_model, _data)
        self._law = _law

    def _paired(self, name: str, values: Array, given: At) -> tuple[NextValues, Array, tuple[int, ...]]:
        """The distributions from `given` and the `values`, broadcast and flat; and their shape."""
        next_values, shape = from_given(self._data, self._law, given, name, values.shape)
        return next_values, np.broadcast_to(values, shape).ravel(), shape

    def _by_response(self, columns: list[Array], shape: tuple[int, ...]) -> Any:
        return squeeze(np.column_stack(columns).reshape(*shape, len(columns)))

    @property
    def lags(self) -> int:
        """How far back the state reaches: the longest lag of a response."""
        return max((lag[1] for lag in self._data.lag_structure() if lag), default=0)

    def cdf(self, y: ArrayLike, given: At) -> Any:
        """The chance that the next value is at most `y`.

        Parameters
        ----------
        y : array_like
            Values of the response. They broadcast with `given`.
        given : array_like, dict or DataFrame
            The states.

        Returns
        -------
        float or ndarray
            The probabilities.
        """
        next_values, values, shape = self._paired("y", read_floats("y", y), given)
        return next_values.cdf(values).reshape(shape)[()]

    def quantile(self, q: ArrayLike, given: At) -> Any:
        """Quantiles of the next value.

        Parameters
        ----------
        q : array_like
            Probabilities. They broadcast with `given`.
        given : array_like, dict or DataFrame
            The states.

        Returns
        -------
        float or ndarray
            The quantiles; for a vector, each component's along a last axis.
        """
        next_values, levels, shape = self._paired("q", read_probabilities(q), given)
        responses = range(len(self._data.responses))
        return self._by_response([next_values.quantile(levels, j) for j in responses], shape)

    def mean(self, given: At) -> Any:
        """The mean of the next value, which is the least squares predictor.

        Parameters
        ----------
        given : array_like, dict or DataFrame
            The states.

        Returns
        -------
        float or ndarray
            The means; for a vector, each component's along a last axis.
        """
        next_values, shape = from_given(self._data, self._law, given)
        responses = range(len(self._data.responses))
        return self._by_response([next_values.mean(j) for j in responses], shape)

    def simulate(
        self, n: int, start: At = None, seed: Seed = None, *, n_paths: int | None = None, future: FutureRows = None
    ) -> Array:
        """Run the fitted chain.

        Parameters
        ----------
        n : int
            The number of steps.
        start : array_like, dict or DataFrame, optional
            The state before the first step; by default, the end of the record. If the formula skips a
            lag, give all the values back to the longest lag, the most recent first.
        seed : int or numpy.random.Generator, optional
            Source of randomness.
        n_paths : int, optional
            Make this many paths, along a new first axis.
        future : DataFrame or dict, optional
            The covariates, with a row for each step. At the end of the record, one that follows the
            calendar, repeats or counts need not be given. Any other category is held, with a warning.

        Returns
        -------
        ndarray
            The `n` values after `start`, with a last axis for the components of a vector.
        """
        count = 1 if n_paths is None else check_count("n_paths", n_paths)
        route, _ = read_route(self._data, check_count("n", n), count, start, future)
        paths = _forecast.simulate(self._law, route, count, random_generator(seed))
        return squeeze(paths[0] if n_paths is None else paths)

    def forecast(
        self,
        steps: int,
        start: At = None,
        alpha: float = 0.05,
        *,
        future: FutureRows = None,
        n_paths: int = _forecast.FORECAST_PATHS,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Forecast several steps ahead.

        Parameters
        ----------
        steps : int
            How far ahead.
        start : array_like, dict or DataFrame, optional
            As for :meth:`simulate`.
        alpha : float
            The chance that a future value falls outside its interval.
        future : DataFrame or dict, optional
            As for :meth:`simulate`.
        n_paths : int
            The number of simulated paths behind the steps after the first.
        seed : int or numpy.random.Generator
            Source of randomness.

        Returns
        -------
        DataFrame
            ``step``; ``response``, for a vector; the mean as ``estimate``; ``median``; the
            prediction interval from ``lower`` to ``upper``; and, if the record has times, those of the
            steps, under their own name or ``date``.
        """
        check_alpha(alpha)
        count = check_count("n_paths", n_paths)
        steps = check_count("steps", steps)
        route, known = _forecast.forecast_course(self._data, self._law, steps, count, start, future)
        levels = np.array([0.5, alpha / 2, 1 - alpha / 2])
        means, quantiles = _forecast.forecast(self._law, route, levels, count, random_generator(seed))
        return _forecast.forecast_table(self._data, known.times, means, quantiles)

    def backtest(self, data: Any, alpha: float = 0.05, *, seed: Seed = 0) -> pd.DataFrame:
        """Forecast each value of new data one step ahead, and score the forecasts. The fit is not updated.

        Parameters
        ----------
        data : array_like, Series or DataFrame
            The new series, laid out as the fitted one was. The lags come from it, so its first values
            get no forecast; begin it with the end of the fitted record to have them all.
        alpha : float
            The chance that a value falls outside its interval.
        seed : int or numpy.random.Generator
            Spreads the transform of a value that falls on an atom.

        Returns
        -------
        DataFrame
            Indexed like `data`, or by position. It has ``response``, for a vector; ``observed``; the
            mean as ``estimate``; the prediction interval from ``lower`` to ``upper``; ``pit``, the
            probability integral transform, which should be uniform; ``log_score``, the log density,
            which is better if higher and NaN for a law with no density; and ``crps``, the continuous
            ranked probability score, which is better if lower.
        """
        check_alpha(alpha)
        return backtest(self._data, self._law, data, alpha, random_generator(seed))

    def plot_forecast(
        self, steps: int, start: At = None, ax: "Axes | None" = None, *, future: FutureRows = None, seed: Seed = 0
    ) -> "Axes":
        """Draw a fan chart: the median forecast, with 50, 80 and 95% prediction intervals.

        Parameters
        ----------
        steps, start, future, seed
            As for :meth:`forecast`.
        ax : matplotlib.axes.Axes, optional
            Where to draw the first response; by default a new figure, with a panel for each.

        Returns
        -------
        matplotlib.axes.Axes
            The first panel.
        """
        from pymarkovnp.results.series._figures import plot_forecast

        steps = check_count("steps", steps)
        return plot_forecast(self._data, self._law, ax, steps, start, future, random_generator(seed))

    def plot_simulation(
        self, n: int = 500, ax: "Axes | None" = None, *, future: FutureRows = None, seed: Seed = 0
    ) -> "Axes":
        """Draw the end of the record beside a simulation that continues it, on one scale.

        Parameters
        ----------
        n : int
            The most values of each to show.
        ax : matplotlib.axes.Axes, optional
            As for :meth:`plot_forecast`.
        future : DataFrame or dict, optional
            As for :meth:`simulate`.
        seed : int or numpy.random.Generator
            Source of randomness.

        Returns
        -------
        matplotlib.axes.Axes
            The first panel.
        """
        from pymarkovnp.results.series._figures import plot_simulation

        return plot_simulation(self._data, self._law, ax, check_count("n", n), future, random_generator(seed))
