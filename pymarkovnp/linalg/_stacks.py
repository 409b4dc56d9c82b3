"""Read one matrix or a stack of them, and give results the caller's shape and labels."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymarkovnp._checks import check_memory
from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.data._labels import show
from pymarkovnp.linalg._axes import axis_keys, check_axes, is_unlabelled

_WORKING_COPIES = 10  # of a dense matrix, that a matrix function may hold


def densified(matrices: Any, name: str) -> Any:
    """A sparse matrix as an array, also within a list. Anything else is returned as it is."""
    if sparse.issparse(matrices):
        size = _WORKING_COPIES * math.prod(matrices.shape)
        check_memory(size, f"The dense form of {name}", "Merge states, or use scipy.sparse.linalg.")
        return matrices.toarray()
    if isinstance(matrices, list | tuple) and any(map(sparse.issparse, matrices)):
        return [densified(matrix, name) for matrix in matrices]
    return matrices


def read_stack(matrices: Any, name: str, of_rates: bool = False) -> Array:
    """The input as finite floats of shape (count, S, S). `of_rates` picks the remedies that suit a generator."""
    array = _read_floats(densified(matrices, name), name, of_rates)
    if array.ndim < 2 or array.shape[-1] != array.shape[-2] or array.shape[-1] == 0:
        raise DataError(f"{name} has shape {array.shape}, and is not square. {_to_square(matrices, name, of_rates)}")
    if not np.isfinite(array).all():
        place = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        if of_rates:
            hint = "A matrix with no real logarithm gets NaN from logm, and has no generator."
        else:
            hint = f"If blank cells stand for 0, use linalg.as_stochastic({name})."
        raise DataError(f"{name} holds {array[place]} at {place}. Give finite numbers. {hint}")
    stack = array.reshape(-1, *array.shape[-2:])
    members = matrices if isinstance(matrices, list | tuple) else [matrices]
    for member, values in zip(members, stack, strict=False):
        if isinstance(member, pd.DataFrame):
            check_axes(member, values, name, of_rates)
    return stack


def _read_floats(matrices: Any, name: str, of_rates: bool) -> Array:
    try:
        if not np.iscomplexobj(matrices):
            return np.asarray(matrices, dtype=float)
    except (TypeError, ValueError) as error:
        remedy = "Put any labels in a DataFrame's index and columns."
        if not of_rates:
            remedy = f"For a table with labels or text such as '91.2%' in its cells, use linalg.as_stochastic({name})."
        raise DataError(f"{name} must hold real numbers, in rows of one length ({error}). {remedy}") from error
    raise DataError(f"{name} must hold real numbers, and is complex. If that is only rounding, use np.real({name}).")


def _to_square(matrices: Any, name: str, of_rates: bool) -> str:
    """The remedy for input that is not square."""
    shape = _shape(matrices)
    if len(shape) != 2 or 0 in shape:
        return "Give a square matrix, or a stack of shape (..., S, S)."
    cause = "Each state needs a row and a column."
    if isinstance(matrices, pd.DataFrame) and not is_unlabelled(matrices.index):
        rows, columns = axis_keys(matrices.index, matrices.columns)
        if rowless := [label for label, key in zip(matrices.columns, columns, strict=True) if key not in rows]:
            cause = f"It has no row for {show(rowless)}."
    if of_rates:
        return f"{cause} A state that is never left has a row of zeros."
    if shape[0] > shape[1]:
        return f"{cause} If its columns are the origins, use linalg.as_stochastic(np.transpose({name}))."
    return f"{cause} Use linalg.as_stochastic({name}), which makes a state with no row absorbing."


def _shape(matrices: Any) -> tuple[int, ...]:
    if isinstance(matrices, list | tuple) and len(matrices) and sparse.issparse(matrices[0]):
        return (len(matrices), *matrices[0].shape)
    return np.shape(matrices)


def like(stack: Array, original: Any) -> Any:
    """A result in the shape of the input, and with its labels if it was a DataFrame."""
    result = stack.reshape(_shape(original))
    if isinstance(original, pd.DataFrame):
        return pd.DataFrame(result, index=original.index, columns=original.columns)
    return result


def reachable(links: Array) -> Array:
    """Which states lead to which, in any number of steps including none."""
    reach = links | np.eye(links.shape[-1], dtype=bool)
    for _ in range(links.shape[-1].bit_length()):
        reach = (reach.astype(np.float32) @ reach.astype(np.float32)) > 0
    return reach
