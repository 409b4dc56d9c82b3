"""Integrals of a regressogram, with their intervals and bands."""

from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from scipy import optimize, special

from pymarkovnp._checks import random_generator
from pymarkovnp._types import Array, Seed
from pymarkovnp.inference._bridge import bridge_critical, bridge_tail
from pymarkovnp.models.cumulative._bins import Grid
from pymarkovnp.models.cumulative._estimator import MIN_DOF, NORMAL_KURTOSIS, Regressogram, at_rows, ratio, topped_up

DRAWS = 4000
TAIL_DRAWS = 20  # with fewer draws than this beyond it, a critical value comes from a bound
_BATCH = 2**20  # normal draws held at once
_MOST_EXPONENT = 50  # keeps a limit on the log scale finite
_LEAST_RATIO = 1e-15  # of a null's integral to the estimate, so that a null of zero has a logarithm
_KNOWN_DOF = 1e12  # the degrees of freedom of a variance that is taken as known


def accumulate(grid: Grid, amounts: Array, points: Array, power: int = 1) -> Array:
    """Sum each bin's amount, times a power of the share of the bin that lies below the point."""
    totals = np.zeros([bins + 1 for bins in grid.shape])
    totals[(slice(1, None),) * len(grid.shape)] = amounts.reshape(grid.shape)
    corners = []
    for axis, (edges, values) in enumerate(zip(grid.edges, points.T, strict=True)):
        totals = totals.cumsum(axis)
        left = np.searchsorted(edges[1:-1], values)
        share = np.clip((values - edges[left]) / (edges[left + 1] - edges[left]), 0, 1) ** power
        corners.append([(left, 1 - share), (left + 1, share)])
    result = np.zeros(len(points))
    for corner in product(*corners):
        index, shares = zip(*corner, strict=True)
        result += totals[index] * np.prod(shares, axis=0)
    return result


def _stretch(steps: Array | float, skew: Array | float) -> Array:
    """A distance in standard errors, taken on the log scale when `skew` is the relative standard error."""
    return steps * special.exprel(np.minimum(steps * skew, _MOST_EXPONENT))


