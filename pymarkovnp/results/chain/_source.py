"""The data behind a fit, for the results that need more than the rate surface."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._types import Array
from pymarkovnp.estimate._history import History
from pymarkovnp.report._test_result import TestResult
from pymarkovnp.results.chain._contrast import Contrast
from pymarkovnp.results.chain._course import Course


class Source(ABC):
    """The rows or sums that a chain was fitted to. What needs rows that were not kept raises a DataError."""

    @abstractmethod
    def history(self, what: str) -> History:
        """The rows, which `what` needs."""

    @property
    def has_rows(self) -> bool:
        """Whether `history` gives them."""
        return True

    @abstractmethod
    def course_from(self, pairs: Array) -> tuple[Course, Array]:
        """The fitted rates ahead of the starts of some pairs, and the point of that course that each has."""

    def first_states(self) -> Array:
        """The number of subjects that start in each state."""
        return self.true_states(self.history("The first states").visits.first_visits).sum(axis=0)

    def true_states(self, firsts: Array) -> Array:
        """(visits, S): at some subjects' first visits, the chance of each true state given that row alone."""
        history = self.history("The first states")
        return np.eye(history.chain.n_states)[history.visits.state[firsts]]

    def as_seen(self, shares: Array) -> Array:
        """Shares of the true states, along the last axis, as shares of the labels that visits would record."""
        return shares

    @property
    def dates_every_move(self) -> bool:
        """Whether the data have a row for each move, so that simulated ones should."""
        return False

    def recorded(self, rows: pd.DataFrame, state: Array, rng: np.random.Generator) -> pd.DataFrame:
        """New subjects' `rows`, which are in these true states, as the study would have recorded them."""
        return rows

    @abstractmethod
    def llf(self) -> float:
        """The log-likelihood."""

    @abstractmethod
    def log_score(self, data: Any) -> pd.Series:
        """The log-likelihood of each subject of new data."""

    @abstractmethod
    def simulate_observed(self, rng: np.random.Generator) -> pd.DataFrame:
        """New states at the data's own visits."""

    @abstractmethod
    def gof_test(self, groups: int | None) -> TestResult:
        """See `ChainResults.gof_test`."""

    @abstractmethod
    def markov_test(self) -> TestResult:
        """See `ChainResults.markov_test`."""

    @abstractmethod
    def homogeneity_test(self, groups: int | None) -> TestResult:
        """See `ChainResults.homogeneity_test`."""

    @abstractmethod
    def covariate_test(self, term: str | None, groups: int | None) -> TestResult:
        """See `ChainResults.covariate_test`."""

    def qualified(self, contrast: Contrast) -> Contrast:
        """A contrast, with any notes that the source calls for."""
        return contrast
