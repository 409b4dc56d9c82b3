"""Move a cell's successors to one state in it, so that limits for the cell become limits for the state.

The mean drifts across a cell, often by more than its standard error. A plane through the cell and
its neighbours measures the drift, and the plane's own error widens the limits.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymarkovnp._checks import check_memory
from pymarkovnp._types import Array
from pymarkovnp.models.distribution._cells import StateCells
from pymarkovnp.models.distribution._partition import safe_std
from pymarkovnp.terms._series import SeriesData

_POOLED_CELLS = 2.5  # the plane is fitted to this many times the cell's rows,
_ROWS_PER_SLOPE = 12  # or to this many for each of its coefficients, if that is more
_ATOM_SHARE = 0.1  # of a cell's successors; so common a value stays where it is
_COLLINEAR = 1e-8


@dataclass(frozen=True)
class MovedCells:
    """A cell for each state. Only the successors and their moments differ from the fitted cells'."""

    cells: StateCells
    cell: Array
    narrowing: Array  # (states, responses): the successors' deviation, as a share of what it was
    widening: Array  # of each state's limits, for the error of the plane

    def repeated(self, count: int) -> "MovedCells":
        """The same, for a table with `count` rows for each state."""
        return replace(self, cell=self.cell.repeat(count))


def _pool(cells: StateCells, state: Array, own: int, stratum: int) -> Array:
    """The cell's members, and then those of the cells nearest to the state, atoms aside."""
    partition = cells.partitions[stratum]
    others = cells.first[stratum] + np.flatnonzero(~partition.is_atom)
    others = others[others != own]
    distance = np.square((cells.state_means[others] - state) / partition.scale).sum(axis=1)
    nearest = np.append(own, others[np.argsort(distance.round(9), kind="stable")])
    wanted = max(_POOLED_CELLS * cells.counts[own], _ROWS_PER_SLOPE * (len(state) + 1))
    count = np.searchsorted(np.cumsum(cells.counts[nearest]), wanted) + 1
    return np.concatenate([cells.members[cells.span(cell)] for cell in nearest[:count]])


def _shifts(data: SeriesData, cells: StateCells, state: Array, own: int, stratum: int) -> tuple[Array, float]:
    """How far the plane at each member lies above the plane at the state; and the widening."""
    size = cells.counts[own]
    members = cells.members[cells.span(own)]
    partition = cells.partitions[stratum]
    if len(partition.centers) == 1 or (data.numeric[members] == state).all():
        return np.zeros((size, data.response.shape[1])), 1.0
    rows = _pool(cells, state, own, stratum)
    offsets = (data.numeric[rows] - state) / partition.scale
    to_slopes = np.linalg.pinv(offsets - offsets.mean(axis=0), _COLLINEAR)
    slopes = to_slopes @ (data.response[rows] - cells.means[own])
    weights = (np.arange(len(rows)) < size) / size - offsets[:size].mean(axis=0) @ to_slopes
    return offsets[:size] @ slopes, float(np.sqrt(max(size * weights @ weights, 1.0)))


def _is_atom(successors: Array) -> Array:
    _, inverse, counts = np.unique(successors, return_inverse=True, return_counts=True)
    return (counts >= max(2, _ATOM_SHARE * len(successors)))[inverse]


def move_successors(data: SeriesData, cells: StateCells, states: Array, cell: Array) -> MovedCells:
    """The successors of each state's cell, moved to the state. A stratum of one cell has no drift."""
    counts = cells.counts[cell]
    check_memory(2.0 * counts.sum() * data.response.shape[1], f"Limits at {len(cell):,} states", "Ask in parts.")
    ordered = []
    means = np.empty(cells.means[cell].shape)
    sds = np.empty(means.shape)
    widening = np.empty(len(cell))
    for k, (state, own, stratum) in enumerate(zip(states, cell, cells.strata[cell], strict=True)):
        shifts, widening[k] = _shifts(data, cells, state, own, stratum)
        successors = data.response[cells.members[cells.span(own)]]
        moved = successors - shifts
        means[k] = cells.means[own] - shifts.mean(axis=0)
        sds[k] = safe_std(moved) * np.sqrt(counts[k] / max(counts[k] - 1, 1))
        stays = np.column_stack([_is_atom(column) for column in successors.T])
        ordered.append(np.sort(np.where(stays, successors, moved), axis=0))
    narrowing = np.divide(sds, cells.sds[cell], out=np.ones(sds.shape), where=cells.sds[cell] > 0)
    starts = np.cumsum(counts) - counts
    moved_cells = replace(cells, counts=counts, starts=starts, ordered=np.vstack(ordered), means=means, sds=sds)
    return MovedCells(moved_cells, np.arange(len(cell)), np.minimum(narrowing, 1), widening)
