"""Seeded replications and the tables that every study shares.

A study module has ``study(quick)``, which reruns a paper's experiment and returns titled tables, and
``calibration(quick)``, which returns a list of `Rate`. ``python -m validation.<module> [--quick]`` runs one.
"""

import argparse
import inspect
import warnings
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from pymarkovnp import MarkovWarning, TestResult
from pymarkovnp._progress import progress

T = TypeVar("T")
Tables = list[tuple[str, pd.DataFrame]]
AIMS = {"level": (0.035, 0.065), "coverage": (0.93, 0.97), "power": (0.0, 1.0)}
RECORDS = Path(__file__).parents[1] / "docs" / "calibration"


def replicate(name: str, once: Callable[[np.random.Generator], T], runs: int) -> list[T]:
    """Call `once` with independent generators. The seeds come from `name`, so nobody picks them."""
    seeds = np.random.SeedSequence(zlib.crc32(name.encode())).spawn(runs)
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore", MarkovWarning)
        return [once(np.random.default_rng(seed)) for seed in progress(seeds, name)]


def rejects(test: TestResult) -> float:
    """1 if the test rejects at 5%, else 0; NaN if it gave no answer."""
    return np.nan if np.isnan(test.pvalue) else float(test.pvalue < 0.05)


@dataclass(frozen=True)
class Rate:
    """A measured level, coverage or power, at a nominal 5% or 95%."""

    model: str
    procedure: str
    kind: str  # a key of AIMS
    design: str
    size: int
    outcomes: Sequence[float]  # per run: rejected or covered, or the share of points covered; NaN if no answer


def rate_table(rates: Sequence[Rate]) -> pd.DataFrame:
    """The rates in percent, with Monte Carlo standard errors and a mark on those outside the aim."""
    rows = []
    for rate in rates:
        outcomes = np.asarray(rate.outcomes, dtype=float)
        answered = outcomes[~np.isnan(outcomes)]
        share = answered.mean() if len(answered) else np.nan
        error = answered.std() / np.sqrt(len(answered)) if len(answered) else np.nan
        low, high = AIMS[rate.kind]
        rows.append(
            {
                "Model": rate.model,
                "Procedure": rate.procedure,
                "Measure": rate.kind,
                "Design": rate.design,
                "n": f"{rate.size:,}",
                "Runs": f"{len(answered):,}" + (f" of {len(outcomes):,}" if len(answered) < len(outcomes) else ""),
                "%": f"{100 * share:.1f} ± {100 * error:.1f}",
                "Aim": "below" if share < low else "above" if share > high else "",
            }
        )
    return pd.DataFrame(rows)


def record(module: str, rates: Sequence[Rate]) -> None:
    """Write a full run's rates to the manual's data file for that module."""
    if rates:
        rate_table(rates).to_csv(RECORDS / f"{module}.csv", index=False)


def markdown(frame: pd.DataFrame) -> str:
    """A frame, without its index, as a Markdown table."""
    rows = [[f"{v:.3g}" if isinstance(v, float) else str(v) for v in row] for row in frame.itertuples(index=False)]
    lines = [list(map(str, frame.columns)), ["---"] * frame.shape[1], *rows]
    return "\n".join("| " + " | ".join(text.replace("|", "\\|") for text in line) + " |" for line in lines)


def main(study: Callable[[bool], Tables], calibration: Callable[[bool], list[Rate]]) -> None:
    """The command line of one study module."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--quick", action="store_true", help="fewer runs")
    parser.add_argument("--only", choices=["study", "calibration"])
    options = parser.parse_args()
    if options.only != "calibration":
        for title, table in study(options.quick):
            print(f"### {title}\n\n{markdown(table)}\n", flush=True)
    if options.only != "study":
        rates = calibration(options.quick)
        print(f"### Calibration\n\n{markdown(rate_table(rates))}\n")
        if not options.quick:
            record(Path(inspect.getfile(calibration)).stem, rates)
