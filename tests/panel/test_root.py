import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymarkovnp as mnp
from tests.panel.naive import from_counts, model, root_estimate


@pytest.mark.parametrize("regularization", ["weighted", "diagonal"])
@pytest.mark.parametrize("size", [3, 5])
def test_equals_the_paper(size, regularization):
    data = mnp.datasets.simulate_panel(2500, size, seed=size)
    data["w"] = np.sin(data["subject"])
    fit = model("state ~ z_c + w + C(z_d)", data).fit(
        "root", {"z_c": 0.2, "w": 0.9}, gaps=(6, 20), regularization=regularization
    )
    for z_d in (0, 1):

        def kernel(row, z_d=z_d):
            return np.exp(-(((row.z_c - 1.7) / 0.2) ** 2 + ((row.w - 0.1) / 0.9) ** 2) / 2) * (row.z_d == z_d)

        expected = root_estimate(data, size, kernel, range(6, 21), regularization)
        assert_allclose(fit.transition_matrix({"z_c": 1.7, "w": 0.1, "z_d": z_d}), expected, rtol=0, atol=1e-9)


def test_without_covariates_and_with_a_list_of_gaps(visits):
    fit = model("state ~ 1", visits).fit("root", gaps=[9, 12])
    assert_allclose(fit.transition_matrix(), root_estimate(visits, 3, lambda row: 1, [9, 12], "weighted"), atol=1e-9)
    assert fit.gap_diagnostics()["gap"].tolist() == [9, 12]


def test_a_gap_without_a_logarithm_is_left_out_and_reported():
    import pandas as pd

    good, bad = from_counts(np.array([[82, 18], [18, 82]]), 2), from_counts(np.array([[20, 80], [90, 10]]), 3)
    fit = model("state ~ 1", pd.concat([good, bad.assign(subject=bad["subject"] + 1000)])).fit("root")
    assert_allclose(fit.transition_matrix(), [[0.9, 0.1], [0.1, 0.9]], atol=1e-12)
    table = fit.gap_diagnostics()
    assert table[["has_logarithm", "weight"]].to_numpy().tolist() == [[True, 1], [False, 0]]
    assert "1 of 2 gap matrices" in " ".join(str(fit.summary()).split())
    with pytest.warns(mnp.NoLogarithmWarning, match="method='likelihood'"):
        assert model("state ~ 1", bad).fit("root").transition_matrix().isna().all(axis=None)


@pytest.mark.parametrize("regularization", ["weighted", "diagonal", "projection"])
def test_absorbing_rows_and_forbidden_moves_stay_zero(regularization):
    data = from_counts(np.array([[70, 22, 8], [0, 60, 40], [0, 0, 0]]), 2)
    fit = model("state ~ 1", data, allowed=[(0, 1), (1, 2)]).fit("root", regularization=regularization)
    matrix = fit.transition_matrix().to_numpy()
    assert matrix[2].tolist() == [0, 0, 1]
    assert matrix[0, 2] == matrix[1, 0] == 0
    assert matrix[1, 1] == pytest.approx(np.sqrt(0.6))
    assert fit.gap_diagnostics()["adjustment"].item() > 0


def test_refusals(visits):
    with pytest.raises(mnp.DataError, match="discrete clock"):
        model("state ~ 1", visits.assign(time=visits["time"] / 7)).fit("root")
    for options, cause in [({"gaps": (100, 200)}, "none of"), ({"gaps": [1.5]}, "whole"), ({"degree": 1}, "constant")]:
        with pytest.raises(mnp.DataError, match=cause):
            model("state ~ 1", visits).fit("root", **options)
    with pytest.raises(mnp.DataError, match="only to method='root'"):
        model("state ~ 1", visits).fit(gaps=(6, 20))
