"""Choose how much to smooth and shrink, by the marginal likelihood.

The coefficients have a normal prior. Each belongs to a block, such as one term of one move, and each block to a
family, such as that term over all moves. A block's prior deviation is its family's scale times a factor of its own.
Both are learnt by scoring the marginal likelihood of the log-likelihood's quadratic expansion.
Weak log-normal hyperpriors keep them finite. The factors give the prior heavy tails, so that one large effect is
not flattened by many null ones.
"""

from dataclasses import dataclass

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.estimate._climb import Climber, Evaluation, Objective, Penalty

_MAX_ROUNDS = 40
_FREE_ROUNDS = 8  # scales that have not settled by now may be going round in a cycle
_MAX_UPDATES = 60
_FIRST_SCALE = 0.3  # the search starts high, since a scale near 0 cannot feel even a large effect
_LONGEST_STEP = 1.0  # in a log scale
_SETTLED_SCALES = 1e-3  # of log marginal likelihood left to gain
_SETTLED_GAIN = 1e-3  # of log-likelihood: the coefficients then move by under a twentieth of a standard error
_STEPS_PER_ROUND = 3
_CONVERGED_GAIN = 1e-3
_PENALISED_GAIN = 1e-5  # the scales are no more exact than this
FINAL_GAIN = 1e-9


@dataclass(frozen=True)
class Hyperprior:
    """What is believed of the scales before the data are seen."""

    typical: float  # a family's scale
    family_spread: float  # the deviation of the log of that
    block_spread: float  # the deviation of the log of a block's own factor


@dataclass(frozen=True, eq=False)
class Prior:
    """A normal prior whose deviations are learnt in part."""

    centre: Array
    deviation: Array  # of each coefficient, or its multiple of its block's scale
    block: Array  # of each coefficient; -1 if its deviation is fixed
    family: Array  # of each block
    hyperprior: Hyperprior
    coupling: Array | None = None  # the inverse of the coefficients' correlation matrix, unless they are independent

    def deviations(self, scales: Array) -> Array:
        """Each coefficient's deviation, given each block's scale."""
        return self.deviation * np.append(scales, 1.0)[self.block]

    def penalty(self, scales: Array) -> Penalty:
        """The prior, given each block's scale."""
        weight = 1 / self.deviations(scales)
        precision = np.diag(weight**2) if self.coupling is None else self.coupling * np.outer(weight, weight)
        return Penalty(self.centre, precision)


@dataclass(frozen=True, eq=False)
class PenalisedFit:
    """The maximum under a penalty."""

    coefficients: Array
    at_top: Evaluation
    penalty: Penalty
    scales: Array  # of each block
    converged: bool

    @property
    def edf(self) -> Array:
        """Each coefficient's share of the effective degrees of freedom."""
        inverse = invert_positive(self.at_top.information + self.penalty.precision)
        return 1 - np.sum(inverse * self.penalty.precision, axis=1)


