"""Against msm and mgcv: frozen outputs everywhere, and msm's own cav data where R is present."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from tests.additive.naive import FROZEN, classical, frozen_outputs, limits, model, one_step
from tests.panel import naive as panel
from tests.panel.naive import MOVES

FORWARD = [(1, 2), (1, 4), (2, 3), (2, 4), (3, 4)]
ERRORS = [(1, 2), (2, 1), (2, 3), (3, 2)]
ALIVE = {99: [1, 2, 3]}


def assert_as_likely(fit, theirs):
    """msm stops a little early, so its −2 log L may be a few hundredths higher."""
    assert -0.05 < -2 * fit.llf - theirs < 1e-3


def censor_survivors(data):
    is_last = ~data["subject"].duplicated(keep="last")
    return data.assign(state=data["state"].mask(is_last & (data["state"] < 4), 99))


def test_frozen_log_linear_fit():
    msm = panel.frozen_outputs()["linear"]
    fit = classical("state ~ x", panel.frozen_panel(), allowed=MOVES, exact_entry=4)
    assert -2 * fit.llf == pytest.approx(msm["minus2loglik"], abs=1e-4)
    assert_allclose(fit.rate_ratios()["estimate"], msm["ratios"], rtol=1e-3)
    assert fit.aic == pytest.approx(msm["minus2loglik"] + 2 * 14, abs=1e-3)
    assert fit.bic == pytest.approx(msm["minus2loglik"] + np.log(fit.nobs) * 14, abs=1e-3)


def test_frozen_censored_fit():
    msm = frozen_outputs()["censored"]
    rows = censor_survivors(panel.frozen_panel().query("subject <= 150"))
    fit = classical("state ~ 1", rows, allowed=MOVES, exact_entry=4, censored=ALIVE)
    assert -2 * fit.llf == pytest.approx(msm["minus2loglik"], abs=1e-4)
    assert_allclose(fit.generator(), msm["generator"], rtol=2e-3)


def test_frozen_fit_with_errors():
    msm = frozen_outputs()["misread"]
    options = {"allowed": FORWARD, "exact_entry": 4, "misclassified": ERRORS, "verified": "first"}
    fit = classical("state ~ 1", pd.read_csv(FROZEN / "hidden.csv"), by_move={(1, 2): "x"}, **options)
    assert -2 * fit.llf == pytest.approx(msm["minus2loglik"], abs=1e-4)
    assert_allclose(limits(fit.rate_ratios()), msm["ratios"]["x"][:1], rtol=2e-3)
    true, seen = np.transpose(ERRORS) - 1
    theirs = np.array([msm["errors"][key] for key in ("estimates", "L", "U")])[:, true, seen].T
    ours = limits(fit.misclassification())
    assert_allclose(ours[:, 0], theirs[:, 0], atol=1e-4)
    assert_allclose(ours[0], theirs[0], rtol=1e-3)  # only for a lone, clear error do both use the logit's Wald interval


def distance_from_gam(family, curves, grid, gam, shrink):
    """The largest distance of our curve from mgcv's, in its standard errors."""
    if family == "logistic":
        fit = model("state ~ s(x)", one_step(curves[["x"]], curves["moved"]), allowed=[(0, 1)], clock="discrete")
    else:
        spells = one_step(curves[["x"]], curves["event"], curves["spell"])
        fit = model("state ~ s(x)", spells, allowed=[(0, 1)], exact=True)
    rates = fit.fit(shrink=shrink).rates({"x": grid})["estimate"]
    ours = special.logit(rates) if family == "logistic" else np.log(rates)
    return np.max(np.abs(ours - gam["fit"]) / gam["se.fit"])


@pytest.mark.parametrize("family", ["logistic", "poisson"])
@pytest.mark.parametrize(("shrink", "most"), [(False, 0.2), (True, 1.0)])
def test_frozen_gam(family, shrink, most):
    outputs, curves = frozen_outputs(), pd.read_csv(FROZEN / "curves.csv")
    assert distance_from_gam(family, curves, outputs["grid"], outputs[family], shrink) < most


@pytest.mark.r
@pytest.mark.filterwarnings("ignore:s.x. uses nearly all of its 10 functions")
@pytest.mark.parametrize("family", ["logistic", "poisson"])
@pytest.mark.parametrize("shape", [np.sin, np.tanh, lambda x: x / 3], ids=["wave", "step", "line"])
def test_live_gam_on_a_skewed_covariate(family, shape):
    from r_compat._session import call

    rng = np.random.default_rng(3)
    x = rng.gamma(4, 1, 1000) - 4
    life = rng.exponential(np.exp(1 - shape(x)))
    moved = rng.binomial(1, special.expit(shape(x)))
    curves = pd.DataFrame({"x": x, "moved": moved, "event": 1 * (life < 3), "spell": life.clip(max=3)})
    grid = np.quantile(x, np.linspace(0.01, 0.99, 25))
    gam = call(
        """function(curves, grid, logistic) {
            formula <- if (logistic) moved ~ s(x) else event ~ s(x) + offset(log(spell))
            fit <- mgcv::gam(formula, if (logistic) binomial else poisson, curves, method = "REML")
            lapply(predict(fit, data.frame(x = as.vector(grid), spell = 1), se.fit = TRUE), as.vector)
        }""",
        curves=curves,
        grid=grid,
        logistic=family == "logistic",
    )
    assert distance_from_gam(family, curves, grid, gam, shrink=False) < 0.2


