"""Check a `CumulativeRegressogram` fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp import TestResult
from pymarkovnp._door import Array, At, record_of, records
from r_compat._node import Node
from r_compat._report import OWN, Ledger, describe, mean_tolerance, places
from r_compat._session import call, script

_CELLS = 4
_BAND_SLACK = 10  # the band's critical value comes from a search
_LM_PRECISION = 1e-7  # in standard errors
_NLS_PRECISION = 1e-4
_ROUNDING = 1e-10  # relative to a parameter
_START_OFFSET = 0.05  # how far from our estimate nls starts


def _null_arguments(fit: records.CumulativeRecord, null: Any, test: TestResult) -> dict[str, Any]:
    """A linear null as its design, or a function for nls with its start."""
    if not callable(null):
        return {"design": fit.null_design, "null": None, "start": None}
    x = np.concatenate([stratum.x for stratum in fit.strata])
    x = x[:, 0] if x.shape[1] == 1 else x

    def values(theta: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.broadcast_to(np.asarray(null(theta, x), dtype=float), len(x))

    params = np.nan_to_num(np.asarray(test.params), nan=1.0)
    start = params * (1 + _START_OFFSET * np.cos(2 * np.arange(len(params))))
    return {"design": None, "null": Node(values), "start": start}


def check_cumulative(ledger: Ledger, results: Any, at: At, null: Any = None, start: Any = None) -> None:
    """Compare the regressogram, its integrals, the paper's band, and the test of a null for the mean."""
    fit: records.CumulativeRecord = record_of(results, at, null=null, cells=_CELLS)
    test = results.gof_test(null, groups=_CELLS, start=start)
    strata = [replace(stratum, cells=None) for stratum in fit.strata] if np.isnan(test.pvalue) else fit.strata
    found = call(script("cumulative"), parts=strata, detrend=fit.detrend, **_null_arguments(fit, null, test))
    y = np.concatenate([stratum.y for stratum in fit.strata])
    for_mean = mean_tolerance(y)
    for_variance = for_mean * y.std()
    _compare_bins(ledger, results, found["parts"], for_mean, for_variance)
    _compare_integrals(ledger, results, fit, found["parts"], for_mean, for_variance)
    _compare_test(ledger, test, found.get("test"), callable(null))
    ledger.skip("the choice of bins and cells", "R is given their edges.")
    ledger.skip_inference("other intervals, bands and tests")


def _compare_bins(ledger: Ledger, results: Any, found: list[Any], for_mean: float, for_variance: float) -> None:
    table = results.regressogram()
    bins = describe(table.drop(columns=["count", "mean", "variance"]))
    for name, tolerance, source in (
        ("count", 0, "base::cut"),
        ("mean", for_mean, "stats::lm"),
        ("variance", for_variance, "stats::lm"),
    ):
        theirs = np.hstack([stratum[name] for stratum in found])
        ledger.compare(f"{name} in a bin", bins, table[name], theirs, tolerance, source)


def _compare_integrals(
    ledger: Ledger, results: Any, fit: records.CumulativeRecord, found: list[Any], for_mean: float, for_variance: float
) -> None:
    volume = max(np.prod([np.ptp(edges) for edges in stratum.edges]) for stratum in fit.strata)

    def compare(quantity: str, ours: pd.Series, name: str, tolerance: float) -> None:
        theirs = np.full(len(fit.at), np.nan)
        for stratum, values in zip(fit.strata, found, strict=True):
            theirs = np.where(stratum.owns, values[name], theirs)
        ledger.compare(quantity, describe(fit.at), ours, theirs, tolerance * volume, OWN)

    compare("Λ", results.predict(fit.at)["estimate"], "Lambda", for_mean)
    compare("Γ", results.predict(fit.at, "variance")["estimate"], "Gamma", for_variance)
    if len(fit.strata[0].edges) == 1:
        band = results.conf_band(fit.at, method="paper")
        half_width = (band["upper"] - band["lower"]) / 2
        compare("paper's band for Λ, half-width", half_width, "half_width", _BAND_SLACK * for_mean)


def _compare_test(ledger: Ledger, test: TestResult, found: Any, is_nonlinear: bool) -> None:
    if isinstance(found, str):
        ledger.skip("gof_test", f"R says: {found}", essential=True)
        return
    if found is None or test.params is None:
        ledger.skip("gof_test", "There is no fitted null to test.")
        return
    precision = _NLS_PRECISION if is_nonlinear else _LM_PRECISION
    source = "stats::nls" if is_nonlinear else "stats::lm"
    names = places(test.params.index)
    errors = np.nan_to_num(np.atleast_1d(found["bse"]))
    tolerance = precision * errors + _ROUNDING * np.abs(np.nan_to_num(found["params"]))
    ledger.compare("null's parameter", names, test.params, found["params"], tolerance, source)
    ledger.compare("its standard error", names, pd.Series(test.bse), found["bse"], precision * errors, OWN)
    ledger.compare("χ² statistic", "", test.statistic, found["statistic"], precision * (1 + found["statistic"]), OWN)
    ledger.compare("degrees of freedom", "", test.df, found["df"], 0, OWN)
    ledger.compare("p-value", "", test.pvalue, found["pvalue"], precision, OWN)
