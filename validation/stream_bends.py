"""OnlinePanelMarkov's bands and warnings over curves with a bend, in wrong models, and as a placebo on real panels."""

import re
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pymarkovnp as mnp
from pymarkovnp._types import Array
from validation import _bent_panels as bent
from validation._bent_panels import TWO_STATES, BentPanel, first_move
from validation._harness import Rate, Tables, main, replicate
from validation._real_panels import real_panel
from validation.panel_bends import BUMP, GRID, LINE, NOISE

_SUBJECTS = 1000
_RESOLUTION = 0.05
# The design's name, the panel, and the runs.
DESIGNS = [
    ("narrow bump", BUMP, 60),
    ("dip in a trend", BentPanel(bent.dip, TWO_STATES), 60),
    ("threshold", BentPanel(bent.threshold, TWO_STATES), 100),
    ("waves", BentPanel(bent.waves, TWO_STATES), 60),
    ("hinge", BentPanel(bent.hinge, TWO_STATES), 60),
    ("log-linear", LINE, 200),
    ("log-linear, rates × exp(±0.7) by subject", BentPanel(bent.line, TWO_STATES, frailty=0.7), 100),
    ("narrow bump, 5% misclassified", BentPanel(bent.bump, TWO_STATES, errors=0.05), 60),
]
PLACEBOS = {"cav": 40, "psor": 40}  # the runs on each real panel

_BAND = "conf_band", "coverage"
_POINTWISE = "conf_int", "coverage"
_ADVISED = "conf_band, after any advice", "coverage"
_WARNED = "warning of a bend", "power"
Outcomes = dict[tuple[str, str], float]


def _band(results: Any) -> tuple[pd.DataFrame, float | None]:
    """The band, and the bandwidth that its warning advises, if it gives one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        band = results.conf_band()
    advice = re.search(r"fixed bandwidth of about (\S+)", " ".join(str(one.message) for one in caught))
    return band, None if advice is None else float(advice[1])


def _holds(frame: pd.DataFrame, truth: Array) -> Array:
    return ((frame["lower"] <= truth) & (truth <= frame["upper"])).to_numpy()


def _bent(panel: BentPanel, truth: Array, rng: np.random.Generator) -> Outcomes:
    visits = panel.draw(_SUBJECTS, rng)

    def fit(bandwidth: Any) -> Any:
        stream = mnp.OnlinePanelMarkov("state ~ z", "id", "t", [0, 1], GRID, bandwidth, resolution=_RESOLUTION)
        return stream.update(visits).fit()

    results = fit("auto")
    band, advice = _band(results)
    advised = band if advice is None else fit(advice).conf_band()
    return {
        _BAND: _holds(first_move(band), truth).all(),
        _POINTWISE: _holds(first_move(results.conf_int()), truth).mean(),
        _WARNED: advice is not None,
        _ADVISED: _holds(first_move(advised), truth).all(),
    }


def _real_fit(name: str, terms: str, at: Array | None, data: pd.DataFrame) -> Any:
    states = np.unique(data["state"]).tolist()
    options = {"resolution": _RESOLUTION, **real_panel(name).structure}
    return mnp.OnlinePanelMarkov(f"state ~ {terms}", "id", "t", states, at, **options).update(data).fit()


def _placebo(name: str, pooled: Array, rng: np.random.Generator) -> Outcomes:
    """The share of bands along a noise covariate that hold the estimate without it."""
    band, advice = _band(_real_fit(name, "noise", NOISE, real_panel(name).with_coin(rng)))
    held = _holds(band, np.tile(pooled, len(NOISE))).reshape(len(NOISE), -1).all(axis=0)
    free = (band["lower"] < band["upper"]).to_numpy()[: len(pooled)]
    return {_BAND: held[free].mean(), _WARNED: advice is not None}


def _rates(design: str, count: int, outcomes: list[Outcomes]) -> list[Rate]:
    return [Rate("OnlinePanelMarkov", *key, design, count, [one[key] for one in outcomes]) for key in outcomes[0]]


def calibration(quick: bool) -> list[Rate]:
    """At the automatic bandwidth. Where there is no bend, the warning's "power" is its rate of false alarms."""
    rates = []
    for design, panel, runs in DESIGNS:
        once = partial(_bent, panel, panel.truth(GRID))
        rates += _rates(design, _SUBJECTS, replicate(f"stream bends {design}", once, 2 if quick else runs))
    for name, runs in PLACEBOS.items():
        data = real_panel(name).data
        pooled = _real_fit(name, "1", None, data).transition_matrix().to_numpy().ravel()
        outcomes = replicate(f"stream bends placebo {name}", partial(_placebo, name, pooled), 2 if quick else runs)
        rates += _rates(f"{name} with a noise covariate", data["id"].nunique(), outcomes)
    return rates


def study(quick: bool) -> Tables:
    """There is no paper's experiment to rerun."""
    return []


if __name__ == "__main__":
    main(study, calibration)
