"""A lattice over one or two conditioning terms, and local linear regression on data binned to it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pymarkovnp._types import Array

# Above 1, leave-one-out errors are stretched a little, so that chance alone seldom buys a rougher fit.
LEVERAGE_WEIGHT = 1.3


@dataclass(frozen=True)
class Lattice:
    """Nodes along each axis. Values at the nodes are held flat, the last axis running fastest."""

    axes: tuple[Array, ...]

    @classmethod
    def around(cls, ordered: Sequence[Array], size: int, margin: float) -> "Lattice":
        """Nodes halfway between equal spacing and quantiles of the sorted columns, with one more beyond each end."""
        shares = np.linspace(0, 1, 4 * size)
        axes = []
        for column in ordered:
            quantiles = column[np.rint(shares * (len(column) - 1)).astype(np.intp)]
            blend = (shares + (quantiles - column[0]) / ((column[-1] - column[0]) or 1.0)) / 2
            nodes = np.interp(np.linspace(0, 1, size), blend, quantiles)
            nodes = nodes[np.diff(nodes, prepend=-np.inf) > 1e-9]
            axes.append(np.concatenate([[column[0] - margin], nodes, [column[-1] + margin]]))
        return cls(tuple(axes))

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes on each axis."""
        return tuple(map(len, self.axes))

    @property
    def nodes(self) -> Array:
        """The coordinates of every node."""
        return np.column_stack([mesh.ravel() for mesh in np.meshgrid(*self.axes, indexing="ij")])

    def corners(self, x: Array) -> tuple[Array, Array]:
        """The nodes about each row of `x`, and their weights in linear interpolation."""
        index, weight = np.zeros((len(x), 1), np.int32), np.ones((len(x), 1))
        for axis, column in zip(self.axes, x.T, strict=True):
            position = np.interp(column, axis, np.arange(len(axis)))[:, None]
            left = np.minimum(position.astype(np.int32), len(axis) - 2)
            index = index * len(axis) + left
            share = weight * (position - left)
            index, weight = np.hstack([index, index + 1]), np.hstack([weight - share, share])
        return index, weight

    def interpolation(self, x: Array) -> Any:
        """The sparse matrix that takes values at the nodes to the rows of `x`. Its transpose bins."""
        index, weight = self.corners(x)
        starts = np.arange(len(x) + 1) * index.shape[1]
        return sparse.csr_array((weight.ravel(), index.ravel(), starts), shape=(len(x), np.prod(self.shape)))

    def least_bandwidths(self, ordered: Sequence[Array], neighbours: int) -> list[Array]:
        """At each node, a bandwidth that takes in some neighbours and spans the gap to the nearest node."""
        floors = []
        for axis, column in zip(self.axes, ordered, strict=True):
            k = min(neighbours, len(column))
            start = np.clip(np.searchsorted(column, axis) - k, 0, max(len(column) - 2 * k, 0))
            window = column[start[:, None] + np.arange(min(2 * k, len(column)))]
            reach = np.partition(np.abs(window - axis[:, None]), k - 1, axis=1)[:, k - 1]
            gaps = np.diff(axis)
            floors.append(np.maximum(reach / 1.5, 0.7 * np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))))
        return floors

    def smooth(self, values: Array, widths: Sequence[Array]) -> Array:
        """Sum `values`, of shape (nodes, ...), under a Gaussian kernel of height 1 about each node."""
        total = values.reshape(*self.shape, -1)
        for k, (axis, width) in enumerate(zip(self.axes, widths, strict=True)):
            kernel = np.exp(-0.5 * np.minimum(np.square((axis[:, None] - axis) / width[:, None]), 200))
            total = np.moveaxis(np.tensordot(kernel, total, (1, k)), 0, k)
        return total.reshape(values.shape)


class LocalLinear:
    """Local linear regressions on fixed covariates. Only the kernel weights are binned, not the covariates."""

    def __init__(self, lattice: Lattice, x: Array, floors: list[Array]) -> None:
        self.lattice, self.floors = lattice, floors
        self.to_rows = lattice.interpolation(x)
        self.design = np.column_stack([np.ones(len(x)), x])
        self.moments = np.stack([self.to_rows.T @ (self.design * c[:, None]) for c in self.design.T], axis=1)
        self.at_nodes = np.column_stack([np.ones(len(self.moments)), lattice.nodes])

    def bin(self, y: Array) -> Array:
        """What `fit` needs to know of a response."""
        return self.to_rows.T @ (self.design * y[:, None])

    def fit(self, binned: Array, bandwidths: Array) -> tuple[Array, Array, Array]:
        """At the nodes: the local linear fit, the local mean, and the leverage that an observation there has."""
        widths = [np.maximum(floor, h) for floor, h in zip(self.floors, bandwidths, strict=True)]
        sums = self.lattice.smooth(np.concatenate([self.moments, binned[:, :, None]], axis=2), widths)
        gram, right = sums[:, :, :-1], sums[:, :, -1]
        # A ridge worth a fraction of one observation keeps the fit finite where there are no data.
        gram[:, 0, 0] += 1e-6
        for k, mesh in enumerate(np.meshgrid(*widths, indexing="ij"), 1):
            gram[:, k, k] += 0.5 * np.minimum(mesh.ravel(), 1) ** 2
        gram += 0.01 * self.at_nodes[:, :, None] * self.at_nodes[:, None, :]
        weights = np.linalg.solve(gram, self.at_nodes[:, :, None])[:, :, 0]
        return (weights * right).sum(axis=1), right[:, 0] / gram[:, 0, 0], (weights * self.at_nodes).sum(axis=1)

    def left_out(self, y: Array, fit: Array, leverage: Array, weight: float = LEVERAGE_WEIGHT) -> Array:
        """Each observation's error when it is left out of the fit."""
        return (y - self.to_rows @ fit) * (self.to_rows @ (1 / (1 - np.minimum(weight * leverage, 0.7))))


def search(loss: Callable[[Array], float], given: Array, ladders: Sequence[Array]) -> Array:
    """Minimise over the ladders, one axis at a time, the bandwidths that `given` leaves NaN."""
    known: dict[tuple[float, ...], float] = {}
    current = np.where(np.isnan(given), np.inf, given)
    free = np.flatnonzero(np.isnan(given)).tolist()
    for k in free * len(free):
        trials = [(*current[:k], h, *current[k + 1 :]) for h in ladders[k]]
        known.update({trial: loss(np.array(trial)) for trial in trials if trial not in known})
        losses = np.array([known[trial] for trial in trials])
        current = np.array(trials[np.argmax(losses <= losses.min() + 1e-9)])
    return current
