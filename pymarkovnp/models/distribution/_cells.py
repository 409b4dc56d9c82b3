"""The fit: every stratum's cells, and the successors of their members."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.models.distribution._partition import Partition, Settings, partition_states, safe_std

_REACH = 2  # how many standard deviations beyond its farthest member a cell still answers for


@dataclass(frozen=True)
class StateCells:
    """Cells are numbered through all strata. `members` and `ordered` run cell by cell, from `starts`."""

    family: str
    partitions: tuple[Partition, ...]
    first: Array  # each stratum's first cell, then the number of cells
    cell: Array  # of each row; -1 for one left out
    counts: Array
    starts: Array
    members: Array  # rows, in time order within a cell
    ordered: Array  # (members, responses): successors, each response sorted within a cell
    means: Array  # (cells, responses), as are the next two
    sds: Array
    skewness: Array
    correlation: Array  # (cells, responses, responses)
    state_means: Array  # (cells, terms)
    radius: Array  # scaled distance from the centre to the farthest member

    @property
    def centers(self) -> Array:
        """The representative states, (cells, terms)."""
        return np.vstack([partition.centers for partition in self.partitions])

    @property
    def strata(self) -> Array:
        """The stratum of each cell."""
        return np.repeat(np.arange(len(self.partitions)), np.diff(self.first))

    def span(self, cell: int) -> slice:
        """Where a cell lies in `members` and `ordered`."""
        return slice(self.starts[cell], self.starts[cell] + self.counts[cell])

    def locate(self, states: Array, stratum: Array) -> Array:
        """The cell of each state; -1 if its stratum is unseen, or it is out of the cell's reach."""
        cell = np.full(len(states), -1)
        for own, rows in groups_of(stratum):
            partition = self.partitions[own]
            local = partition.assign(states[rows])
            with np.errstate(over="ignore"):
                offsets = (states[rows] - partition.centers[local]) / partition.scale
                distance = np.linalg.norm(offsets, axis=1)
            found = local + self.first[own]
            cell[rows] = np.where(distance <= self.radius[found] + _REACH, found, -1)
        return cell


def _stable_order(codes: Array) -> Array:
    """NumPy sorts 16-bit integers in linear time."""
    is_small = codes.max(initial=0) <= np.iinfo(np.int16).max
    return np.argsort(codes.astype(np.int16) if is_small else codes, kind="stable")


def groups_of(codes: Array) -> Iterator[tuple[int, Array]]:
    """Each code that occurs, other than -1, with its positions."""
    order = _stable_order(codes)
    for rows in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
        if len(rows) and codes[rows[0]] >= 0:
            yield int(codes[rows[0]]), rows


def _cell_means(values: Array, starts: Array, counts: Array) -> Array:
    """Measured from each cell's first value, so that a constant cell's mean is exact."""
    anchors = values[starts]
    return anchors + np.add.reduceat(values - anchors.repeat(counts, axis=0), starts) / counts[:, None]


def _moments(successors: Array, starts: Array, counts: Array) -> tuple[Array, Array, Array, Array]:
    """Each cell's means, standard deviations, skewness (from Fisher's k-statistics) and correlations."""
    means = _cell_means(successors, starts, counts)
    unit = safe_std(successors)
    size = counts[:, None].astype(float)
    z = successors - means.repeat(counts, axis=0)
    z /= np.where(unit > 0, unit, 1.0)
    sds = np.sqrt(np.add.reduceat(z * z, starts) / np.maximum(size - 1, 1))
    z /= np.where(sds > 0, sds, 1.0).repeat(counts, axis=0)
    skewness = np.add.reduceat(z * z * z, starts) * size / np.maximum((size - 1) * (size - 2), 1)
    correlation = np.tile(np.eye(z.shape[1]), (len(counts), 1, 1))
    for i, j in zip(*np.triu_indices(z.shape[1], 1), strict=True):
        products = np.add.reduceat(z[:, i] * z[:, j], starts) / np.maximum(counts - 1, 1)
        correlation[:, i, j] = correlation[:, j, i] = products.clip(-1, 1)
    return means, sds * unit, skewness, correlation


def _partition_strata(
    states: Array, stratum: Array, settings: Settings, rng: np.random.Generator, names: Sequence[str]
) -> tuple[list[Partition], Array, Array]:
    """Each stratum's partition, each stratum's first cell, and each row's cell."""
    partitions = []
    first = [0]
    cell = np.empty(len(states), np.intp)
    overall = safe_std(states)
    for number, rows in groups_of(stratum):
        own = states if len(rows) == len(states) else states[rows]
        scale = overall if own is states else safe_std(own)
        where = f" of the stratum {names[number]}" if names[number] else ""
        partition, local = partition_states(own, np.where(scale > 0, scale, overall), settings, rng, where)
        cell[rows] = np.where(local >= 0, local + first[-1], -1)
        partitions.append(partition)
        first.append(first[-1] + len(partition.centers))
    return partitions, np.array(first), cell


def _radii(grouped: Array, partitions: list[Partition], first: Array, starts: Array, counts: Array) -> Array:
    """The scaled distance of each cell's farthest member. `grouped` has the states by cell, and is overwritten."""
    centers = np.vstack([partition.centers for partition in partitions])
    scales = np.array([partition.scale for partition in partitions])
    grouped -= centers.repeat(counts, axis=0)
    grouped /= scales.repeat(np.add.reduceat(counts, first[:-1]), axis=0)
    with np.errstate(over="ignore"):
        return np.sqrt(np.maximum.reduceat(np.einsum("ij,ij->i", grouped, grouped), starts))


def fit_cells(
    states: Array,
    successors: Array,
    stratum: Array,
    settings: Settings,
    rng: np.random.Generator,
    stratum_names: Sequence[str],
) -> StateCells:
    """Partition each stratum, and gather the successors for Yakowitz's (2.1)."""
    partitions, first, cell = _partition_strata(states, stratum, settings, rng, stratum_names)
    members = _stable_order(cell)[np.count_nonzero(cell < 0) :]
    counts = np.bincount(cell + 1, minlength=first[-1] + 1)[1:]
    starts = np.cumsum(counts) - counts
    ordered = successors[members]
    means, sds, skewness, correlation = _moments(ordered, starts, counts)
    for start, count in zip(starts, counts, strict=True):
        ordered[start : start + count].sort(axis=0)
    grouped = states[members]
    state_means = _cell_means(grouped, starts, counts)
    return StateCells(
        family=settings.family,
        partitions=tuple(partitions),
        first=first,
        cell=cell,
        counts=counts,
        starts=starts,
        members=members,
        ordered=ordered,
        means=means,
        sds=sds,
        skewness=skewness,
        correlation=correlation,
        state_means=state_means,
        radius=_radii(grouped, partitions, first, starts, counts),
    )
