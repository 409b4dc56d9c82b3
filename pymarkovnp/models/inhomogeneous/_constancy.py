"""The χ² test that the transition law is the same at all times."""

from dataclasses import dataclass

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.chain._cell_test import MAX_CELLS, Records, cell_test, quantile_breaks
from pymarkovnp.chain._chain import Chain
from pymarkovnp.chain._likelihood import fit_counts
from pymarkovnp.chain._pairs import Cells, Pairs

_CHANGES_PER_CELL = 8
_MOST_PERIODS = 6


@dataclass(frozen=True)
class Constancy:
    """One stratum's part of the test."""

    statistic: float
    df: int
    breaks: Array  # the times between periods
    observed: Array  # (periods, S, S)
    expected: Array


def constancy(chain: Chain, pairs: Pairs, periods: int | None) -> Constancy:
    """Fit one homogeneous chain, and compare its expected transitions with those seen, period by period."""
    if periods is None:
        changes = np.count_nonzero(pairs.origin != pairs.destination)
        periods = int(np.clip(changes / (_CHANGES_PER_CELL * chain.n_moves), 2, _MOST_PERIODS))
    periods = max(min(periods, MAX_CELLS // chain.n_states**2), 2)
    time = pairs.covariates[:, 0]
    # A piece of a spell weighs its length, which unlike the number of pieces does not depend on the jumps.
    breaks = quantile_breaks(time, pairs.gap if chain.exact.any() else pairs.weight, periods)
    pooled, cell = Cells.of(pairs.origin, pairs.destination, pairs.gap)
    theta = fit_counts(chain, pooled, np.bincount(cell)[None] * 1.0).theta
    cells, cell = Cells.of(pairs.origin, pairs.destination, pairs.gap, np.searchsorted(breaks, time))
    counts = np.bincount(cell) * 1.0
    records = Records(
        cells.origin, cells.destination, cells.gap, counts, counts, theta, np.zeros(len(cells), np.intp),
        np.ones((len(cells), 1)), lambda rows, _: cells.node[rows, None],
    )  # fmt: skip
    found = cell_test(chain, [records], len(breaks) + 1)
    observed, expected = found.observed.transpose(1, 0, 2), found.expected.transpose(1, 0, 2)
    if chain.exact.any():
        half = chain.n_states // 2
        observed, expected = observed[:, :half, half:], expected[:, :half, half:]
    return Constancy(found.statistic, found.df, breaks, observed, expected)
