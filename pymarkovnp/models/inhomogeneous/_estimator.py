"""The local linear estimators of state and dual-state probabilities (Hall & Bura, sections 2.1 and 2.2)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymarkovnp._progress import progress
from pymarkovnp._types import Array
from pymarkovnp.estimate._interpolate import interpolate
from pymarkovnp.estimate._kernels import Kernel
from pymarkovnp.models.inhomogeneous._links import fit_link
from pymarkovnp.models.inhomogeneous._sample import TINY, Marks, Sample, cut

LEAST_MASS = 3e-4  # the kernel weight of one observation four deviations away
_INTERPOLATION_ERROR = 1e-5  # at the exact fits; beside a kink it can be a few times more between them
_CHUNK = 2**14  # marks weighed at once
_LONG_GROUP = _CHUNK / 8  # marks; over groups this long, plain sums are faster than bincount
# So that the kernel, and not the search, decides on a mark at the window's edge.
_WINDOW_SLACK = 1.001
_LINK_NODES = 2000  # more offsets than this are binned
# The power of the offset in each entry of a line's normal equations.
_HANKEL = np.array([[0, 1], [1, 2]])
# The same for a plane in two offsets, whose columns are 1, the first offset and the second.
_FIRST_POWERS = np.array([[0, 1, 0], [1, 2, 1], [0, 1, 0]])
_SECOND_POWERS = np.array([[0, 0, 1], [0, 0, 1], [1, 1, 2]])
_NO_VARIANCE = 1e-11  # of the offsets' mean square: below this, they do not determine a slope
_LEAST_SQUARE = 1e-3  # stands for a smaller mean square
_NO_CHANCE = 1e-12
_REMEMBERED = 0.05  # what is left of its start when a chain counts as having forgotten it
_EIGENVALUE_ROUNDING = 1e-9

# The quadrature over spells. Kernels but the Gaussian are polynomials on either side of 0, where it is exact.
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(5)
_GAUSSIAN_PANELS = 32
_MOST_SPANS = 4  # a window this many times the span holds all the data, however large the bandwidth
# Time counts in parts this small, which keeps any spell near the point above LEAST_MASS.
_PARTS_PER_UNIT = 1e3


@dataclass(frozen=True)
class TimeSmoother:
    """How to smooth over time."""

    kernel: Kernel
    bandwidth: float
    span: float  # of all the data
    ridge: float = 0.0
    link: str = "identity"
    taper: float = 0.0

    @property
    def unit(self) -> float:
        """The length in which offsets from the point of estimation are measured."""
        return min(self.bandwidth, self.span)

    @property
    def deviation(self) -> float:
        """The kernel's standard deviation, in time."""
        return self.bandwidth * float(np.sqrt(self.kernel.variance))

    def weigh(self, distance: Array) -> tuple[Array, Array]:
        """The offsets of observations at these signed distances, and their kernel weights."""
        return distance * (1 / self.unit), self.kernel.relative(distance / self.bandwidth)


def _window(marks: Marks, point: float, smoother: TimeSmoother) -> Iterator[tuple[Array, Array, Array]]:
    """Offsets, weights and groups around a point, in chunks."""
    reach = smoother.kernel.reach * smoother.bandwidth
    if marks.end is not None:
        yield from _spell_window(marks, marks.end, point, reach, smoother)
        return
    reach *= _WINDOW_SLACK
    low, high = np.searchsorted(marks.time, [point - reach, point + reach])
    for start in range(low, high, _CHUNK):
        rows = slice(start, min(start + _CHUNK, high))
        offset, weight = smoother.weigh(marks.time[rows] - point)
        yield offset, weight * marks.weight[rows], marks.group[rows]


