"""Choose the bandwidth of the state probabilities by cross-validation, corrected for serial dependence.

Leaving one observation out keeps its correlated neighbours in, and so rewards curves that follow
the noise. The criterion adds back twice the covariance between each observation and its prediction,
taking a record's observations j places apart to have correlation λ^j. Times are binned, which makes
every sum a convolution.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import fft

from pymarkovnp._types import Array
from pymarkovnp.estimate._bandwidths import bandwidth_ladder, smoothest_tie
from pymarkovnp.estimate._kernels import Kernel
from pymarkovnp.models.inhomogeneous._sample import Sample

# The bins of time.
_ROWS_PER_BIN = 4
_USUAL_BINS = (256, 8192)
_VAST_GAP = 4  # interquartile ranges of the times; a longer gap is shortened to this
_ON_GRID = 1e-5  # of a bin
_SPARE_BINS = 1.12731  # over one, and not round, so that the bins' edges miss round times
_FINEST_EXACT = 0.3  # bins: the least deviation of a kernel that they resolve, if no time was rounded
_FINEST_ROUNDED = 1.5
_LEAST_SPREAD = 1e-5  # the variance of a window's offsets, in bins², that determines a slope

# The dependence within a record.
_LEAST_VARIANCE = 1e-12
# The share of the mean variance in the variance at each time, which keeps that from 0.
_POOLING = 0.1
_NO_PERSISTENCE = 1e-3
_NO_CORRELATION = 0.005  # lags are followed until they have less
_LAG_CLASSES = 40
_MOST_PAIRS = 20_000  # at each lag
_GOLDEN_SECTION = 0.6180339887498949

# The search, over kernel deviations in units of the times' standard deviation.
_WIDE_RUNGS = (4, 2)  # all but a straight line, so two stand for them all
_TOP_RUNG = 1.4
_RUNG_RATIO = 0.8
_PILOT = 0.5
_ROWS_PER_PARAMETER = 6  # effective observations; the search stops at a fit with fewer
_MAX_LEVERAGE = 0.5
# Extra share of the fit's optimism to charge, which curbs the criterion's runs to tiny bandwidths.
_CAUTION = 0.2
_TIE = 0.5  # long-run variances: within this of the best, the smoother candidate wins


def _bin_times(time: Array, most: int) -> tuple[Array, float, bool]:
    """Each time's bin, the bins' width, and whether no rounding was needed. Vast gaps are shortened."""
    values, position = np.unique(time, return_inverse=True)
    low, high = np.percentile(values, [25, 75])
    gaps = np.minimum(np.diff(values), _VAST_GAP * (high - low))
    places = np.concatenate([[0], np.cumsum(gaps)])
    steps = places / gaps.min()
    exact = bool(steps[-1] < most and np.abs(steps - steps.round()).max() < _ON_GRID)
    width = gaps.min() if exact else places[-1] / (most - _SPARE_BINS)
    return np.rint(places / width).astype(np.intp)[position], float(width), exact


@dataclass(frozen=True)
class _BinnedFit:
    """A binned local linear fit. The weight of an observation d bins away is K(d) × (level + slope × d)."""

    chance: Array  # (S, occupied bins)
    level: Array
    slope: Array
    kernel: Array  # K(d), in the order of the transform


class _Criterion:
    """The corrected cross-validation of one stratum."""

    def __init__(self, sample: Sample, kernel: Kernel) -> None:
        self.sample = sample
        self.kernel = kernel
        most = int(np.clip(len(sample.time) // _ROWS_PER_BIN, *_USUAL_BINS))
        self.bin, self.width, exact = _bin_times(sample.time, most)
        self.spread = float(self.bin.std()) * self.width
        self.least = self.width * (_FINEST_EXACT if exact else _FINEST_ROUNDED)
        paired = sample.following >= 0
        if not exact and paired.any():  # finer detail reflects the schedule of the visits
            self.least = max(self.least, float(np.median(sample.gap[paired])) / 2)

        size = int(self.bin.max()) + 1
        counts = np.bincount(sample.state * size + self.bin, minlength=sample.n_states * size)
        counts = counts.reshape(-1, size)[sample.seen]
        self.occupied = np.flatnonzero(counts.any(axis=0))
        self.counts = counts[:, self.occupied]
        self.total = self.counts.sum(axis=0)

        self.length = fft.next_fast_len(2 * size, real=True)
        self.spectra = fft.rfft(counts, self.length)
        self.spectrum = self.spectra.sum(axis=0)
        self.offset = -fft.fftfreq(self.length, 1 / self.length)
        self.curves: dict[float, _BinnedFit] = {}

    def _squared_errors(self, chance: Array) -> Array:
        """(S, occupied bins): the sums of the squared differences between the states' indicators and `chance`."""
        return self.counts * (1 - 2 * chance) + self.total * chance**2

    def _convolve(self, spectra: Array) -> Array:
        return fft.irfft(spectra, self.length)[..., self.occupied]

    def curve(self, bandwidth: float) -> _BinnedFit:
        """The fit at the occupied bins."""
        if bandwidth not in self.curves:
            kernel = self.kernel.relative(self.offset * (self.width / bandwidth))
            waves = fft.rfft([kernel, kernel * self.offset, kernel * self.offset**2])
            mass, first, second = self._convolve(waves * self.spectrum)
            variance = second / mass - (first / mass) ** 2
            slope = np.where(variance > _LEAST_SPREAD, -first / mass**2 / np.maximum(variance, _LEAST_SPREAD), 0)
            level = (1 - slope * first) / mass
            plain, tilted = self._convolve(waves[:2, None] * self.spectra)
            self.curves[bandwidth] = _BinnedFit(level * plain + slope * tilted, level, slope, kernel)
        return self.curves[bandwidth]

    def learn_dependence(self, pilot: float) -> None:
        """Estimate the variances and λ about the fit at a pilot bandwidth."""
        sample = self.sample
        chance = np.clip(self.curve(pilot).chance, 0, 1)
        squares = self._squared_errors(chance)
        variances = np.maximum(squares.sum(axis=1) / self.total.sum(), _LEAST_VARIANCE)
        self.mean_variance = float(variances.sum())
        local_variance = np.sum(chance * (1 - chance), axis=0)
        self.variance = (1 - _POOLING) * local_variance + _POOLING * self.mean_variance

        # An indicator changes with probability 2 × variance × (1 - λ). One λ matches the states' summed
        # long-run variances.
        table = sample.table
        flips = (table.sum(axis=0) + table.sum(axis=1) - 2 * np.diag(table))[sample.seen]
        forgetting = np.minimum((flips + 1) / (table.sum() + 1) / (2 * variances), 1)
        inflation = float(variances @ (2 / forgetting - 1) / variances.sum())
        shared = self._shared_pairs((inflation - 1) / (inflation + 1))
        self.inflation = 1 + shared.sum() / self.total.sum()
        self.long_run = self.inflation * self.mean_variance
        pairs = fft.irfft(np.abs(self.spectrum) ** 2, self.length)
        self.correlation = shared / np.maximum(pairs, 1)

    def _shared_pairs(self, persistence: float) -> Array:
        """The summed correlations of distinct observations d bins apart. Long lags are thinned."""
        shared = np.zeros(self.length)
        size = len(self.bin)
        if persistence < _NO_PERSISTENCE:
            return shared
        record = np.cumsum(self.sample.starts_record)
        longest = min(np.log(_NO_CORRELATION) / np.log(persistence) + 2, np.bincount(record).max())
        edges = np.unique(np.geomspace(1, longest, _LAG_CLASSES).round().astype(int))
        for low, high in pairwise(edges):
            lag = (low + high - 1) // 2  # stands for the lags from low to high - 1
            rows = np.arange(size - lag) if size < _MOST_PAIRS else _scatter(size - lag, _MOST_PAIRS)
            same = rows[record[rows] == record[rows + lag]]
            correlations = (persistence**low - persistence**high) / (1 - persistence)
            weight = correlations * (size - lag) / len(rows)
            shared += weight * np.bincount(self.bin[same + lag] - self.bin[same], minlength=self.length)
        return shared + np.roll(shared[::-1], 1)

    def score(self, bandwidth: float) -> tuple[float, float]:
        """The criterion, and the fit's degrees of freedom."""
        curve = self.curve(bandwidth)
        squares = self._squared_errors(curve.chance).sum(axis=0)
        kernel = curve.kernel * self.correlation
        plain, tilted = self._convolve(fft.rfft([kernel, kernel * self.offset]) * self.spectrum)
        covariance = self.variance * self.total * (curve.level * plain + curve.slope * tilted)
        kept = 1 - np.minimum(curve.level, _MAX_LEVERAGE)
        # Leaving out an isolated observation means extrapolating. Rather than let that noise in, its loss rises
        # with its leverage to twice the variance, which is what interpolation costs.
        isolated = np.maximum(curve.level - _MAX_LEVERAGE, 0) / (1 - _MAX_LEVERAGE)
        extrapolation = 2 * isolated * self.total * self.mean_variance
        optimism = 2 * (covariance + self.variance * self.total * curve.level)
        loss = squares / kept**2 + 2 * covariance / kept + extrapolation + _CAUTION * optimism
        return float(loss.sum()), float(curve.level @ self.total)


