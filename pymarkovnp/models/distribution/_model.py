"""The model: checked data, and the arguments of the fit."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymarkovnp._checks import check_choice, check_count, check_memory, random_generator, read_floats
from pymarkovnp._errors import DataError
from pymarkovnp._types import Array, Seed
from pymarkovnp.data._foreign import to_pandas
from pymarkovnp.models.distribution._cells import fit_cells
from pymarkovnp.models.distribution._centers import integer_root
from pymarkovnp.models.distribution._law import CellLaw
from pymarkovnp.models.distribution._partition import Settings
from pymarkovnp.models.distribution._results import TransitionDistributionResults
from pymarkovnp.results.series._base import SeriesModel
from pymarkovnp.terms._series import SeriesData

MAX_CENTERS = 10_000
MAX_TERMS = 30
_COPIES = 4  # of the states and successors that a fit holds at once


class TransitionDistribution(SeriesModel):
    """The distribution of a chain's next value given its state, after Yakowitz (1979).

    States are grouped in cells about representative states. The law of the next value, from any state in a cell, is
    estimated by the values that followed the cell's members.

    In a formula, such as ``"x ~ lag(x) + lag(x, 2)"`` or, for a vector, ``"x + y ~ lag(x) + lag(y)"``,
    numeric terms make up the state and categorical terms are strata.

    Parameters
    ----------
    x : array_like, Series or DataFrame
        The series in time order, with a column for each component of a vector. NaN marks a gap.
    lags : int
        How many past values make up the state.

    See Also
    --------
    TransitionDensity : A smooth estimate, for a scalar series whose law has a density.

    Examples
    --------
    >>> import pymarkovnp as mnp
    >>> data = mnp.datasets.simulate_yakowitz(2000, seed=0)
    >>> res = mnp.TransitionDistribution.from_formula("x ~ lag(x)", data).fit()
    >>> res.quantile([0.1, 0.9], given=1.0).shape
    (2,)
    """

    def __init__(self, x: ArrayLike | pd.DataFrame, lags: int = 1) -> None:
        self._read(x, check_count("lags", lags))

    def _check(self, data: SeriesData) -> None:
        terms = data.numeric.shape[1]
        if terms == 0:
            raise DataError(
                f"The formula {data.formula!r} has no numeric term to serve as the state. "
                f"Add lag({data.response_names[0]}) to its right side, or use StationaryDensity."
            )
        if terms > MAX_TERMS:
            raise DataError(f"The state has {terms} numeric terms, and the limit is {MAX_TERMS}. Use fewer lags.")

    def fit(
        self,
        centers: str | ArrayLike = "kmeans",
        n_centers: int | str = "auto",
        min_count: int | str = "auto",
        family: str = "empirical",
        seed: Seed = 0,
        *,
        sparse: str = "merge",
    ) -> TransitionDistributionResults:
        """Choose the cells and gather their successors.

        Parameters
        ----------
        centers : {"kmeans", "grid"} or array_like
            The representative states: from k-means, evenly spaced, or given on the scale of the formula's terms, with
            a column for each term. Distances count each term in its own standard deviations.
        n_centers : int or "auto"
            The most centres in a stratum; by default, the square root of its number of transitions.
        min_count : int or "auto"
            The fewest states that keep a centre; by default, the cube root of that number, and at least 2.
        family : {"empirical", "normal"}
            Whether a cell's law is that of its successors, or the normal one with their mean and covariance.
        seed : int or numpy.random.Generator
            Starts k-means for a state of several terms. With one term, nothing is random.
        sparse : {"merge", "drop"}
            Whether cells below `min_count` are merged with their neighbours until none is or, as in the paper, are
            left out with their successors.

        Returns
        -------
        TransitionDistributionResults
            The fit.
        """
        check_choice("family", family, ("empirical", "normal"))
        check_choice("sparse", sparse, ("merge", "drop"))
        count = _count_or_auto("n_centers", n_centers)
        least = _count_or_auto("min_count", min_count)
        settings = Settings(self._read_centers(centers, count), count, least, family, sparse)
        data = self._data
        floats = _COPIES * (data.numeric.size + data.response.size)
        check_memory(floats, f"A fit to {self.nobs:,} rows", "Use fewer lags.")
        names = [data.design.stratum_name(s) for s in range(len(data.design.strata))]
        cells = fit_cells(data.numeric, data.response, data.stratum, settings, random_generator(seed), names)
        return TransitionDistributionResults(self, CellLaw(data, cells), settings)

    def _read_centers(self, centers: Any, count: int | None) -> str | Array:
        names = self._data.design.numeric_names
        if count is not None and count > MAX_CENTERS:
            raise DataError(f"n_centers={count:,} is over the limit of {MAX_CENTERS:,}. Use fewer.")
        if isinstance(centers, str):
            check_choice("centers", centers, ("kmeans", "grid"))
            budget = count or integer_root(self.nobs, 2)
            if centers == "grid" and len(names) > 1 and budget < 2 ** len(names):
                raise DataError(
                    f"A grid over {len(names)} terms needs at least {2 ** len(names):,} centres, and n_centers is "
                    f"{budget}. Raise it, or use centers='kmeans'."
                )
            return centers
        centers = to_pandas(centers)
        if isinstance(centers, pd.DataFrame) and set(names) <= set(centers):
            centers = centers[names]
        sites = read_floats("centers", centers)
        if sites.ndim == 0:
            raise DataError(f"centers={centers!r} is one number. Give a list of states, or a count as n_centers.")
        if sites.ndim == 1 and len(names) == 1:
            sites = sites[:, None]
        if sites.shape[1:] != (len(names),) or not 0 < len(sites) <= MAX_CENTERS or np.isinf(sites).any():
            raise DataError(
                f"centers has shape {sites.shape}. Give 1 to {MAX_CENTERS:,} rows of finite numbers, with a column "
                f"for each of {', '.join(names)}."
            )
        if count not in (None, len(sites)):
            raise DataError(f"n_centers={count} disagrees with the {len(sites)} centres given. Leave n_centers out.")
        return sites


def _count_or_auto(name: str, value: Any) -> int | None:
    return None if isinstance(value, str) and value == "auto" else check_count(name, value)
