"""Turn a matrix logarithm into a generator."""

import numpy as np

from pymarkovnp._types import Array

METHODS = ("weighted", "diagonal", "projection")


def to_generator(logs: Array, method: str) -> Array:
    """Give each matrix in (..., S, S) non-negative off-diagonal entries and zero row sums."""
    diagonal = np.eye(logs.shape[-1], dtype=bool)
    if method == "projection":
        rates = _project(logs, diagonal)
    else:
        rates = np.where(diagonal, logs, np.maximum(logs, 0))  # Aurouet & Patilea, Algorithm 1, step S1
        if method == "weighted":  # step S2'; a row of zeros stays as it is
            size = np.abs(rates).sum(axis=-1, keepdims=True)
            excess = rates.sum(axis=-1, keepdims=True)
            rates = rates - np.abs(rates) * excess / np.where(size > 0, size, 1)
    rates = np.where(diagonal, 0, np.maximum(rates, 0))
    return rates - diagonal * rates.sum(axis=-1, keepdims=True)  # step S2; for the others, only rounding


def _project(logs: Array, diagonal: Array) -> Array:
    """The nearest generator in the Frobenius norm: lower each row by the one shift that makes it sum to 0.

    The shift is the mean of the diagonal and the entries that stay positive, which is the largest
    mean of the diagonal with the row's k greatest other entries.
    """
    ordered = -np.sort(np.where(diagonal, np.inf, -logs), axis=-1)[..., :-1]
    own = np.diagonal(logs, axis1=-2, axis2=-1)[..., None]
    totals = np.cumsum(np.concatenate([own, ordered], axis=-1), axis=-1)
    means = totals / np.arange(1, logs.shape[-1] + 1)
    return logs - means.max(axis=-1, keepdims=True)
