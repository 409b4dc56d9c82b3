"""The quadratic expansion of the log-likelihood about a log-linear pilot fit, on bins of the covariates.

Each local fit is then a weighted least-squares problem on the bins' scores and information, and leaving a
subject out removes its scores from that problem.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pymarkovnp._groups import combine
from pymarkovnp._threads import slices
from pymarkovnp._types import TINY, Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.estimate._bandwidths import spread
from pymarkovnp.estimate._constant import rough_constant
from pymarkovnp.estimate._kernels import Kernel, kernel_weights
from pymarkovnp.estimate._likelihood import derivatives, design_information, unit_diagonal
from pymarkovnp.estimate._local import RIDGE
from pymarkovnp.estimate._optimiser import maximize
from pymarkovnp.estimate._pairs import Cells, Pairs, bin_covariates

_FINEST_BINS = 64  # in one spread of a covariate
_BIN_GROWTH = 1.3  # slow, so that the bins end up little wider than they must be
_INTERCEPT_RIDGE = 0.05  # bounds the leverage of a move that is hardly seen near a node
_PILOT_RIDGE = 1.0  # a standard normal prior on each slope per deviation
_PILOT_TOLERANCE = 1e-6
_SUBJECTS_AT_ONCE = 2**16  # their scores are then sorted within the processor's cache


@dataclass(frozen=True)
class Expansion:
    """One stratum's quadratic log-likelihood, Σ over nodes of response'θ − θ' information θ / 2."""

    positions: Array  # (nodes, numeric terms)
    deviation: Array  # of each term; infinite for one that does not vary
    score: Array  # (nodes, moves), at the pilot
    response: Array  # (nodes, moves)
    information: Array  # (nodes, moves, moves)
    shared: sparse.bsr_array  # block (a, b): Σ over subjects of (score at node a)(score at node b)'

    @cached_property
    def block_rows(self) -> Array:
        """The node a of each block of `shared`, whose node b is in `shared.indices`."""
        return np.repeat(np.arange(len(self.positions)), np.diff(self.shared.indptr))

    def held_out(self, kernel: Kernel, bandwidth: Array, degree: int) -> float:
        """The held-out log-likelihood, up to a constant."""
        nodes = len(self.positions)
        weights = kernel_weights(kernel, bandwidth, self.positions, self.positions)
        design = np.ones((nodes, nodes, 1))
        if degree == 1:
            units = np.minimum(bandwidth * np.sqrt(kernel.variance), self.deviation)
            offsets = (self.positions - self.positions[:, None]) / units
            design = np.concatenate([design, offsets], axis=2)
        solver = self._intercept_solver(design, weights)
        weighted_design = design * weights[:, :, None]
        local_response = (weighted_design.transpose(0, 2, 1) @ self.response).reshape(nodes, -1)
        theta = np.einsum("nk,nkj->nj", local_response, solver)
        curvature = (self.information @ theta[:, :, None])[:, :, 0]
        fitted = np.sum(theta * (self.response - 0.5 * curvature))
        return float(fitted - self._optimism(weighted_design, solver))

    def _intercept_solver(self, design: Array, weights: Array) -> Array:
        """(nodes, terms × moves, moves): the intercepts' columns of the inverse of each local information."""
        nodes, moves = self.response.shape
        terms = design.shape[2]
        ridge = [_INTERCEPT_RIDGE] + [RIDGE] * (terms - 1)
        matrix = design_information(design * np.sqrt(weights)[:, :, None], self.information[None])
        matrix += np.diag(np.repeat(ridge, moves))
        matrix, scale = unit_diagonal(matrix)
        intercepts = np.broadcast_to(np.eye(terms * moves, moves), (nodes, terms * moves, moves))
        return np.linalg.solve(matrix, intercepts) / scale[:, :, None] / scale[:, None, :moves]

    def _optimism(self, weighted_design: Array, solver: Array) -> float:
        """What the subjects' own scores add to the fit at their own nodes."""
        nodes, moves = self.response.shape
        n_blocks = len(self.block_rows)
        blocks = self.shared.data.reshape(n_blocks, moves**2)
        optimism = 0.0
        for term in range(weighted_design.shape[2]):
            block_weights = weighted_design[self.block_rows, self.shared.indices, term]
            by_node = sparse.csr_array((block_weights, np.arange(n_blocks), self.shared.indptr))
            own = (by_node @ blocks).reshape(nodes, moves, moves)
            optimism += np.einsum("njk,nkj->", own, solver[:, term * moves : (term + 1) * moves])
        return optimism


def bin_widths(covariates: Array, most: int) -> Array:
    """The finest bins that leave at most `most` nodes."""
    widths = np.array([spread(column) for column in covariates.T]) / _FINEST_BINS
    positions = bin_covariates(covariates, widths)[1]
    while len(bin_covariates(positions, widths)[1]) > most:
        widths = widths * _BIN_GROWTH
    return widths


