"""The summary of a kernel fit."""

import numpy as np
from statsmodels.iolib.summary import Summary

from pymarkovnp._errors import collect_warnings
from pymarkovnp.chain._passage import closed_classes
from pymarkovnp.data._labels import show
from pymarkovnp.report._frames import make_room
from pymarkovnp.report._summary import make_summary
from pymarkovnp.results.chain._report import counts_table, likelihood_fact, misfit_notes, rates_table
from pymarkovnp.results.chain._surface import Values
from pymarkovnp.results.kernel._cautions import model_notes, zero_notes
from pymarkovnp.results.kernel._source import KernelSource
from pymarkovnp.results.kernel._surface import KernelSurface
from pymarkovnp.results.kernel._tables import gap_diagnostics, rate_ratios


def _method_facts(surface: KernelSurface) -> list[tuple[str, str]]:
    setting, options = surface.setting, surface.options
    facts = setting.clock_facts()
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


def _fit_notes(surface: KernelSurface, values: Values) -> list[str]:
    setting, options = surface.setting, surface.options
    notes = model_notes(setting, options) + zero_notes(setting, values)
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


def summarize(surface: KernelSurface, source: KernelSource, alpha: float) -> Summary:
    """Put the summary together. What would be warnings become its notes."""
    setting = surface.setting
    ratios = None
    if source.has_rows and surface.options.log_linear:
        ratios = rate_ratios(setting, source.strata_fit("summary()"), alpha)
    test, notes = source.gof_test(None), source.notes()
    with collect_warnings() as caught:
        values = surface.values(surface.points(source.reference_points()))
        tables = [rates_table(surface, values, alpha)]
        notes = [*notes, *_fit_notes(surface, values)]
    notes += [str(warning) for warning in caught]
    notes += misfit_notes(test)
    tables = counts_table(setting.state_table()) + tables
    if ratios is not None:
        kind = "Rate ratios" if setting.chain.continuous else "Odds ratios of moving against staying"
        ratios = make_room(ratios, ("from", "to")).rename(columns={"from_state": "from", "to_state": "to"})
        tables.append((f"{kind}, per unit of each term, with {100 * (1 - alpha):g}% intervals", ratios))
    head = [("Formula", setting.formula), *source.facts(), *_method_facts(surface)]
    if not np.isnan(llf := source.summary_llf()):
        head.append(likelihood_fact(llf))
    return make_summary("Panel Markov model", head, tables, [test], notes)
