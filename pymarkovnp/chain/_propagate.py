"""Rows of P(gap), and their derivatives, for many gaps and many chains.

On the continuous clock a row is a Poisson mixture of the rows after 0, 1, 2, ... steps of I + Q/λ (uniformisation).
Those "terms" are worked out once for all the gaps of one chain and origin. A long stretch is crossed by repeated
squaring. Probabilities are thus sums of non-negative terms: small ones keep their relative accuracy, and defective
matrices need no care.

A "row" is S consecutive duals (see `_duals.py`): each state's chance, with its derivatives in each move's parameter.
A matrix is S consecutive rows. A step is kept as "links": the chance of staying in each state, then of each move.
"""

import math
from typing import Protocol

import numpy as np

from pymarkovnp._compiled import kernel, subroutine
from pymarkovnp._types import TINY, Array
from pymarkovnp.chain._duals import add_multiple, add_product, clear, empty_duals, set_mixture, set_multiple

_LEVELS = 160  # squarings; enough for any gap that a float can tell from its neighbours
_MOST_STEPS = 1e300  # keeps an infinite stretch from the exponent of a float
_POISSON_TAIL = 1e-16  # a term with less weight is lost in rounding
_LONGEST_WALK = 48  # steps; squaring is quicker beyond this, and exp(-steps) must stay far from underflow
_MOST_FORCED_TERMS = 16  # terms of the mixture taken, whatever their weight, to reach far states


@subroutine
def _set_links(entries: Array, node: int, source: Array, continuous: bool, links: Array) -> float:
    """Fill in one chain's links, with the derivatives that they have room for. Return the steps per unit of time."""
    moves = len(source)
    size = len(links) - moves
    clear(links, 0, len(links))
    fastest = TINY
    for k in range(moves):  # for now, the links for staying hold those for leaving
        links[source[k], 0] += entries[node, k]
        if k + 1 < links.shape[1]:
            links[source[k], k + 1] = entries[node, k]
        fastest = links[source[k], 0] if links[source[k], 0] > fastest else fastest
    pace = fastest if continuous else 1.0
    for k in range(moves):
        chance = entries[node, k] / pace
        if not continuous:  # higher odds of one move make all other outcomes less likely
            set_multiple(links, size + k, -chance, links, source[k], 1)
        links[size + k, 0] = chance
        if k + 1 < links.shape[1]:
            links[size + k, k + 1] += chance
    for a in range(size):
        staying = 1.0 - links[a, 0] / pace
        staying = staying if staying > 0 else 0.0
        set_multiple(links, a, -1 / pace if continuous else -staying, links, a, 1)
        links[a, 0] = staying
    return pace


@subroutine
def _mix(
    steps: float, continuous: bool, links: Array, source: Array, target: Array, terms: Array, known: int,
    weights: Array, out: Array, line: int,
) -> int:  # fmt: skip
    """Write out the first term's row after a number of steps, or after a Poisson number with that mean.

    `known` terms have been worked out. Return how many are afterwards. `weights` has room for a number for each.
    """
    size = len(links) - len(source)
    last = int(steps)
    if continuous:
        forced = size + 2 if size + 2 < _MOST_FORCED_TERMS else _MOST_FORCED_TERMS
        weight = math.exp(-steps)
        weights[0, 0] = weight
        last = 0
        while last < steps or last < forced or weight * steps > _POISSON_TAIL * (last + 1):
            last += 1
            weight *= steps / last
            weights[0, last] = weight
    while known <= last:
        new = known * size
        old = new - size
        clear(terms, new, size)
        for a in range(size):
            add_product(terms, new + a, terms, old + a, links, a)
        for k in range(len(source)):
            add_product(terms, new + target[k], terms, old + source[k], links, size + k)
        known += 1
    if continuous:
        set_mixture(out, line, weights, last + 1, terms, size)
    else:
        set_multiple(out, line, 1.0, terms, last * size, size)
    return known


@subroutine
def _multiply(rows: Array, row: int, powers: Array, matrix: int, size: int, out: Array, line: int) -> None:
    """Write out a row times a matrix, with the sums (1, and 0 for derivatives) restored."""
    clear(out, line, size)
    largest = line  # the entry that best bears the rounding of the others
    for b in range(size):
        for a in range(size):
            add_product(out, line + b, rows, row + a, powers, matrix + a * size + b)
        largest = line + b if out[line + b, 0] > out[largest, 0] else largest
    clear(out, largest, 1)
    for other in range(line, line + size):
        if other != largest:
            add_multiple(out, largest, -1.0, out, other, 1)
    out[largest, 0] += 1.0


