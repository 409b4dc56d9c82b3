"""Smooth tests of fit: do orthonormal functions of the probability integral transforms average zero?

When the null has fitted parameters, the directions in which they can move the averages are projected out.
What is left has a χ² limit whatever root-n estimator was used.
"""

from dataclasses import dataclass, field
from math import ceil
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.estimate._bases import legendre
from pymarkovnp.models.density._longrun import Blocks, memory

_MIN_VALUES = 30
_MIN_INDEPENDENT = 12
_MAX_FITTED = 20_000  # values that SciPy is given to fit a family; any root-n estimate will do
_ORDER = 4  # location, spread, skew and tails
_FULL_ORDER_DF = 24  # a covariance on fewer degrees of freedom supports only two components
_LEAST_COSINES = 6
_EXPECTATION_POINTS = 2000
_HERMITE_POINTS = 60
_DIFFERENCE_STEP = 1e-4  # relative to a parameter, or to the next constant if that is larger
_LEAST_PARAMETER = 0.01
_RIDGE = 1e-9
_COLLINEAR = 1e-8
_EXACT = 1e-9  # residuals this small, beside the response, are rounding
_LEAST_PVALUE = 1e-300


@dataclass(frozen=True)
class Outcome:
    """A χ² statistic for one stratum, or the reason why there is none."""

    statistic: float = np.nan
    df: int = 0
    params: dict[str, tuple[float, float]] = field(default_factory=dict)  # estimates and standard errors
    table: pd.DataFrame | None = None
    reason: str = ""


def _polynomials(u: Array, count: int) -> Array:
    return legendre(u, count + 1)[:, 1:]


def _cosines(u: Array, count: int) -> Array:
    """Under dependence these serve better than polynomials, which hang on rare excursions to the tails."""
    return np.sqrt(2) * np.cos(np.pi * u[:, None] * np.arange(1, count + 1))


