"""Data as people have it, arguments, reports, and properties that hold for any record."""

import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pymarkovnp import DataError, InhomogeneousMarkov, MarkovWarning, NoDataWarning, ReliabilityWarning
from tests.inhomogeneous import naive

DAY = pd.Timedelta(days=1)
START = pd.Timestamp("2021-01-01")


def fit(data, formula="state ~ time", **options):
    return InhomogeneousMarkov.from_formula(formula, data, **options).fit()


def answers(res, times):
    """The main numbers of a fit, to compare with another's."""
    parts = [res.conf_int(times, n_boot=50), res.transition_band(times[0], times[1:], simultaneous=False)]
    return np.append(pd.concat(parts)[["estimate", "lower", "upper"]], res.gof_test().statistic)


@pytest.fixture(scope="module")
def daily():
    return naive.sticky(200, whole=True, seed=1)


@pytest.fixture(scope="module")
def clean(daily):
    return fit(daily)


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: t + 1_700_000_000,
        lambda t: t.astype(str),
        lambda t: START + t * DAY,
        lambda t: (START + t * DAY).dt.tz_localize("Europe/Paris"),
        lambda t: (START + t * DAY).dt.strftime("%d/%m/%Y"),
        lambda t: pd.Series(pd.period_range("1990-01", periods=200, freq="M")),
        lambda t: t * DAY,
    ],
    ids=["offset", "text", "dates", "zone", "date text", "periods", "durations"],
)
def test_kinds_of_time(daily, clean, convert):
    data = daily.assign(time=convert(daily.time))
    before = data.copy()
    res = fit(data)
    assert_allclose(answers(res, data.time[[20, 21, 150]].tolist()), answers(clean, [20, 21, 150]), atol=1e-8)
    assert len(res.predict()) == 100 and len(res.transition_band(data.time[190])) == 36
    assert "Transition probabilities" in str(res.summary()) and len(res.plot().lines) == 2
    pd.testing.assert_frame_equal(data, before)


def test_bandwidths_of_dates(daily):
    model = InhomogeneousMarkov.from_formula(
        "state ~ time", daily.assign(time=START + 7 * daily.time * DAY), time_unit="week"
    )
    res = model.fit(28 * DAY, {"time": "70D"})
    assert (res.bandwidth, res.pair_bandwidth, res.clock) == (4, 10, "discrete")


def test_the_default_grid_of_dates_does_not_depend_on_the_unit(daily):
    data = daily.assign(time=START + daily.time * DAY)
    assert fit(data, time_unit="year").predict().time.equals(fit(data).predict().time)


def test_time_may_run_backwards_in_a_transform(daily, clean):
    res = fit(daily.assign(age=500 - daily.time), "state ~ I(-age)")
    assert_allclose(answers(res, [480, 479, 350]), answers(clean, [20, 21, 150]), atol=1e-8)
    assert_allclose(res.predict().age.iloc[[0, -1]], [500, 301])


def test_blank_and_repeated_rows_are_counted(daily, clean):
    messy = pd.concat([daily, daily[:3], pd.DataFrame({"time": [5.5, None], "state": [None, 1]})]).sample(
        frac=1, random_state=0
    )
    res = fit(messy)
    assert res.nobs == 200 and res.states == [0, 1]
    assert_allclose(answers(res, [20, 21, 150]), answers(clean, [20, 21, 150]))
    text = " ".join(str(res.summary()).split())
    assert "exact duplicates: 3" in text and "missing state: 1" in text and "missing time: 1" in text


def test_strata_are_fitted_apart():
    data = naive.sticky(200, subjects=2, whole=True, seed=2).assign(site=lambda d: np.array(["a", "b"])[d.id])
    res = InhomogeneousMarkov.from_formula("state ~ time + site", data).fit(30, 40)
    alone = [InhomogeneousMarkov.from_formula("state ~ time", rows).fit(30, 40) for _, rows in data.groupby("site")]
    assert_allclose(res.state_probabilities([50, 90]).xs("b", level="site"), alone[1].state_probabilities([50, 90]))
    assert_allclose(res.predict({"time": [50, 90], "site": ["b", "a"]}).estimate[2:], alone[0].predict(90).estimate)
    assert_allclose(res.transition_matrix(50, 52, at={"site": "b"}), alone[1].transition_matrix(50, 52), atol=1e-6)
    assert res.gof_test().statistic == pytest.approx(sum(part.gof_test().statistic for part in alone))
    assert res.transition_band(50, [60]).site.tolist() == ["a"] * 4 + ["b"] * 4
    assert set(res.predict({"site": "a"}).site) == set(res.simulate([1, 2], at={"site": "a"}).site) == {"a"}
    with pytest.raises(DataError, match="Pick one"):
        res.transition_matrix(50, 52)
    with pytest.raises(DataError, match="'c' is not a known value"):
        res.predict({"time": 50, "site": "c"})