def _scatter(size: int, count: int) -> Array:
    """Evenly spread rows that follow no period, such as the length of a record."""
    return np.sort((np.arange(count) * _GOLDEN_SECTION % 1 * size).astype(np.intp))


def _best_bandwidth(criteria: Sequence[_Criterion], ladder: Array) -> float:
    """The widest bandwidth on a falling ladder that ties with the best."""
    effective = sum(criterion.total.sum() / criterion.inflation for criterion in criteria)
    values: list[float] = []
    for bandwidth in ladder:
        value, freedom = np.sum([criterion.score(bandwidth) for criterion in criteria], axis=0)
        if values and freedom > effective / _ROWS_PER_PARAMETER:
            break
        values.append(value)
    tie = _TIE * np.mean([criterion.long_run for criterion in criteria])
    return float(ladder[smoothest_tie(values, tie)])


def select_bandwidth(samples: Sequence[Sample], kernel: Kernel) -> float:
    """One bandwidth for all strata. λ is estimated about a wide fit, and once more about the first choice."""
    visits = [sample.visits for sample in samples]
    criteria = [_Criterion(sample, kernel) for sample in visits if sample.span > 0 and sample.seen.sum() > 1]
    to_kernel = 1 / np.sqrt(kernel.variance)
    if not criteria:
        return float(_WIDE_RUNGS[0] * np.concatenate([sample.time for sample in samples]).std() * to_kernel)
    spread = max(criterion.spread for criterion in criteria)
    least = min(criterion.least for criterion in criteria)
    wide = [spread * rung for rung in _WIDE_RUNGS]
    ladder = to_kernel * bandwidth_ladder(_TOP_RUNG * spread, _RUNG_RATIO, least, above=wide, fewest=1)
    chosen = _PILOT * spread * to_kernel
    for _ in range(2):
        for criterion in criteria:
            criterion.learn_dependence(chosen)
        chosen = _best_bandwidth(criteria, ladder)
    return chosen
