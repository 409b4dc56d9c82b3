"""The rate surface of an additive fit."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.linalg

from pymarkovnp._errors import warn
from pymarkovnp._types import Array
from pymarkovnp.estimate._local import Uncertainty
from pymarkovnp.inference._intervals import transformed_interval
from pymarkovnp.models.additive._advancing import advance
from pymarkovnp.models.additive._course import RunningRates
from pymarkovnp.models.additive._covariates import AdditiveCovariates
from pymarkovnp.models.additive._fit import Fit
from pymarkovnp.models.additive._precision import Precision
from pymarkovnp.models.additive._rates import Table, as_values
from pymarkovnp.report._test_result import TestResult, untestable
from pymarkovnp.results.chain._contrast import TEST_NAME
from pymarkovnp.results.chain._course import Course, SteadyMatrices, SteadyParameters
from pymarkovnp.results.chain._held_still import longest_horizons
from pymarkovnp.results.chain._setting import Setting
from pymarkovnp.results.chain._surface import Linearised, Local, Measure, RateSurface, Values
from pymarkovnp.terms._covariates import Points
from pymarkovnp.terms._factors import Numeric

_NUMBERS_IN_A_PART = 2**22
_SLIGHTLY_BEYOND = 0.1  # as a share of a covariate's range: new subjects often lie this far outside the old ones
_SAME = 1e-9  # two designs that differ by less are the same
_TESTED_TIMES = 8


@dataclass(frozen=True)
class _RunningLocal(Local):
    """Points whose rates ahead depend on the coefficients through more than their θ now."""

    ahead: RunningRates
    precision: Precision

    def follow(self, measure: Measure) -> Linearised:
        dual = measure(self.ahead)
        jacobian = self.precision.fit.structure.predictor.gather(dual[:, 1:].transpose(0, 2, 1))
        terms = (jacobian @ self.precision.root.T).transpose(0, 2, 1)
        error = np.linalg.norm(terms, axis=1)
        return Linearised(
            dual[:, 0], np.zeros_like(error), error, None if self.uncertainty.influence is None else terms
        )


def make_setting(fit: Fit) -> Setting[AdditiveCovariates]:
    """What the results need to know of a study."""
    study = fit.study
    history = study.pilot_rows.history
    visits = history.visits
    size = history.chain.n_states
    advancing = [runner.name for runner in study.runners]
    still = {name: steps for name, steps in longest_horizons(visits, history.gap).items() if name not in advancing}
    return Setting(
        formula=study.formula,
        design=AdditiveCovariates.learn(study, fit.design),
        states=visits.states,
        axis=visits.axis,
        names=visits.names,
        chain=history.chain,
        absorbing=history.absorbing,
        table=study.census.table[:size, :size],
        longest_horizons={name: steps for name, steps in still.items() if name in fit.design.used_columns},
    )


@dataclass(frozen=True, eq=False)
class AdditiveSurface(RateSurface[AdditiveCovariates]):
    """Estimates come from the fit, and intervals from its precision."""

    setting: Setting[AdditiveCovariates]
    fit: Fit
    precision: Precision
    independent_parts = False

    @cached_property
    def _known(self) -> Array:
        """The states that some interval may start in, or that are never left."""
        study = self.fit.study
        starts = study.labels.meaning[study.census.table.any(axis=1)].any(axis=0)
        return starts | (study.error_model.errors.allowed & starts).any(axis=1) | self.setting.absorbing

    def course(self, columns: Table, design: Array) -> Course:
        """The fitted rates ahead of some points, from their tidy columns and their design."""
        chain = self.setting.chain
        table = self.fit.table
        if self.fit.design.runners:
            return RunningRates(chain, self.fit.design, columns, table)
        return SteadyMatrices(chain, chain.matrix(design @ table.T))

    def _warn_of_extrapolation(self, points: Points, columns: Table) -> None:
        for factor in self.fit.structure.columns.factors.values():
            if isinstance(factor, Numeric):
                x = factor.measure(as_values(columns))
                extent = factor.extent
                margin = _SLIGHTLY_BEYOND * (extent.high - extent.low)
                if (beyond := (x < extent.low - margin) | (x > extent.high + margin)).any():
                    is_held = factor.fenced and ((x < factor.limits[0]) | (x > factor.limits[1])).any()
                    warn(
                        f"{factor.name} is extrapolated beyond the range of the data{points.where(beyond)}."
                        + " So far out, its effect is held level." * bool(is_held)
                    )

    def values(self, points: Points) -> Values:
        columns = self.setting.design.tidy(points.frame)
        known = np.tile(self._known, (len(points), 1))
        self.warn_of_unknown(points, known)
        self._warn_of_extrapolation(points, columns)
        matrix = self.setting.chain.matrix(points.numeric @ self.fit.table.T)
        return Values(points, matrix, known, self.course(columns, points.numeric))

    def _local(self, points: Points, rows: Array, with_influence: bool) -> Local:
        fit = self.fit
        precision = self.precision
        chain = self.setting.chain
        predictor = fit.structure.predictor
        design = points.numeric[rows]
        table = predictor.table(precision.centre)
        root = np.where(predictor.index >= 0, precision.root[:, predictor.index], 0)
        influence = (root @ design.T).transpose(2, 0, 1)  # (points, terms, moves)
        covariance = influence.transpose(0, 2, 1) @ influence
        sizes = np.ones((len(rows), chain.n_states))  # which Wald's intervals do not use
        uncertainty = Uncertainty(
            shift=np.zeros((len(rows), chain.n_moves)),
            robust=covariance,
            model=covariance,
            exposure=sizes,
            influence=influence.transpose(1, 0, 2) if with_influence else None,
        )
        now = SteadyParameters(chain, design @ table.T)
        if not fit.design.runners:
            return Local(rows, now, sizes, uncertainty)
        columns = self.setting.design.tidy(points.frame.iloc[rows])
        return _RunningLocal(
            rows, now, sizes, uncertainty, RunningRates(chain, fit.design, columns, table, True), precision
        )

    def uncertainty(self, points: Points, groups: int = 0) -> Iterator[Local]:
        per_point = self.fit.structure.predictor.index.size * self.setting.chain.n_states**2
        step = max(_NUMBERS_IN_A_PART // per_point, 1)
        for start in range(0, len(points), step):
            yield self._local(points, np.arange(start, min(start + step, len(points))), groups > 0)

    def band_uncertainty(self, points: Points, groups: int) -> Iterator[Local]:
        yield self._local(points, np.arange(len(points)), with_influence=True)

    def interval(
        self,
        value: Array,
        shift: Array,
        error: Array,
        size: Array,
        critical: Array | float,
        bounded: bool,
        hold: bool = True,
    ) -> tuple[Array, Array]:
        return transformed_interval(value + shift, error, critical, 1.0 if bounded else np.inf)

    def widened(self, critical: Array | float) -> Array | float:
        return self.precision.widened(critical)

    def same_rates_test(
        self, points: Points, weights: Array, horizon: float, null: str, parts: list[Local]
    ) -> TestResult:
        """Test the mean log rates; if they change, on average over the horizon too."""
        design = self.fit.design
        predictor = self.fit.structure.predictor
        signed = weights[0] - weights[1]
        difference = signed @ points.numeric
        if design.runners:
            columns = self.setting.design.tidy(points.frame)
            rows = np.arange(len(points))
            reach = min(horizon, min(runner.span for runner in design.runners))
            times = reach * (np.arange(_TESTED_TIMES) + 0.5) / _TESTED_TIMES
            difference = np.mean([signed @ design.at(columns, rows, np.full(len(rows), t)) for t in times], axis=0)
        by_move = predictor.gather(np.kron(np.eye(self.setting.chain.n_moves), difference))
        if np.abs(by_move).max() < _SAME:
            return untestable(TEST_NAME, null, "The fit is the same on both sides.")
        return self.precision.test_result(TEST_NAME, null, scipy.linalg.orth(by_move.T, _SAME).T)

    def covariates_later(self, frame: pd.DataFrame, elapsed: Array) -> pd.DataFrame:
        runners = self.fit.design.runners
        later = advance(runners, self.setting.design.tidy(frame), np.arange(len(frame)), elapsed, resting=False)
        return frame.assign(**{runner.name: later[runner.name].array for runner in runners})
