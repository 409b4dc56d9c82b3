"""Check that the rows and the columns of a labelled matrix are the same states."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError, warn
from pymarkovnp._types import Array
from pymarkovnp.data._labels import label_key, show

_WORDS = re.compile(r"\d+|[^\W\d_]+|.")  # a run of digits, a run of letters, or any other sign


def is_unlabelled(axis: pd.Index) -> bool:
    """Whether an axis has only the numbers that pandas gives by default."""
    return isinstance(axis, pd.RangeIndex) and axis.start == 0 and axis.step == 1


def _without_affixes(keys: list[str]) -> list[str]:
    """Labels in lower case, and without the first and the last words that all of them share."""
    words = [_WORDS.findall(key.casefold()) for key in keys]
    for end in (0, -1):
        while words and all(len(label) > 1 and label[end] == words[0][end] for label in words):
            for label in words:
                del label[end]
    return ["".join(label) for label in words]


def axis_keys(rows: Iterable[Any], columns: Iterable[Any]) -> tuple[list[str], list[str]]:
    """Text by which rows match columns. 1 matches "1", "aa" matches "AA", and "from A" matches "to A"."""
    row_keys = [label_key(label) for label in rows]
    column_keys = [label_key(label) for label in columns]
    if set(row_keys).isdisjoint(column_keys):
        return _without_affixes(row_keys), _without_affixes(column_keys)
    return row_keys, column_keys


def _may_be_one_state(row_key: str, column_key: str, row: Array, position: int) -> bool:
    """Whether two labels may be two names, as "Default" and "D" are: one is short for the other, or it absorbs."""
    shorter, longer = sorted([row_key.casefold(), column_key.casefold()], key=len)
    is_abbreviation = longer.startswith(shorter) and (shorter == longer or not longer.isdigit())
    return is_abbreviation or not np.delete(row, position).any()


def check_axes(frame: pd.DataFrame, values: Array, name: str, of_rates: bool) -> None:
    """Refuse a square frame in which position would pair different states, and warn if it might."""
    if frame.index.equals(frame.columns):
        return
    rows, columns = axis_keys(frame.index, frame.columns)
    if rows == columns:
        return
    if sorted(rows) == sorted(columns):
        order = [columns.index(key) for key in rows]
        raise DataError(
            f"The rows and columns of {name} list the states in different orders. Use {name}.iloc[:, {order}]."
        )
    if is_unlabelled(frame.index) or is_unlabelled(frame.columns):
        return

    differing = [k for k in range(len(rows)) if rows[k] != columns[k]]
    cause = (
        f"The rows and columns of {name} have different labels: {show(frame.index[differing])} among the rows, "
        f"where the columns have {show(frame.columns[differing])}."
    )
    relabel = f"If they are the same states, use {name}.set_axis({name}.index, axis=1)."
    is_shifted = any(rows[k] in columns or columns[k] in rows for k in differing)
    are_renamed = set(rows).isdisjoint(columns) or all(
        _may_be_one_state(rows[k], columns[k], values[k], k) for k in differing
    )
    if are_renamed and not is_shifted:
        warn(f"{cause} They were paired by position. {relabel}")
        return

    if of_rates:
        remedy = f"Give each state a row and a column, as {name}.align({name}.T, fill_value=0)[0] does."
    else:
        never_entered = [label for label, key in zip(frame.index, rows, strict=True) if key not in columns]
        remedy = (
            "A state with no column is never entered, which leaves the matrix no logarithm or root. "
            "To leave it out, and make a state with no row absorbing, "
            f"use linalg.as_stochastic({name}.drop(index={never_entered}))."
        )
    raise DataError(f"{cause} {remedy}" if is_shifted else f"{cause} {remedy} {relabel}")
