"""The difference between what lies ahead of two points, or of two populations."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_choice
from pymarkovnp._errors import DataError, warn
from pymarkovnp._types import Array, At
from pymarkovnp.inference._bands import normal_critical
from pymarkovnp.report._test_result import TestResult, untestable
from pymarkovnp.results.chain._averages import NO_LENGTH, Population, influence_groups, pool, weighted_sums
from pymarkovnp.results.chain._frames import with_limits
from pymarkovnp.results.chain._matrices import entry_sizes, transitions
from pymarkovnp.results.chain._occupancy import time_in_states
from pymarkovnp.results.chain._setting import Horizons
from pymarkovnp.results.chain._surface import Linearised, Local, RateSurface

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

TEST_NAME = "Joint test of the contrast"


@dataclass(frozen=True, eq=False)
class Contrast:
    """P(a) − P(b) at a horizon, or the same difference in the times in each state.

    Attributes
    ----------
    table : DataFrame
        ``from_state``, ``to_state`` (or ``state``, for times),
        and the difference's ``estimate``, ``lower`` and ``upper``.
    test : TestResult
        The joint χ² test that the two chains are the same.
    description : str
        The two points and the horizon, in words.
    """

    table: pd.DataFrame
    test: TestResult
    description: str

    def summary(self) -> "Summary":
        """Report the differences and the test.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Prints as text, and has ``as_html()`` and ``as_latex()``.
        """
        from pymarkovnp.report._summary import make_summary

        title = "Contrast of " + ("times in each state" if "state" in self.table else "transition matrices")
        facts = [("Difference", self.description)]
        return make_summary(title, facts, [("Estimates", self.table)], [self.test])


def _difference_limits(found: Linearised, own: Array) -> Array:
    """Combine the two sides' `own` (2, 2, entries) limits, by Newcombe's method with their correlation."""
    assert found.terms is not None
    centre = np.clip(found.value + found.shift, own[0], own[1])
    below = centre - own[0]
    above = own[1] - centre
    unit = found.terms / np.maximum(found.error, NO_LENGTH)[:, None]
    correlation = np.sum(unit[0] * unit[1], axis=0).clip(-1, 1)

    def reach(one: Array, other: Array) -> Array:
        return np.sqrt(np.maximum(one**2 + other**2 - 2 * correlation * one * other, 0))

    difference = centre[0] - centre[1]
    return np.array([difference - reach(below[0], above[1]), difference + reach(above[0], below[1])])


def _probability_limits(
    surface: RateSurface, parts: list[Local], found: Linearised, steps: float, critical: Any
) -> Array:
    """The limits for the transition probabilities at two single points."""
    exposure = np.empty((2, len(surface.setting.states)))
    for part in parts:
        exposure[part.rows] = part.uncertainty.exposure
    sizes = entry_sizes(surface.setting.chain, exposure, np.array([steps]))
    own = surface.interval(found.value, found.shift, found.error, sizes, critical, True, hold=False)
    return np.where(np.isinf(sizes[0]), 0, _difference_limits(found, np.array(own))).clip(-1, 1)


def _sides(surface: RateSurface, a: At, b: At, average: bool) -> tuple[list[Population], list[str]]:
    """The two sides, and their names."""
    if not surface.setting.design.variables:
        raise DataError("contrast() compares two values of the covariates, and the formula has none. Add one.")
    if average:
        return [Population.of(surface, a), Population.of(surface, b)], ["the rows of a", "the rows of b"]
    one = surface.points(a)
    two = surface.points(b)
    if len(one) != 1 or len(two) != 1:
        raise DataError(
            f"a and b must each be one point, but have {len(one)} and {len(two)}. Give single values, "
            "or compare the means over their rows with average=True."
        )
    return [Population(one, np.ones(1)), Population(two, np.ones(1))], [one.describe(), two.describe()]


def contrast(surface: RateSurface, a: At, b: At, horizon: Any, alpha: float, average: bool, which: str) -> Contrast:
    """See `ChainResults.contrast`."""
    check_choice("which", which, ("probability", "time"))
    setting = surface.setting
    critical = surface.widened(normal_critical(alpha))
    steps = setting.horizon(horizon, endless=which == "time")
    lone = Horizons(np.array([steps]), None)
    quantity = time_in_states(setting, lone, 0.0) if which == "time" else transitions(surface, lone)
    (one, two), (first, second) = _sides(surface, a, b, average)
    points = one.points.then(two.points)
    weights = np.array([np.append(one.weight, 0 * two.weight), np.append(0 * one.weight, two.weight)])
    sides = weighted_sums(weights, quantity.estimate(surface.values(points), weights.mean(axis=0) if average else None))

    null = f"The chain is the same{', on average,' if average else ''} at {first} as at {second}."
    groups = influence_groups(2 * len(points), setting.chain.n_moves)  # each side gets a copy of the terms
    parts = list(surface.contrast_uncertainty(points, groups))
    with np.errstate(invalid="ignore"):  # two endless times have no difference
        estimate = sides[0] - sides[1]
        if sum(len(part.rows) for part in parts) < len(points):
            limits = np.full((2, len(estimate)), np.nan)
            test = untestable(TEST_NAME, null, "A point has no data near it.")
        else:
            found = pool(surface, parts, quantity.measure, weights)
            if average or which == "time":
                limits = _difference_limits(found, quantity.limits(found, critical))
            else:
                limits = _probability_limits(surface, parts, found, steps, critical)
            test = surface.same_rates_test(points, weights, steps, null, parts)
    if np.isnan(test.pvalue):
        warn(f"The contrast cannot be tested. {test.notes[0]}")
    table = pd.DataFrame(quantity.keys | with_limits(estimate, limits))
    sign = "T" if which == "time" else "P"
    description = f"{sign}({first}) - {sign}({second}) at horizon {steps:g}, with {100 * (1 - alpha):g}% intervals"
    return Contrast(table[~np.isinf(sides).all(axis=0)].reset_index(drop=True), test, description)
