"""Representative states: a grid, or k-means."""

import numpy as np
from scipy.spatial import cKDTree

from pymarkovnp._types import Array

MIDWAY_NUDGE = 1e-11  # sends a value midway between two centres to the lower one, whatever the rounding
_LINE_ITERATIONS = 50
_SPACE_ITERATIONS = 20  # fewer, as each costs a search of a tree
_ROWS_PER_CENTER = 40  # a sample of this size places the centres as well as all the rows do
_KNOTS_PER_CENTER = 4  # quantiles from which the density is judged for a start


def integer_root(n: int, degree: int) -> int:
    """The whole part of n^(1/degree), free of rounding error."""
    root = round(n ** (1 / degree))
    return root - (root**degree > n)


def grid_centers(states: Array, count: int) -> Array:
    """Yakowitz's (3.2). For several terms, the midpoints of at most `count` equal boxes."""
    low = states.min(axis=0)
    high = states.max(axis=0)
    terms = states.shape[1]
    side = integer_root(count, terms)
    shares = (np.arange(1, side + 1) - 0.5 * (terms > 1)) / side
    boxes = np.indices((side,) * terms).reshape(terms, -1).T
    return low + shares[boxes] * (high - low)


def sort_rows(states: Array) -> Array:
    """The rows in lexical order, so that nothing after depends on the order of the subjects."""
    if states.shape[1] == 1:
        return np.sort(states, axis=0)
    ordered = states[np.argsort(states[:, 0])]
    has_ties = (np.diff(ordered[:, 0]) == 0).any()
    return states[np.lexsort(states.T[::-1])] if has_ties else ordered


def runs(ordered: Array) -> tuple[Array, Array]:
    """Where each distinct row of a sorted table starts, and how often it occurs."""
    starts = np.flatnonzero(np.r_[True, (ordered[1:] != ordered[:-1]).any(axis=1)])
    return starts, np.diff(starts, append=len(ordered))


def kmeans_centers(ordered: Array, scale: Array, count: int, rng: np.random.Generator) -> Array:
    """At most `count` centres that make Yakowitz's (4.1) small. The rows are sorted; distances are in `scale`."""
    starts, _ = runs(ordered)
    if len(starts) <= count:
        return ordered[starts]
    origin = ordered[len(ordered) // 2]
    if ordered.shape[1] == 1:
        return origin + scale * _kmeans_on_line(((ordered - origin) / scale)[:, 0], count)[:, None]
    if len(ordered) > _ROWS_PER_CENTER * count:
        ordered = ordered[np.sort(rng.choice(len(ordered), _ROWS_PER_CENTER * count, replace=False))]
    return origin + scale * _kmeans_in_space((ordered - origin) / scale, count, rng)


def _kmeans_on_line(x: Array, count: int) -> Array:
    """Lloyd's iteration on sorted numbers, where a step costs a binary search per centre.

    It starts from centres spread as the cube root of the density, which is the optimum for many centres.
    """
    pieces = min(_KNOTS_PER_CENTER * count, len(x) - 1)
    knots = x[np.linspace(0, len(x) - 1, pieces + 1).round().astype(np.intp)]
    mass = np.r_[0, np.cumsum(np.diff(knots) ** (2 / 3))]
    centers = np.interp((np.arange(count) + 0.5) / count * mass[-1], mass, knots)
    sums = np.r_[0, np.cumsum(x)]
    cuts = np.empty(0)
    for _ in range(_LINE_ITERATIONS):
        inner = np.searchsorted(x, (centers[1:] + centers[:-1]) / 2 + MIDWAY_NUDGE, side="right")
        previous = cuts
        cuts = np.unique(np.r_[0, inner, len(x)])
        if np.array_equal(previous, cuts):
            break
        centers = np.diff(sums[cuts]) / np.diff(cuts)
    return centers


def _kmeans_in_space(x: Array, count: int, rng: np.random.Generator) -> Array:
    """Lloyd's iteration from a k-means++ start. A k-d tree finds the nearest centres; SciPy's k-means tries all."""
    columns = np.ascontiguousarray(x.T)
    chosen = [int(rng.integers(len(x)))]
    distance = np.full(len(x), np.inf)
    for share in rng.random(count - 1):
        to_latest = np.square(columns - columns[:, chosen[-1], None]).sum(axis=0)
        np.minimum(distance, to_latest, out=distance)
        total = np.cumsum(distance)
        if total[-1] == 0:
            break
        chosen.append(int(np.searchsorted(total, share * total[-1])))
    centers = x[chosen]
    labels = np.empty(0, np.intp)
    for _ in range(_SPACE_ITERATIONS):
        previous = labels
        labels = cKDTree(centers).query(x)[1]
        if np.array_equal(previous, labels):
            break
        sizes = np.bincount(labels)
        sums = np.column_stack([np.bincount(labels, column) for column in columns])
        centers = sums[sizes > 0] / sizes[sizes > 0, None]
    return centers
