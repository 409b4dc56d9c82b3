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
from pymarkovnp.terms._design import Design

_ADJUSTMENT_DECIMALS = 14  # beyond these it is rounding error, and no adjustment should show as 0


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
    points = surface.points(at)
    gaps = surface.options.gaps
    shape = (len(points), len(gaps))
    counts = np.zeros(shape)
    weights = np.zeros(shape)
    moved = np.full(shape, np.nan)
    usable = np.zeros(shape, dtype=bool)
    complete = np.zeros(shape, dtype=bool)
    for rows, smoother, numeric in surface.groups(points):
        roots, _ = surface.roots(smoother, numeric)
        counts[rows] = roots.counts
        weights[rows] = roots.weights
        usable[rows] = roots.usable
        complete[rows] = roots.complete
        moved[rows] = np.linalg.norm(roots.generators - roots.logs, axis=(2, 3)).round(_ADJUSTMENT_DECIMALS)
    fault = np.where(complete, "an eigenvalue is zero or negative", "a state has no transitions")
    reason = np.where(usable, "", fault)
    columns = {"count": counts, "weight": weights, "has_logarithm": usable, "adjustment": moved, "reason": reason}
    return tidy(points, {"gap": pd.Index(gaps.astype(np.int64))}, columns)


def _slope_effects(setting: Setting, fit: StrataFit) -> Iterator[_Effect]:
    """The slopes of a log-linear fit."""
    for stratum, smoother in enumerate(fit.smoothers):
        if smoother is not None:
            for k, term in enumerate(setting.design.numeric_names):
                yield _Effect(stratum, term, *_coefficient(smoother, k + 1))


def _reference_code(design: Design, k: int, lowest_seen: int) -> int:
    """The level of the k-th categorical term with which the others are compared."""
    named = design.categorical_terms[k].reference
    levels = design.levels[k]
    if named in levels.labels:
        return levels.labels.index(named)
    if named is None:
        return lowest_seen
    is_position = named in range(-len(levels), len(levels))  # as patsy reads a whole number that is no label
    return named % len(levels) if is_position else levels.code(named)


def _level_effects(setting: Setting, fit: StrataFit) -> Iterator[_Effect]:
    """Each stratum against those that differ from it by having one term at its reference level."""
    design = setting.design
    found = {codes: _coefficient(one, 0) for codes, one in zip(design.strata, fit.smoothers, strict=True) if one}
    for k, levels in enumerate(design.levels):
        reference = _reference_code(design, k, min(codes[k] for codes in found))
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
    value = local.slopes[0, k - 1] if k else local.theta[0]
    unit = smoother.units[k - 1] if k else 1.0
    uncertainty = smoother.uncertainty(centre, local, coefficient=k)
    variance = np.maximum(np.diag(uncertainty.robust[0]), np.diag(uncertainty.model[0]))
    error = np.sqrt(variance) / unit
    unknown = local.zero[0] | np.isinf(unit) | (local.mass[0, smoother.chain.source] == 0)
    return np.where(unknown, np.nan, value), error


def _ratio_rows(setting: Setting, effect: _Effect, critical: float) -> pd.DataFrame:
    """One effect's ratio and interval for each move, after the columns of its stratum."""
    chain = setting.chain
    codes = setting.design.strata[effect.stratum]
    stratum = {levels.name: levels.labels[code] for levels, code in zip(setting.design.levels, codes, strict=True)}
    margin = critical * effect.error
    with np.errstate(over="ignore"):
        columns = {
            "term": effect.term,
            "from_state": setting.states.take(chain.source),
            "to_state": setting.states.take(chain.target),
            "estimate": np.exp(effect.value),
            "lower": np.exp(effect.value - margin),
            "upper": np.exp(effect.value + margin),
        }
    return attach(pd.DataFrame(stratum, index=range(chain.n_moves)), columns)


def rate_ratios(setting: Setting, fit: StrataFit, alpha: float) -> pd.DataFrame:
    """See `PanelResults.rate_ratios`."""
    design = setting.design
    critical = normal_critical(alpha)
    if design.numeric_terms and not fit.options.log_linear:
        raise DataError(
            f"Rate ratios need a fit that is log-linear in {show(design.numeric_names)}, and this one is not. "
            "Fit with bandwidth=np.inf and degree=1 together, or compare two points with contrast()."
        )
    if fit.options.method == "root":
        raise DataError("Rate ratios come from the likelihood. Fit with method='likelihood'.")
    effects = _slope_effects(setting, fit) if design.numeric_terms else _level_effects(setting, fit)
    frames = [_ratio_rows(setting, effect, critical) for effect in effects]
    if not frames:
        raise DataError("Rate ratios compare values of a covariate, and the formula has none that varies. Add one.")
    return pd.concat(frames, ignore_index=True)
