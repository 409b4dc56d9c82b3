"""Simulate and forecast from any conditional law."""

from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import warn
from pymarkovnp._types import Array
from pymarkovnp.results.series._future import Future
from pymarkovnp.results.series._law import Law, Route
from pymarkovnp.results.series._linear import LinearGuide
from pymarkovnp.results.series._queries import warn_no_data
from pymarkovnp.results.series._route import EARLY_END, ends_early, read_route
from pymarkovnp.terms._series import SeriesData

FORECAST_PATHS = 4000  # a 2.5% quantile then errs by about a twentieth of a standard deviation
_ROUNDING = 1e-6
_BEYOND = 1.0  # residual deviations by which a linear forecast may leave the record unremarked
_COVARIATE_MARGIN = 0.1  # of its range


def _can_start(law: Law, route: Route) -> bool:
    known = law.has_strata(route.strata)
    known[0] &= law.first_step(route).known[0]
    warn_no_data(~known if known[0] else ~known[:1], "states")
    return bool(known.all())


def warn_if_leaving(data: SeriesData, law: Law, route: Route) -> None:
    """Warn if the series or a covariate is heading beyond the record, where the law cannot follow."""
    if law.extrapolates or route.steps == 1 or not law.has_strata(route.strata).all():
        return
    if not law.first_step(route).known[0]:
        return
    guide = LinearGuide.of(data)
    path = guide.project(route)
    margin = _BEYOND * guide.noise + _ROUNDING * np.ptp(data.response, axis=0)
    leaving = (path < data.response.min(axis=0) - margin) | (path > data.response.max(axis=0) + margin)
    names = [name for name, leaves in zip(data.response_names, leaving.any(axis=0), strict=True) if leaves]
    for term in np.flatnonzero(route.lags[:, 1] == 0):
        seen = data.numeric[:, term]
        ahead = route.covariates[:, term]
        if max(seen.min() - ahead.min(), ahead.max() - seen.max()) > _COVARIATE_MARGIN * np.ptp(seen):
            names.append(data.design.numeric_names[term])
    if names:
        warn(
            f"{names[0]} is heading beyond the range of the record, where this fit cannot follow it. "
            "TransitionDensity with method='additive' can."
        )


def simulate(law: Law, route: Route, count: int, rng: np.random.Generator) -> Array:
    """Paths, as (count, steps, responses); NaN from a start that has no data near it."""
    if not _can_start(law, route):
        return np.full((count, route.steps, route.history.shape[1]), np.nan)
    return law.walk(route, count, rng)


def forecast_course(
    data: SeriesData, law: Law, steps: int, count: int, start: Any, future: Any
) -> tuple[Route, Future]:
    """`read_route`, with a warning if the start or the way ahead is in doubt."""
    if start is None and data.has_several_subjects:
        warn("The data hold several subjects, and the forecast continues the last. Give start to choose the state.")
    elif start is None and ends_early(data):
        warn(f"{EARLY_END} Give start to choose the state.")
    route, known = read_route(data, steps, count, start, future)
    warn_if_leaving(data, law, route)
    return route, known


def forecast(law: Law, route: Route, levels: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The means, as (steps, responses), and the quantiles at `levels`, along a new first axis.

    The first step is exact, and the later ones come from simulated paths.
    """
    shape = route.steps, route.history.shape[1]
    if not _can_start(law, route):
        return np.full(shape, np.nan), np.full((len(levels), *shape), np.nan)
    means, sample = law.outlook(route, count, rng)
    quantiles = np.quantile(sample, levels, axis=0)
    first = law.first_step(route).take(np.zeros(len(levels), np.intp))
    for j in range(shape[1]):
        means[0, j] = first.mean(j)[0]
        quantiles[:, 0, j] = first.predictive_quantile(levels, j)
    return means, quantiles


def forecast_table(data: SeriesData, times: pd.Index | None, means: Array, quantiles: Array) -> pd.DataFrame:
    """A row for each response and step. `quantiles` holds the median and the two limits."""
    steps, width = means.shape
    columns: dict[str, Any] = {"step": np.tile(np.arange(1, steps + 1), width)}
    if width > 1:
        columns["response"] = np.repeat(data.response_names, steps)
    for name, values in zip(("estimate", "median", "lower", "upper"), (means, *quantiles), strict=True):
        columns[name] = values.T.ravel()
    if times is not None:
        name = str(data.rows.ordered.time_name)
        columns[f"at_{name}" if name in columns else name] = times.take(columns["step"] - 1)
    return pd.DataFrame(columns)
