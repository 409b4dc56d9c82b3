"""What must not change a fit, and what awkward data must not do to one."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymarkovnp as mnp
from tests.additive.naive import ILLNESS, classical, draw_panel, limits, model, study

FORMULA = "state ~ s(x) + treated + C(site)"
OPTIONS = {"allowed": ILLNESS, "exact_entry": 3}
AT = pd.DataFrame({"x": [-1.0, 1.5], "treated": [0, 1], "site": ["a", "c"]})
few = settings(max_examples=4)


def assert_same_fit(fit, other, at=AT, horizon=2):
    assert_allclose(limits(other.conf_int(at, horizon=horizon)), limits(fit.conf_int(AT, horizon=2)), atol=5e-4)
    assert other.df_model == pytest.approx(fit.df_model, abs=0.05)


@few
@given(seed=st.integers(0, 1000))
def test_the_order_and_the_ids_of_rows(visits, fit, seed):
    ids = np.random.default_rng(seed).permutation(400).astype(str)
    rows = visits.assign(subject=ids[visits["subject"]]).sample(frac=1, random_state=seed)
    assert_same_fit(fit, model(FORMULA, rows, **OPTIONS).fit())


@few
@given(names=st.permutations(["well", "ill", "dead"]))
def test_the_names_and_the_order_of_states(visits, fit, names):
    allowed = [(names[a - 1], names[b - 1]) for a, b in ILLNESS]
    rows = visits.assign(state=np.array(names)[visits["state"] - 1])
    other = model(FORMULA, rows, allowed=allowed, exact_entry=names[2]).fit()
    at = AT.iloc[0].to_dict()
    assert_allclose(other.transition_matrix(at).loc[names, names], fit.transition_matrix(at), atol=1e-4)


@few
@given(pace=st.sampled_from([1e-3, 365.25]), scale=st.sampled_from([-1e-6, 1e6]), shift=st.sampled_from([0, 2000]))
def test_the_units_of_time_and_of_a_covariate(visits, fit, pace, scale, shift):
    def recoded(frame):
        return frame.assign(x=scale * (frame["x"] + shift))

    other = model(FORMULA, recoded(visits).assign(time=pace * visits["time"] + shift), **OPTIONS).fit()
    assert_same_fit(fit, other, recoded(AT), 2 * pace)


@pytest.mark.parametrize(
    "side",
    [
        "s(x) + treated + C(site, Treatment('c'))",
        "s(x) + I(1 - treated) + C(site, Sum)",
        "site + C(treated) + s(x)",
    ],
)
def test_reference_levels_and_the_order_of_terms(visits, fit, side):
    other = model(f"state ~ {side}", visits, **OPTIONS).fit()
    assert_allclose(other.predict(AT)["estimate"], fit.predict(AT)["estimate"], atol=5e-4)


def test_the_scale_of_the_weights(visits, fit):
    assert_same_fit(fit, model(FORMULA, visits.assign(size=250.0), weights="size", **OPTIONS).fit())


@given(x=st.floats(-2.5, 2.5), horizon=st.floats(0, 500))
def test_rows_sum_to_one_within_their_limits(fit, x, horizon):
    estimate, lower, upper = limits(fit.conf_int({"x": x, "treated": 0, "site": "b"}, horizon=horizon)).T
    assert_allclose(estimate.reshape(3, 3).sum(axis=1), 1)
    assert ((lower >= 0) & (lower <= estimate) & (estimate <= upper) & (upper <= 1)).all()


def test_a_model_and_its_results_pickle(elders):
    formula = "state ~ s(age) + bs(entry, df=3) + C(treated, Sum) + piecewise(time, [3]) + center(np.log(entry))"
    with pytest.warns(mnp.ReliabilityWarning, match="span a break"):
        fit = pickle.loads(pickle.dumps(model(formula, elders[:500], advancing="age", **OPTIONS))).fit()
    copy = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(copy.conf_int(elders[:2]), fit.conf_int(elders[:2]))
    pd.testing.assert_series_equal(copy.log_score(elders[:50]), fit.log_score(elders[:50]))


def test_the_users_frame_is_neither_changed_nor_held(elders):
    rows = elders.copy()
    made = model("state ~ age", rows, advancing="age", cluster="subject", **OPTIONS)
    pd.testing.assert_frame_equal(rows, elders)
    llf = made.fit().llf
    rows.loc[:, ["age", "state"]] = 1
    assert made.fit().llf == llf


def test_the_default_finds_the_effects_and_shrinks_an_idle_term(visits, fit):
    assert fit.wald_test("x").pvalue < 1e-6
    assert fit.wald_test("treated").pvalue < 0.05 < fit.wald_test("site").pvalue
    plain = classical(FORMULA, visits, **OPTIONS)
    assert fit.params.filter(like="site").abs().sum() < plain.params.filter(like="site").abs().sum() / 3
    new = study(1000, seed=16)
    assert fit.log_score(new).sum() > model("state ~ 1", visits, **OPTIONS).fit().log_score(new).sum() + 20


@pytest.mark.parametrize("term", ["ratio", "s(ratio)"])
@pytest.mark.filterwarnings("ignore:ratio has wild values", "ignore:.* is extrapolated")
def test_wild_values_give_no_wild_rates(visits, term):
    def with_ratio(rows, seed):
        noise = np.random.default_rng(seed).normal(size=1000)[rows["subject"]]
        return rows.assign(ratio=np.exp(rows["x"]) / noise**2)

    fit = model(f"state ~ {term}", with_ratio(visits, 0), **OPTIONS).fit()
    rates = fit.rates({"ratio": [-1e12, 0, 1e12]})["estimate"]
    assert rates.between(0.002, 10).all()
    new = with_ratio(study(1000, seed=16), 1)
    assert fit.log_score(new).sum() > model("state ~ 1", visits, **OPTIONS).fit().log_score(new).sum() - 5


@pytest.mark.filterwarnings("ignore:.* is extrapolated")
def test_a_rounded_laboratory_value_with_a_long_tail_is_not_extrapolated(visits):
    """Most rows share a few values, so the tail has most of the distinct ones."""
    level = (0.8 + 0.1 * np.exp(1.6 * visits["x"] / visits["x"].std())).round(1)
    fit = model("state ~ s(level)", visits.assign(level=level), **OPTIONS).fit()
    edge, beyond = (fit.rates({"level": value})["estimate"] for value in (1.25 * level.max(), 2 * level.max()))
    np.testing.assert_allclose(beyond, edge)


def test_a_rare_level_is_finite_and_an_unseen_one_gets_the_mean(visits):
    healthy = visits.groupby("subject")["state"].max().idxmin()
    rows = visits.assign(site=visits["site"].mask(visits["subject"] == healthy, "rare"))
    fit = model("state ~ site", rows, **OPTIONS).fit()
    assert fit.rate_ratios()["estimate"].between(0.5, 2).all()
    assert np.isfinite(limits(fit.coef_table())).all()
    with pytest.warns(mnp.ReliabilityWarning, match="no finite estimate of 'site"):
        classical("state ~ site", rows, **OPTIONS)
    with pytest.warns(mnp.ReliabilityWarning, match="had no site of 'new'"):
        unseen = fit.rates(pd.DataFrame({"site": ["new"]}))["estimate"]
    known = np.log(fit.rates({"site": ["a", "b", "c", "rare"]})["estimate"]).to_numpy()
    assert_allclose(np.log(unseen), known.reshape(4, -1).mean(axis=0))


def test_a_move_that_is_never_seen_has_a_small_rate_and_a_limit():
    rows = study(150, seed=17, dated=[1, 2, 3])
    direct = rows.loc[(rows["state"] == 3) & (rows["state"].shift() == 1), "subject"]
    rows = rows[~rows["subject"].isin(direct)]
    exposure = (-rows.groupby("subject")["time"].diff(-1))[rows["state"] == 1].sum()
    estimate, _, upper = limits(model("state ~ x", rows, allowed=ILLNESS, exact=True).fit().rates({"x": 0}))[1]
    assert 0 < estimate * exposure < 1 < upper * exposure < 30


def test_one_long_path_without_a_subject_column():
    rng = np.random.default_rng(18)
    rows = pd.DataFrame({"day": np.arange(1500), "heat": rng.normal(size=1500)})
    changes = rng.random(1500) < 1 / (1 + np.exp(1 - rows["heat"]))
    rows["wet"] = np.append(0, np.cumsum(changes)[:-1]) % 2 == 1
    fit = mnp.AdditiveMarkov.from_formula("wet ~ heat", rows, None, "day", clock="discrete").fit()
    table = fit.coef_table()
    assert np.abs((table["estimate"] - [-1, -1, 1, 1]) / table["std_err"]).max() < 3
    assert len(fit.simulate(seed=0)) == len(fit.hidden_states()) == 1500
    assert fit.log_score(rows).sum() == pytest.approx(fit.llf)


def test_many_moves_of_which_most_are_never_made():
    rng = np.random.default_rng(19)
    ladder = [(a, b) for a in range(1, 8) for b in (a - 1, a + 1) if 1 <= b <= 7]
    people = pd.DataFrame({"x": rng.integers(-1, 2, 300)})

    def rates(who, time):
        return {(a, b): (0.5 if b > a else 0.2) * np.exp(0.4 * who["x"]) for a, b in ladder}

    rows = draw_panel(rates, people, np.arange(12.0), rng, bound=1.1)
    fit = model("state ~ x", rows, shared={"x": "all"}).fit()
    assert fit.converged
    assert fit.params["x: all moves"] == pytest.approx(0.4, abs=0.1)
    found = fit.rates({"x": 0})
    assert len(found) == 42
    assert found.query("abs(from_state - to_state) > 1")["estimate"].max() < 0.06


@pytest.mark.r
@pytest.mark.parametrize(("left_out", "llf"), [(0, -849.09), (3, -910.06), (4, -856.97)])
def test_the_smoothing_settles_when_a_covariate_all_but_separates_the_moves(left_out, llf):
    """The states of `aneur` are bands of its diameter. A search that cycles ends wherever it is cut off."""
    import r_compat

    rows = r_compat.dataset("msm", "aneur").rename(columns={"ptnum": "subject"}).drop_duplicates(["subject", "age"])
    rows = rows[pd.factorize(rows["subject"], sort=True)[0] % 5 != left_out]
    neighbours = [(1, 2), (2, 1), (2, 3), (3, 2), (3, 4), (4, 3)]
    in_years, in_months = (
        model("state ~ s(age) + s(diam)", rows.assign(time=pace * rows["age"]), allowed=neighbours).fit()
        for pace in (1, 12)
    )
    assert in_months.llf == pytest.approx(in_years.llf, abs=1e-3)
    assert in_years.llf == pytest.approx(llf, abs=0.5)
