"""Simulate and forecast from any conditional law."""

from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import warn
from pymarkovnp._types import Array
from pymarkovnp.results.series._course import EARLY_END, ends_early, read_course
from pymarkovnp.results.series._law import Course, Law
from pymarkovnp.results.series._queries import warn_no_data
from pymarkovnp.terms._series import SeriesData

FORECAST_PATHS = 4000  # a 2.5% quantile then errs by about a twentieth of a standard deviation


def _can_start(law: Law, course: Course) -> bool:
    known = law.first_step(course).known
    warn_no_data(~known, "states")
    return bool(known[0])


def simulate(law: Law, course: Course, count: int, rng: np.random.Generator) -> Array:
    """Paths, as (count, steps, responses); NaN from a start that has no data near it."""
    if not _can_start(law, course):
        return np.full((count, course.steps, course.history.shape[1]), np.nan)
    return law.walk(course, count, rng)


def forecast_course(data: SeriesData, steps: int, count: int, start: Any) -> Course:
    """`read_course`, with a warning if the default start is in doubt."""
    if start is None and data.has_several_subjects:
        warn("The data hold several subjects, and the forecast continues the last. Give start to choose the state.")
    elif start is None and ends_early(data):
        warn(f"{EARLY_END} Give start to choose the state.")
    return read_course(data, steps, count, start)


def forecast(law: Law, course: Course, levels: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The means, as (steps, responses), and the quantiles at `levels`, along a new first axis.

    The first step is exact, and the later ones come from simulated paths.
    """
    shape = course.steps, course.history.shape[1]
    if not _can_start(law, course):
        return np.full(shape, np.nan), np.full((len(levels), *shape), np.nan)
    means, sample = law.outlook(course, count, rng)
    quantiles = np.quantile(sample, levels, axis=0)
    first = law.first_step(course).take(np.zeros(len(levels), np.intp))
    for j in range(shape[1]):
        means[0, j] = first.mean(j)[0]
        quantiles[:, 0, j] = first.predictive_quantile(levels, j)
    return means, quantiles


def forecast_table(data: SeriesData, course: Course, means: Array, quantiles: Array) -> pd.DataFrame:
    """A row for each response and step. `quantiles` holds the median and the two limits."""
    steps, width = means.shape
    columns: dict[str, Any] = {"step": np.tile(np.arange(1, steps + 1), width)}
    if width > 1:
        columns["response"] = np.repeat(data.response_names, steps)
    for name, values in zip(("estimate", "median", "lower", "upper"), (means, *quantiles), strict=True):
        columns[name] = values.T.ravel()
    return pd.DataFrame(columns)
