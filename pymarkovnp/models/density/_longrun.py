"""Variances of averages along a dependent series, from its slowest cosine components."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from pymarkovnp._types import Array
from pymarkovnp.estimate._bandwidths import spread

_MIN_COSINES = 4
_MAX_COSINES = 48  # a variance on this many degrees of freedom is as good as known
_COSINE_SHARE = 0.3  # cosines for each independent value; faster ones would miss part of the dependence
_BLOCKS_PER_COSINE = 4
_CONSTANT = 1e-9


def _autocorrelation_time(x: Array) -> float:
    """The sum of the autocorrelations over all lags, cut off where sums of neighbouring pairs turn negative."""
    n = len(x)
    if n < 4 or np.ptp(x) < _CONSTANT:
        return 1.0
    size = fft.next_fast_len(n + n // 2, real=True)
    spectrum = np.abs(fft.rfft(x - x.mean(), size)) ** 2
    covariance = fft.irfft(spectrum, size)[: n // 4 * 2]
    pairs = np.minimum.accumulate(covariance[::2] + covariance[1::2]) / covariance[0]
    return max(2 * float(pairs[pairs > 0].sum()) - 1, 1.0)


def memory(x: Array) -> float:
    """How many steps of the series are worth one independent value, for its level or for its spread."""
    bounded = np.arctan((x - np.median(x)) / (spread(x) or 1.0))
    return max(_autocorrelation_time(bounded), _autocorrelation_time(np.abs(bounded)))


@dataclass(frozen=True)
class Blocks:
    """Consecutive blocks of a series, and the number of cosines that are slow beside its memory."""

    edges: Array
    df: int

    @classmethod
    def of(cls, n: int, steps: float, most: int = _MAX_COSINES, least: int = _MIN_COSINES) -> "Blocks":
        """Blocks for `n` values with a memory of `steps`."""
        df = min(int(np.clip(_COSINE_SHARE * n / steps, least, most)), n - 1)
        count = min(n, _BLOCKS_PER_COSINE * df)
        return cls(np.arange(count + 1) * n // count, df)

    @property
    def labels(self) -> Array:
        """The block of each value."""
        return np.repeat(np.arange(len(self.edges) - 1), np.diff(self.edges))

    def mean_and_errors(self, sums: Array) -> tuple[Array, Array]:
        """From sums by block, the overall mean and `df` nearly independent copies of its sampling error."""
        n = self.edges[-1]
        sizes = np.diff(self.edges)
        flat = sums.reshape(len(sizes), -1)
        mean = flat.sum(axis=0) / n
        middles = self.edges[:-1] + sizes / 2
        waves = np.cos(np.pi * np.arange(1, self.df + 1)[:, None] * middles / n)
        errors = np.sqrt(2) / n * waves @ (flat - sizes[:, None] * mean)
        return mean.reshape(sums.shape[1:]), errors.reshape(self.df, *sums.shape[1:])
