"""Hall and Bura's criteria as they are printed, minimised directly, and a small simulator."""

import numpy as np
import pandas as pd
from scipy import optimize


def gaussian(u):
    return np.exp(-0.5 * u**2)


def epanechnikov(u):
    return np.maximum(1 - u**2, 0)


def _least_squares(columns, responses, total, weights, ridge=0.0):
    """Fit a plane to each response but the last, which gets `total` less the others. Return the intercepts."""
    free, root = responses.shape[1] - 1, np.sqrt(weights)[:, None]
    pattern = np.vstack([np.eye(free), -np.ones(free)])
    design = np.kron(pattern, root * columns)
    target = (root * (responses - total * np.eye(free + 1)[-1])).T.ravel()
    penalty = np.kron(pattern, np.sqrt(ridge * weights.sum()) * np.eye(columns.shape[1])[1:])
    solution = np.linalg.lstsq(np.vstack([design, penalty]), np.append(target, np.zeros(len(penalty))), rcond=None)[0]
    intercepts = solution[:: columns.shape[1]]
    return np.append(intercepts, total - intercepts.sum())


def state_fit(time, state, size, t, h, kernel=gaussian, ridge=0.0, mass=1.0):
    """The minimum of (2.1)."""
    u = (t - time) / h
    return _least_squares(np.column_stack([np.ones_like(u), u]), np.eye(size)[state], 1, kernel(u) * mass, ridge)


def dual_fit(time, state, size, t1, t2, h1, h2, subject=None, mass=None):
    """The minimum of (2.6), over all pairs of one subject's observations, divided as in (2.5)."""
    subject = np.zeros(len(time)) if subject is None else subject
    mass = np.ones(len(time)) if mass is None else mass
    k, m = np.nonzero(subject[:, None] == subject)
    u, v = (t1 - time[k]) / h2, (t2 - time[m]) / h2
    columns, weights = np.column_stack([np.ones_like(u), u, v]), gaussian(u) * gaussian(v) * mass[k] * mass[m]
    marginal = state_fit(time, state, size, t1, h1, mass=mass)
    rows = [
        _least_squares(columns, (state[k] == i)[:, None] * np.eye(size)[state[m]], marginal[i], weights)
        for i in range(size)
    ]
    return np.array(rows) / marginal[:, None]


def link_fit(time, state, size, t, h, link):
    """The minimum of (2.1) through a link."""
    u = (t - time) / h

    def curves(beta, u):
        sizes = np.exp(beta[: size - 1] + np.outer(u, beta[size - 1 :]))
        if link == "logit":
            sizes = sizes / (1 + sizes.sum(axis=1, keepdims=True))
        return np.column_stack([sizes, 1 - sizes.sum(axis=1)])

    def residuals(beta):
        return (np.sqrt(gaussian(u))[:, None] * (np.eye(size)[state] - curves(beta, u))).ravel()

    start = np.repeat([-1.0, 0.0], size - 1)
    found = optimize.least_squares(residuals, start, jac="cs", xtol=1e-15, ftol=1e-15, gtol=1e-15)
    return curves(found.x, np.zeros(1))[0]


def sticky(n, size=2, keep=0.5, subjects=1, seed=0, whole=False):
    """Records that keep their state with some probability, and otherwise draw it from a drifting law."""
    rng = np.random.default_rng(seed)
    frames = []
    for subject in range(subjects):
        time = np.arange(n) if whole else np.sort(rng.uniform(0, 10, n))
        chances = 2 + np.sin(3 * time[:, None] / time.max() + np.arange(size))
        totals = np.cumsum(chances, axis=1) / chances.sum(axis=1, keepdims=True)
        fresh = (totals[:, :-1] < rng.random((n, 1))).sum(axis=1)
        last = np.maximum.accumulate(np.where(rng.random(n) < keep, 0, np.arange(n)))
        frames.append(pd.DataFrame({"id": subject, "time": time, "state": fresh[last]}))
    return pd.concat(frames, ignore_index=True)
