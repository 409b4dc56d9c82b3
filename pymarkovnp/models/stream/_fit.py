"""A fit to a stream's sums, with the test and the facts that results would otherwise take from the rows."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import MAX_MOVES
from pymarkovnp.chain._structure import build_chain
from pymarkovnp.data._rows import Tally
from pymarkovnp.data._signs import NO_STAY, stays_are_missing
from pymarkovnp.data._visits import selective_losses
from pymarkovnp.estimate._fitted import pair_llf
from pymarkovnp.estimate._history import History
from pymarkovnp.estimate._pairs import Cells
from pymarkovnp.estimate._root import choose_gaps
from pymarkovnp.estimate._strata import Options, StrataFit, check_method
from pymarkovnp.inference._cell_test import Records
from pymarkovnp.models.stream._paths import move_table
from pymarkovnp.models.stream._plan import Plan
from pymarkovnp.models.stream._smoother import CountSmoother
from pymarkovnp.models.stream._state import State
from pymarkovnp.models.stream._sums import moment_exponents
from pymarkovnp.report._test_result import TestResult, untestable
from pymarkovnp.results.chain._cell_tests import GOF_NAME, GOF_NULL, by_gap
from pymarkovnp.results.chain._contrast import Contrast
from pymarkovnp.results.chain._course import Course
from pymarkovnp.results.chain._report import FEW_ROWS
from pymarkovnp.results.chain._setting import Setting
from pymarkovnp.results.kernel._contrast import without_clusters
from pymarkovnp.results.kernel._source import KernelSource, cell_reporter
from pymarkovnp.results.kernel._surface import MIN_MASS, KernelSurface
from pymarkovnp.terms._formula import unmet_requests
from pymarkovnp.terms._panel import VisitReader

_MAX_OVERLAP = 0.01  # the correlation up to which the test takes two points to be independent
_HOW = {"batch": "one for each batch", "recursive": "recursive"}


def _separate_points(smoother: CountSmoother) -> list[int]:
    """Points whose windows hardly overlap, those with the most data first."""
    mass = smoother.moments[:, 0, 0].sum(axis=1)
    rows = np.argsort(-mass, kind="stable")[: np.count_nonzero(mass >= MIN_MASS)]
    if len(rows) < 2:
        return rows.tolist()
    overlap, chosen = smoother.correlation(rows, corrected=False), [0]
    for k in range(1, len(rows)):
        if overlap[k, chosen].max() < _MAX_OVERLAP:
            chosen.append(k)
    return rows[chosen].tolist()


def _records(smoother: CountSmoother, point: int, breaks: Array) -> Records:
    """One point's cells, for the test.

    A window mixes different chains, and a mixture is not Markov. So each cell is split into nodes that have
    the mean and the variance of its offsets, and each node is given the local linear fit there. The weights
    and their squares are spread differently, so each gets its own nodes.
    """
    rows = np.flatnonzero(smoother.moments[point, 0, 0] > 0)
    moments, cells = smoother.moments[point][:, :, rows], smoother.cells
    theta, terms = smoother.fit(smoother.grid[point : point + 1]).theta, len(smoother.units)
    weights, node, basis = moments[:, 0], np.zeros(len(rows), np.intp), np.ones((len(rows), 1))
    if np.isfinite(smoother.units).any():
        mean, deviation = smoother.offsets(moments.transpose(0, 2, 1))
        steps = np.sqrt(terms) * np.vstack([np.eye(terms), -np.eye(terms)])
        offsets = (mean + steps[:, None, None] * deviation).reshape(-1, terms)
        offsets -= smoother.offsets(moments[0].sum(axis=1))[0]
        theta = theta + (offsets @ smoother.slopes(point, theta[0])).clip(-3, 3)
        weights = np.tile((np.eye(2)[:, :, None] * weights).reshape(2, -1), len(steps)) / len(steps)
        rows, node = np.tile(rows, 2 * len(steps)), np.arange(len(theta))
        basis = np.column_stack([np.ones(len(rows)), offsets])
    parts = cells.origin[rows], cells.destination[rows], cells.gap[rows], weights[0], weights[1], theta, node
    return Records(*parts, basis, lambda _, time: np.searchsorted(breaks, time)[:, None])


def _no_rows(what: str) -> DataError:
    return DataError(
        f"{what} needs the raw rows, which OnlinePanelMarkov does not keep. "
        "Fit PanelMarkov to a sample of the subjects for it."
    )


@dataclass(frozen=True, eq=False)
class StreamFit(KernelSource):
    """Stands in for the rows in a PanelResults."""

    surface: KernelSurface
    smoothers: list[CountSmoother | None]
    gaps: Array  # distinct and sorted
    gap_counts: Array
    initial: Array  # paths by their first state
    mean_weight: float
    data_facts: list[tuple[str, str]]
    data_notes: list[str]
    visit_reader: VisitReader

    @property
    def reader(self) -> VisitReader:
        return self.visit_reader

    @property
    def has_rows(self) -> bool:
        return False

    def history(self, what: str) -> History:
        raise _no_rows(what)

    def strata_fit(self, what: str) -> StrataFit:
        raise _no_rows(what)

    def course_from(self, pairs: Array) -> tuple[Course, Array]:
        raise _no_rows("This")

    def simulate_observed(self, rng: np.random.Generator) -> pd.DataFrame:
        raise _no_rows("simulate() without times=")

    def markov_test(self) -> TestResult:
        raise _no_rows("markov_test()")

    def homogeneity_test(self, groups: int | None) -> TestResult:
        raise _no_rows("homogeneity_test()")

    def covariate_test(self, term: str | None, groups: int | None) -> TestResult:
        raise _no_rows("covariate_test()")

    def first_states(self) -> Array:
        return self.initial

    def qualified(self, contrast: Contrast) -> Contrast:
        return without_clusters(contrast, self.gof_test(None))

    def facts(self) -> list[tuple[str, str]]:
        return self.data_facts

    def notes(self) -> list[str]:
        return self.data_notes

    def llf(self) -> float:
        if (llf := self._covered_llf()) is None:
            raise _no_rows("The log-likelihood of rows away from the points in at")
        return llf

    def summary_llf(self) -> float:
        llf = self._covered_llf()
        return np.nan if llf is None else llf

    def _covered_llf(self) -> float | None:
        """The log-likelihood, if one fit covers each stratum and `at` has all of them."""
        surface, total = self.surface, 0.0
        chain, present = surface.setting.chain, [smoother for smoother in self.smoothers if smoother is not None]
        counted = sum(smoother.moments[0, 0, 0].sum() for smoother in present)
        if np.isfinite(surface.options.bandwidth).any() or not np.isclose(counted, self.gap_counts.sum(), 1e-12, 0):
            return None
        for smoother in present:
            cells, weights = smoother.counts(smoother.grid[:1])
            if surface.options.method == "likelihood":
                total += smoother.fit(smoother.grid[:1]).llf[0]
                continue
            theta = chain.parameters(surface.roots(smoother, smoother.grid[:1])[0].aggregate(chain))
            if np.isnan(theta).any() or chain.n_moves > MAX_MOVES:
                return np.nan
            total += weights[0] @ pair_llf(chain, theta, cells.node, cells.origin, cells.destination, cells.gap)
        return float(total * self.mean_weight)

    def reference_points(self) -> pd.DataFrame:
        """Where the summary shows estimates: the middle point of each stratum, and two more if there is room."""
        setting = self.surface.setting
        points = self.surface.points(None)
        roomy = 3 * len(setting.design.strata) * setting.chain.n_moves <= FEW_ROWS
        chosen = []
        for stratum in np.unique(points.stratum):
            rows = np.flatnonzero(points.stratum == stratum)
            shares = np.array([0.25, 0.5, 0.75] if roomy else [0.5])
            chosen += rows[np.unique((shares * len(rows)).astype(int))].tolist()
        return points.frame.iloc[chosen].drop_duplicates() if points.frame.shape[1] else points.frame.iloc[:1]

    def gof_test(self, groups: int | None) -> TestResult:
        """Cells by the length of the gap, pooled over points that are far enough apart to be independent."""
        setting, options = self.surface.setting, self.surface.options
        chain, smooth = setting.chain, np.isfinite(options.bandwidth).any()
        windows = [(one, point) for one in self.smoothers if one is not None for point in _separate_points(one)]
        masses = np.reshape([one.moments[point, :, 0].sum(axis=1) for one, point in windows], (-1, 2))
        size = np.sum(masses[:, 0] ** 2 / masses[:, 1]) if smooth else self.gap_counts.sum()
        by_length = by_gap(chain, self.gaps, self.gap_counts, groups, round(size))
        if not windows:
            return untestable(GOF_NAME, GOF_NULL, "There are no data near any point of at.")
        if isinstance(by_length, TestResult):
            return untestable(GOF_NAME, GOF_NULL, "All gaps are equal, so there are no gaps to compare.")
        records = (_records(one, point, np.asarray(by_length.breaks)) for one, point in windows)
        result = cell_reporter(setting, options, self.mean_weight).fit_at_large(by_length, records)
        if not smooth or result.table is None:
            return result
        note = f"The test uses kernel-weighted counts at {len(windows)} points whose windows do not overlap."
        return replace(result, notes=(*result.notes, note))


def _smoothers(plan: Plan, state: State, setting: Setting, bandwidth: Array) -> list[CountSmoother | None]:
    sums, factor, exponents = state.sums, state.sums.rescaling(), moment_exponents(plan.n_terms)[0]
    smoothers: list[CountSmoother | None] = []
    for stratum, grid in enumerate(plan.reader.design.grids):
        rows = np.flatnonzero(sums.cells[:, 0] == stratum)
        if len(rows) == 0:
            smoothers.append(None)
            continue
        _, origin, ticks, destination = np.ascontiguousarray(sums.cells[rows].T)
        cells = Cells(np.zeros(len(rows), np.int64), origin, ticks * plan.tick, destination)
        span = np.ptp(state.ranges[stratum], axis=1)
        units = np.minimum(bandwidth * np.sqrt(plan.kernel.variance), span / 4)
        units = np.where(np.isfinite(bandwidth) & (span > 0), units, np.inf)
        scale = np.outer([factor, factor**2], np.prod((1 / units) ** exponents, axis=1))
        moments = np.ascontiguousarray(sums.moments[rows, :, :, : len(grid)].transpose(3, 1, 2, 0)) * scale[:, :, None]
        smoothers.append(CountSmoother(setting.chain, plan.kernel, cells, grid, units, moments))
    return smoothers


def _facts(plan: Plan, state: State, gaps: Array, counts: Array) -> list[tuple[str, str]]:
    middle = gaps[np.searchsorted(np.cumsum(counts), [counts.sum() / 2, counts.sum() // 2 + 1])].mean()
    low, median, high = (f"{gap:,.0f}" if gap >= 1000 else f"{gap:.4g}" for gap in (gaps[0], middle, gaps[-1]))
    rounded = "" if plan.resolution is None else f", rounded to {plan.resolution:.4g}"
    once, longer = state.finished.sum(axis=1)
    facts = [
        *Tally(state.rows, dict(sorted(state.dropped.items()))).facts(),
        ("Subjects", f"{longer:,} with transitions, {once:,} seen once"),
        ("Transitions", f"{counts.sum():,}"),
        ("Gaps", f"{len(gaps):,} distinct{rounded}, from {low} to {high}, median {median}"),
    ]
    if plan.n_terms:
        facts.append(("Points kept", f"{sum(map(len, plan.reader.design.grids)):,}"))
    return facts


def _cautions(plan: Plan, state: State, bandwidth: Array) -> list[str]:
    """Doubts that only the stream as a whole can raise."""
    cautions = selective_losses(plan.reader.states, *state.by_state)
    moved = np.sqrt(state.sums.rounding / state.sums.counts.sum())
    if (share := moved / np.exp(np.average(np.log(state.sums.cells[:, 2]), weights=state.sums.counts))) > 0.1:
        cautions.append(
            f"Rounding to resolution={plan.tick:.4g} changed the gaps by about {share:.0%} of a typical one, which "
            "can bias the estimates and make the test reject. Stream the data with a finer resolution."
        )
    schedule, spans = plan.schedule, state.ranges[:, :, 1].max(axis=0) - state.ranges[:, :, 0].min(axis=0)
    for k in np.flatnonzero(schedule.automatic):
        if state.spread.deviation[k] < 1e-3 * spans[k]:
            cautions.append(
                f"{plan.reader.design.numeric_names[k]} hardly varies over the subjects' first rows, from which the "
                f"automatic bandwidth ({bandwidth[k]:.3g}) takes its scale. Give bandwidth= as a number."
            )
    return cautions


def _notes(plan: Plan, state: State, table: Array) -> list[str]:
    notes = ["A stream keeps no paths, so intervals rest on the Markov property and not on subjects as clusters."]
    if others := int(state.sums.counts[state.sums.cells[:, 0] == plan.n_strata].sum()):
        notes.append(f"{others:,} transitions are in strata that at leaves out, and enter no estimate.")
    if plan.reader.weights is not None:
        notes.append("Subjects are weighted. Intervals and tests treat the weights as sampling weights.")
    for state_code in np.flatnonzero((table.sum(axis=0) == 0) & (table.sum(axis=1) > 0)):
        notes.append(f"State {plan.reader.states.labels[state_code]!r} is seen only at a subject's first visit.")
    if plan.schedule.form != "fixed":
        notes.append("Bandwidths varied along the stream. Each one shown is the fixed bandwidth with the same bias.")
    return notes


def fit_stream(plan: Plan, state: State, method: str, gaps: object, regularization: str) -> StreamFit:
    """Fit a closed state, and warn of what is doubtful."""
    reader, sums, timeline, table = plan.reader, state.sums, state.timeline, move_table(plan, state)
    if len(sums.cells) == 0 or timeline is None:
        raise DataError(
            f"Too few rows: no subject in {reader.subject!r} has two complete visits among the {state.rows:,} rows "
            "so far, so there is no transition. Call update() with more."
        )
    chain, absorbing, cautions = build_chain(plan.moves, plan.exact, plan.continuous, reader.states, table, plan.listed)
    ticks, gap = np.unique(sums.cells[:, 2], return_inverse=True)
    seen, counts = ticks * plan.tick, np.bincount(gap, sums.counts).astype(np.int64)
    check_method(chain, method, 0, gaps, regularization, not chain.continuous and seen.max() == 1)
    overall = np.column_stack([state.ranges[:, :, 0].min(axis=0), state.ranges[:, :, 1].max(axis=0)])
    for name, (low, high) in zip(reader.design.numeric_names, overall, strict=True):
        if low == high:
            raise DataError(f"The term {name} is constant: every row so far has {low:g}. Remove it.")
    state = replace(state, ranges=np.where(np.isinf(state.ranges), overall, state.ranges))

    bandwidth, schedule = sums.bandwidth(plan), plan.schedule
    chosen = [
        "given" if schedule.form == "fixed" else f"{_HOW[schedule.form]}, {'rule of thumb' if auto else 'c given'}"
        for auto in schedule.automatic
    ]
    used_gaps = np.array([]) if chain.continuous else choose_gaps(gaps, seen, counts)
    options = Options(method, plan.kernel, bandwidth, 0, (*chosen, "in a stream"), used_gaps, regularization)
    design, axis = replace(reader.design, ranges=state.ranges), timeline.axis(reader.time, reader.time_unit)
    names = reader.subject, reader.time, reader.states.name
    cautions += unmet_requests(reader.formula, bool(design.levels))
    setting = Setting(reader.formula.text, design, reader.states, axis, names, chain, absorbing, table)
    smoothers, tally = _smoothers(plan, state, setting, bandwidth), Tally(state.rows, notes=list(state.notes))
    if len(seen) > 1 and stays_are_missing(table * ~chain.exact):
        cautions.append(NO_STAY)
    for caution in cautions + _cautions(plan, state, bandwidth):
        tally.caution(caution)
    return StreamFit(
        KernelSurface(setting, options, smoothers),
        smoothers,
        seen,
        counts,
        state.finished.sum(axis=0),
        float(sums.totals[0] / counts.sum()),
        _facts(plan, state, seen, counts),
        tally.notes + _notes(plan, state, table),
        VisitReader(
            reader.formula.responses[0],
            reader.states,
            design.kinds,
            reader.subject,
            axis,
            reader.duplicates,
            reader.missing,
        ),
    )
