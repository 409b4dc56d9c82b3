"""A frame and the arguments of `AdditiveMarkov.from_formula` become a checked study."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_choice
from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.data._columns import as_frame, get_column
from pymarkovnp.data._labels import read_subjects
from pymarkovnp.data._signs import NO_STAY, never_stays
from pymarkovnp.data._visits import Visits, caution_if_state_is_code, read_visits
from pymarkovnp.estimate._history import History, read_history
from pymarkovnp.estimate._observation import ErrorModel, Sightings
from pymarkovnp.estimate._pairs import MIN_CLUSTERS
from pymarkovnp.models.additive._advancing import Runner, read_runners
from pymarkovnp.models.additive._labels import Labels, build_error_model, read_errors, split_labels, with_censored
from pymarkovnp.models.additive._sharing import own_right_sides, read_shared, side_of_moves
from pymarkovnp.terms._additive_formula import AdditiveFormula, parse_right_sides
from pymarkovnp.terms._design import read_term_columns
from pymarkovnp.terms._formula import Term, caller_namespace, describe, make_term
from pymarkovnp.terms._panel import VisitReader, read_flags, read_response, refuse_lags

_FEWEST_CLUSTERS = 5
_FEWEST_OPEN_ENDS = 10  # a few subjects may end on the day of a move, and cost little exposure


@dataclass(frozen=True)
class Reading:
    """The arguments that say how to read a frame. New data are read by the same ones."""

    subject: str | None
    time: str
    time_unit: Any
    duplicates: str
    missing: str
    exact: Any
    verified: Any

    @property
    def flags(self) -> dict[str, str]:
        """The boolean columns that `exact` and `verified` name, by those arguments."""
        given = {"exact=": self.exact, "verified=": self.verified}
        return {key: name for key, name in given.items() if not (name is None or isinstance(name, bool | np.bool_))}


@dataclass(frozen=True, eq=False)
class Rows:
    """Visits as a likelihood needs them."""

    history: History
    sightings: Sightings
    columns: Mapping[str, pd.Series]  # with the advancing ones steadied
    index: pd.Index  # of the user's frame

    @cached_property
    def gap(self) -> Array:
        """The time since the row before; 0 at a subject's first."""
        gap = np.zeros(len(self.sightings.label))
        gap[self.history.start + 1] = self.history.gap
        return gap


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
    rows: Rows
    cluster: Array | None  # of each row, if the user named a column
    carried: Mapping[str, pd.Series]  # the user's own columns of clusters and weights, for simulated rows

    @property
    def history(self) -> History:
        """The pairs of rows, and the chain."""
        return self.rows.history

    @property
    def has_errors(self) -> bool:
        """Whether a state can be misclassified."""
        return self.error_model.errors.n_moves > 0

    @cached_property
    def units(self) -> Array:
        """Each row's independent unit: its cluster, its subject or, if subjects are few, the row itself."""
        visits = self.history.visits
        if self.cluster is not None:
            return self.cluster
        is_new = self.rows.sightings.opens if len(visits.first_visits) >= MIN_CLUSTERS else np.ones(len(visits.time))
        return np.cumsum(is_new).astype(np.intp) - 1


def _rows(
    history: History, labels: Labels, reading: Reading, has_errors: bool, runners: Sequence[Runner], data: Any
) -> Rows:
    """Take the flags out of the visits' columns, and steady the columns that run."""
    visits = history.visits
    columns = {str(name): column for name, column in visits.columns.items()}

    def flag(argument: str, value: Any) -> Array:
        return columns.pop(argument).to_numpy(bool) if argument in columns else np.full(len(visits.time), bool(value))

    opens = np.diff(visits.subject, prepend=-1) != 0
    lasted = flag("exact=", reading.exact) & ~opens
    verified = flag("verified=", reading.verified) | (not has_errors)
    if not history.chain.continuous:  # over one step, a stay that ends is no more than a visit
        lasted[history.start[history.gap == 1] + 1] = False
    columns.pop("cluster=", None)
    history = replace(history, visits=replace(visits, columns=visits.columns[list(columns)]))
    columns |= {runner.name: runner.steadied(columns[runner.name], visits) for runner in runners}
    index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(visits.tally.rows)
    return Rows(history, Sightings(labels.meaning, visits.state, verified, lasted, opens), columns, index)


def _caution_about_open_ends(rows: Rows) -> None:
    """Warn if follow-up mostly ends at a dated move, and so the stay after it is not on record."""
    seen = rows.sightings
    history = rows.history
    can_leave = np.any(seen.meaning & ~history.absorbing, axis=1)[seen.label]
    closes = np.roll(seen.opens, -1) & ~seen.opens & can_leave
    count = np.count_nonzero(closes & seen.lasted & ~seen.censored & (seen.label != np.roll(seen.label, 1)))
    if history.chain.continuous and count >= max(_FEWEST_OPEN_ENDS, closes.sum() / 2):
        history.visits.tally.caution(
            f"For {count:,} subjects the last row is a dated move into a state that can be left. If they were followed "
            "beyond it, that time is missing and the rates are too high. Add a row for each at the end of its "
            "follow-up, repeating its last state."
        )


