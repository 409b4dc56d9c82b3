"""PanelMarkov: the study of Aurouet & Patilea, and the level, power and coverage of what the model offers."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import expm

import pymarkovnp as mnp
from pymarkovnp._types import Array
from validation._harness import Rate, Tables, main, replicate
from validation._panel_designs import ILLNESS, ILLNESS_MOVES, curved, curved_matrix, illness

POINTS = mnp.grid(z_c=[1.5, 1.7], z_d=[0, 1])
Outcomes = dict[tuple[str, str], float]


def _model(formula: str, data: pd.DataFrame, **options: Any) -> Any:
    return mnp.PanelMarkov.from_formula(formula, data, subject="subject", time="time", **options)


def _errors(count: int, states: int, window: int, covariates: bool, rng: np.random.Generator) -> Array:
    """(2, points): the spectral error of the default and of the root estimator with the paper's gaps."""
    data = mnp.datasets.simulate_panel(count, states, window, covariates, rng)
    model, at = _model("state ~ z_c + C(z_d)" if covariates else "state ~ 1", data), POINTS if covariates else None
    truth = mnp.datasets.panel_truth(states, **(POINTS.to_dict("list") if covariates else {}))
    errors = []
    for fit in (model.fit(), model.fit("root", gaps=(6, 20))):
        difference = fit.transition_matrix(at).to_numpy().reshape(-1, states, states) - truth
        errors.append([np.nan if np.isnan(one).any() else np.linalg.norm(one, 2) for one in difference])
    return np.array(errors)


def study(quick: bool) -> Tables:
    """Figures 1 to 3: median spectral errors by N and L, and the rate at which they fall."""
    rows, sizes = [], (500, 5000, 20_000) if quick else (500, 5000, 10_000, 20_000, 40_000)
    for covariates in (False, True):
        for states in (3, 5):
            for window in (20,) if quick else (20, 40, 60):
                for count in sizes[window > 20 :]:
                    runs = 3 if quick else 100 if count <= 5000 and window == 20 else 12 if covariates else 30
                    once = partial(_errors, count, states, window, covariates)
                    errors = np.array(replicate(f"panel {covariates} {states} {window} {count}", once, runs))
                    default, root = errors[:, 0], errors[:, 1]
                    medians = [np.nanmedian(e) if np.isfinite(e).any() else np.nan for e in (default, root)]
                    answered = [f"{np.isfinite(e).mean():.0%}" for e in (default, root)]
                    rows.append(["yes" if covariates else "no", states, window, count, runs, *medians, *answered])
    names = ["Covariates", "States", "L", "N", "Runs", "Default", "Root", "Default answers", "Root answers"]
    table = pd.DataFrame(rows, columns=names)
    table.insert(7, "Ratio", table["Default"] / table["Root"])
    slopes = [
        [*key, *(np.polyfit(np.log(part["N"]), np.log(part[name]), 1)[0] for name in ("Default", "Root"))]
        for key, part in table[table["N"] >= 5000].groupby(["Covariates", "States"])
    ]
    ratio = np.exp(np.log(table.query("N == 5000 and L == 20")["Ratio"]).mean())
    return [
        ("Median spectral error", table),
        ("Slope of log error on log N", pd.DataFrame(slopes, columns=["Covariates", "States", "Default", "Root"])),
        ("Default over root at N = 5,000 and L = 20", pd.DataFrame({"Geometric mean of the ratios": [ratio]})),
    ]


def _rejects(test: Any) -> float:
    return np.nan if np.isnan(test.pvalue) else float(test.pvalue < 0.05)


def _covered(frame: pd.DataFrame, truth: Any) -> Array:
    truth = np.broadcast_to(np.ravel(truth), len(frame))
    return ((frame["lower"] <= truth) & (truth <= frame["upper"])).to_numpy()


def _share(frame: pd.DataFrame, truth: Any) -> float:
    """The share of intervals that cover, among those of a quantity that the structure does not fix."""
    return float(_covered(frame, truth)[(frame["lower"] < frame["upper"]).to_numpy()].mean())


def _tests(fit: Any, kind: str = "level") -> Outcomes:
    return {(name, kind): _rejects(getattr(fit, name)()) for name in ("gof_test", "markov_test", "homogeneity_test")}


def _paper(count: int, rng: np.random.Generator) -> Outcomes:
    model, truth = (
        _model("state ~ 1", mnp.datasets.simulate_panel(count, 3, 40, False, rng)),
        mnp.datasets.panel_truth(3),
    )
    fit, root = model.fit(), model.fit("root").conf_int()
    passage = [*np.linalg.solve(np.eye(2) - truth[:2, :2], np.ones(2)), 0]
    return _tests(fit) | {
        ("conf_int", "coverage"): _share(fit.conf_int(), truth),
        ("conf_int, root", "coverage"): np.nan if root["estimate"].isna().any() else _share(root, truth),
        ("stationary_distribution", "coverage"): _share(
            fit.stationary_distribution(), np.linalg.matrix_power(truth, 4096)[0]
        ),
        ("sojourn_times", "coverage"): _share(fit.sojourn_times(), 1 / (1 - np.diag(truth))),
        ("first_passage_times", "coverage"): _share(fit.first_passage_times(to=3), passage),
    }


def _paper_covariates(count: int, rng: np.random.Generator) -> Outcomes:
    fit = _model("state ~ z_c + C(z_d)", mnp.datasets.simulate_panel(count, 3, 20, True, rng)).fit()
    at = mnp.grid(z_c=np.linspace(1.1, 1.9, 9), z_d=[0, 1])
    truth = mnp.datasets.panel_truth(3, at["z_c"], at["z_d"])
    return {
        ("gof_test", "level"): _rejects(fit.gof_test()),
        ("conf_int", "coverage"): _share(fit.conf_int(at), truth),
        ("conf_band", "coverage"): float(_covered(fit.conf_band(at), truth).reshape(9, -1).all(axis=0).mean()),
    }


