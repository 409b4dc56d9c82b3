"""Conditional least squares for a parametric null, with the standard errors of Theorem 3.1."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from pymarkovnp._types import Array

BLOCK = 2**14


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
    blocks = [np.linalg.qr(design[start : start + BLOCK], mode="r") for start in range(0, len(design), BLOCK)]
    triangle = np.vstack(blocks)
    length = np.linalg.norm(triangle, axis=0)
    length[length == 0] = 1
    _, singular, right = np.linalg.svd(triangle / length, full_matrices=False)
    kept = singular > tolerance
    return right[kept].T / singular[kept] / length[:, None], (right[kept] ** 2).sum(axis=0) > 1 - 1e-6


def fit_linear(design: Array, target: Array) -> NullFit:
    """Fit a null that is linear in its parameters. With no columns, nothing is fitted."""
    transform, identified = _whiten(design, 1e-12)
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
            optimize.least_squares(misfit, start, jac="3-point", x_scale="jac", ftol=1e-12, xtol=1e-12, gtol=None)
            for start in starts
        ]
    least = min(run.cost for run in runs)
    best = next(run for run in runs if run.cost <= least * (1 + 1e-9))
    gradient = best.jac * scale
    transform, identified = _whiten(gradient, 1e-7)
    return NullFit(best.x, -best.fun * scale, transform.T @ gradient.T, transform, identified, best.status > 0)
