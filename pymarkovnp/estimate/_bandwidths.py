"""Read a `bandwidth=` argument, and measure the spread that automatic bandwidths scale with."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array


def read_bandwidths(bandwidth: Any, terms: Sequence[str], name: str = "bandwidth") -> Array:
    """One bandwidth for each numeric term, with NaN where it is to be chosen. Infinity is allowed."""
    if not isinstance(bandwidth, Mapping):
        return np.full(len(terms), _read_one(bandwidth, name))
    by_term = {str(key).replace(" ", ""): value for key, value in bandwidth.items()}
    keys = [term.replace(" ", "") for term in terms]
    if unknown := [key for key in by_term if key not in keys]:
        raise DataError(f"{name} names {unknown[0]!r}, which is not among the numeric terms {list(terms)}.")
    return np.array([_read_one(by_term.get(key, "auto"), f"{name}[{key!r}]") for key in keys])


def _read_one(value: Any, name: str) -> float:
    if isinstance(value, str) and value == "auto":
        return np.nan
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) > 0:
        raise DataError(f"{name}={value!r} cannot be used. Give a number above zero, or 'auto'.")
    return float(value)


def spread(x: Array) -> float:
    """The smaller of the standard deviation and the scaled interquartile range, unless ties make that 0."""
    low, high = np.percentile(x, [25, 75])
    deviation = float(np.std(x))
    return min(deviation, float(high - low) / 1.349) if high > low else deviation
