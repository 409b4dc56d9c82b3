"""Outputs that are sums of terms, such as the log rates of a chain's moves: their coefficients, and the prior.

The fit works on standardised columns, so that one prior suits all of them, and so that it does not depend on units,
origins or reference levels. `Structure.to_raw` turns its coefficients into those of the columns as written.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymarkovnp._groups import combine
from pymarkovnp._types import Array
from pymarkovnp.estimate._penalised import Hyperprior, Prior
from pymarkovnp.estimate._predictor import Predictor
from pymarkovnp.terms._columns import Columns, Effect, evaluate_factors
from pymarkovnp.terms._design import Values
from pymarkovnp.terms._factors import Category

FLAT = 1e4  # a prior deviation that only settles what the data leave wholly open
_ALIASED = 1e-12  # the share of a column's square below which it is taken to be made of the others
_UNPOOLED = Hyperprior(typical=0.3, family_spread=30.0, block_spread=1e-3)  # as good as the marginal likelihood alone


@dataclass(frozen=True)
class Group:
    """One effect's coefficients for the outputs that share them."""

    effect: int
    outputs: Array
    coefficients: Array


def _absorbs(lower: Array, higher: Array) -> bool:
    """Whether an effect with the owners `lower` can take up any change in one with the owners `higher`."""
    used = higher >= 0
    if (lower[used] < 0).any():
        return False
    return all(len(set(higher[lower == owner])) == 1 for owner in lower[used])


def _whitening(columns: Array, weight: Array, sizes: Array) -> Array:
    """The symmetric map that gives `columns` weighted squares of 1 and products of 0. Aliased directions stay 0."""
    scaled = columns / sizes
    values, vectors = np.linalg.eigh((scaled.T * weight) @ scaled)
    stretch = np.where(values > _ALIASED, np.maximum(values, _ALIASED) ** -0.5, 1)
    return (vectors * stretch) @ vectors.T / sizes[:, None]


def _level_weights(columns: Columns, effect: Effect, by_factor: Mapping[str, Array], size: int) -> Array:
    """Weights under which each combination of an effect's levels counts alike, so that a rare level is not special."""
    codes = [by_factor[name] for name in effect.factors if isinstance(columns.factors[name], Category)]
    cell = combine(codes, size)[0]
    counts = np.bincount(cell)
    return 1 / (counts[cell] * len(counts))


def standardise(columns: Columns, owner: Array, by_factor: Mapping[str, Array], raw: Array) -> Array:
    """The (columns, columns) map from raw columns to standardised ones. A smooth's wiggles are so already.

    Each effect is cleared of those that it contains, as an interaction does its main effects and every term the
    intercept, provided that their coefficients can make up for that.
    """
    transform = np.eye(columns.count)
    plain = [
        np.arange(part.start, part.stop)[e.order == 0] for e, part in zip(columns.effects, columns.slices, strict=True)
    ]
    by_size = sorted(range(len(plain)), key=lambda e: len(columns.effects[e].factors))
    for e in by_size:
        effect = columns.effects[e]
        own = plain[e]
        if not effect.factors:
            continue
        lower = [
            plain[other]
            for other, contained in enumerate(columns.effects)
            if set(contained.factors) < set(effect.factors) and _absorbs(owner[:, other], owner[:, e])
        ]
        basis = transform[:, np.concatenate([np.zeros(0, np.intp), *lower])]
        known = raw @ basis
        weight = _level_weights(columns, effect, by_factor, len(raw))
        root = np.sqrt(weight)[:, None]
        balanced = raw[:, own] - known @ np.linalg.lstsq(root * known, root * raw[:, own])[0]
        sizes = np.sqrt(weight @ balanced**2 + _ALIASED * (weight @ raw[:, own] ** 2))
        cleared = transform[:, own] - basis @ np.linalg.lstsq(known, raw[:, own])[0]
        transform[:, own] = cleared @ _whitening(balanced, weight, np.where(sizes > 0, sizes, 1))
    return transform


