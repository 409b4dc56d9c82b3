"""Read where a simulation or a forecast starts, and what lies ahead of it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_memory, read_floats
from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.data._foreign import to_pandas
from pymarkovnp.results.series._future import Future
from pymarkovnp.results.series._law import Route
from pymarkovnp.terms._formula import Variable
from pymarkovnp.terms._series import SeriesData

EARLY_END = "The record has missing values near its end, so by default paths start from its last complete transition."


def ends_early(data: SeriesData) -> bool:
    """Whether the last time of a single series makes no complete transition."""
    return not data.has_several_subjects and data.rows.last < len(data.rows.ordered) - 1


def _covariates(data: SeriesData) -> list[Variable]:
    """The variables that are no part of the series."""
    moving = {variable.column for term in data.responses for variable in term.variables}
    design = data.design
    for term, lag in zip(design.numeric_terms, data.lag_structure(), strict=True):
        if lag is None and any(variable.column in moving for variable in term.variables):
            raise DataError(
                f"The term {term.name} is no lag of a response, so the chain cannot be run forward. "
                f"Write it as lag({data.response_names[0]}), or remove it."
            )
    for term in design.categorical_terms:
        if any(variable.column in moving for variable in term.variables):
            raise DataError(f"The stratum {term.name} changes with the series, so a path cannot follow it. Remove it.")
    return [variable for variable in design.variables if variable.column not in moving]


def _needed(lags: Array, width: int) -> Array:
    """Mark the entries of the history that some step will read."""
    needed = np.zeros((lags[:, 1].max(), width), dtype=bool)
    for response, lag in lags:
        needed[len(needed) - lag :, response] = True
    return needed


def _end_of_record(data: SeriesData, lags: Array, needed: Array) -> Array:
    """The history that the last unbroken run of rows leaves behind."""
    history = np.full(needed.shape, np.nan)
    response, lag = lags.T
    for back in range(1, min(len(history), len(data.response)) + 1):
        history[-back] = data.response[-back]
        within = (lag > 0) & (back + lag <= len(history))
        history[-back - lag[within], response[within]] = data.numeric[-back, within]
        if not data.follows[-back]:
            break
    return history


def _latest_values(start: Any, needed: Array) -> Array:
    """Read a `start` that lists the values back to the longest lag."""
    if isinstance(start, Mapping) or np.size(start) != needed.size:
        raise DataError(
            f"The formula skips a lag, so start must be an array of the latest {len(needed)} values, the most "
            "recent first, with any covariates in future=."
        )
    history = read_floats("start", start).reshape(needed.shape)[::-1]
    if np.isinf(history).any():
        raise DataError("start holds an infinite value. Give finite numbers.")
    return history


def _named_start(data: SeriesData, start: Any, lags: Array) -> dict[str, Any]:
    """`start` by name. An array holds the numeric terms, or only those that are lags."""
    names = data.design.numeric_names
    variables = {name for variable in data.design.variables for name in (variable.name, variable.column)}
    if isinstance(start, pd.Series) and variables & set(start.index):
        start = start.to_frame().T.infer_objects()
    if isinstance(start, Mapping | pd.DataFrame):
        frame = data.design.at_frame(start)
    else:
        values = read_floats("start", start)
        if values.size == np.count_nonzero(lags[:, 1]):
            names = [name for name, lag in zip(names, lags[:, 1], strict=True) if lag]
        if values.size % len(names):
            raise DataError(f"start has {values.size} values. Give one for each of {', '.join(names)}, in that order.")
        frame = pd.DataFrame(values.reshape(-1, len(names)), columns=names)
    if len(frame) != 1:
        raise DataError(f"start has {len(frame)} states. Give one.")
    return {name: column.iloc[0] for name, column in frame.items()}


def _history_of(data: SeriesData, start: Any, named: Mapping[str, Any], ahead: Mapping[str, pd.Series]) -> Array:
    """The numeric terms of the first step, from a `start` that gives each lag."""
    first = {**named, **{name: values.iloc[0] for name, values in ahead.items() if name not in named}}
    return data.points(first if isinstance(start, Mapping) else pd.DataFrame([first])).numeric[0]


def read_route(data: SeriesData, steps: int, count: int, start: Any, future: Any = None) -> tuple[Route, Future]:
    """Read `start` and `future`. If the formula skips a lag, `start` lists the latest values."""
    covariates = _covariates(data)
    lags = np.array([lag or (0, 0) for lag in data.lag_structure()], dtype=np.int64)
    is_lag = lags[:, 1] > 0
    needed = _needed(lags, data.response.shape[1])
    floats_per_step = 2 * needed.shape[1] + 2  # the values, the noise behind them, and workspace
    floats = float(count) * (steps + len(needed)) * floats_per_step
    check_memory(floats, f"{count:,} paths of {steps:,} steps", "Ask for fewer.")

    start = to_pandas(start)
    named: dict[str, Any] | None = None
    history = np.full(needed.shape, np.nan)
    latest = _end_of_record(data, lags, needed)
    if start is None:
        history = latest
        if np.isnan(history[needed]).any():
            raise DataError(f"The record has a gap within its last {len(history)} values. Give start.")
    elif needed.sum() > is_lag.sum():
        history = _latest_values(start, needed)
        named = {}
    else:
        named = _named_start(data, start, lags)
    known = Future(data, steps, future, named)
    ahead = {variable.name: known.values(variable) for variable in covariates}
    if named:
        history[-lags[is_lag, 1], lags[is_lag, 0]] = _history_of(data, start, named, ahead)[is_lag]

    numeric = np.empty((0, len(lags)))
    strata = np.zeros(steps, np.intp)
    if ahead:
        # Any observed lags will do, since only the covariates' terms are kept.
        stand_ins = {variable.name: data.values[variable].iloc[-1] for variable in data.design.variables}
        points = data.design.points(pd.DataFrame(stand_ins | ahead))
        numeric = points.numeric
        strata = points.stratum
    continues_record = start is None or (needed.any() and np.array_equal(history[needed], latest[needed]))
    return Route(history, lags, numeric, strata, bool(continues_record)), known
