"""The stationary density's model: checked data, and the arguments of the fit."""

import numpy as np
from numpy.typing import ArrayLike

from pymarkovnp._checks import check_choice, check_count
from pymarkovnp._errors import DataError, warn
from pymarkovnp._types import Array
from pymarkovnp.models.density._common import LEAST_RANGE, MIN_ROWS, atom_note, check_series, stratum_rows, where
from pymarkovnp.models.density._options import ProjectionOptions, read_options
from pymarkovnp.models.density._stationary import MAX_AUTOMATIC, StationaryFit, fit_stationary
from pymarkovnp.models.density._stationary_queries import FittedStationary
from pymarkovnp.models.density._stationary_results import StationaryDensityResults
from pymarkovnp.results.series._base import SeriesModel
from pymarkovnp.terms._series import SeriesData

MAX_DIMENSION = 2048
_NARROW_BULK = 20  # a support this many interquartile ranges long may be too long to resolve


class StationaryDensity(SeriesModel):
    """The stationary density of a chain, by the projection estimators of Lacour (2006).

    A formula is like ``"x ~ 1"`` or ``"np.log(flow) ~ C(site)"``. Each stratum gets a density of its own.

    Parameters
    ----------
    x : array_like or Series
        The series in time order. NaN marks a missing value.
    lags : int
        Accepted so that all the series models can be called alike. The stationary density does not depend on it.

    See Also
    --------
    TransitionDensity : The density of the next value, given the present one.

    Examples
    --------
    >>> import pymarkovnp as mnp
    >>> data = mnp.datasets.simulate_lacour(2000, "gamma", seed=0)
    >>> res = mnp.StationaryDensity.from_formula("x ~ 1", data).fit()
    >>> res.pdf([0.5, 1.0, 2.0]).shape
    (3,)
    """

    _MIN_ROWS = MIN_ROWS
    _ROWS_ARE = "observations"

    def __init__(self, x: ArrayLike, lags: int = 0) -> None:
        check_count("lags", lags, 0)
        self._read(x, 0)

    def _check(self, data: SeriesData) -> None:
        check_series(data, "StationaryDensity")
        if names := data.design.numeric_names:
            raise DataError(
                f"StationaryDensity takes no numeric term, and the formula has {names[0]}. Write "
                f"'{data.response_names[0]} ~ 1', put C() around a category, or use TransitionDensity."
            )

    def fit(
        self,
        basis: str = "auto",
        dimension: int | str = "auto",
        penalty: float | str = "auto",
        penalty_scale: str = "unit",
        support: tuple[float, float] | None = None,
        nonnegative: bool = True,
        *,
        degree: int = 2,
        max_dimension: int | str = "auto",
    ) -> StationaryDensityResults:
        """Estimate the density.

        Parameters
        ----------
        basis : {"auto", "trigonometric", "histogram", "polynomial", "wavelet"}
            With "auto", the estimates from all four are averaged, weighted by their penalised contrasts. If
            `dimension` is a number, the best basis of that dimension is chosen.
        dimension : int or "auto"
            The number of basis functions; by default, the one with the least penalised contrast.
        penalty : float or "auto"
            A number K gives the paper's K·D/n, where it takes K = 5. The default is a multiple of each estimate's
            variance, measured along the series.
        penalty_scale : {"unit", "data"}
            Whether the contrast is taken on the unit interval or in the data's units. With "data" and a numeric
            penalty, the choice depends on those units.
        support : (float, float), optional
            The interval to estimate on, on the scale of the formula's left side. By default it is the sample's
            range, a little widened for an average. Observations outside it count only towards the total mass.
        nonnegative : bool
            Whether to replace the estimate by the nearest non-negative function with the same integral.
        degree : int
            The degree of the piecewise polynomials.
        max_dimension : int, "auto" or "paper"
            The largest dimension to try. "paper" is the square root of the number of observations.

        Returns
        -------
        StationaryDensityResults
            The fit.
        """
        check_choice("nonnegative", nonnegative, (True, False))
        options = read_options(basis, dimension, penalty, penalty_scale, support, degree, max_dimension, MAX_DIMENSION)
        data = self._data
        name = data.response_names[0]
        samples = [data.response[rows, 0] for rows in stratum_rows(data)]
        fits = [fit_stationary(x, options, nonnegative) if _enough(x, options) else None for x in samples]
        if not any(fits):
            place = "no stratum has" if support is None else f"support={support!r} does not hold"
            remedy = "Merge some strata." if support is None else "Widen it, on the scale of the formula's left side."
            raise DataError(f"Too few rows: {place} {MIN_ROWS} values of {name} that vary. {remedy}")
        notes = [
            where(data, stratum) + note
            for stratum, (x, fit) in enumerate(zip(samples, fits, strict=True))
            for note in _doubts(x, fit, name)
        ]
        for note in notes:
            warn(note)
        return StationaryDensityResults(self, FittedStationary(data, samples, fits, options, tuple(notes)))


def _enough(x: Array, options: ProjectionOptions) -> bool:
    if options.support:
        x = x[(x >= options.support[0]) & (x <= options.support[1])]
    return len(x) >= MIN_ROWS and np.ptp(x) > LEAST_RANGE


def _doubts(x: Array, fit: StationaryFit | None, name: str) -> list[str]:
    if fit is None:
        return [f"There are fewer than {MIN_ROWS} values, or they are all equal, so the estimate is NaN."]
    notes = atom_note(x, name)
    low, high = fit.support
    first, third = np.percentile(x[(x >= low) & (x <= high)], [25, 75])
    bulk = (third - first) / (high - low)
    functions_in_bulk = bulk * min(fit.limit, MAX_AUTOMATIC)
    if 0 < functions_in_bulk < 2 and _NARROW_BULK * bulk < 1:
        notes.append(
            f"Half the values of {name} lie between {first:.4g} and {third:.4g}, too small a part of the support "
            f"({low:.4g}, {high:.4g}) for the bases to resolve. Narrow it with support=, or transform {name}."
        )
    return notes