def _spell_window(
    marks: Marks, end: Array, point: float, reach: float, smoother: TimeSmoother
) -> Iterator[tuple[Array, Array, Array]]:
    """The same for spells, which become the nodes of a quadrature."""
    reach = min(reach, _MOST_SPANS * smoother.span + 2 * abs(point))
    n_panels = _GAUSSIAN_PANELS if smoother.kernel.name == "gaussian" else 2
    edges = np.linspace(-reach, reach, n_panels + 1)
    near = np.flatnonzero((end > point - reach) & (marks.time < point + reach))
    for start in range(0, len(near), _CHUNK):
        chunk = near[start : start + _CHUNK]
        spell, _, first, last = cut(marks.time[chunk] - point, end[chunk] - point, edges)
        rows = chunk[spell]
        half = (last - first)[:, None] / 2
        offset, weight = smoother.weigh(first[:, None] + half * (_NODES + 1))
        weight *= half * _NODE_WEIGHTS * marks.weight[rows, None] * (_PARTS_PER_UNIT / smoother.unit)
        yield offset.ravel(), weight.ravel(), np.repeat(marks.group[rows], len(_NODES))


def moments(marks: Marks, point: float, smoother: TimeSmoother) -> Array:
    """(subjects, S, 3): the sums of weight × offset^j, which are the B_ij under (2.2) up to a factor."""
    size = marks.n_subjects * marks.n_states
    sums = np.zeros((3, size))
    if marks.end is None and len(marks.time) > size * _LONG_GROUP:
        for code, part in enumerate(marks.by_group):
            for offset, weight, _ in _window(part, point, smoother):
                sums[:, code] += weight.sum(), weight @ offset, (weight * offset) @ offset
    else:
        for offset, weight, group in _window(marks, point, smoother):
            for power in range(3):
                sums[power] += np.bincount(group, weight, size)
                weight *= offset
    return sums.T.reshape(marks.n_subjects, marks.n_states, 3)


def intercept_weights(gram: Array, ridge: float) -> Array:
    """The first row of the inverse of (..., p, p) normal equations whose first column is the constant.

    `ridge` is added to the weighted variance of each other column. A slope that the data do not
    determine is 0, and the row is NaN where there is next to no weight.
    """
    enough = gram[..., :1, 0] >= LEAST_MASS
    mass = np.where(enough, gram[..., :1, 0], 1)
    mean = gram[..., 0, 1:] / mass
    second = gram[..., 1:, 1:] / mass[..., None]
    values, vectors = np.linalg.eigh(second - mean[..., :, None] * mean[..., None, :])
    values = values + ridge
    mean_square = np.maximum(np.trace(second, axis1=-2, axis2=-1), _LEAST_SQUARE)
    kept = values > _NO_VARIANCE * mean_square[..., None]
    rotated_mean = (mean[..., None, :] @ vectors)[..., 0, :]
    along = np.where(kept, rotated_mean / np.where(kept, values, 1), 0)
    slopes = (vectors @ along[..., None])[..., 0]
    row = np.concatenate([1 + np.sum(mean * slopes, axis=-1, keepdims=True), -slopes], axis=-1)
    return np.where(enough, row / mass, np.nan)


def to_simplex(values: Array, taper: float, seen: Array) -> Array:
    """Cut rows off at 0 and rescale them to sum to 1. Within `taper` of 0 a parabola rounds the corner."""
    positive = np.maximum(values, 0)
    if taper > 0:
        positive = positive + np.maximum(taper - np.abs(values), 0) ** 2 / (4 * taper)
    positive = positive * seen
    total = positive.sum(axis=-1, keepdims=True)
    return positive / np.where(total > 0, total, np.nan)


def _link_counts(marks: Marks, point: float, smoother: TimeSmoother) -> tuple[Array, Array]:
    """The offsets in a window, and the (S, offsets) weight of each state there. Many offsets are binned."""
    offset, weight, state = map(np.concatenate, zip(*_window(marks, point, smoother), strict=True))
    if len(offset) > _LINK_NODES:
        position = (offset - offset.min()) / max(np.ptp(offset), TINY)
        node = np.rint(position * _LINK_NODES).astype(np.intp)
    else:
        node = np.arange(len(offset))
    size = int(node.max()) + 1
    counts = np.bincount(state * size + node, weight, marks.n_states * size).reshape(-1, size)
    total = counts.sum(axis=0)
    held = total > 0
    return np.bincount(node, weight * offset)[held] / total[held], counts[:, held]


