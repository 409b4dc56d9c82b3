"""Missing values in disguise: the markers and codes that other programs write for them."""

import re
import string
import sys
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import outside_caller, warn
from pymarkovnp._types import Array

_SAS_AND_STATA = {".", "._", *(f".{letter}" for letter in string.ascii_lowercase)}
_SPREADSHEET = {"#n/a", "#null!", "#div/0!", "#value!", "#num!", "#ref!", "#name?"}
_MARKERS = frozenset({"na", "n/a", "nan", "<na>", "nat", "null", "\\n", *_SAS_AND_STATA, *_SPREADSHEET})
# Where a number or a date is due. "None" is no marker among labels, since it is a common grade.
MISSING_TEXT = _MARKERS | {"", "none"}

_R_INTEGER_NA = -(2**31)

# Rows of nines or eights, perhaps with another last digit for the reason, as in 998 for "refused".
_CODE = re.compile(r"-[789]|-?(9+[6-9]|88+|77+)(\.9+)?|-?9\.99+")
_INTEGER_LIMITS = (-(2**15), 2**15 - 1, 2**16 - 1, _R_INTEGER_NA, 2**31 - 1)
_FILL_VALUES = 1e20  # gridded data mark their gaps with this, or with something larger
_CODE_DIGITS = 7  # as many as single precision keeps
_MOST_CODES = 4  # at one end of a column
# A heavy tail may well end in one small number such as 99, so that must lie several ranges out.
_SMALL_CODE = 99
_LONE_CODE_GAP = 3


def is_marker(value: Any) -> bool:
    """Whether a value is text that R, SAS, Stata, SQL or a spreadsheet writes for a missing one."""
    return isinstance(value, str) and value.strip().lower() in _MARKERS


def _called_from_r() -> bool:
    """Whether R made this call through reticulate, with no Python code of the user's between."""
    return "rpycall" in sys.modules and outside_caller()[0] is None


def _unmask_from_r(column: pd.Series, name: Any) -> pd.Series:
    """reticulate turns a logical NA into True, which cannot be undone, and a text NA into "NA"."""
    remedy = f"In R, make the column a factor, which keeps its NA: data${name} <- factor(data${name})."
    if column.dtype == bool and column.any():
        warn(f"Column {name!r} is logical, and any NA in it has arrived from R as TRUE. {remedy}")
    elif pd.api.types.is_string_dtype(column.dtype) and (is_na := column.isin(["NA"])).any():
        warn(f"Column {name!r} has the text 'NA', which is taken for R's NA. If it is a label: {remedy}")
        return column.mask(is_na)
    return column


def unmask(column: pd.Series, name: Any) -> pd.Series:
    """The column with blanks for what can only be missing: R's integer NA, and Stata's objects."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i":
        if len(column) and column.to_numpy().min() <= _R_INTEGER_NA:
            is_na = column == _R_INTEGER_NA
            return column.astype("Int64").mask(is_na) if is_na.any() else column
    elif column.dtype == object and pd.api.types.infer_dtype(column).startswith("mixed"):
        from pandas.io.stata import StataMissingValue

        is_na = np.array([isinstance(value, StataMissingValue) for value in column], dtype=bool)
        if is_na.any():
            return column.mask(is_na).infer_objects()
    return _unmask_from_r(column, name) if _called_from_r() else column


def looks_like_code(number: float) -> bool:
    """Whether a number is one that files use for a missing value, such as -999."""
    if abs(number) >= _FILL_VALUES or number in _INTEGER_LIMITS:
        return True
    text = f"{number:.0f}" if number % 1 == 0 else f"{number:.{_CODE_DIGITS}g}"
    return _CODE.fullmatch(text) is not None


def _codes_at_one_end(numbers: Array, sign: int) -> list[float]:
    """The far-out codes above the other numbers or, if `sign` is -1, below them."""
    nearest, farthest = (np.nanmax, np.nanmin) if sign > 0 else (np.nanmin, np.nanmax)
    codes: list[float] = []
    n_far = 0
    rest = numbers
    code = float(nearest(rest))
    while len(codes) < _MOST_CODES and sign * code > 0 and looks_like_code(code):
        codes.append(code)
        rest = rest[sign * rest < sign * code]
        if len(rest) == 0:
            break
        edge = float(nearest(rest))
        gap = abs(code - edge)
        spread = abs(edge - farthest(rest))
        is_lone = abs(code) <= _SMALL_CODE and np.count_nonzero(sign * numbers >= sign * code) == 1
        is_far = gap > spread * (_LONE_CODE_GAP if is_lone else 1) and gap > abs(code) / 2
        is_only_negative = code < 0 <= edge
        if spread > 0 and (is_far or is_only_negative):
            n_far = len(codes)
        code = edge
    return codes[:n_far]


def far_out_codes(numbers: Array) -> list[float]:
    """The values such as -999 or 9999 that lie far from all the others, and so seem to mean "missing"."""
    if np.isnan(numbers).all():
        return []
    codes = _codes_at_one_end(numbers, -1)
    if codes:
        numbers = numbers[numbers > max(codes)]
    return codes + _codes_at_one_end(numbers, 1)


def far_out_cautions(numbers: Array, name: str) -> list[str]:
    """A caution if a column of numbers has `far_out_codes`."""
    codes = [int(code) if code % 1 == 0 and abs(code) < _FILL_VALUES else code for code in far_out_codes(numbers)]
    if not codes:
        return []
    return [
        f"Column {name!r} holds {' and '.join(map(str, codes))}, far from its other values. That looks like a code "
        f"for a missing value, but is taken as a number. If it is one, use data[{name!r}].replace({codes}, numpy.nan)."
    ]
