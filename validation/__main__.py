"""Rerun every study and the calibration table: ``python -m validation [--quick] [--jobs N]``."""

import argparse
import importlib
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from validation._harness import markdown, rate_table, record

MODULES = sorted(path.stem for path in Path(__file__).parent.glob("[a-z]*.py"))


def _run(module: str, part: str, quick: bool) -> Any:
    return getattr(importlib.import_module(f"validation.{module}"), part)(quick)


def main() -> None:
    """Print each module's tables, and then one table of every level, power and coverage."""
    parser = argparse.ArgumentParser(prog="python -m validation")
    parser.add_argument("--quick", action="store_true", help="fewer runs; a few minutes in all")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes to use")
    options = parser.parse_args()
    with ProcessPoolExecutor(options.jobs) as pool:
        calibrations = [pool.submit(_run, module, "calibration", options.quick) for module in MODULES]
        studies = [pool.submit(_run, module, "study", options.quick) for module in MODULES]
        for module, study in zip(MODULES, studies, strict=True):
            print(f"## {module}\n")
            for title, table in study.result():
                print(f"### {title}\n\n{markdown(table)}\n", flush=True)
        rates = []
        for module, calibration in zip(MODULES, calibrations, strict=True):
            rates += calibration.result()
            if not options.quick:
                record(module, calibration.result())
    print(f"## Calibration\n\n{markdown(rate_table(rates))}")


if __name__ == "__main__":
    main()
