"""An additive fit as a record for R."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_memory
from pymarkovnp._errors import DataError
from pymarkovnp._records import AdditiveRecord, SplineRecord, TermRecord
from pymarkovnp._types import Array, At
from pymarkovnp.estimate._penalised import invert_positive
from pymarkovnp.estimate._record import chain_record
from pymarkovnp.models.additive._fit import _REPORTED_MESH, Fit
from pymarkovnp.models.additive._rates import RateDesign, Table, as_values
from pymarkovnp.models.additive._results import AdditiveResults
from pymarkovnp.terms._columns import Effect
from pymarkovnp.terms._factors import Category, Smooth

_DEFAULT_POINTS = 3
_INSTANT = 1e-7  # the share of a gap that stands for the moment of a dated move, whose rate is that moment's


def _raw_design(fit: Fit, columns: Table, rows: Array, elapsed: Array | None = None) -> Array:
    """A column of ones, and then the columns as written."""
    unscaled = replace(fit.structure, transform=np.eye(fit.structure.columns.count))
    matrix = RateDesign(unscaled, fit.design.runners).at(columns, rows, elapsed)
    return np.column_stack([np.ones(len(rows)), matrix[:, ~_is_intercept(fit)]])


def _is_intercept(fit: Fit) -> Array:
    return np.concatenate([np.full(len(effect.names), not effect.factors) for effect in fit.structure.columns.effects])


def _legs(fit: Fit, is_dated: Array) -> tuple[Array, Array, Array]:
    """The visit before each stretch of constant rates, and the times from then to its start and to its rates."""
    study = fit.study
    continuous = study.history.chain.continuous
    visits = np.arange(len(is_dated))
    gap = np.append(study.rows.gap[1:], 0)
    ends_dated = np.append(is_dated[1:], False)
    instant = gap * _INSTANT * np.isfinite(fit.design.span)  # rates that only jump need none
    last = ends_dated * (instant if continuous else 1.0)
    legs = fit.design.legs(study.rows.columns, visits, gap - last, fit.longest, not continuous)
    elapsed = legs.middle
    if not continuous:
        check_memory(gap.sum() * fit.structure.columns.count, "A row for each step", "Check a part of the subjects.")
        elapsed = np.repeat(elapsed, legs.length.astype(np.intp))
        legs = legs.split(legs.length)
    closing = np.flatnonzero((last > 0) | (gap == 0))  # a dated move, or a subject's last visit
    visit = np.append(legs.interval, closing)
    order = np.argsort(visit, kind="stable")
    until = (gap - last)[closing]
    return visit[order], np.append(legs.start, until)[order], np.append(elapsed, until)[order]


def _rows(fit: Fit) -> tuple[pd.DataFrame, Array, Array, Array]:
    """The rows, their possible states and their design; and the visit that each is or follows."""
    history = fit.study.history
    seen = fit.study.rows.sightings
    exact = history.chain.exact
    entered = seen.entries(exact) & ~seen.lasted
    visit, since, elapsed = _legs(fit, entered | seen.lasted)
    added = np.diff(visit, prepend=-1) == 0
    ahead = visit + added  # the visit that each row is or leads to
    stayed = added & seen.lasted[ahead]

    meaning = seen.meaning[seen.label]
    may_have_ended = (meaning & exact).any(axis=1) & ~entered
    unseen = ~exact | may_have_ended[ahead, None]
    rows = pd.DataFrame(
        {
            "subject": np.cumsum(seen.opens)[visit],
            "time": history.visits.time[visit] + since,
            "weight": history.visit_weight[visit],
            "added": added,
            "verified": added | seen.verified[visit],
            "entered": ~added & entered[visit],
            "lasted": seen.lasted[ahead],
            "stayed": stayed,
        }
    )
    possible = np.where(added[:, None], unseen, meaning[visit])
    # No rate is needed after a subject's last visit, whose covariates may be of no known level.
    is_last = np.append(seen.opens[1:], True)[visit]
    design = np.ones((len(rows), 1 + np.count_nonzero(~_is_intercept(fit))))
    design[~is_last] = _raw_design(fit, fit.study.rows.columns, visit[~is_last], elapsed[~is_last])
    return rows, possible, design, np.where(is_last, history.start[0], visit)


def _term(fit: Fit, effect: Effect, columns: Array, visit: Array) -> TermRecord:
    factor = fit.structure.columns.factors[effect.factors[0]] if len(effect.factors) == 1 else None
    level = breaks = None
    if isinstance(factor, Category) and factor.contrast is None and len(columns) == len(factor.levels) - 1:
        running = [runner.name for runner in fit.design.runners]
        uses = [variable.column for variable in factor.source.variables]
        visits = fit.study.history.visits
        if not set(uses) & set(running):
            values = as_values({name: fit.study.rows.columns[name].iloc[visit] for name in uses})
            level = factor.codes(values) + 1
        elif factor.source.is_bare and running == uses == [visits.names[1]] and visits.axis.is_numeric:
            breaks = factor.breaks
    return TermRecord(effect.name, columns, level, isinstance(factor, Smooth), breaks)


def _terms(fit: Fit, visit: Array) -> list[TermRecord]:
    position = 1 + np.cumsum(~_is_intercept(fit))
    columns = fit.structure.columns
    effects = zip(columns.effects, columns.slices, strict=True)
    return [_term(fit, effect, position[part], visit) for effect, part in effects if effect.factors]


def _splines(fit: Fit) -> list[SplineRecord]:
    splines = []
    for factor in fit.structure.columns.factors.values():
        if isinstance(factor, Smooth) and (wiggles := factor.wiggles) is not None:
            knots = wiggles.curves.x
            middles = (knots[1:] + knots[:-1]) / 2
            splines.append(SplineRecord(factor.name, knots, wiggles(knots), wiggles(middles), wiggles.deviations))
    return splines


def _index(fit: Fit) -> Array:
    index = fit.structure.predictor.index + 1
    is_intercept = _is_intercept(fit)
    return np.column_stack([index[:, is_intercept].sum(axis=1), index[:, ~is_intercept]])


def record(results: AdditiveResults, at: At) -> AdditiveRecord:
    """See `AdditiveRecord`."""
    surface = results._surface
    fit = surface.fit
    if fit.study.sample_note:
        raise DataError("R cannot refit the rows of a Dask frame this large. Check a fit to part of them, in pandas.")
    points = surface.points(at)
    if at is None:
        points = points.take(np.unique(np.linspace(0, len(points) - 1, _DEFAULT_POINTS).astype(int)))
    rows, possible, design, visit = _rows(fit)
    error_model = fit.study.error_model
    to_raw = fit.structure.to_raw
    from_raw = np.linalg.inv(to_raw)
    penalty = fit.top.penalty
    curvature = fit.top.at_top.information + penalty.precision
    found = AdditiveRecord(
        chain=chain_record(surface.setting.chain),
        rows=rows,
        possible=possible,
        design=design,
        index=_index(fit),
        terms=_terms(fit, visit),
        errors=error_model.errors.allowed,
        starts=error_model.starts + 1,
        initial=error_model.initial,
        mean_weight=fit.study.history.mean_weight,
        is_shrunk=fit.shrink,
        is_penalised=fit.is_penalised,
        has_model_errors=not surface.precision.robust,
        prior_centre=to_raw @ penalty.centre,
        prior_precision=from_raw.T @ penalty.precision @ from_raw,
        spread=np.sqrt(np.diag(to_raw @ invert_positive(curvature) @ to_raw.T)),
        directions=to_raw @ np.linalg.cholesky(invert_positive(curvature + np.eye(len(curvature)))),
        splines=_splines(fit),
        advances=bool(fit.design.runners),
        at=points.frame,
        design_at=_raw_design(fit, surface.setting.design.tidy(points.frame), np.arange(len(points))),
    )
    if np.isinf(fit.longest):
        return found
    rows, possible, design, visit = _rows(replace(fit, longest=fit.longest / _REPORTED_MESH))
    return replace(found, finer=replace(found, rows=rows, possible=possible, design=design, terms=_terms(fit, visit)))
