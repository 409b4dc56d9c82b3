"""Exact state and transition probabilities of the two processes of Hall and Bura's section 4.1."""

from functools import cache

import numpy as np
from scipy import stats

from pymarkovnp._types import Array
from pymarkovnp.datasets._hall_bura import default_matrices


def _counts(process: int, duration: float, delta: float, most: int) -> Array:
    """The chances of 0, 1, ... transitions in a stretch of time. For process 1 it must start at a transition."""
    if process == 1:
        return 1.0 * (np.arange(most) == int(duration / delta + 1e-9))
    return stats.poisson.pmf(np.arange(most), duration / delta)


@cache
def _steps(delta: float) -> tuple[Array, Array]:
    """Each transition's matrix, and the law of the state before it."""
    most = int(1 / delta + 10 / np.sqrt(delta) + 10)
    matrices = default_matrices(np.minimum(np.arange(1, 2 * most + 1) * delta, 1))
    laws = [np.full(2, 0.5)]
    for matrix in matrices[: most - 1]:
        laws.append(laws[-1] @ matrix)
    return matrices, np.array(laws)


def state_truth(process: int, delta: float, times: Array) -> Array:
    """(times, 2) state probabilities of the default design."""
    laws = _steps(delta)[1]
    return np.array([_counts(process, time, delta, len(laws)) @ laws for time in times])


def transition_truth(process: int, delta: float, start: float, times: Array) -> Array:
    """(times, 2, 2) transition probabilities, by summing over the numbers of transitions before and after `start`."""
    matrices, laws = _steps(delta)
    before = _counts(process, start, delta, len(laws))
    likely = np.flatnonzero(before > 1e-14)
    begin = likely[0] * delta if process == 1 else start
    after = np.array([_counts(process, time - begin, delta, len(laws)) for time in times])
    joint, total = (before[:, None] * laws)[likely, :, None] * np.eye(2), np.zeros((len(times), 2, 2))
    for made in range(len(laws)):
        total += after[:, made, None, None] * joint.sum(axis=0)
        joint = joint @ matrices[likely + made]
    return total / total.sum(axis=2, keepdims=True)
