"""The principal logarithm of a stack of matrices, by the cheapest route that is accurate for each."""

import math

import numpy as np
import scipy.linalg

from pymarkovnp._errors import collect_warnings
from pymarkovnp._types import Array

_SERIES_RADIUS = 0.75
_MAX_CONDITION = 1e4  # of the eigenvectors; the error of diagonalising is about this times 1e-16
_BLOCK = 20_000  # numbers handled at once, so that the series works within the cache


def _norm(stack: Array) -> Array:
    return np.sqrt(np.einsum("nij,nij->n", stack, stack.conj()).real)


def principal_log(stack: Array) -> Array:
    """The real principal logarithm of each matrix in (count, S, S); all NaN where there is none."""
    logs = np.full(stack.shape, np.nan)
    step = max(_BLOCK // stack.shape[-1] ** 2, 1)
    for start in range(0, len(stack), step):
        logs[start : start + step] = _by_series(stack[start : start + step])
    rest = np.flatnonzero(np.isnan(logs[:, 0, 0]))
    if len(rest):
        logs[rest] = _by_eigenvectors(stack[rest])
    return logs


def _by_series(stack: Array) -> Array:
    """log A = 2 artanh Z with Z = (A + I)⁻¹(A − I); NaN where the series is not sure to converge fast.

    A small power of Z proves that the spectrum of A lies in the right half-plane. The series needs no
    eigenvectors, so defective matrices are no trouble, and it keeps its relative accuracy near the identity.
    """
    identity = np.eye(stack.shape[-1])
    logs = np.full(stack.shape, np.nan)
    try:
        z = np.linalg.solve(stack + identity, stack - identity)
    except np.linalg.LinAlgError:
        regular = np.linalg.det(stack + identity) != 0
        if regular.any() and not regular.all():
            logs[regular] = _by_series(stack[regular])
        return logs
    with np.errstate(over="ignore", invalid="ignore"):
        square = z @ z
        fourth = square @ square
        eighth = fourth @ fourth
        radius = _norm(eighth) ** 0.25
        near = (radius <= _SERIES_RADIUS) & (_norm(square) <= 8)
    if not near.any():
        return logs
    if not near.all():
        z, square, fourth, eighth = z[near], square[near], fourth[near], eighth[near]
    # Horner's rule in Z⁸, with cubic polynomials in Z² as coefficients (Paterson & Stockmeyer).
    blocks = math.ceil(-37 / math.log(max(radius[near].max(), 1e-30)) / 4) + 1
    powers = np.stack([np.broadcast_to(identity, z.shape), square, fourth, square @ fourth]).reshape(4, -1)
    coefficients = 2 / (2 * np.arange(4 * blocks).reshape(blocks, 4) + 1)
    total = (coefficients[-1] @ powers).reshape(z.shape)
    for row in coefficients[-2::-1]:
        total = total @ eighth
        total += (row @ powers).reshape(z.shape)
    logs[near] = z @ total
    return logs


def _by_eigenvectors(stack: Array) -> Array:
    logs = np.full(stack.shape, np.nan)
    values, vectors = np.linalg.eig(stack)
    size = np.abs(values)
    exists = ~((values.real <= 0) & (np.abs(values.imag) <= 1e-12 * size)).any(axis=1)
    # Rounding moves a defective zero eigenvalue far from zero, so singular values decide.
    doubtful = exists & (size.min(axis=1) < 1e-2 * size.max(axis=1))
    exists[doubtful] = np.linalg.matrix_rank(stack[doubtful]) == stack.shape[-1]
    index = np.flatnonzero(exists & (np.abs(np.linalg.det(vectors)) > 1e-100))
    inverse = np.linalg.inv(vectors[index])
    sound = _norm(inverse) * math.sqrt(stack.shape[-1]) < _MAX_CONDITION
    index, inverse = index[sound], inverse[sound]
    logs[index] = ((vectors[index] * np.log(values[index])[:, None, :]) @ inverse).real
    for k in np.flatnonzero(exists & np.isnan(logs[:, 0, 0])):
        logs[k] = _by_schur(stack[k], values[k])
    return logs


def _by_schur(matrix: Array, values: Array) -> Array | float:
    """The safe route, for a defective or ill-conditioned matrix. The answer must pass its own check."""
    # Rounding splits a defective negative eigenvalue into a pair just off the axis.
    if ((values.real < 0) & (np.abs(values.imag) < 1e-3 * np.abs(values))).any():
        return np.nan
    with collect_warnings(mute_libraries=True), np.errstate(all="ignore"):
        log = scipy.linalg.logm(matrix)
        if not np.isfinite(log).all() or np.abs(log.imag).max() > 1e-8 * np.abs(log).max():
            return np.nan
        residual = np.linalg.norm(scipy.linalg.expm(log.real) - matrix)
    return log.real if residual <= 1e-6 * np.linalg.norm(matrix) else np.nan
