import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import pymarkovnp as mnp
from pymarkovnp.datasets._lacour import stationary_law
from pymarkovnp.models.density._longrun import Blocks, memory
from tests.density import naive

X = naive.autoregression(1500)
LAW = stats.norm(0, 1.25)
BASES = ["auto", "trigonometric", "histogram", "polynomial", "wavelet"]


@pytest.fixture(scope="module")
def result():
    return mnp.StationaryDensity(X).fit()


@pytest.mark.parametrize("scale", ["unit", "data"])
@pytest.mark.parametrize("basis", BASES[1:4])
def test_matches_the_transcribed_paper(basis, scale):
    length, t = np.ptp(X), np.linspace(0.003, 0.997, 40)
    factor = length if scale == "data" else 1
    criteria, dimension, estimate = naive.density((X - X.min()) / length, basis, 38, 5 * factor)
    fit = mnp.StationaryDensity(X).fit(basis, penalty=5, penalty_scale=scale, nonnegative=False, max_dimension="paper")
    assert fit.dimension == dimension
    assert_allclose(fit.selection["criterion"] * factor, list(criteria.values()), atol=1e-11)
    assert_allclose(fit.pdf(X.min() + length * t), estimate(t) / length, atol=1e-11)


def test_histogram_is_numpys():
    heights, edges = np.histogram(X, 11, density=True)
    fit = mnp.StationaryDensity(X).fit("histogram", 11)
    assert_allclose(fit.pdf((edges[1:] + edges[:-1]) / 2), heights, atol=1e-12)
    assert_allclose(fit.cdf(edges[1:]), np.cumsum(heights * np.diff(edges)), atol=1e-12)


@pytest.mark.parametrize("basis", BASES)
def test_proper_density_near_the_truth(basis):
    fit = mnp.StationaryDensity(X).fit(basis)
    x = np.linspace(*fit.support, 20001)
    assert fit.pdf(x).min() >= 0
    assert np.trapezoid(fit.pdf(x), x) == pytest.approx(1, abs=3e-4)
    assert np.trapezoid((fit.pdf(x) - LAW.pdf(x)) ** 2, x) < (0.015 if basis == "histogram" else 0.004)
    assert_allclose(fit.cdf(fit.quantile([0, 0.1, 0.5, 1])), [0, 0.1, 0.5, 1], atol=1e-9)
    assert fit.selection["weight"].sum() == pytest.approx(1)
    assert fit.pdf([-np.inf, 50]).tolist() == [0, 0]


def test_narrow_modes_far_apart_are_resolved():
    rng = np.random.default_rng(0)
    fit = mnp.StationaryDensity(rng.normal(size=2000) + 40 * rng.integers(2, size=2000)).fit()
    assert_allclose(fit.pdf([0, 20, 40]), [0.2, 0, 0.2], atol=0.025)


@pytest.mark.filterwarnings("ignore::pymarkovnp.ReliabilityWarning")
def test_rounding_makes_no_spikes():
    fit = mnp.StationaryDensity(np.round(2 * naive.autoregression(20000)) / 2).fit()
    assert_allclose(fit.pdf([0, 0.25, 1.25]), LAW.pdf([0, 0.25, 1.25]), atol=0.02)


def test_long_run_variance_of_an_autoregression():
    blocks = Blocks.of(len(X), 4.0)
    sums = np.column_stack(
        [np.add.reduceat(naive.autoregression(len(X), seed=k), blocks.edges[:-1]) for k in range(60)]
    )
    assert np.square(blocks.mean_and_errors(sums)[1]).mean() * len(X) == pytest.approx(1 / 0.4**2, rel=0.08)
    assert memory(naive.autoregression(50000)) == pytest.approx(1.6 / 0.4, rel=0.15)


def test_repeating_every_value_adds_no_information():
    once, often = (mnp.StationaryDensity(x).fit("trigonometric", 9) for x in (X, np.repeat(X, 8)))
    assert often.selection["penalty"][0] == pytest.approx(once.selection["penalty"][0], rel=0.05)
    widths = [fit.conf_int([-1, 0, 1]).eval("upper - lower").mean() for fit in (once, often)]
    assert 0.8 < widths[1] / widths[0] < 1.5


@given(st.sampled_from(BASES), st.floats(-6, 6), st.floats(-1000, 1000))
def test_units_change_nothing(basis, power, shift):
    unit, x = 10**power, np.array([-1.1, 0.2, 1.7])
    plain, other = (mnp.StationaryDensity(series).fit(basis) for series in (X[:300], unit * (X[:300] + shift)))
    assert_allclose(other.pdf(unit * (x + shift)) * unit, plain.pdf(x), rtol=1e-6)
    assert other.gof_test().pvalue == pytest.approx(plain.gof_test().pvalue, rel=1e-4)


