"""Read the times of many chunks onto the axis that one frame with all their rows would get."""

import datetime
import zoneinfo
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.data._dates import _OFFSET, read_dates
from pymarkovnp.data._numbers import read_numbers
from pymarkovnp.data._times import TimeAxis, holds_numbers, read_times

TIME_KINDS = ("number", "date", "duration", "period")


def _zone_name(dates: pd.Series) -> str | int | None:
    """The name of the dates' time zone, or its fixed offset in seconds."""
    zone = dates.dt.tz
    if zone is None:
        return None
    if (offset := zone.utcoffset(None)) is not None:
        return int(offset.total_seconds())
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    raise DataError(f"The time zone {zone!r} has no name. Give it one with tz_convert, such as 'Europe/Paris'.")


@dataclass(frozen=True)
class Timeline:
    """What the times seen so far have in common.

    Times are held as stamps, which no later chunk can change: a number as it is, a period's ordinal, or the
    microseconds of a duration or since 1970.
    """

    kind: str
    zone: str | int | None = None  # of dates; for periods, their frequency
    day_first: bool | None = None
    witnesses: tuple[float, ...] = (0.0,)  # a few stamps that lead to the same axis as all of them would

    def values(self, stamps: Any) -> pd.Series:
        """Stamps as times of the column's own type."""
        if self.kind == "number":
            return pd.Series(stamps, dtype=float, copy=False)
        whole = np.asarray(stamps).astype(np.int64)
        if self.kind == "period":
            return pd.Series(pd.PeriodIndex.from_ordinals(whole, freq=self.zone))
        times = pd.Series(whole.view("timedelta64[us]" if self.kind == "duration" else "datetime64[us]"))
        if self.zone is None:
            return times
        if isinstance(self.zone, str):
            zone: datetime.tzinfo = zoneinfo.ZoneInfo(self.zone)
        else:
            zone = datetime.timezone(datetime.timedelta(seconds=self.zone))
        return times.dt.tz_localize("UTC").dt.tz_convert(zone)

    def axis(self, name: str, unit: Any) -> TimeAxis:
        """The axis for these times."""
        _, axis = read_times(self.values(self.witnesses), name, unit)
        return replace(axis, day_first=self.day_first)

    def counts_by(self, name: str, unit: Any) -> str:
        """What a gap is counted in. Where clocks never change, calendar days are elapsed time."""
        kind = self.axis(name, unit).kind
        if kind == "months":
            return "calendar months"
        return "calendar days" if kind == "wall" and isinstance(self.zone, str) else "elapsed time"

    def seeing(self, stamps: Array) -> "Timeline":
        """With witnesses for these stamps: the earliest, and any that break its time of day or of the month."""
        chosen = {int(stamps.argmin())}
        if self.kind == "date":
            local = self.values(stamps).dt.tz_localize(None)
            for trait in (local - local.dt.normalize(), local.dt.day, local.dt.is_month_end):
                chosen |= {int(trait.to_numpy().argmin()), int(trait.to_numpy().argmax())}
        return replace(self, witnesses=tuple(np.unique(stamps[list(chosen)]).tolist()))

    def _describe(self) -> str:
        zone = f"UTC{self.zone / 3600:+g}" if isinstance(self.zone, int) else self.zone
        return f"{self.kind}s" + ("" if zone is None else f" ({zone})")

    def join(self, other: "Timeline", name: str) -> "Timeline":
        """The timeline of both sets of times."""
        if (self.kind, self.zone) != (other.kind, other.zone):
            raise DataError(
                f"Column {name!r} holds {self._describe()} in some rows and {other._describe()} in others. "
                "Give every chunk the same kind of time."
            )
        if {self.day_first, other.day_first} == {True, False}:
            raise DataError(f"Column {name!r} mixes day-first dates with month-first ones. Write them all one way.")
        day_first = other.day_first if self.day_first is None else self.day_first
        return replace(self, day_first=day_first).seeing(np.array(self.witnesses + other.witnesses))


def _dates(column: pd.Series, name: str, day_first: bool | None) -> tuple[pd.Series, bool | None]:
    """Read dates. Text with UTC offsets always gives instants, which two times of day are added to ensure."""
    first = column.dropna().iloc[0]
    if not (isinstance(first, str) and _OFFSET.search(first.strip())):
        return read_dates(column, name, day_first)
    added = pd.Series(["2000-01-01T00:00:00Z", "2000-01-01T01:00:00Z"], dtype=object)
    dates, day_first = read_dates(pd.concat([column.astype(object), added], ignore_index=True), name, day_first)
    return dates.iloc[:-2], day_first


def read_stamps(column: pd.Series, name: str, day_first: bool | None = None) -> tuple[Array, Timeline | None]:
    """The stamps of a column, with NaN where missing, and their timeline unless all are missing."""
    if column.isna().all():
        return np.full(len(column), np.nan), None
    if holds_numbers(column, name):
        stamps = read_numbers(column, name)
        timeline = Timeline("number")
    else:
        times, day_first = _dates(column, name, day_first)
        if isinstance(times.dtype, pd.PeriodDtype):
            whole = times.array.asi8
            timeline = Timeline("period", times.array.freqstr)
        else:
            whole = times.dt.as_unit("us").array.asi8
            dated = times.dtype.kind == "M"
            timeline = Timeline("date", _zone_name(times), day_first) if dated else Timeline("duration")
        stamps = np.where(times.isna(), np.nan, whole)
    present = stamps[~np.isnan(stamps)]
    return stamps, timeline.seeing(present) if len(present) else None
