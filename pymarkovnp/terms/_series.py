"""A real-valued series and its lags, as checked arrays; and the states that a user gives."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import MAX_STRATA, check_count, read_floats
from pymarkovnp._errors import DataError, collect_warnings, warn
from pymarkovnp._types import Array, At
from pymarkovnp.data._columns import ColumnKind, as_frame, get_column
from pymarkovnp.data._foreign import to_pandas
from pymarkovnp.data._rows import Tally
from pymarkovnp.data._series import (
    Layout,
    UsableRows,
    blank_codes,
    frame_of_array,
    order_rows,
    refuse_states,
    usable_rows,
)
from pymarkovnp.terms._covariates import Points, Values
from pymarkovnp.terms._design import (
    Design,
    build_design,
    evaluate_rowwise,
    read_term_columns,
    refuse_constant,
    term_numbers,
)
from pymarkovnp.terms._formula import Formula, Term, Variable, caller_namespace, make_term, parse_formula

MAX_COMBINATIONS = 5000  # of levels, for a model that pools its strata
_FEW_POINTS = 3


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
        at = to_pandas(at)
        if not isinstance(at, pd.DataFrame):
            return self.design.points(at, arrays_are_terms=True)
        self._refuse_unlagged(at)
        points = self.design.points(at, arrays_are_terms=True)
        self._warn_of_own_answers(points.frame)
        return points

    def _refuse_unlagged(self, frame: pd.DataFrame) -> None:
        """Refuse new rows of the series where several of its lags are due."""
        lagged = [variable for variable in self.design.variables if variable.lag and variable.column in frame]
        has_several = len({variable.column for variable in lagged}) < len(lagged)
        if has_several and not any("lag(" in str(name) for name in frame.columns):
            raise DataError(
                f"at has no column {lagged[0].name!r}. Give each lag a column of its own or, to forecast each row "
                "of new data from the rows before it, use backtest(data)."
            )

    def _warn_of_own_answers(self, frame: pd.DataFrame) -> None:
        """A column may stand for its only lag. In a frame of new rows, that shows each row its own answer."""
        for variable in self.design.variables:
            is_alias = variable.column in frame and Variable(variable.column) not in self.design.variables
            if is_alias and not _is_grid(frame[variable.column]):
                warn(
                    f"Column {variable.column!r} is read as {variable.name}, the state before each answer. To forecast "
                    "each row of new data from the rows before it, use backtest(data). If these are the states, "
                    f"name the column {variable.name!r}."
                )

    def with_all_strata(self) -> "SeriesData":
        """The same data, with the combinations of levels that they lack numbered after those they have."""
        design = self.design
        if math.prod(map(len, design.levels)) > MAX_COMBINATIONS:
            return self
        every = itertools.product(*(range(len(levels)) for levels in design.levels))
        seen_levels = [set(codes) for codes in zip(*design.strata, strict=True)]
        possible = [codes for codes in every if all(map(set.__contains__, seen_levels, codes))]
        return replace(self, design=replace(design, strata=tuple(dict.fromkeys([*design.strata, *possible]))))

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


def _is_grid(column: pd.Series) -> bool:
    """Whether a column looks like points that were chosen, and not like a record."""
    values = pd.unique(column.to_numpy())
    if len(column) <= _FEW_POINTS or values.dtype.kind not in "iuf":
        return True
    steps = np.diff(values.astype(float))
    return bool(np.allclose(steps, steps[:1], atol=0))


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


def _refuse_smooth_marks(formula: str) -> None:
    is_marked = isinstance(formula, str) and re.search(r"[~+*:]\s*s\(", formula)
    if is_marked and not callable(caller_namespace().get("s")):
        raise DataError("A series model smooths every numeric term by itself. Write x in place of s(x).")


def _check_sides(parsed: Formula) -> None:
    for term in parsed.responses:
        if term.categorical:
            raise DataError(f"The response {term.name} must be numeric. For states, use InhomogeneousMarkov.")
        if any(other.base == term.base and other.variables == term.variables for other in parsed.terms):
            raise DataError(f"{term.name} is on both sides of the formula. On the right, write lag({term.name}).")


def _read_rows(
    parsed: Formula, frame: pd.DataFrame, index: pd.Index, layout: Layout, min_rows: int
) -> tuple[UsableRows, Mapping[str, ColumnKind], Tally]:
    tally = Tally(len(frame))
    for term in parsed.responses:
        for name in {variable.column for variable in term.variables}:
            column = get_column(frame, name, "in the formula")
            if term.is_bare:
                refuse_states(column, name)
            if (blanked := blank_codes(column, name, tally)) is not column:
                frame[name] = blanked
    columns, kinds = read_term_columns(frame, parsed.responses + parsed.terms, parsed.responses)
    ordered = order_rows(frame, index, columns, layout, tally)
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


def _index_of(data: Any, frame: pd.DataFrame) -> pd.Index:
    return data.index if isinstance(data, pd.DataFrame | pd.Series) else frame.index


def read_series(
    formula: str, data: Any, *, min_rows: int = 3, most_strata: int = MAX_STRATA, **arrangement: Any
) -> SeriesData:
    """Check a series in a frame. The other keywords are those of `Layout`."""
    layout = Layout(**arrangement)
    frame = as_frame(data)
    _refuse_smooth_marks(formula)
    parsed = parse_formula(formula, frame.columns)
    _check_sides(parsed)
    rows, kinds, tally = _read_rows(parsed, frame, _index_of(data, frame), layout, min_rows)
    values = {variable: rows.lagged(*variable) for variable in parsed.variables}
    response = _response(parsed, values)
    for term, numbers in zip(parsed.responses, response.T, strict=True):
        refuse_constant(numbers, f"The series {term.name}", "Give a series that varies.")
    design, numeric, stratum = build_design(parsed, values, kinds, len(response), most_strata=most_strata)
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


def plain_values(x: Any) -> Array:
    """The first column of a plain series in time order, with NaN for gaps. Its warnings are left to a full reading."""
    plain = frame_of_array(x)
    frame = as_frame(plain)
    term = make_term(f"Q({frame.columns[0]!r})", frame.columns, {}, {})
    with collect_warnings():
        rows, _, _ = _read_rows(Formula("", (term,), (), ()), frame, plain.index, Layout(), 0)
    return rows.ordered.columns[frame.columns[0]].to_numpy(float)


@dataclass(frozen=True)
class NewRows:
    """New data on the terms of a fitted series, in order of subject and then time."""

    response: Array
    numeric: Array
    stratum: Array
    subject: Array
    source: Array  # each row's position in the user's data
    index: pd.Index  # and its label there


def _new_frame(data: SeriesData, new: Any) -> pd.DataFrame:
    """New data as a frame. A plain series takes the names of the fitted one."""
    names = list(data.rows.ordered.columns)
    if isinstance(new, Mapping) or (isinstance(new, pd.DataFrame) and set(names) <= set(new.columns)):
        return as_frame(new)
    frame = frame_of_array(new)
    own = {variable.column for term in data.responses for variable in term.variables}
    is_unnamed = not isinstance(new, pd.DataFrame) or frame.shape[1] == 1
    if is_unnamed and set(names) == own and frame.shape[1] == len(names):
        frame.columns = pd.Index(names)
    return as_frame(frame)


def read_new_rows(data: SeriesData, new: Any) -> NewRows:
    """Read more of a series as `data` were read, with its own lags. Its subject and time columns may be absent."""
    new = to_pandas(new)
    frame = _new_frame(data, new)
    index = _index_of(new, frame)
    layout = replace(
        data.layout,
        subject=data.layout.subject if data.layout.subject in frame else None,
        time=data.layout.time if data.layout.time in frame else None,
    )
    rows, _, _ = _read_rows(data.parsed, frame, index, layout, 1)
    values = {variable: rows.lagged(*variable) for variable in data.parsed.variables}
    points = data.design.points(pd.DataFrame({v.name: values[v] for v in data.design.variables}))
    source = rows.positions if rows.ordered.source is None else rows.ordered.source[rows.index]
    return NewRows(_response(data.parsed, values), points.numeric, points.stratum, rows.subject, source, index[source])
