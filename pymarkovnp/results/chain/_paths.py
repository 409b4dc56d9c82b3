"""What a fit says about whole paths: prevalence over time, and simulation."""

from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_count, check_memory, random_generator
from pymarkovnp._errors import DataError, warn
from pymarkovnp._types import Array, At, Seed
from pymarkovnp.chain._chain import Chain
from pymarkovnp.chain._simulate import draw_states, run_until
from pymarkovnp.data._numbers import as_series
from pymarkovnp.estimate._strata import StrataFit
from pymarkovnp.models.panel._transitions import Setting, Transitions
from pymarkovnp.results.chain._held_still import warn_held_still
from pymarkovnp.results.chain._matrices import over_horizon, read_horizon
from pymarkovnp.results.kernel._cautions import checked_values
from pymarkovnp.results.kernel._surface import Surface

_MAX_JUMPS = 200  # expected in one gap, beyond which drawing from P(gap) is quicker than jump by jump


def _fitted_matrices(fit: StrataFit) -> tuple[Array, Array]:
    """The generator or one-step matrix at each distinct covariate value, and the one that each pair has."""
    theta, node = fit.pair_parameters()
    if np.isnan(theta).any():
        raise DataError(
            "The root estimate is NaN for some subjects, so their paths are unknown. Use method='likelihood'."
        )
    check_memory(6 * len(theta) * fit.chain.n_states**2, "The subjects' fitted matrices", "Fit a sample of subjects.")
    return fit.chain.matrix(theta), node


def prevalence(transitions: Transitions, fit: StrataFit, times: Any) -> pd.DataFrame:
    """See `PanelResults.prevalence`."""
    setting, data, pairs = transitions.setting, transitions.data, transitions.pairs
    opening = np.flatnonzero(np.diff(pairs.subject, prepend=-1))
    closing = np.append(opening[1:], len(pairs)) - 1
    since = data.time[transitions.start + 1] - np.repeat(data.time[transitions.start[opening]], closing - opening + 1)
    if times is None:
        horizons = np.linspace(0, np.percentile(since[closing], 90), 11)
        horizons = horizons if setting.chain.continuous else np.unique(horizons.round())
    else:
        horizons = np.array([read_horizon(setting, time) for time in as_series(times).tolist()])
    if len(horizons) == 0:
        raise DataError("times is empty. Give at least one time since the first visit.")
    warn_held_still(setting.longest_horizons, horizons)
    matrices, node = _fitted_matrices(fit)
    nodes, node = np.unique(node[opening], return_inverse=True)
    size, weight, initial = len(setting.states), pairs.weight[opening] * transitions.mean_weight, pairs.origin[opening]
    observed, shares = np.empty((2, len(horizons), size))
    for k, horizon in enumerate(horizons):
        passed = np.add.reduceat((since <= horizon * (1 + 1e-12)).astype(int), opening)
        state = np.where(passed > 0, pairs.destination[opening + passed - 1], initial)
        followed = (since[closing] >= horizon * (1 - 1e-12)) | setting.absorbing[state]
        observed[k] = np.bincount(state, weight * followed, size)
        ahead = over_horizon(setting.chain, matrices[nodes], horizon, fit.options.regularization)
        shares[k] = np.average(ahead[node, initial], axis=0, weights=weight)
    total = observed.sum(axis=1, keepdims=True)
    if (total == 0).any():
        warn(
            f"No subject is followed for as long as {horizons[total[:, 0] == 0][0]:g}, so observed_share is NaN there."
        )
    return pd.DataFrame(
        {
            "time": np.repeat(horizons, size),
            "state": setting.states.take(np.tile(np.arange(size), len(horizons))),
            "observed": observed.ravel(),
            "expected": (shares * total).ravel(),
            "observed_share": (observed / np.where(total > 0, total, np.nan)).ravel(),
            "expected_share": shares.ravel(),
        }
    )


