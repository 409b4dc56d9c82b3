"""Equations (6) to (9) and (12) of Aurouet & Patilea, transcribed one path at a time, and shared helpers."""

import numpy as np
import pandas as pd
from scipy import linalg, stats

import pymarkovnp as mnp

FORMULA = "state ~ x + C(group)"
AT = mnp.grid(x=[0.2, 0.5, 0.8], group=["a", "b"])


def panel(count=300, seed=0, visits=5):
    """Three states, gaps of 1 to 3, and paths of 1 to `visits` visits."""
    rng, rows = np.random.default_rng(seed), []
    for subject in range(count):
        x, group, time, state = rng.random(), "ab"[rng.integers(2)], int(rng.integers(3)), int(rng.integers(3))
        for _ in range(rng.integers(1, visits + 1)):
            rows.append((subject, time, state, x, group))
            for _ in range(rng.integers(1, 4)):
                time += 1
                state = (state + int(rng.integers(1, 3))) % 3 if rng.random() < 0.1 + 0.2 * x else state
    return pd.DataFrame(rows, columns=["id", "t", "state", "x", "group"])


def stream(formula=FORMULA, at=AT, bandwidth=0.3, states=(0, 1, 2), **options):
    return mnp.OnlinePanelMarkov(formula, subject="id", time="t", states=states, at=at, bandwidth=bandwidth, **options)


def batch(frame, formula=FORMULA, bandwidth=0.3, method="likelihood", kernel="gaussian", **options):
    model = mnp.PanelMarkov.from_formula(formula, frame, subject="id", time="t", **options)
    return model.fit(method, bandwidth=bandwidth, kernel=kernel, degree=0)


def assert_same(one, other, at=AT, tolerance=1e-9):
    assert one.nobs == other.nobs
    np.testing.assert_allclose(one.predict(at)["estimate"], other.predict(at)["estimate"], rtol=0, atol=tolerance)


def pieces(frame, size):
    return [frame.iloc[start : start + size] for start in range(0, len(frame), size)]


def recursion(frame, x, group, bandwidth, weight):
    """U_T[gap, i, j] after all paths, updated as in (7) with the weights of (12). The arguments take m."""
    top, total = np.zeros((4, 3, 3)), 0.0
    for m, (_, path) in enumerate(frame.groupby("id", sort=False), 1):
        rows, term, h = path.sort_values("t").to_dict("records"), np.zeros((4, 3, 3)), bandwidth(m)
        for before, after in zip(rows, rows[1:], strict=False):  # noqa: RUF007
            kernel = stats.norm.pdf((before["x"] - x) / h) / h * (before["group"] == group)
            term[after["t"] - before["t"], before["state"], after["state"]] += kernel
        top = (total * top + weight(m) * term) / (total + weight(m))
        total += weight(m)
    return top


def root_estimate(top):
    """Ratios (6), logarithms with negative rates moved to the diagonal, and the weighted mean of the roots."""
    estimate = np.zeros((3, 3))
    for gap in (1, 2, 3):
        log = linalg.logm(top[gap] / top[gap].sum(axis=1, keepdims=True)).real
        log = np.maximum(log, 0) * (1 - np.eye(3))
        estimate += top[gap].sum() / top.sum() * linalg.expm((log - np.diag(log.sum(axis=1))) / gap)
    return estimate
