"""The true states behind the rows: their chances given all of a subject's rows, and the likeliest path.

Both take (rows, S, S) `matrices` that lead to each row from the one before, the (rows, S) `support` that each row
gives to each state, and a mark on the row that `opens` each subject. All subjects advance together.
"""

import numpy as np

from pymarkovnp._types import Array


def _by_position(opens: Array) -> list[Array]:
    """The rows that are their subject's second, then those that are third, and so on."""
    rows = np.arange(len(opens))
    position = rows - np.maximum.accumulate(np.where(opens, rows, 0))
    order = np.argsort(position, kind="stable")
    return np.split(order, np.cumsum(np.bincount(position))[:-1])[1:]


def _normalised(weights: Array) -> Array:
    return weights / weights.sum(axis=1, keepdims=True)


def smoothed_states(matrices: Array, support: Array, opens: Array) -> Array:
    """(rows, S): the chance of each true state, by the forward–backward algorithm."""
    steps = _by_position(opens)
    before = _normalised(support)
    for rows in steps:
        before[rows] = _normalised(np.einsum("na,nab->nb", before[rows - 1], matrices[rows]) * support[rows])
    after = np.ones_like(before)
    for rows in reversed(steps):
        after[rows - 1] = _normalised(np.einsum("nab,nb->na", matrices[rows], support[rows] * after[rows]))
    return _normalised(before * after)


def likeliest_path(matrices: Array, support: Array, opens: Array) -> Array:
    """The state at each row along its subject's likeliest path, by Viterbi's algorithm."""
    steps = _by_position(opens)
    best = _normalised(support)
    came_from = np.zeros(support.shape, np.intp)
    for rows in steps:
        routes = best[rows - 1, :, None] * matrices[rows]
        came_from[rows] = routes.argmax(axis=1)
        best[rows] = _normalised(routes.max(axis=1) * support[rows])
    path = best.argmax(axis=1)
    for rows in reversed(steps):
        path[rows - 1] = came_from[rows, path[rows]]
    return path
