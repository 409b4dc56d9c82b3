"""Rerun the studies and the calibration: ``python -m validation [--quick] [--jobs N] [module ...]``."""

import argparse
import importlib
import time
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

from pymarkovnp._threads import one_thread, thread_count
from validation import _overview
from validation._harness import PARTS, markdown, run_part

MODULES = sorted(path.stem for path in Path(__file__).parent.glob("[a-z]*.py"))


def _run(module: str, part: str, quick: bool) -> str:
    start = time.process_time()
    with one_thread():
        text = run_part(module, part, getattr(importlib.import_module(f"validation.{module}"), part), quick)
    return text and f"## {module}, {part}: {time.process_time() - start:.0f} s of one core\n\n{text}"


def main() -> None:
    """Print each part's tables as it ends. A full run also rewrites the manual's tables and their overview."""
    parser = argparse.ArgumentParser(prog="python -m validation")
    parser.add_argument("modules", nargs="*", default=MODULES, help=f"by default all of: {', '.join(MODULES)}")
    parser.add_argument("--quick", action="store_true", help="fewer runs; a few minutes in all")
    parser.add_argument("--jobs", type=int, default=thread_count(), help="processes to use")
    options = parser.parse_args()
    with ProcessPoolExecutor(options.jobs) as pool:
        runs = [pool.submit(_run, module, part, options.quick) for module in options.modules for part in PARTS]
        for run in as_completed(runs):
            print(run.result(), end="", flush=True)
    if not options.quick:
        print(f"## Overview\n\n{markdown(_overview.record())}")


if __name__ == "__main__":
    main()
