"""Read `by_move` and `shared`: which terms each move has, and which moves have one coefficient between them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.data._labels import Levels, show
from pymarkovnp.terms._additive_formula import AdditiveFormula, WrittenTerm
from pymarkovnp.terms._columns import Effect


def _is_pair(value: Any) -> bool:
    is_list = pd.api.types.is_list_like
    return is_list(value) and len(value) == 2 and not any(map(is_list, value))


def move_position(pair: Any, chain: Chain, states: Levels, argument: str) -> int:
    """The position of a (from, to) pair among the chain's moves."""
    if not _is_pair(pair):
        raise DataError(f"{argument} holds {pair!r}, which is not a move. Give (from, to) pairs.")
    source, target = (states.code(label) for label in pair)
    if not chain.allowed[source, target]:
        raise DataError(
            f"{argument} has the move {tuple(pair)!r}, which is not allowed. Add it to allowed=, or drop it."
        )
    return int(np.flatnonzero((chain.source == source) & (chain.target == target))[0])


def own_right_sides(by_move: Any) -> list[str]:
    """The right sides that `by_move` gives, in its order."""
    if by_move is None:
        return []
    if not isinstance(by_move, Mapping) or not all(isinstance(text, str) for text in by_move.values()):
        raise DataError(f"by_move={by_move!r} must be a dict from moves to right sides, such as {{(1, 2): 'age'}}.")
    return list(by_move.values())


def side_of_moves(by_move: Mapping[Any, str] | None, chain: Chain, states: Levels) -> Array:
    """Which right side each move takes: 0 for the formula's, and then those of `by_move` in order."""
    side = np.zeros(chain.n_moves, np.intp)
    for number, pair in enumerate(by_move or {}, start=1):
        side[move_position(pair, chain, states, "by_move")] = number
    return side


def _squeezed(text: Any) -> list[str]:
    return sorted(str(text).replace(" ", "").replace('"', "'").split(":"))


def matching_terms(wanted: Any, terms: Sequence[WrittenTerm | Effect], formula: AdditiveFormula) -> list[int]:
    """The positions of the terms called `wanted` or, failing that, of those that use the column of that name."""
    named = [k for k, term in enumerate(terms) if _squeezed(term.name) == _squeezed(wanted)]
    return named or [
        k
        for k, term in enumerate(terms)
        if any((wanted, 0) in formula.factors[name].source.variables for name in term.factors)
    ]


def _move_groups(name: Any, value: Any, has_term: Array, chain: Chain, states: Levels) -> list[list[int]]:
    """The groups of moves in one entry of `shared`."""
    if isinstance(value, str) and value == "all":
        return [np.flatnonzero(has_term).tolist()]
    argument = f"shared[{name!r}]"
    if not pd.api.types.is_list_like(value) or _is_pair(value) or not len(value):
        raise DataError(f"{argument} must be 'all', a list of (from, to) moves, or a list of such lists.")
    lists = [value] if any(_is_pair(item) or not pd.api.types.is_list_like(item) for item in value) else value
    groups = [[move_position(pair, chain, states, argument) for pair in moves] for moves in lists]
    listed = [move for group in groups for move in group]
    if len(set(listed)) < len(listed):
        raise DataError(f"{argument} lists a move twice. Put each in one group.")
    if lacking := [move for move in listed if not has_term[move]]:
        pair = states.labels[chain.source[lacking[0]]], states.labels[chain.target[lacking[0]]]
        raise DataError(f"{argument} has the move {pair!r}, whose right side in by_move lacks that term. Add it there.")
    return groups


def read_shared(
    shared: Any, formula: AdditiveFormula, side: Array, chain: Chain, states: Levels
) -> dict[frozenset[str], Array]:
    """For each shared term, by its factors: each move's owner, which is the first move of its group."""
    if shared is not None and not isinstance(shared, Mapping):
        raise DataError(f"shared={shared!r} must be a dict from terms to moves, such as {{'age': 'all'}}.")
    sides = [{frozenset(term.factors) for term in formula.sides[number]} for number in side]
    terms = [term for number in np.unique(side) for term in formula.sides[number]]
    owners = {}
    for name, value in (shared or {}).items():
        found = {frozenset(terms[k].factors) for k in matching_terms(name, terms, formula)}
        if not found:
            known = show(dict.fromkeys(term.name for term in terms))
            raise DataError(f"shared has {name!r}, which is not a term of any move. The terms are {known}.")
        for factors in found:
            owners[factors] = np.arange(chain.n_moves)
            for group in _move_groups(name, value, np.array([factors in own for own in sides]), chain, states):
                owners[factors][group] = min(group, default=0)
    written = {frozenset(term.factors) for term in terms}
    for term in terms:  # the constant that a smooth with `by` brings along is shared as that smooth is
        if term.by and frozenset(term.by) not in written and frozenset(term.factors) in owners:
            owners[frozenset(term.by)] = owners[frozenset(term.factors)]
    return owners


def assign_effects(
    coded: Mapping[int, Sequence[Effect]], side: Array, shared: Mapping[frozenset[str], Array]
) -> tuple[tuple[Effect, ...], Array]:
    """The distinct effects of all right sides, and the (moves, effects) owners; see `Structure`."""
    effects: dict[tuple[str, ...], Effect] = {}
    owners: dict[tuple[str, ...], Array] = {}
    for number, side_effects in coded.items():
        moves = np.flatnonzero(side == number)
        for effect in side_effects:
            effects.setdefault(effect.names, effect)
            owner = owners.setdefault(effect.names, np.full(len(side), -1))
            owner[moves] = shared.get(frozenset(effect.factors), np.arange(len(side)))[moves]
    for names, effect in effects.items():
        group = shared.get(frozenset(effect.factors))
        has = owners[names] >= 0
        if group is not None and np.isin(group[~has], group[has]).any():
            raise DataError(
                f"The term {effect.name} is shared by moves whose right sides give it different columns. "
                "Write it alike in each, with the same terms around it."
            )
    if not effects:
        raise DataError("The formula has no terms, not even an intercept. For no covariates, write 'state ~ 1'.")
    return tuple(effects.values()), np.column_stack(list(owners.values()))
