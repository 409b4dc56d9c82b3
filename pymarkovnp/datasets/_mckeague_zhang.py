"""The lynx series, and the three models of McKeague & Zhang (1991), section 5."""

import math

import pandas as pd

from pymarkovnp._checks import check_choice, check_count, check_memory, random_generator
from pymarkovnp._types import Seed
from pymarkovnp.datasets._common import BURN_IN, after_burn_in, read_bundled

_NOISE = 0.1  # the errors' standard deviation
_MEANS = {
    "linear": lambda x: 0.8 * x,
    "threshold": lambda x: (0.8 if x > 0 else -0.3) * x,
    "exponential": lambda x: (0.8 - 1.1 * math.exp(-50 * x * x)) * x,
}


def lynx() -> pd.DataFrame:
    """Lynx trapped each year in the Mackenzie River district of Canada, from 1821 to 1934.

    Returns
    -------
    DataFrame
        114 rows, with columns ``year`` and ``trappings``. The series is usually analysed on the log10 scale.

    Notes
    -----
    The counts were published by Elton and Nicholson (1942). These figures are from the copy in pmdarima
    (MIT licence), which credits Brockwell and Davis (1991).
    """
    return read_bundled("lynx.csv")


def simulate_mckeague_zhang(n: int = 500, design: str = "linear", *, seed: Seed = None) -> pd.DataFrame:
    """Simulate an autoregression from McKeague and Zhang (1991).

    Parameters
    ----------
    n : int
        Length of the series.
    design : {"linear", "threshold", "exponential"}
        The mean of the value that follows x: ``0.8 * x``; ``-0.3 * x`` up to zero and ``0.8 * x`` above; or
        ``(0.8 - 1.1 * exp(-50 * x**2)) * x``. The errors are normal with standard deviation 0.1.
    seed : int or numpy.random.Generator, optional
        Source of randomness.

    Returns
    -------
    DataFrame
        Columns ``time`` and ``x``. The series starts at 0, and its first 200 steps are discarded.
    """
    n = check_count("n", n)
    check_choice("design", design, tuple(_MEANS))
    check_memory(7 * n, f"A series of {n:,} values", "Ask for a shorter one.")
    mean = _MEANS[design]
    path = []
    x = 0.0
    for noise in random_generator(seed).normal(0, _NOISE, n + BURN_IN).tolist():
        x = mean(x) + noise
        path.append(x)
    return after_burn_in(path)