def invert_positive(matrix: Array) -> Array:
    """The inverse of a symmetric positive definite matrix. A direction lost to rounding gets a huge value."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scales = np.outer(scale, scale)
    balanced = matrix / scales
    try:
        np.linalg.cholesky(balanced)
        inverse = np.linalg.inv(balanced)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(balanced)
        inverse = (vectors / np.maximum(values, np.finfo(float).eps * len(values))) @ vectors.T
    return (inverse + inverse.T) / (2 * scales)


class _Scales:
    """The log scales of the families and the log factors of the blocks, as they are learnt."""

    def __init__(self, prior: Prior) -> None:
        self.prior = prior
        n_families = int(prior.family.max(initial=-1)) + 1
        self.of_family = np.full(n_families, np.log(max(prior.hyperprior.typical, _FIRST_SCALE)))
        self.of_block = np.zeros(len(prior.family))

    @property
    def scales(self) -> Array:
        return np.exp(self.of_family[self.prior.family] + self.of_block)

    def _evidence(self, coefficients: Array, here: Evaluation) -> tuple[Array, Array]:
        """The slope of the log marginal likelihood in each block's log scale, and about minus its curvature.

        The slope is the block's share of the penalty less its degrees of freedom, the two sides of the
        Fellner–Schall equation (Wood & Fasiolo 2017). The curvature is the expected one, raised far from the top.
        """
        prior = self.prior
        penalty = prior.penalty(self.scales)
        inverse = invert_positive(here.information + penalty.precision)
        top = coefficients + inverse @ (here.score - penalty.pull(coefficients))
        signal = (top - prior.centre) * penalty.pull(top)
        edf = 1 - np.einsum("ij,ij->i", inverse, penalty.precision)
        learnt = prior.block >= 0
        slope = np.bincount(prior.block[learnt], (signal - edf)[learnt])
        return slope, 2 * np.bincount(prior.block[learnt], edf[learnt] ** 2) + np.abs(slope)

    def _newton_step(self, slope: Array, curvature: Array) -> tuple[Array, Array, float]:
        """The steps of the families and of the blocks under the hyperprior, and the gain that they promise."""
        family = self.prior.family
        belief = self.prior.hyperprior
        family_stiffness = 1 / belief.family_spread**2
        block_stiffness = 1 / belief.block_spread**2
        family_slope = np.bincount(family, slope) - family_stiffness * (self.of_family - np.log(belief.typical))
        block_slope = slope - block_stiffness * self.of_block
        free_share = curvature / (curvature + block_stiffness)  # of a family's step, which a block would undo
        family_step = family_slope - np.bincount(family, free_share * block_slope)
        family_step /= family_stiffness + block_stiffness * np.bincount(family, free_share)
        block_step = (block_slope - curvature * family_step[family]) / (curvature + block_stiffness)
        return family_step, block_step, float(family_step @ family_slope + block_step @ block_slope) / 2

    def learn(self, coefficients: Array, here: Evaluation, tolerance: float) -> None:
        """Update until the scales suit the quadratic expansion at `coefficients`."""
        share = 1.0
        last_gain = np.inf
        for _ in range(_MAX_UPDATES):
            family_step, block_step, gain = self._newton_step(*self._evidence(coefficients, here))
            if gain < tolerance:
                break
            share = share / 2 if gain > last_gain else min(1.25 * share, 1.0)  # the blocks can push each other too far
            last_gain = gain
            self.of_family += share * family_step.clip(-_LONGEST_STEP, _LONGEST_STEP)
            self.of_block += share * block_step.clip(-_LONGEST_STEP, _LONGEST_STEP)


class _Brake:
    """Limits how far each of some log scales moves in a round, and halves the limit whenever one turns back.

    Where a covariate all but separates a move, a wide prior lets the rate run off to where the likelihood is flat.
    The expansion there sees no effect, so the prior narrows, the rate comes back, and the prior widens again.
    """

    def __init__(self, position: Array) -> None:
        self._position = position.copy()
        self._reach = np.full(len(position), _LONGEST_STEP)
        self._last_move = np.zeros(len(position))

    def toward(self, goal: Array) -> Array:
        """Move as near to `goal` as is allowed, and return the new position."""
        wanted = goal - self._position
        turns_back = wanted * self._last_move < 0
        self._reach[turns_back] /= 2
        self._last_move = wanted.clip(-self._reach, self._reach)
        self._position += self._last_move
        return self._position.copy()


def _finish(climber: Climber, penalty: Penalty, scales: Array) -> PenalisedFit:
    left = climber.climb(penalty, _PENALISED_GAIN if len(scales) else FINAL_GAIN)
    return PenalisedFit(climber.coefficients, climber.here, penalty, scales, left < _CONVERGED_GAIN)


def fit_penalised(objective: Objective, prior: Prior, start: Array, enough: float | None = None) -> PenalisedFit:
    """Learn the prior's scales and the coefficients in turn, until neither moves the other.

    With `enough`, stop sooner: when that much log likelihood is left to gain.
    """
    settled = enough or _SETTLED_SCALES
    slight = enough or _SETTLED_GAIN
    climber = Climber(objective, start)
    learner = _Scales(prior)
    tolerance = 1.0
    for round_ in range(_MAX_ROUNDS if len(prior.family) else 0):
        if round_ == _FREE_ROUNDS:
            brakes = _Brake(learner.of_family), _Brake(learner.of_block)
        learner.learn(climber.coefficients, climber.here, max(tolerance, settled))
        if round_ >= _FREE_ROUNDS:
            learner.of_family = brakes[0].toward(learner.of_family)
            learner.of_block = brakes[1].toward(learner.of_block)
        before = climber.coefficients
        left = climber.climb(prior.penalty(learner.scales), slight, _STEPS_PER_ROUND)
        was_at_top = climber.coefficients is before and left < slight  # and not merely refused every step
        if was_at_top and tolerance <= settled:
            break
        tolerance /= 10
    return _finish(climber, prior.penalty(learner.scales), learner.scales)


def refit(objective: Objective, fit: PenalisedFit) -> PenalisedFit:
    """The maximum of a slightly different objective, under the same penalty."""
    return _finish(Climber(objective, fit.coefficients), fit.penalty, fit.scales)
