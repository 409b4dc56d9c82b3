"""The columns of an additive model, coded as patsy codes them. Unlike patsy's own designs, these pickle."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import patsy

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.terms._additive_formula import INTERCEPT, WrittenTerm
from pymarkovnp.terms._design import Values
from pymarkovnp.terms._factors import Category, Factor, Numeric, Smooth

# A product of factors: each one's name and, for a category, its (levels, columns) contrast.
Product = tuple[tuple[str, Array | None], ...]


@dataclass(frozen=True, eq=False)
class Effect:
    """The columns of one term."""

    name: str
    factors: tuple[str, ...]
    products: tuple[Product, ...]
    names: tuple[str, ...]
    order: Array  # of each column: 0, or n for a smooth's n-th wiggle
    curve: Array  # of each column: which copy of a smooth it belongs to, as there is one for each level of `by`

    def curve_name(self, curve: int) -> str:
        """The name of one copy of a smooth."""
        line = self.names[int(np.flatnonzero((self.curve == curve) & (self.order == 0))[0])]
        return line.replace(")[0]", ")", 1) if self.curve.any() else self.name

    def columns(self, by_factor: Mapping[str, Array], size: int) -> Array:
        """The raw columns, from each factor's own columns or codes."""
        blocks = []
        for product in self.products:
            block = np.ones((size, 1))
            for name, contrast in product:
                own = by_factor[name]
                if contrast is not None:  # the code -1, of an unknown level, takes the mean row
                    own = np.vstack([contrast, contrast.mean(axis=0)])[own]
                block = (own[:, :, None] * block[:, None, :]).reshape(size, -1)
            blocks.append(block)
        return np.hstack(blocks)


def evaluate_factors(factors: Mapping[str, Factor], values: Values, strict: bool = True) -> dict[str, Array]:
    """Each factor's columns, or its codes if it is a category."""
    return {
        name: factor.codes(values, strict) if isinstance(factor, Category) else factor.columns(values)
        for name, factor in factors.items()
    }


def _stand_ins(factors: Mapping[str, Factor], by_factor: Mapping[str, Array]) -> dict[str, object]:
    """One row of the right kind for each factor, from which patsy works out the coding."""
    rows: dict[str, object] = {}
    for name, factor in factors.items():
        if isinstance(factor, Category):
            labels = list(factor.levels.labels)
            rows[name] = patsy.builtins.C(np.array(labels[:1], dtype=object), factor.contrast, labels)
        else:
            rows[name] = np.zeros(1) if type(factor) is Numeric else by_factor[name][:1]
    return rows


def _effect(term: WrittenTerm, subterms: Sequence[patsy.SubtermInfo], names: Sequence[str], widths: dict) -> Effect:
    """Copy patsy's coding of one term. `widths` has each numeric factor's number of columns, negative if smooth."""
    products = []
    orders = []
    for subterm in subterms:
        contrasts = {factor.name(): coding.matrix for factor, coding in subterm.contrast_matrices.items()}
        product = tuple((factor.name(), contrasts.get(factor.name())) for factor in subterm.factors)
        order = np.zeros(1, np.intp)
        for name, contrast in product:
            width = widths[name] if contrast is None else contrast.shape[1]
            own = np.arange(-width) if width < 0 else np.zeros(width, np.intp)
            order = np.add.outer(own, order).ravel()
        products.append(product)
        orders.append(order)
    order = np.concatenate(orders)
    curve = np.array([np.count_nonzero(order[:column] == order[column]) for column in range(len(order))])
    return Effect(term.name, term.factors, tuple(products), tuple(names), order, curve)


def _with_constants(side: Sequence[WrittenTerm], factors: Mapping[str, Factor]) -> list[WrittenTerm]:
    """Add the term z for each ``s(x, by=z)`` with a numeric z. As in mgcv, that curve is z's whole coefficient."""
    present = {frozenset(term.factors) for term in side}
    terms = []
    for term in side:
        if frozenset(term.by) not in present and any(isinstance(factors[name], Numeric) for name in term.by):
            present.add(frozenset(term.by))
            terms.append(WrittenTerm(":".join(term.by), term.by))
        terms.append(term)
    return terms


def code_side(
    side: Sequence[WrittenTerm], factors: Mapping[str, Factor], by_factor: Mapping[str, Array]
) -> list[Effect]:
    """The effects of one right side, in the order written, with the reference levels that patsy would drop."""
    side = _with_constants(side, factors)
    terms = [patsy.Term([patsy.LookupFactor(name) for name in term.factors]) for term in side]
    rows = _stand_ins(factors, by_factor)
    try:
        (info,) = patsy.design_matrix_builders([terms], lambda: iter([rows]), patsy.EvalEnvironment([]))
    except (patsy.PatsyError, ValueError, TypeError) as error:
        raise DataError(f"The formula's terms cannot be coded: {getattr(error, 'message', error)}.") from error
    widths = {
        name: by_factor[name].shape[1] * (-1 if isinstance(factor, Smooth) else 1)
        for name, factor in factors.items()
        if not isinstance(factor, Category)
    }
    return [
        _effect(written, info.term_codings[term], info.column_names[info.term_slices[term]], widths)
        for written, term in zip(side, terms, strict=True)
        if info.term_codings[term]
    ]


@dataclass(frozen=True, eq=False)
class Columns:
    """The effects of all right sides, side by side."""

    factors: Mapping[str, Factor]
    effects: tuple[Effect, ...]

    @classmethod
    def intercept(cls) -> "Columns":
        """The one column of a model without covariates."""
        first = np.zeros(1, np.intp)
        return cls({}, (Effect(INTERCEPT, (), ((),), (INTERCEPT,), first, first),))

    @cached_property
    def slices(self) -> list[slice]:
        """Where each effect's columns are."""
        ends = np.cumsum([len(effect.names) for effect in self.effects]).tolist()
        return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

    @property
    def count(self) -> int:
        """The number of columns."""
        return self.slices[-1].stop

    def smooth_of(self, effect: Effect) -> Smooth | None:
        """The smooth factor of an effect, if it has one."""
        return next((f for name in effect.factors if isinstance(f := self.factors[name], Smooth)), None)

    def raw(self, by_factor: Mapping[str, Array], size: int) -> Array:
        """(rows, columns), from `evaluate_factors`."""
        return np.hstack([effect.columns(by_factor, size) for effect in self.effects])
