"""A study's rows, as the results of an additive fit use them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import MarkovWarning
from pymarkovnp._types import Array
from pymarkovnp.chain._simulate import draw_states
from pymarkovnp.estimate._history import History
from pymarkovnp.models.additive._advancing import advance
from pymarkovnp.models.additive._cell_tests import run_cell_test
from pymarkovnp.models.additive._fit import Fit
from pymarkovnp.models.additive._rates import distinct_rows
from pymarkovnp.models.additive._study import read_new_rows
from pymarkovnp.models.additive._surface import AdditiveSurface
from pymarkovnp.models.additive._term_tests import term_coefficients
from pymarkovnp.report._frames import make_room
from pymarkovnp.report._test_result import TestResult, untestable
from pymarkovnp.results.chain._cell_tests import by_gap, by_period, by_previous_state, covariate_wording
from pymarkovnp.results.chain._course import Course
from pymarkovnp.results.chain._scores import by_subject
from pymarkovnp.results.chain._simulation import (
    Drawn,
    draw_rows,
    own_appointments,
    own_subjects,
    row_frame,
    state_column,
)
from pymarkovnp.results.chain._source import Source

_TRUE_STATE = "true_state"


@dataclass(frozen=True, eq=False)
class AdditiveSource(Source):
    """The study behind a surface."""

    surface: AdditiveSurface
    cautions: Sequence[MarkovWarning]  # that the fit gave

    @property
    def _fit(self) -> Fit:
        return self.surface.fit

    @property
    def _confusion(self) -> Array:
        return self._fit.study.error_model.confusion(self._fit.extras)[:, :, 0]

    def history(self, what: str) -> History:
        return self._fit.study.rows_for(what).history

    def first_states(self) -> Array:
        return self.true_states(self._fit.study.history.visits.first_visits).sum(axis=0)

    def course_from(self, pairs: Array) -> tuple[Course, Array]:
        study = self._fit.study
        point, examples = distinct_rows(study.rows.columns, study.history.start[pairs])
        columns = advance((), study.rows.columns, examples, np.zeros(len(examples)))
        return self.surface.course(columns, self._fit.design.at(study.rows.columns, examples)), point

    def true_states(self, firsts: Array) -> Array:
        study = self._fit.study
        support = study.error_model.support(study.rows.sightings.take(firsts), self._fit.extras)
        return support / support.sum(axis=1, keepdims=True)

    def as_seen(self, shares: Array) -> Array:
        return shares @ self._confusion

    @property
    def dates_every_move(self) -> bool:
        return bool(self._fit.study.reading.exact) and "exact=" not in self._fit.study.reading.flags

    def _with_flags(self, rows: pd.DataFrame, state: Array, flags: dict[str, Array]) -> pd.DataFrame:
        """Add the columns that a refit needs, and the true states if the recorded ones can differ."""
        study = self._fit.study
        for argument, name in study.reading.flags.items():
            rows[name] = flags[argument]
        if study.has_errors or study.labels.any_censored:
            rows = make_room(rows, [_TRUE_STATE]).assign(**{_TRUE_STATE: state_column(self.surface.setting, state)})
        return rows

    def recorded(self, rows: pd.DataFrame, state: Array, rng: np.random.Generator) -> pd.DataFrame:
        setting = self.surface.setting
        study = self._fit.study
        if study.has_errors and study.reading.verified is not True:
            rows[setting.names[2]] = state_column(setting, draw_states(self._confusion[state], rng))
        never = np.zeros(len(rows), dtype=bool)
        return self._with_flags(rows, state, {"exact=": never, "verified=": never})

    def _labels_at(self, drawn: Drawn, rng: np.random.Generator) -> tuple[Array, Array]:
        """The labels of drawn rows, misread and censored as the data's own were; and which are verified."""
        seen = self._fit.study.rows.sightings.take(drawn.visit)
        verified = seen.verified | drawn.is_early
        label = np.where(verified, drawn.state, draw_states(self._confusion[drawn.state], rng))
        keeps_label = seen.opens | (seen.censored & seen.meaning[seen.label, label] & ~drawn.is_early)
        return np.where(keeps_label, seen.label, label), verified

    def simulate_observed(self, rng: np.random.Generator) -> pd.DataFrame:
        setting = self.surface.setting
        study = self._fit.study
        history = self.history("simulate()")
        lasted = study.rows.sightings.lasted
        course, plan = own_appointments(history, self, lasted)
        drawn = draw_rows(setting, course, plan, draw_states(self.true_states(plan.first), rng), rng)
        label, verified = self._labels_at(drawn, rng)
        levels = study.labels.levels if (label >= len(setting.states)).any() else setting.states
        before = drawn.visit - drawn.is_early
        elapsed = drawn.time - history.visits.time[before]
        covariates = advance(study.runners, {**study.carried, **study.rows.columns}, before, elapsed, resting=False)
        state = state_column(replace(setting, states=levels), label)
        rows = row_frame(setting, own_subjects(history, drawn.visit), drawn.time, state, pd.DataFrame(covariates))
        return self._with_flags(rows, drawn.state, {"exact=": lasted[drawn.visit], "verified=": verified})

    def llf(self) -> float:
        return self._fit.llf

    def log_score(self, data: Any) -> pd.Series:
        fit = self._fit
        rows = read_new_rows(fit.study, data)
        return by_subject(rows.history.visits, fit.row_llf(rows))

    def gof_test(self, groups: int | None) -> TestResult:
        history = self._fit.study.history
        weight = history.visit_weight[history.start]
        return run_cell_test(
            self.surface, by_gap(history.chain, history.gap, weight, groups, len(weight), self._fit.study.has_errors)
        )

    def markov_test(self) -> TestResult:
        return run_cell_test(self.surface, by_previous_state(self._fit.study.history))

    def homogeneity_test(self, groups: int | None) -> TestResult:
        return run_cell_test(self.surface, by_period(self._fit.study.history, groups))

    def covariate_test(self, term: str | None, groups: int | None) -> TestResult:
        name, null = covariate_wording(term)
        coefficients = term_coefficients(self._fit, term)[0]
        if len(coefficients) == 0:
            return untestable(name, null, "The formula has no covariates.")
        return self.surface.precision.test_result(name, null, self._fit.structure.to_raw[coefficients])
