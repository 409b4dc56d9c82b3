"""Columns that run on between visits and along predictions, against an ODE solver and closed forms."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy import special

import pymarkovnp as mnp
from tests.additive.naive import ILLNESS, classical, kolmogorov, limits, linear_law, model

OPTIONS = {"allowed": ILLNESS, "exact_entry": 3}
AT = {"age": 62, "treated": 1}
YEARS_LEFT_AT_60 = np.exp(1 / 9) * special.exp1(1 / 9) / 0.09  # 21.5, if mortality is 0.01 exp(0.09 (age − 60))


def generator_from(fit, age, treated):
    params = fit.params.to_dict()
    return lambda time: linear_law(params, {"age": age + time, "treated": treated})


def mortality(step):
    """Followed for ten years from ages of 55 to 85, with dated deaths."""
    rng = np.random.default_rng(12)
    entry = rng.uniform(55, 85, 1000)
    life = np.log1p(9 * rng.exponential(size=1000) / np.exp(0.09 * (entry - 60))) / 0.09
    times = np.arange(0, 10.1, step)
    subject, visit = np.nonzero(times < life[:, None])
    alive = pd.DataFrame({"subject": subject, "time": times[visit], "state": "alive"})
    dead = pd.DataFrame({"subject": np.arange(1000), "time": life, "state": "dead"})[life < 10]
    rows = pd.concat([alive, dead], ignore_index=True)
    return rows.assign(age=entry[rows["subject"]] + rows["time"])


def years_left(rows, term="age", at=60, **options):
    fit = model(f"state ~ {term}", rows, exact_entry="dead", advancing="age", **options).fit()
    return limits(fit.life_expectancy({"age": at}))[0]


@pytest.mark.parametrize("term", ["age", "s(age)"])
@pytest.mark.parametrize("step", [1, 5])
def test_life_expectancy_under_gompertz_mortality(term, step):
    _, lower, upper = years_left(mortality(step), term)
    assert lower < YEARS_LEFT_AT_60 < upper < lower + 4


def test_rounded_ages_and_other_units_give_the_same_years():
    rows = mortality(2)
    years = years_left(rows)
    assert_allclose(years_left(rows.assign(age=rows["age"].round())), years, rtol=0.005)
    assert_allclose(years_left(rows.assign(age=np.floor(rows["age"])), at=59.5), years, rtol=0.005)
    assert_allclose(years_left(rows.assign(age=12 * rows["age"]), at=720), years, rtol=1e-4)
    assert_allclose(years_left(rows.assign(age=100 - rows["age"]), at=40), years, rtol=1e-4)
    days = np.ceil(rows["time"] * 365.25)
    assert_allclose(years_left(rows.assign(time=days)) / 365.25, years, rtol=1e-3)
    dates = pd.Timestamp("2001-03-01") + pd.to_timedelta(days + rows["subject"], "D")
    assert_allclose(years_left(rows.assign(time=dates, age=rows["age"].round())) / 365.25, years, rtol=0.005)
    assert_allclose(years_left(rows.assign(time=dates), time_unit="365.25D"), years, rtol=1e-3)


def test_an_age_held_still_is_warned_of():
    fit = model("state ~ age", mortality(2), exact_entry="dead").fit()
    with pytest.warns(mnp.ReliabilityWarning, match=r"advancing=\['age'\]"):
        fit.life_expectancy({"age": 60})


def test_the_likelihood_agrees_with_an_ode_solver(elders, ageing_fit):
    pairs = elders.assign(gap=-elders["time"].diff(-1), end=elders["state"].shift(-1)).query("gap > 0")[:60]
    chances = []
    for pair in pairs.itertuples():
        generator = generator_from(ageing_fit, pair.age, pair.treated)
        row = kolmogorov(generator, pair.gap)[0][pair.state - 1]
        chances.append(row @ generator(pair.gap)[:, 2] if pair.end == 3 else row[int(pair.end) - 1])
    ends = elders.loc[pairs.index + 1]
    alone = pd.concat([pairs.assign(subject=range(60)), ends.assign(subject=range(60))])
    assert_allclose(np.exp(ageing_fit.log_score(alone)), chances, atol=1e-4)


def test_predictions_agree_with_an_ode_solver(ageing_fit):
    generator = generator_from(ageing_fit, **AT)
    assert_allclose(ageing_fit.generator(AT), generator(0), atol=1e-10)
    for horizon in (0.3, 7, 25):
        assert_allclose(ageing_fit.transition_matrix(AT, horizon), kolmogorov(generator, horizon)[0], atol=1e-4)
    years = ageing_fit.time_in_states(AT, 20, discount=0.03)["estimate"]
    assert_allclose(years, kolmogorov(generator, 20, 0.03)[1][:2].ravel(), rtol=1e-4)
    lives = kolmogorov(generator, 80)[1][:2, :2].sum(axis=1)
    assert_allclose(ageing_fit.life_expectancy(AT)["estimate"], lives, rtol=1e-4)
    assert_allclose(ageing_fit.first_passage_times(AT, to=3)["estimate"][:2], lives, rtol=1e-4)
    stays = np.diag(kolmogorov(lambda time: np.diag(np.diag(generator(time))), 80)[1])
    assert_allclose(ageing_fit.sojourn_times(AT)["estimate"][:2], stays[:2], rtol=1e-4)
    assert_allclose(ageing_fit.absorption_probabilities(AT)["estimate"], 1, atol=1e-6)


def test_intervals_are_the_delta_method_through_an_ode_solver(elders):
    fit = classical("state ~ age", elders, advancing="age", **OPTIONS)

    def log_years(params):
        named = params.to_dict()
        return np.log(kolmogorov(lambda time: linear_law(named, {"age": 62 + time}), 60)[1][0, :2].sum())

    steps = np.linalg.cholesky(fit.cov_params()).T / 100
    error = 100 * np.linalg.norm([log_years(fit.params + step) - log_years(fit.params) for step in steps])
    estimate, lower, upper = limits(fit.life_expectancy({"age": 62}))[0]
    assert_allclose(np.log([estimate / lower, upper / estimate]), 1.96 * error, rtol=0.02)


@pytest.mark.filterwarnings("ignore:.* is extrapolated")
def test_several_columns_run_at_once_under_smooth_and_interacting_terms(elders):
    formula = "state ~ s(age) + treated:age + piecewise(time, [3.3])"
    fit = model(formula, elders, advancing=["age", "time"], **OPTIONS).fit()
    times = np.linspace(0, 8, 161)[:-1] + 0.025
    generators = fit.generator(pd.DataFrame({"age": 70 + times, "time": times, "treated": 1})).to_numpy()
    product = np.linalg.multi_dot([scipy.linalg.expm(0.05 * matrix) for matrix in generators.reshape(-1, 3, 3)])
    assert_allclose(fit.transition_matrix({"age": 70, "time": 0, "treated": 1}, 8), product, atol=1e-4)


def test_a_season_that_returns_within_a_gap_is_met(elders):
    rows = elders[:400].assign(time=elders["time"] * 0.93)
    fit = model("state ~ I(abs(time % 1 - 0.5) < 0.25)", rows, advancing="time", **OPTIONS).fit()
    winter, summer = (fit.generator({"time": time}).to_numpy() for time in (0, 0.5))
    year = scipy.linalg.expm(winter / 4) @ scipy.linalg.expm(summer / 2) @ scipy.linalg.expm(winter / 4)
    assert_allclose(fit.transition_matrix({"time": 0}, 7), np.linalg.matrix_power(year, 7), atol=1e-9)
    stay = pd.DataFrame({"subject": 1, "time": [0, 1], "state": 1})
    assert fit.log_score(stay)[1] == pytest.approx(np.log(year[0, 0]), abs=1e-9)
    alive = fit.simulate(500, [0, 2], {"time": 0}, start=1, seed=0).eval("time == 2 and state < 3").sum() / 500
    assert alive == pytest.approx(1 - (year @ year)[0, 2], abs=0.05)


def test_the_discrete_clock_takes_each_step_at_the_age_it_starts_from(elders):
    rows = elders.assign(time=2 * np.ceil(elders["time"] / 2)).eval("age = entry + time")
    fit = classical("state ~ age", rows, allowed=ILLNESS, clock="discrete", advancing="age")
    params = fit.params.to_dict()
    product, years = np.eye(3), np.zeros((3, 3))
    for step in range(15):
        years += np.exp(-0.03 * step) * product
        product = product @ linear_law(params, {"age": 62 + step}, continuous=False)
    assert_allclose(fit.transition_matrix({"age": 62}, 15), product, atol=1e-4)
    assert_allclose(fit.time_in_states({"age": 62}, 15, 0.03)["estimate"], years[:2].ravel(), rtol=1e-4)
    with pytest.raises(mnp.DataError, match="whole number of steps"):
        fit.predict({"age": 62}, 1.5)


def test_a_standardised_effect_is_the_mean_of_the_subjects_own(elders, ageing_fit):
    people = elders.query("time == 0")[:20]
    arms = people.assign(treated=1), people.assign(treated=0)
    treated, control = (ageing_fit.time_in_states(arm, 8).groupby(["from_state", "state"])["estimate"] for arm in arms)
    table = ageing_fit.contrast(*arms, horizon=8, average=True, which="time").table
    assert_allclose(table["estimate"], treated.mean() - control.mean(), atol=1e-6)
    assert table["lower"].iloc[0] > 0  # the treatment halves the rate of falling ill


def test_an_answer_from_beyond_the_data_says_so(ageing_fit):
    with pytest.warns(mnp.ReliabilityWarning, match="beyond the data's range of 'age'"):
        assert np.isfinite(limits(ageing_fit.life_expectancy({"age": 88, "treated": 0}))).all()


def test_there_is_no_stationary_distribution(ageing_fit):
    with pytest.raises(mnp.DataError, match="no meaning"):
        ageing_fit.stationary_distribution(AT)


def test_a_break_that_is_not_met_is_warned_of(elders):
    with pytest.warns(mnp.ReliabilityWarning, match=r"span a break .* advancing=\['time'\]"):
        model("state ~ piecewise(time, [3])", elders, **OPTIONS).fit()
    at_visits = model("state ~ piecewise(time, [4])", elders, **OPTIONS).fit()
    assert at_visits.llf == pytest.approx(
        model("state ~ piecewise(time, [4])", elders, advancing="time", **OPTIONS).fit().llf, abs=0.1
    )
