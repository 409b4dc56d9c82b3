"""The difference between the transition matrices at two values of the covariates."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError, warn
from pymarkovnp._types import Array, At
from pymarkovnp.chain._chain import Chain
from pymarkovnp.estimate._local import LocalLikelihood, Uncertainty
from pymarkovnp.inference._bands import normal_critical
from pymarkovnp.inference._forms import chi2_form
from pymarkovnp.inference._intervals import delta_method, effective_size, score_interval
from pymarkovnp.report._test_result import TestResult, chi2_result, untestable
from pymarkovnp.results.chain._frames import move_keys
from pymarkovnp.results.chain._matrices import entry_sizes, linearize, transition_matrices
from pymarkovnp.results.kernel._resolution import IntervalSmoother
from pymarkovnp.results.kernel._surface import Surface
from pymarkovnp.terms._design import Points

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

_NAME = "Joint test of the contrast"
_MIN_EVENTS = 3.0  # a move enters the joint test if it is worth this many observations at both points
_PRIOR_EVENTS = 10.0  # a move with this many has a variance factor halfway between its own and that of all moves
_MAX_POOLED_EVENTS = 100.0  # keeps one move from settling the factor of all
_MIN_INFLATION = 0.8  # a little below 1, since the model's variance counts the prior on the slopes as noise
_CLEAR_MISFIT = 0.001  # a p-value that clean data hardly ever give


@dataclass(frozen=True, eq=False)
class Contrast:
    """P(a) − P(b) at a horizon.

    Attributes
    ----------
    table : DataFrame
        ``from_state``, ``to_state``, and the difference's ``estimate``, ``lower`` and ``upper``.
    test : TestResult
        The joint χ² test that the two chains are the same.
    description : str
        The two points and the horizon, in words.
    """

    table: pd.DataFrame
    test: TestResult
    description: str

    def summary(self) -> "Summary":
        """Report the differences and the test.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Prints as text, and has ``as_html()`` and ``as_latex()``.
        """
        from pymarkovnp.report._summary import make_summary

        facts = [("Difference", self.description)]
        return make_summary("Contrast of transition matrices", facts, [("Estimates", self.table)], [self.test])


def _narrowed(surface: Surface) -> list[IntervalSmoother | None]:
    """The smoothing for intervals, with its finite bandwidths held below about one standard deviation of their terms.

    A wide bandwidth shrinks the very difference that a contrast is after, and cross-validation picks one just
    when that difference happens to look small.
    """
    width = surface.options.bandwidth
    smooth = np.isfinite(width)
    limit = 0.7 * np.sqrt(smooth.sum() / surface.options.kernel.variance)

    def narrow(one: IntervalSmoother | None) -> IntervalSmoother | None:
        if one is None or not isinstance(one.centre, LocalLikelihood):
            return one
        covariates = one.centre.pairs.covariates
        most = np.where(smooth & (np.ptp(covariates, axis=0) > 0), limit * covariates.std(axis=0), np.inf)
        return one.narrowed(most, most)

    return [narrow(one) for one in surface.resolution.smoothers]


def _joined(surface: Surface, points: Points) -> tuple[Array, Uncertainty] | None:
    """The parameters at the two points, and their joint uncertainty. Strata are independent."""
    parts = list(surface.uncertainty(points, 2**22 // surface.setting.chain.n_moves, _narrowed(surface)))
    order = np.argsort(np.concatenate([rows for rows, _, _ in parts] or [np.empty(0)]))
    if len(order) < 2:
        return None
    if len(parts) == 1:
        return parts[0][1].theta, parts[0][2]
    (_, fit_one, one), (_, fit_two, two) = (parts[k] for k in order)
    assert one.influence is not None and two.influence is not None
    influence = np.zeros((len(one.influence) + len(two.influence), 2, fit_one.theta.shape[1]))
    influence[: len(one.influence), :1], influence[len(one.influence) :, 1:] = one.influence, two.influence
    pieces = [
        np.concatenate([getattr(one, name), getattr(two, name)]) for name in ("shift", "robust", "model", "exposure")
    ]
    return np.concatenate([fit_one.theta, fit_two.theta]), Uncertainty(
        pieces[0], pieces[1], pieces[2], pieces[3], influence
    )


def _unit_terms(uncertainty: Uncertainty, jacobian: Array) -> Array:
    """(2, groups, quantities): the influence on each quantity at each point, scaled to a variance of 1."""
    assert uncertainty.influence is not None
    terms = uncertainty.influence.transpose(1, 0, 2) @ jacobian.transpose(0, 2, 1)
    return terms / np.maximum(np.linalg.norm(terms, axis=1, keepdims=True), 1e-150)


def _limits(chain: Chain, theta: Array, uncertainty: Uncertainty, horizon: float, critical: float) -> Array:
    """Combine the two points' own intervals (Newcombe's method, with their correlation)."""
    value, jacobian = linearize(chain, theta, horizon)
    shift, error = delta_method(jacobian, uncertainty)
    sizes, centre = entry_sizes(chain, uncertainty, horizon), (value + shift).clip(0, 1)
    low, high = score_interval(value, shift, error, sizes, critical, True, hold=False)
    correlation = np.prod(_unit_terms(uncertainty, jacobian), axis=0).sum(axis=0).clip(-1, 1)

    def reach(one: Array, other: Array) -> Array:
        return np.sqrt(np.maximum(one**2 + other**2 - 2 * correlation * one * other, 0))

    below, above, difference = centre - low, high - centre, centre[0] - centre[1]
    limits = [difference - reach(below[0], above[1]), difference + reach(above[0], below[1])]
    return np.where(np.isinf(sizes[0]), 0, limits).clip(-1, 1)


def _inflation(ratio: Array, events: Array) -> Array:
    """Each move's factor on the model's variance, from (2, moves) ratios of the sandwich's to it.

    Subjects can differ far more in one move than in another, so a common move has its own factor. A rare move's
    is mostly noise, and is drawn to that of all moves.
    """
    capped = events.clip(max=_MAX_POOLED_EVENTS)
    overall = np.sum(capped * ratio) / max(capped.sum(), 1e-300)
    own = (np.sum(events * ratio, axis=0) + _PRIOR_EVENTS * overall) / (events.sum(axis=0) + _PRIOR_EVENTS)
    return np.maximum(own, _MIN_INFLATION)


def _joint_test(chain: Chain, theta: Array, uncertainty: Uncertainty, null: str) -> TestResult:
    """A Wald test on the moves' sizes, with each point's variance moved to their pooled value."""
    value = chain.entries(theta)
    jacobian = chain.drift_derivatives(theta)[:, :, chain.source, chain.target].transpose(0, 2, 1)
    shift = delta_method(jacobian, uncertainty)[0]
    variance = np.sum((jacobian @ uncertainty.model) * jacobian, axis=-1).clip(0)
    robust = np.sum((jacobian @ uncertainty.robust) * jacobian, axis=-1).clip(0)

    def shape(size: Array) -> Array:
        return size if chain.continuous else size * (1 - size)

    sizes = effective_size(shape(value), np.sqrt(variance), uncertainty.exposure[:, chain.source])
    centre = value + shift
    pooled = np.average(centre, axis=0, weights=sizes).clip(0, np.inf if chain.continuous else 1)
    common = shape(pooled) * sizes.min(axis=0) >= _MIN_EVENTS
    inflation = _inflation(robust / np.maximum(variance, 1e-300), shape(value) * sizes * common)
    error = np.sqrt(inflation * np.maximum(variance + (shape(pooled) - shape(value)) / sizes, 0))
    terms = (_unit_terms(uncertainty, jacobian) * error[:, None])[:, :, common]
    differences = terms[0] - terms[1]
    distinct = np.sum(differences**2, axis=0) > 1e-16 * np.sum(terms**2, axis=(0, 1))
    differences = differences[:, distinct]
    statistic, df = chi2_form((centre[0] - centre[1])[common][distinct], differences.T @ differences)
    if df == 0:
        why = "The fit is the same at both points." if common.any() else "No move is seen often enough at both points."
        return untestable(_NAME, null, why)
    notes = (f"The test leaves out {np.count_nonzero(~common)} rare moves.",) if not common.all() else ()
    return chi2_result(_NAME, null, statistic, df, notes=notes)


def contrast(surface: Surface, a: At, b: At, horizon: float, alpha: float) -> Contrast:
    """See `PanelResults.contrast`."""
    if not surface.setting.design.variables:
        raise DataError("contrast() compares two values of the covariates, and the formula has none. Add one.")
    one, two, critical = surface.points(a), surface.points(b), normal_critical(alpha)
    if len(one) != 1 or len(two) != 1:
        raise DataError(f"a and b must each be one point, but have {len(one)} and {len(two)}. Give single values.")
    frame = pd.concat([one.frame, two.frame], ignore_index=True)
    points = Points(frame, np.vstack([one.numeric, two.numeric]), np.concatenate([one.stratum, two.stratum]))
    first, second = (", ".join(f"{name}={column.iloc[0]}" for name, column in p.frame.items()) for p in (one, two))
    null = f"The chain is the same at {first} as at {second}."
    values = surface.values(points)
    matrices = transition_matrices(surface, values, horizon)
    estimate, chain, joined = (
        (matrices[0] - matrices[1]).ravel(),
        surface.setting.chain,
        _joined(surface, points),
    )
    if joined is None:
        limits, test = np.full((2, len(estimate)), np.nan), untestable(_NAME, null, "A point has no data near it.")
    else:
        limits, test = _limits(chain, *joined, horizon, critical), _joint_test(chain, *joined, null)
    if np.isnan(test.pvalue):
        warn(f"The contrast cannot be tested. {test.notes[0]}")
    columns = {"estimate": estimate, "lower": np.minimum(limits[0], estimate), "upper": np.maximum(limits[1], estimate)}
    description = f"P({first}) - P({second}) at horizon {horizon:g}, with {100 * (1 - alpha):g}% intervals"
    return Contrast(pd.DataFrame(move_keys(surface.setting.states) | columns), test, description)


def without_clusters(found: Contrast, fit_test: TestResult) -> Contrast:
    """Qualify a stream's contrast, which cannot allow for subjects that differ, and warn if they seem to."""
    if fit_test.pvalue < _CLEAR_MISFIT:
        warn(
            "gof_test() rejects the chain, and a stream's contrast rests on the Markov property. If subjects differ, "
            "its intervals are too narrow and its p-value too small. PanelMarkov treats subjects as clusters."
        )
    note = "A stream keeps no paths, so the test rests on the Markov property and not on subjects as clusters."
    return replace(found, test=replace(found.test, notes=(*found.test.notes, note)))
