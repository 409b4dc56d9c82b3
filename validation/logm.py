"""`linalg.logm` against R's ``expm::logm`` on 1,000 hard matrices, with each disagreement put down to one side."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

import r_compat
from pymarkovnp._types import Array
from validation._harness import Rate, Tables, main, replicate

SMALL_RESIDUAL = 1e-12


def _size(rng: np.random.Generator) -> int:
    return int(rng.integers(2, 9))


def _generator(rng: np.random.Generator, size: int) -> Array:
    rates = rng.dirichlet(np.ones(size), size) * (1 - np.eye(size))
    return rates - np.diag(rates.sum(axis=1))


def ordinary(rng: np.random.Generator) -> Array:
    """A chain seen after a time of about one stay."""
    return scipy.linalg.expm(_generator(rng, _size(rng)) * rng.uniform(0.1, 3))


def near_identity(rng: np.random.Generator) -> Array:
    """A chain seen after 1e-10 to 1e-1 of a stay."""
    return scipy.linalg.expm(_generator(rng, _size(rng)) * 10 ** rng.uniform(-10, -1))


def defective(rng: np.random.Generator) -> Array:
    """Stages passed at one rate, in shuffled order: a single Jordan block, and an absorbing state."""
    size = int(rng.integers(3, 9))
    rates = np.eye(size, k=1) - np.diag(np.arange(size) < size - 1)
    order = rng.permutation(size)
    return scipy.linalg.expm(rates * 10 ** rng.uniform(-2, 0.6))[np.ix_(order, order)]


def complex_eigenvalues(rng: np.random.Generator) -> Array:
    """A chain that mostly goes round a cycle."""
    size = int(rng.integers(3, 9))
    cycle = np.roll(np.eye(size), 1, axis=1) - np.eye(size)
    return scipy.linalg.expm((cycle + 0.1 * _generator(rng, size)) * rng.uniform(0.2, 2.8))


def absorbing(rng: np.random.Generator) -> Array:
    """A chain with one or more absorbing states."""
    rates = _generator(rng, size := _size(rng))
    rates[rng.integers(1, size) :] = 0
    return scipy.linalg.expm(rates * rng.uniform(0.05, 3))


def singular(rng: np.random.Generator) -> Array:
    """A transition matrix with two equal rows."""
    matrix = ordinary(rng)
    matrix[-1] = matrix[0]
    return matrix


def negative_eigenvalue(rng: np.random.Generator) -> Array:
    """A transition matrix with two rows exchanged, which makes its determinant negative."""
    matrix = ordinary(rng)
    matrix[[0, 1]] = matrix[[1, 0]]
    return matrix


def ratings(count: int) -> list[Array]:
    """The rating migrations of ``ctmcd::tm_abs``, and resamples of its rows. Default is absorbing."""
    counts = r_compat.dataset("ctmcd", "tm_abs").to_numpy().copy()
    counts[-1, -1] = 1
    totals = counts.sum(axis=1, keepdims=True)
    resamples = replicate("tm_abs", lambda rng: rng.multinomial(totals[:, 0].astype(int), counts / totals), count - 1)
    return [table / totals for table in (counts, *resamples)]


FAMILIES: dict[str, Callable[[np.random.Generator], Array]] = {
    "Ordinary": ordinary,
    "Near the identity": near_identity,
    "Defective": defective,
    "Complex eigenvalues": complex_eigenvalues,
    "Absorbing": absorbing,
    "Singular": singular,
    "A negative eigenvalue": negative_eigenvalue,
}


def verdicts(count: int) -> pd.DataFrame:
    """The rows of `check_logm` for `count` matrices of each of the eight families."""
    families = {name: replicate(name, draw, count) for name, draw in FAMILIES.items()} | {"tm_abs": ratings(count)}
    tables = [
        r_compat.check_logm([matrix for matrix in matrices if len(matrix) == size]).table.assign(family=name)
        for name, matrices in families.items()
        for size in sorted(set(map(len, matrices)))
    ]
    return pd.concat(tables, ignore_index=True)


def _line(rows: pd.DataFrame) -> dict[str, Any]:
    def largest(values: pd.Series) -> str:
        return "none" if values.isna().all() else f"{values.max():.0e}"

    counts = rows["verdict"].value_counts()
    return {
        "Matrices": len(rows),
        "Agree": counts.get("agree", 0),
        "R wrong": counts.get("R is wrong", 0),
        "Python wrong": counts.get("Python is wrong", 0),
        "Undecided": counts.get("disagree", 0),
        "Worst residual, Python": largest(rows["python_residual"]),
        "Worst residual, R": largest(rows["r_residual"]),
    }


def study(quick: bool) -> Tables:
    """The verdicts by family for each of R's methods, and the agreement where R's residual is small."""
    if not r_compat.available("expm", "ctmcd"):
        return [("Logarithms against R", pd.DataFrame({"Skipped": ["R, rpy2, expm or ctmcd is not installed."]}))]
    table, tables, sound = verdicts(15 if quick else 125), [], []
    for source, rows in table.groupby("source", sort=False):
        lines = [{"Family": name, **_line(part)} for name, part in rows.groupby("family", sort=False)]
        tables.append((f"linalg.logm against {source}", pd.DataFrame([*lines, {"Family": "All", **_line(rows)}])))
        small = rows[(rows["r_residual"] < SMALL_RESIDUAL) & rows["python"].notna()]
        sound.append({"Method": source, "Matrices": len(small), "Largest difference": small["difference"].max()})
    title = f"Where the logarithm exists and R's residual is below {SMALL_RESIDUAL:g}"
    return [*tables, (title, pd.DataFrame(sound))]


def calibration(quick: bool) -> list[Rate]:
    """There is no test or interval here."""
    return []


if __name__ == "__main__":
    main(study, calibration)
