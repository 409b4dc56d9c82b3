"""The compiled loops that add up the likelihood of pairs, with its score and information.

Rows and duals are as in `chain/_propagate.py`. A run is one (node, origin, gap), and owns some cells, each with a
destination and a weight. Its information is a sum of outer products of "roots", one for each destination, which
take the place of its row. Each loop is short and stands alone, so that a fit compiles only those that it needs.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pymarkovnp._compiled import kernel, subroutine
from pymarkovnp._threads import parallel_sum, slices
from pymarkovnp._types import TINY, Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.chain._duals import add_multiple, clear, empty_duals, set_multiple
from pymarkovnp.chain._propagate import Walker, most_steps
from pymarkovnp.estimate._pairs import Cells

_CACHED_NUMBERS = 2**16  # rows are made and used in blocks of about this size, which stay in the processor's cache
_FEWEST_RUNS = 128  # in a block, since each starts its walk afresh,
_MOST_NUMBERS = 2**23  # unless they would take more room than this
_SHARE_OF_WORK = 2**20  # numbers in the information of the runs that a thread takes at a time: some milliseconds
# BLAS is the quicker way to a node's information only with this many moves, and this many multiplications.
_BLAS_MOVES = 24
_BLAS_PRODUCTS = 100_000


@subroutine
def cumulative_hazard(lost: float, kept: float) -> float:
    """Minus the log of the share kept, accurately whichever share is small."""
    return math.log1p(lost / (kept if kept > TINY else TINY))


@kernel
def _set_densities(
    rows: Array, entries: Array, node: Array, source: Array, target: Array, exact: Array, values: Array
) -> None:
    """Copy the rows, with the density of entering each exactly timed state in place of its chance."""
    for u in range(len(node)):
        row = u * len(exact)
        for b in range(len(exact)):
            set_multiple(values, row + b, 0.0 if exact[b] else 1.0, rows, row + b, 1)
        for k in range(len(source)):
            if exact[target[k]]:
                add_multiple(values, row + target[k], entries[node[u], k], rows, row + source[k], 1)
                values[row + target[k], k + 1] += entries[node[u], k] * rows[row + source[k], 0]


@kernel
def _add_cells(
    values: Array, problem: Array, node: Array, run: Array, first: Array, destination: Array, weights: Array,
    llf: Array, score: Array, gradients: Array, counted: Array,
) -> None:  # fmt: skip
    """Add each cell to `llf` and `score`, and note its weight in `counted`, by its run and destination."""
    for u in range(len(run)):
        m = problem[u]
        for cell in range(first[run[u]], first[run[u] + 1]):
            weight = weights[m, cell]
            line = u * counted.shape[1] + destination[cell]
            value = values[line, 0]
            if weight > 0 and value < TINY:
                llf[m] = -np.inf
            elif weight > 0:
                llf[m] += weight * math.log(value)
                add_multiple(score, node[u], weight / value, values, line, 1)
                counted[u, destination[cell]] = weight
                for k in range(gradients.shape[2] if len(gradients) else 0):
                    gradients[m, cell, k] = values[line, k + 1] / value


@kernel
def _set_roots(values: Array, counted: Array, exact: Array) -> None:
    """The roots of a visit's expected information given no exactly timed entry, and of the entries that were seen."""
    for u in range(len(counted)):
        row = u * len(exact)
        alive = 0.0
        visited = 0.0
        for b in range(len(exact)):
            if not exact[b]:
                alive += values[row + b, 0]
                visited += counted[u, b]
        for b in range(len(exact)):
            value = values[row + b, 0]
            expected = counted[u, b] if exact[b] else visited * (value / alive)
            factor = math.sqrt(expected) / value if value > TINY else 0.0
            set_multiple(values, row + b, factor, values, row + b, 1)


@kernel
def _set_roots_by_hazard(rows: Array, counted: Array, exact: Array, change: Array) -> None:
    """The roots of exactly timed entries as Poisson counts, and of visits given none. `change` is room for a dual."""
    for u in range(len(counted)):
        row = u * len(exact)
        alive = 0.0
        ended = 0.0
        visited = 0.0
        at_risk = 0.0
        for b in range(len(exact)):
            at_risk += counted[u, b]
            if exact[b]:
                ended += rows[row + b, 0]
            else:
                alive += rows[row + b, 0]
                visited += counted[u, b]
        clear(change, 0, 1)
        for b in range(len(exact)):  # the derivatives of `ended`, from the smaller share, whose digits are all good
            if exact[b] == (ended < alive):
                add_multiple(change, 0, 1.0 if exact[b] else -1.0, rows, row + b, 1)
        hazard = cumulative_hazard(ended, alive)
        for b in range(len(exact)):
            chance = rows[row + b, 0]
            if chance <= TINY or alive <= TINY:
                clear(rows, row + b, 1)
                continue
            root = math.sqrt(at_risk * hazard * (chance / ended) if exact[b] else visited * (chance / alive))
            pull = 1 / (alive * hazard) - 1 / ended if exact[b] else 1 / alive
            set_multiple(rows, row + b, root / chance, rows, row + b, 1)
            add_multiple(rows, row + b, root * pull, change, 0, 1)


