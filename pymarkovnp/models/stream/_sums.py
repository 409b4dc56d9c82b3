"""Kernel-weighted counts at fixed points: the numerators of (6), (7) and (12) of Aurouet & Patilea.

With them go the weighted moments of the offsets u from each point, up to those that a local quadratic needs.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from pymarkovnp._checks import check_memory
from pymarkovnp._groups import combine
from pymarkovnp._types import Array
from pymarkovnp.estimate._pairs import Cells
from pymarkovnp.models.stream._plan import StreamPlan
from pymarkovnp.models.stream._visits import StampedVisits

_BLOCK = 2**15  # kernel weights held at a time
_COPIES = 3  # of the moments, while two sets are added
_LARGEST_CODE = 2**20  # larger whole numbers are ranked as floats, and not used as positions in a table
_HALF_UP = 0.500001  # so that a half goes up even if it falls short by an error of rounding


def design_exponents(terms: int) -> Array:
    """The columns of the local quadratic as powers of the offsets: 1, then each u, then each u²."""
    unit = np.eye(terms, dtype=np.int64)
    return np.vstack([np.zeros((1, terms), np.int64), unit, 2 * unit])


def moment_exponents(terms: int) -> tuple[Array, Array]:
    """The distinct products of two design columns, in lexicographic order, and which of them each two give."""
    design = design_exponents(terms)
    products = [tuple(a + b) for a, b in itertools.product(design, repeat=2)]
    distinct = sorted(set(products))
    index = np.reshape([distinct.index(product) for product in products], (len(design), len(design)))
    return np.array(distinct, np.int64).reshape(len(distinct), terms), index


def sums_shape(plan: StreamPlan, cells: int) -> tuple[int, ...]:
    """The shape of `KernelSums.moments`, refused if it is too large to hold."""
    exponents = 1 + 2 * plan.n_terms * (plan.n_terms + 1)  # as many as moment_exponents lists
    shape = cells, 2, exponents, max(map(len, plan.reader.design.grids))
    check_memory(
        _COPIES * np.prod(shape, dtype=float),
        f"Counts at {shape[3]:,} points for {cells:,} combinations of stratum, move and gap",
        "Use fewer points in at=, or a coarser resolution=.",
    )
    return shape


def _distinct(columns: list[Array]) -> tuple[Array, Array]:
    """The cell of each row, and the (cells, 4) distinct rows. The third column holds the gaps."""
    size = len(columns[0])
    keys = [column.astype(float) if column.max(initial=0) > _LARGEST_CODE else column for column in columns]
    cell, example = combine(keys, size)
    return cell, np.column_stack([column[example] for column in columns]).astype(np.int64)


@dataclass(frozen=True, eq=False)
class KernelSums:
    """Sums over transitions. Strata with fewer points than the largest are padded with zeros."""

    cells: Array  # (cells, 4), sorted: stratum, origin, gap in ticks, destination
    counts: Array  # of transitions, unweighted
    moments: Array  # (cells, 2, exponents, points): Σ w u^e and Σ w² u^e
    totals: Array  # (3 + terms,): Σ v, Σ v s V, Σ v s² V and each Σ v s V h²; see `_totals`
    rounding: float = 0.0  # the sum of the squares of what rounding added to the gaps, in ticks

    @classmethod
    def empty(cls, plan: StreamPlan) -> "KernelSums":
        """Sums over nothing."""
        cells = np.empty((0, 4), np.int64)
        counts = np.empty(0, np.int64)
        return cls(cells, counts, np.empty(sums_shape(plan, 0)), np.zeros(3 + plan.n_terms))

    def add(self, other: "KernelSums", plan: StreamPlan) -> "KernelSums":
        """The sums over both sets of transitions."""
        if len(self.cells) == 0 or len(other.cells) == 0:
            return self if len(self.cells) else other
        cell, cells = _distinct(list(np.vstack([self.cells, other.cells]).T))
        mine, theirs = np.split(cell, [len(self.cells)])
        counts = np.zeros(len(cells), np.int64)
        counts[mine] = self.counts
        counts[theirs] += other.counts
        moments = np.zeros(sums_shape(plan, len(cells)))
        moments[mine] = self.moments
        moments[theirs] += other.moments
        return KernelSums(cells, counts, moments, self.totals + other.totals, self.rounding + other.rounding)

    @property
    def stratum(self) -> Array:
        """Each cell's stratum."""
        return self.cells[:, 0]

    @property
    def ticks(self) -> Array:
        """Each cell's gap."""
        return self.cells[:, 2]

    @property
    def mean_weight(self) -> float:
        """The mean of the transitions' sampling weights."""
        return float(self.totals[0] / self.counts.sum())

    def as_cells(self, plan: StreamPlan, rows: Array) -> Cells:
        """Some of the cells as a likelihood takes them, at a single node."""
        _, origin, ticks, destination = np.ascontiguousarray(self.cells[rows].T)
        return Cells(np.zeros(len(rows), np.int64), origin, ticks * plan.tick, destination)

    def move_table(self, plan: StreamPlan) -> Array:
        """(S, S) counts of the transitions."""
        _, origin, _, destination = self.cells.T
        table = np.zeros(plan.moves.shape, np.int64)
        np.add.at(table, (origin, destination), self.counts)
        return table

    def gap_counts(self, plan: StreamPlan) -> tuple[Array, Array]:
        """The distinct gaps in order, and how often each occurs."""
        ticks, position = np.unique(self.ticks, return_inverse=True)
        return ticks * plan.tick, np.bincount(position, self.counts).astype(np.int64)

    def rescaling(self) -> float:
        """The factor that makes weights comparable to those of a fixed kernel with a peak of 1."""
        weight, mass, mass_by_factor = self.totals[:3]
        return float(self.counts.sum() / weight * (mass / mass_by_factor))

    def bandwidth(self, plan: StreamPlan) -> Array:
        """The fixed bandwidths that would have the same smoothing bias."""
        if plan.schedule.fixed:
            return plan.schedule.constant.copy()
        mean_square = self.totals[3:] / self.totals[1]
        return np.where(plan.schedule.finite, np.sqrt(mean_square), np.inf)


