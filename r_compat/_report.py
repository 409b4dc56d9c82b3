"""The report of a comparison with R, and the ledger that a check writes it in."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymarkovnp import __version__
from pymarkovnp._door import Array, make_summary
from r_compat._session import require

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

AGREE = "agree"
DISAGREE = "disagree"
R_WRONG = "R is wrong"
PYTHON_WRONG = "Python is wrong"
UNCHECKED = "not checked"
OWN = "our own R script"
COLUMNS = ["quantity", "where", "python", "r", "difference", "tolerance", "verdict", "source", "note"]
_VERDICTS = (PYTHON_WRONG, DISAGREE, R_WRONG, AGREE, UNCHECKED)
_MEAN_TOLERANCE = 1e-9
_ROUNDING = 1e-13
_LEAST_TOLERANCE = 1e-200  # stands for 0 in a ratio


@dataclass(frozen=True, eq=False, repr=False)
class CheckReport:
    """The outcome of `cross_check` or `check_logm`.

    Attributes
    ----------
    title : str
        What was checked.
    table : DataFrame
        A row for each number: ``quantity``, ``where``, ``python``, ``r``, ``difference``, ``tolerance``,
        ``verdict``, the R code that is its ``source``, and a ``note``. A verdict is "agree", "disagree",
        "R is wrong", "Python is wrong" or "not checked".
    versions : dict
        Of R, rpy2, the R packages used, and pymarkovnp.
    notes : tuple of str
        How R's numbers were made.
    complete : bool
        False if R could not make the estimate itself again, as for a very large chain.
    """

    title: str
    table: pd.DataFrame
    versions: Mapping[str, str]
    notes: tuple[str, ...] = ()
    complete: bool = True

    @property
    def ok(self) -> bool:
        """Whether R recomputed the estimate, and no difference beyond its tolerance counts against ours."""
        found = set(self.table["verdict"])
        return self.complete and bool(found - {UNCHECKED}) and not found & {DISAGREE, PYTHON_WRONG}

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return f"<CheckReport: {self.title}; {outcome(self)}>"

    def summary(self) -> "Summary":
        """Report the versions, the worst number of each quantity, and what was not checked.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Prints as text, and has ``as_html()`` and ``as_latex()``.
        """
        is_skipped = self.table["verdict"] == UNCHECKED
        compared = self.table[~is_skipped]
        skipped = self.table[is_skipped]
        facts = [
            ("Result", outcome(self)),
            ("Versions", ", ".join(f"{name} {version}" for name, version in self.versions.items())),
        ]
        for number, (note, rows) in enumerate(skipped.groupby("note", sort=False)):
            names = "; ".join(rows["quantity"].unique())
            count = f" ({len(rows):,} values)" if (rows["where"] != "").any() else ""
            facts.append(("Not checked" if number == 0 else "Nor", f"{names}{count}. {note}"))
        tables = []
        notes = list(self.notes)
        for source, rows in compared.groupby("source", sort=False):
            groups = [group for _, group in rows.groupby(["quantity", "verdict"], sort=False)]
            tables.append((f"Against {source}", pd.DataFrame([_line(group) for group in groups])))
            for worst in (_worst(group) for group in groups):
                if worst["verdict"] != AGREE:
                    place = f" at {worst['where']}" if worst["where"] else ""
                    notes.append(f"{worst['quantity']}{place}, against {source}: {worst['verdict']}. {worst['note']}")
        if (compared["source"] == OWN).any():
            notes.append("Our own R script is a second implementation by this project, not independent software.")
        notes.append("Each line shows, of n numbers, the one whose difference is largest for its tolerance.")
        return make_summary(self.title, facts, tables, notes=notes)


def outcome(report: CheckReport) -> str:
    """One word, and how many rows have each verdict."""
    counts = report.table["verdict"].value_counts()
    tally = ", ".join(f"{verdict}: {counts[verdict]:,}" for verdict in _VERDICTS if verdict in counts)
    if DISAGREE in counts or PYTHON_WRONG in counts:
        return f"FAILED ({tally})"
    return f"passed ({tally})" if report.ok else f"INCOMPLETE ({tally})"


def _worst(rows: pd.DataFrame) -> pd.Series:
    excess = rows["difference"] / rows["tolerance"].clip(lower=_LEAST_TOLERANCE)
    return rows.iloc[int(excess.fillna(-1).to_numpy().argmax())]


def _line(rows: pd.DataFrame) -> dict[str, Any]:
    worst = _worst(rows)
    return {
        "quantity": worst["quantity"],
        "n": len(rows),
        "Python": f"{worst['python']:.7g}",
        "R": f"{worst['r']:.7g}",
        "difference": f"{worst['difference']:.1e}",
        "tolerance": f"{worst['tolerance']:.1e}",
        "verdict": worst["verdict"],
    }


def mean_tolerance(values: Array) -> float:
    """The tolerance for a mean of some values: a share of their deviation, and the rounding of the largest."""
    return float(_MEAN_TOLERANCE * values.std() + _ROUNDING * np.abs(values).max())


def places(*axes: Iterable[Any] | str) -> list[str]:
    """A label for each combination of the axes' labels, the last axis running fastest."""
    lists = [[axis] if isinstance(axis, str) else axis for axis in axes]
    return [", ".join(filter(None, map(str, parts))) for parts in itertools.product(*lists)]


