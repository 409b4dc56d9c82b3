"""The transition density's model: checked data, and the arguments of the fit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymarkovnp._checks import MAX_STRATA, check_choice, check_count, check_memory
from pymarkovnp._errors import DataError, collect_warnings, warn
from pymarkovnp._types import Array
from pymarkovnp.data._series import frame_of_array
from pymarkovnp.estimate._bandwidths import read_bandwidths
from pymarkovnp.models.density._common import MIN_ROWS, check_series
from pymarkovnp.models.density._fitting import fit_transition
from pymarkovnp.models.density._options import ProjectionOptions, is_number, is_word, read_options, read_support
from pymarkovnp.models.density._order import choose_order
from pymarkovnp.models.density._transition import MOST_TABLED_TERMS, TransitionOptions
from pymarkovnp.models.density._transition_results import TransitionDensityResults
from pymarkovnp.results.series._base import SeriesModel
from pymarkovnp.terms._series import MAX_COMBINATIONS, SeriesData, plain_values, series_from_array

MAX_DIMENSION = {1: 128, 2: 24}  # by the number of numeric terms
MAX_LAGS = 400
_WORKSPACE = 50  # floats that a fit holds for each row


class TransitionDensity(SeriesModel):
    """The density of a series' next value, given its past and any covariates: the model to forecast with.

    By default the mean and the log scale are sums of smooth terms, about a nonparametric law of the
    residuals, and the scale follows the recent residuals. For a law that changes its shape there are
    a kernel method, and the quotient of Lacour (2006).

    A formula is like ``"flow ~ lag(flow) + lag(flow, 2) + rain + C(month)"``. Every numeric term is
    smoothed. The additive method also fits interactions, such as ``lag(flow) * C(month)``.

    Parameters
    ----------
    x : array_like or Series
        The series in time order, or with dates in its index. NaN marks a gap, and no lag reaches
        across one.
    lags : int or "auto"
        How many past values to condition on.

    See Also
    --------
    TransitionDistribution : For vectors, and laws with atoms.

    Examples
    --------
    >>> import pymarkovnp as mnp
    >>> trappings = mnp.datasets.lynx()["trappings"]
    >>> res = mnp.TransitionDensity(trappings[:90], lags="auto").fit()
    >>> list(res.forecast(3))
    ['step', 'estimate', 'median', 'lower', 'upper']
    >>> scores = res.backtest(trappings).loc[90:]
    >>> bool(scores["crps"].mean() < trappings.std() / 2)
    True
    """

    _MIN_ROWS = MIN_ROWS
    _MOST_STRATA = MAX_COMBINATIONS
    _plain: pd.DataFrame | None = None  # the series, if the number of lags is open

    def __init__(self, x: ArrayLike, lags: int | str = 1) -> None:
        if isinstance(lags, str):
            check_choice("lags", lags, ("auto",))
            self._plain = frame_of_array(x).copy()
            self._read(self._plain, choose_order(plain_values(self._plain), MIN_ROWS))
        elif check_count("lags", lags) > MAX_LAGS:
            raise DataError(f"lags={lags} is over the limit of {MAX_LAGS}. Use fewer, or lags='auto'.")
        else:
            frame = frame_of_array(x)
            check_memory(2.0 * lags * frame.size, f"A series with {lags} lags", "Use fewer.")
            self._read(frame, lags)

    def _with_lags(self, lags: int) -> SeriesData:
        if lags == self._data.numeric.shape[1]:
            return self._data
        with collect_warnings():  # they were given at the first reading
            return series_from_array(self._plain, lags)

    def _check(self, data: SeriesData) -> None:
        check_series(data, "TransitionDensity")
        if not data.design.numeric_names:
            raise DataError(
                f"The formula {data.formula!r} has no numeric term to condition on. "
                f"Add lag({data.response_names[0]}) to its right side, or use StationaryDensity."
            )

    def fit(
        self,
        method: str = "auto",
        *,
        bandwidth: float | str | Mapping[str, float | str] = "auto",
        response_bandwidth: float | str = "auto",
        basis: str = "auto",
        dimension: int | str = "auto",
        penalty: float | str = "auto",
        penalty_scale: str = "unit",
        support: tuple[float, float] | None = None,
        nonnegative: bool = True,
        degree: int = 2,
        max_dimension: int | str = "auto",
        truncation: float | str = "auto",
    ) -> TransitionDensityResults:
        """Estimate the transition density.

        The two bandwidths belong to the kernel method. The arguments after them, other than `support`,
        belong to the quotient. Those two methods take at most two numeric terms, and fit each stratum alone.

        Parameters
        ----------
        method : {"auto", "additive", "kernel", "quotient"}
            "auto" takes the additive method, unless that misfits and another has a clearly better log
            score on the last part of the record. If arguments of one method are given, it takes that one.
        bandwidth : float, dict or "auto"
            The Gaussian kernel's standard deviation along each term, in its units. By default the mean, the scale
            and the shape each have their own, by cross-validation. It is widened where data are sparse.
        response_bandwidth : float or "auto"
            The same along the response, where the residuals have their median scale.
        basis : {"auto", "trigonometric", "histogram", "polynomial", "wavelet"}
            By default, the basis in which the joint density has the least penalised contrast.
        dimension : int or "auto"
            The number of basis functions on each axis. By default the joint and the marginal density each choose.
        penalty, penalty_scale, degree
            As for :meth:`StationaryDensity.fit`. A number K gives K·D²/n for the density of a pair.
        support : (float, float), optional
            An interval that holds every possible value; an end may be infinite. By default a series that
            is never negative stays so, and the quotient keeps to the series' range.
        nonnegative : bool
            If False, ``pdf`` is the paper's quotient as it stands, which may be negative. The distribution
            function, quantiles and simulations always come from proper densities.
        max_dimension : int, "auto" or "paper"
            The largest dimension to try. "paper" keeps the number of coefficients within √n.
        truncation : float, "auto" or "paper"
            The quotient is set to 0 where its size exceeds this. "paper" is the eighth root of n on the unit
            interval; "auto" is twice the greatest height that a density's projection can have.

        Returns
        -------
        TransitionDensityResults
            The fit.
        """
        check_choice("method", method, ("auto", "additive", "kernel", "quotient"))
        check_choice("nonnegative", nonnegative, (True, False))
        _check_truncation(truncation)
        data = self._data
        most = MAX_DIMENSION[min(data.numeric.shape[1], MOST_TABLED_TERMS)]
        projection = read_options(basis, dimension, penalty, penalty_scale, None, degree, max_dimension, most)
        bandwidths = read_bandwidths(bandwidth, data.design.numeric_names)
        width = float(read_bandwidths(response_bandwidth, data.response_names, "response_bandwidth")[0])
        for_kernel = not np.isnan([*bandwidths, width]).all()
        for_quotient = projection != ProjectionOptions() or truncation != "auto" or not nonnegative
        method = _settle_method(method, for_kernel, for_quotient)
        if method not in ("auto", "additive"):
            if self._plain is not None:
                data = self._with_lags(min(data.numeric.shape[1], MOST_TABLED_TERMS))
            _check_tabled(data, method)
        check_memory(_WORKSPACE * self.nobs, f"A fit to {self.nobs:,} transitions", "Fit a part of the series.")

        lags = np.array([lag[1] if lag else 0 for lag in data.lag_structure()])
        given_support = read_support(support, finite=False)
        options = TransitionOptions(
            method=method,
            bandwidths=bandwidths[: len(lags)],
            response_bandwidth=width,
            projection=replace(projection, support=given_support),
            truncation=truncation,
            nonnegative=bool(nonnegative),
            support=_settle_support(data, given_support, lags),
            lags=lags,
        )
        fitted = fit_transition(data.with_all_strata(), options, None if self._plain is None else self._with_lags)
        for note in fitted.notes:
            warn(note)
        return TransitionDensityResults(self, fitted)


def _settle_method(method: str, for_kernel: bool, for_quotient: bool) -> str:
    """The method that the arguments ask for; "tabled" for the better of the kernel and the quotient."""
    if method in ("additive", "quotient") and for_kernel:
        raise DataError(f"method={method!r} has no bandwidth. Leave it out, or use method='kernel'.")
    if method in ("additive", "kernel") and for_quotient:
        own = "bandwidth, response_bandwidth and support" if method == "kernel" else "support"
        raise DataError(f"method={method!r} takes only {own}. Leave the other arguments out.")
    if method != "auto" or not (for_kernel or for_quotient):
        return method
    return "tabled" if for_kernel and for_quotient else "kernel" if for_kernel else "quotient"


def _check_tabled(data: SeriesData, method: str) -> None:
    names = data.design.numeric_names
    subject = "The kernel and the quotient take" if method == "tabled" else f"method={method!r} takes"
    if len(names) > MOST_TABLED_TERMS:
        raise DataError(
            f"{subject} at most two numeric terms, and {names[2]} is a third. Remove it, or use method='additive'."
        )
    if len(data.design.strata) > MAX_STRATA:
        raise DataError(
            f"{subject} at most {MAX_STRATA} strata, and there are {len(data.design.strata):,}. Use method='additive'."
        )


def _check_truncation(value: Any) -> None:
    if not is_word(value, "auto", "paper") and not (is_number(value) and value > 0):
        raise DataError(f"truncation={value!r} cannot be used. Give a number above zero, 'auto' or 'paper'.")


def _settle_support(data: SeriesData, support: tuple[float, float] | None, lags: Array) -> tuple[float, float]:
    """The support as given or, by default, from zero up for a series that is never negative."""
    extremes = np.append(data.design.ranges[:, lags > 0], [data.response.min(), data.response.max()])
    if support is None:
        return 0.0 if extremes.min() >= 0 else -np.inf, np.inf
    if len(outside := extremes[(extremes < support[0]) | (extremes > support[1])]):
        raise DataError(
            f"{data.response_names[0]} takes the value {outside[0]:g}, outside support={support!r}. "
            "Widen the support, or set such values to NaN to have them dropped."
        )
    return support
