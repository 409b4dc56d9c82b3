"""AdditiveMarkov's tests of terms that have no effect: on real panels, under wrong models, and with clusters."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pymarkovnp as mnp
import r_compat
from validation._additive_designs import as_rates, generators, holds, watch
from validation._harness import Rate, Tables, main, rejects, replicate
from validation._real_panels import real_panel

_FORMULA = "state ~ C(coin) + s(noise)"
_MOVES = [(1, 2), (2, 1), (2, 3), (3, 2)]
_RATES = np.array([0.15, 0.2, 0.2, 0.15])
_SUBJECTS = 400
_CLUSTERS = 40
_RUNS = 1200

Outcomes = dict[tuple[str, str], float]


def _outcomes(data: pd.DataFrame, **options: Any) -> Outcomes:
    fit = mnp.AdditiveMarkov.from_formula(_FORMULA, data, "id", "t", **options).fit()
    ratios = fit.rate_ratios()
    return {
        ("wald_test, a factor", "level"): rejects(fit.wald_test("C(coin)")),
        ("wald_test, a smooth", "level"): rejects(fit.wald_test("s(noise)")),
        ("rate_ratios", "coverage"): holds(ratios, np.ones(len(ratios))).mean(),
    }


def _real(name: str, rng: np.random.Generator) -> Outcomes:
    panel = real_panel(name)
    return _outcomes(panel.with_coin(rng), **panel.structure)


def _likelihood_ratio(name: str, rng: np.random.Generator) -> Outcomes:
    panel = real_panel(name)
    model = partial(mnp.AdditiveMarkov.from_formula, data=panel.with_coin(rng), subject="id", time="t")
    large, small = (model(f"state ~ {terms}", **panel.structure).fit(shrink=False) for terms in ("C(coin)", "1"))
    return {("compare_lr_test", "level"): rejects(large.compare_lr_test(small))}


def _visits(
    rates: np.ndarray, moves: list[tuple[int, int]], unit: np.ndarray, rng: np.random.Generator
) -> pd.DataFrame:
    """Subjects whose placebo covariates are drawn for each `unit`."""
    data = watch(generators(rates, moves), rng.integers(3, size=len(rates)), rng)
    placebos = {"coin": rng.permutation(unit.max() + 1) % 2, "noise": rng.normal(size=unit.max() + 1)}
    return data.assign(unit=unit[data["id"]], **{name: drawn[unit[data["id"]]] for name, drawn in placebos.items()})


def _everything_wrong(rng: np.random.Generator) -> Outcomes:
    """Subjects differ, a jump is left out of `allowed`, and one state in twenty is misread."""
    rates = np.append(_RATES, 0.03) * rng.gamma(2, 1 / 2, (_SUBJECTS, 1))
    data = _visits(rates, [*_MOVES, (1, 3)], np.arange(_SUBJECTS), rng)
    misread = np.where(data["state"] == 2, rng.choice([1, 3], len(data)), 2)
    return _outcomes(data.assign(state=np.where(rng.random(len(data)) < 0.05, misread, data["state"])), allowed=_MOVES)


def _clustered(rng: np.random.Generator) -> Outcomes:
    """Each cluster has its own rates, and its own value of both covariates."""
    cluster = np.arange(_SUBJECTS) % _CLUSTERS
    rates = _RATES * np.exp(0.5 * rng.normal(size=(_CLUSTERS, len(_RATES))))[cluster]
    return _outcomes(_visits(rates, _MOVES, cluster, rng), allowed=_MOVES, cluster="unit")


def study(quick: bool) -> Tables:
    """There is no paper's experiment to rerun."""
    return []


def calibration(quick: bool) -> list[Rate]:
    """The levels of the tests, and the coverage of the ratios."""
    plans: list[tuple[str, int, Callable[[np.random.Generator], Outcomes]]] = [
        (f"{_CLUSTERS} clusters", _SUBJECTS, _clustered),
        ("frailty, a move left out and misread states", _SUBJECTS, _everything_wrong),
    ]
    if r_compat.available():
        sizes = {name: real_panel(name).data["id"].nunique() for name in ("cav", "psor", "pbcseq")}
        plans += [(f"placebo on {name}", size, partial(_real, name)) for name, size in sizes.items()]
        plans.append(("placebo on psor, unshrunk", sizes["psor"], partial(_likelihood_ratio, "psor")))
    rates = []
    for design, size, once in plans:
        rates += as_rates(design, size, replicate(f"additive {design}", once, 5 if quick else _RUNS))
    return rates


if __name__ == "__main__":
    main(study, calibration)
