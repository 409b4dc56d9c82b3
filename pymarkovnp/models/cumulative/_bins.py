"""Choose the interval and the bins, and find each observation's bin."""

from dataclasses import dataclass
from functools import reduce
from numbers import Integral
from typing import Any

import numpy as np

from pymarkovnp._checks import check_choice, check_count, whole_as_int
from pymarkovnp._errors import DataError
from pymarkovnp._types import Array

THIN = 5  # the paper asks for at least this many observations in a bin
TRIM = 0.025  # the share of the data that an automatic interval leaves out at each end
MAX_BINS = 100_000
_LARGEST_EDGE = 1e50  # so that products of widths stay finite
_TIE_BREAK = 1e-7  # of an axis: sends a bin whose middle is on a cell's edge one way, whatever the rounding

# The table that speeds up the search for each value's bin.
_SLOTS_PER_EDGE = 64
_VALUES_PER_SLOT = 16
_LEAST_SLOTS = 1024  # a smaller table does not repay its making

DEFAULT_CELLS = 4  # of a test
_ROWS_PER_BIN = 10  # at least, with automatic bins
# Automatic bins to an axis are factor × rows^power, by the number of axes. Theorems 2.2 and 4.1 allow these powers.
_GROWTH = {1: (2, 0.4), 2: (1.75, 0.23)}


