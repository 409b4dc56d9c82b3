"""The χ² test that the transition law is the same at all times.

Periods are compared with each other, so misfit that they all share cancels. The statistic is then
scaled by the variation between subjects, or between stretches of a long record (Rao and Scott's
correction).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.estimate._pairs import MIN_CLUSTERS, Pairs
from pymarkovnp.inference._cell_test import MAX_CELLS, quantile_breaks
from pymarkovnp.inference._forms import rescaled_chi2
from pymarkovnp.models.inhomogeneous._pairs import real_states
from pymarkovnp.models.inhomogeneous._sample import TINY, as_shares
from pymarkovnp.models.inhomogeneous._trials import (
    LEAST_EXPECTED,
    Trials,
    compare_periods,
    dated_trials,
    gap_classes,
    visit_trials,
)

_CHANGES_PER_CELL = 8  # sets the automatic number of periods
_MOST_PERIODS = 6
_MOST_CLUSTERS = 1000  # more subjects are summed in groups
_STRETCHES = 20  # at least; few and long, so that they outlast the memory of a record
_STRETCHES_PER_PERIOD = 4
# A few records are taken for Markov chains unless a test at this level says otherwise.
_MEMORY_LEVEL = 0.005
_LEAST_INFLATION = 0.25  # a smaller scatter is too poorly known to divide by
_NO_OVERLAP = 1e-9  # an unevenness this small means that no two subjects bear on the same contrast


@dataclass(frozen=True)
class Constancy:
    """One stratum's part of the test."""

    statistic: float
    df: float
    breaks: Array  # the times between periods
    observed: Array  # (periods, S, S)
    expected: Array
    matched: bool  # whether only like gaps were compared


def constancy(chain: Chain, pairs: Pairs, periods: int | None, spells: bool) -> Constancy:
    """Compare the transitions of several periods. For `spells`, the chain and pairs are those of `fitted_chain`."""
    breaks = _period_breaks(chain, pairs, periods, spells)
    period = np.searchsorted(breaks, pairs.covariates[:, 0])
    n_periods = len(breaks) + 1
    trials, matched = _all_trials(chain, pairs, period, spells)
    cluster, by_subject = _clusters(pairs, n_periods)
    parts = [compare_periods(some, period, n_periods, cluster) for some in trials]

    size = real_states(chain, spells)
    observed, expected = np.zeros((2, n_periods, size, size))
    for some, part in zip(trials, parts, strict=True):
        observed[:, some.origin] += part.observed
        expected[:, some.origin] += part.expected
    terms = np.hstack([np.empty((cluster[-1] + 1, 0)), *(part.terms for part in parts)])
    if spells:
        exposure = np.bincount(period * size + pairs.origin, pairs.gap, n_periods * size)
        statistic, df = _deviance(observed, exposure.reshape(n_periods, size))
    else:
        statistic = float(sum(part.scores @ part.scores for part in parts))
        df = terms.shape[1]

    if df and terms.any():
        if by_subject:
            statistic = _between_subjects(statistic, df, terms)
        elif _remembers(trials, pairs):
            scatter = np.hstack([part.scatter for part in parts])
            statistic = _between_stretches(statistic, df, scatter, n_periods)
    return Constancy(statistic, df, breaks, observed, expected, matched)


