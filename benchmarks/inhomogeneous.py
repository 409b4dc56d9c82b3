"""InhomogeneousMarkov against statsmodels' kernel regression, and its growth with the length of the record."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from statsmodels.nonparametric.kernel_regression import KernelReg

import pymarkovnp as mnp
from benchmarks._harness import Row, peak_mb, seconds, show
from pymarkovnp._types import Array

GRID = np.linspace(0.02, 0.98, 50)


def _kernel_regression(present: Array, time: Array, bandwidth: float, grid: Array) -> Array:
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # about a seed that it does not use here
        return KernelReg(present, time, "c", reg_type="ll", bw=[bandwidth]).fit(grid)[0]


def _fossil_bootstrap() -> Row:
    """The peer gets its 500 records ready made; pymarkovnp also reads the frame and draws them."""
    fossil, grid = mnp.datasets.fossil_record(), np.linspace(-8, -1.85, 100)
    records = 1.0 * (np.random.default_rng(0).random((500, len(fossil))) < 0.5)

    def ours() -> pd.DataFrame:
        res = mnp.InhomogeneousMarkov.from_formula("present ~ time", fossil).fit(0.8)
        return res.conf_int(grid, n_boot=500, blocks=6, percentile=True)

    def peer() -> Array:
        curves = [_kernel_regression(record, fossil.time.to_numpy(), 0.8, grid) for record in records]
        return np.quantile(curves, [0.025, 0.975], axis=0)

    return Row(
        "InhomogeneousMarkov: fossil record, 500 bootstrap curves at 100 times",
        seconds(ours),
        peak_mb(ours),
        "statsmodels KernelReg, in a loop",
        seconds(peer, 1, warm=False),
        target="100× faster",
    )


def _fit(data: pd.DataFrame, bandwidth: float | str = "auto") -> "mnp.InhomogeneousResults":
    return mnp.InhomogeneousMarkov.from_formula("state ~ time", data).fit(bandwidth)


def _growth(
    name: str, work: Callable[[pd.DataFrame], object], small: pd.DataFrame, large: pd.DataFrame, **peer: object
) -> Row:
    """The time at 100,000 observations, and its growth at a million."""
    time, memory = seconds(partial(work, small), 2), peak_mb(partial(work, small))
    return Row(
        f"InhomogeneousMarkov: {name[0].lower()}{name[1:]}, n = 100,000",
        time,
        memory,
        time_growth=seconds(partial(work, large), 2) / time,
        memory_growth=peak_mb(partial(work, large)) / memory,
        target="growth at most 12×",
        **peer,
    )


def run() -> list[Row]:
    """Time the workloads. Each starts from the frame, and chooses its own bandwidths unless it says otherwise."""
    small, large = (mnp.datasets.simulate_hall_bura(n, 2, seed=0) for n in (100_000, 1_000_000))
    bandwidth = _fit(small).bandwidth
    peer = seconds(partial(_kernel_regression, 1.0 * small.state.to_numpy(), small.time.to_numpy(), bandwidth, GRID), 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mnp.ReliabilityWarning)
        return [
            _fossil_bootstrap(),
            _growth(
                "State probabilities at 50 times, given the bandwidth",
                lambda data: _fit(data, bandwidth).state_probabilities(GRID),
                small,
                large,
                peer="statsmodels KernelReg",
                peer_seconds=peer,
            ),
            _growth(
                "State probabilities at 50 times, choosing the bandwidth",
                lambda data: _fit(data).state_probabilities(GRID),
                small,
                large,
            ),
            _growth("State probabilities with their band", lambda data: _fit(data).conf_band(GRID), small, large),
            _growth(
                "Dual-state transition matrix",
                lambda data: _fit(data).transition_matrix(0.2, 0.7, "dual"),
                small,
                large,
            ),
            _growth(
                "Transition matrix by the likelihood", lambda data: _fit(data).transition_matrix(0.2, 0.7), small, large
            ),
            _growth("Test of constancy", lambda data: _fit(data).gof_test(), small, large),
        ]


if __name__ == "__main__":
    show(run())
