"""The fit without covariates, which every other fit starts from and is shrunk towards."""

from dataclasses import dataclass

import numpy as np

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.estimate._additive import FLAT
from pymarkovnp.estimate._climb import Climber, Penalty
from pymarkovnp.estimate._constant import fit_counts
from pymarkovnp.estimate._likelihood import crude_parameters
from pymarkovnp.estimate._pairs import Cells
from pymarkovnp.estimate._parts import Likelihood
from pymarkovnp.estimate._penalised import FINAL_GAIN
from pymarkovnp.models.additive._likelihoods import are_plain_pairs, are_plain_spells, path_likelihood
from pymarkovnp.models.additive._rates import constant_design
from pymarkovnp.models.additive._study import Study

_LEAST_EVENTS = 0.2  # a move that is never seen starts at the rate that would give this many
_ERROR_STARTS = (0.02, 0.2)  # each state's total chance of an error, at the start of one search
_ROUGH_GAIN = 1e-2
_CLOSED_FORM_GAIN = 1e-18  # exactly timed rows have the rates events / exposure, which this gives to nine digits
_RIVAL_GAP = 2.0  # of log-likelihood: another maximum within this explains the data about as well
_RIVAL_DISTANCE = 0.1  # in the chance of some error, for that maximum to be a different one


@dataclass(frozen=True, eq=False)
class Start:
    """Constant rates, kept off the boundary."""

    theta: Array
    extras: Array
    has_rival: bool = False  # whether very different errors fit about as well


def _seen_pairs(study: Study) -> tuple[Cells, Array]:
    """The pairs, with a censored label read as the first state that it may stand for, and their weights."""
    history = study.history
    state = study.labels.meaning.argmax(axis=1)
    cells, cell = Cells.of(state[history.origin], state[history.destination], history.gap)
    return cells, np.bincount(cell, history.visit_weight[history.start])[None]


def _off_the_boundary(theta: Array, study: Study, cells: Cells, weights: Array) -> Array:
    chain = study.history.chain
    exposure = np.bincount(cells.origin, weights[0] * cells.gap, chain.n_states)
    exposure = np.maximum(exposure, np.median(cells.gap))[chain.source]
    if chain.continuous:
        return np.maximum(theta, np.log(_LEAST_EVENTS / exposure))
    matrix = chain.matrix(theta)
    least = _LEAST_EVENTS / exposure
    return np.log(
        np.maximum(matrix[chain.source, chain.target], least) / np.maximum(np.diag(matrix)[chain.source], least)
    )


def _refuse_impossible(study: Study, likelihood: Likelihood, coefficients: Array) -> None:
    visits = study.history.visits
    impossible = np.isinf(likelihood.row_llf(coefficients, len(visits.time)))
    if impossible.any():
        row = int(impossible.argmax())
        remedy = "add to misclassified=" if study.has_errors else "list the possible errors in misclassified="
        raise DataError(
            f"No path of allowed moves explains the state {study.labels.levels.labels[visits.state[row]]!r} of "
            f"{visits.where(row)}, given the rows before it ({len(np.unique(visits.subject[impossible])):,} such "
            f"subjects in all). Correct the data, change allowed=, exact= or initial=, or {remedy}."
        )


def _error_start(study: Study, total_chance: float) -> Array:
    model = study.error_model
    each = total_chance / model.errors.allowed.sum(axis=1)[model.errors.source]
    extras = np.log(each / (1 - total_chance))
    if model.initial is not None:
        return extras
    seen = study.rows.sightings
    counts = 1 + study.labels.meaning[seen.label[seen.opens & ~seen.verified]].sum(axis=0)[model.starts]
    return np.append(extras, np.log(counts[1:] / counts[0]))


def _search(study: Study, crude: Array) -> Start:
    """Climb from few errors and from many. A maximum at which errors outweigh the truth has swapped labels."""
    model = study.error_model
    moves = len(crude)
    likelihood = path_likelihood(study.rows, constant_design(study), model)
    starts = [np.append(crude, _error_start(study, chance)) for chance in _ERROR_STARTS[: 1 + study.has_errors]]
    climbers = [Climber(likelihood, start) for start in starts]
    if np.isinf(climbers[0].here.llf):
        _refuse_impossible(study, likelihood, starts[0])
    for climber, start in zip(climbers, starts, strict=True):
        climber.climb(Penalty(start, np.eye(len(start)) / FLAT**2), _ROUGH_GAIN)

    def confusion(climber: Climber) -> Array:
        return model.confusion(climber.coefficients[moves:])[:, :, 0]

    def is_faithful(climber: Climber) -> bool:
        return bool((confusion(climber).argmax(axis=1) == np.arange(model.errors.n_states)).all())

    best = max(climbers, key=lambda climber: (is_faithful(climber), climber.here.llf))
    has_rival = any(
        is_faithful(other)
        and other.here.llf > best.here.llf - _RIVAL_GAP
        and np.abs(confusion(other) - confusion(best)).max() > _RIVAL_DISTANCE
        for other in climbers
    )
    tolerance = _CLOSED_FORM_GAIN if are_plain_spells(study.rows, model) else FINAL_GAIN
    best.climb(Penalty(best.coefficients, np.eye(len(starts[0])) / FLAT**2), tolerance)
    return Start(best.coefficients[:moves], best.coefficients[moves:], has_rival)


def find_start(study: Study) -> Start:
    """Fit constant rates."""
    chain = study.history.chain
    cells, weights = _seen_pairs(study)
    if are_plain_pairs(study.rows) and not study.has_errors:
        found = Start(fit_counts(chain, cells, weights).theta[0], np.zeros(0))
    else:
        found = _search(study, crude_parameters(chain, cells, weights, trim=False)[0])
    return Start(_off_the_boundary(found.theta, study, cells, weights), found.extras, found.has_rival)
