"""A real-valued series and its lags, as checked arrays; and the states that a user gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_count, read_floats
from pymarkovnp._errors import DataError
from pymarkovnp._types import Array, At
from pymarkovnp.data._columns import ColumnKind, as_frame
from pymarkovnp.data._foreign import to_pandas
from pymarkovnp.data._rows import Tally
from pymarkovnp.data._series import Layout, UsableRows, frame_of_array, order_rows, usable_rows
from pymarkovnp.terms._covariates import Points, Values
from pymarkovnp.terms._design import (
    Design,
    build_design,
    evaluate_rowwise,
    read_term_columns,
    refuse_constant,
    term_numbers,
)
from pymarkovnp.terms._formula import Formula, Term, parse_formula


@dataclass(frozen=True)
class SeriesData:
    """The rows of a series that have a response and every lag, in order of subject and then time."""

    parsed: Formula
    layout: Layout
    design: Design
    rows: UsableRows
    response: Array  # (rows, responses)
    numeric: Array  # (rows, numeric terms): the lags, and any other numeric term
    stratum: Array
    subject: Array
    follows: Array  # whether a row comes straight after the one before it, in the same subject
    values: Values  # the untransformed variables on the same rows
    tally: Tally

    @property
    def formula(self) -> str:
        """The formula as it was written."""
        return self.parsed.text

    @property
    def responses(self) -> tuple[Term, ...]:
        """The terms on the left side."""
        return self.parsed.responses

    @property
    def response_names(self) -> list[str]:
        """Names of the terms on the left side."""
        return [term.name for term in self.responses]

    @property
    def has_several_subjects(self) -> bool:
        """Whether the rows come from more than one series."""
        return bool(self.subject[0] != self.subject[-1])

    def lag_structure(self) -> list[tuple[int, int] | None]:
        """For each numeric term, the response it is a lag of and by how many steps; None if it is no lag."""
        bases = [term.base for term in self.responses]
        return [
            (bases.index(term.base), term.lag) if term.lag and term.base in bases else None
            for term in self.design.numeric_terms
        ]

    def points(self, at: At) -> Points:
        """Read `at`. An array is on the scale of the terms, as the response is."""
        return self.design.points(at, arrays_are_terms=True)

    def observed_points(self, rows: Sequence[int] | Array) -> Points:
        """The states of some rows."""
        columns = {v.name: self.values[v].iloc[rows].array for v in self.design.variables}
        return Points(pd.DataFrame(columns), self.numeric[rows], self.stratum[rows])

    def given(self, given: Any) -> tuple[Array, Array]:
        """Read `given`: the numeric terms, on a last axis, and the strata, in the shape that broadcasts."""
        design = self.design
        names = [variable.name for variable in design.variables]
        given = to_pandas(given)
        is_row = isinstance(given, pd.Series) and any(name in given.index for name in names)
        if is_row or isinstance(given, Mapping | pd.DataFrame):
            points = self.points(given)
            is_single = isinstance(given, Mapping) and all(np.ndim(value) == 0 for value in given.values())
            if is_row or is_single:
                return points.numeric[0], np.asarray(points.stratum[0])
            return points.numeric, points.stratum
        if design.categorical_terms:
            wanted = ", ".join(map(repr, names))
            raise DataError(f"The formula has strata, so given must be a dict or a DataFrame with {wanted}.")
        states = _array_of_states(given, design.numeric_names)
        return states, np.zeros(states.shape[:-1], np.intp)

    def states_for_null(self) -> Any:
        """Every row's state, as a user's function gets it: an array or, with strata, a frame."""
        design = self.design
        if not design.categorical_terms:
            return (self.numeric[:, 0] if self.numeric.shape[1] == 1 else self.numeric).copy()
        frame = pd.DataFrame(self.numeric, columns=design.numeric_names, copy=True)
        strata = design.examples.iloc[self.stratum].reset_index(drop=True)
        return frame.join(strata.drop(columns=frame.columns, errors="ignore"))


def _array_of_states(given: Any, names: list[str]) -> Array:
    if not names:
        if given is not None:
            raise DataError("The formula has no strata, so leave given out.")
        return np.empty(0)
    states = read_floats("given", given)
    if len(names) == 1:
        states = states[..., None]
    if states.shape[-1:] != (len(names),):
        raise DataError(f"given has shape {states.shape}. Its last axis must hold {', '.join(names)}, in that order.")
    if np.isinf(states).any():
        raise DataError("given holds an infinite value. Give finite numbers.")
    return states


def _check_sides(parsed: Formula) -> None:
    for term in parsed.responses:
        if term.categorical:
            raise DataError(f"The response {term.name} must be numeric. For states, use InhomogeneousMarkov.")
        if any(other.base == term.base and other.variables == term.variables for other in parsed.terms):
            raise DataError(f"{term.name} is on both sides of the formula. On the right, write lag({term.name}).")


def _read_rows(
    parsed: Formula, frame: pd.DataFrame, layout: Layout, min_rows: int
) -> tuple[UsableRows, Mapping[str, ColumnKind], Tally]:
    tally = Tally(len(frame))
    columns, kinds = read_term_columns(frame, parsed.responses + parsed.terms, parsed.responses)
    ordered = order_rows(frame, columns, layout, tally)
    rows = usable_rows(ordered, parsed.variables, layout.missing, tally)
    if (size := len(rows.subject)) < min_rows:
        raise DataError(
            f"Too few rows: {size} of {len(frame)} are usable for {parsed.text!r}{tally.losses()}, and this model "
            f"needs at least {min_rows}. Give a longer series."
        )
    for caution in tally.loss_cautions():
        tally.caution(caution)
    return rows, kinds, tally


def _response(parsed: Formula, values: Values) -> Array:
    columns = [term_numbers(term, evaluate_rowwise(term, values), values) for term in parsed.responses]
    return columns[0][:, None] if len(columns) == 1 else np.column_stack(columns)


def read_series(formula: str, data: Any, *, min_rows: int = 3, **arrangement: Any) -> SeriesData:
    """Check a series in a frame. The other keywords are those of `Layout`."""
    layout = Layout(**arrangement)
    frame = as_frame(data)
    parsed = parse_formula(formula, frame.columns)
    _check_sides(parsed)
    rows, kinds, tally = _read_rows(parsed, frame, layout, min_rows)
    values = {variable: rows.lagged(*variable) for variable in parsed.variables}
    response = _response(parsed, values)
    for term, numbers in zip(parsed.responses, response.T, strict=True):
        refuse_constant(numbers, f"The series {term.name}", "Give a series that varies.")
    design, numeric, stratum = build_design(parsed, values, kinds, len(response))
    return SeriesData(
        parsed, layout, design, rows, response, numeric, stratum, rows.subject, rows.follows, values, tally
    )


def series_from_array(x: Any, lags: int, min_rows: int = 3) -> SeriesData:
    """Check a plain series: an array, a Series, or a column for each component. `lags` may be 0."""
    lags = check_count("lags", lags, 0)
    frame = frame_of_array(x)
    if lags >= len(frame) > 0:
        raise DataError(f"Too few rows: lags={lags} needs a series longer than its {len(frame)} values.")
    names = [name if name.isidentifier() else f"Q({name!r})" for name in frame.columns]
    right = [f"lag({name})" if k == 1 else f"lag({name}, {k})" for k in range(1, lags + 1) for name in names]
    return read_series(f"{' + '.join(names)} ~ {' + '.join(right) or 1}", frame, min_rows=min_rows)
