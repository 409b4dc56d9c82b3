"""Running means of the recent residuals' sizes, which let the scale follow calm and stormy spells."""

import numpy as np
from scipy import optimize, signal

from pymarkovnp._types import Array
from pymarkovnp.models.density._quasi import LEAST_VARIANCE, scale_curvature, scale_pull

MEMORIES = np.array([0.7, 0.9, 0.98])  # the share of each mean that survives a step
LARGEST_SIZE = 20.0  # in typical residuals; one wild value must not set the scale for ever
FLOOR = 0.05  # added to each mean, so that a run of exact repeats leaves some scale
_HURDLE = 3.0  # the log likelihood that the recent residuals have to gain
_MOST_PERSISTENCE = 0.98


def recent_sizes(sizes: Array, subject: Array) -> Array:
    """(rows + 1, memories): the running means before each row, and after the last.

    The sizes have a mean of about 1, and each subject starts from that.
    """
    excess = np.append(np.minimum(sizes, LARGEST_SIZE) - 1, 0.0)
    means = np.column_stack([signal.lfilter([0, 1 - keep], [1, -keep], excess) for keep in MEMORIES])
    if subject[0] != subject[-1]:
        position = np.arange(len(excess))
        starts = np.diff(subject, prepend=subject[0], append=subject[-1]) != 0
        start = np.maximum.accumulate(np.where(starts, position, 0))
        means -= means[start] * MEMORIES ** (position - start)[:, None]
    return 1 + means


def log_sizes(means: Array) -> Array:
    """The columns through which the running means enter the log scale."""
    return np.log(means + FLOOR)


def typical_size(sizes: Array) -> float:
    """The mean size of some standardised residuals, which one wild value cannot move."""
    return max(float(np.minimum(sizes, LARGEST_SIZE).mean()), LEAST_VARIANCE)


def stable(powers: Array) -> Array:
    """The running means' powers, lowered if need be so that a long simulation settles."""
    powers = powers.clip(0)
    return powers / max(powers.sum() / _MOST_PERSISTENCE, 1)


def rough_powers(z: Array, recent: Array) -> Array | None:
    """One scoring step for the powers, given residuals and `log_sizes`; None if it promises too little."""
    squares = z**2
    pull = scale_pull(squares)
    centred = recent - recent.mean(axis=0)
    root = np.linalg.cholesky(centred.T @ centred + LEAST_VARIANCE * np.eye(len(MEMORIES)))
    slopes, _ = optimize.nnls(root.T, np.linalg.solve(root, pull @ centred))
    gain = np.square(root.T @ slopes).sum() / (2 * max(pull.var(), LEAST_VARIANCE))
    return stable(slopes / scale_curvature(squares)) if gain > _HURDLE else None
