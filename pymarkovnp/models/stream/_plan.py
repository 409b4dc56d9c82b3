"""All that is settled about a stream before its first row, and the bandwidth that each path gets."""

from collections.abc import Mapping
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
from pymarkovnp.models.stream._reader import Reader

_RULE = 2.0  # the automatic Gaussian bandwidth for N paths at once is this × deviation × N^-α


def recursion_factor(terms: int, weight_power: float) -> float:
    """c_r(β), the ratio of the recursion's best constant to a batch's (Aurouet & Patilea, Remark 6).

    It follows from the remark's c_opt. The remark itself prints βp where that gives β(p + 4).
    """
    return float(((weight_power * (terms + 4) + terms + 2) / (2 * (terms + 4))) ** (1 / (terms + 4)))


@dataclass(frozen=True, eq=False)
class Spread:
    """The mean and the sum of squared deviations of the numeric terms, over each path's first row to arrive."""

    count: int
    mean: Array
    squares: Array

    @classmethod
    def of(cls, values: Array) -> "Spread":
        """From (paths, numeric terms)."""
        mean = values.mean(axis=0) if len(values) else np.zeros(values.shape[1])
        return cls(len(values), mean, np.sum((values - mean) ** 2, axis=0))

    def __add__(self, other: "Spread") -> "Spread":
        count, step = self.count + other.count, other.mean - self.mean
        share = other.count / max(count, 1)
        return Spread(count, self.mean + share * step, self.squares + other.squares + step**2 * self.count * share)

    @property
    def deviation(self) -> Array:
        """The standard deviations."""
        return np.sqrt(self.squares / max(self.count, 1))

    def running(self, values: Array) -> Array:
        """The standard deviations after each of some further paths."""
        centred = values - (self.mean if self.count else values[:1])
        count = self.count + np.arange(1.0, len(values) + 1)[:, None]
        squares = self.squares + np.cumsum(centred**2, axis=0) - np.cumsum(centred, axis=0) ** 2 / count
        return np.sqrt(np.maximum(squares, 0) / count)


@dataclass(frozen=True, eq=False)
class Schedule:
    """The three forms of Remark 7. Path m has h_m = c m^-α and the weight m^β (Assumption 7-V)."""

    form: str  # "fixed", "batch" or "recursive"
    constant: Array  # c for each numeric term, in standard deviations where it is automatic
    automatic: Array
    decay: float  # α
    weight_power: float  # β
    points: Array  # all of `at`; their spread stands in while a term has not varied

    @property
    def finite(self) -> Array:
        """Mark the terms that are smoothed, and not ignored."""
        return np.isfinite(self.constant)

    def _widths(self, number: Array, deviation: Array) -> Array:
        size = np.abs(self.points).max(axis=0)
        stand_in = np.where(np.ptp(self.points, axis=0) > 0, self.points.std(axis=0), np.where(size > 0, size / 10, 1))
        deviation = np.where(deviation > 1e-9 * stand_in + 1e-14 * size, deviation, stand_in)
        return self.constant * np.where(self.automatic, deviation, 1) * number**-self.decay

    def for_paths(self, before: Spread, firsts: Array) -> Array:
        """(paths, terms + 1): the recursion's bandwidths for new paths, and the factor m^β / h_m^p of (12).

        The factor leaves out c, which may be an estimate and must not move the weights.
        """
        number = before.count + np.arange(1.0, len(firsts) + 1)[:, None]
        factor = number ** (self.weight_power + self.decay * self.finite.sum())
        return np.hstack([self._widths(number, before.running(firsts)), factor])

    def for_batch(self, after: Spread, given: Array | None) -> Array:
        """The same for a whole batch, which takes the number of the last path. `given` is NaN where it is not."""
        number = np.array(max(after.count, 1.0))
        widths = self._widths(number, after.deviation)
        widths = widths if given is None else np.where(np.isnan(given), widths, given)
        return np.append(widths, number**self.weight_power / widths[self.finite].prod())


