"""The summary of an additive fit. Import this module only when one is wanted."""

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from pymarkovnp._errors import collect_warnings
from pymarkovnp.data._labels import show
from pymarkovnp.models.additive import _coefficients
from pymarkovnp.models.additive._coefficients import name_moves
from pymarkovnp.models.additive._fit import Fit
from pymarkovnp.models.additive._precision import Precision
from pymarkovnp.models.additive._source import AdditiveSource
from pymarkovnp.models.additive._study import Study
from pymarkovnp.models.additive._surface import AdditiveSurface
from pymarkovnp.models.additive._term_tests import wald_test
from pymarkovnp.report._summary import cell, make_summary
from pymarkovnp.results.chain._report import (
    count_facts,
    counts_table,
    history_facts,
    history_notes,
    likelihood_fact,
    misfit_notes,
    rates_table,
)

_SMALLEST_P = 0.001
_MOST_MOVES_ACROSS = 8
_RATIO_DIGITS = 3

Tables = list[tuple[str, pd.DataFrame]]


def _p(value: float) -> str:
    return "" if np.isnan(value) else f"<{_SMALLEST_P}" if value < _SMALLEST_P else f"{value:.3f}"


def _short(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) and abs(value) < 1e4 else cell(value)


def _ratio(value: float, spread: float) -> str:
    """A ratio, with enough decimals to show the width of its interval."""
    if not 0.1 <= value < 100:
        return f"{value:.0f}" if 100 <= value < 1e6 else f"{value:.2g}"
    decimals = _RATIO_DIGITS - 1 if value < 10 else 1
    return f"{value:.{int(np.clip(1 - np.floor(np.log10(max(spread, 1e-9))), decimals, 8))}f}"


def _ratio_table(precision: Precision, alpha: float) -> Tables:
    fit = precision.fit
    table = _coefficients.as_ratios(_coefficients.coefficient_table(precision, alpha))
    keyed = [
        (group.effect, column, position, name_moves(fit, group.outputs))
        for group in _coefficients.ratio_groups(fit)
        for column, position in enumerate(group.coefficients)
    ]
    rows = []
    previous = None
    for *_, position, moves in sorted(keyed):
        row = table.iloc[position]
        estimate, lower, upper = (
            _ratio(row[name], row["upper"] - row["lower"]) for name in ("estimate", "lower", "upper")
        )
        rows.append(
            (row["term"] if row["term"] != previous else "", moves, estimate, f"{lower} to {upper}", _p(row["pvalue"]))
        )
        previous = row["term"]
    kind = "Rate ratios" if fit.study.history.chain.continuous else "Odds ratios of moving against staying"
    frame = pd.DataFrame(rows, columns=["term", "move", "ratio", f"{100 * (1 - alpha):g}% interval", "p"])
    return [(f"{kind}, per unit or against the reference level", frame)] if rows else []


def _term_table(precision: Precision) -> Tables:
    structure = precision.fit.structure
    edf: dict[str, float] = {}
    for group in structure.groups:
        if (effect := structure.effect_of(group)).factors:
            edf[effect.name] = edf.get(effect.name, 0) + precision.fit.edf[group.coefficients].sum()
    rows = []
    for name, used in edf.items():
        test = wald_test(precision, name)
        rows.append((name, f"{used:.1f}", f"{test.statistic:.2f}", f"{test.df:g}", _p(test.pvalue)))
    frame = pd.DataFrame(rows, columns=["term", "edf", "chi2", "df", "p"])
    return [("Terms: effective degrees of freedom, and tests over all their moves", frame)] if rows else []


def _smooth_table(fit: Fit) -> Tables:
    edf: dict[str, dict[str, str]] = {}
    for group, curve, coefficients in fit.structure.curves():
        name = fit.structure.effect_of(group).curve_name(curve)
        edf.setdefault(name, {})[name_moves(fit, group.outputs)] = f"{fit.edf[coefficients].sum():.1f}"
    frame = pd.DataFrame(edf).fillna("")
    frame = frame.T.reset_index(names="term") if len(frame) <= _MOST_MOVES_ACROSS else frame.reset_index(names="move")
    return [("Effective degrees of freedom of each curve; a straight line has 1", frame)] if edf else []


