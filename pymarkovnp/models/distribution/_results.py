"""The results: the public face of a fit."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymarkovnp._alpha import guard_alpha
from pymarkovnp._checks import check_alpha, check_count, random_generator
from pymarkovnp._errors import warn
from pymarkovnp._types import Array, At, Seed
from pymarkovnp.models.distribution import _gof, _paths, _queries, _tables
from pymarkovnp.models.distribution._cells import Cells
from pymarkovnp.models.distribution._partition import Settings
from pymarkovnp.report._test_result import TestResult
from pymarkovnp.terms._series import SeriesData

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary


@guard_alpha
class TransitionDistributionResults:
    """A fitted transition distribution, as returned by :meth:`TransitionDistribution.fit`.

    A state (`given`, `at` or `start`) is a dict or a DataFrame in the data's own columns, such as
    ``{"lag(flow)": 500}``, or an array on the scale of the formula's terms, whose last axis holds the terms if there
    are several. Values of the response, given or returned, are on the scale of the formula's left side. A state far
    from the data gives NaN and a warning.
    """

    def __init__(self, data: SeriesData, cells: Cells, settings: Settings) -> None:
        self._data, self._cells, self._settings = data, cells, settings

    def __repr__(self) -> str:
        size = f"{self.nobs:,} transitions in {len(self._cells.counts):,} {self.family} cells"
        return f"<TransitionDistributionResults {self._data.formula!r}: {size}>"

    @property
    def nobs(self) -> int:
        """The number of transitions used."""
        return len(self._cells.members)

    @property
    def family(self) -> str:
        """The law within a cell: "empirical" or "normal"."""
        return self._cells.family

    @property
    def centers(self) -> Array:
        """The representative states kept, stratum by stratum, with a column for each term if there are several."""
        return _queries.squeeze(self._cells.centers)

    def cell_table(self) -> pd.DataFrame:
        """List the cells.

        Returns
        -------
        DataFrame
            Each cell's stratum and centre, its ``count``, and its successors' ``mean`` and ``std``.
        """
        return _tables.cell_table(self._data, self._cells)

    def cdf(self, y: ArrayLike, given: At) -> Any:
        """The chance that the next value is at most `y`.

        Parameters
        ----------
        y : array_like
            Broadcasts with `given`. For a vector its last axis holds the components, and the chance is the joint one.
        given : array_like, dict or DataFrame
            The states.

        Returns
        -------
        float or ndarray
            The probabilities.
        """
        return _queries.cdf(self._data, self._cells, y, given)

    def quantile(self, q: ArrayLike, given: At) -> Any:
        """Quantiles of the next value.

        Parameters
        ----------
        q : array_like
            Probabilities, which broadcast with `given`.
        given : array_like, dict or DataFrame
            The states.

        Returns
        -------
        float or ndarray
            The quantiles; for a vector, each component's along a last axis.
        """
        return _queries.quantile(self._data, self._cells, q, given)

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
        return _queries.mean(self._data, self._cells, given)

    def predict(
        self, at: At = None, which: str | None = None, *, y: ArrayLike | None = None, q: ArrayLike | None = None
    ) -> pd.DataFrame:
        """Tabulate the mean, distribution function or quantiles of each response.

        Parameters
        ----------
        at : array_like, dict or DataFrame, optional
            The states; by default, up to 25 that span the data in each stratum.
        which : {"mean", "cdf", "quantile"}, optional
            By default the mean, unless `y` or `q` is given.
        y : array_like, optional
            Where to evaluate each state's distribution function; by default, a grid.
        q : array_like, optional
            Which quantiles to give for each state; by default, the quartiles.

        Returns
        -------
        DataFrame
            The `at` columns; ``response``, ``y`` and ``q`` where they apply; and ``estimate``.
        """
        return _queries.tidy(self._data, self._cells, at, which, y, q)

    def conf_int(
        self,
        at: At = None,
        alpha: float = 0.05,
        which: str | None = None,
        *,
        y: ArrayLike | None = None,
        q: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """Pointwise confidence intervals, for the transition law averaged over each state's cell.

        Parameters
        ----------
        at, which, y, q
            As for :meth:`predict`.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            That of :meth:`predict`, with ``lower`` and ``upper``. A limit that a small cell cannot give is infinite.
        """
        check_alpha(alpha)
        return _queries.tidy(self._data, self._cells, at, which, y, q, alpha)

    def conf_band(
        self,
        at: At = None,
        alpha: float = 0.05,
        which: str | None = None,
        *,
        y: ArrayLike | None = None,
        q: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """Simultaneous confidence bands, for the transition law averaged over each state's cell.

        A band for the mean or for one quantile holds at all the states in `at` of one stratum. A band for the
        distribution function holds at every y, for one state.

        Parameters
        ----------
        at, which, y, q
            As for :meth:`predict`.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            That of :meth:`predict`, with ``lower`` and ``upper``. A limit that a small cell cannot give is infinite.
        """
        check_alpha(alpha)
        return _queries.tidy(self._data, self._cells, at, which, y, q, alpha, band=True)

    def simulate(self, n: int, start: At = None, seed: Seed = None, *, n_paths: int | None = None) -> Array:
        """Run the fitted chain. Every numeric term must be a lag of a response.

        Parameters
        ----------
        n : int
            The number of steps.
        start : array_like, dict or DataFrame, optional
            The state before the first step, whose stratum the path keeps; by default, the end of the record. If the
            formula skips a lag, give all the values back to the longest lag, the most recent first.
        seed : int or numpy.random.Generator, optional
            Source of randomness.
        n_paths : int, optional
            Make this many paths, along a new first axis.

        Returns
        -------
        ndarray
            The `n` values after `start`, with a last axis for the components of a vector.
        """
        steps, count = check_count("n", n), 1 if n_paths is None else check_count("n_paths", n_paths)
        origin = _paths.read_start(self._data, self._cells, start)
        paths, _ = _paths.run_paths(self._cells, self._data.response, origin, steps, count, random_generator(seed))
        return _queries.squeeze(paths[0] if n_paths is None else paths)

    def forecast(
        self, steps: int, start: At = None, alpha: float = 0.05, *, n_paths: int = 4000, seed: Seed = 0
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
        n_paths : int
            The number of simulated paths behind the steps after the first.
        seed : int or numpy.random.Generator
            Source of randomness.

        Returns
        -------
        DataFrame
            ``step``; ``response``, for a vector; the mean as ``estimate``; ``median``; and the prediction interval
            from ``lower`` to ``upper``.
        """
        check_alpha(alpha)
        steps, count = check_count("steps", steps), check_count("n_paths", n_paths)
        levels = np.array([0.5, alpha / 2, 1 - alpha / 2])
        means, quantiles = _paths.forecast(self._data, self._cells, start, steps, levels, count, random_generator(seed))
        return _tables.forecast_table(self._data, means, quantiles)

    def gof_test(
        self, null: Callable[..., Any] | None = None, *, bins: int | str = "auto", seed: Seed = 0
    ) -> TestResult:
        """A χ² test that probability integral transforms are uniform, whatever the state, the last step and the time.

        Parameters
        ----------
        null : callable, optional
            ``null(y, given)`` returns P(next value ≤ y) for arrays with a row per transition, and for a vector that
            of each component. With strata, ``given`` is a DataFrame. It may have atoms, but no parameter fitted to
            these data. By default the fit itself is tested, each transition being predicted from earlier ones alone.
        bins : int or "auto"
            The number of equal bins for the transforms; by default 5, or fewer in a short series.
        seed : int or numpy.random.Generator
            Randomises ranks and ties, so that the transforms are exactly uniform.

        Returns
        -------
        TestResult
            Its ``table`` counts the transforms by group and bin, which shows where a fit fails.
        """
        if null is None:
            test = _gof.out_of_sample_test(self._data, self._cells, bins, random_generator(seed))
        else:
            test = _gof.given_law_test(self._data, null, bins, random_generator(seed))
        for note in test.notes:
            warn(note)
        return test

    def summary(self, alpha: float = 0.05) -> "Summary":
        """Report the data, the cells, estimates with intervals, and the test of fit.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Prints as text, and has ``as_html()`` and ``as_latex()``.
        """
        check_alpha(alpha)
        return _tables.summary(self._data, self._cells, self._settings, alpha)

    def plot(self, ax: "Axes | None" = None, *, which: str = "mean", at: At = None, alpha: float = 0.05) -> "Axes":
        """Draw the conditional mean over the data, or distribution functions, with simultaneous bands.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw the first response; by default a new figure, with a panel for each.
        which : {"mean", "cdf"}
            What to draw.
        at : array_like, dict or DataFrame, optional
            The states; by default all the cells for the mean, and three typical states for distribution functions.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        matplotlib.axes.Axes
            The first panel.
        """
        from pymarkovnp.models.distribution import _figures

        return _figures.plot(self._data, self._cells, ax, which, at, alpha)

    def plot_forecast(self, steps: int, start: At = None, ax: "Axes | None" = None, *, seed: Seed = 0) -> "Axes":
        """Draw a fan chart: the median forecast, with 50, 80 and 95% prediction intervals.

        Parameters
        ----------
        steps, start, seed
            As for :meth:`forecast`.
        ax : matplotlib.axes.Axes, optional
            As for :meth:`plot`.

        Returns
        -------
        matplotlib.axes.Axes
            The first panel.
        """
        from pymarkovnp.models.distribution import _figures

        return _figures.fan(self._data, self._cells, ax, check_count("steps", steps), start, random_generator(seed))

    def plot_simulation(self, n: int = 500, ax: "Axes | None" = None, *, seed: Seed = 0) -> "Axes":
        """Draw the end of the record beside a simulation that continues it, on one scale.

        Parameters
        ----------
        n : int
            The most values of each to show.
        ax : matplotlib.axes.Axes, optional
            As for :meth:`plot`.
        seed : int or numpy.random.Generator
            Source of randomness.

        Returns
        -------
        matplotlib.axes.Axes
            The first panel.
        """
        from pymarkovnp.models.distribution import _figures

        return _figures.beside(self._data, self._cells, ax, check_count("n", n), random_generator(seed))
