"""OnlinePanelMarkov: the three forms of Remark 7 compared, and the calibration of what a stream's fit offers.

Run with ``python -m validation.streams [--quick]``.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

import pymarkovnp as mnp
from pymarkovnp._types import Array
from validation._harness import Rate, Tables, main, replicate
from validation._panel_designs import ILLNESS, ILLNESS_MOVES, curved, curved_matrix, illness

Outcomes = dict[tuple[str, str], float]  # by procedure and kind
_PAPER_AT = mnp.grid(z_c=np.linspace(1.2, 1.8, 7), z_d=[0, 1])
_CURVED_AT = np.linspace(0.05, 0.95, 19)


def _paper_stream(**options: Any) -> Any:
    return mnp.OnlinePanelMarkov("state ~ z_c + C(z_d)", "subject", "time", [1, 2, 3], _PAPER_AT, **options)


def _batches(visits: pd.DataFrame, count: int) -> list[pd.DataFrame]:
    return [chunk for _, chunk in visits.groupby(visits["subject"] * count // (visits["subject"].max() + 1))]


def study(quick: bool) -> Tables:
    """The error of each form on the paper's three-state design, at the rule-of-thumb bandwidth."""
    truth, rows = mnp.datasets.panel_truth(3, _PAPER_AT["z_c"], _PAPER_AT["z_d"]), []

    def once(size: int, rng: np.random.Generator) -> dict[str, list[float]]:
        visits = mnp.datasets.simulate_panel(size, seed=rng)
        fixed = 2 * visits.groupby("subject")["z_c"].first().std() * size**-0.2
        streams = {
            "fixed, with N known": _paper_stream(bandwidth=fixed).update(visits),
            "one for each of 10 batches": _paper_stream(schedule="batch").update(_batches(visits, 10)),
            "recursive, β = 0": _paper_stream().update(visits),
            "recursive, β = 1/5": _paper_stream(weight_power=0.2).update(visits),
        }
        errors: dict[str, list[float]] = {name: [] for name in streams}
        for name, stream in streams.items():
            for method in ("likelihood", "root"):
                error = stream.fit(method).predict()["estimate"].to_numpy().reshape(truth.shape) - truth
                errors[name].append(float(np.median(np.linalg.norm(np.nan_to_num(error, nan=1.0), 2, axis=(1, 2)))))
        return errors

    for size in (5000,) if quick else (5000, 40_000):
        runs = replicate(f"streams forms {size}", partial(once, size), 3 if quick else 40)
        for name in runs[0]:
            errors = np.array([run[name] for run in runs])
            mean, error = errors.mean(axis=0), errors.std(axis=0) / np.sqrt(len(runs))
            shown = [f"{m:.4f} ± {e:.4f}" for m, e in zip(mean, error, strict=True)]
            rows.append({"N": f"{size:,}", "Bandwidth": name, "Likelihood": shown[0], "Root": shown[1]})
    return [("Spectral-norm error of the one-step matrix, median over 14 points", pd.DataFrame(rows))]


def _covered(frame: pd.DataFrame, truth: Array) -> Array:
    """Whether each interval holds the truth, in the truth's shape; NaN where there is no interval."""
    low, high = (frame[side].to_numpy().reshape(truth.shape) for side in ("lower", "upper"))
    return np.where(np.isnan(low), np.nan, (low <= truth) & (truth <= high))


def _share(covered: Array) -> float:
    return np.nan if np.isnan(covered).all() else float(np.nanmean(covered))


def _rejects(test: mnp.TestResult) -> float:
    return np.nan if np.isnan(test.pvalue) else float(test.pvalue < 0.05)


def _matrices(results: Any, truth: Array, stratum: Array, suffix: str = "") -> Outcomes:
    band = _covered(results.conf_band(), truth)
    return {
        (f"conf_int{suffix}", "coverage"): _share(_covered(results.conf_int(), truth)),
        (f"conf_band{suffix}", "coverage"): _share(np.array([band[stratum == k].min(axis=0) for k in set(stratum)])),
    }


def _paper(size: int, rng: np.random.Generator) -> Outcomes:
    stream = _paper_stream(whole_paths=True).update(mnp.datasets.simulate_panel(size, seed=rng))
    truth, stratum = mnp.datasets.panel_truth(3, _PAPER_AT["z_c"], _PAPER_AT["z_d"]), _PAPER_AT["z_d"].to_numpy()
    results, root = stream.fit(), stream.fit("root")
    return _matrices(results, truth, stratum) | {
        ("conf_int, root", "coverage"): _share(_covered(root.conf_int(), truth)),
        ("gof_test", "level"): _rejects(results.gof_test()),
    }


