"""The table of cells and the summary."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymarkovnp.models.distribution import _gof, _queries
from pymarkovnp.models.distribution._cells import StateCells
from pymarkovnp.models.distribution._law import CellLaw
from pymarkovnp.models.distribution._partition import Settings
from pymarkovnp.report._frames import attach
from pymarkovnp.results.series._route import EARLY_END, ends_early
from pymarkovnp.terms._series import SeriesData

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

_SHOWN_ATOMS = 5
_SHOWN_STATES = 7  # in a summary of one series in one stratum
_SHOWN_STATES_EACH = 3  # and otherwise
_SPREAD = {"10%": 0.1, "median": 0.5, "90%": 0.9}


def cell_table(data: SeriesData, cells: StateCells) -> pd.DataFrame:
    """A row for each cell and response."""
    centers = pd.DataFrame(cells.centers, columns=data.design.numeric_names)
    strata = data.design.examples.drop(columns=centers.columns, errors="ignore").iloc[cells.strata]
    head = strata.reset_index(drop=True).join(centers)
    parts = []
    for j, name in enumerate(data.response_names):
        columns: dict[str, Any] = {"response": name} if len(data.responses) > 1 else {}
        sds = np.where(cells.counts > 1, cells.sds[:, j], np.nan)
        parts.append(attach(head, columns | {"count": cells.counts, "mean": cells.means[:, j], "std": sds}))
    return pd.concat(parts, ignore_index=True)


def _range(values: Any) -> str:
    return f"{min(values):,}" if min(values) == max(values) else f"{min(values):,} to {max(values):,}"


def _facts(data: SeriesData, cells: StateCells, settings: Settings) -> list[tuple[str, Any]]:
    each = " in each stratum" if len(cells.partitions) > 1 else ""
    offered = _range([partition.offered for partition in cells.partitions]) + each
    if isinstance(settings.centers, str):
        how = "by k-means" if settings.centers == "kmeans" else "on a grid"
        offered += f" {how} (at most {settings.n_centers or 'the square root of n'})"
    else:
        offered += ", as given"
    least = _range([partition.min_count for partition in cells.partitions])
    rule = "as given" if settings.min_count else "from the cube root of n"
    facts = [("Formula", data.formula), *data.tally.facts()]
    if left_out := len(cells.cell) - len(cells.members):
        facts.append(("Dropped, sparse cells", f"{left_out:,}"))
    facts.append(("Transitions", f"{len(cells.members):,}"))
    if data.has_several_subjects:
        facts.append(("Subjects", f"{np.count_nonzero(np.diff(data.subject)) + 1:,}"))
    return [
        *facts,
        ("Centres", offered),
        ("Least count", f"{least}, {rule}"),
        ("Cells kept", f"{len(cells.counts):,}, of {_range(cells.counts)} transitions each"),
        ("Law in a cell", cells.family),
    ]


def _notes(data: SeriesData, cells: StateCells, settings: Settings) -> list[str]:
    notes = [*data.tally.notes, *([EARLY_END] if ends_early(data) else [])]
    notes.append("Estimates are those of a state's cell. Intervals are for the state itself, and not centred.")
    if settings.sparse == "merge" and (merged := sum(partition.n_sparse for partition in cells.partitions)):
        notes.append(f"States whose centre was below the least count joined the nearest cell kept: {merged:,} in all.")
    atoms = np.unique(np.vstack([partition.centers[partition.is_atom] for partition in cells.partitions]), axis=0)
    if len(atoms):
        shown = "; ".join(", ".join(f"{value:g}" for value in atom) for atom in atoms[:_SHOWN_ATOMS])
        more = "; ..." if len(atoms) > _SHOWN_ATOMS else ""
        notes.append(f"A state that recurs often has a cell to itself: {shown}{more}.")
    if (terms := data.numeric.shape[1]) > 2:
        notes.append(f"With {terms} terms the cells are wide, and the law at a state may be far from its cell's.")
    return notes


def summary(law: CellLaw, settings: Settings, alpha: float) -> "Summary":
    """The summary of a fit."""
    from pymarkovnp.report._summary import make_summary

    data = law.data
    cells = law.cells
    is_single = len(cells.partitions) * len(data.responses) == 1
    points = _queries.typical_points(law, _SHOWN_STATES if is_single else _SHOWN_STATES_EACH)
    means = _queries.tidy(law, points, "mean", None, None, alpha)
    quantiles = _queries.tidy(law, points, "quantile", None, list(_SPREAD.values()))["estimate"]
    spread = pd.DataFrame(quantiles.to_numpy().reshape(-1, len(_SPREAD)), columns=list(_SPREAD))
    subject = data.response_names[0] if len(data.responses) == 1 else "value"
    title = f"Next {subject}: mean with {100 * (1 - alpha):g}% interval, and quantiles"
    test = _gof.out_of_sample_test(data, cells, "auto", np.random.default_rng(0))
    return make_summary(
        "Transition distribution",
        _facts(data, cells, settings),
        [(title, attach(means, spread))],
        [test],
        _notes(data, cells, settings),
    )
