"""A lattice over one or two conditioning terms, and local linear regression on data binned to it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pymarkovnp._types import Array

# Above 1, leave-one-out errors are stretched a little, so that chance alone seldom buys a rougher fit.
_LEVERAGE_WEIGHT = 1.3
_MOST_LEVERAGE = 0.7  # so that one lone observation cannot decide a bandwidth
_FARTHEST_SQUARE = 200  # a kernel is cut off here, short of underflow
_QUANTILES_PER_NODE = 4
_SAME_NODE = 1e-9
_NEIGHBOUR_WIDTHS = 1.5  # the neighbours that a window must hold lie within this many bandwidths
_LEAST_GAPS = 0.7  # a bandwidth spans at least this share of the gap to the nearest node
# Ridges worth a fraction of one observation keep the fit finite where there are no data.
_LEVEL_RIDGE = 1e-6
_SLOPE_RIDGE = 0.5
_NODE_RIDGE = 0.01


def gaussian(squares: Array) -> Array:
    """The Gaussian kernel, of height 1, at these squared distances."""
    return np.exp(-0.5 * np.minimum(squares, _FARTHEST_SQUARE))


@dataclass(frozen=True)
class Lattice:
    """Nodes along each axis. Values at the nodes are held flat, the last axis running fastest."""

    axes: tuple[Array, ...]

    @classmethod
    def around(cls, ordered: Sequence[Array], size: int, margin: float) -> "Lattice":
        """Nodes halfway between equal spacing and quantiles of the sorted columns, with one more beyond each end."""
        shares = np.linspace(0, 1, _QUANTILES_PER_NODE * size)
        axes = []
        for column in ordered:
            quantiles = column[np.rint(shares * (len(column) - 1)).astype(np.intp)]
            blend = (shares + (quantiles - column[0]) / ((column[-1] - column[0]) or 1.0)) / 2
            nodes = np.interp(np.linspace(0, 1, size), blend, quantiles)
            nodes = nodes[np.diff(nodes, prepend=-np.inf) > _SAME_NODE]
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
        index = np.zeros((len(x), 1), np.int32)
        weight = np.ones((len(x), 1))
        for axis, column in zip(self.axes, x.T, strict=True):
            position = np.interp(column, axis, np.arange(len(axis)))[:, None]
            left = np.minimum(position.astype(np.int32), len(axis) - 2)
            index = index * len(axis) + left
            share = weight * (position - left)
            index = np.hstack([index, index + 1])
            weight = np.hstack([weight - share, share])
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
            to_nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
            floors.append(np.maximum(reach / _NEIGHBOUR_WIDTHS, _LEAST_GAPS * to_nearest))
        return floors

    def smooth(self, values: Array, widths: Sequence[Array]) -> Array:
        """Sum `values`, of shape (nodes, ...), under a Gaussian kernel of height 1 about each node."""
        total = values.reshape(*self.shape, -1)
        for k, (axis, width) in enumerate(zip(self.axes, widths, strict=True)):
            kernel = gaussian(np.square((axis[:, None] - axis) / width[:, None]))
            total = np.moveaxis(np.tensordot(kernel, total, (1, k)), 0, k)
        return total.reshape(values.shape)


class LocalLinear:
    """Local linear regressions on fixed covariates. Only the kernel weights are binned, not the covariates."""

    def __init__(self, lattice: Lattice, x: Array, floors: list[Array]) -> None:
        self.lattice = lattice
        self.floors = floors
        self.to_rows = lattice.interpolation(x)
        self.design = np.column_stack([np.ones(len(x)), x])
        self.moments = np.stack([self.bin(column) for column in self.design.T], axis=1)
        self.at_nodes = np.column_stack([np.ones(len(self.moments)), lattice.nodes])

    def bin(self, y: Array) -> Array:
        """What `fit` needs to know of a response."""
        return self.to_rows.T @ (self.design * y[:, None])

    def fit(self, binned: Array, bandwidths: Array) -> tuple[Array, Array, Array]:
        """At the nodes: the local linear fit, the local mean, and the leverage that an observation there has."""
        widths = [np.maximum(floor, h) for floor, h in zip(self.floors, bandwidths, strict=True)]
        sums = self.lattice.smooth(np.concatenate([self.moments, binned[:, :, None]], axis=2), widths)
        gram = sums[:, :, :-1]
        right = sums[:, :, -1]
        gram[:, 0, 0] += _LEVEL_RIDGE
        for k, mesh in enumerate(np.meshgrid(*widths, indexing="ij"), 1):
            gram[:, k, k] += _SLOPE_RIDGE * np.minimum(mesh.ravel(), 1) ** 2
        gram += _NODE_RIDGE * self.at_nodes[:, :, None] * self.at_nodes[:, None, :]
        weights = np.linalg.solve(gram, self.at_nodes[:, :, None])[:, :, 0]
        linear = (weights * right).sum(axis=1)
        level = right[:, 0] / gram[:, 0, 0]
        leverage = (weights * self.at_nodes).sum(axis=1)
        return linear, level, leverage

    def left_out(self, y: Array, fit: Array, leverage: Array, weight: float = _LEVERAGE_WEIGHT) -> Array:
        """Each observation's error when it is left out of the fit."""
        stretch = 1 / (1 - np.minimum(weight * leverage, _MOST_LEVERAGE))
        return (y - self.to_rows @ fit) * (self.to_rows @ stretch)
