"""The transition density's model: checked data, and the arguments of the fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymarkovnp._checks import check_choice, check_count, check_memory
from pymarkovnp._errors import DataError, warn
from pymarkovnp._types import Array
from pymarkovnp.estimate._bandwidths import read_bandwidths
from pymarkovnp.models.density._common import MIN_ROWS, atom_note, check_series, stratum_rows, where
from pymarkovnp.models.density._options import ProjectionOptions, is_number, is_word, read_options
from pymarkovnp.models.density._tabled import TabledLaw
from pymarkovnp.models.density._transition import StratumFit, TransitionOptions, fit_transition
from pymarkovnp.models.density._transition_queries import FittedTransition
from pymarkovnp.models.density._transition_results import TransitionDensityResults
from pymarkovnp.results.series._base import SeriesModel
from pymarkovnp.terms._series import SeriesData

MAX_DIMENSION = {1: 128, 2: 24}  # by the number of numeric terms
STICKY_SHARE = 0.15


class TransitionDensity(SeriesModel):
    """The density of a chain's next value, given one or two past values.

    It is estimated by the quotient of Lacour (2006), or by kernels about a local linear mean.

    Parameters
    ----------
    x : array_like or Series
        The series in time order. NaN marks a gap, and no lag reaches across one.
    lags : {1, 2}
        How many past values to condition on.

    See Also
    --------
    TransitionDistribution : For vectors, more lags, and laws with atoms.

    Examples
    --------
    >>> import pymarkovnp as mnp
    >>> formula = "np.log(trappings) ~ lag(np.log(trappings))"
    >>> res = mnp.TransitionDensity.from_formula(formula, mnp.datasets.lynx()).fit()
    >>> res.quantile([0.1, 0.5, 0.9], given={"lag(trappings)": 1000}).shape
    (3,)
    """

    _MIN_ROWS = MIN_ROWS

    def __init__(self, x: ArrayLike, lags: int = 1) -> None:
        self._read(x, check_count("lags", lags))

    def _check(self, data: SeriesData) -> None:
        check_series(data, "TransitionDensity")
        names = data.design.numeric_names
        if not names:
            raise DataError(
                f"The formula {data.formula!r} has no numeric term to condition on. "
                f"Add lag({data.response_names[0]}) to its right side, or use StationaryDensity."
            )
        if len(names) > 2:
            raise DataError(
                f"TransitionDensity conditions on at most two numeric terms, and {names[2]} is a third. "
                "Remove it, or use TransitionDistribution."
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

        The two bandwidths belong to the kernel method, and the arguments after them to the quotient.

        Parameters
        ----------
        method : {"auto", "kernel", "quotient"}
            "auto" takes the kernel method unless the quotient's held-out loss is clearly lower. If arguments of
            one method alone are given, it takes that method.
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
            An interval that holds the whole series; by default, its range.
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
        data, names = self._data, self._data.design.numeric_names
        check_choice("nonnegative", nonnegative, (True, False))
        bandwidths = read_bandwidths(bandwidth, names)
        width = float(read_bandwidths(response_bandwidth, data.response_names, "response_bandwidth")[0])
        most = MAX_DIMENSION[len(names)]
        projection = read_options(basis, dimension, penalty, penalty_scale, support, degree, max_dimension, most)
        _check_truncation(truncation)
        for_kernel = not np.isnan([*bandwidths, width]).all()
        for_quotient = projection != ProjectionOptions() or truncation != "auto" or not nonnegative
        method = _settle_method(method, for_kernel, for_quotient)
        lags = np.array([lag is not None for lag in data.lag_structure()])
        _check_support(data, projection.support, lags)
        check_memory(50 * self.nobs, f"A fit to {self.nobs:,} transitions", "Fit a part of the series.")

        options = TransitionOptions(method, bandwidths, width, projection, truncation, bool(nonnegative), lags)
        strata, fits, notes = stratum_rows(data), [], []
        for stratum, rows in enumerate(strata):
            x, y = data.numeric[rows], data.response[rows, 0]
            enough = len(y) >= MIN_ROWS and min(np.ptp(y), *np.ptp(x, axis=0)) > 1e-100
            fits.append(fit_transition(x, y, options) if enough else None)
            notes += [where(data, stratum) + note for note in _doubts(data, x, y, fits[-1])]
        if not any(fits):
            raise DataError(f"Too few rows: no stratum has {MIN_ROWS} transitions that vary. Merge some strata.")
        for note in notes:
            warn(note)
        return TransitionDensityResults(
            self, FittedTransition(data, strata, TabledLaw(fits), fits, options, tuple(notes))
        )


def _settle_method(method: str, for_kernel: bool, for_quotient: bool) -> str:
    check_choice("method", method, ("auto", "kernel", "quotient"))
    if method == "quotient" and for_kernel:
        raise DataError("method='quotient' has no bandwidth. Leave it out, or set dimension= instead.")
    if method == "kernel" and for_quotient:
        raise DataError("method='kernel' takes only bandwidth and response_bandwidth. Leave the other arguments out.")
    if method == "auto" and for_kernel != for_quotient:
        return "kernel" if for_kernel else "quotient"
    return method


def _check_truncation(value: Any) -> None:
    if not is_word(value, "auto", "paper") and not (is_number(value) and value > 0):
        raise DataError(f"truncation={value!r} cannot be used. Give a number above zero, 'auto' or 'paper'.")


def _check_support(data: SeriesData, support: tuple[float, float] | None, lags: Array) -> None:
    if support is None:
        return
    values = np.append(data.response, data.numeric[:, lags])
    if len(outside := values[(values < support[0]) | (values > support[1])]):
        raise DataError(
            f"{data.response_names[0]} takes the value {outside[0]:g}, outside support={support!r}. "
            "Widen the support, or set such values to NaN to have them dropped."
        )


def _doubts(data: SeriesData, x: Array, y: Array, fit: StratumFit | None) -> list[str]:
    if fit is None:
        return [f"There are fewer than {MIN_ROWS} transitions, or a term is constant, so the estimate is NaN."]
    name = data.response_names[0]
    notes = atom_note(y, name)
    for term, column in zip(data.design.numeric_names, x.T, strict=True):
        if not notes and (share := np.mean(column == y)) > STICKY_SHARE:
            notes.append(
                f"{name} equals {term} in {share:.0%} of the transitions. A chain that stays put so often has no "
                "transition density, and the estimate smooths the ties over."
            )
    sample = slice(None, None, len(y) // 2000 + 1)
    quartiles = [fit.table.quantile(np.full(len(y[sample]), q), x[sample]) for q in (0.25, 0.75)]
    if np.median(quartiles[1] - quartiles[0]) < 1e-7 * np.ptp(y):
        notes.append(f"{name} is all but determined by the terms, so its transition density is a spike.")
    return notes
