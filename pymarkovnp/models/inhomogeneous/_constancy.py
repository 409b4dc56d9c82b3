"""The χ² test that the transition law is the same at all times.

Periods are compared with each other, among pairs that start in one state and have about one gap, as in the
Cochran-Mantel-Haenszel test. Misfit that all periods share thus cancels. The statistic is then scaled by the
variation between subjects, or between stretches of a long record (Rao and Scott's correction).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from pymarkovnp._groups import combine
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.estimate._pairs import MIN_CLUSTERS, Pairs
from pymarkovnp.inference._cell_test import MAX_CELLS, quantile_breaks
from pymarkovnp.inference._forms import rescaled_chi2
from pymarkovnp.models.inhomogeneous._pairs import homogeneous_fit
from pymarkovnp.models.inhomogeneous._sample import cut

_CHANGES_PER_CELL = 8
_LEAST_EXPECTED = 4
_MOST_PERIODS = 6
_GAP_CLASSES = 5
_HAZARD_CLASSES = 20  # of the time since the last visit; no fitted chain smooths these, so they are finer
_LEAST_OVERLAP = 0.5  # of the information on the periods, which must survive matching the gaps
_LEAST_VARIANCE = 0.05  # a contrast with less than this share of its cells' variance is all but fixed
_MOST_LEVERAGE = 0.9
_MOST_CLUSTERS = 1000  # more subjects are summed in groups
_STRETCHES = 20  # at least; few and long, so that they outlast the memory of a record
_STRETCHES_PER_PERIOD = 4
_MEMORY_LEVEL = 0.005  # a few records are taken for Markov chains unless a test at this level says otherwise
_LEAST_INFLATION = 0.25  # a smaller scatter is too poorly known to divide by


@dataclass(frozen=True)
class Constancy:
    """One stratum's part of the test."""

    statistic: float
    df: float
    breaks: Array  # the times between periods
    observed: Array  # (periods, S, S)
    expected: Array
    matched: bool  # whether only like gaps were compared


@dataclass(frozen=True)
class _Trials:
    """Visits after one state, each with one outcome; or else stretches of time at risk of dated events."""

    origin: int
    pair: Array
    kind: Array  # only trials of one kind are compared
    outcome: Array  # (trials, S)
    fitted: Array  # (trials, S): what a homogeneous chain expects of a visit; 0 for dated events
    exposure: Array
    dated: bool


@dataclass(frozen=True)
class _Comparison:
    """The periods' contrasts for some trials, standardised to be independent and N(0, 1) in a Markov chain."""

    scores: Array  # (contrasts,)
    terms: Array  # (clusters, contrasts): each one's part, enlarged by what centring took from it
    scatter: Array  # the same, of the residuals about each period's own mean
    observed: Array  # (periods, S)
    expected: Array


def _sums(group: Array, values: Array, size: int) -> Array:
    """Sum the rows of `values` in each of `size` groups."""
    rows = np.arange(len(group))
    return sparse.csr_array((np.ones(len(group)), (group, rows)), (size, len(group))) @ values


def _centred(values: Array, exposure: Array, group: Array) -> Array:
    """Rows less what their group's mean gives for their exposure."""
    totals = np.bincount(group, exposure)
    means = _sums(group, values, len(totals)) / np.maximum(totals, 1e-300)[:, None]
    return values - exposure[:, None] * means[group]


def _gap_classes(pairs: Pairs, visits: Array, period: Array) -> Array | None:
    """Each visit's class of gap; None if the gaps change so much over time that few could be compared."""
    gap, period = pairs.gap[visits], period[visits]
    kind = np.searchsorted(quantile_breaks(gap, np.ones(len(gap)), _GAP_CLASSES), gap)
    member, ones = np.eye(period.max() + 1)[period], np.ones(len(gap))
    within, overall = (np.sum(_centred(member, ones, group) ** 2) for group in (kind, np.zeros_like(kind)))
    return kind if within >= _LEAST_OVERLAP * overall else None


