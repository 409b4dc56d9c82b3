"""Maximise a chain's local likelihood again in R. The panel and the time-varying model share this."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.estimate._local import _PARAMETRIC_RIDGE, RIDGE, LocalLikelihood
from pymarkovnp.estimate._pairs import Cells
from r_compat._errors import RError
from r_compat._report import DISAGREE, OWN, UNCHECKED, Ledger
from r_compat._session import call, script

SEARCHED = 2e-4  # the tolerance for two optimisers' answers, on the scale of a probability
_LARGEST = 1_000_000  # distinct pairs times the square of the number of states or, with slopes, its cube


@dataclass(frozen=True)
class Problem:
    """One stratum's pairs and smoothing, as R takes them."""

    pairs: pd.DataFrame  # origin and destination, counted from 1; gap; weight
    x: Array
    binned: Array  # x as the local slopes see it: many distinct values are moved to the means of narrow bins
    bandwidth: Array
    kernel: str
    degree: int
    allowed: Array
    continuous: bool
    exact: Array

    @classmethod
    def read(cls, local: LocalLikelihood) -> "Problem":
        """Take the data out of a fit."""
        pairs, chain = local.pairs, local.chain
        columns = {"origin": pairs.origin + 1, "destination": pairs.destination + 1, "gap": pairs.gap}
        smoothing = local.bandwidth, local.kernel.name, local.degree
        frame = pd.DataFrame(columns | {"weight": pairs.weight})
        binned = pairs.covariates
        if local.degree == 1 and len(local.bandwidth):
            binned = local._noded.positions[local._noded.cells.node[local._noded.cell]]
        return cls(frame, pairs.covariates, binned, *smoothing, chain.allowed, chain.continuous, chain.exact)

    @classmethod
    def counted(cls, chain: Chain, cells: Cells, weights: Array) -> "Problem":
        """The same from a stream's (1, cells) weighted counts at one point."""
        columns = {"origin": cells.origin + 1, "destination": cells.destination + 1, "gap": cells.gap}
        frame = pd.DataFrame(columns | {"weight": weights[0]})[weights[0] > 0]
        x = np.empty((len(frame), 0))
        return cls(frame, x, x, np.empty(0), "gaussian", 0, chain.allowed, chain.continuous, chain.exact)

    @property
    def smooth(self) -> bool:
        """Whether a kernel weighs the pairs."""
        return bool(np.isfinite(self.bandwidth).any())

    def scale(self, matrix: Array) -> Array | float:
        """What a probability of 1 corresponds to in each row: its total rate, or more if it is seldom left."""
        if not self.continuous:
            return 1.0
        return np.maximum(np.nansum(np.abs(matrix), axis=1, keepdims=True) / 2, 0.1 / self.pairs["gap"].mean())


def maximize(
    ledger: Ledger, quantity: str, problem: Problem, point: Array, ours: Array, essential: bool = True
) -> dict[str, Any] | None:
    """R's maximum at a point, started near `ours`. None, and a line in the report, if R cannot find it."""
    ledger.note("R's optimisers start with each rate or probability up to 20% away from our estimate.")
    if not np.array_equal(problem.x, problem.binned):
        ledger.note("For the local slopes, R is given the covariates in the narrow bins that pymarkovnp puts them in.")
    try:
        found = call(
            script("kernels", "likelihood"),
            pairs=problem.pairs,
            x=problem.x,
            binned=problem.binned,
            point=point,
            bandwidth=problem.bandwidth,
            kernel=problem.kernel,
            degree=problem.degree,
            ridge=np.where(np.isfinite(problem.bandwidth), RIDGE, _PARAMETRIC_RIDGE),
            chain={"allowed": problem.allowed, "continuous": problem.continuous, "exact": problem.exact},
            ours=ours,
            limit=_LARGEST,
        )
    except RError as error:
        ledger.skip(quantity, str(error), essential)
        return None
    if found is None:
        ledger.skip(
            quantity, "There are too many states and distinct pairs for the R script to maximise over.", essential
        )
    return found


def excuse(found: dict[str, Any], ours: Array) -> tuple[str, str]:
    """A difference shows nothing if, by R's own likelihood, our estimate is as good as R's."""
    known = ~np.isnan(ours)
    if found["gain"] < 1e-7 and np.allclose(found["rebuilt"][known], ours[known], rtol=1e-7, atol=1e-12):
        return UNCHECKED, "R's optimiser stopped elsewhere, at a likelihood no higher than at our estimate."
    return DISAGREE, f"R's maximum of the log-likelihood exceeds its value at our estimate by {found['gain']:.2g}."


def compare_maximum(
    ledger: Ledger, quantity: str, where: list[str], problem: Problem, point: Array, ours: Array, essential: bool
) -> float:
    """Compare a generator or one-step matrix with R's maximum. Return R's log-likelihood at our estimate."""
    found = maximize(ledger, quantity, problem, point, ours, essential)
    if found is None:
        return np.nan
    tolerance = SEARCHED * problem.scale(found["matrix"])
    ledger.compare(quantity, where, ours, found["matrix"], tolerance, OWN, excuse(found, ours))
    return float(found["llf"])
