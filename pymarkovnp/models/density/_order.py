"""Choose how many lags a series needs."""

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.models.density._regressors import bend_pvalue
from pymarkovnp.models.density._volatility import FLOOR, log_sizes, recent_sizes, rough_powers
from pymarkovnp.terms._factors import Extent

_LAGS_PER_DECADE = 10  # the usual limit of an autoregression's order: this many times log10(n)
_ROWS_PER_LAG = 5
_LEAST_COMPLETE = 0.6  # the share of the rows that gaps must leave, at the longest lag tried
_MOST_ROWS = 50_000
_BENT_LAGS = 4  # among which a dependence is sought that no line shows
_BEND_LEVEL = 0.002
_COLLINEAR = 1e-12
_PENALTY = 2.0  # for each lag, as in Akaike's criterion


def _longest(runs: Array, min_rows: int) -> int:
    """The highest order to try, given how many values in a row precede each present one."""
    usable = np.count_nonzero(runs >= 1)
    longest = int(min(_LAGS_PER_DECADE * np.log10(usable), usable / _ROWS_PER_LAG))
    while longest > 1 and np.count_nonzero(runs >= longest) < max(_LEAST_COMPLETE * usable, min_rows):
        longest -= 1
    return max(longest, 1)


def _autoregression(windows: Array) -> tuple[int, Array]:
    """The order with the least corrected AIC, and its residuals. The rows are a constant, the lags and the response."""
    gram = windows @ windows.T
    root = np.linalg.cholesky(gram + _COLLINEAR * np.diag(np.diag(gram) + _COLLINEAR))
    squares_left = np.cumsum(root[-1, ::-1] ** 2)[::-1]
    size = windows.shape[1]
    orders = np.arange(1, len(windows) - 1)
    misfit = size * np.log(squares_left[orders + 1])
    cost = size * (orders + 2) / np.maximum(size - orders - 3, 1)
    order = int(orders[np.argmin(misfit + _PENALTY * cost)])
    used = slice(order + 1)
    coefficients = np.linalg.solve(root[used, used].T, root[-1, used])
    return order, windows[-1] - coefficients @ windows[used]


def choose_order(x: Array, min_rows: int) -> int:
    """The order of a linear autoregression by AIC, or more if a near lag matters in a way that no line shows.

    If the volatility clusters, rows are weighted by it, since stormy spells would otherwise pass for signal.
    """
    present = ~np.isnan(x)
    position = np.arange(len(x))
    runs = position - np.maximum.accumulate(np.where(present, -1, position)) - 1
    if np.count_nonzero(runs >= 1) < min_rows:
        return 1
    longest = _longest(runs, min_rows)
    rows = np.flatnonzero(runs >= longest)[-_MOST_ROWS:]

    x = x.clip(*Extent.of(x[rows]).fences)
    x = (x - x[rows[0]]) / (np.ptp(x[rows]) or 1.0)  # so that no square can overflow
    x = (x - x[rows].mean()) / (x[rows].std() or 1.0)
    windows = np.ones((longest + 2, len(rows)))
    for place, lag in enumerate([*range(1, longest + 1), 0], 1):
        x.take(rows - lag, out=windows[place], mode="clip")

    order, z = _autoregression(windows)
    z /= max(np.abs(z).mean(), _COLLINEAR)
    recent = recent_sizes(np.abs(z), np.zeros(1))[:-1]
    if rough_powers(z, log_sizes(recent)) is not None:
        windows /= recent[:, 1:].mean(axis=1) + FLOOR  # the quickest mean is too noisy for a weight
        order, z = _autoregression(windows)

    bounded = np.tanh(z / max(2 * z.std(), _COLLINEAR))
    for lag in range(min(_BENT_LAGS, longest), order, -1):
        if bend_pvalue(x[rows - lag], bounded) < _BEND_LEVEL:
            return lag
    return order
