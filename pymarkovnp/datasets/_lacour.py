"""The Metropolis chains of Lacour (2006), section 3.3."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import pandas as pd

from pymarkovnp._checks import check_choice, check_count, check_memory, random_generator
from pymarkovnp._errors import DataError
from pymarkovnp._types import Seed

# For each law, its density up to a constant, and the standard deviation of a proposed step.
_TARGETS: dict[str, tuple[Callable[[float], float], float]] = {
    "gamma": (lambda x: x * math.exp(-1.5 * x) if x > 0 else 0.0, 1.0),
    "exponential": (lambda x: math.exp(-0.7 * x) if x > 0 else 0.0, 1.0),
    "gaussian": (lambda x: math.exp(-0.5 * x * x), 1.0),
    "beta": (lambda x: x * (1 - x) ** 2 if 0 < x < 1 else 0.0, 0.2),
    "cauchy": (lambda x: 1 / (1 + x * x), 1.0),
}


def stationary_law(law: str) -> Any:
    """A chain's stationary law, as a frozen SciPy distribution."""
    from scipy import stats

    family, arguments = {
        "gamma": (stats.gamma, (2, 0, 1 / 1.5)),
        "exponential": (stats.expon, (0, 1 / 0.7)),
        "gaussian": (stats.norm, ()),
        "beta": (stats.beta, (2, 3)),
        "cauchy": (stats.cauchy, ()),
    }[law]
    return family(*arguments)


def simulate_lacour(
    n: int = 1000, law: str = "gaussian", *, start: float | None = None, seed: Seed = None
) -> pd.DataFrame:
    """Simulate one of the random-walk Metropolis chains of Lacour (2006).

    A rejected proposal repeats the last value, so these chains have a stationary density but no
    transition density.

    Parameters
    ----------
    n : int
        The length of the series.
    law : {"gaussian", "gamma", "exponential", "beta", "cauchy"}
        The stationary law: standard normal; gamma with shape 2 and rate 1.5; exponential with rate 0.7;
        beta(2, 3); or standard Cauchy. Proposals are normal, with standard deviation 0.2 for the beta
        law and 1 for the others.
    start : float, optional
        The first value. By default it is drawn from the law, so that the chain is stationary.
    seed : int or Generator, optional
        The source of randomness.

    Returns
    -------
    DataFrame
        One column, ``x``.
    """
    n = check_count("n", n)
    check_choice("law", law, _TARGETS)
    check_memory(12 * n, f"A series of {n:,} values", "Simulate it in parts, with start=.")
    rng = random_generator(seed)
    density, step = _TARGETS[law]
    if start is not None and not (isinstance(start, Real) and density(float(start)) > 0):
        raise DataError(f"start={start!r} is not a value that the {law} law takes. Give one inside its support.")
    state = float(stationary_law(law).rvs(random_state=rng) if start is None else start)
    moves = step * rng.standard_normal(n - 1)
    draws = rng.random(n - 1)
    height = density(state)
    path = [state]
    for move, draw in zip(moves.tolist(), draws.tolist(), strict=True):
        proposed = density(state + move)
        if draw * height < proposed:
            state += move
            height = proposed
        path.append(state)
    return pd.DataFrame({"x": path})
