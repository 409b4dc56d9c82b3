"""The kernel and quotient estimates as a conditional law: a table of densities for each stratum."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.models.density._common import finite
from pymarkovnp.models.density._transition import StratumFit
from pymarkovnp.results.series._law import Law, NextValues, Route


@dataclass(frozen=True)
class TabledValues(NextValues):
    """The rows of the strata's tables."""

    fits: list[StratumFit | None]
    states: Array
    stratum: Array  # -1 for a state with no data near it

    @property
    def known(self) -> Array:
        return self.stratum >= 0

    def take(self, rows: Array) -> "TabledValues":
        return replace(self, states=self.states[rows], stratum=self.stratum[rows])

    def apply(self, function: Callable[[StratumFit, Array, Array], Array], values: Array) -> Array:
        """Call `function` with each stratum's fit, values and states."""
        result = np.full(len(values), np.nan)
        usable = ~np.isnan(values)
        for stratum, fit in enumerate(self.fits):
            rows = usable & (self.stratum == stratum)
            if fit and rows.any():
                result[rows] = function(fit, finite(values[rows]), self.states[rows])
        return result

    def pdf(self, y: Array) -> Array:
        return self.apply(lambda fit, y, x: fit.table.evaluate(y, x)[0], y)

    def logpdf(self, y: Array, j: int = 0) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self.pdf(y))

    def cdf(self, y: Array, j: int = 0) -> Array:
        return self.apply(lambda fit, y, x: fit.table.evaluate(y, x)[1], y)

    def quantile(self, q: Array, j: int = 0) -> Array:
        return self.apply(lambda fit, q, x: fit.table.quantile(q, x), q)

    def mean(self, j: int = 0) -> Array:
        return self.apply(lambda fit, _, x: fit.table.mean(x), np.zeros(len(self.stratum)))


@dataclass(frozen=True)
class TabledLaw(Law):
    """A fit for each stratum; None for one with too few data."""

    fits: list[StratumFit | None]

    def at(self, numeric: Array, stratum: Array) -> TabledValues:
        states = finite(numeric)
        near = np.zeros(len(states), dtype=bool)
        for number, fit in enumerate(self.fits):
            if fit:
                rows = stratum == number
                near[rows] = fit.near.holds(states[rows])
        return TabledValues(self.fits, states, np.where(near, stratum, -1))

    def has_strata(self, strata: Array) -> Array:
        return np.isin(strata, [number for number, fit in enumerate(self.fits) if fit])

    def walk(self, route: Route, count: int, rng: np.random.Generator) -> Array:
        from pymarkovnp.models.density._walk import table_arrays, walk_table

        uniforms = rng.random((count, route.steps, 2))
        paths = route.blank_paths(count)
        terms = route.lags[:, 1].copy(), route.covariates, route.support
        arrays = {}
        for stratum, first, end in route.stretches():
            fit = self.fits[stratum]
            assert fit is not None
            if stratum not in arrays:
                arrays[stratum] = table_arrays(fit.table, None if first else route.first_state)
            walk_table(paths[:, :, 0], uniforms, (first, end), terms, rng, *arrays[stratum])
        return paths[:, len(route.history) :]
