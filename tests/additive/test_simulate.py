"""Simulated rows follow the fit, and can be fitted again as they are."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymarkovnp as mnp
from tests.additive.naive import ILLNESS, classical, misread, model, study


def assert_recovers(fit, again):
    assert np.abs((again.params - fit.params) / again.bse).max() < 3.5


def test_new_subjects_follow_the_changing_rates(ageing_fit):
    at = {"age": 65, "treated": 0}
    rows = ageing_fit.simulate(4000, [0, 6, 12], at, start=1, seed=0)
    assert_allclose(rows["age"], 65 + rows["time"])
    for horizon in (6, 12):
        shares = rows[rows["time"] <= horizon].groupby("subject")["state"].last().value_counts(normalize=True)
        assert_allclose(shares.sort_index(), ageing_fit.transition_matrix(at, horizon).loc[1], atol=0.025)


@pytest.mark.parametrize("clock", ["continuous", "discrete"])
def test_exact_times_under_advancing_columns(clock):
    rows = study(200, seed=14, dated=[1, 2, 3])
    if clock == "discrete":
        rows["time"] = np.ceil(4 * rows["time"].diff().clip(lower=0).fillna(0)).groupby(rows["subject"]).cumsum()
    options = {"allowed": ILLNESS, "exact": True, "advancing": "time", "clock": clock}
    fit = classical("state ~ x + time", rows, **options)
    people = pd.DataFrame({"x": np.linspace(-2, 2, 1500), "time": 0})
    new = fit.simulate(times=[0, 4 if clock == "continuous" else 16], at=people, seed=1)
    assert_recovers(fit, classical("state ~ x + time", new, **options))
    assert_recovers(fit, classical("state ~ x + time", fit.simulate(seed=2), **options))
    with pytest.raises(mnp.DataError, match="another value of 'time'"):
        fit.simulate(times=[1, 2], at=people)


def test_errors_censoring_and_flags():
    rng = np.random.default_rng(15)
    rows = study(600, seed=15)
    rows = misread(rows, np.array([[0.9, 0.1, 0], [0.15, 0.85, 0], [0, 0, 1]]), rng)
    rows["checked"] = (rng.random(len(rows)) < 0.3) | (rows["time"] == 0)
    rows["state"] = rows["state"].mask(rows["checked"], rows["truth"])
    rows["state"] = rows["state"].mask((rows["time"] > 4.8) & (rows["state"] < 3), 99)
    options = {"allowed": ILLNESS, "exact_entry": 3, "misclassified": [(1, 2), (2, 1)], "verified": "checked"}
    fit = classical("state ~ x", rows, censored={99: [1, 2]}, **options)
    errors = fit.misclassification()
    assert (errors["lower"] < [0.1, 0.15]).all() and (errors["upper"] > [0.1, 0.15]).all()

    own = fit.simulate(seed=3)
    assert_recovers(fit, classical("state ~ x", own, censored={99: [1, 2]}, **options))
    assert (own["state"] == 99).any()
    assert own.query("checked and state != 99").eval("state == true_state").all()
    new = fit.simulate(2000, range(5), {"x": 0}, seed=4)
    wrong = new.eval("state != true_state").groupby(new["true_state"]).mean()
    assert_allclose(wrong, [*errors["estimate"], 0], atol=0.025)


def test_the_datas_own_subjects_keep_their_clusters_and_weights(visits):
    rows = visits.assign(clinic="c" + (visits["subject"] % 30).astype(str), size=1 + visits["subject"] % 2)
    rows = rows.sample(frac=1, random_state=0)
    options = {"allowed": ILLNESS, "exact_entry": 3, "cluster": "clinic", "weights": "size"}
    fit = model("state ~ x", rows, **options).fit(shrink=False)
    own = fit.simulate(seed=5)
    kept = ["clinic", "size", "x"]
    pd.testing.assert_frame_equal(own.groupby("subject")[kept].last(), rows.groupby("subject")[kept].last())
    assert_recovers(fit, model("state ~ x", own, **options).fit(shrink=False))
    pd.testing.assert_frame_equal(own, fit.simulate(seed=5))
