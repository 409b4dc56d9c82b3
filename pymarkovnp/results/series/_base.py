"""What the four series models share: how one is built, and what its results hold."""

from typing import Any, ClassVar, Self

import pandas as pd

from pymarkovnp._checks import MAX_STRATA
from pymarkovnp.results._base import Results
from pymarkovnp.terms._series import SeriesData, read_series, series_from_array


class SeriesModel:
    """A checked series, ready to fit. A subclass supplies `_check` and `fit`, and its constructor calls `_read`."""

    _MIN_ROWS: ClassVar[int] = 3
    _MOST_STRATA: ClassVar[int] = MAX_STRATA
    _ROWS_ARE: ClassVar[str] = "transitions"
    _data: SeriesData

    def _check(self, data: SeriesData) -> None:
        """Refuse a series that this model cannot take."""
        raise NotImplementedError

    def _hold(self, data: SeriesData) -> None:
        self._check(data)
        self._data = data

    def _read(self, x: Any, lags: int) -> None:
        """Take a plain series."""
        self._hold(series_from_array(x, lags, self._MIN_ROWS))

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
            Such as ``"x ~ lag(x) + lag(x, 2) + C(season)"``. The class says which terms it takes.
        data : DataFrame
            A row for each time.
        subject : str, optional
            Column that tells separate series apart. They share one law, and no lag reaches from
            one to the next.
        time : str, optional
            Column to sort by. Without it, rows go by the dates in the index, if it has any, and
            otherwise in the order given.
        duplicates : {"raise", "first", "last"}
            What to do with rows that disagree at one subject and time.
        missing : {"drop", "raise"}
            What to do with missing values. No lag reaches across one.

        Returns
        -------
        Self
            The model, ready to fit.
        """
        series = read_series(
            formula,
            data,
            subject=subject,
            time=time,
            duplicates=duplicates,
            missing=missing,
            min_rows=cls._MIN_ROWS,
            most_strata=cls._MOST_STRATA,
        )
        model = cls.__new__(cls)
        model._hold(series)
        return model

    @property
    def formula(self) -> str:
        """The formula. For a plain series it is like ``"x ~ lag(x)"``, with a Series' own name."""
        return self._data.formula

    @property
    def nobs(self) -> int:
        """The number of rows that have a value and all its lags."""
        return len(self._data.response)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.formula!r}: {self.nobs:,} {self._ROWS_ARE}>"


class SeriesResults(Results):
    """A fit to a series."""

    def __init__(self, _model: SeriesModel, _data: SeriesData, /) -> None:
        super().__init__(_model, _data.formula)
        self._data = _data

    @property
    def nobs(self) -> int:
        """The number of rows that the fit used."""
        return len(self._data.response)

    def _size(self) -> str:
        """The size of the fit, in words."""
        return f"{self.nobs:,} {self.model._ROWS_ARE}"

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.formula!r}: {self._size()}>"
