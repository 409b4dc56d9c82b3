"""A χ² test on cells, from what a model expected of each row given the rows before it.

Each cell gets a coefficient of its own, which would tilt its expected count. The score test of those coefficients
allows for the estimation of the model's own, and holds however little the rows say of the true states.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pymarkovnp._types import Array
from pymarkovnp.estimate._penalised import invert_positive
from pymarkovnp.inference._sandwich import ScoreVariance, constraint_test

_TILT_PRECISION = 1.0  # a prior on each cell's log tilt, which plays down the cells that expect under one count
_SHARED_PRECISION = 0.01  # the misfit that groups share is hardly held back at all
_FLOOR_SHARE = 0.35  # of the usual floor under a robust variance, which over many sparse cells adds up to too much
_LEAST_DF = 0.3


@dataclass(frozen=True, eq=False)
class CellMoments:
    """Sums over the forecasts, of features that are indicators of the cells."""

    cross: Array  # (cells, coefficients): the information between tilts and the model's coefficients
    information: Array  # (cells, cells)
    residuals: Array  # (units, cells): observed less expected

    def __add__(self, other: "CellMoments") -> "CellMoments":
        return CellMoments(
            self.cross + other.cross, self.information + other.information, self.residuals + other.residuals
        )


def cell_moments(
    cell: Array, expected: Array, gradient: Array, exclusive: Array, weight: Array, n_cells: int
) -> tuple[Array, Array]:
    """The cross information and the cells' own, from some forecasts and the weight of each.

    Forecasts with the same `exclusive`, unless that is -1, are chances of which exactly one comes true.
    """
    member = sparse.csr_array((weight * expected, (cell, np.arange(len(cell)))), (n_cells, len(cell)))
    chances = np.flatnonzero(exclusive >= 0)
    roots = (np.sqrt(weight) * expected)[chances]
    by_row = sparse.csr_array((roots, (exclusive[chances], cell[chances])), (exclusive.max(initial=0) + 1, n_cells))
    return member @ gradient, np.diag(member.sum(axis=1)) - (by_row.T @ by_row).toarray()


def forecast_test(
    moments: CellMoments, shared: Array, information: Array, precision: Array, slope: Array, scores: Array
) -> tuple[float, float]:
    """The statistic and its degrees of freedom, which are 0 if nothing is left to test.

    `shared`, of shape (cells, any), has sums of cells whose misfit does not count. The other arguments are the
    model's: its information, the precisions of a loose prior, the penalised score, and the units' scores.
    """
    used = np.flatnonzero(np.diag(moments.information) > 0)
    features = np.hstack([shared, np.eye(len(shared))[:, used]])
    cross = features.T @ moments.cross
    joint = np.block([[information, cross.T], [cross, features.T @ moments.information @ features]])
    priors = [precision, np.full(shared.shape[1], _SHARED_PRECISION), np.full(len(used), _TILT_PRECISION)]
    inverse = invert_positive(joint + np.diag(np.concatenate(priors)))
    tested = np.arange(len(joint) - len(used), len(joint))
    df = round(float(np.sum(1 - _TILT_PRECISION * inverse[tested, tested])), 1)
    if df < _LEAST_DF:
        return np.nan, 0
    residuals = moments.residuals @ features
    tilts = inverse[tested] @ np.append(slope, residuals.sum(axis=0))
    variance = ScoreVariance.robust(np.hstack([scores, residuals]), joint)
    variance = replace(variance, modelled=_FLOOR_SHARE * variance.modelled)
    return constraint_test(tilts, np.eye(len(joint))[tested], inverse, variance).statistic(df), df
