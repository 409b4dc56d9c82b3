"""Check an `AdditiveMarkov` fit."""

from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._door import Array, At, record_of, records
from r_compat._derived import check_derived
from r_compat._errors import RError
from r_compat._likelihood import COEFFICIENT_TOLERANCE, DEVIANCE_TOLERANCE, STOPPED_ELSEWHERE
from r_compat._report import OWN, UNCHECKED, Ledger, describe, moves, places
from r_compat._session import call, script

# Tolerances, in standard errors.
_ERROR_TOLERANCE = 0.02  # msm's Hessian comes from differences
_OWN_SMOOTH_TOLERANCE = 1.0  # mgcv has other knots, and no prior on the smoothness

_SPLINE_TOLERANCE = 1e-6
_RATE_TOLERANCE = 1e-9
_MOST_WORK = 10_000_000  # rows times coefficients, for the slope of R's likelihood
_MOST_SEARCH = 60_000  # the same, for msm's optimiser
_WIDEST_SPREAD = 1e3  # relative to a step of the search: the likelihood is then flat, and has no Hessian to compare


def check_additive(ledger: Ledger, results: Any, at: At) -> None:
    """Compare the likelihood and its maximum, each smooth's basis, and what follows at some points."""
    fit: records.AdditiveRecord = record_of(results, at)
    ledger.require("expm", "msm", "markovchain", *["mgcv"] * bool(fit.splines))
    ours = results.params
    try:
        _check_maximum(ledger, results, fit, ours)
    except RError as error:
        ledger.skip("the likelihood and its maximum", str(error), essential=True)
    if fit.splines and _is_poisson(fit):
        try:
            _check_with_mgcv(ledger, results, fit, ours)
        except RError as error:
            ledger.skip("the fit by mgcv", str(error))
    for spline in fit.splines:
        _check_spline(ledger, spline)
    _check_points(ledger, results, fit, ours)
    if fit.is_penalised:
        ledger.skip("the choice of shrinkage and smoothing", "R is given the penalty.")
    ledger.skip_inference()


def _is_in_doubt(fit: records.AdditiveRecord) -> Array:
    """Mark the visits whose true state is not known."""
    return (~fit.rows["added"] & (~fit.rows["verified"] | (fit.possible.sum(axis=1) > 1))).to_numpy()


def _obstacle(fit: records.AdditiveRecord, work: int) -> str | None:
    """Why R cannot evaluate this likelihood, if so."""
    if work > _MOST_WORK:
        return "There are too many rows and coefficients for R to take the slope of the likelihood."
    if not fit.chain.continuous:
        return None
    if (np.roll(_is_in_doubt(fit), 1) & fit.rows["stayed"]).any():
        return "msm cannot change the rates during an exactly timed stay in an unknown state."
    is_known_first = (~fit.rows["subject"].duplicated() & fit.rows["verified"]).to_numpy()
    if fit.initial is None and (fit.starts[0] != 1 or is_known_first.any()):
        return "msm estimates the law of the first state only if no first row is verified, and state 1 is possible."
    if fit.errors.any() and (is_known_first & _is_in_doubt(fit)).any():
        return "msm cannot take a censored first row for verified."
    return None


def _check_maximum(ledger: Ledger, results: Any, fit: records.AdditiveRecord, ours: pd.Series) -> None:
    work = len(fit.rows) * len(ours)
    if reason := _obstacle(fit, work):
        ledger.skip("the likelihood and its maximum", reason, essential=True)
        return
    if fit.chain.continuous:
        source = "msm::msm"
        search = not fit.is_penalised and fit.rows["weight"].nunique() == 1 and work <= _MOST_SEARCH
        found = call(script("additive", "additive_msm"), fit=fit, ours=ours, search=search)
    else:
        source = OWN
        found = call(script("additive", "additive_steps"), fit=fit, ours=ours)
    step = found["step"]
    if not np.isfinite(step["coefficients"]).all():
        ledger.skip("the likelihood and its maximum", "R's likelihood is not finite near our estimate.", essential=True)
        return
    deviance = -2 * step["reported"] * fit.mean_weight
    ledger.compare("−2 log L", "", -2 * results.llf, deviance, DEVIANCE_TOLERANCE * fit.mean_weight, source)
    tolerance = COEFFICIENT_TOLERANCE * fit.spread
    ledger.compare("coefficient, one step on", list(ours.index), ours, step["coefficients"], tolerance, source)
    ledger.note(
        "R evaluates the likelihood at our coefficients, and takes one Newton step up its slope, less that of our "
        "penalty. At a maximum the step is nil."
    )
    if found.get("has_pci"):
        ledger.note("msm cuts the time into periods itself, by pci.")
    elif fit.advances:
        ledger.note("R is given the stretches of time over which we hold the rates constant, as unobserved visits.")
    if found.get("search") is not None:
        _compare_search(ledger, results, fit, ours, found["search"], step["llf"])


