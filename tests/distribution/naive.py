"""Section 2 of Yakowitz (1979), transcribed with loops."""

import numpy as np


def nearest(x, centers, scale):
    distances = [np.sum(((x - center) / scale) ** 2) for center in centers]
    return distances.index(min(distances))


def successors_for(x, states, successors, centers, min_count):
    """The successors of the set S whose centre is c_n(x)."""
    scale = states.std(axis=0)
    sets = [[] for _ in centers]
    for state, successor in zip(states, successors, strict=True):
        sets[nearest(state, centers, scale)].append(successor)
    kept = [j for j, members in enumerate(sets) if len(members) >= min_count]
    return np.array(sets[kept[nearest(x, [centers[j] for j in kept], scale)]])


def autoregression(n, *weights, seed=0):
    x = np.random.default_rng(seed).standard_normal(n)
    for t in range(len(weights), n):
        x[t] += sum(weight * x[t - k] for k, weight in enumerate(weights, 1))
    return x


def dry_spells(n, seed=0):
    """Zero stays zero nine times in ten; any flow at all stops only three times in ten."""
    rng = np.random.default_rng(seed)
    x = np.zeros(n)
    for t in range(1, n):
        x[t] = 0 if rng.random() < (0.9 if x[t - 1] == 0 else 0.3) else rng.exponential()
    return x
