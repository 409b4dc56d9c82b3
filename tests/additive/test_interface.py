"""Summaries, plots, warnings and refusals, as a user meets them."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymarkovnp as mnp
from tests.additive.naive import ILLNESS, classical, draw_panel, limits, misread, model, one_step, study

OPTIONS = {"allowed": ILLNESS, "exact_entry": 3}
ERRORS = [(1, 2), (2, 1)]
AT = {"x": 0, "treated": 1, "site": "a"}


@pytest.fixture(scope="module")
def rows(visits):
    some = visits[visits["subject"] < 150]
    return some.assign(age=60 + some["subject"] % 20 + some["time"], clinic=some["subject"] % 10, flag=some["x"] > 0)


def words(summary):
    return " ".join(str(summary).split())


def test_clean_data_give_no_warning_from_any_method(visits, fit):
    for name in ("predict", "conf_int", "conf_band", "rates", "life_expectancy", "sojourn_times"):
        assert np.isfinite(getattr(fit, name)(AT)["estimate"][:2]).all()
    for name in ("gof_test", "markov_test", "homogeneity_test"):
        assert getattr(fit, name)().pvalue > 0.01
    assert fit.covariate_test("x").pvalue == fit.wald_test("s(x)").pvalue
    assert len(fit.predict(visits)) == 9 * len(visits)
    assert fit.prevalence([0])["expected"].tolist() == [400, 0, 0]
    assert (fit.formula, fit.nobs, fit.converged) == ("state ~ s(x) + treated + C(site)", len(visits) - 400, True)
    assert fit.model.state_table().to_numpy().sum() == fit.model.nobs


def test_the_tables_agree_with_each_other(fit):
    table = fit.coef_table()
    assert_allclose(table[["estimate", "std_err"]].T, [fit.params, fit.bse])
    assert_allclose(np.diag(fit.cov_params()), fit.bse**2)
    for term, ratios in fit.rate_ratios().groupby("term"):
        assert_allclose(limits(ratios), np.exp(limits(table[table["term"] == term])))
    ratios = fit.rates(AT)["estimate"] / fit.rates(AT | {"treated": 0})["estimate"]
    assert_allclose(fit.rate_ratios().query("term == 'treated'")["estimate"], ratios)


def test_the_summary_says_what_was_shrunk(visits, fit):
    summary = fit.summary()
    for part in ("Rate ratios", "C(site)[T.b] 1→2", "degrees of freedom of each curve", "fit(shrink=False)"):
        assert part in words(summary)
    assert max(map(len, str(summary).splitlines())) <= 80
    assert "<table" in summary.as_html()
    plain = words(classical("state ~ x", visits, **OPTIONS).summary())
    assert "maximum likelihood" in plain and "shrunk" not in plain


def test_curves_are_drawn_as_ratios_of_rates(fit):
    panels = fit.plot_terms().figure.axes
    assert [panel.get_title() for panel in panels] == ["1→2", "1→3", "2→1", "2→3"]
    x, ratio = panels[0].lines[0].get_data()
    rates = fit.rates(AT | {"x": x}).query("to_state == 2")["estimate"]
    assert np.ptp(np.log(rates / ratio)) < 1e-9
    ax = plt.subplots()[1]
    assert fit.plot_terms("x", ax=ax) is ax
    assert len(fit.plot_rate_ratios("site").get_yticklabels()) == 8
    assert len(fit.plot_terms("treated").get_yticklabels()) == 4


def test_a_hidden_path_is_drawn_and_summarised():
    rng = np.random.default_rng(20)
    moves = {(1, 2): 0.25, (1, 3): 0.05, (2, 3): 0.2}
    people = pd.DataFrame(index=range(300))
    truth = draw_panel(lambda who, time: moves, people, np.arange(7.0), rng, dated=[3])
    seen = misread(truth, np.array([[0.9, 0.1, 0], [0.1, 0.9, 0], [0, 0, 1]]), rng)
    fit = model("state ~ 1", seen, allowed=list(moves), exact_entry=3, misclassified=ERRORS).fit()
    hidden = fit.hidden_states()
    assert (hidden["likeliest"] != seen["truth"]).sum() < 0.7 * (seen["state"] != seen["truth"]).sum()
    assert list(fit.plot_path(5).lines[0].get_ydata() + 1) == list(hidden.query("subject == 5")["likeliest"])
    assert fit.gof_test().pvalue > 0.01
    assert "Chances of misclassification" in words(fit.summary()) and "true first state" in words(fit.summary())


@pytest.mark.parametrize(
    ("side", "options", "message"),
    [
        ("x + I(2 * x)", {}, "not independent"),
        ("x + s(x)", {}, "not independent"),
        ("I(np.exp(5 * x))", {}, "wild values"),
        ("x", {"cluster": "clinic"}, "only 10 clusters"),
        ("x", {"states": [1, 2, 3, 4]}, "No transition starts or ends in state 4"),
        ("x", {"exact": "flag", "censored": {2: [1, 4]}, "states": [1, 4, 3], "allowed": None}, "unit of time"),
        ("x", {"misclassified": ERRORS, "verified": True}, "cannot tell errors from real moves"),
    ],
)
@pytest.mark.filterwarnings("ignore::pymarkovnp.MarkovWarning")
def test_doubtful_fits_warn(rows, side, options, message):
    with pytest.warns(mnp.ReliabilityWarning, match=message):
        model(f"state ~ {side}", rows, **OPTIONS | options).fit()


def test_other_warnings(rows, fit):
    with pytest.warns(mnp.ReliabilityWarning, match="no allowance for clusters"):
        classical("state ~ x", rows, cluster="subject", **OPTIONS)
    with pytest.warns(mnp.ReliabilityWarning, match="extrapolated .* held level"):
        fit.predict(AT | {"x": 100})
    events = study(100, seed=21, dated=[1, 2, 3])
    changes = events[events["state"] != events.groupby("subject")["state"].shift()]
    with pytest.warns(mnp.ReliabilityWarning, match="exact=True"):
        model("state ~ x", changes, **OPTIONS)
    with pytest.warns(mnp.ReliabilityWarning, match="end of its follow-up"):
        model("state ~ x", changes, allowed=ILLNESS, exact=True)
    with pytest.warns(mnp.ReliabilityWarning, match="any move in between is lost"):
        model("state ~ x", events.assign(x=events["x"].mask(events.index == 2)), allowed=ILLNESS, exact=True)


def test_errors_that_only_one_step_shows_cannot_be_told_from_moves(rows):
    steps = one_step(rows[["x"]], 1 * (rows["state"] > 1))
    with pytest.warns(mnp.ReliabilityWarning, match="cannot tell errors from real moves"):
        model("state ~ 1", steps, allowed=[(0, 1)], misclassified=[(1, 0)], initial=0).fit()


def test_a_smooth_grows_by_default_and_otherwise_asks_to():
    rng = np.random.default_rng(22)
    people = pd.DataFrame({"x": rng.uniform(0, 26, 3000)})
    steps = one_step(people, 1 * (rng.random(3000) < 0.5 + 0.4 * np.sin(people["x"])))
    made = model("state ~ s(x)", steps, allowed=[(0, 1)], clock="discrete")
    with pytest.warns(mnp.ReliabilityWarning, match="k=20"):
        made.fit(shrink=False)
    x = np.linspace(1, 25, 50)
    assert np.abs(made.fit().rates({"x": x})["estimate"] - 0.5 - 0.4 * np.sin(x)).mean() < 0.04


@pytest.mark.parametrize(
    ("side", "options", "message"),
    [
        ("0", {}, "no terms"),
        ("nope", {}, "no column 'nope'"),
        ("lag(x)", {}, "remove lag"),
        ("s(x, age)", {}, r"Write s\(x\)"),
        ("s(site)", {}, r"Write C\(site\)"),
        ("s(x, k=2)", {}, "at least 3"),
        ("s(x, k=500)", {}, "over the limit"),
        ("s(x):s(age)", {}, "two smooths"),
        ("s(x, by=s(x))", {}, "outermost|two smooths"),
        ("np.exp(s(x))", {}, "outermost"),
        ("np.log(x)", {}, "undefined where x"),
        ("I(0 * x)", {}, "constant"),
        ("C(site, Treatment('z'))", {}, "'z' not found"),
        ("piecewise(x, [9])", {}, "no data on one side"),
        ("piecewise(x, [1, 0])", {}, "increasing order"),
        ("piecewise(x, 'a')", {}, "one or more numbers"),
        ("x", {"clock": "auto"}, "'continuous', 'discrete'"),
        ("x", {"allowed": [(1, 2), (1, 3), (2, 3)]}, "misclassified="),
        ("x", {"by_move": ["x"]}, "must be a dict"),
        ("x", {"by_move": {"1-2": "x"}}, "not a move"),
        ("x", {"by_move": {(3, 1): "x"}}, "not allowed"),
        ("x", {"shared": ["x"]}, "must be a dict"),
        ("x", {"shared": {"q": "all"}}, "not a term"),
        ("x", {"shared": {"x": (1, 2)}}, "a list of"),
        ("x", {"shared": {"x": [(1, 2), (1, 2)]}}, "twice"),
        ("x", {"shared": {"x": [(1, 2), (1, 3)]}, "by_move": {(1, 3): "1"}}, "lacks that term"),
        ("site", {"shared": {"site": "all"}, "by_move": {(1, 3): "0 + site"}}, "different columns"),
        ("x", {"cluster": "site"}, r"Put C\(site\)"),
        ("x", {"cluster": "age"}, "whole subjects"),
        ("x", {"weights": "age"}, "Weights are for subjects"),
        ("x", {"advancing": "x"}, "never changes"),
        ("x", {"advancing": "age"}, "no term uses"),
        ("site", {"advancing": "site"}, "holds labels"),
        ("wobble", {"advancing": "wobble"}, "one steady pace"),
        ("age", {"advancing": [["age"]]}, "list of column names"),
        ("x", {"censored": 99}, "must be a dict"),
        ("x", {"censored": {99: []}}, "is empty"),
        ("x", {"censored": {99: [1, 7]}}, "goes in states="),
        ("x", {"exact": "x"}, "True or False"),
        ("x", {"exact": [3]}, "name of one column"),
        ("x", {"initial": 1}, "misclassified="),
        ("x", {"verified": "flag"}, "misclassified="),
        ("x", {"misclassified": (1, 2)}, "not a pair"),
        ("x", {"misclassified": [(1, 3)]}, "exact_entry"),
        ("x", {"misclassified": ERRORS, "initial": [0.5, 0.6, 0]}, "add up to 1"),
        ("x", {"misclassified": ERRORS, "initial": [[1], [0], [0]]}, "add up to 1"),
        ("x", {"misclassified": ERRORS, "initial": [1]}, "one each"),
        ("x", {"misclassified": [(1, 2)], "initial": 2}, "No path of allowed moves"),
    ],
)
def test_bad_models_are_refused(rows, side, options, message):
    with pytest.raises(mnp.DataError, match=message):
        model(f"state ~ {side}", rows.assign(wobble=np.sin(rows["time"])), **OPTIONS | options).fit()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.model.fit(shrink=0.5), "True or False"),
        (lambda fit: fit.model.fit(cov_type="HC0"), "'robust', 'model'"),
        (lambda fit: mnp.AdditiveMarkov("state ~ x"), "from_formula"),
        (lambda fit: fit.rates({"x": 0}), "no column 'treated'"),
        (lambda fit: fit.rates(AT | {"site": "q"}), "not a known value"),
        (lambda fit: fit.rates(AT | {"x": np.nan}), "missing value"),
        (lambda fit: fit.predict(AT, horizon=[]), "empty"),
        (lambda fit: fit.time_in_states(AT, discount=-1), "0 or more"),
        (lambda fit: fit.contrast(AT, AT, which="odds"), "'time'"),
        (lambda fit: fit.coef_table(2), "between 0 and 1"),
        (lambda fit: fit.wald_test("q"), "no term 'q'"),
        (lambda fit: fit.misclassification(), "no errors"),
        (lambda fit: fit.plot_path("nobody"), "no subject"),
        (lambda fit: fit.compare_lr_test("fit"), "must be a fitted"),
        (lambda fit: fit.compare_lr_test(fit), "not a special case"),
        (lambda fit: fit.compare_lr_test(model("state ~ 1", study(50, 1), **OPTIONS).fit()), "same rows"),
        (lambda fit: fit.log_score(study(5, 1).drop(columns="x")), "no column 'x'"),
    ],
)
def test_bad_calls_are_refused(fit, call, message):
    with pytest.raises(mnp.DataError, match=message):
        call(fit)