def expand(chain: Chain, pairs: Pairs, widths: Array) -> Expansion:
    """Expand about a log-linear pilot fit, on bins of these widths."""
    covariates = pairs.covariates
    node, positions = bin_covariates(covariates, widths)
    cells, cell = Cells.of(pairs.origin, pairs.destination, pairs.gap, node)
    weights = np.bincount(cell, pairs.weight)[None]
    deviation = np.where(np.ptp(covariates, axis=0) > 0, covariates.std(axis=0), np.inf)
    standardised = (positions - covariates.mean(axis=0)) / deviation
    design = np.column_stack([np.ones(len(positions)), standardised])

    start = np.zeros((1, design.shape[1], chain.n_moves))
    rough_cells, rough_weights = cells.roughly(weights) if chain.continuous else (cells, weights)
    start[:, 0] = rough_constant(chain, rough_cells, rough_weights)
    ridge = np.array([0] + [_PILOT_RIDGE] * len(deviation))
    pilot = maximize(chain, rough_cells, rough_weights, design[None], start, ridge, _PILOT_TOLERANCE).beta[0]

    theta = design @ pilot
    found = derivatives(chain, cells, weights, theta[None], by_cell=True)
    information = found.information[0]
    if chain.exact.any():
        information = _steady_information(chain, cells, weights[0], theta, found.gradients[0])
    trend = standardised @ pilot[1:]
    response = found.score[0] + (information @ trend[:, :, None])[:, :, 0]
    shared = _shared_scores(pairs, node, cell, found.gradients[0])
    return Expansion(positions, deviation, found.score[0], response, information, shared)


def _steady_information(chain: Chain, cells: Cells, weights: Array, theta: Array, gradients: Array) -> Array:
    """Each node's information, with exactly timed entries counted as expected rather than as seen.

    Otherwise a node with no entry has a score but no curvature, and the expansion rewards fitting it alone.
    """
    entered = chain.exact[cells.destination]
    information = derivatives(chain, cells, (weights * ~entered)[None], theta[None]).information[0]
    chances = chain.chances(theta, cells.node, cells.origin, cells.gap)
    survival = chances[:, ~chain.exact].sum(axis=1)
    expected = -weights * np.log(survival.clip(TINY, 1))
    for origin in np.unique(cells.origin[entered & ~chain.exact[cells.origin]]):
        here = cells.origin == origin
        entry_scores = gradients[here & entered]
        entry_weights = weights[here & entered]
        per_entry = (entry_scores.T * entry_weights) @ entry_scores / entry_weights.sum()
        expected_entries = np.bincount(cells.node[here], expected[here], len(theta))
        information += expected_entries[:, None, None] * per_entry
    return information


def _own_node_scores(pairs: Pairs, starts: Array, node: Array, cell: Array, gradients: Array) -> sparse.bsr_array:
    """`_shared_scores` if each subject, whose pairs begin at `starts`, keeps to one `node`: only diagonal blocks."""
    by_subject = sparse.csr_array((pairs.weight, cell, np.append(starts, len(pairs))), (len(starts), len(gradients)))
    moves = gradients.shape[1]
    n_nodes = int(node.max()) + 1
    blocks = np.zeros((n_nodes, moves, moves))
    for some in slices(len(starts), _SUBJECTS_AT_ONCE):
        order = np.argsort(node[some].astype(np.min_scalar_type(n_nodes)), kind="stable")
        ends = np.cumsum(np.bincount(node[some], minlength=n_nodes))
        for block, scores in zip(blocks, np.split((by_subject[some] @ gradients)[order], ends[:-1]), strict=True):
            block += scores.T @ scores
    return sparse.bsr_array((blocks, np.arange(n_nodes), np.arange(n_nodes + 1)))


def _shared_scores(pairs: Pairs, node: Array, cell: Array, gradients: Array) -> sparse.bsr_array:
    """Block (a, b) is the sum over subjects of (score at node a)(score at node b)'."""
    nodes = int(node.max()) + 1
    moves = gradients.shape[1]
    starts = np.flatnonzero(np.diff(pairs.cluster, prepend=-1))
    n_clusters = len(starts)
    if np.array_equal(node[starts][pairs.cluster], node):
        return _own_node_scores(pairs, starts, node[starts], cell, gradients)
    stay, example = combine([pairs.cluster, node], len(pairs))  # a stay is one subject's pairs at one node
    stay_cluster = pairs.cluster[example]
    stay_node = node[example]
    stay_weights = sparse.csr_array((pairs.weight, (stay, cell)), (len(example), len(gradients)))
    stay_scores = stay_weights @ gradients
    firsts = np.concatenate([[0], np.cumsum(np.bincount(stay_cluster))])
    by_cluster = sparse.bsr_array((stay_scores[:, None, :], stay_node, firsts), shape=(n_clusters, nodes * moves))
    return sparse.bsr_array(by_cluster.T @ by_cluster, blocksize=(moves, moves))
