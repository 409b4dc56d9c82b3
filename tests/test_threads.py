"""Threads: how many there are, and that no result depends on it."""

import threading

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import pymarkovnp as mnp
from pymarkovnp import _threads


@pytest.fixture(autouse=True)
def four_cores(monkeypatch):
    monkeypatch.setattr(_threads, "_cores", lambda: 4)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.parametrize(("setting", "count"), [("1", 1), ("3,2", 3), ("64", 4), ("", 4), ("0", 4), ("many", 4)])
def test_the_setting_limits_the_threads(setting, count, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    assert _threads.thread_count() == count


@pytest.mark.parametrize(("quota", "most"), [("100000 100000", 1), ("50000 100000", 1), ("max 100000", None)])
def test_a_containers_quota_limits_them(quota, most, monkeypatch, tmp_path):
    monkeypatch.undo()
    monkeypatch.setattr(_threads, "_CONTAINER_QUOTA", tmp_path / "cpu.max")
    without = _threads._cores()
    (tmp_path / "cpu.max").write_text(quota)
    assert _threads._cores() == (most or without)


def test_pieces_run_at_once_and_come_back_in_order():
    together = threading.Barrier(4, timeout=60)
    assert _threads.parallel_map(lambda k: (together.wait(), k)[1], range(20), "") == list(range(20))


def test_work_inside_a_piece_takes_no_more_threads():
    with threadpool_limits(2):
        before = blas_threads()
        inside = _threads.parallel_map(lambda _: (_threads.thread_count(), blas_threads() - {1}), range(3), "")
        with pytest.raises(ZeroDivisionError):
            _threads.parallel_sum(lambda k: 1 / k, range(30), "")
        assert inside == [(1, set())] * 3
        assert (_threads.thread_count(), blas_threads()) == (4, before)


def test_dask_tasks_take_one_thread_each():
    dd = pytest.importorskip("dask.dataframe")
    from pymarkovnp.data._partitions import OnWorkers

    frame = dd.from_pandas(mnp.datasets.simulate_panel(30, seed=0), npartitions=3)
    assert set(OnWorkers.of_subjects(frame, "subject").total(lambda _: [_threads.thread_count()], "")) == {1}


def test_results_do_not_depend_on_the_threads(monkeypatch):
    monkeypatch.setattr("pymarkovnp.models.additive._likelihoods._NUMBERS_IN_A_PART", 20_000)
    monkeypatch.setattr("pymarkovnp.estimate._accumulate._SHARE_OF_WORK", 10_000)
    monkeypatch.setattr("pymarkovnp.estimate._local._BATCH", 100_000)
    monkeypatch.setattr("pymarkovnp.inference._cell_residuals._CHUNK", 50_000)
    visits = mnp.datasets.simulate_panel(1500, seed=1)

    def results(threads):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        additive = mnp.AdditiveMarkov.from_formula("state ~ s(z_c)", visits, "subject", "time").fit()
        panel = mnp.PanelMarkov.from_formula("state ~ z_c", visits, "subject", "time").fit(bandwidth=0.2, degree=1)
        found = [additive.params, additive.bse, panel.conf_int()["upper"], [panel.llf, panel.gof_test().pvalue]]
        return np.concatenate(found)

    assert_array_equal(results("1"), results("3"))
