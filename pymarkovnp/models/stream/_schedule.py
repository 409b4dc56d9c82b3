"""The bandwidth and the weight that each path of a stream gets."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from pymarkovnp._checks import check_choice
from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.estimate._bandwidths import read_bandwidths
from pymarkovnp.estimate._kernels import Kernel
from pymarkovnp.models.stream._reader import ChunkReader

_RULE = 2.0  # the automatic Gaussian bandwidth for N paths at once is this × deviation × N^-α
_LONE_POINT_PARTS = 10  # where `at` has one value of a term, a tenth of it stands in for the deviation
# A deviation is only rounding if it is below these shares of the stand-in, and of the values' size.
_ROUNDING_OF_SPREAD = 1e-9
_ROUNDING_OF_SIZE = 1e-14
_POWER_SLACK = 1e-12  # so that the largest weight_power is accepted however it was computed


def recursion_factor(terms: int, weight_power: float) -> float:
    """c_r(β), the ratio of the recursion's best constant to a batch's (Aurouet & Patilea, Remark 6).

    It follows from the remark's c_opt. The remark itself prints βp where that gives β(p + 4).
    """
    order = terms + 4
    ratio = (weight_power * order + terms + 2) / (2 * order)
    return float(ratio ** (1 / order))


@dataclass(frozen=True, eq=False)
class PathSpread:
    """The mean and the sum of squared deviations of the numeric terms, over each path's first row to arrive."""

    count: int
    mean: Array
    squares: Array

    @classmethod
    def of(cls, values: Array) -> "PathSpread":
        """From (paths, numeric terms)."""
        mean = values.mean(axis=0) if len(values) else np.zeros(values.shape[1])
        return cls(len(values), mean, np.sum((values - mean) ** 2, axis=0))

    def __add__(self, other: "PathSpread") -> "PathSpread":
        count = self.count + other.count
        step = other.mean - self.mean
        share = other.count / max(count, 1)
        between = step**2 * self.count * share
        return PathSpread(count, self.mean + share * step, self.squares + other.squares + between)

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
class BandwidthSchedule:
    """The three forms of Remark 7. Path m has h_m = c m^-α and the weight m^β (Assumption 7-V)."""

    form: str  # "fixed", "batch" or "recursive"
    constant: Array  # c for each numeric term, in standard deviations where it is automatic
    automatic: Array
    decay: float  # α
    weight_power: float  # β
    points: Array  # all of `at`; their spread stands in while a term has not varied

    @property
    def fixed(self) -> bool:
        """Whether all paths have the same bandwidths."""
        return self.form == "fixed"

    @property
    def finite(self) -> Array:
        """Mark the terms that are smoothed, and not ignored."""
        return np.isfinite(self.constant)

    def _widths(self, number: Array, deviation: Array) -> Array:
        """The bandwidths of the paths with these numbers."""
        size = np.abs(self.points).max(axis=0)
        from_size = np.where(size > 0, size / _LONE_POINT_PARTS, 1)
        stand_in = np.where(np.ptp(self.points, axis=0) > 0, self.points.std(axis=0), from_size)
        varies = deviation > _ROUNDING_OF_SPREAD * stand_in + _ROUNDING_OF_SIZE * size
        unit = np.where(self.automatic, np.where(varies, deviation, stand_in), 1)
        return self.constant * unit * number**-self.decay

    def for_paths(self, before: PathSpread, firsts: Array) -> Array:
        """(paths, terms + 1): the recursion's bandwidths for new paths, and the factor m^β / h_m^p of (12).

        The factor leaves out c, which may be an estimate and must not move the weights.
        """
        number = before.count + np.arange(1.0, len(firsts) + 1)[:, None]
        factor = number ** (self.weight_power + self.decay * self.finite.sum())
        return np.hstack([self._widths(number, before.running(firsts)), factor])

    def for_batch(self, after: PathSpread, given: Array | None) -> Array:
        """The same for a whole batch, which takes the number of the last path. `given` is NaN where it is not."""
        number = np.array(max(after.count, 1.0))
        widths = self._widths(number, after.deviation)
        widths = widths if given is None else np.where(np.isnan(given), widths, given)
        return np.append(widths, number**self.weight_power / widths[self.finite].prod())


def _power(name: str, value: Any, default: float, valid: Callable[[float], bool], span: str) -> float:
    if value is None:
        return default
    if isinstance(value, bool) or not isinstance(value, Real) or not valid(float(value)):
        raise DataError(f"{name}={value!r} cannot be used. With these numeric terms, give a number {span}.")
    return float(value)


def _read_constants(reader: ChunkReader, bandwidth: Any) -> Array:
    """A number for each numeric term: NaN if it is automatic, and infinite if the term is ignored."""
    names = reader.design.numeric_names
    given = read_bandwidths(bandwidth, names)
    for name, width in zip(names, given, strict=True):
        if name in reader.standardized and np.isfinite(width):
            raise DataError(
                f"The unit of {name} depends on rows yet to come, so a bandwidth cannot be given in it. "
                "Use the plain column, with a bandwidth in its own units."
            )
    return given


def read_schedule(
    reader: ChunkReader, kernel: Kernel, bandwidth: Any, form: str, decay: Any, weight_power: Any
) -> BandwidthSchedule:
    """Check the arguments that set the bandwidths."""
    check_choice("schedule", form, ("auto", "fixed", "batch", "recursive"))
    given = _read_constants(reader, bandwidth)
    automatic = np.isnan(given)
    terms = int(np.count_nonzero(~np.isinf(given)))
    points = np.concatenate(reader.design.grids)
    if form == "auto":
        form = "recursive" if automatic.any() else "fixed"
    if form == "fixed" and automatic.any():
        name = reader.design.numeric_names[automatic.argmax()]
        raise DataError(
            f"schedule='fixed' needs a number as the bandwidth of {name}. "
            "Give one, for instance from a PanelMarkov fit to a sample, or leave schedule out."
        )
    if form == "fixed" and terms and not (decay is None and weight_power is None):
        raise DataError("decay= and weight_power= do not apply to a fixed bandwidth. Add schedule='recursive'.")
    if form == "fixed" or terms == 0:
        return BandwidthSchedule("fixed", given, automatic, 0.0, 0.0, points)

    span = f"between 0 and {1 / terms:.4g}"
    alpha = _power("decay", decay, 1 / (terms + 4), lambda a: 0 < a * terms < 1, span)
    most = alpha * terms
    span = f"from 0 to {most:.4g}"
    beta = _power("weight_power", weight_power, 0.0, lambda b: 0 <= b <= most + _POWER_SLACK, span)
    rule = _RULE / np.sqrt(kernel.variance)
    if form == "recursive":
        rule *= recursion_factor(terms, beta)
    return BandwidthSchedule(form, np.where(automatic, rule, given), automatic, alpha, beta, points)
