"""Join the user's columns to those of a result."""

from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd


def make_room(frame: pd.DataFrame, taken: Collection[Any]) -> pd.DataFrame:
    """`frame` with a default index, and the prefix ``at_`` on each column whose name is `taken`."""
    names: dict[Any, str] = {}
    for name in frame.columns:
        if name in taken:
            free = f"at_{name}"
            while free in frame.columns or free in taken or free in names.values():
                free = f"at_{free}"
            names[name] = free
    return (frame.rename(columns=names) if names else frame).reset_index(drop=True)


def attach(frame: pd.DataFrame, columns: Mapping[str, Any] | pd.DataFrame) -> pd.DataFrame:
    """The user's `frame` followed, row by row, by a result's `columns`, which keep their names."""
    result = pd.DataFrame(columns).reset_index(drop=True)
    return pd.concat([make_room(frame, result.columns), result], axis=1)