def _period_breaks(chain: Chain, pairs: Pairs, periods: int | None, spells: bool) -> Array:
    """The times between periods that hold about equally much data."""
    if periods is None:
        changes = np.count_nonzero(pairs.origin != pairs.destination)
        periods = int(np.clip(changes / (_CHANGES_PER_CELL * chain.n_moves), 2, _MOST_PERIODS))
    periods = max(min(periods, MAX_CELLS // chain.n_states**2), 2)
    # A piece of a spell weighs its length, which unlike the number of pieces does not depend on the jumps.
    return quantile_breaks(pairs.covariates[:, 0], pairs.gap if spells else pairs.weight, periods)


def _all_trials(chain: Chain, pairs: Pairs, period: Array, spells: bool) -> tuple[list[Trials], bool]:
    """The trials from every state, and whether visits could be matched by their gaps."""
    trials = list(dated_trials(chain, pairs, spells))
    visits = np.flatnonzero(~chain.exact[pairs.destination])
    if spells or len(visits) == 0:
        return trials, True
    kind = gap_classes(pairs.gap[visits], period[visits])
    trials += visit_trials(chain, pairs, visits, np.zeros_like(visits) if kind is None else kind)
    return trials, kind is not None


def _clusters(pairs: Pairs, n_periods: int) -> tuple[Array, bool]:
    """Each pair's cluster, and whether those are subjects. With few subjects they are stretches of pairs."""
    subject = np.unique(pairs.subject, return_inverse=True)[1]
    n_subjects = subject[-1] + 1
    if n_subjects >= MIN_CLUSTERS:
        return subject * min(n_subjects, _MOST_CLUSTERS) // n_subjects, True
    n_stretches = max(_STRETCHES, _STRETCHES_PER_PERIOD * n_periods)
    return np.arange(len(pairs)) * n_stretches // len(pairs), False


def _between_subjects(statistic: float, df: int, terms: Array) -> float:
    """The χ² value whose tail is the statistic's, when its mean and variance are those that the subjects show."""
    products = terms.T @ terms
    own = np.sum(terms**2, axis=1)
    inflation = own.sum() / terms.shape[1]
    unevenness = (np.sum(products**2) - own @ own) / (inflation * own.sum())
    if unevenness < _NO_OVERLAP:
        return statistic / inflation
    pvalue = special.chdtrc(df / unevenness, statistic / inflation / unevenness)
    return float(special.chdtri(df, pvalue)) if pvalue > TINY else statistic / inflation


def _between_stretches(statistic: float, df: int, scatter: Array, n_periods: int) -> float:
    """The χ² value whose tail is that of the statistic's F ratio to the scatter of stretches within periods."""
    n_stretches, n_contrasts = scatter.shape
    freedom = max(n_stretches - n_periods, 1)
    inflation = np.sum(scatter**2) / n_contrasts * n_stretches / freedom
    return rescaled_chi2(statistic, df, max(inflation, _LEAST_INFLATION), freedom)


def _remembers(trials: Sequence[Trials], pairs: Pairs) -> bool:
    """Whether what follows a state plainly depends on its having just been entered, as in no Markov chain."""
    moved = (pairs.origin != pairs.destination)[:-1] & (np.diff(pairs.subject) == 0)
    just_entered = np.append(0, moved)
    one_cluster = np.zeros(len(pairs), np.intp)
    scores = np.hstack([compare_periods(some, just_entered, 2, one_cluster).scores for some in trials])
    return bool(len(scores) and special.chdtrc(len(scores), scores @ scores) < _MEMORY_LEVEL)


def _deviance(observed: Array, exposure: Array) -> tuple[float, int]:
    """The likelihood ratio of one rate for each move against one for each period, with Williams' correction.

    For spells Pearson's form rejects too often, because a short exposure makes a small expected
    count.
    """
    share = as_shares(exposure, axis=0)
    statistic = 0.0
    df = 0
    for origin in np.flatnonzero(np.count_nonzero(share, axis=0) > 1):
        held = share[:, origin] > 0
        n_periods = int(held.sum())
        moves = observed[held, origin]
        least = LEAST_EXPECTED * n_periods
        common = moves.sum(axis=0) >= least
        for seen in [*moves.T[common], moves[:, ~common].sum(axis=1)]:  # rare moves count as one
            if (total := seen.sum()) >= least:
                deviance = 2 * special.rel_entr(seen, total * share[held, origin]).sum()
                williams = 1 + (n_periods + 1) / (6 * total)
                statistic += max(deviance, 0) / williams
                df += n_periods - 1
    return statistic, df
