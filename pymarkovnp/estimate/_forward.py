"""The compiled forward pass along each subject's rows, with derivatives.

The `belief`, of shape (S, 1 + slots), holds the chance of each true state given the rows so far, and then its
derivatives. It is rescaled to a sum of 1 after every change, so that no path is too long. The logs of those
factors add up to the log-likelihood.

The pass also lists what it expected of each row before seeing it, as "forecasts": the chance of each label, and the
cumulative hazard of each exactly timed event. The information is the sum over forecasts of the expected count times
the outer product of the gradient of its log.
"""

import math

import numpy as np

from pymarkovnp._compiled import kernel, subroutine
from pymarkovnp._types import TINY, Array
from pymarkovnp.estimate._accumulate import cumulative_hazard
from pymarkovnp.estimate._observation import AT_VISIT, OTHER, STAYED, UNSEEN


@subroutine
def _carry(belief: Array, a: int, chance: float, slope: Array, x: Array, out: Array) -> None:
    """Add to `out` the belief in state `a` times a chance, whose derivatives in the leg's θ are `slope`."""
    for c in range(len(out)):
        out[c] += chance * belief[a, c]
    for k in range(len(slope)):
        change = belief[a, 0] * slope[k]
        if change != 0.0:
            slots = out[1 + k * len(x) :]
            for j in range(len(x)):
                slots[j] += change * x[j]


@subroutine
def _add_up(rows: Array, out: Array) -> None:
    out.fill(0.0)
    for b in range(len(rows)):
        if rows[b, 0] != 0.0:
            for c in range(len(out)):
                out[c] += rows[b, c]


@subroutine
def _rescale(kept: Array, total: Array, belief: Array, result: Array) -> None:
    """Make `kept`, whose sum is `total`, the new belief. Add that sum's log, and its derivatives, to `result`."""
    scale = 1 / total[0]
    result[0] += math.log(total[0])
    for c in range(1, len(total)):
        result[c] += scale * total[c]
    for b in range(len(kept)):
        share = scale * kept[b, 0]
        belief[b, 0] = share
        for c in range(1, len(total)):
            belief[b, c] = scale * (kept[b, c] - share * total[c])


@subroutine
def _settle(belief: Array, state: int, results: Array, row: int) -> None:
    """The same for a row that shows its true state, which leaves nothing in doubt."""
    scale = 1 / belief[state, 0]
    results[row, 0] += math.log(belief[state, 0])
    for c in range(1, belief.shape[1]):
        results[row, c] += scale * belief[state, c]
    belief.fill(0.0)
    belief[state, 0] = 1.0


@subroutine
def _note(count: int, row: int, outcome: int, position: int, value: Array, keys: Array, forecasts: Array) -> int:
    """List a forecast, as its size and the gradient of its log. Return the new number of forecasts."""
    if value[0] <= TINY:
        return count
    keys[count, 0] = row
    keys[count, 1] = outcome
    keys[count, 2] = position
    forecasts[count, 0] = value[0]
    scale = 1 / value[0]
    for c in range(1, len(value)):
        forecasts[count, c] = scale * value[c]
    return count + 1


@subroutine
def _note_hazards(
    count: int, row: int, position: int, lost: Array, kept: float, ended: Array, keys: Array, forecasts: Array
) -> int:
    """List the hazards of the dated moves over one leg, from the belief that was `lost` to each."""
    _add_up(lost, ended)
    if ended[0] <= TINY:
        return count
    hazard = cumulative_hazard(ended[0], kept)
    pull = 1 / (kept * hazard) - 1 / ended[0]
    for b in range(len(lost)):
        if lost[b, 0] > TINY:
            count = _note(count, row, b, position, lost[b], keys, forecasts)
            forecasts[count - 1, 0] *= hazard / ended[0]
            for c in range(1, len(ended)):
                forecasts[count - 1, c] += pull * ended[c]
    return count


