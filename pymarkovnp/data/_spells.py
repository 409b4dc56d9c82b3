"""Spells: visits that last until a known end."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.data._columns import get_column
from pymarkovnp.data._times import read_times
from pymarkovnp.data._visits import Visits

# An end meets the next start if they differ by no more than the rounding of the span and of the times.
_SPAN_ROUNDING = 1e-12
_TIME_ROUNDINGS = 8


def spell_lengths(frame: pd.DataFrame, start: str, end: str, time_unit: Any) -> Array:
    """The length of each row's spell, or NaN."""
    starts, axis = read_times(frame[start], start, time_unit)
    ends = get_column(frame, end, "end=")
    if not axis.is_numeric and ends.dtype.kind in "iuf":
        raise DataError(f"Column {end!r} holds numbers but {start!r} does not. Give both as the same kind of time.")
    lengths = replace(axis, name=end).numbers(ends) - starts
    if (backwards := lengths < 0).any():
        row = int(backwards.argmax())
        raise DataError(
            f"Column {end!r} holds {ends.iloc[row]} for a spell that starts later, "
            f"at {axis.show(starts[row])}. Correct it."
        )
    return lengths


def join_spells(visits: Visits, time: Array, lengths: Array) -> tuple[Array, Array]:
    """The end of each spell, and whether the next starts there. `time` counts from the earliest start."""
    slack = _SPAN_ROUNDING * time.max() + _TIME_ROUNDINGS * np.spacing(np.abs(visits.time).max())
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
        visits.tally.caution(
            f"{pauses:,} of the spells end before the subject's next one starts. The time between is taken as "
            "unobserved, and no move is counted across it. If the ends are inclusive, add one step to them."
        )
    end[joined] = time[np.flatnonzero(joined) + 1]
    return end, joined
