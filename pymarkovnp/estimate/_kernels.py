"""Kernels. Each is a symmetric density; all but the Gaussian live on [-1, 1]."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymarkovnp._checks import check_choice
from pymarkovnp._types import Array


@dataclass(frozen=True)
class Kernel:
    """A kernel and its constants."""

    name: str
    density: Callable[[Array], Array]
    variance: float  # the integral of u² K(u)
    reach: float  # beyond this the kernel is zero, or below 1e-14 of its peak

    def __call__(self, u: Array) -> Array:
        return self.density(u)

    def relative(self, u: Array) -> Array:
        """K(u) / K(0), and 0 beyond the reach. `u` is overwritten."""
        if self.name != "gaussian":
            return self.density(u) / self.density(np.zeros(1))
        u *= u
        near = u < self.reach**2
        np.minimum(u, self.reach**2, out=u)  # exp is slow where it underflows
        u *= -0.5
        return np.multiply(np.exp(u, out=u), near, out=u)


def _gaussian(u: Array) -> Array:
    return np.exp(-0.5 * np.square(u)) / np.sqrt(2 * np.pi)


def _epanechnikov(u: Array) -> Array:
    return 0.75 * np.maximum(1 - np.square(u), 0)


def _biweight(u: Array) -> Array:
    return 15 / 16 * np.square(np.maximum(1 - np.square(u), 0))


def _triangular(u: Array) -> Array:
    return np.maximum(1 - np.abs(u), 0)


def _uniform(u: Array) -> Array:
    return 0.5 * (np.abs(u) <= 1)


KERNELS = {
    kernel.name: kernel
    for kernel in (
        Kernel("gaussian", _gaussian, variance=1.0, reach=8.1),
        Kernel("epanechnikov", _epanechnikov, variance=1 / 5, reach=1.0),
        Kernel("biweight", _biweight, variance=1 / 7, reach=1.0),
        Kernel("triangular", _triangular, variance=1 / 6, reach=1.0),
        Kernel("uniform", _uniform, variance=1 / 3, reach=1.0),
    )
}


def get_kernel(name: str) -> Kernel:
    """Look up a kernel by name."""
    check_choice("kernel", name, KERNELS)
    return KERNELS[name]


def kernel_weights(kernel: Kernel, bandwidth: Array, points: Array, covariates: Array) -> Array:
    """(points, rows) product-kernel weights, scaled to a peak of 1 and cut off at the kernel's reach."""
    finite = np.flatnonzero(np.isfinite(bandwidth))
    if len(finite) == 0:
        return np.ones((len(points), len(covariates)))

    def along(k: int) -> Array:
        u = np.subtract.outer(points[:, k], covariates[:, k])
        u /= bandwidth[k]
        return kernel.relative(u)

    weights = along(finite[0])
    for k in finite[1:]:
        weights *= along(k)
    return weights
