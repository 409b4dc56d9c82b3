"""A Dask DataFrame becomes a study whose rows stay on the workers. Import this only once such a frame is in hand.

The partitions are read twice. The first reading finds the pilot, whose rows come to this process and are read as any
frame is. The second reads every partition by the rules that the pilot's study settled.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError, collect_warnings, warn
from pymarkovnp.data._columns import as_frame, get_column, no_such_column
from pymarkovnp.data._labels import Levels
from pymarkovnp.data._partitions import OnWorkers, joined, with_index
from pymarkovnp.data._rows import Tally
from pymarkovnp.data._subjects import row_keys
from pymarkovnp.data._times import read_times
from pymarkovnp.data._visits import Visits
from pymarkovnp.estimate._history import History
from pymarkovnp.models.additive._advancing import Runner
from pymarkovnp.models.additive._census import Census
from pymarkovnp.models.additive._labels import Labels
from pymarkovnp.models.additive._pilot import Pilot
from pymarkovnp.models.additive._rows import Reading, Rows, make_rows
from pymarkovnp.models.additive._study import Arguments, Study, parse, read_study
from pymarkovnp.terms._additive_formula import AdditiveFormula
from pymarkovnp.terms._design import read_term_columns
from pymarkovnp.terms._formula import Term
from pymarkovnp.terms._panel import VisitReader

_GLIMPSE = 50_000  # rows, from all partitions together, that show what each column holds
_TITLE = "Reading"


@dataclass(frozen=True, eq=False)
class _PartitionReader:
    """Reads a partition in silence, since the pilot gives the warnings."""

    reader: VisitReader
    reading: Reading
    weights: str | None

    def __call__(self, partition: pd.DataFrame) -> Visits:
        frame = as_frame(partition)
        with collect_warnings():
            return self.reader.read_with(frame, self.reading.other_columns(frame), self.weights, is_part=True)


@dataclass(frozen=True, eq=False)
class _Survey:
    """What the first reading finds."""

    pilot: Pilot
    tally: Tally
    pairs: int
    weight: float  # of those pairs

    @classmethod
    def of(cls, read: _PartitionReader, terms: AdditiveFormula, partition: pd.DataFrame) -> "_Survey":
        visits = read(partition)
        start = visits.pair_starts()
        weight = len(start) if visits.weight is None else visits.weight[start].sum()
        return cls(Pilot.of(visits, terms), visits.tally, len(start), float(weight))

    def __add__(self, other: "_Survey") -> "_Survey":
        tally = self.tally + other.tally
        return _Survey(self.pilot + other.pilot, tally, self.pairs + other.pairs, self.weight + other.weight)


@dataclass(frozen=True, eq=False)
class _RowMaker:
    """The second reading. `history` has the study's chain and its mean weight, but none of its rows."""

    read: _PartitionReader
    history: History
    labels: Labels
    runners: tuple[Runner, ...]
    has_errors: bool
    knows_states: bool

    def __call__(self, partition: pd.DataFrame) -> list[Rows]:
        visits = replace(self.read(partition), states=self.history.visits.states)
        if len(visits.time) == 0:
            return []
        history = self.history.of_part(visits)
        if self.knows_states:
            history.refuse_forbidden()
        return [make_rows(history, self.labels, self.read.reading, self.has_errors, self.runners, None)]


def _glimpse(count: int, partition: pd.DataFrame) -> list[pd.DataFrame]:
    return [partition.iloc[:: -(-len(partition) // count)]]


def _pilot_part(pilot: Pilot, subject: str | None, partition: pd.DataFrame) -> list[pd.DataFrame]:
    return [partition[pilot.has(row_keys(as_frame(partition), subject))]]


def _used_columns(frame: Any, sources: list[Term], reading: Reading, weights: Any) -> list[Any]:
    if not (weights is None or isinstance(weights, str)):
        raise DataError("With a Dask DataFrame, weights must be the name of a column. Add the weights as one.")
    roles = {"subject=": reading.subject, "time=": reading.time, "weights=": weights, "cluster=": reading.cluster}
    named = {role: name for role, name in (roles | reading.flags).items() if name is not None}
    for role, name in named.items():
        if pd.api.types.is_list_like(name) or name not in frame.columns:
            raise no_such_column(name, frame.columns, role)
    in_formula = (variable.column for source in sources for variable in source.variables)
    return list(dict.fromkeys([*named.values(), *in_formula]))


def _first_reader(glimpse: pd.DataFrame, response: Term, terms: AdditiveFormula, reading: Reading) -> VisitReader:
    """A reader that takes whatever states a partition has."""
    with collect_warnings():
        kinds = read_term_columns(glimpse, terms.sources)[1]
        axis = read_times(get_column(glimpse, reading.time, "time="), reading.time, reading.time_unit)[1]
    no_labels = Levels(response.label, ())
    return VisitReader(response, no_labels, kinds, reading.subject, axis, reading.duplicates, reading.missing)


def _pilot_study(formula: str, frame: pd.DataFrame, reading: Reading, given: Arguments, survey: _Survey) -> Study:
    """The study of the pilot's rows, with the counts and the mean weight of all. Its cautions say whose they are."""
    if survey.pilot.takes_everyone:
        return read_study(formula, frame, reading, given)
    with collect_warnings() as cautions:
        study = read_study(formula, frame, reading, given, survey.pilot)
    visits = study.history.visits
    whose = f"In a sample of {len(visits.first_visits):,} subjects: "
    for caution in cautions:
        warn(whose + str(caution), type(caution))
    if stateful := [source.name for source in study.terms.sources if source.is_stateful]:
        warn(f"{stateful[0]} takes its centre, scale or knots from a sample. To choose them, write them out.")
    tally = replace(survey.tally, notes=[whose + note for note in visits.tally.notes])
    history = replace(study.history, visits=replace(visits, tally=tally), mean_weight=survey.weight / survey.pairs)
    rows = replace(study.rows, history=history)
    return replace(study, rows=rows, pilot_rows=rows)


def read_dask_study(formula: str, frame: Any, reading: Reading, given: Arguments) -> Study:
    """See `AdditiveMarkov.from_formula`."""
    frame = with_index(frame, [frame.index.name] if frame.index.name is not None else [])
    response, terms = parse(formula, given.by_move, frame.columns)
    frame = frame[_used_columns(frame, [response, *terms.sources], reading, given.weights)]
    partitions = OnWorkers.of_subjects(frame, reading.subject)

    glimpses = partitions.total(partial(_glimpse, max(_GLIMPSE // frame.npartitions, 1)), _TITLE)
    glimpse = as_frame(joined(glimpses) if glimpses else pd.DataFrame())
    read = _PartitionReader(_first_reader(glimpse, response, terms, reading), reading, given.weights)
    survey = partitions.total(partial(_Survey.of, read, terms), _TITLE)
    pilot_frame = joined(partitions.total(partial(_pilot_part, survey.pilot, reading.subject), _TITLE))
    study = _pilot_study(formula, pilot_frame, reading, given, survey)

    no_rows = study.history.take(np.zeros(0, np.intp))
    no_rows = replace(no_rows, visits=replace(no_rows.visits, subjects=no_rows.visits.subjects[:0]))
    read = replace(read, reader=study.reader)
    all_rows = partitions.each(
        _RowMaker(read, no_rows, study.labels, study.runners, study.has_errors, study.knows_states)
    )
    census = all_rows.total(Census.of, _TITLE)
    partitions.release()
    return replace(study, all_rows=all_rows, census=census)
