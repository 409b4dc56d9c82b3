"""Columns that keep running with time, such as age: between visits, and along predictions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.data._dates import is_temporal
from pymarkovnp.data._labels import show
from pymarkovnp.data._signs import running_pace
from pymarkovnp.data._times import TimeAxis, read_times
from pymarkovnp.data._visits import Visits

# Beyond the data a column runs on for this many times their range, and then stands still. Ages from 60 to 70 thus
# run to 100, and yet a falling rate cannot make a life endless.
_REACH = 3.0
_UNITS_IN_DAYS = np.array([1, 7, 365.25 / 12, 365.25 / 4, 365.25])
_LARGEST_SNAP = 0.2
_ROUNDED = 1e-3  # a column strays from a steady run by more than this share of its range only if it was rounded


@dataclass(frozen=True)
class Runner:
    """One column that runs."""

    name: str
    pace: float  # its gain in one unit of the model's time
    low: float  # the range of the data
    high: float
    axis: TimeAxis | None  # if it holds dates
    rounded: bool

    def numbers(self, column: pd.Series) -> Array:
        """The column as numbers."""
        return column.to_numpy(float) if self.axis is None else self.axis.numbers(column)

    def _column(self, numbers: Array) -> pd.Series:
        return pd.Series(numbers if self.axis is None else self.axis.labels(numbers))

    @property
    def span(self) -> float:
        """The time that it takes to cross the range of the data."""
        return (self.high - self.low) / abs(self.pace)

    def time_to_edge(self, column: pd.Series) -> Array:
        """How long each value takes to leave the range of the data; 0 if it has left it ahead."""
        edge = self.high if self.pace > 0 else self.low
        return np.maximum((edge - self.numbers(column)) / self.pace, 0)

    def time_to_rest(self, column: pd.Series) -> Array:
        """How long each value runs before it stands still."""
        return self.time_to_edge(column) + _REACH * self.span

    def after(self, column: pd.Series, elapsed: Array, resting: bool) -> pd.Series:
        """The values some time later. With `resting`, they stop far beyond the data."""
        elapsed = np.minimum(elapsed, self.time_to_rest(column)) if resting else elapsed
        return self._column(self.numbers(column) + self.pace * elapsed)

    def steadied(self, column: pd.Series, visits: Visits) -> pd.Series:
        """The column at each visit, as one steady run for each subject if it was rounded."""
        if not self.rounded:
            return column
        return self._column(_steady_run(self.numbers(column), self.pace, visits))


def _steady_run(numbers: Array, pace: float, visits: Visits) -> Array:
    """Each subject's line through its values. Its last row is left out, since no model needs that to be right."""
    informs = np.append(visits.subject[1:] == visits.subject[:-1], False)
    informs[visits.first_visits] = True
    offsets = pd.Series(np.where(informs, numbers - pace * visits.time, np.nan))
    return offsets.groupby(visits.subject).transform("median").to_numpy() + pace * visits.time


def _pace(name: str, numbers: Array, visits: Visits) -> float:
    start = visits.pair_starts()
    for rows in (slice(None), start):
        if (pace := running_pace(visits.subject[rows], visits.time[rows], numbers[rows])) is not None:
            return pace
    if (numbers[start] == numbers[start + 1]).all():
        raise DataError(
            f"{name!r} is in advancing, but never changes within a subject. If it is a value at entry, add the time "
            "since entry to it, in its own units."
        )
    raise DataError(
        f"{name!r} is in advancing, but does not run with {visits.names[1]!r} at one steady pace for all subjects. "
        "Correct it, or take it out of advancing: it is then held at its value at the start of each interval."
    )


def _usual_pace(pace: float, numbers: Array, visits: Visits) -> float:
    """The ratio of two calendar units that a pace stands for, if rounding can explain the difference."""
    start = visits.pair_starts()
    step = np.diff(numbers)[start]
    error = np.sqrt(np.sum((step - pace * np.diff(visits.time)[start]) ** 2)) / abs(step.sum())
    usual = np.divide.outer(_UNITS_IN_DAYS, _UNITS_IN_DAYS).ravel()
    misses = np.abs(np.log(usual / abs(pace)))
    return float(np.sign(pace) * usual[misses.argmin()]) if misses.min() < min(3 * error, _LARGEST_SNAP) else pace


def read_runners(advancing: Any, visits: Visits) -> tuple[Runner, ...]:
    """Find the pace of each column named in `advancing`."""
    names = [] if advancing is None else list(advancing) if pd.api.types.is_list_like(advancing) else [advancing]
    if not all(isinstance(name, str) for name in names):
        raise DataError(f"advancing={advancing!r} must be a list of column names, such as ['age'].")
    runners = []
    for name in dict.fromkeys(names):
        if name not in visits.columns:
            used = show(visits.columns) or "no column"
            raise DataError(f"advancing has {name!r}, which no term uses; the terms use {used}. Add a term for it.")
        column = visits.columns[name]
        if not (is_temporal(column) or column.dtype.kind in "iuf"):
            raise DataError(f"{name!r} is in advancing, but holds labels. Give numbers or dates.")
        numbers, axis = read_times(column, name) if is_temporal(column) else (column.to_numpy(float), None)
        pace = _pace(name, numbers, visits)
        steady = _steady_run(numbers, pace, visits)
        rounded = bool(np.abs(steady - numbers)[visits.pair_starts()].max() > _ROUNDED * np.ptp(numbers))
        if rounded:
            pace = _usual_pace(pace, numbers, visits)
            steady = _steady_run(numbers, pace, visits)
        runners.append(Runner(name, pace, float(steady.min()), float(steady.max()), axis, rounded))
    return tuple(runners)


def advance(
    runners: tuple[Runner, ...], columns: Mapping[str, pd.Series], rows: Array, elapsed: Array, resting: bool = True
) -> dict[str, pd.Series]:
    """Some rows of the columns, each a time later."""
    later = {name: pd.Series(column.array.take(rows), dtype=column.dtype) for name, column in columns.items()}
    return later | {
        runner.name: runner.after(later[runner.name], elapsed, resting) for runner in runners if runner.name in later
    }
