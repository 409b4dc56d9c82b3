"""A linear regression on the state: the yardstick of how far a fit that cannot extrapolate is from the truth."""

from dataclasses import dataclass

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.results.series._law import Route
from pymarkovnp.terms._series import SeriesData

_MOST_ROWS = 20_000
_COLLINEAR = 1e-8
_MOST_STEPS = 200  # of a projection


@dataclass(frozen=True)
class LinearGuide:
    """Slopes common to the strata."""

    state_means: Array  # (strata, terms)
    response_means: Array  # (strata, responses)
    slopes: Array  # (terms, responses)
    noise: Array  # the standard deviation of each response's residuals

    @classmethod
    def of(cls, data: SeriesData) -> "LinearGuide":
        """Fit it to an even sample of the rows."""
        rows = slice(None, None, 1 + len(data.response) // _MOST_ROWS)
        stratum = data.stratum[rows]
        table = np.hstack([data.numeric[rows], data.response[rows]])
        unit = np.ptp(table, axis=0)
        unit[unit == 0] = 1.0
        table /= unit
        count = len(data.design.strata)
        sizes = np.maximum(np.bincount(stratum, minlength=count), 1)
        means = np.column_stack([np.bincount(stratum, column, count) / sizes for column in table.T])
        terms = data.numeric.shape[1]
        x, y = np.hsplit(table - means[stratum], [terms])
        slopes = np.linalg.lstsq(x, y, rcond=_COLLINEAR)[0]
        noise = (y - x @ slopes).std(axis=0) * unit[terms:]
        state_means, response_means = np.hsplit(means * unit, [terms])
        return cls(state_means, response_means, slopes * unit[terms:] / unit[:terms, None], noise)

    def project(self, route: Route) -> Array:
        """The mean path along the first steps of a route, as (steps, responses)."""
        depth = len(route.history)
        steps = min(route.steps, _MOST_STEPS)
        path = np.vstack([route.history, np.empty((steps, route.history.shape[1]))])
        for step, stratum in enumerate(route.strata[:steps]):
            offsets = route.state(path[: depth + step], step) - self.state_means[stratum]
            with np.errstate(over="ignore", invalid="ignore"):
                path[depth + step] = self.response_means[stratum] + offsets @ self.slopes
        return path[depth:]
