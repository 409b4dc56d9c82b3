"""Read one chunk of a stream of visits by the rules for a whole frame."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import MAX_STATES, check_choice
from pymarkovnp._errors import DataError
from pymarkovnp._types import Array, At
from pymarkovnp.data._columns import ColumnKind, as_frame, column_cautions, get_column, no_such_column
from pymarkovnp.data._labels import Levels, blank_markers, declared_levels, show
from pymarkovnp.data._rows import CHOOSE_A_DUPLICATE, Tally, settle_duplicates, sort_order, subject_codes
from pymarkovnp.data._times import show_time
from pymarkovnp.data._visits import read_weights, rows_by_state, usable_visits, visit_in_words
from pymarkovnp.models.stream._design import StreamDesign, at_frame, design_from_points
from pymarkovnp.models.stream._times import Timeline, read_stamps
from pymarkovnp.models.stream._visits import StampedVisits, key_label, subject_keys
from pymarkovnp.terms._formula import Formula, Variable
from pymarkovnp.terms._panel import response_values
from pymarkovnp.terms._stream_formula import CallerNames, StreamFormula, operand_names


class QuietTally(Tally):
    """Keeps its cautions to be given later: a chunk may be read in another process, or be refused."""

    def caution(self, note: str) -> None:
        """Keep the text."""
        self.notes.append(note)


@dataclass(frozen=True, eq=False)
class ChunkRows:
    """The complete rows of a chunk, in the order given."""

    visits: StampedVisits
    keys: Array  # that visits.subject indexes
    timeline: Timeline | None  # of this chunk's times and all earlier ones
    tally: Tally
    by_state: Array  # (2, S): the rows in each state that were complete, and that were not


@dataclass(frozen=True, eq=False)
class ChunkReader:
    """The rules for reading chunks. They are all settled before the first one."""

    formula: Formula
    outside: CallerNames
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
        """The code of each row's state, or -1 where it is missing."""
        values = response_values(frame, self.formula.responses[0])
        values = blank_markers(values, self.states.name, self.states.labels)
        remedy = "Correct it, or add it to states=."
        if len(values) == len(frame):
            return self.states.codes(values, remedy)
        codes = np.full(len(frame), -1)
        if len(values):
            codes[values.index] = self.states.codes(values, remedy)
        return codes

    def _times(self, frame: pd.DataFrame, timeline: Timeline | None) -> tuple[Array, Timeline | None]:
        """The stamps, and the timeline of these times and the earlier ones."""
        column = get_column(frame, self.time, "time=")
        if timeline is None:
            return read_stamps(column, self.time)
        stamps, own = read_stamps(column, self.time, timeline.day_first)
        return stamps, timeline if own is None else timeline.join(own, self.time)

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

    def read(self, data: Any, timeline: Timeline | None) -> ChunkRows:
        """Check a frame that has rows, given the `timeline` of the chunks before it."""
        frame = as_frame(data)
        self.check_columns(frame.columns)
        tally = QuietTally(len(frame))
        who, ids = subject_codes(frame, self.subject, tally)
        when, timeline = self._times(frame, timeline)
        state = self._states(frame)
        weight = read_weights(frame, self.weights)
        columns = {name: self._covariate(frame, kind) for name, kind in self.design.kinds.items()}
        for name, column in columns.items():
            if self.design.kinds[name].kind == "number":
                tally.notes += column_cautions(column, name)

        absent = {str(self.subject): who < 0, self.time: np.isnan(when), self.states.name: state < 0}
        usable = usable_visits(absent, columns, weight, self.missing, tally)
        size = int(np.count_nonzero(usable))
        rows = slice(None) if size == len(frame) else np.flatnonzero(usable)
        values = {Variable(name): column.iloc[rows].reset_index(drop=True) for name, column in columns.items()}
        numeric, stratum = self.design.read_rows(values, size)
        visits = StampedVisits(
            subject=who[rows],
            time=when[rows],
            state=state[rows].astype(np.int16),
            stratum=stratum.astype(np.int16),
            numeric=numeric,
            weight=np.empty((size, 0)) if weight is None else weight.to_numpy()[rows, None],
            smoothing=np.empty((size, 0)),
            counted=np.zeros(size, dtype=bool),
        )
        by_state = rows_by_state(state, usable, len(self.states))
        return ChunkRows(visits, subject_keys(ids), timeline, tally, by_state)

    def where(self, key: Any, stamp: float, timeline: Timeline) -> str:
        """A visit in words, for a message."""
        shown = show_time(timeline.values([stamp]).iloc[0])
        return visit_in_words(None if self.subject is None else key_label(key), shown)

    def settle(
        self, visits: StampedVisits, keys: Array, timeline: Timeline, tally: Tally, remedy: str = CHOOSE_A_DUPLICATE
    ) -> StampedVisits:
        """One visit for each subject and time, in order. `visits.subject` indexes `keys`."""
        design = self.design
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

        order = sort_order(visits.subject, visits.time)
        kept = settle_duplicates(
            order, visits.subject, visits.time, columns, self.duplicates, where, tally, remedy=remedy
        )
        return visits.take(kept)


def make_reader(
    formula: str,
    at: At,
    states: Any,
    parse: Callable[[str, list[str]], StreamFormula],
    kinds: Mapping[str, ColumnKind] | None = None,
    **rules: Any,
) -> ChunkReader:
    """Check the arguments. `parse` takes the formula and the columns of `at`; `rules` are fields of ChunkReader."""
    check_choice("duplicates", rules["duplicates"], ("raise", "first", "last"))
    check_choice("missing", rules["missing"], ("drop", "raise"))
    for role in ("subject", "time", "weights"):
        left_out = rules[role] is None and role != "time"
        if not (left_out or isinstance(rules[role], str | int)):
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
    levels = declared_levels(response.label, states)
    if not 2 <= len(levels) <= MAX_STATES:
        raise DataError(f"states lists {len(levels):,} states. Give from 2 to {MAX_STATES}.")
    return ChunkReader(parsed, outside, design, standardized, levels, **rules)
