"""What a fit hands to `r_compat`: its checked data and its chosen smoothing, as arrays and labels.

A record holds what R needs to make the estimate again. The estimate itself comes from the public methods. States,
subjects and positions are counted from 1, as in R, and `at` is a frame of points that the public methods take.
"""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from pymarkovnp._types import Array


@dataclass(frozen=True, eq=False)
class ChainRecord:
    """The structure of a finite chain."""

    allowed: Array  # (S, S) bool; the moves are its marks, row by row
    continuous: bool
    exact: Array  # marks the states whose time of entry is known


@dataclass(frozen=True, eq=False)
class LocalProblem:
    """One stratum's pairs of visits, and how a local likelihood weighs them."""

    chain: ChainRecord
    pairs: pd.DataFrame  # origin, destination, gap and weight
    x: Array  # (pairs, numeric terms)
    binned: Array  # x as the local slopes see it: many distinct values are moved to the means of narrow bins
    bandwidth: Array
    ridge: Array  # on each term's slopes
    kernel: str
    degree: int


@dataclass(frozen=True, eq=False)
class PanelPoint:
    """One point of a kernel fit."""

    at: pd.DataFrame
    x: Array  # its numeric terms; none for a stream, whose pairs are already weighted for this point
    stratum: int
    levels: dict[str, Any]  # the stratum's, under the names that `rate_ratios` gives them
    problem: LocalProblem | None  # None where there are no data


@dataclass(frozen=True, eq=False)
class PanelRecord:
    """A `PanelMarkov` or `OnlinePanelMarkov` fit."""

    points: list[PanelPoint]
    n_strata: int  # that hold transitions
    regularization: str
    mean_weight: float  # by which the user's weights were divided
    is_stream: bool


@dataclass(frozen=True, eq=False)
class SplineRecord:
    """The wiggles of one ``s()``, on the scale of its standardised variable."""

    name: str
    knots: Array
    at_knots: Array  # (knots, wiggles)
    between: Array  # the same at the middles between the knots
    deviations: Array  # of the wiggles' prior


@dataclass(frozen=True, eq=False)
class TermRecord:
    """One term of an additive design."""

    name: str
    columns: Array
    level: Array | None  # of each row, if the term is one factor against its first level
    is_smooth: bool  # one ``s()`` without ``by``; its first column is its standardised variable
    breaks: Array | None  # if it is a step function of the time itself


@dataclass(frozen=True, eq=False)
class AdditiveRecord:
    """An `AdditiveMarkov` fit. A row is added wherever the rates change between visits, and at each discrete step."""

    chain: ChainRecord
    # subject, time, weight; and the marks `added`, `verified`, `entered` (an exactly timed entry), `lasted` (the
    # state before lasted until this row) and `stayed` (an added row, up to which there was no move)
    rows: pd.DataFrame
    possible: Array  # (rows, S): the states that each row's label stands for
    design: Array  # (rows, columns): in force from each row to the next. The first column is all ones
    index: Array  # (moves, columns): which of `params` fills each slot; 0 for none
    terms: list[TermRecord]  # but the intercept
    errors: Array  # (S, S): marks those that can occur. Their log odds follow the coefficients in `params`
    starts: Array  # the true first states that are possible
    initial: Array | None  # their chances, unless their log odds against the first end `params`
    mean_weight: float
    is_shrunk: bool
    is_penalised: bool
    has_model_errors: bool  # whether `bse` is from the observed information
    prior_centre: Array
    prior_precision: Array
    spread: Array  # the standard errors that the penalised information gives
    directions: Array  # columns that are uncorrelated, and each one standard error long, or less if that is huge
    splines: list[SplineRecord]
    advances: bool
    at: pd.DataFrame
    design_at: Array
    finer: "AdditiveRecord | None" = None  # on the shorter stretches that `llf` is reported for, if rates drift


@dataclass(frozen=True, eq=False)
class Moment:
    """A time at which to compare rates."""

    time: float  # on the model's axis
    labels: list[Any]  # as the user writes it; on the discrete clock, both ends of its step
    label: Any  # its middle


