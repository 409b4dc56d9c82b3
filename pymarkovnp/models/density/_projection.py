"""Projection estimators on the unit interval, square or cube, with their contrasts and penalties."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import sparse

from pymarkovnp._types import Array
from pymarkovnp.estimate._bases import Basis, dense
from pymarkovnp.models.density._longrun import Blocks

_CHUNK = 8192
# Twice the variance makes the criterion unbiased for the risk; the excess guards against chance minima, which
# are rarer among the many coefficients of a joint density.
_SINGLE_MULTIPLE = 4.0
_JOINT_MULTIPLE = 2.5
_TIE = 1e-10  # criteria this close, relatively, differ only by rounding
ROUNDING_WIDTH = 0.6  # a Gaussian kernel of this many steps of rounding hides them


@dataclass(frozen=True)
class Projection:
    """One estimate: a coefficient for each product of basis functions."""

    basis: Basis
    coefficients: Array
    contrast: float
    penalty: float

    @property
    def dimension(self) -> int:
        """The dimension along one axis."""
        return len(self.coefficients)

    @property
    def criterion(self) -> float:
        """What the selection minimises: Lacour (2006), (5) and (8)."""
        return self.contrast + self.penalty

    def __call__(self, u: Array) -> Array:
        """The estimate at the rows of `u`; zero outside the unit cube."""
        values = np.zeros(len(u))
        for start in range(0, len(u), _CHUNK):
            part = np.clip(u[start : start + _CHUNK], 0, 1)
            total = self.basis.design(part[:, 0], self.dimension) @ self.coefficients.reshape(self.dimension, -1)
            for column in part.T[1:]:
                design = dense(self.basis.design(column, self.dimension))
                total = np.einsum("nj,njk->nk", design, total.reshape(len(part), self.dimension, -1))
            values[start : start + _CHUNK] = total[:, 0]
        return values * inside(u)

    def on_grid(self, axes: Sequence[Array]) -> Array:
        """The estimate at every combination of the axes' values."""
        values = self.coefficients
        for axis in axes:
            values = np.tensordot(values, dense(self.basis.design(axis, self.dimension)), (0, 1))
        return values


@dataclass(frozen=True)
class DimensionPenalty:
    """The estimated variance of each estimate or, with a constant K, K·D/n: Lacour (2006), (6) and (9)."""

    constant: float | None = None
    data_units: bool = False

    def describe(self, joint: bool = False) -> str:
        """The penalty in words."""
        if self.constant is None:
            multiple = _JOINT_MULTIPLE if joint else _SINGLE_MULTIPLE
            return f"{multiple:g} times the estimated variance, allowing for dependence"
        scale = "in the data's units" if self.data_units else "on the unit interval"
        return f"{self.constant:g} × coefficients / n, {scale}"


def inside(u: Array) -> Array:
    """Which rows lie in the unit cube."""
    return np.asarray(((u >= 0) & (u <= 1)).all(axis=1))


def _block_sums(basis: Basis, dimension: int, u: Array, blocks: Blocks) -> Array:
    """The sum over each block of every product of basis functions."""
    labels = blocks.labels
    axes = u.shape[1]
    sums = np.zeros((len(blocks.edges) - 1, dimension**axes))
    for start in range(0, len(u), _CHUNK):
        rows = slice(start, start + _CHUNK)
        keep = inside(u[rows])
        part = u[rows][keep]
        label = labels[rows][keep]
        if len(part) == 0:
            continue
        cuts = np.flatnonzero(np.diff(label, prepend=-1, append=-1))
        designs = [basis.design(column, dimension) for column in part.T]
        if axes > 1:
            first = dense(designs[0])
            last = dense(designs[-1])
            if axes == 3:
                first = (first[:, :, None] * dense(designs[1])[:, None, :]).reshape(len(part), -1)
            for a, b in pairwise(cuts):
                sums[label[a]] += (first[a:b].T @ last[a:b]).ravel()
        elif sparse.issparse(designs[0]):
            member = sparse.csr_array((np.ones(len(part)), np.arange(len(part)), cuts))
            sums[label[cuts[:-1]]] += (member @ designs[0]).toarray()
        else:
            sums[label[cuts[:-1]]] += np.add.reduceat(designs[0], cuts[:-1])
    return sums.reshape(-1, *[dimension] * axes)


