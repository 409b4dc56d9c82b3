"""Read one chunk of a stream of visits by the rules for a whole frame."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import MAX_STATES, check_choice
from pymarkovnp._errors import DataError
from pymarkovnp._types import Array, At
from pymarkovnp.data._columns import ColumnKind, as_frame, get_column, no_such_column
from pymarkovnp.data._labels import Levels, declared_levels, label_key, read_subjects, show
from pymarkovnp.data._numbers import read_numbers
from pymarkovnp.data._rows import Tally, complete_rows, settle_duplicates, sort_order, subject_codes
from pymarkovnp.models.stream._design import StreamDesign, at_frame, design_from_points
from pymarkovnp.models.stream._times import Timeline, read_stamps
from pymarkovnp.models.stream._visits import Visits, key_label, subject_keys
from pymarkovnp.terms._design import evaluate_rowwise, read_term_columns
from pymarkovnp.terms._formula import Formula, Variable
from pymarkovnp.terms._stream_formula import Outside, StreamFormula, operand_names


class QuietTally(Tally):
    """Keeps its cautions to be given later: a chunk may be read in another process, or be refused."""

    def caution(self, note: str) -> None:
        """Keep the text."""
        self.notes.append(note)


@dataclass(frozen=True, eq=False)
class Chunk:
    """The complete rows of a chunk, in the order given."""

    visits: Visits
    keys: Array  # that visits.subject indexes
    timeline: Timeline | None  # of this chunk's times and all earlier ones
    tally: Tally
    by_state: Array  # (2, S): the rows in each state that were complete, and that were not


@dataclass(frozen=True, eq=False)
class Reader:
    """The rules for reading chunks. They are all settled before the first one."""

    formula: Formula
    outside: Outside
    design: StreamDesign
    standardized: Sequence[str]  # terms whose unit the whole data would have set
    states: Levels
    subject: str | None
    time: str
    time_unit: Any
    weights: str | None
    duplicates: str
    missing: str

    @property
    def columns(self) -> list[str]:
        """The columns that a chunk needs."""
        names = [self.subject, self.time, self.weights, *(variable.column for variable in self.formula.variables)]
        return [name for name in dict.fromkeys(names) if name is not None]

    def check_columns(self, columns: Collection[Any]) -> None:
        """Refuse a chunk that lacks a column, or has one that the formula took for a name in the caller's scope."""
        roles = {self.subject: "subject=", self.time: "time=", self.weights: "weights="}
        for name in self.columns:
            if name not in columns:
                raise no_such_column(name, columns, roles.get(name, "in the formula"))
        for name in [*self.outside.constants, *self.outside.objects]:
            if name in columns and name in operand_names(self.formula.text)[1]:
                raise DataError(f"The formula uses the column {name!r}, but at has no such column. Add it to at.")

    def _states(self, frame: pd.DataFrame) -> Array:
        term, remedy = self.formula.responses[0], "Correct it, or add it to states=."
        if term.is_bare:
            return self.states.codes(get_column(frame, term.variables[0].column, "in the formula"), remedy)
        columns, codes = read_term_columns(frame, [term])[0], np.full(len(frame), -1)
        present = np.logical_and.reduce([column.notna().to_numpy() for column in columns.values()])
        if present.any():
            values = {Variable(name): column[present].reset_index(drop=True) for name, column in columns.items()}
            codes[present] = self.states.codes(evaluate_rowwise(term, values), remedy)
        return codes

    def _covariate(self, frame: pd.DataFrame, kind: ColumnKind) -> pd.Series:
        column = get_column(frame, kind.name, "in the formula")
        if column.isna().all():
            return column
        if kind.kind == "number" and (isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "bmM"):
            raise DataError(
                f"Column {kind.name!r} is of type {column.dtype}, but at gives it numbers, which would be smoothed. "
                f"Write C({kind.name}) for strata, or give the column and at the same kind of value."
            )
        if kind.kind == "time" and column.dtype.kind in "iuf":
            raise DataError(f"Column {kind.name!r} holds numbers, but at gives it dates. Give both the same kind.")
        return kind.tidy(column)

    def _weights(self, frame: pd.DataFrame) -> Array:
        if self.weights is None:
            return np.empty((len(frame), 0))
        weight = read_numbers(get_column(frame, self.weights, "weights="), self.weights)
        if (weight < 0).any():
            raise DataError(
                f"Column {self.weights!r} holds the weight {weight[weight < 0][0]:g}. Weights cannot be negative."
            )
        return weight[:, None]

    def read(self, data: Any, timeline: Timeline | None) -> Chunk:
        """Check a frame that has rows, given the `timeline` of the chunks before it."""
        frame = as_frame(data)
        self.check_columns(frame.columns)
        tally = QuietTally(len(frame))
        who, ids = subject_codes(frame, self.subject, tally)
        day_first = None if timeline is None else timeline.day_first
        when, own = read_stamps(get_column(frame, self.time, "time="), self.time, day_first)
        if own is not None:
            timeline = own if timeline is None else timeline.join(own, self.time)
        state, weight = self._states(frame), self._weights(frame)
        columns = {name: self._covariate(frame, kind) for name, kind in self.design.kinds.items()}

        absent = {str(self.subject): who < 0, self.time: np.isnan(when), self.states.name: state < 0}
        absent |= {name: column.isna().to_numpy() for name, column in columns.items() if name not in absent}
        if self.weights is not None:
            absent[self.weights] = np.isnan(weight[:, 0])
        complete = complete_rows(absent, self.missing, tally)
        if self.weights is not None:
            tally.drop("zero weight", int((complete & (weight[:, 0] == 0)).sum()))
            complete &= weight[:, 0] > 0
        lost = np.bincount(state[~complete & (state >= 0)], minlength=len(self.states))
        if not complete.all():
            rows = np.flatnonzero(complete)
            who, when, state, weight = who[rows], when[rows], state[rows], weight[rows]
            columns = {name: column.iloc[rows].reset_index(drop=True) for name, column in columns.items()}

        size = len(who)
        numeric, stratum = np.empty((0, len(self.design.numeric_terms))), np.empty(0)
        if size:
            numeric, stratum = self.design.read_rows({Variable(name): c for name, c in columns.items()}, size)
        small = state.astype(np.int16), stratum.astype(np.int16)
        visits = Visits(who, when, *small, numeric, weight, np.empty((size, 0)), np.zeros(size, dtype=bool))
        by_state = np.array([np.bincount(state, minlength=len(self.states)), lost])
        return Chunk(visits, subject_keys(ids), timeline, tally, by_state)

    def where(self, key: Any, stamp: float, timeline: Timeline) -> str:
        """A visit in words, for a message."""
        time = timeline.values([stamp]).iloc[0]
        shown = f"{time:.12g}" if timeline.kind == "number" else str(time).removesuffix(" 00:00:00")
        return ("" if self.subject is None else f"subject {key_label(key)!r} at ") + f"time {shown}"

    def settle(self, visits: Visits, keys: Array, timeline: Timeline, duplicates: str, tally: Tally) -> Array:
        """The positions of one visit for each subject and time, in order. `visits.subject` indexes `keys`."""
        order, design = sort_order(visits.subject, visits.time), self.design
        compared = {self.states.name: pd.Categorical.from_codes(visits.state, self.states.index(), validate=False)}
        compared |= dict(zip(design.numeric_names, visits.numeric.T, strict=True))
        if design.levels:
            names = [design.stratum_name(k) for k in range(len(design.strata))] + ["a stratum not in at"]
            compared["the stratum"] = pd.Categorical.from_codes(visits.stratum, names, validate=False)
        if self.weights is not None:
            compared[self.weights] = visits.weight[:, 0]
        columns = {name: pd.Series(column, copy=False) for name, column in compared.items()}

        def where(row: int) -> str:
            return self.where(keys[visits.subject[row]], visits.time[row], timeline)

        return settle_duplicates(order, visits.subject, visits.time, columns, duplicates, where, tally)


