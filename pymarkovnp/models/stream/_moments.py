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
    count = weights.shape[1]
    block = np.zeros((2, len(exponents), sums.shape[3]))  # one run's moments
    flat = block.reshape(-1)
    table = sums.reshape(len(sums), -1)
    powers = np.ones((len(points), 5, count))  # of each offset, from 0 to 4
    for r in range(len(weights)):
        for k in range(len(points)):
            for m in range(count):
                offset = covariates[r, k] - points[k, m] if weights[r, m] > 0 else 0.0
                square = offset * offset
                powers[k, 1, m] = offset
                powers[k, 2, m] = square
                powers[k, 3, m] = square * offset
                powers[k, 4, m] = square * square
        weight = weights[r]
        for e in range(len(exponents)):
            single = block[0, e]
            double = block[1, e]
            power = powers[0, exponents[e, 0]]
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
