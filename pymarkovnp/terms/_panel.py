"""Visits of subjects to a finite set of states, as checked arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.data._columns import as_frame, get_column
from pymarkovnp.data._labels import Levels, read_states, tidy_label
from pymarkovnp.data._numbers import read_numbers
from pymarkovnp.data._rows import Tally, complete_rows, settle_duplicates, sort_order, subject_codes
from pymarkovnp.data._times import TimeAxis, read_times
from pymarkovnp.terms._design import Design, build_design, evaluate_rowwise, read_term_columns
from pymarkovnp.terms._formula import Formula, Term, Variable, parse_formula


@dataclass(frozen=True)
class PanelData:
    """Complete visits, one for each subject and time, sorted by subject and then time."""

    formula: str
    design: Design
    states: Levels
    subjects: pd.Index  # the ids that `subject` indexes
    axis: TimeAxis
    subject: Array
    time: Array
    state: Array
    numeric: Array  # (visits, numeric terms)
    stratum: Array
    weight: Array | None
    columns: pd.DataFrame  # the tidied columns that the right side uses
    names: tuple[str | None, str, str]  # of the subject, time and state columns
    tally: Tally

    def pair_starts(self) -> Array:
        """The visits that the same subject's next visit follows."""
        return np.flatnonzero(self.subject[1:] == self.subject[:-1])

    def where(self, visit: int) -> str:
        """A visit in words, for a message."""
        return _where(self.subjects, self.axis, self.subject[visit], self.time[visit])


def _where(subjects: pd.Index, axis: TimeAxis, subject: int, time: float) -> str:
    label = tidy_label(subjects[subject])
    return ("" if label is None else f"subject {label!r} at ") + f"time {axis.show(time)}"


def _read_response(frame: pd.DataFrame, term: Term, states: Sequence[Any] | None) -> tuple[Array, Levels]:
    states = term.levels if states is None else states
    if term.is_bare:
        name = term.variables[0].column
        return read_states(get_column(frame, name, "in the formula"), name, states)
    columns, _ = read_term_columns(frame, [term])
    present = np.logical_and.reduce([column.notna().to_numpy() for column in columns.values()])
    if not present.any():
        raise DataError(f"No row has all the values that {term.name} needs. Fill them in.")
    values = {Variable(name): column[present].reset_index(drop=True) for name, column in columns.items()}
    found, levels = read_states(evaluate_rowwise(term, values), term.name, states)
    codes = np.full(len(frame), -1, np.intp)
    codes[present] = found
    return codes, levels


def _read_weights(frame: pd.DataFrame, weights: Any) -> tuple[Array, str]:
    name = "weights" if pd.api.types.is_list_like(weights) else weights
    if not pd.api.types.is_list_like(weights):
        column = get_column(frame, weights, "weights=")
    elif np.shape(weights) == (len(frame),):
        column = pd.Series(np.asarray(weights))
    else:
        raise DataError(f"weights must be a column name, or one number for each of the {len(frame):,} rows.")
    weight = read_numbers(column, name)
    if (weight < 0).any():
        raise DataError(f"Column {name!r} holds the weight {weight[weight < 0][0]:g}. Weights cannot be negative.")
    return weight, name


def parse_state_formula(text: str, frame: pd.DataFrame) -> Formula:
    """Parse a formula whose left side is a state."""
    formula = parse_formula(text, frame.columns)
    if len(formula.responses) != 1:
        raise DataError(f"The left side of {text!r} must be the one column that holds the state.")
    if lagged := [variable for variable in formula.variables if variable.lag]:
        raise DataError(
            f"{lagged[0].name} belongs to the series models. This model already conditions on the previous "
            "state and takes covariates at the start of each interval, so remove lag()."
        )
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
) -> PanelData:
    """Check a long frame with a row for each visit. A row that lacks anything is dropped and counted."""
    frame = as_frame(data)
    parsed = parse_state_formula(formula, frame)
    tally = Tally(len(frame))
    who, ids = subject_codes(frame, subject, tally)
    when, axis = read_times(get_column(frame, time, "time="), time, time_unit)
    state, levels = _read_response(frame, parsed.responses[0], states)
    columns, kinds = read_term_columns(frame, parsed.terms)

    absent = {str(subject): who < 0, time: np.isnan(when), levels.name: state < 0}
    absent |= {name: column.isna().to_numpy() for name, column in columns.items() if name not in absent}
    compared = {levels.name: pd.Series(pd.Categorical.from_codes(state, levels.index())), **columns}
    weight = None
    if weights is not None:
        if isinstance(weights, pd.Series) and not weights.index.equals(getattr(data, "index", weights.index)):
            raise DataError("weights is a Series whose index differs from the data's. Add it as a column.")
        weight, weight_name = _read_weights(frame, weights)
        absent[weight_name], compared[weight_name] = np.isnan(weight), pd.Series(weight)
    complete = complete_rows(absent, missing, tally)
    if weight is not None:
        tally.drop("zero weight", int((complete & (weight == 0)).sum()))
        complete &= weight > 0
    rows = np.flatnonzero(complete)
    if len(rows) < 2:
        raise DataError(f"Too few rows: {len(rows)} of {len(frame)} are usable{tally.losses()}. Two are needed.")
    rows = rows[sort_order(who[rows], when[rows])]
    rows = settle_duplicates(
        rows, who, when, compared, duplicates, lambda row: _where(ids, axis, who[row], when[row]), tally
    )
    if not complete.all():
        by_state = (np.bincount(state[part], minlength=len(levels)) for part in (complete, ~complete & (state >= 0)))
        for caution in selective_losses(levels, *by_state):
            tally.caution(caution)
    state = state[rows]
    if states is None and not (seen := np.bincount(state, minlength=len(levels)) > 0).all():
        state = (np.cumsum(seen) - 1)[state]
        levels = Levels(levels.name, tuple(label for label, s in zip(levels.labels, seen, strict=True) if s))

    kept = {name: pd.Series(column.array.take(rows), dtype=column.dtype) for name, column in columns.items()}
    values = {Variable(name): column for name, column in kept.items()}
    design, numeric, stratum = build_design(parsed, values, kinds, len(rows), None if axis.is_numeric else time_unit)
    return PanelData(
        formula,
        design,
        levels,
        ids,
        axis,
        who[rows],
        when[rows],
        state,
        numeric,
        stratum,
        None if weight is None else weight[rows],
        pd.DataFrame(kept, index=pd.RangeIndex(len(rows))),
        (subject, time, levels.name),
        tally,
    )


def selective_losses(levels: Levels, kept: Array, lost: Array) -> list[str]:
    """Cautions for the states that lose most of their rows to missing values, as deaths do to blank covariates."""
    known = (kept + lost).astype(float)
    return [
        f"{gone:,.0f} of the {total:,.0f} rows in state {label!r} were dropped, far more than in the other "
        "states, which biases the moves into it. Covariates at a subject's last visit are never "
        "used, so any value can fill a blank there."
        for label, gone, total in zip(levels.labels, lost, known, strict=True)
        if 2 * gone > total and gone * (known.sum() - total) > 2 * total * (lost.sum() - gone)
    ]
