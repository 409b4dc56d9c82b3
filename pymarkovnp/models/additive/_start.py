"""The fit without covariates, which every other fit starts from and is shrunk towards."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymarkovnp._errors import DataError
from pymarkovnp._pieces import InMemory, Pieces
from pymarkovnp._types import Array
from pymarkovnp.estimate._additive import FLAT
from pymarkovnp.estimate._climb import Climber, Penalty
from pymarkovnp.estimate._constant import fit_counts
from pymarkovnp.estimate._likelihood import crude_parameters
from pymarkovnp.estimate._pairs import Cells
from pymarkovnp.estimate._penalised import FINAL_GAIN
from pymarkovnp.models.additive._likelihoods import PartMaker, Route, build_likelihood, route_of
from pymarkovnp.models.additive._rates import constant_design
from pymarkovnp.models.additive._rows import Rows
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
    """The pilot's pairs, with a censored label read as the first state that it may stand for, and their weights."""
    history = study.pilot_rows.history
    state = study.labels.meaning.argmax(axis=1)
    cells, cell = Cells.of(state[history.origin], state[history.destination], history.gap)
    return cells, np.bincount(cell, history.visit_weight[history.start])[None]


def _off_the_boundary(theta: Array, study: Study, cells: Cells) -> Array:
    chain = study.history.chain
    exposure = np.bincount(study.labels.meaning.argmax(axis=1), study.census.exposure, chain.n_states)
    exposure = np.maximum(exposure, np.median(cells.gap))[chain.source]
    if chain.continuous:
        return np.maximum(theta, np.log(_LEAST_EVENTS / exposure))
    matrix = chain.matrix(theta)
    least = _LEAST_EVENTS / exposure
    return np.log(
        np.maximum(matrix[chain.source, chain.target], least) / np.maximum(np.diag(matrix)[chain.source], least)
    )


def _impossible(maker: PartMaker, labels: tuple, coefficients: Array, rows: Rows) -> list[str]:
    """The first impossible row, in words, of each subject that has one."""
    visits = rows.history.visits
    impossible = np.flatnonzero(np.isinf(maker.row_llf(rows, coefficients)))
    firsts = impossible[np.unique(visits.subject[impossible], return_index=True)[1]]
    return [f"{labels[visits.state[row]]!r} of {visits.where(row)}" for row in firsts.tolist()]


def _climber(study: Study, start: Array, rows: Pieces[Rows] | None) -> Climber:
    """A climber of the constant rates, on some of the rows or on all. It refuses rows that no rates can explain."""
    maker = PartMaker(constant_design(study), study.error_model)
    climber = Climber(build_likelihood(study, maker, rows), start)
    if np.isinf(climber.here.llf):
        find = partial(_impossible, maker, study.labels.levels.labels, start)
        if found := study.all_rows.total(find, "Checking"):
            remedy = "add to misclassified=" if study.has_errors else "list the possible errors in misclassified="
            raise DataError(
                f"No path of allowed moves explains the state {found[0]}, given the rows before it ({len(found):,} "
                f"such subjects in all). Correct the data, change allowed=, exact= or initial=, or {remedy}."
            )
    return climber


def _climb(climber: Climber, tolerance: float) -> None:
    start = climber.coefficients
    climber.climb(Penalty(start, np.eye(len(start)) / FLAT**2), tolerance)


def _error_start(study: Study, total_chance: float) -> Array:
    model = study.error_model
    each = total_chance / model.errors.allowed.sum(axis=1)[model.errors.source]
    extras = np.log(each / (1 - total_chance))
    if model.initial is not None:
        return extras
    seen = study.pilot_rows.sightings
    counts = 1 + study.labels.meaning[seen.label[seen.opens & ~seen.verified]].sum(axis=0)[model.starts]
    return np.append(extras, np.log(counts[1:] / counts[0]))


def _final_gain(study: Study) -> float:
    return _CLOSED_FORM_GAIN if route_of(study, constant_design(study)) is Route.SPELLS else FINAL_GAIN


def _search(study: Study, crude: Array) -> Start:
    """Climb from few errors and from many. A maximum at which errors outweigh the truth has swapped labels."""
    model = study.error_model
    moves = len(crude)
    starts = [np.append(crude, _error_start(study, chance)) for chance in _ERROR_STARTS[: 1 + study.has_errors]]
    climbers = [_climber(study, start, InMemory([study.pilot_rows])) for start in starts]
    for climber in climbers:
        _climb(climber, _ROUGH_GAIN)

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
    _climb(best, _final_gain(study))
    return Start(best.coefficients[:moves], best.coefficients[moves:], has_rival)


def _on_everyone(study: Study, start: Start) -> Start:
    """Move a start from the pilot, whose witnesses overstate rare moves, to all the rows."""
    climber = _climber(study, np.append(start.theta, start.extras), None)
    _climb(climber, _ROUGH_GAIN)
    theta, extras = np.split(climber.coefficients, [len(start.theta)])
    return replace(start, theta=theta, extras=extras)


def find_start(study: Study) -> Start:
    """Fit constant rates."""
    chain = study.history.chain
    cells, weights = _seen_pairs(study)
    if route_of(study, constant_design(study)) is Route.PAIRS:
        found = Start(fit_counts(chain, cells, weights).theta[0], np.zeros(0))
    else:
        found = _search(study, crude_parameters(chain, cells, weights, trim=False)[0])
    found = replace(found, theta=_off_the_boundary(found.theta, study, cells))
    if study.pilot is None:
        return found
    found = _on_everyone(study, found)
    return replace(found, theta=_off_the_boundary(found.theta, study, cells))
