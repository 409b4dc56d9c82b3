"""The inner loop of a stream: add each transition's weighted moments to its cell, at every point."""

import numpy as np

from pymarkovnp._compiled import compiled
from pymarkovnp._types import Array


@compiled(nogil=True, error_model="numpy")
def add_moments(
    weights: Array, covariates: Array, points: Array, exponents: Array, first: Array, cell: Array, sums: Array
) -> None:  # fmt: skip
    """Add w u^e and w² u^e to sums[cell, 0] and sums[cell, 1], for each row e of `exponents`.

    Run r has the (points,) weights w = weights[r] and the offsets u = covariates[r] − points, with `points` of
    shape (terms, points). It owns the transitions first[r]:first[r + 1], which therefore share their moments.
    """
    count, width = weights.shape[1], sums.shape[3]
    block = np.zeros((2, len(exponents), width))
    powers = np.ones((len(points), 5, count))
    flat, table = block.reshape(-1), sums.reshape(len(sums), -1)
    for r in range(len(weights)):
        for k in range(len(points)):
            for m in range(count):
                offset = covariates[r, k] - points[k, m] if weights[r, m] > 0 else 0.0
                square = offset * offset
                powers[k, 1, m], powers[k, 2, m] = offset, square
                powers[k, 3, m], powers[k, 4, m] = square * offset, square * square
        weight = weights[r]
        for e in range(len(exponents)):
            single, double, power = block[0, e], block[1, e], powers[0, exponents[e, 0]]
            for m in range(count):
                single[m] = weight[m] * power[m]
            for k in range(1, len(points)):
                if exponents[e, k]:
                    power = powers[k, exponents[e, k]]
                    for m in range(count):
                        single[m] *= power[m]
            for m in range(count):
                double[m] = single[m] * weight[m]
        for pair in range(first[r], first[r + 1]):
            row = table[cell[pair]]
            for j in range(len(flat)):
                row[j] += flat[j]
