"""The public matrix functions."""

from numbers import Real
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from pymarkovnp._checks import check_choice
from pymarkovnp._errors import DataError, NoLogarithmWarning, warn
from pymarkovnp._types import Array
from pymarkovnp.linalg._generators import METHODS, to_generator
from pymarkovnp.linalg._logarithm import principal_log
from pymarkovnp.linalg._mistakes import check_for_expm, check_for_logm, check_for_regularize, checked_stochastic
from pymarkovnp.linalg._stacks import like, read_stack

_NEGATIVE = -1e-12  # a root's entry above this is 0 but for rounding


def exponential(stack: Array) -> Array:
    """The exponential of each matrix in (count, S, S), passing NaN matrices through."""
    result = np.full(stack.shape, np.nan)
    known = ~np.isnan(stack).any(axis=(1, 2))
    if known.any():
        result[known] = scipy.linalg.expm(stack[known])
    return result


def reported_log(stack: Array) -> Array:
    """The principal logarithms, with a warning for those that do not exist."""
    logs = principal_log(stack)
    lacking = np.flatnonzero(np.isnan(logs[:, 0, 0]))
    if len(lacking):
        which = "The matrix has"
        if len(stack) > 1:
            which = f"{len(lacking):,} of {len(stack):,} matrices (the first at position {lacking[0]}) have"
        warn(
            f"{which} an eigenvalue that is zero or negative, and so no real principal logarithm. "
            "The result there is NaN.",
            NoLogarithmWarning,
        )
    return logs


def logm(A: ArrayLike) -> Any:
    """Take the real principal logarithm of a matrix, or of each in a stack.

    Parameters
    ----------
    A : array_like of shape (..., S, S), or DataFrame
        Real square matrices.

    Returns
    -------
    ndarray or DataFrame
        The logarithms. A matrix with an eigenvalue that is zero or negative has none: its result is
        all NaN, and a `~pymarkovnp.NoLogarithmWarning` says so.
    """
    stack = read_stack(A, "A")
    check_for_logm(stack, "A")
    return like(reported_log(stack), A)


def expm(Q: ArrayLike) -> Any:
    """Take the exponential of a matrix, or of each in a stack.

    Parameters
    ----------
    Q : array_like of shape (..., S, S), or DataFrame
        Real square matrices, such as generators multiplied by a length of time.

    Returns
    -------
    ndarray or DataFrame
        The exponentials.
    """
    stack = read_stack(Q, "Q", of_rates=True)
    check_for_expm(stack, "Q")
    return like(exponential(stack), Q)


def regularize(B: ArrayLike, method: str = "weighted") -> Any:
    """Turn a matrix logarithm into a generator.

    Parameters
    ----------
    B : array_like of shape (..., S, S), or DataFrame
        Logarithms of transition matrices.
    method : {"weighted", "diagonal", "projection"}
        The first two set negative off-diagonal entries to zero, then restore the zero row sums by
        changing every entry in proportion to its size, or the diagonal alone. The third finds the
        nearest generator in the Frobenius norm.

    Returns
    -------
    ndarray or DataFrame
        Matrices with non-negative off-diagonal entries and rows that sum to zero.
    """
    check_choice("method", method, METHODS)
    stack = read_stack(B, "B", of_rates=True)
    check_for_regularize(stack, "B", method)
    return like(to_generator(stack, method), B)


def matrix_root(P: ArrayLike, n: float, regularization: str = "weighted") -> Any:
    """Find a transition matrix whose `n`-th power is `P`, such as a monthly one from a yearly one.

    Parameters
    ----------
    P : array_like of shape (..., S, S), or DataFrame
        Transition matrices; rows are the origins. `as_stochastic` makes one from a published table.
    n : float
        The number of short steps in one step of `P`.
    regularization : {"weighted", "diagonal", "projection"}
        How to mend a logarithm whose root has negative entries; see `regularize`.

    Returns
    -------
    ndarray or DataFrame
        The principal root where that is a transition matrix. Otherwise the root of the regularised
        logarithm, with a warning that gives the error of its `n`-th power. NaN, with a warning,
        where there is no real logarithm.
    """
    check_choice("regularization", regularization, METHODS)
    if isinstance(n, bool) or not isinstance(n, Real) or not 0 < float(n) < np.inf:
        raise DataError(f"n={n!r} must be a number above zero, such as 12 for months in a year.")
    stack = checked_stochastic(read_stack(P, "P"), "P")
    if n == 1:
        return like(stack, P)
    logs = reported_log(stack)
    roots = exponential(logs / float(n))
    negative = (roots < _NEGATIVE).any(axis=(1, 2))
    if negative.any():
        generators = to_generator(logs[negative], regularization)
        roots[negative] = exponential(generators / float(n))
        error = np.abs(exponential(generators) - stack[negative]).max()
        warn(
            "The principal root has negative entries, so the root of a regularised logarithm is returned. "
            f"Its power {n:g} differs from P by up to {error:.2g}."
        )
    roots = np.maximum(roots, 0)
    return like(roots / roots.sum(axis=-1, keepdims=True), P)
