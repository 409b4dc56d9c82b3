"""Tests of an additive fit's terms, and of a model nested in it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

from pymarkovnp._errors import DataError
from pymarkovnp._groups import thinned
from pymarkovnp._types import Array
from pymarkovnp.data._labels import show
from pymarkovnp.inference._sandwich import FormTest
from pymarkovnp.models.additive._coefficients import coefficient_names
from pymarkovnp.models.additive._fit import Fit, fit_study
from pymarkovnp.models.additive._precision import Precision
from pymarkovnp.models.additive._sharing import matching_terms
from pymarkovnp.report._test_result import TestResult, chi2_result

_LR_NAME = "Likelihood-ratio test"
_LR_NULL = "The restricted model holds."
_NOT_NESTED = (
    "restricted is not a special case of this model. Call compare_lr_test on the larger of two nested fits; "
    "for others, compare aic, or log_score on held-out subjects."
)
_ROWS_FOR_NESTING = 5000
_NESTED = 1e-6  # the largest misfit of a standardised column that the larger model is taken to span


def term_coefficients(fit: Fit, terms: Any) -> tuple[Array, list[Any]]:
    """The coefficients of some terms, each named by itself, by a column or as in `params`; of all if None."""
    structure = fit.structure
    effects = fit.structure.columns.effects
    if terms is None:
        terms = list(dict.fromkeys(effect.name for effect in effects if effect.factors))
    wanted = list(terms) if pd.api.types.is_list_like(terms) else [terms]
    names = coefficient_names(fit)
    chosen: list[Sequence[int] | Array] = [np.zeros(0, np.intp)]
    for term in wanted:
        found = matching_terms(term, effects, fit.study.terms)
        own = [group.coefficients for group in structure.groups if group.effect in found]
        own = own or [np.flatnonzero((names["term"] == term) | (names.index == term))]
        if len(own[0]) == 0:
            known = show(dict.fromkeys(effect.name for effect in effects), 20)
            raise DataError(f"The model has no term {term!r}. Its terms are {known}.")
        chosen += own
    return np.unique(np.concatenate(chosen)), wanted


def wald_test(precision: Precision, terms: Any) -> TestResult:
    """See `AdditiveResults.wald_test`."""
    coefficients, wanted = term_coefficients(precision.fit, terms)
    if len(coefficients) == 0:
        raise DataError("There is no term to test. Name one, of a model that has covariates.")
    null = f"There is no effect of {', '.join(map(str, wanted))}, given the other terms."
    return precision.test_result("Wald test", null, precision.fit.structure.to_raw[coefficients])


def _refuse_other_data(fit: Fit, restricted: Fit) -> None:
    one = fit.study.history
    other = restricted.study.history
    censuses = fit.study.census, restricted.study.census
    if censuses[0].pairs != censuses[1].pairs:
        raise DataError(
            f"The two fits have {censuses[0].pairs:,} and {censuses[1].pairs:,} transitions. "
            "Fit both to the same rows: drop those with a missing value in any covariate first."
        )
    mine = fit.study.rows.sightings
    theirs = restricted.study.rows.sightings
    same: list[tuple[Any, Any]] = [(one.chain.exact, other.chain.exact), (one.chain.continuous, other.chain.continuous)]
    if fit.study.sample_note or restricted.study.sample_note:  # only totals can be compared
        totals = ((census.table, census.lasted) for census in censuses)
        same += [*zip(*totals, strict=True), (np.allclose(censuses[0].exposure, censuses[1].exposure), True)]
    else:
        same += [(one.gap, other.gap), (one.visit_weight, other.visit_weight)]
        same += [(mine.label, theirs.label), (mine.lasted, theirs.lasted), (mine.verified, theirs.verified)]
    if not all(np.array_equal(*pair) for pair in same):
        raise DataError("The two fits differ in their rows, weights, clock or timing. Let only their terms differ.")
    errors = fit.study.error_model, restricted.study.error_model
    if not (
        np.array_equal(one.chain.allowed, other.chain.allowed)
        and np.array_equal(errors[0].errors.allowed, errors[1].errors.allowed)
        and errors[0].size == errors[1].size
    ):
        raise DataError(
            "The two fits allow different moves or errors. A rate of 0 lies on the boundary, where the likelihood "
            "ratio is not χ². Compare their aic, or their log_score on held-out subjects."
        )


def _restrictions(fit: Fit, restricted: Fit) -> Array:
    """The constraints on the larger model's coefficients that make it the restricted one."""
    history = fit.study.history
    pairs = thinned(np.arange(len(history.start)), _ROWS_FOR_NESTING)
    rows = history.start[pairs]
    elapsed = history.gap[pairs] * (pairs % 3) / 3
    columns = fit.study.rows.columns
    are_aligned = not (fit.study.sample_note or restricted.study.sample_note)
    if not (are_aligned or restricted.design.used_columns <= set(columns)):
        raise DataError(_NOT_NESTED)
    large = fit.design.at(columns, rows, elapsed)
    small = restricted.design.at(restricted.study.rows.columns if are_aligned else columns, rows, elapsed)
    own = fit.structure.predictor
    other = restricted.structure.predictor
    # Both models' θ, move by move, in one orthonormal basis of the rows.
    both = np.asarray(np.linalg.qr(np.hstack([large, small]) / np.sqrt(len(rows)), mode="r"))
    moves = np.eye(history.chain.n_moves)
    spanning = own.gather(np.kron(moves, both[:, : large.shape[1]]))[:, : own.size - own.n_extras]
    spanned = other.gather(np.kron(moves, both[:, large.shape[1] :]))[:, : other.size - other.n_extras]
    embedding = np.linalg.lstsq(spanning, spanned)[0]
    constraints = scipy.linalg.null_space(embedding.T, _NESTED).T
    if np.abs(spanning @ embedding - spanned).max() > _NESTED or len(constraints) == 0:
        raise DataError(_NOT_NESTED)
    return np.hstack([constraints, np.zeros((len(constraints), own.n_extras))])


def compare_lr_test(precision: Precision, restricted: Fit) -> TestResult:
    """See `AdditiveResults.compare_lr_test`."""
    fit = precision.fit
    notes = []
    _refuse_other_data(fit, restricted)
    if fit.structure.order.any():
        result = precision.test_result(_LR_NAME, _LR_NULL, _restrictions(fit, restricted))
        note = "A ratio of smoothed likelihoods is not χ², so this is the score test of the same hypothesis."
        return replace(result, notes=(*result.notes, note))
    if fit.is_penalised or restricted.is_penalised:
        fit, restricted = (fit_study(one.study, shrink=False) for one in (fit, restricted))
        precision = Precision(fit, precision.robust)
        notes.append("Both models were fitted again without shrinking.")
    constraints = _restrictions(fit, restricted)
    statistic = max(2 * (fit.llf - restricted.llf) / fit.study.history.mean_weight, 0)
    result = chi2_result(_LR_NAME, _LR_NULL, statistic, len(constraints), notes=tuple(notes))
    if not precision.robust:
        return result
    pvalue = FormTest(statistic, precision.test(constraints)[0].cumulants).pvalue()
    note = f"The p-value allows for misfit and dependence. If the model is right, it is {result.pvalue:.3g}."
    return replace(result, pvalue=pvalue, notes=(*notes, note))
