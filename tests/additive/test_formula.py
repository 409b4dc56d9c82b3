"""The formula means what it does in patsy and mgcv. One step from one state is a regression, so statsmodels judges."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.discrete.discrete_model import Logit, MNLogit, Poisson

from tests.additive.naive import classical, model, one_step

ONE_MOVE = {"allowed": [(0, 1)], "clock": "discrete"}
TWO_MOVES = {"allowed": [(0, 1), (0, 2)], "clock": "discrete"}


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(4)
    count = 900
    frame = pd.DataFrame(
        {
            "x": rng.normal(50, 10, count),
            "z": rng.uniform(0.5, 3, count),
            "g": rng.choice(["low", "mid", "top"], count),
            "h": rng.integers(2, size=count),
            "flag": rng.random(count) < 0.4,
            "odd name": rng.normal(size=count),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(900, size=count), "D"),
            "clinic": rng.integers(60, size=count),
            "copies": rng.integers(1, 4, count),
        }
    )
    odds = np.exp([np.zeros(count), 0.04 * (frame["x"] - 50) + 0.5 * frame["h"], 0.5 * frame["z"] - 1]).T
    frame["end"] = np.sum(np.cumsum(odds, axis=1) < rng.random((count, 1)) * odds.sum(axis=1, keepdims=True), axis=1)
    return frame.assign(moved=1 * (frame["end"] == 1))


def logistic(side, people, **options):
    return Logit(people["moved"], patsy.dmatrix(side, people, return_type="dataframe")).fit(disp=0, **options)


def log_odds(fit, at):
    return special.logit(fit.rates(at)["estimate"].to_numpy())


@pytest.mark.parametrize(
    "side",
    [
        "x + g + flag",
        "x * C(g)",
        "g:x + z",
        "C(g) * C(h) * z",
        "C(g):C(h)",
        "g / z",
        "(x + z + h) ** 2 - x:z",
        "0 + g + x",
        "0 + x + z",
        "g:flag - 1",
        "C(g, Treatment('mid')) + C(h, Sum)",
        "C(g, Poly) * z",
        "C(g, Helmert) + C(h, Diff)",
        "C(g, levels=['top', 'mid', 'low'])",
        "C(g, [[1], [2], [4]])",
        "np.log(z) + I(z ** 2) + I(x > 50)",
        "center(x) * standardize(z)",
        "Q('odd name') + x",
        "bs(x, df=4) + g",
        "bs(z, knots=[1, 2], degree=1):C(h)",
        "cr(z, df=3, constraints='center')",
        "0 + cr(x, df=4)",
        "cc(z, df=3, constraints='center')",
        "te(cr(x, df=3), cr(z, df=3), constraints='center')",
    ],
)
def test_terms_mean_what_they_do_in_patsy(people, side):
    theirs = logistic(side, people)
    ours = classical(f"state ~ {side}", one_step(people, people["moved"]), **ONE_MOVE)
    names = [f"{name}: 0→1" for name in theirs.params.index]
    assert sorted(ours.params.index) == sorted(names)
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-6)
    assert_allclose((ours.params[names].to_numpy() - theirs.params) / theirs.bse, 0, atol=1e-3)
    assert_allclose(ours.bse[names], theirs.bse, rtol=1e-3)
    assert_allclose(log_odds(ours, people[:5]), theirs.fittedvalues[:5], atol=1e-3)


def test_two_moves_are_a_multinomial_logit(people):
    theirs = MNLogit(people["end"], patsy.dmatrix("g + x + z", people)).fit(disp=0)
    table = classical("state ~ g + x + z", one_step(people, people["end"]), **TWO_MOVES).coef_table()
    for end, rows in table.groupby("to_state"):
        assert_allclose(rows["estimate"], theirs.params[end - 1], atol=1e-4)
        assert_allclose(rows["pvalue"], theirs.pvalues[end - 1], atol=1e-3)
        assert_allclose(rows[["lower", "upper"]], theirs.conf_int().loc[str(end)], atol=1e-3)


def test_piecewise_is_a_factor_that_changes_at_each_break(people):
    rounded = people.assign(x=people["x"].round())
    ours = classical("state ~ piecewise(x, [45, 55])", one_step(rounded, people["moved"]), **ONE_MOVE)
    assert_allclose(ours.params, logistic("C(np.digitize(x, [45, 55]))", rounded).params, atol=1e-4)
    assert [term[22:] for term in ours.rate_ratios()["term"]] == ["[T.45 to 55]", "[T.from 55]"]


def test_dates_count_in_days(people):
    rows = one_step(people, people["moved"])
    days = people.assign(days=(people["day"] - pd.Timestamp("2020-01-01")).dt.days)
    theirs = logistic("days", days)
    ours = classical("state ~ day", rows, **ONE_MOVE)
    assert ours.params["day: 0→1"] == pytest.approx(theirs.params["days"], rel=1e-3)
    assert_allclose(log_odds(ours, {"day": "2020-04-10"}), theirs.params @ [1, 100], atol=1e-4)
    stepped = classical("state ~ piecewise(day, ['2021-01-01'])", rows, **ONE_MOVE)
    assert stepped.llf == pytest.approx(logistic("I(days >= 366)", days).llf)
    by_date = model("state ~ s(day)", rows, **ONE_MOVE).fit()
    assert by_date.llf == pytest.approx(model("state ~ s(days)", one_step(days, days["moved"]), **ONE_MOVE).fit().llf)


def test_a_smooth_by_a_factor_has_a_curve_for_each_level():
    rng = np.random.default_rng(5)
    people = pd.DataFrame({"x": rng.uniform(-3, 3, 3000), "g": rng.choice(["a", "b"], 3000)})

    def truth(at):
        return np.where(at["g"] == "a", np.sin(1.5 * at["x"]), 0.5 - 0.3 * at["x"])

    rows = one_step(people, rng.binomial(1, special.expit(truth(people))))
    fit = model("state ~ g + s(x, by=g)", rows, **ONE_MOVE).fit()
    at = people[people["x"].abs() < 2.5][:100]
    assert np.sqrt(np.mean((log_odds(fit, at) - truth(at)) ** 2)) < 0.15
    assert fit.llf == pytest.approx(model("state ~ g + s(x):g", rows, **ONE_MOVE).fit().llf)


def test_a_smooth_by_a_number_is_its_whole_coefficient_as_in_mgcv():
    rng = np.random.default_rng(6)
    people = pd.DataFrame({"x": rng.uniform(-3, 3, 3000), "dose": rng.normal(size=3000)})
    rows = one_step(people, rng.binomial(1, special.expit(people["dose"] * (1 + 0.5 * np.sin(people["x"])))))
    fit = model("state ~ s(x, by=dose)", rows, **ONE_MOVE).fit()
    x = np.array([-1.5, 0, 1.5])
    assert_allclose(log_odds(fit, {"x": x, "dose": 1}), 1 + 0.5 * np.sin(x), atol=0.25)
    assert fit.llf == pytest.approx(model("state ~ dose + s(x, by=dose)", rows, **ONE_MOVE).fit().llf)


def test_weights_are_copies_of_subjects(people):
    copied = people.loc[people.index.repeat(people["copies"])].reset_index(drop=True)
    theirs = logistic("x + g", copied)
    ours = model("state ~ x + g", one_step(people, people["moved"]), weights="copies", **ONE_MOVE).fit(shrink=False)
    assert ours.llf == pytest.approx(theirs.llf)
    assert_allclose(ours.params[[f"{name}: 0→1" for name in theirs.params.index]], theirs.params, atol=1e-4)


@pytest.mark.parametrize("cluster", [None, "clinic"])
def test_robust_errors_are_the_sandwich(people, cluster):
    groups = people["clinic"] if cluster else np.arange(len(people))
    theirs = logistic("x + z", people, cov_type="cluster", cov_kwds={"groups": groups})
    ours = model("state ~ x + z", one_step(people, people["moved"]), cluster=cluster, **ONE_MOVE).fit(shrink=False)
    assert_allclose(ours.bse, theirs.bse, rtol=0.03)


def test_likelihood_ratio_and_wald_tests(people):
    rows = one_step(people, people["moved"])
    large, small = (classical(f"state ~ {side}", rows, **ONE_MOVE) for side in ("g + z + x", "x"))
    theirs = logistic("g + z + x", people)
    ratio = 2 * (theirs.llf - logistic("x", people).llf)
    test = large.compare_lr_test(small)
    assert (test.statistic, test.df, test.pvalue) == pytest.approx((ratio, 3, stats.chi2.sf(ratio, 3)), rel=1e-4)
    wald = theirs.wald_test(np.eye(5)[1:4], scalar=True).statistic
    assert large.wald_test(["g", "z"]).statistic == pytest.approx(wald, rel=1e-3)
    shrunk = [model(f"state ~ {side}", rows, **ONE_MOVE).fit() for side in ("g + z + x", "x")]
    assert shrunk[0].compare_lr_test(shrunk[1]).statistic == pytest.approx(ratio, rel=1e-4)


OWN = np.eye(3)
FIRST_TWO = np.array([[1, 0], [1, 0], [0, 1]])
ALL = np.ones((3, 1))


@pytest.mark.parametrize(
    ("options", "intercepts", "slopes"),
    [
        ({}, OWN, OWN),
        ({"shared": {"z": "all"}}, OWN, ALL),
        ({"shared": {"z": [(0, 1), (0, 2)]}}, OWN, FIRST_TWO),
        ({"shared": {"z": [[(0, 1), (0, 2)], [(0, 3)]]}}, OWN, FIRST_TWO),
        ({"shared": {"Intercept": "all"}}, ALL, OWN),
        ({"shared": {"Intercept": [(0, 1), (0, 2)], "z": "all"}}, FIRST_TWO, ALL),
        ({"by_move": {(0, 3): "1"}}, OWN, OWN[:, :2]),
        ({"by_move": {(0, 3): "0 + z"}}, OWN[:, :2], OWN),
        ({"by_move": {(0, 3): "1"}, "shared": {"z": "all"}}, OWN, FIRST_TWO[:, :1]),
    ],
)
def test_sharing_among_competing_risks_is_a_stacked_poisson_regression(people, options, intercepts, slopes):
    rng = np.random.default_rng(7)
    lives = rng.exponential(np.exp(1 - np.outer(people["z"], [0.3, 0.1, -0.2])))
    spell = lives.min(axis=1).clip(max=1)
    end = np.where(spell < 1, 1 + lives.argmin(axis=1), 0)
    design = np.hstack([np.kron(intercepts, np.ones((len(end), 1))), np.kron(slopes, people[["z"]])])
    events = np.concatenate([1 * (end == risk) for risk in (1, 2, 3)])
    theirs = Poisson(events, design, exposure=np.tile(spell, 3)).fit(disp=0)
    rows = one_step(people[["z"]], end, spell)
    ours = classical("state ~ z", rows, allowed=[(0, 1), (0, 2), (0, 3)], exact=True, **options)
    assert_allclose(ours.params, theirs.params, atol=1e-4)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-3)
    assert ours.df_model == design.shape[1]


def test_a_shared_smooth_is_one_curve(people):
    fit = model("state ~ s(x)", one_step(people, people["end"]), shared={"s(x)": "all"}, **TWO_MOVES).fit()
    chances = fit.rates({"x": [35, 50, 65]})["estimate"].to_numpy().reshape(3, 2)
    assert np.ptp(chances[:, 0] / chances[:, 1]) < 1e-10 < np.ptp(chances[:, 0])
