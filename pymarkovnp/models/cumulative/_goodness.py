"""The tests of one fit, as TestResults. Nothing here warns; the notes say what is doubtful."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_choice, check_memory
from pymarkovnp._errors import ConvergenceWarning, DataError, NoDataWarning, ReliabilityWarning, warn
from pymarkovnp._types import Array, Seed
from pymarkovnp.models.cumulative._bins import THIN, read_cells
from pymarkovnp.models.cumulative._chi2 import Cells, mean_test, serial_test, variance_noise, wald_test
from pymarkovnp.models.cumulative._estimator import at_rows, ratio
from pymarkovnp.models.cumulative._nulls import (
    FittedNull,
    NullArgument,
    Rows,
    fit_null,
    given_values,
    given_words,
    is_given,
)
from pymarkovnp.models.cumulative._parts import WHICH, Part, bounds, stratum_columns
from pymarkovnp.report._test_result import TestResult, chi2_result, untestable
from pymarkovnp.terms._series import SeriesData

COVARIANCES = ("sandwich", "plugin", "constant")
PLUGIN_COUNT = 25  # with fewer observations to a bin, the plug-in covariance is too small
SKEW_LIMIT = 0.04  # the most squared skewness, per observation in a cell, that leaves the level alone
ROWS_PER_PARAMETER = 75
SHORT_FOR_VARIANCE = 500
FEWER_DF = "The degrees of freedom are"
NOT_CONVERGED = "The fit of the null did not converge. Give a better start."


@dataclass(frozen=True, eq=False)
class _Problem:
    """The rows that a null is fitted to, over all strata. Bins are numbered through the strata."""

    rows: Rows
    target: Array
    code: Array
    count: Array


def _joined(arrays: Sequence[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _problem(data: SeriesData, parts: Sequence[Part], which: str) -> _Problem:
    """The mean is fitted to every row; the variance to the squared residuals, which only rows in a bin have."""
    tables = [part.table for part in parts]
    count, code, rows = _joined([table.count for table in tables]), tables[0].code, parts[0].rows
    if len(parts) > 1:
        offsets = np.cumsum([0, *(table.grid.size for table in tables)])
        code = _joined([np.where(t.code < t.grid.size, t.code + offsets[k], len(count)) for k, t in enumerate(tables)])
        rows = _joined([np.asarray(part.rows) for part in parts])
    if which == "mean":
        return _Problem(rows, _joined([table.y for table in tables]), code, count)
    count = count * (_joined([table.scatter.dof for table in tables]) > 0)
    used = at_rows(count, code) > 0
    squares = _joined([table.scatter.squares for table in tables])
    return _Problem(np.arange(len(data.response))[rows][used], squares[used], code[used], count)


def _is_rounding(mean_square: float, y: Array) -> bool:
    """Whether residuals of this size are only the rounding of the series."""
    return mean_square <= (1e-13 * max(abs(y.min()), abs(y.max()))) ** 2


def _bin_averages(data: SeriesData, part: Part, function: Callable[[Rows], Array]) -> Array:
    """The mean of a function of the rows over each bin's observations."""
    inside = part.table.code < part.table.grid.size
    values = np.zeros(len(inside))
    values[inside] = function(np.arange(len(data.response))[part.rows][inside])
    return part.table.average(values)


def null_heights(
    data: SeriesData, parts: Sequence[Part], null: NullArgument, which: str, start: Any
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
    data: SeriesData, parts: Sequence[Part], problem: _Problem, per_axis: tuple[int, ...]
) -> tuple[Cells, pd.DataFrame]:
    """The cells of all strata, and a table of where they lie."""
    members, frames, total = [], [], 0
    for part in parts:
        cell, grid = part.table.grid.cells(per_axis)
        members.append(cell + total)
        frames.append(stratum_columns(data.design, part.stratum, pd.DataFrame(bounds(grid))))
        total += grid.size
    check_memory(200 * total**2, f"A test on {total:,} cells", "Use fewer cells.")
    volume = _joined([part.table.grid.volume for part in parts])
    table = frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=True)
    return Cells(problem.code, problem.count, volume, _joined(members)), table


def cell_notes(counts: Array, asked: int, df: int) -> list[str]:
    """Notes on cells that are thin, or fewer than were asked for."""
    notes = []
    if 0 < df < asked:
        notes.append(
            f"{FEWER_DF} {df}, not {asked}: the bins are too few, or some cells are empty or fixed by the null."
        )
    if (thin := counts[(counts > 0) & (counts < THIN)]).size:
        notes.append(f"A cell holds only {thin.min():.0f} observations, so the p-value is rough. Use fewer cells.")
    return notes


def _fit_notes(fitted: FittedNull, which: str, target: Array) -> list[str]:
    notes = [] if fitted.fit.converged else [NOT_CONVERGED]
    if lost := [name for name, known in zip(fitted.names, fitted.fit.identified, strict=True) if not known]:
        notes.append(
            f"The data do not determine {', '.join(lost)}: terms are collinear, the null is not smooth in them, or "
            "start is poor. The test makes no allowance for a parameter that has no derivative."
        )
    if which == "variance" and (fitted.fit.residual > target + 1e-9 * target.mean()).any():
        notes.append("The null's variance is negative for some observations.")
    return notes


