"""The distribution of the largest absolute value of a Brownian bridge on [0, ½]."""

from functools import lru_cache

import numpy as np
from scipy import optimize, special


def bridge_tail(c: float) -> float:
    """The chance that the bridge leaves [-c, c] by time ½.

    This is the reflection series for a path with a given value at ½, averaged over that value.
    """
    if c < 0.1:  # the chance of staying inside is below 1e-26
        return 1.0
    k = np.arange(1, 61)
    inside = special.ndtr(-2 * c * (k - 1)) - special.ndtr(-2 * c * (k + 1)) if c < 40 else 0.0
    terms = (-1.0) ** (k + 1) * np.exp(-2 * (k * min(c, 40)) ** 2) * inside
    return float(np.clip(2 * special.ndtr(-2 * c) + 2 * terms.sum(), 0, 1))


@lru_cache(maxsize=64)
def bridge_critical(alpha: float) -> float:
    """The value that the bridge exceeds in size, by time ½, with chance `alpha`."""
    return float(optimize.brentq(lambda c: bridge_tail(c) - alpha, 0.05, 30, xtol=1e-14))
