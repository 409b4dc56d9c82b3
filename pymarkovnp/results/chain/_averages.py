"""Averages over a population of points (standardisation), with their sampling law."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._groups import combine
from pymarkovnp._types import Array, At
from pymarkovnp.results.chain._surface import Linearised, Local, Measure, RateSurface
from pymarkovnp.terms._covariates import Points

_INFLUENCES = 2**24  # numbers kept for the correlations between points
_FEWEST_GROUPS = 500
NO_LENGTH = 1e-150

EVERYONE = Points(pd.DataFrame(index=range(1)), np.zeros((1, 0)), np.zeros(1, np.intp))  # heads an average


@dataclass(frozen=True, eq=False)
class Population:
    """Distinct points, and the share of the rows that each stands for."""

    points: Points
    weight: Array

    @classmethod
    def of(cls, surface: RateSurface, at: At) -> "Population":
        """The rows of `at`."""
        if at is None and surface.setting.design.variables:
            raise DataError("average=True needs the population to average over. Give a DataFrame with a row for each.")
        points, point = distinct_points(surface.setting.design.points(at))
        return cls(points, np.bincount(point) / len(point))


def distinct_points(points: Points) -> tuple[Points, Array]:
    """The distinct ones among some points, and which of them each is."""
    point, example = combine([pd.factorize(column)[0] for _, column in points.frame.items()], len(points))
    return points.take(example), point


def influence_groups(n_points: int, n_moves: int) -> int:
    """Into how many groups the subjects' influences on some points may be summed."""
    return max(_INFLUENCES // (n_points * n_moves), _FEWEST_GROUPS)


def weighted_sums(weights: Array, values: Array) -> Array:
    """`weights` @ `values` over the first axis, where a weight of 0 ignores even an infinite or missing value."""
    return np.array([np.tensordot(row[row > 0], values[row > 0], 1) for row in weights])


def pool(surface: RateSurface, parts: Iterable[Local], measure: Measure, weights: Array) -> Linearised:
    """The law of some averages of a measure, with (averages, points) `weights`. The parts must have influences."""
    value: Array | float = 0.0
    shift: Array | float = 0.0
    pieces = []
    for part in parts:
        found = part.follow(measure)
        share = weights[:, part.rows]
        assert found.terms is not None
        lengths = np.maximum(np.linalg.norm(found.terms, axis=1), NO_LENGTH)
        pieces.append(weighted_sums(share, found.terms * (found.error / lengths)[:, None]))
        value = value + weighted_sums(share, found.value)
        shift = shift + weighted_sums(share, found.shift)
    terms = np.concatenate(pieces, axis=1) if surface.independent_parts else np.sum(pieces, axis=0)
    return Linearised(np.asarray(value), np.asarray(shift), np.linalg.norm(terms, axis=1), terms)
