"""McKeague & Zhang's study and examples, and the calibration of CumulativeRegressogram.

Run with ``python -m validation.cumulative [--quick]``. The IBM prices are not bundled: to include them, set
PYMARKOVNP_DATA to a folder that holds ibm_series_bprime.csv and ibm_series_b.csv, each with a column ``close``.
"""

import math
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import pymarkovnp as mnp
from pymarkovnp._types import Array
from pymarkovnp.models.cumulative._bins import Grid
from pymarkovnp.models.cumulative._chi2 import CellLayout, mean_test
from pymarkovnp.models.cumulative._estimator import ratio, regressogram
from pymarkovnp.models.cumulative._least_squares import fit_linear
from pymarkovnp.models.cumulative._results import CumulativeResults
from validation._harness import Rate, Tables, main, replicate

MODEL = "CumulativeRegressogram"
SIZES = (100, 250, 500, 1000, 1500, 2500)
PRINTED = {
    "linear": (9.74, 6.04, 5.18, 4.96, 4.26, 4.96),
    "threshold": (86.74, 99.38, 99.94, 100, 100, 100),
    "exponential": (48.36, 93.76, 99.96, 100, 100, 100),
}
PRINTED_NEGATIVE = {"linear": (2.4, 0.1), "threshold": (7, 3), "exponential": (3.6, 0.94)}
COVARIANCES = ("sandwich", "plugin", "constant")
PAPER_BINS = Grid((np.linspace(-0.3, 0.3, 13),))
Outcomes = dict[tuple[str, str], float]  # by procedure and measure


def _paper_series(design: str, n: int, rng: np.random.Generator) -> Array:
    return mnp.datasets.simulate_mckeague_zhang(n + 1, design, seed=rng)["x"].to_numpy()


def _reconstructed(cells: CellLayout, x: Array, residual: Array) -> float:
    """Section 3's statistic with γ̂ constant, and ψ and H₁ integrated over whole cells, empty bins included."""
    edges = PAPER_BINS.edges[0]
    integral = cells.total(np.diff(edges**2) / 2)
    covariance = np.diag(cells.total(ratio(cells.volume**2, cells.count))) - np.outer(integral, integral) / (x @ x)
    departure = cells.increments(residual)
    return float(departure @ np.linalg.pinv(covariance * np.mean(residual**2)) @ departure)


