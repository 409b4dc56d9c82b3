"""The table of cells, the table of forecasts, and the summary."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymarkovnp._types import Array
from pymarkovnp.models.distribution import _gof, _queries
from pymarkovnp.models.distribution._cells import Cells
from pymarkovnp.models.distribution._partition import Settings
from pymarkovnp.terms._series import SeriesData

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


def cell_table(data: SeriesData, cells: Cells) -> pd.DataFrame:
    """A row for each cell and response."""
    centers = pd.DataFrame(cells.centers, columns=data.design.numeric_names)
    strata = data.design.examples.drop(columns=centers.columns, errors="ignore").iloc[cells.strata]
    head, parts = strata.reset_index(drop=True).join(centers), []
    for j, name in enumerate(data.response_names):
        columns: dict[str, Any] = {"response": name} if len(data.responses) > 1 else {}
        sds = np.where(cells.counts > 1, cells.sds[:, j], np.nan)
        parts.append(_queries.attach(head, columns | {"count": cells.counts, "mean": cells.means[:, j], "std": sds}))
    return pd.concat(parts, ignore_index=True)


def forecast_table(data: SeriesData, means: Array, quantiles: Array) -> pd.DataFrame:
    """A row for each response and step. `quantiles` holds the median and the two limits."""
    width, steps = means.shape
    columns = {"step": np.tile(np.arange(1, steps + 1), width)}
    if width > 1:
        columns["response"] = np.repeat(data.response_names, steps)
    values = np.vstack([means[None], quantiles]).reshape(4, -1)
    return pd.DataFrame(columns | dict(zip(("estimate", "median", "lower", "upper"), values, strict=True)))


def _range(values: Any) -> str:
    return f"{min(values):,}" if min(values) == max(values) else f"{min(values):,} to {max(values):,}"


def _facts(data: SeriesData, cells: Cells, settings: Settings) -> list[tuple[str, Any]]:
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
    if data.subject[0] != data.subject[-1]:
        facts.append(("Subjects", f"{np.count_nonzero(np.diff(data.subject)) + 1:,}"))
    return [
        *facts,
        ("Centres", offered),
        ("Least count", f"{least}, {rule}"),
        ("Cells kept", f"{len(cells.counts):,}, of {_range(cells.counts)} transitions each"),
        ("Law in a cell", cells.family),
    ]


def _notes(data: SeriesData, cells: Cells, settings: Settings) -> list[str]:
    notes = [*data.tally.notes, "Estimates and intervals are for the transition law averaged over a state's cell."]
    if settings.sparse == "merge" and (merged := sum(partition.n_sparse for partition in cells.partitions)):
        notes.append(f"States whose centre was below the least count joined the nearest cell kept: {merged:,} in all.")
    atoms = np.unique(np.vstack([partition.centers[partition.is_atom] for partition in cells.partitions]), axis=0)
    if len(atoms):
        shown = "; ".join(", ".join(f"{value:g}" for value in atom) for atom in atoms[:5])
        notes.append(f"A state that recurs often has a cell to itself: {shown}{'; ...' * (len(atoms) > 5)}.")
    if (terms := data.numeric.shape[1]) > 2:
        notes.append(f"With {terms} terms the cells are wide, and the law at a state may be far from its cell's.")
    return notes


def summary(data: SeriesData, cells: Cells, settings: Settings, alpha: float) -> "Summary":
    """The summary of a fit."""
    from pymarkovnp.report._summary import make_summary

    points = _queries.typical_points(data, cells, 7 if len(cells.partitions) * len(data.responses) == 1 else 3)
    means = _queries.tidy(data, cells, points, "mean", None, None, alpha)
    spread = _queries.tidy(data, cells, points, "quantile", None, (0.1, 0.5, 0.9))["estimate"].to_numpy()
    table = _queries.attach(means, dict(zip(("10%", "median", "90%"), spread.reshape(-1, 3).T, strict=True)))
    subject = data.response_names[0] if len(data.responses) == 1 else "value"
    title = f"Next {subject}: mean with {100 * (1 - alpha):g}% interval, and quantiles"
    test = _gof.out_of_sample_test(data, cells, "auto", np.random.default_rng(0))
    facts, notes = _facts(data, cells, settings), _notes(data, cells, settings)
    return make_summary("Transition distribution", facts, [(title, table)], [test], notes)
