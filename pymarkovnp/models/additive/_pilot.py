"""The pilot of a large study: the subjects from whom the model's terms and structure are learnt.

They are a sample by the keys of the ids, and "witnesses" of what a sample could miss: each move, each level of a
factor, and each number's extremes. Surveys of the parts of some data add up to that of the whole. So a frame has the
same pilot, and the same fit, in memory and in any partitions.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymarkovnp._checks import MAX_STRATA
from pymarkovnp._types import Array
from pymarkovnp.data._dates import is_temporal
from pymarkovnp.data._labels import label_key
from pymarkovnp.data._visits import Visits
from pymarkovnp.terms._additive_formula import AdditiveFormula
from pymarkovnp.terms._formula import Term, Variable

_MOST_SUBJECTS = 20_000  # in the sample; it then places a quantile to within about 0.3%
_MOST_ROWS = 1_000_000  # a sample of long paths stops here,
_FEWEST_SUBJECTS = 200  # provided that it has this many

_STRUCTURE = ""  # the topic of the witnesses that belong to no factor
_COLUMNS = ["topic", "question", "answer", "rank", "key"]  # of those who give an answer, the least rank and key wins

_Witness = tuple[str, str, float, float]  # a question, an answer, a rank and a key


def is_large(visits: Visits) -> bool:
    """Whether a pilot could leave out some of the subjects."""
    count = len(visits.first_visits)
    return count > _MOST_SUBJECTS or (count > _FEWEST_SUBJECTS and len(visits.time) > _MOST_ROWS)


def _levels(question: str, values: pd.Series | Array, key: Array) -> Iterator[_Witness]:
    """A witness for each value; of too many for a factor, enough to show that."""
    codes, found = pd.factorize(values)
    least = np.full(len(found) + 1, np.inf)
    np.minimum.at(least, codes, key)
    for code in np.argsort(least[:-1], kind="stable")[: MAX_STRATA + 1]:
        yield question, label_key(found[code]), 0.0, least[code]


def _extremes(question: str, values: pd.Series | Array, key: Array) -> Iterator[_Witness]:
    """A witness for the least value, and one for the greatest."""
    numbers = pd.Series(values, copy=False)
    if is_temporal(numbers):
        numbers = numbers.array.asi8 if numbers.dtype.kind not in "mM" else numbers.dt.as_unit("us").array.asi8
    numbers = np.asarray(numbers, dtype=float)
    if len(numbers) and not np.isnan(numbers).all():
        for answer, sign, extreme in (("least", 1, np.nanmin(numbers)), ("greatest", -1, np.nanmax(numbers))):
            yield question, answer, sign * extreme, key[numbers == extreme].min()


def _is_measured(values: pd.Series) -> bool:
    return values.dtype.kind in "iuf" or is_temporal(values)


def _of_factor(source: Term, visits: Visits, start: Array, key: Array) -> Iterator[_Witness]:
    """The witnesses of a factor's columns, and of its own values at the starts of the intervals."""
    at_start = {}
    for variable in source.variables:
        column = visits.columns[variable.column]
        at_start[Variable(variable.column)] = column.iloc[start].reset_index(drop=True)
        if _is_measured(column):
            yield from _extremes(f"{variable.name} in any row", column, key)
            yield from _extremes(variable.name, at_start[variable], key[start])
    if len(start) == 0 or source.is_stateful or np.ndim(values := source.evaluate_columns(at_start)) == 2:
        return
    if source.categorical or not _is_measured(values):
        yield from _levels("value", values, key[start])
    elif not source.is_bare:
        yield from _extremes("value", values, key[start])


def _of_structure(visits: Visits, start: Array, key: Array) -> Iterator[_Witness]:
    """The witnesses of the states, the moves, the first states, the span of time, and the clusters."""
    labels = np.array([label_key(label) for label in visits.states.labels], dtype=object)

    def states(question: str, rows: Array | slice) -> Iterator[_Witness]:
        return _levels(question, pd.Categorical.from_codes(visits.state[rows], labels), key[rows])

    yield from states("state", slice(None))
    origin = visits.state[start]
    for code, label in enumerate(labels):
        yield from states(f"state after {label}", start[origin == code] + 1)
    firsts = visits.first_visits
    if "verified=" in visits.columns:
        firsts = firsts[~visits.columns["verified="].to_numpy(bool)[firsts]]
    yield from states("first state", firsts)
    yield from _extremes("time", visits.time, key)
    if "cluster=" in visits.columns:
        yield from _levels("cluster", visits.columns["cluster="], key)


@dataclass(frozen=True, eq=False)
class Pilot:
    """What some visits show of who belongs to the pilot."""

    n_subjects: int
    sample: pd.Series  # the rows of the subjects with the least keys, by key
    witnesses: pd.DataFrame

    @classmethod
    def _reduced(cls, n_subjects: int, sample: pd.Series, witnesses: pd.DataFrame) -> "Pilot":
        best = witnesses.sort_values(["rank", "key", "answer"]).drop_duplicates(_COLUMNS[:3])
        best = best.groupby(_COLUMNS[:2]).head(MAX_STRATA + 1)
        return cls(n_subjects, sample.sort_index().iloc[:_MOST_SUBJECTS], best)

    @classmethod
    def of(cls, visits: Visits, terms: AdditiveFormula) -> "Pilot":
        """Survey some whole subjects, whose censored labels are still among their states."""
        key = visits.key[visits.subject]
        start = visits.pair_starts()
        found = [(_STRUCTURE, *witness) for witness in _of_structure(visits, start, key)]
        for name, factor in terms.factors.items():
            found += [(name, *witness) for witness in _of_factor(factor.source, visits, start, key)]
        firsts = visits.first_visits
        sizes = pd.Series(np.diff(firsts, append=len(key)), key[firsts])
        return cls._reduced(len(firsts), sizes, pd.DataFrame(found, columns=_COLUMNS))

    def __add__(self, other: "Pilot") -> "Pilot":
        if other.n_subjects == 0 or self.n_subjects == 0:
            return self if self.n_subjects else other
        witnesses = pd.concat([self.witnesses, other.witnesses], ignore_index=True)
        return self._reduced(self.n_subjects + other.n_subjects, pd.concat([self.sample, other.sample]), witnesses)

    @property
    def _sample_size(self) -> int:
        within_rows = int(np.count_nonzero(self.sample.cumsum() <= _MOST_ROWS))
        return min(max(within_rows, _FEWEST_SUBJECTS), len(self.sample))

    @property
    def takes_everyone(self) -> bool:
        """Whether the study is small enough to be its own pilot."""
        return self._sample_size == self.n_subjects

    def has(self, key: Array, factor: str | None = None) -> Array:
        """Mark the keys of the pilot's subjects, or of those from whom one factor is learnt.

        A factor has only its own witnesses, so that it is the same in any formula, and models can be nested.
        """
        if self.takes_everyone:
            return np.ones(len(key), dtype=bool)
        witnesses = self.witnesses if factor is None else self.witnesses[self.witnesses["topic"] == factor]
        return (key <= self.sample.index[self._sample_size - 1]) | pd.Index(key).isin(witnesses["key"])
