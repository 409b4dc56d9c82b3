"""Read a `bandwidth=` argument, and search a ladder of candidates for an automatic one."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array

_NORMAL_IQR = 1.349  # the interquartile range of a standard normal law
_MOST_RUNGS = 40  # at any ratio in use, they span a factor of thousands
_RUNG_SLACK = 1e-9  # so that rounding cannot drop a rung that equals the least bandwidth


def read_bandwidths(bandwidth: Any, terms: Sequence[str], name: str = "bandwidth") -> Array:
    """One bandwidth for each numeric term, with NaN where it is to be chosen. Infinity is allowed."""
    if not isinstance(bandwidth, Mapping):
        return np.full(len(terms), _read_one(bandwidth, name))
    by_term = {str(key).replace(" ", ""): value for key, value in bandwidth.items()}
    keys = [term.replace(" ", "") for term in terms]
    if unknown := [key for key in by_term if key not in keys]:
        raise DataError(f"{name} names {unknown[0]!r}, which is not among the numeric terms {list(terms)}.")
    return np.array([_read_one(by_term.get(key, "auto"), f"{name}[{key!r}]") for key in keys])


def _read_one(value: Any, name: str) -> float:
    if isinstance(value, str) and value == "auto":
        return np.nan
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) > 0:
        raise DataError(f"{name}={value!r} cannot be used. Give a number above zero, or 'auto'.")
    return float(value)


def spread(x: Array) -> float:
    """The smaller of the standard deviation and the scaled interquartile range, unless ties make that 0."""
    low, high = np.percentile(x, [25, 75])
    deviation = float(np.std(x))
    return min(deviation, float(high - low) / _NORMAL_IQR) if high > low else deviation


def bandwidth_ladder(top: float, ratio: float, least: float, above: Sequence[float] = (), fewest: int = 0) -> Array:
    """Candidate bandwidths from the widest down: those `above`, then top, top × ratio, ... as far as `least`.

    The first `fewest` are kept even if they are below `least`.
    """
    rungs = np.concatenate([above, top * ratio ** np.arange(_MOST_RUNGS)])
    count = int(np.count_nonzero(rungs >= least * (1 - _RUNG_SLACK)))
    return rungs[: max(count, fewest)]


def smoothest_tie(losses: Sequence[float], tie: float) -> int:
    """The position of the first candidate, which is the smoothest, whose loss is within `tie` of the least."""
    values = np.asarray(losses)
    return int(np.argmax(values <= values.min() + tie))


def search_ladders(
    loss: Callable[[Array], float],
    given: Array,
    ladders: Sequence[Array],
    tie: float,
    most_passes: int | None = None,
    give_up: Callable[[list[float]], bool] | None = None,
) -> tuple[Array, float]:
    """Choose the bandwidths that `given` leaves NaN, one term at a time. Also return their loss.

    Each term starts at the top of its ladder. There is a pass over the terms for each one that is free, up to
    `most_passes`. `give_up` sees the losses down a ladder so far, and says whether to skip the rest.
    """
    known: dict[tuple[float, ...], float] = {}

    def loss_at(trial: Array) -> float:
        key = tuple(trial)
        if key not in known:
            known[key] = loss(trial)
        return known[key]

    free = np.flatnonzero(np.isnan(given))
    current = np.where(np.isnan(given), [ladder[0] for ladder in ladders], given)
    passes = len(free) if most_passes is None else min(len(free), most_passes)
    for term in np.tile(free, passes):
        is_term = np.arange(len(current)) == term
        losses: list[float] = []
        for rung in ladders[term]:
            losses.append(loss_at(np.where(is_term, rung, current)))
            if give_up is not None and give_up(losses):
                break
        current[term] = ladders[term][smoothest_tie(losses, tie)]
    return current, loss_at(current)
