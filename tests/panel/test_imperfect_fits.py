"""A comparison of groups answers its own question, however badly the chain fits them all.

A true null that is tested at 5% in 30 tries is rejected more than 5 times with a chance of 0.3%.
The levels themselves are measured in validation/panel_placebos.py and validation/panel_wrong_models.py.
"""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pymarkovnp as mnp
from pymarkovnp.chain._chain import Chain
from pymarkovnp.inference import _cell_outcomes, _cell_residuals
from pymarkovnp.inference._cell_test import Records, cell_test
from tests.panel.naive import MOVES as CAV_MOVES
from tests.panel.naive import frozen_panel, model
from validation._real_panels import real_panel
from validation.panel_wrong_models import MOVES, Fault

TRIES, MOST = 30, 5
COMPARISONS = ["covariate_test", "homogeneity_test", "markov_test"]
pytestmark = pytest.mark.filterwarnings("ignore::pymarkovnp.MarkovWarning")


def fit(visits, terms="C(coin)", **options):
    options = options or {"allowed": MOVES}
    return mnp.PanelMarkov.from_formula(f"state ~ {terms}", visits, "id", "t", **options).fit()


def rejections(fault, names, count=400):
    rng = np.random.default_rng(0)
    fits = (fit(fault.draw(count, rng)) for _ in range(TRIES))
    pvalues = pd.DataFrame([{name: getattr(one, name)().pvalue for name in names} for one in fits])
    assert pvalues.notna().all(axis=None)
    return (pvalues < 0.05).sum()


@pytest.mark.r
def test_placebo_covariate():
    cav, rng = real_panel("cav"), np.random.default_rng(0)
    pvalues = np.array([fit(cav.with_coin(rng), **cav.structure).covariate_test().pvalue for _ in range(TRIES)])
    assert np.sum(pvalues < 0.05) <= MOST
    assert 0.3 < pvalues.mean() < 0.7


def test_misfit_in_every_group():
    found = rejections(Fault(jump=0.03), ["gof_test", *COMPARISONS])
    assert found["gof_test"] >= 20
    assert found[COMPARISONS].max() <= MOST


def test_shared_misfit_cancels_between_groups_seen_at_different_gaps():
    assert rejections(Fault(jump=0.08, stretch=1.6), COMPARISONS).max() <= MOST


def test_frailty_is_no_covariate_effect_but_is_memory():
    found = rejections(Fault(frailty=2.0), COMPARISONS)
    assert found[["covariate_test", "homogeneity_test"]].max() <= MOST
    assert found["markov_test"] >= 25


def test_groups_with_no_gap_in_common_are_compared_through_a_chain_with_every_move():
    rng, fault = np.random.default_rng(0), Fault(jump=0.08, stretch=12.0)
    tests = [fit(fault.draw(300, rng).groupby("id").head(4)).covariate_test() for _ in range(TRIES)]
    assert all("different gaps" in test.notes[0] for test in tests)
    assert sum(test.pvalue < 0.05 for test in tests) <= MOST
    slower = replace(fault, effect=0.3).draw(600, rng).groupby("id").head(4)
    assert fit(slower).covariate_test().pvalue < 1e-3


def test_a_real_effect_is_found_despite_every_fault():
    visits = Fault(jump=0.05, frailty=0.5, misread=0.02, effect=2.0).draw(600, np.random.default_rng(0))
    test = fit(visits).covariate_test()
    assert test.pvalue < 1e-4
    totals = test.table.groupby(["from_state", "to_state"])[["observed", "expected"]].sum()
    assert totals["expected"].tolist() == pytest.approx(totals["observed"].tolist(), rel=1e-3)


def test_copies_within_a_cluster_add_no_evidence():
    rng, count = np.random.default_rng(0), 500
    destination, group = rng.integers(2, size=(2, count))

    def statistic(rows):
        ones, zeros = np.ones(len(rows)), np.zeros(len(rows), int)
        records = Records(
            zeros, destination[rows], ones, ones, ones, np.zeros((1, 2)), zeros, ones[:, None],
            lambda positions, _: group[rows[positions], None], cluster=rows,
        )  # fmt: skip
        return cell_test(Chain.full(2, continuous=False), [records], 2, shared_misfit=True).statistic

    assert statistic(np.tile(np.arange(count), 4)) == pytest.approx(statistic(np.arange(count)), rel=0.01)


@pytest.mark.parametrize("name", COMPARISONS)
def test_order_units_weight_scale_and_chunks_change_nothing(name, monkeypatch):
    def run(data):
        results = model("state ~ x", data, allowed=CAV_MOVES, exact_entry=4, weights="w").fit(
            bandwidth=np.inf, degree=1
        )
        test = getattr(results, name)()
        return test.statistic, test.df

    data = frozen_panel().assign(w=lambda frame: 1 + frame["subject"] % 3)
    plain = run(data)
    monkeypatch.setattr(_cell_outcomes, "_MAX_KEPT", 0)
    monkeypatch.setattr(_cell_residuals, "_CHUNK", 2**15)
    changed = data.sample(frac=1, random_state=0).assign(
        time=lambda frame: 12 * frame["time"], w=lambda frame: 7 * frame["w"]
    )
    assert run(changed) == pytest.approx(plain, rel=1e-3)


def test_a_contrast_allows_for_subjects_that_differ_in_one_move_only():
    rng, count, pvalues = np.random.default_rng(0), 120, []
    for _ in range(60):
        leaving = np.column_stack([rng.beta(1, 2, count), np.full(count, 0.5)])
        state = np.zeros((count, 60), int)
        for step in range(1, 60):
            now = state[:, step - 1]
            state[:, step] = now ^ (rng.random(count) < leaving[np.arange(count), now])
        subject, time = np.indices(state.shape).reshape(2, -1)
        visits = pd.DataFrame({"id": subject, "t": time, "state": state.ravel(), "coin": subject % 2})
        pvalues.append(fit(visits, clock="discrete").contrast({"coin": 0}, {"coin": 1}).test.pvalue)
    assert np.sum(np.array(pvalues) < 0.05) <= 8
    assert 0.4 < np.mean(pvalues) < 0.6


def test_a_streams_contrast_warns_when_the_chain_does_not_fit():
    def contrast(fault):
        stream = mnp.OnlinePanelMarkov(
            "state ~ C(coin)", "id", "t", range(3), {"coin": [0, 1]}, resolution=0.05, allowed=MOVES
        )
        return stream.update(fault.draw(3000, np.random.default_rng(0))).fit().contrast({"coin": 0}, {"coin": 1})

    with pytest.warns(mnp.MarkovWarning, match="If subjects differ"):
        contrast(Fault(frailty=2.0))
    with warnings.catch_warnings():
        warnings.simplefilter("error", mnp.MarkovWarning)
        assert "keeps no paths" in contrast(Fault()).test.notes[-1]


def test_a_coin_gets_the_same_test_as_a_factor_and_as_a_number():
    visits = Fault(jump=0.03).draw(400, np.random.default_rng(0))
    factor, number = (fit(visits, terms).covariate_test() for terms in ("C(coin)", "coin"))
    assert (number.statistic, number.df) == pytest.approx((factor.statistic, factor.df))
