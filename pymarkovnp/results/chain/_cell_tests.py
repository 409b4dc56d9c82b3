"""The χ² tests on cells of origin × group × destination: how each sorts the pairs, and its report."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_count
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import MAX_MOVES, Chain
from pymarkovnp.estimate._history import History
from pymarkovnp.inference._cell_outcomes import Grouping
from pymarkovnp.inference._cell_test import MAX_CELLS, CellTest, Records, cell_test, quantile_breaks
from pymarkovnp.report._test_result import TestResult, chi2_result, untestable
from pymarkovnp.results.chain._setting import Setting

GOF_NAME = "Goodness-of-fit test"
GOF_NULL = "Transitions over every gap follow one Markov chain."
_MIN_SUBJECTS = 10  # with fewer, a comparison between subjects as clusters could hardly ever reject
_TRANSITIONS_PER_MOVE = 25  # in each group
_GAP_GROUPS = 4
_NEGLIGIBLE_COUNT = 1e-6
OTHER_GROUPS = 3
PAIRS_PER_COEFFICIENT = 12  # that a test needs for each estimated direction that it allows for
_TOO_LARGE = f"The table would have over {MAX_CELLS:,} cells, or the chain too many moves."
_FEW_SUBJECTS = "There are too few subjects to treat as clusters, so the test rests on the Markov property."
_CONFOUNDED = (
    "The groups were seen at different gaps, so they can be compared only through a Markov chain. "
    "If no such chain fits, as when subjects differ or states are misread, that can pass for a difference."
)


@dataclass(frozen=True)
class Groups:
    """A test, and how it sorts the pairs."""

    name: str
    null: str
    column: str  # heads the labels in the table
    labels: Sequence[object]
    member: Array | None = None  # (pairs, groupings) positions among the labels; None to go by `breaks` of the gap
    breaks: Array | None = None

    def grouping(self, pairs: Array) -> Grouping:
        """The grouping of some of the pairs, as `Records` takes it."""
        member = self.member
        breaks = np.asarray(self.breaks)
        if member is None:
            return lambda _, time: np.searchsorted(breaks, time)[:, None]
        return lambda records, _: member[pairs[records]]

    def members(self, pairs: Array) -> Array:
        """The positions, among some pairs, of those that belong to a group."""
        return np.arange(len(pairs)) if self.member is None else np.flatnonzero((self.member[pairs] >= 0).any(axis=1))


# From a test's groups and each pair's cluster, if any, to the records of each stratum.
RecordMaker = Callable[[Groups, Array | None], Iterable[Records]]


def group_count(groups: int | None, nobs: int, chain: Chain, most: int) -> int:
    """The number of groups: as given, or as many as leave enough transitions for each move in each."""
    return (
        int(np.clip(nobs // (_TRANSITIONS_PER_MOVE * chain.n_moves), 2, most))
        if groups is None
        else check_count("groups", groups, 2)
    )


def span_labels(values: Array, breaks: Array, show_one: object = None) -> list[str]:
    """The range of the values in each group."""
    group = np.searchsorted(breaks, values)
    text = show_one if callable(show_one) else "{:.4g}".format
    ends = pd.Series(values).groupby(group).agg(["min", "max"]).to_numpy()
    return [text(low) if text(low) == text(high) else f"{text(low)} to {text(high)}" for low, high in ends]


def by_gap(
    chain: Chain, gap: Array, weight: Array, groups: int | None, nobs: int, hidden: bool = False
) -> Groups | TestResult:
    """Groups by the length of the gap, or why there can be none. With `hidden` states, one group will do."""
    breaks = quantile_breaks(gap, weight, group_count(groups, nobs, chain, _GAP_GROUPS))
    if len(breaks) == 0 and not (chain.exact.any() or hidden):
        reason = "All gaps are equal, so there are no gaps to compare. See markov_test() and homogeneity_test()."
        return untestable(GOF_NAME, GOF_NULL, reason)
    return Groups(GOF_NAME, GOF_NULL, "gap", span_labels(gap, breaks), breaks=breaks)


def by_previous_state(history: History) -> Groups | TestResult:
    """Groups by the state at the visit before the origin, or why there can be none."""
    name = "Test of the Markov property"
    null = "Given the last state, the state before it does not matter."
    labels = history.visits.states.labels
    follows = np.diff(history.start, prepend=-2) == 1
    previous = np.roll(history.origin, 1)
    previous = np.where(follows & (previous < len(labels)), previous, -1)
    if (previous < 0).all():
        return untestable(name, null, "No subject has three visits, so no transition has a state before its origin.")
    return Groups(name, null, "previous_state", labels, previous[:, None])


def by_period(history: History, groups: int | None) -> Groups | TestResult:
    """Groups by the time at which the interval starts, or why there can be none."""
    name = "Test of time homogeneity"
    null = "The chain does not change with time."
    visits = history.visits
    start = history.start
    time = visits.time[start]
    axis = visits.axis
    if axis.name in visits.columns:
        reason = f"The formula already lets the chain change with {axis.name!r}. Use covariate_test() on that term."
        return untestable(name, null, reason)
    count = group_count(groups, len(start), history.chain, OTHER_GROUPS)
    breaks = quantile_breaks(time - time.min(), history.visit_weight[start], count) + time.min()
    if len(breaks) == 0:
        return untestable(name, null, "Every interval starts at the same time, so there are no periods to compare.")
    labels = span_labels(time, breaks, "{:.6g}".format if axis.is_numeric else axis.show)
    return Groups(name, null, "period", labels, np.searchsorted(breaks, time)[:, None])


def covariate_wording(term: str | None) -> tuple[str, str]:
    """The name and the null hypothesis of a test of one term, or of all."""
    subject = "any covariate" if term is None else f"{term}, given the other terms"
    return "Test of covariate effects", f"The chain does not depend on {subject}."


@dataclass(frozen=True)
class CellReporter:
    """Runs the tests of one fit, and labels their tables."""

    setting: Setting
    mean_weight: float
    remarks: tuple[str, ...] = ()  # that go with every test

    def too_large(self, groups: Groups) -> TestResult | None:
        """The refusal of a table that is too large."""
        chain = self.setting.chain
        is_too_large = chain.n_moves > MAX_MOVES or chain.n_states**2 * len(groups.labels) > MAX_CELLS
        return untestable(groups.name, groups.null, _TOO_LARGE) if is_too_large else None

    def _table(self, groups: Groups, found: CellTest) -> pd.DataFrame:
        states = self.setting.states
        observed = found.observed * self.mean_weight
        expected = found.expected * self.mean_weight
        origin, group, destination = np.nonzero((observed > 0) | (expected > _NEGLIGIBLE_COUNT))
        counts = observed[origin, group, destination]
        are_whole = np.allclose(counts, counts.round(), rtol=0, atol=1e-9)
        return pd.DataFrame(
            {
                "from_state": states.take(origin),
                groups.column: pd.Index(list(groups.labels), tupleize_cols=False).take(group),
                "to_state": states.take(destination),
                "observed": counts.round().astype(int) if are_whole else counts,
                "expected": expected[origin, group, destination],
            }
        )

    def result(self, groups: Groups, found: CellTest, notes: Sequence[str] = ()) -> TestResult:
        """Label a test that has been worked out."""
        table = self._table(groups, found)
        if found.df == 0:
            reason = "No degrees of freedom are left: the cells are too sparse, or the fit already reproduces them."
            result = untestable(groups.name, groups.null, reason, table=table)
        else:
            result = chi2_result(groups.name, groups.null, found.statistic, found.df, table=table, notes=tuple(notes))
        return replace(result, notes=(*result.notes, *self.remarks))

    def fit_at_large(self, groups: Groups, strata: Iterable[Records]) -> TestResult:
        """Test the fit itself. `strata` is not read if the table would be too large."""
        if refusal := self.too_large(groups):
            return refusal
        return self.result(groups, cell_test(self.setting.chain, list(strata), len(groups.labels), groups.breaks))

    def compare(
        self,
        groups: Groups,
        units: Array,
        records: RecordMaker,
        widened: Callable[[], tuple[Chain, RecordMaker]] | None = None,
    ) -> TestResult:
        """Test whether the groups differ from each other, with `units` as the clusters of the pairs.

        If only a Markov chain can link the groups, `widened` gives the fit of one with every move.
        """
        if refusal := self.too_large(groups):
            return refusal
        chain = self.setting.chain
        count = len(groups.labels)
        cluster = units if len(np.unique(units)) >= _MIN_SUBJECTS else None
        notes = [_FEW_SUBJECTS] if cluster is None else []
        found = cell_test(chain, list(records(groups, cluster)), count, shared_misfit=True)
        if found.confounded:
            chain, records = widened() if widened else (chain, records)
            found = cell_test(chain, list(records(groups, cluster)), count)
            notes.append(_CONFOUNDED)
        if cluster is not None:
            notes.append(f"Subjects are treated as clusters, with a design effect of {found.design_effect:.2f}.")
        return self.result(groups, found, notes)
