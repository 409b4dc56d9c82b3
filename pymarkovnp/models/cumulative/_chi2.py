"""The χ² statistics on increments of the cumulative regressogram (McKeague & Zhang 1991, section 3)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymarkovnp._types import Array
from pymarkovnp.inference._forms import chi2_form, rescaled_chi2
from pymarkovnp.models.cumulative._curve import CumulativeCurve
from pymarkovnp.models.cumulative._estimator import Regressogram, at_rows, bin_sums, ratio
from pymarkovnp.models.cumulative._least_squares import NullFit
from pymarkovnp.models.cumulative._serial import MOST_ROWS, long_run_ratio, n_waves, serial_difference

_FORCED = 1e-7  # a direction of which the null's fit leaves less than this share is fixed by it
_MOST_R_SQUARED = 1 - 1e-12  # keeps the statistic finite
_LEAST_LEVEL = 0.1  # of the mean variance: a null's variance counts as at least this
_LEAST_SHAPE = 1e-6  # kurtosis − 1, which is 0 only for errors of one size
_LEAST_TAIL = 1e-300


@dataclass(frozen=True, eq=False)
class CellLayout:
    """How rows fall into bins, and bins into cells."""

    code: Array  # each row's bin, or len(count) if it is in none
    count: Array
    volume: Array
    cell: Array  # each bin's cell

    @property
    def weight(self) -> Array:
        """What one observation in each bin weighs in the integral."""
        return ratio(self.volume, self.count)

    def sums(self, values: Array) -> Array:
        """Sum a value for each row over each bin."""
        return bin_sums(self.code, len(self.count), values)

    def total(self, per_bin: Array) -> Array:
        """Sum a value for each bin over each cell."""
        return np.bincount(self.cell, per_bin)

    def increments(self, values: Array) -> Array:
        """The integral over each cell of the regressogram of a value for each row."""
        return self.total(self.weight * self.sums(values))

    def increments_of(self, basis: Array) -> Array:
        """(cells, rank): the increments of each of (rank, rows) vectors."""
        n_cells = int(self.cell.max()) + 1
        return np.reshape([self.increments(vector) for vector in basis], (len(basis), n_cells)).T


@dataclass(frozen=True, eq=False)
class CellDepartures:
    """The departures from the null in each cell, their standard errors, and their Wald statistic."""

    departure: Array
    error: Array
    statistic: float
    df: int

    @property
    def z(self) -> Array:
        """Each departure in standard errors, or NaN where it has none."""
        return np.where(self.error > 0, ratio(self.departure, self.error), np.nan)


def wald_test(cells: CellLayout, fit: NullFit, noise: Array) -> CellDepartures:
    """Test the residuals' increments against the covariance that follows Theorem 3.2.

    `noise` estimates the variance of each row. H, H₁ and S all come from it, so the covariance is a
    sum of outer products and is never indefinite.
    """
    weight = cells.weight
    departure = cells.increments(fit.residual)
    weighted = fit.basis * noise
    psi = cells.increments_of(fit.basis)
    cross = psi @ cells.increments_of(weighted).T
    own = np.diag(cells.total(weight**2 * cells.sums(noise)))
    covariance = own + psi @ (weighted @ fit.basis.T) @ psi.T - cross - cross.T
    free = _free_directions(cells.total(weight**2 * cells.count), psi)
    statistic, df = chi2_form(free.T @ departure, free.T @ covariance @ free)
    return CellDepartures(departure, np.sqrt(np.maximum(np.diag(covariance), 0)), statistic, df)


def _free_directions(length: Array, psi: Array) -> Array:
    """Combinations of cells that hold data and that fitting the null does not force to zero."""
    scale = ratio(1.0, np.sqrt(length))
    scaled = psi * scale[:, None]
    values, vectors = np.linalg.eigh(np.diag(length > 0) - scaled @ scaled.T)
    kept = values > _FORCED
    return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])


def mean_test(cells: CellLayout, fit: NullFit, variance: Array, covariance: str) -> CellDepartures:
    """The test of a conditional mean. `variance` is the estimate of γ in each bin."""
    noise = fit.residual**2
    if covariance == "plugin":
        noise = np.where(cells.code < len(variance), at_rows(variance, cells.code), noise)
    elif covariance == "constant":
        noise = np.full(len(noise), noise.mean())
    test = wald_test(cells, fit, noise)
    if covariance != "sandwich":
        return test
    # The sandwich form is n R² of a regression, and so too small in the tail. This is its likelihood-ratio form.
    r_squared = min(test.statistic / len(noise), _MOST_R_SQUARED)
    return replace(test, statistic=float(-len(noise) * np.log1p(-r_squared)))


def serial_test(test: CellDepartures, cells: CellLayout, fit: NullFit) -> CellDepartures:
    """The test, scaled by the mean long-run variance of the cells' departures, for errors correlated over time."""
    code = cells.code[:MOST_ROWS]
    basis = fit.basis[:, :MOST_ROWS]
    residual = fit.residual[:MOST_ROWS]
    psi = cells.increments_of(fit.basis)
    waves = n_waves(len(residual))
    ratios = []
    for cell in np.flatnonzero(test.error > 0):
        weight = at_rows(cells.weight * (cells.cell == cell), code) - psi[cell] @ basis
        ratios.append(long_run_ratio(weight * residual, waves))
    statistic = rescaled_chi2(test.statistic, test.df, float(np.mean(ratios)), waves * test.df)
    return replace(test, statistic=statistic)


