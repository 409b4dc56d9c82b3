"""The tests of one fit, as TestResults. The tests do not warn; their notes say what is doubtful."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_choice, check_memory
from pymarkovnp._errors import ConvergenceWarning, DataError, warn
from pymarkovnp._types import Array, Seed
from pymarkovnp.models.cumulative._bins import read_cells
from pymarkovnp.models.cumulative._chi2 import (
    CellDepartures,
    CellLayout,
    mean_test,
    serial_test,
    variance_noise,
    wald_test,
)
from pymarkovnp.models.cumulative._estimator import at_rows
from pymarkovnp.models.cumulative._least_squares import NullFit
from pymarkovnp.models.cumulative._notes import NOT_CONVERGED, cell_notes, null_notes, sample_notes
from pymarkovnp.models.cumulative._nulls import (
    FittedNull,
    NullArgument,
    Rows,
    fit_null,
    given_values,
    given_words,
    is_given,
)
from pymarkovnp.models.cumulative._parts import WHICH, BinnedStratum, bounds, stratum_columns
from pymarkovnp.report._test_result import TestResult, chi2_result, untestable
from pymarkovnp.terms._series import SeriesData

COVARIANCES = ("sandwich", "plugin", "constant")
_ROUNDING = 1e-13  # of the series' size
_MATRICES = 200  # of cells × cells, that a test's time and memory are allowed for


@dataclass(frozen=True, eq=False)
class _Problem:
    """The rows that a null is fitted to, over all strata. Bins are numbered through the strata."""

    rows: Rows
    target: Array
    code: Array
    count: Array


def _joined(arrays: Sequence[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _problem(data: SeriesData, parts: Sequence[BinnedStratum], which: str) -> _Problem:
    """The mean is fitted to every row; the variance to the squared residuals, which only rows in a bin have."""
    tables = [part.table for part in parts]
    count = _joined([table.count for table in tables])
    code = tables[0].code
    rows = parts[0].rows
    if len(parts) > 1:
        offsets = np.cumsum([0, *(table.grid.size for table in tables)])
        codes = [
            np.where(table.code < table.grid.size, table.code + offset, len(count))
            for table, offset in zip(tables, offsets[:-1], strict=True)
        ]
        code = _joined(codes)
        rows = _joined([np.asarray(part.rows) for part in parts])
    if which == "mean":
        return _Problem(rows, _joined([table.y for table in tables]), code, count)
    count = count * (_joined([table.scatter.dof for table in tables]) > 0)
    used = at_rows(count, code) > 0
    squares = _joined([table.scatter.squares for table in tables])
    return _Problem(np.arange(len(data.response))[rows][used], squares[used], code[used], count)


def _is_rounding(mean_square: float, y: Array) -> bool:
    """Whether residuals of this size are only the rounding of the series."""
    return mean_square <= (_ROUNDING * max(abs(y.min()), abs(y.max()))) ** 2


def _bin_averages(data: SeriesData, part: BinnedStratum, function: Callable[[Rows], Array]) -> Array:
    """The mean of a function of the rows over each bin's observations."""
    inside = part.table.code < part.table.grid.size
    values = np.zeros(len(inside))
    values[inside] = function(np.arange(len(data.response))[part.rows][inside])
    return part.table.average(values)


def null_heights(
    data: SeriesData, parts: Sequence[BinnedStratum], null: NullArgument, which: str, start: Any
) -> dict[int, Array]:
    """The fitted null, averaged over the observations in each bin: the paper's λ̃, by stratum."""
    check_choice("which", which, WHICH)
    problem = _problem(data, parts, which)
    if not len(problem.target):
        raise DataError("No bin has enough observations to fit a null for the variance. Use fewer bins.")
    fitted = fit_null(null, start, data, which, problem.rows, problem.target)
    if not fitted.fit.converged:
        warn(NOT_CONVERGED, ConvergenceWarning)
    return {part.stratum: _bin_averages(data, part, fitted.values) for part in parts}


def _cells(
    data: SeriesData, parts: Sequence[BinnedStratum], problem: _Problem, per_axis: tuple[int, ...]
) -> tuple[CellLayout, pd.DataFrame]:
    """The cells of all strata, and a table of where they lie."""
    members = []
    frames = []
    total = 0
    for part in parts:
        cell, grid = part.table.grid.cells(per_axis)
        members.append(cell + total)
        frames.append(stratum_columns(data.design, part.stratum, pd.DataFrame(bounds(grid))))
        total += grid.size
    check_memory(_MATRICES * total**2, f"A test on {total:,} cells", "Use fewer groups.")
    volume = _joined([part.table.grid.volume for part in parts])
    table = frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=True)
    return CellLayout(problem.code, problem.count, volume, _joined(members)), table


