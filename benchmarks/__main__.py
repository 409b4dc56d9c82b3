"""Run the benchmarks in turn, and rewrite the manual's tables: ``python -m benchmarks [module ...]``.

Leave the machine idle.
"""

import importlib
import sys

from benchmarks._harness import show, table
from pymarkovnp._progress import progress
from validation._harness import TABLES

MODULES = (
    "first_call",
    "additive",
    "scale",
    "panel",
    "queries",
    "streams",
    "inhomogeneous",
    "cumulative",
    "distribution",
    "density",
)

if __name__ == "__main__":
    (TABLES / "benchmarks").mkdir(exist_ok=True)
    for name in progress(sys.argv[1:] or MODULES, "Benchmarks"):
        rows = importlib.import_module(f"benchmarks.{name}").run()
        table(rows).to_csv(TABLES / "benchmarks" / f"{name}.csv", index=False)
        show(rows)
