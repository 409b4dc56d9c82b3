"""Check a `PanelMarkov` fit."""

from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp import DataError
from pymarkovnp._door import Array, At, progress, record_of, records
from r_compat._check_root import check_root
from r_compat._derived import check_derived, horizon_for
from r_compat._errors import RError
from r_compat._likelihood import (
    DEVIANCE_TOLERANCE,
    NO_GAIN,
    SEARCHED,
    STOPPED_ELSEWHERE,
    compare_maximum,
    row_scale,
)
from r_compat._report import OWN, UNCHECKED, Ledger, describe, moves, places
from r_compat._session import call, script

_MOST_MOVES = 20  # for msm's optimiser
_COUNTED_TOLERANCE = 1e-10
_ROW_SUM_TOLERANCE = 1e-9
_ONE_STEP = """function(pairs, size) {
  states <- as.character(seq_len(size))
  visits <- cbind(states[pairs$origin], states[pairs$destination])
  counts <- markovchain::createSequenceMatrix(visits, toRowProbs = TRUE, possibleStates = states)[states, states]
  counts / rowSums(counts)
}"""


def check_panel(ledger: Ledger, results: Any, at: At) -> None:
    """Refit at each point, and compare what follows from the estimate there."""
    panel: records.PanelRecord = record_of(results, at)
    ledger.require("expm", "msm", "markovchain", *["ctmcd"] * (results.method == "root"))
    likelihoods: dict[str, dict[int, float]] = {}  # by source and stratum
    for point in progress(panel.points, "Checking against R"):
        for source, llf in _check_point(ledger, results, point, panel.regularization).items():
            likelihoods.setdefault(source, {})[point.stratum] = llf
    _check_llf(ledger, results, panel, likelihoods)
    if panel.is_stream:
        ledger.skip("the stream's sums", "A stream keeps no rows, so R starts from its kernel-weighted counts.")
    if results.bandwidth:
        ledger.skip("the choice of bandwidth and degree", "R is given them.")
    ledger.skip_inference()


def _check_point(ledger: Ledger, results: Any, point: records.PanelPoint, regularization: str) -> dict[str, float]:
    """Return the stratum's log-likelihood by each source that gives it."""
    problem = point.problem
    quantity = f"the estimate at {describe(point.at)[0]}"
    if problem is None or problem.pairs.empty:
        ledger.skip(quantity, "There are no transitions there.")
        return {}
    estimate = results.generator if problem.chain.continuous else results.transition_matrix
    ours = estimate(point.at).to_numpy()
    likelihoods = {}
    if results.method == "root":
        check_root(ledger, results, point, problem, regularization)
    elif np.isnan(ours).all():
        ledger.skip(quantity, "The fit has no estimate there.")
    else:
        likelihoods = _check_likelihood(ledger, results, point, problem, ours)
    if not np.isnan(ours).any():
        check_derived(ledger, results, point.at, ours, problem.pairs["gap"].median(), regularization)
    return likelihoods


def _check_llf(
    ledger: Ledger, results: Any, panel: records.PanelRecord, likelihoods: dict[str, dict[int, float]]
) -> None:
    totals = {source: sum(parts.values()) for source, parts in likelihoods.items() if len(parts) == panel.n_strata}
    has_kernel = np.isfinite(list(results.bandwidth.values())).any()
    try:
        llf = results.llf if totals and not has_kernel else None
    except DataError:  # a stream that left out some strata
        llf = None
    if llf is None:
        ledger.skip("llf", "It is checked for likelihood fits without a kernel, at points in every stratum.")
        return
    tolerance = DEVIANCE_TOLERANCE * panel.mean_weight
    for source, total in totals.items():
        ledger.compare("−2 log L", "", -2 * llf, -2 * total * panel.mean_weight, tolerance, source)
    ledger.note("R evaluates the log-likelihood at our estimates.")


