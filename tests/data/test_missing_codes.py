"""Missing values that other programs write as numbers, text or objects."""

import numpy as np
import pandas as pd
import pytest

import pymarkovnp as mnp
from pymarkovnp.data._missing import far_out_codes
from tests.data.models import SERIES, build, clean_frame, follow

AGES = np.arange(20.0, 81)


@pytest.mark.parametrize("kind", ["panel", *SERIES])
def test_a_far_out_code_gets_a_warning_whose_remedy_works(kind):
    frame = clean_frame()
    frame.loc[[7, 90], "x"] = -999
    with pytest.warns(mnp.ReliabilityWarning, match="'x' holds -999") as caught:
        build(kind, frame)
    assert follow(caught[0].message, frame).isna().sum() == 2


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
