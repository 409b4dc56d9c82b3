"""Lacour's Table 1, the transition density beside statsmodels, the Wildcat Creek flows, and calibration."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import integrate, signal, stats

import pymarkovnp as mnp
from pymarkovnp._types import Array
from pymarkovnp.datasets._lacour import stationary_law
from validation._density_chains import CHAINS, Chain, statsmodels_pdf
from validation._distribution_wildcat import read_flows
from validation._harness import Rate, Tables, main, replicate

SIZES = (100, 250, 500, 1000, 2500, 5000)
BASES = ("trigonometric", "histogram", "polynomial")
PAPER = {"penalty": 5, "nonnegative": False, "max_dimension": "paper"}
_STEPS = (np.arange(2048) + 0.5) / 2048
# Table 1 of Lacour (2006): a row for each of BASES, a column for each of SIZES.
PRINTED = {
    "gamma": [
        [0.0626, 0.0386, 0.0308, 0.0211, 0.0112, 0.0077],
        [0.0864, 0.0820, 0.0703, 0.0626, 0.0514, 0.0283],
        [0.0491, 0.0237, 0.0218, 0.0209, 0.0092, 0.0063],
    ],
    "exponential": [
        [0.1284, 0.0985, 0.0800, 0.0680, 0.0580, 0.0544],
        [0.0778, 0.0583, 0.0419, 0.0278, 0.0193, 0.0112],
        [0.1409, 0.0241, 0.0122, 0.0067, 0.0036, 0.0031],
    ],
    "gaussian": [
        [0.0359, 0.0102, 0.0054, 0.0030, 0.0012, 0.0005],
        [0.0571, 0.0326, 0.0229, 0.0170, 0.0082, 0.0071],
        [0.0350, 0.0128, 0.0074, 0.0045, 0.0030, 0.0027],
    ],
    "beta": [
        [0.1807, 0.0732, 0.0410, 0.0244, 0.0111, 0.0066],
        [0.2100, 0.1170, 0.0724, 0.0444, 0.0238, 0.0144],
        [0.4736, 0.3053, 0.2385, 0.2101, 0.1863, 0.1803],
    ],
    "cauchy": [
        [0.0469, 0.0296, 0.0191, 0.0130, 0.0070, 0.0040],
        [0.0592, 0.0522, 0.0437, 0.0304, 0.0182, 0.0148],
        [0.0446, 0.0299, 0.0336, 0.0262, 0.0161, 0.0102],
    ],
}
OTHER_SIZES = (100, 1000, 5000)
OTHER_LAWS = {  # each with the autocorrelation of its normal scores
    "lognormal": (stats.lognorm(0.6), 0.8),
    "Laplace": (stats.laplace(), 0.5),
    "Student, 4 df": (stats.t(4), 0.8),
    "Gumbel": (stats.gumbel_r(), 0.9),
    "triangular": (stats.triang(0.3), 0.5),
    "uniform": (stats.uniform(), 0.8),
    "two humps": (stats.dweibull(2.5), 0.5),
}


def _geometric_mean(values: Any) -> float:
    return float(np.exp(np.mean(np.log(values))))


def _errors_in_range(fits: list[Any], x: Array, law: Any) -> list[float]:
    grid = x.min() + np.ptp(x) * _STEPS
    truth = law.pdf(grid)
    return [np.ptp(x) * np.mean((fit.pdf(grid) - truth) ** 2) for fit in fits]


def _table_1_errors(name: str, n: int, law: Any, norm: float, rng: np.random.Generator) -> list[float]:
    """Squared errors over the sample's range, for the paper's three estimators and the default.

    The last is the default's over the whole line.
    """
    x = mnp.datasets.simulate_lacour(n, name, seed=rng)["x"].to_numpy()
    model = mnp.StationaryDensity(x)
    fits = [*(model.fit(basis, **PAPER, penalty_scale="data") for basis in BASES), model.fit()]
    low, high = fits[-1].support
    grid = low + (high - low) * _STEPS
    estimate = fits[-1].pdf(grid)
    return [*_errors_in_range(fits, x, law), norm + (high - low) * np.mean(estimate * (estimate - 2 * law.pdf(grid)))]


def table_1(quick: bool) -> Tables:
    """The paper's estimators and the default, on the paper's chains."""
    runs, rows, ratios, rerun = 3 if quick else 200, [], [], []
    for name, printed in PRINTED.items():
        law = stationary_law(name)
        norm = integrate.quad(lambda x, law=law: law.pdf(x) ** 2, *law.support())[0]
        means = np.transpose(
            [np.mean(replicate(f"{name} {n}", partial(_table_1_errors, name, n, law, norm), runs), 0) for n in SIZES]
        )
        for basis, ours, theirs in zip(BASES, means, printed, strict=False):
            rows.append([name, basis, *(f"{a:.4f} ({b:.4f})" for a, b in zip(ours, theirs, strict=True))])
        rows.append([name, "default", *(f"{a:.4f}" for a in means[3])])
        ratios.append(means[3:] / np.min(printed, axis=0))
        rerun.append(means[3] / means[:3].min(axis=0))
    columns = [f"n = {n:,}" for n in SIZES]
    summary = [
        [label, *map(_geometric_mean, values.T), _geometric_mean(values)]
        for label, values in (
            ("whole line, to the best printed basis", np.array(ratios)[:, 1]),
            ("sample's range, to the best printed basis", np.array(ratios)[:, 0]),
            ("sample's range, to the best rerun basis", np.array(rerun)),
        )
    ]
    return [
        (
            f"MISE on the sample's range, {runs} runs (printed in brackets)",
            pd.DataFrame(rows, columns=["law", "basis", *columns]),
        ),
        (
            "The default's MISE as a ratio: geometric means",
            pd.DataFrame(summary, columns=["error on", *columns, "all"]),
        ),
    ]


def _other_errors(law: Any, slope: float, n: int, rng: np.random.Generator) -> list[float]:
    """The default's error, then the paper's, on a normal autoregression mapped to the law through their quantiles."""
    shocks = rng.standard_normal(n) * np.append(1, np.full(n - 1, np.sqrt(1 - slope**2)))
    x = law.ppf(stats.norm.cdf(signal.lfilter([1], [1, -slope], shocks)))
    model = mnp.StationaryDensity(x)
    papers = [model.fit(basis, **PAPER, penalty_scale=scale) for basis in BASES for scale in ("data", "unit")]
    return _errors_in_range([model.fit(), *papers], x, law)


def other_chains(quick: bool) -> Tables:
    """The default beside the paper's best basis, on laws and a kind of chain that played no part in tuning it."""
    runs, rows = 2 if quick else 50, []
    for name, (law, slope) in OTHER_LAWS.items():
        ratios = []
        for n in OTHER_SIZES:
            means = np.mean(replicate(f"other chains {name} {n}", partial(_other_errors, law, slope, n), runs), 0)
            ratios.append(means[0] / means[1:].min())
        rows.append([name, slope, *ratios, _geometric_mean(ratios)])
    rows.append(["all", "", *(_geometric_mean(column) for column in np.array([row[2:] for row in rows]).T)])
    columns = ["law", "autocorrelation", *(f"n = {n:,}" for n in OTHER_SIZES), "all"]
    return [
        (f"Other chains: the default's MISE over the best basis's, {runs} runs", pd.DataFrame(rows, columns=columns))
    ]


