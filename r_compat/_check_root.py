"""Check the root estimator, and each logarithm, generator and exponential in it."""

from typing import Any

import numpy as np

from pymarkovnp import linalg
from pymarkovnp._door import Array, records
from r_compat._logm import compare_logarithms
from r_compat._report import OWN, R_WRONG, Ledger, describe, moves, places
from r_compat._session import call, script

_TOLERANCE = 1e-8
_EXPONENTIAL_TOLERANCE = 1e-12
_LOGARITHM_TOLERANCE = 1e-10
_CTMCD_NAMES = {"diagonal": "DA", "projection": "QO"}
_CTMCD = """function(P, method) {
  misses <- vapply(c("Eigen", "Higham08"), function(name) log_residual(try_logm(P, name), P), 0)
  log <- best_logm(P)
  if (all(is.na(misses)) || anyNA(log)) return(NULL)
  estimate <- if (method == "DA") ctmcd::gmDA else ctmcd::gmQO
  Q <- tryCatch(estimate(P, 1, names(which.min(misses))), error = function(e) P * NaN)
  list(generator = Q, residual = min(misses, na.rm = TRUE), log = log, nearest = regularize(log, "projection"))
}"""


def check_root(
    ledger: Ledger, results: Any, point: records.PanelPoint, problem: records.LocalProblem, regularization: str
) -> None:
    """Compare the estimate and its diagnostics at one point."""
    ledger.require("expm", "ctmcd")
    where = describe(point.at)[0]
    entries = moves(results.states)
    diagnostics = results.gap_diagnostics(point.at)
    gaps = diagnostics["gap"].to_numpy(float)
    found = call(
        script("kernels", "matrices", "root"),
        pairs=problem.pairs,
        x=problem.x,
        point=point.x,
        bandwidth=problem.bandwidth,
        kernel=problem.kernel,
        gaps=gaps,
        allowed=problem.chain.allowed,
        method=regularization,
    )
    labels = places(where, (f"gap {gap:g}" for gap in gaps))
    ours = results.transition_matrix(point.at)
    ledger.compare("one-step matrix", places(where, entries), ours, found["matrix"], _TOLERANCE, OWN)
    ledger.compare("gap has a logarithm", labels, diagnostics["has_logarithm"], found["usable"], 0, OWN)
    ledger.compare("weight of a gap", labels, diagnostics["weight"], found["weight"], _TOLERANCE, OWN)
    complete = np.flatnonzero(~np.isnan(found["matrices"]).any(axis=(1, 2)))
    if len(complete):
        compare_logarithms(ledger, found["matrices"][complete], [labels[k] for k in complete])
    for k in np.flatnonzero(found["usable"]):
        cells = places(labels[k], entries)
        root = linalg.expm(found["generators"][k])
        ledger.compare("adjustment", labels[k], diagnostics["adjustment"][k], found["adjustment"][k], _TOLERANCE, OWN)
        ledger.compare("exponential", cells, root, found["roots"][k], _EXPONENTIAL_TOLERANCE, "expm::expm")
        _compare_generator(ledger, found["matrices"][k], "diagonal", cells)
        if regularization == "projection":
            _compare_generator(ledger, found["matrices"][k], "projection", cells)
    ledger.note("The R script takes each logarithm from expm::logm, by the method with the least residual.")
    if regularization == "weighted":
        ledger.note("ctmcd's WA is not the paper's weighted adjustment, so ctmcd checks the diagonal one instead.")


def _compare_generator(ledger: Ledger, matrix: Array, method: str, where: list[str]) -> None:
    """Compare a transition matrix's regularised logarithm with that of ctmcd."""
    log = linalg.logm(matrix)
    found = call(script("matrices") + _CTMCD, P=matrix, method=_CTMCD_NAMES[method])
    if found is None or np.isnan(log).any():
        ledger.skip("generator by ctmcd", "One side has no logarithm to regularise.")
        return
    ours = linalg.regularize(log, method)
    fault = _fault_of_ctmcd(found, log, ours, method)
    excuse = None if fault is None else (R_WRONG, fault)
    source = f"ctmcd::gm{_CTMCD_NAMES[method]}"
    ledger.compare(f"generator ({method})", where, ours, found["generator"], _TOLERANCE, source, excuse)


def _fault_of_ctmcd(found: dict[str, Any], log: Array, ours: Array, method: str) -> str | None:
    """The evidence that ctmcd's generator is wrong, if there is any."""
    theirs = found["generator"]
    is_same_log = np.allclose(log, found["log"], rtol=0, atol=_LOGARITHM_TOLERANCE)
    if is_same_log and found["residual"] > _TOLERANCE / 10:
        return f"ctmcd starts from a logarithm with residual {found['residual']:.1e}."
    their_row_sum = np.abs(theirs.sum(axis=1)).max()
    if their_row_sum > _TOLERANCE > np.abs(ours.sum(axis=1)).max():
        return f"A row of ctmcd's generator sums to {their_row_sum:.2g} in size, not to 0."
    our_distance = np.linalg.norm(ours - found["log"])
    their_distance = np.linalg.norm(theirs - found["log"])
    is_nearest = np.allclose(ours, found["nearest"], rtol=0, atol=_TOLERANCE)
    if method == "projection" and is_nearest and our_distance < their_distance:
        return (
            f"The nearest generator is sought: ours is {our_distance:.3g} from the logarithm, "
            f"and R's {their_distance:.3g}."
        )
    return None
