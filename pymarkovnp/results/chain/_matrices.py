"""Transition matrices at a horizon and generators, with intervals and bands."""

import itertools
from typing import Any

import numpy as np

from pymarkovnp._checks import check_memory, random_generator
from pymarkovnp._errors import DataError, NoDataWarning, warn
from pymarkovnp._types import Array, Seed
from pymarkovnp.chain._chain import MAX_MOVES, Chain
from pymarkovnp.estimate._local import Uncertainty
from pymarkovnp.inference._bands import band_critical, normal_critical, wilson_interval
from pymarkovnp.inference._intervals import delta_method, score_interval
from pymarkovnp.linalg._functions import exponential, reported_log
from pymarkovnp.linalg._generators import to_generator
from pymarkovnp.linalg._stacks import reachable
from pymarkovnp.models.panel._transitions import Setting
from pymarkovnp.results.kernel._resolution import as_estimated
from pymarkovnp.results.kernel._surface import Surface, Values
from pymarkovnp.terms._design import Points

_MAX_LEAK = 0.01  # the chance of passing through a state without data that a row may have and still be reported


def read_horizon(setting: Setting, horizon: Any) -> float:
    """A horizon in steps of the model's clock."""
    steps = setting.axis.span(horizon, "horizon")
    if not 0 <= steps < np.inf:
        raise DataError(f"horizon={horizon!r} must be a finite length of time, zero or more.")
    return float(round(steps)) if not setting.chain.continuous and abs(steps - round(steps)) < 1e-9 else steps


def discrete_generator(matrix: Array, regularization: str) -> Array:
    """The regularised logarithm of one-step matrices, with a warning if it does not reproduce them."""
    generator = to_generator(reported_log(matrix), regularization)
    error = np.nan_to_num(np.abs(exponential(generator) - matrix)).max()
    if error > 1e-3:
        warn(
            "The one-step matrix is not the exponential of a generator; the regularised logarithm used in "
            f"its place misses it by up to {error:.2g}. For rates, fit with clock='continuous'."
        )
    return generator


def _power(matrix: Array, steps: int) -> Array:
    """A power by squaring, with the rows brought back to a sum of 1 each time so that errors do not grow."""
    result = np.broadcast_to(np.eye(matrix.shape[-1]), matrix.shape).copy()
    while steps:
        steps, odd = divmod(steps, 2)
        result = result @ matrix if odd else result
        matrix = matrix @ matrix
        matrix /= matrix.sum(axis=-1, keepdims=True)
    return result


def over_horizon(chain: Chain, matrix: Array, horizon: float, regularization: str) -> Array:
    """P(horizon) from generators or one-step matrices."""
    if chain.continuous:
        halvings = max(int(np.frexp(np.abs(matrix).max() * horizon)[1]), 0)
        result = _power(np.maximum(exponential(matrix * np.ldexp(horizon, -halvings)), 0), 2**halvings)
        result *= reachable(matrix > 0)
    else:
        result = _power(matrix, int(horizon))
        if horizon % 1:
            result = result @ np.maximum(exponential(discrete_generator(matrix, regularization) * (horizon % 1)), 0)
    return result / result.sum(axis=-1, keepdims=True)


def transition_matrices(surface: Surface, values: Values, horizon: float) -> Array:
    """(points, S, S) estimates, with NaN for a row that has no data or leans on one that has none."""
    chain, known, method = surface.setting.chain, values.known, surface.options.regularization
    result = over_horizon(chain, values.matrix, horizon, method)
    if not known.all() and (chain.continuous or horizon > 1):
        halted = np.where(known[:, :, None], values.matrix, 0 if chain.continuous else np.eye(chain.n_states))
        entering = over_horizon(chain, halted, horizon if chain.continuous else np.ceil(horizon) - 1, method)
        leaking = known & (np.sum(entering * ~known[:, None], axis=2) > _MAX_LEAK)
        if leaking.any():
            warn("Rows that lead through a state without data within the horizon are NaN too.", NoDataWarning)
        known = known & ~leaking
    return np.where(known[:, :, None], result, np.nan)


def generators(surface: Surface, values: Values) -> Array:
    """(points, S, S) generators, with NaN for a row that has no data."""
    matrix = values.matrix
    if not surface.setting.chain.continuous:
        matrix = discrete_generator(matrix, surface.options.regularization)
    return np.where(values.known[:, :, None], matrix, np.nan)


def linearize(chain: Chain, theta: Array, horizon: float) -> tuple[Array, Array]:
    """P(horizon), shape (points, S²), and its Jacobian. A fraction of a discrete step is interpolated."""
    check_memory(4 * theta.size * chain.n_states**2, f"Intervals at {len(theta):,} points", "Use fewer points.")
    share = 0 if chain.continuous else horizon % 1
    value, jacobian = chain.transition(theta, horizon - share)
    if share:
        later, slope = chain.transition(theta, horizon - share + 1)
        value, jacobian = value + share * (later - value), jacobian + share * (slope - jacobian)
    return value.reshape(len(theta), -1).clip(0, 1), jacobian.reshape(len(theta), -1, chain.n_moves)


def entry_sizes(chain: Chain, uncertainty: Uncertainty, horizon: float) -> Array:
    """(points, S²): the least effective sample size of each entry; infinite for one that the structure fixes."""
    steps = np.eye(chain.n_states, dtype=bool) | chain.allowed
    if chain.continuous or horizon % 1 or horizon >= chain.n_states:
        possible = reachable(chain.allowed)
    else:
        possible = np.linalg.matrix_power(steps.astype(float), int(horizon)) > 0
    free = possible & (possible.sum(axis=1, keepdims=True) > 1) & (horizon > 0)
    sizes = np.maximum(uncertainty.exposure / max(horizon, 1e-100), 1)
    return np.where(free, sizes[:, :, None], np.inf).reshape(len(sizes), -1)