def _transition_errors(chain: Chain, rng: np.random.Generator) -> list[float]:
    """Errors of statsmodels, the default, the quotient and the paper's quotient."""
    path = chain.simulate(1000, rng)
    peer = statsmodels_pdf(path)
    default = mnp.TransitionDensity(path).fit()
    paper = {"basis": "trigonometric", "penalty": 5, "max_dimension": "paper", "truncation": "paper"}
    model = mnp.TransitionDensity(path)
    pdfs = [peer, default.pdf, model.fit("quotient").pdf, model.fit("quotient", nonnegative=False, **paper).pdf]
    return [chain.squared_error(pdf, path) for pdf in pdfs]


def beside_statsmodels(quick: bool) -> Tables:
    """The transition density's error on three chains of 1,000 transitions."""
    runs, rows = 1 if quick else 6, []
    for name in ("linear", "threshold", "heteroscedastic"):
        means = np.mean(replicate(f"transition {name}", partial(_transition_errors, CHAINS[name]), runs), axis=0)
        rows.append([name, f"{means[0]:.4f}", *means[1:4] / means[0]])
    rows.append(["geometric mean", "", *(_geometric_mean([row[k] for row in rows]) for k in range(2, 5))])
    columns = ["chain", "statsmodels", "default", "quotient", "quotient, the paper's bounds"]
    title = f"Transition density, {runs} runs: statsmodels' integrated squared error, and ours as a ratio to it"
    return [(title, pd.DataFrame(rows, columns=columns))]