def _local_lines(sample: Sample, smoother: TimeSmoother, points: Array) -> Array:
    """(points, S): each state's local fit, which may lie outside [0, 1].

    The minimum of (2.1) is (2.4) for every state, because the local linear fits of indicators sum
    to 1.
    """
    sums = np.zeros((len(points), sample.n_states, 3))
    for k in progress(np.flatnonzero(sample.within(points)), "Smoothing"):
        sums[k] = moments(sample.pooled, points[k], smoother)[0]
    row = intercept_weights(sums.sum(axis=1)[:, _HANKEL], smoother.ridge)
    values = (sums[:, :, :2] @ row[:, :, None])[:, :, 0]
    if smoother.link != "identity":
        for k in progress(np.flatnonzero(~np.isnan(row[:, 0])), "Fitting"):
            offset, counts = _link_counts(sample.pooled, points[k], smoother)
            fitted = fit_link(offset, counts[None, sample.seen], smoother.link, smoother.ridge, report=True)
            values[k, sample.seen] = fitted[0]
    return values


def state_probabilities(sample: Sample, points: Array, smoother: TimeSmoother) -> Array:
    """(points, S) estimates, NaN where there are no data. At many points they are interpolated."""
    scale = np.array([min(smoother.deviation, smoother.span)])
    values = interpolate(
        lambda at: _local_lines(sample, smoother, at[:, 0]), points[:, None], scale, _INTERPOLATION_ERROR
    )
    return to_simplex(values, smoother.taper, sample.seen)


def plane_weights(first: Array, second: Array, ridge: float) -> Array:
    """The intercept weights of (2.6), from the (subjects, 3) moments of the times around t1 and around t2."""
    products = first.T @ second
    return intercept_weights(products[_FIRST_POWERS, _SECOND_POWERS], ridge)


def dual_matrices(
    first: Array, second: Array, row: Array, marginal: Array, smoother: TimeSmoother, seen: Array
) -> Array:
    """(..., S, S) transition probabilities (2.5), from (..., subjects, S, 2 or more) moments at t1 and t2.

    Within a subject the double sum (2.6) is a product of single sums. `row` is from
    `plane_weights`, and `marginal` holds the state probabilities at t1, which each row of the
    dual-state probabilities must sum to.
    """
    level = np.swapaxes(first[..., 0], -1, -2)
    slope = np.swapaxes(first[..., 1], -1, -2)
    joint = (row[0] * level + row[1] * slope) @ second[..., 0] + row[2] * level @ second[..., 1]
    later = to_simplex(joint.sum(axis=-2, keepdims=True), 0, seen)
    joint = joint + (marginal - joint.sum(axis=-1))[..., None] * seen / seen.sum()
    known = seen & (marginal + smoother.ridge > _NO_CHANCE)
    divisor = np.where(known, marginal + smoother.ridge, np.nan)[..., None]
    return to_simplex((joint + smoother.ridge * later) / divisor, smoother.taper, seen)


def dual_transitions(sample: Sample, start: float, times: Array, single: TimeSmoother, pair: TimeSmoother) -> Array:
    """(times, S, S) dual-state estimates of the transition probabilities from `start`."""
    marginal = state_probabilities(sample, np.array([start]), single)[0]
    first = moments(sample.by_subject, start, pair)
    matrices = np.full((len(times), sample.n_states, sample.n_states), np.nan)
    for k in progress(np.flatnonzero(sample.within(times)), "Smoothing"):
        second = moments(sample.by_subject, times[k], pair)
        row = plane_weights(first.sum(axis=1), second.sum(axis=1), pair.ridge)
        matrices[k] = dual_matrices(first, second, row, marginal, pair, sample.seen)
    return matrices


def memory(sample: Sample) -> float:
    """The time after which a homogeneous chain with these transition counts has forgotten 95% of its start."""
    visits = sample.visits
    table = visits.table[np.ix_(visits.seen, visits.seen)].astype(float)
    if len(table) < 2 or not table.any():
        return 0.0
    table += np.diag(table.sum(axis=1) == 0)
    matrix = table / table.sum(axis=1, keepdims=True)
    persistence = np.sort(np.abs(np.linalg.eigvals(matrix)))[-2]
    if persistence > 1 - _EIGENVALUE_ROUNDING:
        return np.inf
    steps = np.log(_REMEMBERED) / np.log(max(persistence, _EIGENVALUE_ROUNDING))
    return visits.typical_gap * max(steps, 1)
