"""AdditiveMarkov with many covariates: held-out scores, accuracy, and the coverage of its intervals."""

import re
import warnings
from functools import partial

import numpy as np
import pandas as pd

import pymarkovnp as mnp
import r_compat
from validation import _additive_designs as designs
from validation._additive_designs import DISEASE, DISEASE_RATES, as_rates, holds, mixed_rates, one_year
from validation._harness import Rate, Tables, main, rejects, replicate
from validation._real_panels import NAMES, RealPanel, real_panel

_FOLDS = 5
_POINTS = 20  # subjects at whose covariates the intervals are checked
_TYPICAL = {"age": 55.0, "bmi": 27.0, "lab": 0.0, "noise": 0.0, "sex": 0, "arm": 0}
_CURVES = {"age": np.linspace(32, 78, 15), "lab": np.linspace(-2, 2, 15)}
_LONE_RATIO = 3.0
_IDLE = ["age", "bmi", "lab", "noise", "C(arm)"]


def _fit(formula: str, data: pd.DataFrame, shrink: bool = True) -> mnp.AdditiveResults:
    return mnp.AdditiveMarkov.from_formula(formula, data, "id", "t", allowed=DISEASE).fit(shrink)


def _illness_and_death(raw: pd.DataFrame, ill: str, ill_time: str, end: str, terms: str) -> RealPanel:
    """A row at entry, at an illness, and at the end of follow-up. An illness at the very end is put just before it."""
    raw = raw.assign(id=np.arange(len(raw)))
    fell_ill = raw[raw[ill] == 1]
    rows = [
        raw.assign(t=0.0, state=1),
        fell_ill.assign(t=np.minimum(fell_ill[ill_time], fell_ill[end] - 0.5), state=2),
        raw.assign(t=raw[end], state=np.where(raw["death"] == 1, 3, 1 + raw[ill])),
    ]
    columns = ["id", "t", "state", *re.findall(r"\((\w+)\)", terms)]
    return RealPanel(pd.concat(rows)[columns], {"allowed": [(1, 2), (1, 3), (2, 3)], "exact": True}, terms)


def _dated_panels() -> dict[str, RealPanel]:
    mgus2, rotterdam = (r_compat.dataset("survival", name) for name in ("mgus2", "rotterdam"))
    blood = "s(age) + C(sex) + s(hgb) + s(creat) + s(mspike)"
    tumour = "s(age) + C(size) + C(grade) + s(nodes) + s(pgr) + s(er) + C(hormon) + C(chemo)"
    return {
        "mgus2": _illness_and_death(mgus2, "pstat", "ptime", "futime", blood),
        "rotterdam": _illness_and_death(rotterdam, "recur", "rtime", "dtime", tumour),
    }


def _held_out(panel: RealPanel, terms: str, shrink: bool = True) -> pd.Series:
    """Each subject's score under the fit to the other folds. Subjects are dealt in turn, in sorted order."""
    data = panel.data.dropna()
    fold = pd.factorize(data["id"], sort=True)[0] % _FOLDS
    model = partial(mnp.AdditiveMarkov.from_formula, f"state ~ {terms}", subject="id", time="t", **panel.structure)
    return pd.concat([model(data[fold != k]).fit(shrink).log_score(data[fold == k]) for k in range(_FOLDS)])


def _held_out_table() -> pd.DataFrame:
    rows = []
    for name, panel in ({name: real_panel(name) for name in NAMES} | _dated_panels()).items():
        gain = _held_out(panel, panel.terms) - _held_out(panel, "1")
        total = f"{gain.sum():.1f} ± {gain.std() * np.sqrt(len(gain)):.1f}"
        rows.append((name, f"`{panel.terms}`", len(gain), total, int((~np.isfinite(gain)).sum())))
    return pd.DataFrame(rows, columns=["Panel", "Terms", "Subjects", "Gain", "Scores of zero or NaN"])


