"""A panel's rows, as its results use them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_memory
from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.estimate._history import History
from pymarkovnp.estimate._strata import StrataFit
from pymarkovnp.models.panel import _hypotheses
from pymarkovnp.models.panel._cautions import fit_cautions
from pymarkovnp.models.panel._transitions import Transitions
from pymarkovnp.report._test_result import TestResult
from pymarkovnp.results.chain._cell_tests import by_period, by_previous_state
from pymarkovnp.results.chain._course import Course, SteadyMatrices
from pymarkovnp.results.chain._report import history_facts, history_notes, reference_points
from pymarkovnp.results.chain._simulation import draw_rows, own_appointments, own_subjects, row_frame, state_column
from pymarkovnp.results.kernel._source import KernelSource
from pymarkovnp.results.kernel._surface import KernelSurface
from pymarkovnp.terms._panel import VisitReader

_COPIES = 6  # of each subject's matrix, while its paths are worked out


@dataclass(frozen=True, eq=False)
class PanelSource(KernelSource):
    """The transitions, and the fit to them."""

    surface: KernelSurface
    transitions: Transitions
    fit: StrataFit
    mean_weight: float

    @property
    def reader(self) -> VisitReader:
        return self.transitions.data.reader

    def history(self, what: str) -> History:
        return self.transitions.history

    def strata_fit(self, what: str) -> StrataFit:
        return self.fit

    def course_from(self, pairs: Array) -> tuple[Course, Array]:
        theta, node = self.fit.pair_parameters()
        if np.isnan(theta).any():
            raise DataError(
                "The root estimate is NaN for some subjects, so their paths are unknown. Use method='likelihood'."
            )
        chain = self.fit.chain
        nodes, point = np.unique(node[pairs], return_inverse=True)
        numbers = _COPIES * len(nodes) * chain.n_states**2
        check_memory(numbers, "The subjects' fitted matrices", "Fit a sample of subjects.")
        return SteadyMatrices(chain, chain.matrix(theta[nodes]), self.fit.options.regularization), point

    def llf(self) -> float:
        return self.fit.llf * self.mean_weight

    def simulate_observed(self, rng: np.random.Generator) -> pd.DataFrame:
        setting = self.surface.setting
        history = self.transitions.history
        data = self.transitions.data
        course, plan = own_appointments(history, self, np.zeros(len(data.time), dtype=bool))
        drawn = draw_rows(setting, course, plan, data.state[data.first_visits], rng)
        subject = own_subjects(history, drawn.visit)
        state = state_column(setting, drawn.state)
        return row_frame(setting, subject, drawn.time, state, data.columns.iloc[drawn.visit])

    def gof_test(self, groups: int | None) -> TestResult:
        return _hypotheses.gof_test(self.transitions, self.fit, groups)

    def markov_test(self) -> TestResult:
        return _hypotheses.compare(self.transitions, self.fit, by_previous_state(self.transitions.history))

    def homogeneity_test(self, groups: int | None) -> TestResult:
        return _hypotheses.compare(self.transitions, self.fit, by_period(self.transitions.history, groups))

    def covariate_test(self, term: str | None, groups: int | None) -> TestResult:
        return _hypotheses.covariate_test(self.transitions, self.fit, term, groups)

    def reference_points(self) -> pd.DataFrame:
        return reference_points(self.surface.setting)

    def facts(self) -> list[tuple[str, str]]:
        return history_facts(self.transitions.history)

    def notes(self) -> list[str]:
        transitions = self.transitions
        pairs = self.transitions.pairs
        few_subjects = pairs.cluster[-1] + 1 == len(pairs) > len(np.unique(pairs.subject))
        notes = history_notes(transitions.history, transitions.setting.table, few_subjects)
        return notes + fit_cautions(transitions, self.fit)
