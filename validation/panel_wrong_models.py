"""PanelMarkov's comparisons of groups when the model is wrong in the same way for all of them.

A test is measured for its level only where its own null hypothesis survives the fault:

- A move left out of `allowed` leaves a homogeneous Markov chain, so only `gof_test` should reject.
- Frailty and misread states break the Markov property, so `markov_test` should reject too. The paths start in the
  stationary law, and so do not change with time. From any other start, `homogeneity_test` would rightly reject.
- A coin has no effect under any of them.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import null_space

import pymarkovnp as mnp
from pymarkovnp.chain._simulate import run_until
from validation._harness import Rate, Tables, main, rejects, replicate

MOVES = [(0, 1), (1, 0), (1, 2), (2, 1)]
_RATES = [0.15, 0.2, 0.2, 0.15]
_VISITS = 7


@dataclass(frozen=True)
class Fault:
    """How a panel departs from the chain with MOVES, and how its groups and visits are laid out."""

    jump: float = 0.0  # the rate from 0 straight to 2
    frailty: float = 0.0  # the variance of a gamma factor on all of a subject's rates
    misread: float = 0.0  # the chance that a visit records another state
    heads: float = 0.5  # the chance that the coin is 1
    stretch: float = 1.0  # on gaps where the coin is 1, and its root on the later gaps of all
    effect: float = 1.0  # on all rates where the coin is 1

    def draw(self, count: int, rng: np.random.Generator) -> pd.DataFrame:
        """Seven visits of each subject, 0.5 to 1.5 apart before any stretch."""
        generator = np.zeros((3, 3))
        generator[tuple(np.transpose(MOVES))] = _RATES
        generator[0, 2] = self.jump
        generator -= np.diag(generator.sum(axis=1))
        stationary = null_space(generator.T)[:, 0]
        coin = (rng.random(count) < self.heads).astype(int)
        speed = self.effect**coin
        if self.frailty:
            speed = speed * rng.gamma(1 / self.frailty, self.frailty, count)
        gaps = rng.uniform(0.5, 1.5, (count, _VISITS)) * self.stretch ** coin[:, None]
        gaps[:, _VISITS // 2 + 1 :] *= np.sqrt(self.stretch)
        gaps[:, 0] = 0
        state = np.empty((count, _VISITS), int)
        state[:, 0] = rng.choice(3, count, p=stationary / stationary.sum())
        generators, subjects = generator * speed[:, None, None], np.arange(count)
        for visit in range(1, _VISITS):
            state[:, visit] = run_until(generators, subjects, state[:, visit - 1].copy(), gaps[:, visit], rng)[0]
        errors = (rng.random(state.shape) < self.misread) * rng.integers(1, 3, state.shape)
        columns = {"id": subjects[:, None], "t": gaps.cumsum(axis=1), "state": (state + errors) % 3}
        columns["coin"] = coin[:, None]
        return pd.DataFrame({name: np.broadcast_to(values, state.shape).ravel() for name, values in columns.items()})


def _once(fault: Fault, count: int, rng: np.random.Generator) -> dict[tuple[str, str], float]:
    visits = fault.draw(count, rng)
    fit = mnp.PanelMarkov.from_formula("state ~ C(coin)", visits, "id", "t", allowed=MOVES).fit()
    markov = "power" if fault.frailty or fault.misread else "level"
    outcomes = {
        ("gof_test", "power"): rejects(fit.gof_test()),
        ("markov_test", markov): rejects(fit.markov_test()),
        ("homogeneity_test", "level"): rejects(fit.homogeneity_test()),
        ("covariate_test", "level"): rejects(fit.covariate_test()),
    }
    if fault.stretch == 1:  # at different gaps, the best wrong chains of two like groups do differ
        outcomes |= contrast_outcomes(fit)
    return outcomes


def contrast_outcomes(fit: mnp.PanelResults) -> dict[tuple[str, str], float]:
    """Whether the contrast of the coin's sides is significant, and the share of its intervals that hold 0."""
    contrast = fit.contrast({"coin": 0}, {"coin": 1})
    free = contrast.table[contrast.table["lower"] < contrast.table["upper"]]
    return {
        ("contrast test", "level"): rejects(contrast.test),
        ("contrast", "coverage"): float(((free["lower"] <= 0) & (free["upper"] >= 0)).mean()),
    }


DESIGNS = [
    ("a move left out", Fault(jump=0.03), 400, 600),
    ("a move left out, gaps differ by group and period", Fault(jump=0.05, stretch=1.6), 400, 300),
    ("gamma frailty", Fault(frailty=1.0), 400, 300),
    ("gamma frailty", Fault(frailty=1.0), 60, 300),
    ("gamma frailty, a tenth in one group", Fault(frailty=1.0, heads=0.1), 400, 300),
    ("5% of states misread", Fault(misread=0.05), 400, 300),
]


def study(quick: bool) -> Tables:
    """No paper has these designs."""
    return []


def calibration(quick: bool) -> list[Rate]:
    """Each test of the panel model under each fault. Sizes count subjects."""
    rates = []
    for design, fault, count, runs in DESIGNS:
        name = f"panel, wrong model, {design} {count}"
        outcomes = replicate(name, partial(_once, fault, count), runs // 50 if quick else runs)
        rates += [Rate("PanelMarkov", *key, design, count, [one[key] for one in outcomes]) for key in outcomes[0]]
    return rates


if __name__ == "__main__":
    main(study, calibration)
