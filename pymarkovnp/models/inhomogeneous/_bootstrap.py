"""The blockwise Markov bootstrap (Hall & Bura, section 2.3), and the estimators on its replicates."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymarkovnp._checks import check_memory
from pymarkovnp._groups import combine
from pymarkovnp._progress import progress
from pymarkovnp._types import Array
from pymarkovnp.models.inhomogeneous._estimator import (
    TimeSmoother,
    dual_matrices,
    intercept_weights,
    plane_weights,
    to_simplex,
)
from pymarkovnp.models.inhomogeneous._links import fit_link
from pymarkovnp.models.inhomogeneous._sample import OFF_ROUND, Sample

BATCH = 2**21  # numbers held at once
_EXACT_TIMES = 500  # more observations than this are binned
_BINS_PER_DEVIATION = 16
_LEAST_DEVIATIONS = 8  # in the span; a wider kernel is binned as this one would be
_STEPS = 2**25  # steps of the chain between two updates of the progress bar
# With fewer, a first state is drawn from all the rows, and not from the first rows.
_LEAST_RECORDS = 10

# The automatic number of blocks.
_MOST_BLOCKS = 200
_DEVIATIONS_PER_BLOCK = 1.5
_CHANGES_PER_BLOCK = 40  # for each state but one
_PERCENTILE_ROWS = 14  # in a block, for percentile bands
_PERCENTILE_CHANGES = 5


@dataclass(frozen=True)
class Resampling:
    """The options of a bootstrap."""

    n_boot: int
    blocks: int | Array | None  # a number of blocks, the times at which new ones start, or None to choose
    error_rate: float
    rng: np.random.Generator
    percentile: bool = False


@dataclass(frozen=True, eq=False)
class Slots:
    """Groups of observations that share a weight: one time or a narrow bin, of one subject or of all."""

    slot: Array  # of each observation
    time: Array
    subject: Array
    size: Array
    counts: Array  # (1, S, slots): the data, laid out as a replicate is

    @classmethod
    def of(cls, visits: Sample, smoother: TimeSmoother, by_subject: bool = False) -> "Slots":
        """Group a sample's observations."""
        key = visits.time
        if len(key) > _EXACT_TIMES:
            deviation = min(smoother.deviation, smoother.span / _LEAST_DEVIATIONS)
            width = deviation / _BINS_PER_DEVIATION * OFF_ROUND
            key = np.rint((key - visits.limits[0]) / width)
        slot, example = combine([visits.subject, key] if by_subject else [key], len(key))
        size = np.bincount(slot)
        time = np.bincount(slot, visits.time) / size
        subject = visits.subject[example] * by_subject
        counts = np.bincount(visits.state * len(size) + slot, minlength=visits.n_states * len(size))
        return cls(slot, time, subject, size, counts.reshape(1, -1, len(size)).astype(float))

    def weights(self, points: Array, smoother: TimeSmoother, degree: int) -> Array:
        """(points, slots): the weight of one observation in a local polynomial fit; NaN where there is none."""
        check_memory(5 * len(points) * len(self.time), f"Intervals at {len(points):,} times", "Use fewer times.")
        offset, kernel = smoother.weigh(self.time - points[:, None])
        sums = []
        term = kernel * self.size
        for _ in range(2 * degree + 1):
            sums.append(term.sum(axis=1))
            term *= offset
        powers = np.arange(degree + 1)
        gram = np.stack(sums, axis=1)[:, powers[:, None] + powers]
        row = intercept_weights(gram, smoother.ridge)
        return kernel * np.polynomial.polynomial.polyval(offset, row.T[:, :, None], tensor=False)

    def subject_moments(self, counts: Array, point: float, smoother: TimeSmoother) -> tuple[Array, Array]:
        """The (replicates, subjects, S, 2) moments of (replicates, S, slots) counts, and those of the times."""
        offset, kernel = smoother.weigh(self.time - point)
        terms = np.stack([kernel, kernel * offset, kernel * offset**2])
        totals = np.stack([np.bincount(self.subject, term * self.size) for term in terms], axis=1)
        flat = counts.reshape(-1, len(offset))
        if len(totals) == 1:
            return (flat @ terms[:2].T).reshape(len(counts), 1, -1, 2), totals
        near = np.flatnonzero(kernel > 0)
        column = 2 * self.subject[near]  # each subject has two, for the powers 0 and 1
        where = (np.tile(near, 2), np.concatenate([column, column + 1]))
        shape = (len(offset), 2 * len(totals))
        sums = flat @ sparse.csc_array((terms[:2, near].ravel(), where), shape=shape)
        return sums.reshape(len(counts), -1, len(totals), 2).transpose(0, 2, 1, 3), totals


def block_starts(visits: Sample, smoother: TimeSmoother, options: Resampling) -> Array:
    """The times at which the second and later blocks start. A number of blocks splits the rows evenly.

    Percentile bands trace the blocks themselves, and need short ones. The other intervals take from
    them only the strength of the dependence, which short blocks understate.
    """
    count = options.blocks
    size = len(visits.time)
    if isinstance(count, np.ndarray):
        return count
    if count is None:
        windows = visits.span / smoother.deviation
        if options.percentile:
            wanted = np.ceil(min(windows, size / _PERCENTILE_ROWS, visits.changes / _PERCENTILE_CHANGES))
        else:
            changes_needed = _CHANGES_PER_BLOCK * max(visits.seen.sum() - 1, 1)
            wanted = min(windows / _DEVIATIONS_PER_BLOCK, visits.changes / changes_needed)
        count = int(np.clip(wanted, 1, _MOST_BLOCKS))
    later = np.arange(1, min(count, size))
    length, longer = divmod(size, len(later) + 1)
    return np.unique(np.sort(visits.time)[later * length + np.minimum(later, longer)])