def _illness(count: int, rng: np.random.Generator) -> Outcomes:
    fit = _model("state ~ 1", illness(count, rng), allowed=ILLNESS_MOVES, exact_entry=2).fit()
    absorption = np.vstack([np.linalg.solve(-ILLNESS[:2, :2], ILLNESS[:2, 2:]), np.eye(2)])
    return _tests(fit) | {
        ("conf_int", "coverage"): _share(fit.conf_int(horizon=2), expm(2 * ILLNESS)),
        ("rates", "coverage"): _share(fit.rates(), ILLNESS[ILLNESS > 0]),
        ("absorption_probabilities", "coverage"): _share(fit.absorption_probabilities(), absorption),
    }


def _log_linear(count: int, rng: np.random.Generator) -> Outcomes:
    model = _model("state ~ x", illness(count, rng, slope=0.3), allowed=ILLNESS_MOVES, exact_entry=2)
    return {("rate_ratios", "coverage"): _share(model.fit(bandwidth=np.inf, degree=1).rate_ratios(), np.exp(0.3))}


def _smooth_illness(count: int, rng: np.random.Generator) -> Outcomes:
    fit = _model("state ~ x", illness(count, rng, slope=0.3), allowed=ILLNESS_MOVES, exact_entry=2).fit()
    x = np.linspace(-1.5, 1.5, 5)
    truth = expm(ILLNESS * np.exp(0.3 * x)[:, None, None])
    whole = _covered(fit.conf_band(x), truth).reshape(len(x), -1).all(axis=0)
    return {("conf_int", "coverage"): _share(fit.conf_int(x), truth), ("conf_band", "coverage"): whole[:8].mean()}


def _curved(count: int, rng: np.random.Generator) -> Outcomes:
    fit, x = _model("state ~ x + C(group)", curved(count, rng)).fit(), np.linspace(0.05, 0.95, 10)
    at, truth = {"x": x, "group": 0}, curved_matrix(x)
    middle, left, right = ({"x": value, "group": 0} for value in (0.5, 0.25, 0.75))
    difference = np.subtract(*curved_matrix(np.array([0.5, 0.25])))
    return _tests(fit) | {
        ("covariate_test, categorical", "level"): _rejects(fit.covariate_test("group")),
        ("contrast test, two strata", "level"): _rejects(fit.contrast(middle, middle | {"group": 1}).test),
        ("contrast test, two points", "level"): _rejects(fit.contrast(left, right).test),
        ("contrast", "coverage"): _share(fit.contrast(middle, left).table, difference),
        ("conf_int", "coverage"): _share(fit.conf_int(at), truth),
        ("conf_band", "coverage"): float(_covered(fit.conf_band(at), truth).reshape(len(x), -1).all(axis=0).mean()),
    }


def _idle(count: int, rng: np.random.Generator) -> Outcomes:
    data = illness(count, rng).assign(group=lambda visits: visits["subject"] % 2)
    fit = _model("state ~ x + C(group)", data, allowed=ILLNESS_MOVES, exact_entry=2).fit(bandwidth=1.0, degree=0)
    return {("covariate_test, all terms", "level"): _rejects(fit.covariate_test())}


def _noise(count: int, rng: np.random.Generator) -> Outcomes:
    fit = _model("state ~ x + noise", curved(count, rng)).fit()
    return {("covariate_test, numeric", "level"): _rejects(fit.covariate_test("noise"))}


def _power(tests: tuple[str, ...], change: Mapping[str, float], count: int, rng: np.random.Generator) -> Outcomes:
    fit = _model("state ~ x + C(group)", curved(count, rng, **change)).fit()
    arguments = {"covariate_test": ("group",)}
    return {(name, "power"): _rejects(getattr(fit, name)(*arguments.get(name, ()))) for name in tests}


DESIGNS: list[tuple[str, Callable[[int, np.random.Generator], Outcomes], tuple[int, ...], int]] = [
    ("paper's 3 states, L = 40", _paper, (200, 2000), 1000),
    ("paper's 3 states with covariates, L = 20", _paper_covariates, (500, 5000), 400),
    ("illness and exact death", _illness, (200, 2000), 1000),
    ("illness, log-linear", _log_linear, (200, 2000), 400),
    ("illness, log-linear, fitted smoothly", _smooth_illness, (200, 2000), 200),
    ("illness, idle covariates", _idle, (200, 2000), 1000),
    ("cosine effect", _curved, (300, 2000), 1000),
    ("cosine effect and a noise term", _noise, (300, 2000), 1000),
    ("odds × exp(±0.7) by subject", partial(_power, ("gof_test", "markov_test"), {"frailty": 0.7}), (2000,), 100),
    ("odds rise 5% a step", partial(_power, ("homogeneity_test",), {"trend": 0.05}), (2000,), 100),
    ("odds 22% higher in a group", partial(_power, ("covariate_test",), {"group_effect": 0.2}), (2000,), 100),
]


def calibration(quick: bool) -> list[Rate]:
    """Every test, interval and band, at default settings. Sizes count subjects."""
    rates = []
    for design, once, sizes, runs in DESIGNS:
        for count in sizes:
            outcomes = replicate(f"panel {design} {count}", partial(once, count), runs // 50 if quick else runs)
            rates += [Rate("PanelMarkov", *key, design, count, [one[key] for one in outcomes]) for key in outcomes[0]]
    return rates


if __name__ == "__main__":
    main(study, calibration)
