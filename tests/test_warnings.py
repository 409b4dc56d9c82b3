"""Collecting and muting warnings affects one thread."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import pymarkovnp as mnp
from pymarkovnp._errors import collect_warnings, warn


def give_two(text):
    warn(text, mnp.NoDataWarning)
    warnings.warn(text, RuntimeWarning, stacklevel=1)


def test_other_threads_still_warn_while_one_collects():
    with pytest.warns(Warning) as given, ThreadPoolExecutor(1) as pool:
        filters = list(warnings.filters)
        with collect_warnings(mute_libraries=True) as collected:
            give_two("mine")
            pool.submit(give_two, "theirs").result()
        give_two("later")
        assert warnings.filters == filters
    assert [(type(warning), str(warning)) for warning in collected] == [(mnp.NoDataWarning, "mine")]
    assert [str(warning.message) for warning in given] == ["theirs", "theirs", "later", "later"]


def test_summaries_in_threads_keep_their_own_notes_and_the_handler():
    notes = mnp.datasets.banknotes().query("note < 400")
    settings = {"subject": "note", "time": "week", "states": ["north", "centre", "south"], "bandwidth": 0.2}
    streams = [mnp.OnlinePanelMarkov("region ~ wear", at=at, **settings).update(notes) for at in ([1.5], [1.5, 99])]
    alone = [str(stream.fit().summary()) for stream in streams]
    assert ["no data to estimate from" in text for text in alone] == [False, True]
    handler = warnings._showwarnmsg_impl
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda stream: str(stream.fit().summary()), streams * 6)) == alone * 6
    assert warnings._showwarnmsg_impl is handler
