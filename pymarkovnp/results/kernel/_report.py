"""The summary of a kernel fit."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from pymarkovnp._errors import collect_warnings
from pymarkovnp._types import Array
from pymarkovnp.chain._passage import closed_classes
from pymarkovnp.data._labels import show
from pymarkovnp.estimate._strata import CROSS_VALIDATED, Options
from pymarkovnp.report._frames import make_room
from pymarkovnp.report._summary import make_summary
from pymarkovnp.results.chain._report import counts_table, likelihood_fact, misfit_notes, rates_table
from pymarkovnp.results.chain._surface import Values
from pymarkovnp.results.kernel._cautions import model_notes, zero_notes
from pymarkovnp.results.kernel._source import KernelSource
from pymarkovnp.results.kernel._surface import KernelSurface
from pymarkovnp.results.kernel._tables import gap_diagnostics, rate_ratios

_ON_UNIT_CIRCLE = 1 - 1e-12  # an eigenvalue of a larger modulus has modulus 1, but for rounding


def _method_name(options: Options) -> str:
    if options.method == "root":
        gaps = f"{len(options.gaps)} gaps from {options.gaps[0]:g} to {options.gaps[-1]:g}"
        return f"matrix roots of {gaps}, {options.regularization} regularisation"
    return "maximum likelihood" if np.isinf(options.bandwidth).all() else "kernel-weighted likelihood"


def _smoothing_facts(options: Options, names: Sequence[str]) -> list[tuple[str, str]]:
    if options.log_linear:
        return [("Smoothing", "none; effects are log-linear")]
    if len(options.bandwidth) == 0:
        return []
    *how_bandwidths, how_degree = options.chosen
    smoothing = f"{options.kernel.name} kernel, local {'linear' if options.degree else 'constant'}"
    if options.method != "root":
        smoothing += " (cross-validation)" if how_degree == CROSS_VALIDATED else f" ({how_degree})"
    facts = [("Smoothing", smoothing)]
    for name, width, how in zip(names, options.bandwidth, how_bandwidths, strict=False):
        facts.append((f"Bandwidth, {name}", f"{width:.4g} ({how})"))
    return facts


def _method_facts(surface: KernelSurface) -> list[tuple[str, str]]:
    design = surface.setting.design
    facts = [
        *surface.setting.clock_facts(),
        ("Method", _method_name(surface.options)),
        *_smoothing_facts(surface.options, design.numeric_names),
    ]
    if design.levels:
        names = ", ".join(levels.name for levels in design.levels)
        facts.append(("Strata", f"{len(design.strata)}, by {names}"))
    return facts


def _smoothing_notes(surface: KernelSurface) -> list[str]:
    options = surface.options
    design = surface.setting.design
    smooth = np.isfinite(options.bandwidth)
    if not smooth.any():
        return []
    notes = ["Intervals are corrected for smoothing bias, so they need not be centred on the estimate."]
    least, greatest = surface.covariate_range
    is_wide = smooth & (options.bandwidth * np.sqrt(options.kernel.variance) > greatest - least)
    names = [name for name in compress(design.numeric_names, is_wide) if name not in design.two_valued]
    if names:
        shape = "log-linear" if options.degree else "constant"
        notes.append(f"The bandwidth exceeds the range of {show(names)}, along which the fit is close to {shape}.")
    return notes


def _is_periodic(matrices: Array) -> bool:
    """Whether some one-step matrix has more eigenvalues of modulus 1 than it has closed classes."""
    if np.diagonal(matrices, axis1=1, axis2=2).all():
        return False
    on_circle = np.count_nonzero(np.abs(np.linalg.eigvals(matrices)) > _ON_UNIT_CIRCLE, axis=1)
    classes = [len(closed_classes(matrix > 0)) for matrix in matrices]
    return bool((on_circle > classes).any())


def _fit_notes(surface: KernelSurface, values: Values) -> list[str]:
    setting = surface.setting
    notes = model_notes(setting, surface.options) + zero_notes(setting, values) + _smoothing_notes(surface)
    if surface.options.method == "root":
        gaps = gap_diagnostics(surface, values.points.frame)
        notes.append(
            f"In the estimates shown, {np.count_nonzero(~gaps['has_logarithm'])} of {len(gaps)} gap matrices had no "
            "real logarithm and were left out; see gap_diagnostics(). Intervals come from the likelihood, "
            "widened to hold the root estimate."
        )
    if not setting.chain.continuous and _is_periodic(values.matrix):
        notes.append("The chain is periodic: its powers do not settle, and its stationary law is an average over time.")
    return notes


def _ratio_tables(surface: KernelSurface, source: KernelSource, alpha: float) -> list[tuple[str, pd.DataFrame]]:
    """The table of rate ratios, if the fit has one."""
    if not (source.has_rows and surface.options.log_linear):
        return []
    ratios = rate_ratios(surface.setting, source.strata_fit("summary()"), alpha)
    ratios = make_room(ratios, ("from", "to")).rename(columns={"from_state": "from", "to_state": "to"})
    kind = "Rate ratios" if surface.setting.chain.continuous else "Odds ratios of moving against staying"
    return [(f"{kind}, per unit of each term, with {100 * (1 - alpha):g}% intervals", ratios)]


def summarize(surface: KernelSurface, source: KernelSource, alpha: float) -> Summary:
    """Put the summary together. What would be warnings become its notes."""
    setting = surface.setting
    ratios = _ratio_tables(surface, source, alpha)
    test = source.gof_test(None)
    notes = list(source.notes())
    with collect_warnings() as caught:
        values = surface.values(surface.points(source.reference_points()))
        rates = rates_table(surface, values, alpha)
        notes += _fit_notes(surface, values)
    notes += [str(warning) for warning in caught]
    notes += misfit_notes(test)

    tables = [*counts_table(setting.state_table()), rates, *ratios]
    facts = [("Formula", setting.formula), *source.facts(), *_method_facts(surface)]
    if not np.isnan(llf := source.summary_llf()):
        facts.append(likelihood_fact(llf))
    return make_summary("Panel Markov model", facts, tables, [test], notes)
