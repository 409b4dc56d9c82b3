"""PanelMarkov's intervals and bands over curves with a bend, in wrong models, and as a placebo on real panels."""

from functools import partial

import numpy as np
import pandas as pd

import pymarkovnp as mnp
from pymarkovnp._types import Array
from validation import _bent_panels as bent
from validation._bent_panels import FOUR_STATES, THREE_STATES, TWO_STATES, BentPanel, first_move
from validation._harness import Rate, Tables, main, replicate
from validation._real_panels import real_panel

GRID = np.linspace(0.05, 0.95, 19)
NOISE = np.linspace(-1.5, 1.5, 7)
BUMP = BentPanel(bent.bump, TWO_STATES, jitter=0.5)
LINE = BentPanel(bent.line, TWO_STATES)

# The design's name, the panel, its subjects, and the runs.
DESIGNS = [
    ("narrow bump", BUMP, 1000, 200),
    ("narrow bump", BUMP, 300, 100),
    ("dip in a trend", BentPanel(bent.dip, TWO_STATES), 1000, 100),
    ("threshold", BentPanel(bent.threshold, TWO_STATES), 1000, 200),
    ("waves", BentPanel(bent.waves, TWO_STATES), 1000, 100),
    ("hinge", BentPanel(bent.hinge, TWO_STATES), 1000, 100),
    ("narrow bump in one of 7 moves, normal z", BentPanel(bent.bump, FOUR_STATES, normal=True), 1000, 50),
    ("log-linear", BentPanel(bent.line, TWO_STATES), 1000, 100),
    ("narrow bump, rates × exp(±0.7) by subject", BentPanel(bent.bump, TWO_STATES, frailty=0.7), 1000, 100),
    ("narrow bump, 5% misclassified", BentPanel(bent.bump, TWO_STATES, errors=0.05), 1000, 100),
    ("narrow bump, a move left out", BentPanel(bent.bump, THREE_STATES, left_out=(0, 2)), 1000, 100),
]
PLACEBOS = {"cav": 40, "psor": 40, "pbcseq": 40}  # the runs on each real panel


def _holds(frame: pd.DataFrame, truth: Array) -> Array:
    return ((frame["lower"] <= truth) & (truth <= frame["upper"])).to_numpy()


def _bent(panel: BentPanel, count: int, truth: Array, rng: np.random.Generator) -> dict[str, float]:
    fit = panel.model(panel.draw(count, rng)).fit()
    return {
        "conf_band": _holds(first_move(fit.conf_band(GRID)), truth).all(),
        "conf_int": _holds(first_move(fit.conf_int(GRID)), truth).mean(),
    }


def _real_fit(name: str, terms: str, data: pd.DataFrame) -> mnp.PanelResults:
    return mnp.PanelMarkov.from_formula(f"state ~ {terms}", data, "id", "t", **real_panel(name).structure).fit()


def _placebo(name: str, pooled: Array, rng: np.random.Generator) -> dict[str, float]:
    """The share of bands along a noise covariate that hold the estimate without it."""
    band = _real_fit(name, "noise", real_panel(name).with_coin(rng)).conf_band(NOISE)
    held = _holds(band, np.tile(pooled, len(NOISE))).reshape(len(NOISE), -1).all(axis=0)
    free = (band["lower"] < band["upper"]).to_numpy()[: len(pooled)]
    return {"conf_band": held[free].mean()}


def _rates(design: str, count: int, outcomes: list[dict[str, float]]) -> list[Rate]:
    return [Rate("PanelMarkov", key, "coverage", design, count, [one[key] for one in outcomes]) for key in outcomes[0]]


def calibration(quick: bool) -> list[Rate]:
    """Coverage of the curve with the bend, at default settings. Sizes count subjects."""
    rates = []
    for design, panel, count, runs in DESIGNS:
        once = partial(_bent, panel, count, panel.truth(GRID))
        rates += _rates(design, count, replicate(f"panel bends {design} {count}", once, 3 if quick else runs))
    for name, runs in PLACEBOS.items():
        data = real_panel(name).data
        once = partial(_placebo, name, _real_fit(name, "1", data).transition_matrix().to_numpy().ravel())
        outcomes = replicate(f"panel bends placebo {name}", once, 2 if quick else runs)
        rates += _rates(f"{name} with a noise covariate", data["id"].nunique(), outcomes)
    return rates


def _widths(panel: BentPanel, count: int, rng: np.random.Generator) -> list[float]:
    """The mean width of the default band, and of the band at the estimate's own bandwidth."""
    model = panel.model(panel.draw(count, rng))
    fit = model.fit()
    bands = [first_move(one.conf_band(GRID)) for one in (fit, model.fit(bandwidth=fit.bandwidth, degree=fit.degree))]
    return [(band["upper"] - band["lower"]).mean() for band in bands]


def study(quick: bool) -> Tables:
    """What looking for bends costs in width, where there is none."""
    rows = []
    runs = 3 if quick else 100
    for design, panel, count in [
        ("2 moves, uniform z", LINE, 300),
        ("2 moves, uniform z", LINE, 1000),
        ("7 moves, normal z", BentPanel(bent.line, FOUR_STATES, normal=True), 1000),
    ]:
        default, plain = np.transpose(replicate(f"panel widths {design} {count}", partial(_widths, panel, count), runs))
        rows.append([design, f"{count:,}", runs, default.mean() / plain.mean(), np.median(default / plain)])
    table = pd.DataFrame(rows, columns=["Design", "n", "Runs", "Ratio of means", "Median ratio"])
    return [("Width of the band on a log-linear truth, over that at the estimate's bandwidth", table)]


if __name__ == "__main__":
    main(study, calibration)
