"""Additive chains and densities on real data agree with msm and mgcv, and stop agreeing when a coefficient is moved."""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pymarkovnp as mnp
import r_compat
from pymarkovnp._door import record_of
from r_compat import _check_additive, _check_density
from r_compat._report import OWN

pytestmark = [pytest.mark.r, pytest.mark.filterwarnings("ignore::pymarkovnp.MarkovWarning")]
FORWARD = [(1, 2), (1, 4), (2, 3), (2, 4), (3, 4)]
ERRORS = [(1, 2), (2, 1), (2, 3), (3, 2)]
AS_MSM = {"shrink": False, "cov_type": "model"}
STEP = "coefficient, one step on"


def cav(formula, change=lambda visits: visits, state="statemax", **options):
    visits = change(r_compat.dataset("msm", "cav").iloc[:700].copy())
    options = {"allowed": FORWARD, "exact_entry": 4} | options
    return mnp.AdditiveMarkov.from_formula(f"{state} ~ {formula}", visits, "PTNUM", "years", **options)


def psor(formula, **options):
    visits = r_compat.dataset("msm", "psor").iloc[:400]
    moves = [(1, 2), (2, 3), (3, 4)]
    return mnp.AdditiveMarkov.from_formula(f"state ~ {formula}", visits, "ptnum", "months", allowed=moves, **options)


def mgus(formula):
    """Survival with a monoclonal gammopathy, dated to the month."""
    patients = r_compat.dataset("survival", "mgus2").iloc[:250]
    rows = pd.concat([patients.assign(futime=0, death=0), patients])
    return mnp.AdditiveMarkov.from_formula(f"death ~ {formula}", rows, "id", "futime", absorbing=1, exact=True)


def last_alive_unknown(visits):
    is_last = ~visits["PTNUM"].duplicated(keep="last")
    return visits.assign(statemax=visits["statemax"].mask(is_last & (visits["statemax"] < 4), 99))


def yearly(visits):
    return visits.assign(years=visits["years"].round()).drop_duplicates(["PTNUM", "years"], keep="last")


def first_verified(visits):
    return visits.assign(first=visits["firstobs"] == 1)


FITS = {
    "factors and constraints": lambda: psor(
        "C(hieffusn)",
        by_move={(1, 2): "C(hieffusn) + ollwsdrt"},
        shared={"hieffusn": "all", "Intercept": [(2, 3), (3, 4)]},
    ).fit(**AS_MSM),
    "censoring": lambda: cav("1", last_alive_unknown, censored={99: [1, 2, 3]}).fit(**AS_MSM),
    "errors": lambda: cav("1", first_verified, "state", misclassified=ERRORS, verified="first").fit(**AS_MSM),
    "first states": lambda: cav(
        "sex", lambda visits: visits.query("firstobs == 0"), "state", misclassified=ERRORS
    ).fit(),
    "pci": lambda: cav("piecewise(years, [3, 6])", advancing="years", shared={"years": "all"}).fit(**AS_MSM),
    "advancing and weighted": lambda: cav("1", by_move={(1, 2): "s(age)"}, advancing="age", weights="dage").fit(),
    "smooth": lambda: mgus("s(age) + C(sex)").fit(shrink=False),
    "discrete": lambda: cav("sex", yearly, "state", allowed=None, clock="discrete", misclassified=ERRORS[:2]).fit(),
}
AGREEING = {
    "factors and constraints": {("coefficient", "msm::msm"), ("standard error", "msm::msm")},
    "censoring": {("coefficient", "msm::msm"), ("standard error", "msm::msm")},
    "errors": {("coefficient", "msm::msm")},
    "first states": set(),
    "pci": {("coefficient", "msm::msm")},
    "advancing and weighted": {("roughness penalty", "mgcv::smoothCon")},
    "smooth": {("coefficient", "mgcv::gam"), ("log rate, mgcv's own smoothing", "mgcv::gam")},
    "discrete": {(STEP, OWN)},
}


@functools.cache
def checked(name):
    results = FITS[name]()
    return results, r_compat.cross_check(results)


def having(report, verdict):
    rows = report.table[report.table["verdict"] == verdict]
    return set(zip(rows["quantity"], rows["source"], strict=True))


@pytest.mark.parametrize("name", FITS)
def test_the_fit_agrees_with_r(name):
    report = checked(name)[1]
    assert report.ok, report.summary()
    assert AGREEING[name] <= having(report, "agree")
    assert {"−2 log L", STEP} <= {quantity for quantity, _ in having(report, "agree")}
    assert not report.table["note"].str.contains("R says|stopped elsewhere").any()
    assert any("by pci" in note for note in report.notes) == (name == "pci")


def move_a_coefficient(monkeypatch, results, position, amount):
    params = results.params.copy()
    params.iloc[position] += amount
    monkeypatch.setattr(type(results), "params", params)


