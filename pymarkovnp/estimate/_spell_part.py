"""The likelihood of known states whose every move is dated, on the continuous clock. It is the fast route for those.

Each move then has the likelihood of a Poisson regression of its own, of events on exposure.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from pymarkovnp._groups import sum_by
from pymarkovnp._types import TINY, Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.estimate._climb import Evaluation
from pymarkovnp.estimate._observation import CHANGE
from pymarkovnp.estimate._path_part import PathPart


@dataclass(frozen=True, eq=False)
class SpellPart:
    """A `Part` whose rows each end a stay. Its pieces are the legs of those stays, and the instants that end them."""

    chain: Chain
    rows: Array
    weight: Array  # of each row
    is_impossible: Array  # marks the rows that show a move which is not allowed
    row: Array  # of each piece
    design: Array  # (pieces, columns)
    exposure: Array  # (pieces, moves)
    events: Array  # (pieces, moves) bool

    @classmethod
    def of(cls, path: PathPart) -> "SpellPart":
        """The same rows, over the same legs."""
        chain = path.chain
        after = path.sightings.label
        before = np.roll(after, 1)
        is_impossible = ~path.sightings.opens & (before != after) & ~chain.allowed[before, after]
        row = np.repeat(np.arange(len(path.rows)), np.diff(path.first_leg))
        at_risk = before[row, None] == chain.source
        exposure = at_risk * path.length[path.leg, None]
        events = at_risk & (after[row, None] == chain.target) & (path.kind[path.leg, None] == CHANGE)
        design = path.design[path.node[path.leg]]
        return cls(chain, path.rows, path.weight, is_impossible, row, design, exposure, events)

    def _rates(self, table: Array) -> Array:
        return self.chain.entries(self.design @ table.T)

    def _row_llf(self, rates: Array) -> Array:
        by_piece = -np.sum(self.exposure * rates, axis=1)
        by_piece[self.events.any(axis=1)] += np.log(np.maximum(rates[self.events], TINY))
        return np.where(self.is_impossible, -np.inf, np.bincount(self.row, by_piece, len(self.rows)))

    def _residuals(self, rates: Array) -> Array:
        return self.weight[self.row, None] * (self.events - self.exposure * rates)

    def _information(self, rates: Array) -> Array:
        expected = self.weight[self.row, None] * self.exposure * rates
        return scipy.linalg.block_diag(*((self.design.T * of_move) @ self.design for of_move in expected.T))

    def evaluate(self, table: Array, extras: Array, information: bool = True) -> Evaluation:
        rates = self._rates(table)
        llf = float(self.weight @ self._row_llf(rates))
        score = (self._residuals(rates).T @ self.design).ravel()
        return Evaluation(llf, score, self._information(rates) if information else np.zeros(0))

    def row_llf(self, table: Array, extras: Array) -> Array:
        return self._row_llf(self._rates(table))

    def row_scores(self, table: Array, extras: Array) -> Array:
        by_piece = self._residuals(self._rates(table))[:, :, None] * self.design[:, None, :]
        return sum_by(self.row, by_piece.reshape(len(self.row), table.size), len(self.rows))

    def curvature(self, table: Array, extras: Array) -> Array | None:
        return self._information(self._rates(table))
