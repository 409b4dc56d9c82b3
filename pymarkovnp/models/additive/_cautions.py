"""The warnings of an additive fit, which its summary repeats."""

from functools import partial

import numpy as np

from pymarkovnp._errors import ConvergenceWarning, MarkovWarning, ReliabilityWarning
from pymarkovnp._threads import parallel_sum, slices
from pymarkovnp._types import Array
from pymarkovnp.data._labels import show
from pymarkovnp.estimate._penalised import invert_positive
from pymarkovnp.models.additive._coefficients import coefficient_names
from pymarkovnp.models.additive._fit import Fit
from pymarkovnp.models.additive._rates import RateDesign, as_values
from pymarkovnp.models.additive._rows import Rows
from pymarkovnp.results.chain._held_still import longest_horizons
from pymarkovnp.terms._factors import Category, Numeric, Smooth

_TITLE = "Checking"
_ROWS_AT_ONCE = 20_000
_ALIASED = 1e-10  # the variance of a combination of standardised columns that is taken for none
_UNBOUNDED = 20.0  # a standard error, for one deviation of a covariate, that only a separated effect has
_VAGUE_ERROR = 0.1  # the standard error of an error's chance beyond which the data hardly show it
_FEW_CLUSTERS = 15


def _wild_values(fit: Fit) -> list[str]:
    cautions = []
    for factor in fit.structure.columns.factors.values():
        if isinstance(factor, Numeric) and factor.extent.wild and not isinstance(factor, Smooth):
            extent = factor.extent
            low = max(extent.low, extent.fences[0])
            high = min(extent.high, extent.fences[1])
            effect = f"Its effect is linear from {low:.4g} to {high:.4g}, and level beyond"
            cautions.append(
                f"{factor.name} has wild values: it runs from {extent.low:.4g} to {extent.high:.4g}. "
                f"{effect if factor.fenced else 'A few rows settle its slope'}. If some are codes for missing, make "
                f"them NaN; otherwise s({factor.name}) or a logarithm suits it better."
            )
    return cautions


def _straddles(factor: Category, rows: Rows) -> int:
    """How many gaps span one of a step function's breaks."""
    assert factor.measure is not None
    history = rows.history
    x = factor.measure(as_values(rows.columns))
    before = x[history.start, None]
    after = x[history.start + 1, None]
    straddles = ((before - factor.breaks) * (after - factor.breaks) < 0).any(axis=1)
    return int(np.count_nonzero(straddles & (history.chain.continuous | (history.gap > 1))))


def _missed_breaks(fit: Fit) -> list[str]:
    """A caution for each step function of a column that runs past its breaks within gaps, but is held still."""
    study = fit.study
    pilot = study.pilot_rows.history
    advancing = {runner.name for runner in study.runners}
    cautions = []
    for factor in fit.structure.columns.factors.values():
        if not (isinstance(factor, Category) and factor.measure is not None and factor.breaks is not None):
            continue
        held = {variable.column for variable in factor.source.variables} - advancing
        running = sorted(held & set(longest_horizons(pilot.visits, pilot.gap)))
        if running and (count := study.all_rows.total(partial(_straddles, factor), _TITLE)):
            cautions.append(
                f"{count:,} gaps span a break of {factor.name}, and keep their first rates to their end. "
                f"With advancing={running!r}, the rates change at the break itself."
            )
    return cautions


def _gram(design: RateDesign, rows: Rows) -> Array:
    """The sums of products of the design's columns, over the pairs and at several times within their gaps."""
    history = rows.history

    def of_pairs(pairs: slice) -> Array:
        gap = history.gap[pairs]
        matrix = design.at(rows.columns, history.start[pairs], gap * (np.arange(len(gap)) % 3) / 3)
        return matrix.T @ matrix

    if len(history.start) == 0:
        return np.zeros((design.structure.columns.count,) * 2)
    return parallel_sum(of_pairs, slices(len(history.start), _ROWS_AT_ONCE), _TITLE)