def test_shuffled_rows_and_renamed_subjects_change_nothing():
    frame = pd.DataFrame({"x": X, "t": np.arange(1500), "id": np.arange(1500) // 100})
    other = frame.assign(id=(frame["id"] * 7 % 15).astype(str)).sample(frac=1, random_state=0)
    fits = [mnp.StationaryDensity.from_formula("x ~ 1", f, subject="id", time="t").fit() for f in (frame, other)]
    pd.testing.assert_frame_equal(fits[0].conf_band(), fits[1].conf_band())


def test_band_holds_the_interval_and_the_truth(result):
    interval, band = result.conf_int(), result.conf_band()
    assert list(band) == ["x", "estimate", "lower", "upper"]
    assert (band["lower"] <= interval["lower"]).all() and (interval["upper"] <= band["upper"]).all()
    assert pd.Series(LAW.pdf(band["x"])).between(band["lower"], band["upper"]).all()
    assert (band["upper"] - band["lower"]).max() < 0.25


def test_gof(result):
    assert result.gof_test(LAW).pvalue > 0.01
    assert result.gof_test(stats.norm(0, 1)).pvalue < 1e-4
    assert result.gof_test(stats.norm(100, 1)).pvalue < 1e-10
    assert_allclose(result.gof_test().params, [X.mean(), X.std()])
    skewed = mnp.StationaryDensity(np.exp(X / 2)).fit()
    assert skewed.gof_test().pvalue < 1e-4 < 0.01 < skewed.gof_test(stats.lognorm).pvalue
    with pytest.warns(mnp.ReliabilityWarning, match="needs 30 values"):
        assert np.isnan(mnp.StationaryDensity(X[:20]).fit().gof_test().pvalue)


@pytest.mark.filterwarnings("ignore::pymarkovnp.ReliabilityWarning")
def test_gof_level_under_dependence():
    fits = [mnp.StationaryDensity(naive.autoregression(600, [0.8], k)).fit("histogram", 1) for k in range(200)]
    assert 0.01 <= np.mean([fit.gof_test(stats.norm(0, 1 / 0.6)).pvalue < 0.05 for fit in fits]) <= 0.1


def test_support_that_leaves_data_out():
    fit = mnp.StationaryDensity(X).fit(support=(-1, 9))
    assert_allclose(fit.cdf([-1, 9, 10]), [np.mean(X < -1), 1, 1])
    with pytest.warns(mnp.NoDataWarning):
        assert np.isnan(fit.pdf(-2))
    assert "outside" in str(fit.summary())


def test_strata_and_transforms():
    frame = pd.DataFrame({"v": np.exp(X), "g": np.repeat(["a", "$b_", "few"], [800, 697, 3])})
    with pytest.warns(mnp.ReliabilityWarning, match="g=few"):
        fit = mnp.StationaryDensity.from_formula("np.log(v) ~ g", frame).fit()
    alone = mnp.StationaryDensity(X[:800]).fit()
    assert fit.dimension["g=a"] == alone.dimension
    assert_allclose(fit.pdf([0, 1], {"g": "a"}), alone.pdf([0, 1]))
    assert_allclose(fit.predict({"v": [1, np.e], "g": "a"})["estimate"], alone.pdf([0, 1]))
    assert len(fit.predict({"g": "a"})) == 25
    with pytest.warns(mnp.NoDataWarning):
        assert fit.conf_band().groupby("g")["upper"].count().to_dict() == {"a": 25, "$b_": 25, "few": 0}
    assert "g=$b_" in str(fit.summary())
    assert len(fit.plot().lines) == 2


def test_summary_plot_and_pickle(result):
    assert str(pickle.loads(pickle.dumps(result)).summary()) == str(result.summary())
    assert result.plot().get_xlabel() == "x"


@pytest.mark.parametrize(
    ("x", "message"), [(np.maximum(X, 0), "equals 0 in"), (np.append(X, 1e6), "Narrow it with support=")]
)
def test_doubtful_data_are_named(x, message):
    with pytest.warns(mnp.ReliabilityWarning, match=message):
        mnp.StationaryDensity(x).fit()


@pytest.mark.parametrize(
    "arguments",
    [
        {"basis": "spline"},
        {"dimension": 0},
        {"dimension": 10**9},
        {"dimension": 7, "basis": "polynomial"},
        {"dimension": 12, "basis": "wavelet"},
        {"penalty": -1},
        {"penalty_scale": "log"},
        {"support": (1, 0)},
        {"support": (50, 60)},
        {"max_dimension": "all"},
    ],
)
def test_bad_arguments(arguments):
    with pytest.raises(mnp.DataError, match=next(iter(arguments))):
        mnp.StationaryDensity(X).fit(**arguments)


def test_bad_requests(result):
    with pytest.raises(mnp.DataError, match="TransitionDensity"):
        mnp.StationaryDensity.from_formula("x ~ lag(x)", pd.DataFrame({"x": X}))
    for request in (
        lambda: result.pdf("a"),
        lambda: result.quantile(2),
        lambda: result.predict({"z": 1}),
        lambda: result.predict([]),
        lambda: result.gof_test(stats.poisson(2)),
        lambda: result.gof_test(stats.norm(0, -1)),
    ):
        with pytest.raises(mnp.DataError):
            request()


@pytest.mark.parametrize("law", ["gamma", "exponential", "gaussian", "beta", "cauchy"])
def test_metropolis_chains_keep_their_law(law):
    rng = np.random.default_rng(0)
    starts = stationary_law(law).rvs(600, random_state=rng)
    ends = [mnp.datasets.simulate_lacour(40, law, start=start, seed=rng)["x"].iloc[-1] for start in starts]
    assert stats.kstest(ends, stationary_law(law).cdf).pvalue > 0.001
    assert np.mean(ends == starts) < 0.01
