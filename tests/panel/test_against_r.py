"""The likelihood against msm: frozen outputs everywhere, and msm's own cav data where R is present."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymarkovnp as mnp
from tests.panel.naive import MOVES, frozen_outputs, frozen_panel, model


@pytest.mark.parametrize(("name", "exact_entry"), [("plain", None), ("exact", [4])])
def test_frozen_msm_fit(name, exact_entry):
    msm, fit = frozen_outputs()[name], model("state ~ 1", frozen_panel(), allowed=MOVES, exact_entry=exact_entry).fit()
    assert -2 * fit.llf == pytest.approx(msm["minus2loglik"], abs=1e-5)
    assert_allclose(fit.generator(), msm["generator"], rtol=1e-3)
    assert_allclose(fit.transition_matrix(horizon=2), msm["two_years"], rtol=1e-3, atol=1e-15)
    assert_allclose(fit.sojourn_times()["estimate"][:3], np.array(msm["sojourn"])[:, 0], rtol=1e-3)
    assert_allclose(fit.sojourn_times()[["lower", "upper"]][:3], np.array(msm["sojourn"])[:, 1:], rtol=0.02)
    assert_allclose(fit.first_passage_times(to=4)["estimate"], msm["passage"], rtol=1e-3)
    prevalence = fit.prevalence([0, 2, 5])
    for column in ("observed", "expected"):
        theirs = np.array(msm["prevalence"][column.title()])[:, :4]
        assert_allclose(prevalence[column].to_numpy().reshape(3, 4), theirs, rtol=1e-3, atol=1e-9)


def test_frozen_msm_log_linear_fit():
    msm = frozen_outputs()["linear"]
    fit = model("state ~ x", frozen_panel(), allowed=MOVES, exact_entry=4).fit(bandwidth=np.inf, degree=1)
    assert -2 * fit.llf == pytest.approx(msm["minus2loglik"], abs=1e-4)
    assert_allclose(fit.rate_ratios()["estimate"], msm["ratios"], rtol=1e-3)
    assert "Rate ratios" in str(fit.summary())


@pytest.fixture(scope="module")
def cav():
    import r_compat

    return r_compat.dataset("msm", "cav").rename(columns={"PTNUM": "subject", "years": "time"})


@pytest.mark.r
def test_cav_without_starting_values(cav):
    fit = model("state ~ 1", cav, allowed=MOVES).fit()
    assert -2 * fit.llf == pytest.approx(3986.087, abs=1e-3)
    assert_allclose(fit.rates()["estimate"], [0.12608, 0.04865, 0.23789, 0.30506, 0.07589, 0.15064, 0.33440], rtol=1e-3)


@pytest.mark.r
def test_cav_times_and_their_intervals(cav):
    from r_compat._session import call

    msm = call(
        """function() {
            q <- rbind(c(0, .25, 0, .25), c(.166, 0, .166, .166), c(0, .25, 0, .25), c(0, 0, 0, 0))
            fit <- msm::msm(state ~ years, subject = PTNUM, data = msm::cav, qmatrix = q, deathexact = 4)
            set.seed(1)
            list(sojourn = unname(as.matrix(msm::sojourn.msm(fit)[, c(1, 3, 4)])),
                 passage = unname(t(msm::efpt.msm(fit, tostate = 4, ci = "normal", B = 4000))))
        }"""
    )
    fit = model("state ~ 1", cav, allowed=MOVES, exact_entry=[4]).fit()
    assert -2 * fit.llf == pytest.approx(3968.798, abs=1e-3)
    for ours, theirs in ((fit.sojourn_times()[:3], msm["sojourn"]), (fit.first_passage_times(to=4), msm["passage"])):
        assert_allclose(ours["estimate"], np.asarray(theirs)[:, 0], rtol=1e-3)
        assert_allclose(ours[["lower", "upper"]], np.asarray(theirs)[:, 1:], rtol=0.02)


@pytest.mark.r
def test_cav_with_covariates(cav):
    with pytest.warns(mnp.ReliabilityWarning, match="effect of sex on the move from 2 to 4"):
        linear = model("state ~ dage + sex", cav, allowed=MOVES, exact_entry=[4]).fit(bandwidth=np.inf, degree=1)
    assert -2 * linear.llf <= 3917.421  # msm 1.7 with fnscale = 4000 and reltol = 1e-12
    fit = model("state ~ age + C(sex)", cav, allowed=MOVES).fit()
    assert isinstance(fit.gof_test(), mnp.TestResult)
    assert "chi2 = " in str(fit.summary())
    assert "taken at the start" in " ".join(str(fit.summary()).split())
    assert len(fit.plot().figure.axes) == len(MOVES)
