"""Build the likelihood of a study's rows, by the quickest route that they allow."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial

import numpy as np

from pymarkovnp._groups import combine
from pymarkovnp._pieces import Pieces
from pymarkovnp._threads import parallel_map
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.chain._schedule import Legs
from pymarkovnp.estimate._observation import ErrorModel
from pymarkovnp.estimate._pair_part import PairPart
from pymarkovnp.estimate._pairs import Cells
from pymarkovnp.estimate._parts import Likelihood, Part, Share
from pymarkovnp.estimate._path_part import PathPart
from pymarkovnp.estimate._spell_part import SpellPart
from pymarkovnp.models.additive._census import Census, Units
from pymarkovnp.models.additive._rates import RateDesign, distinct_rows
from pymarkovnp.models.additive._rows import Rows
from pymarkovnp.models.additive._study import Study

_NUMBERS_IN_A_PART = 2**22  # that one evaluation holds at once

Refinement = Callable[[Legs], Legs]


class Route(Enum):
    """What the likelihood is a product of."""

    PAIRS = auto()  # known states, seen at visits or at exactly timed entries, with rates that hold still in between
    SPELLS = auto()  # stays in known states, each with a dated end, on the continuous clock
    PATHS = auto()  # anything else, by a forward pass

    @classmethod
    def of(cls, census: Census, chain: Chain, error_model: ErrorModel, rates_run: bool) -> "Route":
        """The quickest route that is right for all the rows."""
        if census.censored or error_model.size:
            return cls.PATHS
        if census.lasted:
            return cls.SPELLS if chain.continuous and census.lasted == census.pairs else cls.PATHS
        return cls.PATHS if rates_run or (chain.exact.any() and not chain.continuous) else cls.PAIRS


def route_of(study: Study, design: RateDesign) -> Route:
    """A study's route under a design."""
    return Route.of(study.census, study.history.chain, study.error_model, bool(design.runners))


def _runs_of_subjects(rows: Rows, cost: Array | int) -> list[Array]:
    """Runs of whole subjects' rows, each with a total cost of about `_NUMBERS_IN_A_PART`."""
    count = len(rows.sightings.label)
    firsts = rows.history.visits.first_visits
    spent = (firsts + 1) * cost if isinstance(cost, int) else np.cumsum(cost)[firsts]
    return np.split(np.arange(count), firsts[np.flatnonzero(np.diff(spent // _NUMBERS_IN_A_PART)) + 1])


def _nodes(rows: Rows, design: RateDesign, starts: Array) -> tuple[Array, Array]:
    """The distinct design rows at some visits, and the one that each visit has."""
    columns = {name: column for name, column in rows.columns.items() if name in design.used_columns}
    node, examples = distinct_rows(columns, starts)
    return design.at(columns, examples), node


def _pair_part(rows: Rows, design: RateDesign, ends: Array) -> PairPart:
    label = rows.sightings.label
    history = rows.history
    matrix, node = _nodes(rows, design, ends - 1)
    gap = history.gap[np.searchsorted(history.start, ends - 1)]
    cells, cell = Cells.of(label[ends - 1], label[ends], gap, node)
    # The parts of a large study take more memory than its frame, so what can be small is kept so.
    weight = np.broadcast_to(1.0, len(ends)) if history.visits.weight is None else history.visit_weight[ends]
    return PairPart(history.chain, ends, matrix, cells, cell.astype(np.int32), weight)


@dataclass(frozen=True, eq=False)
class PartMaker:
    """Cuts rows into the parts of a likelihood. Legs are at most `longest`, and `refine` may cut them again."""

    design: RateDesign
    error_model: ErrorModel
    longest: float = np.inf
    refine: Refinement | None = None

    def path_runs(self, rows: Rows) -> list[Array]:
        """The rows of each part of the forward pass."""
        chain = rows.history.chain
        predictor = self.design.structure.predictor
        slots = predictor.index.size + predictor.n_extras
        legs = chain.n_states + 1 + rows.gap / self.longest
        return _runs_of_subjects(rows, legs * (slots + chain.n_states * chain.n_moves))

    def path_part(self, rows: Rows, run: Array) -> PathPart:
        """One such part."""
        design = self.design
        history = rows.history

        def schedule(span: Array) -> Legs:
            legs = design.legs(rows.columns, run - 1, span, self.longest, not history.chain.continuous)
            return self.refine(legs) if self.refine and len(legs) else legs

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
        return PathPart.of(history.chain, self.error_model, run, sightings, rows.gap[run], weight, schedule, design_at)

    def parts(self, route: Route, rows: Rows) -> list[Part]:
        """All the parts of some rows."""

        def make(run: Array) -> Part:
            if route is Route.PAIRS:
                return _pair_part(rows, self.design, run[~rows.sightings.opens[run]])
            path = self.path_part(rows, run)
            return SpellPart.of(path) if route is Route.SPELLS else path

        if route is not Route.PAIRS:
            return parallel_map(make, self.path_runs(rows), "Preparing")
        cost = max(self.design.structure.predictor.index.size, rows.history.chain.n_moves**2)
        runs = [run for run in _runs_of_subjects(rows, cost) if not rows.sightings.opens[run].all()]
        return parallel_map(make, runs, "Preparing")

    def row_llf(self, rows: Rows, coefficients: Array) -> Array:
        """The unweighted log-likelihood of each of some rows, given those before it."""
        predictor = self.design.structure.predictor
        route = Route.of(Census.of(rows), rows.history.chain, self.error_model, bool(self.design.runners))
        llf = np.zeros(len(rows.gap))
        for part in self.parts(route, rows):
            llf[part.rows] = part.row_llf(predictor.table(coefficients), predictor.extras(coefficients))
        return llf


def _shares(maker: PartMaker, route: Route, units: Units, rows: Rows) -> list[Share]:
    unit = units.number(rows)
    return [Share(part, unit[part.rows]) for part in maker.parts(route, rows)]


def build_likelihood(study: Study, maker: PartMaker, rows: Pieces[Rows] | None = None) -> Likelihood:
    """The likelihood of all the study's rows, or of some."""
    make = partial(_shares, maker, route_of(study, maker.design), study.units)
    return Likelihood(maker.design.structure.predictor, (rows or study.all_rows).each(make), study.units.count)
