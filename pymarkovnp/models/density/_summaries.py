"""The two summaries. Import this module only when one is wanted."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from pymarkovnp.models.density import _stationary_queries as stationary
from pymarkovnp.models.density import _transition_queries as transition
from pymarkovnp.models.density._common import stack_strata
from pymarkovnp.models.density._kernel import SMOOTHERS, KernelFit
from pymarkovnp.models.density._projection import selection_table
from pymarkovnp.models.density._transition import MIN_CONTEST, StratumFit
from pymarkovnp.report._summary import cell, make_summary

LEVELS = (0.1, 0.25, 0.5, 0.75, 0.9)
_SHOWN_SPACES = 5
_SHOWN_EACH = 2  # with strata
WINDOW_NOTE = "The intervals come from a narrow window about each point, so they are not centred on the estimate."


def stationary_summary(fitted: stationary.FittedStationary, alpha: float) -> Summary:
    """The summary of a stationary density."""
    data = fitted.data
    options = fitted.options
    samples = {}
    spaces = {}
    estimates = {}
    for stratum, x, fit in fitted.strata:
        low, high = fit.support
        within = x[(x >= low) & (x <= high)]
        sample = {"values": len(x), "effective": round(len(x) / fit.memory), "support from": low, "to": high}
        samples[stratum] = pd.DataFrame([sample | ({"outside": len(x) - len(within)} if options.support else {})])
        tried = selection_table(fit.estimates, fit.weights)
        leading = tried.sort_values("criterion", kind="stable").head(
            _SHOWN_SPACES if len(fitted.fits) == 1 else _SHOWN_EACH
        )
        spaces[stratum] = leading.assign(degree=leading["degree"].astype(object).where(leading["degree"].notna(), ""))
        points = np.quantile(within, LEVELS)
        estimates[stratum] = stationary.table(fitted, points, np.full(len(points), stratum), alpha, None)
        estimates[stratum].insert(0, data.response_names[0], points, allow_duplicates=True)
        estimates[stratum].insert(0, "quantile", [f"{level:.0%}" for level in LEVELS], allow_duplicates=True)
    if options.averages:
        choice = "an average over four bases, weighted by penalised contrast"
    elif options.dimension is None:
        choice = f"{options.basis} basis; dimension by penalised contrast"
    else:
        choice = f"dimension {options.dimension}, as given"
    facts = [
        ("Formula", data.formula),
        *data.tally.facts(),
        ("Observations", f"{len(data.response):,}"),
        ("Smoothing", choice),
        ("Penalty", options.penalty.describe()),
        ("Made non-negative", fitted.strata[0][2].level is not None),
    ]
    tables = [
        ("Sample, and the number of independent values it is worth", stack_strata(data, samples)),
        ("Spaces with the least criterion", stack_strata(data, spaces)),
        (f"Density, with pointwise {100 * (1 - alpha):g}% intervals", stack_strata(data, estimates)),
    ]
    notes = [*data.tally.notes, *fitted.notes, *stationary.short_notes(fitted), WINDOW_NOTE]
    return make_summary("Stationary density", facts, tables, [stationary.gof_test(fitted, None)], notes)


def _smoothing(fitted: transition.FittedTransition, fit: StratumFit) -> list[tuple[str, Any]]:
    options = fitted.options
    estimator = fit.estimator
    if fit.contest:
        losses = f"kernel {cell(fit.contest.kernel)}, quotient {cell(fit.contest.quotient)}"
        reason = f"by held-out loss ({losses}; their difference ± {fit.contest.error:.2g})"
    else:
        reason = (
            f"without a comparison, which needs {MIN_CONTEST} varied rows" if options.method == "auto" else "as asked"
        )
    facts: list[tuple[str, Any]] = [("Method", f"{fit.method}, {reason}")]
    if isinstance(estimator, KernelFit):
        origin = [
            "cross-validated" if np.isnan(h) else "given" for h in (*options.bandwidths, options.response_bandwidth)
        ]
        for name, column, how in zip(fitted.data.design.numeric_names, estimator.bandwidths.T, origin, strict=False):
            widths = ", ".join(f"{part} {cell(h)}" for part, h in zip(SMOOTHERS, column, strict=True))
            facts.append(("Bandwidths", f"{name}: {widths} ({how})"))
        return [*facts, ("Response bandwidth", f"{cell(estimator.response_bandwidth)} ({origin[-1]})")]
    how = "by penalised contrast" if options.projection.dimension is None else "as given"
    return [
        *facts,
        ("Basis", estimator.joint.basis.name),
        ("Dimension per axis", f"joint {estimator.joint.dimension}, marginal {estimator.marginal.dimension}, {how}"),
        ("Penalty", options.projection.penalty.describe(joint=True)),
        ("Truncated above", estimator.cap / estimator.length[-1]),
    ]


def transition_summary(fitted: transition.FittedTransition, alpha: float) -> Summary:
    """The summary of a transition density."""
    data = fitted.data
    facts = [("Formula", data.formula), *data.tally.facts(), ("Transitions", f"{len(data.response):,}")]
    for stratum, fit in fitted.strata:
        if name := data.design.stratum_name(stratum):
            facts.append(("Stratum", f"{name}, with {len(fitted.rows[stratum]):,} transitions"))
        facts += _smoothing(fitted, fit)
    points = transition.read_points(fitted, None)
    notes = [*data.tally.notes, *fitted.notes, WINDOW_NOTE]
    y = transition.quantiles_at(fitted, points, LEVELS[::2])
    estimates = transition.table(fitted, points, y, alpha, None, notes.append)
    estimates.insert(0, "quantile", [f"{level:.0%}" for level in LEVELS[::2]] * len(points))
    title = f"Quantiles y of the next value, and the density there with {100 * (1 - alpha):g}% intervals"
    if any(
        isinstance(fit.estimator, KernelFit) and np.isinf(fit.estimator.bandwidths).any() for _, fit in fitted.strata
    ):
        notes.append(
            "An infinite bandwidth makes the mean linear in a term, or the scale or shape as simple as can be."
        )
    test = transition.gof_test(fitted, None, np.random.default_rng(0))
    return make_summary("Transition density", facts, [(title, transition.labelled(points, estimates))], [test], notes)
