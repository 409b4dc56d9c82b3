"""Pair the user's values with the user's states, and tabulate the answers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_memory
from pymarkovnp._errors import DataError, NoDataWarning, warn
from pymarkovnp._types import Array
from pymarkovnp.report._frames import attach
from pymarkovnp.results.series._law import Law, NextValues
from pymarkovnp.terms._series import SeriesData

GRID_SIZE = 25  # points in a default table
_WORKSPACE = 24  # floats that are held at once for each answer


def warn_no_data(unknown: Array, what: str = "points") -> None:
    """Warn if any answer is NaN."""
    if count := np.count_nonzero(unknown):
        warn(
            f"There are no data near {count:,} of the {unknown.size:,} {what} asked for, so the answer there is NaN. "
            "An array is read on the scale of the formula's terms, and a dict on that of the columns.",
            NoDataWarning,
        )


def pair_up(name: str, value_shape: tuple[int, ...], state_shape: tuple[int, ...]) -> Array:
    """For each answer, in the shape in which values and states broadcast, the position of its state."""
    try:
        shape = np.broadcast_shapes(value_shape, state_shape)
    except ValueError as error:
        raise DataError(
            f"{name} has points of shape {value_shape} and given of shape {state_shape}, which do not broadcast. "
            f"For every combination, give {name} a new axis: {name}[:, None]."
        ) from error
    check_memory(_WORKSPACE * np.prod(shape, dtype=float), f"A result of shape {shape}", "Ask for it in parts.")
    positions = np.arange(np.prod(state_shape, dtype=int)).reshape(state_shape)
    return np.broadcast_to(positions, shape)


def from_given(
    data: SeriesData, law: Law, given: Any, name: str = "y", value_shape: tuple[int, ...] = ()
) -> tuple[NextValues, tuple[int, ...]]:
    """The distributions from `given`, repeated to broadcast with some values; and the answer's shape."""
    numeric, stratum = data.given(given)
    position = pair_up(name, value_shape, stratum.shape)
    next_values = law.at(numeric.reshape(-1, numeric.shape[-1]), stratum.ravel())
    warn_no_data(~next_values.known, "states")
    return next_values.take(position.ravel()), position.shape


def squeeze(values: Array) -> Any:
    """Drop the last axis if it has one entry. A single number becomes a scalar."""
    return values[..., 0][()] if values.shape[-1] == 1 else values


def repeat_beside(frame: pd.DataFrame, columns: Mapping[str, Any] | pd.DataFrame) -> pd.DataFrame:
    """The user's `frame` before a result that has equally many rows for each of its own."""
    result = pd.DataFrame(columns)
    rows = np.arange(len(frame)).repeat(len(result) // len(frame))
    return attach(frame.iloc[rows], result)


def read_flat(name: str, values: Array) -> Array:
    """Refuse a `y` or a `q` that is not one value or a flat list."""
    if values.ndim > 1 or values.size == 0:
        raise DataError(f"{name} has shape {values.shape}. Give one value or a flat list, used at every point of at.")
    return values.ravel()
