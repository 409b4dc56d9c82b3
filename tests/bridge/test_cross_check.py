"""Every model agrees with R, and stops agreeing when an estimate is moved by ten times its tolerance."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest

import pymarkovnp as mnp
import r_compat
from r_compat import _likelihood
from r_compat._report import OWN, Ledger

pytestmark = [pytest.mark.r, pytest.mark.filterwarnings("ignore::pymarkovnp.MarkovWarning")]
ALLOWED = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]


def cav(formula, rows=None, **options):
    visits = r_compat.dataset("msm", "cav").iloc[:rows]
    return mnp.PanelMarkov.from_formula(formula, visits, "PTNUM", "years", allowed=ALLOWED, **options)


def notes(formula, consecutive=False):
    visits = mnp.datasets.banknotes(600)
    if consecutive:
        visits["week"] = visits.groupby("note").cumcount()
    return mnp.PanelMarkov.from_formula(formula, visits, "note", "week")


def stream():
    visits = mnp.datasets.banknotes(600)
    online = mnp.OnlinePanelMarkov("region ~ wear", "note", "week", sorted(set(visits["region"])), [1.5], 0.3)
    online.update(visits)
    return online.fit()


def record(steps=False, **options):
    frame = mnp.datasets.simulate_hall_bura(120, n_subjects=2, seed=0, **options)
    if steps:
        frame["time"] = pd.Timestamp("2020-01-01") + pd.to_timedelta((120 * frame["time"]).round(), "D")
    return mnp.InhomogeneousMarkov.from_formula("state ~ time", frame, "subject", end="end" if "end" in frame else None)


def series(model, formula="x ~ lag(x)", digits=15):
    frame = mnp.datasets.simulate_mckeague_zhang(400, "threshold", seed=0).round(digits)
    frame["y"], frame["site"] = mnp.datasets.simulate_yakowitz(400, seed=0)["x"], np.repeat(["a", "b"], 200)
    return getattr(mnp, model).from_formula(formula, frame)


FITS = {
    "cav": lambda: cav("state ~ 1").fit(),
    "cav, log-linear with exact deaths": lambda: cav("state ~ dage", 900, exact_entry=4).fit(
        bandwidth=np.inf, degree=1
    ),
    "cav, weighted strata": lambda: cav("state ~ C(sex)", weights="dage").fit(),
    "local constant": lambda: notes("region ~ wear").fit(bandwidth=0.5, degree=0, kernel="epanechnikov"),
    "local linear": lambda: notes("region ~ wear").fit(bandwidth=0.3, degree=1),
    "one step": lambda: notes("region ~ 1", consecutive=True).fit(),
    "root": lambda: notes("region ~ wear").fit("root", bandwidth=0.3, gaps=(8, 12)),
    "root, projected": lambda: notes("region ~ 1").fit("root", gaps=(8, 12), regularization="projection"),
    "stream": stream,
    "record": lambda: record().fit(0.15, 0.2, ridge=0.02, taper=0.05),
    "record of days, logit": lambda: record(steps=True, observed="regular").fit(20, 20, link="logit"),
    "spells": lambda: record(process=2, observed="spells").fit(0.3, 0.4, kernel="biweight"),
    "cumulative": lambda: series("CumulativeRegressogram").fit(),
    "cumulative, strata": lambda: series("CumulativeRegressogram", "x ~ lag(x) + C(site)").fit(8, detrend=False),
    "cumulative, two lags": lambda: series("CumulativeRegressogram", "x ~ lag(x) + lag(x, 2)").fit(),
    "distribution": lambda: series("TransitionDistribution", digits=1).fit(),
    "distribution, vector": lambda: series("TransitionDistribution", "x + y ~ lag(x) + lag(y)").fit(family="normal"),
    "stationary": lambda: series("StationaryDensity", "x ~ 1").fit(),
    "stationary, rounded": lambda: series("StationaryDensity", "x ~ C(site)", digits=2).fit(),
    "stationary, wavelet": lambda: series("StationaryDensity", "x ~ 1").fit("wavelet", 16, nonnegative=False),
    "kernel": lambda: series("TransitionDensity", "y ~ lag(y)").fit("kernel"),
    "kernel, two lags": lambda: series("TransitionDensity", "x ~ lag(x) + lag(x, 2)").fit("kernel", bandwidth=0.1),
    "quotient": lambda: series("TransitionDensity").fit("quotient"),
    "quotient, raw": lambda: series("TransitionDensity").fit("quotient", basis="trigonometric", nonnegative=False),
}


@functools.cache
def checked(name):
    results = FITS[name]()
    return results, r_compat.cross_check(results)


@pytest.mark.parametrize("name", FITS)
def test_the_fit_agrees_with_r(name):
    report = checked(name)[1]
    table = report.table
    agreed = table[table["verdict"] == "agree"]
    assert report.ok, report.summary()
    assert len(agreed) >= 30 and not table["note"].str.contains("R says|stopped elsewhere").any()
    assert "bands and tests" in " ".join(table.loc[table["verdict"] == "not checked", "quantity"])


@pytest.mark.parametrize(
    ("name", "sources"),
    [
        ("cav", {"msm::msm", "markovchain"}),
        ("cav, log-linear with exact deaths", {"msm::msm"}),
        ("one step", {"markovchain"}),
        ("root", {"expm::logm (Higham08)", "expm::logm (Eigen)", "expm::expm", "ctmcd::gmDA"}),
        ("record", {"stats::lm", OWN}),
        ("cumulative", {"stats::lm", OWN}),
    ],
)
def test_established_code_is_used_where_it_exists(name, sources):
    assert sources <= set(checked(name)[1].table.query("verdict == 'agree'")["source"])


def test_msm_reaches_its_published_likelihood():
    report = checked("cav")[1]
    row = report.table.query("quantity == '−2 log L' and source == 'msm::msm'")
    assert row["r"].item() == pytest.approx(3986.087, abs=1e-3)
    text = report.summary().as_text()
    assert {"R", "rpy2", "msm", "expm"} <= set(report.versions) and "3986.087" in text and "Not checked" in text
    assert pickle.loads(pickle.dumps(report)).summary().as_text() == text


def moved(value, amount, rows_balance):
    """A method's answer with its estimates, or one entry of a matrix, raised by `amount`."""
    if not isinstance(value, pd.DataFrame):
        return value + amount
    if "estimate" in value:
        return value.assign(estimate=value["estimate"] + amount)
    value = value.copy()
    value.iloc[0, 1] += amount
    value.iloc[0, 0] -= amount * rows_balance
    return value


