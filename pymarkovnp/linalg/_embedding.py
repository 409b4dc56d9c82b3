"""Decide whether a transition matrix comes from a chain in continuous time."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymarkovnp._types import Array
from pymarkovnp.linalg._functions import exponential
from pymarkovnp.linalg._generators import to_generator
from pymarkovnp.linalg._logarithm import principal_log
from pymarkovnp.linalg._mistakes import checked_stochastic
from pymarkovnp.linalg._stacks import like, reachable, read_stack

_MAX_BRANCHES = 10_000  # of the logarithm, which are tried one by one
_LOG_ERROR = 1e-10  # the relative error allowed in a logarithm
_LEAST_LOG_SIZE = 1e-3  # that of a smaller one comes from the rounding of the matrix, and does not shrink
_DISTINCT = 1e-7  # rounding can split a double eigenvalue by about this much
_UNIT = 1e-9  # an eigenvalue this near 1 is 1


@dataclass(frozen=True, eq=False)
class Embeddability:
    """Whether P = exp(Q) for a generator Q. For a stack, each attribute is an array over the stack.

    Attributes
    ----------
    embeddable : bool or None
        None when repeated eigenvalues or too many branches of the logarithm leave it undecided.
    reason : str
        The ground for the verdict.
    generator : ndarray or DataFrame
        Such a Q if one was found; otherwise the generator nearest to the principal logarithm, or NaN.
    distance : float
        The largest entry of ``abs(expm(generator) - P)``.
    """

    embeddable: Any
    reason: Any
    generator: Any
    distance: Any

    def __bool__(self) -> bool:
        return bool(np.all(np.asarray(self.embeddable, dtype=bool)))


def _is_generator(log: Array) -> bool:
    rates = log[~np.eye(len(log), dtype=bool)]
    rounding = _LOG_ERROR * max(np.abs(log).max(), _LEAST_LOG_SIZE)
    return bool((rates >= -rounding).all())


def _decide(matrix: Array, log: Array) -> tuple[bool | None, str, Array]:
    """The verdict, its reason, and the logarithm that comes nearest to being a generator."""
    if _is_generator(log) and not np.isnan(log[0, 0]):
        return True, "The principal logarithm is a generator.", log
    sign, log_determinant = np.linalg.slogdet(matrix)
    if sign <= 0 or np.linalg.matrix_rank(matrix) < len(matrix):
        return False, "The determinant is not positive.", log
    if (reachable(matrix > 0) & (matrix == 0)).any():
        return False, "A state can be reached in several steps but has probability 0 in one.", log
    if log_determinant > np.log(np.diag(matrix)).sum() + _LOG_ERROR:
        return False, "The determinant exceeds the product of the diagonal.", log
    # A generator's eigenvalues have imaginary parts of at most its trace in size, which is -log det P.
    if -log_determinant < np.pi:
        return False, "Only the principal logarithm could be a generator, and it has a negative rate.", log
    return _search_branches(matrix, log, log_determinant)


def _search_branches(matrix: Array, log: Array, log_determinant: float) -> tuple[bool | None, str, Array]:
    """Try the other real logarithms, which add whole turns to each pair of complex eigenvalues."""
    values, vectors = np.linalg.eig(matrix)
    apart = np.abs(values[:, None] - values) > _DISTINCT
    simple = apart.sum(axis=1) == len(values) - 1
    if (simple & (values.imag == 0) & (values.real < 0)).any():
        return False, "A negative eigenvalue occurs only once, so there is no real logarithm.", log
    pairs = np.flatnonzero(values.imag > 0)
    most = math.floor((np.pi - log_determinant) / (2 * np.pi))
    can_be_listed = (simple | (np.abs(values - 1) < _UNIT)).all()
    if not can_be_listed or (2 * most + 1) ** len(pairs) > _MAX_BRANCHES:
        return None, "The principal logarithm is no generator, and the other logarithms are too many to try.", log
    inverse = np.linalg.inv(vectors)
    turns = [-4 * np.pi * np.outer(vectors[:, k], inverse[k]).imag for k in pairs]
    for branch in itertools.product(range(-most, most + 1), repeat=len(pairs)):
        other = log + sum(count * turn for count, turn in zip(branch, turns, strict=True))
        if _is_generator(other):
            return True, "A logarithm other than the principal one is a generator.", other
    return False, "Every real logarithm has a negative rate.", log


def embeddability(P: ArrayLike) -> Embeddability:
    """Decide whether a transition matrix is the exponential of a generator.

    An embeddable matrix has a transition matrix for every fraction of its step.

    Parameters
    ----------
    P : array_like of shape (..., S, S), or DataFrame
        Transition matrices; rows are the origins.

    Returns
    -------
    Embeddability
        The verdict, its reason, the generator or the nearest one, and how far that is from `P`.
    """
    stack = checked_stochastic(read_stack(P, "P"), "P")
    logs = principal_log(stack)
    verdicts = np.empty(len(stack), dtype=object)
    reasons = np.empty(len(stack), dtype=object)
    for k, matrix in enumerate(stack):
        verdicts[k], reasons[k], logs[k] = _decide(matrix, logs[k])
    generators = to_generator(logs, "projection")
    distances = np.abs(exponential(generators) - stack).max(axis=(1, 2))
    generator = like(generators, P)
    shape = generator.shape[:-2]
    return Embeddability(
        verdicts.reshape(shape)[()], reasons.reshape(shape)[()], generator, distances.reshape(shape)[()]
    )
