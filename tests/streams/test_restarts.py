"""Chunks sent twice, restarted jobs, and threads."""

import copy
import warnings
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymarkovnp as mnp
from tests.streams.naive import assert_same, batch, panel, pieces, stream

VISITS = panel(120)
BY_TIME = VISITS.sort_values("t", kind="stable")
PATHS = [chunk for _, chunk in VISITS.groupby(VISITS["id"] % 16)]
BATCH = batch(VISITS)
load = mnp.OnlinePanelMarkov.load


@pytest.mark.parametrize(
    ("chunks", "options"),
    [(PATHS, {"whole_paths": True}), (PATHS, {}), ([wave for _, wave in VISITS.groupby("t")], {"duplicates": "last"})],
)
def test_chunks_sent_again_after_a_restart_are_left_out(chunks, options, tmp_path):
    stream(**options).update(chunks[:5]).save(tmp_path / "state")
    retyped = [chunk.iloc[::-1].astype({"id": float, "group": "category"}).assign(unused=1) for chunk in chunks]
    with pytest.warns(mnp.ReliabilityWarning, match=f"{sum(map(len, chunks[:5]))} rows were left out"):
        online = load(tmp_path / "state").update(retyped)
    assert online.n_rows == len(VISITS)
    assert str(online.fit().summary()) == str(stream(**options).update(chunks).fit().summary())


@given(st.integers(0, len(VISITS)), st.floats(0, 1), st.integers(40, 400))
def test_start_resumes_from_any_earlier_row_in_chunks_of_any_size(done, share, size):
    start = int(share * done)
    online = stream().update(BY_TIME.iloc[:done])
    with warnings.catch_warnings(action="error"):
        online.update(pieces(BY_TIME.iloc[start:], size), start=start)
    assert online.n_rows == len(VISITS)
    assert_same(online.fit(), BATCH)


def test_start_refuses_a_gap_and_lets_equal_chunks_count():
    online = stream(whole_paths=True).update(VISITS)
    for start, message in [(len(VISITS) + 1, "would be lost"), (-1, "whole number")]:
        with pytest.raises(mnp.DataError, match=message):
            online.update(VISITS, start=start)
    assert online.update(VISITS, start=online.n_rows).nobs == 2 * BATCH.nobs


def test_chunks_that_only_look_alike_all_count():
    path = pd.DataFrame({"t": [0, 1], "state": [0, 1]})
    assert mnp.OnlinePanelMarkov("state ~ 1", None, "t", [0, 1], whole_paths=True).update([path, path]).nobs == 2
    large_ids = [path.assign(id=2**60 + k) for k in range(3)]
    blank = pd.DataFrame(None, index=range(2), columns=["id", "t", "state"])
    online = stream("state ~ 1", None, whole_paths=True).update([*large_ids, blank, blank])
    assert (online.nobs, online.n_rows) == (3, 10)


def test_whole_paths_are_not_merged_twice():
    online, other = stream(whole_paths=True).update(PATHS[:8]), stream(whole_paths=True).update(PATHS[8:])
    online.merge(other)
    with pytest.raises(mnp.DataError, match="same chunk"):
        online.merge(other)
    assert_same(online.fit(), BATCH)


def test_updates_merges_and_saves_from_threads_lose_nothing(tmp_path):
    online = copy.deepcopy(stream())

    def work(k):
        online.update(PATHS[k]) if k % 2 else online.merge(stream().update(PATHS[k]))
        online.save(tmp_path / "state")

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(work, range(len(PATHS))))
    assert online.n_rows == load(tmp_path / "state").n_rows == len(VISITS)
    assert_same(online.fit(), BATCH)


def test_an_iterable_cannot_update_the_stream_that_it_feeds():
    online = stream()
    with pytest.raises(mnp.DataError, match="changed the accumulator"):
        online.update(chunk for chunk in PATHS[:1] if online.update(PATHS[1]))
