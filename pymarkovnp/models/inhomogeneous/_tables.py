"""Evaluate a fit at the user's points, and lay the answers out as labelled frames."""

from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_alpha, check_choice, check_count, check_memory, random_generator
from pymarkovnp._errors import DataError, NoDataWarning, warn
from pymarkovnp._progress import progress
from pymarkovnp._types import Array, Seed
from pymarkovnp.chain._simulate import draw_states
from pymarkovnp.data._labels import show
from pymarkovnp.estimate._pairs import MIN_CLUSTERS
from pymarkovnp.models.inhomogeneous._bootstrap import Resampling
from pymarkovnp.models.inhomogeneous._estimator import memory
from pymarkovnp.models.inhomogeneous._fit import FEW_CHANGES, TimeFit
from pymarkovnp.models.inhomogeneous._intervals import Confidence
from pymarkovnp.models.inhomogeneous._moves import shares_doubt
from pymarkovnp.report._frames import attach, make_room
from pymarkovnp.terms._covariates import Points
from pymarkovnp.terms._record import RecordData

_COLUMNS = ("estimate", "lower", "upper")
_REPLICATES = 500
_LEAST_REPLICATES = 20
# Kernel deviations, within which the windows around two times share their observations.
_OVERLAP = 3
_STEP_ROUNDING = 1e-6  # a lag this close to whole steps is whole; looser than for data, since users type it


def read_resampling(
    data: RecordData, alpha: float, n_boot: int | None, blocks: Any, error_rate: float, percentile: bool, seed: Seed
) -> Resampling:
    """Check the options of an interval."""
    check_alpha(alpha)
    if not isinstance(error_rate, Real) or not 0 <= error_rate < 1:
        raise DataError(f"error_rate={error_rate!r} must be at least 0 and below 1.")
    if isinstance(blocks, str):
        check_choice("blocks", blocks, ("auto",))
        blocks = None
    elif pd.api.types.is_list_like(blocks):
        blocks = np.unique(data.place(blocks))
    else:
        blocks = check_count("blocks", blocks)
    count = _REPLICATES if n_boot is None else check_count("n_boot", n_boot, _LEAST_REPLICATES)
    if percentile:
        warn(
            "Percentile bands show how the estimate varies under the blockwise chain. They follow the blocks, and "
            "hold the true curve less often than their level says. Leave out percentile= for a confidence interval."
        )
    return Resampling(count, blocks, float(error_rate), random_generator(seed), bool(percentile))


def default_resampling(data: RecordData, alpha: float) -> Resampling:
    """The options of the intervals in summaries and plots."""
    return read_resampling(data, alpha, n_boot=None, blocks="auto", error_rate=0.0, percentile=False, seed=0)


def own_grid(data: RecordData, fit: TimeFit, stratum: int, size: int, lead: float = 0.0, whole: bool = False) -> Points:
    """Times over one stratum's own data, ending `lead` before its last. With `whole`, on the discrete steps."""
    low, high = fit.samples[stratum].limits
    times = data.grid(low, max(high - lead, low), size, whole and not fit.continuous)
    values = data.design.examples.iloc[[stratum]].drop(columns=data.time_name, errors="ignore")
    return data.points(pd.Series(times).drop_duplicates(), values)


def read_start(data: RecordData, value: Any, name: str = "t1") -> float:
    """One time, on the axis."""
    if pd.api.types.is_list_like(value):
        raise DataError(f"{name} must be one time. For several, use transition_band(t1, times).")
    return float(data.place(value)[0])


def one_stratum(data: RecordData, points: Points) -> int:
    """The stratum of points that have to share one."""
    if len(np.unique(points.stratum)) > 1:
        example = data.strata.iloc[:1].to_dict("records")[0]
        raise DataError(f"The model has strata of {show(data.strata.columns)}. Pick one, as in at={example}.")
    return int(points.stratum[0])


