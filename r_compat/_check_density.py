"""Check a `StationaryDensity` or `TransitionDensity` fit."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._types import Array, At
from pymarkovnp.models.density import _kernel, _stationary_queries, _transition_queries
from pymarkovnp.models.density._projection import unround
from r_compat._report import OWN, Ledger, describe, places
from r_compat._session import call, script

_LEVELS = np.array([0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95])


def _space(estimate: Any, weight: float = 1.0) -> dict[str, Any]:
    basis, dimension = estimate.basis, estimate.dimension
    return {"basis": basis.name, "degree": basis.degree_at(dimension), "dimension": dimension, "weight": weight}


def _unit_sample(ledger: Ledger, sample: Array, low: Any, length: Any, options: Any) -> Array:
    """The data that are projected, on the unit cube."""
    exact = (sample - low) / length
    used = unround(exact) if options.averages else exact
    if not np.array_equal(exact, used):
        ledger.note("The data are rounded. R is given them as pymarkovnp spreads them over their rounding intervals.")
    return used


def _stationary_strata(
    ledger: Ledger, results: Any, at: At
) -> Iterator[tuple[pd.DataFrame, Any, Array, dict[str, Any]]]:
    """Each stratum's points, its `given`, its spaces' contrasts and R's arguments, from the private attributes."""
    state = results._fitted
    frame, values, strata = _stationary_queries.read_at(state, at)
    for stratum, sample, fit in state.strata:
        if not (rows := strata == stratum).any():
            continue
        given = state.data.design.examples.iloc[stratum].to_dict() or None
        used = np.flatnonzero(fit.weights)
        contrasts = np.array([fit.estimates[k].contrast for k in used])
        arguments = {
            "u": _unit_sample(ledger, sample[:, None], fit.support[0], np.ptp(fit.support), state.options),
            "support": fit.support,
            "spaces": [_space(fit.estimates[k], fit.weights[k]) for k in used],
            "nonnegative": fit.level is not None,
            "points": values[rows],
        }
        yield (
            frame[rows],
            given,
            contrasts * (np.ptp(fit.support) if state.options.penalty.data_units else 1),
            arguments,
        )


def check_stationary(ledger: Ledger, results: Any, at: At) -> None:
    """Project the data on the chosen spaces again, and compare the density and the distribution function."""
    for frame, given, contrasts, arguments in _stationary_strata(ledger, results, at):
        found, where, x = call(script("bases", "stationary"), **arguments), describe(frame), arguments["points"]
        spaces = [f"{space['basis']}, dimension {space['dimension']}" for space in arguments["spaces"]]
        peak = max(np.max(found["pdf"]), 1 / np.ptp(arguments["support"]))
        ledger.compare("contrast", spaces, contrasts, found["contrast"], 1e-5 * np.abs(found["contrast"]), OWN)
        ledger.compare("pdf", where, results.pdf(x, given), found["pdf"], 2e-4 * peak, OWN)
        ledger.compare("cdf", where, results.cdf(x, given), found["cdf"], 5e-4, OWN)
    ledger.skip("the penalties, and the choice of spaces and their weights", "R is given the spaces and weights.")
    ledger.skip("intervals, bands and tests", "No R package has these forms. They are validated by simulation.")


def _transition_strata(ledger: Ledger, results: Any, at: At) -> Iterator[tuple[pd.DataFrame, dict[str, Any]]]:
    """Each stratum's points and R's arguments, from the private attributes."""
    state = results._fitted
    points = _transition_queries.read_points(state, at)
    for stratum, fit in state.strata:
        if not (rows := points.stratum == stratum).any():
            continue
        (x, y), table, estimator = state.sample(stratum), fit.table, fit.estimator
        settings = {
            "method": fit.method,
            "axes": list(table.lattice.axes),
            "shape_axes": list(table.shape_lattice.axes),
            "grid_size": len(table.grid),
            "knee": table.knee,
        }
        if fit.method == "kernel":
            settings |= {
                "bandwidths": estimator.bandwidths * np.diag(table.coordinates.matrix),
                "response_bandwidth": estimator.response_bandwidth,
                "pooled_count": _kernel.POOLED_COUNT,
            }
        else:
            settings |= {
                "u": _unit_sample(
                    ledger, np.column_stack([x, y]), estimator.low, estimator.length, state.options.projection
                ),
                "joint": _space(estimator.joint),
                "marginal": _space(estimator.marginal),
                "low": estimator.low[-1],
                "length": estimator.length[-1],
                "cap": estimator.cap,
                "nonnegative": state.options.nonnegative,
            }
        place = table.coordinates
        yield points.frame[rows], {"x": place(x), "y": y, "fit": settings, "points": place(points.numeric[rows])}


def check_transition(ledger: Ledger, results: Any, at: At) -> None:
    """Estimate again with the chosen smoothing, and compare the density and distribution at our quantiles."""
    for frame, arguments in _transition_strata(ledger, results, at):
        values = results.quantile(_LEVELS[:, None], frame)
        values = np.where(np.isnan(values), np.median(arguments["y"]), values)
        found = call(script("kernels", "bases", "transition"), **arguments, values=values.T)
        where = places(describe(frame), (f"y at our quantile {level:g}" for level in _LEVELS))
        peak = np.nan_to_num(found["pdf"]).max(axis=1, keepdims=True)
        ledger.compare("pdf", where, results.pdf(values, frame).T, found["pdf"], 1e-5 * peak, OWN)
        ledger.compare("cdf", where, results.cdf(values, frame).T, found["cdf"], 1e-5, OWN)
    ledger.skip("the choice of method and smoothing", "R is given the bandwidths or spaces, and the lattices.")
    ledger.skip(
        "forecasts, intervals, bands and tests", "No R package has these forms. They are validated by simulation."
    )
