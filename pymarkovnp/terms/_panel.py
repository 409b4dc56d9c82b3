"""A formula and a long frame become visits, with the kernel design of their covariates."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.data._columns import ColumnKind, as_frame, get_column
from pymarkovnp.data._labels import Levels, read_states
from pymarkovnp.data._times import TimeAxis
from pymarkovnp.data._visits import Visits, caution_if_state_is_code, read_visits
from pymarkovnp.terms._design import Design, build_design, evaluate_rowwise, known_values, read_term_columns
from pymarkovnp.terms._formula import Formula, Term, Variable, parse_formula


@dataclass(frozen=True)
class PanelData(Visits):
    """Visits, with the numeric terms and the stratum of each."""

    formula: str
    design: Design
    numeric: Array  # (visits, numeric terms)
    stratum: Array
    reader: "VisitReader"


def response_values(frame: pd.DataFrame, term: Term) -> pd.Series:
    """The left side, indexed by the rows on which it can be evaluated."""
    if term.is_bare:
        return get_column(frame, term.variables[0].column, "in the formula")
    columns, _ = read_term_columns(frame, [term])
    rows, values = known_values(term, columns)
    return evaluate_rowwise(term, values).set_axis(rows) if len(rows) else pd.Series(dtype=object)


def read_response(frame: pd.DataFrame, term: Term, states: Sequence[Any] | None) -> tuple[Array, Levels]:
    """The code of each row's state, or -1 where it is missing, and the states."""
    states = term.levels if states is None else states
    values = response_values(frame, term)
    if values.empty:
        raise DataError(f"No row has all the values that {term.name} needs. Fill them in.")
    found, levels = read_states(values, term.label, states)
    if len(found) == len(frame):
        return found, levels
    codes = np.full(len(frame), -1, np.intp)
    codes[values.index] = found
    return codes, levels


def refuse_lags(variables: Iterable[Variable]) -> None:
    """Refuse ``lag()`` in a model of visits."""
    if lagged := [variable for variable in variables if variable.lag]:
        raise DataError(
            f"{lagged[0].name} belongs to the series models. This model already conditions on the previous "
            "state and takes covariates at the start of each interval, so remove lag()."
        )


def require_one_state(text: str, responses: Sequence[Term]) -> None:
    """Refuse a formula with several terms on its left side."""
    if len(responses) != 1:
        raise DataError(f"The left side of {text!r} must be the one column that holds the state.")


def parse_state_formula(text: str, frame: pd.DataFrame) -> Formula:
    """Parse a formula whose left side is a state."""
    formula = parse_formula(text, frame.columns)
    require_one_state(text, formula.responses)
    refuse_lags(formula.variables)
    return formula


def read_panel(
    formula: str,
    data: Any,
    *,
    subject: str | None,
    time: str,
    states: Sequence[Any] | None = None,
    time_unit: Any = None,
    weights: Any = None,
    duplicates: str = "raise",
    missing: str = "drop",
    extra: Mapping[str, pd.Series] | None = None,
    conflict_hint: str = "",
) -> PanelData:
    """Check a long frame with a row for each visit: see `read_visits`.

    `extra` has tidied columns, outside the formula, that each row needs too.
    """
    frame = as_frame(data)
    parsed = parse_state_formula(formula, frame)
    state, levels = read_response(frame, parsed.responses[0], states)
    columns, kinds = read_term_columns(frame, parsed.terms)
    visits = read_visits(
        frame,
        state,
        levels,
        columns | dict(extra or {}),
        subject=subject,
        time=time,
        declared=states is not None,
        time_unit=time_unit,
        weights=weights,
        index=getattr(data, "index", None),
        duplicates=duplicates,
        missing=missing,
        conflict_hint=conflict_hint,
    )
    if states is None and parsed.responses[0].levels is None:
        caution_if_state_is_code(visits)
    values = {Variable(name): visits.columns[name] for name in columns}
    date_unit = None if visits.axis.is_numeric else time_unit
    design, numeric, stratum = build_design(parsed, values, kinds, len(visits.rows), date_unit)
    parts = {field.name: getattr(visits, field.name) for field in fields(visits)}
    reader = VisitReader(parsed.responses[0], visits.states, kinds, subject, visits.axis, duplicates, missing)
    return PanelData(**parts, formula=formula, design=design, numeric=numeric, stratum=stratum, reader=reader)


@dataclass(frozen=True)
class VisitReader:
    """Reads new frames of visits just as a fit's own was read, but without weights."""

    response: Term
    labels: Levels  # if there are none, each frame's own are taken
    kinds: Mapping[str, ColumnKind]
    subject: str | None
    axis: TimeAxis
    duplicates: str
    missing: str

    def read(self, data: Any, flags: Mapping[str, str] | None = None) -> Visits:
        """Read a frame. `flags` has more columns to read, of booleans, by the argument that names each."""
        frame = as_frame(data)
        visits = self.read_with(frame, read_flags(frame, flags or {}))
        visits.tally.announce_losses()
        return visits

    def read_with(
        self, frame: pd.DataFrame, others: Mapping[str, pd.Series], weights: Any = None, is_part: bool = False
    ) -> Visits:
        """The same with `others` of its columns, already tidied, and in silence about the rows that are dropped."""
        state, levels = read_response(frame, self.response, self.labels.labels or None)
        columns = {name: kind.tidy(get_column(frame, name, "in the formula")) for name, kind in self.kinds.items()}
        return read_visits(
            frame,
            state,
            levels,
            columns | dict(others),
            subject=self.subject,
            time=self.axis.name,
            declared=True,
            axis=self.axis,
            duplicates=self.duplicates,
            missing=self.missing,
            weights=weights,
            is_part=is_part,
        )


def read_flags(frame: pd.DataFrame, flags: Mapping[str, str]) -> dict[str, pd.Series]:
    """Boolean columns, under the arguments that name them."""
    return {key: ColumnKind(name, "flag").tidy(get_column(frame, name, key)) for key, name in flags.items()}