def _derived(results: Any) -> Outcomes:
    at, matrix = {"x": 0.25}, curved_matrix(np.array([0.25]))[0]
    passage = np.linalg.solve(np.eye(2) - matrix[:2, :2], np.ones(2))
    found = {
        "stationary_distribution": _covered(
            results.stationary_distribution(at), np.linalg.matrix_power(matrix, 999)[0]
        ),
        "sojourn_times": _covered(results.sojourn_times(at), 1 / (1 - np.diag(matrix))),
        "first_passage_times": _covered(results.first_passage_times(at, to=2).iloc[:2], passage),
    }
    return {(name, "coverage"): _share(covered) for name, covered in found.items()}


def _curved(form: str, size: int, rng: np.random.Generator) -> Outcomes:
    """The curve is symmetric about ½, so the chains at 0.45 and 0.55, whose windows overlap, are equal."""
    options: dict[str, Any] = {
        "recursive": {},
        "batch": {"schedule": "batch"},
        "fixed": {"bandwidth": 1.3 * size**-0.2, "kernel": "epanechnikov"},
    }[form]
    stream = mnp.OnlinePanelMarkov("state ~ x", "subject", "time", [0, 1, 2], _CURVED_AT, whole_paths=True, **options)
    visits, truth = curved(size, rng), curved_matrix(_CURVED_AT)
    results = stream.update(_batches(visits, 4) if form == "batch" else visits).fit()
    outcomes = _matrices(results, truth, np.zeros(len(truth)))
    outcomes["gof_test", "level"] = _rejects(results.gof_test())
    outcomes["contrast test", "level"] = _rejects(results.contrast({"x": 0.45}, {"x": 0.55}).test)
    if form == "recursive":
        table = results.contrast({"x": 0.25}, {"x": 0.4}).table
        outcomes["contrast intervals", "coverage"] = _share(_covered(table, truth[4] - truth[7]))
        outcomes |= _derived(results)
    return outcomes


def _frailty(size: int, rng: np.random.Generator) -> Outcomes:
    stream = mnp.OnlinePanelMarkov("state ~ x", "subject", "time", [0, 1, 2], _CURVED_AT, whole_paths=True)
    return {("gof_test", "power"): _rejects(stream.update(curved(size, rng, frailty=1.0)).fit().gof_test())}


def _illness(size: int, rng: np.random.Generator) -> Outcomes:
    at, slope = np.array([-1.0, 0.0, 1.0]), 0.3
    stream = mnp.OnlinePanelMarkov(
        "state ~ x", "subject", "time", range(4), at, resolution=0.05, allowed=ILLNESS_MOVES, exact_entry=2
    )
    results = stream.update(illness(size, rng, slope)).fit()
    rates = np.exp(slope * at)[:, None] * ILLNESS[tuple(np.array(ILLNESS_MOVES).T)]
    endings = results.absorption_probabilities({"x": 0.0}).iloc[:4]
    return {
        ("rates", "coverage"): _share(_covered(results.rates(), rates)),
        ("absorption_probabilities", "coverage"): _share(_covered(endings, linalg.expm(1000 * ILLNESS)[:2, 2:])),
        ("gof_test", "level"): _rejects(results.gof_test()),
    }


def calibration(quick: bool) -> list[Rate]:
    """Each design in a small and a large sample of subjects."""
    designs: list[tuple[str, Callable[[int, np.random.Generator], Outcomes], dict[int, int]]] = [
        ("illness and death, resolution 0.05", _illness, {500: 400, 10_000: 400}),
        ("paper's, recursive", _paper, {2000: 400, 20_000: 300}),
        ("cosine, recursive", partial(_curved, "recursive"), {500: 600, 10_000: 600}),
        ("cosine, 4 batches", partial(_curved, "batch"), {500: 400, 10_000: 400}),
        ("cosine, fixed, Epanechnikov", partial(_curved, "fixed"), {500: 400, 10_000: 400}),
        ("cosine with frailty, recursive", _frailty, {10_000: 100}),
    ]
    rates = []
    for design, once, sizes in designs:
        for size, count in sizes.items():
            runs = replicate(f"streams {design} {size}", partial(once, size), count // 40 if quick else count)
            rates += [Rate("OnlinePanelMarkov", *key, design, size, [run[key] for run in runs]) for key in runs[0]]
    return rates


if __name__ == "__main__":
    main(study, calibration)