@kernel
def _add_small_products(roots: Array, node: Array, size: int, total: Array, information: Array) -> None:
    """See `_add_products`. `total` is room for a dual for each move."""
    moves = len(total)
    for u in range(len(node)):
        if u == 0 or node[u] != node[u - 1]:
            clear(total, 0, moves)
        for line in range(u * size, (u + 1) * size):
            for k in range(moves):
                add_multiple(total, k, roots[line, k + 1], roots, line, 1)
        if u + 1 == len(node) or node[u] != node[u + 1]:
            for k in range(moves):
                for c in range(moves):
                    information[node[u], k, c] += total[k, c + 1]


def _add_products(roots: Array, node: Array, size: int, information: Array) -> None:
    """Add the outer products of the roots to the (nodes, moves, moves) information."""
    moves = information.shape[1]
    if moves < _BLAS_MOVES or len(node) * size * moves**2 < _BLAS_PRODUCTS * (node[-1] - node[0] + 1):
        _add_small_products(roots, node, size, empty_duals(moves, moves), information)
        return
    for start, stop in pairwise([0, *(np.flatnonzero(np.diff(node)) + 1), len(node)]):
        own = roots[start * size : stop * size, 1 : moves + 1]
        information[node[start]] += own.T @ own


def _runs_with_weight(chain: Chain, cells: Cells, weights: Array) -> Array:
    """Positions in (problems, runs), wherever a cell has weight. A state whose entry is exactly timed starts none."""
    is_used = np.tile(~chain.exact[cells.origin[cells.first[:-1]]], (len(weights), 1))
    if not weights.min() > 0:
        is_used &= np.maximum.reduceat(weights, cells.first[:-1], axis=1) > 0
    return np.flatnonzero(is_used)


@dataclass(frozen=True, eq=False)
class _Pass:
    """One evaluation. The nodes of all problems are numbered in one sequence."""

    chain: Chain
    cells: Cells
    weights: Array
    entries: Array  # (nodes, moves)
    most_steps: float
    by_hazard: bool
    score: Array  # a dual for each node
    information: Array
    gradients: Array

    def add(self, share: tuple[Array, Array, Array]) -> Array:
        """Add the runs of some whole nodes, given by problem, node and run. Return their llf in each problem."""
        chain = self.chain
        cells = self.cells
        size = chain.n_states
        moves = chain.n_moves
        has_entries = chain.exact.any()
        walker = Walker(chain, self.entries, self.most_steps, moves)
        llf = np.zeros(len(self.weights))
        in_row = size * self.score.shape[1]
        block = max(_CACHED_NUMBERS // in_row, min(_FEWEST_RUNS, _MOST_NUMBERS // in_row), 1)
        rows = empty_duals(min(block, len(share[0])) * size, moves)
        values = empty_duals(len(rows), moves) if has_entries else rows
        for some in slices(len(share[0]), block):
            problem, node, run = (part[some] for part in share)
            first = cells.first[run]
            walker.rows(node, cells.origin[first], cells.gap[first], rows)
            if has_entries:
                _set_densities(rows, self.entries, node, chain.source, chain.target, chain.exact, values)
            counted = np.zeros((len(run), size))
            _add_cells(
                values, problem, node, run, cells.first, cells.destination, self.weights,
                llf, self.score, self.gradients, counted,
            )  # fmt: skip
            if len(self.information) == 0:
                continue
            if self.by_hazard and has_entries:
                _set_roots_by_hazard(rows, counted, chain.exact, empty_duals(1, moves))
            else:
                _set_roots(values, counted, chain.exact)
            _add_products(rows if self.by_hazard else values, node, size, self.information)
        return llf


def accumulate(
    chain: Chain, cells: Cells, weights: Array, entries: Array, by_hazard: bool, information: Array, gradients: Array
) -> tuple[Array, Array]:
    """The log-likelihood of each problem, and its score at each node, for (problems, nodes, moves) `entries`.

    Unless they are empty, `information` and `gradients` receive each node's information and each cell's score. The
    information is the expected one, except that without `by_hazard` an exactly timed entry gives its score's square.
    """
    count, nodes, moves = entries.shape
    entries = np.ascontiguousarray(entries.reshape(count * nodes, moves))
    score = empty_duals(count * nodes, moves)
    score[:] = 0
    information = information.reshape(-1, moves, moves)
    steps = most_steps(chain, entries, cells.longest_gap)
    whole = _Pass(chain, cells, weights, entries, steps, by_hazard, score, information, gradients)
    problem, run = np.divmod(_runs_with_weight(chain, cells, weights), cells.n_runs)
    node = problem * nodes + cells.node[cells.first[run]]
    step = max(_SHARE_OF_WORK // (moves + 1) ** 2, _FEWEST_RUNS)
    starts = sorted({0, *np.searchsorted(node, node[step::step]).tolist()})
    shares = [(problem[start:end], node[start:end], run[start:end]) for start, end in pairwise([*starts, None])]
    llf = parallel_sum(whole.add, shares, "Likelihood")
    return llf, score[:, 1 : moves + 1].reshape(count, nodes, moves).copy()