def _features(y: Array) -> list[float]:
    quantiles = np.exp(np.nanquantile(y, [0.01, 0.1, 0.5, 0.9, 0.99]))
    return [*(f"{q:,.0f}" for q in quantiles), *(pd.Series(y).autocorr(k) for k in (1, 2, 7, 30))]


def _held_out(flows: pd.DataFrame, formula: str, lags: int) -> list[list[Any]]:
    """Scores on the last quarter of the record, for the fit and a normal autoregression on the rest."""
    y = np.log(flows["flow"])
    pairs = pd.concat([y.shift(k) for k in range(lags + 1)], axis=1).dropna()
    cut = 3 * len(flows) // 4
    train, test = pairs[pairs.index < cut].to_numpy(), pairs[pairs.index >= cut].to_numpy()
    result = mnp.TransitionDensity.from_formula(formula, flows.iloc[:cut]).fit()
    slopes = np.linalg.lstsq(np.insert(train[:, 1:], 0, 1, axis=1), train[:, 0], rcond=None)[0]
    normal = stats.norm(slopes[0] + test[:, 1:] @ slopes[1:], np.std(train[:, 0] - train[:, 1:] @ slopes[1:]))
    given, levels = test[:, 1] if lags == 1 else test[:, 1:], np.arange(0.025, 1, 0.05)[:, None]
    scored = ~np.isnan(result.mean(given))
    rows = []
    for label, density, quantiles in (
        (f"TransitionDensity, {lags} lag", result.pdf(test[:, 0], given), result.quantile(levels, given)),
        (f"AR({lags})", normal.pdf(test[:, 0]), normal.ppf(levels)),
    ):
        errors = (test[:, 0] - quantiles)[:, scored]
        crps, covered = 2 * np.mean(errors * (levels - (errors < 0))), np.mean((errors[0] > 0) & (errors[-1] < 0))
        rows.append([label, f"{scored.sum():,}", np.log(density[scored]).mean(), crps, 100 * covered])
    return rows


def wildcat_creek() -> Tables:
    """Simulations beside the record, and forecasts beside an autoregression's."""
    if (flows := read_flows()) is None:
        return []
    stationary = mnp.StationaryDensity.from_formula("np.log(flow) ~ 1", flows).fit()
    quantiles = [f"{q:,.0f}" for q in np.exp(stationary.quantile([0.01, 0.1, 0.5, 0.9, 0.99]))]
    features = [["record", "", *_features(np.log(flows["flow"].to_numpy()))]]
    features.append(["StationaryDensity", f"{stationary.nobs:,}", *quantiles, "", "", "", ""])
    scores = []
    for lags, right in enumerate(("lag(np.log(flow))", "lag(np.log(flow)) + lag(np.log(flow), 2)"), 1):
        result = mnp.TransitionDensity.from_formula(f"np.log(flow) ~ {right}", flows).fit()
        features.append([f"simulation, {lags} lag", f"{result.nobs:,}", *_features(result.simulate(240_000, seed=0))])
        scores += replicate("wildcat", lambda _, f=f"np.log(flow) ~ {right}", k=lags: _held_out(flows, f, k), 1)[0]
    columns = ["series", "nobs", "1%", "10%", "50%", "90%", "99%", "lag 1", "lag 2", "lag 7", "lag 30"]
    measures = ["model", "days", "mean log density", "CRPS", "% in the 95% interval"]
    return [
        (
            "Wildcat Creek: quantiles of flow, and autocorrelations of its logarithm",
            pd.DataFrame(features, columns=columns),
        ),
        ("Wildcat Creek: one-day forecasts of log flow in the last quarter", pd.DataFrame(scores, columns=measures)),
    ]


def study(quick: bool) -> Tables:
    """Every table of docs/studies/density.md."""
    return [*table_1(quick), *other_chains(quick), *beside_statsmodels(quick), *wildcat_creek()]


def _autoregression(n: int, slopes: list[float], rng: np.random.Generator) -> Array:
    return signal.lfilter([1], [1, *-np.array(slopes)], rng.standard_normal(n + 100))[100:]


STATIONARY = {
    "AR(1), 0.7": (lambda n, rng: _autoregression(n, [0.7], rng), stats.norm(0, 0.51**-0.5)),
    "Metropolis, normal": (lambda n, rng: mnp.datasets.simulate_lacour(n, "gaussian", seed=rng), stats.norm()),
    "Metropolis, gamma": (lambda n, rng: mnp.datasets.simulate_lacour(n, "gamma", seed=rng), stationary_law("gamma")),
}


