"""Put a column of times on a numeric axis."""

import datetime
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.data._calendar import integer_date_cautions
from pymarkovnp.data._dates import is_temporal, looks_periodic, looks_temporal, read_dates
from pymarkovnp.data._numbers import as_series, read_numbers

_DAY = 86_400.0
_SECONDS = {
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": _DAY,
    "week": 7 * _DAY,
    "month": 365.25 / 12 * _DAY,
    "quarter": 365.25 / 4 * _DAY,
    "year": 365.25 * _DAY,
}
_SHORT = dict(zip(["s", "min", "h", "d", "w", "m", "q", "y"], _SECONDS, strict=True))
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_PERIODS = {"D": "day", "W": "week", "M": "month", "Q": "quarter", "Y": "year"}  # by pandas's frequency
_DAYS_IN_MONTH = _SECONDS["month"] / _DAY
_MONTH_SLACK = 1e-9  # a whole month may come back from the axis just short of itself


@dataclass(frozen=True)
class TimeAxis:
    """How the times of one column map to numbers.

    Plain numbers keep their value, divided by `step`. Dates and periods count steps from `origin`.
    """

    name: str
    kind: str  # "number", "elapsed", "wall" (local calendar days), "months", "period" or "duration"
    step: float = 1.0
    unit: str = "unit"
    origin: Any = None
    day_first: bool | None = None

    @property
    def is_numeric(self) -> bool:
        """Whether the column holds plain numbers."""
        return self.kind == "number"

    def numbers(self, values: Any) -> Array:
        """Place times on the axis, with NaN where missing. Plain numbers are read as the column's are."""
        column = as_series(values)
        if self.is_numeric or column.dtype.kind in "iuf":
            if is_temporal(column):
                raise DataError(f"{self.name!r} holds numbers, so {column.iloc[0]!r} cannot be placed on it.")
            numbers = read_numbers(column, self.name)
            return numbers / self.step if self.is_numeric and self.step != 1 else numbers
        try:
            if self.kind == "period":
                if not is_temporal(column) and looks_periodic(column, self.name):
                    column = read_dates(column, self.name)[0]
                periods = pd.PeriodIndex(column.astype(object), freq=self.origin.freq)
                return np.where(periods.isna(), np.nan, (periods.asi8 - self.origin.ordinal) / self.step)
            if self.kind == "duration":
                return _seconds(pd.to_timedelta(column)) / self.step
            return self._place_dates(read_dates(column, self.name, self.day_first)[0])
        except DataError:
            raise
        except (TypeError, ValueError, AttributeError) as error:
            raise DataError(
                f"{column.iloc[0]!r} is not the kind of time that {self.name!r} holds. Give that kind."
            ) from error

    def _place_dates(self, dates: pd.Series) -> Array:
        origin = self.origin
        zone = origin.tz
        if dates.dt.tz is not None:
            dates = dates.dt.tz_localize(None) if zone is None else dates.dt.tz_convert(zone)
        if self.kind != "elapsed":
            dates = dates.dt.tz_localize(None)
            origin = origin.tz_localize(None)
        elif zone is not None and dates.dt.tz is None:
            dates = dates.dt.tz_localize(zone)
        if self.kind != "months":
            return _seconds(dates - origin) / self.step
        months = 12 * (dates.dt.year - origin.year) + dates.dt.month - origin.month
        days = (dates.dt.day - origin.day).mask(dates.dt.is_month_end & origin.is_month_end, 0)
        return (months + days / _DAYS_IN_MONTH).to_numpy(float, na_value=np.nan) / self.step

    def labels(self, numbers: Array) -> Any:
        """The times, in the column's own type, at these places on the axis."""
        steps = np.asarray(numbers, dtype=float) * self.step
        if self.is_numeric:
            return steps
        if self.kind == "period":
            return pd.PeriodIndex([self.origin + round(step) for step in steps], freq=self.origin.freq)
        if self.kind == "months":
            return self._months_later(steps)
        elapsed = pd.to_timedelta(np.round(steps * 1e6).astype("timedelta64[us]"))
        if self.kind == "duration":
            return elapsed
        if self.kind == "wall":
            local = self.origin.tz_localize(None) + elapsed
            first = np.ones(len(local), dtype=bool)
            return local.tz_localize(self.origin.tz, ambiguous=first, nonexistent="shift_forward")
        return self.origin + elapsed

    def _months_later(self, months: Array) -> pd.DatetimeIndex:
        whole = np.floor(months + _MONTH_SLACK).astype(int).tolist()
        if self.origin.is_month_end:
            dates = [self.origin + pd.offsets.MonthEnd(count) for count in whole]
        else:
            dates = [self.origin + pd.DateOffset(months=count) for count in whole]
        days = np.round((months - whole) * _DAYS_IN_MONTH)
        return pd.DatetimeIndex(dates) + pd.to_timedelta(days, unit="D")

    def cautions(self, numbers: Array) -> list[str]:
        """A caution if the times at these places are numbers that stand for dates."""
        if not self.is_numeric:
            return []
        return integer_date_cautions(numbers if self.step == 1 else np.rint(numbers * self.step), self.name)

    def show(self, number: float) -> str:
        """One time, for a message."""
        label = self.labels(np.array([number]))[0]
        return show_time(label)

    def span(self, value: Any, name: str) -> float:
        """A length of time in steps: a number as it is, or a Timedelta when the column holds dates."""
        if isinstance(value, Real):
            return float(value)
        if self.kind in ("number", "period"):
            raise DataError(f"{name}={value!r} must be a number, in the units of {self.name!r}.")
        step = self.step * _SECONDS["month"] if self.kind == "months" else self.step
        return _read_unit(value, name)[0] / step


