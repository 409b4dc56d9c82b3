"""Choose the method: the additive one, unless it misfits and another forecasts the late record better."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymarkovnp._types import Array
from pymarkovnp.models.density._additive import AdditiveLaw
from pymarkovnp.models.density._additive_fit import LaggedSample, fit_additive
from pymarkovnp.models.density._support import confined
from pymarkovnp.models.density._tabled import TabledLaw
from pymarkovnp.models.density._transition import TransitionOptions, fit_stratum, has_enough
from pymarkovnp.results.series._law import Law
from pymarkovnp.terms._design import Design

MIN_CONTEST = 100  # rows
_MOST_ROWS = 100_000
_HELD_OUT = 0.3  # the last share of each stratum
_HURDLES = {"additive": 1.0, "kernel": 1.0, "quotient": 2.0}  # standard errors by which each has to win
_LOST = 10.0  # of log score, for each value beyond the earlier ones that a fit cannot forecast
_MISFIT_LEVEL = 0.05
_LEAST_CHECKED = 4000  # rows, or one part in the next many, which show any misfit that could decide a contest
_CHECKED_PART = 5
_TRANSFORM_BINS = 6
_STATE_BINS = {1: 6, 2: 3}  # along each term, by their number


@dataclass(frozen=True)
class Candidate:
    """A method, on the first so many numeric terms."""

    method: str
    terms: int


@dataclass(frozen=True)
class Contest:
    """Mean held-out log scores. That of a fit which rules out an ordinary value is minus infinity."""

    scores: dict[Candidate, float]
    winner: Candidate


def _independence(groups: Array, bins: Array) -> float:
    """The p-value of Pearson's test in a two-way table."""
    table = np.bincount(groups * _TRANSFORM_BINS + bins, minlength=(groups.max() + 1) * _TRANSFORM_BINS)
    table = table.reshape(-1, _TRANSFORM_BINS)
    table = table[table.any(axis=1)][:, table.any(axis=0)]
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / len(bins)
    df = (table.shape[0] - 1) * (table.shape[1] - 1)
    return float(special.chdtrc(df, np.sum((table - expected) ** 2 / expected))) if df else 1.0


def _rank_bins(column: Array, count: int) -> Array:
    return np.searchsorted(np.quantile(column, np.arange(1, count) / count), column)


def misfits(law: Law, sample: LaggedSample) -> bool:
    """Whether a law's transforms depend on the first two terms, or on the stratum."""
    rows = max(_LEAST_CHECKED, len(sample.y) // _CHECKED_PART)
    if not sample.stratum.any():
        sample = sample.take(slice(-rows, None))
    transforms = law.along(sample.x, sample.stratum, sample.y, sample.subject).cdf(sample.y)
    bins = _rank_bins(transforms, _TRANSFORM_BINS)
    first = sample.x[:, 0]
    coarse = _rank_bins(first, _STATE_BINS[2])
    groupings = [_rank_bins(first, _STATE_BINS[1])]
    if sample.x.shape[1] > 1:
        groupings.append(coarse + _STATE_BINS[2] * _rank_bins(sample.x[:, 1], _STATE_BINS[2]))
    if sample.stratum.any():
        groupings.append(coarse + _STATE_BINS[2] * sample.stratum)
    return min(_independence(groups, bins) for groups in groupings) * len(groupings) < _MISFIT_LEVEL


def _late_rows(stratum: Array) -> Array:
    late = np.zeros(len(stratum), dtype=bool)
    for number in np.unique(stratum):
        rows = np.flatnonzero(stratum == number)
        late[rows[len(rows) - int(_HELD_OUT * len(rows)) :]] = True
    return late


def _fit_early(candidate: Candidate, early: LaggedSample, design: Design, options: TransitionOptions) -> Law:
    if candidate.method == "additive":
        return AdditiveLaw(fit_additive(early, options.lags, design))
    options = options.on_first(candidate.terms)
    fits = []
    for stratum in range(early.stratum.max() + 1):
        own = early.take(early.stratum == stratum)
        fits.append(fit_stratum(own.x[:, : candidate.terms], own.y, candidate.method, options))
    return TabledLaw(fits)


def hold_contest(
    candidates: Sequence[Candidate], sample: LaggedSample, design: Design, options: TransitionOptions
) -> Contest | None:
    """Fit each candidate to the early record and score it on the rest. The first wins unless it is clearly beaten."""
    sample = sample.take(slice(-_MOST_ROWS, None))
    late = _late_rows(sample.stratum)
    early = sample.take(~late)
    if len(sample.y) < MIN_CONTEST or not has_enough(early.x, early.y) or late.sum() < 2:
        return None
    scores = {}
    for candidate in candidates:
        law = confined(_fit_early(candidate, early, design, options), options.support)
        next_values = law.along(sample.x[:, : candidate.terms], sample.stratum, sample.y, sample.subject)
        scores[candidate] = next_values.take(np.flatnonzero(late)).logpdf(sample.y[late])

    seen = np.column_stack([early.x, early.y])
    held = np.column_stack([sample.x[late], sample.y[late]])
    is_novel = ((held < seen.min(axis=0)) | (held > seen.max(axis=0))).any(axis=1)
    best = np.fmax.reduce(list(scores.values()))
    best = np.where(np.isfinite(best), best, 0.0)
    means = {}
    for candidate, score in scores.items():
        failed = ~np.isfinite(score)
        score[failed] = best[failed] - _LOST
        means[candidate] = -np.inf if (failed & ~is_novel).any() else float(score.mean())
    winner = candidates[0]
    for candidate in candidates[1:]:
        error = np.std(scores[candidate] - scores[winner]) / np.sqrt(late.sum())
        if means[candidate] > means[winner] + _HURDLES[candidate.method] * error:
            winner = candidate
    return Contest(means, winner)
