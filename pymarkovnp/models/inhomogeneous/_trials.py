"""Compare groups of pairs, such as periods, among those that start in one state and have about one gap.

This is the Cochran-Mantel-Haenszel comparison, so misfit that all the groups share cancels.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymarkovnp._groups import combine, sum_by
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.estimate._pairs import Pairs
from pymarkovnp.inference._cell_test import quantile_breaks
from pymarkovnp.models.inhomogeneous._pairs import homogeneous_fit, real_states
from pymarkovnp.models.inhomogeneous._sample import TINY, as_shares, cut, ends_run

LEAST_EXPECTED = 4  # a smaller count is pooled with others
_GAP_CLASSES = 5
_HAZARD_CLASSES = 20  # of the time since the last visit; no fitted chain smooths these, so they are finer
_LEAST_OVERLAP = 0.5  # of the information on the periods, which must survive matching the gaps
# A contrast with less than this share of its cells' variance is all but fixed.
_LEAST_VARIANCE = 0.05
_NO_VARIANCE = 1e-12
_MOST_LEVERAGE = 0.9


@dataclass(frozen=True)
class Trials:
    """Visits after one state, each with one outcome; or else stretches of time at risk of dated events."""

    origin: int
    pair: Array
    kind: Array  # only trials of one kind are compared
    outcome: Array  # (trials, S)
    fitted: Array  # (trials, S): what a homogeneous chain expects of a visit; 0 for dated events
    exposure: Array
    dated: bool


@dataclass(frozen=True)
class PeriodContrasts:
    """The periods' contrasts for some trials, standardised to be independent and N(0, 1) in a Markov chain."""

    scores: Array  # (contrasts,)
    terms: Array  # (clusters, contrasts): each one's part, enlarged by what centring took from it
    scatter: Array  # the same, of the residuals about each period's own mean
    observed: Array  # (periods, S)
    expected: Array


def _centred(values: Array, exposure: Array, group: Array) -> Array:
    """Rows less what their group's mean gives for their exposure."""
    totals = np.bincount(group, exposure)
    means = sum_by(group, values, len(totals)) / np.maximum(totals, TINY)[:, None]
    return values - exposure[:, None] * means[group]


def gap_classes(gap: Array, period: Array) -> Array | None:
    """Each visit's class of gap; None if the gaps change so much over time that few could be compared."""
    ones = np.ones(len(gap))
    kind = np.searchsorted(quantile_breaks(gap, ones, _GAP_CLASSES), gap)
    member = np.eye(period.max() + 1)[period]
    within = np.sum(_centred(member, ones, kind) ** 2)
    overall = np.sum(_centred(member, ones, np.zeros_like(kind)) ** 2)
    return kind if within >= _LEAST_OVERLAP * overall else None


def visit_trials(chain: Chain, pairs: Pairs, visits: Array, kind: Array) -> Iterator[Trials]:
    """The states found at visits, given that no dated entry came first."""
    theta = homogeneous_fit(chain, pairs)[None]
    for origin in np.intersect1d(chain.source, pairs.origin[visits]):
        here = pairs.origin[visits] == origin
        rows = visits[here]
        gaps, position = np.unique(pairs.gap[rows], return_inverse=True)
        chance = chain.rows(theta, np.zeros(len(gaps), np.intp), np.full(len(gaps), origin), gaps)[0]
        fitted = as_shares(chance * ~chain.exact, axis=1)[position]
        outcome = np.eye(chain.n_states)[pairs.destination[rows]]
        yield Trials(origin, rows, kind[here], outcome, fitted, np.ones(len(rows)), dated=False)


