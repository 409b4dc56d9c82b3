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
    Resampling,
    Slots,
    apply_weights,
    block_starts,
    dual_curves,
    replicates,
    state_curves,
)
from pymarkovnp.models.inhomogeneous._estimator import Smoother
from pymarkovnp.models.inhomogeneous._sample import Sample

Bounds = tuple[Array, Array]
_BAND_POINTS = 150
_UNDERSMOOTH = 0.6  # gives a local linear fit about the variance of a local quadratic one


@dataclass(frozen=True)
class Level:
    """What an interval promises."""

    alpha: float
    simultaneous: bool


def critical_values(deviations: Array, times: Array, level: Level, rng: np.random.Generator) -> Array:
    """A critical value for each curve of (draws, times, ...) independent errors of mean 0."""
    shape = deviations.shape[2:]
    if not level.simultaneous:
        return np.full(shape, normal_critical(level.alpha))
    kept = np.argsort(times)[np.unique(np.linspace(0, len(times) - 1, _BAND_POINTS).round().astype(int))]
    curves = np.nan_to_num(deviations[:, kept]).reshape(len(deviations), len(kept), -1)
    if shape[-1] == 2:  # the two states' curves are mirror images, and share a band
        curves = curves[:, :, ::2]
    found = [band_critical(curve.T @ curve, level.alpha, rng) for curve in np.moveaxis(curves, 2, 0)]
    return np.repeat(found, 2 if shape[-1] == 2 else 1).reshape(shape)


def student(critical: Array, changes: float, n_subjects: int) -> Array:
    """Allow for the noise in a variance that rests on this many changes of state, or subjects."""
    return -special.stdtrit(max(changes, n_subjects - 1, 3), special.ndtr(-critical))


def _bootstrap_critical(
    deviations: Array, times: Array, visits: Sample, blocks: int, level: Level, options: Resampling
) -> Array:
    critical = critical_values(deviations, times, level, options.rng)
    return student(critical, 2 * visits.changes / blocks, visits.n_subjects)


def _percentiles(draws: Array, alpha: float) -> Bounds:
    """Quantiles over the first axis, of the replicates that have an answer."""
    ordered, count = np.sort(draws, axis=0), np.sum(~np.isnan(draws), axis=0)
    bounds = []
    for share in (alpha / 2, 1 - alpha / 2):
        place = share * np.maximum(count - 1, 0)[None]
        low, high = (np.take_along_axis(ordered, f(place).astype(np.intp), axis=0)[0] for f in (np.floor, np.ceil))
        bounds.append(low + (high - low) * (place[0] % 1))
    return bounds[0], bounds[1]


def _with_errors(interval: Callable[[Resampling], tuple[Array, Array, Array]], options: Resampling) -> Bounds:
    """The interval, stretched to hold what it would be if states were misrecorded at the error rate.

    `interval` returns the bounds and the mean of the replicates.
    """
    lower, upper, mean = interval(replace(options, error_rate=0.0))
    if options.error_rate > 0:
        low, high, moved = interval(options)
        lower, upper = np.fmin(lower, low + moved - mean), np.fmax(upper, high + moved - mean)
    return np.clip(lower, 0, 1), np.clip(upper, 0, 1)


