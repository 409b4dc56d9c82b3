"""Spells: visits that last until a known end."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.data._columns import get_column
from pymarkovnp.data._times import TimeAxis, read_times
from pymarkovnp.data._visits import Visits

# An end meets the next start if they differ by no more than the rounding of the span and of the times.
_SPAN_ROUNDING = 1e-12
_TIME_ROUNDINGS = 8
_NEVER = 9999
_NEVER_TEXT = rf"^\s*{_NEVER}[-/.]\d+[-/.]|[-/.]\d+[-/.]{_NEVER}\b"


def read_ends(frame: pd.DataFrame, name: str, role: str) -> pd.Series:
    """The column of ends, blank where a database has put a date in the year 9999 for "not yet"."""
    ends = get_column(frame, name, role)
    if ends.dtype.kind == "M":
        return ends.mask(ends.dt.year.isin([_NEVER]))
    if ends.dtype.kind == "O":
        return ends.mask(ends.astype(str).str.contains(_NEVER_TEXT, na=False))
    return ends


def spell_times(frame: pd.DataFrame, start: str, end: str, time_unit: Any) -> tuple[Array, Array, TimeAxis]:
    """The start and the end of each row's spell, or NaN, and their axis."""
    starts, axis = read_times(get_column(frame, start, "in the formula"), start, time_unit)
    column = read_ends(frame, end, "end=")
    if column.isna().all():
        return starts, np.full(len(frame), np.nan), axis
    if not axis.is_numeric and column.dtype.kind in "iuf":
        raise DataError(f"Column {end!r} holds numbers but {start!r} does not. Give both as the same kind of time.")
    ends = replace(axis, name=end).numbers(column)
    if (backwards := ends < starts).any():
        row = int(backwards.argmax())
        raise DataError(
            f"Column {end!r} holds {column.iloc[row]} for a spell that starts later, "
            f"at {axis.show(starts[row])}. Correct it."
        )
    return starts, ends, axis


def running_spells(subject: Array, starts: Array, ends: Array) -> Array:
    """Mark the spells that are their subject's last, and have no end."""
    if not np.isnan(ends).any():
        return np.zeros(len(ends), dtype=bool)
    last_start = pd.Series(starts).groupby(subject).transform("max").to_numpy()
    return np.isnan(ends) & (starts == last_start) & (subject >= 0)


def running_caution(count: int, end: str, latest: str) -> str:
    """The caution for spells that were closed at the `latest` time in the data."""
    return (
        f"{count:,} spells have no {end!r}, and are taken as still running at {latest}, the latest time in the data. "
        "If observation ended at another time, the rates are biased. Give the closing date, or each "
        f"subject's last contact, with data[{end!r}].fillna(closing)."
    )


def pause_caution(count: int, consequence: str) -> str:
    """The caution for spells that do not meet."""
    return (
        f"{count:,} of the spells end before the subject's next one starts. The time between is taken as "
        f"unobserved, and {consequence}. If the ends are inclusive, add one step to them."
    )


def meeting_slack(starts: Array) -> float:
    """How far an end may lie from the next start, and still meet it."""
    return float(_SPAN_ROUNDING * np.ptp(starts) + _TIME_ROUNDINGS * np.spacing(np.abs(starts).max()))


def join_spells(visits: Visits, time: Array, lengths: Array) -> tuple[Array, Array]:
    """The end of each spell, and whether the next starts there. `time` counts from the earliest start."""
    slack = meeting_slack(visits.time)
    end = time + lengths
    same_subject = visits.subject[1:] == visits.subject[:-1]
    pause = time[1:] - end[:-1]
    if (overlaps := same_subject & (pause < -slack)).any():
        raise DataError(
            f"The spell for {visits.where(int(overlaps.argmax()) + 1)} starts before the one before it ends. "
            "Correct them or, if they belong to different records, name those with subject=."
        )
    joined = np.append(same_subject & (pause <= slack), False)
    if pauses := int(same_subject.sum() - joined.sum()):
        visits.tally.caution(pause_caution(pauses, "no move is counted across it"))
    end[joined] = time[np.flatnonzero(joined) + 1]
    return end, joined
