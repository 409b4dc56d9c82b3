"""The summary of a panel fit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from pymarkovnp._errors import collect_warnings
from pymarkovnp.chain._chain import MAX_MOVES
from pymarkovnp.chain._passage import closed_classes
from pymarkovnp.data._labels import show
from pymarkovnp.models.panel._transitions import Setting
from pymarkovnp.report._frames import make_room
from pymarkovnp.report._summary import make_summary
from pymarkovnp.report._test_result import TestResult
from pymarkovnp.results.chain._frames import tidy
from pymarkovnp.results.chain._matrices import move_limits
from pymarkovnp.results.kernel._cautions import model_notes, zero_notes
from pymarkovnp.results.kernel._surface import Surface, Values
from pymarkovnp.results.kernel._tables import gap_diagnostics

_FEW_ROWS = 48
_WIDEST_TABLE = 12  # states


def time_unit(setting: Setting) -> str:
    """The unit of the model's clock, in words."""
    axis = setting.axis
    return f"unit of {axis.name!r}" if axis.unit == "unit" else axis.unit


def reference_points(setting: Setting) -> pd.DataFrame:
    """Where the summary shows estimates: each group at the medians, and at quartiles if there is room."""
    design = setting.design
    medians = design.in_each_group({})
    if not design.continua or 3 * len(medians) * setting.chain.n_moves > _FEW_ROWS:
        return medians
    name, quantiles = next(iter(design.continua.items()))
    return design.in_each_group({name: quantiles.iloc[[10, 20, 30]].drop_duplicates().array})


def _method_facts(surface: Surface) -> list[tuple[str, str]]:
    setting, options = surface.setting, surface.options
    clock = (
        f"continuous; rates are per {time_unit(setting)}"
        if setting.chain.continuous
        else f"discrete; a step is one {time_unit(setting)}"
    )
    facts = [("Clock", clock)]
    for name, marked in (("Absorbing", setting.absorbing), ("Exact entry", setting.chain.exact)):
        if marked.any():
            facts.append((name, ", ".join(map(str, setting.states.take(np.flatnonzero(marked))))))
    if options.method == "root":
        gaps = f"{len(options.gaps)} gaps from {options.gaps[0]:g} to {options.gaps[-1]:g}"
        facts.append(("Method", f"matrix roots of {gaps}, {options.regularization} regularisation"))
    else:
        facts.append(
            ("Method", "maximum likelihood" if np.isinf(options.bandwidth).all() else "kernel-weighted likelihood")
        )
    if options.log_linear:
        facts.append(("Smoothing", "none; effects are log-linear"))
    elif len(options.bandwidth):
        shape = "local linear" if options.degree else "local constant"
        how = "" if options.method == "root" else f" ({options.chosen[-1].removesuffix(' over subjects')})"
        facts.append(("Smoothing", f"{options.kernel.name} kernel, {shape}{how}"))
        for name, width, how in zip(setting.design.numeric_names, options.bandwidth, options.chosen, strict=False):
            facts.append((f"Bandwidth, {name}", f"{width:.4g} ({how})"))
    if setting.design.levels:
        facts.append(
            ("Strata", f"{len(setting.design.strata)}, by {', '.join(lv.name for lv in setting.design.levels)}")
        )
    return facts


def _estimates(surface: Surface, values: Values, alpha: float) -> tuple[str, pd.DataFrame]:
    setting, chain = surface.setting, surface.setting.chain
    title = f"Transition rates per {time_unit(setting)}" if chain.continuous else "Probabilities of moving in one step"
    if chain.n_moves > MAX_MOVES:
        matrices = np.where(values.known[:, :, None], values.matrix, np.nan)
        columns = {"estimate": matrices[:, chain.source, chain.target]}
    else:
        columns, title = move_limits(surface, values, alpha), f"{title}, with {100 * (1 - alpha):g}% intervals"
    keys = {"from": setting.states.take(chain.source), "to": setting.states.take(chain.target)}
    points = values.points
    groups = points.frame.filter(list(setting.design.two_valued)).select_dtypes(float)
    frame = points.frame.assign(**{name: column.map("{:.12g}".format) for name, column in groups.items()})
    return title, tidy(replace(points, frame=frame), keys, columns)


