"""Answer questions about a transition density at the user's points."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from pymarkovnp._checks import check_choice, check_memory, read_floats
from pymarkovnp._errors import DataError, warn
from pymarkovnp._progress import progress
from pymarkovnp._types import Array, At
from pymarkovnp.data._foreign import to_pandas
from pymarkovnp.models.density import _common
from pymarkovnp.models.density._fitting import FittedTransition, whole_sample
from pymarkovnp.models.density._gof import transition_test
from pymarkovnp.models.density._kernel import KernelFit, fit_kernel
from pymarkovnp.models.density._limits import is_abrupt, transition_limits
from pymarkovnp.models.density._quotient import QuotientFit
from pymarkovnp.models.density._regression_limits import PooledRegression, density_limits, local_means
from pymarkovnp.models.density._tabled import TabledValues
from pymarkovnp.models.density._transition import MOST_TABLED_TERMS, Neighbourhood, StratumFit, has_enough
from pymarkovnp.report._test_result import TestResult
from pymarkovnp.results.series._law import NextValues
from pymarkovnp.results.series._pit import null_transforms
from pymarkovnp.results.series._queries import GRID_SIZE, pair_up, read_flat, repeat_beside, warn_no_data
from pymarkovnp.terms._covariates import Points

_TYPICAL = (0.1, 0.5, 0.9)  # the quantiles of the first term at the default states
_CENTRAL = (0.025, 0.975)  # the ends of a default grid of y
_RIDGE = 1e-8
_MEAN_LEVELS = np.linspace(0.02, 0.98, GRID_SIZE)


def density(fitted: FittedTransition, next_values: NextValues, y: Array) -> Array:
    """The law's density or, if negative values were allowed, the paper's quotient as it stands."""
    if fitted.options.nonnegative or not isinstance(next_values, TabledValues):
        return next_values.pdf(y)

    def raw(fit: StratumFit, y: Array, x: Array) -> Array:
        return fit.estimator.pdf(y, x) if isinstance(fit.estimator, QuotientFit) else fit.table.evaluate(y, x)[0]

    return next_values.apply(raw, y)


def joint_density(fitted: FittedTransition, y: Array, given: Any) -> Any:
    """The quotient's numerator, fitted now if the method was another."""
    if fitted.data.numeric.shape[1] > MOST_TABLED_TERMS:
        raise DataError("A joint density can be estimated for at most two numeric terms. Use pdf, or fewer terms.")
    numeric, strata = fitted.data.given(given)
    position = pair_up("y", y.shape, strata.shape)
    values = _common.finite(np.broadcast_to(y, position.shape))
    states = _common.finite(numeric.reshape(-1, numeric.shape[-1]))
    result = np.full(position.shape, np.nan)
    for stratum in fitted.strata:
        rows = strata.ravel()[position] == stratum
        if rows.any() and has_enough(*fitted.sample(stratum)):
            fit = fitted.fits[stratum]
            quotient = fit and fit.estimator
            if not isinstance(quotient, QuotientFit):
                quotient = fitted.options.quotient(*fitted.sample(stratum))
            result[rows] = quotient.joint_pdf(values[rows], states[position[rows]], fitted.options.nonnegative)
    warn_no_data(np.isnan(result))
    return result[()]


def _decorrelated(terms: Array) -> Array:
    """The terms in standard deviations, each cleared of its linear dependence on those before it."""
    centred = terms - terms.mean(axis=0)
    unit = centred.std(axis=0)
    standard = centred / np.where(unit > 0, unit, 1)
    root = np.linalg.cholesky(standard.T @ standard / len(terms) + _RIDGE * np.eye(len(unit)))
    return standard @ np.linalg.inv(root).T


def typical_rows(fitted: FittedTransition, stratum: int, levels: Sequence[float] = _TYPICAL) -> list[int]:
    """Central rows with a low, a middle and a high first term, and with both values of any two-valued one."""
    design = fitted.data.design
    terms, _ = fitted.sample(stratum)
    x = _decorrelated(terms)
    targets = np.zeros((len(levels), x.shape[1]))
    targets[:, 0] = np.quantile(x[:, 0], levels, method="lower")
    if x.shape[1] > MOST_TABLED_TERMS:  # so that the many others do not drown the first
        x[:, 1:] /= x.shape[1]
    nearest = [np.square(x - target).sum(axis=1).argmin() for target in targets]
    for name, column in zip(design.numeric_names, terms.T, strict=True):
        if name in design.two_valued:
            unseen = np.flatnonzero(~np.isin(column, column[nearest]))
            nearest += list(unseen[np.argsort(np.square(x[unseen]).sum(axis=1))[:1]])
    return list(dict.fromkeys(fitted.rows[stratum][nearest]))


