"""What a row says of the true state: seen, censored, open to error, or exactly timed."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain

# The kinds of leg. Over the first two, some moves would have been dated, and so are known not to have happened.
UNSEEN = 0  # any move may have happened, except an exactly timed entry
STAYED = 1  # no move happened
OPEN = 2  # any move may have happened
ENTRY = 3  # the instant, or last step, of an exactly timed entry
CHANGE = 4  # the instant, or last step, that ends a stay

OTHER = -1  # the outcome of a forecast that concerns a set of states
AT_VISIT = -1  # the position along the path of a forecast that is no hazard


@dataclass(frozen=True, eq=False)
class Sightings:
    """Rows, sorted by subject and then time."""

    meaning: Array  # (labels, S) bool: the states that each label stands for. The first S labels are the states
    label: Array
    verified: Array  # the label is free of error
    lasted: Array  # the previous state lasted until this row's time
    opens: Array  # the row is its subject's first

    def take(self, rows: Array | slice) -> "Sightings":
        """The rows of some whole subjects."""
        return Sightings(self.meaning, self.label[rows], self.verified[rows], self.lasted[rows], self.opens[rows])

    @property
    def censored(self) -> Array:
        """Mark the rows whose label stands for several states."""
        return self.label >= self.meaning.shape[1]

    def entries(self, exact: Array) -> Array:
        """Mark the rows that date an entry into one of the `exact` states."""
        ended = ~np.any(self.meaning & ~exact, axis=1)[self.label]
        return ended & ~np.roll(ended, 1) & ~self.opens


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """The errors that can occur, and the law of the true first state.

    Its parameters are the log odds of each error against the truth. If the first state's law is to be estimated,
    its log odds against the first of the `starts` follow.
    """

    errors: Chain  # from the true state to the one seen, as one discrete step
    starts: Array  # the states that a subject may truly start in
    initial: Array | None  # their chances, unless those are estimated

    @classmethod
    def faultless(cls, n_states: int) -> "ErrorModel":
        """The model without errors, in which every row is verified."""
        none = Chain(np.zeros((n_states, n_states), dtype=bool), False, np.zeros(n_states, dtype=bool))
        return cls(none, np.arange(n_states), np.full(n_states, 1 / n_states))

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.errors.n_moves + (len(self.starts) - 1 if self.initial is None else 0)

    def confusion(self, extras: Array) -> Array:
        """(true, seen, 1 + parameters): the chance of each label, and its derivatives."""
        errors = self.errors
        theta = extras[: errors.n_moves]
        table = np.zeros((errors.n_states, errors.n_states, 1 + self.size))
        table[:, :, 0] = errors.matrix(theta)
        table[:, :, 1 : 1 + errors.n_moves] = np.moveaxis(errors.drift_derivatives(theta), 0, 2)
        return table

    def first_state(self, extras: Array) -> Array:
        """(S, 1 + parameters): the chance of each true first state, and its derivatives."""
        table = np.zeros((self.errors.n_states, 1 + self.size))
        if self.initial is not None:
            table[self.starts, 0] = self.initial
            return table
        chances = special.softmax(np.append(0.0, extras[self.errors.n_moves :]))
        table[self.starts, 0] = chances
        table[self.starts, 1 + self.errors.n_moves :] = (np.diag(chances) - np.outer(chances, chances))[:, 1:]
        return table

    def support(self, sightings: Sightings, extras: Array) -> Array:
        """(rows, S): the chance of each row's label under each true state; at a first row, times that state's."""
        meaning = sightings.meaning[sightings.label]
        with_errors = meaning @ self.confusion(extras)[:, :, 0].T
        with_errors[sightings.opens] *= self.first_state(extras)[:, 0]
        return np.where(sightings.verified[:, None], meaning, with_errors)
