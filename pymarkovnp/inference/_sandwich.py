"""The variance of a score, and tests of linear constraints that hold when the model is somewhat wrong."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymarkovnp._types import Array

_EXTRA_EVENTS = 0.5
_MOST_DF = 1e4  # a χ² with this many is as good as normal


@dataclass(frozen=True, eq=False)
class ScoreVariance:
    """The variance of a score in standardised coefficients: `units.T @ units + modelled`."""

    units: Array  # (units, coefficients): the scores of independent units
    modelled: Array

    @classmethod
    def of_model(cls, information: Array) -> "ScoreVariance":
        """The variance if the model is right."""
        return cls(np.zeros((0, len(information))), information)

    @classmethod
    def robust(cls, scores: Array, information: Array) -> "ScoreVariance":
        """The variance that the units show, which allows for dependence and misfit.

        It collapses in a direction that few events inform, and most of all when those are too few by chance. So each
        direction also gets the model's variance, but at most that of `_EXTRA_EVENTS`.
        """
        events, directions = np.linalg.eigh(information)
        events = np.maximum(events, 0)
        extra = _EXTRA_EVENTS * events / (events + _EXTRA_EVENTS)
        centring = len(scores) / max(len(scores) - 1, 1)  # the fit has taken up the units' mean
        return cls(np.sqrt(centring) * scores, (directions * extra) @ directions.T)

    def total(self, inflation: float = 1.0) -> Array:
        """The variance, with the units' part raised by a factor."""
        return inflation * self.units.T @ self.units + self.modelled


@dataclass(frozen=True)
class FormTest:
    """A quadratic form, and the law that it has under the null hypothesis."""

    form: float
    cumulants: tuple[float, float, float]

    def pvalue(self) -> float:
        """The upper tail of a shifted and scaled χ² with the same three cumulants."""
        mean, variance, third = self.cumulants
        df = min(8 * variance**3 / max(third, 1e-100) ** 2, _MOST_DF)
        standardised = (self.form - mean) / np.sqrt(variance)
        return float(special.chdtrc(df, max(df + standardised * np.sqrt(2 * df), 0)))

    def statistic(self, df: float) -> float:
        """The χ² with these degrees of freedom that has the same p-value."""
        pvalue = self.pvalue()
        return float(special.chdtri(df, pvalue)) if pvalue > 0 else self.form * df / self.cumulants[0]


def constraint_test(deviation: Array, constraints: Array, inverse: Array, variance: ScoreVariance) -> FormTest:
    """Test that `constraints` @ coefficients is 0, given its estimate `deviation` and the `inverse` curvature.

    The form is Wald's, with the model's covariance. Its law comes from the score's variance, as in Rao and Scott's
    corrections, so no sandwich is inverted. The units' own squares are constant under changes of their signs, and
    so add to the mean alone. That keeps the level with few units, or with a few large ones, provided that
    their scores are those under the null hypothesis.
    """
    influence = constraints @ inverse
    covariance = influence @ constraints.T
    scale = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept = values > np.finfo(float).eps * len(values)
    whitening = (vectors[:, kept] / np.sqrt(values[kept])).T / scale
    standardised = whitening @ deviation
    influence = whitening @ influence

    terms = variance.units @ influence.T
    spread = terms.T @ terms + influence @ variance.modelled @ influence.T
    squares = np.sum(terms**2, axis=1)
    second = np.sum(spread**2) - squares @ squares
    third = np.sum((spread @ spread) * spread) - 3 * squares @ np.sum((terms @ spread) * terms, axis=1)
    third += 2 * np.sum(squares**3)
    return FormTest(float(standardised @ standardised), (float(np.trace(spread)), 2 * second, 8 * third))