def moves(states: list[Any]) -> list[str]:
    """Labels for a matrix's entries, row by row."""
    return [f"{origin} → {destination}" for origin in states for destination in states]


def describe(frame: pd.DataFrame) -> list[str]:
    """Each row of a frame of points, in words."""
    columns = [
        [f"{name}={value:.6g}" if isinstance(value, float) else f"{name}={value}" for value in column]
        for name, column in frame.items()
    ]
    return [", ".join(column[row] for column in columns) for row in range(len(frame))]


def _judge(ours: float, theirs: float, is_close: bool, excuse: tuple[str, str] | None) -> tuple[str, str]:
    """The verdict on one number, and its note."""
    if np.isnan(ours):
        return UNCHECKED, "The fit has no estimate there."
    if np.isnan(theirs):
        return UNCHECKED, "R gave no number."
    if is_close:
        return AGREE, ""
    return excuse or (DISAGREE, "")


class Ledger:
    """Collects comparisons. A number that either side lacks is never counted as agreement."""

    def __init__(self) -> None:
        self.rows: list[dict[str, Any]] = []
        self._notes: dict[str, None] = {}
        self._versions = require()
        self._complete = True

    def require(self, *packages: str) -> None:
        """Insist on some R packages, and record their versions."""
        if not set(packages) <= set(self._versions):
            self._versions |= require(*packages)

    def note(self, text: str) -> None:
        """Add a note to the report, once."""
        self._notes[text] = None

    def compare(
        self,
        quantity: str,
        where: list[str] | str,
        python: ArrayLike,
        r: ArrayLike,
        tolerance: ArrayLike,
        source: str,
        excuse: tuple[str, str] | None = None,
    ) -> None:
        """Add a row for each number. `excuse` is the verdict and the evidence for those beyond the tolerance."""
        ours = np.asarray(python, dtype=float)
        theirs = np.asarray(r, dtype=float).ravel()
        limits = np.broadcast_to(np.asarray(tolerance, dtype=float), ours.shape).ravel().tolist()
        labels = [where] if isinstance(where, str) else where
        for label, a, b, limit in zip(labels, ours.ravel().tolist(), theirs.tolist(), limits, strict=True):
            difference = 0.0 if a == b else abs(a - b)
            verdict, note = _judge(a, b, difference <= limit, excuse)
            row = (quantity, label, a, b, difference, limit, verdict, source, note)
            self.rows.append(dict(zip(COLUMNS, row, strict=True)))

    def skip(self, quantity: str, reason: str, essential: bool = False) -> None:
        """List something that was not checked, once. If it is `essential`, the report cannot pass."""
        self._complete &= not essential
        row = {"quantity": quantity, "where": "", "verdict": UNCHECKED, "source": "", "note": reason}
        if row not in self.rows:
            self.rows.append(row)

    def skip_inference(self, quantity: str = "intervals, bands and tests") -> None:
        """List what only simulation can check."""
        self.skip(quantity, "No R package has these forms. They are validated by simulation.")

    def report(self, title: str) -> CheckReport:
        """The finished report."""
        table = pd.DataFrame(self.rows)
        table = table.reindex(columns=[*COLUMNS, *(name for name in table.columns if name not in COLUMNS)])
        versions = {"pymarkovnp": __version__, **self._versions}
        return CheckReport(title, table, versions, tuple(self._notes), self._complete)
