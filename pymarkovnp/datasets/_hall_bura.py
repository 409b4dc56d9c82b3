"""The fossil record and the two archetypal processes of Hall and Bura (2004)."""

from bisect import bisect_right
from collections.abc import Callable
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymarkovnp._checks import check_choice, check_count, check_memory, random_generator
from pymarkovnp._errors import DataError
from pymarkovnp._types import Array, Seed
from pymarkovnp.datasets._common import read_bundled

_DRAWS_AT_ONCE = 64  # a change would change the path that each seed gives
_END = 1 + 1e-12  # so that rounding cannot lose a transition at time 1
_JUST_AFTER = 1e-13  # so that a look at the time of a transition sees its outcome


def fossil_record() -> pd.DataFrame:
    """Load the fossil record of the bryozoan *Metrarabdotos lacrymosum* in the Dominican Republic.

    Returns
    -------
    DataFrame
        83 rows. ``time`` is in millions of years, negative in the past, and ``present`` is 1 at the 42
        horizons where the species was found.

    Notes
    -----
    The data were collected by Cheetham (1986, 1987), and are taken from Table 1 of P. Hall and E. Bura (2004),
    "Nonparametric methods of inference for finite-state, inhomogeneous Markov processes". Those authors moved
    tied dates slightly apart.
    """
    return read_bundled("fossil_record.csv")


def default_matrices(times: Array) -> Array:
    """Two states whose balance rises, peaks and falls, with a second eigenvalue of 0.4 throughout."""
    share = 0.25 + 0.45 * np.sin(0.8 * np.pi * times)
    return 0.4 * np.eye(2) + 0.6 * np.stack([1 - share, share], axis=-1)[:, None]


def _read_matrices(matrix: Callable[[float], ArrayLike] | ArrayLike | None, times: Array) -> Array:
    if matrix is None:
        return default_matrices(times)
    remedy = "matrix must be a square matrix whose rows are probabilities summing to 1, or a function of t giving one."
    values = [matrix(time) for time in times.tolist()] if callable(matrix) else [matrix]
    try:
        stack = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(remedy) from error
    if stack.ndim != 3 or stack.shape[1] != stack.shape[2] or (stack < 0).any() or not np.allclose(stack.sum(2), 1):
        raise DataError(remedy)
    return np.broadcast_to(stack, (len(times), *stack.shape[1:]))


def _read_holding(holding: ArrayLike, n_states: int) -> Array:
    remedy = f"holding={holding!r} must be one number above zero, or one for each of the {n_states} states."
    try:
        means = np.broadcast_to(np.asarray(holding, dtype=float), n_states)
    except (TypeError, ValueError) as error:
        raise DataError(remedy) from error
    if not (np.isfinite(means) & (means > 0)).all():
        raise DataError(remedy)
    return means


def _path(totals: list, means: list[float] | None, delta: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """The times of the transitions up to time 1, and the states entered. `totals` are cumulative rows."""
    clock = 0.0  # in units of delta
    state = int(rng.integers(len(totals[0])))
    clocks = [clock]
    states = [state]
    while True:
        draws = rng.random(_DRAWS_AT_ONCE).tolist()
        waits = rng.standard_exponential(_DRAWS_AT_ONCE).tolist()
        for draw, wait in zip(draws, waits, strict=True):
            clock += 1 if means is None else wait * means[state]
            if clock * delta > _END:
                return np.array(clocks) * delta, np.array(states)
            step = min(len(states), len(totals)) - 1
            state = bisect_right(totals[step][state], draw)
            clocks.append(clock)
            states.append(state)


def _observe(jumps: Array, states: Array, observed: str, n: int, rng: np.random.Generator) -> dict[str, Array]:
    """The columns of what is seen of one path."""
    if observed == "spells":
        is_change = np.diff(states, prepend=-1) != 0
        start = np.minimum(jumps[is_change], 1)
        return {"time": start, "end": np.append(start[1:], 1), "state": states[is_change]}
    times = np.sort(rng.random(n)) if observed == "random" else np.arange(1, n + 1) / n
    last_jump = np.searchsorted(jumps, times + _JUST_AFTER, side="right") - 1
    return {"time": times, "state": states[last_jump]}


def simulate_hall_bura(
    n: int = 1000,
    process: int = 1,
    *,
    delta: float | None = None,
    matrix: Callable[[float], ArrayLike] | ArrayLike | None = None,
    holding: ArrayLike = 1.0,
    observed: str = "random",
    n_subjects: int = 1,
    seed: Seed = None,
) -> pd.DataFrame:
    """Simulate a process from section 4.1 of Hall and Bura (2004), on the interval [0, 1].

    Parameters
    ----------
    n : int
        Number of observations of each subject.
    process : {1, 2}
        In both, the k-th transition follows the matrix ``matrix(k * delta)``. Process 1 makes it at time
        ``k * delta``. Process 2 waits an exponential time with mean ``delta * holding`` before each transition,
        and keeps to ``matrix(1)`` once ``k * delta`` passes 1.
    delta : float, optional
        The time scale of the transitions. By default ``4 / n``, and at most 1.
    matrix : callable or array_like, optional
        The transition matrix as a function of t, or one matrix for all times. The paper names none. The default
        has two states: it keeps the state with probability 0.4, and otherwise draws it afresh, with a chance of
        ``0.25 + 0.45 * sin(0.8 * pi * t)`` for state 1.
    holding : float or array_like
        For process 2, the mean wait in units of `delta`: one number, or one for each state.
    observed : {"random", "regular", "spells"}
        Look at `n` uniform random times, as the paper does; at the times ``1/n, 2/n, ..., 1``; or continuously.
    n_subjects : int
        Number of independent records. Each starts in a state drawn uniformly.
    seed : int or numpy.random.Generator, optional
        Source of randomness.

    Returns
    -------
    DataFrame
        Columns ``subject``, ``time`` and ``state``. Spells also have ``end``.
    """
    n = check_count("n", n)
    n_subjects = check_count("n_subjects", n_subjects)
    check_choice("process", process, (1, 2))
    check_choice("observed", observed, ("random", "regular", "spells"))
    delta = min(4 / n, 1.0) if delta is None else delta
    if not isinstance(delta, Real) or not 0 < delta <= 1:
        raise DataError(f"delta={delta!r} must be above 0 and at most 1.")
    size = _read_matrices(matrix, np.zeros(1)).shape[1]
    means = _read_holding(holding, size)
    steps = 1 / delta / min(means.min(), 1)
    check_memory(6 * n_subjects * (n + steps) + 5 * size**2 / delta, "This simulation", "Lower n or raise delta.")
    step_times = np.minimum(np.arange(1, np.ceil(1 / delta) + 1) * delta, 1)
    matrices = _read_matrices(matrix, step_times)
    totals = np.cumsum(matrices, axis=2)[:, :, :-1].tolist()
    rng = random_generator(seed)
    records = []
    for subject in range(n_subjects):
        jumps, states = _path(totals, means.tolist() if process == 2 else None, delta, rng)
        record = _observe(jumps, states, observed, n, rng)
        records.append({"subject": np.full(len(record["time"]), subject), **record})
    return pd.DataFrame({name: np.concatenate([record[name] for record in records]) for name in records[0]})