def project(
    basis: Basis, dimensions: Sequence[int], u: Array, blocks: Blocks, penalty: DimensionPenalty, volume: float
) -> list[Projection]:
    """The estimates in nested spaces, by Lacour (2006), (4). One pass over the data serves them all.

    `volume` is that of the support in the data's units.
    """
    mean, errors = blocks.mean_and_errors(_block_sums(basis, max(dimensions), u, blocks))
    stack = np.concatenate([mean[None], errors])
    units = 1 / volume if penalty.data_units else 1.0
    multiple = _SINGLE_MULTIPLE if u.shape[1] == 1 else _JOINT_MULTIPLE
    estimates = []
    for dimension in dimensions:
        part = stack
        for _ in range(u.shape[1]):
            part = np.moveaxis(basis.restrict(part, dimension), -1, 1)
        if penalty.constant is None:
            cost = units * multiple * np.square(part[1:]).sum() / blocks.df
        else:
            cost = penalty.constant * part[0].size / len(u)
        contrast = -units * float(np.square(part[0]).sum())
        estimates.append(Projection(basis, part[0].copy(), contrast, float(cost)))
    return estimates


def best(estimates: Sequence[Projection]) -> int:
    """The position of the least criterion; the first, among those that differ only by rounding."""
    criteria = np.array([estimate.criterion for estimate in estimates])
    return int(np.argmax(criteria <= criteria.min() + _TIE * abs(criteria.min())))


def selection_table(estimates: Sequence[Projection], weights: Array) -> pd.DataFrame:
    """A row for each estimate that was considered."""
    return pd.DataFrame(
        {
            "basis": [e.basis.name for e in estimates],
            "degree": pd.array([e.basis.degree_at(e.dimension) for e in estimates], dtype="Int64"),
            "dimension": [e.dimension for e in estimates],
            "contrast": [e.contrast for e in estimates],
            "penalty": [e.penalty for e in estimates],
            "criterion": [e.criterion for e in estimates],
            "weight": weights,
        }
    )


def water_level(values: Array, weights: Array | float, mass: float) -> Array:
    """The c for which (values - c)₊ integrates to `mass` along the last axis.

    That is the non-negative function with this integral that lies nearest to `values` in L².
    """
    order = np.argsort(-values, axis=-1)
    ranked = np.broadcast_to(weights, values.shape[-1:])[order]
    areas = np.cumsum(np.take_along_axis(values, order, -1) * ranked, axis=-1)
    return ((areas - mass) / np.cumsum(ranked, axis=-1)).max(axis=-1)


def rounding_step(x: Array) -> float:
    """The typical distance from an observation to the next distinct value: the unit of rounding, if there is one."""
    values, counts = np.unique(x, return_counts=True)
    if len(values) < 2:
        return 0.0
    weights = np.minimum(counts[1:], counts[:-1])
    return float(np.median(np.repeat(np.diff(values), weights)))


def unround(u: Array) -> Array:
    """Spread each rounded column evenly over its rounding intervals, the same way every time.

    Otherwise a bin that happens to hold one more possible value than its neighbour looks like a peak.
    """
    spread_out = u.copy()
    rng = np.random.default_rng(0)
    for column in spread_out.T:
        is_rounded = 2 * len(np.unique(column)) < np.count_nonzero(np.diff(column))
        if is_rounded:
            moved = column + rounding_step(column) * (rng.random(len(column)) - 0.5)
            reflected = np.clip(1 - np.abs(1 - np.abs(moved)), 0, 1)
            column[:] = np.where((column >= 0) & (column <= 1), reflected, column)
    return spread_out
