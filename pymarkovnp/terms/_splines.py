"""The wiggly part of a penalised smooth: a thin plate regression spline (Wood 2003) in one variable."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.interpolate import CubicSpline

from pymarkovnp._types import Array

DEFAULT_SIZE = 10  # functions in a smooth, counting the constant and the line, as in mgcv
MAX_SIZE = 100
_KNOTS_PER_FUNCTION = 8
_DECIMALS = 9  # standardised values that agree to here are one knot
_IDLE = 1e-12  # a wiggle with this share of the first one's variance does not show at the data
_SAMPLE = 2000  # quantiles that stand for the data


@dataclass(frozen=True, eq=False)
class Wiggles:
    """Natural cubic splines, from the smoothest on, which continue as straight lines beyond the data.

    Over the data they have a variance of 1, and are uncorrelated with each other and with a line. The penalty on
    the squared second derivative is diagonal in them, so it amounts to a normal prior with these `deviations`.
    """

    curves: CubicSpline
    deviations: Array  # relative to the first

    def __call__(self, x: Array) -> Array:
        inside = x.clip(self.curves.x[0], self.curves.x[-1])
        values = self.curves(inside)
        if (beyond := np.flatnonzero(inside != x)).size:
            values[beyond] += (x - inside)[beyond, None] * self.curves(inside[beyond], 1)
        return values


def _quantiles(ordered: Array, most: int) -> Array:
    """Values at the middles of equal shares of a sorted array, or all of it if it is short."""
    if len(ordered) <= most:
        return ordered
    return ordered[((np.arange(most) + 0.5) * len(ordered) / most).astype(np.intp)]


def learn_wiggles(x: Array, size: int) -> Wiggles | None:
    """The wiggles for a standardised variable; None if it has too few values to bend."""
    ordered = np.sort(x)
    distinct = np.unique(ordered.round(_DECIMALS))
    if len(distinct) < 3:
        return None
    knots = np.union1d(_quantiles(distinct, _KNOTS_PER_FUNCTION * size), distinct[[0, -1]])
    size = min(size, len(knots))
    line = np.column_stack([np.ones(len(knots)), knots])
    radial = np.abs(np.subtract.outer(knots, knots)) ** 3
    strengths, vectors = np.linalg.eigh(radial)
    leading = vectors[:, np.argsort(-np.abs(strengths))[:size]]
    weights = leading @ scipy.linalg.null_space(line.T @ leading, rcond=0)
    at_knots = radial @ weights
    roughness = weights.T @ at_knots

    sample = _quantiles(ordered, _SAMPLE)
    if len(np.unique(sample)) < min(len(distinct), 2 * size):  # ties hide the rarer values
        sample = np.append(sample, knots)
    at_sample = CubicSpline(knots, at_knots, bc_type="natural")(sample)
    sample_line = np.column_stack([np.ones(len(sample)), sample])
    trend = np.linalg.lstsq(sample_line, at_sample)[0]
    bends = at_sample - sample_line @ trend
    variances, rotation = scipy.linalg.eigh(bends.T @ bends / len(sample), roughness)
    kept = np.flatnonzero(variances > _IDLE * variances[-1])[::-1]
    deviations = np.sqrt(variances[kept])
    values = (at_knots - line @ trend) @ rotation[:, kept] / deviations
    values *= np.where(values[-1] < 0, -1, 1)  # an eigenvector's sign is arbitrary
    return Wiggles(CubicSpline(knots, values, bc_type="natural"), deviations / deviations[0])