def read_points(fitted: FittedTransition, at: At, levels: Sequence[float] = _TYPICAL) -> Points:
    """The user's points; by default, typical observed states in each stratum."""
    data = fitted.data
    if at is None:
        return data.observed_points([row for stratum in fitted.strata for row in typical_rows(fitted, stratum, levels)])
    if data.design.categorical_terms and not isinstance(to_pandas(at), pd.DataFrame):
        data.given(at)  # which explains why an array will not do
    return data.points(at)


def _repeated(fitted: FittedTransition, points: Points, count: int) -> NextValues:
    position = pair_up("y", (count,), (len(points), 1))
    return fitted.law.at(points.numeric, points.stratum).take(position.ravel())


def quantiles_at(fitted: FittedTransition, points: Points, levels: Any) -> Array:
    """Each point's quantiles, a row each."""
    flat = _repeated(fitted, points, len(levels)).quantile(np.tile(levels, len(points)))
    return flat.reshape(len(points), len(levels))


def grid_between(fitted: FittedTransition, points: Points, levels: tuple[float, float], size: int) -> Array:
    """For each point, a row of equally spaced values between two of its quantiles."""
    low, high = quantiles_at(fitted, points, levels).T
    return low[:, None] + (high - low)[:, None] * np.linspace(0, 1, size)


def _pilot(fitted: FittedTransition, stratum: int) -> KernelFit:
    """The kernel fit with automatic bandwidths, which sets the windows of the limits."""
    fit = fitted.fits[stratum]
    if fit and isinstance(fit.estimator, KernelFit) and fitted.options.has_automatic_bandwidths:
        return fit.estimator
    terms, response = fitted.sample(stratum)
    return fit_kernel(terms, response, np.full(terms.shape[1], np.nan), np.nan)


def has_window_limits(fitted: FittedTransition) -> bool:
    """Whether the limits of the density can rest on nearby observations alone, and assume no form."""
    design = fitted.data.design
    return not fitted.additive or (len(design.numeric_terms) <= MOST_TABLED_TERMS and not design.categorical_terms)


def _window_limits(
    fitted: FittedTransition,
    points: Points,
    y: Array,
    alpha: float,
    rng: Generator | None,
    remark: Callable[[str], None],
) -> Array:
    """Both limits for each entry of `y`, from the observations near each point."""
    limits = np.full((2, *y.shape), np.nan)
    for stratum in set(points.stratum.tolist()) & set(fitted.strata):
        terms, response = fitted.sample(stratum)
        if not has_enough(terms, response):
            continue
        fit = fitted.fits[stratum]
        near = (fit.near if fit else Neighbourhood.of(terms)).holds(_common.finite(points.numeric))
        if not len(wanted := np.flatnonzero(near & (points.stratum == stratum))):
            continue
        pilot = _pilot(fitted, stratum)
        for k in progress(wanted, "Confidence limits"):
            limits[:, k] = transition_limits(terms, pilot, points.numeric[k], _common.finite(y[k]), alpha, rng)
        if abrupt := [k for k in wanted if is_abrupt(pilot, points.numeric[k])]:
            place = zip(fitted.data.design.numeric_names, points.numeric[abrupt[0]], strict=True)
            remark(
                f"The mean changes abruptly near {', '.join(f'{name} = {value:.4g}' for name, value in place)}. "
                "If it jumps there, the limits for that state are biased."
            )
    return limits


def table(
    fitted: FittedTransition,
    points: Points,
    y: Array,
    alpha: float | None,
    rng: Generator | None,
    remark: Callable[[str], None] = warn,
) -> pd.DataFrame:
    """The density at row k of `y` from point k; with `alpha`, limits; with a generator too, simultaneous ones.

    Doubts about the limits go to `remark`.
    """
    estimate = density(fitted, _repeated(fitted, points, y.shape[1]), y.ravel())
    frame = pd.DataFrame({"y": y.ravel(), "estimate": estimate})
    if alpha is None:
        return frame
    limits = np.full((2, *y.shape), np.nan)
    if has_window_limits(fitted):
        limits = _window_limits(fitted, points, y, alpha, rng, remark)
    rest = np.isnan(limits[0, :, 0]) & ~np.isnan(estimate[:: y.shape[1]])
    if fitted.additive and rest.any():
        states = _common.finite(points.numeric[rest]), points.stratum[rest]
        limits[:, rest] = density_limits(fitted.additive, whole_sample(fitted.data), *states, y[rest], alpha, rng)
    return _common.with_limits(frame, *limits.reshape(2, -1))


