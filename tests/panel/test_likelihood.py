import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pymarkovnp as mnp
from pymarkovnp.estimate._local import RIDGE
from tests.panel.naive import MOVES, from_counts, frozen_panel, model, pairs


def test_one_step_data_give_frequencies_and_wilson_intervals():
    counts = np.array([[50, 8, 2], [5, 30, 0], [1, 9, 20]])
    fit = model("state ~ 1", from_counts(counts)).fit()
    assert_allclose(fit.transition_matrix(), counts / counts.sum(axis=1, keepdims=True), atol=1e-12)
    assert fit.llf == pytest.approx(np.sum(counts * np.log(np.maximum(counts, 1e-9) / counts.sum(axis=1)[:, None])))
    wilson = [stats.binomtest(int(k), int(row.sum())).proportion_ci(method="wilson") for row in counts for k in row]
    assert_allclose(fit.conf_int()[["lower", "upper"]], wilson, atol=1e-6)


def test_two_states_in_closed_form():
    data = from_counts(np.array([[82, 18], [18, 82]]), 2)
    assert_allclose(model("state ~ 1", data).fit().transition_matrix(), [[0.9, 0.1], [0.1, 0.9]], atol=1e-7)
    rate = -np.log(0.64) / 4
    assert_allclose(model("state ~ 1", data, clock="continuous").fit().generator().iloc[0], [-rate, rate], rtol=1e-6)


def test_a_chain_that_is_not_diagonally_dominant_is_found():
    truth = np.array([[0.1, 0.9], [0.8, 0.2]])
    parts = [from_counts(np.rint(1000 * np.linalg.matrix_power(truth, gap)).astype(int), gap) for gap in (2, 3)]
    data = pd.concat([parts[0], parts[1].assign(subject=parts[1]["subject"] + 5000)])
    assert_allclose(model("state ~ 1", data).fit().transition_matrix(), truth, atol=1e-5)


@pytest.mark.parametrize("degree", [0, 1])
def test_local_fit_maximises_the_naive_likelihood(degree):
    data = mnp.datasets.simulate_panel(150, 3, seed=2)
    rows, off, bandwidth = pairs(data), ~np.eye(3, dtype=bool), 0.15
    x = (rows["z_c"].to_numpy() - 1.4) / bandwidth
    origin, end, gap = rows["state"].to_numpy() - 1, rows["to"].to_numpy() - 1, rows["gap"].to_numpy(int)

    def matrices(beta, x):
        odds = np.tile(np.eye(3), (len(x), 1, 1))
        odds[:, off] = np.exp(beta[:6] + degree * x[:, None] * beta[6:])
        return odds / odds.sum(axis=2, keepdims=True)

    def loss(beta):
        step, row = matrices(beta, x), np.eye(3)[origin]
        for k in range(gap.max()):
            row = np.where((k < gap)[:, None], np.einsum("na,nab->nb", row, step), row)
        return -np.exp(-(x**2) / 2) @ np.log(row[np.arange(len(x)), end]) + RIDGE * beta[6:] @ beta[6:] / 2

    best = optimize.minimize(loss, np.repeat([-4.0, 0], 6), method="BFGS", options={"gtol": 1e-6}).x
    fit = model("state ~ z_c", data).fit(bandwidth=bandwidth, degree=degree)
    assert_allclose(fit.transition_matrix([1.4]), matrices(best, np.zeros(1))[0], atol=1e-5)


def test_llf_of_a_smooth_fit_is_close_to_the_sum_over_exact_fits():
    data = mnp.datasets.simulate_panel(120, 3, seed=3)
    fit, rows = model("state ~ z_c", data).fit(bandwidth=0.2, degree=1), pairs(data)
    steps = fit.transition_matrix(rows["z_c"].to_numpy()).to_numpy().reshape(-1, 3, 3)
    chances = [
        np.linalg.matrix_power(p, int(r.gap))[r.state - 1, r.to - 1]
        for p, r in zip(steps, rows.itertuples(), strict=True)
    ]
    assert fit.llf == pytest.approx(np.log(chances).sum(), rel=5e-3)


