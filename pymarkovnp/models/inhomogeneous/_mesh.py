"""The knots at which the rates are fitted, and the cells of time on which they are held constant."""

from dataclasses import dataclass

import numpy as np

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.estimate._kernels import Kernel

_KNOTS_PER_DEVIATION = 2  # of the kernel; close enough to interpolate between
_LEAST_KNOTS = 12
_MOST_KNOTS = 5000
_REACH = 4  # kernel deviations; a knot further than this from any pair has no data
_FEW_STEPS = 3  # discrete knots closer than this move onto every step
_LEAST_CELLS = 256
_LEAST_CELLS_PER_KNOT = 8
_ROUNDING = 1e-6  # a count this close to a whole number is that number


@dataclass(frozen=True)
class MeshLegs:
    """The stretches from one start to the last of some times, each within one cell."""

    length: Array
    middle: Array  # of the cell
    stop: Array  # for each time, the number of legs before it


@dataclass(frozen=True, eq=False)
class Mesh:
    """Knots, and the edges of finer cells. The first and last cells have no end."""

    knots: Array
    edges: Array
    continuous: bool
    origin: float  # the time from which discrete steps count

    @classmethod
    def over(cls, times: Array, kernel: Kernel, bandwidth: float, continuous: bool, origin: float) -> "Mesh":
        """The mesh for pairs that count at these times."""
        knots = _place_knots(np.unique(times), kernel, bandwidth, continuous)
        parts = max(_LEAST_CELLS // len(knots), _LEAST_CELLS_PER_KNOT)
        starts = np.linspace(knots[:-1], knots[1:], parts, endpoint=False)
        edges = np.append(starts.T.ravel(), knots[-1])
        if not continuous:
            steps = edges - origin
            edges = origin + np.unique([np.floor(steps + _ROUNDING), np.ceil(steps - _ROUNDING)])
        return cls(knots, edges, continuous, origin)

    def place(self, times: Array) -> Array:
        """Each time's position among the knots, with a fraction between two of them."""
        return np.interp(times, self.knots, np.arange(len(self.knots)))

    def middles(self, times: Array) -> Array:
        """The middle of each time's cell."""
        edges = np.concatenate([[self.edges[0] - 1], self.edges, [self.edges[-1] + 1]])
        cell = np.searchsorted(self.edges, times, side="right")
        return (edges[cell] + edges[cell + 1]) / 2

    def legs(self, start: float, times: Array) -> MeshLegs:
        """Cut the time from `start` at the cells' edges and at the `times`."""
        if not self.continuous:
            steps = np.rint(times - start)
            start = self.origin + np.floor(start - self.origin + 0.5)
            times = start + steps
        crossed = self.edges[(self.edges > start) & (self.edges < times.max())]
        marks = np.unique(np.concatenate([[start], times, crossed]))
        length = np.diff(marks) if self.continuous else np.rint(np.diff(marks))
        return MeshLegs(length, self.middles((marks[1:] + marks[:-1]) / 2), np.searchsorted(marks, times))


def _place_knots(times: Array, kernel: Kernel, bandwidth: float, continuous: bool) -> Array:
    """Equally spaced knots over sorted times, less those far from any. Discrete steps sit at their middles."""
    width = times[-1] - times[0]
    if width == 0:
        return times
    deviation = bandwidth * np.sqrt(kernel.variance)
    count = max(np.ceil(_KNOTS_PER_DEVIATION * width / deviation - _ROUNDING), _LEAST_KNOTS)
    step = width / count
    if not continuous and step < _FEW_STEPS:
        step = 1.0
        count = np.ceil(width - _ROUNDING)
    reach = np.ceil(min(_REACH * deviation / step, count)) + 1
    near = np.unique(np.rint((times - times[0]) / step))
    if len(near) <= _MOST_KNOTS:
        near = np.unique(np.clip(near[:, None] + np.arange(-reach, reach + 1), 0, count))
    if len(near) > _MOST_KNOTS:
        raise DataError(
            f"pair_bandwidth={bandwidth:g} would need fits at over {_MOST_KNOTS:,} times. Give a larger one."
        )
    return times[0] + step * near
