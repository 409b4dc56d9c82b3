"""The joint test behind a contrast of a kernel fit."""

from dataclasses import replace

import numpy as np

from pymarkovnp._errors import warn
from pymarkovnp._types import TINY, Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.estimate._uncertainty import Uncertainty
from pymarkovnp.inference._forms import chi2_form
from pymarkovnp.inference._intervals import delta_method, effective_size, mapped_variance
from pymarkovnp.report._test_result import TestResult, chi2_result, untestable
from pymarkovnp.results.chain._averages import pool
from pymarkovnp.results.chain._contrast import TEST_NAME, Contrast
from pymarkovnp.results.chain._course import Course, SteadyParameters
from pymarkovnp.results.chain._surface import Local, RateSurface

_MIN_EVENTS = 3.0  # a move enters the joint test if it is worth this many observations at both points
_PRIOR_EVENTS = 10.0  # a move with this many has a variance factor halfway between its own and that of all moves
_MAX_POOLED_EVENTS = 100.0  # keeps one move from settling the factor of all
_MIN_INFLATION = 0.8  # a little below 1, since the model's variance counts the prior on the slopes as noise
_CLEAR_MISFIT = 0.001  # a p-value that clean data hardly ever give
_SAME_INFLUENCE = 1e-16  # relative squared difference between two points' influences that is only rounding


def _joined(parts: list[Local]) -> tuple[Array, Uncertainty]:
    """The parameters at the two points, and their joint uncertainty. Strata are independent."""
    if len(parts) == 1:
        return parts[0].theta, parts[0].uncertainty
    first, second = sorted(parts, key=lambda part: part.rows[0])
    one = first.uncertainty
    two = second.uncertainty
    assert one.influence is not None and two.influence is not None
    split = len(one.influence)
    influence = np.zeros((split + len(two.influence), 2, first.theta.shape[1]))
    influence[:split, :1] = one.influence
    influence[split:, 1:] = two.influence
    names = ("shift", "robust", "model", "exposure")
    pieces = {name: np.concatenate([getattr(one, name), getattr(two, name)]) for name in names}
    return np.concatenate([first.theta, second.theta]), Uncertainty(**pieces, influence=influence)


def _unit_terms(uncertainty: Uncertainty, jacobian: Array) -> Array:
    """(2, groups, quantities): the influence on each quantity at each point, scaled to a variance of 1."""
    assert uncertainty.influence is not None
    terms = uncertainty.influence.transpose(1, 0, 2) @ jacobian.transpose(0, 2, 1)
    return terms / np.maximum(np.linalg.norm(terms, axis=1, keepdims=True), np.sqrt(TINY))


def _inflation(ratio: Array, events: Array) -> Array:
    """Each move's factor on the model's variance, from (2, moves) ratios of the sandwich's to it.

    Subjects can differ far more in one move than in another, so a common move has its own factor. A rare move's
    is mostly noise, and is drawn to that of all moves.
    """
    capped = events.clip(max=_MAX_POOLED_EVENTS)
    overall = np.sum(capped * ratio) / max(capped.sum(), TINY)
    own = (np.sum(events * ratio, axis=0) + _PRIOR_EVENTS * overall) / (events.sum(axis=0) + _PRIOR_EVENTS)
    return np.maximum(own, _MIN_INFLATION)


def two_point_test(chain: Chain, parts: list[Local], null: str) -> TestResult:
    """A Wald test on the moves' sizes, with each point's variance moved to their pooled value."""
    theta, uncertainty = _joined(parts)
    value = chain.entries(theta)
    jacobian = chain.drift_derivatives(theta)[:, :, chain.source, chain.target].transpose(0, 2, 1)
    shift = delta_method(jacobian, uncertainty)[0]
    variance = mapped_variance(jacobian, uncertainty.model)
    robust = mapped_variance(jacobian, uncertainty.robust)

    def shape(size: Array) -> Array:
        """The variance of a move's size, estimated from one observation."""
        return size if chain.continuous else size * (1 - size)

    sizes = effective_size(shape(value), np.sqrt(variance), uncertainty.exposure[:, chain.source])
    centre = value + shift
    pooled = np.average(centre, axis=0, weights=sizes).clip(0, np.inf if chain.continuous else 1)
    common = shape(pooled) * sizes.min(axis=0) >= _MIN_EVENTS
    events = shape(value) * sizes * common
    inflation = _inflation(robust / np.maximum(variance, TINY), events)
    pooled_variance = np.maximum(variance + (shape(pooled) - shape(value)) / sizes, 0)
    error = np.sqrt(inflation * pooled_variance)

    terms = (_unit_terms(uncertainty, jacobian) * error[:, None])[:, :, common]
    differences = terms[0] - terms[1]
    distinct = np.sum(differences**2, axis=0) > _SAME_INFLUENCE * np.sum(terms**2, axis=(0, 1))
    differences = differences[:, distinct]
    statistic, df = chi2_form((centre[0] - centre[1])[common][distinct], differences.T @ differences)
    if df == 0:
        why = "The fit is the same at both points." if common.any() else "No move is seen often enough at both points."
        return untestable(TEST_NAME, null, why)
    notes = (f"The test leaves out {np.count_nonzero(~common)} rare moves.",) if not common.all() else ()
    return chi2_result(TEST_NAME, null, statistic, df, notes=notes)


def _move_sizes(course: Course) -> Array:
    """Each move's rate or chance in a step, as a dual."""
    assert isinstance(course, SteadyParameters)
    chain = course.chain
    slopes = chain.drift_derivatives(course.theta)[:, :, chain.source, chain.target]
    return np.concatenate([chain.entries(course.theta)[:, None], slopes], axis=1)


def population_test(surface: RateSurface, parts: list[Local], weights: Array, null: str) -> TestResult:
    """A Wald test on the mean sizes of the moves in two populations."""
    found = pool(surface, parts, _move_sizes, weights)
    assert found.terms is not None
    centre = found.value + found.shift
    common = (found.value**2 >= _MIN_EVENTS * found.error**2).all(axis=0)
    differences = (found.terms[0] - found.terms[1])[:, common]
    statistic, df = chi2_form((centre[0] - centre[1])[common], differences.T @ differences)
    if df == 0:
        return untestable(TEST_NAME, null, "The two sides are the same, or no move is seen often enough in both.")
    return chi2_result(TEST_NAME, null, statistic, df)


def without_clusters(found: Contrast, fit_test: TestResult) -> Contrast:
    """Qualify a stream's contrast, which cannot allow for subjects that differ, and warn if they seem to."""
    if fit_test.pvalue < _CLEAR_MISFIT:
        warn(
            "gof_test() rejects the chain, and a stream's contrast rests on the Markov property. If subjects differ, "
            "its intervals are too narrow and its p-value too small. PanelMarkov treats subjects as clusters."
        )
    note = "A stream keeps no paths, so the test rests on the Markov property and not on subjects as clusters."
    return replace(found, test=replace(found.test, notes=(*found.test.notes, note)))