def _aliased_terms(fit: Fit) -> list[str]:
    """A caution if some move's columns are not independent: in the pilot, and then in all the rows."""
    study = fit.study
    pilot = study.pilot_rows
    cautions = _aliased(fit, _gram(fit.design, pilot) / len(pilot.history.start))
    if not cautions or study.pilot is None:
        return cautions
    return _aliased(fit, study.all_rows.total(partial(_gram, fit.design), _TITLE) / study.census.pairs)


def _aliased(fit: Fit, gram: Array) -> list[str]:
    structure = fit.structure
    names = np.array([effect.name for effect in structure.columns.effects for _ in effect.names])
    is_plain = np.concatenate([effect.order == 0 for effect in structure.columns.effects])
    for used in np.unique((structure.predictor.index >= 0) & is_plain, axis=0):
        variances, combinations = np.linalg.eigh(gram[np.ix_(used, used)])
        if (involved := (np.abs(combinations[:, variances < _ALIASED]) > 1e-3).any(axis=1)).any():
            return [
                f"The columns of {show(dict.fromkeys(names[used][involved].tolist()))} are not independent in these "
                "data: a term repeats others, or a combination of levels is empty. Their own coefficients cannot be "
                "told apart, though predictions for like subjects are sound. Remove a term, or merge levels."
            ]
    return []


def _separation(fit: Fit, errors: np.ndarray) -> list[str]:
    structure = fit.structure
    is_effect = ~structure.is_intercept & (np.arange(len(errors)) < len(errors) - structure.n_extras)
    unbounded = np.flatnonzero(is_effect & (errors > _UNBOUNDED))
    if fit.shrink or len(unbounded) == 0:
        return []
    names = coefficient_names(fit).index
    effects = {
        f"{structure.effect_of(group).name}:{names[group.coefficients[0]].rpartition(':')[2]}"
        for group in structure.groups
        if np.isin(group.coefficients, unbounded).any()
    }
    return [
        f"There is no finite estimate of {show(sorted(effects), 4)}: for some subjects the data show that move never, "
        "or always. The default, shrink=True, keeps such effects finite."
    ]


def _unclear_errors(fit: Fit, covariance: np.ndarray) -> list[str]:
    model = fit.study.error_model
    if not fit.study.has_errors:
        return []
    confusion = model.confusion(fit.extras)
    jacobian = confusion[model.errors.source, model.errors.target, 1:]
    error = np.sqrt(np.sum((jacobian @ covariance[-model.size :, -model.size :]) * jacobian, axis=1))
    is_swapped = (confusion[:, :, 0].argmax(axis=1) != np.arange(len(confusion))).any()
    if not (is_swapped or fit.start.has_rival or error.max() > _VAGUE_ERROR):
        return []
    sign = (
        "a state comes out as misread more often than not" if is_swapped else "very different errors fit about as well"
    )
    return [
        f"The data cannot tell errors from real moves: {sign}. Allow fewer moves or errors, such as no move back where "
        "an error can explain one, or mark some true states with verified=."
    ]


def fit_cautions(fit: Fit) -> list[MarkovWarning]:
    """What the user should hear about a fit."""
    covariance = invert_positive(fit.top.at_top.information + fit.top.penalty.precision)
    aliased = _aliased_terms(fit)
    doubts = _wild_values(fit) + (aliased or _separation(fit, np.sqrt(np.diag(covariance))))
    doubts += _missed_breaks(fit) + _unclear_errors(fit, covariance)
    for name, size in fit.crowded_smooths().items():
        doubts.append(f"{name} uses nearly all of its {size} functions, and may miss detail. Give it k={2 * size}.")
    if not fit.mesh_is_fine:
        doubts.append("The rates change too sharply within gaps for the mesh. Write a jump with piecewise().")
    if (count := fit.study.n_clusters) is not None and count < _FEW_CLUSTERS:
        doubts.append(f"With only {count} clusters, intervals are rough and tests have little power.")
    cautions: list[MarkovWarning] = [ReliabilityWarning(doubt) for doubt in doubts]
    if not fit.top.converged:
        cautions.append(ConvergenceWarning("The likelihood was still rising; the data hardly determine the model."))
    return cautions