@pytest.mark.parametrize("name", FITS)
def test_ten_tolerances_fail(name, monkeypatch):
    results, report = checked(name)
    tolerance = report.table.loc[report.table["quantity"] == STEP, "tolerance"]
    move_a_coefficient(monkeypatch, results, 0, 10 * tolerance.iloc[0])
    if name != "factors and constraints":  # once is enough for msm's optimiser, which is slow
        monkeypatch.setattr(_check_additive, "_MOST_SEARCH", 0)
    report = r_compat.cross_check(results, record_of(results, None).at.iloc[:1])
    failing = {quantity for quantity, _ in having(report, "disagree")}
    assert not report.ok and STEP in failing
    assert ("coefficient" in failing) == (name in ("factors and constraints", "smooth"))


def test_mgcv_notices_another_curve_and_another_penalty(monkeypatch):
    results = checked("smooth")[0]
    record = record_of(results, {"age": 70, "sex": "F"})
    (spline,) = record.splines
    wrong = replace(spline, deviations=spline.deviations**1.01, between=spline.between * 1.001)
    monkeypatch.setattr(_check_additive, "record_of", lambda *_: replace(record, splines=[wrong]))
    move_a_coefficient(monkeypatch, results, 0, 0.3)
    failing = {quantity for quantity, _ in having(r_compat.cross_check(results), "disagree")}
    assert {"roughness penalty", "spline between knots", "log rate, mgcv's own smoothing"} <= failing


def test_a_fit_too_large_for_r_is_not_passed(monkeypatch):
    monkeypatch.setattr(_check_additive, "_MOST_WORK", 1)
    report = r_compat.cross_check(checked("pci")[0])
    assert not report.ok and "INCOMPLETE" in repr(report)


def test_the_fit_is_saved_with_its_coefficients(tmp_path):
    results = checked("errors")[0]
    r_compat.save_rds(results, tmp_path / "fit.rds")
    back = r_compat.read_rds(tmp_path / "fit.rds")
    assert back["model"] == "AdditiveMarkov" and back["aic"] == results.aic
    assert back["params"].to_dict() == results.params.to_dict()
    assert list(back["cov_params"].columns) == list(back["coef_table"].index) == list(results.params.index)
    np.testing.assert_array_equal(back["generator"], results.generator())
    np.testing.assert_array_equal(back["misclassification"]["estimate"], results.misclassification()["estimate"])


def with_a_wild_value():
    temperatures = r_compat.dataset("datasets", "nottem").copy()
    temperatures[100] = 1e5
    return mnp.TransitionDensity(temperatures, lags=2)


DENSITIES = {
    "sunspots": lambda: mnp.TransitionDensity(r_compat.dataset("datasets", "sunspot.year"), lags="auto"),
    "covariates": lambda: mnp.TransitionDensity.from_formula(
        "Temp ~ lag(Temp) + Wind + C(Month)", r_compat.dataset("datasets", "airquality")
    ),
    "a wild value": with_a_wild_value,
}


@pytest.mark.parametrize("name", DENSITIES)
def test_the_additive_density_agrees_with_mgcv_until_it_is_moved(name, monkeypatch):
    results = DENSITIES[name]().fit("additive")
    report = r_compat.cross_check(results)
    surfaces = {("coefficient of the location", "mgcv::gam"), ("coefficient of the log scale", "mgcv::gam")}
    assert report.ok and having(report, "agree") == surfaces | {("pdf", OWN), ("cdf", OWN)}

    record = record_of(results, None)
    moved = {}
    for part in ("location", "log_scale"):
        surface = getattr(record, part)
        rows = report.table[report.table["quantity"] == f"coefficient of the {part.replace('_', ' ')}"]
        moved[part] = replace(surface, coefficients=surface.coefficients + 10 * rows["tolerance"].to_numpy())
    true_cdf = results.cdf
    monkeypatch.setattr(results, "cdf", lambda *given: true_cdf(*given) + 0.02)
    monkeypatch.setattr(_check_density, "record_of", lambda *_: replace(record, **moved))
    assert having(r_compat.cross_check(results), "disagree") == surfaces | {("cdf", OWN)}


def test_an_additive_density_is_saved_but_not_checked_beyond_its_data(tmp_path):
    results = mnp.TransitionDensity(np.log10(r_compat.dataset("datasets", "lynx")), lags=2).fit("additive")
    assert "INCOMPLETE" in repr(r_compat.cross_check(results, [[9.0, 9.0]]))
    r_compat.save_rds(results, tmp_path / "fit.rds")
    back = r_compat.read_rds(tmp_path / "fit.rds")
    assert back["method"] == "additive" and back["summary"] == results.summary().as_text()
    np.testing.assert_array_equal(back["lags"], results.lags)
    np.testing.assert_array_equal(back["estimates"]["estimate"], results.conf_int()["estimate"])
