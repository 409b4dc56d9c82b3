"""Stationary distributions, sojourn times, passage times and absorption probabilities, with intervals.

Constant rates have closed forms, which are here. Rates that change are followed by `_occupancy.py`.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymarkovnp._checks import random_generator
from pymarkovnp._errors import DataError, warn
from pymarkovnp._types import Array, At, Seed
from pymarkovnp.chain import _passage
from pymarkovnp.chain._chain import Chain
from pymarkovnp.chain._structure import state_mask
from pymarkovnp.data._labels import Levels, show
from pymarkovnp.inference._bands import normal_critical
from pymarkovnp.inference._intervals import delta_method
from pymarkovnp.results.chain import _occupancy
from pymarkovnp.results.chain._frames import tidy, with_limits
from pymarkovnp.results.chain._held_still import warn_held_still
from pymarkovnp.results.chain._limits import at_each_point, too_many_moves
from pymarkovnp.results.chain._surface import Local, RateSurface, Values

# From a drift (..., S, S) and the moves that exist, to (..., quantities).
ClosedForm = Callable[[Array, Array], Array]

_COMPLEX_STEP = 1e-30
_CERTAIN = 1e-12  # a probability this near to 0 or 1 for arbitrary rates is fixed by the structure
_DRAWS = 2048
_DRAWS_FOR_MANY_STATES = 512
_MANY_STATES = 12
_LEAST_DRAWN_SHARE = 1e-6  # of a barely seen move's estimate
_LARGEST_DRAWN_STEP = 30.0
_LEAST_RATE = 1e-12  # as a share of the largest: it keeps the system solvable when a draw all but closes a way out


def _drifts(chain: Chain, values: Values) -> Array:
    return chain.drift(values.matrix[:, chain.source, chain.target])


def _estimates(chain: Chain, values: Values, form: ClosedForm, starts: Array) -> Array:
    """The quantities at each point. One is NaN if a state without data can be reached from its row of `starts`."""
    estimates = np.stack([form(drift, drift > 0) for drift in _drifts(chain, values)])
    return np.where(_occupancy.without_data(values, starts), np.nan, estimates)


def _limits(surface: RateSurface, values: Values, estimate: Array, of_part: Callable[[Local], Any]) -> dict[str, Array]:
    limits = np.full((2, *estimate.shape), np.nan)
    for part in () if too_many_moves(surface.setting.chain) else surface.uncertainty(values.points):
        limits[:, part.rows] = of_part(part)
    return with_limits(estimate, limits)


def _probability_limits(surface: RateSurface, form: ClosedForm, critical: float, part: Local) -> Array:
    """Delta-method intervals, with derivatives by the complex step."""
    chain = surface.setting.chain
    drifts = chain.drift(chain.entries(part.theta))[:, None] + 1j * _COMPLEX_STEP * chain.drift_derivatives(part.theta)
    found = form(drifts, chain.allowed)
    value = found[:, 0].real.clip(0, 1)
    shift, error = delta_method(found.imag.transpose(0, 2, 1) / _COMPLEX_STEP, part.uncertainty)
    generic = form(chain.drift(np.linspace(1, 2, chain.n_moves)), chain.allowed)
    fixed = (generic < _CERTAIN) | (generic > 1 - _CERTAIN)
    sizes = np.where(fixed, np.inf, np.maximum(part.mass.sum(axis=1, keepdims=True), 1))
    limits = surface.interval(value, shift, error, sizes, surface.widened(critical), True)
    return np.where(fixed, generic.round(), limits)


def stationary_distribution(surface: RateSurface, at: At, alpha: float) -> pd.DataFrame:
    """See `ChainResults.stationary_distribution`."""
    setting = surface.setting
    critical = normal_critical(alpha)
    seen = (setting.table.sum(axis=0) + setting.table.sum(axis=1) > 0) | setting.chain.allowed.any(axis=0)

    def classes(links: Array) -> list[Array]:
        return [members for members in _passage.closed_classes(links) if seen[members].any()]

    def form(drift: Array, links: Array) -> Array:
        closed = classes(links)
        return _passage.stationary(drift, closed[0]) if len(closed) == 1 else np.full(drift.shape[:-1], np.nan)

    def reason(links: Array) -> str:
        sets = " and ".join("{" + show(setting.states.take(members).tolist()) + "}" for members in classes(links))
        return f"There is no single stationary distribution: each of the sets {sets} is never left."

    if len(classes(setting.chain.allowed)) > 1:
        raise DataError(f"{reason(setting.chain.allowed)} See absorption_probabilities().")
    values = surface.at(at)
    if not values.course.is_steady:
        raise DataError(
            "A stationary distribution has no meaning under rates that change with the advancing columns. "
            "Use predict() or time_in_states() with a horizon."
        )
    for matrix in values.matrix[(values.known | ~seen).all(axis=1)]:
        if len(classes(matrix > 0)) > 1:
            warn(f"{reason(matrix > 0)} The result is NaN.")
            break
    estimate = _estimates(setting.chain, values, form, np.tile(seen, (len(seen), 1))).clip(0, 1)
    warn_held_still(setting.longest_horizons, np.inf if (estimate < 1).all() else 0)
    columns = _limits(surface, values, estimate, partial(_probability_limits, surface, form, critical))
    return tidy(values.points, {"state": setting.states.index()}, columns)


def _no_absorbing_state(states: Levels, table: Array) -> DataError:
    stays = np.diag(table)
    never_left = states.take(np.flatnonzero((stays > 0) & (stays == table.sum(axis=1)))).tolist()
    if not never_left:
        return DataError(
            "The chain has no absorbing state, and the data suggest none for absorbing=. See first_passage_times()."
        )
    return DataError(
        f"The data show no move out of {show(never_left)}, but the model has no absorbing state. "
        f"If such a move is impossible, make it with absorbing={never_left}."
    )


def absorption_probabilities(surface: RateSurface, at: At, alpha: float) -> pd.DataFrame:
    """See `ChainResults.absorption_probabilities`."""
    setting = surface.setting
    critical = normal_critical(alpha)
    each_state = np.eye(len(setting.states), dtype=bool)
    absorbing = np.flatnonzero(setting.absorbing)
    if len(absorbing) == 0:
        raise _no_absorbing_state(setting.states, setting.table)

    def form(drift: Array, links: Array) -> Array:
        return _passage.absorption(drift, links, absorbing).reshape(*drift.shape[:-2], -1)

    values = surface.at(at)
    origin, end = np.divmod(np.arange(len(each_state) * len(absorbing)), len(absorbing))
    keys = {"from_state": setting.states.take(origin), "to_state": setting.states.take(absorbing[end])}
    if len(absorbing) > 1:  # with one, the rates do not matter
        if not values.course.is_steady:
            return at_each_point(surface, values, _occupancy.final_states(setting, keys), alpha)
        if setting.longest_horizons:
            times = _estimates(setting.chain, values, partial(_passage.passage, targets=absorbing), each_state)
            warn_held_still(setting.longest_horizons, times)
    estimate = _estimates(setting.chain, values, form, each_state[origin]).clip(0, 1)
    columns = _limits(surface, values, estimate, partial(_probability_limits, surface, form, critical))
    return tidy(values.points, keys, columns)


def sojourn_times(surface: RateSurface, at: At, alpha: float) -> pd.DataFrame:
    """See `ChainResults.sojourn_times`. The interval is that of the rate of leaving, inverted."""
    setting = surface.setting
    chain = surface.setting.chain
    critical = surface.widened(normal_critical(alpha))
    values = surface.at(at)
    if not values.course.is_steady:
        return at_each_point(surface, values, _occupancy.stay_lengths(setting), alpha)

    def of_part(part: Local) -> Array:
        leaving = (chain.entries(part.theta) @ chain.leaves).clip(0, np.inf if chain.continuous else 1)
        jacobian = -np.diagonal(chain.drift_derivatives(part.theta), axis1=2, axis2=3).transpose(0, 2, 1)
        shift, error = delta_method(jacobian, part.uncertainty)
        low, high = surface.interval(leaving, shift, error, part.uncertainty.exposure, critical, not chain.continuous)
        with np.errstate(divide="ignore", over="ignore"):
            return np.where(chain.allowed.any(axis=1), [1 / high, 1 / low], np.inf)

    estimate = np.where(values.known, [_passage.sojourn(drift, drift > 0) for drift in _drifts(chain, values)], np.nan)
    warn_held_still(setting.longest_horizons, estimate[np.isfinite(estimate)])
    return tidy(values.points, {"state": setting.states.index()}, _limits(surface, values, estimate, of_part))


def _draw_parameters(theta: Array, shift: Array, covariance: Array, normals: Array) -> Array:
    """Draws from the normal law of θ; for a move that is barely seen, of exp θ cut off near zero."""
    error = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / np.outer(error, error))
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    steps = shift + normals @ root * error
    steps = np.where(error < 1, steps, np.log(np.maximum(1 + steps, _LEAST_DRAWN_SHARE)))
    return theta + steps.clip(-_LARGEST_DRAWN_STEP, _LARGEST_DRAWN_STEP)


def _drawn_limits(chain: Chain, form: ClosedForm, normals: Array, alpha: float, part: Local) -> Array:
    """Percentiles over draws of the parameters: the wider of those by the sandwich and by the model."""

    def ends(point: int, covariance: Array) -> Array:
        entries = chain.entries(_draw_parameters(part.theta[point], part.uncertainty.shift[point], covariance, normals))
        entries = np.maximum(entries, _LEAST_RATE * entries.max(axis=1, keepdims=True))
        times = form(chain.drift(entries), chain.allowed)
        return np.quantile(np.where(times < 0, np.inf, times), [alpha / 2, 1 - alpha / 2], 0, method="nearest")

    robust, model = (
        np.array([ends(point, covariance) for point, covariance in enumerate(covariances)])
        for covariances in (part.uncertainty.robust, part.uncertainty.model)
    )
    return np.array([np.minimum(robust[:, 0], model[:, 0]), np.maximum(robust[:, 1], model[:, 1])])


def first_passage_times(surface: RateSurface, at: At, to: Any, alpha: float, seed: Seed) -> pd.DataFrame:
    """See `ChainResults.first_passage_times`."""
    from scipy.stats import qmc

    setting = surface.setting
    critical = normal_critical(alpha)
    chain = setting.chain
    states = setting.states
    size = len(setting.states)
    targets = list(np.arange(size)[:, None]) if to is None else [np.flatnonzero(state_mask(states, to))]
    if len(targets[0]) == 0:
        raise DataError("to is empty. Give a state or a list of states.")
    origin = np.repeat(np.arange(size), len(targets))
    labels = [states.labels[t[0]] if len(t) == 1 else " or ".join(map(str, states.take(t))) for t in targets]
    keys = {"from_state": states.take(origin), "to_state": pd.Index(labels * size, tupleize_cols=False)}
    values = surface.at(at)
    if not values.course.is_steady:
        return at_each_point(surface, values, _occupancy.passage_times(setting, targets, keys), alpha)

    def form(drift: Array, links: Array) -> Array:
        times = [_passage.passage(drift, links, target) for target in targets]
        return np.stack(times, axis=-1).reshape(*drift.shape[:-2], -1)

    @cache
    def normals() -> Array:
        count = _DRAWS if size <= _MANY_STATES else _DRAWS_FOR_MANY_STATES
        uniforms = qmc.Sobol(chain.n_moves, seed=random_generator(seed)).random(count)
        return special.ndtri(uniforms.clip(1e-9, 1 - 1e-9)) * (surface.widened(critical) / critical)

    estimate = _estimates(chain, values, form, np.eye(size, dtype=bool)[origin])
    warn_held_still(setting.longest_horizons, estimate[np.isfinite(estimate)])
    columns = _limits(surface, values, estimate, lambda part: _drawn_limits(chain, form, normals(), alpha, part))
    return tidy(values.points, keys, columns)
