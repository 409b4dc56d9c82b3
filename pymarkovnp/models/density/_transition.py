"""Fit a transition density by either method, or by the one with the lower held-out loss."""

from dataclasses import dataclass

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.models.density._kernel import MARGIN, KernelFit, fit_kernel, standard_coordinates
from pymarkovnp.models.density._options import ProjectionOptions
from pymarkovnp.models.density._quotient import QuotientFit, fit_quotient
from pymarkovnp.models.density._table import ConditionalTable, Coordinates

MIN_CONTEST = 100
MAX_CONTEST = 100_000
CELLS_IN_MARGIN = 8


@dataclass(frozen=True)
class TransitionOptions:
    """Checked arguments of `TransitionDensity.fit`."""

    method: str
    bandwidths: Array
    response_bandwidth: float
    projection: ProjectionOptions
    truncation: float | str
    nonnegative: bool
    lags: Array  # which numeric terms are lags of the response

    @property
    def has_automatic_bandwidths(self) -> bool:
        """Whether no bandwidth was given."""
        return bool(np.isnan([*self.bandwidths, self.response_bandwidth]).all())

    def kernel(self, x: Array, y: Array) -> KernelFit:
        """Fit by the kernel method."""
        return fit_kernel(x, y, self.bandwidths, self.response_bandwidth)

    def quotient(self, x: Array, y: Array) -> QuotientFit:
        """Fit by the quotient method."""
        return fit_quotient(x, y, self.projection, self.truncation, self.lags)


@dataclass(frozen=True)
class Contest:
    """Mean held-out losses, and the standard error of their difference."""

    kernel: float
    quotient: float
    error: float

    @property
    def winner(self) -> str:
        """The quotient has to win by two standard errors, as it is usually the worse."""
        return "quotient" if self.quotient + 2 * self.error < self.kernel else "kernel"


@dataclass(frozen=True)
class StratumFit:
    """The estimate for one stratum."""

    estimator: KernelFit | QuotientFit
    table: ConditionalTable
    contest: Contest | None
    coordinates: Coordinates
    occupied: list[Array]  # for each coordinate, the data's values, coarsely rounded

    @property
    def method(self) -> str:
        """The name of the method used."""
        return "kernel" if isinstance(self.estimator, KernelFit) else "quotient"

    def near_data(self, x: Array) -> Array:
        """Whether each row is, in every coordinate, within the margin of some observation."""
        near = np.ones(len(x), dtype=bool)
        for column, seen in zip(self.coordinates(x).T, self.occupied, strict=True):
            above = np.searchsorted(seen, column)
            neighbours = seen[np.clip([above - 1, above], 0, len(seen) - 1)]
            near &= np.abs(neighbours - column).min(axis=0) <= MARGIN
        return near


def _contest(x: Array, y: Array, options: TransitionOptions) -> Contest | None:
    """Hold out every fourth of 20 stretches of the series, and score both methods there."""
    rows = np.arange(0, len(y), -(-len(y) // MAX_CONTEST))
    held = np.arange(len(rows)) * 20 // len(rows) % 4 == 2
    train, test = rows[~held], rows[held]
    if len(y) < MIN_CONTEST or np.ptp(y[train]) == 0 or (np.ptp(x[train], axis=0) == 0).any():
        return None
    kernel = options.kernel(x[train], y[train]).table.losses(y[test], x[test])
    quotient = options.quotient(x[train], y[train]).table().losses(y[test], x[test])
    return Contest(float(kernel.mean()), float(quotient.mean()), float(np.std(kernel - quotient) / np.sqrt(len(test))))


def fit_transition(x: Array, y: Array, options: TransitionOptions) -> StratumFit:
    """Estimate the density of y given the columns of x, with the rows in time order."""
    contest = _contest(x, y, options) if options.method == "auto" else None
    method = contest.winner if contest else options.method
    estimator = options.quotient(x, y) if method == "quotient" else options.kernel(x, y)
    table = estimator.table if isinstance(estimator, KernelFit) else estimator.table()
    coordinates, cell = standard_coordinates(x), MARGIN / CELLS_IN_MARGIN
    occupied = [np.unique(np.rint(column / cell)) * cell for column in coordinates(x).T]
    return StratumFit(estimator, table, contest, coordinates, occupied)
