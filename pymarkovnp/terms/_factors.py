"""The factors of an additive model, once the data have shown what each is: a number, a smooth or a category."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import MAX_STRATA
from pymarkovnp._errors import DataError, warn
from pymarkovnp._types import Array
from pymarkovnp.data._dates import is_temporal
from pymarkovnp.data._labels import Levels, label_key, read_labels, show
from pymarkovnp.data._numbers import distinct
from pymarkovnp.data._times import TimeAxis, read_times
from pymarkovnp.terms._additive_formula import WrittenFactor
from pymarkovnp.terms._design import Values, evaluate_rowwise, refuse_constant, refuse_undefined, term_numbers
from pymarkovnp.terms._formula import Term
from pymarkovnp.terms._splines import DEFAULT_SIZE, Wiggles, learn_wiggles

# Distances from the central 90% of a column's values, in widths of that range.
_FENCE = 1.5  # a normal column reaches this at 6.6 deviations
_WILD = 5.0  # and this at 18
_FEW_VALUES = 10  # a column with no more than these is a scale, however rare some of them are
_SMOOTH_REACH = 0.25  # of the data's range: a smooth's slope at its ends rests on few rows, so it is not taken far


def _bulk(x: Array) -> Array:
    """The values that show a column's spread. One that most rows have, such as a count's 0, stands only once."""
    values, counts = np.unique(x, return_counts=True)
    if len(values) <= _FEW_VALUES:
        return values
    return np.repeat(values, np.where(2 * counts > len(x), 1, counts))


@dataclass(frozen=True)
class Extent:
    """Where the values of a numeric factor lie."""

    low: float
    high: float
    fences: tuple[float, float]  # beyond which a value counts as lying at the fence
    wild: bool  # whether the data themselves go far beyond those

    @classmethod
    def of(cls, x: Array) -> "Extent":
        """Measure some values."""
        values = _bulk(x)
        lower, upper = np.quantile(values, [0.05, 0.95], method="nearest")
        width = upper - lower or np.ptp(values)
        low = float(values[0])
        high = float(values[-1])
        wild = bool(low < lower - _WILD * width or high > upper + _WILD * width)
        fences = float(lower - _FENCE * width), float(upper + _FENCE * width)
        return cls(low, high, fences if wild else (min(fences[0], low), max(fences[1], high)), wild)


@dataclass(frozen=True, eq=False)
class Measure:
    """A factor's source as numbers."""

    source: Term
    axis: TimeAxis | None  # if it holds dates

    def __call__(self, values: Values) -> Array:
        result = self.source.evaluate(values)
        return term_numbers(self.source, result, values) if self.axis is None else self.axis.numbers(result)


@dataclass(frozen=True, eq=False)
class Numeric:
    """A number that enters as it is."""

    name: str
    measure: Measure
    extent: Extent
    fenced: bool

    @property
    def source(self) -> Term:
        """What it is a function of."""
        return self.measure.source

    @property
    def limits(self) -> tuple[float, float]:
        """The values beyond which the effect is held level, if it is `fenced`."""
        return self.extent.fences

    def columns(self, values: Values) -> Array:
        """(rows, 1)."""
        x = self.measure(values)
        return (x.clip(*self.limits) if self.fenced else x)[:, None]


@dataclass(frozen=True, eq=False)
class FixedBasis:
    """Several columns that enter as they are, such as ``bs(x, df=4)``."""

    name: str
    source: Term
    limits: dict[Any, tuple[float, float]]  # for the variables beyond whose range the basis does not exist

    def columns(self, values: Values) -> Array:
        """(rows, columns)."""
        inside = {**values, **{variable: values[variable].clip(*ends) for variable, ends in self.limits.items()}}
        columns = np.asarray(self.source.evaluate_columns(inside), dtype=float)
        refuse_undefined(self.source, values, ~np.isfinite(columns).all(axis=1))
        return columns


@dataclass(frozen=True, eq=False)
class Smooth(Numeric):
    """A standardised line, and then wiggles. Wild values are first drawn in, on the scale of asinh."""

    knee: tuple[float, float] | None  # the median and the spread, beyond which the scale turns logarithmic
    centre: float
    scale: float
    wiggles: Wiggles | None

    @property
    def limits(self) -> tuple[float, float]:
        extent = self.extent
        reach = 0 if extent.wild else _SMOOTH_REACH * (extent.high - extent.low)
        return extent.low - reach, extent.high + reach

    def columns(self, values: Values) -> Array:
        """(rows, 1 + wiggles)."""
        return self.basis(self.measure(values))

    def basis(self, x: Array) -> Array:
        """The same, at values of the smoothed number."""
        if self.fenced:
            x = x.clip(*self.limits)
        line = (_drawn_in(x, self.knee) - self.centre) / self.scale
        return line[:, None] if self.wiggles is None else np.column_stack([line, self.wiggles(line)])


