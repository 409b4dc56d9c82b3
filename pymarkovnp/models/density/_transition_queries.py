"""Answer questions about a transition density at the user's points."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_memory, read_floats
from pymarkovnp._errors import DataError, warn
from pymarkovnp._progress import progress
from pymarkovnp._types import Array, At
from pymarkovnp.models.density import _common
from pymarkovnp.models.density._gof import transition_test
from pymarkovnp.models.density._kernel import KernelFit, fit_kernel
from pymarkovnp.models.density._limits import is_abrupt, transition_limits
from pymarkovnp.models.density._quotient import QuotientFit
from pymarkovnp.models.density._transition import TransitionFit, TransitionOptions
from pymarkovnp.report._frames import attach
from pymarkovnp.report._test_result import TestResult
from pymarkovnp.results.series._pit import null_transforms
from pymarkovnp.terms._covariates import Points
from pymarkovnp.terms._series import SeriesData

GRID_SIZE = 25
TYPICAL = (0.1, 0.5, 0.9)


@dataclass(frozen=True)
class State:
    """All that a results object holds. A stratum with too few data has no fit."""

    data: SeriesData
    rows: list[Array]
    fits: list[TransitionFit | None]
    options: TransitionOptions
    notes: tuple[str, ...]

    @property
    def fitted(self) -> list[tuple[int, TransitionFit]]:
        """The strata that have a fit."""
        return [(stratum, fit) for stratum, fit in enumerate(self.fits) if fit]

    def sample(self, stratum: int) -> tuple[Array, Array]:
        """A stratum's terms and responses."""
        return self.data.numeric[self.rows[stratum]], self.data.response[self.rows[stratum], 0]


def values_at(state: State, what: str, values: Array, x: Array, strata: Array) -> Array:
    """The pdf, cdf, quantile, mean or joint density, for flat arrays; NaN far from the data."""
    result = np.full(len(values), np.nan)
    values, x = np.clip(values, -1e150, 1e150), np.clip(x, -1e150, 1e150)
    for stratum, fit in state.fitted:
        rows = (strata == stratum) & ~np.isnan(values)
        if what != "joint":
            rows[rows] = fit.near_data(x[rows])
        if not rows.any():
            continue
        quotient = fit.estimator if isinstance(fit.estimator, QuotientFit) else None
        if what == "joint":
            quotient = quotient or state.options.quotient(*state.sample(stratum))
            result[rows] = quotient.joint_pdf(values[rows], x[rows], state.options.nonnegative)
        elif what == "pdf" and quotient and not state.options.nonnegative:
            result[rows] = quotient.pdf(values[rows], x[rows])
        elif what == "quantile":
            result[rows] = fit.table.quantile(values[rows], x[rows])
        elif what == "mean":
            result[rows] = fit.table.mean(x[rows])
        else:
            result[rows] = fit.table.evaluate(values[rows], x[rows])[what == "cdf"]
    return result


def evaluate(state: State, what: str, values: Array, given: Any) -> Any:
    """`values_at`, broadcast."""
    name = "q" if what == "quantile" else "y"
    flat, x, strata, shape = _common.broadcast(name, values, *_common.read_given(state.data, given))
    result = values_at(state, what, flat, x, strata)
    _common.warn_no_data(result)
    return result.reshape(shape)[()]


def read_points(state: State, at: At) -> Points:
    """The user's points; by default, observed states with a low, middle and high first term in each stratum."""
    data = state.data
    if at is not None:
        if data.design.categorical_terms:
            _common.read_given(data, at)
        return data.points(at)
    chosen = []
    for stratum, fit in state.fitted:
        x = fit.coordinates(state.sample(stratum)[0])
        targets = np.zeros((len(TYPICAL), x.shape[1]))
        targets[:, 0] = np.quantile(x[:, 0], TYPICAL, method="lower")
        nearest = [np.square(x - target).sum(axis=1).argmin() for target in targets]
        for k, name in enumerate(data.design.numeric_names):
            if name in data.design.two_valued:  # both of its values are shown
                column = data.numeric[state.rows[stratum], k]
                unseen = np.flatnonzero(~np.isin(column, column[nearest]))
                nearest += list(unseen[np.argsort(np.square(x[unseen]).sum(axis=1))[:1]])
        chosen += list(dict.fromkeys(state.rows[stratum][nearest]))
    frame = pd.DataFrame({v.name: data.values[v].iloc[chosen].array for v in data.design.variables})
    return Points(frame, data.numeric[chosen], data.stratum[chosen])