def subject_numbers(frame: pd.DataFrame, subject: str | None) -> Array:
    """A float for each row that is equal for all rows of a subject, in any chunk; 0 where the id is missing."""
    if subject is None or len(frame) == 0:
        return np.zeros(len(frame))
    column = get_column(as_frame(frame), subject, "subject=")
    if column.dtype.kind in "iuf":
        return np.nan_to_num(column.to_numpy(float, na_value=0.0)) + 0.0  # the sum turns -0.0 into 0.0
    codes, ids = read_subjects(column, subject)
    texts = np.array([label_key(value) for value in ids.tolist()], dtype=object)
    numbers = np.asarray(pd.to_numeric(texts, errors="coerce"), dtype=float)
    return np.append(np.where(np.isfinite(numbers), numbers + 0.0, pd.util.hash_array(texts)), 0.0)[codes]


def make_reader(
    formula: str,
    at: At,
    states: Any,
    parse: Callable[[str, list[str]], StreamFormula],
    kinds: Mapping[str, ColumnKind] | None,
    **rules: Any,
) -> Reader:
    """Check the arguments. `parse` takes the formula and the columns of `at`; `rules` are fields of Reader."""
    check_choice("duplicates", rules["duplicates"], ("raise", "first", "last"))
    check_choice("missing", rules["missing"], ("drop", "raise"))
    for role in ("subject", "time", "weights"):
        if not isinstance(rules[role], str | int) and (role == "time" or rules[role] is not None):
            raise DataError(f"{role}= must be the name of one column, not a {type(rules[role]).__name__}.")
    frame = at_frame(at, operand_names(formula)[1])
    parsed, outside, standardized = parse(formula, list(frame.columns))
    design = design_from_points(parsed, frame, rules["time_unit"], kinds)
    if isinstance(at, Mapping) and (unused := [name for name in at if name not in design.kinds]):
        raise DataError(
            f"at has {unused[0]!r}, which the formula's right side does not use. "
            f"Give only {show(design.kinds) or 'at=None'}."
        )
    response = parsed.responses[0]
    states = response.levels if states is None else states
    if states is None:
        raise DataError("A stream cannot wait to see which states occur. List them all in states=.")
    levels = declared_levels(response.variables[0].column if response.is_bare else response.name, states)
    if not 2 <= len(levels) <= MAX_STATES:
        raise DataError(f"states lists {len(levels):,} states. Give from 2 to {MAX_STATES}.")
    return Reader(parsed, outside, design, standardized, levels, **rules)
