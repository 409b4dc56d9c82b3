"""An additive fit's part in the tests on cells: by its pairs if those are plain, and else by its forecasts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymarkovnp._pieces import InMemory
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import MAX_MOVES
from pymarkovnp.chain._schedule import Legs
from pymarkovnp.estimate._path_part import PathPart
from pymarkovnp.inference._cell_outcomes import Records
from pymarkovnp.inference._cell_test import CellTest
from pymarkovnp.inference._forecast_test import CellMoments, cell_moments, forecast_test
from pymarkovnp.models.additive._likelihoods import Route, build_likelihood, route_of
from pymarkovnp.models.additive._rates import distinct_rows
from pymarkovnp.models.additive._surface import AdditiveSurface
from pymarkovnp.report._test_result import TestResult, untestable
from pymarkovnp.results.chain._cell_tests import PAIRS_PER_COEFFICIENT, CellReporter, Groups

_USED_COLUMN = 0.3  # degrees of freedom in some move, from which a column counts as estimated


def _records(surface: AdditiveSurface, groups: Groups, cluster: Array | None) -> Iterator[Records]:
    """The pairs that belong to a group, with the columns that the fit made most use of."""
    fit = surface.fit
    history = surface.fit.study.history
    kept = groups.members(np.arange(len(history.start)))
    start = history.start[kept]
    columns = fit.study.rows.columns
    moves = history.chain.n_moves
    node, examples = distinct_rows(columns, start)
    design = fit.design.at(columns, examples)
    use = np.where(np.ptp(design, axis=0) > 0, fit.structure.predictor.table(fit.edf).max(axis=0), 0)
    room = max(min(len(kept) // PAIRS_PER_COEFFICIENT, MAX_MOVES) // moves - 1, 0)
    chosen = np.argsort(-use.round(6), kind="stable")[: min(room, np.count_nonzero(use > _USED_COLUMN))]
    weight = history.visit_weight[start]
    yield Records(
        origin=history.origin[kept],
        destination=history.destination[kept],
        gap=history.gap[kept],
        weight=weight,
        weight2=weight**2,
        theta=design @ fit.table.T,
        node=node,
        basis=np.column_stack([np.ones(len(design)), design[:, chosen]])[node],
        grouping=groups.grouping(kept),
        cluster=None if cluster is None else cluster[kept],
    )


@dataclass(frozen=True, eq=False)
class _Cells:
    """The cells of the label before × group × outcome, for a test by forecasts."""

    surface: AdditiveSurface
    groups: Groups
    units: Array  # of each row

    @property
    def shape(self) -> tuple[int, int, int]:
        size = self.surface.setting.chain.n_states
        return size, len(self.groups.labels), size

    def of(self, row: Array, time: Array, outcome: Array) -> Array:
        """The cell of something that may happen on the way to a row, a time after the one before; -1 for none."""
        study = self.surface.fit.study
        size = self.shape[0]
        seen = study.rows.sightings
        pair = np.maximum(np.searchsorted(study.history.start, row) - 1, 0)
        group = self.groups.grouping(pair)(np.arange(len(row)), time)[:, 0]
        before = seen.label[row - 1]
        counts = ~seen.opens[row] & (before < size) & (group >= 0) & (outcome >= 0) & (outcome < size)
        return np.where(counts, (before * self.shape[1] + group) * size + outcome, -1)

    def moments(self, part: PathPart) -> tuple[CellMoments, Array]:
        """One part's sums, and its (2, cells) observed and expected counts."""
        fit = self.surface.fit
        units = self.units
        gap = fit.study.rows.gap[part.rows]
        seen = part.sightings
        n_cells = int(np.prod(self.shape))
        n_units = fit.study.units.count
        found = part.forecasts(fit.table, fit.extras)
        cell = self.of(part.rows[found.row], np.where(found.is_hazard, found.time, gap[found.row]), found.outcome)
        kept = np.flatnonzero(cell >= 0)
        row = found.row[kept]
        cell = cell[kept]
        expected = found.expected[kept]
        exclusive = np.where(found.is_hazard[kept], -1, row)
        cross, information = cell_moments(cell, expected, found.gradient[kept], exclusive, part.weight[row], n_cells)

        events = np.flatnonzero(part.visit | (seen.label != np.roll(seen.label, 1)))
        event_cell = self.of(part.rows[events], gap[events], seen.label[events])
        events = events[event_cell >= 0]
        event_cell = event_cell[event_cell >= 0]

        def by_unit(rows: Array, cells: Array, amount: Array | float) -> Array:
            slot = units[part.rows[rows]] * n_cells + cells
            return np.bincount(slot, part.weight[rows] * amount, n_units * n_cells).reshape(n_units, n_cells)

        observed = by_unit(events, event_cell, 1.0)
        forecast = by_unit(row, cell, expected)
        moments = CellMoments(fit.structure.predictor.gather(cross), information, observed - forecast)
        return moments, np.array([observed.sum(axis=0), forecast.sum(axis=0)])


