"""Turn date text and date objects into a datetime column."""

import datetime
import re
from collections.abc import Callable
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError, collect_warnings
from pymarkovnp.data._calendar import text_period
from pymarkovnp.data._missing import MISSING_TEXT
from pymarkovnp.data._numbers import distinct

_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d{1,2})(?:[-/.](\d{1,2}))?((?:[ T].*)?)")
_YEAR_LAST = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d{2})((?:[ T].*)?)")
_MONTH_NAME = re.compile(r"(?i)(?=.*\d{4}).*(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)")
_OFFSET = re.compile(r"(?<=\d\d:\d\d)(:\d\d(?:\.\d+)?)?\s*(Z|[+-]\d\d(?::?\d\d)?)$")
_TIME_OBJECTS = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64, pd.Period)
_SAMPLED_VALUES = 1000  # enough to tell what kind of values a column holds
_LAST_MONTH = 12


def _is_blank(value: Any) -> bool:
    return str(value).strip().lower() in MISSING_TEXT


def _is_date(value: Any) -> bool:
    if not isinstance(value, str):
        return isinstance(value, _TIME_OBJECTS)
    text = value.strip()
    if (parts := _YEAR_FIRST.fullmatch(text)) and 1 <= int(parts[2]) <= _LAST_MONTH:
        return parts[3] is not None or text[4] != "."  # 2004.5 is a number
    return bool(_YEAR_LAST.fullmatch(text) or _MONTH_NAME.match(text))


def is_temporal(column: pd.Series) -> bool:
    """Whether the column's type is datetime, timedelta or period."""
    return column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype)


def _mostly(column: pd.Series, name: str, test: Callable[[Any], Any]) -> bool:
    _, values = distinct(column, name)
    values = [value for value in values[:_SAMPLED_VALUES] if not _is_blank(value)]
    return 2 * sum(bool(test(value)) for value in values) > len(values)


def looks_temporal(column: pd.Series, name: str) -> bool:
    """Whether most of a text or object column's distinct values are dates or durations."""
    return _mostly(column, name, _is_date)


def looks_periodic(column: pd.Series, name: str) -> bool:
    """Whether most are periods as text, such as "2019Q1". Those are labels, except where a time is due."""
    return _mostly(column, name, text_period)


def _parse_periods(values: list[Any], name: str) -> pd.PeriodIndex:
    periods = [text_period(value) for value in values]
    first = next(k for k, period in enumerate(periods) if period is not None)
    frequencies = [getattr(period, "freqstr", None) for period in periods]
    for value, frequency in zip(values, frequencies, strict=True):
        if frequency != frequencies[first]:
            raise DataError(
                f"Column {name!r} should hold periods like {values[first]!r} but has {value!r}. Correct it or blank it."
            )
    return pd.PeriodIndex(periods)


def _settle_order(texts: list[str], name: str, known: bool | None) -> bool | None:
    """Whether dates that end in the year put the day first, as far as the column shows."""
    dates = [parts for text in texts if (parts := _YEAR_LAST.fullmatch(text))]
    remedy = f"Convert it first: pandas.to_datetime(data[{name!r}], format=...), such as '%d/%m/%Y'."
    if short := next((parts[0] for parts in dates if len(parts[3]) == 2), None):
        raise DataError(f"Column {name!r} has the date {short!r}, whose year is not clear. {remedy}")
    day_first = next((parts[0] for parts in dates if int(parts[1]) > _LAST_MONTH), None)
    month_first = next((parts[0] for parts in dates if int(parts[2]) > _LAST_MONTH), None)
    if day_first and month_first:
        raise DataError(
            f"Column {name!r} mixes day-first dates ({day_first!r}) with month-first ones ({month_first!r}). "
            "Write them all one way."
        )
    if day_first or month_first:
        return bool(day_first)
    unclear = next((parts[0] for parts in dates if int(parts[1]) != int(parts[2])), None)
    if unclear and known is None:
        raise DataError(f"Column {name!r} has dates like {unclear!r}, either day-first or month-first. {remedy}")
    return known


def _year_first(text: str, day_first: bool | None) -> str:
    if parts := _YEAR_LAST.fullmatch(text):
        day, month = (parts[1], parts[2]) if day_first else (parts[2], parts[1])
        return f"{parts[3]}-{month:0>2}-{day:0>2}{parts[4]}"
    if parts := _YEAR_FIRST.fullmatch(text):
        return f"{parts[1]}-{parts[2]:0>2}-{parts[3] or 1:0>2}{parts[4]}"
    return text


def _to_datetime(texts: list[str], utc: bool) -> pd.DatetimeIndex:
    dates = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=utc)
    if dates.isna().any():
        with collect_warnings(mute_libraries=True):  # what fails to parse is reported by the caller
            dates = pd.to_datetime(texts, format="mixed", errors="coerce", utc=utc)
    return dates


def _parse_dates(values: list[Any], name: str, day_first: bool | None) -> tuple[pd.DatetimeIndex, bool | None]:
    """Read distinct dates as text. UTC offsets are ignored if all share one local time of day."""
    texts = [str(value).strip() for value in values]
    day_first = _settle_order(texts, name, day_first)
    texts = [_year_first(text, day_first) for text in texts]
    local = [_OFFSET.sub(r"\1", text) for text in texts]
    dates = _to_datetime(local, utc=False)
    if dates.isna().any():
        bad = values[int(dates.isna().argmax())]
        raise DataError(f"Column {name!r} has {bad!r}, which is no valid date. Correct it or blank it.")
    if local != texts and (dates - dates.normalize()).nunique() > 1:
        dates = _to_datetime(texts, utc=True)
    return dates, day_first


def read_dates(column: pd.Series, name: str, day_first: bool | None = None) -> tuple[pd.Series, bool | None]:
    """Return a datetime, timedelta or period column, and the order of day and month if text settled it."""
    if is_temporal(column):
        if isinstance(column.dtype, pd.ArrowDtype):
            return read_dates(column.astype(object), name, day_first)
        return column, day_first
    codes, values = distinct(column, name)
    present = np.array([not _is_blank(value) for value in values], dtype=bool)
    values = list(compress(values, present))
    renumbered = np.where(present, np.cumsum(present) - 1, -1)
    codes = np.append(renumbered, -1)[codes]
    strays = [value for value in values if not _is_date(value)]
    if strays and not looks_periodic(column, name):
        raise DataError(f"Column {name!r} should hold dates but has {strays[0]!r}. Correct it or blank it.")
    dates = _parse_periods(values, name) if strays else pd.Index(values)
    if not is_temporal(dates):
        dates, day_first = _parse_dates(values, name, day_first)
    return pd.Series(dates.array.take(codes, allow_fill=True)), day_first
