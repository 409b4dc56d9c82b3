"""The model: a checked series, ready to be binned."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymarkovnp._checks import check_choice, check_count
from pymarkovnp._errors import DataError
from pymarkovnp.data._labels import show
from pymarkovnp.models.cumulative._bins import read_binning
from pymarkovnp.models.cumulative._notes import announce_fit
from pymarkovnp.models.cumulative._parts import MIN_ROWS, fit_parts
from pymarkovnp.models.cumulative._results import CumulativeResults
from pymarkovnp.results.series._base import SeriesModel
from pymarkovnp.terms._series import SeriesData

# The band for the variance with two lags sums products of eight values, and their squares.
MAX_SCALE = 1e18


class CumulativeRegressogram(SeriesModel):
    """The integrals of a series' conditional mean and variance, with bands and χ² tests.

    This is the method of McKeague and Zhang (1991) for finding which kind of model suits a
    stationary series. In `from_formula`, the right side has one or two numeric terms, as in
    ``"x ~ lag(x) + lag(x, 2)"``. Categorical terms are strata, each with its own bins.

    Parameters
    ----------
    x : array_like
        The series in time order. A missing value breaks it, and no lag reaches across the break.
    lags : {1, 2}
        How many past values to condition on.

    Attributes
    ----------
    formula : str
        The formula, which for an array is ``"x ~ lag(x)"`` or ``"x ~ lag(x) + lag(x, 2)"``. A named
        Series keeps its name.
    nobs : int
        The number of transitions.

    Examples
    --------
    >>> import pymarkovnp as mnp
    >>> series = mnp.datasets.simulate_mckeague_zhang(500, "threshold", seed=0)
    >>> res = mnp.CumulativeRegressogram.from_formula("x ~ lag(x)", series).fit()
    >>> res.gof_test("0 + lag(x)").pvalue < 0.001
    True
    """

    _MIN_ROWS = MIN_ROWS

    def __init__(self, x: ArrayLike | pd.Series, lags: int = 1) -> None:
        check_choice("lags", check_count("lags", lags), (1, 2))
        self._read(x, lags)

    def _check(self, data: SeriesData) -> None:
        design = data.design
        if len(data.responses) != 1:
            raise DataError(f"This model takes one series, not {show(data.response_names)}. Keep one of them.")
        n_terms = len(design.numeric_terms)
        if n_terms not in (1, 2):
            series = data.response_names[0]
            raise DataError(
                f"The right side of {data.formula!r} must have one or two numeric terms, not {n_terms}. "
                f"Write '{series} ~ lag({series})' or '{series} ~ lag({series}) + lag({series}, 2)'."
            )
        for name, axis in zip(design.numeric_names, design.axes, strict=True):
            if axis is not None:
                raise DataError(f"The term {name} holds dates. To order the rows by it, pass it as time= instead.")
        response_size = max(-data.response.min(), data.response.max())
        sizes = [response_size, *np.abs(design.ranges).max(axis=(0, 2))]
        for name, size in zip(data.response_names + design.numeric_names, sizes, strict=True):
            if not 1 / MAX_SCALE < size < MAX_SCALE:
                raise DataError(f"The values of {name} reach {size:g} in size. Rescale them to between 1e-18 and 1e18.")

    def fit(
        self,
        bins: Any = "auto",
        interval: Any = None,
        binning: str = "count",
        *,
        min_count: int | str = "auto",
        detrend: bool | None = None,
    ) -> CumulativeResults:
        """Estimate the regressograms.

        Parameters
        ----------
        bins : "auto", int or array_like
            The number of bins on each axis, or their edges. With two lags, a pair gives each axis
            its own.
        interval : (float, float), optional
            The interval [a, b] to integrate over; by default, the central 95% of the data. With two
            lags, one interval serves both axes, and a pair of intervals gives each its own.
        binning : {"count", "width"}
            Bins of equal count or of equal width. Tied values always share a bin.
        min_count : "auto" or int
            Bins with fewer observations are left out of the integrals. "auto" is 5 with automatic
            bins, else 1.
        detrend : bool, optional
            Whether to estimate the variance about a line in each bin, which removes its bias, and
            not about the bin's mean as the paper does. By default this is done only with two lags,
            where bins are wide.

        Returns
        -------
        CumulativeResults
        """
        data = self._data
        axes = self._data.numeric.shape[1]
        check_choice("detrend", detrend, (None, False, True))
        settings = read_binning(axes, bins, interval, binning, min_count)
        parts = fit_parts(data, settings, axes == 2 if detrend is None else bool(detrend))
        return CumulativeResults(self, settings, parts, announce_fit(data, settings, parts))
