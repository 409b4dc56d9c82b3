"""The right side of a formula as numbers to smooth and strata, for the data and for `at`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import MAX_STRATA
from pymarkovnp._errors import DataError, warn
from pymarkovnp._types import Array, At
from pymarkovnp.data._columns import ColumnKind, get_column, read_column
from pymarkovnp.data._dates import is_temporal
from pymarkovnp.data._labels import Levels, read_labels, show
from pymarkovnp.data._numbers import read_numbers
from pymarkovnp.data._times import TimeAxis, read_times
from pymarkovnp.terms._covariates import Covariates, Points, Values, quantiles_of, two_valued_combinations
from pymarkovnp.terms._formula import Formula, Term, Variable, unmet_requests


def read_term_columns(
    frame: pd.DataFrame, terms: Sequence[Term], numeric: Sequence[Term] = ()
) -> tuple[dict[str, pd.Series], dict[str, ColumnKind]]:
    """Tidy the columns that `terms` use. Those of the bare terms in `numeric` must hold numbers."""
    columns, kinds = {}, {}
    for name in dict.fromkeys(variable.column for term in terms for variable in term.variables):
        users = [term for term in terms if name in (variable.column for variable in term.variables)]
        wanted = "label" if all(term.categorical and term.is_bare for term in users) else None
        if any(term.is_bare and term.variables[0].column == name for term in numeric):
            wanted = "number"
        columns[name], kinds[name] = read_column(get_column(frame, name, "in the formula"), name, wanted)
    return columns, kinds


def evaluate_rowwise(term: Term, values: Values) -> pd.Series:
    """Evaluate a term on the data, refusing one whose value for a row depends on the other rows."""
    result = term.evaluate(values)
    if term.is_bare:
        return result
    rows = np.unique(np.linspace(0, len(result) - 1, 4).astype(int))[::-1]
    for probe in (rows, rows[:1]):
        alone = term.evaluate({v: values[v].iloc[probe].reset_index(drop=True) for v in term.variables})
        expected = result.iloc[probe]
        if result.dtype.kind == "f" and alone.dtype.kind == "f":
            same = np.allclose(alone.to_numpy(float), expected.to_numpy(float), rtol=1e-9, atol=0, equal_nan=True)
        else:
            same = list(map(str, alone)) == list(map(str, expected))
        if not same:
            raise DataError(
                f"The term {term.name} depends on other rows, so it would mean something else in a prediction. "
                "Use center(), standardize() or lag(), or compute it as a column first."
            )
    return result


def refuse_undefined(term: Term, values: Values, undefined: Array) -> None:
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
        codes = self.strata[stratum]
        return ", ".join(f"{lv.name}={lv.labels[c]}" for lv, c in zip(self.levels, codes, strict=True))

    def points(self, at: At, arrays_are_terms: bool = False) -> Points:
        """Read `at`. A numeric term may be given by its columns, or directly under the term's own name.

        An array gives the one numeric column or, with `arrays_are_terms`, the numeric terms themselves.
        """
        frame = self.at_frame(at, self.numeric_names if arrays_are_terms else None)
        supplied = {str(name).replace(" ", ""): name for name in frame.columns}
        used: list[Any] = []

        def fetch(*names: str) -> pd.Series | None:
            for name in names:
                key = name if name in frame.columns else supplied.get(str(name).replace(" ", ""))
                if key is not None:
                    used.append(key)
                    if frame[key].isna().any():
                        raise DataError(f"at has a missing value in {key!r}. Give a value for every point.")
                    return frame[key]
            return None

        def evaluate(term: Term) -> tuple[pd.Series, Values]:
            values = {}
            for variable in term.variables:
                only_use = sum(other.column == variable.column for other in self.variables) == 1
                aliases = [f"lag({variable.column}, 1)"] * (variable.lag == 1) + [variable.column] * only_use
                if (column := fetch(variable.name, *aliases)) is None:
                    if (direct := fetch(term.name)) is not None:
                        return direct, dict.fromkeys(term.variables, direct)
                    raise DataError(
                        f"at has no column {variable.name!r}. Give a value for each of "
                        f"{show(other.name for other in self.variables)}."
                    )
                values[variable] = self.kinds[variable.column].tidy(column)
            return term.evaluate(values), values

        def numbers(term: Term, axis: TimeAxis | None) -> Array:
            if isinstance(term, Product):
                return np.prod([numbers(*factor) for factor in term.factors], axis=0)
            result, values = evaluate(term)
            found = term_numbers(term, result, values) if axis is None else axis.numbers(result)
            refuse_undefined(term, values, ~np.isfinite(found))
            return found

        numeric = np.empty((len(frame), len(self.numeric_terms)))
        for k, (term, axis) in enumerate(zip(self.numeric_terms, self.axes, strict=True)):
            numeric[:, k] = numbers(term, axis)
        codes = [lv.codes(evaluate(t)[0]) for t, lv in zip(self.categorical_terms, self.levels, strict=True)]
        self.refuse_unused(at, used)
        lookup = {combination: i for i, combination in enumerate(self.strata)}
        stratum = [lookup.get(row, -1) for row in zip(*codes, strict=True)] if codes else [0] * len(frame)
        return Points(frame[[name for name in frame.columns if name in used]], numeric, np.array(stratum, np.intp))


def stratum_ranges(numeric: Array, stratum: Array, n_strata: int) -> Array:
    """(strata, numeric terms, 2): the least and greatest value."""
    ranges = np.empty((n_strata, numeric.shape[1], 2))
    for k, number in enumerate(numeric.T):
        if n_strata > 1:
            ranges[:, k] = pd.Series(number).groupby(stratum).agg(["min", "max"]).to_numpy()
        else:
            ranges[0, k] = number.min(), number.max()
    return ranges


def _combine(codes: list[Array], levels: list[Levels], size: int) -> tuple[Array, Array]:
    """Number the combinations of levels that occur, in order, and find a row of each."""
    stratum, count = np.zeros(size, np.intp), 1
    for code, level in zip(codes, levels, strict=True):
        stratum = stratum * len(level) + code
        occurs = np.bincount(stratum) > 0
        stratum, count = (np.cumsum(occurs) - 1)[stratum], int(occurs.sum())
        if count > MAX_STRATA:
            raise DataError(
                f"{level.name!r} (with values such as {show(level.labels, 3)}) brings the number of strata to "
                f"{count:,}; the limit is {MAX_STRATA}. If it is a measurement, give it as a numeric column "
                "without C(); otherwise merge some of its categories."
            )
    example = np.zeros(count, np.intp)
    if codes:
        example[stratum] = np.arange(size)
    return stratum, example


def build_design(
    formula: Formula, values: Values, kinds: Mapping[str, ColumnKind], size: int, time_unit: Any = None
) -> tuple[Design, Array, Array]:
    """Learn the design from complete rows. Also return their numeric terms and their strata."""
    numeric_terms, axes, numbers, categorical_terms, levels, codes = [], [], [], [], [], []
    for term in formula.terms:
        result = evaluate_rowwise(term, values)
        if not term.categorical and (is_temporal(result) or result.dtype.kind in "iufc"):
            number, axis = (
                read_times(result, term.name, time_unit)
                if is_temporal(result)
                else (term_numbers(term, result, values), None)
            )
            refuse_constant(number, f"The term {term.name}", "There is nothing to smooth over, so remove it.")
            numeric_terms.append(term)
            axes.append(axis)
            numbers.append(number)
        else:
            name = term.variables[0].name if term.is_bare else term.name
            code, level = read_labels(result, name, term.levels, "C(..., levels=[...])")
            refuse_undefined(term, values, code < 0)
            categorical_terms.append(term)
            levels.append(level)
            codes.append(code)
    stratum, example = _combine(codes, levels, size)
    numeric = numbers[0][:, None] if len(numbers) == 1 else np.array(numbers).reshape(len(numbers), size).T
    for caution in unmet_requests(formula, bool(categorical_terms)):
        warn(caution)
    quantiles = {variable: quantiles_of(values[variable]) for term in numeric_terms for variable in term.variables}
    examples = {v.name: values[v].iloc[example].array for term in categorical_terms for v in term.variables}
    design = Design(
        tuple(numeric_terms),
        tuple(axes),
        tuple(categorical_terms),
        tuple(levels),
        tuple(tuple(int(code[row]) for code in codes) for row in example),
        dict(kinds),
        quantiles,
        pd.DataFrame(examples, index=pd.RangeIndex(len(example))).infer_objects(),
        stratum_ranges(numeric, stratum, len(example)),
        products=formula.products,
        two_valued=two_valued_combinations(values, quantiles),
    )
    return design, numeric, stratum