@dataclass(frozen=True, eq=False)
class Category:
    """Labels, or the pieces between some breaks."""

    name: str
    source: Term
    levels: Levels
    contrast: Any
    measure: Measure | None = None
    breaks: Array | None = None

    def codes(self, values: Values, strict: bool = True) -> Array:
        """The level of each row. Unless `strict`, one that the data lacked gets -1, with a warning."""
        if self.measure is not None and self.breaks is not None:
            return np.searchsorted(self.breaks, self.measure(values), side="right")
        labels = self.source.evaluate(values)
        refuse_undefined(self.source, values, labels.isna().to_numpy())
        if strict:
            return self.levels.codes(labels)
        codes, found = distinct(labels, self.name)
        known = {label_key(label): code for code, label in enumerate(self.levels.labels)}
        if unseen := [label for label in found if label_key(label) not in known]:
            warn(f"The fitted data had no {self.levels.name} of {show(unseen)}. It gets the mean effect of the others.")
        return np.array([known.get(label_key(label), -1) for label in found], dtype=np.intp)[codes]


Factor = Numeric | FixedBasis | Smooth | Category


def _drawn_in(x: Array, knee: tuple[float, float] | None) -> Array:
    return x if knee is None else np.arcsinh((x - knee[0]) / knee[1])


def _smooth(name: str, measure: Measure, x: Array, size: int, fenced: bool) -> Smooth:
    extent = Extent.of(x)
    knee = None
    if extent.wild:
        lower, middle, upper = np.quantile(_bulk(x), [0.25, 0.5, 0.75])
        knee = float(middle), float(upper - lower or np.diff(np.unique(x)).min()) / 2
    line = _drawn_in(x, knee)
    centre = float(line.mean())
    scale = float(line.std())
    return Smooth(name, measure, extent, fenced, knee, centre, scale, learn_wiggles((line - centre) / scale, size))


def _pieces(written: WrittenFactor, measure: Measure, x: Array) -> Category:
    assert written.breaks is not None
    given = pd.Series(list(written.breaks))
    axis = measure.axis or TimeAxis(written.name, "number")
    is_readable = len(given) > 0 and (measure.axis is not None or given.dtype.kind in "iuf")
    breaks = axis.numbers(given) if is_readable else np.array([np.nan])
    if np.isnan(breaks).any() or (np.diff(breaks) <= 0).any():
        kind = "numbers" if measure.axis is None else "dates"
        raise DataError(f"The breaks of {written.name} must be one or more {kind}, in increasing order.")
    if (outside := (breaks <= x.min()) | (breaks > x.max())).any():
        raise DataError(
            f"The break {axis.show(breaks[outside][0])} of {written.name} has no data on one side: they run from "
            f"{axis.show(x.min())} to {axis.show(x.max())}. Remove that break."
        )
    show_one: Callable[[float], str] = axis.show
    edges = [show_one(edge) for edge in breaks]
    inner = [f"{low} to {high}" for low, high in pairwise(edges)]
    labels = (f"under {edges[0]}", *inner, f"from {edges[-1]}")
    return Category(written.name, written.source, Levels(written.source.name, labels), None, measure, breaks)


def _category(written: WrittenFactor, result: pd.Series, values: Values) -> Category:
    source = written.source
    name = source.variables[0].name if source.is_bare else source.name
    codes, levels = read_labels(result, name, source.levels, "C(..., levels=[...])")
    refuse_undefined(source, values, codes < 0)
    if len(levels) == 1:
        raise DataError(f"The term {written.name} is constant: every usable row has {levels.labels[0]!r}. Remove it.")
    if len(levels) > MAX_STRATA:
        raise DataError(
            f"The term {written.name} has {len(levels):,} levels, such as {show(levels.labels, 3)}; the limit is "
            f"{MAX_STRATA}. If it is a measurement, give it as a numeric column without C(); otherwise merge levels."
        )
    return Category(written.name, source, levels, written.contrast)


def learn_factor(
    written: WrittenFactor, values: Values, time_unit: Any = None, fenced: bool = True, size: int = DEFAULT_SIZE
) -> Factor:
    """See what a factor is on complete rows. `size` is that of a smooth for which the user set none."""
    source = written.source
    is_ours = written.smooth or written.breaks is not None
    if not source.is_bare and not is_ours and np.ndim(source.evaluate_columns(values)) == 2:
        bounded = source.name.startswith("bs(") and "_bound" not in source.name
        numeric = [variable for variable in source.variables if bounded and values[variable].dtype.kind == "f"]
        return FixedBasis(written.name, source, {v: (values[v].min(), values[v].max()) for v in numeric})
    result = evaluate_rowwise(source, values)
    if source.categorical or not (is_temporal(result) or result.dtype.kind in "iufc"):
        if is_ours:
            raise DataError(f"{written.name} needs numbers, but {source.name} holds labels. Write C({source.name}).")
        return _category(written, result, values)
    measure = Measure(source, read_times(result, source.name, time_unit)[1] if is_temporal(result) else None)
    x = measure(values)
    refuse_constant(x, f"The term {written.name}", "Remove it.")
    if written.breaks is not None:
        return _pieces(written, measure, x)
    if written.smooth:
        return _smooth(written.name, measure, x, written.size or size, fenced)
    return Numeric(written.name, measure, Extent.of(x), fenced)
