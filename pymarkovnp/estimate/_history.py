"""Checked visits as pairs of consecutive rows, with the chain to fit to them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.chain._structure import (
    build_chain,
    dated_entry_cautions,
    declared_moves,
    is_continuous,
    refuse_forbidden,
    whole_gaps,
)
from pymarkovnp.data._visits import Visits

_GAP_BITS = 40  # about 12 digits


@dataclass(frozen=True, eq=False)
class History:
    """The pairs of some visits. A state code beyond the chain's states is a censored label."""

    visits: Visits
    chain: Chain
    absorbing: Array  # (S,) bool
    start: Array  # the visit at which each pair starts
    gap: Array
    mean_weight: float = 1.0  # of the user's weights over the pairs: over all, if these are only some

    @classmethod
    def of_new(cls, visits: Visits, chain: Chain, absorbing: Array) -> "History":
        """The pairs of new visits, under a chain that was fitted to others. They are not checked against its moves."""
        start, gap, whole = _read_gaps(visits)
        if not (whole or chain.continuous):
            raise DataError("The fit is on the discrete clock, so the new gaps must be whole steps. Round the times.")
        return cls(visits, chain, absorbing, start, gap)

    def of_part(self, visits: Visits) -> "History":
        """The pairs, if any, of other visits of the same data. Their gaps and weights are checked."""
        part = replace(self, visits=visits, start=np.zeros(0, np.intp), gap=np.zeros(0))
        if len(visits.pair_starts()) == 0:
            return part
        start, gap, whole = _read_gaps(visits)
        is_continuous("continuous" if self.chain.continuous else "discrete", gap, whole, False)
        _refuse_changing_weights(visits, start)
        return replace(part, start=start, gap=gap)

    def refuse_forbidden(self) -> None:
        """Refuse a pair of known states that the chain's moves cannot explain."""
        _refuse_forbidden(self.visits, self.start, self.gap, self.chain.allowed, self.chain.continuous)

    def take(self, rows: Array) -> "History":
        """The pairs of some whole subjects' visits."""
        visits = self.visits.take(rows)
        start = visits.pair_starts()
        return replace(self, visits=visits, start=start, gap=self.gap[np.searchsorted(self.start, rows[start])])

    @property
    def origin(self) -> Array:
        """The label at the start of each pair."""
        return self.visits.state[self.start]

    @property
    def destination(self) -> Array:
        """The label at its end."""
        return self.visits.state[self.start + 1]

    @cached_property
    def visit_weight(self) -> Array:
        """The weight of each visit, scaled to a mean of 1 over the pairs."""
        visits = self.visits
        return np.broadcast_to(1.0, len(visits.state)) if visits.weight is None else visits.weight / self.mean_weight

    def table(self, n_labels: int) -> Array:
        """The counts of pairs by their two labels."""
        return count_pairs(self.origin, self.destination, n_labels)


def count_pairs(origin: Array, destination: Array, size: int) -> Array:
    """The (size, size) table of some pairs."""
    return np.bincount(origin * size + destination, minlength=size * size).reshape(size, size)


def _refuse_changing_weights(visits: Visits, start: Array) -> None:
    if visits.weight is not None and (differs := visits.weight[start] != visits.weight[start + 1]).any():
        visit = int(start[differs.argmax()]) + 1
        raise DataError(
            f"The weight changes from {visits.weight[visit - 1]:g} to {visits.weight[visit]:g} for "
            f"{visits.where(visit)}. Weights are for subjects, so give all of a subject's rows the same one."
        )


def _refuse_forbidden(visits: Visits, start: Array, gap: Array, moves: Array, continuous: bool) -> None:
    if moves.sum() < len(moves) * (len(moves) - 1):
        ends = visits.state[start], visits.state[start + 1]
        steps = None if continuous else gap
        refuse_forbidden(moves, visits.states, *ends, steps, lambda pair: visits.where(start[pair] + 1))


def _snapped(gap: Array) -> Array:
    """Gaps rounded, so that those that differ only by the rounding of a subtraction are worked out once."""
    fraction, exponent = np.frexp(gap)
    return np.ldexp(np.rint(np.ldexp(fraction, _GAP_BITS)), exponent - _GAP_BITS)


def _read_gaps(visits: Visits) -> tuple[Array, Array, bool]:
    """The visits at which pairs start, their gaps, and whether those are all whole numbers."""
    start = visits.pair_starts()
    if len(start) == 0:
        raise DataError(
            f"Too few rows: no subject in {visits.names[0]!r} has two complete visits, so there is no transition. "
            "Check that subject= names the column of ids."
        )
    gap = visits.time[start + 1] - visits.time[start]
    rounded = whole_gaps(gap, float(np.abs(visits.time).max()))
    return start, _snapped(gap) if rounded is None else rounded, rounded is not None


def read_history(
    visits: Visits, allowed: Any, absorbing: Any, exact_entry: Any, clock: str, meaning: Array | None = None
) -> History:
    """Pair up the visits, and check them against the declared structure.

    `meaning`, of shape (labels, S), marks the states that each label may stand for, if any is in doubt. It is then
    for the caller to check that the paths are possible.
    """
    start, gap, whole = _read_gaps(visits)
    states = visits.states
    origin = visits.state[start]
    destination = visits.state[start + 1]
    moves, exact = declared_moves(states, allowed, absorbing, exact_entry)
    continuous = is_continuous(clock, gap, whole, bool(exact.any()) and meaning is None)
    if meaning is None:
        table = count_pairs(origin, destination, len(states))
        _refuse_forbidden(visits, start, gap, moves, continuous)
    else:
        table = meaning.T @ count_pairs(origin, destination, len(meaning)) @ meaning
    chain, is_absorbing, cautions = build_chain(moves, exact, continuous, states, table, allowed is not None)
    if meaning is None:
        cautions += dated_entry_cautions(states, origin, destination, gap, exact)
    for caution in cautions:
        visits.tally.caution(caution)
    _refuse_changing_weights(visits, start)
    mean_weight = 1.0 if visits.weight is None else float(visits.weight[start].mean())
    return History(visits, chain, is_absorbing, start, gap, mean_weight)
