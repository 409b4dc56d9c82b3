"""Fetch columns from the user's frame and decide what kind of values they hold."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.data._dates import is_temporal, looks_temporal, read_dates
from pymarkovnp.data._foreign import is_dask, to_pandas
from pymarkovnp.data._labels import show, tidy_label
from pymarkovnp.data._missing import far_out_cautions, is_marker, unmask
from pymarkovnp.data._numbers import distinct, looks_numeric, read_numbers, reads_as_number, separator_hint

_FLAG_TEXT = {"true": True, "false": False, "1": True, "0": False, "": None}
_FOR_CATEGORIES = "For categories, write C(...) in the formula."
# How many unlabelled numbers among a categorical's labels show that it is a measurement. Digits as text show
# less, since groups such as "0", "1", "2", "3+" are written so.
_BARE_NUMBERS = 3
_BARE_DIGITS = 8


def as_frame(data: Any) -> pd.DataFrame:
    """The data with a default index, and named index levels as columns. The caller's frame is untouched."""
    data = to_pandas(data)
    if isinstance(data, Mapping):
        try:
            data = pd.DataFrame({name: to_pandas(column) for name, column in data.items()})
        except ValueError as error:
            raise DataError(f"data does not make a table ({error}). Give columns of one length.") from error
    if is_dask(data):
        raise DataError(
            "Only the fits of AdditiveMarkov and OnlinePanelMarkov take a Dask DataFrame. Call compute() on it."
        )
    if not isinstance(data, pd.DataFrame):
        raise DataError(f"data must be a pandas DataFrame, or a Polars or Arrow table, not {type(data).__name__}.")
    if data.empty:
        raise DataError("data has no rows. Give a frame with a row for each observation.")
    frame = data.copy(deep=False)
    frame.index = pd.RangeIndex(len(data))
    for level, name in enumerate(data.index.names):
        if name is not None and name not in frame.columns:
            frame[name] = data.index.get_level_values(level)
    return frame


def no_such_column(name: Any, columns: Any, role: str) -> DataError:
    """The error for a column that is not there, with the nearest name if one is close."""
    folded = {str(column).casefold(): column for column in columns}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    hint = f"Did you mean {folded[close[0]]!r}?" if close else f"The columns are {show(columns, 12)}."
    if len(folded) == 1:
        hint = separator_hint(*folded.values()) or hint
    elif not close and 2 * sum(column.startswith("unnamed: ") for column in folded) >= len(folded) > 0:
        hint += " If the file has a title above its header, read it with skiprows= in pandas.read_csv."
    return DataError(f"The data have no column {name!r} ({role}). {hint}")


def get_column(frame: pd.DataFrame, name: Any, role: str) -> pd.Series:
    """One column, by name, with blanks for the values that can only be missing."""
    if pd.api.types.is_list_like(name):
        raise DataError(f"{role} must be the name of one column, not a {type(name).__name__}.")
    if name not in frame.columns:
        raise no_such_column(name, frame.columns, role)
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise DataError(f"The data have {column.shape[1]} columns named {name!r}. Keep one.")
    return unmask(column, name)


@dataclass(frozen=True)
class ColumnKind:
    """What one column holds, so that values given later in `at` are read the same way."""

    name: str
    kind: str  # "number", "label", "flag" or "time"
    day_first: bool | None = None

    def tidy(self, column: pd.Series) -> pd.Series:
        """The column in a plain type: floats, a categorical, nullable booleans or dates."""
        if self.kind == "number":
            return pd.Series(read_numbers(column, self.name, _FOR_CATEGORIES), copy=False)
        if self.kind == "time":
            return column if column.dtype.kind in "iuf" else read_dates(column, self.name, self.day_first)[0]
        if self.kind == "label":
            return _tidy_labels(column, self.name)
        try:
            return _as_flags(column, self.name)
        except (TypeError, ValueError) as error:
            raise DataError(f"{self.name!r} takes True or False, not {show(column.unique(), 3)}.") from error


def _as_flags(column: pd.Series, name: str) -> pd.Series:
    """Nullable booleans, also from the text or the factor that R makes of a logical."""
    if column.dtype.kind != "O":
        return column.astype("boolean")
    codes, values = distinct(column, name)
    flags = [None if is_marker(value) else _FLAG_TEXT.get(str(value).strip().lower(), value) for value in values]
    return pd.Series(pd.array(flags, dtype="boolean").take(codes, allow_fill=True), index=column.index)


def _tidy_labels(column: pd.Series, name: str) -> pd.Series:
    """Strip the labels. Only a categorical has an order of its own; others are sorted later."""
    if column.dtype.kind in "iuf" or is_temporal(column):
        return column
    if not isinstance(column.dtype, pd.CategoricalDtype):
        codes, values = distinct(column, name)
        return pd.Series(_tidied(values)[codes], dtype=object)
    merged, categories = pd.factorize(_tidied(column.cat.categories.tolist()))
    codes = merged[column.cat.codes.to_numpy()]
    categories = pd.Index(categories, dtype=object, tupleize_cols=False)
    return pd.Series(pd.Categorical.from_codes(codes, categories, ordered=column.cat.ordered))


def _tidied(values: list[Any]) -> Array:
    """The tidy labels, and then None, which the code -1 picks."""
    return pd.Series([*map(tidy_label, values), None], dtype=object).to_numpy()


def read_column(column: pd.Series, name: str, wanted: str | None = None) -> tuple[pd.Series, ColumnKind]:
    """Tidy a column as the `wanted` kind, or as the kind that its values show."""
    kind = wanted or _infer_kind(column, name)
    if kind == "time":
        dates, day_first = read_dates(column, name)
        return dates, ColumnKind(name, kind, day_first)
    reader = ColumnKind(name, kind)
    return reader.tidy(column), reader


def column_cautions(column: pd.Series, name: str) -> list[str]:
    """Cautions about a tidied column of numbers that may have been misread."""
    if column.dtype.kind == "f":
        return far_out_cautions(column.to_numpy(), name)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return []
    labels = column.cat.categories.tolist()
    numbers = [label for label in labels if reads_as_number(label)]
    texts = [label for label in labels if not reads_as_number(label)]
    enough = _BARE_DIGITS if any(isinstance(number, str) for number in numbers) else _BARE_NUMBERS
    if not texts or len(numbers) < max(enough, len(texts) + 1):
        return []
    return [
        f"Column {name!r} is categorical, so each of its {len(labels):,} values is a group of its own, though all "
        f"but {show(texts, 3)} are numbers. Value labels do that: read the file with convert_categoricals=False, "
        f"or replace the labels by numbers and convert it with astype(float). If groups are meant, write C({name})."
    ]


def _infer_kind(column: pd.Series, name: str) -> str:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "label"
    if is_temporal(column):
        return "time"
    if column.dtype.kind in "iufc":
        return "number"
    if column.dtype.kind == "b" or pd.api.types.infer_dtype(column) == "boolean":
        return "flag"
    if looks_temporal(column, name):
        return "time"
    return "number" if looks_numeric(column, name) else "label"
