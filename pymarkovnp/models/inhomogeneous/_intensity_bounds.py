"""Intervals and bands for the transition probabilities that the fitted rates multiply up to."""

import numpy as np

from pymarkovnp._checks import check_memory
from pymarkovnp._errors import warn
from pymarkovnp._types import Array
from pymarkovnp.inference._intervals import score_interval
from pymarkovnp.models.inhomogeneous._intensity import Intensity
from pymarkovnp.models.inhomogeneous._intervals import Bounds, Confidence, critical_values, student
from pymarkovnp.models.inhomogeneous._sample import TINY

_INFLUENCES = 2**22  # numbers held for the sandwich; beyond that, subjects are summed in groups
_LEAST_GROUPS = 200
_MOST_GROUPS_PER_KNOT = 80
_LEAST_VARIANCE = 1e-280  # keeps the ratio of two variances finite
_MOST_VARIANCE = 1e6  # as good as infinite, for a probability
_WINDOW = 3  # kernel deviations: the stretch whose changes of state inform a variance
_HORIZONS = (2, 4, 8, 16)  # typical gaps at which the misfit is measured
_NEAR_ENOUGH = 1.25  # a lag this close to a measured horizon needs no longer one
_SIZEABLE = 0.02  # the least misfit in a probability that is worth a warning


def intensity_bounds(
    intensity: Intensity, start: float, times: Array, confidence: Confidence, rng: np.random.Generator
) -> Bounds:
    """(times, S, S) bounds by the delta method, about the bias-corrected estimate.

    Only the sandwich gives the covariance between knots. It collapses for a move that was seen a
    few times, so it is scaled up where the model's variances at the knots are the larger. The
    bounds stretch to hold what rows several gaps apart show, where that is not what a Markov chain
    would.
    """
    chain = intensity.chain
    sample = intensity.sample
    matrices, jacobian, knots = intensity.multiply(start, times, differentiate=True)
    if chain.n_moves == 0:
        return np.zeros_like(matrices), np.ones_like(matrices)

    all_knots = intensity.mesh.knots
    affordable = _INFLUENCES // (len(all_knots) * chain.n_moves)
    groups = int(np.clip(affordable, _LEAST_GROUPS, _MOST_GROUPS_PER_KNOT * len(all_knots)))
    law = intensity.likelihood.uncertainty(all_knots[knots, None], intensity.fit(knots), groups=groups)
    assert law.influence is not None
    check_memory(len(law.influence) * matrices.size, f"A band at {len(times):,} times", "Use fewer times.")
    errors = law.influence.reshape(len(law.influence), -1) @ jacobian.reshape(matrices.size, -1).T

    by_knot = jacobian.reshape(matrices.size, *law.shift.shape).transpose(1, 0, 2)
    robust = np.sum((by_knot @ law.robust) * by_knot, axis=(0, 2))
    modelled = np.sum((by_knot @ law.model) * by_knot, axis=(0, 2))
    scale = np.maximum(modelled / np.maximum(robust, _LEAST_VARIANCE), 1)
    variance = np.minimum(np.sum(errors**2, axis=0) * scale, _MOST_VARIANCE)
    error = np.sqrt(variance).reshape(matrices.shape)
    shift = (jacobian @ law.shift.ravel()).reshape(matrices.shape)

    critical = critical_values(errors.reshape(-1, *matrices.shape), times, confidence, rng)
    deviation = intensity.bandwidth * np.sqrt(intensity.kernel.variance)
    share_in_window = min(_WINDOW * deviation / max(sample.span, TINY), 1)
    critical = student(critical, share_in_window * sample.changes, sample.n_subjects)

    lags = times - start
    size = law.exposure[0, : chain.n_states] / np.maximum(lags, sample.visits.typical_gap)[:, None]
    bounds = score_interval(matrices, shift, error, size[:, :, None], critical, bounded=True)
    lower, upper = _stretched(intensity, lags, matrices, bounds, critical)
    still = (times == start)[:, None, None]
    return np.where(still, matrices, lower), np.where(still, matrices, upper)


def _stretched(intensity: Intensity, lags: Array, matrices: Array, bounds: Bounds, critical: Array) -> Bounds:
    """The bounds, stretched to hold the misfit at these lags. At one gap, which is fitted, there is none."""
    gap = intensity.sample.visits.typical_gap
    horizons = [gap]
    measured = [np.zeros((2, *matrices.shape[1:]))]
    plain = np.zeros(matrices.shape[1:], dtype=bool)
    for horizon in gap * np.array(_HORIZONS):
        if lags.max() > _NEAR_ENOUGH * horizons[-1] and (misfit := intensity.misfit(horizon)):
            horizons.append(horizon)
            measured.append(np.stack([misfit.excess, misfit.error]))
            plain |= misfit.plain

    shares = np.column_stack([np.interp(lags, horizons, unit) for unit in np.eye(len(horizons))])
    # The misfit is among records not yet absorbed.
    going = matrices @ intensity.chain.allowed.any(axis=1)
    allowance, error = np.tensordot(shares, measured, 1).swapaxes(0, 1) * going[:, :, None]
    lower, upper = bounds
    half = (upper - lower) / 2
    serious = plain & (np.abs(allowance) > np.maximum(half, _SIZEABLE))
    if serious.any():
        warn(
            "The process is not Markov: over a few gaps, the transitions seen differ from the estimates by up to "
            f"{np.abs(allowance[serious]).max():.2f}. The intervals allow for that up to a horizon of "
            f"{horizons[-1]:.3g}. Subjects may differ or states be misrecorded; strata can help."
        )
    doubt = np.hypot(half, critical * error) - half
    lower = lower + np.minimum(allowance - doubt, 0)
    upper = upper + np.maximum(allowance + doubt, 0)
    return np.maximum(lower, 0), np.minimum(upper, 1)
