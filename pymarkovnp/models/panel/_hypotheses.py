"""The panel model's χ² tests on cells: one of the fit at large, and three that compare groups of transitions."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_count
from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import MAX_MOVES, Chain
from pymarkovnp.data._labels import show
from pymarkovnp.estimate._pairs import Pairs, combine
from pymarkovnp.estimate._strata import Options, StrataFit, split_strata
from pymarkovnp.inference._cell_test import MAX_CELLS, CellTest, Records, cell_test, quantile_breaks
from pymarkovnp.models.panel._transitions import Setting, Transitions
from pymarkovnp.report._test_result import TestResult, chi2_result, untestable

GOF_NAME = "Goodness-of-fit test"
GOF_NULL = "Transitions over every gap follow one Markov chain."
_PAIRS_PER_COEFFICIENT = 12
_MIN_SUBJECTS = 10  # with fewer, a comparison between subjects as clusters could hardly ever reject
_MAX_WIDENED_MOVES = 100  # beyond this, a refit with every move is too slow
_TOO_LARGE = f"The table would have over {MAX_CELLS:,} cells, or the chain too many moves."
_FEW_SUBJECTS = "There are too few subjects to treat as clusters, so the test rests on the Markov property."
_CONFOUNDED = (
    "The groups were seen at different gaps, so they can be compared only through a Markov chain. "
    "If no such chain fits, as when subjects differ or states are misread, that can pass for a difference."
)


@dataclass(frozen=True)
class Groups:
    """How a test sorts the pairs."""

    column: str  # heads the labels in the table
    labels: Sequence[object]
    member: Array | None = None  # (pairs, groupings) positions among the labels; None to go by `breaks` of the gap
    breaks: Array | None = None


def _basis(pairs: Pairs, options: Options, n_moves: int) -> Array:
    """Functions of the covariates that span what the smoother could have fitted, and its leading bias."""
    deviation = pairs.covariates.std(axis=0)
    finite, varies = np.isfinite(options.bandwidth), np.ptp(pairs.covariates, axis=0) > 0
    standard = (pairs.covariates - pairs.covariates.mean(axis=0)) / np.where(varies, deviation, 1)
    columns = [np.ones(len(pairs)), *standard.T[varies & (finite | (options.degree == 1))]]
    smooth = np.flatnonzero(finite & varies)
    orders = np.floor(1 + options.degree + 2.01 * deviation / (options.bandwidth * np.sqrt(options.kernel.variance)))
    ranks = {k: 2 * (pd.Series(standard[:, k]).rank().to_numpy() - 0.5) / len(pairs) - 1 for k in smooth}
    extra = []
    for order in range(2, 13):
        extra += [np.cos(order * np.arccos(ranks[k])) for k in smooth if order <= orders[k]]
        if order == 2:
            extra += [ranks[j] * ranks[k] for j, k in itertools.combinations(smooth, 2)]
    room = min(len(pairs) // (_PAIRS_PER_COEFFICIENT * n_moves), MAX_MOVES // n_moves) - len(columns)
    return np.column_stack(columns + extra[: max(room, 0)])


def group_count(groups: int | None, nobs: int, chain: Chain, most: int) -> int:
    """The number of groups: as given, or as many as leave about 25 transitions for each move in each."""
    return int(np.clip(nobs // (25 * chain.n_moves), 2, most)) if groups is None else check_count("groups", groups, 2)


def span_labels(values: Array, breaks: Array, show_one: object = None) -> list[str]:
    """The range of the values in each group."""
    group, text = np.searchsorted(breaks, values), show_one if callable(show_one) else "{:.4g}".format
    ends = pd.Series(values).groupby(group).agg(["min", "max"]).to_numpy()
    return [text(low) if text(low) == text(high) else f"{text(low)} to {text(high)}" for low, high in ends]


def _too_large(chain: Chain, groups: Groups) -> bool:
    return chain.n_moves > MAX_MOVES or chain.n_states**2 * len(groups.labels) > MAX_CELLS


def _cell_table(setting: Setting, mean_weight: float, groups: Groups, found: CellTest) -> pd.DataFrame:
    observed = found.observed * mean_weight
    expected = found.expected * mean_weight
    origin, group, destination = np.nonzero((observed > 0) | (expected > 1e-6))
    table = pd.DataFrame(
        {
            "from_state": setting.states.take(origin),
            groups.column: pd.Index(list(groups.labels), tupleize_cols=False).take(group),
            "to_state": setting.states.take(destination),
            "observed": observed[origin, group, destination],
            "expected": expected[origin, group, destination],
        }
    )
    if np.allclose(table["observed"], table["observed"].round(), rtol=0, atol=1e-9):
        table["observed"] = table["observed"].round().astype(int)
    return table


def _result(
    name: str, null: str, method: str, found: CellTest, table: pd.DataFrame, notes: Sequence[str] = ()
) -> TestResult:
    if found.df == 0:
        reason = "No degrees of freedom are left: the cells are too sparse, or the fit already reproduces them."
        result = untestable(name, null, reason, table=table)
    else:
        result = chi2_result(name, null, found.statistic, found.df, table=table, notes=tuple(notes))
    if method == "root":
        note = "Expected counts come from the likelihood fit with the same bandwidth."
        result = replace(result, notes=(*result.notes, note))
    return result


def report_cells(
    name: str, null: str, setting: Setting, method: str, mean_weight: float, groups: Groups, strata: Iterable[Records]
) -> TestResult:
    """Test the fit at large, and label the table. `strata` is not read if the table would be too large."""
    if _too_large(setting.chain, groups):
        return untestable(name, null, _TOO_LARGE)
    found = cell_test(setting.chain, list(strata), len(groups.labels), groups.breaks)
    return _result(name, null, method, found, _cell_table(setting, mean_weight, groups, found))


def _records(fit: StrataFit, groups: Groups, clustered: bool = False) -> Iterator[Records]:
    """Each stratum's pairs that belong to a group."""
    for rows, pairs, fitted in zip(fit.rows, fit.strata, fit.likelihood_values, strict=True):
        member = None if groups.member is None else groups.member[rows]
        kept = np.arange(len(rows)) if member is None else np.flatnonzero((member >= 0).any(axis=1))
        if fitted is None or len(kept) == 0:
            continue

        def grouping(records: Array, time: Array, member: Array | None = member, kept: Array = kept) -> Array:
            if member is None:
                return np.searchsorted(np.asarray(groups.breaks), time)[:, None]
            return member[kept[records]]

        theta, node = fitted
        yield Records(
            origin=pairs.origin[kept],
            destination=pairs.destination[kept],
            gap=pairs.gap[kept],
            weight=pairs.weight[kept],
            weight2=pairs.weight[kept] ** 2,
            theta=theta,
            node=node[kept],
            basis=_basis(pairs, fit.options, fit.chain.n_moves)[kept],
            grouping=grouping,
            cluster=pairs.subject[kept] if clustered else None,
        )


