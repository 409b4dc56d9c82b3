"""The test and the bands, where the model is wrong or the curve has a bend."""

import numpy as np
import pandas as pd
import pytest

import pymarkovnp as mnp
from validation import inhomogeneous_misfit as designs
from validation._harness import replicate


def pvalues(name, draw, runs):
    return np.array(replicate(name, lambda rng: draw(rng).fit(np.inf).gof_test().pvalue, runs))


@pytest.mark.parametrize("fault", designs.FAULTS)
def test_misfit_that_all_periods_share_does_not_count(fault):
    found = pvalues(fault, lambda rng: designs.wrong_model(fault, 1000, 8, rng), 12)
    assert 0.25 < found.mean() < 0.75


def test_copies_of_each_row_are_no_more_evidence():
    """Subjects who repeat one cycle differ as much as can be, and each counts once however long it is."""

    def cycles(repeats):
        rng = np.random.default_rng(0)
        pattern = rng.integers(2, size=(200, 6))
        time = 1000 * np.arange(200)[:, None] + np.arange(6 * repeats + 1)
        state = np.column_stack([np.tile(pattern, repeats), pattern[:, 0]])
        return designs._model(time, state).fit(np.inf).gof_test(4).statistic

    assert cycles(10) == pytest.approx(cycles(1))


def test_one_misrecorded_record_keeps_the_level():
    assert (pvalues("one record", designs._one_record, 60) < 0.05).mean() < 0.13


def test_gaps_that_all_differ_are_still_tested():
    rng = np.random.default_rng(1)
    state = np.cumsum(rng.random((200, 5)) < [0, 0.5, 0.3, 0.2, 0.1], axis=1) % 2
    result = designs._model(np.tile([0, 0.5, 1.5, 3.5, 7.5], (200, 1)), state).fit().gof_test()
    assert result.pvalue < 1e-6
    assert "gaps change" in result.notes[0]


def test_bands_hold_on_a_narrow_bump():
    assert np.mean(replicate("bump", lambda rng: designs._bent_band("narrow bump", 300, rng), 25)) >= 0.8


def test_bands_allow_for_a_process_that_is_not_markov():
    rng = np.random.default_rng(2)
    flips = rng.random((2000, 10)) < rng.choice([0.02, 0.5], (2000, 1))
    state = (rng.integers(2, size=(2000, 1)) + flips.cumsum(axis=1)) % 2
    data = pd.DataFrame({"id": np.repeat(np.arange(2000), 10), "t": np.tile(range(10), 2000), "state": state.ravel()})
    res = mnp.InhomogeneousMarkov.from_formula("state ~ t", data, "id").fit()
    with pytest.warns(mnp.ReliabilityWarning, match="not Markov"):
        stay = res.transition_band(2, [4, 6]).query("from_state == 0 and to_state == 0")
    truth = 0.5 + 0.25 * 0.96 ** np.array([2, 4])
    assert (truth - stay.estimate > 0.08).all()
    assert ((stay.lower < truth) & (truth < stay.upper)).all()
