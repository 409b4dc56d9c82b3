"""Quadratic forms with a χ² limit."""

import numpy as np
from scipy import special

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


def rescaled_chi2(statistic: float, df: int, factor: float, dof: float) -> float:
    """The χ² value with the tail of statistic / factor, when the factor is estimated on `dof` degrees of freedom."""
    pvalue = special.fdtrc(df, dof, statistic / factor / df)
    return float(special.chdtri(df, pvalue)) if pvalue > 1e-300 else statistic / factor
