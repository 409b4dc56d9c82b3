"""Maximise a chain's local likelihood again in R. The panel and the time-varying model share this."""

from typing import Any

import numpy as np

from pymarkovnp._door import Array, records
from r_compat._errors import RError
from r_compat._report import DISAGREE, OWN, UNCHECKED, Ledger
from r_compat._session import call, script

SEARCHED = 2e-4  # the tolerance for two optimisers' answers, on the scale of a probability
COEFFICIENT_TOLERANCE = 0.02  # of a standard error: a penalised fit stops within about 0.005 of its maximum
DEVIANCE_TOLERANCE = 1e-3
NO_GAIN = 1e-7  # of log-likelihood
STOPPED_ELSEWHERE = "R's optimiser stopped elsewhere, at a likelihood no higher than at our estimate."
_LARGEST = 1_000_000  # distinct pairs times the square of the number of states or, with slopes, its cube
_FEWEST_MOVES = 0.1  # in a typical gap: a state that is left more seldom is judged as if it were left this often


def row_scale(problem: records.LocalProblem, matrix: Array) -> Array | float:
    """What a probability of 1 corresponds to in each row: its total rate, or more if it is seldom left."""
    if not problem.chain.continuous:
        return 1.0
    total_rate = np.nansum(np.abs(matrix), axis=1, keepdims=True) / 2
    return np.maximum(total_rate, _FEWEST_MOVES / problem.pairs["gap"].mean())


def estimate_name(problem: records.LocalProblem) -> str:
    """What the likelihood estimates on this clock."""
    return "generator" if problem.chain.continuous else "one-step matrix"


def maximize(
    ledger: Ledger, quantity: str, problem: records.LocalProblem, point: Array, ours: Array, essential: bool = True
) -> dict[str, Any] | None:
    """R's maximum at a point, started near `ours`. None, and a line in the report, if R cannot find it."""
    ledger.note("R's optimisers start with each rate or probability up to 20% away from our estimate.")
    if not np.array_equal(problem.x, problem.binned):
        ledger.note("For the local slopes, R is given the covariates in the narrow bins that pymarkovnp puts them in.")
    try:
        found = call(script("kernels", "likelihood"), **vars(problem), point=point, ours=ours, limit=_LARGEST)
    except RError as error:
        ledger.skip(quantity, str(error), essential)
        return None
    if found is None:
        reason = "There are too many states and distinct pairs for the R script to maximise over."
        ledger.skip(quantity, reason, essential)
    return found


def _excuse(found: dict[str, Any], ours: Array) -> tuple[str, str]:
    """A difference shows nothing if ours is a valid matrix that is, by R's own likelihood, as good as R's."""
    known = ~np.isnan(ours)
    is_valid = np.allclose(found["rebuilt"][known], ours[known], rtol=1e-7, atol=1e-12)
    if is_valid and found["gain"] < NO_GAIN:
        return UNCHECKED, STOPPED_ELSEWHERE
    return DISAGREE, f"R's maximum of the log-likelihood exceeds its value at our estimate by {found['gain']:.2g}."


def compare_maximum(
    ledger: Ledger, where: list[str], problem: records.LocalProblem, point: Array, ours: Array, essential: bool
) -> float:
    """Compare a generator or one-step matrix with R's maximum. Return R's log-likelihood at our estimate."""
    quantity = estimate_name(problem)
    found = maximize(ledger, quantity, problem, point, ours, essential)
    if found is None:
        return np.nan
    tolerance = SEARCHED * row_scale(problem, found["matrix"])
    ledger.compare(quantity, where, ours, found["matrix"], tolerance, OWN, _excuse(found, ours))
    return float(found["llf"])