def _error_tables(precision: Precision, alpha: float) -> Tables:
    study = precision.fit.study
    level = f"with {100 * (1 - alpha):g}% intervals"
    if not study.has_errors:
        return []
    errors = _coefficients.misclassification(precision, alpha).rename(
        columns={"true_state": "true", "seen_state": "seen"}
    )
    tables = [(f"Chances of misclassification, {level}", errors)]
    if study.error_model.initial is None and len(study.error_model.starts) > 1:
        tables.append((f"Chances of the true first state, {level}", _coefficients.first_states(precision, alpha)))
    return tables


def _data_facts(study: Study) -> list[tuple[str, str]]:
    """Lines about the data. Of a Dask frame's gaps, only those of the sample are known."""
    facts = dict(history_facts(study.history))
    if study.sample_note:
        census = study.census
        facts |= count_facts(census.subjects - census.seen_once, census.seen_once, census.pairs)
        facts["Gaps in a sample"] = facts.pop("Gaps")
    return list(facts.items())


def _model_facts(surface: AdditiveSurface) -> list[tuple[str, str]]:
    fit = surface.fit
    study = surface.fit.study
    census = study.census
    facts = surface.setting.clock_facts()
    for runner in fit.design.runners:
        pace = f"by {runner.pace:.4g}{' days' * bool(runner.axis)} per {surface.setting.time_unit}"
        facts.append((f"Advancing, {runner.name}", pace + "; rounded in the data" * runner.rounded))
    if census.censored:
        facts.append(("Censored", f"{census.censored:,} rows"))
    if census.lasted:
        facts.append(("Exactly timed", f"{census.lasted:,} rows"))
    if study.has_errors:
        facts.append(("Open to error", f"{census.unverified.sum():,} rows"))
    facts.append(("Method", "penalised likelihood" if fit.is_penalised else "maximum likelihood"))
    units = "subjects" if study.n_clusters is None else f"{study.n_clusters:,} clusters"
    facts.append(("Standard errors", f"robust, over {units}" if surface.precision.robust else "from the model"))
    return [*facts, likelihood_fact(fit.llf), ("AIC", f"{fit.aic:.1f}, with {fit.df_model:.1f} degrees of freedom")]


def _model_notes(fit: Fit) -> list[str]:
    terms = dict.fromkeys(effect.name for effect in fit.structure.columns.effects if effect.factors)
    if fit.shrink and terms:
        return [
            f"The effects of {show(terms, 20)} were shrunk towards none, as far as the data called for; "
            "fit(shrink=False) turns that off. Intervals and p-values undo the shrinking, so an interval need not be "
            "centred on its estimate."
        ]
    return ["Intervals allow for the smoothing, so they need not be centred on the estimate."] * fit.is_penalised


def summarize(surface: AdditiveSurface, source: AdditiveSource, alpha: float) -> Summary:
    """Put the summary together. What would be warnings become its notes."""
    setting = surface.setting
    fit = surface.fit
    precision = surface.precision
    study = fit.study
    history = fit.study.history
    labels = study.labels.levels.index()
    tables = counts_table(pd.DataFrame(study.census.table, labels, labels))
    with collect_warnings() as caught:
        values = surface.values(surface.points(setting.design.typical))
        title, rates = rates_table(surface, values, alpha)
        typical = ", ".join(f"{name}={_short(column.iloc[0])}" for name, column in values.points.frame.items())
        tables.append((f"{title}, at {typical}" if typical else title, rates.iloc[:, values.points.frame.shape[1] :]))
        tables += _ratio_table(precision, alpha) + _term_table(precision) + _smooth_table(fit)
        tables += _error_tables(precision, alpha)
        test = source.gof_test(None)
    few_subjects = study.units.first_rows is not None
    notes = history_notes(history, setting.table, few_subjects, tuple(runner.name for runner in study.runners))
    notes += _model_notes(fit) + [str(warning) for warning in (*source.cautions, *caught)] + misfit_notes(test)
    head = [("Formula", setting.formula), *study.own_sides, *_data_facts(study), *_model_facts(surface)]
    return make_summary("Additive Markov model", head, tables, [test], notes)
