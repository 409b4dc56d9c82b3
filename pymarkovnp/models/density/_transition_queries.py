"""Answer questions about a transition density at the user's points."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import read_floats
from pymarkovnp._errors import DataError, warn
from pymarkovnp._progress import progress
from pymarkovnp._types import Array, At
from pymarkovnp.data._foreign import to_pandas
from pymarkovnp.models.density import _common
from pymarkovnp.models.density._gof import transition_test
from pymarkovnp.models.density._kernel import KernelFit, fit_kernel, standard_coordinates
from pymarkovnp.models.density._limits import is_abrupt, transition_limits
from pymarkovnp.models.density._quotient import QuotientFit
from pymarkovnp.models.density._tabled import TabledLaw, TabledValues
from pymarkovnp.models.density._transition import StratumFit, TransitionOptions
from pymarkovnp.report._test_result import TestResult
from pymarkovnp.results.series._law import Law, NextValues
from pymarkovnp.results.series._pit import null_transforms
from pymarkovnp.results.series._queries import GRID_SIZE, pair_up, read_flat, repeat_beside, warn_no_data
from pymarkovnp.terms._covariates import Points
from pymarkovnp.terms._series import SeriesData

_TYPICAL = (0.1, 0.5, 0.9)  # the quantiles of the first term at the default states
_CENTRAL = (0.025, 0.975)  # the ends of a default grid of y


@dataclass(frozen=True)
class FittedTransition:
    """All that a transition density's results hold."""

    data: SeriesData
    rows: list[Array]  # of each stratum
    law: Law
    fits: list[StratumFit | None]  # None for a stratum with too few data
    options: TransitionOptions
    notes: tuple[str, ...]

    @property
    def strata(self) -> list[tuple[int, StratumFit]]:
        """The strata that have a fit."""
        return [(stratum, fit) for stratum, fit in enumerate(self.fits) if fit]

    def sample(self, stratum: int) -> tuple[Array, Array]:
        """A stratum's terms and responses."""
        rows = self.rows[stratum]
        return self.data.numeric[rows], self.data.response[rows, 0]


def density(fitted: FittedTransition, next_values: NextValues, y: Array) -> Array:
    """The law's density or, if negative values were allowed, the paper's quotient as it stands."""
    if fitted.options.nonnegative or not isinstance(next_values, TabledValues):
        return next_values.pdf(y)

    def raw(fit: StratumFit, y: Array, x: Array) -> Array:
        return fit.estimator.pdf(y, x) if isinstance(fit.estimator, QuotientFit) else fit.table.evaluate(y, x)[0]

    return next_values.apply(raw, y)


def joint_density(fitted: FittedTransition, y: Array, given: Any) -> Any:
    """The quotient's numerator, fitted now if the method was another."""
    numeric, strata = fitted.data.given(given)
    position = pair_up("y", y.shape, strata.shape)
    values = _common.finite(np.broadcast_to(y, position.shape))
    states = _common.finite(numeric.reshape(-1, numeric.shape[-1]))
    result = np.full(position.shape, np.nan)
    for stratum, fit in fitted.strata:
        if (rows := strata.ravel()[position] == stratum).any():
            quotient = fit.estimator
            if not isinstance(quotient, QuotientFit):
                quotient = fitted.options.quotient(*fitted.sample(stratum))
            result[rows] = quotient.joint_pdf(values[rows], states[position[rows]], fitted.options.nonnegative)
    warn_no_data(np.isnan(result))
    return result[()]


def _typical_rows(fitted: FittedTransition, stratum: int) -> list[int]:
    """Central rows with a low, a middle and a high first term, and with both values of any two-valued one."""
    design = fitted.data.design
    terms, _ = fitted.sample(stratum)
    x = standard_coordinates(terms)(terms)
    targets = np.zeros((len(_TYPICAL), x.shape[1]))
    targets[:, 0] = np.quantile(x[:, 0], _TYPICAL, method="lower")
    nearest = [np.square(x - target).sum(axis=1).argmin() for target in targets]
    for name, column in zip(design.numeric_names, terms.T, strict=True):
        if name in design.two_valued:
            unseen = np.flatnonzero(~np.isin(column, column[nearest]))
            nearest += list(unseen[np.argsort(np.square(x[unseen]).sum(axis=1))[:1]])
    return list(dict.fromkeys(fitted.rows[stratum][nearest]))


def read_points(fitted: FittedTransition, at: At) -> Points:
    """The user's points; by default, typical observed states in each stratum."""
    data = fitted.data
    if at is None:
        return data.observed_points([row for stratum, _ in fitted.strata for row in _typical_rows(fitted, stratum)])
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


def _window_limits(
    fitted: FittedTransition,
    points: Points,
    y: Array,
    alpha: float,
    rng: np.random.Generator | None,
    remark: Callable[[str], None],
) -> Array:
    """Both limits for each entry of `y`, from the observations near each point."""
    limits = np.full((2, *y.shape), np.nan)
    known = TabledLaw(fitted.fits).at(points.numeric, points.stratum).known
    for stratum in np.unique(points.stratum[known]).tolist():
        wanted = np.flatnonzero(known & (points.stratum == stratum))
        terms, _ = fitted.sample(stratum)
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
    rng: np.random.Generator | None,
    remark: Callable[[str], None] = warn,
) -> pd.DataFrame:
    """The density at row k of `y` from point k; with `alpha`, limits; with a generator too, simultaneous ones.

    Doubts about the limits go to `remark`.
    """
    estimate = density(fitted, _repeated(fitted, points, y.shape[1]), y.ravel())
    frame = pd.DataFrame({"y": y.ravel(), "estimate": estimate})
    if alpha is None:
        return frame
    return _common.with_limits(frame, *_window_limits(fitted, points, y, alpha, rng, remark).reshape(2, -1))


def labelled(points: Points, frame: pd.DataFrame) -> pd.DataFrame:
    """Put the `at` columns before a frame that has equally many rows for each point."""
    released = {"y": "given y"} if "y" in frame else {}  # programs rely on this name for the lag of a series y
    return repeat_beside(points.frame.rename(columns=released), frame)


def tidy(
    fitted: FittedTransition, at: At, y: Any, alpha: float | None = None, rng: np.random.Generator | None = None
) -> pd.DataFrame:
    """`table` at the user's points, by default over the central 95% of each density."""
    points = read_points(fitted, at)
    if y is None:
        grid = grid_between(fitted, points, _CENTRAL, GRID_SIZE)
    else:
        values = read_flat("y", read_floats("y", y))
        grid = np.broadcast_to(values, (len(points), len(values)))
    frame = table(fitted, points, grid, alpha, rng)
    warn_no_data(frame["estimate"].isna().to_numpy())
    return labelled(points, frame)


def gof_test(fitted: FittedTransition, null: Any, rng: np.random.Generator) -> TestResult:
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
