"""Continue a series' times, and the columns that follow from them."""

from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._types import Array
from pymarkovnp.data._dates import read_dates
from pymarkovnp.data._numbers import read_numbers
from pymarkovnp.data._times import read_times

_RECENT_TIMES = 60  # from which the spacing is judged
_RECENT_ROWS = 4000  # in which a cycle is sought
_CALENDAR_FIELDS = ("day_of_week", "hour", "minute", "month", "day", "day_of_year", "year")
_LEAST_ROUNDS = 1.5  # of a calendar field, before a column that agrees with it can be said to follow it
_SHORTEST_MONTH = pd.Timedelta(days=28)
_WEEKDAYS = 5
_LEAST_BUSINESS_DAYS = 10  # without a weekend, to show a calendar of business days
_ROUNDING = 1e-7


def typed_times(column: pd.Series, name: str) -> pd.Index:
    """A column of times as numbers, dates, durations or periods."""
    if column.dtype.kind in "iuf":
        return pd.Index(column.to_numpy())
    is_numeric = read_times(column, name)[1].is_numeric
    return pd.Index(read_numbers(column, name) if is_numeric else read_dates(column, name)[0])


def business_days(times: pd.Index) -> Array | None:
    """Each date's count of weekdays, if the series is daily and skips every weekend."""
    if not isinstance(times, pd.DatetimeIndex) or len(times) < _LEAST_BUSINESS_DAYS:
        return None
    if set(times.day_of_week) != set(range(_WEEKDAYS)):
        return None
    days = times.tz_localize(None).to_numpy().astype("datetime64[D]")
    counts = np.busday_count(days[0], days)
    return counts if np.median(np.diff(counts)) == 1 else None


def _date_step(dates: pd.DatetimeIndex) -> Any:
    """The spacing of some dates, in months or calendar days where they keep to those."""
    if business_days(dates) is not None:
        return "B"
    local = dates.tz_localize(None)
    step = _usual_step(local)
    keeps_the_day = local.day.nunique() == 1 or local.is_month_end.all()
    is_even = (local[1:] - local[:-1]).nunique() == 1
    if step >= _SHORTEST_MONTH and (keeps_the_day or not is_even):
        months = max(int(_usual_step(12 * local.year + local.month)), 1)
        return pd.offsets.MonthEnd(months) if local.is_month_end.all() else pd.DateOffset(months=months)
    return pd.DateOffset(days=step.days) if step == pd.Timedelta(days=step.days) else step


def _usual_step(times: pd.Index) -> Any:
    steps = (times[1:] - times[:-1]).sort_values()
    return steps[(len(steps) - 1) // 2]


def next_times(times: pd.Index, count: int) -> pd.Index | None:
    """The `count` times after some in increasing order, at their usual spacing; None if that cannot be told."""
    recent = times[-_RECENT_TIMES:]
    if len(recent) < 2:
        return None
    ahead = np.arange(1, count + 1)
    try:
        if isinstance(recent, pd.DatetimeIndex):
            return pd.date_range(recent[-1], periods=count + 1, freq=_date_step(recent))[1:]
        if isinstance(recent, pd.PeriodIndex):
            ordinals = recent.asi8[-1] + ahead * np.diff(recent.asi8).min()
            return pd.PeriodIndex.from_ordinals(ordinals, freq=recent.freq)
        return pd.Index(recent[-1] + ahead * _usual_step(recent))
    except (OverflowError, pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
        return None


def _comparable(column: pd.Series) -> tuple[Array, float]:
    """A column as floats, and the difference within which two of them are equal."""
    if column.dtype.kind == "f":
        values = column.to_numpy(float)
        return values, _ROUNDING * float(np.nanmax(values) - np.nanmin(values))
    return pd.factorize(column)[0].astype(float), 0.0


def _by_calendar(column: pd.Series, times: pd.Index, ahead: pd.Index) -> pd.Series | None:
    values, tolerance = _comparable(column)
    for name in _CALENDAR_FIELDS:
        field = np.asarray(getattr(times, name))
        wanted = np.asarray(getattr(ahead, name))
        seen, first, inverse = np.unique(field, return_index=True, return_inverse=True)
        if len(seen) == 1:
            continue
        if (column.to_numpy(object) == field).all():
            return pd.Series(wanted)
        comes_round = np.count_nonzero(np.diff(field)) >= _LEAST_ROUNDS * len(seen)
        agrees = np.abs(values - values[first][inverse]).max() <= tolerance
        if comes_round and agrees and np.isin(wanted, seen).all():
            return column.iloc[first[np.searchsorted(seen, wanted)]]
    return None


def _by_cycle(column: pd.Series, count: int) -> pd.Series | None:
    """Continue a column that repeats itself, or that counts in equal steps."""
    column = column.iloc[-_RECENT_ROWS:]
    values, tolerance = _comparable(column)
    candidates = np.flatnonzero(np.abs(values[1 : len(values) // 2 + 1] - values[0]) <= tolerance) + 1
    for period in candidates:
        if np.abs(values[period:] - values[:-period]).max() <= tolerance:
            return column.iloc[len(column) - period + np.arange(count) % period]
    if column.dtype.kind == "f" and len(values) > 2 and np.ptp(np.diff(values)) <= tolerance / len(values):
        return pd.Series(values[-1] + np.diff(values).mean() * np.arange(1, count + 1))
    return None


def continue_column(column: pd.Series, count: int, times: pd.Index | None, ahead: pd.Index | None) -> pd.Series | None:
    """The next values of a column that follows the calendar, repeats or counts; None for any other.

    `times` are those of its rows, and `ahead` those of the next ones.
    """
    present = column.notna().to_numpy()
    if isinstance(times, pd.DatetimeIndex | pd.PeriodIndex) and isinstance(ahead, type(times)) and present.any():
        found = _by_calendar(column[present], times[present], ahead)
        if found is not None:
            return found
    unbroken = column.iloc[np.flatnonzero(~present).max(initial=-1) + 1 :]
    return _by_cycle(unbroken, count) if 2 * len(unbroken) > min(len(column), _RECENT_ROWS) else None