def quantiles_at(state: State, points: Points, levels: Any) -> Array:
    """Each point's quantiles, a row each."""
    flat, x, strata, shape = _common.broadcast("q", np.array(levels), points.numeric[:, None], points.stratum[:, None])
    return values_at(state, "quantile", flat, x, strata).reshape(shape)


def table(
    state: State,
    points: Points,
    y: Array,
    alpha: float | None,
    rng: np.random.Generator | None,
    remark: Callable[[str], None] = warn,
) -> pd.DataFrame:
    """The density at row k of `y` from point k; with `alpha`, limits; with a generator too, simultaneous ones.

    Doubts about the limits go to `remark`.
    """
    flat, x, strata, _ = _common.broadcast("y", y, points.numeric[:, None], points.stratum[:, None])
    estimate = values_at(state, "pdf", flat, x, strata)
    frame = pd.DataFrame({"y": flat, "estimate": estimate})
    if alpha is None:
        return frame
    limits = np.full((2, *y.shape), np.nan)
    known = ~np.isnan(estimate.reshape(y.shape)[:, 0])
    automatic = np.isnan([*state.options.bandwidths, state.options.response_bandwidth]).all()
    for stratum, fit in state.fitted:
        if not len(wanted := np.flatnonzero(known & (points.stratum == stratum))):
            continue
        terms, response = state.sample(stratum)
        pilot = fit.estimator
        if not (isinstance(pilot, KernelFit) and automatic):
            pilot = fit_kernel(terms, response, np.full(terms.shape[1], np.nan), np.nan)
        for k in progress(wanted, "Confidence limits"):
            limits[:, k] = transition_limits(terms, pilot, points.numeric[k], np.clip(y[k], -1e150, 1e150), alpha, rng)
        if abrupt := [k for k in wanted if is_abrupt(pilot, points.numeric[k])]:
            place = zip(state.data.design.numeric_names, points.numeric[abrupt[0]], strict=True)
            remark(
                f"The mean changes abruptly near {', '.join(f'{name} = {value:.4g}' for name, value in place)}. "
                "If it jumps there, the limits for that state are biased."
            )
    return _common.with_limits(frame, *limits.reshape(2, -1))


def labelled(points: Points, frame: pd.DataFrame) -> pd.DataFrame:
    """Put the `at` columns before a frame that has equally many rows for each point."""
    rows = np.repeat(np.arange(len(points)), len(frame) // len(points))
    released = {"y": "given y"} if "y" in frame else {}  # programs rely on this name for the lag of a series y
    return attach(points.frame.iloc[rows].rename(columns=released), frame)


def tidy(
    state: State, at: At, y: Any, alpha: float | None = None, rng: np.random.Generator | None = None
) -> pd.DataFrame:
    """`table` at the user's points, by default over the central 95% of each density."""
    points = read_points(state, at)
    if y is None:
        low, high = quantiles_at(state, points, [0.025, 0.975]).T
        grid = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, GRID_SIZE)
    else:
        values = read_floats("y", y)
        if values.ndim > 1 or values.size == 0:
            raise DataError(f"y has shape {values.shape}. Give one value or a flat list, used at every point of at.")
        grid = np.broadcast_to(values.ravel(), (len(points), values.size))
    frame = table(state, points, grid, alpha, rng)
    _common.warn_no_data(frame["estimate"].to_numpy())
    return labelled(points, frame)


