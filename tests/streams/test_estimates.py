"""A stream gives the batch model's answers, and the recursion those of the paper's equations."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import pymarkovnp as mnp
from pymarkovnp.models.stream._schedule import recursion_factor
from tests.streams.naive import AT, assert_same, batch, panel, pieces, recursion, root_estimate, stream

VISITS = panel()
BY_TIME = VISITS.sort_values("t", kind="stable")
BATCH = batch(VISITS)


@pytest.mark.parametrize("method", ["likelihood", "root"])
@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov", "uniform"])
def test_chunks_by_time_give_the_batch_estimate(method, kernel):
    online = stream(kernel=kernel).update(pieces(BY_TIME, 97))
    assert_same(online.fit(method), batch(VISITS, method=method, kernel=kernel))


@given(st.lists(st.integers(0, len(VISITS)), max_size=6), st.integers(0, 99))
def test_any_split_and_any_order_within_chunks(cuts, seed):
    online, ends = stream(), [0, *sorted(cuts), len(VISITS)]
    for start, end in zip(ends, ends[1:], strict=False):  # noqa: RUF007
        online.update(BY_TIME.iloc[start:end].sample(frac=1, random_state=seed))
    results = online.fit()
    assert_same(results, BATCH)
    assert online.n_subjects == VISITS["id"].nunique()
    np.testing.assert_allclose(results.transition_matrix(horizon=3).sum(axis=1), 1)


@given(st.permutations(range(5)), st.booleans(), st.integers(1, 4))
def test_any_merge_order_of_shards_by_subject_or_by_period(order, by_period, half):
    shard = VISITS["t"].clip(upper=9) // 2 if by_period else VISITS["id"] % 5
    parts = [stream().update(VISITS[shard == k]) for k in order]
    left, right = (functools.reduce(mnp.OnlinePanelMarkov.merge, side) for side in (parts[:half], parts[half:]))
    assert_same(left.merge(right).fit(), BATCH)
    assert (left.nobs, left.n_subjects, left.n_rows) == (BATCH.nobs, VISITS["id"].nunique(), len(VISITS))


def test_a_stream_goes_on_after_a_merge_and_after_a_fit():
    online = stream().update(VISITS[VISITS["t"].between(3, 5)]).merge(stream().update(VISITS[VISITS["t"] < 3]))
    early = online.fit()
    before = early.predict()
    assert_same(online.update(VISITS[VISITS["t"] > 5]).fit(), BATCH)
    pd.testing.assert_frame_equal(early.predict(), before)


def test_whole_paths_keep_nothing_for_each_subject():
    online = stream(whole_paths=True).update(chunk for _, chunk in VISITS.groupby(VISITS["id"] // 100))
    assert_same(online.fit(), BATCH)
    size = len(pickle.dumps(online))
    for k in range(1, 6):
        online.update(VISITS.assign(id=VISITS["id"] + 1000 * k))
    assert online.nobs == 6 * BATCH.nobs
    assert len(pickle.dumps(online)) < size + 20 + 5 * 8  # a fingerprint for each chunk


def test_two_numeric_terms_that_change_within_subjects_and_weights():
    frame = BY_TIME.assign(age=BY_TIME["t"] + 20.0 + BY_TIME["id"] % 7, w=1.0 + BY_TIME["id"] % 3)
    formula, at, widths = (
        "state ~ x + np.log(age)",
        mnp.grid(x=[0.3, 0.6], age=[24, 28]),
        {"x": 0.3, "np.log(age)": 0.1},
    )
    online = stream(formula, at, widths, weights="w").update(pieces(frame, 200))
    assert_same(online.fit(), batch(frame, formula, widths, weights="w"), at)


@pytest.mark.parametrize("method", ["likelihood", "root"])
@pytest.mark.parametrize(("formula", "at"), [("state ~ 1", None), ("state ~ group", {"group": ["b", "a"]})])
def test_without_smoothing_the_likelihood_and_the_test_are_the_batch_ones(formula, at, method):
    results = stream(formula, at, "auto").update(pieces(BY_TIME, 300)).fit(method)
    whole = batch(VISITS, formula, method=method)
    assert_same(results, whole, at)
    assert results.llf == pytest.approx(whole.llf, rel=1e-10)
    assert results.gof_test().statistic == pytest.approx(whole.gof_test().statistic, rel=1e-3)
    assert results.gof_test().df == whole.gof_test().df


def test_real_gaps_are_rounded_to_the_resolution_with_exact_entries():
    frame = VISITS[VISITS.groupby("id")["state"].transform(lambda s: (s == 2).cumsum().shift(fill_value=0)) == 0]
    frame = frame.assign(t=frame["t"] * 0.25).sort_values("t")
    jittered = frame.assign(t=frame["t"] + np.random.default_rng(0).uniform(-0.03, 0.03, len(frame)))
    results = stream(resolution=0.25, exact_entry=2).update(pieces(jittered, 100)).fit()
    assert results.clock == "continuous"
    assert_same(results, batch(frame, exact_entry=2))
    with pytest.raises(mnp.DataError, match=r"no whole number.*resolution="):
        stream().update(jittered)
    with pytest.warns(mnp.ReliabilityWarning, match="finer resolution"):
        stream(resolution=1, absorbing=2).update(jittered).fit()


def test_strata_that_at_leaves_out_are_counted_and_reported():
    at = {"x": 0.5, "group": "b"}
    results = stream(at=at).update(pieces(BY_TIME, 50)).fit()
    assert_same(results, BATCH, at)
    left_out = (VISITS[VISITS["group"] == "a"].groupby("id").size() - 1).sum()
    assert f"{left_out} transitions are in strata that at leaves out" in str(results.summary())


@pytest.mark.parametrize(("decay", "power"), [(None, None), (0.3, 0.15)])
def test_the_recursion_equals_its_transcription(decay, power):
    frame = panel(600, seed=1).sort_values("t", kind="stable")  # so that every subject comes back
    online = stream(bandwidth=0.9, schedule="recursive", decay=decay, weight_power=power).update(pieces(frame, 211))
    top = recursion(frame, 0.5, "b", lambda m: 0.9 * m ** -(decay or 0.2), lambda m: m ** (power or 0))
    found = online.fit("root", gaps=(1, 3), regularization="diagonal").transition_matrix({"x": 0.5, "group": "b"})
    np.testing.assert_allclose(found, root_estimate(top), atol=1e-11)

    def loss(odds):
        matrix = np.eye(3)
        matrix[~np.eye(3, dtype=bool)] = np.exp(odds)
        matrix /= matrix.sum(axis=1, keepdims=True)
        return -sum(np.sum(top[g] * np.log(np.linalg.matrix_power(matrix, g))) for g in (1, 2, 3)), matrix

    best = optimize.minimize(lambda odds: loss(odds)[0], np.full(6, -2.0), tol=1e-10).x
    np.testing.assert_allclose(online.fit().transition_matrix({"x": 0.5, "group": "b"}), loss(best)[1], atol=1e-5)


def test_the_automatic_recursion_follows_the_running_deviation():
    frame = panel(600, seed=1)
    firsts = frame.groupby("id")["x"].first().to_numpy()

    def deviation(m):
        return firsts[:m].std() if m > 1 else AT["x"].std(ddof=0)

    top = recursion(frame, 0.5, "a", lambda m: 2 * 0.3**0.2 * deviation(m) * m**-0.2, deviation)
    for size in (173, len(frame)):
        results = stream(bandwidth="auto").update(pieces(frame, size)).fit("root", (1, 3), "diagonal")
        np.testing.assert_allclose(results.transition_matrix({"x": 0.5, "group": "a"}), root_estimate(top), atol=1e-11)


def test_a_bandwidth_for_each_batch():
    frame = panel(600, seed=1)
    chunks = [chunk for _, chunk in frame.groupby(frame["id"] // 200)]
    online = stream(bandwidth=0.9, schedule="batch", weight_power=0.1)
    online.update(chunks[0]).update(chunks[1], bandwidth=0.5).update(chunks[2])
    widths, ends = [0.9 * 200**-0.2, 0.5, 0.9 * 600**-0.2], [200, 400, 600]
    top = recursion(frame, 0.2, "a", lambda m: widths[(m - 1) // 200], lambda m: ends[(m - 1) // 200] ** 0.1)
    found = online.fit("root", (1, 3), "diagonal").transition_matrix({"x": 0.2, "group": "a"})
    np.testing.assert_allclose(found, root_estimate(top), atol=1e-11)


def test_one_batch_has_the_intervals_of_its_fixed_bandwidth():
    results = stream(schedule="batch").update(VISITS, bandwidth=0.3).fit()
    assert results.bandwidth == pytest.approx({"x": 0.3})
    pd.testing.assert_frame_equal(results.conf_int(), stream().update(VISITS).fit().conf_int(), atol=1e-8)


@pytest.mark.parametrize(("terms", "power"), [(1, 0), (1, 0.2), (3, 0.3)])
def test_the_recursion_factor_minimises_the_risk_of_remark_6(terms, power):
    m = np.arange(1.0, 10**6)
    weight, shrink = m**power / np.sum(m**power), m ** (-1 / (terms + 4))

    def best(widths):
        bias, variance = weight @ widths**2, weight**2 @ widths**-terms
        return optimize.minimize_scalar(lambda c: np.log(c**4 * bias**2 + variance / c**terms), bounds=(0.1, 9)).x

    at_once = optimize.minimize_scalar(lambda c: c**4 + c**-terms, bounds=(0.1, 9)).x
    assert best(shrink) / at_once == pytest.approx(recursion_factor(terms, power), rel=1e-3)


def test_the_automatic_bandwidth_follows_the_units():
    frame, at = VISITS.assign(x=1e6 + 1e3 * VISITS["x"]), AT.assign(x=1e6 + 1e3 * AT["x"])
    one, other = stream(bandwidth="auto").update(VISITS).fit(), stream(at=at, bandwidth="auto").update(frame).fit()
    assert other.bandwidth["x"] == pytest.approx(1e3 * one.bandwidth["x"])
    columns = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(one.conf_band()[columns], other.conf_band()[columns], atol=1e-6)
    assert one.gof_test().statistic == pytest.approx(other.gof_test().statistic, rel=1e-5)


def test_intervals_are_those_of_a_local_quadratic_regression():
    """With two states and gaps of one step, the corrected estimate is a weighted least-squares intercept."""
    rng = np.random.default_rng(0)
    x, start = rng.random(40_000), rng.integers(2, size=40_000)
    moved = rng.random(len(x)) < 0.15 + (x - 0.5) ** 2
    frame = pd.DataFrame({"id": np.tile(range(len(x)), 2), "t": np.repeat([0, 1], len(x)), "x": np.tile(x, 2)})
    frame["state"] = np.concatenate([start, start ^ moved])
    row = stream("state ~ x", [0.5], 0.15, [0, 1]).update(frame).fit().conf_int().iloc[1]
    u, y = x[start == 0] - 0.5, moved[start == 0]
    design = np.vander(u, 3, increasing=True)
    weighted = design.T * stats.norm.pdf(u / 0.15)
    equivalent = np.linalg.solve(weighted @ design, weighted)[0]
    half = 1.96 * np.sqrt(row["estimate"] * (1 - row["estimate"]) * equivalent @ equivalent)
    assert row["lower"] == pytest.approx(equivalent @ y - half, abs=0.05 * half)
    assert row["upper"] == pytest.approx(max(equivalent @ y + half, row["estimate"]), abs=0.05 * half)


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
def test_bands_and_contrasts_are_close_to_those_from_the_rows(kernel):
    frame, at, h = panel(2500, seed=2), {"x": np.linspace(0.1, 0.9, 17)}, 0.08 if kernel == "gaussian" else 0.2
    results, whole = (
        stream("state ~ x", at, h, kernel=kernel).update(frame).fit(),
        batch(frame, "state ~ x", h, kernel=kernel),
    )
    for make in (lambda fit: fit.conf_band(at), lambda fit: fit.contrast({"x": 0.5}, {"x": 0.55}).table):
        one, other = make(results), make(whole)
        assert np.mean((one["upper"] - one["lower"]) / (other["upper"] - other["lower"])) == pytest.approx(1, abs=0.05)


def test_the_test_finds_a_chain_that_does_not_fit_its_gaps():
    frame = panel(1500, seed=3)
    assert stream(bandwidth="auto").update(frame).fit().gof_test().pvalue > 0.01
    stretched = frame.assign(t=(frame.groupby("id")["t"].diff().fillna(0) ** 3).groupby(frame["id"]).cumsum())
    assert stream(bandwidth="auto").update(stretched).fit().gof_test().pvalue < 1e-6
