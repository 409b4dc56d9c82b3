"""Run every benchmark, one after another: ``python -m benchmarks [module ...]``. Leave the machine idle."""

import importlib
import sys

from benchmarks._harness import show
from pymarkovnp._progress import progress

MODULES = ("additive", "panel", "streams", "inhomogeneous", "cumulative", "distribution", "density")

if __name__ == "__main__":
    rows = []
    for name in progress(sys.argv[1:] or MODULES, "Benchmarks"):
        rows += importlib.import_module(f"benchmarks.{name}").run()
    show(rows)
