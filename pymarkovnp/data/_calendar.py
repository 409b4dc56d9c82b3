"""Times that no date parser takes: quarters, months and weeks as text, and dates written as integers."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymarkovnp._types import Array

_YEAR = r"(?P<year>[12]\d{3})"
_BREAK = r"[-/:_. ]?"
_PERIOD_TEXT = [
    (frequency, re.compile(pattern, re.IGNORECASE | re.ASCII))
    for frequency, pattern in [
        ("Q", rf"{_YEAR}{_BREAK}Q(?P<part>[1-4])"),
        ("Q", rf"Q(?P<part>[1-4]){_BREAK}{_YEAR}"),
        ("Q", rf"(?P<part>[1-4])Q{_BREAK}{_YEAR}"),
        ("M", rf"{_YEAR}{_BREAK}M(?P<part>0?[1-9]|1[0-2])"),
        ("M", rf"(?P<part>0?[1-9]|1[0-2])[-/]{_YEAR}"),
        ("W", rf"{_YEAR}{_BREAK}W(?P<part>\d\d?)"),
    ]
]


def text_period(value: Any) -> pd.Period | None:
    """The period that text such as "2019Q1", "01/2019" or "2019-W05" names, or None."""
    if not isinstance(value, str):
        return None
    for frequency, pattern in _PERIOD_TEXT:
        if found := pattern.fullmatch(value.strip()):
            year = int(found["year"])
            part = int(found["part"])
            if frequency == "Q":
                return pd.Period(year=year, quarter=part, freq="Q")
            if frequency == "M":
                return pd.Period(year=year, month=part, freq="M")
            try:
                return pd.Period(datetime.date.fromisocalendar(year, part, 1), freq="W")
            except ValueError:  # the year has no such week
                return None
    return None


class _DateLayout(NamedTuple):
    """A way to write a date in digits."""

    digits: str  # a letter for each; J is the day of the year, and lower case is the time of day
    format: str = ""  # for `pandas.to_datetime`
    is_telling: bool = False  # whether a count of days or seconds hardly ever reads as one


_LAYOUTS = (
    _DateLayout("YYYYMMDD", "%Y%m%d", True),
    _DateLayout("DDMMYYYY", "%d%m%Y", True),
    _DateLayout("MMDDYYYY", "%m%d%Y", True),
    _DateLayout("YYYYMM", "%Y%m", True),
    _DateLayout("YYYYMMDDhh", "%Y%m%d%H", True),
    _DateLayout("YYYYMMDDhhmm", "%Y%m%d%H%M", True),
    _DateLayout("YYYYMMDDhhmmss", "%Y%m%d%H%M%S", True),
    _DateLayout("MMYYYY", "%m%Y"),
    _DateLayout("YYYYQ"),
    _DateLayout("YYYYWW"),
    _DateLayout("YYYYJJJ", "%Y%j"),
    _DateLayout("YYMMDD", "%y%m%d"),
    _DateLayout("DDMMYY", "%d%m%y"),
    _DateLayout("MMDDYY", "%m%d%y"),
)
_FIELD = re.compile(r"(.)\1*")
_FIELD_RANGES = {
    "YYYY": (1800, 2100),
    "YY": (0, 99),
    "Q": (1, 4),
    "MM": (1, 12),
    "WW": (1, 53),
    "DD": (1, 31),
    "JJJ": (1, 366),
    "hh": (0, 24),
    "mm": (0, 59),
    "ss": (0, 59),
}
_FIELD_DAYS = {"YYYY": 365, "YY": 365, "Q": 91, "MM": 30, "WW": 7, "DD": 1, "JJJ": 1}
_LEAST_DATE = 10_000  # below this are years, and the numbers of waves
_GREATEST_DATE = 10**14
_FEWEST_TIMES = 4  # distinct ones, to believe a layout that is not telling
_BY_CHANCE = 0.1  # the greatest chance that as many counts of days in the same range would all fit the layout
_TRIED_NUMBERS = 997  # spread over the range, to measure that chance; a prime, to fall in step with no field


def _fields(numbers: Array, layout: _DateLayout) -> dict[str, Array]:
    """The parts of some whole numbers, such as "MM". The first takes any digits to spare."""
    first, *others = (match[0] for match in _FIELD.finditer(layout.digits))
    fields = {}
    for field in reversed(others):
        numbers, fields[field] = np.divmod(numbers, 10 ** len(field))
    return fields | {first: numbers}


def _fits(numbers: Array, layout: _DateLayout) -> Array:
    """Mark the whole numbers whose digits make a date. A leading zero may have been lost."""
    fits = numbers >= 10 ** (len(layout.digits) - 2)
    for field, value in _fields(numbers, layout).items():
        low, high = _FIELD_RANGES[field]
        fits &= (low <= value) & (value <= high)
    return fits


def _longest_gap(times: Array, layout: _DateLayout) -> float:
    """Roughly, in days. Read in the wrong order, dates are scattered."""
    days = sum(_FIELD_DAYS.get(field, 0) * value for field, value in _fields(times, layout).items())
    return float(np.diff(np.sort(days)).max())


def _is_written_in(times: Array, layout: _DateLayout) -> bool:
    """Whether some distinct, sorted times plainly follow a layout."""
    if not (_fits(times[[0, -1]], layout).all() and _fits(times, layout).all()):
        return False
    if layout.is_telling:
        return True
    is_round = (times % 10 == 0).all()
    if len(times) < _FEWEST_TIMES or is_round or np.ptp(np.diff(times)) == 0:
        return False
    tried = np.linspace(times[0], times[-1], _TRIED_NUMBERS).round().astype(np.int64)
    return bool(_fits(tried, layout).mean() ** len(times) < _BY_CHANCE)


def _conversion(name: str, layout: _DateLayout) -> str:
    """Code that turns the column into times."""
    column = f"data[{name!r}]"
    if layout.digits == "YYYYQ":
        return f"{column} // 10 * 4 + {column} % 10"
    text = f"{column}.astype('Int64').astype('string').str.zfill({len(layout.digits)})"
    if layout.digits == "YYYYWW":
        return f"pandas.to_datetime({text} + '1', format='%G%V%u').dt.to_period('W')"
    dates = f"pandas.to_datetime({text}, format={layout.format!r})"
    return dates if "D" in layout.digits or "J" in layout.digits else f"{dates}.dt.to_period('M')"


def integer_date_cautions(times: Array, name: str) -> list[str]:
    """A caution if numeric times are plainly dates, such as 201912, whose differences are no lengths of time."""
    if len(times) == 0 or not _LEAST_DATE <= np.fmin.reduce(times) < np.fmax.reduce(times) < _GREATEST_DATE:
        return []
    times = pd.unique(times[~np.isnan(times)])
    if (times % 1).any():
        return []
    times = np.sort(times).astype(np.int64)
    layouts = [layout for layout in _LAYOUTS if _is_written_in(times, layout)]
    if not layouts:
        return []
    layouts.sort(key=lambda layout: (not layout.is_telling, _longest_gap(times, layout)))
    first = layouts[0]
    rivals = [other.digits for other in layouts[1:] if sorted(other.digits) == sorted(first.digits)]
    also = f" (or as {' or '.join(rivals)}, with another format)" if rivals else ""
    return [
        f"The numbers in {name!r} look like dates written as {first.digits}{also}. They are taken as plain numbers, "
        f"so a gap across the end of a month or year is wrong. To convert them, use {_conversion(name, first)}."
    ]
