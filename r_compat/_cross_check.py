"""Compute a fit again in R."""

from collections.abc import Callable
from typing import Any

from pymarkovnp import DataError
from pymarkovnp._door import At, collect_warnings, model_of
from r_compat._check_additive import check_additive
from r_compat._check_cumulative import check_cumulative
from r_compat._check_density import check_stationary, check_transition
from r_compat._check_distribution import check_distribution
from r_compat._check_inhomogeneous import check_inhomogeneous
from r_compat._check_panel import check_panel
from r_compat._report import CheckReport, Ledger

_CHECKS: dict[str, Callable[..., None]] = {
    "PanelMarkov": check_panel,
    "AdditiveMarkov": check_additive,
    "InhomogeneousMarkov": check_inhomogeneous,
    "CumulativeRegressogram": check_cumulative,
    "TransitionDistribution": check_distribution,
    "StationaryDensity": check_stationary,
    "TransitionDensity": check_transition,
}


def cross_check(results: Any, at: At = None, *, null: Any = None, start: Any = None) -> CheckReport:
    """Compute a fit again in R, and compare.

    R gets the checked data and the chosen smoothing. It uses msm, mgcv, expm, ctmcd, markovchain, ``lm`` and ``nls``
    where they apply, and otherwise a script shipped with this package, whose rows say so.

    Parameters
    ----------
    results : results object
        What the ``fit`` of any model returned.
    at : dict, DataFrame or array_like, optional
        Where to compare, as in the results' ``predict``. By default, a few points in each stratum.
    null, start : optional
        For a cumulative regressogram: the null for the mean to fit and test, as in its ``gof_test``.

    Returns
    -------
    CheckReport
        With ``ok``, ``table`` and ``summary()``. What could not be checked is listed, and never counts as agreement.

    Raises
    ------
    RError
        If R, rpy2 or an R package that this fit needs is missing.
    """
    if (model := model_of(results)) is None:
        raise DataError(f"cross_check takes the results of a model's fit(), not a {type(results).__name__}.")
    options = {name: value for name, value in (("null", null), ("start", start)) if value is not None}
    if options and model != "CumulativeRegressogram":
        raise DataError(f"null and start are for a CumulativeRegressogram. Leave them out for a {model}.")
    ledger = Ledger()
    with collect_warnings():  # a missing estimate becomes a line of the report
        _CHECKS[model](ledger, results, at, **options)
    return ledger.report(f"{model} against R")