def _visit_trials(chain: Chain, pairs: Pairs, visits: Array, kind: Array) -> Iterator[_Trials]:
    """The states found at visits, given that no dated entry came first."""
    theta = homogeneous_fit(chain, pairs)[None]
    for origin in np.intersect1d(chain.source, pairs.origin[visits]):
        here = pairs.origin[visits] == origin
        rows = visits[here]
        gaps, position = np.unique(pairs.gap[rows], return_inverse=True)
        chance = chain.rows(theta, np.zeros(len(gaps), np.intp), np.full(len(gaps), origin), gaps)[0] * ~chain.exact
        chance /= np.maximum(chance.sum(axis=1, keepdims=True), 1e-300)
        outcome = np.eye(chain.n_states)[pairs.destination[rows]]
        yield _Trials(origin, rows, kind[here], outcome, chance[position], np.ones(len(rows)), False)


def _dated_trials(chain: Chain, pairs: Pairs, spells: bool) -> Iterator[_Trials]:
    """The jumps that end pieces of spells; or dated entries, compared at like times since the last visit."""
    size = chain.n_states // 2 if spells else chain.n_states
    dated = chain.exact[pairs.destination]
    for origin in np.intersect1d(chain.source, pairs.origin[dated]):
        rows = np.flatnonzero(pairs.origin == origin)
        gap, entries = pairs.gap[rows], pairs.gap[rows[dated[rows]]]
        breaks = quantile_breaks(entries, np.ones(len(entries)), 1 if spells else _HAZARD_CLASSES)
        owner, kind, first, last = cut(np.zeros(len(rows)), gap, np.concatenate([[0], breaks, [gap.max()]]))
        ends = np.append(np.diff(owner) > 0, True) & dated[rows[owner]]
        outcome = np.eye(size)[pairs.destination[rows[owner]] % size] * ends[:, None]
        yield _Trials(origin, rows[owner], kind, outcome, np.zeros_like(outcome), last - first, True)


def _cells(expected: Array, dated: bool) -> Array:
    """(cells, periods × S): each large cell, and the small ones of a period if they add up.

    A visit's likeliest outcome is left out, as the others fix it.
    """
    tested = np.ones(expected.shape, dtype=bool)
    if not dated:
        tested[:, expected.sum(axis=0).argmax()] = False
    large = tested & (expected >= _LEAST_EXPECTED)
    pools = (np.eye(len(expected))[:, :, None] * (tested & ~large)).reshape(len(expected), -1)
    return np.vstack([np.eye(expected.size)[large.ravel()], pools[pools @ expected.ravel() >= _LEAST_EXPECTED]])


def _compare(trials: _Trials, period: Array, n_periods: int, cluster: Array) -> _Comparison:
    n_clusters, period, cluster = cluster[-1] + 1, period[trials.pair], cluster[trials.pair]
    kind = np.unique(trials.kind, return_inverse=True)[1]
    residual = _centred(trials.outcome - trials.fitted, trials.exposure, kind)
    observed = _sums(period, trials.outcome, n_periods)
    expected = observed - _sums(period, residual, n_periods)

    member = np.eye(n_periods)[period]
    shares = _sums(kind, member * trials.exposure[:, None], kind.max() + 1)
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
    own, common = np.zeros((2, expected.size, expected.size))
    for code, share in enumerate(shares):
        noise = (trials.outcome if trials.dated else residual)[kind == code]
        own += np.kron(np.diag(share), noise.T @ noise)
        common += np.kron(np.outer(share, share), noise.T @ noise)
    cells = _cells(expected, trials.dated)
    cells /= np.sqrt(np.maximum(np.sum((cells @ own) * cells, axis=1, keepdims=True), 1e-12))
    values, vectors = np.linalg.eigh(cells @ (own - common) @ cells.T)
    kept = values > _LEAST_VARIANCE
    contrasts = cells.T @ vectors[:, kept] / np.sqrt(values[kept])

    def by_cluster(errors: Array) -> Array:
        parts = [_sums(cluster, errors * side[:, None], n_clusters) for side in (member - shares[kind]).T]
        return np.hstack(parts) @ contrasts

    scatter = by_cluster(_centred(residual, trials.exposure, period))
    owner = combine([cluster, kind], len(kind))[0]
    leverage = np.bincount(owner, trials.exposure)[owner] / np.bincount(kind, trials.exposure)[kind]
    terms = by_cluster(residual / (1 - np.minimum(leverage, _MOST_LEVERAGE))[:, None] ** 0.5)
    scores = _sums(period, residual, n_periods).ravel() @ contrasts
    return _Comparison(scores, terms, scatter, observed, np.maximum(expected, 0))


