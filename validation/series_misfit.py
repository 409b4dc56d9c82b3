"""The series models where the model is wrong and the null is true: wrong models, and placebos on real series."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import signal, stats

import pymarkovnp as mnp
import r_compat
from pymarkovnp._types import Array
from validation._harness import Rate, Tables, main, replicate
from validation.cumulative import MODEL, _covers

Draw = Callable[[np.random.Generator], Array]
SIZE = 1000
BURN_IN = 200
TWO_LAGS = (0.3, 0.4)
SLOPE = TWO_LAGS[0] / (1 - TWO_LAGS[1])  # of the mean given one lag
SPREAD = (1 - TWO_LAGS[1]) / (1 + TWO_LAGS[1]) / ((1 - TWO_LAGS[1]) ** 2 - TWO_LAGS[0] ** 2)  # the series' variance
BLOCK = 50  # of a real series, dealt whole to one side or the other


def omitted_lag(rng: np.random.Generator) -> Array:
    """A normal AR(2), whose mean given one lag is still linear."""
    return signal.lfilter([1], [1, -TWO_LAGS[0], -TWO_LAGS[1]], rng.normal(size=SIZE + BURN_IN))[BURN_IN:]


def drifting_variance(rng: np.random.Generator) -> Array:
    """An AR(1) with the same slope, whose errors have a slowly changing scale."""
    log_scale = signal.lfilter([0.1], [1, -0.95], rng.normal(size=SIZE + BURN_IN))
    return signal.lfilter([1], [1, -SLOPE], np.exp(log_scale) * rng.normal(size=SIZE + BURN_IN))[BURN_IN:]


def _first_order(scale: float, rng: np.random.Generator) -> Array:
    return signal.lfilter([scale], [1, -0.8], rng.normal(size=SIZE + BURN_IN))[BURN_IN:]


def _comparisons(fits: list, whiches: tuple[str, ...] = ("mean", "variance")) -> dict[tuple[str, str], float]:
    found = {}
    for which in whiches:
        comparison = fits[0].compare(fits[1], which)
        found[f"compare, {which}: test", "level"] = comparison.test.pvalue < 0.05
        found[f"compare, {which}: conf_band", "coverage"] = _covers(comparison.conf_band(), 0)
    return found


def _wrong_run(draw: Draw, rng: np.random.Generator) -> dict[tuple[str, str], float]:
    fits = [mnp.CumulativeRegressogram(draw(rng)).fit() for _ in range(2)]
    truth = fits[0].predict_null(None, lambda x: SLOPE * x)["estimate"]
    return _comparisons(fits) | {
        ("conf_band, Λ*", "coverage"): _covers(fits[0].conf_band(), truth),
        ("gof_test, mean", "level"): fits[0].gof_test().pvalue < 0.05,
    }


def _unequal_run(rng: np.random.Generator) -> dict[tuple[str, str], float]:
    """One mean, but the two series fall differently within each bin."""
    return _comparisons([mnp.CumulativeRegressogram(_first_order(scale, rng)).fit() for scale in (1, 2)], ("mean",))


def _placebo_run(series: Array, rng: np.random.Generator) -> dict[tuple[str, str], float]:
    frame = pd.DataFrame({"x": series, "block": np.arange(len(series)) // BLOCK})
    side = rng.integers(2, size=frame["block"].max() + 1)[frame["block"]]
    build = partial(mnp.CumulativeRegressogram.from_formula, "x ~ lag(x)", subject="block")
    return _comparisons([build(frame[side == k]).fit() for k in range(2)])


def _stationary_run(rng: np.random.Generator) -> dict[tuple[str, str], float]:
    results, law = mnp.StationaryDensity(omitted_lag(rng)).fit(), stats.norm(scale=np.sqrt(SPREAD))
    return {("gof_test, given law", "level"): results.gof_test(law).pvalue < 0.05}


def _rates(design: str, size: int, once: Callable[..., dict], runs: int, model: str = MODEL) -> list[Rate]:
    found = replicate(f"{model} {design}", once, runs)
    return [Rate(model, *key, design, size, [run[key] for run in found]) for key in found[0]]


def _real_series() -> dict[str, Array]:
    try:
        rings, stocks = (r_compat.dataset("datasets", name) for name in ("treering", "EuStockMarkets"))
    except r_compat.RError as error:
        print(f"The placebos are skipped: {error}\n")
        return {}
    return {"tree rings": np.asarray(rings, float).ravel(), "DAX returns": np.diff(np.log(np.asarray(stocks)[:, 0]))}


def calibration(quick: bool) -> list[Rate]:
    """Levels and coverages at default settings."""
    runs = 10 if quick else 500
    rates = _rates("an omitted lag", SIZE, partial(_wrong_run, omitted_lag), runs)
    rates += _rates("drifting variance", SIZE, partial(_wrong_run, drifting_variance), runs)
    rates += _rates("one mean, unequal variances", SIZE, _unequal_run, runs)
    rates += _rates("an omitted lag", SIZE, _stationary_run, runs, "StationaryDensity")
    for name, series in _real_series().items():
        rates += _rates(f"{name}, blocks dealt at random", len(series), partial(_placebo_run, series), runs)
    return rates


def study(quick: bool) -> Tables:
    """There is no paper's experiment to rerun."""
    return []


if __name__ == "__main__":
    main(study, calibration)