def _with_every_move(fit: StrataFit) -> StrataFit:
    """The fit of a chain that can go anywhere from each state that it can leave."""
    allowed = fit.chain.allowed
    widened = allowed.any(axis=1, keepdims=True) & ~np.eye(len(allowed), dtype=bool)
    if widened.sum() > _MAX_WIDENED_MOVES or np.array_equal(widened, allowed):
        return fit
    return replace(fit, chain=replace(fit.chain, allowed=widened))


def _compare(name: str, null: str, transitions: Transitions, fit: StrataFit, groups: Groups) -> TestResult:
    """Test whether the groups differ from each other. `fit` is the fit under the null hypothesis."""
    if _too_large(fit.chain, groups):
        return untestable(name, null, _TOO_LARGE)
    clustered = len(np.unique(transitions.pairs.subject)) >= _MIN_SUBJECTS
    notes = [] if clustered else [_FEW_SUBJECTS]
    found = cell_test(fit.chain, list(_records(fit, groups, clustered)), len(groups.labels), shared_misfit=True)
    if found.confounded:
        fit = _with_every_move(fit)
        found = cell_test(fit.chain, list(_records(fit, groups, clustered)), len(groups.labels))
        notes.append(_CONFOUNDED)
    if clustered:
        notes.append(f"Subjects are treated as clusters, with a design effect of {found.design_effect:.2f}.")
    table = _cell_table(transitions.setting, transitions.mean_weight, groups, found)
    return _result(name, null, fit.options.method, found, table, notes)


def gof_test(transitions: Transitions, fit: StrataFit, groups: int | None) -> TestResult:
    """Cells by the length of the gap."""
    pairs = transitions.pairs
    breaks = quantile_breaks(pairs.gap, pairs.weight, group_count(groups, len(pairs), fit.chain, 4))
    if len(breaks) == 0 and not fit.chain.exact.any():
        reason = "All gaps are equal, so there are no gaps to compare. See markov_test() and homogeneity_test()."
        return untestable(GOF_NAME, GOF_NULL, reason)
    by_gap = Groups("gap", span_labels(pairs.gap, breaks), breaks=breaks)
    setting, method = transitions.setting, fit.options.method
    return report_cells(GOF_NAME, GOF_NULL, setting, method, transitions.mean_weight, by_gap, _records(fit, by_gap))


