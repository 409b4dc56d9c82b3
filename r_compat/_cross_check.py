"""Compute a fit again in R."""

import importlib
from typing import Any

from pymarkovnp import DataError
from pymarkovnp._door import At, collect_warnings
from r_compat._report import CheckReport, Ledger

# For each class of results: its model, and the module and function that check it.
MODELS = {
    "PanelResults": ("PanelMarkov", "panel", "panel"),
    "InhomogeneousResults": ("InhomogeneousMarkov", "inhomogeneous", "inhomogeneous"),
    "CumulativeResults": ("CumulativeRegressogram", "cumulative", "cumulative"),
    "TransitionDistributionResults": ("TransitionDistribution", "distribution", "distribution"),
    "StationaryDensityResults": ("StationaryDensity", "density", "stationary"),
    "TransitionDensityResults": ("TransitionDensity", "density", "transition"),
}


def results_class(results: Any) -> str | None:
    """Which key of `MODELS` an object is an instance of."""
    ours = (kind for kind in type(results).__mro__ if kind.__module__.startswith("pymarkovnp."))
    return next((kind.__name__ for kind in ours if kind.__name__ in MODELS), None)


def cross_check(results: Any, at: At = None, *, null: Any = None, start: Any = None) -> CheckReport:
    """Compute a fit again in R, and compare.

    R gets the checked data and the chosen smoothing. It uses msm, expm, ctmcd, markovchain, ``lm`` and ``nls`` where
    they apply, and otherwise a script shipped with this package, whose rows say so.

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
    if (kind := results_class(results)) is None:
        raise DataError(f"cross_check takes the results of a model's fit(), not a {type(results).__name__}.")
    model, module, name = MODELS[kind]
    extra = (null, start) if name == "cumulative" else ()
    if not extra and (null is not None or start is not None):
        raise DataError(f"null and start are for a CumulativeRegressogram. Leave them out for a {model}.")
    ledger, check = Ledger(), getattr(importlib.import_module(f"r_compat._check_{module}"), f"check_{name}")
    with collect_warnings():  # a missing estimate becomes a line of the report
        check(ledger, results, at, *extra)
    return ledger.report(f"{model} against R")
