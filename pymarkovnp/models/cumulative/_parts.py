"""A fit as one regressogram for each stratum."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_choice
from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.models.cumulative._bins import THIN, Binning, Grid, choose_grid
from pymarkovnp.models.cumulative._curve import CumulativeCurve, adjusted_curve, paper_curve
from pymarkovnp.models.cumulative._estimator import Regressogram, regressogram
from pymarkovnp.models.cumulative._serial import inflation, is_correlated
from pymarkovnp.report._frames import attach
from pymarkovnp.terms._design import Design
from pymarkovnp.terms._series import SeriesData

MIN_ROWS = 10
_HEAVY_KURTOSIS = 6
_ROWS_PER_KURTOSIS = 100  # with this many, heavy tails do the limits for the variance no harm
_PLAIN_BIAS = 1.5  # standard errors of the whole integral
WHICH = ("mean", "variance")
METHODS = ("auto", "paper", "adjusted")


@dataclass(frozen=True, eq=False)
class BinnedStratum:
    """The fit in one stratum."""

    stratum: int
    name: str
    rows: Array | slice
    table: Regressogram
    detrend: bool

    @property
    def variance(self) -> Array:
        """The estimate of γ in each bin."""
        return self.table.scatter.variance if self.detrend else self.table.variance

    @property
    def thin(self) -> int:
        """How many bins take part with fewer observations than the paper asks for."""
        return int(((self.table.count > 0) & (self.table.count < THIN)).sum())

    @property
    def where(self) -> str:
        """The stratum, to go inside a sentence."""
        return f" for {self.name}" if self.name else ""

    def method(self, which: str, method: str, simultaneous: bool) -> str:
        """Settle "auto": the paper's formula where it keeps its promise, which is in the band for Λ."""
        check_choice("which", which, WHICH)
        check_choice("method", method, METHODS)
        if method != "auto":
            return method
        sound = simultaneous and which == "mean" and len(self.table.grid.shape) == 1 and not self.thin
        return "paper" if sound else "adjusted"

    def curve(self, which: str, method: str, simultaneous: bool = True) -> CumulativeCurve:
        """Λ or Γ, ready for intervals or a band."""
        make = paper_curve if self.method(which, method, simultaneous) == "paper" else adjusted_curve
        return self.widened(make(self.table, which, self.variance), which, method)

    @cached_property
    def _correlated(self) -> dict[str, bool]:
        return {which: is_correlated(self.table, which) for which in WHICH}

    def correlated(self, which: str) -> bool:
        """Whether the errors behind the mean or the variance are plainly correlated over time."""
        return self._correlated[which]

    def widened(self, curve: CumulativeCurve, which: str, method: str) -> CumulativeCurve:
        """The curve with errors that allow for such correlation, unless the paper's were asked for."""
        if method == "paper" or not self.correlated(which):
            return curve
        return replace(curve, error=curve.error * inflation(self.table, which))

    def doubts(self, which: str, method: str | None) -> list[str]:
        """Why the estimate may mislead, or its limits by `method` may cover too seldom."""
        notes = []
        if method == "paper" and (self.thin or which == "variance" or len(self.table.grid.shape) == 2):
            cause = "with thin bins" if self.thin else "for the variance or two lags, unless the bins are very full"
            notes.append(f"The paper's limits are too narrow {cause}. Use method='adjusted'.")
        if which == "mean":
            return notes
        curve = self.curve(which, "adjusted")
        bias = curve.grid.volume @ (curve.height - curve.centre)
        if abs(bias) > _PLAIN_BIAS * np.sqrt(curve.spread.sum()):
            notes.append(
                f"The estimate of the variance{self.where} is biased, since the mean changes within the bins or "
                "they hold few observations. Fit with detrend=True."
            )
        kurtosis = np.average(self.table.scatter.kurtosis, weights=self.table.count)
        if method and kurtosis > _HEAVY_KURTOSIS and self.table.count.sum() < _ROWS_PER_KURTOSIS * kurtosis:
            notes.append(
                f"The errors{self.where} have heavy tails (kurtosis {kurtosis:.1f}), so limits for the variance "
                "may cover less often than stated."
            )
        return notes


def fit_parts(data: SeriesData, binning: Binning, detrend: bool) -> tuple[BinnedStratum, ...]:
    """Fit each stratum that has enough data."""
    parts = []
    design = data.design
    for stratum in range(len(design.strata)):
        rows: Array | slice = slice(None) if len(design.strata) == 1 else np.flatnonzero(data.stratum == stratum)
        x = data.numeric[rows]
        y = data.response[rows, 0]
        if len(y) < MIN_ROWS or not np.ptp(design.ranges[stratum], axis=1).all():
            continue
        table = regressogram(x, y, choose_grid(x, binning), binning.least)
        if not table.count.any() and table.seen.any() and binning.min_count is None:
            table = regressogram(x, y, table.grid)
        if table.count.any():
            parts.append(BinnedStratum(stratum, design.stratum_name(stratum), rows, table, detrend))
    if not parts:
        low = design.ranges[:, 0, 0].min()
        high = design.ranges[:, 0, 1].max()
        raise DataError(
            f"No bin has enough observations, or no stratum has {MIN_ROWS} rows that vary. "
            f"{design.numeric_names[0]} runs from {low:g} to {high:g}. Widen interval, lower min_count, "
            "or merge strata."
        )
    return tuple(parts)


def stratum_columns(design: Design, stratum: int, frame: pd.DataFrame) -> pd.DataFrame:
    """`frame` with the stratum's values in columns at its front."""
    if not design.categorical_terms:
        return frame
    head = design.examples.iloc[np.full(len(frame), stratum)].reset_index(drop=True)
    if shared := [name for name in head.columns if name in design.numeric_names]:  # strata cut from a lag itself
        head = head.drop(columns=shared).assign(stratum=design.stratum_name(stratum))
    return attach(head, frame)


def bounds(grid: Grid) -> dict[str, Array]:
    """The edges of each bin, as columns."""
    index = np.indices(grid.shape).reshape(len(grid.shape), -1)
    suffixes = [""] if len(grid.shape) == 1 else ["_1", "_2"]
    return {
        side + suffix: edges[along + step]
        for suffix, edges, along in zip(suffixes, grid.edges, index, strict=True)
        for step, side in enumerate(("left", "right"))
    }
