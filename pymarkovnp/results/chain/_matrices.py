"""Transition matrices at some horizons, generators and rates, with intervals and bands."""

import numpy as np

from pymarkovnp._checks import check_memory, random_generator
from pymarkovnp._errors import NoDataWarning, warn
from pymarkovnp._types import Array, Seed
from pymarkovnp.chain._chain import Chain
from pymarkovnp.inference._bands import band_critical, normal_critical
from pymarkovnp.inference._intervals import delta_method
from pymarkovnp.linalg._stacks import reachable
from pymarkovnp.results.chain._averages import influence_groups
from pymarkovnp.results.chain._course import Course, discrete_generator
from pymarkovnp.results.chain._frames import move_keys, with_limits
from pymarkovnp.results.chain._held_still import warn_held_still
from pymarkovnp.results.chain._limits import Quantity
from pymarkovnp.results.chain._setting import Horizons
from pymarkovnp.results.chain._surface import Local, RateSurface, Values

_MAX_LEAK = 0.01  # the chance of passing through a state without data that a row may have and still be reported
_BAND_DRAWS = 4000
_SHORTEST_HORIZON = 1e-100


def transition_matrices(values: Values, horizon: Array) -> Array:
    """(points, horizons, S, S) estimates, with NaN for a row that has no data or leans on one that has none."""
    course = values.course
    known = values.known[:, None]
    result = course.transitions(horizon)[:, 0]
    if not known.all():
        on_the_way = horizon if course.chain.continuous else np.maximum(np.ceil(horizon) - 1, 0)
        entering = course.transitions(on_the_way, ~values.known if course.is_steady else ~values.known[0])[:, 0]
        leaking = known & (np.sum(entering * ~known[:, :, None], axis=3) > _MAX_LEAK)
        if leaking.any():
            warn("Rows that lead through a state without data within the horizon are NaN too.", NoDataWarning)
        known = known & ~leaking
    return np.where(known[..., None], result, np.nan)


def transitions(surface: RateSurface, horizons: Horizons) -> Quantity:
    """The transition probabilities at some horizons."""
    steps = horizons.steps

    def measure(course: Course) -> Array:
        dual = course.transitions(steps)
        dual[:, 0] = dual[:, 0].clip(0, 1)
        return dual.reshape(*dual.shape[:2], -1)

    def estimate(values: Values, weight: Array | None) -> Array:
        warn_held_still(surface.setting.longest_horizons, steps)
        values.course.warn_if_beyond_data(steps.max(), weight=weight)
        return transition_matrices(values, steps).reshape(len(values.points), -1)

    return Quantity(horizons.keys(move_keys(surface.setting.states)), measure, 1.0, estimate)


def generators(surface: RateSurface, values: Values) -> Array:
    """(points, S, S) generators, with NaN for a row that has no data."""
    matrix = values.matrix
    if not surface.setting.chain.continuous:
        matrix = discrete_generator(matrix, surface.regularization)
    return np.where(values.known[:, :, None], matrix, np.nan)


def _free_entries(chain: Chain, horizon: float) -> Array:
    """(S, S): the entries of P(horizon) that the structure does not fix."""
    if chain.continuous or horizon % 1 or horizon >= chain.n_states:
        possible = reachable(chain.allowed)
    else:
        steps = np.eye(chain.n_states) + chain.allowed
        possible = np.linalg.matrix_power(steps, int(horizon)) > 0
    return possible & (possible.sum(axis=1, keepdims=True) > 1) & (horizon > 0)


def entry_sizes(chain: Chain, exposure: Array, horizon: Array) -> Array:
    """(points, horizons × S²): each entry's least effective sample size; infinite if the structure fixes it."""
    free = np.array([_free_entries(chain, steps) for steps in horizon])
    sizes = np.maximum(exposure[:, None] / np.maximum(horizon, _SHORTEST_HORIZON)[:, None], 1)
    return np.where(free, sizes[..., None], np.inf).reshape(len(sizes), -1)


def band_criticals(terms: Array, n_horizons: int, alpha: float, seed: int) -> Array:
    """For each quantity, the critical value over its entry's points and horizons. All see the same draws."""
    points, groups = terms.shape[:2]
    by_entry = terms.reshape(points, groups, n_horizons, -1).transpose(3, 0, 2, 1)
    curves = by_entry.reshape(len(by_entry), points * n_horizons, groups)
    criticals = [band_critical(curve @ curve.T, alpha, random_generator(seed)) for curve in curves]
    return np.tile(criticals, n_horizons)


def _part_limits(surface: RateSurface, part: Local, horizons: Horizons, alpha: float, seed: int) -> Array:
    """(2, points, entries) limits, simultaneous if the part has influences."""
    found = part.follow(transitions(surface, horizons).measure)
    sizes = entry_sizes(surface.setting.chain, part.uncertainty.exposure, horizons.steps)
    terms = found.terms
    critical = normal_critical(alpha) if terms is None else band_criticals(terms, len(horizons.steps), alpha, seed)
    limits = surface.interval(found.value, found.shift, found.error, sizes, surface.widened(critical), True)
    empty = np.array([np.inf, -np.inf])[:, None, None]  # which closes on the estimate
    return np.where(np.isinf(sizes), empty, limits)


def transition_limits(
    surface: RateSurface, values: Values, horizons: Horizons, alpha: float, band: bool = False, seed: Seed = 0
) -> dict[str, Array]:
    """The columns ``estimate``, ``lower`` and ``upper``, each of shape (points, horizons × S²)."""
    points = values.points
    critical = normal_critical(alpha)
    estimate = transitions(surface, horizons).estimate(values, None)
    if (limits := surface.plain_limits(values, estimate, horizons.steps, critical)) is not None:
        return with_limits(estimate, limits)
    draws_seed = int(random_generator(seed).integers(2**32))
    count = len(points) * len(horizons.steps)
    has_curves = len(horizons.steps) > 1 or (points.numeric.shape[1] > 0 and len(points) > 1)
    if band and has_curves:
        check_memory(count * (_BAND_DRAWS + count), f"A band over {count:,} points", "Use fewer points.")
        chain = surface.setting.chain
        parts = surface.band_uncertainty(points, influence_groups(len(points), chain.n_moves))
    else:
        parts = surface.uncertainty(points)
    limits = np.full((2, *estimate.shape), np.nan)
    for part in parts:
        lower, upper = _part_limits(surface, part, horizons, alpha, draws_seed)
        limits[0, part.rows] = np.fmin(limits[0, part.rows], lower)
        limits[1, part.rows] = np.fmax(limits[1, part.rows], upper)
    return with_limits(estimate, limits)


def move_limits(surface: RateSurface, values: Values, alpha: float) -> dict[str, Array]:
    """The same columns, of shape (points, moves), for each move's rate or its probability in one step."""
    chain = surface.setting.chain
    critical = surface.widened(normal_critical(alpha))
    if not chain.continuous:
        columns = transition_limits(surface, values, Horizons(np.ones(1), None), alpha)
        return {name: column[:, chain.source * chain.n_states + chain.target] for name, column in columns.items()}
    estimate = generators(surface, values)[:, chain.source, chain.target]
    limits = np.full((2, *estimate.shape), np.nan)
    for part in surface.uncertainty(values.points):
        rates = chain.entries(part.theta)
        shift, error = delta_method(rates[:, :, None] * np.eye(chain.n_moves), part.uncertainty)
        exposure = part.uncertainty.exposure[:, chain.source]
        limits[:, part.rows] = surface.interval(rates, shift, error, exposure, critical, False)
    return with_limits(estimate, limits)