def _fit_family(family: Any, x: Array) -> tuple[list[str], Array]:
    """Maximum likelihood for standardised data, so that the optimiser's path does not depend on units."""
    centre = x.mean()
    unit = x.std()
    sample = x[:: ceil(len(x) / _MAX_FITTED)]
    try:
        with np.errstate(all="ignore"):
            params = np.array(family.fit((sample - centre) / unit), dtype=float)
    except (RuntimeError, ValueError) as error:
        raise DataError(f"SciPy could not fit the {family.name} family ({error}). Give its parameters.") from error
    params[-2:] *= unit
    params[-2] += centre
    return [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"], params


def _transform(cdf: Any, x: Array) -> Array:
    u = np.asarray(cdf(x), dtype=float)
    if u.shape != x.shape or not ((u >= 0) & (u <= 1)).all():
        raise DataError("null must give a probability for each value. Check the distribution's parameters.")
    return u


def _directions(family: Any, params: Array, count: int) -> Array:
    """How each parameter moves the expected cosines."""
    quantiles = family.ppf((np.arange(_EXPECTATION_POINTS) + 0.5) / _EXPECTATION_POINTS, *params)
    sizes = [*np.maximum(np.abs(params[:-2]), _LEAST_PARAMETER), params[-1], params[-1]]
    steps = _DIFFERENCE_STEP * np.diag(sizes)
    moved = [
        _cosines(family.cdf(quantiles, *(params + step)), count).mean(axis=0)
        - _cosines(family.cdf(quantiles, *(params - step)), count).mean(axis=0)
        for step in steps
    ]
    return np.nan_to_num(moved)


def stationary_test(x: Array, null: Any, fitted: bool) -> Outcome:
    """Test a marginal law, or with `fitted` a SciPy family, by Hotelling's T² on the long-run covariance."""
    if np.ptp(x) == 0:
        return Outcome(reason="The values are all equal.")
    steps = memory(x)
    if len(x) < _MIN_VALUES or len(x) / steps < _MIN_INDEPENDENT:
        return Outcome(
            reason=f"The test needs {_MIN_VALUES} values, worth {_MIN_INDEPENDENT} independent ones. "
            f"There are {len(x):,}, worth about {len(x) / steps:.0f}."
        )
    blocks = Blocks.of(len(x), steps, least=_LEAST_COSINES)
    df = _ORDER if blocks.df >= _FULL_ORDER_DF else 2
    names, params = _fit_family(null, x) if fitted else ([], np.empty(0))
    count = df + len(params)
    u = _transform(lambda values: null.cdf(values, *params), x)
    waves = _cosines(u, count)
    mean, errors = blocks.mean_and_errors(np.add.reduceat(waves, blocks.edges[:-1]))
    contrasts = np.linalg.svd(_directions(null, params, count))[2][len(params) :].T if fitted else np.eye(df)
    # Under the null each term has variance 1, so only the dependence is taken from the data. The slight ridges give
    # a null that misses all the data a vast statistic, not a singular matrix.
    values, vectors = np.linalg.eigh(contrasts.T @ np.cov(waves.T) @ contrasts + _RIDGE * np.eye(df))
    whitened = errors @ contrasts @ (vectors / np.sqrt(values)) @ vectors.T
    covariance = whitened.T @ whitened / blocks.df + _RIDGE / len(x) * np.eye(df)
    square = float(mean @ contrasts @ np.linalg.solve(covariance, mean @ contrasts))
    spare = blocks.df - df + 1
    pvalue = special.fdtrc(df, spare, square * spare / (df * blocks.df))
    spreads = np.sqrt(np.square(errors).mean(axis=0))
    table = pd.DataFrame({"cosine": np.arange(1, count + 1), "mean": mean, "std err": spreads})
    statistic = float(special.chdtri(df, max(pvalue, _LEAST_PVALUE)))
    estimates = {name: (value, np.nan) for name, value in zip(names, params, strict=True)}
    return Outcome(statistic, df, estimates, table)


def _instruments(x: Array, u: Array, follows: Array, names: list[str]) -> tuple[Array, list[str]]:
    """Orthonormal functions of the past: a constant, a trend and a bend in each term's rank, the last transform."""
    columns = [np.ones(len(u))]
    labels = ["constant"]
    for name, column in zip(names, x.T, strict=True):
        ranks = (pd.Series(column).rank().to_numpy() - 0.5) / len(u)
        columns += list(_polynomials(ranks, 2).T)
        labels += [f"{name}, trend", f"{name}, bend"]
    columns.append(np.where(follows, np.roll(u, 1) - 0.5, 0))
    labels.append("previous transform")
    kept: dict[str, Array] = {}
    for label, column in zip(labels, columns, strict=True):
        for other in kept.values():
            column = column - (column @ other) * other
        if column @ column > _COLLINEAR * len(u):
            kept[label] = column / np.linalg.norm(column)
    return np.column_stack(list(kept.values())), list(kept)


def _autoregression_params(x: Array, y: Array, slopes: Array, sigma: float, names: list[str]) -> dict[str, tuple]:
    """The estimates of a normal linear autoregression, with their standard errors."""
    centre = x.mean(axis=0)
    unit = x.std(axis=0)
    standard = (x - centre) / unit
    precision = np.linalg.pinv(standard.T @ standard / len(y)) / np.outer(unit, unit)
    values = [y.mean() - slopes @ centre, *slopes, sigma]
    variances = np.array([1 + centre @ precision @ centre, *np.diag(precision), 0.5])
    errors = sigma * np.sqrt(variances / len(y))
    return dict(zip(["Intercept", *names, "sigma"], zip(values, errors, strict=True), strict=True))


def _free_directions(design: Array, instruments: Array) -> Array:
    """A basis of the scores' directions that the parameters of a normal autoregression cannot move."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_HERMITE_POINTS)
    normal_scores = np.array([nodes, nodes**2 - 1])
    shift, stretch = normal_scores * weights @ _polynomials(special.ndtr(nodes), _ORDER)
    reach = design.T @ instruments
    return linalg.null_space(np.vstack([np.kron(reach, shift), np.kron(reach[0], stretch)]), rcond=_COLLINEAR)


def transition_test(x: Array, y: Array, follows: Array, names: list[str], u: Array | None) -> Outcome:
    """Test given transforms `u`, or else a linear autoregression with normal errors.

    Under the null the transforms are independent of the past, so the covariance of the averages is known.
    """
    if len(y) < _MIN_VALUES:
        return Outcome(reason=f"The test needs {_MIN_VALUES} transitions, and there are {len(y)}.")
    if (x.std(axis=0) == 0).any() or y.std() == 0:
        return Outcome(reason="The response or a term is constant.")
    design = np.column_stack([np.ones(len(y)), (x - x.mean(axis=0)) / x.std(axis=0)])
    params = {}
    if u is None:
        coefficients = np.linalg.lstsq(design, y - y.mean(), rcond=_EXACT / 10)[0]
        residuals = y - y.mean() - design @ coefficients
        sigma = residuals.std()
        if sigma < _EXACT * y.std():
            return Outcome(reason="The response is an exactly linear function of the terms, so it has no density.")
        u = special.ndtr(residuals / sigma)
        params = _autoregression_params(x, y, coefficients[1:] / x.std(axis=0), sigma, names)
    instruments, labels = _instruments(x, u, follows, names)
    scores = instruments.T @ _polynomials(u, _ORDER)
    free = _free_directions(design, instruments) if params else np.eye(scores.size)
    left = free.T @ scores.ravel()
    table = pd.DataFrame((free @ left).reshape(scores.shape), columns=["location", "spread", "skew", "tails"])
    table.insert(0, "against", labels)
    return Outcome(float(left @ left), len(left), params, table)
