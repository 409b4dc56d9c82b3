"""Spells in each usual layout give the rates of events over exposure."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymarkovnp as mnp

pytestmark = pytest.mark.filterwarnings("error")

RATES = np.array([[0, 0.002, 0.001], [0.003, 0, 0.002]])
CLOSING = 600
ORIGIN = pd.Timestamp("2020-01-01")


def simulate():
    """Spells in whole days, with the state that each leads to; state 2 is death."""
    rng = np.random.default_rng(0)
    rows = []
    for subject in range(150):
        time = state = 0
        while state < 2 and time < CLOSING:
            stop = time + rng.geometric(RATES[state].sum())
            to = rng.choice(3, p=RATES[state] / RATES[state].sum())
            rows.append((subject, time, min(stop, CLOSING), state, to if stop < CLOSING else np.nan))
            time, state = stop, to
    return pd.DataFrame(rows, columns=["id", "start", "stop", "state", "to"])


SPELLS = simulate()
DEATHS = SPELLS[SPELLS["to"] == 2].assign(start=lambda f: f["stop"], state=2)
WITH_DEATHS = pd.concat([SPELLS, DEATHS], ignore_index=True).drop(columns="to")
LONG = mnp.spells_to_long(SPELLS, "id", "start", "stop", "state", "to")


def running(spells):
    return spells.assign(stop=spells["stop"].mask(spells["stop"] == CLOSING))


def dated(spells, form):
    dates = {name: ORIGIN + pd.to_timedelta(spells[name], unit="D") for name in ("start", "stop")}
    return spells.assign(**{name: days.dt.strftime(form) if form else days for name, days in dates.items()})


def mstate_layout():
    rows = SPELLS.merge(pd.DataFrame({"state": [0, 0, 1, 1], "target": [1, 2, 0, 2]}))
    status = (rows["to"] == rows["target"]).astype(int)
    return rows.assign(status=status, to=rows["target"], time=rows["stop"] - rows["start"]).drop(columns="target")


@pytest.mark.parametrize("exact", [LONG["exact"], LONG["exact"].astype(str).str.upper().astype("category")])
def test_the_fit_is_events_over_exposure(exact):
    rows = LONG.assign(exact=exact)
    model = mnp.AdditiveMarkov.from_formula("state ~ 1", rows, "id", "time", exact="exact", absorbing=2)
    exposure = (SPELLS["stop"] - SPELLS["start"]).groupby(SPELLS["state"]).sum().to_numpy()
    expected = pd.crosstab(SPELLS["state"], SPELLS["to"]).to_numpy() / exposure[:, None]
    assert_allclose(model.fit(shrink=False).generator().to_numpy()[:2].clip(0), expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("spells", "options"),
    [
        (SPELLS.sample(frac=1, random_state=0), {"to": "to"}),
        (SPELLS.assign(to=SPELLS["to"].fillna(SPELLS["state"])), {"to": "to"}),
        (SPELLS.assign(to=SPELLS["to"].astype(object).fillna("cens")), {"to": "to"}),
        (running(SPELLS), {"to": "to", "until": CLOSING}),
        (WITH_DEATHS, {}),
        (WITH_DEATHS.assign(stop=np.nan), {"until": CLOSING}),
        (WITH_DEATHS.assign(stop=WITH_DEATHS["stop"].mask(WITH_DEATHS["state"] == 2)), {}),
        (mstate_layout(), {"to": "to"}),
        (mstate_layout().rename(columns={"status": "event"}), {"to": "to", "status": "event"}),
    ],
)
def test_layouts_give_the_same_rows(spells, options):
    found = mnp.spells_to_long(spells, "id", "start", "stop", "state", **options)
    after_death = (found["state"] == 2) & (found["state"].shift() == 2)
    pd.testing.assert_frame_equal(found[~after_death].reset_index(drop=True), LONG)


@pytest.mark.parametrize(("form", "blank"), [(None, None), ("%d/%m/%Y", None), ("%Y-%m-%d", "9999-12-31")])
@pytest.mark.parametrize("until", ["2021-08-23", "last_seen"])
def test_dates(form, blank, until):
    spells = dated(running(SPELLS), form).assign(last_seen=ORIGIN + pd.Timedelta(days=CLOSING))
    spells = spells.fillna({"stop": blank}) if blank else spells
    found = mnp.spells_to_long(spells, "id", "start", "stop", "state", "to", until)
    assert_allclose((found["time"] - ORIGIN).dt.days, LONG["time"])


def test_covariates_hold_through_their_spell_and_a_pause_is_not_exact():
    spells = pd.DataFrame(
        {"a": [0, 1, 5], "b": [1, 3, 6], "s": list("xxy"), "to": [None, None, "x"], "dose": [1, 2, 3]}
    )
    found = mnp.spells_to_long(spells, None, "a", "b", "s", "to")
    assert found.to_dict("list") == {
        "s": list("xxxyx"),
        "dose": [1, 2, 2, 3, 3],
        "time": [0, 1, 3, 5, 6],
        "exact": [False, True, True, False, True],
    }
    with pytest.warns(mnp.ReliabilityWarning, match="1 of the spells end before"):
        mnp.spells_to_long(spells, None, "a", "b", "s")


@pytest.mark.parametrize(
    ("spells", "until", "cause"),
    [
        (running(SPELLS), None, "until="),
        (running(SPELLS), "closing", "no column 'closing'"),
        (running(SPELLS), 10, "ends before it starts"),
        (running(SPELLS), "2021-01-01", "same kind of time"),
        (SPELLS.assign(stop=SPELLS["stop"] + 1), None, "ends after the next one starts"),
        (SPELLS.assign(to=2), None, "another state than the next"),
        (SPELLS.assign(time=1), None, "already have a column 'time'"),
        (mstate_layout().drop(columns="status"), None, "status="),
    ],
)
def test_bad_spells(spells, until, cause):
    with pytest.raises(mnp.DataError, match=cause):
        mnp.spells_to_long(spells, "id", "start", "stop", "state", "to", until)


def generator(spells, at):
    model = mnp.InhomogeneousMarkov.from_formula("state ~ start", spells, "id", end="stop", absorbing=2)
    return model.fit(bandwidth=200, pair_bandwidth=200).generator(at)


@pytest.mark.parametrize("blank", [None, "9999-12-31"])
def test_running_spells_keep_their_exposure_in_a_time_varying_chain(blank):
    spells = dated(running(WITH_DEATHS), "%Y-%m-%d")
    spells = spells.fillna({"stop": blank}) if blank else spells
    with pytest.warns(mnp.ReliabilityWarning, match=r"still running.*closing date"):
        found = generator(spells, "2020-10-27")
    assert_allclose(found, generator(WITH_DEATHS, 300), rtol=0.02)


def test_a_death_needs_no_end():
    spells = WITH_DEATHS.assign(stop=WITH_DEATHS["stop"].mask(WITH_DEATHS["state"] == 2))
    assert_allclose(generator(spells, 300), generator(spells.fillna({"stop": CLOSING}), 300))
