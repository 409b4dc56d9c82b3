"""Tables about a fit's inner parts: the roots of each gap, and log-linear coefficients."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array, At
from pymarkovnp.data._labels import show
from pymarkovnp.estimate._local import LocalLikelihood
from pymarkovnp.estimate._strata import StrataFit
from pymarkovnp.inference._bands import normal_critical
from pymarkovnp.report._frames import attach
from pymarkovnp.results.chain._frames import tidy
from pymarkovnp.results.chain._setting import Setting
from pymarkovnp.results.kernel._surface import KernelSurface


class _Effect(NamedTuple):
    """What one term adds to each move's parameter, in one stratum."""

    stratum: int
    term: str
    value: Array
    error: Array


def gap_diagnostics(surface: KernelSurface, at: At) -> pd.DataFrame:
    """See `PanelResults.gap_diagnostics`."""
    if surface.setting.chain.continuous:
        raise DataError(
            "gap_diagnostics() describes roots of whole-number gaps, and this fit is on the continuous clock."
        )
    points, gaps = surface.points(at), surface.options.gaps
    shape = len(points), len(gaps)
    counts, weights, moved = np.zeros(shape), np.zeros(shape), np.full(shape, np.nan)
    usable, complete = np.zeros(shape, dtype=bool), np.zeros(shape, dtype=bool)
    for rows, smoother, numeric in surface.groups(points):
        roots = surface.roots(smoother, numeric)[0]
        counts[rows], weights[rows], usable[rows], complete[rows] = (
            roots.counts,
            roots.weights,
            roots.usable,
            roots.complete,
        )
        moved[rows] = np.sqrt(np.sum((roots.generators - roots.logs) ** 2, axis=(2, 3))).round(14)
    reason = np.where(usable, "", np.where(complete, "an eigenvalue is zero or negative", "a state has no transitions"))
    columns = {"count": counts, "weight": weights, "has_logarithm": usable, "adjustment": moved, "reason": reason}
    return tidy(points, {"gap": pd.Index(gaps.astype(np.int64))}, columns)


def _slope_effects(setting: Setting, fit: StrataFit) -> Iterator[_Effect]:
    """The slopes of a log-linear fit."""
    for stratum, smoother in enumerate(fit.smoothers):
        if smoother is not None:
            for k, term in enumerate(setting.design.numeric_names):
                yield _Effect(stratum, term, *_coefficient(smoother, k + 1))


def _level_effects(setting: Setting, fit: StrataFit) -> Iterator[_Effect]:
    """Each stratum against those that differ from it by having one term at its reference level."""
    design = setting.design
    found = {codes: _coefficient(one, 0) for codes, one in zip(design.strata, fit.smoothers, strict=True) if one}
    for k, (term, levels) in enumerate(zip(design.categorical_terms, design.levels, strict=True)):
        reference = min(codes[k] for codes in found)
        if term.reference in levels.labels:
            reference = levels.labels.index(term.reference)
        elif term.reference is not None:  # patsy reads a whole number that is no label as a position
            is_position = term.reference in range(-len(levels), len(levels))
            reference = term.reference % len(levels) if is_position else levels.code(term.reference)
        for codes, (value, error) in found.items():
            base = (*codes[:k], reference, *codes[k + 1 :])
            if codes != base:
                base_value, base_error = found.get(base, (np.nan, np.nan))
                name = f"{levels.name}: {levels.labels[codes[k]]} vs {levels.labels[reference]}"
                yield _Effect(design.strata.index(codes), name, value - base_value, np.hypot(error, base_error))


def _coefficient(smoother: LocalLikelihood, k: int) -> tuple[Array, Array]:
    """Each move's intercept, for k = 0, or its k-th slope, with the standard error. NaN for a move never made."""
    centre = smoother.pairs.covariates.mean(axis=0)[None]
    local = smoother.fit(centre)
    value, unit = (local.slopes[0, k - 1], smoother.units[k - 1]) if k else (local.theta[0], 1.0)
    spread = smoother.uncertainty(centre, local, coefficient=k)
    error = np.sqrt(np.maximum(np.diag(spread.robust[0]), np.diag(spread.model[0]))) / unit
    unknown = local.zero[0] | np.isinf(unit) | (local.mass[0, smoother.chain.source] == 0)
    return np.where(unknown, np.nan, value), error


def rate_ratios(setting: Setting, fit: StrataFit, alpha: float) -> pd.DataFrame:
    """See `PanelResults.rate_ratios`."""
    chain, design, critical = setting.chain, setting.design, normal_critical(alpha)
    if design.numeric_terms and not fit.options.log_linear:
        raise DataError(
            f"Rate ratios need a fit that is log-linear in {show(design.numeric_names)}, and this one is not. "
            "Fit with bandwidth=np.inf and degree=1 together, or compare two points with contrast()."
        )
    if fit.options.method == "root":
        raise DataError("Rate ratios come from the likelihood. Fit with method='likelihood'.")
    frames = []
    for effect in _slope_effects(setting, fit) if design.numeric_terms else _level_effects(setting, fit):
        codes = design.strata[effect.stratum]
        strata = {lv.name: lv.labels[code] for lv, code in zip(design.levels, codes, strict=True)}
        margin = critical * effect.error
        with np.errstate(over="ignore"):
            ratios = np.exp([effect.value, effect.value - margin, effect.value + margin])
        columns = {
            "term": effect.term,
            "from_state": setting.states.take(chain.source),
            "to_state": setting.states.take(chain.target),
        }
        columns |= dict(zip(("estimate", "lower", "upper"), ratios, strict=True))
        frames.append(attach(pd.DataFrame(strata, index=range(chain.n_moves)), columns))
    if not frames:
        raise DataError("Rate ratios compare values of a covariate, and the formula has none that varies. Add one.")
    return pd.concat(frames, ignore_index=True)
