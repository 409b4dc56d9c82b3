"""`check_logm` blames the side that is wrong, whichever it is."""

import numpy as np
import pandas as pd
import pytest

import pymarkovnp as mnp
import r_compat
from validation.logm import verdicts

pytestmark = pytest.mark.r
RATES = np.array([[-1.0, 1.0], [2.0, -2.0]])
FLIP = np.array([[0.2, 0.8], [0.9, 0.1]])


def chain(time):
    """exp(time × RATES), in closed form."""
    return np.eye(2) - np.expm1(-3 * time) / 3 * RATES


def test_logm_gives_rs_answer_with_labels_and_stacks():
    labelled = r_compat.logm(pd.DataFrame(chain(1), list("ab"), list("ab")))
    pd.testing.assert_frame_equal(labelled, pd.DataFrame(RATES, list("ab"), list("ab")), rtol=1e-12)
    np.testing.assert_allclose(r_compat.logm([[chain(1), chain(1e-3)]], "Eigen"), [[RATES, 1e-3 * RATES]], rtol=1e-10)
    with pytest.warns(mnp.NoLogarithmWarning):
        assert np.isnan(r_compat.logm(FLIP)).all()
    with pytest.raises(mnp.DataError, match="method"):
        r_compat.logm(FLIP, "Pade")


def test_near_the_identity_residuals_settle_it():
    report = r_compat.check_logm(chain(1e-3))
    default, eigen = (row for _, row in report.table.iterrows())
    assert report.ok and eigen["verdict"] == "agree" and default["python_residual"] < 1e-15
    if report.versions["expm"] == "0.999-7":
        assert default["verdict"] == "R is wrong" and default["r_residual"] > 1e-3
        assert "The residual is" in " ".join(report.summary().as_text().split())


def test_a_real_answer_where_none_exists_is_wrong():
    table = r_compat.check_logm(FLIP).table
    assert table["python"].isna().all()
    assert list(table["verdict"]) == ["agree" if np.isnan(value) else "R is wrong" for value in table["r"]]


@pytest.mark.parametrize(
    ("matrix", "answer"),
    [
        (chain(1), RATES + 2e-9 * np.array([[1, 0], [0, 0]])),
        (chain(1), np.full((2, 2), np.nan)),
        (FLIP, RATES),
        (np.eye(2), 2 * np.pi * np.array([[0, 1], [-1, 0]])),
    ],
    ids=["ten tolerances off", "none given", "none exists", "not principal"],
)
def test_our_own_errors_are_put_down_to_us(matrix, answer, monkeypatch):
    monkeypatch.setattr(mnp.linalg, "logm", lambda stack: answer[None])
    report = r_compat.check_logm(matrix)
    assert not report.ok and set(report.table["verdict"]) == {"Python is wrong"}


def test_every_family_of_hard_matrices_is_settled():
    table = verdicts(6)
    assert len(table) == 2 * 8 * 6 and set(table["verdict"]) <= {"agree", "R is wrong"}
    assert table.loc[table["r_residual"] < 1e-12, "difference"].max() < 1e-10
