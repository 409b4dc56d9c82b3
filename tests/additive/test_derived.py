"""What `PanelResults` and the additive results both derive from constant rates, against closed forms."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import pymarkovnp as mnp
from tests.additive import naive
from tests.additive.naive import ILLNESS, kolmogorov, limits, study
from tests.panel import naive as panel

AT = {"x": 0.5}


@pytest.fixture(scope="module", params=["panel", "additive"])
def make(request):
    def fitted(formula, data, **options):
        if request.param == "additive":
            return naive.model(formula, data, **options).fit()
        linear = {"bandwidth": np.inf, "degree": 1} if "x" in formula else {}
        return panel.model(formula, data, **options).fit(**linear)

    return fitted


@pytest.fixture(scope="module")
def continuous(make, visits):
    return make("state ~ x", visits, allowed=ILLNESS, exact_entry=3)


@pytest.fixture(scope="module")
def discrete(make, visits):
    steps = visits.assign(time=visits.groupby("subject").cumcount())
    return make("state ~ x", steps, allowed=ILLNESS, clock="discrete")


@pytest.mark.parametrize("discount", [0, 0.04])
def test_times_on_the_continuous_clock(continuous, discount):
    generator = continuous.generator(AT).to_numpy()
    found = continuous.time_in_states(AT, [2.5, np.inf], discount)
    assert list(found.columns) == ["x", "horizon", "from_state", "state", "estimate", "lower", "upper"]
    within, ever = found["estimate"].to_numpy().reshape(2, 2, 3)
    assert_allclose(within, kolmogorov(lambda _: generator, 2.5, discount)[1][:2], rtol=1e-6)
    assert_allclose(ever[:, :2], np.linalg.inv(discount * np.eye(2) - generator[:2, :2]))
    assert_allclose(ever.sum(axis=1), 1 / discount if discount else np.inf)
    assert ((found["lower"] <= found["estimate"]) & (found["estimate"] <= found["upper"])).all()


@pytest.mark.parametrize("discount", [0, 0.04])
def test_times_on_the_discrete_clock(discrete, discount):
    step = np.exp(-discount) * discrete.transition_matrix(AT).to_numpy()
    within, ever = discrete.time_in_states(AT, [5, np.inf], discount)["estimate"].to_numpy().reshape(2, 2, 3)
    assert_allclose(within, sum(np.linalg.matrix_power(step, k) for k in range(5))[:2])
    assert_allclose(ever[:, :2], np.linalg.inv(np.eye(2) - step[:2, :2]))


def test_life_expectancy_is_the_time_until_absorption(continuous, discrete):
    for fit in (continuous, discrete):
        years = fit.time_in_states(AT).query("state < 3").groupby("from_state")["estimate"].sum()
        assert_allclose(fit.life_expectancy(AT)["estimate"], years)
        assert_allclose(limits(fit.life_expectancy(AT)), limits(fit.first_passage_times(AT, to=3))[:2], rtol=0.05)


@pytest.mark.filterwarnings("ignore:.* is extrapolated")
def test_the_log_score_is_each_subjects_log_likelihood(continuous, visits):
    assert continuous.log_score(visits).sum() == pytest.approx(continuous.llf)
    new = study(12, seed=13).assign(subject=lambda rows: "p" + rows["subject"].astype(str))
    scores = continuous.log_score(pd.concat([new, new[:1].assign(subject="once")]).sample(frac=1, random_state=0))
    assert scores["once"] == 0
    for subject, pairs in panel.pairs(new).groupby("subject"):
        generator, llf = continuous.generator({"x": pairs["x"].iloc[0]}).to_numpy(), 0
        for pair in pairs.itertuples():
            row = scipy.linalg.expm(generator * pair.gap)[pair.state - 1]
            llf += np.log(row @ generator[:, 2] if pair.to == 3 else row[pair.to - 1])
        assert scores[subject] == pytest.approx(llf)


def test_an_impossible_subject_scores_minus_infinity_with_a_warning(continuous):
    risen = pd.DataFrame({"subject": 1, "time": [0, 1], "state": [3, 1], "x": 0.0})
    with pytest.warns(mnp.ReliabilityWarning, match="no chance"):
        assert continuous.log_score(risen)[1] == -np.inf


def test_several_horizons_are_each_in_turn(continuous):
    at = pd.DataFrame({"x": [-1.0, 1.0], "spare": "ignored"})
    together = continuous.conf_int(at, horizon=[5, 0, 1])
    assert list(together.columns) == ["x", "horizon", "from_state", "to_state", "estimate", "lower", "upper"]
    for horizon, rows in together.groupby("horizon"):
        assert_allclose(limits(rows), limits(continuous.conf_int(at, horizon=horizon)), atol=1e-12)
    assert_allclose(continuous.predict(at, [5, 0, 1])["estimate"], together["estimate"])
    band = continuous.conf_band(at, horizon=[5, 0, 1])
    assert (band["lower"] <= together["lower"] + 1e-9).all() and (band["upper"] >= together["upper"] - 1e-9).all()


def test_an_average_is_the_mean_over_rows(continuous, visits):
    people = visits[:60]
    for method in (continuous.conf_int, continuous.time_in_states):
        each = limits(method(people, horizon=3)).reshape(60, -1, 3)
        mean = limits(method(people, horizon=3, average=True))
        assert_allclose(mean[:, 0], each[..., 0].mean(axis=0))
        assert (mean[:, 2] - mean[:, 1] <= 1.05 * (each[..., 2] - each[..., 1]).mean(axis=0) + 1e-12).all()
    alike = pd.DataFrame({"x": [0.5] * 4})
    assert_allclose(
        limits(continuous.life_expectancy(alike, average=True)), limits(continuous.life_expectancy(AT)), rtol=0.01
    )
    with pytest.raises(mnp.DataError, match="population"):
        continuous.conf_int(average=True)


def test_a_contrast_of_times(continuous):
    high, low = {"x": 1}, {"x": -1}
    table = continuous.contrast(high, low, horizon=5, which="time").table
    times = [continuous.time_in_states(at, 5)["estimate"] for at in (high, low)]
    assert_allclose(table["estimate"], times[0] - times[1], atol=1e-10)
    assert table["upper"].iloc[0] < 0 < table["lower"].iloc[1]  # x moves time from health to illness
    reverse = continuous.contrast(low, high, horizon=5, which="time").table
    assert_allclose(reverse["lower"], -table["upper"], atol=1e-10)
    lifelong = continuous.contrast(high, low, horizon=np.inf, which="time").table
    assert np.isfinite(limits(lifelong.query("state < 3"))).all()


def test_allowed_may_be_a_matrix(make, visits):
    rates = np.array([[-0.5, 0.25, 0.25], [0.1, 0, 0.1], [0, 0, 0]])
    shuffled = pd.DataFrame(rates, [1, 2, 3], [1, 2, 3]).loc[[3, 1, 2], [2, 3, 1]]
    llf = make("state ~ 1", visits, allowed=ILLNESS, exact_entry=3).llf
    for allowed in (rates, rates.tolist(), rates != 0, shuffled):
        assert make("state ~ 1", visits, allowed=allowed, exact_entry=3).llf == pytest.approx(llf)


def test_the_survival_plot_lies_over_kaplan_meier(continuous, visits):
    last = visits.groupby("subject").tail(1).sort_values("time")
    product_limit = np.cumprod(1 - (last["state"] == 3) / np.arange(len(last), 0, -1))
    steps, curve = continuous.plot_survival().lines
    assert steps.get_ydata()[-1] == pytest.approx(product_limit.iloc[-1])
    times, alive = curve.get_data()
    assert np.abs(np.interp(times, last["time"], product_limit) - alive).max() < 0.05
    times, alive = continuous.plot_survival(AT, start=2, horizon=4).lines[1].get_data()
    assert alive[-1] == pytest.approx(1 - continuous.transition_matrix(AT, times[-1]).loc[2, 3])


def test_the_occupancy_plot_draws_a_row_of_the_matrix(discrete):
    ax = discrete.plot_occupancy(AT, start=2, horizon=6)
    assert_allclose([line.get_ydata()[-1] for line in ax.lines], discrete.transition_matrix(AT, 6).loc[2])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["1", "2", "3"]
