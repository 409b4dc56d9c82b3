"""With one-step data the tests reduce to Pearson's. Their levels are measured in validation/panel.py."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymarkovnp as mnp
from tests.panel.naive import MOVES, from_counts, frozen_panel, model, pairs
from validation._panel_designs import curved


@pytest.fixture(scope="module")
def steps():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"subject": np.repeat(np.arange(600), 4), "time": np.tile(np.arange(4), 600)})
    return frame.assign(state=rng.choice(3, len(frame), p=[0.5, 0.3, 0.2]), arm=frame["subject"] % 2)


def pearson(rows, column):
    tables = [stats.chi2_contingency(pd.crosstab(part[column], part["to"])) for _, part in rows.groupby("state")]
    return pytest.approx(sum(table.statistic for table in tables)), sum(table.dof for table in tables)


def one_subject_for_each_pair(rows):
    starts = rows.reset_index(drop=True).assign(subject=range(len(rows)))
    return pd.concat([starts, starts.assign(time=starts["time"] + 1, state=starts["to"].astype(int))])


def rao_scott(rows, column):
    """Pearson's statistic with the second-order correction, written out one origin at a time."""
    blocks, squares, pearsons = [], 0, 0
    for _, part in rows.groupby("state"):
        sides = []
        for name in (column, "to"):
            dummies = pd.get_dummies(part[name], drop_first=True).to_numpy(float)
            sides.append(np.linalg.qr(dummies - dummies.mean(axis=0))[0])
        products = np.sqrt(len(part)) * np.einsum("na,nb->nab", *sides).reshape(len(part), -1)
        groups = pd.get_dummies(part[column]).astype(float)
        groups -= groups.mean()
        together = np.sum(groups.groupby(part["subject"]).sum().to_numpy() ** 2) / np.sum(groups.to_numpy() ** 2)
        small_sample = 1 - max(together - 1, 0) / len(part)
        squares += products.shape[1] / small_sample
        pearsons += np.sum(products.sum(axis=0) ** 2)
        blocks.append(pd.DataFrame(products / np.sqrt(small_sample), part.index))
    terms = pd.concat(blocks, axis=1, ignore_index=True).fillna(0)
    sums = terms.groupby(rows["subject"]).sum().to_numpy()
    inner = sums @ sums.T
    trace = squares + np.trace(inner) - np.sum(terms.to_numpy() ** 2)
    others = ~np.eye(len(inner), dtype=bool)
    df = min(np.outer(np.diag(inner), np.diag(inner))[others].sum() / np.sum(inner[others] ** 2), terms.shape[1])
    between = np.diag(inner) - (terms**2).sum(axis=1).groupby(rows["subject"]).sum()
    pvalue = stats.f.sf(pearsons / trace, df, 2 * trace**2 / np.sum(between**2))
    return pytest.approx(stats.chi2.isf(pvalue, df), rel=1e-5), pytest.approx(df)


def test_comparisons_are_pearsons_when_each_subject_has_one_step(steps):
    data = one_subject_for_each_pair(pairs(steps))
    test = model("state ~ 1", data).fit().homogeneity_test()
    assert (test.statistic, test.df) == pearson(pairs(steps), "time")
    test = model("state ~ C(arm)", data).fit().covariate_test("arm")
    assert (test.statistic, test.df) == pearson(pairs(steps), "arm")
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, test.df))
    assert test.table["observed"].sum() == pytest.approx(test.table["expected"].sum()) == 1800


def test_comparisons_are_rao_and_scotts_when_subjects_have_several_steps(steps):
    rows, fit = pairs(steps), model("state ~ 1", steps).fit()
    test = fit.homogeneity_test()
    assert (test.statistic, test.df) == rao_scott(rows, "time")
    test = model("state ~ C(arm)", steps).fit().covariate_test()
    assert (test.statistic, test.df) == rao_scott(rows, "arm")
    test, histories = fit.markov_test(), rows.assign(previous=rows.groupby("subject")["state"].shift()).dropna()
    assert (test.statistic, test.df) == rao_scott(histories, "previous")


def test_one_long_path_is_tested_under_the_markov_property(steps):
    path = steps.assign(subject=0, time=range(len(steps)))
    test = model("state ~ 1", path).fit().markov_test()
    rows = pairs(path).assign(previous=lambda frame: frame["state"].shift()).dropna()
    assert (test.statistic, test.df) == pearson(rows, "previous")
    assert "too few subjects" in test.notes[0]


def test_gof_is_pearsons_with_estimated_parameters():
    one, two = np.array([[850, 150], [200, 800]]), np.array([[790, 210], [300, 700]])
    data = pd.concat([from_counts(one), from_counts(two, 2).assign(subject=lambda frame: frame["subject"] + 5000)])
    fit = model("state ~ 1", data).fit()
    expected = 1000 * np.array([fit.transition_matrix(horizon=gap) for gap in (1, 2)])
    test = fit.gof_test()
    assert (test.statistic, test.df) == (pytest.approx(np.sum(([one, two] - expected) ** 2 / expected)), 2)


def test_expected_exact_entries_are_rate_times_exposure():
    rng = np.random.default_rng(0)
    death, visit = rng.exponential(2, 500), rng.uniform(0.5, 3, 500)
    ends = pd.DataFrame({"subject": range(500), "time": np.minimum(death, visit), "state": (death < visit) * 1})
    fit = model("state ~ 1", pd.concat([ends.assign(time=0.0, state=0), ends]), exact_entry=1).fit()
    rate, test = ends["state"].sum() / ends["time"].sum(), fit.gof_test(groups=2)
    assert fit.generator().iloc[0, 1] == pytest.approx(rate)
    deaths, early = test.table.query("to_state == 1"), np.minimum(ends["time"], ends["time"].median()).sum()
    assert deaths["expected"].tolist() == pytest.approx([rate * early, rate * (ends["time"].sum() - early)])
    pearsons = ((deaths["observed"] - deaths["expected"]) ** 2 / deaths["expected"]).sum()
    assert (test.statistic, test.df) == (pytest.approx(pearsons), 1)


def test_clear_departures_are_found():
    rng = np.random.default_rng(0)
    assert model("state ~ 1", curved(2000, rng, frailty=1.2)).fit().markov_test().pvalue < 1e-6
    assert model("state ~ 1", curved(2000, rng, trend=0.15)).fit().homogeneity_test().pvalue < 1e-6
    assert model("state ~ x + noise", curved(2000, rng)).fit().covariate_test("x").pvalue < 1e-6


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("gof_test", "All gaps are equal"),
        ("markov_test", "No subject has three visits"),
        ("homogeneity_test", "same time"),
        ("covariate_test", "no covariates"),
    ],
)
def test_a_test_that_the_data_cannot_support_says_why(name, reason):
    fit = model("state ~ 1", from_counts(np.array([[9, 5], [4, 9]]))).fit()
    with pytest.warns(mnp.MarkovWarning, match=reason):
        test = getattr(fit, name)()
    assert np.isnan(test.pvalue)
    assert reason in " ".join(str(test.summary()).split())


def test_an_unknown_term_is_refused():
    with pytest.raises(mnp.DataError, match="no term 'age'"):
        model("state ~ x", frozen_panel(), allowed=MOVES).fit(bandwidth=1, degree=0).covariate_test("age")