def _power(name: str, value: Any, default: float, valid: Any, span: str) -> float:
    if value is None:
        return default
    if isinstance(value, bool) or not isinstance(value, Real) or not valid(float(value)):
        raise DataError(f"{name}={value!r} cannot be used. With these numeric terms, give a number {span}.")
    return float(value)


def read_schedule(reader: Reader, kernel: Kernel, bandwidth: Any, form: str, decay: Any, power: Any) -> Schedule:
    """Check the arguments that set the bandwidths."""
    check_choice("schedule", form, ("auto", "fixed", "batch", "recursive"))
    names, points = reader.design.numeric_names, np.concatenate(reader.design.grids)
    given = read_bandwidths(bandwidth, names)
    automatic, terms = np.isnan(given), int(np.count_nonzero(~np.isinf(given)))
    if scaled := [name for name, h in zip(names, given, strict=True) if name in reader.standardized and np.isfinite(h)]:
        raise DataError(
            f"The unit of {scaled[0]} depends on rows yet to come, so a bandwidth cannot be given in it. "
            "Use the plain column, with a bandwidth in its own units."
        )
    form = "recursive" if form == "auto" and automatic.any() else "fixed" if form == "auto" else form
    if form == "fixed" and automatic.any():
        raise DataError(
            f"schedule='fixed' needs a number as the bandwidth of {names[automatic.argmax()]}. "
            "Give one, for instance from a PanelMarkov fit to a sample, or leave schedule out."
        )
    if form == "fixed" and terms and not (decay is None and power is None):
        raise DataError("decay= and weight_power= do not apply to a fixed bandwidth. Add schedule='recursive'.")
    if form == "fixed" or terms == 0:
        return Schedule("fixed", given, automatic, 0.0, 0.0, points)
    alpha = _power("decay", decay, 1 / (terms + 4), lambda a: 0 < a * terms < 1, f"between 0 and {1 / terms:.4g}")
    most = alpha * terms
    beta = _power("weight_power", power, 0.0, lambda b: 0 <= b <= most + 1e-12, f"from 0 to {most:.4g}")
    rule = _RULE / np.sqrt(kernel.variance) * (recursion_factor(terms, beta) if form == "recursive" else 1)
    return Schedule(form, np.where(automatic, rule, given), automatic, alpha, beta, points)


@dataclass(frozen=True, eq=False)
class Plan:
    """The checked arguments of an OnlinePanelMarkov."""

    reader: Reader
    kernel: Kernel
    schedule: Schedule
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
        resolution = read_times(pd.Series([pd.Timedelta(0)]), "time", time_unit)[1].span(resolution, "resolution")
    if isinstance(resolution, bool) or not 0 < float(resolution) < np.inf:
        raise DataError(f"resolution={resolution!r} cannot be used. Give a length of time above zero.")
    return float(resolution)


def check_time_unit(unit: Any, time: str) -> None:
    """Refuse a `time_unit` that would suit no kind of time column."""
    example = 0.0 if unit is None or isinstance(unit, Real) else pd.Timedelta(0)
    read_times(pd.Series([example]), time, unit)


def make_plan(reader: Reader, options: Mapping[str, Any]) -> Plan:
    """Check the other arguments of OnlinePanelMarkov, which `options` holds by name."""
    unit = reader.time_unit
    check_time_unit(unit, reader.time)
    check_choice("whole_paths", options["whole_paths"], (False, True))
    kernel, resolution = get_kernel(options["kernel"]), _read_resolution(options["resolution"], unit)
    schedule = read_schedule(reader, kernel, *(options[k] for k in ("bandwidth", "schedule", "decay", "weight_power")))
    moves, exact = declared_moves(reader.states, options["allowed"], options["absorbing"], options["exact_entry"])
    continuous = is_continuous(options["clock"], np.ones(1), True, bool(exact.any()))
    if resolution is not None and options["clock"] == "discrete" and resolution % 1:
        raise DataError(f"On the discrete clock, resolution must be a whole number of steps, not {resolution:g}.")
    continuous = continuous or (resolution is not None and options["clock"] == "auto")
    listed, whole_paths = options["allowed"] is not None, bool(options["whole_paths"])
    return Plan(reader, kernel, schedule, moves, listed, exact, continuous, resolution, whole_paths)
