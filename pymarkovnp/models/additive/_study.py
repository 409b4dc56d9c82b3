"""A frame and the arguments of `AdditiveMarkov.from_formula` become a checked study."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_choice
from pymarkovnp._errors import DataError, warn
from pymarkovnp._pieces import InMemory, Pieces
from pymarkovnp._types import Array
from pymarkovnp.data._columns import as_frame
from pymarkovnp.data._visits import caution_if_state_is_code, read_visits
from pymarkovnp.estimate._history import History, read_history
from pymarkovnp.estimate._observation import ErrorModel
from pymarkovnp.models.additive._advancing import Runner, read_runners
from pymarkovnp.models.additive._census import Census, Units
from pymarkovnp.models.additive._labels import Labels, build_error_model, read_errors, split_labels, with_censored
from pymarkovnp.models.additive._pilot import Pilot, is_large
from pymarkovnp.models.additive._rows import Reading, Rows, caution_about_timing, make_rows
from pymarkovnp.models.additive._sharing import own_right_sides, read_shared, side_of_moves
from pymarkovnp.terms._additive_formula import AdditiveFormula, parse_right_sides
from pymarkovnp.terms._design import read_term_columns
from pymarkovnp.terms._formula import Term, caller_namespace, describe, make_term
from pymarkovnp.terms._panel import VisitReader, read_response, refuse_lags


@dataclass(frozen=True, eq=False)
class Arguments:
    """The other arguments of `AdditiveMarkov.from_formula`."""

    states: Sequence[Any] | None
    allowed: Any
    absorbing: Any
    exact_entry: Any
    clock: str
    weights: Any
    by_move: Any
    shared: Any
    advancing: Any
    censored: Any
    misclassified: Any
    initial: Any


@dataclass(frozen=True, eq=False)
class Study:
    """The data, and the model that the user wrote."""

    formula: str
    own_sides: list[tuple[str, str]]  # those of `by_move`, each after its move in words
    reader: VisitReader
    terms: AdditiveFormula
    side: Array  # the right side that each move takes
    shared: Mapping[frozenset[str], Array]
    reading: Reading
    labels: Labels
    error_model: ErrorModel
    runners: tuple[Runner, ...]
    knows_states: bool  # whether no row is censored or open to error, so that each pair must be possible by itself
    rows: Rows  # those in this process: all of them, or the pilot's if the others are on a cluster
    all_rows: Pieces[Rows]
    census: Census  # of all rows
    pilot: Pilot | None  # None if everyone belongs to it
    pilot_rows: Rows
    carried: Mapping[str, pd.Series]  # the user's own columns of clusters and weights, for simulated rows

    @property
    def history(self) -> History:
        """The pairs of rows, and the chain."""
        return self.rows.history

    @property
    def has_errors(self) -> bool:
        """Whether a state can be misclassified."""
        return self.error_model.errors.n_moves > 0

    @property
    def n_clusters(self) -> int | None:
        """The number of clusters, if the user named a column of them."""
        return None if self.rows.cluster is None else len(self.census.keys)

    @cached_property
    def units(self) -> Units:
        """The independent units."""
        return Units.of(self.census, self.pilot_rows)

    @property
    def sample_note(self) -> str | None:
        """Whom `rows` hold, in words, unless that is everyone."""
        in_hand = len(self.history.visits.first_visits)
        everyone = self.census.subjects
        return None if in_hand == everyone else f"a sample of {in_hand:,} of the Dask frame's {everyone:,} subjects"

    def rows_for(self, what: str) -> Rows:
        """The rows in this process, with a warning if `what` thus gets only a sample."""
        if self.sample_note:
            warn(f"{what} uses {self.sample_note}. The fit itself used them all.")
        return self.rows


def parse(formula: str, by_move: Any, columns: pd.Index) -> tuple[Term, AdditiveFormula]:
    """The left side, and the right sides of all moves."""
    left = [factor.name() for term in describe(formula).lhs_termlist for factor in term.factors]
    if len(left) != 1:
        raise DataError(f"The left side of {formula!r} must be the one column that holds the state.")
    namespace = caller_namespace()
    response = make_term(left[0], columns, namespace, {})
    terms = parse_right_sides([formula, *own_right_sides(by_move)], columns, namespace)
    refuse_lags(variable for source in (response, *terms.sources) for variable in source.variables)
    return response, terms


def read_study(formula: str, data: Any, reading: Reading, given: Arguments, pilot: Pilot | None = None) -> Study:
    """See `AdditiveMarkov.from_formula`. If a `pilot` is given, the data hold just its subjects."""
    check_choice("clock", given.clock, ("continuous", "discrete"))
    if given.misclassified is None and (given.initial is not None or reading.verified is not None):
        raise DataError("initial= and verified= belong to a model with errors. List those in misclassified=.")
    frame = as_frame(data)
    response, terms = parse(formula, given.by_move, frame.columns)
    declared = response.levels if given.states is None else given.states
    state, levels = read_response(frame, response, with_censored(declared, given.censored, response.name))
    columns, kinds = read_term_columns(frame, terms.sources)
    visits = read_visits(
        frame,
        state,
        levels,
        columns | reading.other_columns(frame),
        subject=reading.subject,
        time=reading.time,
        declared=declared is not None,
        time_unit=reading.time_unit,
        weights=given.weights,
        index=getattr(data, "index", None),
        duplicates=reading.duplicates,
        missing=reading.missing,
    )
    if pilot is None and is_large(visits):
        pilot = Pilot.of(visits, terms)
    visits, labels = split_labels(visits, given.censored)
    if declared is None:
        caution_if_state_is_code(visits)
    errors = read_errors(visits.states, given.misclassified)
    has_dated_steps = given.exact_entry is not None and given.clock == "discrete"
    is_plain = not (labels.any_censored or errors.any() or reading.exact or has_dated_steps)
    structure = given.allowed, given.absorbing, given.exact_entry
    history = read_history(visits, *structure, given.clock, None if is_plain else labels.meaning)
    chain = history.chain
    knows_states = not (errors.any() or (visits.state >= chain.n_states).any())
    if knows_states and not is_plain:
        history.refuse_forbidden()

    in_pilot = None if pilot is None else np.flatnonzero(pilot.has(visits.key)[visits.subject])
    learnt_from = visits if in_pilot is None else visits.take(in_pilot)
    runners = read_runners(given.advancing, replace(learnt_from, columns=learnt_from.columns[list(columns)]))
    rows = make_rows(history, labels, reading, bool(errors.any()), runners, data)
    caution_about_timing(rows, reading)
    error_model = ErrorModel.faultless(chain.n_states)
    if errors.any():
        doubtful_firsts = rows.sightings.label[rows.sightings.opens & ~rows.sightings.verified]
        first_labels = np.any(labels.meaning[doubtful_firsts], axis=0)
        error_model = build_error_model(errors, given.initial, visits.states, chain, history.absorbing, first_labels)
    side = side_of_moves(given.by_move, chain, visits.states)
    carried = reading.cluster, given.weights
    return Study(
        formula=formula,
        own_sides=[(f"Terms of {a}→{b}", text) for (a, b), text in (given.by_move or {}).items()],
        reader=VisitReader(
            response, labels.levels, kinds, reading.subject, visits.axis, reading.duplicates, reading.missing
        ),
        terms=terms,
        side=side,
        shared=read_shared(given.shared, terms, side, chain, visits.states),
        reading=reading,
        labels=labels,
        error_model=error_model,
        runners=runners,
        knows_states=knows_states,
        rows=rows,
        all_rows=InMemory([rows]),
        census=Census.of(rows),
        pilot=pilot,
        pilot_rows=rows if in_pilot is None else rows.take(in_pilot),
        carried={name: frame[name].iloc[visits.rows] for name in carried if isinstance(name, str)},
    )


def read_new_rows(study: Study, data: Any) -> Rows:
    """Read other data as the study's own were read, without weights or clusters."""
    visits = replace(study.reader.read(data, study.reading.flags), states=study.history.visits.states)
    history = History.of_new(visits, study.history.chain, study.history.absorbing)
    return make_rows(history, study.labels, study.reading, study.has_errors, study.runners, data)
