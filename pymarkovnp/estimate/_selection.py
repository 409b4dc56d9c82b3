"""Choose bandwidths and the degree by cross-validating the likelihood over subjects.

Refitting for every subject, point and candidate is out of reach, so an `Expansion` stands in for the likelihood.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymarkovnp._checks import check_memory
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.estimate._bandwidths import bandwidth_ladder, search_ladders, smoothest_tie
from pymarkovnp.estimate._expansion import bin_widths, expand
from pymarkovnp.estimate._kernels import Kernel
from pymarkovnp.estimate._pairs import Pairs

# Candidates, as the kernel's deviation over the covariate's.
_WIDE_RUNGS = (8.0, 3.0)  # at the first, the fit is as good as global
_TOP_RUNG = 2.0
_RUNG_RATIO = 0.75
_FEWEST_RUNGS = 3
FINEST_KERNEL = 0.6  # of the distance between nodes; any narrower kernel sees the same single node

# The search. Losses are in log-likelihood.
_DEGREE_TIE = 1.0  # within this of the best, the smoother candidate wins
_BANDWIDTH_TIE = 0.5
_MOST_PASSES = 2
_RUNGS_ALWAYS_TRIED = 6  # a bend shows only once the kernel is narrower than the data
_CLEAR_LOSS = 10.0  # a loss this far above the least, and rising, ends the descent,
_CLEAR_LOSS_PER_MOVE = 3.0  # with this much more for the noise of each move

# The number of nodes is about half the root of the number of pairs, within these limits.
_NODES_OF_ONE_TERM = (24, 200)
_MORE_FOR_SEVERAL_TERMS = 4
_MOST_NODES = 300  # the cost of a candidate grows with their square
_MOST_WORK = 2e9  # nodes × coefficients³, the cost of solving for one candidate


@dataclass(frozen=True)
class Selection:
    """The chosen smoothing."""

    bandwidth: Array
    degree: int


def _node_budget(n_pairs: int, n_terms: int, n_moves: int) -> int:
    """How many bins of the covariates the data deserve, and we can afford."""
    coefficients = n_moves * (1 + n_terms)
    deserved = np.clip(np.sqrt(n_pairs) / 2, *_NODES_OF_ONE_TERM)
    if n_terms > 1:
        deserved *= _MORE_FOR_SEVERAL_TERMS
    fewest = 3 ** min(n_terms, 3)  # three values along a term can show a bend
    nodes = int(np.clip(_MOST_WORK / coefficients**3, fewest, min(deserved, _MOST_NODES)))
    check_memory(3 * nodes * coefficients**2, "Cross-validation", "Give bandwidth= and degree=, or rule out moves.")
    return max(nodes, 2**n_terms)  # however wide, bins may split each term in two


def _ladder(deviation: float, bin_width: float, kernel: Kernel) -> Array:
    """One term's candidate bandwidths."""
    wide = [rung * deviation for rung in _WIDE_RUNGS]
    rungs = bandwidth_ladder(_TOP_RUNG * deviation, _RUNG_RATIO, FINEST_KERNEL * bin_width, wide, _FEWEST_RUNGS)
    return rungs * (1 / np.sqrt(kernel.variance))


def select_smoothing(
    chain: Chain, strata: Sequence[Pairs], kernel: Kernel, bandwidth: Array, degrees: Sequence[int]
) -> Selection:
    """Fill in the NaN entries of `bandwidth` and pick one of `degrees`, for all strata together."""
    is_settled = len(degrees) == 1 and not np.isnan(bandwidth).any()
    if len(bandwidth) == 0 or is_settled:
        return Selection(bandwidth, degrees[0])
    covariates = np.concatenate([pairs.covariates for pairs in strata])
    widths = bin_widths(covariates, _node_budget(len(covariates), len(bandwidth), chain.n_moves))
    expansions = [expand(chain, pairs, widths) for pairs in strata if len(pairs)]
    deviations = covariates.std(axis=0)
    ladders = [_ladder(deviation, width, kernel) for deviation, width in zip(deviations, widths, strict=True)]
    clear_loss = _CLEAR_LOSS + _CLEAR_LOSS_PER_MOVE * chain.n_moves

    def loss(degree: int, trial: Array) -> float:
        return -sum(expansion.held_out(kernel, trial, degree) for expansion in expansions)

    def is_past_the_best(losses: list[float]) -> bool:
        return len(losses) > _RUNGS_ALWAYS_TRIED and losses[-1] > losses[-2] > min(losses) + clear_loss

    searches = [
        search_ladders(partial(loss, degree), bandwidth, ladders, _BANDWIDTH_TIE, _MOST_PASSES, is_past_the_best)
        for degree in degrees
    ]
    bandwidths, losses = zip(*searches, strict=True)
    winner = smoothest_tie(losses, _DEGREE_TIE)
    return Selection(bandwidths[winner], degrees[winner])
