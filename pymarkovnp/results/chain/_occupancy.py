"""The expected time in each state, and what follows from it under rates that may change."""

from collections.abc import Callable
from numbers import Real

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.linalg._stacks import reachable
from pymarkovnp.results.chain._course import Course
from pymarkovnp.results.chain._held_still import warn_held_still
from pymarkovnp.results.chain._limits import Quantity
from pymarkovnp.results.chain._setting import Horizons, Setting
from pymarkovnp.results.chain._surface import Measure, Values

FOR_EVER = np.array([np.inf])


def without_data(values: Values, starts: Array) -> Array:
    """(points, entries): whether a state without data can be reached from an entry's row of `starts`."""
    tainted = np.any(reachable(values.matrix > 0) & ~values.known[:, None], axis=2)
    return np.any(tainted[:, None] & starts, axis=2)


def following(
    setting: Setting, measure: Measure, origin: Array, horizon: float = np.inf, discount: float = 0.0
) -> Callable[[Values, Array | None], Array]:
    """The estimator of a measure whose entries start in the states `origin`, with its warnings."""

    def estimate(values: Values, weight: Array | None) -> Array:
        found = np.maximum(measure(values.course)[:, 0], 0)
        values.course.warn_if_beyond_data(horizon, discount, weight)
        if setting.longest_horizons:
            stretch = values.course.occupancy(np.array([horizon]), discount)[0]
            assert stretch.time is not None
            warn_held_still(setting.longest_horizons, stretch.time[:, 0][..., ~setting.absorbing].sum(axis=-1))
        return np.where(without_data(values, np.eye(len(setting.states), dtype=bool)[origin]), np.nan, found)

    return estimate


def _times(course: Course, horizon: Array, discount: float, halted: Array | None = None) -> Array:
    """(points, 1 + D, horizons, S, S)."""
    return np.stack([np.asarray(stretch.time) for stretch in course.occupancy(horizon, discount, halted)], axis=2)


def _total_time(continuous: bool, horizon: Array, discount: float) -> Array:
    """The discounted length of each horizon, which the times in all states add up to."""
    if discount == 0:
        return horizon
    if continuous:
        return -np.expm1(-discount * horizon) / discount
    whole = np.floor(horizon)
    part = np.where(np.isinf(horizon), 0, horizon - np.where(np.isinf(horizon), 0, whole))
    return np.expm1(-discount * whole) / np.expm1(-discount) + part * np.exp(-discount * whole)


def time_in_states(setting: Setting, horizons: Horizons, discount: float) -> Quantity:
    """See `ChainResults.time_in_states`."""
    if isinstance(discount, bool) or not isinstance(discount, Real) or not 0 <= float(discount) < np.inf:
        raise DataError(f"discount={discount!r} must be a rate of 0 or more, such as 0.03 for 3% a unit of time.")
    steps = horizons.steps
    size = len(setting.states)
    starts = np.flatnonzero(~setting.absorbing)
    origin = np.repeat(starts, size)

    def measure(course: Course) -> Array:
        times = _times(course, steps, discount)[:, :, :, starts]
        return times.reshape(*times.shape[:2], -1)

    keys = {
        "from_state": setting.states.take(origin),
        "state": setting.states.take(np.tile(np.arange(size), len(starts))),
    }
    top = np.repeat(_total_time(setting.chain.continuous, steps, discount), len(origin))
    estimate = following(setting, measure, np.tile(origin, len(steps)), steps.max(), discount)
    return Quantity(horizons.keys(keys), measure, top, estimate)


def _time_until(course: Course, targets: Array) -> Array:
    """(points, 1 + D, S): the mean time from each state until one of the marked `targets` is reached."""
    return _times(course, FOR_EVER, 0.0, targets)[:, :, 0][..., ~targets].sum(axis=-1)


def life_expectancy(setting: Setting) -> Quantity:
    """See `ChainResults.life_expectancy`."""
    if not setting.absorbing.any():
        raise DataError(
            "The chain has no absorbing state, so a life has no end. Name the states that are never left in "
            "absorbing=[...], or use time_in_states() with a horizon."
        )
    starts = np.flatnonzero(~setting.absorbing)

    def measure(course: Course) -> Array:
        return _time_until(course, setting.absorbing)[:, :, starts]

    return Quantity({"from_state": setting.states.take(starts)}, measure, np.inf, following(setting, measure, starts))


def passage_times(setting: Setting, targets: list[Array], keys: dict[str, pd.Index]) -> Quantity:
    """The mean time from each state to each of some sets of states."""
    states = np.arange(len(setting.states))

    def measure(course: Course) -> Array:
        times = np.stack([_time_until(course, np.isin(states, target)) for target in targets], axis=-1)
        return times.reshape(*times.shape[:2], -1)

    return Quantity(keys, measure, np.inf, following(setting, measure, np.repeat(states, len(targets))))


def stay_lengths(setting: Setting) -> Quantity:
    """The mean length of a stay in each state that begins now."""
    states = np.arange(len(setting.states))

    def measure(course: Course) -> Array:
        return np.stack([_time_until(course, states != state)[:, :, state] for state in states], axis=-1)

    def estimate(values: Values, weight: Array | None) -> Array:
        return np.where(values.known, measure(values.course)[:, 0], np.nan)

    return Quantity({"state": setting.states.index()}, measure, np.inf, estimate)


def final_states(setting: Setting, keys: dict[str, pd.Index]) -> Quantity:
    """The chance of ending in each absorbing state."""

    def measure(course: Course) -> Array:
        chances = course.occupancy(FOR_EVER, 0.0)[0].ahead[..., setting.absorbing]
        chances[:, 0] = chances[:, 0].clip(0, 1)
        return chances.reshape(*chances.shape[:2], -1)

    origin = np.repeat(np.arange(len(setting.states)), setting.absorbing.sum())
    return Quantity(keys, measure, 1.0, following(setting, measure, origin))
