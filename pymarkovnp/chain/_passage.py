"""Long-run quantities of a finite chain.

Each function takes a drift D with zero row sums: a generator, or a one-step matrix less the identity. The
formulas are the same on both clocks. `links` marks the moves of positive size and settles the structure, so
that D may be a stack of complex perturbations of one chain, for derivatives by the complex step.
"""

import numpy as np

from pymarkovnp._types import TINY, Array
from pymarkovnp.linalg._stacks import reachable


def transient_states(links: Array) -> Array:
    """Mark the states that lead to some state that does not lead back."""
    reach = reachable(links)
    return np.any(reach > reach.T, axis=1)


def closed_classes(links: Array) -> list[Array]:
    """The sets of states that are never left once entered, and within which every state leads to every other."""
    reach = reachable(links)
    recurrent = np.flatnonzero(~transient_states(links))
    return [np.flatnonzero(reach[state]) for state in recurrent if reach[state].argmax() == state]


def _block(drift: Array, rows: Array, columns: Array) -> Array:
    return drift[..., rows[:, None], columns]


def stationary(drift: Array, members: Array) -> Array:
    """The stationary distribution that lives on one closed class."""
    inside = _block(drift, members, members)
    system = np.swapaxes(inside, -1, -2) / max(np.abs(inside).max(), TINY)
    system[..., -1, :] = 1  # one balance equation is redundant, and gives way to the sum of 1
    shares = np.zeros(drift.shape[:-1], drift.dtype)
    shares[..., members] = np.linalg.inv(system)[..., -1]
    return shares


def sojourn(drift: Array, links: Array) -> Array:
    """The mean length of one stay in each state; infinite for an absorbing one."""
    leaves = links.any(axis=1)
    times = np.full(drift.shape[:-1], np.inf, drift.dtype)
    times[..., leaves] = -1 / np.diagonal(drift, axis1=-2, axis2=-1)[..., leaves]
    return times


def passage(drift: Array, links: Array, targets: Array) -> Array:
    """The mean time from each state to first being in `targets`; infinite if that may never happen."""
    inside = np.isin(np.arange(len(links)), targets)
    reach = reachable(links & ~inside[:, None])
    hopeless = ~reach[:, inside].any(axis=1)
    sure = np.flatnonzero(~reach[:, hopeless].any(axis=1) & ~inside)
    times = np.full(drift.shape[:-1], np.inf, drift.dtype)
    times[..., inside] = 0
    times[..., sure] = np.linalg.inv(-_block(drift, sure, sure)).sum(axis=-1)
    return times


def absorption(drift: Array, links: Array, absorbing: Array) -> Array:
    """(S, absorbing): the chance of ending in each of the absorbing states."""
    inside = np.isin(np.arange(len(links)), absorbing)
    open_states = np.flatnonzero(reachable(links)[:, inside].any(axis=1) & ~inside)
    chances = np.zeros((*drift.shape[:-1], len(absorbing)), drift.dtype)
    chances[..., absorbing, np.arange(len(absorbing))] = 1
    system = -_block(drift, open_states, open_states)
    chances[..., open_states, :] = np.linalg.solve(system, _block(drift, open_states, absorbing))
    return chances
