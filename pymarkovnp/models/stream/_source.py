"""A stream's sums, standing in for the rows that its results would otherwise use."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import MAX_MOVES
from pymarkovnp.estimate._fitted import pair_llf
from pymarkovnp.estimate._history import History
from pymarkovnp.estimate._strata import StrataFit
from pymarkovnp.models.stream._gof import gof_test
from pymarkovnp.models.stream._smoother import CountSmoother
from pymarkovnp.report._test_result import TestResult
from pymarkovnp.results.chain._contrast import Contrast
from pymarkovnp.results.chain._course import Course
from pymarkovnp.results.chain._report import FEW_ROWS
from pymarkovnp.results.kernel._contrast import without_clusters
from pymarkovnp.results.kernel._source import KernelSource
from pymarkovnp.results.kernel._surface import KernelSurface
from pymarkovnp.terms._panel import VisitReader

_QUARTILES = (0.25, 0.5, 0.75)
_SAME_TOTAL = 1e-12  # the relative difference that rounding leaves between two sums of the same weights


def _no_rows(what: str) -> DataError:
    return DataError(
        f"{what} needs the raw rows, which OnlinePanelMarkov does not keep. "
        "Fit PanelMarkov to a sample of the subjects for it."
    )


@dataclass(frozen=True, eq=False)
class StreamSource(KernelSource):
    """What a PanelResults can learn of a stream's data."""

    surface: KernelSurface
    smoothers: list[CountSmoother]  # of the strata that have data
    gaps: Array  # distinct and sorted
    gap_counts: Array
    initial: Array  # paths by their first state
    mean_weight: float
    data_facts: list[tuple[str, str]]
    data_notes: list[str]
    visit_reader: VisitReader

    @property
    def reader(self) -> VisitReader:
        return self.visit_reader

    @property
    def has_rows(self) -> bool:
        return False

    def history(self, what: str) -> History:
        raise _no_rows(what)

    def strata_fit(self, what: str) -> StrataFit:
        raise _no_rows(what)

    def course_from(self, pairs: Array) -> tuple[Course, Array]:
        raise _no_rows("This")

    def simulate_observed(self, rng: np.random.Generator) -> pd.DataFrame:
        raise _no_rows("simulate() without times=")

    def markov_test(self) -> TestResult:
        raise _no_rows("markov_test()")

    def homogeneity_test(self, groups: int | None) -> TestResult:
        raise _no_rows("homogeneity_test()")

    def covariate_test(self, term: str | None, groups: int | None) -> TestResult:
        raise _no_rows("covariate_test()")

    def first_states(self) -> Array:
        return self.initial

    def qualified(self, contrast: Contrast) -> Contrast:
        return without_clusters(contrast, self.gof_test(None))

    def facts(self) -> list[tuple[str, str]]:
        return self.data_facts

    def notes(self) -> list[str]:
        return self.data_notes

    def llf(self) -> float:
        if (llf := self._covered_llf()) is None:
            raise _no_rows("The log-likelihood of rows away from the points in at")
        return llf

    def summary_llf(self) -> float:
        llf = self._covered_llf()
        return np.nan if llf is None else llf

    def _covered_llf(self) -> float | None:
        """The log-likelihood, if one fit covers each stratum and `at` has all of them."""
        counted = sum(smoother.weights[0].sum() for smoother in self.smoothers)
        complete = np.isclose(counted, self.gap_counts.sum(), rtol=_SAME_TOTAL, atol=0)
        if np.isfinite(self.surface.options.bandwidth).any() or not complete:
            return None
        return float(sum(map(self._stratum_llf, self.smoothers)) * self.mean_weight)

    def _stratum_llf(self, smoother: CountSmoother) -> float:
        chain = smoother.chain
        point = smoother.grid[:1]
        if self.surface.options.method == "likelihood":
            return smoother.fit(point).llf[0]
        roots, _ = self.surface.roots(smoother, point)
        theta = chain.parameters(roots.aggregate(chain))
        if np.isnan(theta).any() or chain.n_moves > MAX_MOVES:
            return np.nan
        cells = smoother.cells
        by_cell = pair_llf(chain, theta, cells.node, cells.origin, cells.destination, cells.gap)
        return smoother.weights[0] @ by_cell

    def reference_points(self) -> pd.DataFrame:
        """Where the summary shows estimates: the middle point of each stratum, and two more if there is room."""
        setting = self.surface.setting
        points = self.surface.points(None)
        if points.frame.shape[1] == 0:
            return points.frame.iloc[:1]
        roomy = len(_QUARTILES) * len(setting.design.strata) * setting.chain.n_moves <= FEW_ROWS
        shares = np.array(_QUARTILES if roomy else [0.5])
        chosen = []
        for stratum in np.unique(points.stratum):
            rows = np.flatnonzero(points.stratum == stratum)
            chosen += rows[np.unique((shares * len(rows)).astype(int))].tolist()
        return points.frame.iloc[chosen].drop_duplicates()

    def gof_test(self, groups: int | None) -> TestResult:
        return gof_test(self.surface, self.smoothers, self.gaps, self.gap_counts, self.mean_weight, groups)