def _table_one_run(design: str, n: int, rng: np.random.Generator) -> list[bool]:
    """The arithmetic of ``fit(12, (-0.3, 0.3), "width").gof_test("0 + lag(x)")``, without building frames."""
    series = _paper_series(design, n, rng)
    table = regressogram(series[:-1, None], series[1:], PAPER_BINS)
    cells = CellLayout(table.code, table.count, PAPER_BINS.volume, np.arange(12) // 3)
    fit = fit_linear(table.x, table.y)
    tests = [mean_test(cells, fit, table.variance, covariance) for covariance in COVARIANCES]
    statistic = _reconstructed(cells, series[:-1], fit.residual)
    rejected = [special.chdtrc(test.df, test.statistic) < 0.05 for test in tests]
    return [*rejected, statistic < 0 or special.chdtrc(4, statistic) < 0.05, statistic < 0]


def _table_one(runs: int) -> Tables:
    rows, negative = [], []
    for design, printed in PRINTED.items():
        outcomes = [replicate(f"table 1 {design} {n}", partial(_table_one_run, design, n), runs) for n in SIZES]
        rates = 100 * np.mean(outcomes, axis=1).T
        for name, rate in zip(("paper", *COVARIANCES, "reconstruction"), (printed, *rates[:4]), strict=True):
            rows.append([design, name, *(f"{value:.1f}" for value in rate)])
        for n, theirs, ours in zip(SIZES, PRINTED_NEGATIVE[design], rates[4], strict=False):
            negative.append([design, n, theirs, f"{ours:.1f}"])
    return [
        (f"Table 1: % rejected, {runs:,} runs a cell", pd.DataFrame(rows, columns=["Series", "Covariance", *SIZES])),
        ("Negative statistics, %", pd.DataFrame(negative, columns=["Series", "n", "paper", "reconstruction"])),
    ]


def _default_power(runs: int) -> pd.DataFrame:
    def once(design: str, n: int, rng: np.random.Generator) -> list[bool]:
        results = mnp.CumulativeRegressogram(_paper_series(design, n, rng)).fit()
        return [results.gof_test(null).pvalue < 0.05 for null in ("0 + lag(x)", None)]

    rows = []
    for design in ("threshold", "exponential"):
        rates = [np.mean(replicate(f"power {design} {n}", partial(once, design, n), runs), axis=0) for n in SIZES[:3]]
        for k, null in enumerate(("0 + lag(x)", "with an intercept")):
            rows.append([design, null, *(f"{100 * rate[k]:.1f}" for rate in rates)])
    return pd.DataFrame(rows, columns=["Series", "Null", *SIZES[:3]])


def _holds(limits: pd.DataFrame, truth: Array | float) -> Array:
    return ((limits["lower"] <= truth) & (truth <= limits["upper"])).to_numpy()


def _covers(band: pd.DataFrame, truth: Array | float) -> bool:
    return bool(_holds(band, truth).all())


def _paper_bands(runs: int) -> pd.DataFrame:
    means = {"linear": lambda x: 0.8 * x, "threshold": lambda x: np.where(x > 0, 0.8, -0.3) * x}

    def once(design: str, n: int, rng: np.random.Generator) -> list[bool]:
        results = mnp.CumulativeRegressogram(_paper_series(design, n, rng)).fit(12, (-0.3, 0.3), "width")
        covered = []
        for which, function in (("mean", means[design]), ("variance", 0.01)):
            truth = results.predict_null(None, function, which)["estimate"]
            covered += [_covers(results.conf_band(which=which, method=m), truth) for m in ("paper", "auto")]
        return covered

    rows = []
    for design, n in (("linear", 250), ("linear", 1000), ("threshold", 1000)):
        rates = np.mean(replicate(f"bands {design} {n}", partial(once, design, n), runs), axis=0)
        rows.append([design, n, *(f"{100 * rate:.1f}" for rate in rates)])
    return pd.DataFrame(rows, columns=["Series", "n", "Λ*, paper", "Λ*, default", "Γ*, paper", "Γ*, default"])


def _lynx() -> Tables:
    x = np.log10(mnp.datasets.lynx()["trappings"].to_numpy())
    model, rows = mnp.CumulativeRegressogram(x, lags=2), []
    for bins in range(5, 11):
        results = model.fit(bins, (x.min(), x.max()))
        pvalues = [results.gof_test(cells=cells, covariance=c).pvalue for c in COVARIANCES for cells in (4, 9)]
        rows.append(
            [bins, f"{(results.regressogram()['count'] == 0).sum()} of {bins**2}", *map("{:.2g}".format, pvalues)]
        )
    columns = ["Bins a side", "Empty", *(f"{c}, {cells}" for c in COVARIANCES for cells in ("2×2", "3×3"))]
    test = model.fit().gof_test()
    default = pd.DataFrame({"parameter": test.params.index, "estimate": test.params, "std err": test.bse})
    return [
        ("Lynx: p-values of the linear model with two lags", pd.DataFrame(rows, columns=columns)),
        (f"Lynx at default settings: chi2 = {test.statistic:.2f}, df = {test.df}, p = {test.pvalue:.2g}", default),
    ]


def _ibm() -> Tables:
    files = [Path(os.environ.get("PYMARKOVNP_DATA", ""), f"ibm_series_{name}.csv") for name in ("bprime", "b")]
    if "PYMARKOVNP_DATA" not in os.environ or not all(file.exists() for file in files):
        print("IBM is skipped: set PYMARKOVNP_DATA to a folder that holds its prices.\n")
        return []
    prices = pd.read_csv(files[0])["close"].iloc[35:255], pd.read_csv(files[1])["close"].iloc[:219]
    returns = [period.pct_change().dropna().to_numpy() for period in prices]
    models = [mnp.CumulativeRegressogram(period) for period in returns]
    pooled = np.concatenate([period[:-1] for period in returns])
    overlap = max(period[:-1].min() for period in returns), min(period[:-1].max() for period in returns)
    intervals = {"both ranges": (pooled.min(), pooled.max()), "their overlap": overlap}
    settings = [(name, rule, bins) for name in intervals for rule in ("count", "width") for bins in (8, 10, 12)]
    rows = []
    for name, rule, bins in [*settings, ("default", "count", "auto")]:
        first, second = (model.fit(bins, intervals.get(name), rule) for model in models)
        comparisons = [first.compare(second, cells=cells) for cells in (2, 4)]
        holds = [_covers(comparisons[0].conf_band(method=m), 0) for m in ("paper", "adjusted")]
        pvalues = [f"{comparison.test.pvalue:.2g}" for comparison in comparisons]
        rows.append([name, rule, bins, *("yes" if held else "no" for held in holds), *pvalues])
    columns = [
        "Interval",
        "Binning",
        "Bins",
        "Paper's band holds 0",
        "Adjusted band holds 0",
        "p, 2 cells",
        "p, 4 cells",
    ]
    linear = pd.DataFrame({"Period": ["I", "II"], "p": [model.fit().gof_test().pvalue for model in models]})
    return [("IBM: period I against period II", pd.DataFrame(rows, columns=columns)), ("IBM: linearity", linear)]


def study(quick: bool) -> Tables:
    """Table 1, the bands on the paper's bins, and the two real series."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mnp.MarkovWarning)
        examples = _lynx() + _ibm()
    runs = 40 if quick else 800
    return [
        *_table_one(150 if quick else 5000),
        (f"Power at default settings, %, {runs:,} runs a cell", _default_power(runs)),
        (f"Coverage of the 95% bands on the paper's bins, %, {runs:,} runs a cell", _paper_bands(runs)),
        *examples,
    ]


@dataclass(frozen=True)
class Process:
    """x = slope · lag(x) + second · lag(x, 2) + an error whose variance is floor + arch · lag(x)²."""

    name: str
    slope: float = 0.8
    second: float = 0.0
    floor: float = 0.01
    arch: float = 0.0
    heavy: bool = False

    def fit(self, n: int, rng: np.random.Generator) -> CumulativeResults:
        """Simulate `n` transitions, and fit them at default settings."""
        lags = 2 if self.second else 1
        size = n + lags + 100
        path = (rng.standard_t(5, size) * math.sqrt(3 / 5) if self.heavy else rng.standard_normal(size)).tolist()
        x = before = 0.0
        for t, noise in enumerate(path):
            x, before = self.slope * x + self.second * before + noise * math.sqrt(self.floor + self.arch * x * x), x
            path[t] = x
        return mnp.CumulativeRegressogram(np.array(path[100:]), lags).fit()

    def mean(self, x: Array) -> Array:
        """The conditional mean."""
        return x @ [self.slope, self.second] if self.second else self.slope * x

    def variance(self, x: Array) -> Array:
        """The conditional variance."""
        return self.floor + self.arch * (x[:, 0] if self.second else x) ** 2


AR = Process("AR(1)")
ARCH = Process("AR(1), ARCH errors", slope=0.5, floor=0.005, arch=0.4)
HEAVY = Process("AR(1), t₅ errors", heavy=True)
TWO_LAGS = Process("AR(2), two lags", slope=0.5, second=-0.3)


def _rejects(test: mnp.TestResult) -> float:
    return np.nan if np.isnan(test.pvalue) else float(test.pvalue < 0.05)


def _pointwise(limits: pd.DataFrame, truth: Array | float) -> float:
    """The share of points covered, among those where the integral has begun."""
    return float(_holds(limits, truth)[(limits["upper"] > limits["lower"]).to_numpy()].mean())


def _one_series(process: Process, n: int, rng: np.random.Generator) -> Outcomes:
    results, outcomes = process.fit(n, rng), {}
    for which, symbol, function in (("mean", "Λ*", process.mean), ("variance", "Γ*", process.variance)):
        test = results.gof_test("I(lag(x)**2)" if which == "variance" and process.arch else None, which=which)
        truth = results.predict_null(None, function, which)["estimate"]
        outcomes[f"gof_test, {which}", "level"] = _rejects(test)
        outcomes[f"conf_band, {symbol}", "coverage"] = _covers(results.conf_band(which=which), truth)
        if process in (AR, TWO_LAGS):
            outcomes[f"conf_int, {symbol}", "coverage"] = _pointwise(results.conf_int(which=which), truth)
        if process is AR:
            outcomes[f"gof_test, given {which}", "level"] = _rejects(results.gof_test(function, which=which))
            outcomes[f"band_test, {which}", "level"] = _rejects(results.band_test(function, which))
            outcomes[f"gof_test, {which}, covariance='plugin' (warns)", "level"] = _rejects(
                results.gof_test(which=which, covariance="plugin")
            )
            outcomes[f"gof_test, {which}, covariance='constant'", "level"] = _rejects(
                results.gof_test(which=which, covariance="constant")
            )
        if process is ARCH and test.params is not None and test.bse is not None:
            error = test.params.iloc[1] - (process.slope if which == "mean" else process.arch)
            outcomes[f"params ± 1.96 bse, {which}", "coverage"] = abs(error) <= 1.96 * test.bse.iloc[1]
    return outcomes


def _two_series(process: Process, n: int, rng: np.random.Generator) -> Outcomes:
    first, second, outcomes = process.fit(n, rng), process.fit(2 * n, rng), {}
    for which in ("mean", "variance"):
        comparison = first.compare(second, which)
        outcomes[f"compare, {which}: test", "level"] = _rejects(comparison.test)
        outcomes[f"compare, {which}: conf_band", "coverage"] = _covers(comparison.conf_band(), 0)
        if process is AR:
            outcomes[f"compare, {which}: conf_int", "coverage"] = _pointwise(comparison.conf_int(), 0)
    return outcomes


def _nonlinear_null(n: int, rng: np.random.Generator) -> Outcomes:
    results = mnp.CumulativeRegressogram(_paper_series("exponential", n, rng)).fit()
    test = results.gof_test(lambda t, x: (t[0] + t[1] * np.exp(-t[2] * x**2)) * x, start=[0.8, -1.1, 50])
    return {("gof_test, g(theta, x)", "level"): _rejects(test)}


def _rates(design: str, once: Callable[[int, np.random.Generator], Outcomes], runs: int) -> list[Rate]:
    by_size = {n: replicate(f"cumulative {design} {n}", partial(once, n), runs) for n in (100, 1000)}
    return [
        Rate(MODEL, *key, design, n, [run.get(key, np.nan) for run in outcomes])
        for key in by_size[100][0]
        for n, outcomes in by_size.items()
    ]


def calibration(quick: bool) -> list[Rate]:
    """The level of every test and the coverage of every interval and band."""
    runs, rates = 50 if quick else 1200, []
    for process in (AR, ARCH, HEAVY, TWO_LAGS):
        rates += _rates(process.name, partial(_one_series, process), runs)
    for process in (AR, TWO_LAGS):
        rates += _rates(f"{process.name}; n against 2n", partial(_two_series, process), runs * 2 // 3)
    return rates + _rates("exponential AR", _nonlinear_null, runs * 2 // 3)


if __name__ == "__main__":
    main(study, calibration)