def _cut_at(breaks: Array, legs: Legs) -> Legs:
    return legs.cut_at_changes(lambda _, time: np.searchsorted(breaks, time)[:, None])


def _why_no_forecasts(surface: AdditiveSurface) -> str | None:
    chain = surface.setting.chain
    seen = surface.fit.study.rows.sightings
    if not chain.continuous and (chain.exact.any() or seen.lasted.any()):
        return "There is no such test for exactly timed rows on the discrete clock."
    if (seen.lasted & ~(seen.verified & np.roll(seen.verified, 1))).any():
        return "Some exactly timed rows are open to error, so their moves cannot be counted."
    return None


def _by_forecasts(surface: AdditiveSurface, reporter: CellReporter, groups: Groups) -> TestResult:
    fit = surface.fit
    precision = surface.precision
    study = surface.fit.study
    if reason := _why_no_forecasts(surface):
        return untestable(groups.name, groups.null, reason)
    cells = _Cells(surface, groups, study.units.number(study.rows))
    has_hazards = surface.setting.chain.exact.any() or study.rows.sightings.lasted.any()
    refine = partial(_cut_at, groups.breaks) if has_hazards and groups.breaks is not None else None
    maker = replace(fit.part_maker(), refine=refine)
    found = (cells.moments(maker.path_part(study.rows, run)) for run in maker.path_runs(study.rows))
    moments, counts = next(found)
    for more, more_counts in found:
        moments = moments + more
        counts = counts + more_counts
    size, n_groups, _ = cells.shape
    over_groups = np.kron(np.eye(size), np.tile(np.eye(size), (n_groups, 1)))
    top = fit.top
    likelihood = fit.likelihood
    here = top.at_top
    if study.sample_note:
        likelihood = build_likelihood(study, fit.part_maker(), InMemory([study.rows]))
        here = likelihood.evaluate(top.coefficients)
    slope = here.score - precision.loose_precision * (top.coefficients - fit.prior.centre)
    statistic, df = forecast_test(
        moments,
        over_groups[:, :0] if groups.member is None else over_groups[:, counts[1] @ over_groups > 0],
        here.information,
        precision.loose_precision,
        slope,
        likelihood.unit_scores(top.coefficients),
    )
    observed, expected = counts.reshape(2, *cells.shape)
    note = "The test compares each row with its forecast from the rows before it."
    return reporter.result(groups, CellTest(statistic, df, observed, expected, 1.0, False), [note])


def run_cell_test(surface: AdditiveSurface, groups: Groups | TestResult) -> TestResult:
    """Test the fit at large if the groups are by gap, and otherwise compare them with each other."""
    if isinstance(groups, TestResult):
        return groups
    study = surface.fit.study
    history = surface.fit.study.history
    remarks = (f"The test uses {study.sample_note}.",) if study.sample_note else ()
    reporter = CellReporter(surface.setting, history.mean_weight, remarks)
    if route_of(study, surface.fit.design) is not Route.PAIRS:
        return reporter.too_large(groups) or _by_forecasts(surface, reporter, groups)
    keys = study.rows.cluster
    cluster = None if keys is None else np.unique(keys, return_inverse=True)[1][history.start]
    if groups.member is None:
        return reporter.fit_at_large(groups, _records(surface, groups, cluster))
    units = history.visits.subject[history.start] if cluster is None else cluster
    return reporter.compare(groups, units, partial(_records, surface))