def _caution_about_timing(rows: Rows, reading: Reading) -> None:
    """Warn if the rows look dated and are not said to be, or are said to be and cannot all be."""
    visits = rows.history.visits
    seen = rows.sightings
    chain = rows.history.chain
    if not reading.exact:
        dated = np.append(chain.exact, np.ones(len(seen.meaning) - chain.n_states, dtype=bool))
        if never_stays(visits.subject, visits.time, visits.state, dated):
            visits.tally.caution(NO_STAY)
        return
    if lost := {why: count for why, count in visits.tally.dropped.items() if why.startswith("missing")}:
        visits.tally.caution(
            f"{sum(lost.values()):,} incomplete rows were dropped. With exact=, a state is then taken to last until "
            "the next row that is kept, and any move in between is lost. Fill them in, or drop whole subjects."
        )
    _caution_about_open_ends(rows)
    in_doubt = seen.censored | ~seen.verified
    if chain.continuous and (seen.lasted & (in_doubt | np.roll(in_doubt, 1))).any():
        visits.tally.caution(
            "Some exactly timed rows start or end in a state that is censored or open to error. It is then unknown "
            "whether a move happened, and the fit weighs a rate against a chance, which depends on the unit of time. "
            "Give exact= a column that is False at those rows, or verify their states."
        )


def _clusters(visits: Visits, name: str) -> Array:
    cluster = np.unique(visits.columns["cluster="].to_numpy(), return_inverse=True)[1]
    start = visits.pair_starts()
    if (differs := cluster[start] != cluster[start + 1]).any():
        raise DataError(
            f"The cluster {name!r} changes for {visits.where(start[differs.argmax()] + 1)}. "
            "A cluster holds whole subjects, so give all of a subject's rows the same one."
        )
    if cluster.max() + 1 < _FEWEST_CLUSTERS:
        raise DataError(
            f"cluster={name!r} has only {cluster.max() + 1} values, too few to measure a variance by. "
            f"Put C({name}) in the formula instead."
        )
    return cluster


def _parse(formula: str, by_move: Any, frame: pd.DataFrame) -> tuple[Term, AdditiveFormula]:
    left = [factor.name() for term in describe(formula).lhs_termlist for factor in term.factors]
    if len(left) != 1:
        raise DataError(f"The left side of {formula!r} must be the one column that holds the state.")
    namespace = caller_namespace()
    response = make_term(left[0], frame.columns, namespace, {})
    terms = parse_right_sides([formula, *own_right_sides(by_move)], frame.columns, namespace)
    refuse_lags(variable for source in (response, *terms.sources) for variable in source.variables)
    return response, terms


def read_study(
    formula: str,
    data: Any,
    reading: Reading,
    *,
    states: Sequence[Any] | None,
    structure: tuple[Any, Any, Any],
    clock: str,
    weights: Any,
    by_move: Any,
    shared: Any,
    cluster: Any,
    advancing: Any,
    censored: Any,
    misclassified: Any,
    initial: Any,
) -> Study:
    """See `AdditiveMarkov.from_formula`. `structure` holds `allowed`, `absorbing` and `exact_entry`."""
    check_choice("clock", clock, ("continuous", "discrete"))
    if misclassified is None and (initial is not None or reading.verified is not None):
        raise DataError("initial= and verified= belong to a model with errors. List those in misclassified=.")
    frame = as_frame(data)
    response, terms = _parse(formula, by_move, frame)
    declared = response.levels if states is None else states
    state, levels = read_response(frame, response, with_censored(declared, censored, response.name))
    columns, kinds = read_term_columns(frame, terms.sources)
    others = read_flags(frame, reading.flags)
    if cluster is not None:
        codes = read_subjects(get_column(frame, cluster, "cluster="), cluster)[0]
        others["cluster="] = pd.Series(codes).where(codes >= 0)
    visits = read_visits(
        frame,
        state,
        levels,
        columns | others,
        subject=reading.subject,
        time=reading.time,
        declared=declared is not None,
        time_unit=reading.time_unit,
        weights=weights,
        index=getattr(data, "index", None),
        duplicates=reading.duplicates,
        missing=reading.missing,
    )
    visits, labels = split_labels(visits, censored)
    if declared is None:
        caution_if_state_is_code(visits)
    errors = read_errors(visits.states, misclassified)
    is_plain = not (
        labels.any_censored or errors.any() or reading.exact or (structure[2] is not None and clock == "discrete")
    )
    history = read_history(visits, *structure, clock, None if is_plain else labels.meaning)
    chain = history.chain

    runners = read_runners(advancing, replace(visits, columns=visits.columns[list(columns)]))
    rows = _rows(history, labels, reading, bool(errors.any()), runners, data)
    _caution_about_timing(rows, reading)
    error_model = ErrorModel.faultless(chain.n_states)
    if errors.any():
        doubtful_firsts = rows.sightings.label[rows.sightings.opens & ~rows.sightings.verified]
        first_labels = np.any(labels.meaning[doubtful_firsts], axis=0)
        error_model = build_error_model(errors, initial, visits.states, chain, history.absorbing, first_labels)
    side = side_of_moves(by_move, chain, visits.states)
    return Study(
        formula=formula,
        own_sides=[(f"Terms of {a}→{b}", text) for (a, b), text in (by_move or {}).items()],
        reader=VisitReader(
            response, labels.levels, kinds, reading.subject, visits.axis, reading.duplicates, reading.missing
        ),
        terms=terms,
        side=side,
        shared=read_shared(shared, terms, side, chain, visits.states),
        reading=reading,
        labels=labels,
        error_model=error_model,
        runners=runners,
        rows=rows,
        cluster=None if cluster is None else _clusters(visits, cluster),
        carried={name: frame[name].iloc[visits.rows] for name in (cluster, weights) if isinstance(name, str)},
    )


def read_new_rows(study: Study, data: Any) -> Rows:
    """Read other data as the study's own were read, without weights or clusters."""
    visits = replace(study.reader.read(data, study.reading.flags), states=study.history.visits.states)
    history = History.of_new(visits, study.history.chain, study.history.absorbing)
    return _rows(history, study.labels, study.reading, study.has_errors, study.runners, data)