def _sample_notes(cells: Cells, fitted: FittedNull, which: str, covariance: str, df: int) -> list[str]:
    """Notes on the situations in which simulation shows that a short series misleads."""
    notes, residual = [], fitted.fit.residual
    if which == "mean" and covariance != "constant":
        squares = residual**2
        skewness = float(squares @ residual / len(residual) / squares.mean() ** 1.5)
        if skewness**2 > max(SKEW_LIMIT * cells.count.sum() / df, 1):
            notes.append(
                f"The residuals are skew (skewness {skewness:.1f}), so in a sample this small the test may reject "
                "too often. If the variance is constant, use covariance='constant'."
            )
    if covariance == "plugin" and (which == "variance" or cells.count[cells.count > 0].min() < PLUGIN_COUNT):
        notes.append("The plug-in covariance rejects too often unless every bin is very full. Prefer the sandwich.")
    if not fitted.linear and len(residual) < ROWS_PER_PARAMETER * len(fitted.names):
        notes.append("In a series this short, a null that is not linear in theta may be rejected too often.")
    slopes = any(not name.startswith("Intercept") for name in fitted.names)
    if which == "variance" and slopes and len(residual) < SHORT_FOR_VARIANCE:
        notes.append(
            "In a series this short, a fitted variance has standard errors that are too small, and a rough p-value."
        )
    return notes


def gof_test(
    data: SeriesData, parts: Sequence[Part], null: NullArgument, cells: Any, which: str, covariance: str, start: Any
) -> TestResult:
    """The χ² test of section 3."""
    check_choice("which", which, WHICH)
    check_choice("covariance", covariance, COVARIANCES)
    per_axis = read_cells(cells, data.numeric.shape[1])
    name, problem = f"Goodness of fit of the conditional {which}", _problem(data, parts, which)
    if which == "variance" and (not len(problem.target) or _is_rounding(problem.target.mean(), data.response)):
        reason = "There is no scatter within the bins to estimate a variance from."
        return untestable(name, "The conditional variance has the form given.", reason)
    fitted = fit_null(null, start, data, which, problem.rows, problem.target)
    layout, table = _cells(data, parts, problem, per_axis)
    fit, words = fitted.fit, f"The conditional {which} {fitted.words}."
    if which == "mean":
        noise = fit.residual**2
        test = mean_test(layout, fit, _joined([part.variance for part in parts]), covariance)
    else:
        dof = _joined([part.table.scatter.dof for part in parts])
        kurtosis = _joined([part.table.scatter.kurtosis for part in parts])
        noise = variance_noise(layout, fit, problem.target, dof, kurtosis, covariance)
        test = wald_test(layout, fit, noise)
    more = {}
    if fitted.names:
        more["params"] = pd.Series(np.where(fit.identified, fit.params, np.nan), fitted.names)
        more["bse"] = pd.Series(fit.standard_errors(noise), fitted.names)
    if _is_rounding(fit.residual @ fit.residual / len(fit.residual), problem.target):
        return untestable(name, words, "The null fits the series exactly, so there is no error to test.", **more)
    if test.df == 0:
        reason = "The null can match every cell, or the cells have no scatter. Use more cells or a smaller null."
        return untestable(name, words, reason, **more)
    counts, estimate = layout.total(layout.count), layout.increments(problem.target)
    columns = {"count": counts.astype(int), "estimate": estimate, "null": estimate - test.departure}
    columns["z"] = np.where(test.error > 0, ratio(test.departure, test.error), np.nan)
    notes = _fit_notes(fitted, which, problem.target) + cell_notes(counts, len(parts) * math.prod(per_axis), test.df)
    notes += _sample_notes(layout, fitted, which, covariance, test.df)
    if covariance == "sandwich" and any(part.correlated(which) for part in parts):
        test = serial_test(test, layout, fit)
    table = pd.concat([table, pd.DataFrame(columns)], axis=1)
    return chi2_result(name, words, test.statistic, test.df, table=table, notes=tuple(notes), **more)


def band_test(data: SeriesData, parts: Sequence[Part], null: Any, which: str, method: str, seed: Seed) -> TestResult:
    """Whether the band of section 2 holds the integral of a given function. Strata combine by Šidák's rule."""
    if not is_given(null):
        raise DataError("null must be a number or a function of x alone. To fit parameters, use gof_test.")
    curves = [part.curve(which, method) for part in parts]
    name, words = f"Band test of the conditional {which}", f"The conditional {which} {given_words(null)}."
    exact = any(_is_rounding(part.table.scatter.variance.max(), part.table.y) for part in parts)
    if exact or not all(curve.spread.any() for curve in curves):
        return untestable(name, words, "There is no scatter within the bins, so the band has no width.")
    heights = [_bin_averages(data, part, lambda rows: given_values(null, data, rows)) for part in parts]
    outcomes = [curve.excursion(height, seed) for curve, height in zip(curves, heights, strict=True)]
    statistic, least = min(outcomes, key=lambda outcome: outcome[1])
    pvalue = least if len(parts) == 1 or least == 1 else float(-np.expm1(len(parts) * np.log1p(-least)))
    notes = tuple(note for part in parts for note in part.doubts(which, method))
    return TestResult(name, words, statistic, np.nan, pvalue, notes=notes)


def announce(test: TestResult) -> TestResult:
    """Give a test's notes as warnings, but for one that casts no doubt."""
    for note in test.notes:
        if note.startswith(FEWER_DF):
            continue
        kind = ConvergenceWarning if note == NOT_CONVERGED else ReliabilityWarning
        warn(note, NoDataWarning if np.isnan(test.pvalue) else kind)
    return test