def _departures(
    parts: Sequence[BinnedStratum], layout: CellLayout, fit: NullFit, target: Array, which: str, covariance: str
) -> tuple[CellDepartures, Array]:
    """The cells' departures from the null, and an estimate of each row's variance."""
    if which == "mean":
        variance = _joined([part.variance for part in parts])
        return mean_test(layout, fit, variance, covariance), fit.residual**2
    dof = _joined([part.table.scatter.dof for part in parts])
    kurtosis = _joined([part.table.scatter.kurtosis for part in parts])
    noise = variance_noise(layout, fit, target, dof, kurtosis, covariance)
    return wald_test(layout, fit, noise), noise


def _parameters(fitted: FittedNull, noise: Array) -> dict[str, pd.Series]:
    """The null's parameters and their standard errors, as a TestResult takes them."""
    if not fitted.names:
        return {}
    fit = fitted.fit
    return {
        "params": pd.Series(np.where(fit.identified, fit.params, np.nan), fitted.names),
        "bse": pd.Series(fit.standard_errors(noise), fitted.names),
    }


def gof_test(
    data: SeriesData,
    parts: Sequence[BinnedStratum],
    null: NullArgument,
    cells: Any,
    which: str,
    covariance: str,
    start: Any,
) -> TestResult:
    """The χ² test of section 3."""
    check_choice("which", which, WHICH)
    check_choice("covariance", covariance, COVARIANCES)
    per_axis = read_cells(cells, data.numeric.shape[1])
    name = f"Goodness of fit of the conditional {which}"
    problem = _problem(data, parts, which)
    target = problem.target
    if which == "variance" and (not len(target) or _is_rounding(target.mean(), data.response)):
        reason = "There is no scatter within the bins to estimate a variance from."
        return untestable(name, "The conditional variance has the form given.", reason)

    fitted = fit_null(null, start, data, which, problem.rows, target)
    fit = fitted.fit
    words = f"The conditional {which} {fitted.words}."
    layout, places = _cells(data, parts, problem, per_axis)
    test, noise = _departures(parts, layout, fit, target, which, covariance)
    parameters = _parameters(fitted, noise)
    if _is_rounding(fit.residual @ fit.residual / len(target), target):
        reason = "The null fits the series exactly, so there is no error to test."
        return untestable(name, words, reason, **parameters)
    if test.df == 0:
        reason = "The null can match every cell, or the cells have no scatter. Use more groups or a smaller null."
        return untestable(name, words, reason, **parameters)
    if covariance == "sandwich" and any(part.correlated(which) for part in parts):
        test = serial_test(test, layout, fit)

    counts = layout.total(layout.count)
    estimate = layout.increments(target)
    columns = {"count": counts.astype(int), "estimate": estimate, "null": estimate - test.departure, "z": test.z}
    table = pd.concat([places, pd.DataFrame(columns)], axis=1)
    notes = (
        *null_notes(fitted, which, target),
        *cell_notes(counts, len(parts) * math.prod(per_axis), test.df),
        *sample_notes(layout.count, fitted, which, covariance, test.df),
    )
    return chi2_result(name, words, test.statistic, test.df, table=table, notes=notes, **parameters)


def band_test(
    data: SeriesData, parts: Sequence[BinnedStratum], null: Any, which: str, method: str, seed: Seed
) -> TestResult:
    """Whether the band of section 2 holds the integral of a given function. Strata combine by Šidák's rule."""
    if not is_given(null):
        raise DataError("null must be a number or a function of x alone. To fit parameters, use gof_test.")
    curves = [part.curve(which, method) for part in parts]
    name = f"Band test of the conditional {which}"
    words = f"The conditional {which} {given_words(null)}."
    exact = any(_is_rounding(part.table.scatter.variance.max(), part.table.y) for part in parts)
    if exact or not all(curve.spread.any() for curve in curves):
        return untestable(name, words, "There is no scatter within the bins, so the band has no width.")
    heights = [_bin_averages(data, part, lambda rows: given_values(null, data, rows)) for part in parts]
    outcomes = [curve.excursion(height, seed) for curve, height in zip(curves, heights, strict=True)]
    statistic, pvalue = min(outcomes, key=lambda outcome: outcome[1])
    if len(parts) > 1 and pvalue < 1:
        pvalue = float(-np.expm1(len(parts) * np.log1p(-pvalue)))
    notes = tuple(note for part in parts for note in part.doubts(which, method))
    return TestResult(name, words, statistic, np.nan, pvalue, notes=notes)
