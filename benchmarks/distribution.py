"""TransitionDistribution: fits of a million points, and what follows a fit."""

from functools import partial

import numpy as np
from scipy import signal
from scipy.cluster.vq import kmeans2
from statsmodels.nonparametric.kernel_density import KDEMultivariateConditional

from benchmarks._harness import Row, Work, peak_mb, seconds, show
from pymarkovnp import TransitionDistribution
from pymarkovnp._types import Array


def _series(n: int) -> Array:
    return signal.lfilter([1], [1, -0.7], np.random.default_rng(0).standard_normal(n))


def _fit(x: Array, lags: int) -> object:
    return TransitionDistribution(x, lags).fit()


def _growth(workload: str, small: Work, large: Work, target: str = "") -> Row:
    time, memory = seconds(large), peak_mb(large)
    growth = {"time_growth": time / seconds(small), "memory_growth": memory / peak_mb(small)}
    return Row(f"TransitionDistribution: {workload}", time, memory, target=target, **growth)


def _beside(workload: str, ours: Work, peer: str, theirs: Work) -> Row:
    return Row(
        f"TransitionDistribution: {workload}", seconds(ours), peak_mb(ours), peer, seconds(theirs, 2, warm=False)
    )


def run() -> list[Row]:
    """Time each workload."""
    large = _series(1_000_000)
    small, short = large[:100_000], large[:10_000]
    target = "under 1 GB; time at most 15×"
    fits = [TransitionDistribution(x).fit() for x in (small, large)]
    y, given = short[1:501], short[:500]

    def kernel_cdf() -> object:
        return KDEMultivariateConditional(short[1:], short[:-1], "c", "c", "normal_reference").cdf(y, given)

    return [
        _growth("fit 1,000,000 points", partial(_fit, small, 1), partial(_fit, large, 1), target),
        _growth("fit 1,000,000 points, two lags", partial(_fit, small, 2), partial(_fit, large, 2), target),
        _growth("test 1,000,000 points", fits[0].gof_test, fits[1].gof_test),
        _growth("simulate 1,000,000 steps", partial(fits[0].simulate, 10**5), partial(fits[1].simulate, 10**6)),
        _beside(
            "fit 100,000 points",
            partial(_fit, small, 1),
            "SciPy kmeans2, the centres alone",
            partial(kmeans2, small[:-1], 316, minit="points", seed=0),
        ),
        _beside(
            "fit 10,000 points, cdf at 500",
            lambda: TransitionDistribution(short).fit().cdf(y, given),
            "statsmodels KDEMultivariateConditional, rule of thumb",
            kernel_cdf,
        ),
    ]


if __name__ == "__main__":
    show(run())