def markov_test(transitions: Transitions, fit: StrataFit) -> TestResult:
    """Cells by the state at the visit before the origin."""
    name, null = "Test of the Markov property", "Given the last state, the state before it does not matter."
    pairs = transitions.pairs
    previous = np.concatenate([[-1], np.where(pairs.subject[1:] == pairs.subject[:-1], pairs.origin[:-1], -1)])
    if (previous < 0).all():
        return untestable(name, null, "No subject has three visits, so no transition has a state before its origin.")
    by_history = Groups("previous_state", transitions.setting.states.labels, previous[:, None])
    return _compare(name, null, transitions, fit, by_history)


def homogeneity_test(transitions: Transitions, fit: StrataFit, groups: int | None) -> TestResult:
    """Cells by the time at which the interval starts."""
    name, null = "Test of time homogeneity", "The chain does not change with time."
    pairs, time, axis = transitions.pairs, transitions.data.time[transitions.start], transitions.setting.axis
    if axis.name in transitions.data.columns:
        reason = f"The formula already lets the chain change with {axis.name!r}. Use covariate_test() on that term."
        return untestable(name, null, reason)
    breaks = (
        quantile_breaks(time - time.min(), pairs.weight, group_count(groups, len(pairs), fit.chain, 3)) + time.min()
    )
    if len(breaks) == 0:
        return untestable(name, null, "Every interval starts at the same time, so there are no periods to compare.")
    labels = span_labels(time, breaks, "{:.6g}".format if axis.is_numeric else axis.show)
    return _compare(name, null, transitions, fit, Groups("period", labels, np.searchsorted(breaks, time)[:, None]))


def _find_terms(transitions: Transitions, term: str | None) -> tuple[list[int], list[int]]:
    """The positions of the numeric and the categorical terms that `term` names, itself or by its column."""
    design = transitions.setting.design
    sides = design.numeric_terms, design.categorical_terms
    wanted = str(term).replace(" ", "")
    numeric, categorical = (
        [k for k, t in enumerate(side) if term is None or t.name.replace(" ", "") == wanted] for side in sides
    )
    if not numeric and not categorical:
        numeric, categorical = ([k for k, t in enumerate(side) if (term, 0) in t.variables] for side in sides)
    if term is not None and not numeric and not categorical:
        raise DataError(
            f"The formula has no term {term!r}. Its terms are {show(t.name for t in sides[0] + sides[1]) or 'none'}."
        )
    return numeric, categorical


def covariate_test(transitions: Transitions, fit: StrataFit, term: str | None, groups: int | None) -> TestResult:
    """Cells by the tested terms, against a fit without them."""
    design, pairs = transitions.setting.design, transitions.pairs
    numeric, categorical = _find_terms(transitions, term)
    name = "Test of covariate effects"
    null = "The chain does not depend on " + ("any covariate." if term is None else f"{term}, given the other terms.")
    if not numeric and not categorical:
        return untestable(name, null, "The formula has no covariates.")
    codes = np.array(design.strata, np.intp).reshape(len(design.strata), -1)[transitions.stratum]
    labels: list[object] = []
    member = []
    for k in numeric:
        values, axis = pairs.covariates[:, k], design.axes[k]
        most = group_count(groups, len(pairs), fit.chain, 3)
        breaks = quantile_breaks(values - values.min(), pairs.weight, most) + values.min()
        member.append(len(labels) + np.searchsorted(breaks, values))
        labels += [f"{design.numeric_names[k]}: {span}" for span in span_labels(values, breaks, axis and axis.show)]
    for k in categorical:
        member.append(len(labels) + codes[:, k])
        labels += [f"{design.levels[k].name}: {label}" for label in design.levels[k].labels]

    stratum, examples = combine(list(np.delete(codes, categorical, axis=1).T), len(pairs))
    rows = split_strata(stratum, len(examples))
    reduced = replace(pairs, covariates=np.delete(pairs.covariates, numeric, axis=1))
    options = replace(fit.options, bandwidth=np.delete(fit.options.bandwidth, numeric))
    without = StrataFit(fit.chain, options, rows, [reduced.take(part) for part in rows])
    return _compare(name, null, transitions, without, Groups("group", labels, np.column_stack(member)))
