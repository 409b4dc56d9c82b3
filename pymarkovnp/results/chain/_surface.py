"""The rate surface: a fit as a function of the covariates. Every result of a finite chain is written on it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_memory
from pymarkovnp._errors import NoDataWarning, warn
from pymarkovnp._types import Array, At
from pymarkovnp.data._labels import show
from pymarkovnp.estimate._uncertainty import Uncertainty
from pymarkovnp.inference._intervals import delta_method
from pymarkovnp.report._test_result import TestResult
from pymarkovnp.results.chain._course import Course, SteadyParameters
from pymarkovnp.results.chain._setting import DesignType, Setting
from pymarkovnp.terms._covariates import Points

_COPIES = 12  # of each point's matrix, that a result holds while it is made

# From a course to the dual, of shape (points, 1 + D, quantities), of something to report.
Measure = Callable[[Course], Array]


@dataclass(frozen=True)
class Values:
    """The estimates at some points."""

    points: Points
    matrix: Array  # (points, S, S): generators, or one-step matrices; finite even where not known
    known: Array  # (points, S): whether there are data behind each row
    course: Course


@dataclass(frozen=True)
class Linearised:
    """The sampling law of some (points, quantities)."""

    value: Array
    shift: Array  # which removes the smoothing bias
    error: Array
    terms: Array | None  # (points, groups, quantities): independent terms, for the correlations, if asked for


@dataclass(frozen=True)
class Local:
    """The parameters on which intervals are centred at some points, with their uncertainty."""

    rows: Array  # positions among the points
    course: SteadyParameters
    mass: Array  # (points, S): the transitions from each state that stand behind them
    uncertainty: Uncertainty

    @property
    def theta(self) -> Array:
        """(points, moves)."""
        return self.course.theta

    def follow(self, measure: Measure) -> Linearised:
        """Linearise something that depends on the rates ahead."""
        dual = measure(self.course)
        jacobian = dual[:, 1:].transpose(0, 2, 1)
        influence = self.uncertainty.influence
        terms = None if influence is None else influence.transpose(1, 0, 2) @ dual[:, 1:]
        return Linearised(dual[:, 0], *delta_method(jacobian, self.uncertainty), terms)


class RateSurface(ABC, Generic[DesignType]):
    """Gives the rates, and how sure they are, at any covariates."""

    setting: Setting[DesignType]
    independent_parts: bool  # whether the errors of different `Local` parts are independent, and not the same terms

    @property
    def regularization(self) -> str:
        """How the logarithm of a one-step matrix is made a generator."""
        return "weighted"

    def points(self, at: At) -> Points:
        """Read `at`."""
        points = self.setting.design.points(at)
        numbers = _COPIES * len(points) * len(self.setting.states) ** 2
        check_memory(numbers, f"Matrices at {len(points):,} points", "Use fewer points at a time.")
        return points

    @abstractmethod
    def values(self, points: Points) -> Values:
        """The estimates, with warnings for those that are missing or doubtful."""

    def checked_values(self, points: Points) -> Values:
        """The same, for a result that the user asked for, with any further warnings."""
        return self.values(points)

    def at(self, at: At) -> Values:
        """Read `at`, and estimate there."""
        return self.checked_values(self.points(at))

    @abstractmethod
    def uncertainty(self, points: Points, groups: int = 0) -> Iterator[Local]:
        """The points that have data, in parts. With `groups`, influences are kept, in about that many at most."""

    def band_uncertainty(self, points: Points, groups: int) -> Iterator[Local]:
        """The same, with a whole curve in each part. A point may come twice, and its band then spans both."""
        return self.uncertainty(points, groups)

    def contrast_uncertainty(self, points: Points, groups: int) -> Iterator[Local]:
        """The same, for a difference between points."""
        return self.uncertainty(points, groups)

    @abstractmethod
    def interval(
        self,
        value: Array,
        shift: Array,
        error: Array,
        size: Array,
        critical: Array | float,
        bounded: bool,
        hold: bool = True,
    ) -> tuple[Array, Array]:
        """Limits for a rate, or for a probability if `bounded`, behind which stand at least `size` observations.

        Unless `hold`, they need not hold `value`.
        """

    def widened(self, critical: Array | float) -> Array | float:
        """A normal critical value, widened for the uncertainty of the variance."""
        return critical

    def plain_limits(self, values: Values, estimate: Array, horizon: Array, critical: float) -> Array | None:
        """(2, *estimate.shape) limits of transition probabilities, if there is a special way to them."""
        return None

    @abstractmethod
    def same_rates_test(
        self, points: Points, weights: Array, horizon: float, null: str, parts: list[Local]
    ) -> TestResult:
        """Test that two averages of the points, with these (2, points) weights, have the same rates."""

    def covariates_later(self, frame: pd.DataFrame, elapsed: Array) -> pd.DataFrame:
        """Rows of covariates, each a time later."""
        return frame

    def warn_of_unknown(self, points: Points, known: Array) -> None:
        """Warn of the points, and the states at them, that have no data."""
        if (empty := ~known.any(axis=1)).any():
            warn(f"There are no data to estimate from{points.where(empty)}, so the result there is NaN.", NoDataWarning)
        if (thin := ~known.all(axis=1) & ~empty).any():
            states = show(self.setting.states.take(np.flatnonzero(~known[thin].all(axis=0))).tolist())
            warn(f"No transition starts in state {states}{points.where(thin)}, so its row is NaN.", NoDataWarning)
