"""The model: checked data, and the arguments of the fit."""

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymarkovnp._checks import check_choice, check_count, check_memory, random_generator, read_floats
from pymarkovnp._errors import DataError
from pymarkovnp._types import Array, Seed
from pymarkovnp.data._columns import as_frame, get_column
from pymarkovnp.data._times import read_times
from pymarkovnp.models.distribution._cells import fit_cells
from pymarkovnp.models.distribution._centers import integer_root
from pymarkovnp.models.distribution._partition import Settings
from pymarkovnp.models.distribution._paths import EARLY_END
from pymarkovnp.models.distribution._results import TransitionDistributionResults
from pymarkovnp.terms._series import SeriesData, read_series, series_from_array

MAX_CENTERS = 10_000
MAX_TERMS = 30


class TransitionDistribution:
    """The distribution of a chain's next value given its state, after Yakowitz (1979).

    States are grouped in cells about representative states. The law of the next value, from any state in a cell, is
    estimated by the values that followed the cell's members.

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
        lags = check_count("lags", lags)
        self._hold(series_from_array(x, lags))
        if pd.isna(np.asarray(x)[-lags - 1 :]).any():
            self._data.tally.notes.append(EARLY_END)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame,
        *,
        subject: str | None = None,
        time: str | None = None,
        duplicates: str = "raise",
        missing: str = "drop",
    ) -> Self:
        """Build the model from a formula and a frame.

        Parameters
        ----------
        formula : str
            Such as ``"x ~ lag(x)"``, ``"x ~ lag(x) + lag(x, 2)"`` or, for a vector, ``"x + y ~ lag(x) + lag(y)"``.
            Numeric terms make up the state, and categorical terms are strata.
        data : DataFrame
            A row for each time.
        subject : str, optional
            Column that tells separate series apart. They share one law, and no lag reaches from one to the next.
        time : str, optional
            Column to sort by. Without it, rows are taken in the order given.
        duplicates : {"raise", "first", "last"}
            What to do with rows that disagree at one subject and time.
        missing : {"drop", "raise"}
            What to do with missing values. No lag reaches across one.

        Returns
        -------
        TransitionDistribution
            The model, ready to fit.
        """
        model = cls.__new__(cls)
        model._hold(read_series(formula, data, subject=subject, time=time, duplicates=duplicates, missing=missing))
        if _ends_with_gap(model._data, as_frame(data), time):
            model._data.tally.notes.append(EARLY_END)
        return model

    def _hold(self, data: SeriesData) -> None:
        terms = data.numeric.shape[1]
        if terms == 0:
            raise DataError(
                f"The formula {data.formula!r} has no numeric term to serve as the state. "
                f"Add lag({data.response_names[0]}) to its right side, or use StationaryDensity."
            )
        if terms > MAX_TERMS:
            raise DataError(f"The state has {terms} numeric terms, and the limit is {MAX_TERMS}. Use fewer lags.")
        self._data = data

    @property
    def formula(self) -> str:
        """The model's formula."""
        return self._data.formula

    @property
    def nobs(self) -> int:
        """The number of transitions."""
        return len(self._data.response)

    def __repr__(self) -> str:
        return f"<TransitionDistribution {self.formula!r}: {self.nobs:,} transitions>"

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
        count, least = _count_or_auto("n_centers", n_centers), _count_or_auto("min_count", min_count)
        settings = Settings(self._read_centers(centers, count), count, least, family, sparse)
        data = self._data
        check_memory(4 * (data.numeric.size + data.response.size), f"A fit to {self.nobs:,} rows", "Use fewer lags.")
        names = [data.design.stratum_name(s) for s in range(len(data.design.strata))]
        cells = fit_cells(data.numeric, data.response, data.stratum, settings, random_generator(seed), names)
        return TransitionDistributionResults(data, cells, settings)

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


def _ends_with_gap(data: SeriesData, frame: pd.DataFrame, time: str | None) -> bool:
    """Whether the last time of a single series makes no complete transition."""
    if data.subject[0] != data.subject[-1] or not any(reason.startswith("missing") for reason in data.tally.dropped):
        return False
    rows = np.arange(len(frame))
    if time is not None:
        when = read_times(get_column(frame, time, "time="), time)[0]
        rows = np.argsort(np.where(np.isnan(when), -np.inf, when), kind="stable")
    return any(frame[variable.column].iloc[rows[-variable.lag - 1 :]].isna().any() for variable in data.values)


def _count_or_auto(name: str, value: Any) -> int | None:
    return None if isinstance(value, str) and value == "auto" else check_count(name, value)