def test_cross_validation_follows_a_curve_and_smooths_noise_away():
    from validation._panel_designs import curved, curved_matrix

    fit = model("state ~ x + noise", curved(6000, np.random.default_rng(0))).fit()
    assert fit.bandwidth["x"] < 0.25 < 1 < fit.bandwidth["noise"]
    x = np.array([0.1, 0.5, 0.9])
    assert_allclose(fit.transition_matrix({"x": x, "noise": 0}), curved_matrix(x).reshape(-1, 3), atol=0.04)


def test_weights_act_as_copies_and_their_scale_does_not_matter():
    data = frozen_panel().assign(w=lambda frame: 1 + frame["subject"] % 2)
    copies = pd.concat([data, data[data["w"] == 2].assign(subject=lambda frame: -frame["subject"])])
    weighted, copied = (
        model("state ~ 1", data, allowed=MOVES, weights="w").fit(),
        model("state ~ 1", copies, allowed=MOVES).fit(),
    )
    assert_allclose(weighted.generator(), copied.generator(), rtol=1e-6)
    assert weighted.llf == pytest.approx(copied.llf)
    scaled = model("state ~ 1", data, allowed=MOVES, weights=data["w"] * 1e4).fit()
    assert_allclose(scaled.conf_int()["upper"], weighted.conf_int()["upper"], rtol=1e-6)
    assert scaled.gof_test().statistic == pytest.approx(weighted.gof_test().statistic)
    with pytest.raises(mnp.DataError, match="weight changes"):
        model("state ~ 1", data, allowed=MOVES, weights=1 + data["time"])


def test_intervals_widen_when_a_subjects_visits_repeat_one_another():
    path = pd.DataFrame({"time": np.arange(12), "state": [0, 1] * 6})
    movers = [path.assign(subject=k) for k in range(20)]
    stayers = [path.assign(subject=20 + k, state=k % 2) for k in range(40)]
    interval = model("state ~ 1", pd.concat(movers + stayers)).fit().conf_int().iloc[1]
    low, high = stats.binomtest(120, 340).proportion_ci(method="wilson")
    assert interval["upper"] - interval["lower"] > 2 * (high - low)


@settings(max_examples=5)
@given(st.integers(0, 10**6), st.sampled_from([365.25, 1e-3, 3.15e7]), st.sampled_from([1000.0, 1e-4]))
def test_order_names_and_units_change_nothing(seed, time_scale, x_scale):
    data = frozen_panel().query("subject <= 200")
    names = dict(zip([1, 2, 3, 4], np.random.default_rng(seed).permutation(["a", "b", "c", "d"]).tolist(), strict=True))
    other = data.assign(time=data["time"] * time_scale, x=data["x"] * x_scale, state=data["state"].map(names))
    other = other.assign(subject="id" + (other["subject"] * 7919 % 1009).astype(str)).sample(frac=1, random_state=seed)
    one = model("state ~ x", data, allowed=MOVES, exact_entry=4).fit()
    two = model("state ~ x", other, allowed=[(names[a], names[b]) for a, b in MOVES], exact_entry=names[4]).fit()
    assert two.bandwidth["x"] == pytest.approx(one.bandwidth["x"] * x_scale)
    first = one.conf_int([0.3], horizon=2).replace({"from_state": names, "to_state": names})
    first, second = first.sort_values(["from_state", "to_state"]), two.conf_int([0.3 * x_scale], horizon=2 * time_scale)
    assert_allclose(second[["estimate", "lower", "upper"]], first[["estimate", "lower", "upper"]], atol=1e-5)
    assert two.gof_test().statistic == pytest.approx(one.gof_test().statistic, rel=1e-4)


