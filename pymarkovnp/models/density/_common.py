"""What the two density models share: strata, arguments that hold points, and the report of a test."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_memory, read_floats
from pymarkovnp._errors import DataError, NoDataWarning, warn
from pymarkovnp._types import Array
from pymarkovnp.models.density._gof import Outcome
from pymarkovnp.report._test_result import TestResult, chi2_result, untestable
from pymarkovnp.terms._series import SeriesData

MIN_ROWS = 10
MAX_PANELS = 9
ATOM_SHARE = 0.1


def check_series(data: SeriesData, model: str) -> None:
    """Refuse a vector response, and numbers whose squares a float cannot hold."""
    if len(data.responses) > 1:
        raise DataError(
            f"{model} takes one series, not {', '.join(data.response_names)}. "
            "Give one, or use TransitionDistribution for a vector."
        )
    names = [*data.response_names, *data.design.numeric_names]
    for name, column in zip(names, [*data.response.T, *data.numeric.T], strict=True):
        if not 1e-100 < column.max() / 2 - column.min() / 2 < 1e100:
            raise DataError(f"{name} runs from {column.min():g} to {column.max():g}. Change its units.")


def stratum_rows(data: SeriesData) -> list[Array]:
    """Each stratum's rows, in time order within subjects.

    Subjects go in a scrambled order that their values decide, so that their names cannot affect a result.
    """
    order = np.arange(len(data.subject))
    starts = np.flatnonzero(np.diff(data.subject, prepend=-2))
    if len(starts) > 1:
        y, ends = data.response[:, 0], np.append(starts[1:], len(order))
        ranks = np.lexsort((y[(starts + ends) // 2], ends - starts, y[ends - 1], y[starts])).argsort()
        places = np.random.default_rng(0).permutation(len(starts))[ranks]
        order = np.argsort(np.repeat(places, ends - starts), kind="stable")
    if len(data.design.strata) == 1:
        return [order]
    order = order[np.argsort(data.stratum[order], kind="stable")]
    return np.split(order, np.cumsum(np.bincount(data.stratum))[:-1])


def where(data: SeriesData, stratum: int) -> str:
    """A stratum's name as the start of a sentence; empty if there are no strata."""
    name = data.design.stratum_name(stratum)
    return name and f"For {name}: "


def by_stratum(data: SeriesData, values: Sequence[Any]) -> Any:
    """The one value or, if there are strata, a dict by their names."""
    if not data.design.categorical_terms:
        return values[0]
    return {data.design.stratum_name(stratum): value for stratum, value in enumerate(values)}


def stack_strata(data: SeriesData, frames: Mapping[int, pd.DataFrame]) -> pd.DataFrame:
    """One frame out of one for each stratum."""
    if not data.design.categorical_terms:
        return frames[0]
    named = {data.design.stratum_name(stratum): frame for stratum, frame in frames.items()}
    return pd.concat(named, names=["stratum"]).reset_index(level=0).reset_index(drop=True)


def atom_note(y: Array, name: str) -> list[str]:
    """A note if the series keeps returning to one value. A chain that merely lingers there does not count."""
    values, visits = np.unique(y[np.diff(y, prepend=np.inf) != 0], return_counts=True)
    top = values[visits.argmax()]
    if visits.max() < 5 or (share := np.mean(y == top)) < ATOM_SHARE:
        return []
    return [
        f"{name} equals {top:g} in {share:.0%} of the rows. A law with such an atom has no density there; "
        "TransitionDistribution allows for atoms."
    ]


def read_given(data: SeriesData, given: Any) -> tuple[Array, Array]:
    """The numeric terms, on a last axis, and the strata, in the shape in which `given` broadcasts."""
    design = data.design
    is_row = isinstance(given, pd.Series) and any(variable.name in given.index for variable in design.variables)
    if is_row or isinstance(given, Mapping | pd.DataFrame):
        points = data.points(given)
        if is_row or (isinstance(given, Mapping) and all(np.ndim(value) == 0 for value in given.values())):
            return points.numeric[0], np.asarray(points.stratum[0])
        return points.numeric, points.stratum
    if design.categorical_terms:
        names = ", ".join(repr(variable.name) for variable in design.variables)
        raise DataError(f"The formula has strata, so given must be a dict or a DataFrame with {names}.")
    if not design.numeric_terms:
        if given is not None:
            raise DataError("The formula has no strata, so leave given out.")
        return np.empty(0), np.zeros((), np.intp)
    x = read_floats("given", given)
    x = x[..., None] if len(design.numeric_terms) == 1 else x
    if x.shape[-1:] != (len(design.numeric_terms),):
        raise DataError(f"given has shape {x.shape}. Its last axis must hold {', '.join(design.numeric_names)}.")
    if np.isinf(x).any():
        raise DataError("given holds an infinite value. Give finite numbers.")
    return x, np.zeros(x.shape[:-1], np.intp)


def broadcast(name: str, values: Array, x: Array, stratum: Array) -> tuple[Array, Array, Array, tuple[int, ...]]:
    """Pair each value with its terms and stratum, flat. Also return the shape of the result."""
    try:
        shape = np.broadcast_shapes(values.shape, stratum.shape)
    except ValueError as error:
        raise DataError(
            f"{name} has shape {values.shape} and given has points of shape {stratum.shape}, which do not broadcast. "
            f"For every combination, give {name} a new axis: {name}[:, None]."
        ) from error
    size = np.prod(shape, dtype=float)
    check_memory(24 * size, f"A result of shape {shape}", "Ask for it in parts.")
    terms = np.broadcast_to(x, (*shape, x.shape[-1])).reshape(int(size), x.shape[-1])
    return np.broadcast_to(values, shape).ravel(), terms, np.broadcast_to(stratum, shape).ravel(), shape


def warn_no_data(values: Array) -> None:
    """Warn if part of an answer is NaN."""
    if count := np.count_nonzero(np.isnan(values)):
        warn(
            f"The fit has no data for {count:,} of the {values.size:,} points asked for, so the answer there is NaN. "
            "An array is read on the scale of the formula's terms, and a dict on that of the columns.",
            NoDataWarning,
        )


def with_limits(frame: pd.DataFrame, lower: Array, upper: Array) -> pd.DataFrame:
    """Add limits, widened where need be to hold the estimate."""
    return frame.assign(lower=np.minimum(lower, frame["estimate"]), upper=np.maximum(upper, frame["estimate"]))


def report_test(
    data: SeriesData, name: str, null: str, outcomes: Sequence[Outcome], notes: Sequence[str] = ()
) -> TestResult:
    """Add up the strata's statistics."""
    reasons = [where(data, stratum) + outcome.reason for stratum, outcome in enumerate(outcomes) if outcome.reason]
    tables = {stratum: outcome.table for stratum, outcome in enumerate(outcomes) if outcome.table is not None}
    if not tables:
        return untestable(name, null, reasons[0])
    params = {
        f"{data.design.stratum_name(stratum)}: {key}".removeprefix(": "): value
        for stratum in tables
        for key, value in outcomes[stratum].params.items()
    }
    return chi2_result(
        name,
        null,
        sum(outcomes[stratum].statistic for stratum in tables),
        sum(outcomes[stratum].df for stratum in tables),
        table=stack_strata(data, tables),
        params=pd.Series({key: value for key, (value, _) in params.items()}) if params else None,
        bse=pd.Series({key: error for key, (_, error) in params.items()}) if params else None,
        notes=(*notes, *reasons),
    )
