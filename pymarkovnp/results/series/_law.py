"""The conditional law of a series' next value: all that a fit supplies, to be queried and run forward."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pymarkovnp._types import Array


def weighted_levels(count: int) -> Iterator[tuple[float, float]]:
    """Levels and weights for a mean over quantiles. They crowd towards the tails, where quantiles change fastest."""
    angles = np.pi * (np.arange(count) + 0.5) / count
    return zip((1 - np.cos(angles)) / 2, np.sin(angles) / np.sin(angles).sum(), strict=True)


class NextValues(ABC):
    """The distribution of the next value from each of some states.

    Every method takes one argument for each state, and gives NaN where the fit has no data. `j` picks a
    component of a vector.
    """

    @property
    @abstractmethod
    def known(self) -> Array:
        """Which states the fit has data for."""

    @abstractmethod
    def take(self, rows: Array) -> "NextValues":
        """The distributions from some of the states."""

    @abstractmethod
    def cdf(self, y: Array, j: int = 0) -> Array:
        """The distribution function."""

    @abstractmethod
    def quantile(self, q: Array, j: int = 0) -> Array:
        """The inverse of the distribution function."""

    @abstractmethod
    def mean(self, j: int = 0) -> Array:
        """The mean."""

    @abstractmethod
    def logpdf(self, y: Array, j: int = 0) -> Array:
        """The log density; NaN for a law that has none."""

    def pdf(self, y: Array) -> Array:
        """The density."""
        return np.exp(self.logpdf(y))

    def predictive_quantile(self, q: Array, j: int = 0) -> Array:
        """The quantile to forecast with, which may allow for the error of the estimate."""
        return self.quantile(q, j)


@dataclass(frozen=True)
class Route:
    """Where paths begin, and what is known of the steps ahead."""

    history: Array  # (longest lag, responses), oldest first; NaN where no term needs it
    lags: Array  # (terms, 2): each term's response and lag; the lag of a covariate is 0
    covariates: Array  # (steps, terms), to be read where a term is a covariate; no rows if none is
    strata: Array  # of each step
    continues_record: bool
    support: tuple[float, float] = (-np.inf, np.inf)

    @property
    def steps(self) -> int:
        """How far the paths go."""
        return len(self.strata)

    def state(self, past: Array, step: int) -> Array:
        """The numeric terms of a step, given the values before it."""
        response, lag = self.lags.T
        state = self.covariates[step].copy() if len(self.covariates) else np.empty(len(lag))
        state[lag > 0] = past[-lag[lag > 0], response[lag > 0]]
        return state

    @property
    def first_state(self) -> Array:
        """The numeric terms of the first step, as one row."""
        return self.state(self.history, 0)[None]

    def blank_paths(self, count: int) -> Array:
        """(count, history + steps, responses): the history, and room for the steps."""
        depth, width = self.history.shape
        paths = np.full((count, depth + self.steps, width), np.nan)
        paths[:, :depth] = self.history
        return paths

    def stretches(self) -> Iterator[tuple[int, int, int]]:
        """Each run of steps in one stratum: the stratum, its first step, and the step after its last."""
        edges = np.flatnonzero(np.diff(self.strata, prepend=-2, append=-2))
        for first, end in pairwise(edges.tolist()):
            yield int(self.strata[first]), first, end


class Law(ABC):
    """The law of the next value, given any state."""

    @abstractmethod
    def at(self, numeric: Array, stratum: Array) -> NextValues:
        """The distributions from the states with these numeric terms, a row each, and strata."""

    @abstractmethod
    def walk(self, route: Route, count: int, rng: np.random.Generator) -> Array:
        """Draw `count` paths, as (count, steps, responses). The first state must be known."""

    @property
    def extrapolates(self) -> bool:
        """Whether paths can follow the series beyond the range of the data."""
        return False

    def has_strata(self, strata: Array) -> Array:
        """Which strata there is a fit for."""
        return strata >= 0

    def along(self, numeric: Array, stratum: Array, y: Array, subject: Array) -> NextValues:
        """The distributions from the states of a record, each given all of the values `y` before it."""
        return self.at(numeric, stratum)

    def first_step(self, route: Route) -> NextValues:
        """The distribution of a route's first value."""
        return self.at(route.first_state, route.strata[:1])

    def outlook(self, route: Route, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """The mean of each step, as (steps, responses), and a sample from its law, shaped as by `walk`."""
        paths = self.walk(route, count, rng)
        return paths.mean(axis=0), paths