@dataclass(frozen=True, eq=False)
class Structure:
    """Which effects each output has, and which outputs share their coefficients."""

    columns: Columns
    owner: Array  # (outputs, effects): outputs with one owner share the effect; -1 for those that lack it
    transform: Array  # from `standardise`
    n_extras: int = 0

    def design(self, values: Values, size: int, strict: bool = True) -> Array:
        """(rows, columns): the standardised columns."""
        return self.columns.raw(evaluate_factors(self.columns.factors, values, strict), size) @ self.transform

    @cached_property
    def groups(self) -> list[Group]:
        """The coefficients, by effect and then by the first output that has them."""
        groups = []
        used = 0
        for e, effect in enumerate(self.columns.effects):
            owners = self.owner[:, e]
            for owner in dict.fromkeys(owners[owners >= 0]):
                groups.append(Group(e, np.flatnonzero(owners == owner), used + np.arange(len(effect.names))))
                used += len(effect.names)
        return groups

    def effect_of(self, group: Group) -> Effect:
        """The effect that some coefficients belong to."""
        return self.columns.effects[group.effect]

    def curves(self) -> Iterator[tuple[Group, int, Array]]:
        """For each copy of each smooth: its group, which copy it is, and its coefficients, the line's first."""
        for group in self.groups:
            effect = self.effect_of(group)
            for curve in np.unique(effect.curve) if self.columns.smooth_of(effect) else ():
                yield group, int(curve), group.coefficients[effect.curve == curve]

    @cached_property
    def predictor(self) -> Predictor:
        """Which coefficient fills each slot."""
        index = np.full((len(self.owner), self.columns.count), -1)
        for group in self.groups:
            index[group.outputs, self.columns.slices[group.effect]] = group.coefficients
        return Predictor(index, self.n_extras)

    @cached_property
    def to_raw(self) -> Array:
        """The square map from the fit's coefficients to those of the raw columns."""
        index = self.predictor.index
        matrix = np.eye(self.predictor.size)
        for group in self.groups:
            slots = index[group.outputs[0]]
            filled = slots >= 0
            matrix[group.coefficients] = 0
            matrix[np.ix_(group.coefficients, slots[filled])] = self.transform[
                self.columns.slices[group.effect], filled
            ]
        return matrix

    def _by_coefficient(self, values: list[Array], extra: float) -> Array:
        return np.concatenate([*values, np.full(self.n_extras, extra)])

    @cached_property
    def order(self) -> Array:
        """For each coefficient: n for a smooth's n-th wiggle, and otherwise 0."""
        return self._by_coefficient([self.effect_of(group).order for group in self.groups], 0).astype(np.intp)

    @cached_property
    def is_intercept(self) -> Array:
        """Mark the intercepts."""
        marks = [np.full(len(group.coefficients), not self.effect_of(group).factors) for group in self.groups]
        return self._by_coefficient(marks, 0).astype(bool)

    @cached_property
    def shape(self) -> Array:
        """Each coefficient's prior deviation, if a term's plain columns together, or a first wiggle, have 1."""
        shapes = []
        for group in self.groups:
            effect = self.effect_of(group)
            smooth = self.columns.smooth_of(effect)
            wiggles = np.zeros(0) if smooth is None or smooth.wiggles is None else smooth.wiggles.deviations
            plain = 1.0 if smooth else len(effect.names) ** -0.5
            shapes.append(np.append(plain, wiggles)[effect.order])
        return self._by_coefficient(shapes, 1.0)

    def prior(self, centre: Array, fixed: Array, shrinkage: Hyperprior | None) -> Prior:
        """The prior about `centre`, with the deviations `fixed` for the coefficients whose own are not learnt.

        With `shrinkage`, those are only the intercepts and the extras, and each effect's plain columns and its
        wiggles form two families over the outputs. Without it, only wiggles are learnt, each curve's alone.
        """
        block = np.full(self.predictor.size, -1)
        families: list[tuple[int, ...]] = []
        for group in self.groups:
            effect = self.effect_of(group)
            if shrinkage is not None and effect.factors:
                block[group.coefficients[effect.order == 0]] = len(families)
                families.append((group.effect,))
        for group, _, coefficients in self.curves():
            if len(coefficients) > 1:
                block[coefficients[1:]] = len(families)
                families.append((group.effect, -1 if shrinkage is not None else len(families)))
        numbers = {family: number for number, family in enumerate(dict.fromkeys(families))}
        family = np.array([numbers[key] for key in families], dtype=np.intp)
        return Prior(centre, np.where(block >= 0, self.shape, fixed), block, family, shrinkage or _UNPOOLED)
