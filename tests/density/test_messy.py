"""Small, tied, gappy and wild frames give valid results or a DataError."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymarkovnp as mnp

pytestmark = pytest.mark.filterwarnings("ignore::pymarkovnp.MarkovWarning")


@st.composite
def frames(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    n = draw(st.sampled_from([40, 12, 150, 15, 5]))
    series = [
        rng.standard_cauchy(n),
        rng.integers(3, size=n),
        np.arange(n),
        np.arange(n) % 2,
        np.arange(n) == n // 2,
        np.maximum(rng.normal(size=n), 0.5),
        np.exp(8 * rng.normal(size=n)),
        1e9 + rng.normal(size=n).cumsum(),
        np.repeat(rng.normal(size=n), 7)[:n],
    ]
    x = pd.Series(series[draw(st.integers(0, len(series) - 1))].astype(float))
    x[rng.random(n) < draw(st.sampled_from([0, 0.1]))] = np.nan
    return pd.DataFrame({"x": x.astype(draw(st.sampled_from([float, object, "Float64"]))), "g": rng.random(n) < 0.3})


def check(fit):
    band = fit.conf_band()
    known = band.dropna()
    assert len(known) == band["estimate"].count()
    assert np.isfinite(known["upper"]).all()
    assert ((known["lower"] >= 0) & known["estimate"].between(known["lower"], known["upper"])).all()
    assert not fit.gof_test().pvalue < 0
    assert "Rows given" in str(fit.summary())


@settings(max_examples=40)
@given(frames(), st.sampled_from(["1", "g"]), st.sampled_from(["auto", "trigonometric", "polynomial", "wavelet"]))
def test_stationary(frame, right, basis):
    before = frame.copy()
    try:
        fit = mnp.StationaryDensity.from_formula(f"x ~ {right}", frame).fit(basis)
    except mnp.DataError:
        return
    check(fit)
    pd.testing.assert_frame_equal(frame, before)


@settings(max_examples=40)
@given(frames(), st.sampled_from(["", "+ g", "+ lag(x, 2)"]), st.sampled_from(["auto", "kernel", "quotient"]))
def test_transition(frame, more, method):
    try:
        fit = mnp.TransitionDensity.from_formula(f"x ~ lag(x) {more}", frame).fit(method)
    except mnp.DataError:
        return
    check(fit)
    assert not np.isinf(fit.simulate(20, fit.predict().iloc[:1, :-2], seed=0)).any()
