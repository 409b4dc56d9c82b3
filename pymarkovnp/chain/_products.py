"""Products of transition matrices over legs of time, with the time spent in each state, and derivatives of both.

A "dual" has shape (n, 1 + D, S, S): n matrices, each followed by its derivatives in D parameters.
"""

from dataclasses import dataclass

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.chain._passage import transient_states

_SHORT = 0.125  # expected jumps in a stretch whose exponential is taken by its series
_SERIES_TERMS = 8  # which leave a relative error of 2e-11


def _times(first: Array, second: Array) -> Array:
    """The product of two duals in the same parameters."""
    product = _each_times(first, second[:, 0])
    product[:, 1:] += first[:, :1] @ second[:, 1:]
    return product


def _each_times(dual: Array, matrix: Array) -> Array:
    """A dual times (n, S, S) constants, as one tall product for each of the n."""
    return (dual.reshape(len(dual), -1, dual.shape[-1]) @ matrix).reshape(dual.shape)


def _identity(count: int, n_parameters: int, size: int) -> Array:
    dual = np.zeros((count, 1 + n_parameters, size, size))
    dual[:, 0] = np.eye(size)
    return dual


@dataclass(frozen=True, eq=False)
class Stretch:
    """What a stretch of time does to n chains."""

    ahead: Array  # dual: the chance of each state at the end, from each at the start; discounted if time is
    time: Array | None = None  # dual: the expected time in each state

    @classmethod
    def empty(cls, count: int, n_parameters: int, size: int, timed: bool) -> "Stretch":
        """A stretch of no length."""
        ahead = _identity(count, n_parameters, size)
        return cls(ahead, np.zeros_like(ahead) if timed else None)

    def take(self, rows: Array | slice) -> "Stretch":
        """Some of the chains."""
        return Stretch(self.ahead[rows], None if self.time is None else self.time[rows])

    def put(self, rows: Array, other: "Stretch") -> None:
        """Overwrite some of the chains."""
        self.ahead[rows] = other.ahead
        if self.time is not None:
            self.time[rows] = other.time

    def then(self, leg: "Stretch", loadings: Array | None = None) -> "Stretch":
        """This stretch followed by `leg`, which has the same parameters unless there are `loadings`.

        With them, the leg's parameters are its own θ, and this stretch's are slots (move, column). The loadings,
        of shape (n, moves or 1, columns), are the derivatives of θ in those slots.
        """

        def follow(dual: Array) -> Array:
            if loadings is None:
                return _times(self.ahead, dual)
            product = _each_times(self.ahead, dual[:, 0])
            by_move = self.ahead[:, :1] @ dual[:, 1:]
            product[:, 1:] += (loadings[..., None, None] * by_move[:, :, None]).reshape(product[:, 1:].shape)
            return product

        if self.time is None or leg.time is None:
            return Stretch(follow(leg.ahead))
        return Stretch(follow(leg.ahead), self.time + follow(leg.time))

    def repeated(self, count: Array) -> "Stretch":
        """Each chain's stretch a whole number of times, by squaring."""
        total = Stretch.empty(len(count), self.ahead.shape[1] - 1, self.ahead.shape[-1], self.time is not None)
        if (once := np.flatnonzero(count % 2 == 1)).size:
            total.put(once, self.take(once))
        if (more := np.flatnonzero(count >= 2)).size:
            half = self.take(more)
            total.put(more, total.take(more).then(half.then(half).repeated(count[more] // 2)))
        return total


def _drift(chain: Chain, theta: Array, derivatives: bool) -> Array:
    drift = chain.drift(chain.entries(theta))[:, None]
    return np.concatenate([drift, chain.drift_derivatives(theta)], axis=1) if derivatives else drift


def transition_legs(chain: Chain, theta: Array, length: Array, derivatives: bool = True) -> Stretch:
    """Legs of constant (n, moves) parameters, without their times. A part of a discrete step is interpolated."""

    def over(gap: Array) -> Array:
        value, slope = chain.transition(theta, gap)
        return np.concatenate([value[:, None], np.moveaxis(slope, 3, 1)], axis=1) if derivatives else value[:, None]

    part = np.zeros(len(length)) if chain.continuous else length % 1
    ahead = over(length - part)
    if part.any():
        ahead = ahead + part[:, None, None, None] * (over(length - part + 1) - ahead)
    return Stretch(ahead)


def timed_legs(chain: Chain, theta: Array, length: Array, discount: float, derivatives: bool = True) -> Stretch:
    """Legs of constant (n, moves) parameters, in which time u counts as exp(−discount × u).

    On the discrete clock, a step is spent in the state that it starts in, and a part of a step is interpolated.
    """
    drift = _drift(chain, theta, derivatives)
    identity = _identity(len(theta), drift.shape[1] - 1, chain.n_states)
    if not chain.continuous:
        step = np.exp(-discount) * (identity + drift)
        whole = Stretch(step, identity).repeated(np.floor(length))
        part = (length % 1)[:, None, None, None]
        return whole.then(Stretch(identity + part * (step - identity), part * identity)) if part.any() else whole
    drift -= discount * identity
    pace = np.abs(drift[:, 0]).max(axis=(1, 2))
    count = 2 ** np.ceil(np.log2(np.maximum(pace * length / _SHORT, 1)))
    short = (length / count)[:, None, None, None]
    exponent = drift * short
    series = identity  # of (exp(A) − I) / A, by Horner's rule
    for order in range(_SERIES_TERMS, 1, -1):
        series = identity + _times(series, exponent) / order
    return Stretch(identity + _times(series, exponent), short * series).repeated(count)


def endless_leg(chain: Chain, theta: Array, links: Array, discount: float, derivatives: bool = True) -> Stretch:
    """All the time to come, at constant (n, moves) parameters whose moves of positive size are `links`.

    Without a discount, `ahead` holds the chance of each state by which the transient states are left for good.
    The time in the other states has no end, and is given as 0.
    """
    drift = _drift(chain, theta, derivatives)
    identity = _identity(len(theta), drift.shape[1] - 1, chain.n_states)
    passing = transient_states(links) if discount == 0 else np.ones(chain.n_states, dtype=bool)
    if chain.continuous:
        system = discount * identity - drift
    else:
        system = -np.expm1(-discount) * identity - np.exp(-discount) * drift
    inside = np.outer(passing, passing)
    system = np.where(inside, system, identity)
    inverse = np.linalg.inv(system[:, :1]) * inside
    time = np.concatenate([inverse, -inverse @ system[:, 1:] @ inverse], axis=1)
    return Stretch((identity + _times(time, drift)) * ~passing, time)
