"""Covariates that run with time, which a prediction holds still unless they are named in `advancing`."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from pymarkovnp._errors import warn
from pymarkovnp._types import Array
from pymarkovnp.data._dates import is_temporal
from pymarkovnp.data._labels import show
from pymarkovnp.data._signs import running_pace
from pymarkovnp.data._times import read_times
from pymarkovnp.data._visits import Visits

# A horizon is long once it outlasts the follow-up, within these bounds on how far the column moves meanwhile.
_DRIFT_BOUNDS = (0.25, 0.5)  # standard deviations of the column
_SHORT_GAPS = 2  # the fit itself holds a column still over a gap, so this many median gaps are never long


def longest_horizons(data: Visits, gap: Array) -> dict[str, float]:
    """For each of the formula's columns that runs with time, the longest horizon over which it may stand still."""
    horizons = {}
    for name, column in data.columns.items():
        if is_temporal(column):
            values = read_times(column, name)[0]
        elif column.dtype.kind in "iuf":
            values = column.to_numpy(float)
        else:
            continue
        if (pace := running_pace(data.subject, data.time, values)) is not None:
            follow_up = np.bincount(data.subject[data.pair_starts()], gap)
            bounds = np.array(_DRIFT_BOUNDS) * values.std() / abs(pace)
            horizon = np.clip(np.quantile(follow_up[follow_up > 0], 0.9), *bounds)
            horizons[name] = float(max(horizon, _SHORT_GAPS * np.median(gap)))
    return horizons


def warn_held_still(longest: Mapping[str, float], horizons: ArrayLike) -> None:
    """Warn if a result looks further ahead, at any of `horizons`, than a running column may stand still."""
    horizon = np.nanmax(np.append(horizons, 0.0))
    if names := [name for name, limit in longest.items() if horizon > limit]:
        span = "for ever" if np.isinf(horizon) else f"over a time of {horizon:.3g}"
        warn(
            f"{show(names)} runs with time in the data, but does not advance in this result: it is held still {span}, "
            f"which can be far off. AdditiveMarkov with advancing={names!r} lets it run."
        )
