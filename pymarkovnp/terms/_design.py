"""The right side of a formula as numbers to smooth and strata, for the data and for `at`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import MAX_STRATA
from pymarkovnp._errors import DataError, warn
from pymarkovnp._types import Array, At
from pymarkovnp.data._columns import ColumnKind, column_cautions, get_column, read_column
from pymarkovnp.data._dates import is_temporal
from pymarkovnp.data._labels import Levels, read_labels, show
from pymarkovnp.data._numbers import read_numbers
from pymarkovnp.data._times import TimeAxis, read_times
from pymarkovnp.terms._covariates import Covariates, Points, Values, quantiles_of, two_valued_combinations
from pymarkovnp.terms._formula import Formula, Term, Variable, unmet_requests

DECLARE_LEVELS = "C(..., levels=[...])"  # how a user lists a term's labels, for messages

_PROBED_ROWS = 4  # evaluated apart from the rest, to see whether a term depends on other rows
_PROBE_TOLERANCE = 1e-9  # vectorised code may round differently on fewer rows


def read_term_columns(
    frame: pd.DataFrame, terms: Sequence[Term], numeric: Sequence[Term] = ()
) -> tuple[dict[str, pd.Series], dict[str, ColumnKind]]:
    """Tidy the columns that `terms` use. Those of the bare terms in `numeric` must hold numbers.

    Warn of values that seem to be misread, such as -999 for a missing one.
    """
    columns = {}
    kinds = {}
    for name in dict.fromkeys(variable.column for term in terms for variable in term.variables):
        users = [term for term in terms if name in (variable.column for variable in term.variables)]
        wanted = "label" if all(term.categorical and term.is_bare for term in users) else None
        if any(term.is_bare and term.variables[0].column == name for term in numeric):
            wanted = "number"
        columns[name], kinds[name] = read_column(get_column(frame, name, "in the formula"), name, wanted)
        if wanted != "label":
            for caution in column_cautions(columns[name], name):
                warn(caution)
    return columns, kinds


def known_values(term: Term, columns: Mapping[str, pd.Series]) -> tuple[Array, Values]:
    """The rows that have every column of a term without lags, and its variables on them."""
    known = np.logical_and.reduce([columns[variable.column].notna().to_numpy() for variable in term.variables])
    values = {variable: columns[variable.column][known].reset_index(drop=True) for variable in term.variables}
    return np.flatnonzero(known), values


def is_smoothed(term: Term, result: pd.Series) -> bool:
    """Whether an evaluated term is numbers or dates, as opposed to labels."""
    return not term.categorical and (is_temporal(result) or result.dtype.kind in "iufc")


def _same_values(one: pd.Series, other: pd.Series) -> bool:
    if one.dtype.kind == other.dtype.kind == "f":
        return np.allclose(one.to_numpy(float), other.to_numpy(float), rtol=_PROBE_TOLERANCE, atol=0, equal_nan=True)
    return list(map(str, one)) == list(map(str, other))


def evaluate_rowwise(term: Term, values: Values) -> pd.Series:
    """Evaluate a term on the data, refusing one whose value for a row depends on the other rows."""
    result = term.evaluate(values)
    if term.is_bare:
        return result
    rows = np.unique(np.linspace(0, len(result) - 1, _PROBED_ROWS).astype(int))[::-1]
    for probe in (rows, rows[:1]):
        alone = term.evaluate({v: values[v].iloc[probe].reset_index(drop=True) for v in term.variables})
        if not _same_values(alone, result.iloc[probe]):
            raise DataError(
                f"The term {term.name} depends on other rows, so it would mean something else in a prediction. "
                "Use center(), standardize() or lag(), or compute it as a column first."
            )
    return result


def refuse_undefined(term: Term, values: Values, undefined: Array) -> None:
    """Refuse a term that has no value on the rows marked `undefined`."""
    if undefined.any():
        row = int(undefined.argmax())
        inputs = ", ".join(f"{variable.name} = {values[variable].iloc[row]}" for variable in term.variables)
        raise DataError(
            f"The term {term.name} is infinite or undefined where {inputs}. "
            "Change the transform, or set such values to NaN to have them dropped."
        )


def term_numbers(term: Term, result: pd.Series, values: Values) -> Array:
    """An evaluated term as finite floats."""
    numbers = result.to_numpy(float) if result.dtype.kind == "f" else read_numbers(result, term.name)
    if not term.is_bare:
        refuse_undefined(term, values, ~np.isfinite(numbers))
    return numbers


def refuse_constant(numbers: Array, name: str, remedy: str) -> None:
    """Refuse a numeric term that never varies."""
    if numbers.min() == numbers.max():
        raise DataError(f"{name} is constant: every usable row has {numbers[0]:g}. {remedy}")


@dataclass(frozen=True)
class Product(Term):
    """A product of numeric terms. `Design.points` evaluates it from its factors, so it has no code."""

    factors: tuple[tuple[Term, TimeAxis | None], ...] = ()

    @classmethod
    def of(cls, factors: Sequence[tuple[Term, TimeAxis | None]]) -> "Product":
        """The product of some terms, each with its axis if it holds dates."""
        name = ":".join(term.name for term, _ in factors)
        variables = tuple(dict.fromkeys(variable for term, _ in factors for variable in term.variables))
        return cls(name, "", name, variables, factors=tuple(factors))


@dataclass(frozen=True)
class Design(Covariates):
    """What was learnt about the right side from the data. It holds no rows."""

    numeric_terms: tuple[Term, ...]
    axes: tuple[TimeAxis | None, ...]  # for each numeric term that holds dates, its axis
    categorical_terms: tuple[Term, ...]
    levels: tuple[Levels, ...]
    strata: tuple[tuple[int, ...], ...]  # the level codes of each combination that occurs
    kinds: Mapping[str, ColumnKind]
    quantiles: Mapping[Variable, pd.Series]  # of each variable in a numeric term, at 0, 2.5, ..., 100%
    examples: pd.DataFrame  # for each stratum, values of the categorical terms' variables
    ranges: Array  # (strata, numeric terms, 2): the least and greatest value
    products: tuple[tuple[str, ...], ...] = field(default=(), kw_only=True)  # see Formula
    # The numeric variables that take only two values, with a row for each combination to show.
    two_valued: pd.DataFrame = field(default_factory=pd.DataFrame, kw_only=True)

    @property
    def numeric_names(self) -> list[str]:
        """Names of the smoothed terms."""
        return [term.name for term in self.numeric_terms]

    @property
    def variables(self) -> list[Variable]:
        """The variables that `at` has to give."""
        terms = self.numeric_terms + self.categorical_terms
        return list(dict.fromkeys(variable for term in terms for variable in term.variables))

    def stratum_name(self, stratum: int) -> str:
        """A stratum in words, such as "sex=f, site=2"; empty without categorical terms."""
        pairs = zip(self.levels, self.strata[stratum], strict=True)
        return ", ".join(f"{levels.name}={levels.labels[code]}" for levels, code in pairs)

    def points(self, at: At, arrays_are_terms: bool = False) -> Points:
        """Read `at`. A numeric term may be given by its columns, or directly under the term's own name.

        An array gives the one numeric column or, with `arrays_are_terms`, the numeric terms themselves.
        """
        frame = self.at_frame(at, self.numeric_names if arrays_are_terms else None)
        given = _GivenColumns(self, frame)
        numeric = np.empty((len(frame), len(self.numeric_terms)))
        for k, (term, axis) in enumerate(zip(self.numeric_terms, self.axes, strict=True)):
            numeric[:, k] = given.numbers(term, axis)
        codes = [
            levels.codes(given.evaluate(term)[0])
            for term, levels in zip(self.categorical_terms, self.levels, strict=True)
        ]
        self.refuse_unused(at, given.used)
        lookup = {combination: i for i, combination in enumerate(self.strata)}
        stratum = [lookup.get(row, -1) for row in zip(*codes, strict=True)] if codes else [0] * len(frame)
        used = [name for name in frame.columns if name in given.used]
        return Points(frame if len(used) == frame.shape[1] else frame[used], numeric, np.array(stratum, np.intp))


class _GivenColumns:
    """Evaluates a design's terms on the frame of `at`, and notes which of its columns they use."""

    def __init__(self, design: Design, frame: pd.DataFrame) -> None:
        self.design = design
        self.frame = frame
        self.unspaced = {str(name).replace(" ", ""): name for name in frame.columns}
        self.used: list[Any] = []

    def _fetch(self, *names: str) -> pd.Series | None:
        """The column under the first of these names that is there, spaces aside."""
        for name in names:
            key = name if name in self.frame.columns else self.unspaced.get(str(name).replace(" ", ""))
            if key is not None:
                self.used.append(key)
                if self.frame[key].isna().any():
                    raise DataError(f"at has a missing value in {key!r}. Give a value for every point.")
                return self.frame[key]
        return None

    def _names(self, variable: Variable) -> list[str]:
        """The names under which a variable may be given."""
        names = [variable.name]
        if variable.lag == 1:
            names.append(f"lag({variable.column}, 1)")
        if sum(other.column == variable.column for other in self.design.variables) == 1:
            names.append(variable.column)
        return names

    def evaluate(self, term: Term) -> tuple[pd.Series, Values]:
        """A term's values, and those of its variables."""
        values = {}
        for variable in term.variables:
            if (column := self._fetch(*self._names(variable))) is not None:
                values[variable] = self.design.kinds[variable.column].tidy(column)
            elif (direct := self._fetch(term.name)) is not None:
                return direct, dict.fromkeys(term.variables, direct)
            else:
                raise DataError(
                    f"at has no column {variable.name!r}. Give a value for each of "
                    f"{show(other.name for other in self.design.variables)}."
                )
        return term.evaluate(values), values

    def numbers(self, term: Term, axis: TimeAxis | None) -> Array:
        """A numeric term as finite floats."""
        if isinstance(term, Product):
            return np.prod([self.numbers(*factor) for factor in term.factors], axis=0)
        result, values = self.evaluate(term)
        found = term_numbers(term, result, values) if axis is None else axis.numbers(result)
        refuse_undefined(term, values, ~np.isfinite(found))
        return found


