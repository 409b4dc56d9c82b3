import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import pymarkovnp as mnp
from tests.panel.naive import MOVES, from_counts, frozen_panel, model

POINT = {"z_c": 1.5, "z_d": 1}


def test_horizons_are_powers_and_the_generator_is_the_logarithm(smooth):
    step = smooth.transition_matrix(POINT).to_numpy()
    assert_allclose(smooth.transition_matrix(POINT, horizon=7), np.linalg.matrix_power(step, 7), atol=1e-13)
    assert_allclose(smooth.transition_matrix(POINT, horizon=0), np.eye(3))
    assert_allclose(smooth.generator(POINT), linalg.logm(step), atol=1e-12)
    assert_allclose(smooth.transition_matrix(POINT, horizon=1.5), linalg.fractional_matrix_power(step, 1.5), atol=1e-12)
    with pytest.raises(mnp.DataError, match="horizon=-1"):
        smooth.predict(POINT, horizon=-1)


def test_frames_are_tidy_and_bands_hold_intervals(smooth):
    at = mnp.grid(z_c=[1.2, 1.5, 1.8], z_d=[0, 1])
    interval, band = smooth.conf_int(at), smooth.conf_band(at)
    assert list(band.columns) == ["z_c", "z_d", "from_state", "to_state", "estimate", "lower", "upper"]
    assert_allclose(smooth.predict(at)["estimate"], smooth.transition_matrix(at).to_numpy().ravel())
    assert (band["lower"] <= interval["lower"]).all()
    assert (band["upper"] >= interval["upper"]).all()
    assert (band["upper"] - band["lower"] > interval["upper"] - interval["lower"]).all()
    assert band.equals(smooth.conf_band(at))
    assert (smooth.conf_int(at, alpha=0.5)["upper"] <= interval["upper"]).all()


def test_a_point_far_from_the_data_is_nan(smooth):
    with pytest.warns(mnp.NoDataWarning, match="z_c=40"):
        frame = smooth.conf_band({"z_c": [1.5, 40], "z_d": 1})
    assert frame[["estimate", "lower", "upper"]].isna().to_numpy().tolist() == [[False] * 3] * 9 + [[True] * 3] * 9


def test_derived_quantities_of_two_states():
    fit = model("state ~ 1", from_counts(np.array([[90, 10], [30, 70]]))).fit()
    assert_allclose(fit.stationary_distribution()["estimate"], [0.75, 0.25])
    assert_allclose(fit.sojourn_times()["estimate"], [10, 10 / 3])
    assert_allclose(fit.first_passage_times()["estimate"], [0, 10, 10 / 3, 0])
    interval = fit.stationary_distribution().iloc[0]
    error = np.sqrt(0.3**2 * 0.09 / 100 + 0.1**2 * 0.21 / 100) / 0.4**2
    assert interval["upper"] - interval["lower"] == pytest.approx(2 * 1.96 * error, rel=0.05)
    with pytest.raises(mnp.DataError, match="no absorbing state"):
        fit.absorption_probabilities()


def test_two_absorbing_states():
    counts = np.array([[0, 0, 0, 0], [30, 40, 30, 0], [0, 30, 40, 30], [0, 0, 0, 0]])
    fit = model("state ~ 1", from_counts(counts), absorbing=[0, 3]).fit()
    frame = fit.absorption_probabilities()
    assert_allclose(frame["estimate"], [1, 0, 2 / 3, 1 / 3, 1 / 3, 2 / 3, 0, 1])  # the gambler's ruin
    assert (frame["lower"] < frame["upper"]).tolist() == [False] * 2 + [True] * 4 + [False] * 2
    assert fit.first_passage_times(to=0)["estimate"].tolist() == [0, np.inf, np.inf, np.inf]
    assert_allclose(fit.first_passage_times(to=[0, 3])["estimate"], [0, 10 / 3, 10 / 3, 0])
    with pytest.raises(mnp.DataError, match=r"\{0\} and \{3\}"):
        fit.stationary_distribution()


def test_a_chain_that_only_the_estimate_splits_has_no_stationary_law():
    fit = model("state ~ 1", from_counts(np.array([[9, 0], [0, 9]]))).fit()
    with pytest.warns(mnp.ReliabilityWarning, match="no single stationary"):
        assert fit.stationary_distribution()["estimate"].isna().all()


