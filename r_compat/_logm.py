"""R's matrix logarithm, and ours judged beside it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymarkovnp import DataError, NoLogarithmWarning, linalg
from pymarkovnp._door import Array, check_choice, collect_warnings, like, read_stack, warn
from r_compat._report import AGREE, DISAGREE, PYTHON_WRONG, R_WRONG, CheckReport, Ledger
from r_compat._session import call, script

METHODS = ("Higham08", "Eigen")
_EPSILON = float(np.finfo(float).eps)
_LARGE_RESIDUAL = 1e-6  # no rounding explains this
_CLEARLY_LARGER = 4  # two sound methods' residuals can differ by a smaller factor
_RELATIVE_TOLERANCE = 1e-10
_ROUNDINGS = 50  # rounding A alone moves its logarithm by up to about this many ε, times its condition number


def logm(A: ArrayLike, method: str = "Higham08") -> Any:
    """Take the logarithm with R's ``expm::logm``.

    The answer is R's, right or wrong; `check_logm` tells which.

    Parameters
    ----------
    A : array_like of shape (..., S, S), or DataFrame
        Real square matrices.
    method : {"Higham08", "Eigen"}
        R's method.

    Returns
    -------
    ndarray or DataFrame
        The logarithms; NaN, with a warning, where R stops or gives no finite real matrix.
    """
    check_choice("method", method, METHODS)
    source = script("matrices") + "function(A, method) over_stack(A, try_logm, method)"
    logs = call(source, A=read_stack(A, "A"), method=method)
    if lacking := int(np.isnan(logs).any(axis=(1, 2)).sum()):
        message = f"expm::logm gave no real logarithm for {lacking:,} of {len(logs):,} matrices. The result is NaN."
        warn(message, NoLogarithmWarning)
    return like(logs, A)


def check_logm(A: ArrayLike) -> CheckReport:
    """Compare `pymarkovnp.linalg.logm` with both methods of R's ``expm::logm``.

    Where they differ, the side with the larger residual ‖exp(L) − A‖ / ‖A‖ is wrong. R computes both residuals, and
    decides whether a real principal logarithm exists.

    Parameters
    ----------
    A : array_like of shape (..., S, S), or DataFrame
        Real square matrices.

    Returns
    -------
    CheckReport
        A row for each matrix and method, at the entry that differs most. Its table also has ``python_residual``
        and ``r_residual``.
    """
    stack = read_stack(A, "A")
    if len(stack) == 0:
        raise DataError("A holds no matrices. Give at least one.")
    ledger = Ledger()
    compare_logarithms(ledger, stack, [f"matrix {k}" for k in range(len(stack))])
    return ledger.report(f"Logarithm of {len(stack):,} {'matrix' if len(stack) == 1 else 'matrices'} against R")


def compare_logarithms(ledger: Ledger, stack: Array, labels: list[str]) -> None:
    """Add a row for each matrix and each of R's methods."""
    ledger.require("expm")
    with collect_warnings():  # a missing logarithm becomes a line of the report
        ours = linalg.logm(stack)
    found = call(script("matrices", "logm"), A=stack, ours=ours)
    for method in METHODS:
        for k, label in enumerate(labels):
            sides = [{key: value[k] for key, value in found[side].items()} for side in ("ours", method)]
            row = _row(sides[0], sides[1], bool(found["exists"][k]), float(found["condition"][k]))
            ledger.rows.append({"quantity": "logarithm", "where": label, "source": f"expm::logm ({method})", **row})


def _row(ours: dict[str, Any], theirs: dict[str, Any], exists: bool, condition: float) -> dict[str, Any]:
    gaps = np.abs(ours["logs"] - theirs["logs"])
    entry = int(np.nan_to_num(gaps).argmax())
    tolerance = _RELATIVE_TOLERANCE * np.abs(ours["logs"]).max() + _ROUNDINGS * _EPSILON * condition
    verdict, note = _judge(ours, theirs, exists, bool(gaps.max() <= tolerance))
    return {
        "python": ours["logs"].flat[entry],
        "r": theirs["logs"].flat[entry],
        "difference": gaps.max(),
        "tolerance": tolerance,
        "verdict": verdict,
        "note": note,
        "python_residual": ours["residual"],
        "r_residual": theirs["residual"],
    }


def _judge(ours: dict[str, Any], theirs: dict[str, Any], exists: bool, close: bool) -> tuple[str, str]:
    mine = ours["residual"]
    other = theirs["residual"]
    if not exists:
        absent = "An eigenvalue is zero or negative, so there is no real principal logarithm"
        if not np.isnan(mine):
            return PYTHON_WRONG, f"{absent}, yet Python gave one."
        if np.isnan(other):
            return AGREE, f"{absent}, and neither side gave one."
        return R_WRONG, f"{absent}, yet R gave a matrix, with residual {other:.1e}."
    if np.isnan(mine):
        return PYTHON_WRONG, "The logarithm exists, and Python gave none."
    if close:
        return AGREE, ""
    residuals = f"The residual is {mine:.1e} for Python and {other:.1e} for R."
    if not ours["principal"]:
        return PYTHON_WRONG, "Python's logarithm is not the principal one."
    if mine > _LARGE_RESIDUAL:
        return PYTHON_WRONG, residuals
    if np.isnan(other):
        return R_WRONG, f"R gave no answer, and Python's has residual {mine:.1e}."
    if other > _CLEARLY_LARGER * max(mine, _EPSILON):
        return R_WRONG, residuals
    if mine > _CLEARLY_LARGER * max(other, _EPSILON):
        return PYTHON_WRONG, residuals
    return (DISAGREE, residuals) if theirs["principal"] else (R_WRONG, "R's logarithm is not the principal one.")
