"""Fit a chain to a stream's sums."""

from dataclasses import replace

import numpy as np

from pymarkovnp._errors import DataError, warn
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.chain._structure import build_chain
from pymarkovnp.estimate._root import choose_gaps
from pymarkovnp.estimate._strata import GIVEN, Options, check_method
from pymarkovnp.models.stream._bends import StreamSurface
from pymarkovnp.models.stream._plan import StreamPlan
from pymarkovnp.models.stream._report import stream_cautions, stream_facts, stream_notes
from pymarkovnp.models.stream._schedule import BandwidthSchedule
from pymarkovnp.models.stream._smoother import CountSmoother
from pymarkovnp.models.stream._source import StreamSource
from pymarkovnp.models.stream._state import StreamState
from pymarkovnp.models.stream._sums import moment_exponents
from pymarkovnp.results.chain._setting import Setting
from pymarkovnp.terms._panel import VisitReader

_FORM_IN_WORDS = {"batch": "one for each batch", "recursive": "recursive"}
_LONGEST_UNIT = 1 / 4  # of a term's range, so that the ridge stays slight under a very wide bandwidth


def _smoother(plan: StreamPlan, state: StreamState, chain: Chain, stratum: int) -> CountSmoother | None:
    """One stratum's sums, with the offsets in units of about one bandwidth. None if it has no data."""
    sums = state.sums
    rows = np.flatnonzero(sums.stratum == stratum)
    if len(rows) == 0:
        return None
    bandwidth = sums.bandwidth(plan)
    span = np.ptp(state.ranges[stratum], axis=1)
    units = np.minimum(bandwidth * np.sqrt(plan.kernel.variance), _LONGEST_UNIT * span)
    units = np.where(np.isfinite(bandwidth) & (span > 0), units, np.inf)

    exponents, _ = moment_exponents(plan.n_terms)
    factor = sums.rescaling()
    scale = np.outer([factor, factor**2], np.prod((1 / units) ** exponents, axis=1))
    grid = plan.reader.design.grids[stratum]
    by_point = sums.moments[rows, :, :, : len(grid)].transpose(3, 1, 2, 0)
    moments = np.ascontiguousarray(by_point) * scale[:, :, None]
    return CountSmoother(chain, plan.kernel, sums.as_cells(plan, rows), grid, units, moments)


def _how_chosen(schedule: BandwidthSchedule) -> tuple[str, ...]:
    """In words, for each bandwidth and then for the degree."""
    if schedule.fixed:
        ways = [GIVEN] * len(schedule.constant)
    else:
        form = _FORM_IN_WORDS[schedule.form]
        ways = [f"{form}, {'rule of thumb' if auto else 'c given'}" for auto in schedule.automatic]
    return (*ways, "in a stream")


def _checked_ranges(plan: StreamPlan, state: StreamState) -> Array:
    """Each stratum's ranges, with those of the whole stream for one that has no rows."""
    overall = state.overall_ranges()
    for name, (low, high) in zip(plan.reader.design.numeric_names, overall, strict=True):
        if low == high:
            raise DataError(f"The term {name} is constant: every row so far has {low:g}. Remove it.")
    return np.where(np.isinf(state.ranges), overall, state.ranges)


def _visit_reader(plan: StreamPlan, setting: Setting) -> VisitReader:
    """The rules for reading new data, to be scored."""
    reader = plan.reader
    response = reader.formula.responses[0]
    rules = reader.duplicates, reader.missing
    return VisitReader(response, reader.states, reader.design.kinds, reader.subject, setting.axis, *rules)


def fit_stream(plan: StreamPlan, state: StreamState, method: str, gaps: object, regularization: str) -> StreamSource:
    """Fit a closed state, and warn of what is doubtful."""
    reader = plan.reader
    sums = state.sums
    if len(sums.cells) == 0 or state.timeline is None:
        raise DataError(
            f"Too few rows: no subject in {reader.subject!r} has two complete visits among the {state.rows:,} rows "
            "so far, so there is no transition. Call update() with more."
        )
    table = sums.move_table(plan)
    chain, absorbing, cautions = build_chain(plan.moves, plan.exact, plan.continuous, reader.states, table, plan.listed)
    seen, counts = sums.gap_counts(plan)
    single_steps = not chain.continuous and seen.max() == 1
    check_method(chain, method, 0, gaps, regularization, single_steps)

    design = replace(reader.design, ranges=_checked_ranges(plan, state))
    axis = state.timeline.axis(reader.time, reader.time_unit)
    names = reader.subject, reader.time, reader.states.name
    setting = Setting(reader.formula.text, design, reader.states, axis, names, chain, absorbing, table)
    used_gaps = np.array([]) if chain.continuous else choose_gaps(gaps, seen, counts)
    chosen = _how_chosen(plan.schedule)
    options = Options(method, plan.kernel, sums.bandwidth(plan), 0, chosen, used_gaps, regularization)
    smoothers = [_smoother(plan, state, chain, stratum) for stratum in range(plan.n_strata)]

    cautions += stream_cautions(plan, state, setting, options)
    for caution in cautions:
        warn(caution)
    return StreamSource(
        surface=StreamSurface(setting, options, smoothers),
        smoothers=[smoother for smoother in smoothers if smoother is not None],
        gaps=seen,
        gap_counts=counts,
        initial=state.finished.sum(axis=0),
        mean_weight=sums.mean_weight,
        data_facts=stream_facts(plan, state),
        data_notes=[*state.notes, *cautions, *stream_notes(plan, state, table)],
        visit_reader=_visit_reader(plan, setting),
    )
