"""Declared moves, absorbing states and dated entries."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymarkovnp as mnp
from pymarkovnp import DataError, ReliabilityWarning

pytestmark = pytest.mark.filterwarnings("error::pymarkovnp.MarkovWarning")


def lives(life, rng, gaps=None, dated=True):
    """Visits about every two years. A death is dated, or else found at the next visit."""
    rows = []
    for subject, end in enumerate(life):
        times = np.r_[0, (rng.uniform(1.5, 2.5, 5) if gaps is None else gaps()).cumsum()]
        rows += [(subject, time, "alive") for time in times[times < end]]
        if end < times[-1]:
            rows.append((subject, end if dated else times[times > end][0], "dead"))
    return pd.DataFrame(rows, columns=["id", "t", "state"])


def model(data, formula="state ~ t", **options):
    return mnp.InhomogeneousMarkov.from_formula(formula, data, "id", **options)


def panel(data, **options):
    return mnp.PanelMarkov.from_formula("state ~ 1", data, "id", "t", **options)


@pytest.fixture(scope="module")
def deaths():
    rng = np.random.default_rng(0)
    return lives(rng.exponential(5, 1500), rng)


def test_dated_deaths_give_the_true_mortality(deaths):
    res = model(deaths, exact_entry="dead").fit()
    band = res.transition_band(0, [1, 2, 5]).query("from_state == 'alive' and to_state == 'dead'")
    truth = 1 - np.exp(-0.2 * band.t)
    assert ((band.lower < truth) & (truth < band.upper)).all()
    assert_allclose(band.estimate, truth, atol=0.025)
    assert res.gof_test().table.query("to_state == 'dead'").observed.sum() == (deaths.state == "dead").sum()


def test_a_death_long_after_the_last_visit_counts_at_its_own_time():
    rng = np.random.default_rng(1)
    life = np.log1p(0.3 * rng.exponential(size=2000) / 0.02) / 0.3  # a hazard of 0.02 exp(0.3 t)
    data = lives(life, rng, lambda: np.ones(12) if rng.random() < 0.5 else np.array([12.0]))
    res = model(data, exact_entry="dead").fit(pair_bandwidth=np.inf)
    assert_allclose([res.generator(t).iloc[0, 1] for t in (3, 9)], 0.02 * np.exp(0.3 * np.array([3, 9])), rtol=0.12)
    assert res.gof_test().pvalue < 1e-6


@pytest.mark.parametrize("build", [model, panel])
@pytest.mark.parametrize("schedule", ["regular", "poisson", "days"])
def test_dated_entries_warn_and_visited_ones_do_not(build, schedule):
    rng = np.random.default_rng(2)
    gaps = (lambda: rng.exponential(2, 5)) if schedule == "poisson" else None
    dated, visited = (lives(rng.exponential(5, 300), rng, gaps, dated) for dated in (True, False))
    if schedule == "days":
        dated, visited = (
            data.assign(t=np.ceil(365 * data.t)).drop_duplicates(["id", "t"]) for data in (dated, visited)
        )
    with pytest.warns(ReliabilityWarning, match="exact_entry='dead'"):
        build(dated, absorbing="dead")
    build(dated, exact_entry="dead")
    build(visited, absorbing="dead")


def test_shares_of_the_rows_warn_where_records_stop(deaths):
    res = model(deaths, exact_entry="dead").fit()
    for call in (res.predict, res.conf_int, res.state_probabilities):
        with pytest.warns(ReliabilityWarning, match="transition_band from its start"):
            call([1])
    assert str(res.summary()).count("Records stop") == 1


def progressive(rng):
    jumps = rng.exponential(2, (300, 2)).cumsum(axis=1)
    time = rng.uniform(0.5, 1.5, (300, 5)).cumsum(axis=1)
    state = (time[:, :, None] > jumps[:, None]).sum(axis=2)
    return pd.DataFrame({"id": np.repeat(np.arange(300), 5), "t": time.ravel(), "state": state.ravel()})


def test_allowed_moves_give_the_log_linear_fit_of_the_panel():
    data, moves = progressive(np.random.default_rng(3)), [(0, 1), (1, 2)]
    res = model(data, allowed=moves).fit(pair_bandwidth=np.inf)
    middle = res._fit.pairs[0].covariates[:, 0]
    data.loc[data.duplicated("id", keep="last"), "middle"] = middle + res._data.origin
    theirs = mnp.PanelMarkov.from_formula("state ~ middle", data.ffill(), "id", "t", allowed=moves).fit(
        bandwidth=np.inf, degree=1
    )
    assert res.generator(2.5).loc[0, 2] == 0
    assert_allclose(res.generator(2.5), theirs.generator({"middle": 2.5}), rtol=0.01)


def test_what_the_structure_forbids_is_refused(deaths):
    data = progressive(np.random.default_rng(3))
    with pytest.raises(DataError, match=r"move from \d to 2 for .*allowed="):
        model(data, allowed=[(0, 1)])
    with pytest.raises(DataError, match="1 is absorbing"):
        model(data, absorbing=1)
    with pytest.raises(DataError, match="is absorbing"):
        model(data, "state ~ I(-t)", absorbing=2)
    with pytest.raises(DataError, match="continuous clock"):
        model(deaths, exact_entry="dead", clock="discrete")
    spells = pd.DataFrame({"id": 0, "t": [0, 1, 2], "end": [1, 2, 3], "state": [0, 2, 1]})
    with pytest.raises(DataError, match="from 0 to 2"):
        model(spells, end="end", allowed=[(0, 1), (1, 2), (2, 1)])


def test_spells_date_their_entries_already(deaths):
    spells = deaths.assign(end=deaths.groupby("id").t.shift(-1).fillna(deaths.t))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)
        plain = model(spells, end="end").fit(2, 2)
    declared = model(spells, end="end", exact_entry="dead").fit(2, 2)
    assert_allclose(declared.transition_matrix(0, 5), plain.transition_matrix(0, 5))


def test_strata_and_repeated_rows_after_a_dated_entry(deaths):
    after = deaths.query("state == 'dead'").assign(t=lambda rows: rows.t + 1)
    data = pd.concat([deaths, after]).assign(arm=lambda rows: rows.id % 2)
    res = model(data, "state ~ t + C(arm)", exact_entry="dead").fit()
    band = res.transition_band(0, [5]).query("from_state == 'alive' and to_state == 'dead'")
    assert_allclose(band.estimate, 1 - np.exp(-1), atol=0.05)
    assert res.gof_test().df > 0