def _between_subjects(statistic: float, df: int, terms: Array) -> float:
    """The χ² value whose tail is the statistic's, when its mean and variance are those that the subjects show."""
    products = terms.T @ terms
    own = np.sum(terms**2, axis=1)
    inflation = own.sum() / terms.shape[1]
    unevenness = (np.sum(products**2) - own @ own) / (inflation * own.sum())
    if unevenness < 1e-9:  # no two subjects bear on the same contrast
        return statistic / inflation
    pvalue = special.chdtrc(df / unevenness, statistic / inflation / unevenness)
    return float(special.chdtri(df, pvalue)) if pvalue > 1e-300 else statistic / inflation


def _between_stretches(statistic: float, df: int, scatter: Array, n_periods: int) -> float:
    """The χ² value whose tail is that of the statistic's F ratio to the scatter of stretches within periods."""
    count, contrasts = scatter.shape
    freedom = count - n_periods
    inflation = max(np.sum(scatter**2) / contrasts * count / max(freedom, 1), _LEAST_INFLATION)
    return rescaled_chi2(statistic, df, inflation, max(freedom, 1))


def _remembers(trials: Sequence[_Trials], pairs: Pairs) -> bool:
    """Whether what follows a state plainly depends on its having just been entered, as in no Markov chain."""
    moved = (pairs.origin != pairs.destination)[:-1] & (np.diff(pairs.subject) == 0)
    group, cluster = np.append(0, moved), np.zeros(len(pairs), np.intp)
    scores = np.hstack([_compare(some, group, 2, cluster).scores for some in trials])
    return bool(len(scores) and special.chdtrc(len(scores), scores @ scores) < _MEMORY_LEVEL)


def _deviance(observed: Array, exposure: Array) -> tuple[float, int]:
    """The likelihood ratio of one rate for each move against one for each period, with Williams' correction.

    For spells Pearson's form rejects too often, because a short exposure makes a small expected count.
    """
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
    return statistic, df


def constancy(chain: Chain, pairs: Pairs, periods: int | None, spells: bool) -> Constancy:
    """Compare the transitions of several periods. For `spells`, the chain and pairs are those of `fitted_chain`."""
    changes = np.count_nonzero(pairs.origin != pairs.destination)
    if periods is None:
        periods = int(np.clip(changes / (_CHANGES_PER_CELL * chain.n_moves), 2, _MOST_PERIODS))
    periods = max(min(periods, MAX_CELLS // chain.n_states**2), 2)
    time = pairs.covariates[:, 0]
    # A piece of a spell weighs its length, which unlike the number of pieces does not depend on the jumps.
    breaks = quantile_breaks(time, pairs.gap if spells else pairs.weight, periods)
    period, periods = np.searchsorted(breaks, time), len(breaks) + 1

    trials, matched = list(_dated_trials(chain, pairs, spells)), True
    if not spells and len(visits := np.flatnonzero(~chain.exact[pairs.destination])):
        kind = _gap_classes(pairs, visits, period)
        matched = kind is not None
        trials += _visit_trials(chain, pairs, visits, np.zeros_like(visits) if kind is None else kind)
    subject = np.unique(pairs.subject, return_inverse=True)[1]
    many = subject[-1] + 1 >= MIN_CLUSTERS
    if many:
        cluster = subject * min(subject[-1] + 1, _MOST_CLUSTERS) // (subject[-1] + 1)
    else:
        cluster = np.arange(len(pairs)) * max(_STRETCHES, _STRETCHES_PER_PERIOD * periods) // len(pairs)
    parts = [_compare(some, period, periods, cluster) for some in trials]

    size = chain.n_states // 2 if spells else chain.n_states
    observed, expected = np.zeros((2, periods, size, size))
    for some, part in zip(trials, parts, strict=True):
        observed[:, some.origin] += part.observed
        expected[:, some.origin] += part.expected
    terms = np.hstack([np.empty((cluster[-1] + 1, 0)), *(part.terms for part in parts)])
    statistic, df = float(sum(part.scores @ part.scores for part in parts)), terms.shape[1]
    if spells:
        exposure = np.bincount(period * size + pairs.origin, pairs.gap, periods * size)
        statistic, df = _deviance(observed, exposure.reshape(periods, size))
    if df and terms.any() and many:
        statistic = _between_subjects(statistic, df, terms)
    elif df and terms.any() and _remembers(trials, pairs):
        statistic = _between_stretches(statistic, df, np.hstack([part.scatter for part in parts]), periods)
    return Constancy(statistic, df, breaks, observed, expected, matched)
