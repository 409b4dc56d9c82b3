"""A quantity that lies ahead of some points, as a tidy frame with pointwise intervals or as their average."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymarkovnp._errors import NoDataWarning, warn
from pymarkovnp._types import Array, At
from pymarkovnp.chain._chain import MAX_MOVES, Chain
from pymarkovnp.inference._bands import normal_critical
from pymarkovnp.inference._intervals import transformed_interval
from pymarkovnp.results.chain._averages import EVERYONE, Population, influence_groups, pool, weighted_sums
from pymarkovnp.results.chain._frames import tidy, with_limits
from pymarkovnp.results.chain._surface import Linearised, Measure, RateSurface, Values


@dataclass(frozen=True, eq=False)
class Quantity:
    """Something to report, with an entry for each of its `keys`."""

    keys: dict[str, pd.Index]
    measure: Measure
    top: Array | float  # the most that each entry can be; the least is 0
    # From the values at some points, and their weights if they are to be averaged, to (points, entries) estimates.
    estimate: Callable[[Values, Array | None], Array]

    def limits(self, found: Linearised, critical: Array | float) -> Array:
        """(2, points, entries)."""
        return np.array(transformed_interval(found.value + found.shift, found.error, critical, self.top))


def too_many_moves(chain: Chain) -> bool:
    """Whether intervals are out of reach, with a warning if so."""
    if chain.n_moves > MAX_MOVES:
        warn(f"Intervals are limited to {MAX_MOVES:,} possible moves, so lower and upper are NaN.", NoDataWarning)
    return chain.n_moves > MAX_MOVES


def at_each_point(surface: RateSurface, values: Values, quantity: Quantity, alpha: float) -> pd.DataFrame:
    """The quantity at each point."""
    critical = surface.widened(normal_critical(alpha))
    estimate = quantity.estimate(values, None)
    limits = np.full((2, *estimate.shape), np.nan)
    for part in () if too_many_moves(surface.setting.chain) else surface.uncertainty(values.points):
        limits[:, part.rows] = quantity.limits(part.follow(quantity.measure), critical)
    return tidy(values.points, quantity.keys, with_limits(estimate, limits))


def on_average(surface: RateSurface, at: At, quantity: Quantity, alpha: float) -> pd.DataFrame:
    """The quantity's mean over the rows of `at`, which are taken as fixed."""
    critical = surface.widened(normal_critical(alpha))
    chain = surface.setting.chain
    population = Population.of(surface, at)
    points = population.points
    weights = population.weight[None]
    estimate = weighted_sums(weights, quantity.estimate(surface.checked_values(points), population.weight))
    limits = np.full((2, *estimate.shape), np.nan)
    if not np.isnan(estimate).all() and not too_many_moves(chain):
        parts = surface.uncertainty(points, influence_groups(len(points), chain.n_moves))
        limits = quantity.limits(pool(surface, parts, quantity.measure, weights), critical)
    return tidy(EVERYONE, quantity.keys, with_limits(estimate, limits))


def report(surface: RateSurface, at: At, quantity: Quantity, alpha: float, average: bool = False) -> pd.DataFrame:
    """The quantity at each point, or its mean over them."""
    return (
        on_average(surface, at, quantity, alpha) if average else at_each_point(surface, surface.at(at), quantity, alpha)
    )
