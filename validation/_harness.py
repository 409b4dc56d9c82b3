"""Seeded replications and the tables that every study shares.

A study module has ``study(quick)``, which reruns a paper's experiment and returns titled tables, and
``calibration(quick)``, which returns a list of `Rate`. ``python -m validation.<module> [--quick]`` runs one.
"""

import argparse
import inspect
import re
import warnings
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pymarkovnp import MarkovWarning, TestResult
from pymarkovnp._progress import progress
from pymarkovnp._threads import one_thread

T = TypeVar("T")
Tables = list[tuple[str, pd.DataFrame]]
AIMS = {"level": (0.035, 0.065), "coverage": (0.93, 0.97), "power": (0.0, 1.0)}
DOCS = Path(__file__).parents[1] / "docs"
RECORDS = DOCS / "calibration"
TABLES = DOCS / "tables"
PARTS = ("study", "calibration")
_WORDS_IN_NAME = 4  # of a table's title


def replicate(name: str, once: Callable[[np.random.Generator], T], runs: int) -> list[T]:
    """Call `once` with independent generators. The seeds come from `name`, so nobody picks them."""
    seeds = np.random.SeedSequence(zlib.crc32(name.encode())).spawn(runs)
    with warnings.catch_warnings(), one_thread():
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


def as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """A frame with its numbers as they are to be shown."""
    return frame.map(lambda value: f"{value:.3g}" if isinstance(value, float) else str(value))


def markdown(frame: pd.DataFrame) -> str:
    """A frame, without its index, as a Markdown table."""
    lines = [list(map(str, frame.columns)), ["---"] * frame.shape[1], *as_text(frame).to_numpy().tolist()]
    return "\n".join("| " + " | ".join(text.replace("|", "\\|") for text in line) + " |" for line in lines)


def record_table(name: str, table: pd.DataFrame) -> None:
    """Rewrite a table in the manual: under a page's mark ``<!-- table: name -->``, or else as a data file."""
    marked = re.compile(rf"(<!-- table: {re.escape(name)} -->\n\n)(\|.*\n)*")
    for page in DOCS.rglob("*.md"):
        text, count = marked.subn(lambda match: f"{match[1]}{markdown(table)}\n", page.read_text(encoding="utf-8"))
        if count:
            page.write_text(text, encoding="utf-8")
            return
    path = TABLES / f"{name}.csv"
    path.parent.mkdir(parents=True, exist_ok=True)
    as_text(table).to_csv(path, index=False)


def record_tables(module: str, tables: Tables) -> None:
    """Rewrite a study's tables, each named after its title."""
    names = ["-".join(re.findall(r"[a-z0-9]+", title.lower())[:_WORDS_IN_NAME]) for title, _ in tables]
    for number, (name, (_, table)) in enumerate(zip(names, tables, strict=True)):
        repeat = f"-{names[:number].count(name) + 1}" if name in names[:number] else ""
        record_table(f"{module}/{name}{repeat}", table)


def run_part(module: str, part: str, work: Callable[[bool], Any], quick: bool) -> str:
    """Run a module's study or its calibration, and return the tables as text. A full run records them."""
    found = work(quick)
    tables = found if part == "study" else [("Calibration", rate_table(found))] * bool(found)
    if part == "study" and not quick:
        record_tables(module, tables)
    elif tables and not quick:
        tables[0][1].to_csv(RECORDS / f"{module}.csv", index=False)
    return "".join(f"### {title}\n\n{markdown(table)}\n\n" for title, table in tables)


def main(study: Callable[[bool], Tables], calibration: Callable[[bool], list[Rate]]) -> None:
    """The command line of one study module."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--quick", action="store_true", help="fewer runs")
    parser.add_argument("--only", choices=PARTS)
    options = parser.parse_args()
    for part, work in zip(PARTS, (study, calibration), strict=True):
        if options.only in (None, part):
            print(run_part(Path(inspect.getfile(work)).stem, part, work, options.quick), flush=True)
