"""Check the root estimator, and each logarithm, generator and exponential in it."""

from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp import linalg
from pymarkovnp._types import Array
from r_compat._likelihood import Problem
from r_compat._logm import compare_logarithms
from r_compat._report import OWN, R_WRONG, Ledger, moves, places
from r_compat._session import call, script

_TOLERANCE = 1e-8
_CTMCD = """function(P, method) {
  misses <- vapply(c("Eigen", "Higham08"), function(name) log_residual(try_logm(P, name), P), 0)
  log <- best_logm(P)
  if (all(is.na(misses)) || anyNA(log)) return(NULL)
  estimate <- if (method == "DA") ctmcd::gmDA else ctmcd::gmQO
  Q <- tryCatch(estimate(P, 1, names(which.min(misses))), error = function(e) P * NaN)
  list(generator = Q, residual = min(misses, na.rm = TRUE), log = log, nearest = regularize(log, "projection"))
}"""


def check_root(
    ledger: Ledger, results: Any, problem: Problem, at: pd.DataFrame, point: Array, where: str, regularization: str
) -> None:
    """Compare the estimate and its diagnostics at one point."""
    ledger.require("expm", "ctmcd")
    diagnostics, entries = results.gap_diagnostics(at), moves(results.states)
    gaps = diagnostics["gap"].to_numpy(float)
    found = call(
        script("kernels", "matrices", "root"),
        pairs=problem.pairs,
        x=problem.x,
        point=point,
        bandwidth=problem.bandwidth,
        kernel=problem.kernel,
        gaps=gaps,
        allowed=problem.allowed,
        method=regularization,
    )
    labels = places(where, (f"gap {gap:g}" for gap in gaps))
    ledger.compare(
        "one-step matrix", places(where, entries), results.transition_matrix(at), found["matrix"], _TOLERANCE, OWN
    )
    ledger.compare("gap has a logarithm", labels, diagnostics["has_logarithm"], found["usable"], 0, OWN)
    ledger.compare("weight of a gap", labels, diagnostics["weight"], found["weight"], _TOLERANCE, OWN)
    complete = np.flatnonzero(~np.isnan(found["matrices"]).any(axis=(1, 2)))
    if len(complete):
        compare_logarithms(ledger, found["matrices"][complete], [labels[k] for k in complete])
    for k in np.flatnonzero(found["usable"]):
        cells, root = places(labels[k], entries), linalg.expm(found["generators"][k])
        ledger.compare("adjustment", labels[k], diagnostics["adjustment"][k], found["adjustment"][k], _TOLERANCE, OWN)
        ledger.compare("exponential", cells, root, found["roots"][k], 1e-12, "expm::expm")
        for method in ("diagonal", "projection")[: 1 + (regularization == "projection")]:
            _compare_generator(ledger, found["matrices"][k], method, cells)
    ledger.note("The R script takes each logarithm from expm::logm, by the method with the least residual.")
    if regularization == "weighted":
        ledger.note("ctmcd's WA is not the paper's weighted adjustment, so ctmcd checks the diagonal one instead.")


def _compare_generator(ledger: Ledger, matrix: Array, ours: str, where: list[str]) -> None:
    """Compare a transition matrix's regularised logarithm with that of ctmcd."""
    theirs = {"diagonal": "DA", "projection": "QO"}[ours]
    log = linalg.logm(matrix)
    found = call(script("matrices") + _CTMCD, P=matrix, method=theirs)
    if found is None or np.isnan(log).any():
        ledger.skip("generator by ctmcd", "One side has no logarithm to regularise.")
        return
    generator, excuse = linalg.regularize(log, ours), None
    nearest = np.allclose(generator, found["nearest"], rtol=0, atol=_TOLERANCE)
    mine, other = (np.linalg.norm(each - found["log"]) for each in (generator, found["generator"]))
    if found["residual"] > _TOLERANCE / 10 and np.allclose(log, found["log"], rtol=0, atol=1e-10):
        excuse = R_WRONG, f"ctmcd starts from a logarithm with residual {found['residual']:.1e}."
    elif (miss := np.abs(found["generator"].sum(axis=1)).max()) > _TOLERANCE > np.abs(generator.sum(axis=1)).max():
        excuse = R_WRONG, f"A row of ctmcd's generator sums to {miss:.2g} in size, not to 0."
    elif theirs == "QO" and nearest and mine < other:
        excuse = (
            R_WRONG,
            f"The nearest generator is sought: ours is {mine:.3g} from the logarithm, and R's {other:.3g}.",
        )
    ledger.compare(
        f"generator ({ours})", where, generator, found["generator"], _TOLERANCE, f"ctmcd::gm{theirs}", excuse
    )
