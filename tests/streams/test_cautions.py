"""A stream warns of what the batch model warns of, from its counts alone."""

import re
import warnings

import numpy as np
import pytest

import pymarkovnp as mnp
from tests.streams.naive import batch, panel, pieces, stream
from validation._bent_panels import TWO_STATES, BentPanel, dip, first_move, threshold
from validation._panel_designs import ILLNESS_MOVES, illness


def heard(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(warning.message) for warning in caught]


def test_dated_entries_get_the_batch_models_warning():
    visits = illness(1500, np.random.default_rng(0), 0.0)
    ticks = np.maximum(np.rint(visits.groupby("subject")["time"].diff() * 64), 1).fillna(0)
    visits["time"] = ticks.groupby(visits["subject"]).cumsum() / 64  # so that both see the same gaps
    arguments = {"formula": "state ~ 1", "subject": "subject", "time": "time", "allowed": ILLNESS_MOVES}

    def fit(**options):
        return mnp.OnlinePanelMarkov(**arguments, states=range(4), resolution=1 / 64, **options).update(visits).fit()

    expected = heard(lambda: mnp.PanelMarkov.from_formula(**arguments, data=visits))
    assert len(expected) == 1
    assert "pass exact_entry=2" in expected[0]
    assert heard(fit) == expected
    assert heard(lambda: fit(exact_entry=2)) == []  # state 3 is found at visits


def test_thin_strata_get_the_batch_models_warning():
    visits = panel().assign(site=lambda frame: frame["id"] % 8)
    online = stream("state ~ C(site)", {"site": range(8)}, "auto").update(pieces(visits, 200))
    (expected,) = heard(lambda: batch(visits, "state ~ C(site)", "auto"))
    (found,) = heard(online.fit)
    assert found.partition("as few as")[0] == expected.partition("as few as")[0]
    smallest = (visits.groupby("site").size() - visits.groupby("site")["id"].nunique()).min()
    assert f"as few as {smallest} transitions" in found
    with pytest.warns(mnp.MarkovWarning):
        assert "too thin" in str(online.fit().summary())


@pytest.mark.parametrize("sites", [[0, 1], [99]])
def test_strata_that_at_leaves_out_are_not_thin(sites):
    visits = panel(1500).assign(site=lambda frame: frame["id"] % 8)
    online = stream("state ~ C(site)", {"site": sites}, "auto").update(visits)
    assert not any("too thin" in message for message in heard(online.fit))


GRID = np.linspace(0.05, 0.95, 19)


def bent_fit(curve, count, seed=0, formula="state ~ z", at=GRID, **options):
    rng = np.random.default_rng(seed)
    visits = BentPanel(curve, TWO_STATES).draw(count, rng)
    visits["w"] = rng.random(count)[visits["id"]]
    online = mnp.OnlinePanelMarkov(formula, "id", "t", [0, 1], at, clock="continuous", **options)
    return online.update(visits).fit()


def holds(frame, curve):
    truth = BentPanel(curve, TWO_STATES).truth(GRID)
    limits = first_move(frame)
    return ((limits["lower"] <= truth) & (truth <= limits["upper"])).all()


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
def test_a_bend_brings_a_warning_whose_bandwidth_follows_it(kernel):
    results = bent_fit(dip, 2000, kernel=kernel)
    (message,) = set(heard(results.conf_int))
    assert "smooths away a bend" in str(results.summary())
    advised = float(re.search(r"about ([\d.]+)", message)[1])
    again = bent_fit(dip, 2000, kernel=kernel, bandwidth=advised)
    assert heard(again.conf_band) == []
    assert holds(again.conf_band(), dip)


def test_the_warning_names_the_term_with_the_bend():
    at = mnp.grid(w=np.linspace(0.2, 0.8, 4), z=GRID)
    results = bent_fit(dip, 8000, formula="state ~ w + z", at=at)
    (message,) = set(heard(lambda: results.conf_band({"w": 0.4, "z": GRID})))
    assert "for 'z'" in message


@pytest.mark.parametrize(("slope", "count"), [(0, 300), (1, 2000), (4, 20_000)])
def test_a_log_linear_truth_brings_no_warning(slope, count):
    assert heard(bent_fit(lambda z: slope * (z - 0.5), count).conf_band) == []


@pytest.mark.filterwarnings("ignore:The bandwidth")
def test_bands_mostly_hold_over_a_threshold():
    """Without the neighbours' correction about one in four does."""
    assert sum(holds(bent_fit(threshold, 1000, seed).conf_band(), threshold) for seed in range(12)) >= 8


@pytest.mark.filterwarnings("ignore:The bandwidth")
def test_a_sharpened_interval_does_not_depend_on_the_other_points_asked_for():
    results = bent_fit(dip, 2000)
    among_all = results.conf_int().query("z == @GRID[13]")
    np.testing.assert_allclose(results.conf_int([GRID[13]])[["lower", "upper"]], among_all[["lower", "upper"]])
