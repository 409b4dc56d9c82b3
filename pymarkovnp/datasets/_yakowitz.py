"""The two chains of Yakowitz (1979), section 3."""

import math

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_choice, check_count, check_memory, random_generator
from pymarkovnp._types import Seed
from pymarkovnp.datasets._common import BURN_IN, after_burn_in


def simulate_yakowitz(n: int = 10_000, design: str = "power", *, seed: Seed = None) -> pd.DataFrame:
    """Simulate a chain from Yakowitz (1979).

    Parameters
    ----------
    n : int
        Length of the series.
    design : {"power", "sine"}
        ``"power"`` is the paper's (3.1): after x, the next value is normal with mean ``sign(x) * abs(x)**0.8`` and
        standard deviation ``0.25 / (1 + exp(x))``. ``"sine"`` is (3.4): the next value is ``sin(pi * x)``, to which
        one step in five adds a uniform draw from [-1/2, 1/2].
    seed : int or numpy.random.Generator, optional
        Source of randomness.

    Returns
    -------
    DataFrame
        Columns ``time`` and ``x``. The chain starts at 1, and its first 200 steps are discarded.
    """
    n = check_count("n", n)
    check_choice("design", design, ("power", "sine"))
    check_memory(6 * n, f"A series of {n:,} values", "Ask for a shorter one.")
    rng = random_generator(seed)
    size = n + BURN_IN
    path = np.empty(size)
    x = 1.0
    if design == "power":
        for t, noise in enumerate(rng.standard_normal(size).tolist()):
            mean = math.copysign(abs(x) ** 0.8, x)
            path[t] = x = mean + noise * 0.25 / (1 + math.exp(x))
    else:
        is_disturbed = rng.random(size) < 0.2
        disturbances = is_disturbed * rng.uniform(-0.5, 0.5, size)
        for t, noise in enumerate(disturbances.tolist()):
            path[t] = x = math.sin(math.pi * x) + noise
    return after_burn_in(path)
