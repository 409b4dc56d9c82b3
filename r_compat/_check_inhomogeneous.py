"""Check an `InhomogeneousMarkov` fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._types import Array, At
from r_compat._likelihood import SEARCHED, Problem, maximize
from r_compat._report import OWN, Ledger, describe, moves, places
from r_compat._session import call, script

_MOST_DUAL = 4_000_000  # pairs of observations times pairs of states
_STEPS = 40
_PRODUCT = """function(steps, length) Reduce(`%*%`, lapply(seq_len(dim(steps)[1]), function(k)
  if (is.null(length)) slice(steps, k) else expm::expm(slice(steps, k) * length)))"""


@dataclass(frozen=True)
class _Stratum:
    """One stratum of a fit. All reading of the results' private attributes is here."""

    data: Any
    fit: Any
    index: int

    @property
    def at(self) -> dict[str, Any] | None:
        """The stratum as the public methods take it."""
        return self.data.strata.iloc[[self.index]].to_dict("records")[0] if self.data.strata.shape[1] else None

    @property
    def record(self) -> dict[str, Any]:
        """The observations or spells, with states and subjects counted from 1."""
        sample = self.fit.samples[self.index]
        return {"subject": sample.subject + 1, "time": sample.time, "end": sample.end, "state": sample.state + 1}

    @property
    def smoothers(self) -> list[dict[str, Any]]:
        """The settings of the state probabilities, and of the dual-state ones."""
        return [
            {name: getattr(smoother, name) for name in ("bandwidth", "span", "ridge", "link", "taper")}
            | {"kernel": smoother.kernel.name, "size": len(self.data.states)}
            for smoother in (self.fit.smoother, self.fit.dual_smoother)
        ]

    def likelihood(self) -> tuple[Problem, Array, Array] | None:
        """The pairs; three times in the middle of cells on which the rates are constant; and the knots of the fit."""
        if self.fit.chain.n_moves == 0 or len(self.fit.pairs[self.index]) == 0:
            return None
        intensity = self.fit.intensity(self.index, self.fit.pair_bandwidth)
        problem = Problem.read(intensity.likelihood)
        times = intensity.mesh.middles(np.quantile(problem.x, [0.25, 0.5, 0.75], method="lower"))
        return problem, np.unique(times), intensity.mesh.knots

    def labels(self, times: Array) -> tuple[list[Any], Array]:
        """Times as the user writes them, and the exact places of those on the axis."""
        labels = list(self.data.labels(times))
        return labels, self.data.place(labels)

    def name(self, time: Any) -> list[str]:
        """A time in this stratum, in words."""
        return describe(pd.DataFrame([{self.data.time_name: time} | (self.at or {})]))


def check_inhomogeneous(ledger: Ledger, results: Any, at: At) -> None:
    """Compare state probabilities, the dual-state estimate and the local likelihood in each stratum."""
    data, fit = results._data, results._fit
    ledger.require("expm")
    points = data.read_at(at, data.grid(0, fit.smoother.span, 9))
    for index in np.unique(points.stratum[points.stratum >= 0]).tolist():
        stratum, rows = _Stratum(data, fit, index), points.stratum == index
        _check_states(ledger, results, stratum, points.frame[rows], points.numeric[rows, 0])
        if (likelihood := stratum.likelihood()) is None:
            ledger.skip("transition probabilities", "There are no moves to estimate.")
        else:
            _check_rates(ledger, results, stratum, *likelihood)
    ledger.skip("the choice of bandwidths", "R is given them.")
    ledger.skip("intervals, bands and tests", "No R package has these forms. They are validated by simulation.")


def _check_states(ledger: Ledger, results: Any, stratum: _Stratum, at: pd.DataFrame, times: Array) -> None:
    record, (single, pair) = stratum.record, stratum.smoothers
    labels, ends = stratum.labels(np.quantile(record["time"], [0.25, 0.75], method="lower"))
    spells, linked = record["end"] is not None, single["link"] != "identity"
    states = results.state_probabilities(at)
    found = call(
        script("kernels", "states"),
        record=record,
        times=np.append(times, ends[0]),
        ours=np.vstack([states, results.state_probabilities({stratum.data.time_name: labels[0]} | (stratum.at or {}))]),
        single=single,
        end=None if spells else ends[1],
        pair=pair,
        limit=_MOST_DUAL,
    )
    tolerance, source = (SEARCHED, OWN) if linked else (1e-7, "stats::lm")
    if linked:
        ledger.note("Through a link the sum of squares can have several minima. R keeps the least from four starts.")
    where = places(describe(at), results.states)
    ledger.compare("state probability", where, states, found["states"], tolerance, source)
    if found["dual"] is None:
        reason = "It is not recomputed for spells." if spells else "There are too many pairs of observations for lm."
        ledger.skip("the dual-state estimate", reason)
        return
    ours = results.transition_matrix(*labels, method="dual", at=stratum.at)
    where = places(f"{stratum.name(labels[0])[0]} to {labels[1]}", moves(results.states))
    ledger.compare("dual-state P(s, t)", where, ours, found["dual"], 10 * tolerance, source)


