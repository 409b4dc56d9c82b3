"""The likelihood of pairs of known states, with rates that hold still over each gap. It is the fast route."""

from dataclasses import dataclass

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.estimate._climb import Evaluation
from pymarkovnp.estimate._fitted import pair_llf
from pymarkovnp.estimate._likelihood import Derivatives, derivatives, node_curvature
from pymarkovnp.estimate._pairs import Cells
from pymarkovnp.estimate._predictor import slot_information


@dataclass(frozen=True, eq=False)
class PairPart:
    """A `Part` whose rows each end a pair."""

    chain: Chain
    rows: Array
    design: Array  # (nodes, columns)
    cells: Cells
    cell: Array  # of each pair
    weight: Array  # of each pair

    @property
    def _cell_weights(self) -> Array:
        return np.bincount(self.cell, self.weight)[None]

    def _theta(self, table: Array) -> Array:
        return (self.design @ table.T)[None]

    def _derivatives(self, table: Array, **wanted: bool) -> Derivatives:
        return derivatives(self.chain, self.cells, self._cell_weights, self._theta(table), by_hazard=True, **wanted)

    def evaluate(self, table: Array, extras: Array, information: bool = True) -> Evaluation:
        found = self._derivatives(table, with_information=information)
        score = (found.score[0].T @ self.design).ravel()
        matrix = slot_information(self.design, found.information[0]) if information else np.zeros(0)
        return Evaluation(float(found.llf[0]), score, matrix)

    def row_llf(self, table: Array, extras: Array) -> Array:
        cells = self.cells
        by_cell = pair_llf(self.chain, self._theta(table)[0], cells.node, cells.origin, cells.destination, cells.gap)
        return by_cell[self.cell]

    def row_scores(self, table: Array, extras: Array) -> Array:
        found = self._derivatives(table, by_cell=True, with_information=False)
        by_move = found.gradients[0, self.cell] * self.weight[:, None]
        design = self.design[self.cells.node[self.cell]]
        return (by_move[:, :, None] * design[:, None, :]).reshape(len(design), -1)

    def curvature(self, table: Array, extras: Array) -> Array | None:
        score = self._derivatives(table, with_information=False).score
        by_node = node_curvature(self.chain, self.cells, self._cell_weights, self._theta(table), score)
        return slot_information(self.design, by_node[0])