def _subject_variance(visits: Sample, slots: Slots, weights: Array, centre: Array) -> Array:
    """(points, S): the sandwich variance over subjects, which does not rest on the Markov property."""
    count, variance = visits.n_subjects, np.zeros_like(centre)

    def owned(rows: Array | slice) -> sparse.csr_array:
        where = visits.subject[rows], slots.slot[rows]
        return sparse.csr_array((np.ones(len(where[0])), where), shape=(count, len(slots.time)))

    every, step = owned(slice(None)), max(2**21 // count, 1)
    for state in np.flatnonzero(visits.seen):
        held = owned(visits.state == state)
        for start in range(0, len(weights), step):
            part = slice(start, start + step)
            errors = held @ weights[part].T - (every @ weights[part].T) * centre[part, state]
            variance[part, state] = np.sum(errors**2, axis=0)
    return variance


def state_bounds(sample: Sample, times: Array, smoother: Smoother, level: Level, options: Resampling) -> Bounds:
    """(times, S) bounds for the state probabilities.

    They are Wilson's, about a local quadratic fit, at the effective sample size that the bootstrap finds.
    """
    visits = sample.visits
    check_memory(4 * options.n_boot * len(times) * sample.n_states, "This bootstrap", "Use fewer times or replicates.")
    slots, starts = Slots.of(visits, smoother), block_starts(visits, smoother, options)
    if options.percentile:
        batches = replicates(visits, slots, starts, options)
        curves = [state_curves(counts, slots, times, smoother, visits.seen) for counts in batches]
        return _percentiles(np.concatenate(curves), level.alpha)
    weights = slots.weights(times, replace(smoother, ridge=0.0), 2)
    centre, squares = np.clip(apply_weights(slots.counts, weights)[0], 0, 1), weights**2 * slots.size
    ceiling = np.full(centre.shape, np.inf)
    if visits.n_subjects >= MIN_CLUSTERS:
        share = apply_weights(slots.counts, weights**2)[0] / squares.sum(axis=1, keepdims=True)
        sandwich, shape = _subject_variance(visits, slots, weights, centre), share * (1 - share)
        ceiling = np.where((shape > 1e-9) & (sandwich > 1e-18), shape / np.maximum(sandwich, 1e-18), np.inf)

    def interval(options: Resampling) -> tuple[Array, Array, Array]:
        curves, total = [], np.zeros(slots.counts.shape[1:])
        for counts in replicates(visits, slots, starts, options):
            curves.append(apply_weights(counts, weights))
            total += counts.sum(axis=0)
        draws, chance = np.concatenate(curves), total / options.n_boot / slots.size
        variance, independent = draws.var(axis=0), squares @ (chance * (1 - chance)).T
        varied = (independent > 1e-12 * squares.sum(axis=1, keepdims=True)) & (visits.changes + visits.n_subjects > 1)
        inflation = np.where(varied, np.maximum(variance / np.where(varied, independent, 1), 1e-3), 0)
        # A state that the replicates never vary borrows the strongest dependence; failing that, the greatest.
        strongest = np.where(varied.any(axis=1), inflation.max(axis=1), np.inf)[:, None]
        size = 1 / np.where(varied, inflation, strongest) / squares.sum(axis=1, keepdims=True)
        size = np.where(size == 0, np.minimum(1 / squares.sum(axis=1, keepdims=True), visits.n_subjects), size)
        mean = draws.mean(axis=0)
        critical = _bootstrap_critical(draws - mean, times, visits, len(starts) + 1, level, options)
        return *wilson_interval(centre, np.minimum(size, ceiling), critical), mean

    return _with_errors(interval, options)


def dual_bounds(
    sample: Sample, start: float, times: Array, single: Smoother, pair: Smoother, level: Level, options: Resampling
) -> Bounds:
    """(times, S, S) bounds for the dual-state transition probabilities, about an undersmoothed estimate."""
    visits = sample.visits
    check_memory(
        4 * options.n_boot * len(times) * sample.n_states**2, "This bootstrap", "Use fewer times or replicates."
    )
    starts = block_starts(visits, single, options)
    if not options.percentile:
        single = pair = replace(pair, bandwidth=_UNDERSMOOTH * pair.bandwidth, link="identity", taper=0.0)
    slots = Slots.of(visits, single if single.bandwidth < pair.bandwidth else pair, by_subject=True)

    def estimate(counts: Array) -> Array:
        return dual_curves(counts, slots, start, times, single, pair, visits.seen)

    def resample(options: Resampling) -> Array:
        return np.concatenate([estimate(counts) for counts in replicates(visits, slots, starts, options)])

    if options.percentile:
        return _percentiles(resample(options), level.alpha)
    centre = estimate(slots.counts)[0]

    def interval(options: Resampling) -> tuple[Array, Array, Array]:
        draws = resample(options)
        count = np.maximum(np.sum(~np.isnan(draws), axis=0), 1)
        mean = np.nansum(draws, axis=0) / count
        variance = np.nansum((draws - mean) ** 2, axis=0) / count
        size = np.where(variance > 1e-18, mean * (1 - mean) / np.maximum(variance, 1e-18), np.inf)
        least = size.min(axis=2, keepdims=True)
        size = np.where(np.isfinite(size), size, np.where(np.isfinite(least), least, 1))
        critical = _bootstrap_critical(draws - mean, times, visits, len(starts) + 1, level, options)
        lower, upper = wilson_interval(centre, np.maximum(size, 1e-9), critical)
        return np.where(np.isnan(centre), 0, lower), np.where(np.isnan(centre), 1, upper), mean

    return _with_errors(interval, options)
