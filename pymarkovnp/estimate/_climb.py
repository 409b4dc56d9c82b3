"""Maximise one log-likelihood of many coefficients under a quadratic penalty."""

from collections import deque
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.linalg

from pymarkovnp._types import Array

_MAX_STEPS = 400
_LONGEST_STEP = 2.0  # in a coefficient of a standardised column; the quadratic model is not to be trusted further
_FIRST_DAMPING = 0.1  # as information, a tenth of one event
_LEAST_DAMPING = 1e-12
_HOPELESS_DAMPING = 1e12
_NEAR_GAIN = 1.0  # within this much of the top, the changes of score tell the true curvature
_SECANT_MEMORY = 12
_LEAST_CURVATURE = 0.02  # a step that shows under this share of the modelled curvature says nothing to rely on
# The shares of its promised gain that a step must deliver for the damping to stay, and to fall.
_FAIR_STEP = 0.25
_GOOD_STEP = 0.5
_ROUNDING = 1e-10  # a relative change in the log-likelihood below this is lost in rounding


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A log-likelihood with its score and its expected information."""

    llf: float
    score: Array
    information: Array

    def __add__(self, other: "Evaluation") -> "Evaluation":
        return Evaluation(self.llf + other.llf, self.score + other.score, self.information + other.information)


class Objective(Protocol):
    """Anything that can be climbed. Its columns should be standardised."""

    def evaluate(self, coefficients: Array) -> Evaluation: ...


@dataclass(frozen=True, eq=False)
class Penalty:
    """A normal prior, as minus its log density."""

    centre: Array
    precision: Array  # (coefficients, coefficients)

    def pull(self, coefficients: Array) -> Array:
        """The gradient."""
        return self.precision @ (coefficients - self.centre)

    def cost(self, coefficients: Array) -> float:
        """The value."""
        return float((coefficients - self.centre) @ self.pull(coefficients)) / 2


def solve_positive(matrix: Array, right: Array) -> Array:
    """Solve a symmetric positive definite system. Raise LinAlgError if the matrix is not so.

    Here and nearby, large factorisations are NumPy's. SciPy has a pool of threads of its own, and when the two
    take turns, each waits for the other's to stop spinning: that made a fit three times slower.
    """
    return scipy.linalg.cho_solve((np.linalg.cholesky(matrix).T, False), right, check_finite=False)


class Climber:
    """Fisher scoring with Levenberg–Marquardt damping. The penalty may change between climbs.

    Plain scoring converges slowly when the model fits badly, as it does on most real data. So the last few steps,
    with their changes of score, bend the information towards the true curvature (BFGS).
    """

    def __init__(self, objective: Objective, start: Array, here: Evaluation | None = None) -> None:
        self.objective = objective
        self.coefficients = start
        self.here = objective.evaluate(start) if here is None else here
        self._damping = _FIRST_DAMPING
        self._secants: deque[tuple[Array, Array]] = deque(maxlen=_SECANT_MEMORY)

    def _curvature(self, penalty: Penalty) -> Array:
        matrix = self.here.information + penalty.precision
        for step, score_change in self._secants:
            change = score_change + penalty.precision @ step
            image = matrix @ step
            modelled = step @ image
            seen = step @ change
            if seen > _LEAST_CURVATURE * modelled > 0:
                vectors = np.column_stack([change, image])
                matrix = matrix + (vectors / [seen, -modelled]) @ vectors.T
        return matrix

    def _step(self, curvature: Array, slope: Array) -> Array:
        """The damped scoring step, with the damping raised until it is short enough."""
        identity = np.eye(len(slope))
        while self._damping < _HOPELESS_DAMPING:
            try:
                step = solve_positive(curvature + self._damping * identity, slope)
                if np.abs(step).max() <= _LONGEST_STEP:
                    return step
            except np.linalg.LinAlgError:
                pass
            self._damping *= 4
        return np.zeros(len(slope))

    def _try(self, step: Array, gain: float, penalty: Penalty) -> float:
        """Take the step if it helps. Return the gain that it gave, as a share of the predicted `gain`."""
        trial = self.coefficients + step
        there = self.objective.evaluate(trial)
        if not (np.isfinite(there.llf) and np.isfinite(there.information).all()):
            return -np.inf
        rise = there.llf - self.here.llf
        if abs(rise) < _ROUNDING * abs(self.here.llf):  # the mean of the two slopes still gives it
            rise = step @ (self.here.score + there.score) / 2
        cost = step @ (penalty.pull(self.coefficients) + penalty.pull(trial)) / 2
        if gain < _NEAR_GAIN:
            self._secants.append((step, self.here.score - there.score))
        else:
            self._secants.clear()
        if rise > cost:
            self.coefficients = trial
            self.here = there
        return float((rise - cost) / gain)

    def climb(self, penalty: Penalty, tolerance: float, max_steps: int = _MAX_STEPS) -> float:
        """Step until less than `tolerance` is left to gain. Return what the last step promised."""
        gain = np.inf
        for _ in range(max_steps):
            slope = self.here.score - penalty.pull(self.coefficients)
            curvature = self._curvature(penalty)
            step = self._step(curvature, slope)
            if self._damping >= _HOPELESS_DAMPING:
                self._damping = _FIRST_DAMPING
                break
            predicted = float(step @ (slope - curvature @ step / 2))
            gain = predicted * max(self._damping, 1)
            if gain < tolerance:
                break
            delivered = self._try(step, predicted, penalty)
            if delivered <= 0:
                self._damping = max(8 * self._damping, _FIRST_DAMPING)
            elif delivered < _FAIR_STEP:
                self._damping = 2 * self._damping
            elif delivered > _GOOD_STEP:
                self._damping = max(self._damping / 10, _LEAST_DAMPING)
        return gain
