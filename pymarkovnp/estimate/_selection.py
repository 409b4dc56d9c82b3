"""Choose bandwidths and the degree by cross-validating the likelihood over subjects.

Refitting for every subject, point and candidate is out of reach, so the log-likelihood is replaced by its
quadratic expansion about a log-linear pilot fit. Each local fit is then a weighted least-squares problem on
binned scores and information, and leaving a subject out removes its scores from that problem.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymarkovnp._checks import check_memory
from pymarkovnp._groups import combine
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.estimate._bandwidths import spread
from pymarkovnp.estimate._constant import fit_counts
from pymarkovnp.estimate._kernels import Kernel
from pymarkovnp.estimate._likelihood import crude_parameters, derivatives, design_information, unit_diagonal
from pymarkovnp.estimate._local import RIDGE, kernel_weights
from pymarkovnp.estimate._optimiser import maximize
from pymarkovnp.estimate._pairs import Cells, Pairs, bin_covariates

_WIDEST = 8.0  # standard deviations; the fit is then as good as global
_TIE = 1.0  # of log-likelihood: within this of the best, the smoother candidate wins


@dataclass(frozen=True)
class Selection:
    """The chosen smoothing."""

    bandwidth: Array
    degree: int


@dataclass(frozen=True)
class Expansion:
    """One stratum's quadratic log-likelihood, Σ over nodes of response'θ − θ' information θ / 2."""

    positions: Array  # (nodes, numeric terms)
    deviation: Array
    score: Array  # (nodes, moves), at the pilot
    response: Array  # (nodes, moves)
    information: Array  # (nodes, moves, moves)
    shared: sparse.bsr_array  # block (a, b): Σ over subjects of (score at node a)(score at node b)'

    def held_out(self, kernel: Kernel, bandwidth: Array, degree: int) -> float:
        """The held-out log-likelihood, up to a constant."""
        nodes, moves = self.response.shape
        weights = kernel_weights(kernel, bandwidth, self.positions, self.positions)
        design = np.ones((nodes, nodes, 1))
        if degree == 1:
            units = np.minimum(bandwidth * np.sqrt(kernel.variance), self.deviation)
            design = np.concatenate([design, (self.positions - self.positions[:, None]) / units], axis=2)
        terms = design.shape[2]
        matrix = design_information(design * np.sqrt(weights)[:, :, None], self.information[None])
        # The intercept's slight ridge bounds the leverage of a move that is hardly seen near a node.
        matrix += np.diag(np.repeat([0.05] + [RIDGE] * (terms - 1), moves))
        matrix, scale = unit_diagonal(matrix)
        first = np.broadcast_to(np.eye(terms * moves, moves), (nodes, terms * moves, moves))
        solver = np.linalg.solve(matrix, first) / scale[:, :, None] / scale[:, None, :moves]
        equivalent = design * weights[:, :, None]
        theta = np.einsum("nk,nkj->nj", (equivalent.transpose(0, 2, 1) @ self.response).reshape(nodes, -1), solver)
        fitted = np.sum(theta * (self.response - 0.5 * (self.information @ theta[:, :, None])[:, :, 0]))
        rows, columns = np.repeat(np.arange(nodes), np.diff(self.shared.indptr)), self.shared.indices
        blocks, optimism = self.shared.data.reshape(len(rows), moves**2), 0.0
        for term in range(terms):
            gather = sparse.csr_array((equivalent[rows, columns, term], np.arange(len(rows)), self.shared.indptr))
            own = (gather @ blocks).reshape(nodes, moves, moves)
            optimism += np.einsum("njk,nkj->", own, solver[:, term * moves : (term + 1) * moves])
        return float(fitted - optimism)


def bin_widths(covariates: Array, most: int) -> Array:
    """The finest bins that leave at most `most` nodes."""
    widths = np.array([spread(column) for column in covariates.T]) / 64
    positions = bin_covariates(covariates, widths)[1]
    while len(bin_covariates(positions, widths)[1]) > most:
        widths = widths * 1.3
    return widths


def _steady_information(chain: Chain, cells: Cells, weights: Array, theta: Array, gradients: Array) -> Array:
    """Each node's information, with exactly timed entries counted as expected rather than as seen.

    Otherwise a node with no entry has a score but no curvature, and the expansion rewards fitting it alone.
    """
    entered = chain.exact[cells.destination]
    information = derivatives(chain, cells, (weights * ~entered)[None], theta[None]).information[0]
    survival = chain.rows(theta, cells.node, cells.origin, cells.gap)[0][:, ~chain.exact].sum(axis=1)
    expected = -weights * np.log(survival.clip(1e-300, 1))
    for origin in np.unique(cells.origin[entered & ~chain.exact[cells.origin]]):
        here = cells.origin == origin
        seen, weight = gradients[here & entered], weights[here & entered]
        each = (seen.T * weight) @ seen / weight.sum()
        information += np.bincount(cells.node[here], expected[here], len(theta))[:, None, None] * each
    return information


