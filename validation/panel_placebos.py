"""PanelMarkov's comparisons on real panels, which no chain fits, between groups drawn at random. Needs R."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import pymarkovnp as mnp
from validation._harness import Rate, Tables, main, rejects, replicate
from validation._real_panels import RealPanel, real_panel
from validation.panel_wrong_models import contrast_outcomes

Outcomes = dict[tuple[str, str], float]
_PANELS = ("cav", "psor", "pbcseq")
_SMALL_SHARE = 0.1
_ENTRY_SPREAD = 100.0  # in lengths of the study, so that nearly all of a subject's visits fall in one period


def _fit(panel: RealPanel, terms: str, visits: pd.DataFrame) -> mnp.PanelResults:
    return mnp.PanelMarkov.from_formula(f"state ~ {terms}", visits, "id", "t", **panel.structure).fit()


def _factor(panel: RealPanel, rng: np.random.Generator) -> Outcomes:
    fit = _fit(panel, "C(coin)", panel.with_coin(rng))
    return {("covariate_test", "level"): rejects(fit.covariate_test())} | contrast_outcomes(fit)


def _number(column: str, panel: RealPanel, rng: np.random.Generator) -> Outcomes:
    return {("covariate_test", "level"): rejects(_fit(panel, column, panel.with_coin(rng)).covariate_test())}


def _split(panel: RealPanel, rng: np.random.Generator) -> Outcomes:
    """A tenth of the subjects against the rest; and periods that random dates of entry fill with random subjects."""
    visits = panel.data
    subject, ids = pd.factorize(visits["id"])
    is_small = rng.permutation(len(ids)) < _SMALL_SHARE * len(ids)
    entry = rng.uniform(0, _ENTRY_SPREAD * np.ptp(visits["t"]), len(ids))
    visits = visits.assign(small=is_small[subject], t=visits["t"] + entry[subject])
    return {
        ("covariate_test, a tenth", "level"): rejects(_fit(panel, "C(small)", visits).covariate_test()),
        ("homogeneity_test, thirds", "level"): rejects(_fit(panel, "1", visits).homogeneity_test()),
    }


PLACEBOS: list[tuple[str, Callable[[RealPanel, np.random.Generator], Outcomes], int]] = [
    ("a coin as a factor", _factor, 1000),
    ("a coin as a number", partial(_number, "coin"), 1000),
    ("normal noise", partial(_number, "noise"), 200),
    ("a random split", _split, 200),
]


def study(quick: bool) -> Tables:
    """No paper has these designs."""
    return []


def calibration(quick: bool) -> list[Rate]:
    """Each placebo on each panel, at default settings. Sizes count subjects."""
    rates = []
    for name in _PANELS:
        panel = real_panel(name)
        count = panel.data["id"].nunique()
        for placebo, once, runs in PLACEBOS:
            design = f"{name}, {placebo}"
            outcomes = replicate(f"panel placebo {design}", partial(once, panel), runs // 50 if quick else runs)
            rates += [Rate("PanelMarkov", *key, design, count, [one[key] for one in outcomes]) for key in outcomes[0]]
    return rates


if __name__ == "__main__":
    main(study, calibration)
