"""The blockwise bootstrap against the chain's exact moments, and the intervals made from it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymarkovnp as mnp
from pymarkovnp import InhomogeneousMarkov, ReliabilityWarning
from pymarkovnp.models.inhomogeneous._bootstrap import (
    Resampling,
    Slots,
    block_starts,
    dual_curves,
    replicates,
    state_curves,
)
from tests.inhomogeneous import naive

pytestmark = pytest.mark.filterwarnings("ignore:Percentile bands")


@pytest.fixture(scope="module")
def fossil():
    return InhomogeneousMarkov.from_formula("present ~ time", mnp.datasets.fossil_record()).fit(0.8, 1.6)


@pytest.mark.parametrize("error_rate", [0.0, 0.1])
def test_replicates_follow_the_papers_six_blocks(fossil, error_rate):
    sample, smoother = fossil._fit.samples[0], fossil._fit.smoother
    options = Resampling(20_000, 6, error_rate, np.random.default_rng(0), percentile=True)
    starts = block_starts(sample, smoother, options)
    assert_allclose(starts, sample.time[14::14])
    present = np.concatenate(list(replicates(sample, Slots.of(sample, smoother), starts, options)))[:, 1]
    state, laws = sample.state, [np.array([1.0, 0.0])]
    pairs = pd.DataFrame({"block": np.arange(82) // 14, "now": state[:-1], "next": state[1:]})
    tables = [pd.crosstab(rows.now, rows.next, normalize="index").to_numpy() for _, rows in pairs.groupby("block")]
    for block in pairs.block:
        laws.append(laws[-1] @ tables[block])
    assert_allclose(present.mean(axis=0), np.array(laws) @ [error_rate, 1 - error_rate], atol=0.015)
    if error_rate == 0:
        assert (present[:, 31] * present[:, 32]).mean() == pytest.approx(laws[31][1] * tables[2][1, 1], abs=0.015)


@pytest.mark.parametrize("link", ["identity", "logit"])
@pytest.mark.parametrize("subjects", [1, 5])
def test_replicates_get_the_same_estimators_as_the_data(link, subjects):
    data = naive.sticky(200 // subjects, 3, subjects=subjects, seed=1)
    fit = InhomogeneousMarkov.from_formula("state ~ time", data, "id").fit(1.5, 2.0, link, ridge=0.01, taper=0.1)._fit
    sample, times = fit.samples[0], np.array([4.0, 8.0])
    slots = Slots.of(sample, fit.smoother, by_subject=True)
    assert_allclose(
        state_curves(slots.counts, slots, times, fit.smoother, sample.seen)[0], fit.states(0, times), atol=1e-8
    )
    dual = dual_curves(slots.counts, slots, 1.0, times, fit.smoother, fit.dual_smoother, sample.seen)[0]
    assert_allclose(dual, fit.transitions(0, 1.0, times, "dual"), atol=1e-8)


def test_blocks_by_number_or_by_time(fossil):
    starts = mnp.datasets.fossil_record().time[14::14]
    by_number, by_time = (fossil.conf_int([-7, -5], blocks=blocks, percentile=True) for blocks in (6, starts))
    pd.testing.assert_frame_equal(by_number, by_time)
    assert not by_number.equals(fossil.conf_int([-7, -5], blocks=2, percentile=True))


def test_percentiles_warn_and_nest(fossil):
    with pytest.warns(ReliabilityWarning, match="less often"):
        wide, narrow = (
            fossil.transition_band(-7.9, [-6, -4], "dual", a, percentile=True, blocks=6) for a in (0.05, 0.3)
        )
    assert (np.diff([wide.lower, narrow.lower, narrow.upper, wide.upper], axis=0) > 0).all()


def test_bands_hold_intervals_and_errors_widen_them(fossil):
    band, interval, doubted = fossil.conf_band(), fossil.conf_int(), fossil.conf_int(error_rate=0.2)
    assert (np.diff([band.lower, interval.lower, band.estimate, interval.upper, band.upper], axis=0) >= 0).all()
    assert (doubted.lower <= interval.lower).all() and (doubted.upper >= interval.upper).all()
    assert_allclose(band.lower[::2], 1 - band.upper[1::2], atol=1e-12)
    assert band.equals(fossil.conf_band()) and not band.equals(fossil.conf_band(seed=1))


def test_errors_pull_a_rare_state_towards_a_half():
    data = {"time": range(20_000), "state": np.random.default_rng(4).random(20_000) < 0.1}
    res = InhomogeneousMarkov.from_formula("state ~ time", data).fit(5000)
    plain, doubted = (res.conf_int(10_000, n_boot=100, error_rate=rate).iloc[1] for rate in (0, 0.2))
    assert doubted.upper - plain.upper == pytest.approx(0.2 * (0.9 - 0.1), abs=0.01)
    assert doubted.lower == plain.lower


def test_persistence_widens_intervals_by_the_long_run_factor():
    """Keeping the state with probability 0.8 multiplies the variance by (1 + 0.8) / (1 - 0.8)."""
    widths = []
    for keep in (0.0, 0.8):
        res = InhomogeneousMarkov.from_formula("state ~ time", naive.sticky(20_000, keep=keep, whole=True)).fit(3000)
        interval = res.conf_int([8000, 10_000, 12_000], n_boot=1000)
        widths.append((interval.upper - interval.lower).mean())
    assert widths[1] / widths[0] == pytest.approx(3, rel=0.12)


def test_separate_surveys_get_wilsons_interval():
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"id": range(600), "time": np.repeat([0, 1, 2], 200), "state": rng.random(600) < 0.3})
    res = InhomogeneousMarkov.from_formula("state ~ time", data, "id").fit(0.5, kernel="epanechnikov")
    expected = stats.binomtest(int(data.state[200:400].sum()), 200).proportion_ci(method="wilson")
    assert_allclose(res.conf_int(1, n_boot=4000).iloc[1][["lower", "upper"]].tolist(), expected, atol=0.003)


def test_many_subjects_need_not_share_one_chain():
    """Each subject tosses a coin of its own, so 60 subjects carry little more than 60 observations."""
    rng = np.random.default_rng(3)
    chances = np.tile([0.15, 0.85], 30)
    data = mnp.grid(id=range(60), time=range(100)).astype(int)
    data["state"] = rng.random(len(data)) < chances[data.id]
    interval = InhomogeneousMarkov.from_formula("state ~ time", data, "id").fit(30).conf_int(50).iloc[1]
    assert interval.upper - interval.lower == pytest.approx(2 * 1.96 * 0.35 / np.sqrt(60), rel=0.12)


def test_few_changes_warn():
    res = InhomogeneousMarkov.from_formula("state ~ time", {"time": range(60), "state": np.arange(60) // 20 % 2}).fit()
    with pytest.warns(ReliabilityWarning, match="only 2 changes"):
        res.conf_int()
