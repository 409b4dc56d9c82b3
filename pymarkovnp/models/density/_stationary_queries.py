"""Answer questions about a stationary density at the user's points."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import read_floats
from pymarkovnp._errors import DataError, warn
from pymarkovnp._types import Array, At
from pymarkovnp.data._foreign import to_pandas
from pymarkovnp.data._numbers import as_series
from pymarkovnp.models.density import _common
from pymarkovnp.models.density._gof import stationary_test
from pymarkovnp.models.density._limits import stationary_limits
from pymarkovnp.models.density._options import ProjectionOptions
from pymarkovnp.models.density._stationary import StationaryFit, fit_stationary
from pymarkovnp.report._frames import attach
from pymarkovnp.report._test_result import TestResult
from pymarkovnp.results.series._queries import GRID_SIZE, pair_up, warn_no_data
from pymarkovnp.terms._design import term_numbers
from pymarkovnp.terms._series import SeriesData

_FEW_INDEPENDENT = 30  # values, below which a long-run variance is not to be trusted
_CENTRAL = (2.5, 97.5)  # percentiles at the ends of a default grid
_ALTERNATING = 0.05  # the share of steps that change stratum, above which strata are not separate series


@dataclass(frozen=True)
class FittedStationary:
    """All that a stationary density's results hold. A stratum with too few data has no fit."""

    data: SeriesData
    samples: list[Array]
    fits: list[StationaryFit | None]
    options: ProjectionOptions
    notes: tuple[str, ...]

    @property
    def strata(self) -> list[tuple[int, Array, StationaryFit]]:
        """The strata that have a fit, with their samples."""
        return [(k, self.samples[k], fit) for k, fit in enumerate(self.fits) if fit]


def _values(fitted: FittedStationary, what: str, points: Array, strata: Array) -> Array:
    values = np.full(len(points), np.nan)
    for stratum, x, fit in fitted.strata:
        rows = strata == stratum
        if what != "quantile":
            low, high = fit.support
            left_out = ((points < low) & (x.min() < low)) | ((points > high) & (x.max() > high))
            rows &= ~left_out
        if rows.any():
            values[rows] = getattr(fit, what)(_common.finite(points[rows]))
    return values


def evaluate(fitted: FittedStationary, what: str, points: Array, given: Any) -> Any:
    """The fit's pdf, cdf or quantile, broadcast."""
    _, strata = fitted.data.given(given)
    position = pair_up("x", points.shape, strata.shape)
    flat = np.broadcast_to(points, position.shape).ravel()
    values = _values(fitted, what, flat, strata.ravel()[position.ravel()])
    warn_no_data(np.isnan(values))
    return values.reshape(position.shape)[()]


def _grid(fitted: FittedStationary, frame: pd.DataFrame, strata: Array) -> tuple[pd.DataFrame, Array, Array]:
    """Repeat each stratum's row over the central 95% of its sample."""
    grids = []
    for stratum in strata:
        x = fitted.samples[stratum] if stratum >= 0 else fitted.data.response
        ends = np.clip(np.percentile(x, _CENTRAL), *(fitted.options.support or (-np.inf, np.inf)))
        grids.append(np.linspace(ends[0], ends[1], GRID_SIZE))
    frame = frame.iloc[np.repeat(np.arange(len(strata)), GRID_SIZE)].reset_index(drop=True)
    frame.insert(0, fitted.data.response_names[0], np.concatenate(grids), allow_duplicates=True)
    return frame, np.concatenate(grids), np.repeat(strata, GRID_SIZE)


def read_at(fitted: FittedStationary, at: At) -> tuple[pd.DataFrame, Array, Array]:
    """The `at` columns, the values of the response, and the strata."""
    data = fitted.data
    term = data.responses[0]
    if at is None:
        return _grid(fitted, data.design.examples, np.arange(len(fitted.fits)))
    at = to_pandas(at)
    if not isinstance(at, Mapping | pd.DataFrame):
        if np.ndim(at) > 1:
            raise DataError(f"at has {np.ndim(at)} dimensions. Give one value or a flat list.")
        at = {term.name: read_floats("at", at).ravel()}
    columns = [variable.name for variable in term.variables]
    own = columns if all(name in at for name in columns) else [term.name] * (term.name in at)
    rest = at.drop(columns=own) if isinstance(at, pd.DataFrame) else {k: v for k, v in at.items() if k not in own}
    if not own and not data.design.categorical_terms:
        raise DataError(f"at has no column {columns[0]!r}. Give the values at which to evaluate the density.")
    points = data.points(rest)
    if not own:
        return _grid(fitted, points.frame, points.stratum)
    given = {name: as_series(at[name]) for name in own}
    sizes = {len(points), *map(len, given.values())} - {1}
    if len(sizes) > 1 or 0 in sizes:
        raise DataError("The lists in at must have one length, and at least one point. See pymarkovnp.grid.")
    rows = np.arange(max(sizes, default=1))
    frame = pd.DataFrame({name: column.iloc[rows % len(column)].to_numpy() for name, column in given.items()})
    if own == columns and not term.is_bare:
        values = {
            variable: data.design.kinds[variable.column].tidy(frame[variable.name]) for variable in term.variables
        }
        x = term_numbers(term, term.evaluate(values), values)
    else:
        x = read_floats("at", frame[own[0]])
    rows %= len(points)
    return pd.concat([frame, points.frame.iloc[rows].reset_index(drop=True)], axis=1), x, points.stratum[rows]


