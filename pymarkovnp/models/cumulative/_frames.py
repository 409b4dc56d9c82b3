"""Evaluate the strata's curves at the user's points, as tidy frames."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from pymarkovnp._errors import NoDataWarning, warn
from pymarkovnp._types import Array, At
from pymarkovnp.models.cumulative._bins import Grid
from pymarkovnp.models.cumulative._parts import stratum_columns
from pymarkovnp.report._frames import attach
from pymarkovnp.terms._covariates import Points
from pymarkovnp.terms._series import SeriesData

LIMITS = ("estimate", "lower", "upper")
_ROUNDING = 1e-9  # of an axis: a point this far beyond its end is still inside


def corner_points(data: SeriesData, grids: Mapping[int, Grid]) -> Points:
    """The corners of every stratum's bins."""
    nodes = {stratum: grid.nodes() for stratum, grid in grids.items()}
    names = data.design.numeric_names
    frames = [
        stratum_columns(data.design, stratum, pd.DataFrame(points, columns=names)) for stratum, points in nodes.items()
    ]
    stratum = np.repeat(list(nodes), [len(points) for points in nodes.values()])
    return Points(pd.concat(frames, ignore_index=True), np.vstack(list(nodes.values())), stratum)


def _inside(grid: Grid, points: Array) -> Array:
    low, high = np.array([edges[[0, -1]] for edges in grid.edges]).T
    slack = _ROUNDING * (high - low)
    return ((points >= low - slack) & (points <= high + slack)).all(axis=1)


def describe_region(grid: Grid) -> str:
    """The interval, or the rectangle, in words."""
    return " by ".join(f"[{edges[0]:.5g}, {edges[-1]:.5g}]" for edges in grid.edges)


def tabulate(
    data: SeriesData,
    grids: Mapping[int, Grid],
    at: At,
    columns: Sequence[str],
    evaluate: Callable[[int, Array], Sequence[Array]],
) -> pd.DataFrame:
    """The points with ``evaluate(stratum, points)`` in `columns`: NaN, with a warning, outside the bins."""
    points = corner_points(data, grids) if at is None else data.points(at)
    values = np.full((len(columns), len(points)), np.nan)
    answered = np.zeros(len(points), dtype=bool)
    for stratum, grid in grids.items():
        rows = (points.stratum == stratum) & _inside(grid, points.numeric)
        if rows.any():
            values[:, rows] = evaluate(stratum, points.numeric[rows])
            answered |= rows
    if not answered.all():
        row = int(answered.argmin())
        home = grids.get(int(points.stratum[row]))
        point = ", ".join(f"{value:g}" for value in points.numeric[row])
        cause = (
            "is in a stratum with too few data"
            if home is None
            else f"lies outside {describe_region(home)}, which interval= sets"
        )
        warn(f"The answer is NaN at {(~answered).sum():,} of {len(points):,} points: {point} {cause}.", NoDataWarning)
    return attach(points.frame, dict(zip(columns, values, strict=True)))
