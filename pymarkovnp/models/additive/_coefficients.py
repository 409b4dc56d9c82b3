"""An additive fit's coefficients as the user wrote them, in tables with intervals."""

import numpy as np
import pandas as pd
from scipy import special

from pymarkovnp._errors import DataError
from pymarkovnp._types import TINY, Array
from pymarkovnp.estimate._additive import Group
from pymarkovnp.inference._intervals import score_interval, transformed_interval
from pymarkovnp.models.additive._fit import Fit
from pymarkovnp.models.additive._precision import Precision
from pymarkovnp.results.chain._frames import with_limits
from pymarkovnp.terms._factors import FixedBasis, Smooth

_LISTED_MOVES = 4  # a name lists the moves that share a coefficient, up to this many


def name_moves(fit: Fit, moves: Array) -> str:
    """Some moves, as "1→4, 2→4"."""
    chain = fit.study.history.chain
    labels = fit.study.history.visits.states.labels
    if len(moves) == chain.n_moves > 1:
        return "all moves"
    names = [f"{labels[chain.source[k]]}→{labels[chain.target[k]]}" for k in moves]
    return ", ".join(names[:_LISTED_MOVES]) + (f" and {len(moves) - _LISTED_MOVES} more" * (len(moves) > _LISTED_MOVES))


def _ends(fit: Fit, states: Array) -> object:
    """The one state at an end of some moves, or all of them as text."""
    labels = fit.study.history.visits.states.take(np.unique(states)).tolist()
    return labels[0] if len(labels) == 1 else ", ".join(map(str, labels))


def coefficient_names(fit: Fit) -> pd.DataFrame:
    """Each coefficient's ``term``, ``from_state`` and ``to_state``, indexed by its name."""
    chain = fit.study.history.chain
    model = fit.study.error_model
    labels = fit.study.history.visits.states.labels
    rows = []
    for group in fit.structure.groups:
        moves = name_moves(fit, group.outputs)
        ends = _ends(fit, chain.source[group.outputs]), _ends(fit, chain.target[group.outputs])
        rows += [(f"{column}: {moves}", column, *ends) for column in fit.structure.effect_of(group).names]
    for true, seen in zip(model.errors.source, model.errors.target, strict=True):
        rows.append((f"misclassified: {labels[true]} as {labels[seen]}", "misclassified", labels[true], labels[seen]))
    for state in model.starts[1:] if model.initial is None else ():
        rows.append((f"initial: {labels[state]}", "initial", labels[model.starts[0]], labels[state]))
    return pd.DataFrame(rows, columns=["name", "term", "from_state", "to_state"]).set_index("name").rename_axis(None)


def raw_covariance(precision: Precision) -> Array:
    """The covariance of the coefficients as written."""
    to_raw = precision.fit.structure.to_raw
    return to_raw @ precision.covariance @ to_raw.T


def coefficient_table(precision: Precision, alpha: float) -> pd.DataFrame:
    """See `AdditiveResults.coef_table`."""
    fit = precision.fit
    critical = precision.critical(alpha)
    estimate = fit.structure.to_raw @ fit.top.coefficients
    centre = fit.structure.to_raw @ precision.centre
    error = np.sqrt(np.diag(raw_covariance(precision)))
    size = -np.abs(centre) / np.maximum(error, TINY)
    limits = with_limits(estimate, np.array([centre - critical * error, centre + critical * error]))
    return coefficient_names(fit).assign(
        estimate=estimate,
        std_err=error,
        lower=limits["lower"],
        upper=limits["upper"],
        pvalue=2 * (special.ndtr(size) if np.isinf(precision.df) else special.stdtr(precision.df, size)),
    )


def ratio_groups(fit: Fit) -> list[Group]:
    """The groups whose coefficients are each a log ratio: not the intercepts, and not those of a curve."""
    factors = fit.structure.columns.factors
    return [
        group
        for group in fit.structure.groups
        if (names := fit.structure.effect_of(group).factors)
        and not any(isinstance(factors[name], Smooth | FixedBasis) for name in names)
    ]


def as_ratios(table: pd.DataFrame) -> pd.DataFrame:
    """Rows of the table of coefficients, with their estimates and limits as ratios."""
    with np.errstate(over="ignore"):
        return table.assign(**{name: np.exp(table[name]) for name in ("estimate", "lower", "upper")})


def rate_ratios(precision: Precision, alpha: float) -> pd.DataFrame:
    """See `AdditiveResults.rate_ratios`."""
    fit = precision.fit
    chain = fit.study.history.chain
    states = fit.study.history.visits.states
    keys = [
        (group.effect, column, move, coefficient)
        for group in ratio_groups(fit)
        for column, coefficient in enumerate(group.coefficients)
        for move in group.outputs
    ]
    move, coefficient = np.array(sorted(keys), dtype=np.intp).reshape(-1, 4).T[2:]
    table = as_ratios(coefficient_table(precision, alpha).iloc[coefficient]).reset_index(drop=True)
    table = table.assign(from_state=states.take(chain.source[move]), to_state=states.take(chain.target[move]))
    return table.drop(columns=["std_err", "pvalue"])


def _chances(precision: Precision, of: Array, at_centre: Array, size: Array, alpha: float) -> dict[str, Array]:
    """Limits for (n, 1 + extras) chances with derivatives. Near 0 the logit fails, and Wilson takes over at `size`."""
    extras = precision.fit.structure.predictor.n_extras
    value = at_centre[:, 0]
    jacobian = at_centre[:, 1:]
    critical = precision.critical(alpha)
    error = np.sqrt(np.sum((jacobian @ precision.covariance[-extras:, -extras:]) * jacobian, axis=1))
    by_logit = transformed_interval(value, error, critical, 1.0)
    by_score = score_interval(value, np.zeros(len(value)), error, size, critical, bounded=True)
    return with_limits(of[:, 0], np.where(error < value * (1 - value), by_logit, by_score))


def misclassification(precision: Precision, alpha: float) -> pd.DataFrame:
    """See `AdditiveResults.misclassification`."""
    fit = precision.fit
    model = precision.fit.study.error_model
    if not fit.study.has_errors:
        raise DataError("The model has no errors. List those that can occur in misclassified=[(true, seen), ...].")
    states = fit.study.history.visits.states
    true = model.errors.source
    shown = model.errors.target
    centre = fit.structure.predictor.extras(precision.centre)
    size = fit.study.census.unverified[true]
    columns = _chances(
        precision, model.confusion(fit.extras)[true, shown], model.confusion(centre)[true, shown], size, alpha
    )
    return pd.DataFrame({"true_state": states.take(true), "seen_state": states.take(shown)} | columns)


def first_states(precision: Precision, alpha: float) -> pd.DataFrame:
    """The estimated chance of each true first state."""
    fit = precision.fit
    model = precision.fit.study.error_model
    centre = fit.structure.predictor.extras(precision.centre)
    size = np.full(len(model.starts), fit.study.census.unverified_firsts)
    found = [model.first_state(extras)[model.starts] for extras in (fit.extras, centre)]
    columns = _chances(precision, found[0], found[1], size, alpha)
    return pd.DataFrame({"state": fit.study.history.visits.states.take(model.starts)} | columns)
