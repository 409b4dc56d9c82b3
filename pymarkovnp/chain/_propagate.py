"""Rows of P(gap), and their derivatives, for many gaps and many chains.

A row is carried from each gap to the next longer one, so the work follows the number of distinct gaps.
A long stretch is crossed by repeated squaring. On the continuous clock a stretch is a Poisson mixture of
steps of I + Q/λ (uniformisation). Probabilities are thus sums of non-negative terms: small ones keep their
relative accuracy, and defective matrices need no care. The walk is sequential, hence numba.

A "row" has shape (S, 1 + K): the probabilities, then their derivatives in each move's parameter.
"""

import math

import numpy as np

from pymarkovnp import _compiled
from pymarkovnp._types import Array

_LEVELS = 160  # squarings; enough for any gap that a float can tell from its neighbours
_TINY = 1e-300
compiled = _compiled.compiled(fastmath={"contract", "reassoc", "nsz"}, error_model="numpy", nogil=True)


@compiled
def _prepare(entries: Array, source: Array, continuous: bool, stay: Array, move: Array) -> float:
    """Fill in one step's chances of staying and moving. Return the number of steps per unit of time."""
    stay[:] = 0.0
    for k in range(len(source)):
        stay[source[k]] += entries[k]
    pace = max(stay.max(), _TINY) if continuous else 1.0
    for k in range(len(source)):
        move[k] = entries[k] / pace
    for a in range(len(stay)):
        stay[a] = max(1.0 - stay[a] / pace, 0.0)
    return pace


@compiled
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
    old, done = 0, 0
    while (done < least or done < steps or weight * steps > 1e-16 * (done + 1)) if continuous else done < steps:
        new = 1 - old
        for a in range(size):
            for c in range(width):
                work[new, a, c] = stay[a] * work[old, a, c]
        for k in range(len(source)):
            a, b, chance = source[k], target[k], move[k]
            for c in range(width):
                work[new, b, c] += chance * work[old, a, c]
            flow = chance * work[old, a, 0]
            work[new, b, k + 1] += flow
            work[new, a, k + 1] -= flow
        old, done = new, done + 1
        weight = weight * steps / done if continuous else 1.0 * (done >= steps)
        if weight > 0:
            for a in range(size):
                for c in range(width):
                    row[a, c] += weight * work[old, a, c]


@compiled
def _multiply(row: Array, matrix: Array, out: Array) -> None:
    """out = row × matrix by the product rule, with the sums (1, and 0 for derivatives) restored."""
    size, width = row.shape
    out[:] = 0.0
    for a in range(size):
        for b in range(size):
            out[b, 0] += row[a, 0] * matrix[a, b, 0]
            for c in range(1, width):
                out[b, c] += row[a, c] * matrix[a, b, 0] + row[a, 0] * matrix[a, b, c]
    largest = 0
    for b in range(size):
        if out[b, 0] > out[largest, 0]:
            largest = b
    for c in range(width):
        rest = 0.0
        for b in range(size):
            rest += out[b, c] if b != largest else 0.0
        out[largest, c] = (1.0 if c == 0 else 0.0) - rest


@compiled
def _advance(
    row: Array, steps: float, continuous: bool, least: int, stay: Array, move: Array, source: Array, target: Array,
    work: Array, powers: Array, built: int,
) -> int:  # fmt: skip
    """Advance `row`, using the table of squarings for a long stretch. Return how many levels are built."""
    size = len(stay)
    if steps > (4 if built else min(8 * size, 64)):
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
            if whole > 2 * half:
                _multiply(row, powers[level], work[0])
                for a in range(size):
                    for c in range(row.shape[1]):
                        row[a, c] = work[0, a, c]
            whole, level = half, level + 1
    if steps > 0:
        _walk(row, steps, continuous, least, stay, move, source, target, work)
    return built


@compiled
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


