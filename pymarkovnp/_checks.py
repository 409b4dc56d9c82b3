"""Checks on arguments, with messages that read the same in every model."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array, Seed

MAX_STATES = 200
MAX_STRATA = 200
MAX_BYTES = 4 * 2**30


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse a value that is not one of `choices`."""
    if not (value is None or np.isscalar(value)) or value not in choices:
        raise DataError(f"{name}={value!r} is not known. Use one of {', '.join(map(repr, choices))}.")


def check_alpha(alpha: float) -> None:
    """Refuse an error rate outside (0, 1)."""
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise DataError(f"alpha={alpha!r} must lie between 0 and 1. Use 0.05 for 95% confidence.")


def whole_as_int(value: Any) -> Any:
    """A whole float as an int, since R's numbers are all doubles; anything else as it is."""
    return int(value) if isinstance(value, float | np.floating) and float(value).is_integer() else value


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int, refusing anything but a whole number of at least `minimum`."""
    value = whole_as_int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise DataError(f"{name}={value!r} must be a whole number of at least {minimum}.")
    return int(value)


def refuse_both_names(name: str, is_given: bool) -> None:
    """Refuse `groups` together with the other name that a test has for it."""
    if is_given:
        raise DataError(f"groups= and {name}= are two names for one argument. Give only groups=.")


def check_memory(n_values: float, what: str, remedy: str) -> None:
    """Refuse, before any work, a request that would hold more than MAX_BYTES of floats."""
    if 8 * n_values > MAX_BYTES:
        raise DataError(
            f"{what} would need about {8 * n_values / 2**30:,.1f} GiB, over the limit of "
            f"{MAX_BYTES / 2**30:g} GiB for one request. {remedy}"
        )


def read_floats(name: str, values: Any) -> Array:
    """A copy of an argument as an array of floats, with no NaN."""
    try:
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must hold numbers in a rectangular array: {error}.") from error
    if np.isnan(numbers).any():
        raise DataError(f"{name} has a missing value. Give a number for every point.")
    return numbers


def read_probabilities(q: Any, closed: bool = True) -> Array:
    """Probabilities in [0, 1], or in (0, 1)."""
    levels = read_floats("q", q)
    outside = (levels < 0) | (levels > 1) if closed else (levels <= 0) | (levels >= 1)
    if outside.any():
        raise DataError(f"q={levels[outside][0]:g} must lie between 0 and 1. For the median, use 0.5.")
    return levels


def random_generator(seed: Seed) -> np.random.Generator:
    """Turn a `seed=` argument into a Generator."""
    try:
        return np.random.default_rng(whole_as_int(seed))
    except (TypeError, ValueError) as error:
        raise DataError(f"seed={seed!r} must be a non-negative int or a numpy Generator.") from error
