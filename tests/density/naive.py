"""Lacour's estimators, transcribed one basis function at a time, and series to try them on."""

import numpy as np
from scipy import signal


def autoregression(n, slopes=(0.6,), seed=0):
    noise = np.random.default_rng(seed).standard_normal(n + 100)
    return signal.lfilter([1], [1, *-np.array(slopes)], noise)[100:]


def functions(basis, dimension):
    """The orthonormal functions on [0, 1] of section 2.4 and equation (7)."""
    if basis == "trigonometric":
        waves = [
            lambda u, k=k: np.sqrt(2) * (np.sin if k % 2 else np.cos)(2 * np.pi * ((k + 1) // 2) * u)
            for k in range(1, dimension)
        ]
        return [np.ones_like, *waves]
    shapes = [lambda t: 0.5**0.5 + 0 * t, lambda t: 1.5**0.5 * t, lambda t: (5 / 8) ** 0.5 * (3 * t**2 - 1)]
    shapes = shapes[:1] if basis == "histogram" else shapes
    pieces = dimension // len(shapes)

    def on_piece(shape, j):
        return lambda u: (
            np.sqrt(2 * pieces)
            * shape(2 * pieces * u - 2 * j - 1)
            * (np.minimum(np.floor(u * pieces), pieces - 1) == j)
        )

    return [on_piece(shape, j) for j in range(pieces) for shape in shapes]


def dimensions(basis, limit):
    if basis == "trigonometric":
        return list(range(1, limit + 1))
    return [d for d in (1 if basis == "histogram" else 3) * 2 ** np.arange(12) if d <= limit]


def density(u, basis, limit, constant):
    """Equations (4) to (6): the criteria, the chosen dimension, and the estimate."""
    coefficients = {d: [phi(u).mean() for phi in functions(basis, d)] for d in dimensions(basis, limit)}
    criteria = {d: constant * d / len(u) - sum(b**2 for b in betas) for d, betas in coefficients.items()}
    d = min(criteria, key=criteria.get)
    return criteria, d, lambda t: sum(b * phi(t) for b, phi in zip(coefficients[d], functions(basis, d), strict=True))


def joint(u, v, basis, limit, constant):
    """Equations (8) and (9): the chosen dimension, and the estimate."""
    terms = {
        d: [(np.mean(phi(u) * psi(v)), phi, psi) for phi in functions(basis, d) for psi in functions(basis, d)]
        for d in dimensions(basis, limit)
    }
    d = min(terms, key=lambda d: constant * d**2 / len(u) - sum(a**2 for a, _, _ in terms[d]))
    return d, lambda s, t: sum(a * phi(s) * psi(t) for a, phi, psi in terms[d])


def local_linear(x, y, at, bandwidth):
    return np.array([np.polyfit(x - a, y, 1, w=np.exp(-0.25 * ((x - a) / bandwidth) ** 2))[1] for a in at])
