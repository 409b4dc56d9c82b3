"""Allow for errors that are correlated over time, as they are when a lag is left out or the variance drifts.

The limit theorems take the errors for martingale differences. Where they plainly are not, the
variance of a sum comes from the slowest cosine waves of its terms. Those are nearly independent, so
they give Student's t.
"""

import numpy as np
from scipy import fft, special

from pymarkovnp._types import Array
from pymarkovnp.inference._forms import rescaled_chi2
from pymarkovnp.models.cumulative._estimator import Regressogram, at_rows, ratio, regressogram

MOST_ROWS = 2**15  # enough to measure the correlation
_LEAST_ROWS = 100
_WAVES = 0.5  # times the root of the number of rows: few enough to outlast a memory of some dozens of steps
_SHORT_LAGS = 3
_LEVEL = 0.005  # of each of the two tests for correlation, so that a clean series seldom pays for the allowance
_CLIP = 2.5  # standard deviations; heavy tails would hide the correlation


def n_waves(rows: int) -> int:
    """The degrees of freedom of a long-run variance."""
    return int(_WAVES * np.sqrt(np.clip(rows, _LEAST_ROWS, MOST_ROWS)))


def long_run_ratio(terms: Array, waves: int) -> float:
    """The variance of the sum of these terms, over what it would be if they were uncorrelated."""
    power = fft.dct(terms, norm="ortho")[1:] ** 2
    return float(power[:waves].mean() / power.mean()) if power.any() else 1.0


def is_correlated(table: Regressogram, which: str) -> bool:
    """Whether the errors are plainly correlated over time; for the variance, they or their sizes."""
    if len(table.y) > MOST_ROWS:
        table = regressogram(table.x[:MOST_ROWS], table.y[:MOST_ROWS], table.grid)
    scale = at_rows(np.sqrt(table.scatter.variance), table.code)
    errors = np.clip(ratio(table.scatter.residual, scale), -_CLIP, _CLIP)[scale > 0]
    if len(errors) < _LEAST_ROWS:
        return False
    return _has_memory(errors) or (which == "variance" and _has_memory(np.abs(errors)))


def _has_memory(errors: Array) -> bool:
    """Test for correlation at the first few lags, and for too much power in the slowest waves."""
    errors = errors - errors.mean()
    products = [errors[lag:] * errors[:-lag] for lag in range(1, _SHORT_LAGS + 1)]
    short = sum(float(ratio(terms.sum() ** 2, terms @ terms)) for terms in products)
    waves = n_waves(len(errors))
    long = waves * long_run_ratio(errors, waves)
    return bool(special.chdtrc([_SHORT_LAGS, waves], [short, long]).min() < _LEVEL)


def influences(table: Regressogram, which: str, weight: Array | float = 1.0) -> Array:
    """What each row adds to the error of the whole integral, when each bin has this weight."""
    code = table.code[:MOST_ROWS]
    if which == "mean":
        errors = table.y[:MOST_ROWS] - at_rows(table.mean, code)
    else:
        errors = table.deviations(table.scatter.squares)[:MOST_ROWS]
    return errors * at_rows(weight * ratio(table.grid.volume, table.count), code)


def inflation(table: Regressogram, which: str) -> float:
    """The factor, at least 1, by which correlation raises the integral's variance; with Student's allowance."""
    waves = n_waves(len(table.y))
    return max(long_run_ratio(influences(table, which), waves) * waves / (waves - 2), 1.0)


def serial_difference(tables: list[Regressogram], which: str, cell: Array, scores: Array, variance: Array) -> float:
    """The sum of the squares of the cells' normal scores, allowing for correlation in each series.

    Correlation mostly moves all cells together. So the scores are rotated to a level, a trend and
    so on, and each of those is scaled by its own long-run variance. `variance` is that of each
    cell's difference.
    """
    usable = variance > 0
    rotation = np.zeros((usable.sum(), len(scores)))
    rotation[:, usable] = fft.dct(np.eye(usable.sum()), norm="ortho", axis=0)
    rows = np.array([len(table.y) for table in tables])
    waves = np.array([n_waves(count) for count in rows])
    statistic = 0.0
    for contrast in rotation:
        series = [influences(table, which, ratio(contrast, np.sqrt(variance))[cell]) for table in tables]
        plain = rows * [np.mean(terms**2) for terms in series]
        if not plain.any():
            continue
        parts = plain / plain.sum() * list(map(long_run_ratio, series, waves))
        dof = parts.sum() ** 2 / np.sum(parts**2 / waves)  # Welch-Satterthwaite
        statistic += rescaled_chi2((contrast @ scores) ** 2, 1, parts.sum(), dof)
    return statistic