def _lags(data: SeriesData) -> Array:
    lags = []
    for term, structure in zip(data.design.numeric_terms, data.lag_structure(), strict=True):
        if structure is None:
            raise DataError(
                f"The term {term.name} is no lag of {data.response_names[0]}, so the chain cannot be run forward. "
                "Remove it from the formula."
            )
        lags.append(structure[1])
    for term in data.design.categorical_terms:
        if {v.column for v in term.variables} & {v.column for v in data.responses[0].variables}:
            raise DataError(f"The stratum {term.name} changes with the series, but a path keeps one. Remove the term.")
    return np.array(lags, np.intp)


def _history(data: SeriesData, lags: Array, start: Any) -> tuple[Array, int]:
    """The values back to the longest lag, oldest first, and the stratum."""
    depth = int(lags.max())
    history = np.full(depth, np.nan)
    if start is None:
        for back in range(1, min(depth, len(data.response)) + 1):
            history[-back] = data.response[-back, 0]
            near = back + lags <= depth
            history[-back - lags[near]] = data.numeric[-back, near]
            if not data.follows[-back]:
                break
        if np.isnan(history).any():
            raise DataError(f"The record has a gap within its last {depth} values. Give start.")
        return history, int(data.stratum[-1])
    if len(set(lags)) < depth:
        if data.design.categorical_terms or np.shape(start) != (depth,):
            raise DataError(f"The formula skips a lag, so start must be the last {depth} values, the latest first.")
        return read_floats("start", start)[::-1], 0
    x, stratum = _common.read_given(data, start)
    if stratum.size != 1:
        raise DataError(f"start has {stratum.size} states. Give one.")
    history[-lags] = x.ravel()
    return history, int(stratum.item())


def simulate(state: State, n: int, start: At, count: int, rng: np.random.Generator) -> Array:
    """`count` paths, a row each."""
    from pymarkovnp.models.density._walk import walk

    check_memory(4.0 * n * count, f"A simulation of {n * count:,} values", "Simulate in parts, with start=.")
    lags = _lags(state.data)
    history, stratum = _history(state.data, lags, start)
    fit = state.fits[stratum] if stratum >= 0 else None
    if fit is None or not fit.near_data(np.clip(history[None, -lags], -1e150, 1e150))[0]:
        _common.warn_no_data(np.full(1, np.nan))
        return np.full((count, n), np.nan)
    return walk(fit.table, history, lags, rng.random((count, n, 2)))


def _given_for_null(data: SeriesData) -> Any:
    if not data.design.categorical_terms:
        return (data.numeric[:, 0] if data.numeric.shape[1] == 1 else data.numeric).copy()
    strata = data.design.examples.iloc[data.stratum].reset_index(drop=True)
    return strata.assign(**dict(zip(data.design.numeric_names, data.numeric.T.copy(), strict=True)))


def gof_test(state: State, null: Any, rng: np.random.Generator) -> TestResult:
    """Test a given law, or a normal linear autoregression, in every stratum."""
    data, transforms = state.data, None
    words = "normal, with a linear mean and a constant variance"
    if null is not None:
        if not callable(null) or hasattr(null, "rvs"):
            raise DataError(f"null={null!r} must be a function null(y, given) that returns P(next value ≤ y).")
        transforms = null_transforms(lambda y: null(y, _given_for_null(data)), data.response[:, 0], rng)
        words = "distributed as the function supplied says"
    outcomes = []
    for stratum, rows in enumerate(state.rows):
        follows = data.follows[rows] & (np.diff(rows, prepend=-2) == 1)
        u = None if transforms is None else transforms[rows]
        outcomes.append(transition_test(*state.sample(stratum), follows, data.design.numeric_names, u))
    hypothesis = f"Given the past, {data.response_names[0]} is {words}."
    return _common.report_test(data, "Smooth test of the transition law", hypothesis, outcomes)