def _fit_notes(surface: Surface, values: Values) -> list[str]:
    setting, options = surface.setting, surface.options
    notes = model_notes(setting, options) + zero_notes(surface, values)
    if np.isfinite(options.bandwidth).any():
        notes.append("Intervals are corrected for smoothing bias, so they need not be centred on the estimate.")
    spans = setting.design.ranges[:, :, 1].max(axis=0) - setting.design.ranges[:, :, 0].min(axis=0)
    wide = np.isfinite(options.bandwidth) & (options.bandwidth * np.sqrt(options.kernel.variance) > spans)
    wide &= np.isin(setting.design.numeric_names, list(setting.design.two_valued), invert=True)
    if wide.any():
        names, shape = (
            np.array(setting.design.numeric_names)[wide].tolist(),
            "log-linear" if options.degree else "constant",
        )
        notes.append(f"The bandwidth exceeds the range of {show(names)}, along which the fit is close to {shape}.")
    if options.method == "root":
        gaps = gap_diagnostics(surface, values.points.frame)
        notes.append(
            f"In the estimates shown, {np.count_nonzero(~gaps['has_logarithm'])} of {len(gaps)} gap matrices had no "
            "real logarithm and were left out; see gap_diagnostics(). Intervals come from the likelihood, "
            "widened to hold the root estimate."
        )
    if not setting.chain.continuous:
        moduli = np.abs(np.linalg.eigvals(values.matrix))
        classes = [len(closed_classes(matrix > 0)) for matrix in values.matrix]
        if (np.count_nonzero(moduli > 1 - 1e-12, axis=1) > classes).any() and (
            np.diagonal(values.matrix, 0, 1, 2) == 0
        ).any():
            notes.append(
                "The chain is periodic: its powers do not settle, and its stationary law is an average over time."
            )
    return notes


def summarize(
    surface: Surface,
    at: pd.DataFrame,
    facts: Sequence[tuple[str, str]],
    llf: float,
    test: TestResult,
    notes: Sequence[str],
    alpha: float,
    ratios: pd.DataFrame | None = None,
) -> Summary:
    """Put the summary together, with estimates at `at`. What would be warnings become its notes."""
    setting = surface.setting
    with collect_warnings() as caught:
        values = surface.values(surface.points(at))
        tables = [_estimates(surface, values, alpha)]
        notes = [*notes, *_fit_notes(surface, values)]
    notes += [str(warning) for warning in caught]
    if test.pvalue < 0.01:
        notes.append(
            "The chain does not fit the transitions at every gap; gof_test().summary() shows where. Common causes are "
            "visits prompted by a change of state, deaths not listed in exact_entry, and a missing covariate."
        )
    if len(setting.states) <= _WIDEST_TABLE:
        counts = setting.state_table()[setting.table.any(axis=1)].rename(columns=str)
        tables.insert(0, ("Transitions observed", counts.reset_index(names="from \\ to")))
    if ratios is not None:
        kind = "Rate ratios" if setting.chain.continuous else "Odds ratios of moving against staying"
        ratios = make_room(ratios, ("from", "to")).rename(columns={"from_state": "from", "to_state": "to"})
        tables.append((f"{kind}, per unit of each term, with {100 * (1 - alpha):g}% intervals", ratios))
    head = [("Formula", setting.formula), *facts, *_method_facts(surface)]
    if not np.isnan(llf):
        head.append(("Log-likelihood", f"{llf:.3f} (-2 log L = {-2 * llf + 0.0:.3f})"))
    return make_summary("Panel Markov model", head, tables, [test], notes)
