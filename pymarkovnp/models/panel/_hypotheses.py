"""The panel model's part in the tests on cells: its records, and the fit without the tested terms."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._groups import combine
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import MAX_MOVES, Chain
from pymarkovnp.data._labels import show
from pymarkovnp.estimate._pairs import Pairs
from pymarkovnp.estimate._strata import Options, StrataFit, split_strata
from pymarkovnp.inference._cell_test import Records, quantile_breaks
from pymarkovnp.models.panel._transitions import Transitions
from pymarkovnp.report._test_result import TestResult, untestable
from pymarkovnp.results.chain._cell_tests import (
    OTHER_GROUPS,
    Groups,
    RecordMaker,
    by_gap,
    covariate_wording,
    group_count,
    span_labels,
)
from pymarkovnp.results.kernel._source import cell_reporter

_PAIRS_PER_COEFFICIENT = 12
_MAX_WIDENED_MOVES = 100  # beyond this, a refit with every move is too slow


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


def _records(fit: StrataFit, groups: Groups, cluster: Array | None) -> Iterator[Records]:
    """Each stratum's pairs that belong to a group."""
    for rows, pairs, fitted in zip(fit.rows, fit.strata, fit.likelihood_values, strict=True):
        kept = groups.members(rows)
        if fitted is None or len(kept) == 0:
            continue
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
            grouping=groups.grouping(rows[kept]),
            cluster=None if cluster is None else cluster[rows[kept]],
        )


def _with_every_move(fit: StrataFit) -> tuple[Chain, RecordMaker]:
    """The fit of a chain that can go anywhere from each state that it can leave."""
    allowed = fit.chain.allowed
    widened = allowed.any(axis=1, keepdims=True) & ~np.eye(len(allowed), dtype=bool)
    if widened.sum() <= _MAX_WIDENED_MOVES and not np.array_equal(widened, allowed):
        fit = replace(fit, chain=replace(fit.chain, allowed=widened))
    return fit.chain, partial(_records, fit)


def compare(transitions: Transitions, fit: StrataFit, groups: Groups | TestResult) -> TestResult:
    """Test whether the groups differ from each other. `fit` is the fit under the null hypothesis."""
    if isinstance(groups, TestResult):
        return groups
    reporter = cell_reporter(transitions.setting, fit.options, transitions.history.mean_weight)
    return reporter.compare(groups, transitions.pairs.subject, partial(_records, fit), partial(_with_every_move, fit))


def gof_test(transitions: Transitions, fit: StrataFit, count: int | None) -> TestResult:
    """Cells by the length of the gap."""
    pairs = transitions.pairs
    groups = by_gap(fit.chain, pairs.gap, pairs.weight, count, len(pairs))
    if isinstance(groups, TestResult):
        return groups
    reporter = cell_reporter(transitions.setting, fit.options, transitions.history.mean_weight)
    return reporter.fit_at_large(groups, _records(fit, groups, None))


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
    name, null = covariate_wording(term)
    if not numeric and not categorical:
        return untestable(name, null, "The formula has no covariates.")
    codes = np.array(design.strata, np.intp).reshape(len(design.strata), -1)[transitions.stratum]
    labels: list[object] = []
    member = []
    for k in numeric:
        values, axis = pairs.covariates[:, k], design.axes[k]
        most = group_count(groups, len(pairs), fit.chain, OTHER_GROUPS)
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
    return compare(transitions, without, Groups(name, null, "group", labels, np.column_stack(member)))
