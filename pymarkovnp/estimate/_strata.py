"""A fit to pairs held in memory: one local likelihood for each stratum."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from pymarkovnp._checks import check_choice
from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import MAX_MOVES, Chain
from pymarkovnp.estimate._bandwidths import spread
from pymarkovnp.estimate._fitted import Anchors, pair_llf
from pymarkovnp.estimate._joint import fit_jointly
from pymarkovnp.estimate._kernels import Kernel
from pymarkovnp.estimate._local import SLOPE_TOLERANCE, LocalFit, LocalLikelihood
from pymarkovnp.estimate._pairs import Cells, Pairs, bin_covariates
from pymarkovnp.estimate._root import take_roots
from pymarkovnp.estimate._selection import Selection, select_smoothing
from pymarkovnp.estimate._uncertainty import Uncertainty
from pymarkovnp.linalg._generators import METHODS

_MAX_CROSS_VALIDATED = 400  # coefficients in a local linear fit
_THUMB_FACTOR = 2.0  # twice the normal reference rule, as each of many moves is rare
_ANCHOR_SPACING = (0.6, 1.0)  # in deviations of the kernel, by degree; slopes let fits lie further apart
_CHEAP_ANCHORS = 3e7  # numbers in the information of all their runs; exact fits then take about a second
_JOINT_SAVING = 4  # the factor by which a joint fit must cut the runs, to make up for its other work
_ROUGH_ANCHORS = 0.05  # of log-likelihood; blending loses more

# How a bandwidth or the degree was settled.
GIVEN = "given"
CROSS_VALIDATED = "cross-validation over subjects"
_RULE_OF_THUMB = "a rule of thumb, as there are too many moves to cross-validate"


@dataclass(frozen=True, eq=False)
class Options:
    """How a fit was made."""

    method: str
    kernel: Kernel
    bandwidth: Array
    degree: int
    chosen: tuple[str, ...]  # how each bandwidth, and then the degree, was settled
    gaps: Array  # that the root estimator uses
    regularization: str

    @property
    def log_linear(self) -> bool:
        """Whether this is the parametric model with log-linear covariate effects."""
        return self.degree == 1 and len(self.bandwidth) > 0 and bool(np.isinf(self.bandwidth).all())


class Smoother(Protocol):
    """One stratum's source of estimates at (points, numeric terms)."""

    def counts(self, points: Array) -> tuple[Cells, Array]: ...
    def fit(self, points: Array) -> LocalFit: ...
    def uncertainty(self, points: Array, fit: LocalFit, groups: int = 0) -> Uncertainty: ...


def check_method(chain: Chain, method: str, degree: Any, gaps: Any, regularization: str, one_step: bool) -> None:
    """Refuse arguments of `fit` that are unknown, or that do not go together or with this chain."""
    check_choice("method", method, ("likelihood", "root"))
    check_choice("degree", degree, ("auto", 0, 1))
    check_choice("regularization", regularization, METHODS)
    if method == "root" and chain.continuous:
        raise DataError(
            "method='root' needs the discrete clock, with whole-number gaps and no exact_entry. "
            "Round the times to whole steps, or use method='likelihood'."
        )
    if method == "root" and degree == 1:
        raise DataError("method='root' is local constant. Leave degree out, or use method='likelihood'.")
    if method == "likelihood" and (gaps is not None or regularization != "weighted"):
        raise DataError("gaps= and regularization= apply only to method='root'. The likelihood uses every gap.")
    if method == "likelihood" and chain.n_moves > MAX_MOVES and not (one_step and degree != 1):
        raise DataError(
            f"The likelihood is limited to {MAX_MOVES:,} possible moves, and {chain.n_states} states give "
            f"{chain.n_moves:,}. List the possible ones in allowed=, merge states, or use method='root'."
        )


def split_strata(stratum: Array, count: int) -> list[Array]:
    """The rows of each stratum, in order."""
    if count == 1:
        return [np.arange(len(stratum))]
    order = np.argsort(stratum.astype(np.int16), kind="stable")
    return np.split(order, np.cumsum(np.bincount(stratum, minlength=count))[:-1])


def settle_smoothing(
    chain: Chain, strata: list[Pairs], kernel: Kernel, bandwidth: Array, degrees: list[int]
) -> tuple[Array, int, tuple[str, ...]]:
    """Choose what the user left open, and say how each choice was made."""
    free = np.isnan(bandwidth)
    n_terms = len(bandwidth)
    if n_terms == 0 or chain.n_moves * (1 + n_terms) <= _MAX_CROSS_VALIDATED:
        how = CROSS_VALIDATED
        selection = select_smoothing(chain, strata, kernel, bandwidth, degrees)
    else:
        how = _RULE_OF_THUMB
        selection = Selection(np.where(free, _rule_of_thumb(chain, strata, kernel), bandwidth), degrees[0])
    was_open = [*free, len(degrees) > 1]
    return selection.bandwidth, selection.degree, tuple(how if is_open else GIVEN for is_open in was_open)


