"""Goodness of fit, by probability integral transforms."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.models.distribution._cells import StateCells
from pymarkovnp.report._test_result import TestResult
from pymarkovnp.results.series._pit import null_transforms, pit_test, previous_groups, thirds
from pymarkovnp.terms._series import SeriesData

_MAX_GROUPINGS = 3  # terms or responses that group the rows; more would thin the test's power
_MOST_GROUPED_STRATA = 10
_LARGE_CELL = 4  # times the square root of n
_MAX_CORRELATION = 0.5  # of a transform with its position in the cell, beyond which the level is off
_MAX_STAYS = 0.27  # the same, for the share of steps that stay in a small cell
_COLLINEAR = 1e-8
_UNIFORM_VARIANCE = 1 / 12


def rank_transforms(cells: StateCells, y: Array, rng: np.random.Generator) -> Array:
    """Each successor's randomised rank among the earlier ones of its cell; NaN for the first.

    Such sequential ranks of a random sample are independent and uniform, however few the earlier values. Ties are
    broken once, at random, which keeps that so.
    """
    from pymarkovnp.models.distribution._loops import earlier_smaller

    grouped = y[cells.members]
    tiebreak, jitter = rng.random((2, len(grouped)))
    ranks = np.empty(len(grouped), np.int64)
    for cell, count in enumerate(cells.counts):
        span = cells.span(cell)
        ranks[span][np.lexsort((tiebreak[span], grouped[span]))] = np.arange(count)
    earlier = np.arange(len(grouped)) - cells.starts.repeat(cells.counts)
    shares = (earlier_smaller(ranks, cells.starts, cells.counts) + jitter) / (earlier + 1)
    transforms = np.full(len(y), np.nan)
    transforms[cells.members] = np.where(earlier > 0, shares, np.nan)
    return transforms


def student_transforms(cells: StateCells, y: Array, j: int) -> Array:
    """Each successor under the t law that its cell's earlier ones predict; NaN until those vary.

    For a normal sample these too are independent and uniform.
    """
    transforms = np.full(len(y), np.nan)
    for cell in np.flatnonzero((cells.counts > 2) & (cells.sds[:, j] > 0)).tolist():
        rows = cells.members[cells.span(cell)]
        z = (y[rows] - y[rows[0]]) / cells.sds[cell, j]
        k = np.arange(1, len(z))
        residuals = (z[1:] - np.cumsum(z)[:-1] / k) * np.sqrt(k / (k + 1))
        variance = np.cumsum(residuals**2)[:-1] / k[:-1]
        scores = residuals[1:] / np.sqrt(np.where(variance > 0, variance, np.nan))
        transforms[rows[2:]] = special.stdtr(k[:-1], scores)
    return transforms


def _common_groups(data: SeriesData, transforms: Array) -> dict[str, Array]:
    """Rows by the transform before, which shows missing lags, and by half of the record, which shows change."""
    groups: dict[str, Array] = {}
    for j, name in enumerate(data.response_names[:_MAX_GROUPINGS]):
        label = "previous" if transforms.shape[1] == 1 else f"previous {name}"
        groups |= previous_groups(transforms[:, j], data.follows, label)
    late = np.arange(len(transforms)) >= len(transforms) / 2
    return groups | {"first half": ~late, "second half": late}


def _position_in_cell(data: SeriesData, cells: StateCells, rng: np.random.Generator) -> Array:
    """For each response, the centred sequential rank of its fit by a plane within each cell; 0 where there is none."""
    fitted = np.zeros(data.response.shape)
    for cell, stratum in enumerate(cells.strata):
        rows = cells.members[cells.span(cell)]
        offsets = (data.numeric[rows] - cells.state_means[cell]) / cells.partitions[stratum].scale
        slopes = np.linalg.lstsq(offsets, data.response[rows] - cells.means[cell], rcond=_COLLINEAR)[0]
        fitted[rows] = (offsets[:, :, None] * slopes).sum(axis=1)  # unlike a matrix product, this keeps ties exact
    ranks = np.column_stack([rank_transforms(cells, column, rng) for column in fitted.T])
    return np.nan_to_num(ranks - 0.5)


def _stays_in_small_cell(data: SeriesData, cells: StateCells) -> Array:
    """Rows that start in the same cell as the row before.

    That row's successor is then known to lie in the cell, and it is one of the values that this row is ranked among.
    Unless the cell is large, this biases the rank, and a persistent chain would be rejected too often.
    """
    small = cells.counts < _LARGE_CELL * np.sqrt(len(cells.cell))
    return data.follows & (cells.cell == np.roll(cells.cell, 1)) & small[cells.cell]


def _cautions(transforms: Array, position: Array, stays: Array) -> tuple[str, ...]:
    """The two situations in which the level is off."""
    known = ~np.isnan(transforms).any(axis=1)
    products = (transforms[known] - 0.5) * position[known]
    if known.any() and products.mean(axis=0).max() / _UNIFORM_VARIANCE > _MAX_CORRELATION:
        return (
            "The next value depends much on where the state lies within its cell, so the p-value is unreliable. "
            "The cells are wide for so little noise; more centres or fewer terms may help.",
        )
    if stays.mean() > _MAX_STAYS:
        return (
            f"The series stays in its cell on {stays.mean():.0%} of its steps. For one so persistent and so short, the "
            "test may reject too often.",
        )
    return ()


def out_of_sample_test(data: SeriesData, cells: StateCells, bins: int | str, rng: np.random.Generator) -> TestResult:
    """Test the fit by predicting each transition from the earlier ones alone."""
    normal = cells.family == "normal"
    transforms = np.column_stack(
        [
            student_transforms(cells, y, j) if normal else rank_transforms(cells, y, rng)
            for j, y in enumerate(data.response.T)
        ]
    )
    groups = thirds(cells.state_means[cells.cell, 0], "state") | _common_groups(data, transforms)
    # Within a cell the law still drifts with the state. That is the estimator's bias and no fault of the chain.
    position = _position_in_cell(data, cells, rng)
    stays = _stays_in_small_cell(data, cells)
    transforms[stays] = np.nan
    null = "The next value depends on the past only through the state, by one law at all times"
    return pit_test(
        "Out-of-sample χ² test of fit",
        null + (", which is normal." if normal else "."),
        transforms,
        groups,
        bins=bins,
        nuisance=np.hstack([position, position**2 - _UNIFORM_VARIANCE]),
        names=data.response_names,
        notes=_cautions(transforms, position, stays),
    )


def given_law_test(data: SeriesData, null: Callable[..., Any], bins: int | str, rng: np.random.Generator) -> TestResult:
    """Test a fully specified F(y | x). The fit plays no part."""
    if not callable(null):
        raise DataError(f"null={null!r} must be a function null(y, given) that returns P(next value ≤ y).")
    y = data.response[:, 0] if len(data.responses) == 1 else data.response
    transforms = null_transforms(lambda values: null(values, data.states_for_null()), y, rng)
    transforms = transforms.reshape(len(y), -1)
    groups: dict[str, Array] = {}
    for k, name in enumerate(data.design.numeric_names[:_MAX_GROUPINGS]):
        groups |= thirds(data.numeric[:, k], name)
    if 1 < len(data.design.strata) <= _MOST_GROUPED_STRATA:
        groups |= {data.design.stratum_name(s): data.stratum == s for s in range(len(data.design.strata))}
    return pit_test(
        "χ² test of a given transition law",
        "Given the past, the next value has the distribution function supplied.",
        transforms,
        groups | _common_groups(data, transforms),
        bins=bins,
        names=data.response_names,
    )