def _compare_search(
    ledger: Ledger, results: Any, fit: records.AdditiveRecord, ours: pd.Series, best: Any, llf_at_ours: float
) -> None:
    """Compare with what msm's own optimiser found."""
    if isinstance(best, str):
        ledger.skip("msm's own maximum", f"R says: {best}")
        return
    names = list(ours.index)
    tolerance = COEFFICIENT_TOLERANCE * fit.spread
    excuse = (UNCHECKED, STOPPED_ELSEWHERE) if best["llf"] < llf_at_ours + COEFFICIENT_TOLERANCE**2 / 2 else None
    ledger.compare("coefficient", names, ours, best["coefficients"], tolerance, "msm::msm", excuse)
    ledger.note("msm's optimiser starts about half a standard error from our estimate.")
    is_flat = fit.spread > _WIDEST_SPREAD * np.linalg.norm(fit.directions, axis=1)
    if fit.has_model_errors and not is_flat.any() and (np.abs(ours - best["coefficients"]) <= tolerance).all():
        ledger.compare("standard error", names, results.bse, best["errors"], _ERROR_TOLERANCE * fit.spread, "msm::msm")


def _is_poisson(fit: records.AdditiveRecord) -> bool:
    """Whether every move is seen and dated."""
    follows = fit.rows["subject"].duplicated()
    is_dated = fit.chain.continuous and fit.rows["lasted"][follows].all()
    return bool(is_dated and not fit.errors.any() and not _is_in_doubt(fit).any())


def _check_with_mgcv(ledger: Ledger, results: Any, fit: records.AdditiveRecord, ours: pd.Series) -> None:
    own_smooths = not fit.is_shrunk and sum(term.is_smooth for term in fit.terms) == len(fit.splines)
    found = call(script("additive", "additive_mgcv"), fit=fit, ours=ours, own_smooths=own_smooths)
    tolerance = COEFFICIENT_TOLERANCE * fit.spread
    ledger.compare("coefficient", list(ours.index), ours, found["coefficients"], tolerance, "mgcv::gam")
    if (own := found["own"]) is None:
        ledger.skip("mgcv's own smoothing", "It is compared for shrink=False, and smooths without by.")
        return
    where = np.array(moves(results.states))[fit.chain.allowed.ravel()][own["move"] - 1].tolist()
    tolerance = _OWN_SMOOTH_TOLERANCE * own["error"]
    ledger.compare("log rate, mgcv's own smoothing", where, own["ours"], own["theirs"], tolerance, "mgcv::gam")
    ledger.note("With its own bases and REML, mgcv gives a similar estimate; the tolerance is its standard error.")


def _check_spline(ledger: Ledger, spline: records.SplineRecord) -> None:
    """Our wiggles must be cubic splines, and their prior the penalty on the squared second derivative."""
    found = call(script("splines"), knots=spline.knots, at_knots=spline.at_knots, deviations=spline.deviations)
    count = len(spline.deviations)
    wiggles = [f"wiggle {k + 1}" for k in range(count)]
    gaps = [f"gap {k + 1}" for k in range(len(spline.between))]
    source = "mgcv::smoothCon"
    where = places(spline.name, gaps, wiggles)
    ledger.compare("spline between knots", where, spline.between, found["between"], _SPLINE_TOLERANCE, source)
    where = places(spline.name, wiggles, wiggles)
    ledger.compare("roughness penalty", where, np.eye(count), found["roughness"], _SPLINE_TOLERANCE, source)


def _check_points(ledger: Ledger, results: Any, fit: records.AdditiveRecord, ours: pd.Series) -> None:
    """Compare the rates that our coefficients give at each point, and what follows from them."""
    continuous = fit.chain.continuous
    source = script("additive") + "matrices_at"
    theirs = call(source, fit=fit, coefficients=ours)
    visits = fit.rows[~fit.rows["added"]]
    gap = float(visits.groupby("subject")["time"].diff().median())
    for k in range(len(fit.at)):
        at = fit.at.iloc[[k]]
        matrix = (results.generator(at) if continuous else results.transition_matrix(at)).to_numpy()
        quantity = "generator" if continuous else "one-step matrix"
        tolerance = _RATE_TOLERANCE * np.abs(theirs[k]).max()
        ledger.compare(quantity, places(describe(at), moves(results.states)), matrix, theirs[k], tolerance, OWN)
        if fit.advances:
            ledger.skip("P(t) and other derived quantities", "They are not recomputed for advancing columns.")
        elif not np.isnan(matrix).any():
            check_derived(ledger, results, at, matrix, gap, "weighted")
