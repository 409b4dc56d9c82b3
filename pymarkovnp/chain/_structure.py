"""Settle the clock and the possible moves, from the arguments and from the transitions seen."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymarkovnp._checks import check_choice, read_floats
from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.data._foreign import to_pandas
from pymarkovnp.data._labels import Levels, label_key, show

_SHORT_GAPS = 0.1  # the share of the gaps in which dated entries are looked for
_USUAL_GAPS = 0.75  # the rate of entry comes from this share, since over the longest gaps it need not be constant
_DATED_EXCESS = 2.0  # subjects who differ, or visits prompted by illness, can explain up to this ratio
_DATED_LEVEL = 1e-3
_RATE_ITERATIONS = 20
_ROUND_TIMES = "Round the times, set time_unit= to the length of one step"


def whole_gaps(gap: Array, largest_time: float) -> Array | None:
    """The gaps rounded, if they are whole numbers up to the rounding of the times; otherwise None."""
    rounded = np.rint(gap)
    slack = min(1e-9 + 8 * np.spacing(largest_time), 1e-3)
    return rounded if (np.abs(gap - rounded) <= slack).all() and rounded.min() >= 1 else None


def is_continuous(clock: str, gap: Array, whole: bool, has_exact_entry: bool, remedy: str = _ROUND_TIMES) -> bool:
    """Resolve the `clock` argument. `remedy` tells the user how to make the gaps whole."""
    check_choice("clock", clock, ("auto", "discrete", "continuous"))
    if clock == "discrete" and has_exact_entry:
        raise DataError("exact_entry needs the continuous clock. Leave clock='auto', or drop exact_entry.")
    if clock == "discrete" and not whole:
        odd = gap[np.abs(gap - np.maximum(np.rint(gap), 1)).argmax()]
        raise DataError(
            f"clock='discrete' needs gaps that are whole numbers, but one is {odd:.10g}. "
            f"{remedy}, or use clock='continuous'."
        )
    return clock == "continuous" or has_exact_entry or not whole


def state_mask(states: Levels, labels: Any) -> Array:
    """Mark one state or a list of states; None marks none."""
    listed = [] if labels is None else list(labels) if pd.api.types.is_list_like(labels) else [labels]
    return np.isin(np.arange(len(states)), [states.code(label) for label in listed])


def _matrix_moves(states: Levels, matrix: Any, argument: str) -> Array:
    """The nonzero entries of a square matrix. A DataFrame goes by its labels, unless it has only default ones."""
    entries = read_floats(argument, matrix)
    if entries.shape != (len(states), len(states)):
        raise DataError(
            f"{argument} has shape {entries.shape}, but there are {len(states)} states, {show(states.labels)}. "
            "Give a row and a column for each, or list them all in states=."
        )
    if not isinstance(matrix, pd.DataFrame):
        return entries != 0
    in_order = np.arange(len(states))
    rows, columns = (in_order if isinstance(axis, pd.RangeIndex) else states.codes(axis) for axis in matrix.axes)
    moves = np.zeros(entries.shape, dtype=bool)
    moves[np.ix_(rows, columns)] = entries != 0
    return moves


def _is_matrix(states: Levels, given: Any) -> bool:
    """Whether `given` is a matrix and not pairs. With two states, a 2 × 2 table is pairs if it reads as such."""
    if isinstance(given, pd.DataFrame):
        return given.shape[0] == given.shape[1]
    rows = [list(row) if pd.api.types.is_list_like(row) else [] for row in given]
    if len(rows) < 2 or any(len(row) != len(rows) for row in rows):
        return False
    known = {label_key(label) for label in states.labels}
    return len(rows) > 2 or not all(label_key(label) in known for row in rows for label in row)


def read_moves(states: Levels, given: Any, argument: str = "allowed", pair_name: str = "(from, to)") -> Array:
    """Mark, in an (S, S) matrix, some pairs of different states: from a list of pairs, or a square matrix."""
    given = to_pandas(given)
    is_frame = isinstance(given, pd.DataFrame)
    if isinstance(given, Iterable) and not isinstance(given, str | dict):
        given = given if is_frame else list(given)
        if _is_matrix(states, given):
            return _matrix_moves(states, given, argument) & ~np.eye(len(states), dtype=bool)
    if not isinstance(given, list):
        raise DataError(
            f"{argument} must be a list of {pair_name} pairs or a square matrix, not a {type(given).__name__}."
        )
    moves = np.zeros((len(states), len(states)), dtype=bool)
    for pair in given:
        if not pd.api.types.is_list_like(pair) or len(pair) != 2:
            raise DataError(f"{argument} holds {pair!r}, which is not a pair. Give a list of {pair_name} pairs.")
        moves[tuple(states.code(label) for label in pair)] = True
    np.fill_diagonal(moves, False)
    return moves


def declared_moves(states: Levels, allowed: Any, absorbing: Any, exact_entry: Any) -> tuple[Array, Array]:
    """The (S, S) moves that the arguments permit, and the states with an exact time of entry."""
    moves = ~np.eye(len(states), dtype=bool) if allowed is None else read_moves(states, allowed)
    exact = state_mask(states, exact_entry)
    final = state_mask(states, absorbing) | exact
    if allowed is not None and (both := np.flatnonzero(final & moves.any(axis=1))).size:
        raise DataError(
            f"State {states.labels[both[0]]!r} is listed in absorbing or exact_entry, yet allowed has a move "
            "out of it. Remove one or the other."
        )
    moves[final] = False
    return moves, exact


def _fewest_steps(moves: Array) -> Array:
    """(S, S): the moves on the shortest path between two states, or infinity if there is none (Floyd–Warshall)."""
    steps = np.where(moves, 1.0, np.inf)
    np.fill_diagonal(steps, 0)
    for through in range(len(steps)):
        steps = np.minimum(steps, steps[:, through, None] + steps[through])
    return steps


def refuse_forbidden(
    moves: Array, states: Levels, origin: Array, destination: Array, steps: Array | None, where: Callable[[int], str]
) -> None:
    """Refuse a transition that no path of allowed moves explains, within its `steps` on the discrete clock."""
    needed = _fewest_steps(moves)[origin, destination]
    forbidden = np.isinf(needed) if steps is None else needed > steps
    if forbidden.any():
        pair = int(forbidden.argmax())
        start = states.labels[origin[pair]]
        end = states.labels[destination[pair]]
        remedy = "Correct the data, or change allowed=, absorbing= or exact_entry=."
        if not moves[origin[pair]].any():
            why = f"{start!r} is absorbing"
        elif np.isinf(needed[pair]):
            why = "no path of allowed moves leads there"
        else:
            why = f"that takes {needed[pair]:g} steps"
            remedy = "If the state can change more than once in a step, pass clock='continuous'; if not, see allowed=."
        raise DataError(
            f"There is a move from {start!r} to {end!r} for {where(pair)}, but {why} ({forbidden.sum():,} in all). "
            f"{remedy} If states can be misread, AdditiveMarkov takes the possible errors in misclassified=."
        )


def build_chain(
    moves: Array, exact: Array, continuous: bool, states: Levels, table: Array, listed: bool
) -> tuple[Chain, Array, list[str]]:
    """The chain to fit, given the `table` of transitions and whether the user `listed` the moves.

    Also return which states are absorbing, and cautions for the user.
    """
    left = table.sum(axis=1) > 0
    entered = table.sum(axis=0) > 0
    absorbing = moves.sum(axis=1) == 0
    moves = moves.copy()
    cautions = []
    if (unseen := ~left & ~entered).any():
        cautions.append(
            f"No transition starts or ends in state {show(states.take(np.flatnonzero(unseen)).tolist())}, so there "
            "is nothing to estimate the moves out of it from."
        )
        if not listed:
            moves[unseen] = moves[:, unseen] = False
    if not listed and (terminal := entered & ~left & ~absorbing).any():
        cautions.append(
            f"State {show(states.take(np.flatnonzero(terminal)).tolist())} is seen only at a subject's last visit, "
            "and is taken to be absorbing. Confirm that with absorbing=[...]."
        )
        moves[terminal], absorbing = False, absorbing | terminal
    if not moves.any():
        raise DataError(
            f"{states.name!r} is constant or cannot change: there is no move to estimate among {show(states.labels)}. "
            "Give data with at least two states, and allow a move between them."
        )
    return Chain(moves, continuous, exact), absorbing, cautions


def _entry_rate(gap: Array, count: Array, entries: int) -> float:
    """The constant rate at which visits after these gaps would be expected to find this many entries."""
    rate = entries / (count @ gap)
    for _ in range(_RATE_ITERATIONS if entries else 0):
        rate *= entries / (count @ -np.expm1(-rate * gap))
    return float(rate)


def _gap_quantiles(gap: Array, count: Array, shares: list[float]) -> Array:
    """The gaps at these shares of the way through all of them, rounding down."""
    if (count == 1).all():  # no need to sort
        return np.quantile(gap, shares, method="lower")
    order = np.argsort(gap)
    ranks = np.floor(np.multiply(shares, count.sum() - 1))
    return gap[order[np.searchsorted(np.cumsum(count[order]), ranks, "right")]]


def dated_entry_cautions(
    states: Levels, origin: Array, destination: Array, gap: Array, exact: Array, count: Array | None = None
) -> list[str]:
    """Caution against a state that is never left, whose entries look dated though `exact` does not say so.

    A visit soon after the last one seldom finds an entry. A dated entry cuts its gap short, so the shortest gaps
    hold far more entries than their length explains. Gaps are ranked within each state of origin, since the ill
    may be seen more often. `count` says how often each pair occurs, if not once.
    """
    size = len(states)
    moved = origin != destination
    entered = np.bincount(destination[moved], minlength=size) > 0
    final = entered & (np.bincount(origin[moved], minlength=size) == 0)
    if not (final & ~exact).any():
        return []
    observed = np.zeros(size)
    expected = np.zeros(size)
    count = np.ones(len(gap)) if count is None else count
    for state in np.unique(origin[final[destination] & moved]):
        rows = np.flatnonzero((origin == state) & ~exact[destination])
        if len(rows) == 0:
            continue
        short, usual = _gap_quantiles(gap[rows], count[rows], [_SHORT_GAPS, _USUAL_GAPS])
        rows = rows[gap[rows] <= usual]
        entries = np.bincount(destination[rows], count[rows], minlength=size) * final
        rate = _entry_rate(gap[rows], count[rows], entries.sum())
        rows = rows[gap[rows] <= short]
        observed += np.bincount(destination[rows], count[rows], minlength=size) * final
        expected += (count[rows] @ -np.expm1(-rate * gap[rows])) * entries / max(entries.sum(), 1)
    by_chance = special.gammainc(np.maximum(observed, 1), _DATED_EXCESS * expected)  # a Poisson tail
    return [
        f"Entries to state {states.labels[k]!r} seem to be dated, not found at a visit: {observed[k]:,.0f} of them "
        f"end the shortest gaps, where visits would find about {expected[k]:.2g}. Taken for visits, they bias the "
        f"rates. If their times are exact, pass exact_entry={states.labels[k]!r}."
        for k in np.flatnonzero((observed > 0) & (by_chance < _DATED_LEVEL))
    ]
