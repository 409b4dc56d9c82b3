"""A fit by cells as records for R."""

from pymarkovnp._records import CellsRecord
from pymarkovnp._types import At
from pymarkovnp.models.distribution._queries import typical_points
from pymarkovnp.models.distribution._results import TransitionDistributionResults

_DEFAULT_POINTS = 9


def record(results: TransitionDistributionResults, at: At) -> list[CellsRecord]:
    """A `CellsRecord` for each stratum."""
    data = results._data
    cells = results._cells
    points = typical_points(results._law, _DEFAULT_POINTS) if at is None else data.points(at)
    located = cells.locate(points.numeric, points.stratum)

    def of_stratum(stratum: int) -> CellsRecord:
        partition = cells.partitions[stratum]
        rows = data.stratum == stratum
        here = points.stratum == stratum
        first = int(cells.first[stratum])
        return CellsRecord(
            responses=list(data.response_names),
            x=data.numeric[rows],
            y=data.response[rows],
            centers=partition.centers,
            is_atom=partition.is_atom,
            scale=partition.scale,
            first_cell=first,
            cell=cells.cell[rows] - first + 1,
            at=points.frame[here],
            points=points.numeric[here],
            cell_at_points=located[here] - first + 1,
        )

    return [of_stratum(stratum) for stratum in range(len(cells.partitions))]
