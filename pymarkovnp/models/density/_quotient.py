"""Lacour's quotient of a joint density by a marginal one, each chosen by its own penalised contrast."""

from dataclasses import dataclass
from math import ceil

import numpy as np
import pandas as pd

from pymarkovnp._types import Array
from pymarkovnp.estimate._bases import dense, gauss_nodes
from pymarkovnp.models.density._lattice import Lattice
from pymarkovnp.models.density._longrun import Blocks, memory
from pymarkovnp.models.density._options import ProjectionOptions
from pymarkovnp.models.density._projection import (
    Projection,
    best,
    inside,
    project,
    rounding_step,
    selection_table,
    unround,
    water_level,
)
from pymarkovnp.models.density._table import ConditionalTable, Coordinates, trapezoid_weights

# By the number of conditioning terms:
_MAX_AUTOMATIC = {1: 64, 2: 16}  # the largest dimension tried
_QUADRATURE_CELLS = {1: 192, 2: 32}  # along an axis, to make the joint density non-negative
_TABLE_CELLS = {1: (8, 128), 2: (4, 32)}  # along a term: so many for each basis function, and at least so many
_RESPONSE_FINENESS = {1: 2, 2: 4}  # of the table along the response, beside the terms

_MOST_COSINES = 12  # the penalty sums many variances, so each needs few degrees of freedom
_SLACK = 1e-9  # for rounding
_LIMIT_SLACK = 1e-6
_EMPTY = 1e-6  # a conditional density with less mass than this has none
_LEAST_DENSITY = 1e-12


@dataclass(frozen=True)
class QuotientFit:
    """The two projections, on the unit cube whose last axis is the response."""

    low: Array
    length: Array
    candidates: list[Projection]
    joint: Projection
    marginal: Projection
    cap: float

    def selection(self) -> pd.DataFrame:
        """The spaces tried for the joint density."""
        return selection_table(self.candidates, np.array([float(each is self.joint) for each in self.candidates]))

    def _unit(self, y: Array, x: Array) -> Array:
        return (np.column_stack([x, y]) - self.low) / self.length

    def _ratio(self, joint: Array, marginal: Array) -> Array:
        """The truncated quotient of Lacour (2006), section 4.2."""
        usable = np.abs(marginal) > _SLACK
        ratio = joint / np.where(usable, marginal, 1)
        return np.where(usable & (np.abs(ratio) <= self.cap * (1 + _SLACK)), ratio, 0.0)

    def pdf(self, y: Array, x: Array) -> Array:
        """The paper's estimate, which may be negative and need not integrate to 1."""
        u = self._unit(y, x)
        return self._ratio(self.joint(u), self.marginal(u[:, :-1])) / self.length[-1]

    def joint_pdf(self, y: Array, x: Array, nonnegative: bool) -> Array:
        """The joint density of the conditioning terms and the response."""
        u = self._unit(y, x)
        values = self.joint(u)
        if nonnegative:
            dimension = self.joint.dimension
            nodes = gauss_nodes(dimension * ceil(_QUADRATURE_CELLS[x.shape[1]] / dimension))[0]
            surface = self.joint.on_grid([nodes] * u.shape[1]).ravel()
            values = np.maximum(values - water_level(surface, 1 / len(surface), 1), 0) * inside(u)
        return values / self.length.prod()

    def table(self) -> ConditionalTable:
        """The quotient made into proper densities. Where nothing of it is positive, the response's own density."""
        terms = len(self.low) - 1
        per_function, fewest = _TABLE_CELLS[terms]
        cells = max(per_function * self.joint.dimension, fewest)
        lattice = Lattice((np.linspace(0, 1, cells + 1),) * terms)
        grid = np.linspace(0, 1, _RESPONSE_FINENESS[terms] * cells + 1)
        weights = trapezoid_weights(grid)
        joint = self.joint.on_grid([*lattice.axes, grid]).reshape(-1, len(grid))
        marginal = self.marginal.on_grid(lattice.axes).reshape(-1, 1)
        rows = self._ratio(joint, np.maximum(marginal, 0))
        excess = np.maximum(water_level(rows, weights, 1), 0)
        rows = np.maximum(rows - excess[:, None], 0)
        rows[rows @ weights < _EMPTY] = np.maximum(joint.mean(axis=0), _LEAST_DENSITY)
        rows /= (rows @ weights)[:, None]
        return ConditionalTable(
            coordinates=Coordinates(self.low[:-1], np.diag(1 / self.length[:-1])),
            lattice=lattice,
            location=np.full(len(rows), self.low[-1]),
            scale=np.full(len(rows), self.length[-1]),
            shape_lattice=lattice,
            density=rows,
            grid=grid,
            knee=np.inf,
            bounds=np.array([[0.0] * terms, [1.0] * terms]),
        )


def _automatic_limit(u: Array) -> int:
    n, axes = u.shape
    wanted = min(n ** (1 / axes), 0.5 / rounding_step(u[:, -1]))
    return int(np.clip(wanted + _LIMIT_SLACK, 2, _MAX_AUTOMATIC[axes - 1]))


def _cap(truncation: float | str, joint: Projection, n: int, length: float) -> float:
    """The bound a_n on the unit interval."""
    if truncation == "paper":
        return n ** (1 / 8)
    if truncation == "auto":  # no density's projection on the space rises above half of this
        design = dense(joint.basis.design(np.linspace(0, 1, 4 * joint.dimension + 1), joint.dimension))
        return 2 * float(np.square(design).sum(axis=1).max())
    return float(truncation) * length


def fit_quotient(x: Array, y: Array, options: ProjectionOptions, truncation: float | str, lags: Array) -> QuotientFit:
    """Estimate the density of y given the columns of x. `lags` marks those that share the response's support."""
    u = np.column_stack([x, y])
    n, axes = u.shape
    low = u.min(axis=0)
    high = u.max(axis=0)
    shared = np.append(lags, True)
    ends = np.array(options.support or (-np.inf, np.inf))
    low[shared], high[shared] = np.where(np.isfinite(ends), ends, [low[shared].min(), high[shared].max()])
    length = high - low
    u -= low
    u /= length
    limit = options.limit(paper=int(n ** (1 / (2 * axes)) + _SLACK)) or _automatic_limit(u)
    u = unround(u) if options.averages else u
    blocks = Blocks.of(n, memory(y), most=_MOST_COSINES)
    collection = options.collection(limit)
    candidates = [
        estimate
        for basis, dimensions in collection
        for estimate in project(basis, dimensions, u, blocks, options.penalty, length.prod())
    ]
    joint = candidates[best(candidates)]
    dimensions = dict(collection)[joint.basis]
    marginals = project(joint.basis, dimensions, u[:, :-1], blocks, options.penalty, length[:-1].prod())
    cap = _cap(truncation, joint, n, length[-1])
    return QuotientFit(low, length, candidates, joint, marginals[best(marginals)], cap)
