"""A log-likelihood in a model's coefficients, as a sum over parts that each hold some whole subjects."""

from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from pymarkovnp._groups import sum_by
from pymarkovnp._pieces import Pieces
from pymarkovnp._types import Array
from pymarkovnp.estimate._climb import Evaluation
from pymarkovnp.estimate._likelihood import DIFFERENCE_STEP
from pymarkovnp.estimate._predictor import Predictor

_TITLE = "Likelihood"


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
class Share:
    """A part, with the independent unit of each of its rows."""

    part: Part
    unit: Array


@dataclass(eq=False)
class _UnitScores:
    """The scores of some of the units. They add up in place."""

    count: int
    units: Array | slice
    scores: Array

    def __iadd__(self, other: "_UnitScores") -> "_UnitScores":
        if not isinstance(self.units, slice):
            self.scores = self.of_all()
            self.units = slice(None)
        self.scores[other.units] += other.scores
        return self

    def of_all(self) -> Array:
        scores = np.zeros((self.count, self.scores.shape[1]))
        scores[self.units] = self.scores
        return scores


# What is asked of each share, at the slots (table, extras).
Slots = tuple[Array, Array]


def _evaluation(slots: Slots, information: bool, share: Share) -> Evaluation:
    return share.part.evaluate(*slots, information)


def _unit_scores(slots: Slots, predictor: Predictor, count: int, share: Share) -> _UnitScores:
    present, local = np.unique(share.unit, return_inverse=True)
    by_slot = sum_by(local, share.part.row_scores(*slots), len(present))
    return _UnitScores(count, present, predictor.gather(by_slot))


def _curvature(slots: Slots, share: Share) -> Array:
    quick = share.part.curvature(*slots)
    return np.array(np.nan) if quick is None else quick


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The likelihood of all subjects, who fall into `n_units` independent units."""

    predictor: Predictor
    shares: Pieces[Share]
    n_units: int

    def _slots(self, coefficients: Array) -> Slots:
        return self.predictor.table(coefficients), self.predictor.extras(coefficients)

    def _total(self, coefficients: Array, information: bool) -> Evaluation:
        return self.shares.total(partial(_evaluation, self._slots(coefficients), information), _TITLE)

    def evaluate(self, coefficients: Array) -> Evaluation:
        """The log-likelihood, its score and its expected information."""
        total = self._total(coefficients, information=True)
        predictor = self.predictor
        return Evaluation(total.llf, predictor.gather(total.score), predictor.gather_square(total.information))

    def llf(self, coefficients: Array) -> float:
        """The log-likelihood alone."""
        return self._total(coefficients, information=False).llf

    def score(self, coefficients: Array) -> Array:
        """The score alone."""
        return self.predictor.gather(self._total(coefficients, information=False).score)

    def unit_scores(self, coefficients: Array) -> Array:
        """(units, coefficients): the score, split by unit."""
        work = partial(_unit_scores, self._slots(coefficients), self.predictor, self.n_units)
        return self.shares.total(work, _TITLE).of_all()

    def curvature(self, coefficients: Array, slow_way: bool) -> Array | None:
        """Minus the Hessian. Without a quick way, it takes a score for each coefficient, if `slow_way` allows."""
        total = self.shares.total(partial(_curvature, self._slots(coefficients)), _TITLE)
        if total.ndim == 0:
            return self._by_differences(coefficients) if slow_way else None
        return self.predictor.gather_square(total)

    def _by_differences(self, coefficients: Array) -> Array:
        here = self.score(coefficients)
        steps = DIFFERENCE_STEP * np.eye(len(coefficients))
        hessian = np.array([here - self.score(coefficients + step) for step in steps]) / DIFFERENCE_STEP
        return (hessian + hessian.T) / 2
