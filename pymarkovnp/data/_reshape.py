"""Helpers that put a user's frames into the shapes that the models take."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_memory
from pymarkovnp._errors import DataError
from pymarkovnp.data._columns import as_frame, get_column
from pymarkovnp.data._numbers import as_series

_COPIES = 2  # of each value of a grid while it is built: its code, and the value itself


def grid(values: Mapping[str, Any] | None = None, /, **more: Any) -> pd.DataFrame:
    """Make a frame of every combination of some values, for use as ``at``.

    Parameters
    ----------
    values : dict, optional
        Values by column name, for names that cannot be keywords.
    **more
        One value or a list of values for each column.

    Returns
    -------
    DataFrame
        One row for each combination; the last column varies fastest.

    Examples
    --------
    >>> grid(age=[40, 50, 60], sex=["f", "m"]).shape
    (6, 2)
    """
    given = {**(values or {}), **more}
    if not given:
        raise DataError("grid() needs at least one column, as in grid(age=[40, 50]).")
    # A range stays as it is for now, since it may be too long to hold.
    columns = {name: column if isinstance(column, range) else as_series(column) for name, column in given.items()}
    rows = math.prod(float(len(column)) for column in columns.values())
    check_memory(
        _COPIES * rows * len(columns),
        f"A grid of {rows:,.0f} points",
        "Give fewer values, or list the points that you need in a DataFrame.",
    )
    axes = [as_series(column) for column in columns.values()]
    return pd.MultiIndex.from_product(axes, names=list(columns)).to_frame(index=False)


def wide_to_long(
    data: pd.DataFrame,
    visits: Sequence[str] | Mapping[str, Any],
    *,
    subject: str | None = None,
    state: str = "state",
    time: str = "time",
) -> pd.DataFrame:
    """Turn a frame with a column for each visit into one with a row for each visit.

    Parameters
    ----------
    data : DataFrame
        One row for each subject. Columns that are not visits are repeated, as covariates.
    visits : list or dict
        The columns that hold states. A list puts them at times 0, 1, 2, ... A dict gives each one's
        time, either as a value or as the name of a column that holds each subject's time.
    subject : str, optional
        The column of ids. Left out, a column ``"subject"`` numbers the rows.
    state, time : str
        Names for the new columns.

    Returns
    -------
    DataFrame
        A row for each subject and visit. Blank visits stay, so that the model counts them as missing.
    """
    frame = as_frame(data)
    times = dict(visits) if isinstance(visits, Mapping) else {name: k for k, name in enumerate(visits)}
    if isinstance(visits, str) or len(times) < 2:
        raise DataError(f"visits={visits!r} must name at least two columns.")
    timed_by = [when for when in times.values() if isinstance(when, str) and when in frame.columns]
    fixed = frame.drop(columns=[*times, *timed_by], errors="ignore")
    for name in (state, time, *(["subject"] if subject is None else [])):
        if name in fixed.columns:
            raise DataError(f"The data already have a column {name!r}. Set subject=, state= or time= to suit.")
    if subject is None:
        fixed.insert(0, "subject", np.arange(len(frame)))
    else:
        ids = get_column(frame, subject, "subject=").dropna()
        if repeated := ids[ids.duplicated()].tolist():
            raise DataError(f"Column {subject!r} repeats {repeated[0]!r}. Give each subject one row.")
    parts = []
    for name, when in times.items():
        visit = {time: frame[when] if when in timed_by else when, state: get_column(frame, name, "visits=")}
        parts.append(fixed.assign(**visit))
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
