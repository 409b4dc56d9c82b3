"""All that is settled about a stream before its first row."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_choice
from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.chain._structure import declared_moves, is_continuous
from pymarkovnp.data._times import read_times
from pymarkovnp.estimate._bandwidths import read_bandwidths
from pymarkovnp.estimate._kernels import Kernel, get_kernel
from pymarkovnp.models.stream._reader import ChunkReader
from pymarkovnp.models.stream._schedule import BandwidthSchedule, read_schedule


@dataclass(frozen=True, eq=False)
class StreamPlan:
    """The checked arguments of an OnlinePanelMarkov."""

    reader: ChunkReader
    kernel: Kernel
    schedule: BandwidthSchedule
    moves: Array  # (S, S) bool
    listed: bool  # whether the user listed the moves
    exact: Array  # (S,) bool
    continuous: bool
    resolution: float | None  # in steps of the clock
    whole_paths: bool

    @property
    def n_terms(self) -> int:
        """The number of numeric terms."""
        return len(self.reader.design.numeric_terms)

    @property
    def n_strata(self) -> int:
        """The number of strata in `at`, which is also the code of any other."""
        return len(self.reader.design.strata)

    @property
    def tick(self) -> float:
        """The length of time in which gaps are counted."""
        return self.resolution or 1.0

    @property
    def revisable(self) -> bool:
        """Whether a later chunk may replace a subject's last visit, so that the pair ending there must wait."""
        return self.reader.duplicates == "last" and not self.whole_paths

    def batch_bandwidth(self, bandwidth: Any) -> Array | None:
        """Read the bandwidth given for one update."""
        if bandwidth is None:
            return None
        if self.schedule.form != "batch":
            raise DataError("A bandwidth for one chunk needs schedule='batch', and a numeric term to smooth.")
        given = read_bandwidths(bandwidth, self.reader.design.numeric_names)
        given = np.where(self.schedule.finite, given, np.nan)
        if np.isinf(given).any() or (self.reader.standardized and not np.isnan(given).all()):
            raise DataError(f"bandwidth={bandwidth!r} must be finite, and in the units of plain columns.")
        return given


def _read_resolution(resolution: Any, time_unit: Any) -> float | None:
    if resolution is None:
        return None
    if not isinstance(resolution, Real):
        if isinstance(time_unit, Real):
            raise DataError(f"resolution={resolution!r} must be a number of steps, as time_unit is a number.")
        _, axis = read_times(pd.Series([pd.Timedelta(0)]), "time", time_unit)
        resolution = axis.span(resolution, "resolution")
    if isinstance(resolution, bool) or not 0 < float(resolution) < np.inf:
        raise DataError(f"resolution={resolution!r} cannot be used. Give a length of time above zero.")
    return float(resolution)


def check_time_unit(unit: Any, time: str) -> None:
    """Refuse a `time_unit` that would suit no kind of time column."""
    example = 0.0 if unit is None or isinstance(unit, Real) else pd.Timedelta(0)
    read_times(pd.Series([example]), time, unit)


def _has_continuous_clock(clock: str, resolution: float | None, exact: Array) -> bool:
    """Without a resolution the gaps will be whole numbers, or be refused."""
    continuous = is_continuous(clock, np.ones(1), True, bool(exact.any()))
    if resolution is None:
        return continuous
    if clock == "discrete" and resolution % 1:
        raise DataError(f"On the discrete clock, resolution must be a whole number of steps, not {resolution:g}.")
    return continuous or clock == "auto"


def make_plan(
    reader: ChunkReader,
    *,
    bandwidth: Any,
    schedule: str,
    decay: float | None,
    weight_power: float | None,
    kernel: str,
    resolution: Any,
    whole_paths: bool,
    allowed: Any,
    absorbing: Any,
    exact_entry: Any,
    clock: str,
) -> StreamPlan:
    """Check the other arguments of OnlinePanelMarkov."""
    check_time_unit(reader.time_unit, reader.time)
    check_choice("whole_paths", whole_paths, (False, True))
    shape = get_kernel(kernel)
    tick = _read_resolution(resolution, reader.time_unit)
    bandwidths = read_schedule(reader, shape, bandwidth, schedule, decay, weight_power)
    moves, exact = declared_moves(reader.states, allowed, absorbing, exact_entry)
    return StreamPlan(
        reader=reader,
        kernel=shape,
        schedule=bandwidths,
        moves=moves,
        listed=allowed is not None,
        exact=exact,
        continuous=_has_continuous_clock(clock, tick, exact),
        resolution=tick,
        whole_paths=bool(whole_paths),
    )
