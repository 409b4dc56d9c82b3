"""Conditional least squares for a parametric null, with the standard errors of Theorem 3.1."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from pymarkovnp._types import Array

_BLOCK = 2**14  # rows factored at once
_LINEAR_RANK = 1e-12  # a singular value below this, with columns of unit length, counts as zero
_NUMERICAL_RANK = 1e-7  # the same, for derivatives by differences
_IDENTIFIED = 1 - 1e-6  # the share of a parameter's direction that the design must span
_TOLERANCE = 1e-12  # of the search
_SAME_COST = 1e-9  # of runs this close, the first wins, so that rounding does not choose


@dataclass(frozen=True, eq=False)
class NullFit:
    """A fitted null model."""

    params: Array
    residual: Array
    basis: Array  # (rank, rows): orthonormal, and spanning the derivatives of the fitted values
    transform: Array  # (parameters, rank): from coordinates in `basis` to parameters
    identified: Array  # for each parameter, whether the data determine it
    converged: bool = True

    def standard_errors(self, noise: Array) -> Array:
        """The root of the diagonal of V⁻¹SV⁻¹ / n, with S from an estimate of each row's variance."""
        meat = (self.basis * noise) @ self.basis.T
        variance = np.einsum("ij,jk,ik->i", self.transform, meat, self.transform)
        return np.where(self.identified, np.sqrt(np.maximum(variance, 0)), np.nan)


def _whiten(design: Array, tolerance: float) -> tuple[Array, Array]:
    """A matrix that turns the design into orthonormal columns, and which parameters are identified."""
    if design.shape[1] == 0:
        return np.zeros((0, 0)), np.zeros(0, dtype=bool)
    blocks = [np.linalg.qr(design[start : start + _BLOCK], mode="r") for start in range(0, len(design), _BLOCK)]
    triangle = np.vstack(blocks)
    length = np.linalg.norm(triangle, axis=0)
    length[length == 0] = 1
    _, singular, right = np.linalg.svd(triangle / length, full_matrices=False)
    kept = singular > tolerance
    transform = right[kept].T / singular[kept] / length[:, None]
    spanned = (right[kept] ** 2).sum(axis=0)
    return transform, spanned > _IDENTIFIED


def fit_linear(design: Array, target: Array) -> NullFit:
    """Fit a null that is linear in its parameters. With no columns, nothing is fitted."""
    transform, identified = _whiten(design, _LINEAR_RANK)
    basis = transform.T @ design.T
    coordinates = basis @ target
    residual = target - coordinates @ basis
    correction = basis @ residual  # a second pass, for a series with a large offset
    residual -= correction @ basis
    return NullFit(transform @ (coordinates + correction), residual, basis, transform, identified)


def fit_function(values: Callable[[Array], Array], target: Array, starts: Sequence[Array]) -> NullFit:
    """Fit ``values(theta)`` to the target from each start, and keep the best."""
    scale = target.std() or 1.0

    def misfit(theta: Array) -> Array:
        return (values(theta) - target) / scale

    with np.errstate(all="ignore"):  # the search steps back from values that are not finite
        runs = [
            optimize.least_squares(
                misfit, start, jac="3-point", x_scale="jac", ftol=_TOLERANCE, xtol=_TOLERANCE, gtol=None
            )
            for start in starts
        ]
    least = min(run.cost for run in runs)
    best = next(run for run in runs if run.cost <= least * (1 + _SAME_COST))
    gradient = best.jac * scale
    transform, identified = _whiten(gradient, _NUMERICAL_RANK)
    basis = transform.T @ gradient.T
    return NullFit(best.x, -best.fun * scale, basis, transform, identified, converged=best.status > 0)
