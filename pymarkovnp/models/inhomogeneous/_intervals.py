"""Intervals and bands for the paper's estimators, from the blockwise bootstrap."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, special

from pymarkovnp._checks import check_memory
from pymarkovnp._types import Array
from pymarkovnp.estimate._pairs import MIN_CLUSTERS
from pymarkovnp.inference._bands import band_critical, normal_critical, wilson_interval
from pymarkovnp.models.inhomogeneous._bootstrap import (
    BATCH,
    Resampling,
    Slots,
    apply_weights,
    block_starts,
    dual_curves,
    replicates,
    state_curves,
)
from pymarkovnp.models.inhomogeneous._estimator import TimeSmoother
from pymarkovnp.models.inhomogeneous._sample import Sample

Bounds = tuple[Array, Array]
_BAND_POINTS = 150  # the most times at which a band's critical value is simulated
_LEAST_DF = 3
_LEAST_INFLATION = 1e-3  # of the variance of independent observations
_LEAST_SIZE = 1e-9  # an effective sample size that gives an interval of all but [0, 1]
_NO_SPREAD = 1e-9  # p (1 - p) of a state that is absent, or always present
_NO_RELATIVE_VARIANCE = 1e-12
_NO_VARIANCE = 1e-18
_UNDERSMOOTH = 0.6  # gives a local linear fit about the variance of a local quadratic one


@dataclass(frozen=True)
class Confidence:
    """What an interval promises."""

    alpha: float
    simultaneous: bool


def critical_values(deviations: Array, times: Array, confidence: Confidence, rng: np.random.Generator) -> Array:
    """A critical value for each curve of (draws, times, ...) independent errors of mean 0."""
    shape = deviations.shape[2:]
    if not confidence.simultaneous:
        return np.full(shape, normal_critical(confidence.alpha))
    ranks = np.unique(np.linspace(0, len(times) - 1, _BAND_POINTS).round().astype(int))
    kept = np.argsort(times)[ranks]
    curves = np.nan_to_num(deviations[:, kept]).reshape(len(deviations), len(kept), -1)
    # The curves of two states are mirror images, and share a band.
    sharing = 2 if shape[-1] == 2 else 1
    curves = curves[:, :, ::sharing]
    found = [band_critical(curve.T @ curve, confidence.alpha, rng) for curve in np.moveaxis(curves, 2, 0)]
    return np.repeat(found, sharing).reshape(shape)


def student(critical: Array, changes: float, n_subjects: int) -> Array:
    """Allow for the noise in a variance that rests on this many changes of state, or subjects."""
    return -special.stdtrit(max(changes, n_subjects - 1, _LEAST_DF), special.ndtr(-critical))


def _bootstrap_critical(
    deviations: Array, times: Array, visits: Sample, blocks: int, confidence: Confidence, options: Resampling
) -> Array:
    critical = critical_values(deviations, times, confidence, options.rng)
    return student(critical, 2 * visits.changes / blocks, visits.n_subjects)


def _percentiles(draws: Array, alpha: float) -> Bounds:
    """Quantiles over the first axis, of the replicates that have an answer."""
    ordered = np.sort(draws, axis=0)
    last = np.maximum(np.sum(~np.isnan(draws), axis=0) - 1, 0)

    def ranked(rank: Array) -> Array:
        return np.take_along_axis(ordered, rank.astype(np.intp)[None], axis=0)[0]

    def quantile(share: float) -> Array:
        place = share * last
        low = ranked(np.floor(place))
        return low + (ranked(np.ceil(place)) - low) * (place % 1)

    return quantile(alpha / 2), quantile(1 - alpha / 2)


def _check_bootstrap(options: Resampling, n_estimates: int) -> None:
    check_memory(4 * options.n_boot * n_estimates, "This bootstrap", "Use fewer times or replicates.")


def _with_errors(interval: Callable[[Resampling], tuple[Array, Array, Array]], options: Resampling) -> Bounds:
    """The interval, stretched to hold what it would be if states were misrecorded at the error rate.

    `interval` returns the bounds and the mean of the replicates.
    """
    lower, upper, mean = interval(replace(options, error_rate=0.0))
    if options.error_rate > 0:
        low, high, moved = interval(options)
        lower = np.fmin(lower, low + moved - mean)
        upper = np.fmax(upper, high + moved - mean)
    return np.clip(lower, 0, 1), np.clip(upper, 0, 1)


def _subject_variance(visits: Sample, slots: Slots, weights: Array, centre: Array) -> Array:
    """(points, S): the sandwich variance over subjects, which does not rest on the Markov property."""
    count = visits.n_subjects
    variance = np.zeros_like(centre)

    def owned(rows: Array | slice) -> sparse.csr_array:
        where = visits.subject[rows], slots.slot[rows]
        return sparse.csr_array((np.ones(len(where[0])), where), shape=(count, len(slots.time)))

    every = owned(slice(None))
    step = max(BATCH // count, 1)
    for state in np.flatnonzero(visits.seen):
        held = owned(visits.state == state)
        for start in range(0, len(weights), step):
            part = slice(start, start + step)
            errors = held @ weights[part].T - (every @ weights[part].T) * centre[part, state]
            variance[part, state] = np.sum(errors**2, axis=0)
    return variance


def _size_between_subjects(visits: Sample, slots: Slots, weights: Array, centre: Array) -> Array:
    """(points, S): the effective sample size that the sandwich allows; infinite where it cannot tell."""
    if visits.n_subjects < MIN_CLUSTERS:
        return np.full(centre.shape, np.inf)
    squares = weights**2
    share = apply_weights(slots.counts, squares)[0] / (squares * slots.size).sum(axis=1, keepdims=True)
    spread = share * (1 - share)
    sandwich = _subject_variance(visits, slots, weights, centre)
    known = (spread > _NO_SPREAD) & (sandwich > _NO_VARIANCE)
    return np.where(known, spread / np.maximum(sandwich, _NO_VARIANCE), np.inf)


def _size_in_replicates(visits: Sample, squares: Array, chance: Array, variance: Array) -> Array:
    """(points, S): the effective sample size that gives the replicates' `variance`.

    `squares` holds the (points, slots) sums of squared weights, and `chance` the replicates' (S,
    slots) means.
    """
    total = squares.sum(axis=1, keepdims=True)
    independent = squares @ (chance * (1 - chance)).T
    can_vary = visits.changes + visits.n_subjects > 1
    varied = (independent > _NO_RELATIVE_VARIANCE * total) & can_vary
    ratio = variance / np.where(varied, independent, 1)
    inflation = np.where(varied, np.maximum(ratio, _LEAST_INFLATION), 0)
    # A state that the replicates never vary borrows the strongest dependence. Failing that, a subject counts once.
    strongest = np.where(varied.any(axis=1), inflation.max(axis=1), np.inf)[:, None]
    size = 1 / np.where(varied, inflation, strongest) / total
    return np.where(size == 0, np.minimum(1 / total, visits.n_subjects), size)


def state_bounds(
    sample: Sample, times: Array, smoother: TimeSmoother, confidence: Confidence, options: Resampling
) -> Bounds:
    """(times, S) bounds for the state probabilities.

    They are Wilson's, about a local quadratic fit, at the effective sample size that the bootstrap
    finds.
    """
    visits = sample.visits
    _check_bootstrap(options, len(times) * sample.n_states)
    slots = Slots.of(visits, smoother)
    starts = block_starts(visits, smoother, options)
    if options.percentile:
        batches = replicates(visits, slots, starts, options)
        curves = [state_curves(counts, slots, times, smoother, visits.seen) for counts in batches]
        return _percentiles(np.concatenate(curves), confidence.alpha)
    weights = slots.weights(times, replace(smoother, ridge=0.0), 2)
    centre = np.clip(apply_weights(slots.counts, weights)[0], 0, 1)
    squares = weights**2 * slots.size
    ceiling = _size_between_subjects(visits, slots, weights, centre)

    def interval(options: Resampling) -> tuple[Array, Array, Array]:
        curves = []
        total = np.zeros(slots.counts.shape[1:])
        for counts in replicates(visits, slots, starts, options):
            curves.append(apply_weights(counts, weights))
            total += counts.sum(axis=0)
        draws = np.concatenate(curves)
        chance = total / options.n_boot / slots.size
        size = _size_in_replicates(visits, squares, chance, draws.var(axis=0))
        mean = draws.mean(axis=0)
        critical = _bootstrap_critical(draws - mean, times, visits, len(starts) + 1, confidence, options)
        return *wilson_interval(centre, np.minimum(size, ceiling), critical), mean

    return _with_errors(interval, options)


def dual_bounds(
    sample: Sample,
    start: float,
    times: Array,
    single: TimeSmoother,
    pair: TimeSmoother,
    confidence: Confidence,
    options: Resampling,
) -> Bounds:
    """(times, S, S) bounds for the dual-state transition probabilities, about an undersmoothed estimate."""
    visits = sample.visits
    _check_bootstrap(options, len(times) * sample.n_states**2)
    starts = block_starts(visits, single, options)
    if not options.percentile:
        single = pair = replace(pair, bandwidth=_UNDERSMOOTH * pair.bandwidth, link="identity", taper=0.0)
    slots = Slots.of(visits, single if single.bandwidth < pair.bandwidth else pair, by_subject=True)

    def estimate(counts: Array) -> Array:
        return dual_curves(counts, slots, start, times, single, pair, visits.seen)

    def resample(options: Resampling) -> Array:
        return np.concatenate([estimate(counts) for counts in replicates(visits, slots, starts, options)])

    if options.percentile:
        return _percentiles(resample(options), confidence.alpha)
    centre = estimate(slots.counts)[0]

    def interval(options: Resampling) -> tuple[Array, Array, Array]:
        draws = resample(options)
        count = np.maximum(np.sum(~np.isnan(draws), axis=0), 1)
        mean = np.nansum(draws, axis=0) / count
        variance = np.nansum((draws - mean) ** 2, axis=0) / count
        size = np.where(variance > _NO_VARIANCE, mean * (1 - mean) / np.maximum(variance, _NO_VARIANCE), np.inf)
        # An entry that never varies takes the least size in its row.
        least = size.min(axis=2, keepdims=True)
        size = np.where(np.isfinite(size), size, np.where(np.isfinite(least), least, 1))
        critical = _bootstrap_critical(draws - mean, times, visits, len(starts) + 1, confidence, options)
        lower, upper = wilson_interval(centre, np.maximum(size, _LEAST_SIZE), critical)
        return np.where(np.isnan(centre), 0, lower), np.where(np.isnan(centre), 1, upper), mean

    return _with_errors(interval, options)
