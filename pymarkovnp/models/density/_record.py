"""The density fits as records for R."""

from typing import Any

import numpy as np

from pymarkovnp._records import LocationScaleRecord, StationaryRecord, SurfaceRecord, TransitionRecord
from pymarkovnp._types import Array, At
from pymarkovnp.estimate._penalised import PenalisedFit
from pymarkovnp.models.density import _kernel, _quasi, _residuals, _stationary_queries, _transition_queries
from pymarkovnp.models.density._additive import AdditiveLaw
from pymarkovnp.models.density._additive_fit import LOCATION_DOUBT, SCALE_DOUBT, AdditiveFit, widening
from pymarkovnp.models.density._fitting import FittedTransition, whole_sample
from pymarkovnp.models.density._projection import unround
from pymarkovnp.models.density._stationary_results import StationaryDensityResults
from pymarkovnp.models.density._table import KNEE
from pymarkovnp.models.density._transition_results import TransitionDensityResults
from pymarkovnp.terms._covariates import Points


def _space(estimate: Any, weight: float = 1.0) -> dict[str, Any]:
    basis = estimate.basis
    dimension = estimate.dimension
    return {"basis": basis.name, "degree": basis.degree_at(dimension), "dimension": dimension, "weight": weight}


def _unit_sample(sample: Array, low: Any, length: Any, options: Any) -> tuple[Array, bool]:
    """The data that are projected, on the unit cube, and whether they were spread over their rounding."""
    exact = (sample - low) / length
    used = unround(exact) if options.averages else exact
    return used, not np.array_equal(exact, used)


def stationary_record(results: StationaryDensityResults, at: At) -> list[StationaryRecord]:
    """A `StationaryRecord` for each stratum that has a point."""
    state = results._fitted
    frame, values, strata = _stationary_queries.read_at(state, at)
    found = []
    for stratum, sample, fit in state.strata:
        if not (here := strata == stratum).any():
            continue
        used = np.flatnonzero(fit.weights)
        width = np.ptp(fit.support)
        contrasts = np.array([fit.estimates[k].contrast for k in used])
        u, is_spread = _unit_sample(sample[:, None], fit.support[0], width, state.options)
        floor = np.append(0, np.cumsum(fit.floor)) / len(fit.floor)
        record = StationaryRecord(
            given=state.data.design.examples.iloc[stratum].to_dict() or None,
            u=u,
            is_spread=is_spread,
            support=fit.support,
            spaces=[_space(fit.estimates[k], fit.weights[k]) for k in used],
            contrasts=contrasts * width if state.options.penalty.data_units else contrasts,
            nonnegative=fit.level is not None,
            at=frame[here],
            points=values[here],
            stray_share=floor[-1],
            stray_pdf=fit.with_floor(np.zeros(here.sum()), values[here]),
            stray_cdf=np.interp(values[here], np.linspace(*fit.support, len(floor)), floor),
        )
        found.append(record)
    return found


def _kernel_settings(estimator: Any, table: Any) -> dict[str, Any]:
    return {
        "bandwidths": estimator.bandwidths * np.diag(table.coordinates.matrix),
        "response_bandwidth": estimator.response_bandwidth,
        "pooled_count": _kernel.POOLED_COUNT,
    }


def _quotient_settings(estimator: Any, pairs: Array, options: Any) -> dict[str, Any]:
    u, is_spread = _unit_sample(pairs, estimator.low, estimator.length, options.projection)
    return {
        "u": u,
        "is_spread": is_spread,
        "joint": _space(estimator.joint),
        "marginal": _space(estimator.marginal),
        "low": estimator.low[-1],
        "length": estimator.length[-1],
        "cap": estimator.cap,
        "nonnegative": options.nonnegative,
    }


def _surface(
    top: PenalisedFit, df: float, worth: float, weight: Array, is_flexible: Array, doubt: float
) -> SurfaceRecord:
    information = top.at_top.information
    return SurfaceRecord(df, worth, weight, top.penalty.precision, information, is_flexible, doubt, top.coefficients)


def _location_scale(fitted: FittedTransition, fit: AdditiveFit, points: Points) -> LocationScaleRecord:
    sample = whole_sample(fitted.data)
    used = sample.take(fit.used)
    others = sample.take(np.setdiff1d(np.arange(len(sample.y)), fit.used))
    sizes = [len(rows) for rows in np.array_split(fit.used, _quasi._STRETCHES)]
    regressors = fit.regressors
    standard = regressors.standardised(points.numeric)
    is_inside = np.isclose(standard, standard.clip(*regressors.extent)).all(axis=1) & (points.stratum >= 0)
    inside = points.take(np.flatnonzero(is_inside))
    problem = fit.problem
    ones = np.ones(len(used.y))
    smoothing = ("centre", "unit", "width", "step", "student_weight", "student_df")
    law = {name: getattr(fit.spread.residuals, name) for name in smoothing}
    return LocationScaleRecord(
        origin=fit.origin,
        unit=fit.unit,
        y=(used.y - fit.origin) / fit.unit,
        design=regressors.matrix(used.x, used.stratum),
        stretch=np.repeat(1 + np.arange(len(sizes)), sizes),
        first_checked=1 + _quasi._FIRST_CHECKED,
        location=_surface(
            fit.top, problem.df, problem.worth, problem.weight, regressors.of_lags(lines=False), LOCATION_DOUBT
        ),
        log_scale=_surface(
            fit.spread.top, _quasi._DF, fit.spread.worth, ones, regressors.of_lags(lines=True), SCALE_DOUBT
        ),
        other_residuals=AdditiveLaw(fit).anywhere(others.x, others.stratum).standardised(others.y),
        widening=widening(float(fit.top.edf.sum()), len(fit.used)),
        law=law | {"knee": KNEE, "body": _residuals.BODY, "outlier_df": _residuals._OUTLIER_DF},
        support=np.array(fitted.options.support, dtype=float),
        ceilings=np.array([fit.spread.ceiling, fit.spread.tail_scale]),
        has_volatility=fit.volatility is not None,
        at=inside.frame,
        design_at=regressors.matrix(inside.numeric, inside.stratum),
        n_beyond=len(points) - len(inside),
    )


def transition_record(results: TransitionDensityResults, at: At) -> LocationScaleRecord | list[TransitionRecord]:
    """The additive method's one record, or a `TransitionRecord` for each stratum that has a point."""
    state = results._fitted
    points = _transition_queries.read_points(state, at)
    if state.additive:
        return _location_scale(state, state.additive, points)
    found = []
    for stratum, fit in enumerate(state.fits):
        if fit is None or not (here := points.stratum == stratum).any():
            continue
        x, y = state.sample(stratum)
        table = fit.table
        settings = {
            "method": fit.method,
            "axes": list(table.lattice.axes),
            "shape_axes": list(table.shape_lattice.axes),
            "grid_size": len(table.grid),
            "knee": table.knee,
        }
        if fit.method == "kernel":
            settings |= _kernel_settings(fit.estimator, table)
        else:
            settings |= _quotient_settings(fit.estimator, np.column_stack([x, y]), state.options)
        place = table.coordinates
        support = state.options.support if fit.method == "kernel" else (-np.inf, np.inf)
        found.append(TransitionRecord(place(x), y, settings, points.frame[here], place(points.numeric[here]), support))
    return found
