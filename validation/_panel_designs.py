"""Panels with a known truth, for measuring level, power and coverage."""

import numpy as np
import pandas as pd

from pymarkovnp._types import Array
from pymarkovnp.chain._simulate import draw_states, run_until

# Well, ill, dead (exactly timed) and lost (absorbing, found at a visit).
ILLNESS = np.array([[-0.36, 0.25, 0.05, 0.06], [0.3, -0.55, 0.2, 0.05], [0, 0, 0, 0], [0, 0, 0, 0]])
ILLNESS_MOVES = [(a, b) for a in range(4) for b in range(4) if ILLNESS[a, b] > 0]
_ODDS = np.array([[0, 0.12, 0.06], [0.1, 0, 0.15], [0.05, 0.12, 0]])
_CURVE = np.array([[0, 0.6, -0.4], [-0.5, 0, 0.3], [0.4, 0, 0]])


def _frame(time: Array, state: Array, **covariates: Array) -> pd.DataFrame:
    """Long data from (subjects, visits) arrays, in which a state of -1 marks no visit."""
    subject, visit = np.nonzero(state >= 0)
    columns = {name: values[subject] for name, values in covariates.items()}
    return pd.DataFrame({"subject": subject, "time": time[subject, visit], "state": state[subject, visit], **columns})


def illness(count: int, rng: np.random.Generator, slope: float = 0.0) -> pd.DataFrame:
    """Six visits 0.3 to 2 apart, in continuous time. Every log rate rises by `slope` for each unit of x."""
    x = rng.normal(size=count)
    generators = ILLNESS * np.exp(slope * x)[:, None, None]
    time, state = np.cumsum(rng.uniform(0.3, 2, (count, 6)), axis=1), np.full((count, 6), -1)
    state[:, 0] = rng.random(count) < 0.3
    for k in range(5):
        rows = np.flatnonzero((state[:, k] == 0) | (state[:, k] == 1))
        new, jumped = run_until(generators, rows, state[rows, k], time[rows, k + 1] - time[rows, k], rng)
        state[rows, k + 1] = new
        time[rows, k + 1] = np.where(new == 2, time[rows, k] + jumped, time[rows, k + 1])
    return _frame(time, state, x=x)


def curved_matrix(x: Array, speed: Array | float = 1.0) -> Array:
    """A one-step matrix whose log odds follow one period of a cosine over [0, 1], symmetric about ½."""
    odds = _ODDS * np.exp(_CURVE * np.cos(2 * np.pi * x)[:, None, None]) * np.reshape(speed, (-1, 1, 1)) + np.eye(3)
    return odds / odds.sum(axis=2, keepdims=True)


def curved(
    count: int, rng: np.random.Generator, frailty: float = 0.0, trend: float = 0.0, group_effect: float = 0.0
) -> pd.DataFrame:
    """Four visits 1 to 4 steps apart under `curved_matrix`, with a group and a noise column that do not matter.

    The alternatives multiply all odds of moving: by exp(±frailty) for each subject, by exp(trend) for each
    step of time, and by exp(group_effect) in group 1.
    """
    x, noise, group = rng.random(count), rng.normal(size=count), rng.integers(2, size=count)
    speed = np.exp(frailty * rng.choice([-1, 1], count) + group_effect * group)
    time, state = np.cumsum(rng.integers(1, 5, (count, 4)), axis=1), np.empty((count, 4), int)
    state[:, 0] = rng.integers(3, size=count)
    for k in range(3):
        matrices, now = curved_matrix(x, speed * np.exp(trend * (time[:, k] - 5))), state[:, k].copy()
        for step in range(4):
            rows = np.flatnonzero(time[:, k] + step < time[:, k + 1])
            now[rows] = draw_states(matrices[rows, now[rows]], rng)
        state[:, k + 1] = now
    return _frame(time, state, x=x, noise=noise, group=group)
