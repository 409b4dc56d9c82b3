"""Slow, direct transcriptions of the formulas, and small helpers for the panel tests."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.linalg

import pymarkovnp as mnp

FROZEN = Path(__file__).parent / "frozen"
MOVES = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]


def frozen_outputs():
    return json.loads((FROZEN / "outputs.json").read_text())


def frozen_panel():
    return pd.read_csv(FROZEN / "panel.csv")


def model(formula, data, **options):
    return mnp.PanelMarkov.from_formula(formula, data, subject="subject", time="time", **options)


def from_counts(counts, gap=1):
    """A panel of two-visit subjects with exactly these transitions."""
    rows = [(i, j) for (i, j), count in np.ndenumerate(counts) for _ in range(count)]
    subject = np.repeat(np.arange(len(rows)), 2)
    return pd.DataFrame({"subject": subject, "time": [0, gap] * len(rows), "state": np.ravel(rows)})


def pairs(data):
    """Each visit with the gap to, and the state at, the subject's next one."""
    data = data.sort_values(["subject", "time"])
    following = data.groupby("subject")[["time", "state"]].shift(-1)
    return data.assign(gap=following["time"] - data["time"], to=following["state"]).dropna().astype({"to": int})


def adjust(log, method):
    """Algorithm 1 of Aurouet & Patilea."""
    size, out = len(log), log.copy()
    for i in range(size):
        for j in range(size):
            if i != j:
                out[i, j] = max(out[i, j], 0)
        if method == "diagonal":
            out[i, i] = -sum(out[i, j] for j in range(size) if j != i)
        elif np.abs(out[i]).sum() > 0:
            out[i] = out[i] - np.abs(out[i]) * out[i].sum() / np.abs(out[i]).sum()
    return out


def root_estimate(data, size, weight, gaps, method):
    """Equations (6) and (9), for states 1 to `size`; `weight` is the kernel of a pair's row."""
    total, mass, rows = np.zeros((size, size)), 0.0, list(pairs(data).itertuples())
    for gap in gaps:
        top = np.zeros((size, size))
        for row in rows:
            if row.gap == gap:
                top[row.state - 1, row.to - 1] += weight(row)
        if (top.sum(axis=1) == 0).any():
            continue
        matrix = top / top.sum(axis=1, keepdims=True)
        if any(value.imag == 0 and value.real <= 1e-13 for value in np.linalg.eigvals(matrix).astype(complex)):
            continue
        total += top.sum() * scipy.linalg.expm(adjust(scipy.linalg.logm(matrix).real, method) / gap)
        mass += top.sum()
    return total / mass
