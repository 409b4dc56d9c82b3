"""Recognise a matrix that is not what a function expects, and say what to do about it.

`logm` and `expm` are defined for any matrix, so they only warn. The others refuse what has no sensible answer.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymarkovnp._errors import DataError, warn
from pymarkovnp._types import Array

ROUNDING = 0.005  # by which the printed chances of a row may miss their total
LEAST_RATED = 0.7  # share of its total that a printed row keeps when the not-rated column is left out
MOST_ROUNDING = 0.03  # a row of whole percentages can exceed its total by this share
_ROUNDING_ERROR = 1e-12  # a chance may fall this far below 0
_SILENT_MISS = 1e-9  # a row that misses 1 by less was computed, not printed
_UNBALANCED = 0.01  # a logarithm's row may miss 0 by this much when its matrix was rounded


class _Mistake(NamedTuple):
    """Which matrices show a mistake, what is said of one that does, and the remedy."""

    found: Array
    cause: str
    remedy: str


def _first(mistakes: Iterable[_Mistake], name: str) -> str | None:
    """The message for the first mistake that some matrix shows."""
    for found, cause, remedy in mistakes:
        if found.any():
            if len(found) == 1:
                return f"{name} {cause}. {remedy}"
            return f"The matrix at position {found.argmax()} of {name} {cause}. {remedy} Mend one matrix at a time."
    return None


def _near(sums: Array, total: float) -> Array:
    return np.abs(sums - total) <= ROUNDING * total


class _Signs:
    """What each matrix of a stack looks like. Every property has the shape (count,)."""

    def __init__(self, stack: Array) -> None:
        self.stack = stack
        size = stack.shape[-1]
        self.row_sums = (stack.reshape(-1, size) @ np.ones(size)).reshape(-1, size)  # far faster than sum()

    @cached_property
    def _column_sums(self) -> Array:
        return np.einsum("nij->nj", self.stack)

    @cached_property
    def _size(self) -> Array:
        """(count, 1): the largest entry."""
        return np.abs(self.stack).max(axis=(1, 2))[:, None]

    @cached_property
    def _off_diagonal(self) -> Array:
        return self.stack[:, ~np.eye(self.stack.shape[-1], dtype=bool)]

    @cached_property
    def _moves(self) -> Array:
        """Nothing is negative, and something lies off the diagonal."""
        return np.all(self.stack >= -_ROUNDING_ERROR, axis=(1, 2)) & np.any(self._off_diagonal, axis=1)

    @property
    def stochastic(self) -> Array:
        return self._moves & _near(self.row_sums, 1).all(axis=1)

    @property
    def zero_row(self) -> Array:
        is_empty = self.row_sums == 0
        return self._moves & is_empty.any(axis=1) & (is_empty | _near(self.row_sums, 1)).all(axis=1)

    @property
    def percent(self) -> Array:
        """Rows may be empty, or fall short by a not-rated column."""
        shares = self.row_sums / 100
        fits = (shares >= LEAST_RATED) & (shares <= 1 + MOST_ROUNDING)
        return self._moves & (fits | (shares == 0)).all(axis=1)

    @property
    def log_of_percent(self) -> Array:
        """log(100 P) is log P with log 100 added to the diagonal."""
        log_shares = self.row_sums - np.log(100)
        fits = (log_shares >= np.log(LEAST_RATED)) & (log_shares <= MOST_ROUNDING)
        return fits.all(axis=1)

    def transposed(self, total: float) -> Array:
        """The columns have this total, or are empty, and the rows do not."""
        by_columns = (_near(self._column_sums, total) | (self._column_sums == 0)).all(axis=1)
        by_rows = (_near(self.row_sums, total) | (self.row_sums == 0)).all(axis=1)
        return self._moves & by_columns & ~by_rows

    def _balanced(self, sums: Array) -> Array:
        return np.all(np.abs(sums) <= ROUNDING * self._size, axis=1)

    @property
    def generator(self) -> Array:
        has_rates = (self._off_diagonal >= 0).all(axis=1) & self._off_diagonal.any(axis=1)
        return has_rates & self._balanced(self.row_sums)

    @property
    def transposed_generator(self) -> Array:
        return self._balanced(self._column_sums) & ~self._balanced(self.row_sums)

    @property
    def rates_alone(self) -> Array:
        """As in msm's qmatrix, whose diagonal is left at 0."""
        return self._moves & ~np.diagonal(self.stack, axis1=1, axis2=2).any(axis=1)

    @property
    def unbalanced(self) -> Array:
        return np.any(np.abs(self.row_sums) > _UNBALANCED * np.maximum(self._size, 1), axis=1)

    def all_sum_to(self, total: float) -> bool:
        """Whether every row of the stack has this sum, which spares clean input every other check."""
        return bool(np.abs(self.row_sums - total).max(initial=0) <= _SILENT_MISS)