@compiled
def walk_rows(
    entries: Array, node: Array, origin: Array, gap: Array, source: Array, target: Array, continuous: bool,
    powers: Array, built: int, out: Array,
) -> int:  # fmt: skip
    """Fill out[u] with row origin[u] of the chain entries[node[u]] over gap[u]. Sort by node, origin, gap.

    `built` levels of `powers` are valid for the first node; the count for the last node is returned.
    """
    size, width = out.shape[1], out.shape[2]
    row, work = np.empty((size, width)), np.empty((2, size, width))
    stay, totals, move = np.empty(size), np.empty(size), np.empty(width - 1)
    pace, now = 1.0, 0.0
    for u in range(len(node)):
        fresh = u == 0 or node[u] != node[u - 1]
        if fresh:
            pace = _prepare(entries[node[u]], source, continuous, stay, move)
            built = built if u == 0 else 0
        if fresh or origin[u] != origin[u - 1]:
            row[:] = 0.0
            row[origin[u], 0], now = 1.0, 0.0
        least = min(size + 2, 16) if gap[u] > 1.05 * now else 0  # to reach the states that are far away
        steps = (gap[u] - now) * pace
        built = _advance(row, steps, continuous, least, stay, move, source, target, work, powers, built)
        now = gap[u]
        _emit(row, entries[node[u]], source, continuous, totals, out[u])
    return built


@compiled
def _add_outer(total: Array, factor: float, vector: Array) -> None:
    for k in range(len(total)):
        scaled = factor * vector[k + 1]
        for c in range(len(total)):
            total[k, c] += scaled * vector[c + 1]


@compiled
def accumulate(
    entries: Array, node: Array, origin: Array, gap: Array, first: Array, destination: Array, weights: Array,
    source: Array, target: Array, continuous: bool, exact: Array, powers: Array,
    llf: Array, score: Array, information: Array, gradients: Array,
) -> None:  # fmt: skip
    """Add up the log-likelihood of each problem m, and its score and information at each node.

    Unit u is (node, origin, gap), and owns the cells first[u]:first[u + 1], each with a destination and a
    weight. The information is the expected one, except that an exactly timed entry gives its score's outer
    product, and the other destinations are then conditional on there being no such entry.
    `gradients`, unless it is empty, receives the score of each cell.
    """
    size, width = len(exact), len(source) + 1
    block = min(max(2**16 // (size * width), 1), len(node))
    rows, value, chosen = np.empty((block, size, width)), np.empty(width), np.empty(len(node), np.int64)
    for m in range(len(weights)):
        count = 0
        for u in range(len(node)):
            for cell in range(first[u], first[u + 1]):
                if weights[m, cell] > 0:
                    chosen[count] = u
                    count += 1
                    break
        built = 0
        for start in range(0, count, block):
            units = chosen[start : min(start + block, count)]
            built = built if start > 0 and node[units[0]] == node[chosen[start - 1]] else 0
            built = walk_rows(
                entries[m], node[units], origin[units], gap[units], source, target, continuous, powers, built, rows
            )
            for i in range(len(units)):
                u = units[i]
                n, ordinary = node[u], 0.0
                for cell in range(first[u], first[u + 1]):
                    weight, b = weights[m, cell], destination[cell]
                    if weight <= 0 or exact[origin[u]]:
                        continue
                    for c in range(width):
                        value[c] = 0.0 if exact[b] else rows[i, b, c]
                    for k in range(width - 1 if exact[b] else 0):
                        if target[k] == b:
                            for c in range(width):
                                value[c] += entries[m, n, k] * rows[i, source[k], c]
                            value[k + 1] += entries[m, n, k] * rows[i, source[k], 0]
                    if value[0] < _TINY:
                        llf[m] = -np.inf
                        continue
                    llf[m] += weight * math.log(value[0])
                    for c in range(1, width):
                        value[c] /= value[0]
                        score[m, n, c - 1] += weight * value[c]
                        if len(gradients):
                            gradients[m, cell, c - 1] = value[c]
                    if exact[b]:
                        _add_outer(information[m, n], weight, value)
                    else:
                        ordinary += weight
                if ordinary > 0:
                    alive = 0.0
                    for b in range(size):
                        alive += 0.0 if exact[b] else rows[i, b, 0]
                    for b in range(size):
                        if not exact[b] and rows[i, b, 0] > _TINY:
                            scale = 1 / (math.sqrt(rows[i, b, 0]) * math.sqrt(alive))
                            for c in range(1, width):
                                value[c] = scale * rows[i, b, c]
                            _add_outer(information[m, n], ordinary, value)


def power_table(size: int, n_moves: int, longest: float) -> Array:
    """Room for the squarings that `longest` steps need."""
    levels = min(max(math.frexp(min(longest, 1e300))[1], 0) + 1, _LEVELS)
    return np.empty((levels, size, size, n_moves + 1))
