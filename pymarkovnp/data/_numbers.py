"""Read a column as numbers."""

import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.data._missing import MISSING_TEXT

_WITH_COMMA = re.compile(r"[+-]?\d[\d. ]*,[\d,.]*\d([eE][+-]?\d+)?")


def as_series(values: Any) -> pd.Series:
    """Wrap a scalar or a one-dimensional collection as a Series with a default index."""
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
        value = value.strip().replace("\u2212", "-")
        if value.lower() in MISSING_TEXT:
            return np.nan
        if "_" in value:  # float() would read "1_2" as twelve
            return None
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return None


def _has_comma(value: Any) -> bool:
    return isinstance(value, str) and _WITH_COMMA.fullmatch(value.strip()) is not None


def looks_numeric(column: pd.Series, name: str) -> bool:
    """Whether at least half of a text column's rows, or of its distinct values, are numbers."""
    codes, values = distinct(column, name)
    parsed = [_parse(value) for value in values]
    is_missing = np.array([number is not None and np.isnan(number) for number in parsed], bool)
    is_number = np.array([number is not None for number in parsed], bool)
    is_number |= np.array([_has_comma(value) for value in values], bool)
    rows = np.bincount(codes[codes >= 0], minlength=len(values))[~is_missing]
    is_number = is_number[~is_missing]
    most_rows = 2 * rows[is_number].sum() >= rows.sum()
    most_values = 2 * is_number.sum() > len(is_number)
    return bool(most_rows or most_values)


def read_numbers(column: pd.Series, name: str) -> Array:
    """Return the column as floats, with NaN where it is missing.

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
            _refuse_text([value for value in values if _parse(value) is None], name)
        numbers = np.array([*parsed, np.nan], dtype=float)[codes]
    infinite = np.isinf(numbers)
    if infinite.any():
        raise DataError(
            f"Column {name!r} holds {numbers[infinite][0]} at position {infinite.argmax()}. "
            "Replace infinite values with NaN to have them dropped, or correct them."
        )
    return numbers


def _refuse_text(strays: list[Any], name: str) -> None:
    commas = [value for value in strays if _has_comma(value)]
    if commas:
        raise DataError(
            f"Column {name!r} holds {commas[0]!r}, with a decimal comma or a thousands separator. "
            "Read the file with decimal=',' or thousands=',' in pandas.read_csv."
        )
    raise DataError(
        f"Column {name!r} should hold numbers but has {strays[0]!r}. If that marks a missing value, use "
        f"pandas.to_numeric(data[{name!r}], errors='coerce'). For categories, write C(...) in the formula."
    )
