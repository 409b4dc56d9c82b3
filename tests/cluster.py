"""A Dask cluster of two worker processes on loopback, and a way to kill one in the midst of its work."""

import contextlib
import os
import signal


@contextlib.contextmanager
def two_workers(folder):
    import distributed

    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},  # any free port for its HTTP routes
        local_directory=str(folder),
    )
    with cluster, distributed.Client(cluster) as client:
        assert len(set(client.run(os.getpid).values()) - {os.getpid()}) == 2
        yield client


@contextlib.contextmanager
def one_worker_killed(client, folder):
    """Gives the identity function, as a term for a formula. The first worker to call it dies, holding its rows."""
    marker, parent = folder / "killed", os.getpid()

    def kill_one_worker(x):
        if os.getpid() != parent:
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                return x
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return x

    before = set(client.run(os.getpid).values())
    yield kill_one_worker
    assert marker.exists()
    client.wait_for_workers(2, timeout=120)
    assert len(before & set(client.run(os.getpid).values())) == 1
