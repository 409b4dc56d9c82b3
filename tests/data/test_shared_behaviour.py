"""What all six models promise alike."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymarkovnp as mnp
from tests.data.models import ALL, FINITE, build, clean_frame, fit

pytestmark = pytest.mark.filterwarnings("ignore::pymarkovnp.MarkovWarning")
MEASURED = [kind for kind in ALL if kind != "inhomogeneous"]


def test_the_import_is_light():
    heavy = "{'matplotlib', 'rpy2', 'dask', 'statsmodels.api', 'r_compat', 'numba'}"
    code = f"import sys, pymarkovnp as m; [getattr(m, name) for name in m.__all__]; print({heavy} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "set()\n"


@pytest.mark.parametrize("kind", ALL)
def test_common_interface(kind):
    import matplotlib.pyplot as plt
    from statsmodels.iolib.summary import Summary

    results = build(kind, clean_frame()).fit()
    estimate, interval, band = results.predict(), results.conf_int(), results.conf_band()
    assert list(interval.columns) == list(band.columns) == [*estimate.columns, "lower", "upper"]
    assert_allclose(band["estimate"], estimate["estimate"])
    assert (band["upper"] - band["lower"]).mean() >= (interval["upper"] - interval["lower"]).mean() > 0
    assert type(results.gof_test()) is mnp.TestResult
    assert isinstance(results.summary(), Summary)
    assert str(results.summary()) == str(results.summary())
    assert "90%" in str(results.summary(alpha=0.1))
    with pytest.raises(mnp.DataError, match="alpha=5"):
        results.summary(alpha=5)
    ax = plt.subplots()[1]
    assert results.plot(ax=ax) is ax
    assert ax.collections


def test_pickled_results_predict_in_a_new_process(tmp_path):
    shift = 2.0  # noqa: F841 (the formula uses it)
    fits = [fit(kind, clean_frame(), x="center(np.log(x))") for kind in ALL]
    model = mnp.PanelMarkov.from_formula("state ~ standardize(x + shift)", clean_frame(), subject="id", time="t")
    fits.append(model.fit())
    (tmp_path / "fits").write_bytes(pickle.dumps(fits))
    code = "import pickle; pickle.dump([f.predict() for f in pickle.load(open('fits', 'rb'))], open('out', 'wb'))"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    for results, frame in zip(fits, pickle.loads((tmp_path / "out").read_bytes()), strict=True):
        pd.testing.assert_frame_equal(frame, results.predict())


def test_transforms_carry_over_and_interactions_add_nothing():
    frame = clean_frame().assign(log_x=lambda f: np.log(f["x"]), arm=lambda f: f["id"] % 2 == 0)
    direct = fit("panel", frame, x="log_x + arm").predict({"log_x": np.log(6), "arm": True})
    for right in ("center(np.log(x)) * arm", "np.log(x):C(arm)"):
        assert_allclose(fit("panel", frame, x=right).predict({"x": 6, "arm": True})["estimate"], direct["estimate"])


@pytest.mark.parametrize("kind", ALL)
def test_changing_the_frame_later_changes_nothing(kind):
    frame = clean_frame()
    model = build(kind, frame, **({} if kind in FINITE else {"subject": None, "time": None}))
    before = model.fit().predict()
    frame.loc[:, ["t", "state", "x"]] = 0
    pd.testing.assert_frame_equal(model.fit().predict(), before)


@pytest.mark.parametrize("kind", ALL)
def test_labels_stay_text(kind):
    name = "<b>a_b 50% $x^$"
    frame = clean_frame().rename(columns={"x": name}).assign(state=lambda f: f["state"].map({1: name, 2: "_b"}))
    results = fit(kind, frame, x=f"Q({name!r})")
    html, latex = results.summary().as_html(), results.summary().as_latex()
    assert "<b>" not in html
    assert "&lt;b&gt;a_b 50%" in html
    assert r"\textless{}b\textgreater{}a\_b 50\% \$x" in latex
    results.plot().figure.canvas.draw()  # "$x^$" is an error if it is read as mathematics


@pytest.mark.parametrize("kind", MEASURED)
def test_a_column_with_no_interquartile_range(kind):
    frame = clean_frame().assign(x=lambda f: f["x"].where(f.index % 6 == 0, 5.0))
    estimate = build(kind, frame).fit().predict([5.0])["estimate"]
    assert np.isfinite(estimate).all()


@pytest.mark.parametrize("kind", [kind for kind in ALL if kind != "stationary"])
def test_a_point_far_outside_the_data(kind):
    with pytest.warns(mnp.NoDataWarning):
        assert build(kind, clean_frame()).fit().predict([1e4])["estimate"].isna().all()


CELLS = {
    "id": st.sampled_from([1, 1, 1, 2, "a", None]),
    "t": st.integers(0, 40) | st.sampled_from([0.5, None, 1e9]),
    "state": st.sampled_from(["a", "a", "b", "b", " c", None]),
    "x": st.floats(-5, 5).map(lambda x: round(x, 2)) | st.sampled_from([0.0, 1.0, None, 1e6]),
}


@pytest.mark.parametrize("kind", ALL)
@settings(max_examples=30)
@given(
    st.lists(st.fixed_dictionaries(CELLS), min_size=1, max_size=40)
    | st.lists(st.fixed_dictionaries(CELLS), min_size=25, max_size=40)
)
def test_random_frames_give_valid_results_or_a_data_error(kind, rows):
    try:
        results = build(kind, pd.DataFrame(rows), duplicates="last").fit()
        frame = results.conf_int().dropna()
        test = results.gof_test()
    except mnp.DataError as error:
        assert len(str(error)) > 30
        return
    assert np.isfinite(frame["estimate"]).all()
    assert (frame["lower"] <= frame["upper"]).all()
    assert np.isnan(test.pvalue) or 0 <= test.pvalue <= 1
    assert "Rows given" in str(results.summary())
    if kind in FINITE:
        assert frame.eval("0 <= lower <= estimate <= upper <= 1").all()
