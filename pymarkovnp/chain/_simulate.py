"""Draw paths of finite chains."""

import numpy as np

from pymarkovnp._types import Array


def draw_states(chances: Array, rng: np.random.Generator) -> Array:
    """Draw one state from each row of probabilities."""
    totals = np.cumsum(np.maximum(chances, 0), axis=-1)
    return (totals <= rng.random((*chances.shape[:-1], 1)) * totals[..., -1:]).sum(axis=-1)


def run_until(
    generators: Array, node: Array, state: Array, duration: Array, rng: np.random.Generator, once: Array | None = None
) -> tuple[Array, Array]:
    """Run path i from state[i] under generators[node[i]] for duration[i], jump by jump.

    The paths marked in `once` stop at their first jump.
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
        moving = moving if once is None else moving[~once[moving]]
    return state, clock


def step_until(
    matrices: Array, node: Array, state: Array, duration: Array, rng: np.random.Generator, stops: Array
) -> tuple[Array, Array]:
    """The same on the discrete clock, step by step. Path i stops on moving into a state marked in stops[i]."""
    state = state.copy()
    clock = np.zeros(len(state))
    moving = np.arange(len(state))
    for step in range(1, int(duration.max(initial=0)) + 1):
        moving = moving[duration[moving] >= step]
        after = draw_states(matrices[node[moving], state[moving]], rng)
        moved = after != state[moving]
        state[moving] = after
        clock[moving[moved]] = step
        moving = moving[~(moved & stops[moving, after])]
    return state, clock
