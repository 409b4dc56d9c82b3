"""Timing and memory measurements that every benchmark shares."""

import contextlib
import os
import resource
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from validation._harness import markdown

Work = Callable[[], Any]
ROOT = Path(__file__).parents[1]


@dataclass(frozen=True)
class Row:
    """One workload beside its peer. A benchmark module's ``run()`` returns a list of these."""

    workload: str
    seconds: float
    peak_mb: float | None
    peer: str = ""
    peer_seconds: float | None = None
    time_growth: float | None = None  # at ten times the size
    memory_growth: float | None = None
    target: str = ""
    steady_growth: float | None = None  # of the time, if both sizes have the larger one's bandwidth and degree


def seconds(work: Work, repeats: int = 3, warm: bool = True) -> float:
    """The best wall time of a few runs, after one to warm up."""
    if warm:
        work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_mb(work: Work) -> float:
    """The most memory that the work holds at once, beyond its inputs, as traced by Python and NumPy."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()


def resident_mb(field: str = "VmHWM") -> float:
    """This process's peak, or with "VmRSS" its present size. On Linux, getrusage would count the parent's too."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split(f"{field}:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def in_new_process(code: str, **environment: str) -> list[float]:
    """The numbers that some code prints."""
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True, check=True)
    return [float(figure) for figure in done.stdout.split()]


@contextlib.contextmanager
def local_cluster(folder: str, workers: int) -> Iterator[Any]:
    """The client of worker processes on loopback, with one thread each."""
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": folder, "silence_logs": 40}
    with LocalCluster(n_workers=workers, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        yield client


def table(rows: list[Row]) -> pd.DataFrame:
    """The rows as they are shown. A speed-up above 1 means that pymarkovnp is the faster."""

    def times(ratio: float | None) -> str:
        return "" if ratio is None else f"{ratio:,.0f}×" if ratio >= 100 else f"{ratio:.3g}×"

    shown = pd.DataFrame(
        {
            "Workload": row.workload,
            "Seconds": f"{row.seconds:.3g}",
            "Peak MB": "" if row.peak_mb is None else f"{row.peak_mb:,.0f}",
            "Peer": row.peer,
            "Speed-up": times(None if row.peer_seconds is None else row.peer_seconds / row.seconds),
            "Time at 10×": times(row.time_growth),
            "At the same smoothing": times(row.steady_growth),
            "Memory at 10×": times(row.memory_growth),
            "Target": row.target,
        }
        for row in rows
    )
    return shown.loc[:, (shown != "").any()]


def show(rows: list[Row]) -> None:
    """Print rows as a Markdown table."""
    print(markdown(table(rows)), flush=True)