@dataclass(frozen=True, eq=False)
class RatesRecord:
    """The local likelihood of a time-varying chain."""

    problem: LocalProblem
    knots: Array  # between which the fit is interpolated
    moments: list[Moment]  # each in the middle of a stretch of constant rates
    steps: list[Moment]  # consecutive and equally long, for a product
    step_length: float
    ends: list[Any]  # of all the steps, as the user writes them


@dataclass(frozen=True, eq=False)
class TimeRecord:
    """One stratum of an `InhomogeneousMarkov` fit."""

    stratum: dict[str, Any] | None  # as the public methods take it
    time_name: str
    sample: dict[str, Array | None]  # subject, time, end (of spells) and state
    single: dict[str, Any]  # the settings of the smoother of state probabilities
    pair: dict[str, Any]  # and of dual-state probabilities
    at: pd.DataFrame
    times: Array  # of `at`, on the model's axis
    dual_labels: list[Any]  # two times for the dual-state estimate
    dual_times: Array
    rates: RatesRecord | None  # None if there are no moves


@dataclass(frozen=True, eq=False)
class BinnedRecord:
    """One stratum of a regressogram."""

    x: Array
    y: Array
    edges: list[Array]
    cells: list[Array] | None  # the edges of the test's cells
    least: int  # the count of the smallest bin in use
    min_dof: float
    points: Array  # all of `at`, as numbers
    owns: Array  # marks the points in this stratum


@dataclass(frozen=True, eq=False)
class CumulativeRecord:
    """A `CumulativeRegressogram` fit, and a null for its mean."""

    strata: list[BinnedRecord]
    detrend: bool
    at: pd.DataFrame
    null_design: Array | None  # on the strata's rows in turn; None if the null is a function


@dataclass(frozen=True, eq=False)
class CellsRecord:
    """One stratum of a `TransitionDistribution` fit."""

    responses: list[str]
    x: Array
    y: Array
    centers: Array
    is_atom: Array
    scale: Array
    first_cell: int  # its row of `cell_table`, from 0
    cell: Array  # of each row, to break ties by
    at: pd.DataFrame
    points: Array
    cell_at_points: Array


@dataclass(frozen=True, eq=False)
class StationaryRecord:
    """One stratum of a `StationaryDensity` fit."""

    given: dict[str, Any] | None
    u: Array  # the sample on the unit interval
    is_spread: bool  # whether rounded data were spread over their rounding intervals
    support: Any
    spaces: list[dict[str, Any]]  # basis, degree, dimension and weight
    contrasts: Array
    nonnegative: bool
    at: pd.DataFrame
    points: Array
    stray_share: float  # the mass that is spread about stray observations, and its pdf and cdf at the points
    stray_pdf: Array
    stray_cdf: Array


@dataclass(frozen=True, eq=False)
class TransitionRecord:
    """One stratum of a `TransitionDensity` fit by a kernel or a quotient."""

    x: Array  # in the fit's own coordinates, as `points` are
    y: Array
    settings: dict[str, Any]  # the method, its smoothing and its lattices
    at: pd.DataFrame
    points: Array
    support: tuple[float, float]  # on which the estimate is then conditioned


@dataclass(frozen=True, eq=False)
class SurfaceRecord:
    """The Student likelihood of an additive density's location or log scale, and its result."""

    df: float
    worth: float  # the factor on the likelihood
    weight: Array  # of each row's residual
    penalty: Array
    information: Array  # a multiple of the weighted design's Gram matrix
    is_flexible: Array  # marks the columns that are drawn in if later rows do not favour them
    doubt: float  # what is taken from the evidence for those columns
    coefficients: Array


@dataclass(frozen=True, eq=False)
class LocationScaleRecord:
    """A `TransitionDensity` fit by the additive method. The response is counted in `unit` from `origin`."""

    origin: float
    unit: float
    y: Array
    design: Array
    stretch: Array  # of the record, for each row
    first_checked: int  # the first stretch that is predicted from those before it
    location: SurfaceRecord
    log_scale: SurfaceRecord
    other_residuals: Array  # standardised, of the rows that the coefficients were not fitted to
    widening: float  # of the residuals, for the error of the fit
    law: dict[str, float]  # the smoothing of the residuals
    support: Array
    ceilings: Array  # of the scale, and of the scale beyond `body` in the law, in `unit`
    has_volatility: bool
    at: pd.DataFrame  # the points within the range of the data
    design_at: Array
    n_beyond: int  # the other points