def _totals(plan: StreamPlan, weight: Array, smoothing: Array) -> Array:
    """With v the sampling weight, s the path's factor, h its bandwidths and V their product."""
    if plan.schedule.fixed:
        return np.concatenate([np.full(3, weight.sum()), np.zeros(plan.n_terms)])
    finite = plan.schedule.finite
    widths = smoothing[:, :-1]
    factor = smoothing[:, -1]
    mass = weight * factor * widths[:, finite].prod(axis=1)
    squares = mass @ np.where(finite, widths, 0) ** 2
    return np.concatenate([[weight.sum(), mass.sum(), mass @ factor], squares])


def _add_stratum(plan: StreamPlan, grid: Array, inputs: Array, cell: Array, moments: Array) -> None:
    """Add the transitions of one stratum. `inputs` has their covariates, their factor, and any bandwidths."""
    from pymarkovnp.models.stream._moments import add_moments  # it loads numba

    # A path's transitions mostly share their covariates, and then need the kernel only once.
    changes = (inputs[1:] != inputs[:-1]).any(axis=1)
    first = np.flatnonzero(np.concatenate([[True], changes, [True]]))
    covariates, factor, widths = np.split(inputs[first[:-1]], [plan.n_terms, plan.n_terms + 1], axis=1)
    covariates = np.ascontiguousarray(covariates)
    if plan.schedule.fixed:
        widths = np.broadcast_to(plan.schedule.constant, covariates.shape)

    points = np.ascontiguousarray(grid.T)
    exponents, _ = moment_exponents(plan.n_terms)
    step = max(_BLOCK // len(grid), 1)
    for start in range(0, len(covariates), step):
        runs = slice(start, start + step)
        weights = np.repeat(factor[runs], len(grid), axis=1)
        for k in np.flatnonzero(plan.schedule.finite):
            offsets = (points[k] - covariates[runs, k, None]) / widths[runs, k, None]
            weights *= plan.kernel.relative(offsets)
        bounds = first[start : start + step + 1]
        add_moments(weights, covariates[runs], points, exponents, bounds, cell, moments)


def whole_ticks(gap: Array) -> Array:
    """Gaps rounded to at least one tick."""
    return np.maximum(np.floor(gap + _HALF_UP), 1)


def weigh(plan: StreamPlan, visits: StampedVisits, start: Array, gap: Array) -> KernelSums:
    """The sums over the transitions that begin at the visits `start`, given each `gap` in ticks."""
    if len(start) == 0:
        return KernelSums.empty(plan)
    ticks = whole_ticks(gap).astype(np.int64)
    stratum = visits.stratum[start]
    smoothing = visits.smoothing.take(start, axis=0)
    cell, cells = _distinct([stratum, visits.state[start], ticks, visits.state[start + 1]])
    moments = np.zeros(sums_shape(plan, len(cells)))
    weight = visits.weight[start, 0] if visits.weight.shape[1] else np.ones(len(start))
    if plan.n_terms == 0:
        moments[:, 0, 0, 0] = np.bincount(cell, weight)
        moments[:, 1, 0, 0] = np.bincount(cell, weight**2)
        moments[cells[:, 0] == plan.n_strata] = 0
    else:
        factor = weight * smoothing[:, -1] if smoothing.shape[1] else weight
        inputs = np.column_stack([visits.numeric.take(start, axis=0), factor, smoothing[:, :-1]])
        order = np.argsort(stratum, kind="stable")
        ends = np.cumsum(np.bincount(stratum, minlength=plan.n_strata))
        for grid, rows in zip(plan.reader.design.grids, np.split(order, ends), strict=False):
            if len(rows):
                _add_stratum(plan, grid, inputs.take(rows, axis=0), cell[rows], moments)
    rounding = float(np.sum((ticks - gap) ** 2))
    return KernelSums(cells, np.bincount(cell), moments, _totals(plan, weight, smoothing), rounding)
