"""What must be said about a fit or a test, and which of it is a warning."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymarkovnp._errors import ConvergenceWarning, NoDataWarning, ReliabilityWarning, warn
from pymarkovnp._types import Array
from pymarkovnp.data._labels import show
from pymarkovnp.models.cumulative._bins import THIN, Binning
from pymarkovnp.models.cumulative._nulls import FittedNull
from pymarkovnp.models.cumulative._parts import BinnedStratum
from pymarkovnp.report._test_result import TestResult
from pymarkovnp.terms._series import SeriesData

NOT_CONVERGED = "The fit of the null did not converge. Give a better start."
_ROUNDING = 1e-9  # of the mean variance: a null's variance this far below zero is not negative

# Where simulation shows that a short series misleads.
_FEW_ROWS = 50
_FEW_RETURNS = 10  # of rows × (1 − autocorrelation), which is about how often a series returns to its mean
_PLUGIN_COUNT = 25  # with fewer observations to a bin, the plug-in covariance is too small
# The most squared skewness, per observation in a cell, that leaves the level alone.
_SKEW_LIMIT = 0.04
_ROWS_PER_PARAMETER = 75
_SHORT_FOR_VARIANCE = 500


class _Aside(str):
    """A test's note that casts no doubt on it, and so is no warning."""


def announce_fit(data: SeriesData, binning: Binning, parts: Sequence[BinnedStratum]) -> tuple[str, ...]:
    """Warn of what is doubtful in a fit, and return all its notes."""
    notes = [
        f"{name} takes only two values, so an integral along it covers values that never occur. "
        f"To compare the two groups, write C({name}) beside a numeric term."
        for name in data.design.two_valued
    ]
    for note in notes:
        warn(note)
    # Correlated lags never fill a rectangle.
    gaps_expected = len(binning.bins) == 2 and binning.automatic
    for part in parts:
        if gaps := _gap_note(part):
            notes.append(gaps)
            if not gaps_expected:
                warn(gaps, NoDataWarning)
        for note in filter(None, (_thin_note(part), _series_note(data, part))):
            notes.append(note)
            warn(note)
    if lost := set(range(len(data.design.strata))) - {part.stratum for part in parts}:
        rows = int(np.isin(data.stratum, list(lost)).sum())
        names = show(map(data.design.stratum_name, sorted(lost)))
        notes.append(f"There are too few data to fit {names}, so {rows:,} transitions are left out.")
        warn(notes[-1], NoDataWarning)
    return tuple(notes)


def _gap_note(part: BinnedStratum) -> str | None:
    """A note on the bins that take no part."""
    table = part.table
    empty = int((table.seen == 0).sum())
    unused = int(((table.seen > 0) & (table.count == 0)).sum())
    kinds = [f"{count:,} {kind}" for count, kind in ((empty, "empty"), (unused, "too thin")) if count]
    if not kinds:
        return None
    return (
        f"The integrals{part.where} leave out {empty + unused:,} of the {table.grid.size:,} bins ({', '.join(kinds)})."
    )


def _thin_note(part: BinnedStratum) -> str | None:
    if not part.thin:
        return None
    return (
        f"There are fewer than {THIN} observations in {part.thin:,} of the {part.table.grid.size:,} "
        f"bins{part.where}, which makes the estimate unsteady. Use fewer bins, a shorter interval or min_count={THIN}."
    )


def _series_note(data: SeriesData, part: BinnedStratum) -> str | None:
    """A note on a series too short, or too persistent, for the limit theorems."""
    table = part.table
    if len(table.y) < _FEW_ROWS:
        return f"With only {len(table.y)} transitions{part.where}, bands and p-values are rough."
    lags = data.lag_structure()
    if (0, 1) not in lags:
        return None
    step = table.y - table.x[:, lags.index((0, 1))]
    if step @ step >= 2 * _FEW_RETURNS * table.y.var():
        return None
    return (
        f"The series{part.where} wanders like a random walk, and the method assumes that it is stationary. "
        "Consider its differences or returns."
    )


def announce(test: TestResult) -> TestResult:
    """Give a test's notes as warnings, but for those that cast no doubt. The user gets them as plain strings."""
    for note in test.notes:
        if not isinstance(note, _Aside):
            kind = ConvergenceWarning if note is NOT_CONVERGED else ReliabilityWarning
            warn(note, NoDataWarning if np.isnan(test.pvalue) else kind)
    return replace(test, notes=tuple(map(str, test.notes)))


def cell_notes(counts: Array, asked: int, df: int) -> list[str]:
    """Notes on cells that are thin, or fewer than were asked for."""
    notes: list[str] = []
    if 0 < df < asked:
        reason = "the bins are too few, or some cells are empty or fixed by the null"
        notes.append(_Aside(f"The degrees of freedom are {df}, not {asked}: {reason}."))
    thin = counts[(counts > 0) & (counts < THIN)]
    if thin.size:
        notes.append(f"A cell holds only {thin.min():.0f} observations, so the p-value is rough. Use fewer groups.")
    return notes


def null_notes(fitted: FittedNull, which: str, target: Array) -> list[str]:
    """Notes on the fit of a null to `target`."""
    fit = fitted.fit
    notes = [] if fit.converged else [NOT_CONVERGED]
    if lost := [name for name, known in zip(fitted.names, fit.identified, strict=True) if not known]:
        notes.append(
            f"The data do not determine {', '.join(lost)}: terms are collinear, the null is not smooth in them, or "
            "start is poor. The test makes no allowance for a parameter that has no derivative."
        )
    if which == "variance" and (fit.residual > target + _ROUNDING * target.mean()).any():
        notes.append("The null's variance is negative for some observations.")
    return notes


def sample_notes(count: Array, fitted: FittedNull, which: str, covariance: str, df: int) -> list[str]:
    """Notes on a series too short for a test. `count` has the observations in each bin."""
    notes = []
    residual = fitted.fit.residual
    if which == "mean" and covariance != "constant":
        squares = residual**2
        skewness = float(squares @ residual / len(residual) / squares.mean() ** 1.5)
        if skewness**2 > max(_SKEW_LIMIT * count.sum() / df, 1):
            notes.append(
                f"The residuals are skew (skewness {skewness:.1f}), so in a sample this small the test may reject "
                "too often. If the variance is constant, use covariance='constant'."
            )
    if covariance == "plugin" and (which == "variance" or count[count > 0].min() < _PLUGIN_COUNT):
        notes.append("The plug-in covariance rejects too often unless every bin is very full. Prefer the sandwich.")
    if not fitted.linear and len(residual) < _ROWS_PER_PARAMETER * len(fitted.names):
        notes.append("In a series this short, a null that is not linear in theta may be rejected too often.")
    slopes = any(not name.startswith("Intercept") for name in fitted.names)
    if which == "variance" and slopes and len(residual) < _SHORT_FOR_VARIANCE:
        notes.append(
            "In a series this short, a fitted variance has standard errors that are too small, and a rough p-value."
        )
    return notes