def _mean_limits(fitted: FittedTransition, points: Points, known: Array, alpha: float, rng: Generator | None) -> Array:
    """Both limits at each point. A band holds over the points of one stratum."""
    limits = np.full((2, len(points)), np.nan)
    pooled = fitted.additive and PooledRegression(fitted.additive, whole_sample(fitted.data))
    for stratum in np.unique(points.stratum[known]).tolist():
        rows = known & (points.stratum == stratum)
        states = _common.finite(points.numeric[rows])
        if pooled:
            estimates = pooled.at(states, points.stratum[rows])
        else:
            terms, response = fitted.sample(stratum)
            check_memory(len(states) * len(response), f"Limits at {len(states):,} states", "Ask for fewer at once.")
            estimates = local_means(terms, response, _pilot(fitted, stratum), states)
        limits[:, rows] = estimates.limits(alpha, rng)
    return limits.clip(*fitted.options.support)


def mean_table(fitted: FittedTransition, points: Points, alpha: float | None, rng: Generator | None) -> pd.DataFrame:
    """The mean at each point; with `alpha`, limits; with a generator too, simultaneous ones."""
    next_values = fitted.law.at(points.numeric, points.stratum)
    frame = pd.DataFrame({"estimate": next_values.mean()})
    if alpha is None:
        return frame
    return _common.with_limits(frame, *_mean_limits(fitted, points, next_values.known, alpha, rng))


def labelled(points: Points, frame: pd.DataFrame) -> pd.DataFrame:
    """Put the `at` columns before a frame that has equally many rows for each point."""
    released = {"y": "given y"} if "y" in frame else {}  # programs rely on this name for the lag of a series y
    return repeat_beside(points.frame.rename(columns=released), frame)


def tidy(
    fitted: FittedTransition, at: At, which: str, y: Any, alpha: float | None = None, rng: Generator | None = None
) -> pd.DataFrame:
    """The mean at the user's points, or their densities, by default over the central 95% of each."""
    check_choice("which", which, ("pdf", "mean"))
    if which == "mean":
        if y is not None:
            raise DataError("y goes with which='pdf', not 'mean'. Leave one of them out.")
        points = read_points(fitted, at, _MEAN_LEVELS.tolist())
        frame = mean_table(fitted, points, alpha, rng)
        warn_no_data(frame["estimate"].isna().to_numpy(), "states")
        return labelled(points, frame)
    points = read_points(fitted, at)
    if y is None:
        grid = grid_between(fitted, points, _CENTRAL, GRID_SIZE)
    else:
        values = read_flat("y", read_floats("y", y))
        grid = np.broadcast_to(values, (len(points), len(values)))
    frame = table(fitted, points, grid, alpha, rng)
    warn_no_data(frame["estimate"].isna().to_numpy())
    return labelled(points, frame)


def gof_test(fitted: FittedTransition, null: Any, rng: Generator) -> TestResult:
    """Test a given law, or a normal linear autoregression, in every stratum."""
    data = fitted.data
    transforms = None
    words = "normal, with a linear mean and a constant variance"
    if null is not None:
        if not callable(null) or hasattr(null, "rvs"):
            raise DataError(f"null={null!r} must be a function null(y, given) that returns P(next value ≤ y).")
        transforms = null_transforms(lambda y: null(y, data.states_for_null()), data.response[:, 0], rng)
        words = "distributed as the function supplied says"
    outcomes = []
    for stratum, rows in enumerate(fitted.rows):
        follows = data.follows[rows] & (np.diff(rows, prepend=-2) == 1)
        own = None if transforms is None else transforms[rows]
        outcomes.append(transition_test(*fitted.sample(stratum), follows, data.design.numeric_names, own))
    hypothesis = f"Given the past, {data.response_names[0]} is {words}."
    return _common.report_test(data, "Smooth test of the transition law", hypothesis, outcomes)
