"""Critical values for pointwise intervals and simultaneous bands."""

import numpy as np
from scipy import special

from pymarkovnp._checks import check_alpha
from pymarkovnp._types import Array
from pymarkovnp.inference._forms import correlation_spectrum

_DRAWS = 4000  # they leave an error of about 1% in a 95% critical value
_FEWEST_TAIL_DRAWS = 20  # with fewer beyond it, a quantile is too far out to simulate
_NEGLIGIBLE_DIRECTION = 1e-9  # share of the largest eigenvalue


def normal_critical(alpha: float) -> float:
    """The two-sided normal critical value."""
    check_alpha(alpha)
    return float(-special.ndtri(alpha / 2))


def band_critical(covariance: Array, alpha: float, rng: np.random.Generator, draws: int = _DRAWS) -> float:
    """The 1 - alpha quantile of max |Z_k| / sd(Z_k) for a centred normal vector with this covariance.

    Points with no variance, or NaN, are left out. The result lies between the pointwise and Šidák values.
    """
    pointwise = normal_critical(alpha)
    variance = np.diag(covariance)
    keep = np.isfinite(variance) & (variance > 0)
    if keep.sum() < 2:
        return pointwise
    values, vectors = correlation_spectrum(covariance[np.ix_(keep, keep)], _NEGLIGIBLE_DIRECTION)
    if len(values) == 1:
        return pointwise
    sidak = normal_critical(-np.expm1(np.log1p(-alpha) / keep.sum()))
    if alpha * draws < _FEWEST_TAIL_DRAWS:
        return sidak
    # The symmetric root does not depend on the eigenvectors' signs, so rounding cannot change the draws.
    root = (vectors * np.sqrt(values)) @ vectors.T
    maxima = np.abs(rng.standard_normal((draws, len(root))) @ root).max(axis=1)
    return float(np.clip(np.quantile(maxima, 1 - alpha), pointwise, sidak))


def wilson_interval(estimate: Array, size: Array, critical: Array | float) -> tuple[Array, Array]:
    """Wilson's interval for a proportion at an effective sample size. It stays within [0, 1]."""
    with np.errstate(divide="ignore", invalid="ignore"):
        pull = 1 / (1 + size / critical**2)
        half = np.sqrt(np.maximum(pull * (1 - pull) * estimate * (1 - estimate), 0) + pull**2 / 4)
    centre = estimate + pull * (0.5 - estimate)
    return np.clip(centre - half, 0, estimate), np.clip(centre + half, estimate, 1)
