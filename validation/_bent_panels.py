"""Panels in which one move's rate follows a known curve of a covariate ``z``, in right and wrong models."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import expm

import pymarkovnp as mnp
from pymarkovnp._types import Array
from pymarkovnp.chain._simulate import run_until

TWO_STATES = np.array([[0, 0.2], [0.3, 0]])
FOUR_STATES = np.array([[0, 0.2, 0, 0.03], [0.2, 0, 0.3, 0.05], [0, 0.12, 0, 0.25], [0, 0, 0, 0]])
THREE_STATES = np.array([[0, 0.2, 0.04], [0.2, 0, 0.2], [0, 0.15, 0]])
_PAIRS = 4  # of visits, for each subject


def bump(z: Array) -> Array:
    """The rate more than triples over about an eighth of the range."""
    return 1.2 * np.exp(-(((z - 0.4) / 0.08) ** 2))


def dip(z: Array) -> Array:
    """The rate falls to a fifth, from a rising trend."""
    return 0.8 * z - 1.6 * np.exp(-(((z - 0.7) / 0.1) ** 2))


def threshold(z: Array) -> Array:
    """The rate triples within about a tenth of the range, and stays there."""
    return 0.55 * np.tanh((z - 0.6) / 0.04)


def waves(z: Array) -> Array:
    """Two and a half periods."""
    return 0.5 * np.sin(5 * np.pi * z)


def hinge(z: Array) -> Array:
    """Flat, and then steep."""
    return 5 * np.maximum(z - 0.7, 0)


def line(z: Array) -> Array:
    """A log-linear effect."""
    return z - 0.5


@dataclass(frozen=True, eq=False)
class BentPanel:
    """Subjects who start in either of the first two states. The first move's log rate is raised by `curve`."""

    curve: Callable[[Array], Array]
    rates: Array
    normal: bool = False  # z is normal around ½ with a deviation of ¼, and not uniform on [0, 1]
    jitter: float = 0.0  # gaps are uniform within this of 1
    frailty: float = 0.0  # all of a subject's rates are multiplied by exp(±frailty)
    errors: float = 0.0  # the chance that either of two states is recorded as the other
    left_out: tuple[int, int] | None = None  # a move that happens, but that the model does not allow

    def _generators(self, z: Array, speed: Array | float = 1.0) -> Array:
        rates = np.tile(self.rates, (len(z), 1, 1))
        rates[:, 0, 1] *= np.exp(self.curve(z))
        rates *= np.reshape(speed, (-1, 1, 1))
        return rates - rates.sum(axis=2, keepdims=True) * np.eye(len(self.rates))

    def draw(self, count: int, rng: np.random.Generator) -> pd.DataFrame:
        """The visits of this many subjects."""
        z = rng.normal(0.5, 0.25, count) if self.normal else rng.random(count)
        generators = self._generators(z, np.exp(self.frailty * rng.choice([-1, 1], count)))
        gaps = 1 + self.jitter * rng.uniform(-1, 1, (_PAIRS, count))
        states = [rng.integers(2, size=count)]
        for gap in gaps:
            states.append(run_until(generators, np.arange(count), states[-1], gap, rng)[0])
        state = np.ravel(states)
        state = np.where(rng.random(len(state)) < self.errors, 1 - state, state)
        time = np.vstack([np.zeros(count), gaps.cumsum(axis=0)]).ravel()
        subject = np.tile(np.arange(count), _PAIRS + 1)
        return pd.DataFrame({"id": subject, "t": time, "state": state, "z": z[subject]})

    def model(self, data: pd.DataFrame, terms: str = "z", **options: Any) -> Any:
        """The model that allows the moves of `rates`, but for the one left out."""
        moves = [(a, b) for a, b in np.argwhere(self.rates > 0).tolist() if (a, b) != self.left_out]
        formula = f"state ~ {terms}"
        return mnp.PanelMarkov.from_formula(formula, data, "id", "t", allowed=moves, clock="continuous", **options)

    def _expected_pairs(self, z: float) -> Array:
        """(S, S): in proportion to how often each recorded state follows each, a unit of time later."""
        size = len(self.rates)
        pairs = np.zeros((size, size))
        for step in expm(self._generators(np.array([z, z]), np.exp([-self.frailty, self.frailty]))):
            occupancy = 1.0 * (np.arange(size) < 2)
            for _ in range(_PAIRS):
                pairs += occupancy[:, None] * step
                occupancy = occupancy @ step
        if not self.errors:
            return pairs
        recorded = np.where(np.eye(2, dtype=bool), 1 - self.errors, self.errors)
        return recorded.T @ pairs @ recorded

    def truth(self, z: Array) -> Array:
        """The chance of being in the second state, a unit of time after being in the first.

        If the model is wrong, this is what it gives on endless data at each z. That needs gaps with no jitter.
        """
        if not (self.frailty or self.errors or self.left_out):
            return expm(self._generators(z))[:, 0, 1]
        chances = []
        for pairs in map(self._expected_pairs, z):
            kinds = np.argwhere(pairs > 0)
            data = pd.DataFrame({"id": np.arange(kinds.size) // 2, "t": np.arange(kinds.size) % 2})
            data = data.assign(state=kinds.ravel(), share=np.repeat(pairs[pairs > 0], 2))
            chances.append(self.model(data, "1", weights="share").fit().transition_matrix().loc[0, 1])
        return np.array(chances)


def first_move(frame: pd.DataFrame) -> pd.DataFrame:
    """The rows of a result that belong to the move with the curve."""
    return frame[(frame["from_state"] == 0) & (frame["to_state"] == 1)]