def stratum_ranges(numeric: Array, stratum: Array, n_strata: int) -> Array:
    """(strata, numeric terms, 2): the least and greatest value."""
    ranges = np.empty((n_strata, numeric.shape[1], 2))
    for k, number in enumerate(numeric.T):
        if n_strata > 1:
            ranges[:, k] = pd.Series(number).groupby(stratum).agg(["min", "max"]).to_numpy()
        else:
            ranges[0, k] = number.min(), number.max()
    return ranges


def _combine(codes: list[Array], levels: list[Levels], size: int, most: int) -> tuple[Array, Array]:
    """Number the combinations of levels that occur, in order, and find a row of each."""
    stratum = np.zeros(size, np.intp)
    count = 1
    for code, level in zip(codes, levels, strict=True):
        stratum = stratum * len(level) + code
        occurs = np.bincount(stratum) > 0
        stratum = (np.cumsum(occurs) - 1)[stratum]
        count = int(occurs.sum())
        if count > (limit := MAX_STRATA if len(level) > MAX_STRATA else most):
            raise DataError(
                f"{level.name!r} (with values such as {show(level.labels, 3)}) brings the number of strata to "
                f"{count:,}; the limit is {limit:,}. If it is a measurement, give it as a numeric column "
                "without C(); otherwise merge some of its categories."
            )
    example = np.zeros(count, np.intp)
    if codes:
        example[stratum] = np.arange(size)
    return stratum, example


