"""Confidence limits for the conditional mean by any method, and for the additive method's density."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymarkovnp._types import Array
from pymarkovnp.estimate._penalised import invert_positive
from pymarkovnp.inference._bands import band_critical, normal_critical
from pymarkovnp.models.density import _limits
from pymarkovnp.models.density._additive import AdditiveLaw
from pymarkovnp.models.density._additive_fit import LOCATION, AdditiveFit, LaggedSample
from pymarkovnp.models.density._kernel import KernelFit
from pymarkovnp.models.density._longrun import memory
from pymarkovnp.models.density._residuals import BODY, binned
from pymarkovnp.models.density._table import TINY

_LOOSENING = 2.0  # of the learnt prior's scales, so that smoothing adds little bias
_LEAST_PRIOR_SCALE = 0.3
_MOST_LEVERAGE = 0.9
_LOCAL_WIDENING = 1.5  # a plane's window, beside that of a count
_COLLINEAR = 1e-10
_BAND_POINTS = 300
_NEGLIGIBLE_WEIGHT = 1e-9  # beside the greatest


@dataclass(frozen=True)
class MeanEstimates:
    """Nearly unbiased estimates of the mean at some states."""

    centre: Array
    errors: Array  # (states, any number): its product with its transpose is their covariance
    df: Array

    def limits(self, alpha: float, rng: np.random.Generator | None) -> tuple[Array, Array]:
        """Student's limits; simultaneous if there is a generator."""
        critical = normal_critical(alpha)
        if rng is not None:
            some = self.errors[:: 1 + len(self.errors) // _BAND_POINTS]
            critical = band_critical(some @ some.T, alpha, rng)
        half_width = -special.stdtrit(self.df, special.ndtr(-critical)) * np.linalg.norm(self.errors, axis=1)
        return self.centre - half_width, self.centre + half_width


def _long_run_variance(scores: Array) -> Array:
    """Newey and West's variance of the sum of the rows, which allows for lags that the formula lacks."""
    window = round(len(scores) ** (1 / 3))
    sums = np.cumsum(np.vstack([scores, np.zeros((window - 1, scores.shape[1]))]), axis=0)
    sums[window:] -= sums[:-window].copy()
    return sums.T @ sums / window


class PooledRegression:
    """Weighted least squares on the additive columns, smoothed less than the fit is.

    The fit's own location is a robust one, which is the mean only if the residuals have one law
    everywhere. This is the mean whatever their law, and its sandwich covariance allows for that.
    """

    def __init__(self, fit: AdditiveFit, sample: LaggedSample) -> None:
        self.fit = fit
        sample = sample.take(fit.used)
        values = AdditiveLaw(fit).anywhere(sample.x, sample.stratum)
        z = values.standardised(sample.y)
        weight = fit.unit / (values.scale * max(z.std(), TINY))
        design = fit.regressors.matrix(sample.x, sample.stratum) * weight[:, None]
        y = (sample.y - fit.origin) / fit.unit * weight
        scales = np.maximum(_LOOSENING * fit.top.scales, _LEAST_PRIOR_SCALE)
        precision = fit.regressors.prior(LOCATION).penalty(scales).precision
        inverse = invert_positive(design.T @ design + precision)
        self.coefficients = inverse @ (y @ design)
        leverage = np.minimum(np.einsum("ij,ij->i", design @ inverse, design), _MOST_LEVERAGE)
        self.df = max(len(y) - leverage.sum(), 1)
        design *= ((y - design @ self.coefficients) / (1 - leverage))[:, None]
        # The prior's term stands for the bias of smoothing.
        variances, directions = np.linalg.eigh(_long_run_variance(design) + precision)
        self.root = inverse @ directions * np.sqrt(variances.clip(0))

    def at(self, x: Array, stratum: Array) -> MeanEstimates:
        """The estimates at some states."""
        design = self.fit.regressors.matrix(x, stratum) * self.fit.unit
        return MeanEstimates(self.fit.origin + design @ self.coefficients, design @ self.root, np.full(len(x), self.df))


def local_means(x: Array, y: Array, pilot: KernelFit, states: Array) -> MeanEstimates:
    """A plane through the observations near each state, with a sandwich variance."""
    coordinates = pilot.table.coordinates
    centre = np.empty(len(states))
    df = np.empty(len(states))
    errors = np.zeros((len(states), len(y)))
    for k, state in enumerate(states):
        weights = _limits.local_weights(x, pilot, state, _LOCAL_WIDENING)
        near = np.flatnonzero(weights > _NEGLIGIBLE_WEIGHT * weights.max())
        design = np.column_stack([np.ones(len(near)), coordinates(x[near]) - coordinates(state)])
        weighted = design.T * weights[near]
        to_plane = np.linalg.pinv(weighted @ design, _COLLINEAR) @ weighted
        plane = to_plane @ y[near]
        leverage = np.minimum(np.einsum("ij,ji->i", design, to_plane), _MOST_LEVERAGE)
        centre[k] = plane[0]
        errors[k, near] = to_plane[0] * (y[near] - design @ plane) / (1 - leverage)
        shares = to_plane[0] ** 2
        df[k] = max(shares.sum() ** 2 / (shares @ shares), 1)
    return MeanEstimates(centre, errors, df)


def density_limits(
    fit: AdditiveFit,
    sample: LaggedSample,
    x: Array,
    stratum: Array,
    y: Array,
    alpha: float,
    rng: np.random.Generator | None,
) -> Array:
    """Both limits for the density at row k of `y` from state k, if the additive form is right.

    They are those for a count of all the residuals in a narrow window, widened by the errors of the
    location and the scale.
    """
    law = AdditiveLaw(fit)
    residuals = fit.spread.residuals
    z = law.anywhere(sample.x, sample.stratum).standardised(sample.y)
    size = len(z) / memory(z)
    masses = residuals.density * residuals.step
    width = _limits.window(masses, size, _limits.REFERENCE * size**-0.2 / residuals.step)
    width = max(width, residuals.least_width / residuals.step)
    shares = _limits.blur(binned(residuals.warped(z)[0].clip(*residuals.grid[[0, -2]]), residuals.grid), width) / len(z)

    values = law.anywhere(x, stratum)
    location_variance = np.square(PooledRegression(fit, sample).at(x, stratum).errors).sum(axis=1) / values.scale**2
    design = fit.regressors.matrix(x, stratum)
    top = fit.spread.top
    scale_variance = np.sum(design @ invert_positive(top.at_top.information + top.penalty.precision) * design, axis=1)
    log_slopes = np.gradient(residuals.logpdf(residuals.values), residuals.values)

    limits = np.empty((2, *y.shape))
    for k, row in enumerate(y):
        own = values.take(np.full(len(row), k)).standardised(row)
        w, stretch = residuals.warped(own)
        average = np.interp(w, residuals.grid, shares).clip(0)
        log_slope = np.interp(own, residuals.values, log_slopes)
        inside = own.clip(residuals.values[0], residuals.values[-1])
        relative = log_slope**2 * location_variance[k] + (1 + inside * log_slope) ** 2 * scale_variance[k]
        unit = _limits.ROUGHNESS / (size * width) + average * relative
        critical = normal_critical(alpha)
        if rng is not None:
            chosen = _limits.band_points(w.clip(residuals.grid[0], residuals.grid[-1])) / residuals.step
            critical = band_critical(np.exp(-np.square((chosen[:, None] - chosen) / (2 * width))), alpha, rng)
        limits[:, k] = _limits.count_limits(average, unit, special.ndtr(-critical))
        scale = np.where(np.abs(own) > BODY, min(values.scale[k], values.tail_scale), values.scale[k])
        limits[:, k] *= stretch / (residuals.step * scale)
    return limits
