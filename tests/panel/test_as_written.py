"""A fit is the model that the formula says, and it warns where the data break its assumptions."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import pymarkovnp as mnp
from validation.panel_warnings import _MOVES, _changes, _visits

pytestmark = pytest.mark.filterwarnings("error::pymarkovnp.MarkovWarning")
LOG_LINEAR = {"bandwidth": np.inf, "degree": 1}


@pytest.fixture(scope="module")
def people():
    """One step from state 0 for each, so that a log-linear fit is a logistic regression."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(2, size=(3000, 2)), columns=["a", "b"])
    frame = frame.assign(x=rng.uniform(1, 3, 3000).round(1), arm=rng.choice(list("pqr"), 3000))
    odds = 0.2 * 4.0 ** (frame["a"] * frame["b"])
    return frame.assign(moved=(rng.random(3000) < odds / (1 + odds)).astype(int))


def one_step(terms, people):
    visits = pd.concat([people.assign(t=0, state=0), people.assign(t=1, state=people["moved"])])
    return mnp.PanelMarkov.from_formula(f"state ~ {terms}", visits.rename_axis("id"), "id", "t", absorbing=1)


def disease(terms, visits, **options):
    return mnp.PanelMarkov.from_formula(f"state ~ {terms}", visits, "id", "t", allowed=_MOVES, **options)


@pytest.fixture(scope="module")
def cohort():
    return _visits(300, np.random.default_rng(0))


@pytest.mark.parametrize("terms", ["a * b", "a:b", "a / b", "(a + b + np.log(x))**2", "a * b * center(x)"])
def test_interactions_are_those_of_a_logistic_regression(people, terms):
    fit, logit = one_step(terms, people).fit(**LOG_LINEAR), smf.logit(f"moved ~ {terms}", people).fit(disp=0)
    ratios = fit.rate_ratios().set_index("term")["estimate"]
    assert set(ratios.index) == set(logit.params.index[1:])
    assert_allclose(np.log(ratios), logit.params[ratios.index], atol=1e-3)
    moved = fit.predict(people.head(20)).query("from_state == 0 and to_state == 1")
    assert_allclose(moved["estimate"], logit.predict(people.head(20)), atol=1e-4)
    assert "a:b" in str(fit.summary())
    assert fit.covariate_test("a:b").df > 0


def test_linear_terms_interact_beside_a_smooth_term_and_strata(people):
    fit = one_step("a * b * C(arm) + x", people).fit(bandwidth={"a": np.inf, "b": np.inf, "x": 1}, degree=1)
    assert fit.bandwidth == {"a": np.inf, "b": np.inf, "x": 1, "a:b": np.inf}


def test_a_model_is_not_changed_by_fitting_its_interaction(people):
    model = one_step("a * b", people)
    model.fit(**LOG_LINEAR)
    assert list(model.fit().bandwidth) == ["a", "b"]


@pytest.mark.parametrize(("terms", "words"), [("x - 1", "intercept"), ("x + x**2", r"I\(x \*\* 2\)"), ("x:x", "power")])
def test_what_a_formula_cannot_give_is_announced(people, terms, words):
    with pytest.warns(mnp.ReliabilityWarning, match=words):
        one_step(terms, people)
    with pytest.warns(mnp.ReliabilityWarning, match=words):
        mnp.TransitionDistribution.from_formula(f"moved ~ {terms}", people)
    one_step("0 + C(arm) + I(x**2)", people)


