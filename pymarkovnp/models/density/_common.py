"""What the two density models share: their limits on the data, their strata, and the report of a test."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.models.density._gof import Outcome
from pymarkovnp.report._test_result import TestResult, chi2_result, untestable
from pymarkovnp.terms._series import SeriesData

MIN_ROWS = 10
LEAST_RANGE = 1e-100  # the squares of numbers between these two are floats
_GREATEST_RANGE = 1e100
FARTHEST = 1e150  # a value beyond this is as good as infinite, and can still be squared
_ATOM_SHARE = 0.1  # of the rows, that one value must fill to be called an atom
_ATOM_VISITS = 5


def check_series(data: SeriesData, model: str) -> None:
    """Refuse a vector response, and numbers whose squares a float cannot hold."""
    if len(data.responses) > 1:
        raise DataError(
            f"{model} takes one series, not {', '.join(data.response_names)}. "
            "Give one, or use TransitionDistribution for a vector."
        )
    names = [*data.response_names, *data.design.numeric_names]
    for name, column in zip(names, [*data.response.T, *data.numeric.T], strict=True):
        if not LEAST_RANGE < column.max() / 2 - column.min() / 2 < _GREATEST_RANGE:
            raise DataError(f"{name} runs from {column.min():g} to {column.max():g}. Change its units.")


def finite(values: Array) -> Array:
    """The user's values, held where arithmetic on them cannot overflow."""
    return np.clip(values, -FARTHEST, FARTHEST)


def series_order(data: SeriesData) -> Array:
    """The rows in time order within subjects.

    Subjects go in a scrambled order that their values decide, so that their names cannot affect a result.
    """
    starts = np.flatnonzero(np.diff(data.subject, prepend=-2))
    if len(starts) == 1:
        return np.arange(len(data.subject))
    y = data.response[:, 0]
    ends = np.append(starts[1:], len(y))
    ranks = np.lexsort((y[(starts + ends) // 2], ends - starts, y[ends - 1], y[starts])).argsort()
    places = np.random.default_rng(0).permutation(len(starts))[ranks]
    return np.argsort(np.repeat(places, ends - starts), kind="stable")


def stratum_rows(data: SeriesData) -> list[Array]:
    """Each stratum's rows, in the order of `series_order`."""
    order = series_order(data)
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
    arrivals = y[np.diff(y, prepend=np.inf) != 0]
    values, visits = np.unique(arrivals, return_counts=True)
    top = values[visits.argmax()]
    share = np.mean(y == top)
    if visits.max() < _ATOM_VISITS or share < _ATOM_SHARE:
        return []
    return [
        f"{name} equals {top:g} in {share:.0%} of the rows. A law with such an atom has no density there; "
        "TransitionDistribution allows for atoms."
    ]


def with_limits(frame: pd.DataFrame, lower: Array, upper: Array) -> pd.DataFrame:
    """Add limits, widened where need be to hold the estimate."""
    estimate = frame["estimate"]
    return frame.assign(lower=np.minimum(lower, estimate), upper=np.maximum(upper, estimate))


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