def variance_noise(
    cells: CellLayout, fit: NullFit, squares: Array, dof: Array, kurtosis: Array, covariance: str
) -> Array:
    """Estimate the variance of each squared residual in `squares`. `dof` and `kurtosis` are for each bin."""
    if covariance == "plugin":
        deviations = squares - at_rows(ratio(cells.sums(squares), cells.count), cells.code)
        return at_rows(ratio(cells.sums(deviations**2), cells.count), cells.code)
    # A squared residual is too skew to stand for its own variance, so that is taken as (kurtosis - 1) γ².
    fitted = squares - fit.residual
    level = np.maximum(fitted, _LEAST_LEVEL * squares.mean()) ** 2
    level += (fit.basis**2).sum(axis=0) * np.mean(fit.residual**2)  # the variance of the fitted γ
    excess = np.full(len(dof), ratio(fit.residual**2, level).mean())
    if covariance == "sandwich":
        shape = np.maximum(kurtosis - 1, _LEAST_SHAPE)
        excess *= shape / np.average(shape, weights=cells.count)
    return level * at_rows(excess * ratio(cells.count, dof), cells.code)


def difference_test(curve: CumulativeCurve, cell: Array, correlated: list[Regressogram], which: str) -> CellDepartures:
    """Test that the difference of two series' curves is zero. Each cell's t counts as the normal of equal tail.

    `correlated` holds both series if the errors of either are correlated over time, and is
    otherwise empty.
    """
    departure = np.bincount(cell, curve.grid.volume * curve.centre)
    variance = np.bincount(cell, curve.spread)
    usable = variance > 0
    scores = np.abs(ratio(departure, np.sqrt(variance)))[usable]
    if curve.dof is not None:
        shares = ratio(curve.spread, variance[cell])
        dof = 1 / np.bincount(cell, shares**2 / curve.dof)[usable]  # Welch-Satterthwaite
        tail = special.stdtr(dof, -scores)
        scores = -special.ndtri(np.maximum(tail, _LEAST_TAIL))
    statistic = float(scores @ scores)
    if correlated and usable.any():
        signed = np.sign(departure)
        signed[usable] *= scores
        statistic = serial_difference(correlated, which, cell, signed, variance)
    return CellDepartures(departure, np.sqrt(variance), statistic, int(usable.sum()))
