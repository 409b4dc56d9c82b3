"""The correlation between the estimates at two points, from the moments kept at each.

Sums over pairs of points would make a stream's work quadratic in their number. Instead, each point's
weights are modelled as a bump φ of the kernel's shape, with the mean and variance that their squares really
have. The estimate at a point is then white noise integrated against φ times a local polynomial. This is exact
for a Gaussian kernel where the covariate's density is locally log-quadratic.
"""

import numpy as np

from pymarkovnp._checks import check_memory
from pymarkovnp._types import Array
from pymarkovnp.estimate._kernels import Kernel

TINY = 1e-300  # stands in for a zero that is divided by
_MAX_NODES = 3000  # along one term, which bounds the work for a long grid
_NODES_PER_BUMP = 41
_WIDEST_BUMP = 5  # bandwidths; a Gaussian has no weight to speak of beyond this
_NEGLIGIBLE = 1e-10  # an eigenvalue below this share of the largest is rounding


def _bumps(kernel: Kernel, centre: Array, deviation: Array) -> tuple[Array, Array]:
    """Nodes along one term, and (points, nodes) values of φ, scaled so that sums of products are integrals."""
    unit = np.linspace(-1, 1, _NODES_PER_BUMP) * min(kernel.reach, _WIDEST_BUMP)
    squares = kernel(unit) ** 2
    width = deviation / np.sqrt(squares @ unit**2 / squares.sum())
    edges = np.unique(centre[:, None] + width[:, None] * unit)
    if len(edges) > _MAX_NODES:
        edges = edges[np.linspace(0, len(edges) - 1, _MAX_NODES).round().astype(int)]
    nodes = (edges[1:] + edges[:-1]) / 2
    heights = kernel.relative((nodes - centre[:, None]) / width[:, None])
    return nodes, heights * np.sqrt(np.diff(edges))


def correlation(kernel: Kernel, points: Array, mean: Array, deviation: Array, polynomial: Array) -> Array:
    """(points, points) correlations. `mean` and `deviation` are those of the offsets u, under squared weights.

    `polynomial` has the coefficients of 1, each u, and each u². All lengths are in one unit for each term.
    """
    count, terms = points.shape
    constant, linear, quadratic = np.split(polynomial, [1, 1 + terms], axis=1)
    # Integrals over the terms so far of φ_a φ_b times: 1, a's polynomial, and the product of both polynomials.
    plain = np.ones((count, count))
    one = constant * plain
    both = constant * constant.T
    for k in range(terms):
        nodes, bump = _bumps(kernel, points[:, k] + mean[:, k], deviation[:, k])
        offset = nodes - points[:, k, None]
        bent = bump * offset * (linear[:, k, None] + offset * quadratic[:, k, None])
        flat = bump @ bump.T
        cross = bent @ bump.T
        both = both * flat + one * cross.T + one.T * cross + plain * (bent @ bent.T)
        one = one * flat + plain * cross
        plain = plain * flat
    scale = np.sqrt(np.maximum(np.diag(both), TINY))
    return np.where(np.eye(count, dtype=bool), 1, both / scale / scale[:, None])


def _root(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ np.swapaxes(vectors, -1, -2)


def influence_terms(between: Array, covariance: Array) -> Array:
    """(terms, points, moves) independent terms with these covariances at the points, and correlations between them."""
    values, vectors = np.linalg.eigh(between)
    large = values > _NEGLIGIBLE * values.max()
    what = f"A band over {len(between):,} points"
    check_memory(2 * large.sum() * covariance.size, what, "Use fewer points.")
    scale = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), TINY))
    within = _root(covariance / scale[:, :, None] / scale[:, None, :]) * scale[:, None, :]
    terms = np.einsum("mg,mjk->gjmk", vectors[:, large] * np.sqrt(values[large]), within)
    return terms.reshape(-1, *covariance.shape[:2])
