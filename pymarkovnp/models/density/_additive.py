"""The additive fit as a conditional law."""

from dataclasses import dataclass, replace

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.models.density._additive_fit import AdditiveFit, Spread
from pymarkovnp.models.density._common import FARTHEST, finite
from pymarkovnp.models.density._quasi import scale_of
from pymarkovnp.models.density._residuals import BODY, ResidualLaw, stretched, unstretched
from pymarkovnp.models.density._volatility import MEMORIES, log_sizes, recent_sizes
from pymarkovnp.results.series._law import Law, NextValues, Route

_MOST_RANGES = 100  # of the data; a state that is given further out than this must be in the wrong units


@dataclass(frozen=True)
class ScaledValues(NextValues):
    """One law of the residuals, shifted and scaled for each state."""

    residuals: ResidualLaw
    location: Array
    scale: Array
    tail_scale: float

    @property
    def known(self) -> Array:
        return ~np.isnan(self.location)

    def take(self, rows: Array) -> "ScaledValues":
        return replace(self, location=self.location[rows], scale=self.scale[rows])

    def standardised(self, y: Array) -> Array:
        """The residuals that these values would leave."""
        with np.errstate(over="ignore"):
            return finite(unstretched(y - self.location, self.scale, self.tail_scale))

    def logpdf(self, y: Array, j: int = 0) -> Array:
        z = self.standardised(y)
        slope = np.where(np.abs(z) > BODY, np.minimum(self.scale, self.tail_scale), self.scale)
        return self.residuals.logpdf(z) - np.log(slope)

    def cdf(self, y: Array, j: int = 0) -> Array:
        return self.residuals.cdf(self.standardised(y))

    def quantile(self, q: Array, j: int = 0) -> Array:
        return self.location + stretched(self.residuals.quantile(q), self.scale, self.tail_scale)

    def mean(self, j: int = 0) -> Array:
        body = self.residuals.body_mean
        return (
            self.location + self.scale * body + np.minimum(self.scale, self.tail_scale) * (self.residuals.mean - body)
        )


@dataclass(frozen=True)
class AdditiveLaw(Law):
    """From a state alone, the law is averaged over calm and stormy spells. Along a record, it follows them."""

    fit: AdditiveFit

    @property
    def extrapolates(self) -> bool:
        return True

    def at(self, numeric: Array, stratum: Array) -> ScaledValues:
        regressors = self.fit.regressors
        low, high = regressors.centre + regressors.unit * regressors.extent
        reach = _MOST_RANGES * np.maximum(high - low, regressors.unit)
        is_absurd = ((numeric < low - reach) | (numeric > high + reach)).any(axis=1)
        return self.anywhere(numeric, np.where(is_absurd, -1, stratum))

    def anywhere(self, numeric: Array, stratum: Array) -> ScaledValues:
        """The distributions from states that are known to be real, however far out they lie."""
        fit = self.fit
        states = finite(numeric)
        location = np.where(stratum >= 0, fit.origin + fit.unit * fit.location(states, stratum), np.nan)
        scale = fit.unit * np.minimum(scale_of(fit.spread.log_scale(states, stratum)), fit.spread.ceiling)
        return ScaledValues(fit.spread.residuals, location, scale, fit.unit * fit.spread.tail_scale)

    def _following(self, values: ScaledValues, numeric: Array, stratum: Array, means: Array) -> ScaledValues:
        """`values` with the scale that these running means of the residuals' size give."""
        volatility = self.fit.volatility
        assert volatility is not None
        log_scale = volatility.spread.log_scale(finite(numeric), stratum) + log_sizes(means) @ volatility.powers
        scale = np.minimum(scale_of(log_scale), volatility.spread.ceiling)
        return ScaledValues(
            volatility.spread.residuals,
            values.location,
            self.fit.unit * scale,
            self.fit.unit * volatility.spread.tail_scale,
        )

    def along(self, numeric: Array, stratum: Array, y: Array, subject: Array) -> ScaledValues:
        values = self.anywhere(numeric, stratum)
        if self.fit.volatility is None:
            return values
        sizes = np.abs(y - values.location) / (values.scale * self.fit.volatility.typical_size)
        means = recent_sizes(np.nan_to_num(sizes, nan=1.0), subject)[:-1]
        return self._following(values, numeric, stratum, means)

    def first_step(self, route: Route) -> ScaledValues:
        from_state = self.anywhere if route.continues_record else self.at
        values = from_state(route.first_state, route.strata[:1])
        if self.fit.volatility is None or not route.continues_record:
            return values
        return self._following(values, route.first_state, route.strata[:1], self.fit.volatility.latest[None])

    def _walk(self, route: Route, levels: Array) -> Array:
        from pymarkovnp.models.density._walk import walk_additive

        fit = self.fit

        def arrays(spread: Spread) -> tuple:
            law = spread.residuals.values, spread.residuals.cumulative, fit.unit * spread.tail_scale
            return spread.log_scale, spread.ceiling, law

        calm = np.ones(len(MEMORIES))
        if fit.volatility is None:
            volatility = route.steps, calm, calm, 1.0, *arrays(fit.spread)
        else:
            known = fit.volatility
            first_following, means = (0, known.latest) if route.continues_record else (1, calm)
            volatility = first_following, means, known.powers, known.typical_size, *arrays(known.spread)
        support = max(route.support[0], -FARTHEST), min(route.support[1], FARTHEST)
        terms = route.lags[:, 1].copy(), route.covariates, route.strata, support
        location = fit.origin, fit.unit, fit.location
        paths = route.blank_paths(len(levels))[:, :, 0].copy()
        walk_additive(paths, levels, terms, location, arrays(fit.spread), volatility)
        return paths[:, len(route.history) :, None]

    def walk(self, route: Route, count: int, rng: np.random.Generator) -> Array:
        return self._walk(route, rng.random((count, route.steps)))

    def outlook(self, route: Route, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Each step deals out the same even levels afresh, which removes most of the simulation's error."""
        levels = np.tile((np.arange(count)[:, None] + 0.5) / count, route.steps)
        paths = self._walk(route, rng.permuted(levels, axis=0))
        return paths.mean(axis=0), paths