@dataclass(frozen=True, eq=False)
class Grid:
    """The bins' edges on each axis. A bin holds its right edge, and the first its left edge too."""

    edges: tuple[Array, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of bins on each axis."""
        return tuple(len(edges) - 1 for edges in self.edges)

    @property
    def size(self) -> int:
        """The number of bins."""
        return int(np.prod(self.shape))

    @property
    def volume(self) -> Array:
        """The width of each bin, or its area."""
        return reduce(np.multiply.outer, map(np.diff, self.edges)).ravel()

    def nodes(self) -> Array:
        """The corners of the bins, a row for each."""
        coordinates = np.meshgrid(*self.edges, indexing="ij")
        return np.stack(coordinates, axis=-1).reshape(-1, len(self.edges))

    def locate(self, x: Array) -> Array:
        """Each row's bin, or `size` for a row outside the grid."""
        code = _axis_bins(self.edges[0], x[:, 0])
        outside = x[:, 0] < self.edges[0][0]
        if len(self.edges) == 2:
            second = _axis_bins(self.edges[1], x[:, 1])
            outside |= (code == self.shape[0]) | (second == self.shape[1]) | (x[:, 1] < self.edges[1][0])
            code = code * self.shape[1] + second
        code[outside] = self.size
        return code

    def cells(self, per_axis: tuple[int, ...]) -> tuple[Array, "Grid"]:
        """Join neighbouring bins into cells of nearly equal width. Return each bin's cell and the cells' own grid."""
        cuts = [_even_cuts(edges, cells) for edges, cells in zip(self.edges, per_axis, strict=True)]
        grid = Grid(tuple(edges[cut] for edges, cut in zip(self.edges, cuts, strict=True)))
        along = [np.repeat(np.arange(len(cut) - 1), np.diff(cut)) for cut in cuts]
        return np.ravel_multi_index(np.ix_(*along), grid.shape).ravel(), grid


def _even_cuts(edges: Array, cells: int) -> Array:
    """The positions of the edges nearest to an even division, moved apart so that each cell has a bin."""
    bins = len(edges) - 1
    cells = min(cells, bins)
    middles = ((edges[1:] + edges[:-1]) / 2 - edges[0]) / (edges[-1] - edges[0])
    steps = np.arange(cells + 1)
    nearest = np.searchsorted(middles, steps / cells + _TIE_BREAK)
    nearest[0] = 0
    # The bins before each cut, beyond one for each cell.
    spare = np.maximum.accumulate(nearest - steps)
    return np.minimum(spare, bins - cells) + steps


def _axis_bins(edges: Array, values: Array) -> Array:
    """How many right edges lie below each value. For many values, a table settles most without a search."""
    slots = min(_SLOTS_PER_EDGE * len(edges), len(values) // _VALUES_PER_SLOT)
    if slots < _LEAST_SLOTS:
        return np.searchsorted(edges[1:], values)

    def slot(points: Array) -> Array:
        scaled = points - edges[0]
        scaled *= slots / (edges[-1] - edges[0])
        return np.clip(scaled, 0, slots + 1, out=scaled).astype(np.intp)

    # slot() never decreases, even in floating point, so only a slot that holds an edge is in doubt.
    holders = slot(edges[1:])
    table = np.searchsorted(holders, np.arange(slots + 2))
    table[holders] = -1
    code = table[slot(values)]
    doubtful = np.flatnonzero(code < 0)
    code[doubtful] = np.searchsorted(edges[1:], values[doubtful])
    return code


@dataclass(frozen=True)
class Binning:
    """Checked settings, with an entry for each axis. None means automatic."""

    bins: tuple[int | tuple[float, ...] | None, ...]
    interval: tuple[tuple[float, float] | None, ...]
    rule: str
    min_count: int | None

    @property
    def automatic(self) -> bool:
        """Whether the number of bins is left to the data."""
        return all(bins is None for bins in self.bins)

    @property
    def least(self) -> int:
        """The fewest observations with which a bin takes part."""
        return self.min_count or (THIN if self.automatic else 1)


def _increasing(values: Any) -> tuple[float, ...] | None:
    """The values as floats, if they are two or more finite numbers in increasing order."""
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        return None
    if array.ndim != 1 or len(array) < 2:
        return None
    valid = (np.abs(array) < _LARGEST_EDGE).all() and (np.diff(array) > 0).all()
    return tuple(array.tolist()) if valid else None


def _is_pair(value: Any) -> bool:
    return (isinstance(value, tuple | list) or np.ndim(value) > 0) and len(value) == 2


def _read_axis_bins(bins: Any) -> int | tuple[float, ...] | None:
    if isinstance(bins, str) and bins == "auto":
        return None
    if isinstance(whole_as_int(bins), Integral):
        return check_count("bins", bins)
    if (edges := _increasing(bins)) is None:
        raise DataError(f"bins={bins!r} must be 'auto', a whole number, or the bins' edges in increasing order.")
    return edges


def _read_axis_interval(interval: Any) -> tuple[float, float] | None:
    if interval is None:
        return None
    if (ends := _increasing(interval)) is None or len(ends) != 2:
        raise DataError(f"interval={interval!r} must be two finite numbers (a, b) with a < b, or None.")
    return ends[0], ends[1]


def read_binning(axes: int, bins: Any, interval: Any, rule: str, min_count: Any = "auto") -> Binning:
    """Check the arguments of a fit. With two axes, a pair gives each axis its own setting."""
    check_choice("binning", rule, ("count", "width"))
    own_bins = axes == 2 and _is_pair(bins)
    each_bins = tuple(map(_read_axis_bins, bins if own_bins else [bins] * axes))
    own_intervals = axes == 2 and _is_pair(interval) and all(part is None or _is_pair(part) for part in interval)
    each_interval = tuple(map(_read_axis_interval, interval if own_intervals else [interval] * axes))
    total = 1.0
    for axis_bins, axis_interval in zip(each_bins, each_interval, strict=True):
        if isinstance(axis_bins, tuple) and axis_interval is not None:
            raise DataError(f"The edges in bins fix the interval, so leave out interval={interval!r}.")
        total *= len(axis_bins) - 1 if isinstance(axis_bins, tuple) else axis_bins or 1
    if total > MAX_BINS:
        raise DataError(f"bins asks for {total:,.0f} bins; the limit is {MAX_BINS:,}. Use fewer, or bins='auto'.")
    automatic = isinstance(min_count, str) and min_count == "auto"
    least = None if automatic else check_count("min_count", min_count)
    return Binning(each_bins, each_interval, rule, least)


def automatic_bins(size: int, axes: int) -> int:
    """Bins to an axis, rounded down so that those of equal width fill the default test's cells evenly."""
    factor, power = _GROWTH[axes]
    bins = int(min((size / _ROWS_PER_BIN) ** (1 / axes), factor * size**power))
    cells = read_cells(DEFAULT_CELLS, axes)[0]
    return max(bins if bins < 2 * cells else bins - bins % cells, 1)


def _automatic_interval(ordered: Array) -> tuple[float, float]:
    """The central 95%, or the whole range where ties shrink that to a point."""
    cut = int(TRIM * len(ordered))
    cut = cut if ordered[cut] < ordered[-1 - cut] else 0
    return ordered[cut], ordered[-1 - cut]


def _count_edges(inside: Array, low: float, high: float, bins: int) -> Array:
    """Edges that give bins of nearly equal count. Each falls midway between two values, so ties stay together."""
    size = len(inside)
    bins = min(bins, size)
    wanted = np.arange(1, bins) * size // max(bins, 1)
    first = np.searchsorted(inside, inside[wanted], "left")
    last = np.searchsorted(inside, inside[wanted], "right")
    nearer = np.where(wanted - first <= last - wanted, first, last)
    least = max(min(THIN, size // max(bins, 1)), 1)
    cuts = [0]
    for cut in nearer.tolist():
        if cut - cuts[-1] >= least and size - cut >= least:
            cuts.append(cut)
    inner = np.array(cuts[1:], dtype=np.intp)
    return np.unique(np.concatenate([[low], (inside[inner - 1] + inside[inner]) / 2, [high]]))


def choose_grid(x: Array, binning: Binning, size: int | None = None) -> Grid:
    """Lay bins over the rows of `x`, whose columns must vary. `size` replaces their number in the automatic rule."""
    edges = []
    for column, bins, interval in zip(x.T, binning.bins, binning.interval, strict=True):
        if isinstance(bins, tuple):
            edges.append(np.array(bins))
            continue
        ordered = np.sort(column)
        low, high = interval or _automatic_interval(ordered)
        inside = ordered[np.searchsorted(ordered, low, "left") : np.searchsorted(ordered, high, "right")]
        bins = bins or automatic_bins(len(inside) if size is None else size, x.shape[1])
        if binning.rule == "count":
            edges.append(_count_edges(inside, low, high, bins))
        else:
            edges.append(np.unique(np.linspace(low, high, bins + 1)))
    return Grid(tuple(edges))


def read_cells(cells: Any, axes: int, name: str = "cells") -> tuple[int, ...]:
    """The number of a test's cells on each axis, from the argument of this name."""
    if axes == 2 and _is_pair(cells):
        return tuple(check_count(name, count) for count in cells)
    total = check_count(name, cells)
    side = round(total ** (1 / axes))
    if side**axes != total:
        raise DataError(f"With two lags, {name}={cells!r} must be a square such as 4 or 9, or a pair such as (2, 3).")
    return (side,) * axes
