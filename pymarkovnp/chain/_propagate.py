"""Rows of P(gap), and their derivatives, for many gaps and many chains.

A row is carried from each gap to the next longer one, so the work follows the number of distinct gaps.
A long stretch is crossed by repeated squaring. On the continuous clock a stretch is a Poisson mixture of
steps of I + Q/λ (uniformisation). Probabilities are thus sums of non-negative terms: small ones keep their
relative accuracy, and defective matrices need no care. The walk is sequential, hence numba.

A "row" has shape (S, 1 + K): the probabilities, then their derivatives in each move's parameter.
"""

import math

import numpy as np

from pymarkovnp._compiled import compiled
from pymarkovnp._types import TINY, Array

_LEVELS = 160  # squarings; enough for any gap that a float can tell from its neighbours
_MOST_STEPS = 1e300  # keeps an infinite stretch from the exponent of a float
_POISSON_TAIL = 1e-16  # a term with less weight is lost in rounding
_WALK_IF_BUILT = 4  # steps; a longer stretch is quicker by a table of squarings that already exists
_WALK_PER_STATE = 8  # building the table walks every state's row, so it pays only for longer stretches
_LONGEST_WALK = 64  # and exp(-steps) must stay far from underflow
_MOST_FORCED_TERMS = 16  # terms of the mixture taken, whatever their weight, to reach far states
_SMALL_ADVANCE = 1.05  # a gap within this factor of the last one reaches no new state that matters
fast = compiled(fastmath={"contract", "reassoc", "nsz"}, error_model="numpy", nogil=True)


@fast
def _prepare(entries: Array, source: Array, continuous: bool, stay: Array, move: Array) -> float:
    """Fill in one step's chances of staying and moving. Return the number of steps per unit of time."""
    stay[:] = 0.0
    for k in range(len(source)):
        stay[source[k]] += entries[k]
    pace = max(stay.max(), TINY) if continuous else 1.0
    for k in range(len(source)):
        move[k] = entries[k] / pace
    for a in range(len(stay)):
        stay[a] = max(1.0 - stay[a] / pace, 0.0)
    return pace


@fast
def _walk(
    row: Array, steps: float, continuous: bool, least: int, stay: Array, move: Array, source: Array, target: Array,
    work: Array,
) -> None:  # fmt: skip
    """Advance `row` by a number of steps, or by a Poisson number with that mean (at least `least` terms)."""
    size, width = row.shape
    weight = math.exp(-steps) if continuous else 0.0
    for a in range(size):
        for c in range(width):
            work[0, a, c] = row[a, c]
            row[a, c] *= weight
    old = 0  # which half of `work` holds the row after `done` steps
    done = 0
    while done < steps or (continuous and (done < least or weight * steps > _POISSON_TAIL * (done + 1))):
        new = 1 - old
        for a in range(size):
            for c in range(width):
                work[new, a, c] = stay[a] * work[old, a, c]
        for k in range(len(source)):
            a = source[k]
            b = target[k]
            chance = move[k]
            for c in range(width):
                work[new, b, c] += chance * work[old, a, c]
            flow = chance * work[old, a, 0]
            work[new, b, k + 1] += flow
            work[new, a, k + 1] -= flow
        old = new
        done += 1
        weight = weight * steps / done if continuous else 1.0 * (done >= steps)
        if weight > 0:
            for a in range(size):
                for c in range(width):
                    row[a, c] += weight * work[old, a, c]


@fast
def _multiply(row: Array, matrix: Array, out: Array) -> None:
    """out = row × matrix by the product rule, with the sums (1, and 0 for derivatives) restored."""
    size, width = row.shape
    out[:] = 0.0
    for a in range(size):
        for b in range(size):
            out[b, 0] += row[a, 0] * matrix[a, b, 0]
            for c in range(1, width):
                out[b, c] += row[a, c] * matrix[a, b, 0] + row[a, 0] * matrix[a, b, c]
    largest = 0  # the entry that best bears the rounding of the others
    for b in range(size):
        if out[b, 0] > out[largest, 0]:
            largest = b
    for c in range(width):
        rest = 0.0
        for b in range(size):
            rest += out[b, c] if b != largest else 0.0
        out[largest, c] = (1.0 if c == 0 else 0.0) - rest


