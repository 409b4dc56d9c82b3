"""McKeague & Zhang's formulas, written with loops and no care for speed."""

from itertools import pairwise, product

import numpy as np
from scipy import integrate, optimize


def lagged(series, lags):
    series = np.asarray(series, dtype=float)
    return np.column_stack([series[lags - k : -k] for k in range(1, lags + 1)]), series[lags:]


def boxes(edges):
    return list(product(*(pairwise(axis) for axis in edges)))


def members(x, box, edges):
    inside = np.ones(len(x), dtype=bool)
    for k, (left, right) in enumerate(box):
        inside &= ((x[:, k] > left) | ((x[:, k] == left) & (left == edges[k][0]))) & (x[:, k] <= right)
    return inside


def overlap(box, z):
    return np.prod([np.clip(end - left, 0, right - left) for (left, right), end in zip(box, z, strict=True)])


def volume(box):
    return np.prod([right - left for left, right in box])


def cumulative(x, y, edges, z, which="mean"):
    """Λ̂(z) and Ĥ(z), or Γ̂(z) and the integral of ν̂ / f̂."""
    estimate = variance = 0.0
    for box in boxes(edges):
        values = y[members(x, box, edges)]
        if len(values):
            density = len(values) / (len(y) * volume(box))
            values = values if which == "mean" else (values - values.mean()) ** 2
            estimate += overlap(box, z) * values.mean()
            variance += overlap(box, z) * values.var() / density
    return estimate, variance


def bridge_quantile(alpha):
    """From the eigenfunction expansion of Brownian motion killed at ±c, which the package does not use."""

    def inside(c):
        odd = np.arange(1, 200, 2) * np.pi / (2 * c)

        def density(y):
            return np.sum(np.cos(odd * y) * np.exp(-(odd**2) / 4)) / c * np.sqrt(2) * np.exp(-(y**2))

        return integrate.quad(density, -c, c, epsabs=1e-13, epsrel=1e-13)[0]

    return optimize.brentq(lambda c: inside(c) - 1 + alpha, 0.3, 4, xtol=1e-14)


def half_widths(x, y, edges, points, which="mean"):
    """The band's half-width for a critical value of 1."""
    total = cumulative(x, y, edges, [axis[-1] for axis in edges], which)[1]
    shares = np.array([cumulative(x, y, edges, z, which)[1] / total for z in points])
    return np.sqrt(total / len(y)) * (1 + shares)


def line_fits(x, y, edges):
    """For each bin, the residuals about a least-squares line and their degrees of freedom."""
    fits = []
    for box in boxes(edges):
        rows = members(x, box, edges)
        design = np.column_stack([np.ones(rows.sum()), x[rows]])
        coefficients, _, rank, _ = np.linalg.lstsq(design, y[rows])
        fits.append((y[rows] - design @ coefficients, rows.sum() - rank))
    return fits


def cell_weights(x, edges, cells):
    """What each observation weighs in the integral over each cell."""
    weights = np.zeros((len(x), len(cells)))
    for box in boxes(edges):
        rows = members(x, box, edges)
        for k, cell in enumerate(cells):
            if rows.any() and all(c[0] <= b[0] and b[1] <= c[1] for b, c in zip(box, cell, strict=True)):
                weights[rows, k] = volume(box) / rows.sum()
    return weights


def wald(weights, design, y, noise=None):
    """Δ' Ĝ⁻¹ Δ from each observation's influence on Δ. The noise is by default the squared residual."""
    residual = y - design @ np.linalg.lstsq(design, y)[0]
    influence = weights - design @ np.linalg.solve(design.T @ design, design.T @ weights)
    noise = residual**2 if noise is None else noise(residual)
    departure = weights.T @ residual
    return departure @ np.linalg.solve(influence.T @ (influence * noise[:, None]), departure)
