"""The compiled loop that adds up the likelihood of pairs, with its score and information.

A "row" has shape (S, 1 + K), as in `chain/_propagate.py`: the chances of each state, then their derivatives.
A "value" has shape (1 + K,): one number, then its derivatives.
"""

import math

import numpy as np

from pymarkovnp._types import TINY, Array
from pymarkovnp.chain._propagate import fast, walk_rows

_CACHED_NUMBERS = 2**16  # rows are made and used in blocks of about this size, which stay in the processor's cache


@fast
def _add_outer(total: Array, factor: float, value: Array) -> None:
    """Add a multiple of the outer product of a value's derivatives."""
    for k in range(len(total)):
        scaled = factor * value[k + 1]
        for c in range(len(total)):
            total[k, c] += scaled * value[c + 1]


@fast
def _chance_of(end: int, row: Array, rates: Array, source: Array, target: Array, exact: Array, out: Array) -> None:
    """The chance of being seen in a state, or the density of entering it if entries are exactly timed."""
    if not exact[end]:
        for c in range(len(out)):
            out[c] = row[end, c]
        return
    out[:] = 0.0
    for k in range(len(source)):
        if target[k] == end:
            for c in range(len(out)):
                out[c] += rates[k] * row[source[k], c]
            out[k + 1] += rates[k] * row[source[k], 0]


@fast
def _add_visits(information: Array, weight: float, row: Array, exact: Array, work: Array) -> None:
    """Add the expected square of a visit's score, given that no exactly timed entry came before it."""
    alive = 0.0
    for b in range(len(exact)):
        alive += 0.0 if exact[b] else row[b, 0]
    for b in range(len(exact)):
        if not exact[b] and row[b, 0] > TINY:
            scale = 1 / (math.sqrt(row[b, 0]) * math.sqrt(alive))
            for c in range(1, len(work)):
                work[c] = scale * row[b, c]
            _add_outer(information, weight, work)


@fast
def cumulative_hazard(lost: float, kept: float) -> float:
    """Minus the log of the share kept, accurately whichever share is small."""
    return math.log1p(lost / max(kept, TINY))


@fast
def _add_by_hazard(
    information: Array, at_risk: float, visited: float, row: Array, exact: Array, ended: Array, work: Array
) -> None:
    """Add the information of exactly timed entries as Poisson counts, and that of the visits given none."""
    alive = 0.0
    ended[:] = 0.0
    for b in range(len(exact)):
        if exact[b]:
            for c in range(len(ended)):
                ended[c] += row[b, c]
        else:
            alive += row[b, 0]
    if alive <= TINY:
        return
    hazard = cumulative_hazard(ended[0], alive)
    for b in range(len(exact)):
        if row[b, 0] <= TINY:
            continue
        if exact[b]:
            expected = at_risk * hazard * row[b, 0] / ended[0]
            pull = 1 / (alive * hazard) - 1 / ended[0]
        else:
            expected = visited * row[b, 0] / alive
            pull = 1 / alive
        for c in range(1, len(work)):
            work[c] = row[b, c] / row[b, 0] + pull * ended[c]
        _add_outer(information, expected, work)


@fast
def _runs_with_weight(weights: Array, first: Array, out: Array) -> int:
    """List the runs that have a cell of positive weight, and return their number."""
    count = 0
    for run in range(len(first) - 1):
        for cell in range(first[run], first[run + 1]):
            if weights[cell] > 0:
                out[count] = run
                count += 1
                break
    return count


@fast
def accumulate(
    entries: Array, node: Array, origin: Array, gap: Array, first: Array, destination: Array, weights: Array,
    source: Array, target: Array, continuous: bool, exact: Array, by_hazard: bool,
    powers: Array, llf: Array, score: Array, information: Array, gradients: Array,
) -> None:  # fmt: skip
    """Add up the log-likelihood of each problem m, and its score and information at each node.

    A run is one (node, origin, gap), and owns the cells first[run]:first[run + 1], each with a destination and a
    weight. The information is the expected one, except that without `by_hazard` an exactly timed entry gives its
    score's outer product. `gradients`, unless it is empty, receives the score of each cell.
    """
    width = len(source) + 1
    block = min(max(_CACHED_NUMBERS // (len(exact) * width), 1), len(node))
    rows = np.empty((block, len(exact), width))
    value = np.empty(width)
    spare = np.empty(width)
    chosen = np.empty(len(node), np.int64)
    by_hazard = by_hazard and bool(exact.any())
    for m in range(len(weights)):
        count = _runs_with_weight(weights[m], first, chosen)
        built = 0
        for start in range(0, count, block):
            runs = chosen[start : min(start + block, count)]
            same_chain = start > 0 and node[runs[0]] == node[chosen[start - 1]]
            built = built if same_chain else 0
            built = walk_rows(
                entries[m], node[runs], origin[runs], gap[runs], source, target, continuous, powers, built, rows
            )
            for i in range(len(runs)):
                run = runs[i]
                if exact[origin[run]]:
                    continue
                n = node[run]
                visited = 0.0
                entered = 0.0
                for cell in range(first[run], first[run + 1]):
                    weight = weights[m, cell]
                    if weight <= 0:
                        continue
                    _chance_of(destination[cell], rows[i], entries[m, n], source, target, exact, value)
                    if value[0] < TINY:
                        llf[m] = -np.inf
                        continue
                    llf[m] += weight * math.log(value[0])
                    for c in range(1, width):
                        value[c] /= value[0]
                        score[m, n, c - 1] += weight * value[c]
                        if len(gradients):
                            gradients[m, cell, c - 1] = value[c]
                    if not exact[destination[cell]]:
                        visited += weight
                    elif by_hazard:
                        entered += weight
                    else:
                        _add_outer(information[m, n], weight, value)
                if by_hazard:
                    _add_by_hazard(information[m, n], visited + entered, visited, rows[i], exact, spare, value)
                elif visited > 0:
                    _add_visits(information[m, n], visited, rows[i], exact, value)
