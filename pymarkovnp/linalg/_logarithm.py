"""The principal logarithm of a stack of matrices, by the cheapest route that is accurate for each."""

import math

import numpy as np
import scipy.linalg

from pymarkovnp._errors import collect_warnings
from pymarkovnp._types import Array

_BLOCK = 20_000  # numbers handled at once, so that the series works within the cache

# The series.
_SERIES_RADIUS = 0.75  # of Z²; beyond it, diagonalising is cheaper
_LEAST_RADIUS = 1e-30  # stands in for 0 under a logarithm
_MAX_SQUARE_NORM = 8.0  # with a larger Z², the first terms are large and cancel
_LOG_ROUNDING = -37.0  # the log of a term that is lost in rounding

# Diagonalising.
_MAX_CONDITION = 1e4  # of the eigenvectors; the error of diagonalising is about this times 1e-16
_LEAST_DETERMINANT = 1e-100  # of the eigenvectors; with less, they may have no inverse
_ON_AXIS = 1e-12  # an imaginary part below this share of an eigenvalue is rounding error
_NEAR_SINGULAR = 1e-2  # rounding can move a defective zero eigenvalue up to this share of the largest

# Schur's method.
_NEAR_AXIS = 1e-3  # rounding splits a defective negative eigenvalue into a pair this near the axis
_MAX_IMAGINARY = 1e-8  # share of the logarithm
_MAX_RESIDUAL = 1e-6  # share of the matrix, in the logarithm's exponential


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
        near = (radius <= _SERIES_RADIUS) & (_norm(square) <= _MAX_SQUARE_NORM)
    if not near.any():
        return logs
    if not near.all():
        z, square, fourth, eighth = (power[near] for power in (z, square, fourth, eighth))
    # Horner's rule in Z⁸, with cubic polynomials in Z² as coefficients (Paterson & Stockmeyer).
    terms = _LOG_ROUNDING / math.log(max(radius[near].max(), _LEAST_RADIUS))
    blocks = math.ceil(terms / 4) + 1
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
    on_cut = (values.real <= 0) & (np.abs(values.imag) <= _ON_AXIS * size)
    exists = ~on_cut.any(axis=1)
    doubtful = exists & (size.min(axis=1) < _NEAR_SINGULAR * size.max(axis=1))  # singular values decide
    exists[doubtful] = np.linalg.matrix_rank(stack[doubtful]) == stack.shape[-1]
    index = np.flatnonzero(exists & (np.abs(np.linalg.det(vectors)) > _LEAST_DETERMINANT))
    inverse = np.linalg.inv(vectors[index])
    sound = _norm(inverse) * math.sqrt(stack.shape[-1]) < _MAX_CONDITION
    index = index[sound]
    logs[index] = ((vectors[index] * np.log(values[index])[:, None, :]) @ inverse[sound]).real
    for k in np.flatnonzero(exists & np.isnan(logs[:, 0, 0])):
        logs[k] = _by_schur(stack[k], values[k])
    return logs


def _by_schur(matrix: Array, values: Array) -> Array | float:
    """The safe route, for a defective or ill-conditioned matrix. The answer must pass its own check."""
    if ((values.real < 0) & (np.abs(values.imag) < _NEAR_AXIS * np.abs(values))).any():
        return np.nan
    with collect_warnings(mute_libraries=True), np.errstate(all="ignore"):
        log = scipy.linalg.logm(matrix)
        if not np.isfinite(log).all() or np.abs(log.imag).max() > _MAX_IMAGINARY * np.abs(log).max():
            return np.nan
        residual = np.linalg.norm(scipy.linalg.expm(log.real) - matrix)
    return log.real if residual <= _MAX_RESIDUAL * np.linalg.norm(matrix) else np.nan
