"""The quick ways that large data and many points take, against the exact ones."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pymarkovnp as mnp
from pymarkovnp.estimate._interpolate import interpolate
from pymarkovnp.estimate._kernels import KERNELS
from pymarkovnp.estimate._local import LocalLikelihood
from pymarkovnp.estimate._weights import CellWeights

pytestmark = pytest.mark.filterwarnings("ignore::pymarkovnp.MarkovWarning")

VISITS = mnp.datasets.simulate_panel(1200, seed=2)
VISITS["other"] = np.random.default_rng(0).normal(size=1201)[VISITS["subject"]]


def fit(formula, data=VISITS, clock="auto", **options):
    return mnp.PanelMarkov.from_formula(formula, data, "subject", "time", clock=clock).fit(**options)


def estimates(results, at, **options):
    return results.predict(at, **options)["estimate"].to_numpy().reshape(len(at), -1)


FUNCTIONS = {
    "smooth": lambda x: np.sin(x.sum(axis=1)) / (1 + x[:, 0] ** 2),
    "kink": lambda x: np.maximum(x[:, 0] - 0.3, 0),
    "jump": lambda x: 1.0 * (x[:, 0] > 0.3),
    "hole": lambda x: np.where(x[:, 0] > 1, np.nan, x[:, 0]),
}


@given(st.sampled_from(sorted(FUNCTIONS)), st.integers(1, 3), st.integers(0, 99), st.booleans())
def test_interpolation_holds_its_tolerance_whatever_the_function(name, dimensions, seed, has_ties):
    points = np.random.default_rng(seed).standard_t(4, (2000, dimensions))
    points[:, -1] = points[:, -1].round(0 if has_ties else 9)
    found = interpolate(lambda x: FUNCTIONS[name](x)[:, None], points, np.ones(dimensions), 1e-5)
    assert_allclose(found[:, 0], FUNCTIONS[name](points), atol=1e-4)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("state ~ z_c", {"bandwidth": 0.04, "degree": 0}),
        ("state ~ z_c + C(z_d)", {"bandwidth": 0.15, "degree": 1, "clock": "continuous"}),
        ("state ~ other", {"bandwidth": 0.5, "kernel": "uniform", "degree": 0}),
        ("state ~ z_c + other", {"bandwidth": {"z_c": 0.3, "other": 3}, "degree": 0}),
        ("state ~ z_c", {"bandwidth": 0.2, "method": "root"}),
    ],
)
def test_predictions_at_every_row_are_those_at_a_few(formula, options):
    results = fit(formula, **options)
    ends = VISITS[["z_c", "other"]].to_numpy().argsort(axis=0)[[0, 9, -9, -1]]
    rows = np.union1d(np.arange(0, len(VISITS), 60), ends)
    assert_allclose(
        estimates(results, VISITS, horizon=5)[rows], estimates(results, VISITS.iloc[rows], horizon=5), atol=1e-4
    )


def test_the_fits_behind_them_do_not_grow_with_the_rows(monkeypatch):
    results = fit("state ~ z_c", bandwidth=0.2)
    counts = []
    exact = LocalLikelihood.fit
    monkeypatch.setattr(LocalLikelihood, "fit", lambda self, at: counts.append(len(at)) or exact(self, at))
    points = pd.DataFrame({"z_c": np.random.default_rng(0).uniform(1, 2, 20_000)})
    found = estimates(results, points)
    assert sum(counts) < 200
    assert_allclose(found.reshape(-1, 3).sum(axis=1), 1)
    assert_array_equal(estimates(results, points[::-1]), found[::-1])


@pytest.mark.parametrize("link", ["identity", "logit"])
def test_state_probabilities_at_every_time_are_those_at_a_few(link):
    rng = np.random.default_rng(1)
    time = np.delete(np.arange(3000.0), slice(2000, 2600))  # with a stretch of no data
    record = pd.DataFrame({"time": time, "state": 1 * (rng.random(len(time)) < 0.4 + 0.6 * np.sin(time / 300))})
    results = mnp.InhomogeneousMarkov.from_formula("state ~ time", record).fit(bandwidth=50, link=link)
    times = np.arange(0, 3000.0, 3)
    assert_allclose(estimates(results, times)[::7], estimates(results, times[::7]), atol=1e-4)


@pytest.mark.parametrize("squared", [False, True])
def test_gaussian_weights_from_moments(squared):
    rng = np.random.default_rng(0)
    x, weight, cell = rng.normal(50, 10, 30_000), rng.random(30_000), rng.integers(6, size=30_000)
    weights = CellWeights(KERNELS["gaussian"], np.array([2.0]), x[:, None], weight, cell, 6, squared)
    points = np.array([3, 20, 49.9, 77])
    direct = [np.bincount(cell, (weight * np.exp(-((x - point) ** 2) / 8)) ** (1 + squared)) for point in points]
    assert weights._series is not None
    assert_allclose(weights.at(points[:, None]), direct, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize(("clock", "degree"), [("continuous", 1), ("continuous", 0), ("discrete", 1), ("discrete", 0)])
def test_rough_fitted_values_give_nearly_the_same_likelihood_and_test(clock, degree, monkeypatch):
    visits = VISITS.assign(time=VISITS["time"] + (clock == "continuous") * np.linspace(0, 300, len(VISITS)) ** 0.5)
    options = {"bandwidth": {"z_c": 0.25, "other": 3}, "degree": degree}
    exact = fit("state ~ z_c + other", visits, clock, **options)
    monkeypatch.setattr("pymarkovnp.estimate._strata._CHEAP_ANCHORS", np.inf)
    llf, statistic = exact.llf, exact.gof_test().statistic
    monkeypatch.setattr("pymarkovnp.estimate._strata._CHEAP_ANCHORS", 0)
    rough = fit("state ~ z_c + other", visits, clock, **options)
    assert rough.llf != llf
    assert rough.llf == pytest.approx(llf, abs=0.5)
    assert rough.gof_test().statistic == pytest.approx(statistic, abs=0.5)


def test_merged_records_give_nearly_the_same_test(monkeypatch):
    visits = VISITS.assign(time=VISITS.groupby("subject").cumcount() ** 2)
    results = fit("state ~ z_c", visits, bandwidth=0.3, degree=0)
    exact = results.gof_test()
    monkeypatch.setattr("pymarkovnp.models.panel._hypotheses._CHEAP_TEST", 0)
    merged = results.gof_test()
    assert 0 < abs(merged.statistic / exact.statistic - 1) < 0.01
    assert merged.df == exact.df
    assert_array_equal(merged.table["observed"], exact.table["observed"])