def _shared_scores(pairs: Pairs, node: Array, cell: Array, gradients: Array) -> sparse.bsr_array:
    """Block (a, b) is the sum over subjects of (score at node a)(score at node b)'."""
    stay, example = combine([pairs.cluster, node], len(pairs))
    sums = sparse.csr_array((pairs.weight, (stay, cell)), (len(example), len(gradients))) @ gradients
    owner, place, nodes, moves = pairs.cluster[example], node[example], int(node.max()) + 1, gradients.shape[1]
    if len(example) == owner[-1] + 1:  # each subject keeps to one node, so only the diagonal blocks are filled
        order = np.argsort(place.astype(np.min_scalar_type(nodes)), kind="stable")
        blocks = [part.T @ part for part in np.split(sums[order], np.cumsum(np.bincount(place))[:-1])]
        return sparse.bsr_array((np.array(blocks), np.arange(nodes), np.arange(nodes + 1)))
    firsts = np.concatenate([[0], np.cumsum(np.bincount(owner))])
    scores = sparse.bsr_array((sums[:, None, :], place, firsts), shape=(len(firsts) - 1, nodes * moves))
    return sparse.bsr_array(scores.T @ scores, blocksize=(moves, moves))


def expand(chain: Chain, pairs: Pairs, widths: Array) -> Expansion:
    """Expand about a log-linear pilot fit, on bins of these widths."""
    node, positions = bin_covariates(pairs.covariates, widths)
    cells, cell = Cells.of(pairs.origin, pairs.destination, pairs.gap, node)
    pooled, pooled_cell = Cells.of(pairs.origin, pairs.destination, pairs.gap)
    counts, weights = np.bincount(pooled_cell, pairs.weight)[None], np.bincount(cell, pairs.weight)[None]
    deviation = np.where(np.ptp(pairs.covariates, axis=0) > 0, pairs.covariates.std(axis=0), np.inf)
    design = np.column_stack([np.ones(len(positions)), (positions - pairs.covariates.mean(axis=0)) / deviation])
    start = np.zeros((1, design.shape[1], chain.n_moves))
    constant = np.minimum(fit_counts(chain, pooled, counts, 1e-2).theta, np.inf if chain.continuous else 8)
    start[:, 0] = np.maximum(constant, crude_parameters(chain, pooled, counts) - 3)
    ridge = np.array([0] + [1.0] * (design.shape[1] - 1))
    pilot = maximize(chain, cells, weights, design[None], start, ridge, 1e-6)
    theta = design @ pilot.beta[0]
    found = derivatives(chain, cells, weights, theta[None], by_cell=True)
    information = found.information[0]
    if chain.exact.any():
        information = _steady_information(chain, cells, weights[0], theta, found.gradients[0])
    trend = design[:, 1:] @ pilot.beta[0, 1:]
    response = found.score[0] + (information @ trend[:, :, None])[:, :, 0]

    shared = _shared_scores(pairs, node, cell, found.gradients[0])
    return Expansion(positions, deviation, found.score[0], response, information, shared)


def select_smoothing(
    chain: Chain, strata: Sequence[Pairs], kernel: Kernel, bandwidth: Array, degrees: Sequence[int]
) -> Selection:
    """Fill in the NaN entries of `bandwidth` and pick one of `degrees`, for all strata together."""
    free = np.flatnonzero(np.isnan(bandwidth))
    if len(bandwidth) == 0 or (len(free) == 0 and len(degrees) == 1):
        return Selection(bandwidth, degrees[0])
    covariates = np.concatenate([pairs.covariates for pairs in strata])
    size = chain.n_moves * (1 + len(bandwidth))
    most = int(np.clip(np.sqrt(len(covariates)) / 2, 24, 200) * (1 if len(bandwidth) == 1 else 4))
    most = int(np.clip(2e9 / size**3, 3 ** min(len(bandwidth), 3), min(most, 300)))
    check_memory(3 * most * size**2, "Cross-validation", "Give bandwidth= and degree=, or rule out moves.")
    widths = bin_widths(covariates, max(most, 2 ** len(bandwidth)))
    expansions = [expand(chain, pairs, widths) for pairs in strata if len(pairs)]
    deviation, to_kernel = covariates.std(axis=0), 1 / np.sqrt(kernel.variance)
    scores: dict[tuple[float, ...], float] = {}

    def score(trial: Array, degree: int) -> float:
        key = (degree, *trial)
        if key not in scores:
            scores[key] = sum(expansion.held_out(kernel, trial, degree) for expansion in expansions)
        return scores[key]

    def search(degree: int) -> Array:
        """One term at a time, from the widest bandwidth down, until the score has clearly fallen."""
        current = np.where(np.isnan(bandwidth), _WIDEST * deviation * to_kernel, bandwidth)
        for k in np.tile(free, min(len(free), 2)):
            ladder = deviation[k] * np.concatenate([[_WIDEST, 3], 2 * 0.75 ** np.arange(40)])
            ladder = ladder[: max(np.count_nonzero(ladder >= 0.6 * widths[k]), 3)] * to_kernel
            values: list[float] = []
            for value in ladder:
                values.append(score(np.where(np.arange(len(current)) == k, value, current), degree))
                if len(values) > 6 and values[-1] < values[-2] < max(values) - 3 * chain.n_moves - 10:
                    break
            current[k] = ladder[np.argmax(np.array(values) >= max(values) - _TIE / 2)]
        return current

    best = [search(degree) for degree in degrees]
    values = np.array([score(trial, degree) for trial, degree in zip(best, degrees, strict=True)])
    winner = int(np.argmax(values >= values.max() - _TIE))
    return Selection(best[winner], degrees[winner])