def block_chains(visits: Sample, block: Array, percentile: bool) -> Array:
    """(blocks, S + 1, S): each block's transition frequencies, and last the chances of a record's first state.

    A row without counts takes the whole sample's. Unless `percentile`, every row gets one such
    count, so that no block traps the chain, and a lone record starts at random rather than where it
    did.
    """
    size = visits.n_states
    count = int(block.max()) + 1
    check_memory(3 * count * size**2, f"A bootstrap with {count:,} blocks", "Use fewer blocks.")
    rows = np.flatnonzero(visits.joined)
    firsts = np.flatnonzero(visits.starts_record)
    tables = np.zeros((count, size + 1, size))
    flat = (block[rows] * (size + 1) + visits.state[rows]) * size + visits.state[rows + 1]
    tables += np.bincount(flat, minlength=tables.size).reshape(tables.shape)
    from_firsts = len(firsts) >= _LEAST_RECORDS or (percentile and len(firsts) == 1)
    starters = firsts if from_firsts else slice(None)
    openings = np.bincount(block[starters] * size + visits.state[starters], minlength=count * size)
    tables[:, size] = openings.reshape(count, size)

    pooled = tables.sum(axis=0)
    pooled[:size] += np.diag(pooled[:size].sum(axis=1) == 0)
    prior = tables.sum(axis=2, keepdims=True) == 0 if percentile else 1.0
    tables += prior * pooled / pooled.sum(axis=1, keepdims=True)
    return tables / tables.sum(axis=2, keepdims=True)


def _thresholds(chances: Array) -> Array:
    """The cumulative chances of all the states but the last, as one contiguous array."""
    return np.cumsum(chances, axis=-1)[..., :-1].copy()


def replicates(visits: Sample, slots: Slots, starts: Array, options: Resampling) -> Iterator[Array]:
    """Batches of (replicates, S, slots) counts of the states that the blockwise chain visits.

    With probability `error_rate`, a visit is recorded as one of the other states that occur.
    """
    from pymarkovnp.models.inhomogeneous._walk import walk

    block = np.searchsorted(starts, visits.time, side="right")
    totals = _thresholds(block_chains(visits, block, options.percentile))
    fresh = visits.starts_record
    # A step follows the block that it starts in.
    governing = np.where(fresh, block, np.roll(block, 1))
    size = visits.n_states
    others = int(visits.seen.sum()) - 1
    errors = np.zeros((0, size - 1))
    if options.error_rate > 0 and others > 0:
        recorded = np.where(np.eye(size), 1 - options.error_rate, visits.seen * options.error_rate / others)
        errors = _thresholds(recorded)
    step = max(min(BATCH // slots.counts.size, _STEPS // len(block)), 1)
    for done in progress(range(0, options.n_boot, step), "Bootstrap"):
        counts = np.zeros((min(step, options.n_boot - done), *slots.counts.shape[1:]))
        walk(totals, governing, fresh, slots.slot, options.rng, errors, counts)
        yield counts


def apply_weights(counts: Array, weights: Array) -> Array:
    """(replicates, points, S) weighted sums of (replicates, S, slots) counts."""
    sums = counts.reshape(-1, counts.shape[2]) @ weights.T
    return sums.reshape(len(counts), -1, len(weights)).transpose(0, 2, 1)


def state_curves(counts: Array, slots: Slots, points: Array, smoother: TimeSmoother, seen: Array) -> Array:
    """(replicates, points, S) estimates of the state probabilities."""
    weights = slots.weights(points, smoother, 1)
    values = apply_weights(counts, weights)
    if smoother.link != "identity":
        step = max(BATCH // (len(slots.time) * int(seen.sum()) ** 2), 1)
        for k in np.flatnonzero(~np.isnan(weights[:, 0])):
            offset, kernel = smoother.weigh(slots.time - points[k])
            for start in range(0, len(counts), step):
                rows = slice(start, start + step)
                weighted = counts[rows, seen] * kernel
                values[rows, k, seen] = fit_link(offset, weighted, smoother.link, smoother.ridge)
    return to_simplex(values, smoother.taper, seen)


def dual_curves(
    counts: Array, slots: Slots, start: float, times: Array, single: TimeSmoother, pair: TimeSmoother, seen: Array
) -> Array:
    """(replicates, times, S, S) dual-state estimates, from counts in slots that keep the subjects apart."""
    marginal = state_curves(counts, slots, np.array([start]), single, seen)[:, 0]
    first, first_totals = slots.subject_moments(counts, start, pair)
    matrices = []
    for time in times:
        second, totals = slots.subject_moments(counts, time, pair)
        row = plane_weights(first_totals, totals, pair.ridge)
        matrices.append(dual_matrices(first, second, row, marginal, pair, seen))
    return np.stack(matrices, axis=1)
