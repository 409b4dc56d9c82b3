"""Check a `TransitionDistribution` fit."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._types import Array, At
from pymarkovnp.models.distribution._queries import typical_points
from r_compat._report import OWN, Ledger, describe, places
from r_compat._session import call, script

_LEVELS = np.array([0.0625, 0.25, 0.5, 0.75, 0.9375])  # exact in binary, so that a rank has no rounding


def _strata(results: Any, at: At) -> Iterator[tuple[slice, pd.DataFrame, dict[str, Any]]]:
    """Each stratum's cells, its points, and R's arguments. All reading of private attributes is here."""
    data, cells = results._data, results._cells
    points = typical_points(results._law, 9) if at is None else data.points(at)
    located = cells.locate(points.numeric, points.stratum)
    for stratum, partition in enumerate(cells.partitions):
        rows, here, first = data.stratum == stratum, points.stratum == stratum, cells.first[stratum]
        arguments = {
            "x": data.numeric[rows],
            "y": data.response[rows],
            "centers": partition.centers,
            "atom": partition.is_atom,
            "scale": partition.scale,
            "ours": cells.cell[rows] - first + 1,
            "points": points.numeric[here],
            "ours_at_points": located[here] - first + 1,
        }
        yield slice(first, cells.first[stratum + 1]), points.frame[here], arguments


def check_distribution(ledger: Ledger, results: Any, at: At) -> None:
    """Assign the states to the centres again, and compare each cell's moments and law."""
    table, names = results.cell_table(), results._data.response_names
    means, sds = (table[name].to_numpy().reshape(len(names), -1).T for name in ("mean", "std"))
    source = "stats::pnorm and qnorm" if results.family == "normal" else "stats::ecdf and quantile"
    for cells, frame, arguments in _strata(results, at):
        y = arguments["y"]
        values = np.unique(np.quantile(y, _LEVELS, axis=0, method="lower"))
        found = call(script("distribution"), **arguments, family=results.family, values=values, levels=_LEVELS)
        labels = [f"cell {k}" for k in range(cells.start, cells.stop)]
        ledger.compare("count in a cell", labels, table["count"].iloc[cells], found[0]["count"], 0, OWN)
        for j, (name, theirs) in enumerate(zip(names, found, strict=True)):
            tolerance, where = 1e-9 * y[:, j].std() + 1e-13 * np.abs(y[:, j]).max(), places(name, labels)
            ledger.compare("mean in a cell", where, means[cells, j], theirs["means"], tolerance, OWN)
            ledger.compare("deviation in a cell", where, sds[cells, j], theirs["sds"], tolerance, OWN)
            if len(frame) == 0:
                continue
            where = places(name, describe(frame))
            mean = _estimate(results.predict(frame), j, len(names))
            cdf = _estimate(results.predict(frame, y=values), j, len(names))
            quantile = _estimate(results.predict(frame, q=_LEVELS), j, len(names))
            ledger.compare("mean", where, mean, theirs["mean"], tolerance, OWN)
            ledger.compare("cdf", places(where, (f"y={v:.6g}" for v in values)), cdf, theirs["cdf"], 1e-7, source)
            levels = places(where, (f"q={q:g}" for q in _LEVELS))
            ledger.compare("quantile", levels, quantile, theirs["quantile"], tolerance, source)
    ledger.skip("the choice of centres", "R is given them, and finds each state's nearest.")
    ledger.skip("joint laws, forecasts, intervals, bands and tests", "They are not recomputed.")


def _estimate(tidy: pd.DataFrame, response: int, responses: int) -> Array:
    return tidy["estimate"].to_numpy().reshape(responses, -1)[response]
