"""Read where a simulation or a forecast starts, and what lies ahead of it."""

from typing import Any

import numpy as np

from pymarkovnp._checks import check_memory, read_floats
from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.results.series._law import Course
from pymarkovnp.terms._series import SeriesData

EARLY_END = "The record has missing values near its end, so by default paths start from its last complete transition."


def ends_early(data: SeriesData) -> bool:
    """Whether the last time of a single series makes no complete transition."""
    return not data.has_several_subjects and data.rows.positions[-1] < len(data.rows.ordered) - 1


def _lag_table(data: SeriesData) -> Array:
    structure = data.lag_structure()
    for term, lag in zip(data.design.numeric_terms, structure, strict=True):
        if lag is None:
            raise DataError(
                f"The term {term.name} is no lag of a response, so its future is unknown and the chain cannot be run "
                "forward. Put it on the left side and its lag on the right, or remove it."
            )
    moving = {variable.column for term in data.responses for variable in term.variables}
    for term in data.design.categorical_terms:
        if any(variable.column in moving for variable in term.variables):
            raise DataError(f"The stratum {term.name} changes with the series, but a path keeps one. Remove the term.")
    return np.array(structure, dtype=np.int64)


def _needed(lags: Array, width: int) -> Array:
    """Mark the entries of the history that some step will read."""
    needed = np.zeros((lags[:, 1].max(), width), dtype=bool)
    for response, lag in lags:
        needed[-lag:, response] = True
    return needed


def _end_of_record(data: SeriesData, lags: Array, needed: Array) -> Array:
    """The history that the last unbroken run of rows leaves behind."""
    history = np.full(needed.shape, np.nan)
    response, lag = lags.T
    for back in range(1, len(history) + 1):
        history[-back] = data.response[-back]
        within = back + lag <= len(history)
        history[-back - lag[within], response[within]] = data.numeric[-back, within]
        if not data.follows[-back]:
            break
    if np.isnan(history[needed]).any():
        raise DataError(f"The record has a gap within its last {len(history)} values. Give start.")
    return history


def _latest_values(data: SeriesData, start: Any, needed: Array) -> Array:
    """Read a `start` that lists the values back to the longest lag."""
    if np.size(start) != needed.size or data.design.categorical_terms:
        raise DataError(
            f"The formula skips a lag, so start must be an array of the latest {len(needed)} values, the most "
            "recent first. With strata as well, leave start out."
        )
    history = read_floats("start", start).reshape(needed.shape)[::-1]
    if np.isinf(history).any():
        raise DataError("start holds an infinite value. Give finite numbers.")
    return history


def read_course(data: SeriesData, steps: int, count: int, start: Any) -> Course:
    """Read `start`: the terms' values for the first step or, if the formula skips a lag, the latest values."""
    lags = _lag_table(data)
    needed = _needed(lags, data.response.shape[1])
    floats_per_step = 2 * needed.shape[1] + 2  # the values, the noise behind them, and workspace
    check_memory(
        float(count) * (steps + len(needed)) * floats_per_step, f"{count:,} paths of {steps:,} steps", "Ask for fewer."
    )
    if start is None:
        history = _end_of_record(data, lags, needed)
        stratum = data.stratum[-1]
    elif needed.sum() > len(lags):
        history = _latest_values(data, start, needed)
        stratum = 0
    else:
        numeric, strata = data.given(start)
        if strata.size != 1:
            raise DataError(f"start has {strata.size} states. Give one.")
        history = np.full(needed.shape, np.nan)
        history[-lags[:, 1], lags[:, 0]] = numeric.ravel()
        stratum = strata.item()
    return Course(history, lags, np.full(steps, stratum))
