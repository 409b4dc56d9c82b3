"""Speed and memory of OnlinePanelMarkov. Run with ``python -m benchmarks.streams [--full]``.

``--full`` streams 100 million rows, and times Dask on 24 million. It needs about 300 MB of temporary disk.
"""

import argparse
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pymarkovnp as mnp
from benchmarks._harness import Row, in_new_process, local_cluster, peak_mb, resident_mb, seconds, show

_AT = mnp.grid(z_c=np.linspace(1.05, 1.95, 25), z_d=[0, 1])
_CHUNK = 160_000  # paths, which make about half a million rows
_PATHS = 20_000


def _stream(**options: Any) -> Any:
    return mnp.OnlinePanelMarkov("state ~ z_c + C(z_d)", "subject", "time", [1, 2, 3], _AT, **options)


def _chunks(rows: int) -> Iterator[pd.DataFrame]:
    """At least so many rows. Simulating is slower than counting, so some paths recur under new ids."""
    paths = mnp.datasets.simulate_panel(_PATHS, seed=0)
    chunk = pd.concat([paths.assign(subject=paths["subject"] + k) for k in range(0, _CHUNK, _PATHS)], ignore_index=True)
    for k in range(-(-rows // len(chunk))):
        yield chunk.assign(subject=chunk["subject"] + k * _CHUNK)


def _measure(rows: int) -> None:
    """Print the seconds that streaming and fitting take, and the peak resident memory of the whole process."""
    _stream().update(mnp.datasets.simulate_panel(500, seed=0)).fit().predict({"z_c": 1.5, "z_d": 1})
    stream, elapsed = _stream(whole_paths=True), 0.0
    for chunk in _chunks(rows):
        elapsed += seconds(lambda chunk=chunk: stream.update(chunk), 1, warm=False)  # type: ignore[misc]
    elapsed += seconds(lambda: stream.fit().conf_int(), 1, warm=False)
    print(elapsed, resident_mb())


def _whole_paths(rows: int) -> Row:
    (time_, memory), (tenth_time, tenth_memory) = (
        in_new_process(f"from benchmarks.streams import _measure; _measure({size})") for size in (rows, rows // 10)
    )
    name = f"OnlinePanelMarkov: {rows // 10**6} million rows of whole paths, recursive, 50 points (whole process)"
    return Row(name, time_, memory, "", None, time_ / tenth_time, memory / tenth_memory, "under 1 GB")


def _returning() -> Row:
    frame = pd.concat(_chunks(3 * 10**6), ignore_index=True).sort_values("time", kind="stable")
    chunks = [frame.iloc[start : start + 250_000] for start in range(0, len(frame), 250_000)]

    def work() -> object:
        return _stream(bandwidth=0.05).update(chunks).fit().predict()

    def peer() -> object:
        model = mnp.PanelMarkov.from_formula("state ~ z_c + C(z_d)", frame, "subject", "time")
        return model.fit(bandwidth=0.05, degree=0).predict(_AT)

    name = f"OnlinePanelMarkov: {frame['subject'].nunique() / 1e6:.1f} million subjects that come back, 50 points"
    return Row(name, seconds(work, 2), peak_mb(work), "PanelMarkov on all the rows", seconds(peer, 2))


def _cluster_seconds(folder: str, workers: int, names: list[str]) -> tuple[list[float], float]:
    """The time for each Parquet data set, and the workers' peak memory."""
    import dask.dataframe as dd

    with local_cluster(folder, workers) as client:
        client.run(lambda: _stream().update(mnp.datasets.simulate_panel(500, seed=0)).nobs)
        times = []
        for name in names:
            start = time.perf_counter()
            _stream(bandwidth=0.05, whole_paths=True).update(dd.read_parquet(Path(folder, name)))
            times.append(time.perf_counter() - start)
        return times, sum(client.run(resident_mb).values())


def _two_workers(rows: int) -> list[Row]:
    layouts = {"whole": "whole paths in each file", "cut": "paths cut across files, so shuffled"}
    with tempfile.TemporaryDirectory() as folder:
        for name in layouts:
            Path(folder, name).mkdir()
        for k, chunk in enumerate(_chunks(rows)):
            chunk.to_parquet(Path(folder, "whole", f"{k:04}.parquet"), index=False)
            if k % 2 == 0:  # half of the rows, as a shuffle is slower
                for late, part in chunk.groupby(chunk["time"] > 15):
                    part.to_parquet(Path(folder, "cut", f"{k:04}-{late}.parquet"), index=False)
        (one, _), (two, memory) = (_cluster_seconds(folder, workers, list(layouts)) for workers in (1, 2))
    return [
        Row(
            f"OnlinePanelMarkov: Dask, two workers, {size / 1e6:g} million rows, {how}",
            fast,
            memory,
            "one worker",
            slow,
        )
        for how, size, fast, slow in zip(layouts.values(), (rows, rows / 2), two, one, strict=True)
    ]


def run(full: bool = False) -> list[Row]:
    """Growth is from a tenth of the size. The first row's and the Dask rows' memory is resident memory."""
    return [_whole_paths(10**8 if full else 10**7), _returning(), *_two_workers(24 * 10**6 if full else 8 * 10**6)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--full", action="store_true", help="100 million rows")
    show(run(parser.parse_args().full))
