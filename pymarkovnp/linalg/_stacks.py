"""Read one matrix or a stack of them, and give results the caller's shape and labels."""

from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError, warn
from pymarkovnp._types import Array


def read_stack(matrices: Any, name: str) -> Array:
    """The input as finite floats of shape (count, S, S)."""
    if isinstance(matrices, pd.DataFrame):
        rows, columns = list(matrices.index), list(matrices.columns)
        if (
            rows != columns
            and sorted(map(str, rows)) == sorted(map(str, columns))
            and (list(map(str, rows)) != list(map(str, columns)))
        ):
            raise DataError(f"The rows and columns of {name} list the states in different orders. Reindex one.")
    try:
        if np.iscomplexobj(matrices):
            raise TypeError("it is complex")
        array = np.asarray(matrices, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must hold real numbers ({error}).") from error
    if array.ndim < 2 or array.shape[-1] != array.shape[-2] or array.shape[-1] == 0:
        raise DataError(f"{name} has shape {array.shape}. Give a square matrix, or a stack of shape (..., S, S).")
    if not np.isfinite(array).all():
        place = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        raise DataError(f"{name} holds {array[place]} at {place}. Give finite numbers.")
    return array.reshape(-1, *array.shape[-2:])


def read_stochastic(matrices: Any, name: str) -> Array:
    """A stack of transition matrices. Rows that miss 1 by rounding are rescaled, with a warning."""
    stack = read_stack(matrices, name)
    if (stack < -1e-12).any():
        raise DataError(f"{name} holds {stack.min():g}, so it is no transition matrix. Give probabilities.")
    sums = stack.sum(axis=-1, keepdims=True)
    miss = np.abs(sums - 1).max(initial=0)
    if miss > 0.005:
        worst = sums.flat[np.abs(sums - 1).argmax()]
        raise DataError(f"A row of {name} sums to {worst:g}. Divide each row by its sum; rows are the origins.")
    if miss > 1e-9:
        warn(f"The rows of {name} miss a sum of 1 by up to {miss:.1g}, and were rescaled.")
    return np.maximum(stack, 0) / sums


def like(stack: Array, original: Any) -> Any:
    """A result in the shape of the input, and with its labels if it was a DataFrame."""
    result = stack.reshape(np.shape(original))
    if isinstance(original, pd.DataFrame):
        return pd.DataFrame(result, index=original.index, columns=original.columns)
    return result


def reachable(links: Array) -> Array:
    """Which states lead to which, in any number of steps including none."""
    reach = links | np.eye(links.shape[-1], dtype=bool)
    for _ in range(links.shape[-1].bit_length()):
        reach = (reach.astype(np.float32) @ reach.astype(np.float32)) > 0
    return reach