def table(
    fitted: FittedStationary, x: Array, strata: Array, alpha: float | None, rng: np.random.Generator | None
) -> pd.DataFrame:
    """The estimate; with `alpha`, pointwise limits; with a generator too, simultaneous ones."""
    frame = pd.DataFrame({"estimate": _values(fitted, "pdf", x, strata)})
    if alpha is None:
        return frame
    limits = np.full((2, len(x)), np.nan)
    default = ProjectionOptions(support=fitted.options.support)
    for stratum, sample, fit in fitted.strata:
        if (rows := (strata == stratum) & frame["estimate"].notna().to_numpy()).any():
            is_default = fitted.options == default and fit.level is not None
            pilot = fit if is_default else fit_stationary(sample, default, True)
            limits[:, rows] = stationary_limits(sample, pilot, _common.finite(x[rows]), alpha, rng)
    return _common.with_limits(frame, *limits)


def tidy(
    fitted: FittedStationary, at: At, alpha: float | None = None, rng: np.random.Generator | None = None
) -> pd.DataFrame:
    """`table` at the user's points."""
    frame, x, strata = read_at(fitted, at)
    result = table(fitted, x, strata, alpha, rng)
    warn_no_data(result["estimate"].isna().to_numpy())
    return attach(frame, result)


def short_notes(fitted: FittedStationary) -> list[str]:
    """A note for each series that is too short beside its memory for a variance to be trusted."""
    return [
        f"{_common.where(fitted.data, stratum)}The {len(x):,} values are worth only about {len(x) / fit.memory:.0f} "
        "independent ones, so intervals may be too narrow and p-values too small."
        for stratum, x, fit in fitted.strata
        if len(x) < _FEW_INDEPENDENT * fit.memory
    ]


def warn_if_short(fitted: FittedStationary) -> None:
    """Give `short_notes` as warnings."""
    for note in short_notes(fitted):
        warn(note)


def _describe_null(null: Any, is_family: bool) -> str:
    if is_family:
        return "is normal" if null.name == "norm" else f"lies in SciPy's {null.name} family"
    if not hasattr(null, "kwds") or any(np.ndim(value) for value in (*null.args, *null.kwds.values())):
        return "is the one given"
    arguments = [f"{float(value):g}" for value in null.args]
    arguments += [f"{key}={float(value):g}" for key, value in null.kwds.items()]
    return f"is {null.dist.name}({', '.join(arguments)})"


def gof_test(fitted: FittedStationary, null: Any) -> TestResult:
    """Test a law or a family in every stratum."""
    from scipy import stats

    null = stats.norm if null is None else null
    family = getattr(null, "dist", null)
    if isinstance(null, type) or isinstance(family, stats.rv_discrete) or not callable(getattr(null, "cdf", None)):
        raise DataError(
            f"null={null!r} is not a continuous SciPy distribution. Give a family such as scipy.stats.gamma, "
            "or one law such as scipy.stats.norm(0, 1)."
        )
    is_family = isinstance(null, stats.rv_continuous) and not isinstance(null, stats.rv_histogram)
    data = fitted.data
    outcomes = [stationary_test(x, null, is_family) for x in fitted.samples]
    notes = short_notes(fitted)
    if np.count_nonzero(np.diff(data.stratum)[data.follows[1:]]) > _ALTERNATING * len(data.stratum):
        notes.append("The strata alternate along the series, but the test takes them to be independent.")
    hypothesis = f"The stationary law of {data.response_names[0]} {_describe_null(null, is_family)}."
    return _common.report_test(data, "Smooth test of the stationary law", hypothesis, outcomes, notes)
