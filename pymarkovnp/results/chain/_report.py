"""The parts that the summaries of all finite chains share."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from pymarkovnp.chain._chain import MAX_MOVES
from pymarkovnp.data._labels import Levels, show
from pymarkovnp.estimate._history import History
from pymarkovnp.report._test_result import TestResult
from pymarkovnp.results.chain._frames import tidy
from pymarkovnp.results.chain._matrices import move_limits
from pymarkovnp.results.chain._setting import Setting
from pymarkovnp.results.chain._surface import RateSurface, Values

FEW_ROWS = 48  # a table of estimates with more than this shows fewer points
WEIGHTED = "Subjects are weighted. Intervals and tests treat the weights as sampling weights."
_QUARTILES = [10, 20, 30]  # positions among a design's quantiles
_WIDEST_TABLE = 12  # states
_MISFIT = 0.01
_DISTINCT_GAPS = 1e-9  # as a share of their length
_MOST_LISTED = 6


def count_facts(subjects: int, once: int, pairs: int) -> dict[str, str]:
    """The lines on subjects and transitions."""
    return {"Subjects": f"{subjects:,} with transitions, {once:,} seen once", "Transitions": f"{pairs:,}"}


def transition_facts(
    subjects: int, once: int, pairs: int, distinct: str, gaps: Iterable[float]
) -> list[tuple[str, str]]:
    """The lines on subjects, transitions and gaps. `gaps` has the shortest, the median and the longest."""
    low, middle, high = (f"{gap:,.0f}" if gap >= 1000 else f"{gap:.4g}" for gap in gaps)
    return [*count_facts(subjects, once, pairs).items(), ("Gaps", f"{distinct}, from {low} to {high}, median {middle}")]


def history_facts(history: History) -> list[tuple[str, str]]:
    """Lines about the data for the head of a summary."""
    visits = np.diff(history.visits.first_visits, append=len(history.visits.subject))
    once = int(np.count_nonzero(visits == 1))
    gap = np.sort(history.gap)
    distinct = np.count_nonzero(np.diff(gap) > _DISTINCT_GAPS * gap[1:]) + 1
    ends = np.percentile(gap, [0, 50, 100])
    facts = transition_facts(len(visits) - once, once, len(gap), f"{distinct:,} distinct", ends)
    return history.visits.tally.facts() + facts


def _lone_moves(history: History, table: np.ndarray) -> list[str]:
    """The moves between known states that only one subject made, if these rows have all of them in the `table`."""
    labels = history.visits.states.labels
    subject = history.visits.subject[history.start]
    origin = history.origin
    destination = history.destination
    moved = (origin != destination) & (np.maximum(origin, destination) < len(labels))
    movers = pd.Series(subject[moved]).groupby([origin[moved], destination[moved]]).agg(["min", "max"])
    lone = movers.index[movers["min"] == movers["max"]] if subject[0] != subject[-1] else []
    here = history.table(int(history.visits.state.max()) + 1)
    return [f"{labels[a]} to {labels[b]}" for a, b in lone if here[a, b] == table[a, b]]


def first_visit_notes(states: Levels, table: np.ndarray) -> list[str]:
    """A note on any states that pairs start in and never end in."""
    only_first = np.flatnonzero((table.sum(axis=0) == 0) & (table.sum(axis=1) > 0))
    if len(only_first) == 0:
        return []
    return [f"State {show(states.take(only_first).tolist())} is seen only at a subject's first visit."]


def history_notes(
    history: History, table: np.ndarray, few_subjects: bool, advancing: tuple[str, ...] = ()
) -> list[str]:
    """What a reader of the summary should know about the data."""
    visits = history.visits
    start = history.start
    notes = list(visits.tally.notes)
    codes = {name: pd.factorize(column)[0] for name, column in visits.columns.items() if name not in advancing}
    if changing := [name for name, code in codes.items() if (code[start] != code[start + 1]).any()]:
        notes.append(f"Values of {show(changing)} change within subjects; each is taken at the start of an interval.")
    if visits.weight is not None:
        notes.append(WEIGHTED)
    if few_subjects:
        notes.append("There are too few subjects to treat as clusters, so intervals rest on the Markov property.")
    notes += first_visit_notes(visits.states, table)
    if lone := _lone_moves(history, table):
        listed = ", ".join(lone[:_MOST_LISTED]) + (", ..." if len(lone) > _MOST_LISTED else "")
        notes.append(f"Only one subject made the move {listed}.")
    return notes


def reference_points(setting: Setting) -> pd.DataFrame:
    """Where the summary shows estimates: each group at the medians, and at quartiles if there is room."""
    design = setting.design
    medians = design.in_each_group({})
    if not design.continua or 3 * len(medians) * setting.chain.n_moves > FEW_ROWS:
        return medians
    name, quantiles = next(iter(design.continua.items()))
    return design.in_each_group({name: quantiles.iloc[_QUARTILES].drop_duplicates().array})


def rates_table(surface: RateSurface, values: Values, alpha: float) -> tuple[str, pd.DataFrame]:
    """The moves' rates, or their chances in a step, with a title."""
    setting = surface.setting
    chain = surface.setting.chain
    title = f"Transition rates per {setting.time_unit}" if chain.continuous else "Probabilities of moving in one step"
    if chain.n_moves > MAX_MOVES:
        matrices = np.where(values.known[:, :, None], values.matrix, np.nan)
        columns = {"estimate": matrices[:, chain.source, chain.target]}
    else:
        columns = move_limits(surface, values, alpha)
        title = f"{title}, with {100 * (1 - alpha):g}% intervals"
    keys = {"from": setting.states.take(chain.source), "to": setting.states.take(chain.target)}
    points = values.points
    groups = points.frame.filter(list(setting.design.two_valued)).select_dtypes(float)
    frame = points.frame.assign(**{name: column.map("{:.12g}".format) for name, column in groups.items()})
    return title, tidy(replace(points, frame=frame), keys, columns)


def counts_table(counts: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """The transitions that were seen, with a title, unless the table is too wide."""
    if counts.shape[1] > _WIDEST_TABLE:
        return []
    shown = counts[counts.to_numpy().any(axis=1)].rename(columns=str)
    return [("Transitions observed", shown.reset_index(names="from \\ to"))]


def likelihood_fact(llf: float) -> tuple[str, str]:
    """The line on the log-likelihood."""
    return "Log-likelihood", f"{llf:.3f} (-2 log L = {-2 * llf + 0.0:.3f})"


def misfit_notes(test: TestResult) -> list[str]:
    """A note if the goodness-of-fit test rejects."""
    if not test.pvalue < _MISFIT:
        return []
    return [
        "The chain does not fit the transitions at every gap; gof_test().summary() shows where. Common causes are "
        "visits prompted by a change of state, deaths not listed in exact_entry, and a missing covariate."
    ]