def _place_term(term: Term, result: pd.Series, values: Values, time_unit: Any) -> tuple[Array, TimeAxis | None]:
    """A smoothed term as numbers, and its axis if it holds dates."""
    if is_temporal(result):
        return read_times(result, term.name, time_unit)
    return term_numbers(term, result, values), None


def build_design(
    formula: Formula,
    values: Values,
    kinds: Mapping[str, ColumnKind],
    size: int,
    time_unit: Any = None,
    most_strata: int = MAX_STRATA,
) -> tuple[Design, Array, Array]:
    """Learn the design from complete rows. Also return their numeric terms and their strata."""
    numeric_terms = []
    axes = []
    numbers = []
    categorical_terms = []
    levels = []
    codes = []
    for term in formula.terms:
        result = evaluate_rowwise(term, values)
        if is_smoothed(term, result):
            number, axis = _place_term(term, result, values, time_unit)
            refuse_constant(number, f"The term {term.name}", "There is nothing to smooth over, so remove it.")
            numeric_terms.append(term)
            axes.append(axis)
            numbers.append(number)
        else:
            code, level = read_labels(result, term.label, term.levels, DECLARE_LEVELS)
            refuse_undefined(term, values, code < 0)
            categorical_terms.append(term)
            levels.append(level)
            codes.append(code)
    stratum, example = _combine(codes, levels, size, most_strata)
    numeric = numbers[0][:, None] if len(numbers) == 1 else np.array(numbers).reshape(len(numbers), size).T
    for caution in unmet_requests(formula, bool(categorical_terms)):
        warn(caution)
    quantiles = {variable: quantiles_of(values[variable]) for term in numeric_terms for variable in term.variables}
    examples = {v.name: values[v].iloc[example].array for term in categorical_terms for v in term.variables}
    design = Design(
        numeric_terms=tuple(numeric_terms),
        axes=tuple(axes),
        categorical_terms=tuple(categorical_terms),
        levels=tuple(levels),
        strata=tuple(tuple(int(code[row]) for code in codes) for row in example),
        kinds=dict(kinds),
        quantiles=quantiles,
        examples=pd.DataFrame(examples, index=pd.RangeIndex(len(example))).infer_objects(),
        ranges=stratum_ranges(numeric, stratum, len(example)),
        products=formula.products,
        two_valued=two_valued_combinations(values, quantiles),
    )
    return design, numeric, stratum
