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

_PAIRS_PER_COEFFICIENT = 12  # with fewer, the nuisances would use up the residuals
_MAX_ORDER = 12  # of the polynomials that stand for a smooth fit
_ORDERS_PER_WIDTH = 2.01  # for each kernel deviation in the covariate's; off 2, so that rounding cannot tip it
_CHEAP_TEST = 2e10  # multiplications in the scores' information, which take about half a second
_MAX_WIDENED_MOVES = 100  # beyond this, a refit with every move is too slow


def _basis(pairs: Pairs, options: Options, n_moves: int) -> Array:
    """Functions of the covariates that span what the smoother could have fitted, and its leading bias."""
    covariates = pairs.covariates
    deviation = covariates.std(axis=0)
    finite = np.isfinite(options.bandwidth)
    varies = np.ptp(covariates, axis=0) > 0
    standard = (covariates - covariates.mean(axis=0)) / np.where(varies, deviation, 1)
    has_slope = varies & (finite | (options.degree == 1))
    linear = [np.ones(len(pairs)), *standard.T[has_slope]]

    kernel_deviation = options.bandwidth * np.sqrt(options.kernel.variance)
    orders = np.floor(1 + options.degree + _ORDERS_PER_WIDTH * deviation / kernel_deviation)
    smooth = finite & varies
    curves = _curves(standard[:, smooth], orders[smooth])
    most_columns = min(len(pairs) // _PAIRS_PER_COEFFICIENT, MAX_MOVES) // n_moves
    return np.column_stack(linear + curves[: max(most_columns - len(linear), 0)])


def _curves(covariates: Array, orders: Array) -> list[Array]:
    """Chebyshev polynomials in each column's ranks, up to its order, and products of two ranks. Lowest first."""
    ranks = pd.DataFrame(covariates).rank().to_numpy()
    scaled = (2 * (ranks - 0.5) / len(ranks) - 1).T  # within (-1, 1)
    curves = []
    for order in range(2, _MAX_ORDER + 1):
        curves += [np.cos(order * np.arccos(column)) for column in scaled[orders >= order]]
        if order == 2:
            curves += [one * other for one, other in itertools.combinations(scaled, 2)]
    return curves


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


def _affordable_records(fit: StrataFit, groups: Groups) -> Iterator[Records]:
    """All the pairs. If many moves make them costly, those with the same gap are merged in bins of the covariates."""
    chain = fit.chain
    smoothers = (one for one in fit.smoothers if one is not None)
    for records, smoother in zip(_records(fit, groups, None), smoothers, strict=True):
        n_scores = chain.n_moves * records.basis.shape[1]
        if len(records.gap) * chain.n_states * n_scores**2 > _CHEAP_TEST:
            merged = records.merged(chain, smoother.noded.cells.node[smoother.noded.cell])
            records = merged if 2 * len(merged.gap) < len(records.gap) else records
        yield records


def gof_test(transitions: Transitions, fit: StrataFit, count: int | None) -> TestResult:
    """Cells by the length of the gap."""
    pairs = transitions.pairs
    groups = by_gap(fit.chain, pairs.gap, pairs.weight, count, len(pairs))
    if isinstance(groups, TestResult):
        return groups
    reporter = cell_reporter(transitions.setting, fit.options, transitions.history.mean_weight)
    return reporter.fit_at_large(groups, _affordable_records(fit, groups))


def _find_terms(transitions: Transitions, term: str | None) -> tuple[list[int], list[int]]:
    """The positions of the numeric and the categorical terms that `term` names, itself or by its column."""
    design = transitions.setting.design
    terms = [*design.numeric_terms, *design.categorical_terms]
    n_numeric = len(design.numeric_terms)
    if term is None:
        found = list(range(len(terms)))
    else:
        wanted = str(term).replace(" ", "")
        by_name = [k for k, one in enumerate(terms) if one.name.replace(" ", "") == wanted]
        found = by_name or [k for k, one in enumerate(terms) if (term, 0) in one.variables]
        if not found:
            names = show(one.name for one in terms) or "none"
            raise DataError(f"The formula has no term {term!r}. Its terms are {names}.")
    return [k for k in found if k < n_numeric], [k - n_numeric for k in found if k >= n_numeric]


def _fit_without(fit: StrataFit, pairs: Pairs, codes: Array, numeric: list[int], categorical: list[int]) -> StrataFit:
    """The fit with the same smoothing but without some terms. `codes` has each pair's categorical levels."""
    stratum, examples = combine(list(np.delete(codes, categorical, axis=1).T), len(pairs))
    rows = split_strata(stratum, len(examples))
    reduced = replace(pairs, covariates=np.delete(pairs.covariates, numeric, axis=1))
    options = replace(fit.options, bandwidth=np.delete(fit.options.bandwidth, numeric))
    return StrataFit(fit.chain, options, rows, [reduced.take(part) for part in rows])


def covariate_test(transitions: Transitions, fit: StrataFit, term: str | None, groups: int | None) -> TestResult:
    """Cells by the tested terms, against a fit without them."""
    design = transitions.setting.design
    pairs = transitions.pairs
    numeric, categorical = _find_terms(transitions, term)
    name, null = covariate_wording(term)
    if not numeric and not categorical:
        return untestable(name, null, "The formula has no covariates.")

    codes = np.array(design.strata, np.intp).reshape(len(design.strata), -1)[transitions.stratum]
    labels: list[object] = []
    member = []
    for k in numeric:
        values = pairs.covariates[:, k]
        axis = design.axes[k]
        most = group_count(groups, len(pairs), fit.chain, OTHER_GROUPS)
        breaks = quantile_breaks(values - values.min(), pairs.weight, most) + values.min()
        member.append(len(labels) + np.searchsorted(breaks, values))
        spans = span_labels(values, breaks, axis and axis.show)
        labels += [f"{design.numeric_names[k]}: {span}" for span in spans]
    for k in categorical:
        member.append(len(labels) + codes[:, k])
        labels += [f"{design.levels[k].name}: {label}" for label in design.levels[k].labels]

    without = _fit_without(fit, pairs, codes, numeric, categorical)
    return compare(transitions, without, Groups(name, null, "group", labels, np.column_stack(member)))