@pytest.mark.filterwarnings("ignore:Seen only at the end")
def test_spells_as_dates_with_a_final_instant():
    spells = pd.DataFrame({"id": np.repeat(range(40), 2), "state": ["alive", "dead"] * 40})
    death = START + np.repeat(np.random.default_rng(3).integers(1, 300, 40), 2) * DAY
    spells["start"], spells["stop"] = pd.Series(death).mask(spells.state == "alive", START), death
    res = InhomogeneousMarkov.from_formula("state ~ start", spells, "id", end="stop").fit(pair_bandwidth=50)
    matrix = res.transition_matrix(START, START + 150 * DAY)
    assert matrix.loc["alive", "alive"] == pytest.approx((death > START + 150 * DAY).mean(), abs=0.06)
    assert matrix.loc["dead", "dead"] == 1 and res.clock == "continuous"


def test_pauses_between_spells_are_announced():
    spells = {"time": [0, 5, 10], "end": [4, 9, 14], "state": [0, 1, 0]}
    with pytest.warns(ReliabilityWarning, match="ends are inclusive"):
        fit(spells, end="end")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("state ~ 1", {}, "needs the time"),
        ("state ~ time + stop", {}, "only the time can be numeric"),
        ("state ~ I(time - stop)", {}, "one column"),
        ("state ~ I(time // 2)", {}, "the same at two"),
        ("id ~ time", {}, "is constant"),
        ("state ~ id", {}, "two rows for time 0.*subject="),
        ("state ~ time", {"end": "stop"}, "starts before"),
        ("state ~ stop", {"end": "time"}, "starts later"),
        ("state ~ I(time / 3)", {"clock": "discrete"}, "whole steps"),
        ("state ~ time", {"time_unit": 7}, "for dates"),
    ],
)
def test_refused_data(daily, formula, options, message):
    with pytest.raises(DataError, match=message):
        fit(daily.assign(stop=daily.time + 2), formula, **options)


@pytest.mark.parametrize(
    "options",
    [{"bandwidth": 0}, {"pair_bandwidth": -1}, {"link": "probit"}, {"kernel": "box"}, {"ridge": -1}, {"taper": 1}],
)
def test_refused_options(daily, options):
    with pytest.raises(DataError, match=next(iter(options))):
        InhomogeneousMarkov.from_formula("state ~ time", daily).fit(**options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.transition_matrix(5, 3), "forwards"),
        (lambda res: res.transition_matrix(5, 5.5), "whole steps"),
        (lambda res: res.transition_matrix(5, [6, 7]), "one time"),
        (lambda res: res.transition_matrix(5, 6, "exact"), "method"),
        (lambda res: res.transition_matrix(5, 6, at={"site": "a"}), "left out"),
        (lambda res: res.transition_band(5, blocks=3), "method='dual'"),
        (lambda res: res.transition_band(199), "earlier t1"),
        (lambda res: res.generator(5), "discrete"),
        (lambda res: res.conf_int(blocks=0), "blocks"),
        (lambda res: res.conf_int(n_boot=10**10), "GiB"),
        (lambda res: res.conf_band(error_rate=1), "error_rate"),
        (lambda res: res.predict({"day": 3}), "no column 'time'"),
        (lambda res: res.simulate([1, 2], start="wet"), "not a known value"),
    ],
)
def test_refused_requests(clean, call, message):
    with pytest.raises(DataError, match=message):
        call(clean)


def test_far_times_are_nan(clean):
    with pytest.warns(NoDataWarning, match="time = 900"):
        assert clean.conf_band([50, 900]).lower.isna().tolist() == [False, False, True, True]
    for method in ("intensity", "dual"):
        with pytest.warns(NoDataWarning):
            assert clean.transition_band(5, [150, 900], method).upper.isna().tolist() == [False] * 4 + [True] * 4