def _curves(points: Points) -> Iterator[tuple[int, Array, Array]]:
    for stratum in np.unique(points.stratum).tolist():
        rows = np.flatnonzero(points.stratum == stratum)
        yield stratum, rows, points.numeric[rows, 0]


def evaluate(points: Points, compute: Callable[[int, Array], tuple[Array, ...]]) -> Array:
    """Call `compute(stratum, times)` on each stratum, and stack its arrays as (arrays, points, ...)."""
    parts = [(rows, np.stack(compute(stratum, times))) for stratum, rows, times in _curves(points)]
    order = np.argsort(np.concatenate([rows for rows, _ in parts]))
    return np.concatenate([values for _, values in parts], axis=1)[:, order]


def warn_missing(data: RecordData, points: Points, estimate: Array) -> None:
    """Warn if (points, S) or (points, S, S) estimates have NaN."""
    lacking: Any = np.isnan(estimate).reshape(len(points), len(data.states), -1).any(axis=2)
    if lacking.any():
        point, state = np.argwhere(lacking)[0]
        where = ", ".join(f"{name} = {column.iloc[point]}" for name, column in points.frame.items())
        what = f"moves from state {data.states.labels[state]!r} up to" if estimate.ndim == 3 else "the states at"
        warn(
            f"There are no data on {what} {where}, so the estimate is NaN ({lacking.any(axis=1).sum():,} of "
            f"{len(points):,} times are affected). Keep to the times observed, or widen the bandwidth.",
            NoDataWarning,
        )


def tidy(data: RecordData, points: Points, values: Array) -> pd.DataFrame:
    """(arrays, points, S) or (arrays, points, S, S) values as a tidy frame, with a warning of any NaN."""
    warn_missing(data, points, values[0])
    names = ["state"] if values.ndim == 3 else ["from_state", "to_state"]
    point, *codes = np.indices(values.shape[1:]).reshape(values.ndim - 1, -1)
    states = {name: data.states.take(code) for name, code in zip(names, codes, strict=True)}
    estimates = {name: column.ravel() for name, column in zip(_COLUMNS, values, strict=False)}
    # The user's columns get the same names with and without limits.
    return attach(make_room(points.frame.iloc[point], (*names, *_COLUMNS)), states | estimates)


def matrix_frame(data: RecordData, points: Points, matrices: Array) -> pd.DataFrame:
    """One (1, S, S) matrix with its labels."""
    warn_missing(data, points, matrices)
    return pd.DataFrame(matrices[0], index=data.states.index("from_state"), columns=data.states.index("to_state"))


def warn_shares(data: RecordData, fit: TimeFit) -> None:
    """Warn that an estimate from the rows observed at each time leaves out the records that were absorbed."""
    if doubt := shares_doubt(data, fit.moves):
        warn(doubt)


def state_estimates(data: RecordData, fit: TimeFit, points: Points) -> Array:
    """(1, points, S) state probabilities."""
    warn_shares(data, fit)
    return evaluate(points, lambda stratum, times: (fit.states(stratum, times),))


def state_intervals(
    data: RecordData, fit: TimeFit, points: Points, confidence: Confidence, options: Resampling
) -> pd.DataFrame:
    """State probabilities with their bounds."""
    warn_shares(data, fit)
    values = evaluate(points, lambda stratum, times: fit.state_intervals(stratum, times, confidence, options))
    if not options.percentile:
        warn_few_changes(data, fit, points)
    return tidy(data, points, values)


def warn_few_changes(data: RecordData, fit: TimeFit, points: Points) -> None:
    """Warn of intervals whose width rests on a handful of changes of state."""
    for stratum in np.unique(points.stratum[points.stratum >= 0]).tolist():
        sample = fit.samples[stratum]
        name = data.design.stratum_name(stratum)
        if sample.changes < FEW_CHANGES and sample.n_subjects < MIN_CLUSTERS:
            warn(
                f"The data{name and f' for {name}'} have only {sample.changes} changes of state, too few to tell "
                "persistence from trend, so the intervals are rough."
            )
            return