def show_time(time: Any) -> str:
    """A number, date, period or duration, for a message."""
    return f"{time:.12g}" if isinstance(time, Real) else str(time).removesuffix(" 00:00:00")


def holds_numbers(column: pd.Series, name: str) -> bool:
    """Whether a column of times is to be read as plain numbers."""
    if is_temporal(column):
        return False
    return column.dtype.kind in "iufb" or not (looks_temporal(column, name) or looks_periodic(column, name))


def _seconds(durations: pd.Series) -> Array:
    return (durations / pd.Timedelta(seconds=1)).to_numpy(float, na_value=np.nan)


def _read_unit(unit: Any, name: str = "time_unit") -> tuple[float, str]:
    """The length of a unit in seconds, and its name."""
    if isinstance(unit, str):
        word = unit.strip().lower()
        word = _SHORT.get(word, word if word == "ms" else word.removesuffix("s"))
        if word in _SECONDS:
            return _SECONDS[word], word
    if isinstance(unit, str | datetime.timedelta | np.timedelta64):
        try:
            seconds = pd.Timedelta(unit).total_seconds()
        except ValueError:
            seconds = np.nan
        if seconds > 0:
            return seconds, f"{seconds / _DAY:g}-day step" if seconds >= _DAY else f"{seconds:g}-second step"
    raise DataError(f"{name}={unit!r} is no length of time. Use a word such as 'day' or 'year', or a Timedelta.")


def _numeric_step(unit: Any, name: str) -> tuple[float, str]:
    if unit is None:
        return 1.0, "unit"
    if isinstance(unit, Real) and 0 < float(unit) < np.inf:
        return float(unit), f"step of {float(unit):g}"
    raise DataError(
        f"time_unit={unit!r} does not apply, because {name!r} holds numbers or periods rather than dates. "
        "Leave it out, or give the positive number of them that make one step."
    )


def _period_step(unit: Any, name: str, frequency: str) -> tuple[float, str]:
    """The periods in a step. A word will do if it names their own length, or if both count in months."""
    if unit is None:
        return 1.0, "period"
    own = _PERIODS.get(frequency.partition("-")[0])
    if isinstance(unit, str) and own is not None:
        word = _read_unit(unit)[1]
        if word == own:
            return 1.0, word
        if word in _MONTHS and own in _MONTHS:
            return _MONTHS[word] / _MONTHS[own], word
    return _numeric_step(unit, name)


def _share_day_of_month(dates: pd.Series) -> bool:
    return bool(dates.dt.day.nunique() == 1 or dates.dt.is_month_end.all())


def read_times(column: pd.Series, name: str, unit: Any = None) -> tuple[Array, TimeAxis]:
    """Return the times as numbers (NaN where missing) and the axis that placed them.

    Dates count in days unless `unit` says otherwise. When every row has one local time of day, a day is
    a calendar day, whatever the clocks did; when every row has one day of the month, so is a month.
    """
    if holds_numbers(column, name):
        axis = TimeAxis(name, "number", *_numeric_step(unit, name))
        return axis.numbers(column), axis
    column, day_first = read_dates(column, name)
    seen = column.dropna()
    if seen.empty:
        raise DataError(f"Column {name!r} has no times in it. Fill it in.")
    if isinstance(column.dtype, pd.PeriodDtype):
        axis = TimeAxis(name, "period", *_period_step(unit, name, column.array.freqstr), seen.min())
        return axis.numbers(column), axis
    step, word = _read_unit("day" if unit is None else unit)
    if column.dtype.kind == "m":
        axis = TimeAxis(name, "duration", step, word)
        return axis.numbers(column), axis
    local = seen.dt.tz_localize(None)
    time_of_day = local - local.dt.normalize()
    kind = "wall" if time_of_day.min() == time_of_day.max() else "elapsed"
    if kind == "wall" and word in _MONTHS and _share_day_of_month(local):
        kind = "months"
        step = _MONTHS[word]
    axis = TimeAxis(name, kind, step, word, seen.min(), day_first)
    return axis.numbers(column), axis
