"""The smoothing behind intervals, which must resolve bends that the best estimate does well to smooth away."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.estimate._bends import BendScan
from pymarkovnp.estimate._local import LocalLikelihood
from pymarkovnp.estimate._strata import CROSS_VALIDATED, GIVEN, Options, Smoother

_UNDERSMOOTHING = 0.7  # of a cross-validated bandwidth; it leaves a quarter of a local quadratic fit's bias
_SHARE_OF_BEND = 0.55  # of a bend's width; less than a bump needs, as a steep rise shows best in too wide a window
_GLOBAL = 4.0  # at this many times a covariate's spread, a local fit is as good as global
_LEVEL_TO_NARROW = 0.1  # generous, as a missed bend costs coverage and a false alarm only width
_LEVEL_TO_WARN = 0.001  # strict, so that a sound bandwidth gives no warning
_CONTRAST_WIDTH = 0.7  # standard deviations of a term, times the root of the number of smoothed terms


@dataclass(frozen=True)
class IntervalSmoother:
    """One stratum's intervals: `corrector` takes its local quadratic step from the fit of `centre`."""

    centre: Smoother
    corrector: Smoother

    def narrowed(self, centre: Array, corrector: Array) -> "IntervalSmoother":
        """With bandwidths of at most these. A stream's cannot change."""
        return IntervalSmoother(_at_most(self.centre, centre), _at_most(self.corrector, corrector))


@dataclass(frozen=True)
class Resolution:
    """The smoothing for intervals in each stratum, and the warnings that go with any interval."""

    smoothers: list[IntervalSmoother | None]
    doubts: list[str]


def _at_most(smoother: Smoother, bandwidth: Array) -> Smoother:
    if not isinstance(smoother, LocalLikelihood) or (smoother.bandwidth <= bandwidth).all():
        return smoother
    return replace(smoother, bandwidth=np.minimum(smoother.bandwidth, bandwidth))


def as_estimated(smoothers: Sequence[Smoother | None]) -> list[IntervalSmoother | None]:
    """Intervals at the estimate's own bandwidths."""
    return [None if one is None else IntervalSmoother(one, one) for one in smoothers]


def _narrowest_bend(scan: BendScan, start: float = np.inf) -> float:
    """Narrow the bandwidth from `start` until it misses nothing. Infinite if there is no bend."""
    width = np.inf
    bandwidth = min(start, _GLOBAL * np.ptp(scan.centres))
    while (bend := scan.missed_by(bandwidth, _LEVEL_TO_NARROW)) is not None:
        width = bend
        bandwidth = _SHARE_OF_BEND * bend
    return width


def _doubts(scan: BendScan, name: str, bandwidth: float, to_kernel: float) -> list[str]:
    """A warning's text, if a bandwidth that the user gave hides a bend."""
    if scan.missed_by(bandwidth / to_kernel, _LEVEL_TO_WARN) is None:
        return []
    advised = _SHARE_OF_BEND * to_kernel * _narrowest_bend(scan, bandwidth / to_kernel)
    return [
        f"The bandwidth of {bandwidth:.3g} for {name!r} smooths away a bend that the data show, so intervals "
        f"may miss the truth there. Use bandwidth='auto', or about {advised:.2g}."
    ]


def resolve_bends(smoothers: Sequence[Smoother | None], options: Options, names: Sequence[str]) -> Resolution:
    """Narrow each cross-validated bandwidth to its term's narrowest bend, and then undersmooth.

    A bandwidth that the user gave is kept, with a warning if it hides a bend.
    """
    plain = as_estimated(smoothers)
    local = [one for one in smoothers if isinstance(one, LocalLikelihood)]
    smooth = np.flatnonzero(np.isfinite(options.bandwidth)).tolist()
    if not local or len(smooth) == 0:
        return Resolution(plain, [])
    chain = local[0].chain
    strata = [one.pairs for one in local]
    to_kernel = 1 / np.sqrt(options.kernel.variance)
    deviation = np.concatenate([pairs.covariates for pairs in strata]).std(axis=0)
    centre = options.bandwidth.copy()
    share = np.ones(len(centre))
    doubts = []
    for term in smooth:
        if options.chosen[term] == GIVEN:
            doubts += _doubts(BendScan.along(term, chain, strata), names[term], centre[term], to_kernel)
        elif options.chosen[term] == CROSS_VALIDATED:
            bend = to_kernel * _narrowest_bend(BendScan.along(term, chain, strata))
            centre[term] = min(centre[term], bend)
            if np.isfinite(bend):
                share[term] = _SHARE_OF_BEND
            elif centre[term] < _GLOBAL * deviation[term] * to_kernel:
                share[term] = _UNDERSMOOTHING ** (1 / len(smooth))  # terms with no bend share one cost in width
    narrowed = [None if one is None else one.narrowed(centre, share * centre) for one in plain]
    return Resolution(narrowed, doubts)


def narrowed_for_contrast(resolution: Resolution, options: Options) -> list[IntervalSmoother | None]:
    """The smoothing for intervals, with its finite bandwidths held below about one standard deviation of their terms.

    A wide bandwidth shrinks the very difference that a contrast is after, and cross-validation picks one just
    when that difference happens to look small.
    """
    smooth = np.isfinite(options.bandwidth)
    limit = _CONTRAST_WIDTH * np.sqrt(smooth.sum() / options.kernel.variance)

    def narrow(one: IntervalSmoother | None) -> IntervalSmoother | None:
        if one is None or not isinstance(one.centre, LocalLikelihood):
            return one
        covariates = one.centre.pairs.covariates
        most = np.where(smooth & (np.ptp(covariates, axis=0) > 0), limit * covariates.std(axis=0), np.inf)
        return one.narrowed(most, most)

    return [narrow(one) for one in resolution.smoothers]