@pytest.fixture(scope="module")
def cav():
    import r_compat

    return r_compat.dataset("msm", "cav").rename(columns={"PTNUM": "subject", "years": "time"})


CAV_MODELS = {
    "sex": ("state ~ sex", {}, 3954.797),
    "shared": ("state ~ dage", {"shared": {"dage": [(1, 4), (2, 4), (3, 4)]}}, 3944.316),
    "by_move": ("state ~ 1", {"by_move": {(1, 2): "dage", (1, 4): "sex"}}, 3949.361),
}


@pytest.mark.r
@pytest.mark.filterwarnings("ignore:There is no finite estimate of 'sex. 2→4")
@pytest.mark.parametrize("name", CAV_MODELS)
def test_cav_with_covariates(cav, name):
    formula, options, published = CAV_MODELS[name]
    fit = classical(formula, cav, allowed=MOVES, exact_entry=4, **options)
    assert_as_likely(fit, published)
    for term, ours in fit.rate_ratios().groupby("term"):
        moves = [MOVES.index(move) for move in zip(ours["from_state"], ours["to_state"], strict=True)]
        theirs = np.array(frozen_outputs("cav")[name][term], dtype=float)[moves]
        is_finite = theirs[:, 2] < 1e6
        assert is_finite.sum() >= len(moves) - 1
        assert_allclose(limits(ours)[is_finite], theirs[is_finite], rtol=0.02)


@pytest.mark.r
def test_cav_with_rates_that_change_at_five_years(cav):
    fit = classical("state ~ piecewise(time, [5])", cav, allowed=MOVES, exact_entry=4, advancing="time")
    assert_as_likely(fit, 3919.997)


@pytest.mark.r
def test_cav_years_in_each_state(cav):
    for make in (model, panel.model):
        fit = make("state ~ 1", cav, allowed=MOVES, exact_entry=4).fit()
        years = fit.time_in_states(horizon=[np.inf, 10]).query("from_state == 1 and state < 4")
        assert_allclose(years["estimate"], [8.817, 2.230, 1.747, 5.603, 1.172, 0.717], rtol=0.002)


@pytest.mark.r
def test_cav_with_censored_survivors(cav):
    fit = classical("state ~ 1", censor_survivors(cav), allowed=MOVES, exact_entry=4, censored=ALIVE)
    assert_as_likely(fit, 3566.721)


@pytest.mark.r
def test_cav_with_errors(cav):
    from r_compat._session import call

    options = {"allowed": FORWARD, "exact_entry": 4, "misclassified": ERRORS}
    assert_as_likely(classical("state ~ 1", cav, initial=1, **options), 3951.829)
    fit = classical("state ~ 1", cav, verified="firstobs", **options)
    assert_as_likely(fit, 3933.738)
    chances = fit.misclassification()["estimate"]
    assert_allclose(chances, [0.0269, 0.1749, 0.0632, 0.1151], atol=2e-4)
    errors = np.zeros((4, 4))
    errors[tuple(np.transpose(ERRORS) - 1)] = chances

    # msm 1.7's decoder does not use the dates of deaths, so only survivors can be compared. Nor does it hold a path to
    # its first row, and so gives 18 of their rows a less likely state. A verified copy of that row prevents this.
    rows = cav[cav.groupby("subject")["state"].transform("max") < 4]
    copies = rows.query("firstobs == 1").assign(time=-0.01)
    rows = pd.concat([copies, rows]).sort_values(["subject", "time"], ignore_index=True)
    msm = call(
        """function(rows, q, e) {
            fit <- msm::msm(state ~ time, subject = subject, data = rows, qmatrix = q, ematrix = e,
                            obstrue = firstobs, fixedpars = TRUE)
            as.list(msm::viterbi.msm(fit))[c("fitted", "pstate")]
        }""",
        rows=rows[["subject", "time", "state", "firstobs"]],
        q=fit.generator().to_numpy(),
        e=errors,
    )
    hidden = fit.hidden_states(rows)
    assert_array_equal(hidden["likeliest"], msm["fitted"])
    assert_allclose(hidden[[1, 2, 3, 4]], msm["pstate"], atol=1e-9)
