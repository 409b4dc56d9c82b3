"""A cumulative regressogram as a record for R."""

from typing import Any

import numpy as np

from pymarkovnp._errors import DataError
from pymarkovnp._records import BinnedRecord, CumulativeRecord
from pymarkovnp._types import At
from pymarkovnp.models.cumulative._bins import read_cells
from pymarkovnp.models.cumulative._estimator import MIN_DOF
from pymarkovnp.models.cumulative._frames import corner_points
from pymarkovnp.models.cumulative._nulls import default_design, is_given, null_design
from pymarkovnp.models.cumulative._parts import BinnedStratum
from pymarkovnp.models.cumulative._results import CumulativeResults

_MOST_POINTS = 200


def record(results: CumulativeResults, at: At, null: Any, cells: int) -> CumulativeRecord:
    """See `CumulativeRecord`. `null` and `cells` are those of `gof_test`."""
    if is_given(null):
        raise DataError("null must have parameters: give a formula's right side, or a function g(theta, x).")
    data = results._data
    parts = results._parts
    if at is None:
        corners = corner_points(data, results._grids)
        points = corners.take(np.unique(np.linspace(0, len(corners) - 1, _MOST_POINTS).astype(int)))
    else:
        points = data.points(at)
    design = None
    if not callable(null):
        rows = np.concatenate([np.arange(len(data.response))[part.rows] for part in parts])
        design = (default_design(data, "mean") if null is None else null_design(null, data))[0][rows]

    def of_stratum(part: BinnedStratum) -> BinnedRecord:
        table = part.table
        return BinnedRecord(
            x=table.x,
            y=table.y,
            edges=list(table.grid.edges),
            cells=list(table.grid.cells(read_cells(cells, data.numeric.shape[1]))[1].edges),
            least=table.count[table.count > 0].min(),
            min_dof=MIN_DOF,
            points=points.numeric,
            owns=points.stratum == part.stratum,
        )

    return CumulativeRecord([of_stratum(part) for part in parts], bool(parts[0].detrend), points.frame, design)
