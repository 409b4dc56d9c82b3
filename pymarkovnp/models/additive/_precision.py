"""How sure an additive fit is.

Shrinking trades bias for variance, which suits predictions but not intervals: a lone large effect would be missed.
So intervals come from a second fit under a much looser prior, and a test from one step towards such a fit, out of
the fit in which its null hypothesis holds.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pymarkovnp._groups import sum_by, thinned
from pymarkovnp._types import TINY, Array
from pymarkovnp.estimate._climb import Climber, Evaluation, Penalty
from pymarkovnp.estimate._penalised import invert_positive
from pymarkovnp.inference._bands import normal_critical
from pymarkovnp.inference._sandwich import FormTest, ScoreVariance, constraint_test
from pymarkovnp.models.additive._fit import Fit
from pymarkovnp.report._test_result import TestResult, chi2_result, untestable

_LOOSE_DEVIATION = 0.7  # for each deviation of a covariate: it only keeps a separated effect finite
_LOOSENING = 2.0  # the factor on the learnt deviations
# Prior variances of a smooth's first wiggle, as multiples of its sampling variance.
_LEAST_WIGGLE = 0.7  # for intervals, so that they allow for a bend that the data could not show
_TESTED_WIGGLE = 8.0  # for tests, where it must not depend on the data. It gives a curve about 2.7 degrees of freedom

_MAX_DIFFERENCED = 40  # coefficients of a penalised fit, if its curvature takes a pass over the data for each
_CURVATURE_RATIO = 3.0  # how far a penalised fit's observed curvature may stray from the expected one
_INTERVAL_GAIN = 1e-6
_TEST_GAIN = 0.05  # the step that the test takes from there makes up for the rest
_LEAST_DF = 0.1
_ROWS_FOR_DF = 100_000
_BETWEEN_CLUSTERS = 0.5  # a column with this share of its variation between clusters costs a degree of freedom
_NEGLIGIBLE = 1e-8  # a coefficient with less weight in some constraints is not among those tested
_JITTER = 1e-12  # keeps a matrix positive definite against rounding
_STIFF = 1e3  # a constraint is a penalty this many times stronger than the data


@dataclass(frozen=True, eq=False)
class _Quadratic:
    """The log-likelihood about some coefficients."""

    coefficients: Array
    score: Array
    curvature: Array
    variance: ScoreVariance


@dataclass(frozen=True, eq=False)
class Precision:
    """The sampling law of a fit. Nothing is computed until it is needed."""

    fit: Fit
    robust: bool

    def _fixed_deviations(self, multiple: float) -> Array:
        """Loose deviations, with each smooth's first wiggle at a multiple of its sampling variance."""
        structure = self.fit.structure
        information = np.diag(self.fit.top.at_top.information)
        deviations = _LOOSE_DEVIATION * structure.shape
        for _, _, coefficients in structure.curves():
            if len(wiggles := coefficients[1:]):
                first = np.sqrt(multiple / max(information[wiggles[0]], multiple / _LOOSE_DEVIATION**2))
                deviations[wiggles] = first * structure.shape[wiggles]
        return deviations

    @cached_property
    def _loose(self) -> Array:
        """The deviations of the prior for intervals."""
        prior = self.fit.prior
        learnt = prior.deviations(self.fit.top.scales)
        least = self._fixed_deviations(_LEAST_WIGGLE)
        return np.where(prior.block >= 0, np.hypot(_LOOSENING * learnt, least), learnt)

    @property
    def loose_precision(self) -> Array:
        """The precisions of the prior for intervals."""
        return self._loose**-2.0

    def _curvature(self, coefficients: Array, here: Evaluation) -> Array:
        """The observed curvature, which is the right one when the model is wrong, as far as it can be trusted."""
        fit = self.fit
        slow_way = not fit.is_penalised or len(coefficients) <= _MAX_DIFFERENCED
        observed = fit.likelihood.curvature(coefficients, slow_way)
        if observed is None:
            return here.information
        prior = np.diag(self.loose_precision)
        expected = here.information + prior
        expected[np.diag_indices_from(expected)] *= 1 + _JITTER
        root = np.linalg.cholesky(expected)
        whitening = np.linalg.inv(root)
        ratios, vectors = np.linalg.eigh(whitening @ (observed + prior) @ whitening.T)
        if fit.is_penalised:
            trusted = ratios.clip(1 / _CURVATURE_RATIO, _CURVATURE_RATIO)
        else:  # only a rate on the boundary can lack a positive curvature
            trusted = np.where(ratios > 0, ratios, 1)
        images = root @ vectors
        return observed + (images * (trusted - ratios)) @ images.T

    def _expand(self, climber: Climber, observed: bool) -> _Quadratic:
        coefficients = climber.coefficients
        here = climber.here
        curvature = self._curvature(coefficients, here) if observed else here.information
        if not self.robust:
            return _Quadratic(coefficients, here.score, curvature, ScoreVariance.of_model(curvature))
        scores = self.fit.likelihood.unit_scores(coefficients)
        return _Quadratic(coefficients, here.score, curvature, ScoreVariance.robust(scores, here.information))

    def _climber(self) -> Climber:
        return Climber(self.fit.likelihood, self.fit.top.coefficients, self.fit.top.at_top)

    @cached_property
    def _at_loose_fit(self) -> _Quadratic:
        climber = self._climber()
        if self.fit.is_penalised:
            climber.climb(Penalty(self.fit.prior.centre, np.diag(self.loose_precision)), _INTERVAL_GAIN)
        return self._expand(climber, observed=True)

    def _at_null_fit(self, constraints: Array) -> _Quadratic:
        """The expansion about the fit on which the constraints hold."""
        top = self.fit.top
        normals = np.linalg.qr(constraints.T / np.linalg.norm(constraints, axis=1)).Q
        stiffness = _STIFF * np.diag(top.at_top.information).max()
        precision = top.penalty.precision + stiffness * normals @ normals.T
        centre = top.penalty.centre - normals @ (normals.T @ top.penalty.centre)
        climber = self._climber()
        climber.climb(Penalty(centre, precision), _TEST_GAIN)
        return self._expand(climber, observed=False)

    @property
    def centre(self) -> Array:
        """The coefficients on which intervals are centred."""
        return self._at_loose_fit.coefficients

    @cached_property
    def df(self) -> float:
        """The degrees of freedom of the variance: the clusters, less the columns that mostly vary between them."""
        study = self.fit.study
        count = study.n_clusters
        pilot = study.pilot_rows
        if count is None or pilot.cluster is None or not self.robust:
            return np.inf
        rows = thinned(pilot.history.start, _ROWS_FOR_DF)
        design = self.fit.design.at(pilot.columns, rows)
        cluster = np.unique(pilot.cluster[rows], return_inverse=True)[1]
        between = np.sum(sum_by(cluster, design) ** 2 / np.bincount(cluster)[:, None], axis=0)
        share = between / np.maximum(np.sum(design**2, axis=0), TINY)
        used = self.fit.structure.predictor.table(self.fit.edf).max(axis=0)
        return max(count - float(used @ (share > _BETWEEN_CLUSTERS)), 2.0)

    @cached_property
    def covariance(self) -> Array:
        """The covariance of `centre`, with an allowance for the bias that the loose prior leaves."""
        expansion = self._at_loose_fit
        study = self.fit.study
        precision = self.loose_precision
        inverse = invert_positive(expansion.curvature + np.diag(precision))
        inflation = 1.0 if study.n_clusters is None or not self.robust else (study.n_clusters - 1) / self.df
        covariance = inverse @ (expansion.variance.total(inflation) + np.diag(precision)) @ inverse
        return (covariance + covariance.T) / 2

    @cached_property
    def root(self) -> Array:
        """A square root of the covariance: `root.T @ root`."""
        scale = np.sqrt(np.diag(self.covariance))
        values, vectors = np.linalg.eigh(self.covariance / np.outer(scale, scale))
        return (vectors * np.sqrt(np.maximum(values, 0))).T * scale

    def widened(self, critical: Array | float) -> Array | float:
        """A normal critical value as Student's, if clusters are few."""
        return critical if np.isinf(self.df) else -special.stdtrit(self.df, special.ndtr(-critical))

    def critical(self, alpha: float) -> float:
        """The critical value of a pointwise interval."""
        return float(self.widened(normal_critical(alpha)))

    def test(self, constraints: Array) -> tuple[FormTest, float]:
        """Test that `constraints` @ coefficients is 0. Also return the degrees of freedom to report."""
        fit = self.fit
        is_classical = not (self.robust or fit.is_penalised)
        expansion = self._at_loose_fit if is_classical else self._at_null_fit(constraints)
        is_wiggle = fit.structure.order > 0
        involved = np.abs(constraints).max(axis=0) > _NEGLIGIBLE * np.abs(constraints).max()
        fixed = self._fixed_deviations(_TESTED_WIGGLE)
        precision = np.where(involved & (fit.prior.block >= 0), fixed, self._loose) ** -2.0
        inverse = invert_positive(expansion.curvature + np.diag(precision))
        slope = expansion.score - precision * (expansion.coefficients - fit.prior.centre)
        deviation = constraints @ (expansion.coefficients + inverse @ slope)
        idle_wiggles = np.sum((np.diag(inverse) * precision)[involved & is_wiggle])
        df = len(constraints) - float(idle_wiggles)
        return constraint_test(deviation, constraints, inverse, expansion.variance), df

    def test_result(self, name: str, null: str, constraints: Array) -> TestResult:
        """The same test, as a χ²."""
        found, df = self.test(constraints)
        if df < _LEAST_DF or not found.cumulants[1] > 0:
            return untestable(name, null, "The data say next to nothing about it.")
        if not (self.robust or self.fit.is_penalised):
            return chi2_result(name, null, found.form, len(constraints))
        df = round(df, 1) if df % 1 else int(df)
        return chi2_result(name, null, found.statistic(df), df)
