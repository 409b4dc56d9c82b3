"""What a user should hear about a stream: the summary's facts and notes, and the warnings of `fit`."""

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.chain._structure import dated_entry_cautions
from pymarkovnp.data._rows import Tally
from pymarkovnp.data._signs import NO_STAY, stays_are_missing
from pymarkovnp.data._visits import selective_losses
from pymarkovnp.estimate._strata import Options
from pymarkovnp.models.stream._plan import StreamPlan
from pymarkovnp.models.stream._state import StreamState
from pymarkovnp.models.stream._sums import KernelSums
from pymarkovnp.results.chain._report import WEIGHTED, first_visit_notes, transition_facts
from pymarkovnp.results.chain._setting import Setting
from pymarkovnp.results.kernel._cautions import CountedPairs, thin_strata
from pymarkovnp.terms._formula import unmet_requests

_COARSE_ROUNDING = 0.1  # of a typical gap; rounding that moves the gaps by more begins to bias a fit
_HARDLY_VARIES = 1e-3  # a deviation below this share of a term's range is no scale for its bandwidth


def stream_facts(plan: StreamPlan, state: StreamState) -> list[tuple[str, str]]:
    """Lines about the data for the head of a summary."""
    gaps, counts = state.sums.gap_counts(plan)
    total = counts.sum()
    middle = np.searchsorted(np.cumsum(counts), [total / 2, total // 2 + 1])
    distinct = f"{len(gaps):,} distinct"
    if plan.resolution is not None:
        distinct += f", rounded to {plan.resolution:.4g}"
    once, longer = state.finished.sum(axis=1)
    facts = Tally(state.rows, dict(sorted(state.dropped.items()))).facts()
    facts += transition_facts(longer, once, total, distinct, (gaps[0], gaps[middle].mean(), gaps[-1]))
    if plan.n_terms:
        facts.append(("Points kept", f"{sum(map(len, plan.reader.design.grids)):,}"))
    return facts


def stream_notes(plan: StreamPlan, state: StreamState, table: Array) -> list[str]:
    """What a reader of the summary should know, beyond the warnings."""
    notes = ["A stream keeps no paths, so intervals rest on the Markov property and not on subjects as clusters."]
    if others := int(state.sums.counts[state.sums.stratum == plan.n_strata].sum()):
        notes.append(f"{others:,} transitions are in strata that at leaves out, and enter no estimate.")
    if plan.reader.weights is not None:
        notes.append(WEIGHTED)
    notes += first_visit_notes(plan.reader.states, table)
    if not plan.schedule.fixed:
        notes.append("Bandwidths varied along the stream. Each one shown is the fixed bandwidth with the same bias.")
    return notes


def _coarse_rounding(plan: StreamPlan, state: StreamState) -> list[str]:
    sums = state.sums
    moved = np.sqrt(sums.rounding / sums.counts.sum())
    typical = np.exp(np.average(np.log(sums.ticks), weights=sums.counts))
    if moved / typical <= _COARSE_ROUNDING:
        return []
    return [
        f"Rounding to resolution={plan.tick:.4g} changed the gaps by about {moved / typical:.0%} of a typical one, "
        "which can bias the estimates and make the test reject. Stream the data with a finer resolution."
    ]


def _unscaled_bandwidths(plan: StreamPlan, state: StreamState) -> list[str]:
    low, high = state.overall_ranges().T
    unscaled = plan.schedule.automatic & (state.spread.deviation < _HARDLY_VARIES * (high - low))
    bandwidth = state.sums.bandwidth(plan)
    return [
        f"{plan.reader.design.numeric_names[k]} hardly varies over the subjects' first rows, from which the "
        f"automatic bandwidth ({bandwidth[k]:.3g}) takes its scale. Give bandwidth= as a number."
        for k in np.flatnonzero(unscaled)
    ]


def _counted_pairs(plan: StreamPlan, sums: KernelSums, chosen: Array) -> CountedPairs:
    """The marked cells. Their counts ignore any sampling weights."""
    rows = np.flatnonzero(chosen)
    cells = sums.as_cells(plan, rows)
    return CountedPairs(cells.origin, cells.destination, cells.gap, sums.counts[rows])


def _dated_entries(plan: StreamPlan, sums: KernelSums) -> list[str]:
    origin, destination, gap, count = _counted_pairs(plan, sums, sums.counts > 0)
    return dated_entry_cautions(plan.reader.states, origin, destination, gap, plan.exact, count)


def _thin_strata(plan: StreamPlan, sums: KernelSums, setting: Setting, options: Options) -> list[str]:
    """Among the strata that `at` keeps."""
    kept = np.unique(sums.stratum[sums.stratum < plan.n_strata])
    strata = [_counted_pairs(plan, sums, sums.stratum == stratum) for stratum in kept]
    changes = sum(int(part.weight[part.origin != part.destination].sum()) for part in strata)

    def smallest() -> str:
        return f"{min(part.weight.sum() for part in strata):,} transitions"

    return thin_strata(setting, options, strata, changes, smallest)


def stream_cautions(plan: StreamPlan, state: StreamState, setting: Setting, options: Options) -> list[str]:
    """Doubts that only the stream as a whole can raise."""
    cautions = unmet_requests(plan.reader.formula, bool(setting.design.levels))
    if np.ptp(state.sums.ticks) > 0 and stays_are_missing(setting.table * ~setting.chain.exact):
        cautions.append(NO_STAY)
    cautions += Tally(state.rows, state.dropped).loss_cautions()
    cautions += selective_losses(setting.states, *state.by_state)
    cautions += _dated_entries(plan, state.sums)
    cautions += _thin_strata(plan, state.sums, setting, options)
    return cautions + _coarse_rounding(plan, state) + _unscaled_bandwidths(plan, state)
