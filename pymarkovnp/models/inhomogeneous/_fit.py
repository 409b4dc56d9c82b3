"""The estimators of all strata at their chosen bandwidths, on the numeric time axis."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.estimate._pairs import Pairs
from pymarkovnp.estimate._selection import select_smoothing
from pymarkovnp.models.inhomogeneous._bootstrap import Resampling
from pymarkovnp.models.inhomogeneous._constancy import Constancy, constancy
from pymarkovnp.models.inhomogeneous._estimator import TimeSmoother, dual_transitions, state_probabilities
from pymarkovnp.models.inhomogeneous._intensity import Intensity
from pymarkovnp.models.inhomogeneous._intensity_bounds import intensity_bounds
from pymarkovnp.models.inhomogeneous._intervals import Bounds, Confidence, dual_bounds, state_bounds
from pymarkovnp.models.inhomogeneous._long_gaps import cut_long_gaps
from pymarkovnp.models.inhomogeneous._moves import Moves
from pymarkovnp.models.inhomogeneous._pairs import fitted_chain, make_pairs
from pymarkovnp.models.inhomogeneous._sample import Sample

FEW_CHANGES = 20  # of state; too few to tell persistence from trend
_WIDEST = 0.3  # standard deviations of the times: the widest kernel deviation that automatic intervals use
_NARROWING = 0.5  # of a cross-validated bandwidth, which blurs a bend by about as much as the noise
_SPARSE = 20  # times the spread, over the changes of state: a kernel deviation that holds about six of them
_WIDEST_IF_SPARSE = 0.5
_FINEST = 0.75  # of the spacing of the data: a narrower kernel has nothing more to see


def _beside(estimate: Array, known: Array, bounds: Bounds, percentile: bool) -> tuple[Array, Array, Array]:
    """An estimate, with the bounds found at its `known` times. They are NaN where it is.

    Unless they are percentiles, they widen to hold the estimate, and are 0 and 1 where only they
    are unknown.
    """
    lower, upper = np.full((2, *estimate.shape), np.nan)
    lower[known], upper[known] = bounds
    if percentile:
        lacking = np.isnan(estimate)
        return estimate, np.where(lacking, np.nan, lower), np.where(lacking, np.nan, upper)
    lower = np.minimum(np.nan_to_num(lower, nan=0), estimate)
    upper = np.maximum(np.nan_to_num(upper, nan=1), estimate)
    return estimate, lower, upper


@dataclass(frozen=True, eq=False)
class TimeFit:
    """What `fit` settled. The likelihood, which costs more than the rest, waits until it is needed."""

    samples: Sequence[Sample]
    continuous: bool
    moves: Moves
    smoother: TimeSmoother
    automatic: bool  # whether cross-validation chose the smoother's bandwidth
    given_pair_bandwidth: float | None
    _intensities: dict[tuple[int, float], Intensity] = field(default_factory=dict, init=False, repr=False)

    @property
    def spells(self) -> bool:
        """Whether the process was observed continuously."""
        return self.samples[0].end is not None

    @cached_property
    def chain(self) -> Chain:
        """The moves that get a rate."""
        return self.moves.chain(self.samples, self.continuous)

    @cached_property
    def whole_pairs(self) -> list[Pairs]:
        """Each stratum's pairs."""
        return [make_pairs(sample, self.continuous) for sample in self.samples]

    @cached_property
    def pairs(self) -> list[Pairs]:
        """Each stratum's pairs, as the local likelihood takes them."""
        if not self.moves.exact.any():
            return self.whole_pairs
        starts = [sample.time[sample.following >= 0] for sample in self.samples]
        return [cut_long_gaps(self.chain, pairs, start) for pairs, start in zip(self.whole_pairs, starts, strict=True)]

    @cached_property
    def pair_bandwidth(self) -> float:
        """The bandwidth of the likelihood."""
        if self.given_pair_bandwidth is not None:
            return self.given_pair_bandwidth
        # The search expands the likelihood over short stretches of time. A stretch without a jump shows no
        # information in the spells' own likelihood, so they are read on their fine grid.
        strata = [make_pairs(sample.visits, True) for sample in self.samples] if self.spells else self.pairs
        strata = [pairs for pairs in strata if (pairs.origin != pairs.destination).any()]
        chain = self.moves.chain([sample.visits for sample in self.samples], self.continuous)
        if chain.n_moves == 0 or not strata or np.ptp(np.concatenate([pairs.covariates for pairs in strata])) == 0:
            return np.inf
        to_choose = np.array([np.nan])
        smoothing = select_smoothing(chain, strata, self.smoother.kernel, to_choose, [1])
        return float(smoothing.bandwidth[0])

    @property
    def dual_smoother(self) -> TimeSmoother:
        """The smoother of the dual-state probabilities."""
        return replace(self.smoother, bandwidth=self.given_pair_bandwidth or self.smoother.bandwidth)

    def _narrowed(self, bandwidth: float, stratum: int, of_rates: bool = False) -> float:
        """The bandwidth of intervals. Cross-validation blurs a bend, and may take a faint one for a line."""
        visits = self.samples[stratum].visits
        if visits.span == 0:
            return bandwidth
        to_kernel = 1 / np.sqrt(self.smoother.kernel.variance)
        spread = visits.time.std()
        wanted = min(_NARROWING * bandwidth / to_kernel, _WIDEST * spread)
        if of_rates:  # which are seen only in changes of state, and only over whole gaps
            evidence = visits.changes / max(self.chain.n_moves / 2, 1)
            spacing = max(visits.spacing, visits.typical_gap)
        else:
            evidence = visits.changes + visits.n_subjects
            spacing = visits.spacing
        filled = min(_SPARSE / max(evidence, 1), _WIDEST_IF_SPARSE) * spread
        return float(min(bandwidth, max(wanted, filled, _FINEST * spacing) * to_kernel))

    def intensity(self, stratum: int, bandwidth: float) -> Intensity:
        """One stratum's rates at a bandwidth. They are kept, with the local fits made so far."""
        key = (stratum, bandwidth)
        if key not in self._intensities:
            sample = self.samples[stratum]
            pairs = self.pairs[stratum]
            kernel = self.smoother.kernel
            self._intensities[key] = Intensity(self.chain, sample, pairs, kernel, bandwidth, self.moves.absorbing)
        return self._intensities[key]

    def _interval_intensity(self, stratum: int, start: float, end: float) -> Intensity:
        """The rates about which the intervals between two times lie."""
        bandwidth = self.pair_bandwidth
        if self.given_pair_bandwidth is None:
            bandwidth = self._narrowed(bandwidth, stratum, of_rates=True)
        if not self.intensity(stratum, bandwidth).converges(start, end):
            # Some state is too thinly seen.
            bandwidth = min(bandwidth / _NARROWING, self.pair_bandwidth)
        return self.intensity(stratum, bandwidth)

    def _blank(self, count: int) -> Array:
        return np.full((count, self.samples[0].n_states, self.samples[0].n_states), np.nan)

    def states(self, stratum: int, times: Array) -> Array:
        """(times, S) state probabilities. Stratum -1 has no data."""
        if stratum < 0:
            return self._blank(len(times))[:, 0]
        return state_probabilities(self.samples[stratum], times, self.smoother)

    def state_intervals(
        self, stratum: int, times: Array, confidence: Confidence, options: Resampling
    ) -> tuple[Array, ...]:
        """State probabilities, with lower and upper bounds."""
        estimate = self.states(stratum, times)
        smoother = self.smoother
        if np.isnan(estimate).all():
            return estimate, estimate, estimate
        if self.automatic and not options.percentile:
            smoother = replace(smoother, bandwidth=self._narrowed(smoother.bandwidth, stratum))
        known = ~np.isnan(estimate[:, 0])
        bounds = state_bounds(self.samples[stratum], times[known], smoother, confidence, options)
        return _beside(estimate, known, bounds, options.percentile)

    def transitions(self, stratum: int, start: float, times: Array, method: str) -> Array:
        """(times, S, S) transition probabilities from `start`."""
        if stratum < 0 or (method == "intensity" and len(self.pairs[stratum]) == 0):
            return self._blank(len(times))
        if method == "dual":
            return dual_transitions(self.samples[stratum], start, times, self.smoother, self.dual_smoother)
        return self.intensity(stratum, self.pair_bandwidth).transitions(start, times)

    def transition_intervals(
        self, stratum: int, start: float, times: Array, method: str, confidence: Confidence, options: Resampling
    ) -> tuple[Array, ...]:
        """Transition probabilities, with lower and upper bounds."""
        estimate = self.transitions(stratum, start, times, method)
        if np.isnan(estimate).all():
            return estimate, estimate, estimate
        known = np.flatnonzero(~np.isnan(estimate).all(axis=(1, 2)))
        if method == "intensity":
            intensity = self._interval_intensity(stratum, start, times[known].max())
            bounds = intensity_bounds(intensity, start, times[known], confidence, options.rng)
        else:
            pair = self.dual_smoother
            if self.given_pair_bandwidth is None and self.automatic and not options.percentile:
                pair = replace(pair, bandwidth=self._narrowed(pair.bandwidth, stratum))
            bounds = dual_bounds(self.samples[stratum], start, times[known], self.smoother, pair, confidence, options)
        return _beside(estimate, known, bounds, options.percentile)

    def generators(self, stratum: int, times: Array) -> Array:
        """(times, S, S) generators."""
        if stratum < 0 or len(self.pairs[stratum]) == 0:
            return self._blank(len(times))
        return self.intensity(stratum, self.pair_bandwidth).generators(times)

    def constancy(self, periods: int | None) -> dict[int, Constancy]:
        """The test's parts, for the strata that have enough changes of state."""
        return {
            stratum: constancy(fitted_chain(self.chain, sample), self.whole_pairs[stratum], periods, self.spells)
            for stratum, sample in enumerate(self.samples)
            if sample.changes >= FEW_CHANGES and len(self.pairs[stratum])
        }
