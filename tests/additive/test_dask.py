"""A Dask frame gives the fit of the same rows in memory, and a large study's pilot misses nothing."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymarkovnp as mnp
from tests.additive.naive import ILLNESS, ageing, classical, limits, misread, model, study
from tests.cluster import one_worker_killed, two_workers

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")

FORMULA = "state ~ s(x) + treated + C(site)"
DATED = {"allowed": ILLNESS, "exact_entry": 3}
ROWS = study(500, seed=3).sample(frac=1, random_state=0).reset_index(drop=True)


def partitioned(frame, count=5):
    return dd.from_pandas(frame.reset_index(drop=True), npartitions=count)


def assert_same(one, other):
    assert one.nobs == other.nobs
    assert one.llf == pytest.approx(other.llf, rel=1e-10)
    pd.testing.assert_series_equal(one.params, other.params, atol=1e-8, rtol=0)
    pd.testing.assert_series_equal(one.bse, other.bse, atol=1e-8, rtol=1e-6)


@pytest.fixture(autouse=True)
def in_turn():
    with dask.config.set(scheduler="sync"):
        yield


@pytest.fixture
def small_pilot(monkeypatch):
    monkeypatch.setattr("pymarkovnp.models.additive._pilot._MOST_SUBJECTS", 200)
    monkeypatch.setattr("pymarkovnp.models.additive._census._MOST_UNITS", 200)


def misread_rows():
    rng = np.random.default_rng(0)
    confusion = np.array([[0.9, 0.1, 0], [0.1, 0.9, 0], [0, 0, 1]])
    rows = misread(study(400, seed=4), confusion, rng)
    rows["state"] = rows["state"].mask((rng.random(len(rows)) < 0.05) & (rows["state"] < 3), 99)
    return rows[(rows["subject"] % 10 > 0) | (rows["time"] == 0)]  # some are seen once


DESIGNS = {
    "pairs": lambda: (FORMULA, ROWS, DATED),
    "text and dates": lambda: (
        "state ~ x + C(site)",
        ROWS.assign(
            subject="p" + ROWS["subject"].astype(str),
            time=pd.Timestamp("2001-01-01") + pd.to_timedelta(ROWS["time"] * 365 + ROWS["subject"], unit="D"),
            site=ROWS["site"].astype("category"),
        ),
        DATED | {"time_unit": "year"},
    ),
    "weights and clusters": lambda: (
        "state ~ x + treated",
        ROWS.assign(size=1 + ROWS["subject"] % 4, ward=ROWS["subject"] % 37),
        DATED | {"weights": "size", "cluster": "ward"},
    ),
    "blanks and duplicates": lambda: (
        "state ~ np.exp(x / 3)",
        pd.concat([ROWS.assign(x=ROWS["x"].mask(ROWS.index % 50 == 0)), ROWS.query("state == 1").head(40).assign(x=0)]),
        DATED | {"duplicates": "last"},
    ),
    "ageing": lambda: ("state ~ age + treated", ageing(300, seed=2, step=2.0), DATED | {"advancing": "age"}),
    "spells": lambda: ("state ~ x", study(300, seed=9, dated=[1, 2, 3]), {"allowed": ILLNESS, "exact": True}),
    "errors": lambda: (
        "state ~ x",
        misread_rows(),
        {"allowed": [(1, 2), (1, 3), (2, 3)], "exact_entry": 3, "censored": {99: [1, 2]}}
        | {"misclassified": [(1, 2), (2, 1)]},
    ),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_a_large_frame_has_the_fit_that_it_has_in_memory(design, small_pilot):
    formula, rows, options = DESIGNS[design]()
    spread, whole = (model(formula, data, **options).fit() for data in (partitioned(rows, 3), rows))
    assert_same(spread, whole)
    pd.testing.assert_frame_equal(spread.model.state_table(), whole.model.state_table())
    assert_allclose(limits(spread.conf_int()), limits(whole.conf_int()), atol=1e-8)
    assert "The test uses a sample of" in spread.gof_test().notes[-1]


@pytest.mark.parametrize("subjects", [12, 500])
def test_a_small_frame_has_the_same_summary(subjects):
    rows = ROWS[ROWS["subject"] < subjects]
    spread, whole = (model("state ~ x", data, **DATED).fit() for data in (partitioned(rows, 7), rows))
    assert_same(spread, whole)
    assert str(spread.summary()) == str(whole.summary())
    pd.testing.assert_frame_equal(spread.prevalence(), whole.prevalence())


def test_the_summary_counts_all_rows_and_says_what_rests_on_a_sample(small_pilot):
    rows = ROWS.assign(x=ROWS["x"].mask(ROWS.index % 100 == 0))
    spread, whole = (model("state ~ x", data, **DATED).fit() for data in (partitioned(rows), rows))
    lines = [" ".join(line.split()) for line in str(spread.summary()).splitlines()]
    for line in str(whole.summary()).splitlines():
        if line.startswith(("Rows given", "Dropped", "Subjects", "Transitions:")):
            assert " ".join(line.split()) in lines
    assert any(line.startswith("Gaps in a sample") for line in lines)
    for method in (spread.prevalence, spread.simulate, spread.hidden_states):
        with pytest.warns(mnp.ReliabilityWarning, match="a sample of 2.. of the Dask frame's 500 subjects"):
            method()
    assert_allclose(pickle.loads(pickle.dumps(spread)).wald_test().pvalue, whole.wald_test().pvalue, rtol=1e-6)


@pytest.mark.parametrize("where", [lambda rows: rows, partitioned], ids=["memory", "dask"])
class TestPilot:
    def test_it_holds_rare_levels_and_extremes_and_changes_no_maximum(self, where, monkeypatch):
        rows = ROWS.assign(site=ROWS["site"].astype(str).mask(ROWS["subject"].isin([5, 6, 7]), "rare"))
        formula = "state ~ center(x) + I(x * treated)"
        expected = classical(formula, rows, **DATED)
        levels = model("state ~ C(site)", rows, **DATED).fit().params.index
        monkeypatch.setattr("pymarkovnp.models.additive._pilot._MOST_SUBJECTS", 50)
        assert model("state ~ C(site)", where(rows), **DATED).fit().params.index.equals(levels)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", mnp.MarkovWarning)
            found = classical(formula, where(rows), **DATED)
        assert found.llf == pytest.approx(expected.llf, abs=1e-6)
        assert_allclose(found.predict(rows)["estimate"], expected.predict(rows)["estimate"], atol=1e-5)
        if where is partitioned:
            assert ["center(x) takes its centre" in str(warning.message) for warning in caught] == [True]
        else:
            assert_allclose(found.params, expected.params, atol=1e-4)

    def test_smooth_models_stay_nested(self, where, small_pilot):
        large, small = (model(formula, where(ROWS), **DATED).fit() for formula in (FORMULA, "state ~ s(x) + treated"))
        assert large.compare_lr_test(small).pvalue == pytest.approx(large.wald_test("site").pvalue, rel=1e-3)

    def test_a_fault_in_any_subject_is_refused(self, where, small_pilot):
        last = ROWS.sort_values("time").groupby("subject").tail(1).query("state == 3").head(1)
        risen = pd.concat([ROWS, last.assign(time=99.0, state=1)])
        for options in ({}, {"censored": {9: [1, 2]}}, {"exact": "never"}):
            with pytest.raises(mnp.DataError, match=f"from 3 to 1 for subject {last['subject'].item()}"):
                model("state ~ x", where(risen.assign(never=False)), **DATED, **options)
        risen["state"] = risen["state"].mask((risen["state"] == 2) & (risen.index % 9 == 0), 9)
        with pytest.raises(mnp.DataError, match="No path of allowed moves"):
            model("state ~ x", where(risen), censored={9: [1, 2]}, **DATED).fit()
        with pytest.raises(mnp.DataError, match="The weight changes"):
            model("state ~ x", where(ROWS.assign(size=1 + (ROWS.index == last.index[0]))), weights="size", **DATED)


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (ROWS, {"weights": np.ones(len(ROWS))}, "must be the name of a column"),
        (ROWS, {"cluster": "ward"}, "no column 'ward'"),
        (ROWS.drop(columns="x"), {}, "no column 'x'"),
        (ROWS.head(0), {}, "no rows"),
        (ROWS.query("time == 0"), {}, "no subject in 'subject' has two"),
    ],
)
def test_refusals(frame, options, message):
    with pytest.raises(mnp.DataError, match=message):
        model("state ~ x", partitioned(frame), **options)


def test_another_model_says_what_to_do():
    with pytest.raises(mnp.DataError, match=r"Call compute\(\)"):
        mnp.PanelMarkov.from_formula("state ~ 1", partitioned(ROWS), "subject", "time")


def test_the_subject_may_be_the_index_and_partitions_may_be_empty():
    frame = dd.from_pandas(ROWS.set_index("subject"), npartitions=6)
    kept = ROWS[ROWS["subject"] >= 200]
    assert_same(
        model("state ~ x", frame.map_partitions(lambda part: part[part.index >= 200]), **DATED).fit(),
        model("state ~ x", kept, **DATED).fit(),
    )


def test_a_cluster_survives_a_killed_worker_and_its_results_outlive_it(tmp_path):
    pytest.importorskip("distributed")
    rows = study(21_000, seed=5).groupby("subject").head(3).sample(frac=1, random_state=0)
    whole = model("state ~ x + treated", rows, **DATED).fit()
    with dask.config.set(scheduler=None), two_workers(tmp_path) as client:
        spread = model("state ~ x + treated", partitioned(rows, 4), **DATED)
        with one_worker_killed(client, tmp_path) as kill_one_worker:
            # The worker dies holding rows that have been read, so they are shuffled and read again.
            client.submit(kill_one_worker, 0).result()
            fit = spread.fit()
    assert_same(fit, whole)
