"""Check a `TransitionDistribution` fit."""

from typing import Any

import numpy as np

from pymarkovnp._door import Array, At, record_of, records
from r_compat._report import OWN, Ledger, describe, mean_tolerance, places
from r_compat._session import call, script

_LEVELS = np.array([0.0625, 0.25, 0.5, 0.75, 0.9375])  # exact in binary, so that a rank has no rounding
_CDF_TOLERANCE = 1e-7


def check_distribution(ledger: Ledger, results: Any, at: At) -> None:
    """Assign the states to the centres again, and compare each cell's moments and law."""
    for fit in record_of(results, at):
        values = np.unique(np.quantile(fit.y, _LEVELS, axis=0, method="lower"))
        found = call(
            script("distribution"),
            x=fit.x,
            y=fit.y,
            centers=fit.centers,
            atom=fit.is_atom,
            scale=fit.scale,
            ours=fit.cell,
            points=fit.points,
            ours_at_points=fit.cell_at_points,
            family=results.family,
            values=values,
            levels=_LEVELS,
        )
        _compare_cells(ledger, results, fit, found)
        if len(fit.at):
            _compare_laws(ledger, results, fit, found, values)
    ledger.skip("the choice of centres", "R is given them, and finds each state's nearest.")
    ledger.skip("joint laws, forecasts, intervals, bands and tests", "They are not recomputed.")


def _by_response(column: Any, fit: records.CellsRecord) -> Array:
    """A column of a tidy frame, with a row for each response."""
    return column.to_numpy().reshape(len(fit.responses), -1)


def _compare_cells(ledger: Ledger, results: Any, fit: records.CellsRecord, found: list[Any]) -> None:
    table = results.cell_table()
    cells = fit.first_cell + np.arange(len(fit.centers))
    labels = [f"cell {k}" for k in cells]
    ledger.compare("count in a cell", labels, table["count"].iloc[cells], found[0]["count"], 0, OWN)
    means = _by_response(table["mean"], fit)[:, cells]
    deviations = _by_response(table["std"], fit)[:, cells]
    for k, name in enumerate(fit.responses):
        where = places(name, labels)
        tolerance = mean_tolerance(fit.y[:, k])
        ledger.compare("mean in a cell", where, means[k], found[k]["means"], tolerance, OWN)
        ledger.compare("deviation in a cell", where, deviations[k], found[k]["sds"], tolerance, OWN)


def _compare_laws(ledger: Ledger, results: Any, fit: records.CellsRecord, found: list[Any], values: Array) -> None:
    source = "stats::pnorm and qnorm" if results.family == "normal" else "stats::ecdf and quantile"
    mean = _by_response(results.predict(fit.at)["estimate"], fit)
    cdf = _by_response(results.predict(fit.at, y=values)["estimate"], fit)
    quantile = _by_response(results.predict(fit.at, q=_LEVELS)["estimate"], fit)
    for k, name in enumerate(fit.responses):
        where = places(name, describe(fit.at))
        at_values = places(where, (f"y={value:.6g}" for value in values))
        at_levels = places(where, (f"q={level:g}" for level in _LEVELS))
        tolerance = mean_tolerance(fit.y[:, k])
        ledger.compare("mean", where, mean[k], found[k]["mean"], tolerance, OWN)
        ledger.compare("cdf", at_values, cdf[k], found[k]["cdf"], _CDF_TOLERANCE, source)
        ledger.compare("quantile", at_levels, quantile[k], found[k]["quantile"], tolerance, source)