def _check_likelihood(
    ledger: Ledger, results: Any, point: records.PanelPoint, problem: records.LocalProblem, ours: Array
) -> dict[str, float]:
    where = places(describe(point.at), moves(results.states))
    pairs = problem.pairs
    continuous = problem.chain.continuous
    is_unweighted = not np.isfinite(problem.bandwidth).any() and (pairs["weight"] == 1).all()
    has_slopes = problem.degree == 1 and len(point.x) > 0
    rows_before = len(ledger.rows)
    likelihoods = {}
    if is_unweighted and continuous and not np.isnan(ours).any():
        try:
            likelihoods["msm::msm"] = _check_msm(ledger, results, point, problem, ours)
        except RError as error:
            ledger.skip("the fit by msm", str(error))
    if is_unweighted and not continuous and not has_slopes and (pairs["gap"] == 1).all():
        counted = call(_ONE_STEP, pairs=pairs, size=len(ours))
        can_leave = problem.chain.allowed.any(axis=1)
        cells = np.array(where)[can_leave.repeat(len(ours))].tolist()
        ledger.compare("one-step matrix", cells, ours[can_leave], counted[can_leave], _COUNTED_TOLERANCE, "markovchain")
    # Where msm or markovchain has made the estimate again, the check stands without our own script.
    essential = all(row["verdict"] == UNCHECKED for row in ledger.rows[rows_before:])
    return likelihoods | {OWN: compare_maximum(ledger, where, problem, point.x, ours, essential)}


def _check_msm(
    ledger: Ledger, results: Any, point: records.PanelPoint, problem: records.LocalProblem, ours: Array
) -> float:
    """Compare with msm's maximum, where that is quick. Return its log-likelihood at our estimates."""
    n_terms = len(point.x) * problem.degree
    search = n_terms == 0 and np.count_nonzero(ours > 0) <= _MOST_MOVES
    horizon = horizon_for(problem.pairs["gap"].median(), continuous=True)
    found = call(
        script("msm"),
        pairs=problem.pairs,
        offsets=(problem.x - point.x)[:, :n_terms],
        ours=ours,
        slopes=_log_slopes(results, point.levels) if n_terms else [],
        exact=problem.chain.exact,
        horizon=horizon,
        search=search,
    )
    llf = -found["deviance"] / 2
    if not search:
        ledger.note(
            "msm is slow with covariates or many moves, so it only evaluates its likelihood; our own script maximises."
        )
        return llf
    if "failure" in found:
        ledger.skip("msm's own maximum", f"R says: {found['failure']}")
        return llf
    where = places(describe(point.at), moves(results.states))
    scale = row_scale(problem, found["generator"])
    is_valid = np.abs(ours.sum(axis=1, keepdims=True) / scale).max() < _ROW_SUM_TOLERANCE
    is_as_good = -found["least"] / 2 < llf + NO_GAIN
    differs = (np.abs(ours - found["generator"]) > SEARCHED * scale).any()
    excuse = (UNCHECKED, STOPPED_ELSEWHERE) if is_valid and is_as_good and differs else None
    ledger.compare("generator", where, ours, found["generator"], SEARCHED * scale, "msm::msm", excuse)
    later = results.transition_matrix(point.at, horizon)
    ledger.compare(f"P({horizon:.4g})", where, later, found["matrix"], 2 * SEARCHED, "msm::msm", excuse)
    return llf


def _log_slopes(results: Any, levels: dict[str, Any]) -> list[Array]:
    """For each numeric term of a log-linear fit, the matrix of its effects on the log rates in one stratum."""
    states = pd.Index(results.states)
    ratios = results.rate_ratios()
    for name, level in levels.items():
        ratios = ratios[ratios[name] == level]
    slopes = []
    for term in results.bandwidth:
        rows = ratios[ratios["term"] == term]
        entries = states.get_indexer(rows["from_state"]), states.get_indexer(rows["to_state"])
        slope = np.zeros((len(states), len(states)))
        slope[entries] = np.log(rows["estimate"].fillna(1))
        slopes.append(slope)
    return slopes
