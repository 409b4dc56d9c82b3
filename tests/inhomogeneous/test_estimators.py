"""The paper's estimators against direct minimisation, and the choice of bandwidth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymarkovnp as mnp
from pymarkovnp import InhomogeneousMarkov, ReliabilityWarning
from tests.inhomogeneous import naive

pytestmark = pytest.mark.filterwarnings("ignore:method='dual' cannot see")


def model(data, **options):
    return InhomogeneousMarkov.from_formula("state ~ time", data, **options)


@pytest.fixture(scope="module")
def fossil():
    return InhomogeneousMarkov.from_formula("present ~ time", mnp.datasets.fossil_record())


def test_fossil_record(fossil):
    data = mnp.datasets.fossil_record()
    assert (len(data), data.present.sum()) == (83, 42)
    res = fossil.fit(bandwidth=0.8, pair_bandwidth=1.6)
    expected = [0.1582, 0.5433, 0.5919, 0.5417, 0.5752, 0.5008]
    assert_allclose(res.state_probabilities(np.arange(-8, -2))[1], expected, atol=5e-5)
    curve = res.state_probabilities(np.arange(-800, -184) / 100)[1]
    assert (curve.idxmax(), round(curve.max(), 3)) == (-6.38, 0.611)
    assert_allclose(res.transition_matrix(-7.9, -6.5, "dual")[0], [0.4684, 0.4299], atol=5e-5)


@pytest.mark.parametrize("size", [2, 4])
@pytest.mark.parametrize(("kernel", "ridge"), [("gaussian", 0), ("epanechnikov", 0), ("gaussian", 0.3)])
def test_states_minimise_the_criterion(size, kernel, ridge):
    data, times = naive.sticky(150, size, seed=1), [0.5, 3.3, 6.0, 9.2]
    found = model(data).fit(2.5, kernel=kernel, ridge=ridge).state_probabilities(times)
    time, state = data.time.to_numpy(), data.state.to_numpy()
    expected = [naive.state_fit(time, state, size, t, 2.5, getattr(naive, kernel), ridge) for t in times]
    assert_allclose(found, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("size", [2, 4])
@pytest.mark.parametrize("subjects", [1, 6])
def test_dual_states_minimise_the_double_sum(size, subjects):
    data = naive.sticky(120 // subjects, size, keep=0.2, subjects=subjects, seed=2)
    res = model(data, subject="id").fit(1.5, 2.5)
    for t1, t2 in [(2.0, 7.0), (4.0, 5.0)]:
        expected = naive.dual_fit(
            data.time.to_numpy(), data.state.to_numpy(), size, t1, t2, 1.5, 2.5, data.id.to_numpy()
        )
        assert_allclose(res.transition_matrix(t1, t2, "dual"), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("size", [2, 4])
@pytest.mark.parametrize("link", ["log", "logit"])
def test_links_minimise_the_criterion(size, link):
    data, times = naive.sticky(200, size, seed=3), [1.0, 5.0, 9.0]
    expected = [naive.link_fit(data.time.to_numpy(), data.state.to_numpy(), size, t, 2.0, link) for t in times]
    assert_allclose(model(data).fit(2.0, link=link).state_probabilities(times), expected, rtol=0, atol=1e-7)


def test_long_records_are_summed_exactly():
    data = naive.sticky(60_000, 3, seed=4)
    expected = naive.state_fit(data.time.to_numpy(), data.state.to_numpy(), 3, 3.0, 1.0)
    assert_allclose(model(data).fit(1.0).state_probabilities(3.0).iloc[0], expected, rtol=0, atol=1e-9)


def test_binning_barely_moves_a_link():
    data = naive.sticky(5000, seed=4)
    expected = naive.link_fit(data.time.to_numpy(), data.state.to_numpy(), 2, 3.0, 1.0, "logit")
    assert_allclose(model(data).fit(1.0, link="logit").state_probabilities(3.0).iloc[0], expected, atol=1e-5)


def test_infinite_bandwidth_is_a_straight_line():
    data = naive.sticky(80, seed=5)
    line = np.polyval(np.polyfit(data.time, data.state, 1), [2, 8])
    assert_allclose(model(data).fit(np.inf).state_probabilities([2, 8])[1], line, atol=1e-12)


def test_one_time_in_the_window_gives_its_shares():
    data = naive.sticky(4, subjects=25, whole=True, seed=6)
    res = model(data, subject="id").fit(0.5, 0.5, kernel="epanechnikov")
    assert_allclose(res.state_probabilities([0, 1, 2, 3])[1], data.groupby("time").state.mean(), atol=1e-12)
    wide = data.pivot(index="id", columns="time", values="state")
    assert_allclose(res.transition_matrix(1, 3, "dual"), pd.crosstab(wide[1], wide[3], normalize="index"), atol=1e-12)


def test_taper_rounds_the_corner_and_nothing_else():
    data = pd.DataFrame({"time": np.arange(40) / 4, "state": np.repeat([0, 1], 20)})
    times = np.linspace(0, 9.75, 400)
    cut, round_ = (model(data).fit(2.0, taper=taper).state_probabilities(times)[1].to_numpy() for taper in (0, 0.05))
    assert cut.min() == 0 and cut.max() == 1
    assert np.abs(np.diff(round_, 2)).max() < np.abs(np.diff(cut, 2)).max() / 5
    inner = np.abs(cut - 0.5) < 0.45
    assert_allclose(round_[inner], cut[inner], atol=1e-12)


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
def test_spells_replace_sums_by_integrals(kernel):
    spells = mnp.datasets.simulate_hall_bura(process=2, delta=0.04, observed="spells", n_subjects=2, seed=7)
    res = model(spells, subject="subject", end="end").fit(0.3, 0.4, kernel=kernel)
    # Gauss-Legendre nodes on each spell, cut where the compact kernel around 0.5 has its corners
    nodes, weights = np.polynomial.legendre.leggauss(6)
    rows = []
    for spell in spells.itertuples():
        marks = np.unique(np.clip([spell.time, 0.2, 0.8, spell.end], spell.time, spell.end))
        for low, half in zip(marks, np.diff(marks) / 2, strict=False):
            rows += [
                (low + half * (x + 1), half * w, spell.state, spell.subject)
                for x, w in zip(nodes, weights, strict=True)
            ]
    time, mass, state, subject = map(np.array, zip(*rows, strict=True))
    expected = naive.state_fit(time, state, 2, 0.5, 0.3, getattr(naive, kernel), mass=mass)
    assert_allclose(res.state_probabilities(0.5).iloc[0], expected, rtol=0, atol=1e-9)
    if kernel == "gaussian":
        expected = naive.dual_fit(time, state, 2, 0.3, 0.7, 0.3, 0.4, subject, mass)
        assert_allclose(res.transition_matrix(0.3, 0.7, "dual"), expected, rtol=0, atol=1e-9)


def test_dual_warns_only_of_short_lags(recwarn):
    res = model(naive.sticky(1000, keep=0.9, whole=True, seed=8)).fit()
    res.transition_matrix(100, 600, "dual")
    assert not recwarn.list
    with pytest.warns(ReliabilityWarning, match="method='intensity'"):
        matrix = res.transition_matrix(500, 501, "dual")
    assert_allclose(matrix.iloc[0], matrix.iloc[1], atol=0.02)


def test_cross_validation_does_not_take_persistence_for_trend():
    """Ordinary leave-one-out picks a few steps here, since the nearest neighbours predict best."""
    chosen = []
    for seed in range(7):
        state = np.cumsum(np.random.default_rng(seed).random(3000) < 0.05) % 2
        chosen.append(model(pd.DataFrame({"time": np.arange(3000), "state": state})).fit().bandwidth)
    assert min(chosen) > 50 and np.median(chosen) > 1000


def test_cross_validation_finds_many_seasons():
    time = np.arange(20_000)
    truth = 0.5 + 0.4 * np.sin(2 * np.pi * time / 365)
    res = model(pd.DataFrame({"time": time, "state": np.random.default_rng(9).random(len(time)) < truth})).fit()
    assert 10 < res.bandwidth < 35
    assert np.abs(res.state_probabilities(time[::97])[True] - truth[::97]).mean() < 0.07


def test_a_link_goes_on_improving_once_one_state_is_separated():
    times = [-0.79, -0.79, -0.79, -0.79, -0.67, -0.62, -0.48, -0.33, -0.2, -0.19, -0.16, 0.04, 0.1, 0.13, 0.77, 1.05]
    data = pd.DataFrame({"id": range(16), "time": times, "state": [0, 1, 3, 1, 3, 3, 0, 3, 1, 0, 3, 1, 3, 3, 2, 2]})
    with pytest.warns(ReliabilityWarning, match="separated"):
        found = model(data, subject="id").fit(1.0, 1.0, link="logit").state_probabilities([0.0]).iloc[0]
    rest = data[data.state != 2].replace({"state": {3: 2}})  # state 2 fits its own two rows, and leaves these alone
    expected = naive.link_fit(rest.time.to_numpy(), rest.state.to_numpy(), 3, 0.0, 1.0, "logit")
    assert_allclose(found[[0, 1, 3]], expected, atol=1e-3)
