"""AdditiveMarkov against msm on cav, and at growing sizes. Rows that need R are left out without it."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

import pymarkovnp as mnp
import r_compat
from benchmarks._harness import Row, Work, peak_mb, seconds, show
from r_compat._session import call
from validation import _additive_designs as designs

FORWARD = [(a, b) for a, b in designs.DISEASE if a < b]
ERRORS = [(1, 2), (2, 1), (2, 3), (3, 2)]

# The starting values are those of msm's manual. fnscale is its remedy for overflow, and maxit lets a fit converge.
MSM = """function(data, model) {
    Q <- rbind(c(0, 0.25, 0, 0.25), c(0.166, 0, 0.166, 0.166), c(0, 0.25, 0, 0.25), 0)
    arguments <- list(state ~ years, subject = quote(PTNUM), data = data, deathexact = 4,
                      qmatrix = msm::crudeinits.msm(state ~ years, PTNUM, Q, data = data),
                      control = list(fnscale = 4000, maxit = 10000))
    if (model == "covariates") arguments$covariates <- ~ age + dage + cumrej + sex + pdiag
    if (model == "pci") arguments$pci <- 5
    if (model == "errors") {
        arguments$qmatrix <- rbind(c(0, 0.148, 0, 0.0171), c(0, 0, 0.202, 0.081), c(0, 0, 0, 0.126), 0)
        arguments$ematrix <- rbind(c(0, 0.1, 0, 0), c(0.1, 0, 0.1, 0), c(0, 0.1, 0, 0), 0)
        arguments$obstrue <- quote(firstobs)
    }
    time <- system.time({fit <- suppressWarnings(do.call(msm::msm, arguments)); msm::qmatrix.msm(fit)})
    if (fit$opt$convergence != 0) stop("msm did not converge, so its time means nothing.")
    time[["elapsed"]]
}"""


def _row(name: str, work: Work, peer: str, peer_seconds: float, target: str) -> Row:
    return Row(f"AdditiveMarkov: {name}", seconds(work, repeats=5), peak_mb(work), peer, peer_seconds, target=target)


def _on_cav() -> list[Row]:
    cav = r_compat.dataset("msm", "cav")
    complete = cav.dropna()

    def model(terms: str, data: pd.DataFrame = cav, **options: Any) -> mnp.AdditiveMarkov:
        options = {"allowed": designs.DISEASE, "exact_entry": 4} | options
        return mnp.AdditiveMarkov.from_formula(f"state ~ {terms}", data, "PTNUM", "years", **options)

    def five_terms() -> object:
        return model("s(age) + s(dage) + s(cumrej) + C(sex) + C(pdiag)", complete).fit().summary()

    def break_at_five() -> object:
        return model("piecewise(years, [5])", advancing="years").fit(False, "model").rates({"years": [0, 5]})

    def with_errors() -> object:
        fit = model("1", allowed=FORWARD, misclassified=ERRORS, verified="firstobs").fit()
        return fit.rates(), fit.misclassification()

    def ageing(advancing: str | None) -> Work:
        return lambda: model("s(age) + dage + C(sex)", advancing=advancing).fit()

    def msm(data: pd.DataFrame, kind: str) -> float:
        return float(call(MSM, data=data, model=kind))

    return [
        _row("cav, five terms, with the summary", five_terms, "msm, log-linear", msm(complete, "covariates"), "100×"),
        _row("cav, rates that change at 5 years", break_at_five, "msm with pci=5", msm(cav, "pci"), "100×"),
        _row("cav, misread grades, with intervals", with_errors, "msm", msm(cav, "errors"), "30×"),
        _row("cav, s(age) advancing", ageing("age"), "the same, not advancing", seconds(ageing(None), 5), "0.2×"),
    ]


def _growth() -> Row:
    def work(count: int) -> Work:
        rng = np.random.default_rng(0)
        covariates = designs.mixed_covariates(count, rng)
        data = designs.disease_visits(designs.mixed_rates(covariates), covariates, rng)
        return lambda: mnp.AdditiveMarkov.from_formula(
            designs.SMOOTH_TERMS, data, "id", "t", allowed=designs.DISEASE
        ).fit()

    small, large = work(10_000), work(100_000)
    time, memory = seconds(small, 2), peak_mb(small)
    growth = seconds(large, 1, warm=False) / time, peak_mb(large) / memory
    return Row("AdditiveMarkov: 10,000 subjects, six covariates", time, memory, "", None, *growth, "growth at most 12×")


def run() -> list[Row]:
    """Measure every workload."""
    warnings.simplefilter("ignore", mnp.MarkovWarning)
    return [*(_on_cav() if r_compat.available() else []), _growth()]


if __name__ == "__main__":
    show(run())
