"""Cut the long gaps of records with dated entries into legs, so that each leg counts at its own time.

A pair counts at one time, soon after its start. But a death is often dated years after the last
visit, and would then raise the rates of the wrong years. The state at each cut is unknown. It is
shared out by its chances given both ends of the gap, under one homogeneous chain. With one living
state there is nothing to share, and the cut is exact.
"""

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.estimate._pairs import Pairs
from pymarkovnp.models.inhomogeneous._pairs import homogeneous_fit
from pymarkovnp.models.inhomogeneous._sample import as_shares, runs

_LONG = 2.0  # usual gaps. Shared-out states pass for data, so ordinary gaps stay whole
_MOST_LEGS = 16
_SLIVER = 0.01  # of a leg; so short a remainder joins the leg before
_NEGLIGIBLE = 1e-4  # the chance of a pair of states at the ends of a leg


def _matrices(chain: Chain, theta: Array, gap: Array) -> Array:
    """(gaps, S, S) transition matrices of one chain."""
    size = chain.n_states
    origin = np.tile(np.arange(size), len(gap))
    rows = chain.rows(theta[None], np.zeros_like(origin), origin, np.repeat(gap, size))[0]
    return rows.reshape(len(gap), size, size)


def _leg_chances(chain: Chain, theta: Array, pairs: Pairs, before: Array, length: Array, last: Array) -> Array:
    """(legs, S, S): the chances of the states at both ends of a leg, which starts `before` into its pair's gap."""
    legs = np.arange(len(pairs))
    seen = np.eye(chain.n_states)[pairs.destination]
    dated = chain.exact[pairs.destination]
    closing = np.where(dated[:, None], chain.matrix(theta).T[pairs.destination], seen)
    after = np.maximum(pairs.gap - before - length, 0)
    forward = _matrices(chain, theta, before)[legs, pairs.origin]
    backward = np.einsum("nij,nj->ni", _matrices(chain, theta, after), closing)
    joint = forward[:, :, None] * _matrices(chain, theta, length) * backward[:, None, :]
    joint[last] = joint[last].sum(axis=2, keepdims=True) * seen[last, None, :]
    return as_shares(joint, axis=(1, 2))


def cut_long_gaps(chain: Chain, pairs: Pairs, start: Array) -> Pairs:
    """The pairs, with each long one replaced by weighted legs. `start` is the time at which each pair starts."""
    usual = 2 * (pairs.covariates[:, 0] - start)
    is_long = (pairs.gap > _LONG * usual) & np.isin(pairs.origin, chain.source)
    if not is_long.any():
        return pairs
    step = np.maximum(usual, pairs.gap / _MOST_LEGS)
    count = np.where(is_long, np.ceil(pairs.gap / step - _SLIVER), 0).astype(np.intp)
    owner, position = runs(0, count)
    last = position == count[owner] - 1
    before = position * step[owner]
    length = np.where(last, pairs.gap[owner] - before, step[owner])
    theta = homogeneous_fit(chain, pairs)
    chances = _leg_chances(chain, theta, pairs.take(owner), before, length, last)
    leg, origin, destination = np.nonzero(chances > _NEGLIGIBLE)
    middle = start[owner] + before + step[owner] / 2

    whole = np.flatnonzero(~is_long)
    order = np.argsort(np.concatenate([whole, owner[leg]]), kind="stable")
    return Pairs(
        np.concatenate([pairs.origin[whole], origin]),
        np.concatenate([pairs.destination[whole], destination]),
        np.concatenate([pairs.gap[whole], length[leg]]),
        np.concatenate([pairs.covariates[whole], middle[leg, None]]),
        np.concatenate([pairs.subject[whole], pairs.subject[owner[leg]]]),
        np.concatenate([pairs.weight[whole], chances[leg, origin, destination]]),
    ).take(order)
