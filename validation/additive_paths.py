"""AdditiveMarkov on whole paths: rates that rise with age, and states that are misread, censored or dated."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import pymarkovnp as mnp
import r_compat
from pymarkovnp._types import Array
from validation._additive_designs import as_rates, draw, generators, holds, watch
from validation._harness import Rate, Tables, main, rejects, replicate
from validation._real_panels import real_panel

# Illness and death: each move's rate at 60, its rise for each year of age, and the treatment's effect on it.
_MOVES = [(1, 2), (1, 3), (2, 3)]
_AT_60 = np.array([0.03, 0.008, 0.04])
_RISE = np.array([0.05, 0.09, 0.07])
_TREATMENT = np.array([-0.4, 0.0, -0.2])
_AGES = (55, 85)
_FOLLOW_UP = 10.0
_OLDEST = 150
_POPULATION = np.linspace(*_AGES, 7)

_PROGRESSION = [(1, 2), (1, 4), (2, 3), (2, 4), (3, 4)]
_PROGRESSION_RATES = np.array([0.15, 0.04, 0.25, 0.08, 0.3])
_ERRORS = {(1, 2): 0.04, (2, 1): 0.15, (2, 3): 0.07, (3, 2): 0.12}

Outcomes = dict[tuple[str, str], float]


def _rates(age: Array | float, treated: Array | float) -> Array:
    return _AT_60 * np.exp(np.outer(np.subtract(age, 60), _RISE) + np.outer(treated, _TREATMENT))


@cache
def _ahead(age: float, treated: int, horizon: float) -> Array:
    """P(horizon) and the times in each state, from Kolmogorov's equation."""

    def slope(time: float, flat: Array) -> Array:
        chances = flat[:9].reshape(3, 3)
        return np.append(chances @ generators(_rates(age + time, treated), _MOVES)[0], chances)

    start = np.append(np.eye(3), np.zeros(9))
    return solve_ivp(slope, (0, horizon), start, "LSODA", rtol=1e-9, atol=1e-12).y[:, -1].reshape(2, 3, 3)


