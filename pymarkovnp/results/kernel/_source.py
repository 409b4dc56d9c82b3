"""The data behind a kernel fit: a panel's rows, or a stream's sums."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp.estimate._fitted import pair_llf
from pymarkovnp.estimate._history import History
from pymarkovnp.estimate._strata import Options, StrataFit
from pymarkovnp.results.chain._averages import distinct_points
from pymarkovnp.results.chain._cell_tests import CellReporter
from pymarkovnp.results.chain._scores import by_subject
from pymarkovnp.results.chain._setting import Setting
from pymarkovnp.results.chain._source import Source
from pymarkovnp.results.kernel._surface import KernelSurface
from pymarkovnp.terms._panel import VisitReader


class KernelSource(Source):
    """What `PanelResults` asks of either."""

    surface: KernelSurface
    mean_weight: float  # by which the user's weights were divided

    @property
    @abstractmethod
    def reader(self) -> VisitReader:
        """The rules for reading new data."""

    @abstractmethod
    def strata_fit(self, what: str) -> StrataFit:
        """The fit to the rows, which `what` needs."""

    @abstractmethod
    def reference_points(self) -> pd.DataFrame:
        """Where the summary shows estimates."""

    @abstractmethod
    def facts(self) -> list[tuple[str, str]]:
        """Lines about the data for the head of a summary."""

    @abstractmethod
    def notes(self) -> list[str]:
        """What a reader of the summary should know about the data."""

    def summary_llf(self) -> float:
        """The log-likelihood, or NaN if it cannot be had."""
        return self.llf()

    def log_score(self, data: Any) -> pd.Series:
        surface = self.surface
        setting = self.surface.setting
        history = History.of_new(self.reader.read(data), setting.chain, setting.absorbing)
        starts = history.visits.columns.iloc[history.start]
        points, point = distinct_points(surface.setting.design.points(starts))
        values = surface.values(points)
        chain = setting.chain
        made = values.matrix[:, chain.source, chain.target] > 0
        theta = np.where(made, chain.parameters(values.matrix), -np.inf)
        by_pair = pair_llf(chain, theta, point, history.origin, history.destination, history.gap)
        row_llf = np.zeros(len(history.visits.time))
        row_llf[history.start + 1] = np.where(values.known[point, history.origin], by_pair, np.nan)
        return by_subject(history.visits, row_llf)


def cell_reporter(setting: Setting, options: Options, mean_weight: float) -> CellReporter:
    """The reporter of a kernel fit's tests."""
    borrowed = ("Expected counts come from the likelihood fit with the same bandwidth.",)
    return CellReporter(setting, mean_weight, borrowed if options.method == "root" else ())
