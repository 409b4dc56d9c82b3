"""How often the panel model's warnings about its assumptions fire, on clean data and on data that break them."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import expm

import pymarkovnp as mnp
from validation._harness import Rate, Tables, main, replicate

_MOVES = [(0, 1), (0, 3), (1, 0), (1, 2), (1, 3), (2, 1), (2, 3)]
_RATES = np.array([0.15, 0.03, 0.2, 0.3, 0.05, 0.12, 0.25])
_PHRASES = {
    "No stays": "show a stay",
    "Thin strata": "too thin",
    "Rate of 0": "is exactly 0",
    "Held still": "runs with time",
}


def _visits(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """A progressive disease seen about yearly, with covariates that stand still, run, wander and count."""
    entry_age, sex, arm = rng.uniform(30, 80, n), rng.integers(2, size=n), rng.integers(3, size=n)
    effect = 0.02 * (entry_age - 55) + 0.3 * sex - 0.3 * (arm == 2)
    generator = np.zeros((n, 4, 4))
    generator[:, *np.array(_MOVES).T] = np.exp(effect)[:, None] * _RATES
    generator -= generator.sum(axis=2, keepdims=True) * np.eye(4)
    state, time, count = rng.choice(3, n, p=[0.6, 0.3, 0.1]), np.zeros(n), np.zeros(n)
    alive, rows = np.ones(n, dtype=bool), []
    for _ in range(7):
        columns = {"id": np.arange(n), "t": time, "state": state, "entry_age": entry_age, "sex": sex, "arm": arm}
        changing = {"age": np.floor(entry_age + time), "lab": rng.normal(size=n), "count": count}
        rows.append(pd.DataFrame(columns | changing)[alive])
        alive, gap = state < 3, rng.uniform(0.5, 1.5, n)
        law = expm(generator * gap[:, None, None])[np.arange(n), state]
        state = (rng.random((n, 1)) > law.cumsum(axis=1)[:, :-1]).sum(axis=1)
        time, count = time + gap, count + rng.poisson(0.3 * gap)
    return pd.concat(rows, ignore_index=True)


def _changes(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Only the rows at which the state is new."""
    visits = _visits(n, rng)
    return visits[visits.groupby("id")["state"].diff() != 0]


def _fired(
    draw: Callable[..., pd.DataFrame], n: int, terms: str, horizon: float, rng: np.random.Generator
) -> list[bool]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = mnp.PanelMarkov.from_formula(f"state ~ {terms}", draw(n, rng), "id", "t", allowed=_MOVES)
        model.fit().predict(horizon=horizon)
    return [any(phrase in str(warning.message) for warning in caught) for phrase in _PHRASES.values()]


_DESIGNS = [
    ("Clean", _visits, 30, "1", 20),
    ("Clean", _visits, 300, "C(sex)", 20),
    ("Clean", _visits, 300, "entry_age + C(sex)", 20),
    ("Clean", _visits, 300, "lab + count", 20),
    ("Clean", _visits, 300, "age", 2),
    ("Clean", _visits, 1500, "C(sex) + C(arm)", 20),
    ("Thin", _visits, 300, "C(sex) + C(arm)", 1),
    ("Age in whole years", _visits, 300, "age", 20),
    ("Changes only", _changes, 100, "1", 1),
]


def study(quick: bool) -> Tables:
    """The share of fits, each with a prediction on its default grid, that give each warning."""
    rows, runs = [], 5 if quick else 100
    for data, draw, n, terms, horizon in _DESIGNS:
        fired = replicate(f"warnings: {data}, {n}, {terms}", partial(_fired, draw, n, terms, horizon), runs)
        design = {"Data": data, "Subjects": n, "Terms": f"`{terms}`", "Horizon": horizon}
        rows.append(design | dict(zip(_PHRASES, 100 * np.mean(fired, axis=0), strict=True)))
    return [(f"Fits that warn, in percent of {runs}", pd.DataFrame(rows))]


def calibration(quick: bool) -> list[Rate]:
    """A warning has no nominal level."""
    return []


if __name__ == "__main__":
    main(study, calibration)
