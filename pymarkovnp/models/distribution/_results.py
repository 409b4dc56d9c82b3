"""The results: the public face of a fit."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymarkovnp._alpha import guard_alpha
from pymarkovnp._checks import check_alpha, check_count, random_generator, read_floats, refuse_both_names
from pymarkovnp._errors import DataError, warn
from pymarkovnp._types import Array, At, Seed
from pymarkovnp.data._foreign import to_pandas
from pymarkovnp.models.distribution import _gof, _queries, _successors, _tables
from pymarkovnp.models.distribution._law import CellLaw, CellValues
from pymarkovnp.models.distribution._partition import Settings
from pymarkovnp.report._test_result import TestResult
from pymarkovnp.results.series._base import SeriesModel
from pymarkovnp.results.series._queries import from_given, squeeze
from pymarkovnp.results.series._results import LawResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary


@guard_alpha
class TransitionDistributionResults(LawResults):
    """A fitted transition distribution, as returned by :meth:`TransitionDistribution.fit`.

    A state (`given`, `at` or `start`) is a dict or a DataFrame in the data's own columns, such as
    ``{"lag(flow)": 500}``, or an array on the scale of the formula's terms, whose last axis holds the terms if there
    are several. Values of the response, given or returned, are on the scale of the formula's left side. A state far
    from the data gives NaN and a warning.
    """

    _law: CellLaw

    def __init__(self, _model: SeriesModel, _law: CellLaw, _settings: Settings, /) -> None:
        super().__init__(_model, _law.data, _law)
        self._cells = _law.cells
        self._settings = _settings

    def _size(self) -> str:
        return f"{self.nobs:,} transitions in {len(self._cells.counts):,} {self.family} cells"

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
        return squeeze(self._cells.centers)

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
        names = self._data.response_names
        if len(names) == 1:
            return super().cdf(y, given)
        y = to_pandas(y)
        is_labelled = isinstance(y, pd.DataFrame) and set(names) <= set(y)
        values = read_floats("y", pd.DataFrame(y)[names] if is_labelled else y)
        if values.shape[-1:] != (len(names),):
            raise DataError(f"y has shape {values.shape}. Its last axis must hold {', '.join(names)}, in that order.")
        next_values, shape = from_given(self._data, self._law, given, "y", values.shape[:-1])
        assert isinstance(next_values, CellValues)
        flat = np.broadcast_to(values, (*shape, len(names))).reshape(-1, len(names))
        return next_values.apply(_successors.joint_cdf, flat, self._data.response).reshape(shape)[()]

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
        return _queries.tidy(self._law, at, which, y, q)

    def conf_int(
        self,
        at: At = None,
        alpha: float = 0.05,
        which: str | None = None,
        *,
        y: ArrayLike | None = None,
        q: ArrayLike | None = None,
        of: str = "state",
    ) -> pd.DataFrame:
        """Pointwise confidence intervals for the transition law.

        The estimate is the cell's, and is biased for a state away from the cell's middle. The limits
        allow for that, so they hold the estimate but are not centred on it.

        Parameters
        ----------
        at, which, y, q
            As for :meth:`predict`.
        alpha : float
            One minus the confidence level.
        of : {"state", "cell"}
            Whether the limits are for the law at the state itself, or averaged over the state's cell.

        Returns
        -------
        DataFrame
            That of :meth:`predict`, with ``lower`` and ``upper``. A limit that a small cell cannot give is infinite.
        """
        check_alpha(alpha)
        return _queries.tidy(self._law, at, which, y, q, alpha, of=of)

    def conf_band(
        self,
        at: At = None,
        alpha: float = 0.05,
        which: str | None = None,
        *,
        y: ArrayLike | None = None,
        q: ArrayLike | None = None,
        of: str = "state",
    ) -> pd.DataFrame:
        """Simultaneous confidence bands for the transition law, built as in :meth:`conf_int`.

        A band for the mean or for one quantile holds at all the states in `at` of one stratum. A band for the
        distribution function holds at every y, for one state.

        Parameters
        ----------
        at, which, y, q
            As for :meth:`predict`.
        alpha : float
            One minus the confidence level.
        of : {"state", "cell"}
            Whether the limits are for the law at the state itself, or averaged over the state's cell.

        Returns
        -------
        DataFrame
            That of :meth:`predict`, with ``lower`` and ``upper``. A limit that a small cell cannot give is infinite.
        """
        check_alpha(alpha)
        return _queries.tidy(self._law, at, which, y, q, alpha, band=True, of=of)

    def gof_test(
        self,
        null: Callable[..., Any] | None = None,
        *,
        groups: int | None = None,
        bins: int | str = "auto",
        seed: Seed = 0,
    ) -> TestResult:
        """A χ² test that probability integral transforms are uniform, whatever the state, the last step and the time.

        Parameters
        ----------
        null : callable, optional
            ``null(y, given)`` returns P(next value ≤ y) for arrays with a row per transition, and for a vector that
            of each component. With strata, ``given`` is a DataFrame. It may have atoms, but no parameter fitted to
            these data. By default the fit itself is tested, each transition being predicted from earlier ones alone.
        groups : int, optional
            The number of equal bins for the transforms; by default 5, or fewer in a short series.
        bins : int or "auto"
            Another name for `groups`.
        seed : int or numpy.random.Generator
            Randomises ranks and ties, so that the transforms are exactly uniform.

        Returns
        -------
        TestResult
            Its ``table`` counts the transforms by group and bin, which shows where a fit fails.
        """
        if groups is not None:
            refuse_both_names("bins", bins != "auto")
            bins = check_count("groups", groups, 2)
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
        return _tables.summary(self._law, self._settings, alpha)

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
        from pymarkovnp.models.distribution._figures import plot

        return plot(self._law, ax, which, at, alpha)
