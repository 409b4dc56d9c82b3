"""Python values as R values. Labels travel as strings, never as code."""

import dataclasses
import datetime
import os
from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp import DataError
from pymarkovnp._door import records
from r_compat._node import Node

_LARGEST_INTEGER = 2**31 - 1
_LARGEST_EXACT_DOUBLE = 2**53
_SECONDS_IN_A_DAY = 86400


def tagged(node: Node, **attributes: Any) -> Node:
    """A node with further attributes; ``class_`` and ``row_names`` stand for R's spellings."""
    spelled = {key.rstrip("_").replace("_", "."): encode(value) for key, value in attributes.items()}
    return dataclasses.replace(node, attributes=node.attributes | spelled)


def text(labels: Any) -> Node:
    """Labels of any type as a character vector."""
    values = [str(label) for label in labels]
    for value in values:
        if "\0" in value:
            raise DataError(f"The text {value!r} holds a NUL character, which R cannot store. Remove it.")
    return Node(np.array(values, dtype=object))


def named_matrix(frame: pd.DataFrame) -> Node:
    """A frame of numbers as an R matrix with row and column names."""
    return tagged(_array(frame.to_numpy()), dimnames=Node([text(frame.index), text(frame.columns)]))


def encode(value: Any) -> Node | None:
    """Dicts and records become named lists, DataFrames data frames, and arrays or lists of scalars vectors."""
    if value is None or isinstance(value, Node):
        return value
    if isinstance(value, pd.DataFrame):
        return _frame(value)
    if type(value).__module__ == records.__name__:
        return encode(vars(value))
    if isinstance(value, Mapping):
        return tagged(Node([encode(item) for item in value.values()]), names=text(value))
    if isinstance(value, np.ndarray):
        return _array(value)
    if isinstance(value, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return _column(pd.Series(value))
    if isinstance(value, list | tuple | range):
        if len(value) and all(item is None or _is_scalar(item) for item in value):
            return _column(pd.Series(list(value)))
        return Node([encode(item) for item in value])
    if isinstance(value, os.PathLike):
        return text([os.fspath(value)])
    if _is_scalar(value):
        return _column(pd.Series([value]))
    raise DataError(f"A {type(value).__name__} cannot be sent to R. Use numbers, text, arrays, DataFrames or dicts.")


def _is_scalar(value: Any) -> bool:
    return isinstance(value, Number | str | datetime.date) or pd.api.types.is_scalar(value)


def _array(array: np.ndarray) -> Node:
    flat = array.ravel(order="F")
    node = Node(flat.astype(float)) if flat.dtype.kind == "f" else _column(pd.Series(flat))
    return tagged(node, dim=list(array.shape)) if array.ndim > 1 else node


def has_row_names(frame: pd.DataFrame) -> bool:
    """Whether R can take the index for row names."""
    return frame.index.inferred_type == "string" and frame.index.is_unique


def _frame(frame: pd.DataFrame) -> Node:
    columns = Node([_column(frame.iloc[:, k]) for k in range(frame.shape[1])])
    if has_row_names(frame):
        rows = text(frame.index)
    elif len(frame):
        rows = Node(np.array([0, -len(frame)], dtype=np.int32), np.array([0]))  # R's mark for automatic row names
    else:
        rows = Node(np.empty(0, dtype=np.int32))
    return tagged(columns, names=text(frame.columns), row_names=rows, class_="data.frame")


def _column(column: pd.Series) -> Node:
    absent = column.isna().to_numpy()
    missing = np.flatnonzero(absent)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _factor(column, missing)
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind == "boolean":
        return Node(column.to_numpy(dtype=bool, na_value=False), missing)
    if kind == "integer":
        whole = column.to_numpy(dtype=object, na_value=0) if column.hasnans else column.to_numpy()
        size = max(abs(int(whole.max(initial=0))), abs(int(whole.min(initial=0))))
        if size <= _LARGEST_EXACT_DOUBLE:
            return Node(whole.astype(np.int32 if size <= _LARGEST_INTEGER else float), missing)
    if kind in ("floating", "mixed-integer-float", "decimal"):
        return Node(column.to_numpy(dtype=float, na_value=np.nan), missing)
    if kind == "complex":
        return Node(column.to_numpy(dtype=complex), missing)
    if kind in ("date", "datetime", "datetime64", "period"):
        return _instants(column, kind, missing)
    if kind in ("timedelta", "timedelta64"):
        seconds = (pd.to_timedelta(column) / pd.Timedelta(seconds=1)).to_numpy(dtype=float, na_value=np.nan)
        return tagged(Node(seconds, missing), class_="difftime", units="secs")
    if kind == "mixed" and not all(item is None or _is_scalar(item) for item in column):
        return Node([encode(item) for item in column])
    # Integers that a double would round go as text too.
    return Node(text(np.where(absent, "", column.to_numpy(dtype=object))).values, missing)


def _factor(column: pd.Series, missing: np.ndarray) -> Node:
    levels = text(column.cat.categories)
    if len(set(levels.values)) < len(levels.values):
        raise DataError(f"Two categories of {column.name!r} read the same as text, as 1 and '1' do. Rename one.")
    codes = Node(column.cat.codes.to_numpy().astype(np.int32) + 1, missing)
    return tagged(codes, levels=levels, class_=["ordered", "factor"] if column.cat.ordered else "factor")


def _instants(column: pd.Series, kind: str, missing: np.ndarray) -> Node:
    """Midnights without a zone become Date; other times become POSIXct, in UTC if they have no zone."""
    times = pd.DatetimeIndex(column.dt.to_timestamp() if kind == "period" else column)
    zone = times.tz
    stamps = (times if zone is None else times.tz_convert(None)).to_numpy()
    seconds = (stamps - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    if zone is None and not (np.nan_to_num(seconds) % _SECONDS_IN_A_DAY).any():
        return tagged(Node(seconds / _SECONDS_IN_A_DAY, missing), class_="Date")
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or "UTC"
    return tagged(Node(seconds, missing), class_=["POSIXct", "POSIXt"], tzone=name)
