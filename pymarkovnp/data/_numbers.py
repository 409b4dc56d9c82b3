"""Read a column as numbers."""

import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.data._foreign import to_pandas
from pymarkovnp.data._missing import MISSING_TEXT

_WITH_COMMA = re.compile(r"[+-]?\d[\d. ]*,[\d,.]*\d([eE][+-]?\d+)?")
_ONE_NUMBER = re.compile(r"\D*\d+\.?\d*\D*")
_SHORT_DATE = re.compile(r"(?i)[a-z]{3}([- ])\d\d")  # as a spreadsheet shows a month: Jan-19
_GROUPED = re.compile(r"-?\d{1,3}([\s'’]\d{3})+(\.\d+)?")  # 1 200.5
_CLOCK = re.compile(r"\d+:\d\d(:\d\d(\.\d+)?)?")
_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas"}


def as_series(values: Any) -> pd.Series:
    """Wrap a scalar or a one-dimensional collection as a Series with a default index."""
    values = to_pandas(values)
    if isinstance(values, pd.Series):
        return values.reset_index(drop=True)
    if isinstance(values, np.ndarray) and values.ndim == 0:
        values = values[()]
    if isinstance(values, np.ma.MaskedArray):
        return pd.Series(values)
    return pd.Series(values, copy=False) if types.is_list_like(values) else pd.Series([values])


def distinct(column: pd.Series, name: str) -> tuple[Array, list[Any]]:
    """Return codes (-1 where missing) and the distinct values they index."""
    try:
        codes, values = pd.factorize(column)
    except TypeError as error:
        raise DataError(
            f"Column {name!r} holds lists or other containers. Give one plain value in each cell."
        ) from error
    return codes, values.tolist()


def _parse(value: Any) -> float | None:
    """The value as a float: NaN for a spelling of "missing", None if it is no number."""
    if isinstance(value, str):
        value = value.strip().replace("\u2212", "-").replace("\uff0e", ".")
        if value.lower() in MISSING_TEXT:
            return np.nan
        if "_" in value:  # float() would read "1_2" as twelve
            return None
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return None


def reads_as_number(value: Any) -> bool:
    """Whether a value is a number, or the text of one."""
    number = _parse(value)
    return number is not None and not np.isnan(number)


def _has_comma(value: Any) -> bool:
    return isinstance(value, str) and _WITH_COMMA.fullmatch(value.strip()) is not None


def looks_numeric(column: pd.Series, name: str) -> bool:
    """Whether at least half of a text column's rows, or of its distinct values, are numbers."""
    codes, values = distinct(column, name)
    parsed = [_parse(value) for value in values]
    is_missing = np.array([number is not None and np.isnan(number) for number in parsed], bool)
    numeric = np.array([number is not None for number in parsed], bool)
    numeric |= np.array([_has_comma(value) for value in values], bool)
    rows = np.bincount(codes[codes >= 0], minlength=len(values))[~is_missing]
    numeric = numeric[~is_missing]
    most_rows = 2 * rows[numeric].sum() >= rows.sum()
    most_values = 2 * numeric.sum() > len(numeric)
    return bool(most_rows or most_values)


def read_numbers(column: pd.Series, name: str, advice: str = "") -> Array:
    """Return the column as floats, with NaN where it is missing. `advice` goes into an error about text.

    The result may share memory with the caller's frame and must not be written to.
    """
    if types.is_complex_dtype(column.dtype):
        raise DataError(f"Column {name!r} holds complex numbers. Give real ones.")
    if column.dtype == np.float64:
        numbers = column.to_numpy()
    elif types.is_numeric_dtype(column.dtype) or types.is_bool_dtype(column.dtype):
        numbers = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        codes, values = distinct(column, name)
        parsed = [_parse(value) for value in values]
        if None in parsed:
            strays = [value for value in values if _parse(value) is None]
            raise _text_error(strays, name, looks_numeric(column, name), advice)
        numbers = np.array([*parsed, np.nan], dtype=float)[codes]
    infinite = np.isinf(numbers)
    if infinite.any():
        raise DataError(
            f"Column {name!r} holds {numbers[infinite][0]} at position {infinite.argmax()}. "
            "Replace infinite values with NaN to have them dropped, or correct them."
        )
    return numbers


def separator_hint(name: Any) -> str:
    """A word about the file's separator, if a column's name seems to be a whole header; otherwise empty."""
    for separator, plural in _SEPARATORS.items():
        if separator in str(name):
            return f"The name {name!r} holds {plural}: read the file with sep={separator!r} in pandas.read_csv."
    return ""


def _text_remedy(strays: list[Any], name: str, mostly_numbers: bool) -> str:
    """How to make numbers of a column, without blanking what holds one."""
    column = f"data[{name!r}]"
    texts = [str(value).strip() for value in strays]
    if all(_CLOCK.fullmatch(text) for text in texts):
        seconds = " + ':00'" if texts[0].count(":") == 1 else ""
        return f"For hours and minutes, use pandas.to_timedelta({column}.astype('string'){seconds})."
    if all(_GROUPED.fullmatch(text) for text in texts):
        return f"To join the thousands, use {column}.astype('string').str.replace('[^-.0-9]', '', regex=True)."
    if all(_SHORT_DATE.fullmatch(text) for text in texts) and len({text[:3] for text in texts}) > 1:
        layout = f"%b{texts[0][3]}%y"
        return f"For months, use pandas.to_datetime({column}, format={layout!r}).dt.to_period('M')."
    if all(_ONE_NUMBER.fullmatch(text) for text in texts):
        is_hyphen = re.search(r"[^\W\d]-\d", texts[0])  # as in wave-1
        pattern = r"(\d*\.?\d+)" if is_hyphen else r"(-?\d*\.?\d+)"
        return (
            "If the number in it is the value, "
            f"use {column}.astype('string').str.extract(r'{pattern}')[0].astype(float)."
        )
    if mostly_numbers:
        return f"If that marks a missing value, use pandas.to_numeric({column}, errors='coerce')."
    return f"If each label stands for a number, give those with {column}.map({{{strays[0]!r}: 0, ...}})."


def _text_error(strays: list[Any], name: str, mostly_numbers: bool, advice: str) -> DataError:
    found = f"Column {name!r} should hold numbers but has {strays[0]!r}."
    if any(separator in str(name) and separator in str(strays[0]) for separator in _SEPARATORS):
        return DataError(f"{found} {separator_hint(name)}")
    if commas := [value for value in strays if _has_comma(value)]:
        return DataError(
            f"Column {name!r} holds {commas[0]!r}, with a decimal comma or a thousands separator. "
            "Read the file with decimal=',' or thousands=',' in pandas.read_csv."
        )
    return DataError(" ".join(filter(None, [found, advice, _text_remedy(strays, name, mostly_numbers)])))
