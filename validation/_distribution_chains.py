"""Chains with known transition laws, for the calibration of TransitionDistribution."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import signal, special

from pymarkovnp._types import Array
from pymarkovnp.datasets import simulate_yakowitz

BURN_IN = 300


@dataclass(frozen=True)
class Chain:
    """A simulator, with the true distribution function and mean given the lags, most recent first."""

    name: str
    simulate: Callable[[int, np.random.Generator], Array]
    cdf: Callable[[Array, Array], Array]
    mean: Callable[[Array], Array]
    lags: int = 1


def _filtered(noise: Array, *weights: float) -> Array:
    return signal.lfilter([1], [1, *(-w for w in weights)], noise)[BURN_IN:]


def autoregression(*weights: float) -> Chain:
    """A normal autoregression."""

    def mean(x: Array) -> Array:
        return weights[0] * x if len(weights) == 1 else x @ weights

    return Chain(
        f"AR({', '.join(map(str, weights))})",
        lambda n, rng: _filtered(rng.standard_normal(n + BURN_IN), *weights),
        lambda y, x: special.ndtr(y - mean(x)),
        mean,
        len(weights),
    )


def power_mean(x: Array) -> Array:
    """The mean of Yakowitz's (3.1)."""
    return np.sign(x) * np.abs(x) ** 0.8


def power_sd(x: Array) -> Array:
    """The standard deviation of (3.1)."""
    return 0.25 / (1 + np.exp(x))


def _sine_cdf(y: Array, x: Array) -> Array:
    noise = y - np.sin(np.pi * x)
    return 0.8 * (noise >= -1e-14 * np.abs(y)) + 0.2 * np.clip(noise + 0.5, 0, 1)


def _dry_spells(n: int, rng: np.random.Generator) -> Array:
    path, x = [], 0.0
    for noise in rng.standard_normal(n + BURN_IN).tolist():
        path.append(x := max(0.7 * x - 0.2 + noise, 0.0))
    return np.array(path[BURN_IN:])


def _dry_mean(x: Array) -> Array:
    level = 0.7 * x - 0.2
    return level * special.ndtr(level) + np.exp(-(level**2) / 2) / np.sqrt(2 * np.pi)


def _vector(n: int, rng: np.random.Generator) -> Array:
    """Two modes that decay at different rates, mixed so that each component drives the other."""
    modes = [_filtered(rng.standard_normal(n + BURN_IN), rate) for rate in (0.7, 0.2)]
    return np.column_stack(modes) @ _MIXING


_MIXING = np.array([[1.0, 0.8], [0.0, 0.6]])
_VECTOR_STEP = np.linalg.solve(_MIXING, np.diag([0.7, 0.2]) @ _MIXING)

POWER = Chain(
    "Yakowitz (3.1)",
    lambda n, rng: simulate_yakowitz(n, "power", seed=rng)["x"].to_numpy(),
    lambda y, x: special.ndtr((y - power_mean(x)) / power_sd(x)),
    power_mean,
)
SINE = Chain(
    "Yakowitz (3.4)",
    lambda n, rng: simulate_yakowitz(n, "sine", seed=rng)["x"].to_numpy(),
    _sine_cdf,
    lambda x: np.sin(np.pi * x),
)
SKEWED = Chain(
    "exponential AR(0.7)",
    lambda n, rng: _filtered(rng.standard_exponential(n + BURN_IN), 0.7),
    lambda y, x: -np.expm1(-np.maximum(y - 0.7 * x, 0)),
    lambda x: 0.7 * x + 1,
)
STORMS = Chain(
    "rare storms",
    lambda n, rng: _filtered(rng.exponential(np.where(rng.random(n + BURN_IN) < 0.1, 15, 1)), 0.7),
    lambda y, x: 1 - sum(p * np.exp(-np.maximum(y - 0.7 * x, 0) / size) for p, size in ((0.9, 1), (0.1, 15))),
    lambda x: 0.7 * x + 2.4,
)
DRY = Chain("atom at zero", _dry_spells, lambda y, x: (y >= 0) * special.ndtr(y - 0.7 * x + 0.2), _dry_mean)
VECTOR = Chain("vector AR", _vector, lambda y, x: special.ndtr(y - x @ _VECTOR_STEP), lambda x: x @ _VECTOR_STEP)
PERSISTENT = autoregression(0.95)
TWO_LAGS = autoregression(0.5, 0.3)
