"""Levels and coverage under the shortcuts that large data take. Their thresholds are lowered to suit small designs."""

from unittest.mock import patch

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

import pymarkovnp as mnp
from validation import _additive_designs as designs
from validation._harness import Rate, Tables, main, rejects, replicate

_SUBJECTS = 1000
_IN_PILOT = 400
_EFFECT = np.array([0.4, 0.5, -0.3, 0, 0.5, 0, 0.3])  # of x, on each move's log rate

Outcomes = dict[tuple[str, str], float]


def _visits(rng: np.random.Generator) -> pd.DataFrame:
    covariates = pd.DataFrame({"x": rng.uniform(-1.5, 1.5, _SUBJECTS), "noise": rng.normal(size=_SUBJECTS)})
    return designs.disease_visits(designs.DISEASE_RATES * np.exp(np.outer(covariates["x"], _EFFECT)), covariates, rng)


def _joint_fits(rng: np.random.Generator) -> Outcomes:
    model = mnp.PanelMarkov.from_formula("state ~ x + noise", _visits(rng), "id", "t", allowed=designs.DISEASE)
    with patch("pymarkovnp.estimate._strata._CHEAP_ANCHORS", 0):
        fit = model.fit(bandwidth={"x": 0.8, "noise": 2.0}, degree=1)
        return {(name, "level"): rejects(getattr(fit, name)()) for name in ("gof_test", "markov_test")}


def _merged_pairs(rng: np.random.Generator) -> Outcomes:
    visits = mnp.datasets.simulate_panel(3 * _SUBJECTS, seed=rng)
    fit = mnp.PanelMarkov.from_formula("state ~ z_c + C(z_d)", visits, "subject", "time").fit(bandwidth=0.3, degree=1)
    with patch("pymarkovnp.models.panel._hypotheses._CHEAP_TEST", 0):
        return {("gof_test", "level"): rejects(fit.gof_test())}


def _pilot(rng: np.random.Generator) -> Outcomes:
    with (
        patch("pymarkovnp.models.additive._pilot._MOST_SUBJECTS", _IN_PILOT),
        patch("pymarkovnp.models.additive._census._MOST_UNITS", _IN_PILOT),
        dask.config.set(scheduler="sync"),
    ):
        frame = dd.from_pandas(_visits(rng), npartitions=1)
        fit = mnp.AdditiveMarkov.from_formula("state ~ x + noise", frame, "id", "t", allowed=designs.DISEASE).fit()
        return {
            ("rate_ratios", "coverage"): designs.holds(fit.rate_ratios().query("term == 'x'"), np.exp(_EFFECT)).mean(),
            ("wald_test", "level"): rejects(fit.wald_test("noise")),
            ("gof_test", "level"): rejects(fit.gof_test()),
        }


DESIGNS = {
    ("PanelMarkov", "fitted values from shared passes", _SUBJECTS): _joint_fits,
    ("PanelMarkov", "pairs merged in bins", 3 * _SUBJECTS): _merged_pairs,
    ("AdditiveMarkov", f"on Dask, with a pilot of {_IN_PILOT}", _SUBJECTS): _pilot,
}


def study(quick: bool) -> Tables:
    """This module has only rates."""
    return []


def calibration(quick: bool) -> list[Rate]:
    """The tests and intervals that a shortcut touches."""
    rates = []
    for (model, design, size), once in DESIGNS.items():
        runs = replicate(f"shortcuts {design}", once, 4 if quick else 400)
        rates += [Rate(model, *key, design, size, [run[key] for run in runs]) for key in runs[0]]
    return rates


if __name__ == "__main__":
    main(study, calibration)
