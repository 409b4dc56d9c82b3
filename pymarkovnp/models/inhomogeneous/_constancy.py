"""The χ² test that the transition law is the same at all times."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymarkovnp._types import Array
from pymarkovnp.chain._cell_test import MAX_CELLS, Records, cell_test, quantile_breaks
from pymarkovnp.chain._chain import Chain
from pymarkovnp.chain._likelihood import fit_counts
from pymarkovnp.chain._pairs import Cells, Pairs

_CHANGES_PER_CELL = 8
_LEAST_EXPECTED = 4
_MOST_PERIODS = 6


@dataclass(frozen=True)
class Constancy:
    """One stratum's part of the test."""

    statistic: float
    df: float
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
    if chain.exact.any():
        # A piece of a spell weighs its length, which unlike the number of pieces does not depend on the jumps.
        return _spell_constancy(pairs, chain.n_states // 2, quantile_breaks(time, pairs.gap, periods))
    breaks = quantile_breaks(time, pairs.weight, periods)
    pooled, cell = Cells.of(pairs.origin, pairs.destination, pairs.gap)
    theta = fit_counts(chain, pooled, np.bincount(cell)[None] * 1.0).theta
    cells, cell = Cells.of(pairs.origin, pairs.destination, pairs.gap, np.searchsorted(breaks, time))
    counts = np.bincount(cell) * 1.0
    records = Records(
        cells.origin, cells.destination, cells.gap, counts, counts, theta, np.zeros(len(cells), np.intp),
        np.ones((len(cells), 1)), lambda rows, _: cells.node[rows, None],
    )  # fmt: skip
    found = cell_test(chain, [records], len(breaks) + 1)
    return Constancy(found.statistic, found.df, breaks, *np.transpose([found.observed, found.expected], (0, 2, 1, 3)))


def _spell_constancy(pairs: Pairs, size: int, breaks: Array) -> Constancy:
    """The likelihood ratio of one rate for each move against one for each period, with Williams' correction.

    Pearson's form rejects too often here, because a short exposure makes a small expected count.
    """
    count = len(breaks) + 1
    row = np.searchsorted(breaks, pairs.covariates[:, 0]) * size + pairs.origin
    jumps = pairs.destination >= size
    observed = np.bincount((row * size + pairs.destination - size)[jumps], minlength=count * size**2)
    observed = observed.reshape(count, size, size)
    exposure = np.bincount(row, pairs.gap, count * size).reshape(count, size)
    share = exposure / np.maximum(exposure.sum(axis=0), 1e-300)
    statistic, df = 0.0, 0
    for origin in np.flatnonzero(np.count_nonzero(share, axis=0) > 1):
        held = share[:, origin] > 0
        moves, periods = observed[held, origin], int(held.sum())
        common = moves.sum(axis=0) >= _LEAST_EXPECTED * periods
        for seen in [*moves.T[common], moves[:, ~common].sum(axis=1)]:  # rare moves count as one
            if (total := seen.sum()) >= _LEAST_EXPECTED * periods:
                deviance = 2 * special.rel_entr(seen, total * share[held, origin]).sum()
                statistic += max(deviance, 0) / (1 + (periods + 1) / (6 * total))
                df += periods - 1
    return Constancy(statistic, df, breaks, observed, share[:, :, None] * observed.sum(axis=0))