@pytest.mark.parametrize(
    ("name", "method", "quantity", "rows_balance"),
    [
        ("cav", "generator", "generator", True),
        ("local constant", "transition_matrix", "one-step matrix", True),
        ("root", "transition_matrix", "one-step matrix", True),
        ("stream", "transition_matrix", "one-step matrix", False),
        ("record", "state_probabilities", "state probability", True),
        ("record", "generator", "generator", True),
        ("cumulative", "predict", "Λ", False),
        ("distribution", "predict", "mean", False),
        ("stationary", "pdf", "pdf", False),
        ("kernel", "pdf", "pdf", False),
        ("quotient", "cdf", "cdf", False),
    ],
)
def test_ten_tolerances_fail(name, method, quantity, rows_balance, monkeypatch):
    results, report = checked(name)
    amount = 10 * report.table.loc[report.table["quantity"] == quantity, "tolerance"].iloc[0]
    true = getattr(type(results), method)
    monkeypatch.setattr(type(results), method, lambda *args, **more: moved(true(*args, **more), amount, rows_balance))
    report = r_compat.cross_check(results)
    assert not report.ok and "FAILED" in report.summary().as_text()
    assert "disagree" in set(report.table.loc[report.table["quantity"] == quantity, "verdict"])


def test_nls_fits_a_users_null():
    def null(theta, x):
        return theta[0] + theta[1] * np.exp(theta[2] * x)

    report = r_compat.cross_check(checked("cumulative")[0], null=null, start=[0, 0.1, 3])
    assert report.ok and list(report.table.query("source == 'stats::nls'")["verdict"]) == ["agree"] * 3


def test_ctmcd_is_blamed_when_its_generator_is_not_the_nearest():
    table = checked("root, projected")[1].table.query("source == 'ctmcd::gmQO' and verdict != 'agree'")
    assert table["note"].str.contains("nearest generator").all()


def test_a_point_without_data_is_not_passed():
    report = r_compat.cross_check(checked("kernel")[0], at=[1e3])
    assert not report.ok and set(report.table["verdict"]) == {"not checked"}


def test_an_estimate_that_r_did_not_recompute_is_not_passed(monkeypatch):
    results = checked("local constant")[0]
    monkeypatch.setattr(_likelihood, "_LARGEST", 1)
    report = r_compat.cross_check(results, {"wear": 1.5})
    assert "agree" in set(report.table["verdict"]) and not report.ok and "INCOMPLETE" in repr(report)


def test_a_missing_number_is_never_agreement():
    ledger = Ledger()
    ledger.compare("x", list("abcd"), [np.nan, 1, np.nan, 1], [1, np.nan, np.nan, np.inf], 0.1, OWN)
    assert list(ledger.report("").table["verdict"]) == ["not checked"] * 3 + ["disagree"]


def test_wrong_arguments_are_refused():
    with pytest.raises(mnp.DataError, match="results of a model's fit"):
        r_compat.cross_check(notes("region ~ 1"))
    with pytest.raises(mnp.DataError, match="CumulativeRegressogram"):
        r_compat.cross_check(checked("one step")[0], null="1")


@pytest.mark.parametrize(
    "name", ["cav, weighted strata", "stream", "record", "cumulative, strata", "distribution", "stationary", "kernel"]
)
def test_every_model_can_be_saved(name, tmp_path):
    results = checked(name)[0]
    r_compat.save_rds(results, tmp_path / "fit.rds")
    back = r_compat.read_rds(tmp_path / "fit.rds")
    assert back["nobs"] == results.nobs and back["summary"] == results.summary().as_text()
    limits = ["estimate", "lower", "upper"]
    np.testing.assert_array_equal(back["estimates"][limits], results.conf_int()[limits])
    if "strata" in name and "generator" in back:
        np.testing.assert_array_equal(back["generator"][1], results.generator(back["at"].iloc[[1]]))