@given(st.integers(0, 10**6), st.sampled_from([3, 5]), st.integers(20, 500), st.sampled_from([1, 2.5, 40]))
@settings(max_examples=8)
@pytest.mark.filterwarnings("ignore::pymarkovnp.MarkovWarning")
def test_small_samples_give_valid_matrices_within_their_intervals(seed, size, count, horizon):
    fit = model(
        "state ~ z_c",
        mnp.datasets.simulate_panel(count, size, seed=seed),
        clock="continuous" if horizon % 1 else "auto",
    ).fit()
    frame = fit.conf_int([1.5], horizon=horizon)
    assert_allclose(frame.groupby("from_state")["estimate"].sum(), 1, atol=1e-12)
    assert frame.eval("0 <= lower <= estimate <= upper <= 1").all()


@pytest.mark.parametrize("clock", ["discrete", "continuous"])
def test_one_gap_of_a_billion(clock):
    data = from_counts(np.array([[90, 10], [20, 80]]))
    far = pd.concat([data, pd.DataFrame({"subject": -1, "time": [0, 10**9], "state": [0, 1]})])
    fit = model("state ~ 1", far, clock=clock).fit()

    def loss(p):  # so long a gap is a draw from the stationary distribution
        return -np.log([1 - p[0], p[0], p[1], 1 - p[1], p[0] / p.sum()]) @ [90, 10, 20, 80, 1]

    best = optimize.minimize(loss, [0.1, 0.2], method="Nelder-Mead", options={"xatol": 1e-10, "fatol": 1e-13})
    assert_allclose(fit.transition_matrix().to_numpy()[[0, 1], [1, 0]], best.x, rtol=1e-5)


def test_surviving_a_gap_of_a_billion_is_not_ignored():
    data = pd.concat(
        [from_counts(np.array([[90, 10], [0, 0]])), pd.DataFrame({"subject": -1, "time": [0, 10**9], "state": 0})]
    )
    fit = model("state ~ 1", data, absorbing=1).fit()
    assert fit.transition_matrix().iloc[0, 1] == pytest.approx(10 / (10**9 + 100), rel=1e-4)


def test_unix_seconds_give_the_same_chain_as_days(visits):
    days = model("state ~ 1", visits, clock="continuous").fit().transition_matrix(horizon=30)
    seconds = visits.assign(time=1_700_000_000 + 86_400 * visits["time"])
    assert_allclose(model("state ~ 1", seconds).fit().transition_matrix(horizon=30 * 86_400), days, atol=1e-6)


def test_many_states_one_step_apart():
    state = np.random.default_rng(0).integers(200, size=30_000)
    fit = model("state ~ 1", pd.DataFrame({"subject": 1, "time": np.arange(len(state)), "state": state})).fit()
    assert_allclose(fit.transition_matrix(), pd.crosstab(state[:-1], state[1:], normalize="index"), atol=1e-9)
    assert fit.conf_int().eval("0 <= lower <= estimate < upper < 0.2").all()
    assert "first 100 of 39,800 rows" in str(fit.summary())


def test_cross_validation_is_not_drawn_to_stretches_without_an_exact_entry():
    rng = np.random.default_rng(0)
    bandwidths = []
    for _ in range(8):
        death = rng.exponential(12, 300)
        ends = pd.DataFrame({"subject": range(300), "time": death.clip(max=1), "state": 1 * (death < 1)})
        data = pd.concat([ends.assign(time=0.0, state=0), ends]).assign(x=np.tile(rng.random(300), 2))
        bandwidths.append(model("state ~ x", data, exact_entry=1).fit().bandwidth["x"])
    assert np.median(bandwidths) > 0.5


def test_overdispersed_counts_stay_at_the_diagonally_dominant_root():
    from pymarkovnp.estimate._constant import fit_counts

    fit = model("state ~ z_c + C(z_d)", mnp.datasets.simulate_panel(20_000, seed=0)).fit(bandwidth=0.05, degree=0)
    smoother = fit._surface.smoothers[0]
    cells, counts = smoother.counts(np.array([[1.0875]]))
    once, copied = (fit_counts(smoother.chain, cells, counts * copies) for copies in (1, 55))
    assert copied.converged.all()
    assert_allclose(copied.theta, once.theta, atol=1e-4)
