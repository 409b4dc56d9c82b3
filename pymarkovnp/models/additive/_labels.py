"""Read the arguments that say how far a row's label can be trusted: `censored`, `misclassified` and `initial`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.chain._structure import read_moves, state_mask
from pymarkovnp.data._labels import Levels, declared_levels, label_key, show
from pymarkovnp.data._visits import Visits
from pymarkovnp.estimate._observation import ErrorModel

_SUM_SLACK = 1e-3  # probabilities that were rounded may miss 1 by this much


@dataclass(frozen=True, eq=False)
class Labels:
    """What the state column may hold: the states, and then the labels that stand for several."""

    levels: Levels
    meaning: Array  # (labels, S) bool

    @property
    def any_censored(self) -> bool:
        """Whether some label stands for several states."""
        return len(self.levels) > self.meaning.shape[1]


def with_censored(states: Sequence[Any] | None, censored: Any, name: str) -> Sequence[Any] | None:
    """The labels to accept, if the states were declared."""
    if censored is not None and not isinstance(censored, Mapping):
        raise DataError(f"censored={censored!r} must be a dict from a label to its states, such as {{99: [1, 2]}}.")
    if states is None or not censored:
        return states
    listed = {label_key(label) for label in declared_levels(name, states).labels}
    return [*states, *(label for label in censored if label_key(label) not in listed)]


def split_labels(visits: Visits, censored: Mapping[Any, Any] | None) -> tuple[Visits, Labels]:
    """Take the censored labels out of the visits' states, and code them after those."""
    found = visits.states
    doubtful = declared_levels(found.name, censored or {})
    keys = {label_key(label) for label in doubtful.labels}
    states = Levels(found.name, tuple(label for label in found.labels if label_key(label) not in keys))
    levels = Levels(found.name, states.labels + doubtful.labels)
    meaning = list(np.eye(len(states), dtype=bool))
    for label, members in (censored or {}).items():
        try:
            meaning.append(state_mask(states, members))
        except DataError as error:
            raise DataError(f"In censored[{label!r}]: {error} A state that no row shows goes in states=.") from error
        if not meaning[-1].any():
            raise DataError(f"censored[{label!r}] is empty. List the states that the label may stand for.")
    recoded = np.array([levels.code(label) for label in found.labels])[visits.state]
    return replace(visits, states=states, state=recoded), Labels(levels, np.array(meaning))


def _initial_chances(initial: Any, states: Levels) -> Array:
    """The chances of the true first states, from one state, a dict or Series by state, or a list."""
    if isinstance(initial, Mapping | pd.Series):
        given = dict(initial.items())
    elif pd.api.types.is_list_like(initial):
        if len(initial) != len(states):
            raise DataError(f"initial has {len(initial)} chances for the states {show(states.labels)}. Give one each.")
        given = dict(zip(states.labels, initial, strict=True))
    else:
        given = {initial: 1.0}
    chances = np.zeros(len(states))
    for label, chance in given.items():
        chances[states.code(label)] = pd.to_numeric(chance, errors="coerce") if np.ndim(chance) == 0 else np.nan
    if not ((chances >= 0).all() and abs(chances.sum() - 1) <= _SUM_SLACK):
        raise DataError(f"initial={initial!r} must be one state, or chances that add up to 1.")
    return chances / chances.sum()


def read_errors(states: Levels, misclassified: Any) -> Array:
    """The (true, seen) errors that can occur."""
    if misclassified is None:
        return np.zeros((len(states), len(states)), dtype=bool)
    return read_moves(states, misclassified, "misclassified", "(true, seen)")


def build_error_model(
    errors: Array, initial: Any, states: Levels, chain: Chain, absorbing: Array, first_labels: Array
) -> ErrorModel:
    """The model of the errors. `first_labels` marks the states that some unverified first row could be seen as."""
    if (dated := np.flatnonzero(chain.exact & (errors.any(axis=0) | errors.any(axis=1)))).size:
        raise DataError(
            f"State {states.labels[dated[0]]!r} is in exact_entry, so its rows cannot be in error. "
            "Take it out of misclassified."
        )
    confusions = Chain(errors, False, np.zeros(len(states), dtype=bool))
    if initial is not None:
        chances = _initial_chances(initial, states)
        return ErrorModel(confusions, np.flatnonzero(chances), chances[chances > 0])
    could_start = first_labels | ((errors & first_labels).any(axis=1) & ~absorbing)
    if not could_start.any():  # every first row is verified, so the law is needed only for new data
        return ErrorModel(confusions, np.flatnonzero(~absorbing), np.full((~absorbing).sum(), 1 / (~absorbing).sum()))
    return ErrorModel(confusions, np.flatnonzero(could_start), None)
