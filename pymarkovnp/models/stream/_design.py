"""The right side of a formula, learnt from the points in `at` because no chunk can speak for the others."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import MAX_STRATA
from pymarkovnp._errors import DataError
from pymarkovnp._types import Array, At
from pymarkovnp.data._columns import ColumnKind, read_column
from pymarkovnp.data._dates import is_temporal
from pymarkovnp.data._foreign import to_pandas
from pymarkovnp.data._labels import Levels, case_clash, label_key, read_labels, show
from pymarkovnp.data._numbers import as_series
from pymarkovnp.data._times import TimeAxis, read_times
from pymarkovnp.terms._covariates import paired_rows
from pymarkovnp.terms._design import (
    DECLARE_LEVELS,
    Design,
    Points,
    evaluate_rowwise,
    is_smoothed,
    read_term_columns,
    refuse_undefined,
    term_numbers,
)
from pymarkovnp.terms._formula import Formula, Term, Variable

# A point equals a kept one if it is within this share of their range, plus this many steps between floats.
_SLACK_OF_RANGE = 1e-9
_SLACK_IN_FLOATS = 16
_LEAST_SLACK = 1e-150  # keeps a division by the slack finite


@dataclass(frozen=True)
class StreamDesign(Design):
    """A design that knows only some points. `ranges` has one more row, for the strata that `at` leaves out."""

    at: pd.DataFrame
    grids: tuple[Array, ...]  # for each stratum, its distinct (points, numeric terms)

    def default_at(self, size: int = 25, along: str | None = None) -> pd.DataFrame:
        """The points that the stream keeps."""
        if along is not None and along not in (names := [variable.name for variable in self.quantiles]):
            raise DataError(f"{along!r} is not a numeric column of the formula, which has {show(names)}.")
        return self.at.copy()

    def points(self, at: At, arrays_are_terms: bool = False) -> Points:
        """Read `at`, moving each point onto the kept one that it equals up to rounding."""
        points = super().points(at, arrays_are_terms)
        numeric = points.numeric.copy()
        kept = points.stratum >= 0
        for stratum in np.unique(points.stratum[kept]) if self.numeric_terms else ():
            rows = np.flatnonzero(points.stratum == stratum)
            grid = self.grids[stratum]
            numeric[rows] = grid[locate(grid, numeric[rows])]
            kept[rows] = (np.abs(numeric[rows] - points.numeric[rows]) <= _slack(grid)).all(axis=1)
        if not kept.all():
            where = ", ".join(f"{name}={column.iloc[kept.argmin()]}" for name, column in points.frame.items())
            raise DataError(
                f"{where} is not among the points in at=, and a stream keeps counts only at those. "
                "Use one of them, or make a new OnlinePanelMarkov whose at= has this point."
            )
        return replace(points, numeric=numeric)

    def read_rows(self, values: Mapping[Variable, pd.Series], size: int) -> tuple[Array, Array]:
        """The numeric terms of complete rows, and their strata; len(strata) for one that `at` leaves out."""
        numeric = np.empty((size, len(self.numeric_terms)))
        if size == 0:
            return numeric, np.empty(0, np.intp)
        for k, (term, axis) in enumerate(zip(self.numeric_terms, self.axes, strict=True)):
            result = evaluate_rowwise(term, values)
            numeric[:, k] = term_numbers(term, result, values) if axis is None else axis.numbers(result)
        # Follow the rows and the strata down the tree of levels, one term at a time. Branch -1 leads nowhere.
        branch = np.zeros(size, np.intp)
        own_branch = np.zeros(len(self.strata), np.intp)
        for k, (term, levels) in enumerate(zip(self.categorical_terms, self.levels, strict=True)):
            width = len(levels) + 1
            own_codes = np.array([stratum[k] for stratum in self.strata])
            known, own_branch = np.unique(own_branch * width + own_codes, return_inverse=True)
            branch = pd.Index(known).get_indexer(branch * width + _level_codes(term, levels, values))
        return numeric, np.where(branch < 0, len(self.strata), branch)


def _slack(grid: Array) -> Array:
    return _SLACK_OF_RANGE * np.ptp(grid, axis=0) + _SLACK_IN_FLOATS * np.spacing(np.abs(grid).max(axis=0))


def locate(grid: Array, points: Array) -> Array:
    """The row of `grid` that is nearest to each point."""
    if grid.shape[1] == 0:
        return np.zeros(len(points), np.intp)
    unit = np.maximum(_slack(grid), _LEAST_SLACK)
    return np.array([(np.abs(grid - point) / unit).max(axis=1).argmin() for point in points], np.intp)


def _level_codes(term: Term, levels: Levels, values: Mapping[Variable, pd.Series]) -> Array:
    """Positions among `levels`, and len(levels) for any other label."""
    codes, found = read_labels(evaluate_rowwise(term, values), levels.name, term.levels, DECLARE_LEVELS)
    refuse_undefined(term, values, codes < 0)
    known: dict[Any, int] = {label: k for k, label in enumerate(levels.labels)}
    known |= {label_key(label): k for k, label in enumerate(levels.labels)}
    if term.levels is None and (clash := case_clash([*levels.labels, *found.labels])):
        raise DataError(
            f"{levels.name!r} has the labels {clash[0]!r} and {clash[1]!r}, in at and the data, which differ only "
            "by case. Give them one spelling or, if they are distinct, list both in C(..., levels=[...])."
        )
    positions = [known.get(label_key(label), known.get(label, len(levels))) for label in found.labels]
    return np.array(positions)[codes]


def at_frame(at: At, names: list[str]) -> pd.DataFrame:
    """`at` as a frame. An array stands for the one name on the formula's right side."""
    at = to_pandas(at)
    if at is None or isinstance(at, Mapping):
        frame = paired_rows(at or {})
    elif isinstance(at, pd.DataFrame):
        frame = at.reset_index(drop=True)
    elif len(names) == 1 and np.ndim(at) <= 1:
        frame = pd.DataFrame({names[0]: as_series(at)})
    elif names:
        raise DataError(f"at must be a dict or a DataFrame with {show(names)}.")
    else:
        raise DataError("There is no covariate; leave at out.")
    if len(frame) == 0:
        raise DataError("at has no points. Give at least one.")
    if frame.columns.has_duplicates:
        raise DataError(f"at has two columns named {frame.columns[frame.columns.duplicated()][0]!r}. Keep one.")
    return frame.copy()