@fast
def _advance(
    row: Array, steps: float, continuous: bool, least: int, stay: Array, move: Array, source: Array, target: Array,
    work: Array, powers: Array, built: int,
) -> int:  # fmt: skip
    """Advance `row`, using the table of squarings for a long stretch. Return how many levels are built."""
    size = len(stay)
    longest_walk = _WALK_IF_BUILT if built else min(_WALK_PER_STATE * size, _LONGEST_WALK)
    if steps > longest_walk:
        whole = np.floor(steps)
        steps -= whole
        level = 0
        while whole > 0 and level < len(powers):
            if level == built:
                for a in range(size):
                    if level == 0:
                        powers[0, a] = 0.0
                        powers[0, a, a, 0] = 1.0
                        _walk(powers[0, a], 1.0, continuous, size, stay, move, source, target, work)
                    else:
                        _multiply(powers[level - 1, a], powers[level - 1], powers[level, a])
                built += 1
            half = np.floor(whole / 2)
            if whole > 2 * half:  # this binary digit of the number of steps is 1
                _multiply(row, powers[level], work[0])
                for a in range(size):
                    for c in range(row.shape[1]):
                        row[a, c] = work[0, a, c]
            whole = half
            level += 1
    if steps > 0:
        _walk(row, steps, continuous, least, stay, move, source, target, work)
    return built


@fast
def _emit(row: Array, entries: Array, source: Array, continuous: bool, totals: Array, out: Array) -> None:
    """Copy a row, turning derivatives in log probabilities into derivatives in log odds if discrete."""
    for b in range(len(row)):
        out[b, 0] = row[b, 0]
        totals[:] = 0.0
        if not continuous:
            for k in range(len(source)):
                totals[source[k]] += row[b, k + 1]
        for k in range(len(source)):
            out[b, k + 1] = row[b, k + 1] - entries[k] * totals[source[k]]


@fast
def walk_rows(
    entries: Array, node: Array, origin: Array, gap: Array, source: Array, target: Array, continuous: bool,
    powers: Array, built: int, out: Array,
) -> int:  # fmt: skip
    """Fill out[u] with row origin[u] of the chain entries[node[u]] over gap[u]. Sort by node, origin, gap.

    `built` levels of `powers` are valid for the first node; the count for the last node is returned.
    """
    _, size, width = out.shape
    row = np.empty((size, width))
    work = np.empty((2, size, width))
    stay = np.empty(size)
    move = np.empty(width - 1)
    totals = np.empty(size)
    pace = 1.0
    now = 0.0  # the gap that `row` has reached
    for u in range(len(node)):
        fresh = u == 0 or node[u] != node[u - 1]
        if fresh:
            pace = _prepare(entries[node[u]], source, continuous, stay, move)
            built = built if u == 0 else 0
        if fresh or origin[u] != origin[u - 1]:
            row[:] = 0.0
            row[origin[u], 0] = 1.0
            now = 0.0
        least = min(size + 2, _MOST_FORCED_TERMS) if gap[u] > _SMALL_ADVANCE * now else 0
        steps = (gap[u] - now) * pace
        built = _advance(row, steps, continuous, least, stay, move, source, target, work, powers, built)
        now = gap[u]
        _emit(row, entries[node[u]], source, continuous, totals, out[u])
    return built


def power_table(size: int, n_moves: int, longest: float) -> Array:
    """Room for the squarings that `longest` steps need."""
    _, digits = math.frexp(min(longest, _MOST_STEPS))
    levels = min(max(digits, 0) + 1, _LEVELS)
    return np.empty((levels, size, size, n_moves + 1))
