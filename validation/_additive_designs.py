"""Simulators for the additive model's studies. They use SciPy's exponential and closed forms, not the package."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.linalg import expm

from pymarkovnp._types import Array
from validation._harness import Rate

DISEASE = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]  # three grades, and death
DISEASE_RATES = np.array([0.15, 0.03, 0.2, 0.3, 0.05, 0.12, 0.25])
FIRST_GRADES = [0.6, 0.3, 0.1]
SMOOTH_TERMS = "state ~ s(age) + s(bmi) + s(lab) + s(noise) + C(sex) + C(arm)"
LINEAR_TERMS = "state ~ age + bmi + lab + noise + C(sex) + C(arm)"


def generators(rates: Array, moves: Sequence[tuple[int, int]]) -> Array:
    """(n, moves) rates as generators. States count from 1."""
    source, target = np.transpose(moves) - 1
    size = max(source.max(), target.max()) + 1
    matrices = np.zeros((len(rates), size, size))
    matrices[:, source, target] = rates
    matrices[:, range(size), range(size)] = -matrices.sum(axis=2)
    return matrices


def draw(chances: Array, rng: np.random.Generator) -> Array:
    """One position from each row of weights."""
    totals = chances.cumsum(axis=1)
    return (totals < rng.random((len(chances), 1)) * totals[:, -1:]).sum(axis=1)


def watch(
    matrices: Array, first: Array, rng: np.random.Generator, visits: int = 6, dated: bool = False
) -> pd.DataFrame:
    """Run subject i under matrices[i], jump by jump, and see it about yearly until it is absorbed.

    With `dated`, absorption is recorded on its day. `first` counts from 0, and the states in the result from 1.
    """
    state, time, alive = first.copy(), np.zeros(len(first)), np.arange(len(first))
    leaving = -np.diagonal(matrices, axis1=1, axis2=2)
    rows = [pd.DataFrame({"id": alive, "t": 0.0, "state": state + 1})]
    for _ in range(visits):
        due = time + rng.uniform(0.5, 1.5, len(time))
        moving = alive
        while len(moving):
            later = time[moving] + rng.exponential(size=len(moving)) / leaving[moving, state[moving]]
            moving, later = moving[later < due[moving]], later[later < due[moving]]
            time[moving] = later
            state[moving] = draw(matrices[moving, state[moving]].clip(0), rng)
            moving = moving[leaving[moving, state[moving]] > 0]
        goes_on = leaving[alive, state[alive]] > 0
        time[alive] = np.where(goes_on | (not dated), due[alive], time[alive])
        rows.append(pd.DataFrame({"id": alive, "t": time[alive], "state": state[alive] + 1}))
        alive = alive[goes_on]
    return pd.concat(rows, ignore_index=True)


def disease_visits(
    rates: Array, covariates: pd.DataFrame, rng: np.random.Generator, dated: bool = False
) -> pd.DataFrame:
    """Visits of subjects with these (n, 7) rates, with their covariates."""
    first = rng.choice(3, len(rates), p=FIRST_GRADES)
    return watch(generators(rates, DISEASE), first, rng, dated=dated).join(covariates, on="id")


def mixed_covariates(count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Four numbers and two factors, as a clinical paper might have."""
    return pd.DataFrame(
        {
            "age": rng.uniform(30, 80, count),
            "bmi": rng.normal(27, 4, count).clip(17, 40),
            "lab": rng.normal(size=count),
            "noise": rng.normal(size=count),
            "sex": rng.integers(2, size=count),
            "arm": rng.integers(3, size=count),
        }
    )


SEX_EFFECT = np.array([0, 0.3, 0, 0, 0.3, 0, 0.3])
TREATMENT_EFFECT = np.array([-0.4, 0, 0.4, 0, 0, 0, 0])  # of the third arm


def mixed_rates(covariates: pd.DataFrame) -> Array:
    """(n, 7) rates with linear, saturating, U-shaped and wavy effects. `noise` and the second arm have none."""
    age = (covariates["age"].to_numpy() - 55) / 15
    lab = covariates["lab"].to_numpy()
    extreme = ((covariates["bmi"].to_numpy() - 27) / 4) ** 2 - 1
    effects = np.outer(age, [0.4, 0.7, -0.3, 0, 0.7, 0, 0.5]) + np.outer(extreme, [0, 0.2, 0, 0, 0, 0, 0.15])
    effects += np.outer(covariates["sex"], SEX_EFFECT) + np.outer(covariates["arm"] == 2, TREATMENT_EFFECT)
    effects[:, 0] += 0.5 * np.tanh(2 * lab)
    effects[:, 3] += 0.5 * np.sin(2 * age) + 0.3 * lab
    return DISEASE_RATES * np.exp(effects)


def one_year(rates: Array) -> Array:
    """(n, 3, 4): the chances of each state a year after being in each living one."""
    return expm(generators(rates, DISEASE))[:, :3]


def holds(frame: pd.DataFrame, truth: Array) -> Array:
    """Whether each row's interval holds its true value."""
    values = np.ravel(truth)
    return (frame["lower"].to_numpy() <= values) & (values <= frame["upper"].to_numpy())


def as_rates(design: str, size: int, runs: list[dict[tuple[str, str], float]]) -> list[Rate]:
    """A rate for each (procedure, kind) that the runs measured."""
    return [Rate("AdditiveMarkov", *key, design, size, [run[key] for run in runs]) for key in runs[0]]