def test_periodic_chain():
    fit = model("state ~ 1", pd.DataFrame({"subject": 1, "time": np.arange(30), "state": [0, 1, 2] * 10})).fit()
    assert fit.transition_matrix().to_numpy().tolist() == [[0, 1, 0], [0, 0, 1], [1, 0, 0]]
    assert_allclose(fit.stationary_distribution()["estimate"], 1 / 3)
    assert "periodic" in str(fit.summary())


def test_states_seen_only_first_only_last_or_never():
    data = from_counts(np.array([[0, 9, 1], [0, 5, 5], [0, 0, 0]]))
    with pytest.warns(mnp.MarkovWarning) as caught:
        fit = model("state ~ 1", data, states=[0, 1, 2, 3]).fit()
        matrix = fit.transition_matrix().to_numpy()
    assert any("taken to be absorbing" in str(warning.message) for warning in caught)
    assert_allclose(matrix, [[0, 0.9, 0.1, 0], [0, 0.5, 0.5, 0], [0, 0, 1, 0], [np.nan] * 4], atol=1e-12)
    text = " ".join(str(fit.summary()).split())
    assert "only at a subject's first visit" in text
    assert "Only one subject made the move 0 to 2" in text


def test_forbidden_moves_name_the_subject_and_time():
    data = pd.DataFrame({"subject": "ann", "time": [0, 2, 3], "state": ["a", "c", "a"]})
    with pytest.raises(mnp.DataError, match="'c' to 'a' for subject 'ann' at time 3, but 'c' is absorbing"):
        model("state ~ 1", data, absorbing="c")
    with pytest.raises(mnp.DataError, match="takes 2 steps"):
        model("state ~ 1", data, states=list("abc"), allowed=[("a", "b"), ("b", "a"), ("b", "c"), ("c", "b")])


def test_contrast_of_strata_is_newcombes_interval():
    from statsmodels.stats.proportion import confint_proportions_2indep

    one, two = from_counts(np.array([[80, 20], [30, 70]])), from_counts(np.array([[60, 40], [30, 70]]))
    data = pd.concat([one.assign(arm="a"), two.assign(arm="b", subject=two["subject"] + 500)])
    contrast = model("state ~ arm", data).fit().contrast({"arm": "a"}, {"arm": "b"})
    newcombe = confint_proportions_2indep(20, 100, 40, 100, method="newcomb")
    assert_allclose(contrast.table.iloc[1][["estimate", "lower", "upper"]], [-0.2, *newcombe], atol=1e-6)
    assert (contrast.test.statistic, contrast.test.df) == (pytest.approx(0.2**2 / (0.21 * 0.02), rel=1e-5), 2)
    assert "P(arm=a) - P(arm=b)" in str(contrast.summary())


def test_simulation_refits_to_its_source_and_stops_at_death():
    fit = model("state ~ 1", frozen_panel(), allowed=MOVES, exact_entry=4).fit()
    paths = fit.simulate(6000, times=[0, 1, 2.5, 4], start=2, seed=0)
    assert (paths.groupby("subject")["state"].shift() != 4).all()
    assert not paths.loc[paths["state"] == 4, "time"].isin([1, 2.5, 4]).any()
    interval = model("state ~ 1", paths, allowed=MOVES, exact_entry=4).fit().rates(alpha=1e-3)
    assert fit.rates()["estimate"].between(interval["lower"], interval["upper"]).all()
    assert fit.simulate(seed=1).equals(fit.simulate(seed=1))


def test_simulation_at_the_observed_visits(smooth, visits):
    paths = smooth.simulate(seed=0)
    pd.testing.assert_frame_equal(paths.drop(columns="state"), visits.drop(columns="state"))
    assert_allclose(model("state ~ 1", paths).state_table(), model("state ~ 1", visits).state_table(), rtol=0.35)


def test_summary_and_plots(smooth):
    import matplotlib.pyplot as plt

    text = str(smooth.summary())
    assert text == str(smooth.summary())
    assert all(part in text for part in ("discrete", "cross-validation", "lower", "chi2 = ", f"{smooth.nobs:,}"))
    assert [len(ax.lines) for ax in smooth.plot().figure.axes] == [2] * 6
    ax = plt.subplots()[1]
    assert smooth.plot(ax, from_state=1, to_state=2) is ax
    assert len(ax.collections) == 2
    assert len(smooth.plot_prevalence().lines) == 6
