"""The two summaries. Import this module only when one is wanted."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from pymarkovnp.models.density import _stationary_queries as stationary
from pymarkovnp.models.density import _transition_queries as transition
from pymarkovnp.models.density._additive import AdditiveLaw
from pymarkovnp.models.density._additive_fit import AdditiveFit
from pymarkovnp.models.density._common import stack_strata
from pymarkovnp.models.density._fitting import FittedTransition
from pymarkovnp.models.density._kernel import SMOOTHERS, KernelFit
from pymarkovnp.models.density._projection import selection_table
from pymarkovnp.models.density._table import TINY
from pymarkovnp.models.density._transition import StratumFit
from pymarkovnp.models.density._volatility import MEMORIES
from pymarkovnp.report._frames import attach
from pymarkovnp.report._summary import cell, make_summary

LEVELS = (0.1, 0.25, 0.5, 0.75, 0.9)
_SHOWN_SPACES = 5
_SHOWN_EACH = 2  # with strata
_SHOWN_STRATA = 24
_LONGEST_FORMULA = 60  # characters, beyond which a run of lags is abridged
_TERM_ROWS = 20_000
_TERM_GRID = 39
_LEAST_BEND = 1e-3  # of the noise; less is shown as none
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


def _method(fitted: FittedTransition) -> list[tuple[str, Any]]:
    """The method, and why."""
    method = fitted.methods[fitted.strata[0]]
    if fitted.contest:
        several = len({candidate.terms for candidate in fitted.contest.scores}) > 1
        scores = [
            ("Held-out log score", f"{one.method}{f' (lags={one.terms})' * several}: {cell(score)}")
            for one, score in fitted.contest.scores.items()
        ]
        return [("Method", f"{method}, by its forecasts of the late record"), *scores]
    is_open = fitted.options.method in ("auto", "tabled")
    return [("Method", f"{method}, {'by default' if is_open else 'as asked'}")]


def _additive_facts(fitted: FittedTransition, fit: AdditiveFit) -> list[tuple[str, Any]]:
    facts = []
    if len(fit.used) < len(fitted.data.response):
        facts.append(("Coefficients from", f"{len(fit.used):,} rows: a sample, or those without a wild lag"))
    residuals = fit.spread.residuals
    follows = "no"
    if fit.volatility:
        residuals = fit.volatility.spread.residuals
        powers = fit.volatility.powers
        steps = powers @ (1 / (1 - MEMORIES)) / max(powers.sum(), TINY)
        follows = f"yes, to the power {powers.sum():.2f}, over about {steps:.0f} steps"
    law = f"Student's t({residuals.student_df:g})"
    if residuals.student_weight < 1:
        law = f"{1 - residuals.student_weight:.0%} kernel estimate, {residuals.student_weight:.0%} {law}"
    return [*facts, ("Follows recent residuals", follows), ("Law of the residuals", law)]


def _term_table(fitted: FittedTransition, fit: AdditiveFit) -> pd.DataFrame:
    """Each term's mean slope and bend in the location, and its effect on the scale, all others held."""
    data = fitted.data
    rows = slice(None, None, 1 + len(data.response) // _TERM_ROWS)
    x = data.numeric[rows]
    stratum = data.stratum[rows]
    table = []
    for term, name in enumerate(data.design.numeric_names):
        grid = np.quantile(x[:, term], np.linspace(0.025, 0.975, _TERM_GRID))
        states = np.tile(np.median(x, axis=0), (_TERM_GRID, 1))
        states[:, term] = grid
        values = AdditiveLaw(fit).at(states, np.full(_TERM_GRID, np.bincount(stratum).argmax()))
        means = values.mean() - values.mean().mean()
        offsets = grid - grid.mean()
        slope = offsets @ means / max(offsets @ offsets, TINY)
        bend = np.std(means - slope * offsets)
        table.append([name, slope, bend * (bend > _LEAST_BEND * fit.unit), values.scale.max() / values.scale.min()])
    return pd.DataFrame(table, columns=["term", "mean slope", "bend", "scale ratio"])


def _smoothing(fitted: FittedTransition, fit: StratumFit) -> list[tuple[str, Any]]:
    options = fitted.options
    estimator = fit.estimator
    facts: list[tuple[str, Any]] = []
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


def _estimates(fitted: FittedTransition, alpha: float, notes: list[str]) -> tuple[str, pd.DataFrame]:
    """From typical states: the density or, where that would take many columns or rows, the mean."""
    level = f"{100 * (1 - alpha):g}%"
    quantiles = LEVELS[::2]
    labels = [f"{q:.0%}" for q in quantiles]
    if transition.has_window_limits(fitted):
        points = transition.read_points(fitted, None)
        notes.append(WINDOW_NOTE)
        y = transition.quantiles_at(fitted, points, quantiles)
        estimates = transition.table(fitted, points, y, alpha, None, notes.append)
        estimates.insert(0, "quantile", labels * len(points))
        title = f"Quantiles y of the next value, and the density there with {level} intervals"
        return title, transition.labelled(points, estimates)
    strata = fitted.strata[:_SHOWN_STRATA]
    levels = quantiles if len(strata) <= _SHOWN_EACH else [0.5]
    points = fitted.data.observed_points([row for s in strata for row in transition.typical_rows(fitted, s, levels)])
    estimates = transition.mean_table(fitted, points, alpha, None)
    estimates[labels] = transition.quantiles_at(fitted, points, quantiles)
    shown = [points.frame.columns[0], *fitted.data.design.examples.columns]
    notes.append("The states in the last table are observed ones, shown by their first term.")
    title = f"Next value from typical states: mean with {level} interval, and quantiles"
    return title, attach(points.frame[list(dict.fromkeys(shown))], estimates)


def transition_summary(fitted: FittedTransition, alpha: float) -> Summary:
    """The summary of a transition density."""
    data = fitted.data
    formula = data.formula
    if len(formula) > _LONGEST_FORMULA and np.array_equal(fitted.options.lags, 1 + np.arange(data.numeric.shape[1])):
        names = data.design.numeric_names
        formula = formula.replace(" + ".join(names[1:-1]), "...") if len(names) > 3 else formula
    facts = [("Formula", formula), *data.tally.facts(), ("Transitions", f"{len(data.response):,}"), *_method(fitted)]
    if np.isfinite(fitted.options.support).any():
        facts.append(("Support", "{:g} to {:g}".format(*fitted.options.support)))
    notes = [*data.tally.notes, *fitted.notes]
    tables = []
    if fitted.additive:
        facts += _additive_facts(fitted, fitted.additive)
        tables.append(("Numeric terms", _term_table(fitted, fitted.additive)))
        notes.append(
            "Over the central 95% of a term, with the others at their medians, bend is the mean's deviation from "
            "a line, and scale ratio is the largest scale over the smallest."
        )
    for stratum, fit in enumerate(fitted.fits):
        if fit and (name := data.design.stratum_name(stratum)):
            facts.append(("Stratum", f"{name}, with {len(fitted.rows[stratum]):,} transitions"))
        facts += _smoothing(fitted, fit) if fit else []
    tables.append(_estimates(fitted, alpha, notes))
    kernels = [fit.estimator for fit in fitted.fits if fit and isinstance(fit.estimator, KernelFit)]
    if any(np.isinf(kernel.bandwidths).any() for kernel in kernels):
        notes.append(
            "An infinite bandwidth makes the mean linear in a term, or the scale or shape as simple as can be."
        )
    test = transition.gof_test(fitted, None, np.random.default_rng(0))
    return make_summary("Transition density", facts, tables, [test], notes)
