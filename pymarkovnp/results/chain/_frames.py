"""Lay out arrays over points and states as labelled frames."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pymarkovnp._types import Array
from pymarkovnp.data._labels import Levels
from pymarkovnp.report._frames import make_room
from pymarkovnp.terms._covariates import Points


def tidy(points: Points, keys: Mapping[str, pd.Index], columns: Mapping[str, Array]) -> pd.DataFrame:
    """A row for each point and each entry of `keys`. The `columns` have shape (points, entries, ...)."""
    entries = len(next(iter(keys.values())))
    point, entry = np.divmod(np.arange(len(points) * entries), entries)
    head = make_room(points.frame, [*keys, *columns])
    return pd.DataFrame(
        {name: column.array.take(point) for name, column in head.items()}
        | {name: labels.take(entry) for name, labels in keys.items()}
        | {name: values.reshape(len(point)) for name, values in columns.items()}
    )


def move_keys(states: Levels) -> dict[str, pd.Index]:
    """The labels of a matrix's entries, row by row."""
    origin, destination = np.divmod(np.arange(len(states) ** 2), len(states))
    return {"from_state": states.take(origin), "to_state": states.take(destination)}


def matrix_frame(points: Points, states: Levels, matrices: Array) -> pd.DataFrame:
    """One matrix, or several stacked under an index of their points."""
    index = states.index("from_state")
    if len(points) > 1:
        index = pd.MultiIndex.from_frame(tidy(points, {"from_state": index}, {}))
    return pd.DataFrame(matrices.reshape(-1, len(states)), index=index, columns=states.index("to_state"))


def with_limits(estimate: Array, limits: Array) -> dict[str, Array]:
    """The columns of an interval, widened where needed to hold the estimate."""
    return {"estimate": estimate, "lower": np.minimum(limits[0], estimate), "upper": np.maximum(limits[1], estimate)}
