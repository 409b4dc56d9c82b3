"""A costly smooth function at many points, from its exact values at a few of them.

The points' bounding box is halved until a polynomial fits the exact values within each part. Those "anchors" are about
twice as many as its coefficients, and lie where a polynomial of that many coefficients would best be pinned down, so
that the residuals show the error throughout the part. Anchors are themselves among the points. A function with jumps
or kinks therefore ends up evaluated exactly near them, and nothing is ever evaluated twice.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numpy.polynomial.chebyshev import chebvander

from pymarkovnp._groups import combine, thinned
from pymarkovnp._threads import slices
from pymarkovnp._types import Array

FEW_POINTS = 200  # no more than these are all evaluated exactly

_COEFFICIENTS = (10, 40, 80, 120)  # of a part's polynomial, in one, two, three, and more dimensions
_ANCHORS_PER_COEFFICIENT = 1.8
_WORTH_TRYING = 1.5  # a part with fewer points for each anchor is evaluated exactly
_WIDEST_PART = 6.0  # in scales; no polynomial would do over more
_POLE_DISTANCE = 2.0  # in scales: about how near the real axis a kernel estimate has its poles
_CANDIDATES = 3000  # points among which a part's anchors are chosen
_MOST_LEVERAGE = 2.0  # a point with more lies outside the anchors, and is left for a smaller part
_UNDETERMINED = 1e-9  # of the largest singular value
_POINTS_AT_ONCE = 20_000

# From (points, dimensions) to (points, values). A value may be NaN.
Function = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class _Part:
    """Some points in their bounding box. They are measured in scales."""

    rows: Array
    points: Array

    @property
    def widths(self) -> Array:
        return np.ptp(self.points, axis=0)

    @property
    def n_coefficients(self) -> int:
        return _COEFFICIENTS[int(np.clip(np.count_nonzero(self.widths), 1, len(_COEFFICIENTS))) - 1]

    @property
    def n_anchors(self) -> int:
        return int(_ANCHORS_PER_COEFFICIENT * self.n_coefficients)

    def halves(self) -> list["_Part"]:
        along = self.points[:, self.widths.argmax()]
        is_low = along - along.min() < np.ptp(along) / 2
        return [_Part(self.rows[half], self.points[half]) for half in (is_low, ~is_low)]

    def basis(self, count: int) -> Function:
        """At most so many products of Chebyshev polynomials: those whose coefficients should be the largest."""
        low = self.points.min(axis=0)
        widths = self.widths
        varying = np.flatnonzero(widths)
        degrees = np.zeros((1, 0), np.intp)
        for number, k in enumerate(varying, 1):
            own = np.arange(min(count, len(np.unique(self.points[:, k]))))
            degrees = np.column_stack([np.repeat(degrees, len(own), axis=0), np.tile(own, len(degrees))])
            decay = np.arcsinh(2 * _POLE_DISTANCE / widths[varying[:number]])  # of a log coefficient, per degree
            degrees = degrees[np.argsort(degrees @ decay, kind="stable")[:count]]

        def at(points: Array) -> Array:
            columns = np.ones((len(points), len(degrees)))
            for k, own in zip(varying, degrees.T, strict=True):
                columns *= chebvander(2 * (points[:, k] - low[k]) / widths[k] - 1, own.max())[:, own]
            return columns

        return at

    def anchors(self) -> Array:
        """The rows to evaluate: those that a pivoted QR factorisation picks first."""
        ends = np.append(self.points.argmin(axis=0), self.points.argmax(axis=0))
        candidates = np.union1d(thinned(np.arange(len(self.rows)), _CANDIDATES), ends)
        columns = self.basis(self.n_anchors)(self.points[candidates])
        pivots = scipy.linalg.qr(columns.T, mode="r", pivoting=True, check_finite=False)[1]
        return self.rows[candidates[pivots[: self.n_anchors]]]


class _Interpolation:
    """The values at distinct points, as they become known."""

    def __init__(self, function: Function, points: Array, tolerance: float) -> None:
        self._function = function
        self._points = points
        self._tolerance = tolerance
        self._is_exact = np.zeros(len(points), dtype=bool)
        self._is_known = np.zeros(len(points), dtype=bool)
        self.values = np.empty((0, 0))

    def evaluate(self, rows: Array) -> None:
        """Make the values at some rows exact."""
        rows = rows[~self._is_exact[rows]]
        if len(rows) == 0:
            return
        found = self._function(self._points[rows])
        if len(self.values) == 0:
            self.values = np.empty((len(self._points), found.shape[1]))
        self.values[rows] = found
        self._is_exact[rows] = True
        self._is_known[rows] = True

    def unknown(self, part: _Part) -> Array:
        """The part's rows that have no value yet."""
        return part.rows[~self._is_known[part.rows]]

    def fill(self, part: _Part) -> None:
        """Give the part's points the values of a polynomial, if one fits its exact values."""
        is_anchor = self._is_exact[part.rows]
        exact = self.values[part.rows[is_anchor]]
        is_blank = np.isnan(exact)
        if (is_blank != is_blank[0]).any():
            return
        changes = np.where(is_blank, 0, exact - exact[0])  # so that a constant, or NaN, stays just that
        basis = part.basis(part.n_coefficients)
        columns = basis(part.points[is_anchor])
        left, singular, right = np.linalg.svd(columns, full_matrices=False)
        whitening = right.T / np.maximum(singular, _UNDETERMINED * singular[0])
        coordinates = left.T @ changes
        if not np.abs(columns @ whitening @ coordinates - changes).max() <= self._tolerance:
            return
        unknown = np.flatnonzero(~self._is_known[part.rows])
        for some in slices(len(unknown), _POINTS_AT_ONCE):
            whitened = basis(part.points[unknown[some]]) @ whitening
            is_inside = np.sum(whitened**2, axis=1) <= _MOST_LEVERAGE
            rows = part.rows[unknown[some][is_inside]]
            self.values[rows] = exact[0] + whitened[is_inside] @ coordinates
            self._is_known[rows] = True


def _narrow_enough(part: _Part) -> list[_Part]:
    narrow = []
    waiting = [part]
    while waiting:
        part = waiting.pop()
        if part.widths.max() <= _WIDEST_PART or len(part.rows) <= part.n_anchors:
            narrow.append(part)
        else:
            waiting += part.halves()
    return narrow


def interpolate(function: Function, points: Array, scales: Array, tolerance: float) -> Array:
    """The function at (points, dimensions), to about the `tolerance`.

    `scales` has the distance, in each dimension, over which it can change its shape: a kernel's deviation.
    """
    point, example = combine(list(points.T), len(points))
    points = points[example]
    if len(points) <= FEW_POINTS:
        return function(points)[point]
    found = _Interpolation(function, points, tolerance)
    parts = _narrow_enough(_Part(np.arange(len(points)), (points - points.min(axis=0)) / scales))
    while parts:
        tried = [part for part in parts if len(found.unknown(part)) > _WORTH_TRYING * part.n_anchors]
        found.evaluate(np.concatenate([part.anchors() if part in tried else found.unknown(part) for part in parts]))
        for part in tried:
            found.fill(part)
        parts = [half for part in tried if len(found.unknown(part)) for half in part.halves()]
    return found.values[point]
