"""Data in pieces, which are worked on wherever they are: by this process's threads, or on a cluster."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from pymarkovnp._threads import parallel_sum

Piece = TypeVar("Piece")
Other = TypeVar("Other")


class Pieces(ABC, Generic[Piece]):
    """One or more pieces. The functions given must be pure and pickle, and should hold no large data."""

    @abstractmethod
    def each(self, make: Callable[[Piece], Sequence[Other]]) -> "Pieces[Other]":
        """The pieces that each of these makes, which stay where it is."""

    @abstractmethod
    def total(self, work: Callable[[Piece], Other], title: str) -> Other:
        """The sum of the work's results, which it may add up in place. `title` heads the progress bar."""


@dataclass(frozen=True, eq=False)
class InMemory(Pieces[Piece]):
    """Pieces in this process."""

    pieces: Sequence[Piece]

    def each(self, make: Callable[[Piece], Sequence[Other]]) -> Pieces[Other]:
        return InMemory([made for piece in self.pieces for made in make(piece)])

    def total(self, work: Callable[[Piece], Other], title: str) -> Other:
        return parallel_sum(work, self.pieces, title)
