"""Smooth tests of fit: do orthonormal functions of the probability integral transforms average zero?

When the null has fitted parameters, the directions in which they can move the averages are projected out.
What is left has a χ² limit whatever root-n estimator was used.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.estimate._bases import legendre
from pymarkovnp.models.density._longrun import Blocks, memory

MIN_VALUES = 30
MIN_INDEPENDENT = 12
MAX_FITTED = 20_000
ORDER = 4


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
    centre, unit = x.mean(), x.std()
    try:
        with np.errstate(all="ignore"):
            params = np.array(family.fit((x[:: -(-len(x) // MAX_FITTED)] - centre) / unit), dtype=float)
    except (RuntimeError, ValueError) as error:
        raise DataError(f"SciPy could not fit the {family.name} family ({error}). Give its parameters.") from error
    params[-2:] = centre + unit * params[-2], unit * params[-1]
    return [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"], params


def _transform(cdf: Any, x: Array) -> Array:
    u = np.asarray(cdf(x), dtype=float)
    if u.shape != x.shape or not ((u >= 0) & (u <= 1)).all():
        raise DataError("null must give a probability for each value. Check the distribution's parameters.")
    return u


def _directions(family: Any, params: Array, count: int) -> Array:
    """How each parameter moves the expected cosines."""
    quantiles = family.ppf((np.arange(2000) + 0.5) / 2000, *params)
    steps = 1e-4 * np.diag([*np.maximum(np.abs(params[:-2]), 0.01), params[-1], params[-1]])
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
    if len(x) < MIN_VALUES or len(x) / steps < MIN_INDEPENDENT:
        return Outcome(
            reason=f"The test needs {MIN_VALUES} values, worth {MIN_INDEPENDENT} independent ones. "
            f"There are {len(x):,}, worth about {len(x) / steps:.0f}."
        )
    blocks = Blocks.of(len(x), steps, least=6)
    df = ORDER if blocks.df >= 24 else 2
    names, params = _fit_family(null, x) if fitted else ([], np.empty(0))
    count = df + len(params)
    u = _transform(lambda values: null.cdf(values, *params), x)
    waves = _cosines(u, count)
    mean, errors = blocks.mean_and_errors(np.add.reduceat(waves, blocks.edges[:-1]))
    contrasts = np.linalg.svd(_directions(null, params, count))[2][len(params) :].T if fitted else np.eye(df)
    # Under the null each term has variance 1, so only the dependence is taken from the data. The slight ridges give
    # a null that misses all the data a vast statistic, not a singular matrix.
    values, vectors = np.linalg.eigh(contrasts.T @ np.cov(waves.T) @ contrasts + 1e-9 * np.eye(df))
    whitened = errors @ contrasts @ (vectors / np.sqrt(values)) @ vectors.T
    covariance = whitened.T @ whitened / blocks.df + 1e-9 / len(x) * np.eye(df)
    square = float(mean @ contrasts @ np.linalg.solve(covariance, mean @ contrasts))
    spare = blocks.df - df + 1
    pvalue = special.fdtrc(df, spare, square * spare / (df * blocks.df))
    spreads = np.sqrt(np.square(errors).mean(axis=0))
    table = pd.DataFrame({"cosine": np.arange(1, count + 1), "mean": mean, "std err": spreads})
    return Outcome(
        float(special.chdtri(df, max(pvalue, 1e-300))),
        df,
        {name: (value, np.nan) for name, value in zip(names, params, strict=True)},
        table,
    )


def _instruments(x: Array, u: Array, follows: Array, names: list[str]) -> tuple[Array, list[str]]:
    """Orthonormal functions of the past: a constant, a trend and a bend in each term's rank, the last transform."""
    columns, labels = [np.ones(len(u))], ["constant"]
    for name, column in zip(names, x.T, strict=True):
        columns += list(_polynomials((pd.Series(column).rank().to_numpy() - 0.5) / len(u), 2).T)
        labels += [f"{name}, trend", f"{name}, bend"]
    columns.append(np.where(follows, np.roll(u, 1) - 0.5, 0))
    labels.append("previous transform")
    kept: dict[str, Array] = {}
    for label, column in zip(labels, columns, strict=True):
        for other in kept.values():
            column = column - (column @ other) * other
        if column @ column > 1e-8 * len(u):
            kept[label] = column / np.linalg.norm(column)
    return np.column_stack(list(kept.values())), list(kept)


def transition_test(x: Array, y: Array, follows: Array, names: list[str], u: Array | None) -> Outcome:
    """Test given transforms `u`, or else a linear autoregression with normal errors.

    Under the null the transforms are independent of the past, so the covariance of the averages is known.
    """
    n, params = len(y), {}
    if n < MIN_VALUES:
        return Outcome(reason=f"The test needs {MIN_VALUES} transitions, and there are {n}.")
    if (x.std(axis=0) == 0).any() or y.std() == 0:
        return Outcome(reason="The response or a term is constant.")
    design = np.column_stack([np.ones(n), (x - x.mean(axis=0)) / x.std(axis=0)])
    if u is None:
        coefficients = np.linalg.lstsq(design, y - y.mean(), rcond=1e-10)[0]
        residuals = y - y.mean() - design @ coefficients
        if residuals.std() < 1e-9 * y.std():
            return Outcome(reason="The response is an exactly linear function of the terms, so it has no density.")
        u, slopes = special.ndtr(residuals / residuals.std()), coefficients[1:] / x.std(axis=0)
        values = [y.mean() - slopes @ x.mean(axis=0), *slopes, residuals.std()]
        spreads = np.linalg.pinv(design[:, 1:].T @ design[:, 1:] / n) / np.outer(x.std(axis=0), x.std(axis=0))
        variances = [1 + x.mean(axis=0) @ spreads @ x.mean(axis=0), *np.diag(spreads), 0.5]
        errors = residuals.std() * np.sqrt(np.array(variances) / n)
        params = dict(zip(["Intercept", *names, "sigma"], zip(values, errors, strict=True), strict=True))
    instruments, labels = _instruments(x, u, follows, names)
    scores = instruments.T @ _polynomials(u, ORDER)
    free = np.eye(scores.size)
    if params:
        nodes, weights = np.polynomial.hermite_e.hermegauss(60)
        shift, stretch = np.array([nodes, nodes**2 - 1]) * weights @ _polynomials(special.ndtr(nodes), ORDER)
        reach = design.T @ instruments
        free = linalg.null_space(np.vstack([np.kron(reach, shift), np.kron(reach[0], stretch)]), rcond=1e-8)
    left = free.T @ scores.ravel()
    table = pd.DataFrame((free @ left).reshape(scores.shape), columns=["location", "spread", "skew", "tails"])
    table.insert(0, "against", labels)
    return Outcome(float(left @ left), len(left), params, table)