def dated_trials(chain: Chain, pairs: Pairs, spells: bool) -> Iterator[Trials]:
    """The jumps that end pieces of spells; or dated entries, compared at like times since the last visit."""
    size = real_states(chain, spells)
    dated = chain.exact[pairs.destination]
    for origin in np.intersect1d(chain.source, pairs.origin[dated]):
        rows = np.flatnonzero(pairs.origin == origin)
        gap = pairs.gap[rows]
        entries = gap[dated[rows]]
        breaks = quantile_breaks(entries, np.ones(len(entries)), 1 if spells else _HAZARD_CLASSES)
        edges = np.concatenate([[0], breaks, [gap.max()]])
        owner, kind, first, last = cut(np.zeros(len(rows)), gap, edges)
        pair = rows[owner]
        happened = ends_run(owner) & dated[pair]
        outcome = np.eye(size)[pairs.destination[pair] % size] * happened[:, None]
        yield Trials(origin, pair, kind, outcome, np.zeros_like(outcome), last - first, dated=True)


def _tested_cells(expected: Array, dated: bool) -> Array:
    """(cells, periods × S): each large cell, and the small ones of a period if they add up.

    A visit's likeliest outcome is left out, as the others fix it.
    """
    tested = np.ones(expected.shape, dtype=bool)
    if not dated:
        tested[:, expected.sum(axis=0).argmax()] = False
    large = tested & (expected >= LEAST_EXPECTED)
    pools = (np.eye(len(expected))[:, :, None] * (tested & ~large)).reshape(len(expected), -1)
    large_pools = pools[pools @ expected.ravel() >= LEAST_EXPECTED]
    return np.vstack([np.eye(expected.size)[large.ravel()], large_pools])


def _standard_contrasts(cells: Array, noise: Array, kind: Array, shares: Array) -> Array:
    """(periods × S, contrasts): uncorrelated combinations of the cells, with variance 1.

    The products of `noise` estimate a trial's covariance, and `shares` divides each kind among the
    periods.
    """
    own, common = np.zeros((2, cells.shape[1], cells.shape[1]))
    for code, share in enumerate(shares):
        of_kind = noise[kind == code]
        products = of_kind.T @ of_kind
        own += np.kron(np.diag(share), products)
        common += np.kron(np.outer(share, share), products)
    variance = np.sum((cells @ own) * cells, axis=1, keepdims=True)
    cells = cells / np.sqrt(np.maximum(variance, _NO_VARIANCE))
    values, vectors = np.linalg.eigh(cells @ (own - common) @ cells.T)
    kept = values > _LEAST_VARIANCE
    return cells.T @ vectors[:, kept] / np.sqrt(values[kept])


def compare_periods(trials: Trials, period: Array, n_periods: int, cluster: Array) -> PeriodContrasts:
    """Contrast the periods. `period` and the sorted `cluster` have an entry for each pair."""
    n_clusters = cluster[-1] + 1
    period = period[trials.pair]
    cluster = cluster[trials.pair]
    kind = np.unique(trials.kind, return_inverse=True)[1]
    residual = _centred(trials.outcome - trials.fitted, trials.exposure, kind)
    observed = sum_by(period, trials.outcome, n_periods)
    excess = sum_by(period, residual, n_periods)
    expected = observed - excess

    member = np.eye(n_periods)[period]
    shares = as_shares(sum_by(kind, member * trials.exposure[:, None], kind.max() + 1), axis=1)
    noise = trials.outcome if trials.dated else residual
    contrasts = _standard_contrasts(_tested_cells(expected, trials.dated), noise, kind, shares)

    def by_cluster(errors: Array) -> Array:
        parts = [sum_by(cluster, errors * side[:, None], n_clusters) for side in (member - shares[kind]).T]
        return np.hstack(parts) @ contrasts

    owner = combine([cluster, kind], len(kind))[0]
    leverage = np.bincount(owner, trials.exposure)[owner] / np.bincount(kind, trials.exposure)[kind]
    left_by_centring = np.sqrt(1 - np.minimum(leverage, _MOST_LEVERAGE))
    return PeriodContrasts(
        scores=excess.ravel() @ contrasts,
        terms=by_cluster(residual / left_by_centring[:, None]),
        scatter=by_cluster(_centred(residual, trials.exposure, period)),
        observed=observed,
        expected=np.maximum(expected, 0),
    )