def _step(
    chain: Chain, matrices: Array, node: Array, state: Array, gap: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The states after a gap, and the time taken: the gap, or less on entering an exactly timed state."""
    if chain.continuous and (chain.exact.any() or np.abs(matrices).max() * gap.max() < _MAX_JUMPS):
        state, jumped = run_until(matrices, node, state, gap, rng)
        return state, np.where(chain.exact[state], jumped, gap)
    chances = np.empty((len(state), chain.n_states))
    for length in np.unique(gap):
        rows = np.flatnonzero(gap == length)
        nodes, local = np.unique(node[rows], return_inverse=True)
        chances[rows] = over_horizon(chain, matrices[nodes], length, "weighted")[local, state[rows]]
    return draw_states(chances, rng), gap


def _run(
    setting: Setting, matrices: Array, first: Array, time: Array, node: Array, start: Array, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Draw the states at scheduled visits, given in order. Return the visits kept, their times and their states."""
    state, time, last = np.full(len(time), -1), time.copy(), np.append(first[1:], len(time)) - 1
    state[first], visit = start, first
    while (going := (visit < last) & ~setting.absorbing[state[visit]]).any():
        visit, last = visit[going], last[going]
        gap = time[visit + 1] - time[visit]
        gap = gap if setting.chain.continuous else np.rint(gap)
        state[visit + 1], taken = _step(setting.chain, matrices, node[visit], state[visit], gap, rng)
        time[visit + 1] = np.where(taken < gap, time[visit] + taken, time[visit + 1])
        visit = visit + 1
    kept = np.flatnonzero(state >= 0)
    return kept, time[kept], state[kept]


def _frame(setting: Setting, subject: Any, time: Array, state: Array, covariates: pd.DataFrame) -> pd.DataFrame:
    names, times = setting.names, setting.axis.labels(time)
    if setting.axis.is_numeric and not setting.chain.continuous and (times == np.rint(times)).all():
        times = times.astype(np.int64)
    columns = {name: column.array for name, column in covariates.items()}
    labels = pd.Categorical.from_codes(state, setting.states.index())
    own = {names[0] or "subject": subject, names[1]: times, names[2]: labels}
    if setting.states.index().dtype.kind in "iufb" and setting.states.index().is_monotonic_increasing:
        own[names[2]] = setting.states.take(state)
    return pd.DataFrame(own | {name: column for name, column in columns.items() if name not in own})


def simulate_observed(transitions: Transitions, fit: StrataFit, seed: Seed) -> pd.DataFrame:
    """New states at the data's own visits, from each subject's first state."""
    data, first = transitions.data, transitions.first_visits
    matrices, pair_node = _fitted_matrices(fit)
    node = np.zeros(len(data.time), np.intp)
    node[transitions.start] = pair_node
    kept, time, state = _run(
        transitions.setting, matrices, first, data.time, node, data.state[first], random_generator(seed)
    )
    subject = data.subjects.take(data.subject[kept]) if data.names[0] is not None else np.ones(len(kept), np.int64)
    return _frame(transitions.setting, subject, time, state, data.columns.iloc[kept])


def simulate_new(
    surface: Surface, n_subjects: int | None, times: Any, at: At, start: Any, initial: Array, seed: Seed
) -> pd.DataFrame:
    """New subjects on one schedule. `initial` weighs the first states when `start` is not given."""
    setting, rng = surface.setting, random_generator(seed)
    if times is None:
        raise DataError("To simulate new subjects, give times=, the times of their visits.")
    if at is None and setting.design.variables:
        raise DataError("To simulate new subjects, give at=, their covariates: one point, or a row for each subject.")
    schedule = setting.axis.numbers(times)
    if len(schedule) < 2 or not (np.diff(schedule) > 0).all():
        raise DataError("times must hold at least two times, in increasing order.")
    if not setting.chain.continuous and not np.allclose(np.diff(schedule), np.diff(schedule).round(), rtol=0):
        raise DataError("On the discrete clock, times must be whole steps apart. Round them.")
    points = surface.points(at)
    count = len(points) if n_subjects is None else check_count("n_subjects", n_subjects)
    if len(points) not in (1, count):
        raise DataError(f"at has {len(points):,} rows for {count:,} subjects. Give one point, or a row for each.")
    check_memory(count * (10 * len(schedule) + len(initial)), "The simulation", "Simulate fewer subjects or visits.")
    warn_held_still(setting.longest_horizons, np.ptp(schedule))
    values, point = checked_values(surface, at), np.arange(count) % len(points)
    if start is None:
        first_states = draw_states(np.broadcast_to(initial, (count, len(initial))), rng)
    else:
        first_states = np.full(count, setting.states.code(start))
    first, node = np.arange(count) * len(schedule), np.repeat(point, len(schedule))
    kept, time, state = _run(setting, values.matrix, first, np.tile(schedule, count), node, first_states, rng)
    if not (known := values.known[node[kept], state]).all():
        label = setting.states.labels[state[known.argmin()]]
        raise DataError(
            f"A path reached state {label!r}, whose moves have no estimate at these covariates. Change at=."
        )
    return _frame(setting, kept // len(schedule) + 1, time, state, points.frame.iloc[node[kept]])
