"""Turn samples into the pairs and the chain that the local likelihood takes, with time as the covariate."""

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.estimate._constant import fit_counts
from pymarkovnp.estimate._pairs import Cells, Pairs
from pymarkovnp.models.inhomogeneous._sample import Sample, cut, ends_run

_EXACT_GAPS = 20_000  # with more pairs than this, and many distinct gaps, like gaps are merged
_PAIRS_PER_GAP = 20
_GAP_CLASS = 0.0998731  # on the log scale: a tenth, but off the round ratios
_PAIRS_PER_MEDIAN = 20  # at least, behind each median of the gaps
_MOST_MEDIANS = 10

# The grid at which spells are cut.
_CHANGES_PER_CELL = 10
_USUAL_CELLS = (200, 5000)
_MOST_PIECES = 1_000_000
_LEAST_CELLS = 20  # even if that makes more pieces
_GRID_SHIFT = 0.00126896  # of a cell; moves the grid off the round times at which spells tend to end


def fitted_chain(chain: Chain, sample: Sample) -> Chain:
    """The chain whose likelihood the sample's pairs follow. It has the same moves, in the same order.

    A spell hides no jumps. Sending each move to an absorbing copy of its target, entered at a known
    time, makes a piece of a spell count as exp(-rate × length), times the move's rate if it ends in
    one.
    """
    if sample.end is None:
        return chain
    allowed = np.zeros((2 * chain.n_states,) * 2, dtype=bool)
    allowed[: chain.n_states, chain.n_states :] = chain.allowed
    return Chain(allowed, True, np.arange(len(allowed)) >= chain.n_states)


def real_states(chain: Chain, spells: bool) -> int:
    """The number of a fitted chain's states, less the copies that spells need."""
    return chain.n_states // 2 if spells else chain.n_states


def homogeneous_fit(chain: Chain, pairs: Pairs) -> Array:
    """The parameters of the one chain that fits the pairs best, whatever their times."""
    cells, cell = Cells.of(pairs.origin, pairs.destination, pairs.gap)
    return fit_counts(chain, cells, np.bincount(cell, pairs.weight)[None]).theta[0]


def _usual_gap(start: Array, gap: Array) -> Array:
    """The median gap of the pairs that start at about the same time.

    A pair's own gap must not decide where it counts: a death, say, cuts the gap short, and the
    earliest times would then see only deaths.
    """
    if len(gap) == 0:
        return gap
    count = int(np.clip(len(gap) // _PAIRS_PER_MEDIAN, 1, _MOST_MEDIANS))
    breaks = np.sort(start)[np.arange(1, count) * len(gap) // count]
    part = np.searchsorted(breaks, start, side="right")
    members = [part == k for k in np.flatnonzero(np.bincount(part))]
    centres = [start[rows].mean() for rows in members]
    medians = [np.median(gap[rows]) for rows in members]
    return np.interp(start, centres, medians)


def make_pairs(sample: Sample, continuous: bool) -> Pairs:
    """Consecutive observations placed half a usual gap after the first, or spells cut at a fine grid of times."""
    if sample.end is not None:
        return _pieces(sample, sample.end)
    rows = np.flatnonzero(sample.following >= 0)
    gap = sample.gap[rows] if continuous else sample.gap[rows].round()
    middle = sample.time[rows] + _usual_gap(sample.time[rows], gap) / 2
    if len(rows) > _EXACT_GAPS and len(np.unique(gap)) > _EXACT_GAPS // _PAIRS_PER_GAP:
        # Gaps within a tenth of each other share their mean, so that their pairs share one matrix exponential.
        kind = (np.log(gap / gap.min()) / _GAP_CLASS).astype(np.intp)
        gap = (np.bincount(kind, gap) / np.maximum(np.bincount(kind), 1))[kind]
        gap = gap if continuous else gap.round()
    weight = np.ones(len(rows))
    return Pairs(sample.state[rows], sample.following[rows], gap, middle[:, None], sample.subject[rows], weight)


def _pieces(sample: Sample, end: Array) -> Pairs:
    """Spells cut at a grid of times. Each piece counts at the middle of its cell."""
    wanted = np.clip(sample.changes / _CHANGES_PER_CELL, *_USUAL_CELLS)
    affordable = _MOST_PIECES * sample.span / (end - sample.time).sum()
    n_cells = int(max(min(wanted, affordable), _LEAST_CELLS))
    edges = np.linspace(*sample.limits, n_cells + 1)
    edges[1:-1] += _GRID_SHIFT * (edges[1] - edges[0])

    spell, cell, first, last = cut(sample.time, end, edges)
    origin = sample.state[spell]
    following = sample.following[spell]
    jumps = ends_run(spell) & (following >= 0) & (following != origin)
    destination = np.where(jumps, following + sample.n_states, origin)
    middle = (edges[cell] + edges[cell + 1])[:, None] / 2
    pairs = Pairs(origin, destination, last - first, middle, sample.subject[spell], np.ones(len(spell)))
    return pairs.take(np.flatnonzero(last > first))
