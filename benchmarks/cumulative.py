"""Speed and memory of the cumulative regressogram. Run with ``python -m benchmarks.cumulative``."""

from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter
from statsmodels.tsa.ar_model import AutoReg

import pymarkovnp as mnp
from benchmarks._harness import Row, peak_mb, seconds, show
from pymarkovnp._types import Array


def _analysis(x: Array, lags: int, which: str) -> Callable[[], object]:
    def work() -> object:
        results = mnp.CumulativeRegressogram(x, lags).fit()
        return results.conf_band(which=which), results.gof_test(which=which)

    return work


def _row(workload: str, size: int, lags: int, which: str, target: str = "") -> Row:
    x = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(0, 0.1, size))
    work, tenth = _analysis(x, lags, which), _analysis(x[: size // 10], lags, which)
    time, memory = seconds(work, 2), peak_mb(work)
    peer = seconds(lambda: AutoReg(x, lags).fit(), 2)
    growth = time / seconds(tenth), memory / peak_mb(tenth)
    return Row(workload, time, memory, f"statsmodels AutoReg(x, {lags}).fit()", peer, *growth, target)


def run() -> list[Row]:
    """Time a fit with its band and test. Growth is from a tenth of each size."""
    target = "at most 3× the peer's time; linear memory"
    return [
        _row("CumulativeRegressogram: fit, band and test, 10 million points", 10**7, 1, "mean", target),
        _row("CumulativeRegressogram: the same for the variance, 1 million points", 10**6, 1, "variance"),
        _row("CumulativeRegressogram: the same for two lags, 1 million points", 10**6, 2, "mean"),
    ]


if __name__ == "__main__":
    show(run())
