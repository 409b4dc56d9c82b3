"""Tables about a fit's inner parts: the roots of each gap, and log-linear coefficients."""

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._types import At
from pymarkovnp.inference._bands import normal_critical
from pymarkovnp.models.panel._fit import StrataFit
from pymarkovnp.models.panel._frames import tidy
from pymarkovnp.models.panel._surface import Surface
from pymarkovnp.models.panel._transitions import Setting


def gap_diagnostics(surface: Surface, at: At) -> pd.DataFrame:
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


def separation_notes(setting: Setting, fit: StrataFit) -> list[str]:
    """A caution if a log-linear fit changes some move over 20,000-fold across a covariate's range."""
    for smoother in fit.smoothers if fit.options.log_linear else ():
        if smoother is not None:
            covariates, chain, labels = smoother.pairs.covariates, setting.chain, setting.states.labels
            reach = np.abs(smoother.fit(covariates[:1]).slopes[0]) * np.ptp(covariates, axis=0)[:, None]
            if reach.max() > 10:
                term, move = divmod(int(reach.argmax()), chain.n_moves)
                name, ends = setting.design.numeric_names[term], (chain.source[move], chain.target[move])
                return [
                    f"The effect of {name} on the move from {labels[ends[0]]!r} to {labels[ends[1]]!r} is extreme, "
                    "and may have no finite estimate: at some values the data show that move never, or always. "
                    "A finite bandwidth keeps it in check."
                ]
    return []


def rate_ratios(setting: Setting, fit: StrataFit, alpha: float) -> pd.DataFrame:
    """See `PanelResults.rate_ratios`."""
    if not fit.options.log_linear:
        raise DataError(
            "Rate ratios belong to the log-linear model. Fit numeric terms with bandwidth=np.inf, degree=1."
        )
    chain, design, critical, frames = setting.chain, setting.design, normal_critical(alpha), []
    for stratum, smoother in enumerate(fit.smoothers):
        if smoother is None:
            continue
        centre = smoother.pairs.covariates.mean(axis=0)[None]
        local = smoother.fit(centre)
        strata = {lv.name: lv.labels[code] for lv, code in zip(design.levels, design.strata[stratum], strict=True)}
        for k, term in enumerate(design.numeric_names):
            spread = smoother.uncertainty(centre, local, coefficient=k + 1)
            error = np.sqrt(np.maximum(np.diag(spread.robust[0]), np.diag(spread.model[0]))) / smoother.units[k]
            unknown = local.zero[0] | np.isinf(smoother.units[k]) | (local.mass[0, chain.source] == 0)
            slope = np.where(unknown, np.nan, local.slopes[0, k])
            with np.errstate(over="ignore"):
                ratios = np.exp([slope, slope - critical * error, slope + critical * error])
            keys = {
                "term": term,
                "from_state": setting.states.take(chain.source),
                "to_state": setting.states.take(chain.target),
            }
            frames.append(pd.DataFrame(strata | keys | dict(zip(("estimate", "lower", "upper"), ratios, strict=True))))
    return pd.concat(frames, ignore_index=True)
