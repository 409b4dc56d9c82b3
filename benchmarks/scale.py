"""AdditiveMarkov on large studies: a second thread, a second Dask worker, and memory."""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pymarkovnp as mnp
from benchmarks._harness import Row, in_new_process, local_cluster, resident_mb, seconds, show
from validation import _additive_designs as designs

_ON_THREADS = 1_000_000  # subjects
_ON_WORKERS = 200_000
_FILES = 8


def _visits(count: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    covariates = designs.mixed_covariates(count, rng)
    return designs.disease_visits(designs.mixed_rates(covariates), covariates, rng)


def _fit(data: Any) -> mnp.AdditiveResults:
    return mnp.AdditiveMarkov.from_formula(designs.SMOOTH_TERMS, data, "id", "t", allowed=designs.DISEASE).fit()


def _warm_up() -> int:
    return _fit(_visits(500)).nobs


def _measure(path: str) -> None:
    """Print a fit's seconds, and the process's peak resident memory beyond what it held with the frame."""
    _warm_up()
    data = pd.read_pickle(path)
    before = resident_mb("VmRSS")
    start = time.perf_counter()
    _fit(data)
    print(time.perf_counter() - start, resident_mb() - before)


def _two_threads(folder: str) -> Row:
    path = str(Path(folder, "visits.pickle"))
    _visits(_ON_THREADS).to_pickle(path)
    code = f"from benchmarks.scale import _measure; _measure({path!r})"
    (one, _), (two, memory) = (in_new_process(code, OMP_NUM_THREADS=threads) for threads in "12")
    name = "AdditiveMarkov: a million subjects, six covariates, two threads"
    return Row(name, two, memory, "one thread", one, target="1.7×; under 2 GB")


def _two_workers(folder: str) -> Row:
    import dask.dataframe as dd

    files = Path(folder, "visits")
    dd.from_pandas(_visits(_ON_WORKERS).sort_values("t", ignore_index=True), npartitions=_FILES).to_parquet(files)

    def measure(workers: int) -> tuple[float, float]:
        with local_cluster(folder, workers) as client:
            client.run(_warm_up)
            elapsed = seconds(lambda: _fit(dd.read_parquet(files)), 1, warm=False)
            return elapsed, sum(client.run(resident_mb).values())

    _warm_up()
    (one, _), (two, memory) = map(measure, (1, 2))
    name = f"AdditiveMarkov: {_ON_WORKERS:,} subjects cut across {_FILES} files, two Dask workers"
    return Row(name, two, memory, "one worker", one)


def run() -> list[Row]:
    """Memory is resident memory: beyond the frame for threads, and in all for workers."""
    with tempfile.TemporaryDirectory() as folder:
        return [_two_threads(folder), _two_workers(folder)]


if __name__ == "__main__":
    show(run())
