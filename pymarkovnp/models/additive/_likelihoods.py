"""Build the likelihood of some rows, by the fast route over pairs if the rows allow it."""

from collections.abc import Callable, Iterator

import numpy as np

from pymarkovnp._groups import combine
from pymarkovnp._types import Array
from pymarkovnp.chain._schedule import Legs
from pymarkovnp.estimate._observation import ErrorModel
from pymarkovnp.estimate._pair_part import PairPart
from pymarkovnp.estimate._pairs import Cells
from pymarkovnp.estimate._parts import Likelihood
from pymarkovnp.estimate._path_part import PathPart
from pymarkovnp.estimate._spell_part import SpellPart
from pymarkovnp.models.additive._rates import RateDesign, distinct_rows
from pymarkovnp.models.additive._study import Rows

_NUMBERS_IN_A_PART = 2**22  # that one evaluation holds at once

Refinement = Callable[[Legs], Legs]


def are_plain_pairs(rows: Rows) -> bool:
    """Whether every row is a known state, seen at a visit or at an exactly timed entry."""
    seen = rows.sightings
    chain = rows.history.chain
    in_doubt = seen.censored.any() or not seen.verified.all()
    return not (in_doubt or seen.lasted.any() or (chain.exact.any() and not chain.continuous))


def are_plain_spells(rows: Rows, error_model: ErrorModel) -> bool:
    """Whether every row is a known state, and dates the end of a stay on the continuous clock."""
    seen = rows.sightings
    in_doubt = seen.censored.any() or error_model.size > 0
    return rows.history.chain.continuous and not in_doubt and bool((seen.lasted | seen.opens).all())


def _runs_of_subjects(rows: Rows, cost: Array) -> Iterator[Array]:
    """Runs of whole subjects' rows, each with a total cost of about `_NUMBERS_IN_A_PART`."""
    firsts = rows.history.visits.first_visits
    part = (np.cumsum(cost)[firsts] // _NUMBERS_IN_A_PART).astype(np.intp)
    yield from np.split(np.arange(len(cost)), firsts[np.flatnonzero(np.diff(part)) + 1])


def _nodes(rows: Rows, design: RateDesign, starts: Array) -> tuple[Array, Array]:
    """The distinct design rows at some visits, and the one that each visit has."""
    columns = {name: column for name, column in rows.columns.items() if name in design.used_columns}
    node, examples = distinct_rows(columns, starts)
    return design.at(columns, examples), node


def _pair_part(rows: Rows, design: RateDesign, ends: Array) -> PairPart:
    label = rows.sightings.label
    history = rows.history
    matrix, node = _nodes(rows, design, ends - 1)
    cells, cell = Cells.of(label[ends - 1], label[ends], rows.gap[ends], node)
    return PairPart(history.chain, ends, matrix, cells, cell, history.visit_weight[ends])


def _path_part(
    rows: Rows, design: RateDesign, error_model: ErrorModel, run: Array, longest: float, refine: Refinement | None
) -> PathPart:
    history = rows.history

    def schedule(span: Array) -> Legs:
        legs = design.legs(rows.columns, run - 1, span, longest, not history.chain.continuous)
        return refine(legs) if refine and len(legs) else legs

    def design_at(ends: Array, elapsed: Array) -> tuple[Array, Array]:
        if not design.runners:
            return _nodes(rows, design, run[ends] - 1)
        matrix = design.at(rows.columns, run[ends] - 1, elapsed)
        if np.isfinite(design.span):
            return matrix, np.arange(len(ends))
        node, example = combine(list(matrix.T), len(ends))  # rates that only jump repeat themselves
        return matrix[example], node

    sightings = rows.sightings.take(run)
    weight = history.visit_weight[run]
    return PathPart.of(history.chain, error_model, run, sightings, rows.gap[run], weight, schedule, design_at)


def path_parts(
    rows: Rows, design: RateDesign, error_model: ErrorModel, longest: float, refine: Refinement | None = None
) -> Iterator[PathPart]:
    """The parts of the forward pass, with legs of at most `longest`, which `refine` may cut again."""
    chain = rows.history.chain
    predictor = design.structure.predictor
    slots = predictor.index.size + predictor.n_extras
    cost = (chain.n_states + 1 + rows.gap / longest) * (slots + chain.n_states * chain.n_moves)
    for run in _runs_of_subjects(rows, cost):
        yield _path_part(rows, design, error_model, run, longest, refine)


def path_likelihood(
    rows: Rows, design: RateDesign, error_model: ErrorModel, longest: float = np.inf, refine: Refinement | None = None
) -> Likelihood:
    """The likelihood over legs: by the forward pass, unless events and exposure say it all."""
    parts = path_parts(rows, design, error_model, longest, refine)
    if are_plain_spells(rows, error_model):
        return Likelihood(design.structure.predictor, [SpellPart.of(part) for part in parts])
    return Likelihood(design.structure.predictor, list(parts))


def takes_pairs(rows: Rows, design: RateDesign, error_model: ErrorModel) -> bool:
    """Whether the fast route is right."""
    return not design.runners and not error_model.size and are_plain_pairs(rows)


def build_likelihood(rows: Rows, design: RateDesign, error_model: ErrorModel, longest: float = np.inf) -> Likelihood:
    """The likelihood, by the quickest route that is right."""
    if not takes_pairs(rows, design, error_model):
        return path_likelihood(rows, design, error_model, longest)
    predictor = design.structure.predictor
    cost = np.full(len(rows.gap), max(predictor.index.size, rows.history.chain.n_moves**2))
    ends = (run[~rows.sightings.opens[run]] for run in _runs_of_subjects(rows, cost))
    return Likelihood(predictor, [_pair_part(rows, design, part) for part in ends if len(part)])