def _date_axis(dates: pd.Series, name: str, time_unit: Any) -> TimeAxis:
    """Elapsed time, whatever the few dates in `at` happen to have in common."""
    unit = None if isinstance(time_unit, Real) or isinstance(dates.dtype, pd.PeriodDtype) else time_unit
    axis = read_times(dates, name, unit)[1]
    if axis.kind in ("wall", "months"):
        return replace(axis, kind="elapsed", step=read_times(dates - dates, name, unit)[1].step)
    return axis


def _read_at(
    formula: Formula, at: pd.DataFrame, kinds: Mapping[str, ColumnKind] | None
) -> tuple[dict[str, pd.Series], Mapping[str, ColumnKind]]:
    """The tidied columns that the formula uses, and their kinds."""
    if kinds is None:
        columns, kinds = read_term_columns(at, formula.terms)
    else:
        columns = {name: read_column(at[name], name, kind.kind)[0] for name, kind in kinds.items()}
    if lacking := [name for name, column in columns.items() if column.isna().any()]:
        raise DataError(f"at has a missing value in {lacking[0]!r}. Give a value for every point.")
    return columns, kinds


def _with_grids(design: StreamDesign, values: Mapping[Variable, pd.Series]) -> StreamDesign:
    """The design with each stratum's distinct points, and an example of its labels."""
    numeric, stratum = design.read_rows(values, len(design.at))
    if design.numeric_terms:
        grids = [np.unique(numeric[stratum == k], axis=0) for k in range(len(design.strata))]
    else:
        grids = [numeric[:1]] * len(design.strata)
    variables = [variable for term in design.categorical_terms for variable in term.variables]
    names = list(dict.fromkeys(variable.name for variable in variables))
    _, firsts = np.unique(stratum, return_index=True)
    examples = design.at.loc[firsts, names].reset_index(drop=True)
    return replace(design, grids=tuple(grids), examples=examples)


def design_from_points(
    formula: Formula, at: pd.DataFrame, time_unit: Any, kinds: Mapping[str, ColumnKind] | None = None
) -> StreamDesign:
    """Learn from `at` which terms are numbers and which strata there are. `kinds` says how to read its columns."""
    columns, kinds = _read_at(formula, at, kinds)
    at = pd.DataFrame({name: columns[name] for name in at.columns if name in columns}, index=at.index)
    values = {Variable(name): column for name, column in columns.items()}
    numeric_terms = []
    axes = []
    categorical_terms = []
    levels = []
    codes = []
    for term in formula.terms:
        result = evaluate_rowwise(term, values)
        if is_smoothed(term, result):
            numeric_terms.append(term)
            axes.append(_date_axis(result, term.name, time_unit) if is_temporal(result) else None)
        else:
            name = term.variables[0].name if term.is_bare and term.name[:2] in ("C(", "Q(") else term.name
            code, level = read_labels(result, name, term.levels, DECLARE_LEVELS)
            refuse_undefined(term, values, code < 0)
            categorical_terms.append(term)
            levels.append(level)
            codes.append(code.tolist())
    strata = tuple(sorted(set(zip(*codes, strict=True)))) or ((),)
    if len(strata) > MAX_STRATA:
        raise DataError(f"at has {len(strata):,} strata; the limit is {MAX_STRATA}. Merge some categories.")
    design = StreamDesign(
        numeric_terms=tuple(numeric_terms),
        axes=tuple(axes),
        categorical_terms=tuple(categorical_terms),
        levels=tuple(levels),
        strata=strata,
        kinds=dict(kinds),
        quantiles={variable: values[variable] for term in numeric_terms for variable in term.variables},
        examples=at.iloc[:1, :0],
        ranges=np.empty((0, len(numeric_terms), 2)),
        at=at,
        grids=(),
    )
    return _with_grids(design, values)