def _band_criticals(influence: Array, jacobian: Array, alpha: float, seed: int) -> Array:
    """For each entry, the critical value along its curve. Every curve sees the same draws."""
    criticals = np.empty(jacobian.shape[1])
    by_point = np.ascontiguousarray(influence.transpose(1, 0, 2))
    for entry in range(len(criticals)):
        terms = (by_point @ jacobian[:, entry, :, None])[:, :, 0]
        criticals[entry] = band_critical(terms @ terms.T, alpha, np.random.default_rng(seed))
    return criticals


def _one_step_intervals(surface: Surface, values: Values, estimate: Array, critical: float) -> Array | None:
    """Wilson's intervals, for a chain with too many moves for the general route but with plain counts."""
    limits = np.full((2, *estimate.shape), np.nan)
    for rows, smoother, numeric in surface.groups(values.points):
        cells, weights = smoother.counts(numeric)
        if numeric.shape[1] or (cells.gap != 1).any() or (weights % 1).any():
            return None
        totals = cells.totals(weights, cells.origin, estimate.shape[1])[:, :, None]
        limits[:, rows] = wilson_interval(estimate[rows], totals, critical)
    chain = surface.setting.chain
    free = (chain.allowed | np.eye(chain.n_states, dtype=bool)) & chain.allowed.any(axis=1, keepdims=True)
    return np.where(free, limits, estimate)


def _delta_limits(
    chain: Chain, theta: Array, uncertainty: Uncertainty, horizon: float, alpha: float, seed: int
) -> Array:
    """(2, points, S, S) limits in one stratum, simultaneous if `uncertainty` has influences."""
    value, jacobian = linearize(chain, theta, horizon)
    shift, error = delta_method(jacobian, uncertainty)
    sizes = entry_sizes(chain, uncertainty, horizon)
    influence = uncertainty.influence
    critical = normal_critical(alpha) if influence is None else _band_criticals(influence, jacobian, alpha, seed)
    limits = score_interval(value, shift, error, sizes, critical, True)
    # An entry that the structure fixes gets an empty interval, which closes on the estimate.
    empty = np.array([np.inf, -np.inf])[:, None, None]
    return np.where(np.isinf(sizes), empty, limits).reshape(2, len(theta), chain.n_states, chain.n_states)


def _likelihood_limits(surface: Surface, points: Points, horizon: float, alpha: float, band: bool, seed: Seed) -> Array:
    """(2, points, S, S) limits, NaN where there are no data.

    A band also spans the one at the estimate's own bandwidth. That pays for having chosen the narrower
    bandwidth from the same data: a bend that is only noise is just where the narrower band fails.
    """
    chain, count = surface.setting.chain, len(points)
    draws_seed = int(random_generator(seed).integers(2**32))
    band = band and points.numeric.shape[1] > 0 and count > 1
    check_memory(band * 4000 * count + band * count**2, f"A band over {count:,} points", "Use fewer points.")
    groups = max(2**24 // (count * chain.n_moves), 500) if band else 0
    parts = [surface.uncertainty(points, groups)]
    if band and (plain := as_estimated(surface.smoothers)) != surface.resolution.smoothers:
        parts.append(surface.uncertainty(points, groups, plain))
    limits = np.full((2, count, chain.n_states, chain.n_states), np.nan)
    for rows, fit, uncertainty in itertools.chain(*parts):
        lower, upper = _delta_limits(chain, fit.theta, uncertainty, horizon, alpha, draws_seed)
        limits[0, rows] = np.fmin(limits[0, rows], lower)
        limits[1, rows] = np.fmax(limits[1, rows], upper)
    return limits


def transition_limits(
    surface: Surface, values: Values, horizon: float, alpha: float, band: bool = False, seed: Seed = 0
) -> dict[str, Array]:
    """The columns ``estimate``, ``lower`` and ``upper``, each of shape (points, S, S)."""
    chain, critical = surface.setting.chain, normal_critical(alpha)
    estimate = transition_matrices(surface, values, horizon)
    limits = None
    if chain.n_moves > MAX_MOVES and horizon == 1 and not chain.continuous:
        limits = _one_step_intervals(surface, values, estimate, critical)
    if limits is None:
        limits = _likelihood_limits(surface, values.points, horizon, alpha, band, seed)
    return {"estimate": estimate, "lower": np.minimum(limits[0], estimate), "upper": np.maximum(limits[1], estimate)}


def move_limits(surface: Surface, values: Values, alpha: float) -> dict[str, Array]:
    """The same columns, of shape (points, moves), for each move's rate or its probability in one step."""
    chain, critical = surface.setting.chain, normal_critical(alpha)
    if not chain.continuous:
        columns = transition_limits(surface, values, 1, alpha)
        return {name: column[:, chain.source, chain.target] for name, column in columns.items()}
    estimate = generators(surface, values)[:, chain.source, chain.target]
    limits = np.full((2, *estimate.shape), np.nan)
    for rows, fit, uncertainty in surface.uncertainty(values.points):
        rates = chain.entries(fit.theta)
        shift, error = delta_method(rates[:, :, None] * np.eye(chain.n_moves), uncertainty)
        limits[:, rows] = score_interval(rates, shift, error, uncertainty.exposure[:, chain.source], critical, False)
    return {"estimate": estimate, "lower": np.minimum(limits[0], estimate), "upper": np.maximum(limits[1], estimate)}
