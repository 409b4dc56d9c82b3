"""Daily flows of Wildcat Creek near Lafayette, Indiana (U.S. Geological Survey, site 03335000)."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal, special
from statsmodels.tsa.ar_model import AutoReg

from pymarkovnp import TransitionDistribution
from pymarkovnp._types import Array
from validation._harness import Tables

FILE = "usgs_03335000_wildcat_creek.rdb"
FORMULAS = {
    1: "np.log(flow) ~ lag(np.log(flow))",
    2: "np.log(flow) ~ lag(np.log(flow)) + lag(np.log(flow), 2)",
}
LEVELS = (np.arange(100) + 0.5) / 100
SPLIT = "2000-01-01"


def read_flows() -> pd.DataFrame | None:
    """The record, with NaN for blanks and equipment faults; None if the file is not at hand."""
    path = Path(os.environ.get("PYMARKOVNP_DATA", "")) / FILE
    if not path.is_file():
        print(f"Wildcat Creek skipped: set PYMARKOVNP_DATA to a folder that holds {FILE}.\n")
        return None
    raw = pd.read_csv(path, sep="\t", comment="#", dtype=str).iloc[1:]
    flow = pd.to_numeric(raw.iloc[:, 3], errors="coerce")
    return pd.DataFrame({"date": pd.to_datetime(raw["datetime"]), "flow": flow})


def _features(logs: Array) -> dict[str, float]:
    series = pd.Series(logs)
    changes = series.diff().dropna()
    quantiles = {
        f"{q:.1%} quantile, cfs".replace(".0", ""): np.exp(series.quantile(q))
        for q in (0.01, 0.1, 0.5, 0.9, 0.99, 0.999)
    }
    correlations = {f"autocorrelation at {k} d": series.autocorr(k) for k in (1, 2, 5, 10, 30, 90)}
    return (
        quantiles | correlations | {"share of days rising": (changes > 0).mean(), "skewness of changes": changes.skew()}
    )


def _autoregression(logs: Array, order: int) -> tuple[Array, float]:
    """Least squares on the days that have every lag: the intercept and weights, and the noise's deviation."""
    table = np.column_stack([pd.Series(logs).shift(k) for k in range(order + 1)])
    table = table[~np.isnan(table).any(axis=1)]
    fit = AutoReg(table[:, 0], lags=0, exog=table[:, 1:]).fit()
    return fit.params, float(np.sqrt(fit.sigma2))


def _text(name: str, *values: float) -> str:
    return " ± ".join(f"{value:,.0f}" if name.endswith("cfs") else f"{value:.3f}" for value in values)


def _simulations(flows: pd.DataFrame, runs: int) -> pd.DataFrame:
    logs = np.log(flows["flow"].to_numpy())
    first = TransitionDistribution.from_formula(FORMULAS[1], flows, time="date").fit()
    second = TransitionDistribution.from_formula(FORMULAS[2], flows, time="date").fit()
    (intercept, weight), sd = _autoregression(logs, 1)
    noise = np.random.default_rng(0).normal(0, sd, (runs, len(logs)))
    paths = {
        "One lag": first.simulate(len(logs), seed=0, n_paths=runs),
        "Two lags": second.simulate(len(logs), seed=0, n_paths=runs),
        "AR(1)": intercept / (1 - weight) + signal.lfilter([1], [1, -weight], noise),
    }
    table = pd.DataFrame({"Record": {key: _text(key, value) for key, value in _features(logs).items()}})
    for name, simulated in paths.items():
        found = pd.DataFrame([_features(path) for path in simulated])
        table[name] = [_text(key, found[key].mean(), found[key].std()) for key in found]
    return table.rename_axis("Statistic").reset_index()


def _scores(name: str, actual: Array, mean: Array, quantiles: Array) -> dict[str, object]:
    """Errors of forecasts, whose `quantiles` have a row for each of LEVELS. The CRPS is twice the mean pinball loss."""
    miss = actual - quantiles
    return {
        "Model": name,
        "RMSE": f"{np.sqrt(np.mean((actual - mean) ** 2)):.4f}",
        "MAE of median": f"{np.abs(miss[49:51].mean(axis=0)).mean():.4f}",
        "CRPS": f"{2 * np.mean(miss * (LEVELS[:, None] - (miss < 0))):.4f}",
        "In central 51%": f"{np.mean((miss[24] >= 0) & (miss[75] <= 0)):.1%}",
        "In central 95%": f"{np.mean((miss[2] >= 0) & (miss[97] <= 0)):.1%}",
    }


def _held_out(flows: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    train = flows[flows["date"] < SPLIT]
    logs = np.log(flows["flow"])
    days = np.column_stack([logs.shift(k) for k in range(4)])[len(train) :]
    days = days[~np.isnan(days).any(axis=1)]
    states = {
        "One lag": (FORMULAS[1], days[:, 1]),
        "Two lags": (FORMULAS[2], days[:, 1:3]),
    }
    forecasts = {}
    for name, (formula, given) in states.items():
        fit = TransitionDistribution.from_formula(formula, train, time="date").fit()
        forecasts[name] = fit.mean(given), fit.quantile(LEVELS[:, None], given)
    for order in (1, 2, 3):
        params, sd = _autoregression(np.log(train["flow"].to_numpy()), order)
        mean = params[0] + days[:, 1 : order + 1] @ params[1:]
        forecasts[f"AR({order})"] = mean, mean + sd * special.ndtri(LEVELS)[:, None]
    answered = np.all([np.isfinite(mean) for mean, _ in forecasts.values()], axis=0)
    rows = [_scores(name, days[answered, 0], mean[answered], q[:, answered]) for name, (mean, q) in forecasts.items()]
    title = f"next-day log flow on {answered.sum():,} of {len(days):,} days from {SPLIT}, fitted to the days before"
    return title, pd.DataFrame(rows)


def study(quick: bool) -> Tables:
    """The fits, their simulations beside the record, and their forecasts beside autoregressions."""
    if (flows := read_flows()) is None:
        return []
    rows = []
    for formula in FORMULAS.values():
        fit = TransitionDistribution.from_formula(formula, flows, time="date").fit()
        test = fit.gof_test()
        outcome = {"χ²": f"{test.statistic:,.0f}", "df": test.df}
        rows.append({"Formula": f"`{formula}`", "Pairs": f"{fit.nobs:,}", "Cells": len(fit.centers)} | outcome)
    runs = 5 if quick else 50
    title, scores = _held_out(flows)
    return [
        ("Wildcat Creek: fits", pd.DataFrame(rows)),
        (
            f"Wildcat Creek: the record, and the mean ± sd of {runs} simulations of its length",
            _simulations(flows, runs),
        ),
        (f"Wildcat Creek: {title}", scores),
    ]
