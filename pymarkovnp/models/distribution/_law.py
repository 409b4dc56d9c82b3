"""The cells as a conditional law: a state has the law of its cell's successors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.models.distribution import _successors
from pymarkovnp.models.distribution._cells import StateCells
from pymarkovnp.results.series._law import Law, NextValues, Route
from pymarkovnp.results.series._linear import LinearGuide
from pymarkovnp.terms._series import SeriesData

_DRIFT = 2.0  # deviations of the successors, beyond the drift of any member
_ROUNDING = 1e-9
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over the unit interval, however many are taken


@dataclass(frozen=True)
class CellValues(NextValues):
    """The successors of each state's cell."""

    cells: StateCells
    cell: Array  # -1 for a state with no data near it

    @property
    def known(self) -> Array:
        return self.cell >= 0

    def take(self, rows: Array) -> "CellValues":
        return replace(self, cell=self.cell[rows])

    def apply(self, function: Callable[..., Array], values: Array, *more: object) -> Array:
        """Call a function of `_successors` on the states that have a cell."""
        known = self.known
        result = np.full(len(known), np.nan)
        result[known] = function(self.cells, self.cell[known], values[known], *more)
        return result

    def cdf(self, y: Array, j: int = 0) -> Array:
        return self.apply(_successors.cdf, y, j)

    def quantile(self, q: Array, j: int = 0) -> Array:
        return self.apply(_successors.quantile, q, j)

    def predictive_quantile(self, q: Array, j: int = 0) -> Array:
        return self.apply(_successors.predictive_quantile, q, j)

    def logpdf(self, y: Array, j: int = 0) -> Array:
        return self.apply(_successors.predictive_logpdf, y, j)

    def mean(self, j: int = 0) -> Array:
        return np.where(self.known, self.cells.means[self.cell, j], np.nan)


@dataclass(frozen=True)
class CellLaw(Law):
    """Yakowitz's estimate."""

    data: SeriesData
    cells: StateCells

    def at(self, numeric: Array, stratum: Array) -> CellValues:
        """A state has no cell if it lies so far from the members that its mean must differ much from theirs."""
        cell = self.cells.locate(numeric, stratum)
        near = np.flatnonzero(cell >= 0)
        too_far = self._drift(numeric[near], cell[near]) > self._most_drift[cell[near]]
        cell[near[too_far.any(axis=1)]] = -1
        return CellValues(self.cells, cell)

    @cached_property
    def _guide(self) -> LinearGuide:
        return LinearGuide.of(self.data)

    def _drift(self, states: Array, cell: Array) -> Array:
        """How far each response's mean lies from its cell's, by a linear regression."""
        return np.abs((states - self.cells.state_means[cell]) @ self._guide.slopes)

    @cached_property
    def _most_drift(self) -> Array:
        cells = self.cells
        of_members = self._drift(self.data.numeric[cells.members], cells.cell[cells.members])
        allowed = np.maximum.reduceat(of_members, cells.starts) + _DRIFT * np.maximum(cells.sds, self._guide.noise)
        return allowed + _ROUNDING * np.ptp(self.data.response, axis=0)

    @cached_property
    def _pool(self) -> Array:
        """The successors that empirical steps are drawn from, cell by cell."""
        rows = self.cells.members[:0] if self.cells.family == "normal" else self.cells.members
        return np.ascontiguousarray(self.data.response[rows])

    @cached_property
    def _normal(self) -> tuple[Array, Array]:
        """Each normal cell's mean and a root of its covariance; none for empirical cells."""
        cells = self.cells
        used = slice(None if cells.family == "normal" else 0)
        values, vectors = np.linalg.eigh(cells.correlation[used])
        symmetric = (vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.transpose(0, 2, 1)
        return np.ascontiguousarray(cells.means[used]), np.ascontiguousarray(cells.sds[used, :, None] * symmetric)

    def _walk(self, route: Route, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """The paths, and the cell from which each step was drawn."""
        from pymarkovnp.models.distribution._loops import walk

        cells = self.cells
        depth, width = route.history.shape
        if cells.family == "normal":
            noise = rng.standard_normal((count, route.steps, width))
        else:
            noise = rng.random((count, route.steps, 1))
        paths = route.blank_paths(count)
        visited = np.empty((count, route.steps), np.int64)
        means, roots = self._normal
        for stratum, first, end in route.stretches():
            partition = cells.partitions[stratum]
            own = slice(*cells.first[stratum : stratum + 2])
            sites = np.ascontiguousarray(partition.centers), partition.is_atom, partition.scale
            empirical = self._pool, cells.starts[own], cells.counts[own]
            local = walk(
                paths, noise, (first, end), (route.lags, route.covariates), sites, empirical, (means[own], roots[own])
            )
            visited[:, first:end] = local + own.start
        return paths[:, depth:], visited

    def walk(self, route: Route, count: int, rng: np.random.Generator) -> Array:
        return self._walk(route, count, rng)[0]

    def outlook(self, route: Route, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Paths only decide which cell each step starts from. The step has that cell's predictive law."""
        sample, visited = self._walk(route, count, rng)
        visited.sort(axis=0)  # so that each cell's draws spread evenly through its law
        shares = (np.arange(1, count + 1) * _GOLDEN) % 1
        for step, j in np.ndindex(sample.shape[1:]):
            sample[:, step, j] = _successors.predictive_quantile(self.cells, visited[:, step], shares, j)
        return self.cells.means[visited].mean(axis=0), sample
