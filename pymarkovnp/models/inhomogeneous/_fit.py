"""The estimators of all strata at their chosen bandwidths, on the numeric time axis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.chain._pairs import Pairs
from pymarkovnp.chain._selection import select_smoothing
from pymarkovnp.models.inhomogeneous._bootstrap import Resampling
from pymarkovnp.models.inhomogeneous._constancy import Constancy, constancy
from pymarkovnp.models.inhomogeneous._estimator import Smoother, dual_transitions, state_probabilities
from pymarkovnp.models.inhomogeneous._intensity import Intensity
from pymarkovnp.models.inhomogeneous._intervals import Bounds, Level, dual_bounds, state_bounds
from pymarkovnp.models.inhomogeneous._pairs import fitted_chain, make_pairs, seen_moves
from pymarkovnp.models.inhomogeneous._sample import Sample

FEW_CHANGES = 20
_WIDEST = 0.5  # standard deviations of the times: the widest kernel deviation that automatic intervals use


def _hold(estimate: Array, bounds: Bounds) -> Bounds:
    """Widen bounds to hold the estimate. They are NaN where it is, and 0 and 1 where only they are unknown."""
    lower, upper = np.nan_to_num(bounds[0], nan=0), np.nan_to_num(bounds[1], nan=1)
    return np.minimum(lower, estimate), np.maximum(upper, estimate)


def _mask(estimate: Array, bounds: Bounds) -> Bounds:
    return np.where(np.isnan(estimate), np.nan, bounds[0]), np.where(np.isnan(estimate), np.nan, bounds[1])


@dataclass(frozen=True, eq=False)
class Fit:
    """What `fit` settled. The likelihood, which costs more than the rest, waits until it is needed."""

    samples: Sequence[Sample]
    continuous: bool
    smoother: Smoother
    automatic: bool  # whether cross-validation chose the smoother's bandwidth
    given_pair_bandwidth: float | None

    @cached_property
    def chain(self) -> Chain:
        """The moves that occur."""
        return seen_moves(self.samples, self.continuous)

    @cached_property
    def pairs(self) -> list[Pairs]:
        """Each stratum's pairs."""
        return [make_pairs(sample, self.continuous) for sample in self.samples]

    @cached_property
    def pair_bandwidth(self) -> float:
        """The bandwidth of the likelihood."""
        if self.given_pair_bandwidth is not None:
            return self.given_pair_bandwidth
        # The search expands the likelihood over short stretches of time. A stretch without a jump shows no
        # information in the spells' own likelihood, so they are read on their fine grid.
        spells = self.samples[0].end is not None
        strata = [make_pairs(sample.visits, True) for sample in self.samples] if spells else self.pairs
        strata = [pairs for pairs in strata if (pairs.origin != pairs.destination).any()]
        chain = seen_moves([sample.visits for sample in self.samples], self.continuous)
        if chain.n_moves == 0 or np.ptp(np.concatenate([pairs.covariates for pairs in strata])) == 0:
            return np.inf
        return float(select_smoothing(chain, strata, self.smoother.kernel, np.array([np.nan]), [1]).bandwidth[0])

    @property
    def dual_smoother(self) -> Smoother:
        """The smoother of the dual-state probabilities."""
        return replace(self.smoother, bandwidth=self.given_pair_bandwidth or self.smoother.bandwidth)

    def _narrowed(self, bandwidth: float, stratum: int) -> float:
        """Cross-validation may take a faint curve for a line. Intervals have to allow for the curve."""
        visits = self.samples[stratum].visits
        widest = max(_WIDEST * visits.time.std(), visits.typical_gap) / np.sqrt(self.smoother.kernel.variance)
        return min(bandwidth, float(widest)) if widest > 0 else bandwidth

    @cached_property
    def _intensities(self) -> dict[tuple[int, float], Intensity]:
        return {}

    def _intensity(self, stratum: int, bandwidth: float) -> Intensity:
        parts = self.chain, self.samples[stratum], self.pairs[stratum], self.smoother.kernel
        return self._intensities.setdefault((stratum, bandwidth), Intensity(*parts, bandwidth))

    def _blank(self, count: int) -> Array:
        return np.full((count, self.samples[0].n_states, self.samples[0].n_states), np.nan)

    def states(self, stratum: int, times: Array) -> Array:
        """(times, S) state probabilities. Stratum -1 has no data."""
        if stratum < 0:
            return self._blank(len(times))[:, 0]
        return state_probabilities(self.samples[stratum], times, self.smoother)

    def state_intervals(self, stratum: int, times: Array, level: Level, options: Resampling) -> tuple[Array, ...]:
        """State probabilities, with lower and upper bounds."""
        estimate, smoother = self.states(stratum, times), self.smoother
        if np.isnan(estimate).all():
            return estimate, estimate, estimate
        if self.automatic and not options.percentile:
            smoother = replace(smoother, bandwidth=self._narrowed(smoother.bandwidth, stratum))
        known = ~np.isnan(estimate[:, 0])
        lower, upper = np.full((2, *estimate.shape), np.nan)
        lower[known], upper[known] = state_bounds(self.samples[stratum], times[known], smoother, level, options)
        return estimate, *(_mask if options.percentile else _hold)(estimate, (lower, upper))

    def transitions(self, stratum: int, start: float, times: Array, method: str) -> Array:
        """(times, S, S) transition probabilities from `start`."""
        if stratum < 0 or (method == "intensity" and len(self.pairs[stratum]) == 0):
            return self._blank(len(times))
        if method == "dual":
            return dual_transitions(self.samples[stratum], start, times, self.smoother, self.dual_smoother)
        return self._intensity(stratum, self.pair_bandwidth).transitions(start, times)

    def transition_intervals(
        self, stratum: int, start: float, times: Array, method: str, level: Level, options: Resampling
    ) -> tuple[Array, ...]:
        """Transition probabilities, with lower and upper bounds."""
        estimate = self.transitions(stratum, start, times, method)
        if np.isnan(estimate).all():
            return estimate, estimate, estimate
        automatic = self.given_pair_bandwidth is None
        known = ~np.isnan(estimate).all(axis=(1, 2))
        if method == "intensity":
            bandwidth = self._narrowed(self.pair_bandwidth, stratum) if automatic else self.pair_bandwidth
            bounds = self._intensity(stratum, bandwidth).bounds(start, times[known], level, options.rng)
        else:
            pair = self.dual_smoother
            if automatic and self.automatic and not options.percentile:
                pair = replace(pair, bandwidth=self._narrowed(pair.bandwidth, stratum))
            bounds = dual_bounds(self.samples[stratum], start, times[known], self.smoother, pair, level, options)
        lower, upper = np.full((2, *estimate.shape), np.nan)
        lower[known], upper[known] = bounds
        return estimate, *(_mask if options.percentile else _hold)(estimate, (lower, upper))

    def generators(self, stratum: int, times: Array) -> Array:
        """(times, S, S) generators."""
        if stratum < 0 or len(self.pairs[stratum]) == 0:
            return self._blank(len(times))
        return self._intensity(stratum, self.pair_bandwidth).generators(times)

    def constancy(self, periods: int | None) -> dict[int, Constancy]:
        """The test's parts, for the strata that have enough changes of state."""
        return {
            stratum: constancy(fitted_chain(self.chain, sample), self.pairs[stratum], periods)
            for stratum, sample in enumerate(self.samples)
            if sample.changes >= FEW_CHANGES and len(self.pairs[stratum])
        }
