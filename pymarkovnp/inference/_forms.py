"""Quadratic forms with a χ² limit."""

import numpy as np

from pymarkovnp._types import Array


def chi2_form(deviation: Array, covariance: Array, tolerance: float = 1e-8) -> tuple[float, int]:
    """Return d' V⁻ d and the rank of V, which is the degrees of freedom.

    The rank is judged on the correlation matrix, so that it does not depend on units.
    """
    variance = np.diag(covariance)
    keep = variance > 0
    if not keep.any():
        return 0.0, 0
    scale = np.sqrt(variance[keep])
    values, vectors = np.linalg.eigh(covariance[np.ix_(keep, keep)] / np.outer(scale, scale))
    large = values > tolerance * values.max()
    projected = vectors[:, large].T @ (deviation[keep] / scale)
    return float(np.sum(projected**2 / values[large])), int(large.sum())
