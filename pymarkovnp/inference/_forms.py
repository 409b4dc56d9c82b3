"""Quadratic forms with a χ² limit."""

import numpy as np
from scipy import special

from pymarkovnp._types import TINY, Array

_RANK_TOLERANCE = 1e-8  # share of the largest eigenvalue below which one is rounding error


def correlation_spectrum(covariance: Array, tolerance: float) -> tuple[Array, Array]:
    """The eigenvalues of the correlation matrix that exceed a share of the largest, and their vectors."""
    scale = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    large = values > tolerance * values.max()
    return values[large], vectors[:, large]


def chi2_form(deviation: Array, covariance: Array, tolerance: float = _RANK_TOLERANCE) -> tuple[float, int]:
    """Return d' V⁻ d and the rank of V, which is the degrees of freedom.

    The rank is judged on the correlation matrix, so that it does not depend on units.
    """
    variance = np.diag(covariance)
    keep = variance > 0
    if not keep.any():
        return 0.0, 0
    values, vectors = correlation_spectrum(covariance[np.ix_(keep, keep)], tolerance)
    projected = vectors.T @ (deviation[keep] / np.sqrt(variance[keep]))
    return float(np.sum(projected**2 / values)), len(values)


def rescaled_chi2(statistic: float, df: int, factor: float, dof: float) -> float:
    """The χ² value with the tail of statistic / factor, when the factor is estimated on `dof` degrees of freedom."""
    pvalue = special.fdtrc(df, dof, statistic / factor / df)
    return float(special.chdtri(df, pvalue)) if pvalue > TINY else statistic / factor
