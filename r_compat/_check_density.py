"""Check a `StationaryDensity` or `TransitionDensity` fit."""

from typing import Any

import numpy as np

from pymarkovnp._door import At, record_of, records
from r_compat._report import OWN, Ledger, describe, places
from r_compat._session import call, script

_LEVELS = np.array([0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95])
_TOLERANCE = 1e-5  # for a density, relative to its peak
# The stationary estimate is normalised and integrated on a grid, and R's is another.
_STATIONARY_PDF_TOLERANCE = 2e-4
_STATIONARY_CDF_TOLERANCE = 5e-4
_FAR = 1e100  # in place of an infinite end of the support
_SPREAD = "The data are rounded. R is given them as pymarkovnp spreads them over their rounding intervals."


def check_stationary(ledger: Ledger, results: Any, at: At) -> None:
    """Project the data on the chosen spaces again, and compare the density and the distribution function."""
    for fit in record_of(results, at):
        _compare_stationary(ledger, results, fit)
    ledger.skip("the penalties, and the choice of spaces and their weights", "R is given the spaces and weights.")
    ledger.skip_inference()


def _compare_stationary(ledger: Ledger, results: Any, fit: records.StationaryRecord) -> None:
    if fit.is_spread:
        ledger.note(_SPREAD)
    arguments = {name: getattr(fit, name) for name in ("u", "support", "spaces", "nonnegative", "points")}
    found = call(script("bases", "stationary"), **arguments)
    spaces = [f"{space['basis']}, dimension {space['dimension']}" for space in fit.spaces]
    ledger.compare("contrast", spaces, fit.contrasts, found["contrast"], _TOLERANCE * np.abs(found["contrast"]), OWN)
    found["pdf"] = (1 - fit.stray_share) * found["pdf"] + fit.stray_pdf
    found["cdf"] = (1 - fit.stray_share) * found["cdf"] + fit.stray_cdf
    where = describe(fit.at)
    peak = max(np.max(found["pdf"]), 1 / np.ptp(fit.support))
    pdf = results.pdf(fit.points, fit.given)
    cdf = results.cdf(fit.points, fit.given)
    ledger.compare("pdf", where, pdf, found["pdf"], _STATIONARY_PDF_TOLERANCE * peak, OWN)
    ledger.compare("cdf", where, cdf, found["cdf"], _STATIONARY_CDF_TOLERANCE, OWN)


def check_transition(ledger: Ledger, results: Any, at: At) -> None:
    """Estimate again with the chosen smoothing, and compare the density and distribution at our quantiles."""
    if not (fits := record_of(results, at)):
        ledger.skip("the additive method", "Only the kernel and the quotient are recomputed in R.")
    for fit in fits:
        _compare_transition(ledger, results, fit)
    ledger.skip("the choice of method and smoothing", "R is given the bandwidths or spaces, and the lattices.")
    ledger.skip_inference("forecasts, intervals, bands and tests")


def _compare_transition(ledger: Ledger, results: Any, fit: records.TransitionRecord) -> None:
    if fit.settings.get("is_spread"):
        ledger.note(_SPREAD)
    values = results.quantile(_LEVELS[:, None], fit.at)
    values = np.where(np.isnan(values), np.median(fit.y), values)
    source = script("kernels", "bases", "transition")
    ends = np.tile(np.clip(fit.support, -_FAR, _FAR), (len(fit.points), 1))
    found = call(source, x=fit.x, y=fit.y, fit=fit.settings, points=fit.points, values=np.hstack([ends, values.T]))
    below, up_to_top = np.hsplit(found["cdf"][:, :2], 2) if np.isfinite(fit.support).any() else (0, 1)
    found["pdf"] = found["pdf"][:, 2:] / (up_to_top - below)
    found["cdf"] = (found["cdf"][:, 2:] - below) / (up_to_top - below)
    where = places(describe(fit.at), (f"y at our quantile {level:g}" for level in _LEVELS))
    peak = np.nan_to_num(found["pdf"]).max(axis=1, keepdims=True)
    ledger.compare("pdf", where, results.pdf(values, fit.at).T, found["pdf"], _TOLERANCE * peak, OWN)
    ledger.compare("cdf", where, results.cdf(values, fit.at).T, found["cdf"], _TOLERANCE, OWN)