def _rule_of_thumb(chain: Chain, strata: list[Pairs], kernel: Kernel) -> Array:
    """Bandwidths that shrink at the best rate in the number of pairs from each state."""
    covariates = np.concatenate([pairs.covariates for pairs in strata])
    n_pairs, n_terms = covariates.shape
    shrinkage = (n_pairs / chain.n_states) ** (-1 / (4 + n_terms))
    factor = _THUMB_FACTOR * shrinkage / np.sqrt(kernel.variance)
    return np.array([factor * spread(column) for column in covariates.T])


def _fit_anchors(smoother: LocalLikelihood, anchors: Anchors, node: Array) -> tuple[Array, Array]:
    """θ and its slopes at the anchors: exactly if that is cheap, and otherwise by the cheaper of two rough ways."""
    chain = smoother.chain
    runs = len(anchors.points) * smoother.layout.cells.n_runs
    is_cheap = smoother.parametric or runs * (chain.n_moves + 1) ** 2 < _CHEAP_ANCHORS or chain.n_moves > MAX_MOVES
    if not is_cheap and runs > _JOINT_SAVING * smoother.noded.cells.n_runs:

        def blend(theta: Array, slopes: Array, pairs: Array) -> Array:
            return anchors.blend(chain, theta, slopes, node[pairs])

        return fit_jointly(smoother, anchors.points, blend, _ROUGH_ANCHORS)
    fit = smoother.fit(anchors.points, SLOPE_TOLERANCE if is_cheap else _ROUGH_ANCHORS)
    return fit.theta, fit.slopes


@dataclass(frozen=True, eq=False)
class StrataFit:
    """The smoothers of all strata, and their values at the data."""

    chain: Chain
    options: Options
    rows: list[Array]  # each stratum's positions among all pairs
    strata: list[Pairs]

    @cached_property
    def smoothers(self) -> list[LocalLikelihood | None]:
        """None for a stratum in which no transition starts."""
        options = self.options
        return [
            LocalLikelihood(self.chain, pairs, options.kernel, options.bandwidth, options.degree)
            if len(pairs)
            else None
            for pairs in self.strata
        ]

    def _at_data(self, smoother: LocalLikelihood, method: str) -> tuple[Array, Array]:
        chain = self.chain
        options = self.options
        covariates = smoother.pairs.covariates
        node, positions = bin_covariates(covariates)
        spacing = options.bandwidth * np.sqrt(options.kernel.variance) * _ANCHOR_SPACING[bool(options.degree)]
        anchors = Anchors.around(positions, covariates.mean(axis=0), spacing, chain.n_moves)
        if method == "likelihood":
            theta, slopes = _fit_anchors(smoother, anchors, node)
        else:
            roots = take_roots(chain, *smoother.counts(anchors.points), options.gaps, options.regularization)
            theta = chain.parameters(roots.aggregate(chain))
            slopes = np.zeros(0)
        return anchors.blend(chain, theta, slopes), node

    @cached_property
    def likelihood_values(self) -> list[tuple[Array, Array] | None]:
        """For each stratum, the likelihood's parameters at its distinct covariates, and which each pair has."""
        return [None if one is None else self._at_data(one, "likelihood") for one in self.smoothers]

    @cached_property
    def values(self) -> list[tuple[Array, Array] | None]:
        """The same for the method that the user chose."""
        if self.options.method == "likelihood":
            return self.likelihood_values
        return [None if one is None else self._at_data(one, "root") for one in self.smoothers]

    def pair_parameters(self) -> tuple[Array, Array]:
        """The parameters of all strata in one array, and the row of it that each pair has."""
        node = np.empty(sum(map(len, self.rows)), np.intp)
        parts = [np.empty((0, self.chain.n_moves))]
        for rows, fitted in zip(self.rows, self.values, strict=True):
            if fitted is not None:
                theta, own_node = fitted
                node[rows] = own_node + sum(map(len, parts))
                parts.append(theta)
        return np.concatenate(parts), node

    @cached_property
    def llf(self) -> float:
        """The log-likelihood of the pairs at their fitted values."""
        total = 0.0
        for pairs, smoother, fitted in zip(self.strata, self.smoothers, self.values, strict=True):
            if smoother is None or fitted is None:
                continue
            if smoother.parametric and self.options.method == "likelihood":
                total += smoother.fit(pairs.covariates[:1]).llf[0]
                continue
            theta, node = fitted
            is_too_costly = self.chain.n_moves > MAX_MOVES and (pairs.gap != 1).any()
            if is_too_costly or np.isnan(theta).any():
                return np.nan
            total += pairs.weight @ pair_llf(self.chain, theta, node, pairs.origin, pairs.destination, pairs.gap)
        return float(total)