def _covers(frame: pd.DataFrame, truth: Array) -> Array:
    return ((frame["lower"] <= truth) & (truth <= frame["upper"])).to_numpy()


def _stationary_limits(design: str, n: int, rng: np.random.Generator) -> list[float]:
    simulate, law = STATIONARY[design]
    result = mnp.StationaryDensity(simulate(n, rng)).fit()
    interval, band = result.conf_int(), result.conf_band()
    truth = law.pdf(band["x"])
    return [_covers(interval, truth).mean(), _covers(band, truth).all()]


def _stationary_tests(design: str, n: int, rng: np.random.Generator) -> list[float]:
    simulate, law = STATIONARY[design]
    result = mnp.StationaryDensity(simulate(n, rng)).fit("histogram", 1)  # the test does not use the estimate
    return [result.gof_test(law).pvalue, result.gof_test(law.dist).pvalue]


def _transition_limits(design: str, n: int, rng: np.random.Generator) -> list[float]:
    two = design == "AR(2)"
    path = _autoregression(n + 2, [0.5, 0.3], rng) if two else CHAINS[design].simulate(n, rng)
    result = mnp.TransitionDensity(path, 1 + two).fit()
    interval, band = result.conf_int(), result.conf_band()
    y, x = band["y"].to_numpy(), band["lag(x)"].to_numpy()
    truth = stats.norm.pdf(y - 0.5 * x - 0.3 * band["lag(x, 2)"].to_numpy()) if two else CHAINS[design].pdf(y, x)
    return [_covers(interval, truth).mean(), _covers(band, truth).reshape(3, -1).all(axis=1).mean()]


def _transition_tests(n: int, rng: np.random.Generator) -> list[float]:
    chain = CHAINS["heteroscedastic"]
    linear, other = (
        mnp.TransitionDensity(path).fit(basis="histogram", dimension=1)  # the test does not use the estimate
        for path in (_autoregression(n + 1, [0.7], rng), chain.simulate(n, rng))
    )
    return [linear.gof_test().pvalue, other.gof_test(chain.cdf).pvalue, other.gof_test().pvalue]


def _rejections(pvalues: Array) -> list[float]:
    return np.where(np.isnan(pvalues), np.nan, pvalues < 0.05).tolist()


def stationary_rates(runs: int) -> list[Rate]:
    """Coverage of the true stationary density, and the level of its tests."""
    rates, rate = [], partial(Rate, "StationaryDensity")
    for design in STATIONARY:
        for n in (500, 5000):
            interval, band = np.transpose(
                replicate(f"limits {design} {n}", partial(_stationary_limits, design, n), runs)
            )
            rates += [rate("conf_int", "coverage", design, n, interval), rate("conf_band", "coverage", design, n, band)]
            count = runs if "gamma" in design else 3 * runs  # SciPy fits a gamma law slowly
            law, family = np.transpose(replicate(f"tests {design} {n}", partial(_stationary_tests, design, n), count))
            rates.append(rate("gof_test, given law", "level", design, n, _rejections(law)))
            rates.append(rate("gof_test, fitted family", "level", design, n, _rejections(family)))
    return rates


def transition_rates(runs: int) -> list[Rate]:
    """Coverage of the true transition density, and the level and power of its tests."""
    rates, rate = [], partial(Rate, "TransitionDensity")
    for n in (200, 2000):
        for design in (*CHAINS, "AR(2)"):
            once = partial(_transition_limits, design, n)
            interval, band = np.transpose(replicate(f"limits {design} {n}", once, runs // 3))
            rates += [rate("conf_int", "coverage", design, n, interval), rate("conf_band", "coverage", design, n, band)]
        fitted, given, power = np.transpose(replicate(f"transition tests {n}", partial(_transition_tests, n), 2 * runs))
        rates.append(rate("gof_test, normal autoregression", "level", "linear", n, _rejections(fitted)))
        rates.append(rate("gof_test, given law", "level", "heteroscedastic", n, _rejections(given)))
        rates.append(rate("gof_test, normal autoregression", "power", "heteroscedastic", n, _rejections(power)))
    return rates


def calibration(quick: bool) -> list[Rate]:
    """Every interval, band and test of the two density models."""
    runs = 12 if quick else 500
    return [*stationary_rates(runs), *transition_rates(runs)]


if __name__ == "__main__":
    main(study, calibration)
