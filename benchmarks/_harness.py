"""Timing and memory measurements that every benchmark shares."""

import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

Work = Callable[[], Any]


@dataclass(frozen=True)
class Row:
    """One workload beside its peer. A benchmark module's ``run()`` returns a list of these."""

    workload: str
    seconds: float
    peak_mb: float
    peer: str = ""
    peer_seconds: float | None = None
    time_growth: float | None = None  # at ten times the size
    memory_growth: float | None = None
    target: str = ""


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


def show(rows: list[Row]) -> None:
    """Print rows as a Markdown table. A speed-up above 1 means that pymarkovnp is the faster."""

    def times(ratio: float | None) -> str:
        return "" if ratio is None else f"{ratio:,.0f}×" if ratio >= 100 else f"{ratio:.3g}×"

    print("| Workload | Seconds | Peak MB | Peer | Speed-up | Time at 10× | Memory at 10× | Target |")
    print("|---|--:|--:|---|--:|--:|--:|---|")
    for row in rows:
        speedup = None if row.peer_seconds is None else row.peer_seconds / row.seconds
        print(
            f"| {row.workload} | {row.seconds:.3g} | {row.peak_mb:,.0f} | {row.peer} | {times(speedup)} "
            f"| {times(row.time_growth)} | {times(row.memory_growth)} | {row.target} |"
        )