def test_a_term_that_the_fit_leaves_out_is_announced(people):
    model = one_step("x", people.assign(moved=np.arange(3000) % 2, x=np.arange(3000) // 2 % 5))
    with pytest.warns(mnp.ReliabilityWarning, match="does not depend on 'x'"):
        model.fit(bandwidth=np.inf)
    assert "does not depend on 'x'" in str(model.fit(bandwidth=np.inf, degree=0).summary())


@pytest.mark.parametrize("term", ["C(arm)", "C(arm, Treatment('q'))", "C(arm, Treatment(reference=-1))"])
@pytest.mark.parametrize("options", [{}, LOG_LINEAR])
def test_ratios_between_levels_are_those_of_a_logistic_regression(people, term, options):
    ratios, logit = (
        one_step(term, people).fit(**options).rate_ratios(),
        smf.logit(f"moved ~ {term}", people).fit(disp=0),
    )
    expected = np.column_stack([logit.params, logit.conf_int()])[1:]
    assert_allclose(np.log(ratios[["estimate", "lower", "upper"]]), expected, atol=1e-4)


def test_ratios_without_a_covariate_do_not_advise_the_options_given(people):
    with pytest.raises(mnp.DataError, match="formula has none"):
        one_step("1", people).fit(**LOG_LINEAR).rate_ratios()


@pytest.mark.parametrize("coding", [(0, 1), (1, 2), (-0.5, 0.5), (2001, 2010)])
def test_a_two_valued_column_is_two_groups(people, coding):
    people = people.assign(g=np.take(coding, people["a"] * people["b"]))
    fit = one_step("g", people).fit()
    moved = fit.predict().query("from_state == 0 and to_state == 1").set_index("g")["estimate"]
    assert moved.index.tolist() == list(coding)
    assert_allclose(moved, people.groupby("g")["moved"].mean(), atol=2e-3)
    assert all(f"{value:.4g}" in str(fit.summary()) for value in moved)
    assert [label.get_text() for label in fit.plot().get_yticklabels()] == [f"0 → 1, g={g:g}" for g in coding]

    beside = one_step("g + x", people).fit(bandwidth=1, degree=1)
    assert beside.predict().groupby("g")["x"].nunique().to_dict() == dict.fromkeys(coding, 25)
    assert beside.plot().get_xlabel() == "x"


def test_a_default_grid_keeps_to_combinations_that_occur(people):
    dummies = people.assign(p=1 * (people["arm"] == "p"), q=1 * (people["arm"] == "q"))
    grid = one_step("p + q", dummies).fit(**LOG_LINEAR).predict()[["p", "q"]].drop_duplicates()
    assert grid.to_numpy().tolist() == [[0, 0], [0, 1], [1, 0]]


def test_a_series_model_draws_no_curve_between_two_values(people):
    fit = mnp.TransitionDistribution.from_formula("x ~ a", people).fit()
    assert fit.predict()["a"].tolist() == [0, 1]
    assert {line.get_linestyle() for line in fit.plot().lines} == {"None"}


def test_the_other_series_models_know_a_two_valued_column():
    rng = np.random.default_rng(0)
    series = pd.DataFrame({"y": rng.normal(size=400), "a": 1 * (rng.random(400) < 0.7)})
    density = mnp.TransitionDensity.from_formula("y ~ lag(y) + a", series).fit(method="kernel")
    assert set(density.predict()["a"]) == {0, 1}
    with pytest.warns(mnp.ReliabilityWarning, match=r"two values.*C\(a\)"):
        mnp.CumulativeRegressogram.from_formula("y ~ a", series).fit()


def test_thin_strata_are_announced(cohort):
    with pytest.warns(mnp.ReliabilityWarning, match="too thin.*exactly 0.*AdditiveMarkov"):
        fit = disease("C(sex) + C(arm)", cohort).fit()
    assert "too thin" in str(fit.summary())
    disease("entry_age + C(sex)", cohort).fit()


@pytest.mark.parametrize("call", ["rates", "generator", "predict", "transition_matrix", "sojourn_times"])
def test_a_rate_of_zero_is_announced(people, call):
    few = people.head(45)
    fit = one_step("C(arm)", few.assign(moved=few["moved"] * (few["arm"] != "r"))).fit()
    with pytest.warns(mnp.ReliabilityWarning, match="from 0 to 1 is exactly 0"):
        getattr(fit, call)({"arm": "r"})
    assert "exactly 0" in str(fit.summary())


LONG = {
    "transition_matrix": lambda fit, at: fit.transition_matrix(at, horizon=20),
    "predict": lambda fit, at: fit.predict(at, horizon=20),
    "conf_int": lambda fit, at: fit.conf_int(at, horizon=20),
    "conf_band": lambda fit, at: fit.conf_band(at, horizon=20),
    "contrast": lambda fit, at: fit.contrast(at, {name: value + 5 for name, value in at.items()}, horizon=20),
    "plot": lambda fit, at: fit.plot(horizon=20, from_state=2),
    "first_passage_times": lambda fit, at: fit.first_passage_times(at, to=3),
    "sojourn_times": lambda fit, at: fit.sojourn_times(at),
    "prevalence": lambda fit, at: fit.prevalence([1, 20]),
    "simulate": lambda fit, at: fit.simulate(5, range(20), at, seed=0),
}


@pytest.fixture(scope="module")
def by_age(cohort):
    return {name: disease(name, cohort).fit(**LOG_LINEAR) for name in ("age", "entry_age")}


@pytest.mark.parametrize("call", LONG)
def test_age_held_still_for_long_is_announced_once(by_age, call):
    with pytest.warns(mnp.ReliabilityWarning, match=r"does not advance.*advancing=\['age'\]") as caught:
        LONG[call](by_age["age"], {"age": 35})
    assert len(caught) == 1
    LONG[call](by_age["entry_age"], {"entry_age": 35})


def test_age_held_still_briefly_is_not(by_age):
    fit = by_age["age"]
    fit.conf_int(horizon=2)
    fit.simulate(seed=0)
    fit.absorption_probabilities({"age": 35})
    assert "advance" not in str(fit.summary())


def test_age_runs_on_a_clock_of_dates_and_inside_a_category(cohort):
    dated = cohort.assign(t=pd.Timestamp("2000-01-01") + pd.to_timedelta((365.25 * cohort["t"]).round(), unit="D"))
    fit = disease("C(age > 55)", dated, clock="continuous").fit()
    fit.predict(horizon=365)
    with pytest.warns(mnp.ReliabilityWarning, match="'age' runs with time"):
        fit.predict(horizon=pd.Timedelta(days=7000))


@pytest.mark.parametrize(
    ("call", "moves"), [("stationary_distribution", None), ("absorption_probabilities", [(0, 1), (0, 2)])]
)
def test_age_held_still_in_the_long_run_is_announced(cohort, call, moves):
    rng = np.random.default_rng(0)
    state = rng.integers(2, size=len(cohort))
    if call == "absorption_probabilities":
        is_last = ~cohort.duplicated("id", keep="last")
        state = (1 + state) * is_last * (rng.random(len(cohort)) < 0.3)
    model = mnp.PanelMarkov.from_formula("state ~ age", cohort.assign(state=state), "id", "t", allowed=moves)
    with pytest.warns(mnp.ReliabilityWarning, match="'age' runs with time"):
        getattr(model.fit(**LOG_LINEAR), call)({"age": 50})


def test_a_row_for_each_change_is_announced_in_every_model():
    changes = _changes(100, np.random.default_rng(0))
    model = disease("1", changes)
    stream = mnp.OnlinePanelMarkov("state ~ 1", subject="id", time="t", states=range(4), clock="discrete")
    stream.update(changes.assign(t=(2 * changes["t"]).round()).sort_values("t").drop_duplicates(["id", "t"]))
    for fit, remedy in [
        (model.fit, "exact=True"),
        (stream.fit, "exact=True"),
        (lambda: mnp.InhomogeneousMarkov.from_formula("state ~ t", changes, "id"), "end="),
    ]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit()
        assert any("show a stay" in str(w.message) and remedy in str(w.message) for w in caught)


@pytest.mark.r
@pytest.mark.parametrize("terms", ["sex", "C(sex)", "age + C(sex)", "dage + sex", "age + dage"])
def test_ordinary_fits_to_cav_are_quiet(terms):
    from validation._real_panels import real_panel

    cav = real_panel("cav")
    fit = mnp.PanelMarkov.from_formula(f"state ~ {terms}", cav.data, "id", "t", **cav.structure).fit()
    assert fit.rates()["estimate"].notna().all()
    assert fit.predict(horizon=5)["estimate"].notna().all()
