"""The design of the rates: the columns of the model at any covariates, now or a time later."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._groups import combine, thinned
from pymarkovnp._types import Array
from pymarkovnp.chain._schedule import Legs
from pymarkovnp.estimate._additive import Structure, standardise
from pymarkovnp.estimate._history import History
from pymarkovnp.models.additive._advancing import Runner, advance
from pymarkovnp.models.additive._sharing import assign_effects
from pymarkovnp.models.additive._study import Study
from pymarkovnp.terms._columns import Columns, code_side, evaluate_factors
from pymarkovnp.terms._design import Values
from pymarkovnp.terms._factors import Category, Factor, learn_factor
from pymarkovnp.terms._formula import Variable
from pymarkovnp.terms._splines import DEFAULT_SIZE

MAX_COEFFICIENTS = 4000  # each step of the fit factors a matrix with this many rows
_STANDARDISING_ROWS = 50_000
_SEARCHED_LEGS = 16  # across a column's range; with the probes in each, a level that lasts 1/500 of it is found

Table = Mapping[str, pd.Series]


def as_values(columns: Table) -> Values:
    """Columns as the terms take them."""
    return {Variable(name): column for name, column in columns.items()}


def distinct_rows(columns: Table, rows: Array) -> tuple[Array, Array]:
    """Number the distinct ones among some rows of the columns. Also return a row of each."""
    codes = [pd.factorize(column.array.take(rows))[0] for column in columns.values()]
    node, example = combine(codes, len(rows))
    return node, rows[example]


@dataclass(frozen=True, eq=False)
class RateDesign:
    """The structure of the log rates, and the columns that run."""

    structure: Structure
    runners: tuple[Runner, ...] = ()

    @cached_property
    def used_columns(self) -> set[str]:
        """The columns that some term uses."""
        factors = self.structure.columns.factors.values()
        return {variable.column for factor in factors for variable in factor.source.variables}

    @cached_property
    def _running_factors(self) -> list[Factor]:
        names = {runner.name for runner in self.runners}
        factors = self.structure.columns.factors.values()
        return [factor for factor in factors if any(variable.column in names for variable in factor.source.variables)]

    @cached_property
    def _running_steps(self) -> list[Category]:
        return [factor for factor in self._running_factors if isinstance(factor, Category)]

    @property
    def span(self) -> float:
        """The time over which the rates can go through all their smooth change; infinite if they only jump."""
        smooth = [factor for factor in self._running_factors if not isinstance(factor, Category)]
        names = {variable.column for factor in smooth for variable in factor.source.variables}
        return min((runner.span for runner in self.runners if runner.name in names), default=np.inf)

    def at(self, columns: Table, rows: Array, elapsed: Array | None = None, strict: bool = False) -> Array:
        """The standardised columns of some rows, each a time later if `elapsed` is given."""
        later = advance(() if elapsed is None else self.runners, columns, rows, np.asarray(elapsed))
        return self.structure.design(as_values(later), len(rows), strict)

    def _pieces(self, columns: Table, rows: Array, interval: Array, elapsed: Array) -> Array:
        steps = self._running_steps
        used = {variable.column: columns[variable.column] for factor in steps for variable in factor.source.variables}
        later = as_values(advance(self.runners, used, rows[interval], elapsed))
        return np.column_stack([factor.codes(later, strict=False) for factor in steps])

    def legs(
        self, columns: Table, rows: Array, span: Array, longest: float, whole: bool, start: Array | float = 0.0
    ) -> Legs:
        """Cut the `span` that follows each of some rows into legs of at most `longest`, and at every jump."""
        may_return = any(factor.breaks is None or not factor.source.is_bare for factor in self._running_steps)
        if may_return:
            searched = min(runner.span for runner in self.runners) / _SEARCHED_LEGS
            longest = min(longest, searched)
        legs = Legs.even(span, longest, whole, start)
        if len(legs) and self._running_steps:
            return legs.cut_at_changes(partial(self._pieces, columns, rows), may_return)
        return legs


def constant_design(study: Study) -> RateDesign:
    """The design without covariates, in which each move has an intercept of its own."""
    owner = np.arange(study.history.chain.n_moves)[:, None]
    return RateDesign(Structure(Columns.intercept(), owner, np.eye(1), study.error_model.size))


def _needed(history: History, rates_run: bool) -> tuple[Array, Array]:
    """The rows, and the times after them, that span where the rates are needed."""
    rows = history.start
    elapsed = np.zeros(len(rows))
    if not rates_run:
        return rows, elapsed
    closing = np.append(np.diff(rows) > 1, True)
    last_instant = history.gap[closing] - (not history.chain.continuous)
    return np.append(rows, rows[closing]), np.append(elapsed, last_instant)


def _shown_to(study: Study, factor: str, table: Table, rows: Array) -> Values:
    """What a factor is learnt from, out of a table of some of the pilot's rows."""
    if study.pilot is None:
        return as_values(table)
    visits = study.pilot_rows.history.visits
    shown = study.pilot.has(visits.key[visits.subject[rows]], factor)
    source = study.terms.factors[factor].source
    if source.is_stateful:  # center(x) and the like mean what they do in patsy, as far as the rows are at hand
        everyone = advance(study.runners, study.rows.columns, *_needed(study.history, bool(study.runners)))
        source.evaluate_columns(as_values(everyone))
    return as_values({name: column[shown].reset_index(drop=True) for name, column in table.items()})


def learn_design(study: Study, fenced: bool, sizes: Mapping[str, int]) -> RateDesign:
    """Learn the terms from the pilot's rows that the rates are needed at. `sizes` has those of some smooths."""
    history = study.pilot_rows.history
    columns = study.pilot_rows.columns
    rows, elapsed = _needed(history, bool(study.runners))
    table = advance(study.runners, columns, rows, elapsed)
    running = {runner.name for runner in study.runners}
    date_unit = None if history.visits.axis.is_numeric else study.reading.time_unit
    used = {name for number in study.side for term in study.terms.sides[number] for name in term.factors}
    factors = {}
    for name, written in study.terms.factors.items():
        if name in used:
            runs = any(variable.column in running for variable in written.source.variables)
            is_fenced = (fenced or written.smooth) and not runs
            values = _shown_to(study, name, table, rows)
            factors[name] = learn_factor(written, values, date_unit, is_fenced, sizes.get(name, DEFAULT_SIZE))

    sample = distinct_rows(table, np.arange(len(rows)))[1]
    sample = thinned(sample, _STANDARDISING_ROWS)
    by_factor = evaluate_factors(factors, as_values(advance((), table, sample, elapsed)))
    coded = {int(n): code_side(study.terms.sides[n], factors, by_factor) for n in np.unique(study.side)}
    effects, owner = assign_effects(coded, study.side, study.shared)
    model_columns = Columns(factors, effects)
    transform = standardise(model_columns, owner, by_factor, model_columns.raw(by_factor, len(sample)))
    structure = Structure(model_columns, owner, transform, study.error_model.size)
    if structure.predictor.size > MAX_COEFFICIENTS:
        raise DataError(
            f"The model has {structure.predictor.size:,} coefficients, for {len(owner):,} moves; the limit is "
            f"{MAX_COEFFICIENTS:,}. List the possible moves in allowed=, or let moves have one effect with shared=."
        )
    design = RateDesign(structure)
    return RateDesign(structure, tuple(runner for runner in study.runners if runner.name in design.used_columns))
