"""Check a `CumulativeRegressogram` fit."""

from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp import DataError, TestResult
from pymarkovnp._types import Array, At
from pymarkovnp.models.cumulative._bins import read_cells
from pymarkovnp.models.cumulative._estimator import MIN_DOF
from pymarkovnp.models.cumulative._frames import corner_points
from pymarkovnp.models.cumulative._nulls import default_design, is_given, null_design
from pymarkovnp.terms._covariates import Points
from r_compat._node import Node
from r_compat._report import OWN, Ledger, describe, places
from r_compat._session import call, script

_CELLS = 4
_MOST_POINTS = 200


class _Cumulative:
    """All that is read from the private attributes of the results."""

    def __init__(self, results: Any, at: At) -> None:
        self.data, self.parts = results._data, results._parts
        self.detrend = bool(self.parts[0].detrend)
        self.rows = np.concatenate([np.arange(len(self.data.response))[part.rows] for part in self.parts])
        self.points = corner_points(self.data, results._grids) if at is None else self.data.points(at)
        if at is None:
            kept = np.unique(np.linspace(0, len(self.points) - 1, _MOST_POINTS).astype(int))
            self.points = Points(self.points.frame.iloc[kept], self.points.numeric[kept], self.points.stratum[kept])

    def strata(self, tested: bool) -> list[dict[str, Any]]:
        """Each stratum's series, bins, cells and points, as R takes them."""
        cells = read_cells(_CELLS, self.data.numeric.shape[1])
        return [
            {
                "x": table.x,
                "y": table.y,
                "edges": list(table.grid.edges),
                "cells": list(table.grid.cells(cells)[1].edges) if tested else None,
                "least": table.count[table.count > 0].min(),
                "min_dof": MIN_DOF,
                "points": self.points.numeric,
            }
            for table in (part.table for part in self.parts)
        ]

    def null(self, null: Any, test: TestResult) -> dict[str, Any]:
        """A linear null as its design, or a function for nls with a start that is 5% from our estimate."""
        if not callable(null):
            design = (default_design(self.data, "mean") if null is None else null_design(null, self.data))[0]
            return {"design": design[self.rows], "null": None, "start": None}
        x = self.data.numeric[self.rows]
        x, params = x[:, 0] if x.shape[1] == 1 else x, np.nan_to_num(np.asarray(test.params), nan=1.0)

        def values(theta: Array) -> Array:
            with np.errstate(all="ignore"):
                return np.broadcast_to(np.asarray(null(theta, x), dtype=float), len(x))

        return {"design": None, "null": Node(values), "start": params * (1 + 0.05 * np.cos(2 * np.arange(len(params))))}


def check_cumulative(ledger: Ledger, results: Any, at: At, null: Any, start: Any) -> None:
    """Compare the regressogram, its integrals, the paper's band, and the test of a null for the mean."""
    if is_given(null):
        raise DataError("null must have parameters: give a formula's right side, or a function g(theta, x).")
    fit, test = _Cumulative(results, at), results.gof_test(null, cells=_CELLS, start=start)
    strata = fit.strata(tested=not np.isnan(test.pvalue))
    found = call(script("cumulative"), parts=strata, detrend=fit.detrend, **fit.null(null, test))

    def joined(name: str) -> Array:
        return np.hstack([part[name] for part in found["parts"]])

    def own_stratum(name: str) -> Array:
        values = np.full(len(fit.points), np.nan)
        for part, theirs in zip(fit.parts, found["parts"], strict=True):
            values = np.where(fit.points.stratum == part.stratum, theirs[name], values)
        return values

    y, table = fit.data.response, results.regressogram()
    level, spread = 1e-9 * y.std() + 1e-13 * np.abs(y).max(), 1e-9 * y.var() + 1e-13 * np.abs(y).max() * y.std()
    bins = describe(table.drop(columns=["count", "mean", "variance"]))
    ledger.compare("count in a bin", bins, table["count"], joined("count"), 0, "base::cut")
    ledger.compare("mean in a bin", bins, table["mean"], joined("mean"), level, "stats::lm")
    ledger.compare("variance in a bin", bins, table["variance"], joined("variance"), spread, "stats::lm")
    volume = max(np.prod([np.ptp(edges) for edges in stratum["edges"]]) for stratum in strata)
    where, frame = describe(fit.points.frame), fit.points.frame
    band = results.conf_band(frame, method="paper")
    ledger.compare("Λ", where, results.predict(frame)["estimate"], own_stratum("Lambda"), level * volume, OWN)
    ledger.compare(
        "Γ", where, results.predict(frame, "variance")["estimate"], own_stratum("Gamma"), spread * volume, OWN
    )
    if fit.data.numeric.shape[1] == 1:
        half = (band["upper"] - band["lower"]) / 2
        ledger.compare(
            "paper's band for Λ, half-width", where, half, own_stratum("half_width"), 10 * level * volume, OWN
        )
    _compare_test(ledger, test, found.get("test"), "stats::nls" if callable(null) else "stats::lm")
    ledger.skip("the choice of bins and cells", "R is given their edges.")
    ledger.skip("other intervals, bands and tests", "No R package has these forms. They are validated by simulation.")


def _compare_test(ledger: Ledger, test: TestResult, found: Any, source: str) -> None:
    if isinstance(found, str):
        ledger.skip("gof_test", f"R says: {found}", essential=True)
        return
    if found is None or test.params is None:
        ledger.skip("gof_test", "There is no fitted null to test.")
        return
    precision, names = 1e-4 if source == "stats::nls" else 1e-7, places(test.params.index)
    errors = np.nan_to_num(np.atleast_1d(found["bse"]))
    tolerance = precision * errors + 1e-10 * np.abs(np.nan_to_num(found["params"]))
    ledger.compare("null's parameter", names, test.params, found["params"], tolerance, source)
    ledger.compare("its standard error", names, pd.Series(test.bse), found["bse"], precision * errors, OWN)
    ledger.compare("χ² statistic", "", test.statistic, found["statistic"], precision * (1 + found["statistic"]), OWN)
    ledger.compare("degrees of freedom", "", test.df, found["df"], 0, OWN)
    ledger.compare("p-value", "", test.pvalue, found["pvalue"], precision, OWN)
