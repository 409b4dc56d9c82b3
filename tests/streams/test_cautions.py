"""A stream warns of what the batch model warns of, from its counts alone."""

import warnings

import numpy as np
import pytest

import pymarkovnp as mnp
from tests.streams.naive import batch, panel, pieces, stream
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
