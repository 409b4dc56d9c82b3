"""Run every benchmark, one after another: ``python -m benchmarks [module ...]``. Leave the machine idle."""

import importlib
import sys

from benchmarks._harness import show

MODULES = ("panel", "streams", "inhomogeneous", "cumulative", "distribution", "density")

if __name__ == "__main__":
    show([row for name in sys.argv[1:] or MODULES for row in importlib.import_module(f"benchmarks.{name}").run()])
