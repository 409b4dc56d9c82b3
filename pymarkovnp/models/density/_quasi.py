"""Student likelihoods for a location and for a log scale, and a check of a fit in time order.

Neither likelihood is taken to be true. Each is multiplied by the factor that makes its score's
variance equal to its curvature, so that the marginal likelihood weighs the evidence rightly.
"""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.estimate._climb import Evaluation
from pymarkovnp.estimate._penalised import PenalisedFit, invert_positive
from pymarkovnp.models.density._residuals import fit_student

LEAST_VARIANCE = 1e-3  # a floor for the moments of a bounded score, which only a degenerate series reaches
LOG_SCALE_RANGE = 7.0  # about the typical log scale; no sound fit goes further
_DF = 6.0  # such a likelihood resists outliers, and loses little without them
_STRETCHES = 5  # of the record
_FIRST_CHECKED = 2  # the stretches before this one are only ever fitted


def scale_of(log_scale: Array) -> Array:
    """The scale, within its bounds."""
    return np.exp(log_scale.clip(-LOG_SCALE_RANGE, LOG_SCALE_RANGE))


def stretch_grams(design: Array) -> Array:
    """The Gram matrix of each stretch of the rows."""
    return np.array([part.T @ part for part in np.array_split(design, _STRETCHES)])


def scale_pull(squares: Array) -> Array:
    """The slope of the log likelihood in the log scale, at these squared standardised residuals."""
    return (_DF + 1) * squares / (_DF + squares) - 1


def scale_curvature(squares: Array) -> float:
    """Minus the mean of its second derivative."""
    return max(float(np.mean(2 * _DF * (_DF + 1) * squares / (_DF + squares) ** 2)), LEAST_VARIANCE)


class QuasiLikelihood(ABC):
    """A sum over the rows of a function of their linear predictors, with a constant information."""

    def __init__(self, design: Array, grams: Array, curvature: float, variance: float) -> None:
        self.design = design
        self.worth = curvature / max(variance, LEAST_VARIANCE)
        self.informations = self.worth * curvature * grams  # of each stretch
        self.information = self.informations.sum(axis=0)

    @abstractmethod
    def _terms(self, predictor: Array) -> tuple[float, Array]:
        """The log likelihood, and its slope in each row's predictor."""

    def evaluate(self, coefficients: Array) -> Evaluation:
        llf, pulls = self._terms(self.design @ coefficients)
        return Evaluation(self.worth * llf, self.worth * (pulls @ self.design), self.information)

    def tempered(self, top: PenalisedFit, flexible: Array, doubt: float) -> PenalisedFit:
        """Draw a fit towards the one without the `flexible` columns, as far as later rows favour that.

        A series that drifts can give its lags a shape that is only a trace of its history, and the
        marginal likelihood cannot tell. So each late stretch is predicted from those before it, in the
        quadratic expansion, and the two fits are mixed in the shares that would have done best,
        with `doubt` taken from the evidence: that costs a strong effect little, and removes a weak one.
        """
        pulls = self.worth * self._terms(self.design @ top.coefficients)[1]
        stretches = zip(np.array_split(pulls, _STRETCHES), np.array_split(self.design, _STRETCHES), strict=True)
        moments = np.array([pull @ part for pull, part in stretches]) + self.informations @ top.coefficients
        kept = np.flatnonzero(~flexible)

        def stiff_and_change(end: int) -> tuple[Array, Array]:
            curvature = self.informations[:end].sum(axis=0) + top.penalty.precision
            moment = moments[:end].sum(axis=0)
            stiff = np.zeros(len(moment))
            stiff[kept] = invert_positive(curvature[np.ix_(kept, kept)]) @ moment[kept]
            return stiff, invert_positive(curvature) @ moment - stiff

        slope = 0.0
        curvature = np.finfo(float).eps
        for later in range(_FIRST_CHECKED, _STRETCHES):
            stiff, change = stiff_and_change(later)
            slope += change @ (moments[later] - self.informations[later] @ stiff)
            curvature += max(change @ self.informations[later] @ change, 0)
        share = np.clip((slope - doubt) / curvature, 0, 1)
        stiff, change = stiff_and_change(_STRETCHES)
        return replace(top, coefficients=stiff + share * change)


class LocationLikelihood(QuasiLikelihood):
    """For rows with these scales. The `residuals` of a rough fit set the degrees of freedom."""

    def __init__(self, design: Array, y: Array, scale: Array, residuals: Array) -> None:
        centre, unit, df = fit_student(residuals / scale)
        self.df = max(df, _DF)
        self.y = y
        self.weight = 1 / (scale * unit)
        z = residuals * self.weight - centre / unit
        curvature = max(float(np.mean((self.df + 1) * (self.df - z**2) / (self.df + z**2) ** 2)), LEAST_VARIANCE)
        grams = stretch_grams(design * self.weight[:, None])
        super().__init__(design, grams, curvature, np.mean(self._pull(z) ** 2))

    def _pull(self, z: Array) -> Array:
        return (self.df + 1) * z / (self.df + z**2)

    def _terms(self, predictor: Array) -> tuple[float, Array]:
        z = (self.y - predictor) * self.weight
        return -(self.df + 1) / 2 * np.log1p(z**2 / self.df).sum(), self._pull(z) * self.weight


class ScaleLikelihood(QuasiLikelihood):
    """For these residuals. The factor is measured at the `rough` coefficients."""

    def __init__(self, design: Array, grams: Array, residuals: Array, rough: Array) -> None:
        self.squares = residuals**2
        squares = self.squares / scale_of(design @ rough) ** 2
        super().__init__(design, grams, scale_curvature(squares), scale_pull(squares).var())

    def _terms(self, predictor: Array) -> tuple[float, Array]:
        log_scale = np.maximum(predictor, -2 * LOG_SCALE_RANGE)
        squares = self.squares * np.exp(-2 * log_scale)
        return -np.sum(log_scale + (_DF + 1) / 2 * np.log1p(squares / _DF)), scale_pull(squares)
