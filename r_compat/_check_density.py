"""Check a `StationaryDensity` or `TransitionDensity` fit."""

from typing import Any

import numpy as np

from pymarkovnp._door import At, record_of, records
from r_compat._errors import RError
from r_compat._likelihood import COEFFICIENT_TOLERANCE
from r_compat._report import OWN, Ledger, describe, places
from r_compat._session import call, script

_LEVELS = np.array([0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95])
_TOLERANCE = 1e-5  # for a density, relative to its peak
# The stationary estimate is normalised and integrated on a grid, and R's is another.
_STATIONARY_PDF_TOLERANCE = 2e-4
_STATIONARY_CDF_TOLERANCE = 5e-4
_ADDITIVE_TOLERANCE = 2e-3  # both sides search for the surfaces, and ours bins the residuals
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
    record = record_of(results, at)
    if isinstance(record, records.LocationScaleRecord):
        _compare_additive(ledger, results, record)
        given = "the columns, the rows' weights, the penalties and the residuals' smoothing"
    else:
        for fit in record:
            _compare_transition(ledger, results, fit)
        given = "the bandwidths or spaces, and the lattices"
    ledger.skip("the choice of method and smoothing", f"R is given {given}.")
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


def _compare_additive(ledger: Ledger, results: Any, fit: records.LocationScaleRecord) -> None:
    ledger.require("mgcv")
    values = results.quantile(_LEVELS[:, None], fit.at) if len(fit.at) else np.empty((len(_LEVELS), 0))
    try:
        found = call(script("location_scale"), fit=fit, values=values.T)
    except RError as error:
        ledger.skip("the location and the scale", str(error), essential=True)
        return
    for name, surface in (("location", fit.location), ("log_scale", fit.log_scale)):
        quantity = f"coefficient of the {name.replace('_', ' ')}"
        columns = [f"column {k}" for k in range(len(surface.coefficients))]
        tolerance = COEFFICIENT_TOLERANCE * np.sqrt(np.diag(np.linalg.inv(surface.information + surface.penalty)))
        ledger.compare(quantity, columns, surface.coefficients, found[name], tolerance, "mgcv::gam")
    ledger.note("mgcv maximises both Student likelihoods. Our script then tempers the lags' effects, as the fit does.")
    if len(fit.at):
        where = places(describe(fit.at), (f"y at our quantile {level:g}" for level in _LEVELS))
        peak = found["pdf"].max(axis=1, keepdims=True)
        ledger.compare("pdf", where, results.pdf(values, fit.at).T, found["pdf"], _ADDITIVE_TOLERANCE * peak, OWN)
        ledger.compare("cdf", where, results.cdf(values, fit.at).T, found["cdf"], _ADDITIVE_TOLERANCE, OWN)
    if fit.n_beyond:
        ledger.skip("points beyond the data", "R does not extrapolate.", essential=not len(fit.at))
    if fit.has_volatility:
        ledger.skip("how the scale follows the recent residuals", "R recomputes the law given the state alone.")