def check_lags(data: RecordData, fit: TimeFit, strata: Array, lags: Array, method: str) -> None:
    """Refuse lags that the method cannot give, and warn of those too short for the dual-state estimator."""
    check_choice("method", method, ("intensity", "dual"))
    if (lags < 0).any():
        raise DataError(f"The times must run forwards, but one lies {-lags.min():g} before its start. Reorder them.")
    if method == "dual":
        warn_shares(data, fit)
        _warn_short_lags(fit, strata, lags)
    elif not fit.continuous:
        broken = np.abs(lags - lags.round()) > _STEP_ROUNDING + 8 * np.spacing(abs(data.origin))
        if broken.any():
            raise DataError(
                f"The clock is discrete, so the times must be whole steps apart, not {lags[broken][0]:g}. Round "
                "them, or build the model with clock='continuous'."
            )


def _warn_short_lags(fit: TimeFit, strata: Array, lags: Array) -> None:
    for stratum in np.unique(strata[strata >= 0]).tolist():
        sample = fit.samples[stratum]
        shortest = memory(sample)
        if sample.n_subjects >= MIN_CLUSTERS:  # many records do show dependence, beyond the kernels' overlap
            shortest = min(shortest, _OVERLAP * fit.dual_smoother.deviation)
        if (lag := lags[strata == stratum].min()) < shortest:
            warn(
                f"method='dual' cannot see dependence between times closer than about {shortest:.3g} in these "
                f"data, and here they are {lag:.3g} apart. Use method='intensity'."
            )
            return


def simulate_paths(
    data: RecordData, fit: TimeFit, points: Points, n_paths: int, start: Any, method: str, seed: Seed
) -> pd.DataFrame:
    """Run chains over a grid of times, by the transition matrix between each time and the next."""
    stratum = one_stratum(data, points)
    times = points.numeric[:, 0]
    rng = random_generator(seed)
    n_paths = check_count("n_paths", n_paths)
    check_memory(n_paths * (6 * len(times) + len(data.states)), "This simulation", "Ask for fewer paths or times.")
    check_lags(data, fit, points.stratum[1:], np.diff(times), method)
    certain = np.eye(len(data.states))
    first = fit.states(stratum, times[:1]) if start is None else certain[[data.states.code(start)]]
    paths = np.empty((len(times), n_paths), np.intp)
    for k in progress(range(len(times)), "Simulating"):
        if k == 0:
            chances = np.repeat(first, n_paths, axis=0)
        else:
            matrix = fit.transitions(stratum, times[k - 1], times[k : k + 1], method)[0]
            chances = matrix[paths[k - 1]]
        if np.isnan(chances).any():
            raise DataError(
                f"There are no data to simulate from at {data.time_name} = {points.frame[data.time_name].iloc[k]}. "
                "Keep to the times and states observed, or widen the bandwidths."
            )
        paths[k] = draw_states(chances, rng)
    frame = points.frame.iloc[np.tile(np.arange(len(times)), n_paths)].reset_index(drop=True)
    names = [*frame.columns, data.states.name]
    frame.insert(0, "path_" if "path" in names else "path", np.repeat(np.arange(n_paths), len(times)))
    frame[data.states.name] = data.states.take(paths.T.ravel())
    return frame


def later_times(data: RecordData, fit: TimeFit, t1: Any, start: float, size: int) -> Any:
    """A grid from after `t1`, which lies at `start` on the axis, to the last time observed."""
    shortest = 0 if fit.continuous else 1 - _STEP_ROUNDING
    if start + shortest >= fit.smoother.span:
        raise DataError(f"No step after t1={t1!r} was observed. Give an earlier t1, or give the times.")
    times = data.grid(start, fit.smoother.span, size + 1, whole=not fit.continuous)
    return times[1:] if len(times) > 1 else times
