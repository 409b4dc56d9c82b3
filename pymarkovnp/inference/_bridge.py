"""The distribution of the largest absolute value of a Brownian bridge on [0, ½]."""

from functools import lru_cache

import numpy as np
from scipy import optimize, special

_SURELY_LEFT = 0.1  # the chance of staying within a narrower strip is below 1e-26
_NEVER_LEFT = 40.0  # the chance of leaving a wider one underflows
_REFLECTIONS = 60  # the next term is below 1e-32, even for the narrowest strip
_BRACKET = (0.05, 30.0)  # the tail is 1 at one end and 0 at the other


def bridge_tail(c: float) -> float:
    """The chance that the bridge leaves [-c, c] by time ½.

    This is the reflection series for a path with a given value at ½, averaged over that value.
    """
    if c < _SURELY_LEFT:
        return 1.0
    if c >= _NEVER_LEFT:
        return 0.0
    k = np.arange(1, _REFLECTIONS + 1)
    inside = special.ndtr(-2 * c * (k - 1)) - special.ndtr(-2 * c * (k + 1))
    terms = (-1.0) ** (k + 1) * np.exp(-2 * (k * c) ** 2) * inside
    ends_outside = 2 * special.ndtr(-2 * c)
    return float(np.clip(ends_outside + 2 * terms.sum(), 0, 1))


@lru_cache(maxsize=64)
def bridge_critical(alpha: float) -> float:
    """The value that the bridge exceeds in size, by time ½, with chance `alpha`."""
    return float(optimize.brentq(lambda c: bridge_tail(c) - alpha, *_BRACKET, xtol=1e-14))
