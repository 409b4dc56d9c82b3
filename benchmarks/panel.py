"""PanelMarkov and linalg against msm, expm, SciPy and pandas. Rows that need R are left out without it."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

import pymarkovnp as mnp
import r_compat
from benchmarks._harness import Row, Work, peak_mb, seconds, show
from r_compat._session import call

CAV_MOVES = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]

# fnscale is the manual's remedy for the overflow that stops larger fits; maxit lets them converge.
MSM = """function(data, allowed, covariates, exact, fnscale) {
    start <- msm::crudeinits.msm(state ~ time, subject, allowed, data = data)
    arguments <- list(state ~ time, subject = quote(subject), data = data, qmatrix = start,
                      control = list(fnscale = fnscale, maxit = 10000))
    if (nzchar(covariates)) arguments$covariates <- as.formula(covariates)
    if (exact) arguments$deathexact <- 4
    time <- system.time({fit <- do.call(msm::msm, arguments); msm::qmatrix.msm(fit)})
    list(seconds = time[["elapsed"]], minus2loglik = fit$minus2loglik, converged = fit$opt$convergence == 0)
}"""
LOGM = 'function(stack) system.time(for (k in seq_len(dim(stack)[1])) expm::logm(stack[k, , ]))[["elapsed"]]'


def _fit(formula: str, data: pd.DataFrame, options: dict[str, Any] | None = None, **smoothing: Any) -> Any:
    return mnp.PanelMarkov.from_formula(formula, data, "subject", "time", **(options or {})).fit(**smoothing)


def _msm(
    data: pd.DataFrame, allowed: np.ndarray, covariates: str = "", exact: bool = False, scaled: bool = True
) -> dict[str, Any]:
    found = call(
        MSM, data=data, allowed=allowed * 1.0, covariates=covariates, exact=exact, fnscale=len(data) if scaled else 1
    )
    if not found["converged"]:
        raise RuntimeError(f"msm did not converge with covariates {covariates!r}, so its time means nothing.")
    return found


def _row(name: str, work: Work, peer: str, peer_seconds: float | None, target: str, larger: Work | None = None) -> Row:
    time, memory = seconds(work, repeats=10), peak_mb(work)
    growth = (None, None) if larger is None else (seconds(larger, 2, warm=False) / time, peak_mb(larger) / memory)
    return Row(name, time, memory, peer, peer_seconds, *growth, target)


def _against_msm() -> list[Row]:
    cav = r_compat.dataset("msm", "cav").rename(columns={"PTNUM": "subject", "years": "time"})
    cav, allowed = cav[["subject", "time", "state", "age", "dage", "sex"]], np.zeros((4, 4), dtype=bool)
    allowed[tuple(np.transpose(CAV_MOVES) - 1)] = True
    plain, exact = {"allowed": CAV_MOVES}, {"allowed": CAV_MOVES, "exact_entry": 4}
    warm = min(_msm(cav, allowed, scaled=scaled)["seconds"] for scaled in (True, False, True, False))
    rows = [
        _row(
            "PanelMarkov: cav, rates with intervals", lambda: _fit("state ~ 1", cav, plain).rates(), "msm", warm, "100×"
        )
    ]

    linear, theirs = (
        partial(_fit, "state ~ dage + sex", cav, exact, bandwidth=np.inf, degree=1),
        _msm(cav, allowed, "~ dage + sex", True),
    )
    deviances = f"−2 log L {-2 * linear().llf:.3f}; msm {theirs['minus2loglik']:.3f}"
    name = f"PanelMarkov: cav, log-linear in dage and sex ({deviances})"
    rows.append(_row(name, lambda: linear().rate_ratios(), "msm", theirs["seconds"], "100×"))

    name, theirs = (
        "PanelMarkov: cav, smooth in age and dage by sex, with summary",
        _msm(cav, allowed, "~ age + dage + sex", True),
    )
    smooth = partial(_fit, "state ~ age + dage + C(sex)", cav, exact)
    rows.append(_row(name, lambda: smooth().summary(), "msm, log-linear", theirs["seconds"], "1×"))

    def rates(data: pd.DataFrame) -> Work:
        return lambda: _fit("state ~ 1", data, {"clock": "continuous"}).rates()

    small, large = (mnp.datasets.simulate_panel(count, 5, covariates=False, seed=0) for count in (5000, 50_000))
    name, theirs = "PanelMarkov: 5,000 subjects in 5 states, rates with intervals", _msm(small, ~np.eye(5, dtype=bool))
    return [*rows, _row(name, rates(small), "msm", theirs["seconds"], "100×", rates(large))]


def _logarithms() -> list[Row]:
    rates = np.random.default_rng(0).random((100_000, 5, 5)) / 5
    large = mnp.linalg.expm(mnp.linalg.regularize(rates, "diagonal"))
    stack = large[:10_000]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peers = {"scipy.linalg.logm": seconds(lambda: [scipy.linalg.logm(one) for one in stack], 1, warm=False)}
    if r_compat.available():
        peers["expm::logm"] = call(LOGM, stack=stack)
    work, larger = partial(mnp.linalg.logm, stack), partial(mnp.linalg.logm, large)
    return [_row("linalg.logm: 10,000 5×5 matrices", work, peer, time, "50×", larger) for peer, time in peers.items()]


def _million() -> list[Row]:
    frames = [mnp.datasets.simulate_panel(count, seed=0).sample(frac=1, random_state=0) for count in (10**5, 10**6)]
    sorting, rows = seconds(lambda: frames[1].sort_values(["subject", "time"]), 3), []

    def work(data: pd.DataFrame, degree: int | str) -> Work:
        return lambda: _fit("state ~ z_c", data, bandwidth=0.05, degree=degree).predict(np.linspace(1.05, 1.95, 100))

    for degree in (0, "auto"):
        small, large = (seconds(work(data, degree), 2) for data in frames)
        less, more = (peak_mb(work(data, degree)) for data in frames)
        name = f"PanelMarkov: a million subjects at 100 points, given the bandwidth, degree={degree!r}"
        rows.append(Row(name, large, more, "sort_values", sorting, large / small, more / less, "0.4×"))
    return rows


def run() -> list[Row]:
    """Measure every workload."""
    warnings.simplefilter("ignore", mnp.MarkovWarning)
    return [*(_against_msm() if r_compat.available() else []), *_logarithms(), *_million()]


if __name__ == "__main__":
    show(run())
