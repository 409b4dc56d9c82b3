"""Score one-step forecasts along new data."""

from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._types import Array
from pymarkovnp.results.series._law import Law, NextValues, weighted_levels
from pymarkovnp.results.series._pit import just_below
from pymarkovnp.results.series._queries import warn_no_data
from pymarkovnp.terms._series import SeriesData, read_new_rows

_CRPS_LEVELS = 64  # they leave an error of under 0.1%


def crps(next_values: NextValues, y: Array, j: int) -> Array:
    """The continuous ranked probability score: twice the quantile loss, averaged over the levels."""
    total = np.zeros(len(y))
    for level, weight in weighted_levels(_CRPS_LEVELS):
        error = y - next_values.predictive_quantile(np.full(len(y), level), j)
        total += 2 * weight * error * (level - (error < 0))
    return total


def transforms(next_values: NextValues, y: Array, j: int, rng: np.random.Generator) -> Array:
    """The probability integral transforms, drawn evenly across any atom."""
    upper = next_values.cdf(y, j)
    lower = next_values.cdf(just_below(y), j)
    return lower + rng.random(len(y)) * (upper - lower)


def backtest(data: SeriesData, law: Law, new: Any, alpha: float, rng: np.random.Generator) -> pd.DataFrame:
    """A row for each response and each row of `new` that has all its lags."""
    rows = read_new_rows(data, new)
    next_values = law.along(rows.numeric, rows.stratum, rows.response[:, 0], rows.subject)
    warn_no_data(~next_values.known, "states")
    parts = []
    for j, name in enumerate(data.response_names):
        y = rows.response[:, j]
        columns: dict[str, Any] = {"response": name} if len(data.responses) > 1 else {}
        columns |= {
            "observed": y,
            "estimate": next_values.mean(j),
            "lower": next_values.predictive_quantile(np.full(len(y), alpha / 2), j),
            "upper": next_values.predictive_quantile(np.full(len(y), 1 - alpha / 2), j),
            "pit": transforms(next_values, y, j, rng),
            "log_score": next_values.logpdf(y, j),
            "crps": crps(next_values, y, j),
        }
        parts.append(pd.DataFrame(columns, index=rows.index).iloc[np.argsort(rows.source)])
    return pd.concat(parts)
