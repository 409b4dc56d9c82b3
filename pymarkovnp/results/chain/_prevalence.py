"""The numbers in each state over time, as seen and as a fit expects them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError, warn
from pymarkovnp._types import Array
from pymarkovnp.data._numbers import as_series
from pymarkovnp.estimate._history import History
from pymarkovnp.results.chain._held_still import warn_held_still
from pymarkovnp.results.chain._setting import Setting
from pymarkovnp.results.chain._source import Source

_DEFAULT_TIMES = 11
_FOLLOWED_PERCENTILE = 90  # of the lengths of follow-up; beyond it, few subjects are left
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Cohort:
    """The subjects that have transitions, on the clock of time since their first visits."""

    history: History

    @cached_property
    def opening(self) -> Array:
        """Each subject's first pair."""
        return np.flatnonzero(np.diff(self.history.visits.subject[self.history.start], prepend=-1))

    @cached_property
    def closing(self) -> Array:
        """Each subject's last pair."""
        return np.append(self.opening[1:], len(self.history.start)) - 1

    @cached_property
    def since(self) -> Array:
        """The time at the end of each pair."""
        time = self.history.visits.time
        start = self.history.start
        return time[start + 1] - np.repeat(time[start[self.opening]], self.closing - self.opening + 1)

    @property
    def weight(self) -> Array:
        """Each subject's weight, as the user gave it."""
        history = self.history
        return history.visit_weight[history.start[self.opening]] * history.mean_weight

    def default_times(self, count: int, percentile: float = _FOLLOWED_PERCENTILE) -> Array:
        """Equally spaced times, up to a percentile of the lengths of follow-up."""
        times = np.linspace(0, np.percentile(self.since[self.closing], percentile), count)
        return times if self.history.chain.continuous else np.unique(times.round())

    def observed(self, horizon: Array) -> Array:
        """(horizons, S): the subjects in their last known states, while followed or once absorbed."""
        history = self.history
        size = self.history.chain.n_states
        visits = history.visits
        known = pd.Series(visits.state).where(visits.state < size).groupby(visits.subject).ffill()
        state = known.fillna(size).to_numpy(np.intp)
        is_final = np.append(history.absorbing, False)
        counts = np.empty((len(horizon), size))
        for k, steps in enumerate(horizon):
            passed = np.add.reduceat((self.since <= steps * (1 + _ROUNDING)).astype(int), self.opening)
            latest = state[history.start[self.opening] + passed]
            followed = (self.since[self.closing] >= steps * (1 - _ROUNDING)) | is_final[latest]
            counts[k] = np.bincount(latest, self.weight * followed, size + 1)[:size]
        return counts

    def expected(self, source: Source, horizon: Array) -> Array:
        """(horizons, S): the shares of the true states, from each subject's first state and covariates."""
        course, point = source.course_from(self.opening)
        first = source.true_states(self.history.start[self.opening])
        starting = np.column_stack([np.bincount(point, self.weight * column) for column in first.T])
        return np.einsum("na,nhab->hb", starting, course.transitions(horizon)[:, 0]) / self.weight.sum()

    def kaplan_meier(self) -> tuple[Array, Array]:
        """The times at which absorbing states were first recorded, and the share not yet absorbed after each."""
        history = self.history
        is_final = np.isin(history.destination, np.flatnonzero(history.absorbing))
        ending = np.minimum.reduceat(np.where(is_final, self.since, np.inf), self.opening)
        times, slot = np.unique(np.minimum(ending, self.since[self.closing]), return_inverse=True)
        at_risk = np.cumsum(np.bincount(slot, self.weight)[::-1])[::-1]
        ended = np.bincount(slot, self.weight * np.isfinite(ending))
        return np.append(0, times), np.append(1, np.cumprod(1 - ended / at_risk))


def prevalence(setting: Setting, source: Source, times: Any) -> pd.DataFrame:
    """See `ChainResults.prevalence`."""
    cohort = Cohort(source.history("prevalence()"))
    size = len(setting.states)
    if times is None:
        horizon = cohort.default_times(_DEFAULT_TIMES)
    else:
        horizon = np.array([setting.horizon(time) for time in as_series(times).tolist()])
    if len(horizon) == 0:
        raise DataError("times is empty. Give at least one time since the first visit.")
    warn_held_still(setting.longest_horizons, horizon)
    observed = cohort.observed(horizon)
    shares = source.as_seen(cohort.expected(source, horizon))
    total = observed.sum(axis=1, keepdims=True)
    if (total == 0).any():
        warn(f"No subject is followed for as long as {horizon[total[:, 0] == 0][0]:g}, so observed_share is NaN there.")
    return pd.DataFrame(
        {
            "time": np.repeat(horizon, size),
            "state": setting.states.take(np.tile(np.arange(size), len(horizon))),
            "observed": observed.ravel(),
            "expected": (shares * total).ravel(),
            "observed_share": (observed / np.where(total > 0, total, np.nan)).ravel(),
            "expected_share": shares.ravel(),
        }
    )
