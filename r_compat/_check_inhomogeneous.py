"""Check an `InhomogeneousMarkov` fit."""

from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._door import Array, At, record_of, records
from r_compat._likelihood import SEARCHED, estimate_name, maximize, row_scale
from r_compat._report import OWN, Ledger, describe, moves, places
from r_compat._session import call, script

_MOST_DUAL = 4_000_000  # pairs of observations times pairs of states
_LINEAR_TOLERANCE = 1e-7
_DUAL_SLACK = 10  # a ratio of two estimates has a wider tolerance
_RATE_TOLERANCE = 5 * SEARCHED  # R's maxima at two knots are combined
_MIDPOINT_TOLERANCE = 1e-3  # R holds the rates at each step's middle
_EXACT_TOLERANCE = 1e-9
_LEAST_SHARE = 1e-9  # of a knot that is worth a fit
_LEAST_STAY = 1e-12
_PRODUCT = """function(steps, length) Reduce(`%*%`, lapply(seq_len(dim(steps)[1]), function(k)
  if (is.null(length)) slice(steps, k) else expm::expm(slice(steps, k) * length)))"""


def check_inhomogeneous(ledger: Ledger, results: Any, at: At) -> None:
    """Compare state probabilities, the dual-state estimate and the local likelihood in each stratum."""
    ledger.require("expm")
    for fit in record_of(results, at):
        _check_states(ledger, results, fit)
        if fit.rates is None:
            ledger.skip("transition probabilities", "There are no moves to estimate.")
        else:
            _check_rates(ledger, results, fit, fit.rates)
            _check_product(ledger, results, fit, fit.rates)
    ledger.skip("the choice of bandwidths", "R is given them.")
    ledger.skip_inference()


def _at_time(fit: records.TimeRecord, time: Any) -> dict[str, Any]:
    return {fit.time_name: time} | (fit.stratum or {})


def _entries(results: Any, fit: records.TimeRecord, time: Any, end: Any = None) -> list[str]:
    """Labels for a matrix's entries at a time, or from it to an end."""
    place = describe(pd.DataFrame([_at_time(fit, time)]))[0]
    return places(place if end is None else f"{place} to {end}", moves(results.states))


def _check_states(ledger: Ledger, results: Any, fit: records.TimeRecord) -> None:
    has_spells = fit.sample["end"] is not None
    has_link = fit.single["link"] != "identity"
    states = results.state_probabilities(fit.at)
    at_dual_start = results.state_probabilities(_at_time(fit, fit.dual_labels[0]))
    found = call(
        script("kernels", "states"),
        record=fit.sample,
        times=np.append(fit.times, fit.dual_times[0]),
        ours=np.vstack([states, at_dual_start]),
        single=fit.single,
        end=None if has_spells else fit.dual_times[1],
        pair=fit.pair,
        limit=_MOST_DUAL,
    )
    tolerance = SEARCHED if has_link else _LINEAR_TOLERANCE
    source = OWN if has_link else "stats::lm"
    if has_link:
        ledger.note("Through a link the sum of squares can have several minima. R keeps the least from four starts.")
    where = places(describe(fit.at), results.states)
    ledger.compare("state probability", where, states, found["states"], tolerance, source)
    if found["dual"] is None:
        too_large = "There are too many pairs of observations for lm."
        ledger.skip("the dual-state estimate", "It is not recomputed for spells." if has_spells else too_large)
        return
    ours = results.transition_matrix(*fit.dual_labels, method="dual", at=fit.stratum)
    where = _entries(results, fit, *fit.dual_labels)
    ledger.compare("dual-state P(s, t)", where, ours, found["dual"], _DUAL_SLACK * tolerance, source)


def _estimate(results: Any, fit: records.TimeRecord, moment: records.Moment) -> Array:
    """The generator at a moment, or the matrix of its step."""
    method = results.generator if results.clock == "continuous" else results.transition_matrix
    return method(*moment.labels, at=fit.stratum).to_numpy()


def _refit(ledger: Ledger, rates: records.RatesRecord, time: float, ours: Array) -> Array | None:
    """R's maxima at the knots on either side of a time, with their rates or odds interpolated."""
    chain = rates.problem.chain
    size = len(ours)
    start = ours
    if len(chain.allowed) > size:  # a spell's move goes to an absorbing copy of its target
        staying = np.diag(np.diag(ours))
        start = np.block([[staying, ours - staying], [np.zeros((size, 2 * size))]])
    positions = np.arange(len(rates.knots))
    shares = np.maximum(1 - np.abs(np.interp(time, rates.knots, positions) - positions), 0)
    total = np.zeros((size, size))
    for knot in np.flatnonzero(shares > _LEAST_SHARE):
        found = maximize(ledger, "the local likelihood", rates.problem, rates.knots[[knot]], start)
        if found is None:
            return None
        matrix = found["matrix"][:size].reshape(size, -1, size).sum(axis=1)
        if not chain.continuous:
            matrix /= np.maximum(np.diag(matrix), _LEAST_STAY)[:, None]
        total += shares[knot] * matrix
    return total if chain.continuous else total / total.sum(axis=1, keepdims=True)


def _check_rates(ledger: Ledger, results: Any, fit: records.TimeRecord, rates: records.RatesRecord) -> None:
    for moment in rates.moments:
        ours = _estimate(results, fit, moment)
        if (theirs := _refit(ledger, rates, moment.time, ours)) is not None:
            where = _entries(results, fit, moment.label)
            tolerance = _RATE_TOLERANCE * row_scale(rates.problem, theirs)
            ledger.compare(estimate_name(rates.problem), where, ours, theirs, tolerance, OWN)
    ledger.note("R maximises the local likelihood at pymarkovnp's knots, between which both are interpolated.")


def _check_product(ledger: Ledger, results: Any, fit: records.TimeRecord, rates: records.RatesRecord) -> None:
    steps = np.stack([_estimate(results, fit, moment) for moment in rates.steps])
    if np.isnan(steps).any():
        ledger.skip("P(s, t)", "A state has no data over the stretch that was tried.")
        return
    continuous = rates.problem.chain.continuous
    product = call(script("matrices") + _PRODUCT, steps=steps, length=rates.step_length if continuous else None)
    ours = results.transition_matrix(*rates.ends, at=fit.stratum)
    tolerance = _MIDPOINT_TOLERANCE if continuous else _EXACT_TOLERANCE
    source = "expm::expm" if continuous else OWN
    ledger.compare("P(s, t)", _entries(results, fit, *rates.ends), ours, product, tolerance, source)
    ledger.note(f"For P(s, t), R multiplies up our own {estimate_name(rates.problem)} over a grid of times.")