def _lives(count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Visits about two years apart, dated deaths, and survivors' state seen at the end of follow-up."""
    age, treated = rng.uniform(*_AGES, count), rng.integers(2, size=count)

    def waits(ages: Array) -> Array:
        return np.log1p(_RISE * rng.exponential(size=(count, 3)) / _rates(ages, treated)) / _RISE

    falls_ill, dies_well, _ = waits(age).T
    death = np.where(dies_well < falls_ill, dies_well, falls_ill + waits(age + falls_ill)[:, 2])
    times = np.column_stack([np.zeros(count), rng.uniform(1.5, 2.5, (count, 7)).cumsum(axis=1)])
    end = times[np.arange(count), (times <= _FOLLOW_UP).sum(axis=1) - 1]
    subject, visit = np.nonzero(times <= np.minimum(death, end)[:, None])
    seen = pd.DataFrame({"id": subject, "t": times[subject, visit]})
    died = pd.DataFrame({"id": np.arange(count), "t": death, "state": 3})[death < end]
    data = pd.concat([seen.assign(state=1 + (seen["t"] > falls_ill[subject])), died], ignore_index=True)
    return data.assign(age=age[data["id"]] + data["t"], treated=treated[data["id"]])


def _ageing(term: str, count: int, rng: np.random.Generator) -> Outcomes:
    data, formula = _lives(count, rng), f"state ~ {term} + treated"
    fit = mnp.AdditiveMarkov.from_formula(
        formula, data, "id", "t", allowed=_MOVES, exact_entry=3, advancing="age"
    ).fit()
    years = fit.time_in_states({"age": 65, "treated": [0, 1]}).query("from_state <= state < 3")
    true_years = [_ahead(65, treated, _OLDEST - 65)[1][[0, 0, 1], [0, 1, 1]] for treated in (0, 1)]
    sides = [pd.DataFrame({"age": _POPULATION, "treated": treated}) for treated in (1, 0)]
    effect = np.mean([_ahead(age, 1, _FOLLOW_UP) - _ahead(age, 0, _FOLLOW_UP) for age in _POPULATION], axis=0)
    found = {("time_in_states", "coverage"): holds(years, np.array(true_years)).mean()}
    for which, truth in zip(("probability", "time"), effect, strict=True):
        table = fit.contrast(*sides, _FOLLOW_UP, average=True, which=which).table.query("from_state == 1")
        found[f"standardised contrast of {which}", "coverage"] = holds(table, truth[0]).mean()
    return found | {("gof_test", "level"): rejects(fit.gof_test())}


def _true_progression(count: int, rng: np.random.Generator) -> pd.DataFrame:
    matrices = generators(np.tile(_PROGRESSION_RATES, (count, 1)), _PROGRESSION)
    return watch(matrices, rng.choice(3, count, p=[0.7, 0.2, 0.1]), rng, dated=True)


def _misread(count: int, rng: np.random.Generator) -> Outcomes:
    """Every row is open to error, and the law of the first state is estimated."""
    data = _true_progression(count, rng)
    confusion = np.eye(4) + np.pad(generators(np.array([list(_ERRORS.values())]), list(_ERRORS))[0], (0, 1))
    data["state"] = 1 + draw(confusion[data["state"] - 1], rng)
    options = {"allowed": _PROGRESSION, "exact_entry": 4, "misclassified": list(_ERRORS)}
    fit = mnp.AdditiveMarkov.from_formula("state ~ 1", data, "id", "t", **options).fit()
    return {
        ("rates", "coverage"): holds(fit.rates(), _PROGRESSION_RATES).mean(),
        ("misclassification", "coverage"): holds(fit.misclassification(), np.array(list(_ERRORS.values()))).mean(),
        ("gof_test", "level"): rejects(fit.gof_test()),
        ("markov_test", "level"): rejects(fit.markov_test()),
    }


def _censored(count: int, rng: np.random.Generator) -> Outcomes:
    """A fifth of the later visits show only that the subject is alive."""
    data = _true_progression(count, rng)
    data["state"] = data["state"].mask((data["state"] < 4) & (data["t"] > 0) & (rng.random(len(data)) < 0.2), 99)
    options = {"allowed": _PROGRESSION, "exact_entry": 4, "censored": {99: [1, 2, 3]}}
    fit = mnp.AdditiveMarkov.from_formula("state ~ 1", data, "id", "t", **options).fit()
    return {
        ("rates", "coverage"): holds(fit.rates(), _PROGRESSION_RATES).mean(),
        ("gof_test", "level"): rejects(fit.gof_test()),
        ("homogeneity_test", "level"): rejects(fit.homogeneity_test()),
    }


def _dated(count: int, rng: np.random.Generator) -> Outcomes:
    """A row for each change, and one to close the follow-up."""
    matrix = generators(_PROGRESSION_RATES[None], _PROGRESSION)[0]
    subject, time, state = np.arange(count), np.zeros(count), rng.choice(3, count, p=[0.7, 0.2, 0.1])
    rows = [pd.DataFrame({"id": subject, "t": time, "state": state + 1})]
    while len(subject):
        time = np.minimum(time - rng.exponential(size=len(time)) / matrix[state, state], _FOLLOW_UP)
        state = np.where(time < _FOLLOW_UP, draw(matrix[state].clip(0), rng), state)
        rows.append(pd.DataFrame({"id": subject, "t": time, "state": state + 1}))
        going = (time < _FOLLOW_UP) & (state < 3)
        subject, time, state = subject[going], time[going], state[going]
    data = pd.concat(rows, ignore_index=True)
    fit = mnp.AdditiveMarkov.from_formula("state ~ 1", data, "id", "t", allowed=_PROGRESSION, exact=True).fit()
    return {
        ("rates", "coverage"): holds(fit.rates(), _PROGRESSION_RATES).mean(),
        ("gof_test", "level"): rejects(fit.gof_test()),
    }


def _placebo_with_errors(count: int, rng: np.random.Generator) -> Outcomes:
    options = {"allowed": _PROGRESSION, "exact_entry": 4, "misclassified": list(_ERRORS), "verified": "firstobs"}
    fit = mnp.AdditiveMarkov.from_formula("state ~ coin", real_panel("cav").with_coin(rng), "id", "t", **options).fit()
    return {("wald_test, a factor", "level"): rejects(fit.wald_test("coin"))}


def study(quick: bool) -> Tables:
    """There is no paper's experiment to rerun."""
    return []


def calibration(quick: bool) -> list[Rate]:
    """Coverage and levels."""
    plans = [
        ("Gompertz rates, fitted with age", partial(_ageing, "age"), 2000, 200),
        ("Gompertz rates, fitted with s(age)", partial(_ageing, "s(age)"), 2000, 100),
        ("misread states", _misread, 1000, 400),
        ("censored states", _censored, 500, 400),
        ("dated moves", _dated, 500, 600),
    ]
    if r_compat.available():
        plans.append(("placebo on cav, with errors", _placebo_with_errors, 622, 200))
    rates = []
    for design, once, count, runs in plans:
        found = replicate(f"additive {design}", partial(once, count), 2 if quick else runs)
        rates += as_rates(design, count, found)
    return rates


if __name__ == "__main__":
    main(study, calibration)
