"""Stationary distributions, sojourn times, passage times and absorption probabilities, with intervals."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymarkovnp._checks import random_generator
from pymarkovnp._errors import DataError, NoDataWarning, warn
from pymarkovnp._types import Array, At, Seed
from pymarkovnp.chain import _passage
from pymarkovnp.chain._chain import MAX_MOVES, Chain
from pymarkovnp.chain._structure import state_mask
from pymarkovnp.data._labels import show
from pymarkovnp.inference._bands import normal_critical
from pymarkovnp.inference._intervals import delta_method, score_interval
from pymarkovnp.linalg._stacks import reachable
from pymarkovnp.results.chain._frames import tidy
from pymarkovnp.results.chain._held_still import warn_held_still
from pymarkovnp.results.kernel._cautions import checked_values
from pymarkovnp.results.kernel._surface import Surface, Values

# From a drift (..., S, S) and the moves that exist, to (..., quantities).
Quantity = Callable[[Array, Array], Array]


def _estimates(chain: Chain, values: Values, quantity: Quantity, starts: Array) -> Array:
    """The quantities at each point. One is NaN if a state without data can be reached from its row of `starts`."""
    entries = values.matrix[:, chain.source, chain.target]
    drifts = chain.drift(entries)
    estimates = np.stack([quantity(drift, drift > 0) for drift in drifts])
    tainted = (reachable(drifts > 0) & ~values.known[:, None]).max(axis=2)
    return np.where((tainted[:, None] & starts).any(axis=2), np.nan, estimates)


def _frame(values: Values, keys: dict[str, pd.Index], estimate: Array, limits: Array) -> pd.DataFrame:
    lower, upper = np.minimum(limits[0], estimate), np.maximum(limits[1], estimate)
    return tidy(values.points, keys, {"estimate": estimate, "lower": lower, "upper": upper})


def _too_many_moves(chain: Chain) -> bool:
    if chain.n_moves > MAX_MOVES:
        warn(f"Intervals are limited to {MAX_MOVES:,} possible moves, so lower and upper are NaN.", NoDataWarning)
    return chain.n_moves > MAX_MOVES


def _probability_limits(surface: Surface, values: Values, quantity: Quantity, shape: Any, alpha: float) -> Array:
    """Delta-method intervals, with derivatives by the complex step."""
    chain, critical, limits = surface.setting.chain, normal_critical(alpha), np.full((2, *shape), np.nan)
    for rows, fit, uncertainty in () if _too_many_moves(chain) else surface.uncertainty(values.points):
        drifts = chain.drift(chain.entries(fit.theta))[:, None] + 1e-30j * chain.drift_derivatives(fit.theta)
        found = quantity(drifts, chain.allowed)
        value, jacobian = found[:, 0].real.clip(0, 1), 1e30 * found.imag.transpose(0, 2, 1)
        shift, error = delta_method(jacobian, uncertainty)
        # A quantity that the structure fixes takes the same value for any other rates.
        generic = quantity(chain.drift(np.linspace(1, 2, chain.n_moves)), chain.allowed)
        fixed = (generic < 1e-12) | (generic > 1 - 1e-12)
        sizes = np.where(fixed, np.inf, np.maximum(fit.mass.sum(axis=1, keepdims=True), 1))
        limits[:, rows] = np.where(fixed, generic.round(), score_interval(value, shift, error, sizes, critical, True))
    return limits


def stationary_distribution(surface: Surface, at: At, alpha: float) -> pd.DataFrame:
    """See `PanelResults.stationary_distribution`."""
    setting = surface.setting
    seen = (setting.table.sum(axis=0) + setting.table.sum(axis=1) > 0) | setting.chain.allowed.any(axis=0)

    def classes(links: Array) -> list[Array]:
        return [members for members in _passage.closed_classes(links) if seen[members].any()]

    def quantity(drift: Array, links: Array) -> Array:
        closed = classes(links)
        return _passage.stationary(drift, closed[0]) if len(closed) == 1 else np.full(drift.shape[:-1], np.nan)

    def reason(links: Array) -> str:
        sets = " and ".join("{" + show(setting.states.take(members).tolist()) + "}" for members in classes(links))
        return f"There is no single stationary distribution: each of the sets {sets} is never left."

    if len(classes(setting.chain.allowed)) > 1:
        raise DataError(f"{reason(setting.chain.allowed)} See absorption_probabilities().")
    values = checked_values(surface, at)
    for matrix in values.matrix[(values.known | ~seen).all(axis=1)]:
        if len(classes(matrix > 0)) > 1:
            warn(f"{reason(matrix > 0)} The result is NaN.")
            break
    estimate = _estimates(setting.chain, values, quantity, np.tile(seen, (len(seen), 1))).clip(0, 1)
    limits = _probability_limits(surface, values, quantity, estimate.shape, alpha)
    warn_held_still(setting.longest_horizons, np.inf if (estimate < 1).all() else 0)
    return _frame(values, {"state": setting.states.index()}, estimate, limits)


def absorption_probabilities(surface: Surface, at: At, alpha: float) -> pd.DataFrame:
    """See `PanelResults.absorption_probabilities`."""
    setting, size = surface.setting, len(surface.setting.states)
    absorbing = np.flatnonzero(setting.absorbing)
    if len(absorbing) == 0:
        raise DataError("The chain has no absorbing state. Name those that are never left in absorbing=[...].")

    def quantity(drift: Array, links: Array) -> Array:
        return _passage.absorption(drift, links, absorbing).reshape(*drift.shape[:-2], -1)

    values, origin = checked_values(surface, at), np.repeat(np.arange(size), len(absorbing))
    estimate = _estimates(setting.chain, values, quantity, np.eye(size, dtype=bool)[origin]).clip(0, 1)
    if len(absorbing) > 1 and setting.longest_horizons:  # with one, the rates do not matter
        times = _estimates(
            setting.chain, values, partial(_passage.passage, targets=absorbing), np.eye(size, dtype=bool)
        )
        warn_held_still(setting.longest_horizons, times)
    keys = {"from_state": setting.states.take(origin), "to_state": setting.states.take(np.tile(absorbing, size))}
    return _frame(values, keys, estimate, _probability_limits(surface, values, quantity, estimate.shape, alpha))


def sojourn_times(surface: Surface, at: At, alpha: float) -> pd.DataFrame:
    """See `PanelResults.sojourn_times`. The interval is that of the rate of leaving, inverted."""
    chain, critical, values = surface.setting.chain, normal_critical(alpha), checked_values(surface, at)
    drifts = chain.drift(values.matrix[:, chain.source, chain.target])
    estimate = np.where(values.known, [_passage.sojourn(drift, drift > 0) for drift in drifts], np.nan)
    warn_held_still(surface.setting.longest_horizons, estimate[np.isfinite(estimate)])
    limits = np.full((2, *estimate.shape), np.nan)
    for rows, fit, uncertainty in () if _too_many_moves(chain) else surface.uncertainty(values.points):
        leaving = (chain.entries(fit.theta) @ chain.leaves).clip(0, np.inf if chain.continuous else 1)
        jacobian = -np.diagonal(chain.drift_derivatives(fit.theta), axis1=2, axis2=3).transpose(0, 2, 1)
        shift, error = delta_method(jacobian, uncertainty)
        low, high = score_interval(leaving, shift, error, uncertainty.exposure, critical, not chain.continuous)
        with np.errstate(divide="ignore", over="ignore"):
            limits[:, rows] = np.where(chain.allowed.any(axis=1), [1 / high, 1 / low], np.inf)
    return _frame(values, {"state": surface.setting.states.index()}, estimate, limits)


def _draw_parameters(theta: Array, shift: Array, covariance: Array, normals: Array) -> Array:
    """Draws from the normal law of θ; for a move that is barely seen, of exp θ cut off near zero."""
    error = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / np.outer(error, error))
    steps = shift + normals @ ((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T) * error
    return theta + np.where(error < 1, steps, np.log(np.maximum(1 + steps, 1e-6))).clip(-30, 30)


def first_passage_times(surface: Surface, at: At, to: Any, alpha: float, seed: Seed) -> pd.DataFrame:
    """See `PanelResults.first_passage_times`."""
    from scipy.stats import qmc

    normal_critical(alpha)
    chain, states, size = surface.setting.chain, surface.setting.states, len(surface.setting.states)
    targets = list(np.arange(size)[:, None]) if to is None else [np.flatnonzero(state_mask(states, to))]
    if len(targets[0]) == 0:
        raise DataError("to is empty. Give a state or a list of states.")

    def quantity(drift: Array, links: Array) -> Array:
        times = [_passage.passage(drift, links, target) for target in targets]
        return np.stack(times, axis=-1).reshape(*drift.shape[:-2], -1)

    values, origin = checked_values(surface, at), np.repeat(np.arange(size), len(targets))
    estimate = _estimates(chain, values, quantity, np.eye(size, dtype=bool)[origin])
    warn_held_still(surface.setting.longest_horizons, estimate[np.isfinite(estimate)])
    limits = np.full((2, *estimate.shape), np.nan)
    if not _too_many_moves(chain):
        uniforms = qmc.Sobol(chain.n_moves, seed=random_generator(seed)).random(2048 if size <= 12 else 512)
        normals = special.ndtri(uniforms.clip(1e-9, 1 - 1e-9))
        for rows, fit, uncertainty in surface.uncertainty(values.points):
            for k, row in enumerate(rows):
                ends = []
                for covariance in (uncertainty.robust[k], uncertainty.model[k]):
                    entries = chain.entries(_draw_parameters(fit.theta[k], uncertainty.shift[k], covariance, normals))
                    # The floor keeps the system solvable when a draw all but closes the only way out.
                    entries = np.maximum(entries, 1e-12 * entries.max(axis=1, keepdims=True))
                    times = quantity(chain.drift(entries), chain.allowed)
                    ends.append(
                        np.quantile(np.where(times < 0, np.inf, times), [alpha / 2, 1 - alpha / 2], 0, method="nearest")
                    )
                limits[:, row] = np.minimum(ends[0][0], ends[1][0]), np.maximum(ends[0][1], ends[1][1])
    labels = [states.labels[t[0]] if len(t) == 1 else " or ".join(map(str, states.take(t))) for t in targets]
    keys = {"from_state": states.take(origin), "to_state": pd.Index(labels * size, tupleize_cols=False)}
    return _frame(values, keys, estimate, limits)