def _estimate(results: Any, stratum: _Stratum, time: float) -> Array:
    """The generator at a time, or the matrix of the step that has its middle there."""
    if results.clock == "continuous":
        return results.generator(stratum.labels(np.array([time]))[0][0], at=stratum.at).to_numpy()
    return results.transition_matrix(*stratum.labels(time + np.array([-0.5, 0.5]))[0], at=stratum.at).to_numpy()


def _refit(ledger: Ledger, problem: Problem, time: float, knots: Array, ours: Array) -> Array | None:
    """R's maxima at the knots on either side of a time, with their rates or odds interpolated."""
    size, start = len(ours), ours
    if len(problem.allowed) > size:  # a spell's move goes to an absorbing copy of its target
        own = np.diag(np.diag(ours))
        start = np.block([[own, ours - own], [np.zeros((size, 2 * size))]])
    shares = np.maximum(1 - np.abs(np.interp(time, knots, np.arange(len(knots))) - np.arange(len(knots))), 0)
    total = np.zeros((size, size))
    for knot in np.flatnonzero(shares > 1e-9):
        if (found := maximize(ledger, "the local likelihood", problem, knots[[knot]], start)) is None:
            return None
        matrix = found["matrix"][:size].reshape(size, -1, size).sum(axis=1)
        total += shares[knot] * (matrix if problem.continuous else matrix / np.maximum(np.diag(matrix), 1e-12)[:, None])
    return total if problem.continuous else total / total.sum(axis=1, keepdims=True)


def _check_rates(ledger: Ledger, results: Any, stratum: _Stratum, problem: Problem, times: Array, knots: Array) -> None:
    continuous, first = problem.continuous, stratum.record["time"].min()
    quantity = "generator" if continuous else "one-step matrix"
    steps = times if continuous else first + np.floor(times - first) + 0.5
    for time, step in zip(times, steps, strict=True):
        ours = _estimate(results, stratum, step)
        if (theirs := _refit(ledger, problem, time, knots, ours)) is not None:
            where = places(stratum.name(stratum.labels(np.array([step]))[0][0]), moves(results.states))
            ledger.compare(quantity, where, ours, theirs, 5 * SEARCHED * problem.scale(theirs), OWN)
    ledger.note("R maximises the local likelihood at pymarkovnp's knots, between which both are interpolated.")
    _check_product(ledger, results, stratum, problem, steps[0], quantity)


def _check_product(
    ledger: Ledger, results: Any, stratum: _Stratum, problem: Problem, time: float, quantity: str
) -> None:
    continuous = problem.continuous
    gap = float(problem.pairs["gap"].mean())
    length = min(2 * gap, results.pair_bandwidth / 4) / _STEPS if continuous else 1.0
    count = _STEPS if continuous else int(np.clip(2 * gap, 2, _STEPS))
    middles = time + length * np.arange(count)
    labels = stratum.labels(np.array([middles[0] - length / 2, middles[-1] + length / 2]))[0]
    steps = np.stack([_estimate(results, stratum, middle) for middle in middles])
    if np.isnan(steps).any():
        ledger.skip("P(s, t)", "A state has no data over the stretch that was tried.")
        return
    product = call(script("matrices") + _PRODUCT, steps=steps, length=length if continuous else None)
    where = places(f"{stratum.name(labels[0])[0]} to {labels[1]}", moves(results.states))
    ours = results.transition_matrix(*labels, at=stratum.at)
    ledger.compare("P(s, t)", where, ours, product, *((1e-3, "expm::expm") if continuous else (1e-9, OWN)))
    ledger.note(f"For P(s, t), R multiplies up our own {quantity} over a grid of times.")
