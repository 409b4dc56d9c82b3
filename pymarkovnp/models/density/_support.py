"""Confine a conditional law to an interval, by conditioning on it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.models.density._table import TINY
from pymarkovnp.results.series._law import Law, NextValues, Route, weighted_levels

_NEGLIGIBLE = 1e-9  # mass outside the support that cannot move a mean
_LEAST_MASS = 1e-12  # inside it; with less, the law sits at the nearer end
_MEAN_LEVELS = 48


@dataclass(frozen=True)
class ConfinedValues(NextValues):
    """Distributions given that the value lies in `support`."""

    free: NextValues
    support: tuple[float, float]

    @property
    def known(self) -> Array:
        return self.free.known

    def take(self, rows: Array) -> "ConfinedValues":
        return replace(self, free=self.free.take(rows))

    @cached_property
    def _below_and_inside(self) -> tuple[Array, Array]:
        below, up_to_top = (self.free.cdf(np.full(len(self.known), end)) for end in self.support)
        return below, np.maximum(up_to_top - below, TINY)

    def logpdf(self, y: Array, j: int = 0) -> Array:
        low, high = self.support
        inside = np.maximum(self._below_and_inside[1], _LEAST_MASS)
        return self.free.logpdf(y) - np.log(inside) + np.where((y < low) | (y > high), -np.inf, 0)

    def cdf(self, y: Array, j: int = 0) -> Array:
        below, inside = self._below_and_inside
        shares = ((self.free.cdf(y) - below) / inside).clip(0, 1)
        is_past = (y >= self.support[1]) | ((y >= self.support[0]) & (below > 1 - _LEAST_MASS))
        return np.where(is_past & self.known, 1.0, shares)

    def quantile(self, q: Array, j: int = 0) -> Array:
        below, inside = self._below_and_inside
        return self.free.quantile(np.minimum(below + q * inside, 1)).clip(*self.support)

    def mean(self, j: int = 0) -> Array:
        """The free mean, plus the mean change that confining makes to a quantile."""
        means = self.free.mean()
        rows = np.flatnonzero(self._below_and_inside[1] < 1 - _NEGLIGIBLE)
        if len(rows):
            cut = self.take(rows)
            for level, weight in weighted_levels(_MEAN_LEVELS):
                levels = np.full(len(rows), level)
                means[rows] += weight * (cut.quantile(levels) - cut.free.quantile(levels))
        return means.clip(*self.support)


@dataclass(frozen=True)
class ConfinedLaw(Law):
    """A law whose values stay in `support`."""

    free: Law
    support: tuple[float, float]

    @property
    def extrapolates(self) -> bool:
        return self.free.extrapolates

    def has_strata(self, strata: Array) -> Array:
        return self.free.has_strata(strata)

    def at(self, numeric: Array, stratum: Array) -> ConfinedValues:
        return ConfinedValues(self.free.at(numeric, stratum), self.support)

    def along(self, numeric: Array, stratum: Array, y: Array, subject: Array) -> ConfinedValues:
        return ConfinedValues(self.free.along(numeric, stratum, y, subject), self.support)

    def first_step(self, route: Route) -> ConfinedValues:
        return ConfinedValues(self.free.first_step(route), self.support)

    def walk(self, route: Route, count: int, rng: np.random.Generator) -> Array:
        return self.free.walk(replace(route, support=self.support), count, rng)

    def outlook(self, route: Route, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        return self.free.outlook(replace(route, support=self.support), count, rng)


def confined(law: Law, support: tuple[float, float]) -> Law:
    """`law` on `support`, which may be the whole line."""
    return law if np.isinf(support).all() else ConfinedLaw(law, support)
