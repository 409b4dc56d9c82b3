"""Kernel-weighted counts at fixed points: the numerators of (6), (7) and (12) of Aurouet & Patilea.

With them go the weighted moments of the offsets u from each point, up to those that a local quadratic needs.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from pymarkovnp._checks import check_memory
from pymarkovnp._groups import combine
from pymarkovnp._types import Array
from pymarkovnp.models.stream._plan import Plan
from pymarkovnp.models.stream._visits import Visits

_BLOCK = 2**15  # kernel weights held at a time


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


def sums_shape(plan: Plan, cells: int) -> tuple[int, ...]:
    """The shape of `Sums.moments`, refused if it is too large to hold."""
    exponents = 1 + 2 * plan.n_terms * (plan.n_terms + 1)  # as many as moment_exponents lists
    shape = cells, 2, exponents, max(map(len, plan.reader.design.grids))
    check_memory(
        3 * np.prod(shape, dtype=float),
        f"Counts at {shape[3]:,} points for {cells:,} combinations of stratum, move and gap",
        "Use fewer points in at=, or a coarser resolution=.",
    )
    return shape


def _distinct(columns: list[Array]) -> tuple[Array, Array]:
    """The cell of each row, and the (cells, 4) distinct rows. The third column holds the gaps."""
    size = len(columns[0])
    keys = [column.astype(float) if column.max(initial=0) > 2**20 else column for column in columns]
    cell, example = combine(keys, size)
    return cell, np.column_stack([column[example] for column in columns]).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Sums:
    """Sums over transitions. Strata with fewer points than the largest are padded with zeros."""

    cells: Array  # (cells, 4), sorted: stratum, origin, gap in ticks, destination
    counts: Array  # of transitions, unweighted
    moments: Array  # (cells, 2, exponents, points): Σ w u^e and Σ w² u^e
    totals: Array  # (3 + terms,): Σ v, Σ v s V, Σ v s² V and each Σ v s V h²; see `_totals`
    rounding: float = 0.0  # the sum of the squares of what rounding added to the gaps, in ticks

    @classmethod
    def empty(cls, plan: Plan) -> "Sums":
        """Sums over nothing."""
        cells, counts = np.empty((0, 4), np.int64), np.empty(0, np.int64)
        return cls(cells, counts, np.empty(sums_shape(plan, 0)), np.zeros(3 + plan.n_terms))

    def add(self, other: "Sums", plan: Plan) -> "Sums":
        """The sums over both sets of transitions."""
        if len(self.cells) == 0 or len(other.cells) == 0:
            return self if len(self.cells) else other
        cell, cells = _distinct(list(np.vstack([self.cells, other.cells]).T))
        counts, moments = np.zeros(len(cells), np.int64), np.zeros(sums_shape(plan, len(cells)))
        mine, theirs = cell[: len(self.cells)], cell[len(self.cells) :]
        counts[mine], moments[mine] = self.counts, self.moments
        counts[theirs] += other.counts
        moments[theirs] += other.moments
        return Sums(cells, counts, moments, self.totals + other.totals, self.rounding + other.rounding)

    def rescaling(self) -> float:
        """The factor that makes weights comparable to those of a fixed kernel with a peak of 1."""
        return float(self.counts.sum() / self.totals[0] * (self.totals[1] / self.totals[2]))

    def bandwidth(self, plan: Plan) -> Array:
        """The fixed bandwidths that would have the same smoothing bias."""
        if plan.schedule.form == "fixed":
            return plan.schedule.constant.copy()
        return np.where(plan.schedule.finite, np.sqrt(self.totals[3:] / self.totals[1]), np.inf)


def _totals(plan: Plan, weight: Array, smoothing: Array) -> Array:
    """With v the sampling weight, s the path's factor, h its bandwidths and V their product."""
    if plan.schedule.form == "fixed":
        return np.concatenate([np.full(3, weight.sum()), np.zeros(plan.n_terms)])
    finite, factor = plan.schedule.finite, smoothing[:, -1]
    mass = weight * factor * smoothing[:, :-1][:, finite].prod(axis=1)
    return np.concatenate(
        [[weight.sum(), mass.sum(), mass @ factor], mass @ np.where(finite, smoothing[:, :-1], 0) ** 2]
    )


def _add_stratum(plan: Plan, grid: Array, inputs: Array, cell: Array, moments: Array) -> None:
    """Add the transitions of one stratum. `inputs` has their covariates, their factor, and any bandwidths."""
    from pymarkovnp.models.stream._moments import add_moments

    terms, points = plan.n_terms, np.ascontiguousarray(grid.T)
    exponents, step = moment_exponents(terms)[0], max(_BLOCK // len(grid), 1)
    # A path's transitions mostly share their covariates, and then need the kernel only once.
    first = np.flatnonzero(np.concatenate([[True], (inputs[1:] != inputs[:-1]).any(axis=1), [True]]))
    inputs = inputs[first[:-1]]
    covariates, fixed = np.ascontiguousarray(inputs[:, :terms]), plan.schedule.form == "fixed"
    widths = np.broadcast_to(plan.schedule.constant, covariates.shape) if fixed else inputs[:, terms + 1 :]
    for start in range(0, len(inputs), step):
        runs = slice(start, start + step)
        weights = np.repeat(inputs[runs, terms, None], len(grid), axis=1)
        for k in np.flatnonzero(plan.schedule.finite):
            weights *= plan.kernel.relative((points[k] - covariates[runs, k, None]) / widths[runs, k, None])
        add_moments(weights, covariates[runs], points, exponents, first[start : start + step + 1], cell, moments)


def whole_ticks(gap: Array) -> Array:
    """Gaps rounded to at least one tick. Halves go up, even if they fall short by an error of rounding."""
    return np.maximum(np.floor(gap + 0.500001), 1)


def weigh(plan: Plan, visits: Visits, start: Array, gap: Array) -> Sums:
    """The sums over the transitions that begin at the visits `start`, given each `gap` in ticks."""
    if len(start) == 0:
        return Sums.empty(plan)
    ticks = whole_ticks(gap).astype(np.int64)
    stratum, smoothing = visits.stratum[start], visits.smoothing.take(start, axis=0)
    cell, cells = _distinct([stratum, visits.state[start], ticks, visits.state[start + 1]])
    moments = np.zeros(sums_shape(plan, len(cells)))
    weight = visits.weight[start, 0] if visits.weight.shape[1] else np.ones(len(start))
    if plan.n_terms == 0:
        moments[:, :, 0, 0] = np.column_stack([np.bincount(cell, weight), np.bincount(cell, weight**2)])
        moments[cells[:, 0] == plan.n_strata] = 0
    else:
        factor = weight * smoothing[:, -1] if smoothing.shape[1] else weight
        inputs = np.column_stack([visits.numeric.take(start, axis=0), factor, smoothing[:, :-1]])
        order, ends = np.argsort(stratum, kind="stable"), np.cumsum(np.bincount(stratum, minlength=plan.n_strata))
        for grid, rows in zip(plan.reader.design.grids, np.split(order, ends), strict=False):
            if len(rows):
                _add_stratum(plan, grid, inputs.take(rows, axis=0), cell[rows], moments)
    return Sums(cells, np.bincount(cell), moments, _totals(plan, weight, smoothing), float(np.sum((ticks - gap) ** 2)))