@dataclass(frozen=True, eq=False)
class CumulativeCurve:
    """The integral of independent estimates, one in each bin."""

    grid: Grid
    height: Array  # the estimates
    centre: Array  # the same without bias; intervals and bands lie about their integral
    error: Array  # the estimates' variances
    dof: Array | None = None  # the degrees of freedom of `error`; None takes it as known
    positive: bool = False  # whether to work on the log scale
    # Whether to use the paper's limit, in which the bins are infinitely narrow.
    limiting: bool = False

    def integral(self, heights: Array, points: Array) -> Array:
        """The integral of a step function on the bins, from the grid's lower corner to each point."""
        return accumulate(self.grid, self.grid.volume * heights, points)

    @property
    def spread(self) -> Array:
        """What each bin adds to the variance of the integral: H(bin) / n in Theorem 2.1."""
        return self.grid.volume**2 * self.error

    def interval(self, points: Array, alpha: float) -> tuple[Array, Array]:
        """Pointwise limits."""
        variance = accumulate(self.grid, self.spread, points, 1 if self.limiting else 2)
        critical = -special.ndtri(alpha / 2)
        if self.dof is not None:  # Welch-Satterthwaite
            total = self.spread.sum()
            noise = accumulate(self.grid, ratio(self.spread, total) ** 2 / self.dof, points, 4)
            dof = np.maximum(ratio(ratio(variance, total) ** 2, noise), 1)
            critical = -special.stdtrit(dof, alpha / 2)
        scale = np.sqrt(variance)
        return self._limits(points, scale, critical, ratio(scale, self.integral(self.centre, points)))

    def band(self, points: Array, alpha: float, seed: Seed) -> tuple[Array, Array]:
        """Limits that hold at all points at once."""
        return self._limits(points, self._outline(points), self.critical(alpha, seed), self._skew())

    def _limits(self, points: Array, scale: Array, critical: Array | float, skew: Array) -> tuple[Array, Array]:
        centre = self.integral(self.centre, points)
        estimate = self.integral(self.height, points)
        skew = skew * self.positive
        lower = centre + scale * _stretch(-critical, skew)
        upper = centre + scale * _stretch(critical, skew)
        return np.clip(lower, 0 if self.positive else None, estimate), np.maximum(upper, estimate)

    def _outline(self, points: Array) -> Array:
        """The half-width of the band of section 2, for a critical value of 1."""
        total = self.spread.sum()
        return np.sqrt(total) * (1 + ratio(accumulate(self.grid, self.spread, points), total))

    def _skew(self) -> Array:
        return ratio(2 * np.sqrt(self.spread.sum()), self.grid.volume @ self.centre) * self.positive

    def critical(self, alpha: float, seed: Seed) -> float:
        """The band's critical value."""
        if not self.spread.any():
            return 0.0
        if self._uses_bridge():
            return bridge_critical(float(alpha))
        if alpha * DRAWS >= TAIL_DRAWS:
            return float(np.sort(self._maxima(seed))[DRAWS - int(alpha * (DRAWS + 1))])
        high = 1.0
        while self._tail_bound(high) > alpha:
            high *= 2
        return float(optimize.brentq(lambda c: self._tail_bound(c) - alpha, 0, high))

    def excursion(self, heights: Array, seed: Seed) -> tuple[float, float]:
        """The critical value at which the band just holds the integral of `heights`, and its p-value."""
        nodes = self.grid.nodes()
        steps = self.integral(heights - self.centre, nodes) / self._outline(nodes)
        if skew := float(self._skew()):
            steps = np.log1p(np.maximum(skew * steps, _LEAST_RATIO - 1)) / skew
        reach = float(np.abs(steps).max())
        if self._uses_bridge():
            return reach, bridge_tail(reach)
        beyond = int((self._maxima(seed) >= reach).sum())
        pvalue = (beyond + 1) / (DRAWS + 1)
        return reach, pvalue if beyond >= TAIL_DRAWS else min(pvalue, self._tail_bound(reach))

    def _uses_bridge(self) -> bool:
        return self.limiting and len(self.grid.shape) == 1

    def _total_dof(self) -> float:
        """The degrees of freedom of the whole integral's variance."""
        if self.dof is None:
            return _KNOWN_DOF
        shares = self.spread / self.spread.sum()
        return 1 / float(np.sum(shares**2 / self.dof))

    def _node_variances(self) -> Array:
        """The integral's variance at the upper corner of each bin, as a share of the whole."""
        shares = (self.spread / self.spread.sum()).reshape(self.grid.shape)
        for axis in range(shares.ndim):
            shares = shares.cumsum(axis)
        return shares

    def _maxima(self, seed: Seed) -> Array:
        """Draws of the largest error over the band's outline. It is reached at a corner of a bin."""
        rng = random_generator(seed)
        scale = np.sqrt(self.spread / self.spread.sum()).reshape(*self.grid.shape, 1)
        outline = 1 + self._node_variances()[..., None]
        maxima = []
        for block in np.array_split(np.arange(DRAWS), 1 + DRAWS * self.grid.size // _BATCH):
            errors = scale * rng.standard_normal((*self.grid.shape, len(block)))
            for axis in range(len(self.grid.shape)):
                for before, layer in pairwise(np.moveaxis(errors, axis, 0)):
                    layer += before  # several times faster than cumsum along a leading axis
            errors /= outline
            maxima.append(np.abs(errors, out=errors).reshape(-1, len(block)).max(axis=0))
        dof = self._total_dof()
        return np.concatenate(maxima) / np.sqrt(rng.chisquare(dof, DRAWS) / dof)

    def _tail_bound(self, critical: float) -> float:
        """Bonferroni's bound, over the corners, on the chance of leaving the band."""
        shares = self._node_variances()
        shares = shares[shares > 0]
        standard_errors = critical * (1 + shares) / np.sqrt(shares)
        return float(2 * special.stdtr(self._total_dof(), -standard_errors).sum())


def paper_curve(table: Regressogram, which: str, variance: Array) -> CumulativeCurve:
    """Λ or Γ with the plug-in variances of Theorems 2.1 and 2.2. `variance` is the estimate of γ."""
    if which == "mean":
        return CumulativeCurve(table.grid, table.mean, table.mean, ratio(variance, table.count), limiting=True)
    squares = (table.y - at_rows(table.mean, table.code)) ** 2
    nu = table.average(table.deviations(squares) ** 2)
    return CumulativeCurve(table.grid, variance, variance, ratio(nu, table.count), limiting=True)


def adjusted_curve(table: Regressogram, which: str, variance: Array) -> CumulativeCurve:
    """Λ or Γ with variances that allow for the bins' widths and small counts."""
    scatter = table.scatter
    dof = np.maximum(scatter.dof, MIN_DOF)
    if which == "mean":
        return CumulativeCurve(table.grid, table.mean, table.mean, ratio(scatter.variance, table.count), dof)
    excess_kurtosis = scatter.kurtosis - NORMAL_KURTOSIS
    relative = np.maximum(excess_kurtosis / np.maximum(table.count, dof) + 2 / dof, 0)
    return CumulativeCurve(table.grid, variance, scatter.variance, relative * scatter.variance**2, positive=True)


def sampling_curve(table: Regressogram) -> CumulativeCurve:
    """Λ with variances that also count where in its bin each observation falls, as a second series differs in that."""
    dof = np.maximum(table.count - 1, 0)
    error = ratio(topped_up(table.variance * table.count, dof), table.count)
    return CumulativeCurve(table.grid, table.mean, table.mean, error, np.maximum(dof, MIN_DOF))


def difference(first: CumulativeCurve, second: CumulativeCurve) -> CumulativeCurve:
    """The difference between the curves of two independent series on one grid."""
    error = first.error + second.error
    dof = None
    if first.dof is not None and second.dof is not None:
        noise = ratio(first.error, error) ** 2 / first.dof + ratio(second.error, error) ** 2 / second.dof
        dof = np.maximum(ratio(1.0, noise), 1)
    height = first.height - second.height
    centre = first.centre - second.centre
    return CumulativeCurve(first.grid, height, centre, error, dof, limiting=first.limiting)