def _errors(count: int, rng: np.random.Generator) -> list[float]:
    """The mean absolute and the mean squared error of P(1), for the additive and then the log-linear fit."""
    covariates = designs.mixed_covariates(count, rng)
    data, at = designs.disease_visits(mixed_rates(covariates), covariates, rng), covariates.head(500)
    found = []
    for fit in (_fit(designs.SMOOTH_TERMS, data), _fit(designs.LINEAR_TERMS, data, shrink=False)):
        error = fit.predict(at).query("from_state < 4")["estimate"] - one_year(mixed_rates(at)).ravel()
        found += [error.abs().mean(), (error**2).mean()]
    return found


def study(quick: bool) -> Tables:
    """Held-out scores on real panels, and the error beside the log-linear model's."""
    rows = []
    for count in (500, 3000):
        runs = replicate(f"additive accuracy {count}", partial(_errors, count), 2 if quick else 40)
        ours, our_squares, theirs, their_squares = np.mean(runs, axis=0)
        rows.append((count, ours, theirs, ours / theirs, np.sqrt(our_squares / their_squares)))
    columns = ["Subjects", "Additive", "Log-linear", "Ratio", "Ratio of root mean squares"]
    tables = [("Mean absolute error of P(1), with six covariates", pd.DataFrame(rows, columns=columns))]
    if r_compat.available() and not quick:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mnp.MarkovWarning)
            tables.append(("Held-out log-likelihood over that of `state ~ 1`", _held_out_table()))
    return tables


def _six_covariates(count: int, rng: np.random.Generator) -> dict[tuple[str, str], float]:
    covariates = designs.mixed_covariates(count, rng)
    fit = _fit(designs.SMOOTH_TERMS, designs.disease_visits(mixed_rates(covariates), covariates, rng))
    at = covariates.head(_POINTS)
    bands = []
    for name, values in _CURVES.items():
        curve = pd.DataFrame(_TYPICAL | {name: values})
        held = holds(fit.conf_band(curve).query("from_state < 4"), one_year(mixed_rates(curve)))
        bands.append(held.reshape(len(curve), -1).all(axis=0))
    ratios = np.exp([designs.SEX_EFFECT, 0 * designs.SEX_EFFECT, designs.TREATMENT_EFFECT])
    return {
        ("conf_int", "coverage"): holds(fit.conf_int(at).query("from_state < 4"), one_year(mixed_rates(at))).mean(),
        ("conf_band", "coverage"): np.mean(bands),
        ("rates", "coverage"): holds(fit.rates(at), mixed_rates(at)).mean(),
        ("rate_ratios", "coverage"): holds(fit.rate_ratios(), ratios).mean(),
    }


def _lone_effect(count: int, rng: np.random.Generator) -> dict[tuple[str, str], float]:
    """Sex triples one rate, and the other 48 coefficients are 0."""
    covariates = designs.mixed_covariates(count, rng)
    rates = np.tile(DISEASE_RATES, (count, 1))
    rates[:, 0] *= _LONE_RATIO ** covariates["sex"]
    fit = _fit(designs.LINEAR_TERMS, designs.disease_visits(rates, covariates, rng))
    ratios = fit.rate_ratios()
    is_lone = ((ratios["term"] == "C(sex)[T.1]") & (ratios["from_state"] == 1) & (ratios["to_state"] == 2)).to_numpy()
    held = holds(ratios, np.where(is_lone, _LONE_RATIO, 1))
    return {
        ("rate_ratios, the large one", "coverage"): held[is_lone].mean(),
        ("rate_ratios, the null ones", "coverage"): held[~is_lone].mean(),
        ("wald_test, an idle term", "level"): rejects(fit.wald_test(_IDLE[rng.integers(len(_IDLE))])),
        ("gof_test", "level"): rejects(fit.gof_test()),
    }


def calibration(quick: bool) -> list[Rate]:
    """Coverage with smooth effects, and with one large effect among many null ones."""
    rates = []
    for design, once, count, runs in (
        ("six covariates", _six_covariates, 500, 100),
        ("six covariates", _six_covariates, 2000, 60),
        ("a lone large effect", _lone_effect, 500, 400),
    ):
        found = replicate(f"additive {design} {count}", partial(once, count), 3 if quick else runs)
        rates += as_rates(design, count, found)
    return rates


if __name__ == "__main__":
    main(study, calibration)
