"""The likelihood of whole paths, against a sum over every path of true states."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pymarkovnp as mnp
from tests.additive.naive import ILLNESS, classical, law, limits, linear_law, misread, model, path_chances, study

CONFUSION = np.array([[0.92, 0.08, 0], [0.12, 0.88, 0], [0, 0, 1]])
MEANING = {1: [1], 2: [2], 3: [3], 99: [1, 2]}
BREAK = 4
LATE = f"piecewise(time, [{BREAK}])[T.from {BREAK}]"


def mixed_rows(continuous):
    """Rows of every kind: seen, verified, censored and exactly timed, with dated deaths."""
    rng = np.random.default_rng(8)
    rows = study(250, seed=8).groupby("subject").head(5)
    rows = misread(rows, CONFUSION, rng).assign(checked=rng.random(len(rows)) < 0.5, time=2 * rows["time"])
    rows["state"] = rows["state"].mask(rows["checked"], rows["truth"])
    rows["state"] = rows["state"].mask((rng.random(len(rows)) < 0.15) & (rows["state"] < 3), 99)
    rows["dated"] = rng.random(len(rows)) < 0.25
    if not continuous:
        rows["time"] = np.ceil(rows["time"].diff().clip(lower=0).fillna(0)).groupby(rows["subject"]).cumsum()
    return rows


@pytest.fixture(scope="module", params=["continuous", "discrete"])
def mixed(request):
    rows = mixed_rows(request.param == "continuous")
    options = {"censored": {99: [1, 2]}, "misclassified": [(1, 2), (2, 1)], "verified": "checked", "exact": "dated"}
    formula = f"state ~ x + piecewise(time, [{BREAK}])"
    with pytest.MonkeyPatch.context() as patch:  # so that the subjects are split among several parts
        patch.setattr("pymarkovnp.models.additive._likelihoods._NUMBERS_IN_A_PART", 40_000)
        return rows, model(
            formula, rows, allowed=ILLNESS, exact_entry=3, clock=request.param, advancing="time", **options
        ).fit()


def every_path(fit, rows):
    """The chance of each of one subject's paths, from the fit's published coefficients."""
    params, continuous = fit.params, fit.clock == "continuous"
    errors = {(a, b): params[f"misclassified: {a} as {b}"] for a, b in [(1, 2), (2, 1)]}
    ill_at_first = special.expit(params["initial: 2"])

    def law_at(time):
        return linear_law(params, {"x": rows["x"].iloc[0], LATE: time >= BREAK}, continuous=continuous)

    initial = [1 - ill_at_first, ill_at_first, 0]
    return path_chances(rows, law_at, [BREAK], law(errors, 3, continuous=False), initial, MEANING, continuous)


@pytest.mark.filterwarnings("ignore:Some exactly timed rows start or end", "ignore:The data cannot tell errors")
class TestEveryKindOfRow:
    def test_the_likelihood_and_the_hidden_states(self, mixed):
        rows, fit = mixed
        scores, hidden = fit.log_score(rows), fit.hidden_states()
        assert scores.sum() == pytest.approx(fit.llf)
        for subject, own in rows[rows["subject"] % 5 == 0].groupby("subject"):
            by_path = every_path(fit, own)
            paths, chances = np.array(list(by_path)), np.array(list(by_path.values()))
            assert scores[subject] == pytest.approx(np.log(chances.sum()), abs=1e-8)
            by_state = np.tensordot(chances, np.eye(3)[paths], 1) / chances.sum()
            assert_allclose(hidden.loc[own.index, [1, 2, 3]], by_state, atol=1e-8)
            assert list(hidden.loc[own.index, "likeliest"]) == list(paths[chances.argmax()] + 1)

    def test_the_derivatives_equal_differences(self, mixed):
        inner = mixed[1]._surface.fit
        point = inner.top.coefficients + np.random.default_rng(0).normal(0, 0.2, len(inner.top.coefficients))
        steps = 1e-5 * np.eye(len(point))
        llf = inner.likelihood.evaluate
        differences = [(llf(point + step).llf - llf(point - step).llf) / 2e-5 for step in steps]
        assert_allclose(llf(point).score, differences, atol=1e-5)
        assert_allclose(inner.likelihood.unit_scores(point).sum(axis=0), differences, atol=1e-5)

    def test_new_rows_are_decoded_in_their_own_order(self, mixed):
        rows, fit = mixed
        some = rows[rows["subject"] < 20].sample(frac=1, random_state=0)
        pd.testing.assert_frame_equal(fit.hidden_states(some), fit.hidden_states().loc[some.index])


def test_exact_times_give_events_over_exposure():
    rows = study(200, seed=9, dated=[1, 2, 3])
    following = rows.groupby("subject")[["time", "state"]].shift(-1)
    exposure = (following["time"] - rows["time"]).groupby(rows["state"]).sum()
    events = np.array([((rows["state"] == a) & (following["state"] == b)).sum() for a, b in ILLNESS])
    rates = events / exposure[[a for a, _ in ILLNESS]].to_numpy()
    plain = classical("state ~ 1", rows, allowed=ILLNESS, exact=True)
    assert_allclose(plain.rates()["estimate"], rates, rtol=1e-8)
    assert_allclose(plain.bse, events**-0.5, rtol=1e-4)
    assert_allclose(model("state ~ 1", rows, allowed=ILLNESS, exact=True).fit().rates()["estimate"], rates, rtol=1e-8)


def test_the_fast_route_for_exact_times_is_the_forward_pass():
    rows = study(100, seed=9, dated=[1, 2, 3]).assign(size=lambda frame: 1 + frame["subject"] % 3)
    options = {"allowed": ILLNESS, "exact": True, "exact_entry": 3, "advancing": "time", "weights": "size"}
    formula = "state ~ x + s(time) + piecewise(time, [2.5])"
    renamed = rows.assign(state=rows["state"].mask(rows.index == 0, 7))
    fast = model(formula, rows, **options).fit()
    with pytest.warns(mnp.ReliabilityWarning, match="Some exactly timed rows"):
        slow = model(formula, renamed, censored={7: [1]}, **options).fit()
    point = fast._surface.fit.top.coefficients + 0.1
    one, other = fast._surface.fit.likelihood, slow._surface.fit.likelihood
    assert type(one.shares.pieces[0].part) is not type(other.shares.pieces[0].part)
    assert_allclose(one.evaluate(point).information, other.evaluate(point).information, atol=1e-6)
    assert_allclose(one.unit_scores(point), other.unit_scores(point), atol=1e-9)
    assert_allclose(fast.log_score(rows), slow.log_score(renamed), atol=1e-3)
    with pytest.raises(mnp.DataError, match="No path of allowed moves"):
        model("state ~ x", rows, **options | {"allowed": [(1, 2), (2, 1), (2, 3)], "advancing": None}).fit()


def test_a_path_of_ten_thousand_rows():
    rng = np.random.default_rng(10)
    truth = np.cumsum(rng.random(10_000) < 0.05) % 2
    seen = truth ^ (rng.random(10_000) < 0.1)
    rows = pd.DataFrame({"subject": 1, "time": np.arange(10_000), "state": seen})
    fit = model("state ~ 1", rows, clock="discrete", misclassified=[(0, 1), (1, 0)], initial=[0.5, 0.5]).fit()
    assert_allclose(fit.rates()["estimate"], 0.05, atol=0.012)
    assert_allclose(fit.misclassification()["estimate"], 0.1, atol=0.02)
    step = fit.transition_matrix().to_numpy()
    wrong = fit.misclassification()["estimate"].to_numpy()
    support = np.where(seen[:, None] == [0, 1], 1 - wrong, wrong)
    belief, llf = np.full(2, 0.5), 0.0
    for row in support:
        llf += np.log(belief @ row)
        belief = (belief * row / (belief @ row)) @ step
    assert fit.llf == pytest.approx(llf, abs=1e-6)
    assert np.mean(fit.hidden_states()["likeliest"] == truth) > 0.95


def test_a_label_for_one_state_changes_nothing(visits):
    options = {"allowed": ILLNESS, "exact_entry": 3}
    renamed = visits.assign(state=visits["state"].mask((visits["state"] == 2) & (visits.index % 2 == 0), 7))
    by_paths = classical("state ~ x", renamed, censored={7: [2]}, **options)
    by_pairs = classical("state ~ x", visits, **options)
    assert by_paths.llf == pytest.approx(by_pairs.llf, abs=1e-6)
    assert_allclose(limits(by_paths.coef_table()), limits(by_pairs.coef_table()), atol=1e-3)


def test_a_label_for_any_state_is_no_row(visits):
    is_inner = visits["subject"].duplicated() & visits["subject"].duplicated(keep="last") & (visits.index % 3 == 0)
    blank = visits.assign(state=visits["state"].mask(is_inner, 0))
    options = {"allowed": ILLNESS, "exact_entry": 3}
    fit = classical("state ~ x", blank, censored={0: [1, 2, 3]}, **options)
    assert fit.llf == pytest.approx(classical("state ~ x", visits[~is_inner], **options).llf, abs=1e-6)


def test_every_form_of_initial(visits):
    rows = misread(visits[visits["subject"] < 150], CONFUSION, np.random.default_rng(11))
    options = {"allowed": [(1, 2), (1, 3), (2, 3)], "exact_entry": 3, "misclassified": [(1, 2), (2, 1)]}
    forms = [1, {1: 1.0}, [1, 0, 0], pd.Series({2: 0.0, 1: 1.0})]
    llf = [classical("state ~ 1", rows, initial=initial, **options).llf for initial in forms]
    assert np.ptp(llf) < 1e-9
    assert classical("state ~ 1", rows, **options).llf > llf[0] - 1e-3
    as_matrix = options | {"misclassified": CONFUSION}
    assert classical("state ~ 1", rows, initial=1, **as_matrix).llf == pytest.approx(llf[0])
