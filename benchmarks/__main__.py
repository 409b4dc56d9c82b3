"""Run the benchmarks in turn, and rewrite the manual's tables: ``python -m benchmarks [module ...]``.

Leave the machine idle.
"""

import importlib
import sys

from benchmarks._harness import show, table
from pymarkovnp._progress import progress
from validation._harness import record_table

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
    for name in progress(sys.argv[1:] or MODULES, "Benchmarks"):
        rows = importlib.import_module(f"benchmarks.{name}").run()
        record_table(f"benchmarks/{name}", table(rows))
        show(rows)
