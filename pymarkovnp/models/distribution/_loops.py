"""The two sequential loops, compiled. Import this module only when one is wanted."""

import numpy as np

from pymarkovnp._compiled import compiled
from pymarkovnp._types import Array

_TIE = 1e-10  # squared distances that differ by a smaller share are equal


@compiled()
def earlier_smaller(ranks: Array, starts: Array, counts: Array) -> Array:
    """For each entry, how many earlier entries of its cell are smaller. A cell's `ranks` permute 0, 1, ..."""
    smaller = np.zeros(len(ranks), np.int64)
    for cell in range(len(starts)):
        tree = np.zeros(counts[cell] + 1, np.int64)  # Fenwick's tree of the ranks seen so far
        for t in range(starts[cell], starts[cell] + counts[cell]):
            node = ranks[t]
            while node > 0:
                smaller[t] += tree[node]
                node -= node & -node
            node = ranks[t] + 1
            while node <= counts[cell]:
                tree[node] += 1
                node += node & -node
    return smaller


@compiled()
def _nearest(state: Array, centers: Array, is_atom: Array, scale: Array) -> int:
    """Search outward among centres sorted by their first term, until that term alone is too far."""
    best = 0
    least = np.inf
    middle = np.searchsorted(centers[:, 0], state[0])
    for cell, step in ((middle - 1, -1), (middle, 1)):
        while 0 <= cell < len(centers):
            if ((state[0] - centers[cell, 0]) / scale[0]) ** 2 > least * (1 + _TIE):
                break
            distance = 0.0
            for k in range(len(state)):
                distance += ((state[k] - centers[cell, k]) / scale[k]) ** 2
            if is_atom[cell]:
                if distance == 0:
                    return cell
            elif distance <= least * (1 - _TIE * step):  # a tie goes to the first centre
                best = cell
                least = distance
            cell += step
    return best


@compiled()
def walk(
    paths: Array,
    noise: Array,
    stretch: tuple[int, int],
    terms: tuple[Array, Array],
    partition: tuple[Array, Array, Array],
    empirical: tuple[Array, Array, Array],
    normal: tuple[Array, Array],
) -> Array:
    """Fill a `stretch` of steps in `paths`, (paths, history + steps, responses). Return the cell behind each.

    `terms` has the lags and the covariates of a route. Normal cells come as means and matrix roots, with
    normal `noise`. If there are none, uniform `noise` picks from the empirical cells, which come as
    successors, starts and counts.
    """
    lags, covariates = terms
    centers, is_atom, scale = partition
    successors, starts, counts = empirical
    means, roots = normal
    history = paths.shape[1] - noise.shape[1]
    first, end = stretch
    visited = np.empty((len(paths), end - first), np.int64)
    state = np.empty(len(lags))
    for path in range(len(paths)):
        for step in range(first, end):
            t = history + step
            for k in range(len(lags)):
                state[k] = paths[path, t - lags[k, 1], lags[k, 0]] if lags[k, 1] else covariates[step, k]
            cell = visited[path, step - first] = _nearest(state, centers, is_atom, scale)
            for j in range(paths.shape[2]):
                if len(means):
                    value = means[cell, j]
                    for i in range(paths.shape[2]):
                        value += roots[cell, j, i] * noise[path, step, i]
                else:
                    value = successors[starts[cell] + int(noise[path, step, 0] * counts[cell]), j]
                paths[path, t, j] = value
    return visited
