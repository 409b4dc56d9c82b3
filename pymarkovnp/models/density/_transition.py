"""The arguments of a transition density's fit, and the kernel or quotient estimate of one stratum."""

from dataclasses import dataclass, replace

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.models.density._common import LEAST_RANGE, MIN_ROWS
from pymarkovnp.models.density._kernel import MARGIN, KernelFit, fit_kernel, standard_coordinates
from pymarkovnp.models.density._options import ProjectionOptions
from pymarkovnp.models.density._quotient import QuotientFit, fit_quotient
from pymarkovnp.models.density._table import ConditionalTable, Coordinates

MOST_TABLED_TERMS = 2  # that the kernel and the quotient can condition on
_CELLS_IN_MARGIN = 8


@dataclass(frozen=True)
class TransitionOptions:
    """Checked arguments of `TransitionDensity.fit`."""

    method: str
    bandwidths: Array
    response_bandwidth: float
    projection: ProjectionOptions
    truncation: float | str
    nonnegative: bool
    support: tuple[float, float]  # as given, or from zero up for a series that is never negative
    lags: Array  # which lag of the response each numeric term is; 0 for a covariate

    @property
    def has_automatic_bandwidths(self) -> bool:
        """Whether no bandwidth was given."""
        return bool(np.isnan([*self.bandwidths, self.response_bandwidth]).all())

    def on_first(self, terms: int) -> "TransitionOptions":
        """The options for a fit to the first few terms."""
        return replace(self, bandwidths=self.bandwidths[:terms], lags=self.lags[:terms])

    def kernel(self, x: Array, y: Array) -> KernelFit:
        """Fit by the kernel method."""
        return fit_kernel(x, y, self.bandwidths, self.response_bandwidth)

    def quotient(self, x: Array, y: Array) -> QuotientFit:
        """Fit by the quotient method."""
        return fit_quotient(x, y, self.projection, self.truncation, self.lags > 0)


@dataclass(frozen=True)
class Neighbourhood:
    """The states that lie near some data."""

    coordinates: Coordinates
    occupied: list[Array]  # for each coordinate, the data's values, coarsely rounded

    @classmethod
    def of(cls, x: Array) -> "Neighbourhood":
        """That of the rows of `x`."""
        coordinates = standard_coordinates(x)
        cell = MARGIN / _CELLS_IN_MARGIN
        return cls(coordinates, [np.unique(np.rint(column / cell)) * cell for column in coordinates(x).T])

    def holds(self, x: Array) -> Array:
        """Whether each row is, in every coordinate, within the margin of some observation."""
        near = np.ones(len(x), dtype=bool)
        for column, seen in zip(self.coordinates(x).T, self.occupied, strict=True):
            above = np.searchsorted(seen, column)
            neighbours = seen[np.clip([above - 1, above], 0, len(seen) - 1)]
            near &= np.abs(neighbours - column).min(axis=0) <= MARGIN
        return near


@dataclass(frozen=True)
class StratumFit:
    """The estimate for one stratum."""

    method: str
    estimator: KernelFit | QuotientFit
    table: ConditionalTable
    near: Neighbourhood


def has_enough(x: Array, y: Array) -> bool:
    """Whether some rows are enough, and vary enough, for a fit of their own."""
    return len(y) >= MIN_ROWS and min(np.ptp(y), *np.ptp(x, axis=0)) > LEAST_RANGE


def fit_stratum(x: Array, y: Array, method: str, options: TransitionOptions) -> StratumFit | None:
    """Estimate the density of y given the columns of x, with the rows in time order; None if they are too few."""
    if not has_enough(x, y):
        return None
    estimator = options.quotient(x, y) if method == "quotient" else options.kernel(x, y)
    table = estimator.table if isinstance(estimator, KernelFit) else estimator.table()
    return StratumFit(method, estimator, table, Neighbourhood.of(x))