@subroutine
def _chance_of_labels(belief: Array, labels: Array, verified: bool, confusion: Array, out: Array) -> None:
    """For each true state, the belief in it times its chance of being seen as one of the marked `labels`."""
    extras = confusion.shape[2] - 1
    first_extra = belief.shape[1] - extras
    for b in range(len(belief)):
        chance = 1.0 * labels[b] if verified else 0.0
        for seen in range(0 if verified else len(labels)):
            chance += labels[seen] * confusion[b, seen, 0]
        for c in range(belief.shape[1]):
            out[b, c] = chance * belief[b, c]
        for seen in range(0 if verified else len(labels)):
            for e in range(extras if labels[seen] else 0):
                out[b, first_extra + e] += belief[b, 0] * confusion[b, seen, 1 + e]


def room_to_work(size: int, width: int) -> tuple[Array, ...]:
    """Three beliefs, two of their rows, and a mark for each state."""
    return *np.empty((3, size, width)), *np.empty((2, width)), np.empty(size, dtype=bool)


@kernel
def forward(
    chances: Array, slopes: Array, kind: Array, node: Array, design: Array, leg: Array, first_leg: Array,
    meaning: Array, label: Array, verified: Array, opens: Array, visit: Array,
    exact: Array, confusion: Array, first_state: Array, results: Array, keys: Array, forecasts: Array,
    belief: Array, kept: Array, lost: Array, total: Array, spare: Array, excluded: Array,
) -> int:  # fmt: skip
    """Fill `results` with each row's log-likelihood and score, and list the forecasts if there is room for any.

    Row r is reached over leg[first_leg[r]:first_leg[r + 1]]. Those index the distinct legs, each with an (S, S)
    matrix of `chances`, its (S, S, moves) `slopes`, a `kind`, and a `node`, its row of the design. `visit` marks the
    rows whose label was not the reason for the row. The last six arrays are from `room_to_work`. Return the number of
    forecasts.
    """
    size = len(exact)
    width = results.shape[1]
    listing = len(forecasts) > 0
    impossible = False
    # Plain constants would have numba compile the functions that take them a second time.
    count = int(np.intp(0))
    at_visit = np.intp(AT_VISIT)
    other = np.intp(OTHER)
    for r in range(len(label)):
        if opens[r]:
            impossible = False
            belief.fill(0.0)
            for b in range(size):
                belief[b, 0] = 1.0 if verified[r] else first_state[b, 0]
                for e in range(1, 1 if verified[r] else first_state.shape[1]):
                    belief[b, width - first_state.shape[1] + e] = first_state[b, e]
        for position in range(first_leg[r], first_leg[r + 1]):
            u = leg[position]
            kept.fill(0.0)
            lost.fill(0.0)
            for a in range(size):
                for b in range(size):
                    if belief[a, 0] > 0 and chances[u, a, b] > 0:
                        dated = a != b and (kind[u] == STAYED or (kind[u] == UNSEEN and exact[b]))
                        if dated and not listing:
                            continue
                        out = lost[b] if dated else kept[b]
                        _carry(belief, a, chances[u, a, b], slopes[u, a, b], design[node[u]], out)
            _add_up(kept, total)
            impossible = impossible or total[0] <= TINY
            if impossible:
                break
            if listing:
                count = _note_hazards(count, r, position, lost, total[0], spare, keys, forecasts)
            _rescale(kept, total, belief, results[r])
        if listing and visit[r] and not impossible:
            if label[r] < size:
                for seen in range(size):
                    _chance_of_labels(belief, meaning[seen], verified[r], confusion, kept)
                    _add_up(kept, total)
                    count = _note(count, r, seen, at_visit, total, keys, forecasts)
            for inside in range(0 if label[r] < size else 2):
                for b in range(size):
                    excluded[b] = meaning[label[r], b] != inside
                _chance_of_labels(belief, excluded, verified[r], confusion, kept)
                _add_up(kept, total)
                count = _note(count, r, other, at_visit, total, keys, forecasts)
        if verified[r] and label[r] < size and not impossible and belief[label[r], 0] > TINY:
            _settle(belief, label[r], results, r)
            continue
        _chance_of_labels(belief, meaning[label[r]], verified[r], confusion, kept)
        _add_up(kept, total)
        impossible = impossible or total[0] <= TINY
        if impossible:
            results[r, 0] = -np.inf
        else:
            _rescale(kept, total, belief, results[r])
    return count
