"""Missing values that other programs write as numbers, text or objects."""

import io
import sys

import numpy as np
import pandas as pd
import pytest

import pymarkovnp as mnp
from pymarkovnp.data import _missing
from pymarkovnp.data._missing import far_out_codes
from tests.data.models import OF_STATES, SERIES, build, clean_frame, follow, warned

AGES = np.arange(20.0, 81)


@pytest.mark.parametrize("kind", ["panel", "additive", "stream", *SERIES])
def test_a_far_out_code_gets_a_warning_whose_remedy_works(kind):
    frame = clean_frame()
    frame.loc[[7, 90], "x"] = -999
    (message,) = [message for message in warned(kind, frame) if "'x' holds -999" in message]
    assert follow(message, frame).isna().sum() == 2


@pytest.mark.parametrize(
    ("others", "codes"),
    [
        (AGES, [999]),
        (AGES, [-9, 999, 998]),
        (AGES - 50, [-99.9]),
        (AGES, [float(np.float32(-999.9))]),
        (AGES * 1e4, [-999]),
        (AGES, [9.96921e36]),
        (AGES, [-32768]),
        (AGES, [-999, -99]),
        (AGES / 10, [99]),
    ],
)
def test_codes_are_found(others, codes):
    assert sorted(far_out_codes(np.r_[others, np.nan, codes])) == sorted(codes)


@pytest.mark.parametrize(
    "values", [np.r_[AGES, 99], np.arange(-9.0, 10), np.arange(1000.0), [97, 98, 99], [0, 99, 99], [1, 3, 9], [np.nan]]
)
def test_ordinary_values_are_no_codes(values):
    assert far_out_codes(np.array(values, dtype=float)) == []


@pytest.mark.parametrize("column", ["id", "t", "state", "x"])
def test_the_integer_na_of_r(column):
    frame = clean_frame().assign(x=lambda f: (10 * f["x"]).astype(int))
    frame.loc[[7, 90], column] = -(2**31)
    model = build("panel", frame)
    assert (model.nobs, model.states) == (230, [1, 2])


def test_whole_doubles_are_counts_and_seeds():
    results = build("panel", clean_frame(), x="1").fit()
    pd.testing.assert_frame_equal(
        results.simulate(5.0, times=[0, 1], seed=1.0), results.simulate(5, times=[0, 1], seed=1)
    )
    with pytest.raises(mnp.DataError, match=r"seed=1\.5"):
        results.simulate(5, times=[0, 1], seed=1.5)


def test_text_and_logicals_from_r(monkeypatch):
    monkeypatch.setitem(sys.modules, "rpycall", sys)
    frame = clean_frame().assign(arm=lambda f: np.where(f["id"] % 2, "a", "b"), old=lambda f: f["id"] > 4)
    assert warned("panel", frame, x="old") == []  # Python code made this call
    monkeypatch.setattr(_missing, "outside_caller", lambda: (None, 0))
    assert "arrived from R as TRUE" in warned("panel", frame, x="old")[0]
    assert warned("panel", frame, x="arm") == []
    frame.loc[[7, 90], "arm"] = "NA"
    with pytest.warns(mnp.ReliabilityWarning, match="taken for R's NA"):
        assert build("panel", frame, x="arm").nobs == 230


@pytest.mark.parametrize("kind", OF_STATES)
@pytest.mark.parametrize("marker", ["NA", ".", ".b", "nan", "#DIV/0!", pd.io.stata.StataMissingValue(101)])
def test_markers_among_numeric_states(kind, marker):
    frame = clean_frame().astype({"state": object})
    frame.loc[[7, 90], "state"] = marker
    assert build(kind, frame).nobs == build(kind, clean_frame().drop([7, 90])).nobs


def test_a_stata_file_with_its_missing_values_kept():
    frame = clean_frame().astype({"state": float})
    frame.loc[7, "state"] = frame.loc[90, "x"] = np.nan
    file = io.BytesIO()
    frame.to_stata(file)
    file.seek(0)
    model = build("panel", pd.read_stata(file, convert_missing=True))
    assert (model.nobs, model.states) == (230, [1, 2])


def test_a_marker_among_words_stays_with_a_warning():
    frame = clean_frame().assign(state=lambda f: f["state"].map({1: "well", 2: "ill"}))
    frame.loc[[7, 90], "state"] = "NA"
    (message,) = warned("panel", frame)
    assert build("panel", frame.assign(state=follow(message, frame))).states == ["ill", "well"]
    assert warned("panel", frame, states=["ill", "well", "NA"]) == []
    assert warned("panel", clean_frame().assign(region=lambda f: np.where(f["id"] % 2, "NA", "EU")), x="region") == []


def test_a_listed_marker_is_a_state():
    frame = clean_frame().astype({"state": object})
    frame.loc[[7, 90], "state"] = "NA"
    assert build("panel", frame, states=[1, 2, "NA"]).nobs == 232


@pytest.mark.parametrize("kind", ["panel", "inhomogeneous", "additive"])
@pytest.mark.parametrize("code", [9, -9, 99])
def test_a_code_among_the_states(kind, code):
    frame = clean_frame()
    frame.loc[[7, 95], "state"] = code
    (message,) = warned(kind, frame)
    assert follow(message, frame).isna().sum() == 2
    assert warned(kind, frame, states=[1, 2, code]) == []


@pytest.mark.parametrize("kind", OF_STATES)
def test_a_state_called_none(kind):
    frame = clean_frame()
    file = frame.assign(state=frame["state"].map({1: "None", 2: "Mild"}).mask(frame["x"] > 6, "Bad")).to_csv()
    states = ["None", "Mild", "Bad"]
    assert "keep_default_na=False" in " ".join(warned(kind, pd.read_csv(io.StringIO(file)), states=states))
    assert warned(kind, pd.read_csv(io.StringIO(file), keep_default_na=False), states=states) == []


@pytest.mark.parametrize("kind", ["panel", "additive", "stream", "transition"])
@pytest.mark.parametrize("column", ["id", "x"])
def test_only_a_large_loss_gets_a_warning(kind, column):
    frame = clean_frame()
    (message,) = warned(kind, frame.assign(**{column: frame[column].mask(frame["t"] < 10)}))
    assert message.startswith(f"80 of the 240 rows were dropped, chiefly for missing {column}")
    assert warned(kind, frame.assign(**{column: frame[column].mask(frame["t"] < 3)})) == []
    assert warned(kind, frame.reindex(range(400))) == []
