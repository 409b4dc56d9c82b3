"""Look along one covariate for bends that a bandwidth would smooth away.

Cross-validation weighs all moves and the whole range together, so it gives up a narrow bend in one move for
less noise elsewhere. Intervals cannot afford that. Here each move's scores are summed in windows of many
widths, after a local quadratic fit is taken out. A sum too large for chance is a bend that the fit misses,
and the window that shows it best is about as wide as the bend.

Widths and bandwidths in this module are standard deviations of a Gaussian kernel.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.estimate._bandwidths import bandwidth_ladder
from pymarkovnp.estimate._expansion import Expansion, bin_widths, expand
from pymarkovnp.estimate._pairs import Pairs, bin_covariates
from pymarkovnp.estimate._selection import FINEST_KERNEL

_MOST_NODES = 60  # the cost grows with their cube
_FEWEST_NODES = 4  # a quadratic passes through any three values
_MOST_BLOCK_ROWS = 4000  # nodes × moves; the scores' covariance can hold the square of this
_WIDEST_WINDOW = 0.7  # in deviations of the covariate; a wider bend is as good as quadratic
_WINDOW_RATIO = 0.8
_SEEN_SHARE = 1 / 3  # of the variance; this mix makes a count's z-score nearly its likelihood ratio's root
_LEAST_VARIANCE = 0.05  # in moves; a window that expects fewer holds only rounding error
_LEAST_INFORMATION = 1e-9  # stands in for that of a move that is never seen
_SINGULAR = 1e-9  # share of the largest eigenvalue below which a local quadratic is not determined


def _gaussian_weights(centres: Array, positions: Array, width: float) -> Array:
    """(centres, positions) weights with a peak of 1."""
    return np.exp(-0.5 * (np.subtract.outer(centres, positions) / width) ** 2)


@dataclass(frozen=True)
class _Scores:
    """One stratum's scores along the covariate. Each move is taken alone, with the others held at the pilot."""

    positions: Array  # (nodes,)
    score: Array  # (moves, nodes)
    information: Array  # (moves, nodes)
    covariance: Array  # (moves, nodes, nodes), of the scores

    @classmethod
    def of(cls, expansion: Expansion) -> "_Scores":
        """The variance mixes the one seen over subjects with the model's, which is raised if subjects differ."""
        nodes, moves = expansion.score.shape
        shared = expansion.shared
        seen = np.zeros((moves, nodes, nodes))
        seen[:, expansion.block_rows, shared.indices] = np.einsum("bmm->mb", shared.data)
        information = np.einsum("nmm->mn", expansion.information)
        dispersion = np.einsum("mnn->m", seen) / np.maximum(information.sum(axis=1), _LEAST_INFORMATION)
        expected = np.maximum(dispersion, 1)[:, None] * information
        covariance = _SEEN_SHARE * seen + (1 - _SEEN_SHARE) * expected[:, :, None] * np.eye(nodes)
        return cls(expansion.positions[:, 0], expansion.score.T, information, covariance)

    def left_by(self, bandwidth: float) -> "_Scores":
        """What a local quadratic fit leaves of the scores."""
        offsets = np.subtract.outer(self.positions, self.positions) / bandwidth
        design = offsets[:, :, None] ** np.arange(3)
        weighted = design * _gaussian_weights(self.positions, self.positions, bandwidth)[:, :, None]
        gram = np.tensordot(self.information, weighted[:, :, :, None] * design[:, :, None], axes=(1, 1))
        intercept = np.linalg.pinv(gram, hermitian=True, rcond=_SINGULAR)[:, :, 0]
        smoother = np.einsum("mak,abk->mab", intercept, weighted)
        leave = np.eye(len(self.positions)) - self.information[:, :, None] * smoother
        score = np.einsum("mab,mb->ma", leave, self.score)
        return replace(self, score=score, covariance=leave @ self.covariance @ leave.transpose(0, 2, 1))

    def in_windows(self, centres: Array, width: float) -> Array:
        """(2, moves, centres): the sum of the scores in each window, and its variance."""
        windows = _gaussian_weights(centres, self.positions, width)
        variance = np.sum((windows @ self.covariance) * windows, axis=2)
        return np.stack([self.score @ windows.T, variance])


@dataclass(frozen=True)
class BendScan:
    """The scores of all strata along one numeric term, and the windows in which to sum them."""

    strata: list[_Scores]
    centres: Array
    widths: Array  # from the widest down

    @classmethod
    def along(cls, term: int, chain: Chain, strata: Sequence[Pairs]) -> "BendScan":
        """The other terms are left out, and so count as differences between subjects."""
        strata = [replace(pairs, covariates=pairs.covariates[:, [term]]) for pairs in strata]
        column = np.concatenate([pairs.covariates for pairs in strata])
        most = int(np.clip(_MOST_BLOCK_ROWS // chain.n_moves, _FEWEST_NODES, _MOST_NODES))
        bins = bin_widths(column, most)
        centres = bin_covariates(column, bins)[1][:, 0]
        if len(centres) < _FEWEST_NODES:
            return cls([], centres, np.empty(0))
        finest = FINEST_KERNEL * float(np.median(np.diff(centres)))
        widths = bandwidth_ladder(_WIDEST_WINDOW * column.std(), _WINDOW_RATIO, finest)
        return cls([_Scores.of(expand(chain, pairs, bins)) for pairs in strata], centres, widths)

    def missed_by(self, bandwidth: float, level: float) -> float | None:
        """The width of the clearest bend that this bandwidth misses, or None if chance can explain them all.

        `level` is the chance of a false alarm in the widest windows. Narrower ones get less, in proportion, as
        a false alarm there costs more.
        """
        widths = self.widths[self.widths <= bandwidth]
        if len(widths) == 0:
            return None
        residuals = [scores.left_by(bandwidth) for scores in self.strata]
        log_pvalues = np.array([self._log_pvalue(residuals, width) for width in widths])
        excess = log_pvalues - np.log(level * widths / self.widths[0])
        return float(widths[excess.argmin()]) if excess.min() < 0 else None

    def _log_pvalue(self, residuals: Sequence[_Scores], width: float) -> float:
        """Bonferroni's bound for the largest sum, over strata, moves and places a width apart."""
        found = [scores.in_windows(self.centres, width) for scores in residuals]
        if len(found) > 1:  # a bend that the strata share shows best in their total
            found.append(np.sum(found, axis=0))
        sums, variances = np.concatenate(found, axis=1)
        largest = np.max(np.abs(sums) / np.sqrt(np.maximum(variances, _LEAST_VARIANCE)))
        places = len(bin_covariates(self.centres[:, None], np.array([width]))[1])
        return float(np.log(2 * len(sums) * places) + special.log_ndtr(-largest))
