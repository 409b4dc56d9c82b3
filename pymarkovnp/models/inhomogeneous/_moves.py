"""The moves that a model has: those that the user declares, checked against those that the records show."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import MAX_MOVES, Chain
from pymarkovnp.chain._structure import dated_entry_cautions, declared_moves, refuse_forbidden
from pymarkovnp.data._labels import show
from pymarkovnp.models.inhomogeneous._sample import Sample
from pymarkovnp.terms._record import RecordData


@dataclass(frozen=True, eq=False)
class Moves:
    """What the arguments say of the chain."""

    permitted: Array  # (S, S) bool
    listed: bool  # whether `allowed` named them; if not, only the moves that some pair shows get a rate
    exact: Array  # (S,) bool: the states whose entries are dated, among visits

    @classmethod
    def read(cls, data: RecordData, allowed: Any, absorbing: Any, exact_entry: Any) -> "Moves":
        """Read the arguments. Spells date every entry, so there `exact_entry` only makes a state absorbing."""
        permitted, exact = declared_moves(data.states, allowed, absorbing, exact_entry)
        return cls(permitted, allowed is not None, exact & (data.end is None))

    @property
    def absorbing(self) -> Array:
        """The states that were declared never to be left."""
        return self.permitted.sum(axis=1) == 0

    def chain(self, samples: Sequence[Sample], continuous: bool) -> Chain:
        """The chain to fit to these samples."""
        shown = sum(sample.table for sample in samples) > 0
        allowed = self.permitted if self.listed else self.permitted & shown
        if allowed.sum() > MAX_MOVES:
            raise DataError(
                f"The data show {allowed.sum():,} different moves between states; the likelihood takes at most "
                f"{MAX_MOVES:,}. Merge some states, rule out moves with allowed=, or use method='dual'."
            )
        return Chain(allowed, continuous, self.exact)


def check_pairs(data: RecordData, moves: Moves, continuous: bool) -> None:
    """Refuse consecutive rows that the moves cannot explain, and caution against dated entries taken for visits."""
    rows = np.flatnonzero(data.joined)
    origin = data.state[rows]
    destination = data.state[rows + 1]
    gap = data.time[rows + 1] - data.time[rows]
    if moves.listed or moves.absorbing.any():
        steps = None if continuous else gap.round()
        if data.end is not None:  # a spell hides no jumps
            steps = np.ones(len(rows))
        refuse_forbidden(
            moves.permitted, data.states, origin, destination, steps, lambda pair: data.where(rows[pair] + 1)
        )
    if data.end is None:
        for caution in dated_entry_cautions(data.states, origin, destination, gap, moves.exact):
            data.tally.caution(caution)


def _endings(data: RecordData) -> Array:
    """For each state that only ever ends a record, the number of entries; 0 for the others."""
    size = len(data.states)
    lasting = data.joined if data.end is None else data.end > data.time
    entered = np.bincount(data.state[1:][data.joined[:-1]], minlength=size)
    return entered * (np.bincount(data.state[lasting], minlength=size) == 0)


def note_states(data: RecordData, moves: Moves) -> None:
    """Note the states that never occur, and those that only ever end a record without being declared absorbing."""
    unseen = np.bincount(data.state, minlength=len(data.states)) == 0
    if unseen.any():
        data.tally.notes.append(f"Never seen: {show(data.states.take(np.flatnonzero(unseen)))}.")
    endings = _endings(data) * ~moves.absorbing
    if endings.any():
        say = data.tally.caution if endings.sum() > 1 else data.tally.notes.append
        say(
            f"Seen only at the end of a record: {show(data.states.take(np.flatnonzero(endings)))}. Transitions take "
            "such a state as absorbing; confirm that with absorbing=, or with exact_entry= if its entries are "
            "dated. State probabilities are shares of the rows observed at each time, so they leave out records "
            "that ended earlier; for a cohort, use transition_band from its start."
        )


def shares_doubt(data: RecordData, moves: Moves) -> str | None:
    """Why shares of the rows observed mislead, if records stop in a state that was declared absorbing."""
    if not moves.absorbing.any():
        return None
    stops = np.flatnonzero(((_endings(data) > 0) & moves.absorbing) | moves.exact)
    if len(stops) == 0:
        return None
    return (
        f"Records stop in state {show(data.states.take(stops))}. State probabilities and method='dual' are shares of "
        "the rows observed at each time, so they leave out records that ended earlier. For a cohort, use "
        "transition_band from its start."
    )
