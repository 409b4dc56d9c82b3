"""Divide one stratum's states into cells (Yakowitz 1979, section 2)."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.models.distribution._centers import (
    MIDWAY_NUDGE,
    grid_centers,
    integer_root,
    kmeans_centers,
    runs,
    sort_rows,
)

_ATOM_SHARE = 0.05  # a state that fills this share of the rows gets a cell to itself
_HUGE = 1e100  # its square is still a float
_SPARSE_PARTS = 4  # the sparse centres go one part in this many at a time


@dataclass(frozen=True)
class Settings:
    """The checked arguments of ``fit``. None stands for the paper's rule."""

    centers: str | Array
    n_centers: int | None
    min_count: int | None
    family: str
    sparse: str


@dataclass(frozen=True)
class Partition:
    """Centres in lexical order. A state belongs to the nearest, except that an atom holds only its own value."""

    centers: Array  # (cells, terms)
    is_atom: Array
    scale: Array  # the unit of distance along each term
    offered: int  # how many centres there were before the sparse ones went
    min_count: int
    n_sparse: int  # how many states lost their centre

    def assign(self, states: Array) -> Array:
        """The cell of each state."""
        return _nearest(states, self.centers, self.is_atom, self.scale)


def safe_std(values: Array) -> Array:
    """Each column's standard deviation, safe from overflow, and exactly 0 for a constant."""
    shifted = values - values[0]
    peak = np.abs(shifted).max(axis=0)
    return peak * (shifted / np.where(peak > 0, peak, 1.0)).std(axis=0)


def _nearest(states: Array, centers: Array, is_atom: Array, scale: Array) -> Array:
    ordinary = np.flatnonzero(~is_atom)
    sites = centers[ordinary]
    if states.shape[1] == 1:
        midpoints = sites[:-1, 0] / 2 + sites[1:, 0] / 2 + MIDWAY_NUDGE * scale[0]
        cell = ordinary[np.searchsorted(midpoints, states[:, 0])]
    else:
        scaled = np.clip((states - sites[0]) / scale, -_HUGE, _HUGE)
        cell = ordinary[cKDTree((sites - sites[0]) / scale).query(scaled)[1]]
    for atom in np.flatnonzero(is_atom):
        cell[(states == centers[atom]).all(axis=1)] = atom
    return cell


def _kmeans_with_atoms(
    states: Array, scale: Array, count: int, min_count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Set apart the states that recur often, such as zero flow, where the transition law may jump."""
    ordered = sort_rows(states)
    starts, sizes = runs(ordered)
    heavy = sizes >= max(_ATOM_SHARE * len(states), len(states) / count, min_count)
    others = count - int(heavy.sum())
    if len(starts) <= count or not heavy.any() or others < 1 or sizes[~heavy].sum() < min_count:
        return kmeans_centers(ordered, scale, count, rng), states[:0]
    rest = ordered[np.repeat(~heavy, sizes)]
    # The other states get their share of the centres, so that their cells are of the usual size.
    others = min(others, math.ceil(count * len(rest) / len(states)), len(rest) // min_count)
    return kmeans_centers(rest, scale, others, rng), ordered[starts[heavy]]


def _merge_sparse(
    states: Array, cell: Array, centers: Array, is_atom: Array, scale: Array, min_count: int
) -> tuple[Array, Array]:
    """Remove sparse centres and move their states to the nearest left. Return the centres kept, and the new cells.

    The sparsest go first, a few at a time, so that a long thin tail becomes several cells instead of one.
    """
    cell = cell.copy()
    counts = np.bincount(cell, minlength=len(centers))
    kept = counts > 0
    unsettled = np.flatnonzero(counts[cell] < min_count)
    while len(sparse := np.flatnonzero(kept & (counts < min_count))):
        sparsest_first = sparse[np.argsort(counts[sparse], kind="stable")]
        kept[sparsest_first[: 1 + len(sparse) // _SPARSE_PARTS]] = False
        moving = unsettled[~kept[cell[unsettled]]]
        nearest = _nearest(states[moving], centers[kept], is_atom[kept], scale)
        cell[moving] = np.flatnonzero(kept)[nearest]
        counts += np.bincount(cell[moving], minlength=len(centers))
    return kept, cell


def partition_states(
    states: Array, scale: Array, settings: Settings, rng: np.random.Generator, where: str = ""
) -> tuple[Partition, Array]:
    """Choose the centres and drop the sparse ones. Also return each state's cell, or -1 if it is left out."""
    size = len(states)
    count = settings.n_centers or math.isqrt(size)
    min_count = settings.min_count or min(max(integer_root(size, 3), 2), size)
    atoms = states[:0]
    if not isinstance(settings.centers, str):
        sites = settings.centers
    elif settings.centers == "grid":
        sites = grid_centers(states, count)
    else:
        sites, atoms = _kmeans_with_atoms(states, scale, count, min_count, rng)
    sites = np.unique(sites, axis=0)
    centers = np.vstack([sites, atoms])
    order = np.lexsort(centers.T[::-1])
    centers = centers[order]
    is_atom = order >= len(sites)

    original = _nearest(states, centers, is_atom, scale)
    counts = np.bincount(original, minlength=len(centers))
    merge = settings.sparse == "merge"
    most = counts[~is_atom].sum() if merge else counts[~is_atom].max()
    if most < min_count:
        remedy = "Lower min_count." if merge else "Lower min_count, use fewer centres, or use sparse='merge'."
        raise DataError(f"No cell{where} can hold min_count={min_count} states; the most is {most}. {remedy}")
    if merge:
        kept, cell = _merge_sparse(states, original, centers, is_atom, scale, min_count)
    else:
        kept = counts >= min_count
        cell = original
    n_sparse = int(counts[~kept].sum())
    partition = Partition(centers[kept], is_atom[kept], scale, len(centers), min_count, n_sparse)
    return partition, np.where(kept, np.cumsum(kept) - 1, -1)[cell]
