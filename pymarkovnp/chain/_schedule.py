"""Cut intervals of time into legs, over each of which the rates are held constant."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymarkovnp._types import Array

_PROBES = 32  # a change is narrowed down by this factor in each round
_ROUNDS = 7  # which places it to 3e-11 of its leg
_MAX_CHANGES = 200  # in one leg
_SLIVER = 1e-9  # a change this near to either end of a leg, as a share of its length, is taken to be at that end

# From intervals and times since their starts, to (n, any) labels of the pieces that those times lie in.
Pieces = Callable[[Array, Array], Array]


@dataclass(frozen=True, eq=False)
class Legs:
    """Legs in the order of their intervals, and of time within each."""

    interval: Array
    start: Array  # since the start of the interval
    length: Array
    whole: bool  # whether time passes in whole steps, each at the rates of its own start

    @classmethod
    def even(cls, span: Array, longest: float, whole: bool, start: Array | float = 0.0) -> "Legs":
        """Cover each interval's `span`, from `start` on, with the fewest equal legs of at most `longest`."""
        intervals = np.flatnonzero(span > 0)
        single = cls(intervals, np.broadcast_to(start, span.shape)[intervals], span[intervals], whole)
        return single.split(np.maximum(np.ceil(single.length / longest - _SLIVER), 1))

    def __len__(self) -> int:
        return len(self.length)

    @property
    def middle(self) -> Array:
        """The time whose rates stand for each leg."""
        return self.start + np.maximum(self.length - self.whole, 0) / 2

    @property
    def position(self) -> Array:
        """How many legs of the same interval come before each."""
        return np.arange(len(self)) - np.searchsorted(self.interval, self.interval)

    def split(self, parts: Array | int) -> "Legs":
        """Cut each leg into equal parts, as far as whole steps allow."""
        counts = np.broadcast_to(parts, len(self))
        if self.whole:
            counts = np.minimum(counts, np.maximum(np.floor(self.length), 1))
        counts = counts.astype(np.intp)
        leg = np.repeat(np.arange(len(self)), counts)
        part = np.arange(len(leg)) - np.repeat(np.cumsum(counts) - counts, counts)
        each = self.length[leg] / counts[leg]
        if not self.whole:
            return Legs(self.interval[leg], self.start[leg] + part * each, each, False)
        begin = np.floor(part * each + _SLIVER)
        end = np.where(part + 1 == counts[leg], self.length[leg], np.floor((part + 1) * each + _SLIVER))
        return Legs(self.interval[leg], self.start[leg] + begin, end - begin, True)

    def cut_at_changes(self, pieces: Pieces, may_return: bool = False) -> "Legs":
        """Cut the legs wherever the piece changes, so that the breaks of a step function are met exactly.

        If a piece `may_return`, as a season does, a leg is searched even when both of its ends lie in the same one.
        """
        margin = _SLIVER * self.length
        since = np.zeros(len(self)) if self.whole else margin.copy()
        until = np.maximum(np.ceil(self.length) - 1, 0) if self.whole else self.length - margin
        active = np.arange(len(self))
        owners = [active]
        cuts = [np.zeros(len(self))]
        for _ in range(_MAX_CHANGES):
            found = self._probe(pieces, active, since[active], until[active], _PROBES if may_return else 1)[1]
            piece = found[:, 0]
            changes = (found != piece[:, None]).any(axis=(1, 2))
            if not changes.any():
                break
            active = active[changes]
            since[active] = self._first_change(pieces, active, piece[changes], since[active], until[active])
            owners.append(active)
            cuts.append(since[active])
        leg = np.concatenate(owners)
        begin = np.concatenate(cuts)
        order = np.lexsort((begin, leg))
        leg = leg[order]
        begin = begin[order]
        is_last = np.append(leg[1:] != leg[:-1], True)
        end = np.where(is_last, self.length[leg], np.roll(begin, -1))
        return Legs(self.interval[leg], self.start[leg] + begin, end - begin, self.whole)

    def _probe(self, pieces: Pieces, legs: Array, low: Array, high: Array, parts: int) -> tuple[Array, Array]:
        """(legs, parts + 1) even times from `low` to `high` in some legs, and the pieces there."""
        probes = np.linspace(low, high, parts + 1, axis=1)
        probes = np.ceil(probes) if self.whole else probes
        found = pieces(np.repeat(self.interval[legs], parts + 1), (self.start[legs, None] + probes).ravel())
        return probes, found.reshape(*probes.shape, -1)

    def _first_change(self, pieces: Pieces, legs: Array, piece: Array, low: Array, high: Array) -> Array:
        """The first time in each of some legs, after `low` and by `high`, that lies outside `piece`."""
        rows = np.arange(len(legs))
        for _ in range(_ROUNDS):
            probes, found = self._probe(pieces, legs, low, high, _PROBES)
            outside = (found != piece[:, None]).any(axis=2)
            first = outside.argmax(axis=1)
            low = probes[rows, first - 1]
            high = probes[rows, first]
        return high
