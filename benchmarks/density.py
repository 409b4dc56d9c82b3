"""The two density models: beside statsmodels and arch, and on a million points."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import signal

import pymarkovnp as mnp
from benchmarks._harness import Row, peak_mb, seconds, show
from pymarkovnp._types import Array
from validation._density_chains import CHAINS, statsmodels_pdf
from validation.forecasts import garch


def _beside_statsmodels(name: str) -> Row:
    path = CHAINS[name].simulate(1000, np.random.default_rng(0))

    def fit() -> None:
        mnp.TransitionDensity(path).fit()

    return Row(
        f"TransitionDensity, {name} chain, n = 1,000",
        seconds(fit),
        peak_mb(fit),
        "statsmodels KDEMultivariateConditional, cv_ml",
        seconds(partial(statsmodels_pdf, path), repeats=1, warm=False),
        target="50× faster",
    )


def _beside_arch(lags: int | str) -> Row:
    from arch import arch_model

    x = signal.lfilter([1], [1, -0.5, 0.2], garch(10_000, np.random.default_rng(0)))

    def fit() -> mnp.TransitionDensityResults:
        return mnp.TransitionDensity(x, lags).fit()

    order = fit().lags
    return Row(
        f"TransitionDensity, lags={lags!r}, n = 10,000",
        seconds(fit, repeats=7),
        peak_mb(fit),
        f"arch, AR({order})-GARCH-t",
        seconds(lambda: arch_model(x, mean="AR", lags=order, dist="t").fit(disp="off"), repeats=7),
        target="no slower",
    )


def _million(workload: str, fit: Callable[[Array], Any], x: Array) -> Row:
    small, large = partial(fit, x[:100_000]), partial(fit, x)
    base, time, memory = seconds(small, repeats=2), seconds(large, repeats=2, warm=False), peak_mb(large)
    return Row(
        f"{workload}, n = 1,000,000",
        time,
        memory,
        time_growth=time / base,
        memory_growth=memory / peak_mb(small),
        target="under 1 GB; time at most 15×",
    )


def run() -> list[Row]:
    """Time every workload."""
    import statsmodels.nonparametric.kernel_density  # noqa: F401  (so that the import is not timed)

    x = signal.lfilter([1], [1, -0.5, -0.3], np.random.default_rng(0).standard_normal(1_000_000))
    return [
        *map(_beside_statsmodels, ("linear", "threshold", "heteroscedastic")),
        *map(_beside_arch, (1, "auto", 10)),
        _million("StationaryDensity", lambda x: mnp.StationaryDensity(x).fit(), x),
        _million("TransitionDensity", lambda x: mnp.TransitionDensity(x).fit(), x),
        _million("TransitionDensity, quotient", lambda x: mnp.TransitionDensity(x).fit("quotient"), x),
        _million("TransitionDensity, kernel, two lags", lambda x: mnp.TransitionDensity(x, 2).fit("kernel"), x),
        _million("TransitionDensity, ten lags", lambda x: mnp.TransitionDensity(x, 10).fit(), x),
    ]


if __name__ == "__main__":
    show(run())
