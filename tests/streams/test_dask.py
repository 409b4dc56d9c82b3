"""Dask DataFrames, on the local schedulers and on a cluster of two worker processes."""

import tempfile

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymarkovnp as mnp
from tests.cluster import one_worker_killed, two_workers
from tests.streams.naive import assert_same, batch, panel, stream

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
pytest.importorskip("distributed")

VISITS = panel()
SHUFFLED = VISITS.sample(frac=1, random_state=0).reset_index(drop=True)
BATCH = batch(VISITS)
CHANGING = []  # for each partition, what it holds at each reading


def partitioned(frame, count=4):
    return dd.from_pandas(frame.reset_index(drop=True), npartitions=count)


@pytest.mark.parametrize(
    ("scheduler", "frame", "options"),
    [
        ("threads", SHUFFLED, {}),
        ("sync", SHUFFLED.assign(id="n" + SHUFFLED["id"].astype(str)), {}),
        ("sync", SHUFFLED.assign(t=pd.Timestamp("2020-01-01") + pd.to_timedelta(SHUFFLED["t"], unit="D")), {}),
        ("sync", VISITS.astype({"group": "category"}), {"whole_paths": True}),  # partitions cut through paths
    ],
)
def test_subjects_in_several_partitions(scheduler, frame, options):
    with dask.config.set(scheduler=scheduler):
        assert_same(stream(**options).update(partitioned(frame, 9)).fit(), BATCH)


def test_paths_continue_between_pandas_and_dask_chunks():
    online = stream().update(VISITS[VISITS["t"] < 3])
    online.update(dd.from_pandas(VISITS[VISITS["t"].between(3, 6)].set_index("id"), npartitions=3))
    assert_same(online.update(VISITS[VISITS["t"] > 6]).fit(), BATCH)


def test_the_order_of_the_rows_decides_between_duplicates():
    frame = pd.concat([SHUFFLED, SHUFFLED.head(200).assign(state=1)])
    assert_same(stream(duplicates="last").update(partitioned(frame)).fit(), batch(frame, duplicates="last"))


def test_varying_bandwidths():
    chunks = [chunk for _, chunk in VISITS.groupby(VISITS["id"] // 100)]
    whole = dd.concat([partitioned(chunk, 1) for chunk in chunks])
    assert_same(stream(bandwidth="auto").update(whole).fit(), stream(bandwidth="auto").update(VISITS).fit())
    options = {"bandwidth": "auto", "schedule": "batch"}
    assert_same(stream(**options).update(partitioned(SHUFFLED)).fit(), stream(**options).update(VISITS).fit())


QUERIES = {
    "filter": lambda frame: frame[frame["t"] >= 0],
    "thin": lambda frame: frame[frame["x"] > 0.1],
    "rename": lambda frame: frame.rename(columns={"id": "old"}).rename(columns={"old": "id", "spare": "other"}),
    "regroup": lambda frame: frame.assign(id=frame["id"].astype("float64") % 1000),
    "floats": lambda frame: frame.astype({"id": "float64", "t": "float64"}),
    "text": lambda frame: frame.astype({"id": "str"}),
}


@settings(max_examples=15)
@given(
    st.sampled_from(["id", "t", "x"]),
    st.lists(st.integers(1, len(VISITS) - 1), min_size=1, max_size=5, unique=True),
    st.lists(st.sampled_from(sorted(QUERIES)), max_size=3, unique=True),
    st.booleans(),
)
def test_any_files_and_any_query_equal_pandas(order, cuts, queries, whole_paths):
    pytest.importorskip("pyarrow")
    rows = VISITS.assign(spare=VISITS["x"].astype(str)).sort_values(order, kind="stable")
    with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="sync"):
        for k, (first, last) in enumerate(zip([0, *sorted(cuts)], [*sorted(cuts), len(rows)], strict=True)):
            rows.iloc[first:last].to_parquet(f"{folder}/{k}.parquet", index=False)
        frame = dd.read_parquet(folder)
        for query in queries:
            frame, rows = QUERIES[query](frame), QUERIES[query](rows)
        online, expected = stream(whole_paths=whole_paths).update(frame), stream().update(rows)
    assert (online.n_rows, online.n_subjects) == (expected.n_rows, expected.n_subjects)
    assert_same(online.fit(), expected.fit())


def test_files_split_by_time_that_dask_fuses_when_one_column_is_read(tmp_path):
    pytest.importorskip("pyarrow")
    VISITS[VISITS["t"] < 4].to_parquet(tmp_path / "early.parquet", index=False)
    VISITS[VISITS["t"] >= 4].to_parquet(tmp_path / "late.parquet", index=False)
    assert_same(stream().update(QUERIES["filter"](dd.read_parquet(tmp_path))).fit(), BATCH)


@pytest.mark.parametrize(
    ("later", "message"), [(VISITS["t"] < 4, "lie in two partitions"), (VISITS["id"] < 0, "rows, and then")]
)
def test_a_frame_that_changes_between_passes_is_refused(later, message):
    early = VISITS["id"] < 150
    versions = [[VISITS[early], VISITS[later]], [VISITS[~early], VISITS[~later].iloc[1:]]]
    frame = dd.from_map(lambda k: CHANGING[k].pop(0), [0, 1], meta=VISITS.iloc[:0])
    CHANGING[:] = versions
    online = stream()
    with dask.config.set(scheduler="sync"), pytest.raises(mnp.DataError, match=message):
        online.update(frame)
    assert online.n_rows == 0


def test_a_frame_sent_twice_is_known_however_it_is_partitioned():
    online = stream(whole_paths=True).update(partitioned(SHUFFLED, 3))
    for again in (partitioned(VISITS, 5), VISITS):
        with pytest.warns(mnp.ReliabilityWarning, match="very same chunk"):
            online.update(again)
    assert_same(online.update(partitioned(VISITS), start=0).fit(), BATCH)
    with pytest.raises(mnp.DataError, match="cannot be counted in part"):
        online.update(partitioned(VISITS), start=10)


def test_a_bad_partition_changes_nothing():
    online = stream().update(VISITS)
    later = VISITS.assign(t=VISITS["t"] + 50)
    with pytest.raises(mnp.DataError, match="older than one already counted"):
        online.update(partitioned(pd.concat([later, VISITS.head(20)])))
    with pytest.raises(mnp.DataError, match="no column 'group'"):
        online.update(partitioned(later.drop(columns="group")))
    assert_same(online.fit(), BATCH)


def test_a_cluster_reads_parquet_and_survives_a_killed_worker(tmp_path):
    pytest.importorskip("pyarrow")
    partitioned(SHUFFLED, 6).to_parquet(tmp_path / "visits", write_index=False)
    frame = dd.read_parquet(tmp_path / "visits")
    with two_workers(tmp_path) as client:
        assert_same(stream().update(frame).fit(), BATCH)
        with one_worker_killed(client, tmp_path) as kill_one_worker:  # noqa: F841 (the formula uses it)
            at = mnp.grid(x=[0.2, 0.5, 0.8], group=["a", "b"])
            online = mnp.OnlinePanelMarkov("state ~ kill_one_worker(x) + C(group)", "id", "t", [0, 1, 2], at, 0.3)
            online.update(frame)
    assert_same(online.fit(), BATCH)
