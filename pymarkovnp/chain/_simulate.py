"""Draw paths of finite chains."""

import numpy as np

from pymarkovnp._types import Array


def draw_states(chances: Array, rng: np.random.Generator) -> Array:
    """Draw one state from each row of probabilities."""
    totals = np.cumsum(np.maximum(chances, 0), axis=-1)
    return (totals <= rng.random((*chances.shape[:-1], 1)) * totals[..., -1:]).sum(axis=-1)


def run_until(
    generators: Array, node: Array, state: Array, duration: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Run path i from state[i] under generators[node[i]] for duration[i], jump by jump.

    Return the final states, and the time of each path's last jump (0 if it made none).
    """
    state, clock = state.copy(), np.zeros(len(state))
    moving = np.arange(len(state))
    while len(moving):
        rates = generators[node[moving], state[moving]]
        rates[np.arange(len(moving)), state[moving]] = 0
        total = rates.sum(axis=1)
        wait = rng.standard_exponential(len(moving))
        jumps = wait < total * (duration[moving] - clock[moving])
        moving = moving[jumps]
        clock[moving] += wait[jumps] / total[jumps]
        state[moving] = draw_states(rates[jumps], rng)
    return state, clock