@subroutine
def _leap(
    steps: float, continuous: bool, links: Array, source: Array, target: Array, terms: Array, weights: Array,
    powers: Array, built: int, out: Array, line: int,
) -> int:  # fmt: skip
    """Advance the first term by a whole number of steps, with room to work at a `line` of `out`.

    `powers` holds the matrices of 1, 2, 4, ... steps, of which `built` are ready. Return how many are afterwards.
    """
    size = len(links) - len(source)
    set_multiple(out, line, 1.0, terms, 0, size)
    for level in range(len(powers) // size**2):
        matrix = level * size**2
        for a in range(size if level == built else 0):
            if level == 0:
                clear(terms, 0, size)
                terms[a, 0] = 1.0
                _mix(np.float64(1), continuous, links, source, target, terms, np.intp(1), weights, powers, a * size)
            else:
                below = matrix - size**2
                _multiply(powers, below + a * size, powers, below, size, powers, matrix + a * size)
        built += level == built
        half = np.floor(steps / 2)
        if steps > 2 * half:  # this binary digit of the number of steps is 1
            _multiply(out, line, powers, matrix, size, terms, np.intp(0))
            set_multiple(out, line, 1.0, terms, 0, size)
        steps = half
        if steps == 0:
            break
    set_multiple(terms, 0, 1.0, out, line, size)
    return built


@kernel
def _walk(
    entries: Array, node: Array, origin: Array, gap: Array, source: Array, target: Array, continuous: bool,
    links: Array, terms: Array, weights: Array, powers: Array | None, built: int, out: Array,
) -> int:  # fmt: skip
    """See `Walker.rows`. `built` powers are ready for the first node; the count for the last is returned.

    If no stretch is long, `powers` is None, and the code for squaring is not even compiled.
    """
    size = len(links) - len(source)
    pace = 1.0
    start = 0.0  # the gap at which the first term stands
    known = int(np.intp(1))  # as a plain 1, it would have numba compile `_mix` a second time for that value
    for u in range(len(node)):
        is_new_chain = u == 0 or node[u] != node[u - 1]
        if is_new_chain:
            pace = _set_links(entries, node[u], source, continuous, links)
            built = built if u == 0 else 0
        if is_new_chain or origin[u] != origin[u - 1]:
            clear(terms, 0, size)
            terms[origin[u], 0] = 1.0
            start = 0.0
            known = 1
        elif (gap[u] - start) * pace > _LONGEST_WALK:
            set_multiple(terms, 0, 1.0, out, (u - 1) * size, size)
            start = gap[u - 1]
            known = 1
        steps = (gap[u] - start) * pace
        if powers is not None:  # noqa: SIM102 (numba drops only a branch with this test alone)
            if steps > _LONGEST_WALK:
                whole = np.floor(steps)
                built = _leap(whole, continuous, links, source, target, terms, weights, powers, built, out, u * size)
                steps -= whole
                start = gap[u] - steps / pace
        known = _mix(steps, continuous, links, source, target, terms, known, weights, out, u * size)
    return built


def _most_terms(steps: float) -> int:
    """A bound on the terms of a mixture: a Poisson law has under 1e-17 beyond this."""
    return int(steps + 9 * math.sqrt(steps)) + _MOST_FORCED_TERMS + 2


class Moves(Protocol):
    """What a walk needs of a `Chain`."""

    @property
    def continuous(self) -> bool: ...
    @property
    def source(self) -> Array: ...
    @property
    def target(self) -> Array: ...
    @property
    def leaves(self) -> Array: ...


def most_steps(chain: Moves, entries: Array, longest_gap: float) -> float:
    """A bound on the steps that any chain with these (nodes, moves) entries takes over a gap."""
    fastest = max(float((entries @ chain.leaves).max(initial=0)), TINY) if chain.continuous else 1.0
    steps = fastest * longest_gap + 1  # with room for rounding
    return steps if steps < _MOST_STEPS else _MOST_STEPS  # which takes in NaN


class Walker:
    """Works out rows, with the derivatives in the first so many moves, over stretches of at most `steps`."""

    def __init__(self, chain: Moves, entries: Array, steps: float, n_derivatives: int) -> None:
        moves, size = chain.leaves.shape
        self._chain = chain
        self._entries = np.ascontiguousarray(entries)
        self._links = empty_duals(size + moves, n_derivatives)
        self._weights = np.empty((1, _most_terms(min(steps, _LONGEST_WALK))))
        self._terms = empty_duals(size * self._weights.size, n_derivatives)
        levels = min(math.frexp(steps)[1] + 1, _LEVELS)
        self._powers = empty_duals(levels * size**2, n_derivatives) if steps > _LONGEST_WALK else None
        self._built = (-1, 0)  # the node that the powers belong to, and their number

    def rows(self, node: Array, origin: Array, gap: Array, out: Array) -> None:
        """Fill row u of `out` with row origin[u] of the chain node[u] over gap[u]. Sort by node, origin and gap."""
        if len(node) == 0:
            return
        chain = self._chain
        last_node, built = self._built
        built = _walk(
            self._entries, node, origin, gap, chain.source, chain.target, chain.continuous,
            self._links, self._terms, self._weights, self._powers, built if node[0] == last_node else 0, out,
        )  # fmt: skip
        self._built = (node[-1], built)


def sorted_rows(chain: Moves, entries: Array, node: Array, origin: Array, gap: Array, n_derivatives: int) -> Array:
    """(n, S, 1 + n_derivatives): the rows that `Walker.rows` writes."""
    size = chain.leaves.shape[1]
    out = empty_duals(len(node) * size, n_derivatives)
    walker = Walker(chain, entries, most_steps(chain, entries, float(gap.max(initial=0))), n_derivatives)
    walker.rows(node.astype(np.int64), origin.astype(np.int64), gap.astype(float), out)
    return out.reshape(len(node), size, out.shape[1])[:, :, : n_derivatives + 1]
