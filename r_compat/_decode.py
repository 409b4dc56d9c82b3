"""R values as Python values."""

from typing import Any

import numpy as np
import pandas as pd

from r_compat._haven import is_labelled, read_labelled
from r_compat._node import Node

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}


def decode(node: Node | None, labelled: bool) -> Any:
    """Named lists become dicts, data frames DataFrames, and vectors arrays or, at length one, scalars.

    With `labelled`, a vector with names becomes a Series and a matrix with names a DataFrame.
    """
    if node is None:
        return None
    names = node.strings("names")
    if isinstance(node.values, list):
        if "data.frame" in node.strings("class"):
            return _frame(node, labelled)
        items = [decode(item, labelled) for item in node.values]
        return dict(zip(_distinct(names), items, strict=True)) if "names" in node.attributes else items
    column = _column(node)
    if "dim" in node.attributes:
        return _array(node, column, labelled)
    if labelled and names:
        return pd.Series(column, index=names)
    if len(column) == 1 and not isinstance(column, pd.Categorical):
        return column.tolist()[0]
    return column


def _distinct(names: list[str]) -> list[Any]:
    """Keys for a list's items: the position, from 0, where a name is empty or taken."""
    keys: dict[Any, None] = {}
    for position, name in enumerate(names):
        keys[name if name and name not in keys else position] = None
    return list(keys)


def _column(node: Node, name: str = "a vector") -> Any:
    """A flat numpy array, or a pandas array where numpy has no such type or no missing value for it."""
    if is_labelled(node):
        node = read_labelled(node, name)
    classes = node.strings("class")
    values = node.values
    absent = node.is_missing
    if "factor" in classes:
        return _factor(node, absent, "ordered" in classes)
    if {"Date", "POSIXct", "difftime"} & set(classes):
        return _times(node, np.where(absent, np.nan, values), classes)
    if "integer64" in classes:
        whole = values.view(np.int64)
        return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
    if values.dtype.kind == "i":
        return pd.arrays.IntegerArray(values.astype(np.int64), absent) if absent.any() else values.astype(np.int64)
    if values.dtype.kind == "b" and absent.any():
        return pd.arrays.BooleanArray(values, absent)
    if values.dtype.kind == "O":
        return np.where(absent, np.array(None), values)
    return np.where(absent, np.nan, values) if absent.any() else values


def _factor(node: Node, absent: np.ndarray, ordered: bool) -> pd.Categorical:
    levels = node.attributes["levels"]
    real = np.setdiff1d(np.arange(len(levels.values)), levels.missing)  # addNA() makes NA a level
    codes = np.full(len(levels.values) + 1, -1)
    codes[real + 1] = np.arange(len(real))
    positions = np.where(absent, 0, node.values)
    return pd.Categorical.from_codes(codes[positions], list(levels.values[real]), ordered)


def _times(node: Node, values: np.ndarray, classes: list[str]) -> Any:
    unit = "days" if "Date" in classes else (node.strings("units") or ["secs"])[0]
    known = np.isfinite(values)
    microseconds = np.round(np.where(known, values, 0) * _SECONDS[unit] * 1e6)
    spans = microseconds.astype(np.int64).astype("timedelta64[us]")
    spans[~known] = np.timedelta64("NaT", "us")
    if "difftime" in classes:
        return pd.TimedeltaIndex(spans).array
    times = pd.DatetimeIndex(np.datetime64(0, "us") + spans)
    if "Date" in classes:
        return times.array
    times = times.tz_localize("UTC")
    zone = (node.strings("tzone") or [""])[0]
    try:
        return times.tz_convert(zone or "UTC").array
    except (KeyError, ValueError):  # a zone that Python does not know: the instants are the same
        return times.array


def _array(node: Node, column: Any, labelled: bool) -> Any:
    shape = tuple(node.attributes["dim"].values)
    if not isinstance(column, np.ndarray):
        numeric = isinstance(column, pd.arrays.IntegerArray)
        column = column.to_numpy(dtype=float, na_value=np.nan) if numeric else np.asarray(column, dtype=object)
    array = np.ascontiguousarray(column.reshape(shape, order="F"))
    if not labelled or "dimnames" not in node.attributes:
        return array
    dimnames = node.attributes["dimnames"]
    titles = dimnames.strings("names") or [""] * len(shape)
    axes = [
        pd.Index(range(size) if labels is None else list(labels.values), name=title or None)
        for labels, size, title in zip(dimnames.values, shape, titles, strict=True)
    ]
    if len(shape) == 2:
        return pd.DataFrame(array, index=axes[0], columns=axes[1])
    return pd.Series(array.ravel(), index=axes[0] if len(shape) == 1 else pd.MultiIndex.from_product(axes))


def _frame(node: Node, labelled: bool) -> pd.DataFrame:
    rows = int(node.attributes["rows"].values[0])
    names: list[str] = []
    columns: list[pd.Series] = []
    for name, item in zip(node.strings("names"), node.values, strict=True):
        if "rows" in item.attributes or len(item.values) != rows:  # a matrix or a data frame held as one column
            inner = pd.DataFrame(decode(item, True)).reset_index(drop=True)
            names += [f"{name}.{label}" for label in inner.columns]
            columns += [inner.iloc[:, k] for k in range(inner.shape[1])]
            continue
        names.append(name)
        if isinstance(item.values, list):
            columns.append(pd.Series([decode(entry, labelled) for entry in item.values], dtype=object))
        else:
            columns.append(pd.Series(_column(item, repr(name))))
    frame = pd.DataFrame(dict(enumerate(columns)), index=pd.RangeIndex(rows))
    frame.columns = pd.Index(names)
    labels = node.attributes.get("row.names")
    if labels is not None and labels.values.dtype.kind == "O":
        frame.index = pd.Index(list(labels.values))
    return frame