def test_summary_and_pickle(clean, recwarn):
    text = str(clean.summary())
    assert text == str(clean.summary()) == str(pickle.loads(pickle.dumps(clean)).summary())
    assert all(words in text for words in ("serial dependence", "Pair bandwidth", "chi2", "discrete"))
    assert not recwarn.list


def test_labels_stay_text():
    data = naive.sticky(150, 3, subjects=2, seed=4).assign(state=lambda d: np.array(["<b>", "50%", "$a_b$"])[d.state])
    res = fit(data, "state ~ time + C(id)")
    summary = res.summary()
    assert "<b>" not in summary.as_html() and r"50\%" in summary.as_latex()
    assert len(res.plot().figure.axes) == 2
    ax = plt.subplots()[1]
    assert res.plot(ax) is ax and len(ax.lines) == 6


@settings(max_examples=4)
@given(seed=st.integers(0, 1000), scale=st.sampled_from([1e-6, 0.37, 86_400.0]), subjects=st.sampled_from([1, 3]))
def test_order_names_and_units_change_nothing(seed, scale, subjects):
    data, times = naive.sticky(240 // subjects, 3, keep=0.7, subjects=subjects, seed=seed), np.array([2, 2.1, 7])
    other = data.assign(time=(data.time - 40) * scale, state=np.array(["a", "b", "c"])[data.state], id=data.id * 7)
    other = other.sample(frac=1, random_state=seed).rename(columns={"time": "âge du site"})
    first, second = fit(data, subject="id"), fit(other, "state ~ Q('âge du site')", subject="id")
    assert second.bandwidth == pytest.approx(first.bandwidth * scale)
    assert_allclose(answers(second, (times - 40) * scale), answers(first, times), atol=1e-4)


@st.composite
def messy_frames(draw):
    size = draw(st.integers(2, 25))

    def column(values):
        return draw(st.lists(st.sampled_from(values), min_size=size, max_size=size))

    times = draw(st.sampled_from([[*range(12), None], [0.0, 0.3, 1.1, 2.5, 2.6, 7.0, 1e9, np.nan]]))
    frame = pd.DataFrame({"id": column([1, 2, 3]), "time": column(times), "site": column(["a", "a", "b", None])})
    frame["state"] = column(draw(st.sampled_from([[0, 1], ["x", " y", "z", None]])))
    frame["end"] = frame.time + np.array(column([0, 0.1, 1]))
    return frame


@settings(max_examples=30)
@given(
    frame=messy_frames(),
    formula=st.sampled_from(["state ~ time", "state ~ time + site"]),
    subject=st.sampled_from([None, "id"]),
    end=st.sampled_from([None, None, "end"]),
    link=st.sampled_from(["identity", "log", "logit"]),
    kernel=st.sampled_from(["gaussian", "epanechnikov"]),
)
def test_small_messy_frames_give_valid_results_or_a_data_error(frame, formula, subject, end, link, kernel):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MarkovWarning)
        try:
            model = InhomogeneousMarkov.from_formula(formula, frame, subject, end=end, duplicates="first")
        except DataError:
            return
        res = model.fit(link=link, kernel=kernel)
        tables = [res.conf_band([0, 2, 7], n_boot=20), res.transition_band(1, [2, 7])]
        tables.append(res.transition_band(1, [2, 7], "dual", n_boot=20))
        pvalue = res.gof_test().pvalue
        assert "Observations" in str(res.summary()) or end
    assert np.isnan(pvalue) or 0 <= pvalue <= 1
    for table in tables:
        known = table[table.estimate.notna()]
        assert (
            np.diff([0 * known.lower, known.lower, known.estimate, known.upper, 0 * known.upper + 1], axis=0) >= 0
        ).all()
        assert_allclose(known.estimate.to_numpy().reshape(-1, len(res.states)).sum(axis=1), 1)


def test_the_results_know_their_model():
    model = InhomogeneousMarkov.from_formula("state ~ time", naive.sticky(60, 2, keep=0.7, seed=0))
    res = model.fit()
    assert res.model is model
    assert res.formula == "state ~ time"


def test_half_steps_are_not_whole_however_large_the_times():
    time = 2.0**50 + 1.5 * np.arange(40)
    data = pd.DataFrame({"time": time, "state": np.arange(40) // 3 % 2})
    assert InhomogeneousMarkov.from_formula("state ~ time", data).clock == "continuous"
