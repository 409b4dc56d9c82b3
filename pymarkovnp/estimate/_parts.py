"""A log-likelihood in a model's coefficients, as a sum over parts that each hold some whole subjects."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymarkovnp._groups import sum_by
from pymarkovnp._types import Array
from pymarkovnp.estimate._climb import Evaluation
from pymarkovnp.estimate._likelihood import DIFFERENCE_STEP
from pymarkovnp.estimate._predictor import Predictor


class Part(Protocol):
    """The likelihood of some subjects, in the slots of a `Predictor`."""

    @property
    def rows(self) -> Array:
        """The rows of the data that it explains, in order."""

    def evaluate(self, table: Array, extras: Array, information: bool = True) -> Evaluation:
        """The weighted log-likelihood, its score and, if asked for, its expected information."""

    def row_llf(self, table: Array, extras: Array) -> Array:
        """The unweighted log-likelihood of each row, given those before it."""

    def row_scores(self, table: Array, extras: Array) -> Array:
        """(rows, slots): the weighted score of each row."""

    def curvature(self, table: Array, extras: Array) -> Array | None:
        """Minus the Hessian, if there is a quick way to it."""


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The likelihood of all subjects."""

    predictor: Predictor
    parts: Sequence[Part]

    def _slots(self, coefficients: Array) -> tuple[Array, Array]:
        return self.predictor.table(coefficients), self.predictor.extras(coefficients)

    def evaluate(self, coefficients: Array) -> Evaluation:
        """The log-likelihood, its score and its expected information."""
        slots = self._slots(coefficients)
        found = (part.evaluate(*slots) for part in self.parts)
        total = sum(found, next(found))
        predictor = self.predictor
        return Evaluation(total.llf, predictor.gather(total.score), predictor.gather_square(total.information))

    def score(self, coefficients: Array) -> Array:
        """The score alone."""
        slots = self._slots(coefficients)
        scores = [part.evaluate(*slots, information=False).score for part in self.parts]
        return self.predictor.gather(np.sum(scores, axis=0))

    def row_llf(self, coefficients: Array, n_rows: int) -> Array:
        """The unweighted log-likelihood of each row, given those before it."""
        llf = np.zeros(n_rows)
        for part in self.parts:
            llf[part.rows] = part.row_llf(*self._slots(coefficients))
        return llf

    def group_scores(self, coefficients: Array, group: Array) -> Array:
        """(groups, coefficients): the score, split by the `group` of each row."""
        scores = np.zeros((int(group.max()) + 1, self.predictor.size))
        for part in self.parts:
            present, local = np.unique(group[part.rows], return_inverse=True)
            by_slot = sum_by(local, part.row_scores(*self._slots(coefficients)), len(present))
            scores[present] += self.predictor.gather(by_slot)
        return scores

    def curvature(self, coefficients: Array, slow_way: bool) -> Array | None:
        """Minus the Hessian. Without a quick way, it takes a score for each coefficient, if `slow_way` allows."""
        total: Array | float = 0.0
        for part in self.parts:
            if (quick := part.curvature(*self._slots(coefficients))) is None:
                return self._by_differences(coefficients) if slow_way else None
            total = total + quick
        return self.predictor.gather_square(np.asarray(total))

    def _by_differences(self, coefficients: Array) -> Array:
        here = self.score(coefficients)
        steps = DIFFERENCE_STEP * np.eye(len(coefficients))
        hessian = np.array([here - self.score(coefficients + step) for step in steps]) / DIFFERENCE_STEP
        return (hessian + hessian.T) / 2
