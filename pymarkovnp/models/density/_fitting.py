"""Fit a transition density to checked data, by the method asked for or the best; and note what is doubtful."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymarkovnp._checks import MAX_STRATA
from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.models.density._additive import AdditiveLaw
from pymarkovnp.models.density._additive_fit import AdditiveFit, LaggedSample, fit_additive
from pymarkovnp.models.density._choice import Candidate, Contest, hold_contest, misfits
from pymarkovnp.models.density._common import MIN_ROWS, atom_note, series_order, stratum_rows, where
from pymarkovnp.models.density._support import confined
from pymarkovnp.models.density._tabled import TabledLaw
from pymarkovnp.models.density._transition import MOST_TABLED_TERMS, StratumFit, TransitionOptions, fit_stratum
from pymarkovnp.results.series._law import Law
from pymarkovnp.terms._series import SeriesData

_STICKY_SHARE = 0.15  # of the steps that repeat a term exactly
_SPIKE = 1e-7  # an interquartile range, as a share of the series' range
_CHECKED_STATES = 2000
_EXTREME_SHARE = 1e-3  # of the rows; no more than the far ends of a bounded law
_CHANCE = 2.0  # a χ² that lags chosen by luck seldom pass: this much for each, and the next besides
_CHANCE_MARGIN = 15.0


@dataclass(frozen=True)
class FittedTransition:
    """All that a transition density's results hold."""

    data: SeriesData
    options: TransitionOptions
    additive: AdditiveFit | None
    fits: list[StratumFit | None]  # by stratum; None under the additive method, and for too few data
    contest: Contest | None = None

    @cached_property
    def rows(self) -> list[Array]:
        """Each stratum's rows."""
        return stratum_rows(self.data)

    @property
    def free_law(self) -> Law:
        """The estimate before it is confined to the support."""
        return AdditiveLaw(self.additive) if self.additive else TabledLaw(self.fits)

    @cached_property
    def law(self) -> Law:
        """The estimate. The quotient lives on the support already."""
        is_quotient = any(fit and fit.method == "quotient" for fit in self.fits)
        return self.free_law if is_quotient else confined(self.free_law, self.options.support)

    @property
    def strata(self) -> list[int]:
        """The observed strata that have an estimate."""
        return [stratum for stratum, fit in enumerate(self.fits) if fit or self.additive]

    @property
    def methods(self) -> list[str | None]:
        """The method of each stratum."""
        return ["additive" if self.additive else fit.method if fit else None for fit in self.fits]

    def sample(self, stratum: int) -> tuple[Array, Array]:
        """A stratum's terms and responses."""
        rows = self.rows[stratum]
        return self.data.numeric[rows], self.data.response[rows, 0]

    @cached_property
    def notes(self) -> list[str]:
        """What makes the fit doubtful."""
        data = self.data
        if self.additive:
            return _doubts(self, slice(None))
        lacking = f"There are fewer than {MIN_ROWS} transitions, or a term is constant, so the estimate is NaN."
        return [
            where(data, stratum) + note
            for stratum, (fit, rows) in enumerate(zip(self.fits, self.rows, strict=True))
            for note in (_doubts(self, rows) if fit else [lacking])
        ]


def _doubts(fitted: FittedTransition, rows: Array | slice) -> list[str]:
    data = fitted.data
    name = data.response_names[0]
    x = data.numeric[rows]
    y = data.response[rows, 0]
    notes = atom_note(y, name)
    for term, column in zip(data.design.numeric_names, x.T, strict=True):
        if not notes and (share := np.mean(column == y)) > _STICKY_SHARE:
            notes.append(
                f"{name} equals {term} in {share:.0%} of the transitions. A chain that stays put so often has no "
                "transition density, and the estimate smooths the ties over."
            )
    some = slice(None, None, len(y) // _CHECKED_STATES + 1)
    next_values = fitted.free_law.at(x[some], data.stratum[rows][some])
    lower, upper = (next_values.quantile(np.full(len(y[some]), q)) for q in (0.25, 0.75))
    if np.nanmedian(upper - lower) < _SPIKE * np.ptp(y):
        notes.append(f"{name} is all but determined by the terms, so its transition density is a spike.")
    return notes


def whole_sample(data: SeriesData) -> LaggedSample:
    """All the rows, in the order in which they are fitted."""
    sample = LaggedSample(data.numeric, data.response[:, 0], data.stratum, data.subject)
    return sample.take(series_order(data)) if data.has_several_subjects else sample


def _fit_tables(data: SeriesData, method: str, options: TransitionOptions, contest: Contest | None) -> FittedTransition:
    fits = [fit_stratum(data.numeric[rows], data.response[rows, 0], method, options) for rows in stratum_rows(data)]
    if not any(fits):
        raise DataError(
            f"Too few rows: no stratum has {MIN_ROWS} transitions that vary. Merge some strata, or use "
            "method='additive', which pools them."
        )
    return FittedTransition(data, options, None, fits, contest)


def _needs_many_lags(fit: AdditiveFit) -> bool:
    """Whether the lags that the kernel cannot take have effects well beyond chance."""
    later = slice(1 + MOST_TABLED_TERMS, 1 + len(fit.regressors.lags))
    squares = fit.top.coefficients[later] ** 2 * np.diag(fit.top.at_top.information)[later]
    return bool(squares.sum() > _CHANCE * len(squares) + _CHANCE_MARGIN)


def _challengers(data: SeriesData, may_drop_lags: bool) -> list[Candidate]:
    terms = data.numeric.shape[1]
    if len(data.design.examples) > MAX_STRATA:
        return []
    counts: Sequence[int] = [terms] if terms <= MOST_TABLED_TERMS else []
    if may_drop_lags:
        counts = range(1, min(terms, MOST_TABLED_TERMS) + 1)
    return [Candidate("kernel", count) for count in counts] + [Candidate("quotient", count) for count in counts[:1]]


def fit_transition(
    data: SeriesData, options: TransitionOptions, with_lags: Callable[[int], SeriesData] | None
) -> FittedTransition:
    """Fit by ``options.method``. If the number of lags is open, `with_lags` reads the series with fewer."""
    terms = data.numeric.shape[1]
    if options.method in ("kernel", "quotient"):
        return _fit_tables(data, options.method, options, None)
    sample = whole_sample(data)
    if options.method == "tabled":
        rivals = [Candidate("kernel", terms), Candidate("quotient", terms)]
        contest = hold_contest(rivals, sample, data.design, options)
        return _fit_tables(data, contest.winner.method if contest else "kernel", options, contest)

    additive = fit_additive(sample, options.lags, data.design)
    may_drop_lags = with_lags is not None and not _needs_many_lags(additive)
    challengers = _challengers(data, may_drop_lags) if options.method == "auto" else []
    result = FittedTransition(data, options, additive, [None] * len(data.design.examples))
    if not challengers or not (additive.is_sharp or misfits(result.law, sample)):
        return result
    # At a jump the kernel is usually the more accurate, so there it wins a tie.
    challengers.insert(1 if additive.is_sharp else 0, Candidate("additive", terms))
    while contest := hold_contest(challengers, sample, data.design, options):
        winner = contest.winner
        if winner.method == "additive":
            return replace(result, contest=contest)
        own = with_lags(winner.terms) if with_lags else data
        tabled = _fit_tables(own, winner.method, options.on_first(winner.terms), contest)
        densities = tabled.law.at(own.numeric, own.stratum).pdf(own.response[:, 0])
        if np.mean(densities == 0) < _EXTREME_SHARE:
            return tabled
        challengers.remove(winner)  # it rules out ordinary values
    return result
