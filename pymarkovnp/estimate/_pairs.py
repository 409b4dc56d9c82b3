"""Pairs of consecutive observations, and their grouping into cells that share a probability."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymarkovnp._groups import combine
from pymarkovnp._types import Array

MIN_CLUSTERS = 30  # a sandwich over fewer independent units is too noisy
_MANY_CELLS = 20_000
_ROUGH_GAP = 0.05  # the step between the logs of rounded gaps
_OFF_ROUND = 0.99873104  # keeps round values off the bins' edges, where a change of units could tip them over


@dataclass(frozen=True, eq=False)
class Pairs:
    """Observed transitions, with each subject's pairs next to each other."""

    origin: Array
    destination: Array
    gap: Array
    covariates: Array  # (pairs, numeric terms)
    subject: Array
    weight: Array  # with a mean near 1

    def __len__(self) -> int:
        return len(self.gap)

    def take(self, rows: Array) -> "Pairs":
        """Some of the pairs."""
        parts = (self.origin, self.destination, self.gap, self.covariates, self.subject, self.weight)
        return Pairs(*(part[rows] for part in parts))

    @cached_property
    def cluster(self) -> Array:
        """Independent units, numbered in order: the subjects, or the pairs if subjects are few.

        Under the Markov property the scores of one subject's pairs are uncorrelated, so pairs will do.
        """
        cluster = np.concatenate([[0], np.cumsum(self.subject[1:] != self.subject[:-1])])
        return cluster if cluster[-1] + 1 >= MIN_CLUSTERS else np.arange(len(self))


def bin_covariates(covariates: Array, widths: Array | None = None) -> tuple[Array, Array]:
    """Group rows into nodes: bins of these widths placed at their means, or else the distinct rows."""
    if widths is None:
        node, example = combine(list(covariates.T), len(covariates))
        return node, covariates[example]
    middle = (covariates.min(axis=0) + covariates.max(axis=0)) / 2
    bins = np.rint((covariates - middle) / (widths * _OFF_ROUND))
    node, _ = combine(list(bins.T), len(covariates))
    sums = [np.bincount(node, column) for column in (covariates - middle).T]
    return node, middle + np.column_stack(sums) / np.bincount(node)[:, None]


@dataclass(frozen=True, eq=False)
class Cells:
    """Distinct (node, origin, gap, destination), in that order. All cells of a node share their parameters."""

    node: Array
    origin: Array
    gap: Array
    destination: Array

    @classmethod
    def of(cls, origin: Array, destination: Array, gap: Array, node: Array | None = None) -> tuple["Cells", Array]:
        """The cells of some pairs, and the cell of each pair."""
        node = np.zeros(len(gap), np.int64) if node is None else node
        cell, rows = combine([node, origin, gap, destination], len(gap))
        cells = cls(
            node=node[rows].astype(np.int64),
            origin=origin[rows].astype(np.int64),
            gap=gap[rows].astype(float),
            destination=destination[rows].astype(np.int64),
        )
        return cells, cell

    def __len__(self) -> int:
        return len(self.gap)

    @property
    def n_nodes(self) -> int:
        """The number of nodes."""
        return int(self.node[-1]) + 1

    @cached_property
    def pooled(self) -> tuple["Cells", Array]:
        """The cells with all nodes as one, and which of those each of these is."""
        return Cells.of(self.origin, self.destination, self.gap)

    def roughly(self, weights: Array) -> tuple["Cells", Array]:
        """Cells and (M, cells) weights for a rough fit on the continuous clock: if gaps are many, they are rounded."""
        if len(self) < _MANY_CELLS:
            return self, weights
        steps = np.rint(np.log(self.gap / self.longest_gap) / _ROUGH_GAP)
        cells, cell = Cells.of(self.origin, self.destination, self.longest_gap * np.exp(_ROUGH_GAP * steps), self.node)
        return cells, self.totals(weights, cell, len(cells))

    @cached_property
    def first(self) -> Array:
        """Where each run of cells with one node, origin and gap starts, and then the number of cells."""
        changes = (np.diff(self.node) != 0) | (np.diff(self.origin) != 0) | (np.diff(self.gap) != 0)
        return np.concatenate([[0], np.flatnonzero(changes) + 1, [len(self)]])

    @property
    def n_runs(self) -> int:
        """The number of those runs."""
        return len(self.first) - 1

    @cached_property
    def longest_gap(self) -> float:
        """The longest of the gaps."""
        return float(self.gap.max())

    def totals(self, weights: Array, index: Array, size: int) -> Array:
        """Sum (M, cells) weights by an index of the cells, to (M, size)."""
        return np.stack([np.bincount(index, row, size) for row in weights])

    def tables(self, weights: Array, n_states: int) -> Array:
        """Sum (M, cells) weights by origin and destination, to (M, S, S)."""
        index = self.origin * n_states + self.destination
        return self.totals(weights, index, n_states**2).reshape(-1, n_states, n_states)