def _for_chances(signs: _Signs, name: str) -> list[_Mistake]:
    """What people give in place of a transition matrix."""
    transposed = "looks transposed: its columns sum to {}, but rows must be the origins"
    return [
        _Mistake(signs.transposed(1), transposed.format(1), f"Use linalg.as_stochastic(np.transpose({name}))."),
        _Mistake(
            signs.transposed(100),
            transposed.format("100, in percent"),
            f"Use linalg.as_stochastic(np.transpose({name})).",
        ),
        _Mistake(
            signs.percent,
            "looks like percentages: each row sums to 100 or nearly, and not to 1",
            f"Use linalg.as_stochastic({name}).",
        ),
        _Mistake(
            signs.zero_row,
            "has a row of zeros, but a state that is never left has a 1 on the diagonal",
            f"Use linalg.as_stochastic({name}).",
        ),
        _Mistake(
            signs.generator,
            "looks like a generator, as its rows sum to 0, and not like a transition matrix",
            f"The transition matrix over one unit of time is linalg.expm({name}).",
        ),
    ]


def _chances_for_rates(signs: _Signs, name: str) -> list[_Mistake]:
    """Chances that were given in place of a generator or a logarithm."""
    logarithm = f"Its logarithm is linalg.logm(linalg.as_stochastic({name}))."
    return [
        _Mistake(signs.stochastic | signs.zero_row, "looks like a transition matrix, and not like rates", logarithm),
        _Mistake(
            signs.percent & ~signs.rates_alone,
            "looks like a transition matrix in percentages, and not like rates",
            logarithm,
        ),
        _Mistake(
            signs.log_of_percent & ~signs.rates_alone,
            "looks like the logarithm of a matrix of percentages: its rows sum to about log 100, and not to 0",
            "Take the logarithm of chances instead, with linalg.logm(linalg.as_stochastic(table)).",
        ),
    ]


def _misshapen_rates(signs: _Signs, name: str) -> list[_Mistake]:
    return [
        _Mistake(
            signs.transposed_generator,
            "looks transposed: its columns sum to 0, but rows must be the origins",
            f"Use np.transpose({name}).",
        ),
        _Mistake(
            signs.rates_alone,
            "has zeros on its diagonal, where a generator has minus the sum of the row's rates",
            f"Fill it in with linalg.regularize({name}, 'diagonal').",
        ),
    ]


def check_for_logm(stack: Array, name: str) -> None:
    """Warn of a matrix that was probably meant as a transition matrix, and is none."""
    signs = _Signs(stack)
    if not signs.all_sum_to(1) and (message := _first(_for_chances(signs, name), name)):
        warn(message)


def check_for_expm(stack: Array, name: str) -> None:
    """Warn of a matrix that was probably meant as a generator, and is none."""
    signs = _Signs(stack)
    if signs.all_sum_to(0):
        return
    if message := _first(_chances_for_rates(signs, name) + _misshapen_rates(signs, name), name):
        warn(message)


def check_for_regularize(stack: Array, name: str, method: str) -> None:
    """Refuse chances, of which nothing would be left, and warn of any other matrix that is no logarithm.

    The diagonal method keeps the other entries, so its answer may be the one that was meant.
    """
    signs = _Signs(stack)
    if signs.all_sum_to(0):
        return
    keeps_rates = method == "diagonal"
    if keeps_rates and signs.rates_alone.all():
        return
    if message := _first(_chances_for_rates(signs, name), name):
        if not keeps_rates:
            raise DataError(message)
        warn(message)
        return
    unbalanced = _Mistake(
        signs.unbalanced,
        "has a row that is far from summing to 0, so it is not the logarithm of a transition matrix",
        "For a table of counts or of printed chances, use linalg.logm(linalg.as_stochastic(table)).",
    )
    if message := _first([*_misshapen_rates(signs, name), unbalanced], name):
        warn(message)


def checked_stochastic(stack: Array, name: str) -> Array:
    """Refuse all but transition matrices. Rows that miss 1 by rounding are rescaled, with a warning."""
    signs = _Signs(stack)
    sums = signs.row_sums
    is_negative = (stack < -_ROUNDING_ERROR).any()
    miss = np.abs(sums - 1).max(initial=0)
    if is_negative or miss > ROUNDING:
        if message := _first(_for_chances(signs, name), name):
            raise DataError(message)
        if is_negative:
            raise DataError(f"{name} holds {stack.min():g}, so it is no transition matrix. Give probabilities.")
        raise DataError(
            f"A row of {name} sums to {sums.flat[np.abs(sums - 1).argmax()]:g}, and not to 1; rows are the origins. "
            f"For a table of counts or of printed chances, use linalg.as_stochastic({name})."
        )
    if miss > _SILENT_MISS:
        warn(f"The rows of {name} miss a sum of 1 by up to {miss:.1g}, and were rescaled.")
    return np.maximum(stack, 0) / sums[:, :, None]
