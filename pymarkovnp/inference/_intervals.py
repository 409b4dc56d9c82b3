"""Intervals for smooth functions of a chain's parameters, by the delta method."""

import numpy as np
from scipy import special

from pymarkovnp._types import TINY, Array
from pymarkovnp.estimate._uncertainty import Uncertainty

_LEAST_ERROR = 1e-140  # the square of a smaller one is not safe to divide by
_LEAST_SIZE = 1e-12  # stands in for no data, and gives an interval that spans everything


def mapped_variance(jacobian: Array, covariance: Array) -> Array:
    """The variances of quantities with this Jacobian in parameters with this covariance."""
    return np.sum((jacobian @ covariance) * jacobian, axis=-1).clip(0)


def delta_method(jacobian: Array, uncertainty: Uncertainty) -> tuple[Array, Array]:
    """The bias correction and standard error of quantities with this (points, quantities, moves) Jacobian.

    The variance is the larger of the sandwich's and the model's: the sandwich allows for a subject's
    repeated visits, but collapses for a move that was seen only a few times.
    """
    shift = (jacobian @ uncertainty.shift[:, :, None])[:, :, 0]
    robust = mapped_variance(jacobian, uncertainty.robust)
    model = mapped_variance(jacobian, uncertainty.model)
    return shift, np.sqrt(np.maximum(robust, model))


def effective_size(variance_shape: Array, error: Array, size: Array) -> Array:
    """The sample size that a standard error implies, but at least `size`."""
    implied = np.where(error > _LEAST_ERROR, variance_shape / np.maximum(error, _LEAST_ERROR) ** 2, 0)
    return np.maximum(np.maximum(implied, size), _LEAST_SIZE)


def score_interval(
    estimate: Array, shift: Array, error: Array, size: Array, critical: Array | float, bounded: bool, hold: bool = True
) -> tuple[Array, Array]:
    """The values v within `critical` standard errors of estimate + shift, the error being taken at v.

    The variance moves with v as a proportion's does (if `bounded` by 1) or a rate's, at the larger of `size`
    and the sample size that `error` implies. For a plain proportion this is Wilson's interval. With `hold`, the
    result is widened where needed to hold the estimate.
    """
    top = 1 if bounded else np.inf
    shape = estimate * (1 - estimate) if bounded else estimate
    pull = np.square(critical) / effective_size(shape, error, size)
    centre = np.clip(estimate + shift, 0, top)
    excess = np.maximum(np.square(critical * error) - pull * shape, 0)
    # (v - centre)² ≤ excess + pull × v(1 - v), or pull × v for a rate
    leading = 1 + pull * bounded
    middle = (centre + pull / 2) / leading
    half = np.sqrt(leading * excess + pull * centre * (1 - centre * bounded) + pull**2 / 4) / leading
    inside = estimate if hold else centre
    return np.clip(middle - half, 0, inside), np.clip(middle + half, inside, top)


def transformed_interval(
    centre: Array, error: Array, critical: Array | float, top: Array | float
) -> tuple[Array, Array]:
    """Wald's interval for a quantity between 0 and `top`: on the logit scale, or the log scale if there is no top."""
    bounded = np.isfinite(top)
    scale = np.where(bounded, np.maximum(top, TINY), 1)
    share = np.clip(centre / scale, TINY, np.where(bounded, 1 - np.finfo(float).eps, np.inf))
    room = np.where(bounded, 1 - share, 1)
    with np.errstate(over="ignore", invalid="ignore"):
        middle = np.log(share / room)
        margin = critical * error / (scale * share * room)
        ends = np.stack([middle - margin, middle + margin])
        lower, upper = np.where(bounded, special.expit(ends), np.exp(ends))
    is_fixed = (error == 0) | np.isinf(centre)
    return np.where(is_fixed, centre, scale * lower), np.where(is_fixed, centre, scale * upper)
