"""Read a column as labels: states, categories and subject ids."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import MAX_STATES
from pymarkovnp._errors import DataError, warn
from pymarkovnp._ranks import rank_values
from pymarkovnp._types import Array
from pymarkovnp.data._missing import is_marker
from pymarkovnp.data._numbers import as_series, distinct, reads_as_number

_WHOLE_TEXT = re.compile(r"-?\d+\.0")
_DIGITS = re.compile(r"(\d+)", re.ASCII)
_CAPITAL_CODE = re.compile(r"[A-Z]{2,5}")  # among EU and APAC, NA is a region
_EXACT_FLOATS = 2**53  # a float holds every whole number below this
_SPELLINGS = 10  # of one state, that may yet merge; beyond that the labels are not worth tidying


def tidy_label(value: Any) -> Any:
    """A plain Python label without surrounding spaces; 2.0 becomes 2, and blank text None."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value.strip()) or None
    if isinstance(value, float):
        if np.isnan(value):
            return None
        return int(value) if value.is_integer() else value
    return value


def label_key(value: Any) -> str:
    """Text under which the spellings of one label meet: 1, 1.0, "1" and "1.0"."""
    text = str(tidy_label(value))
    return text[:-2] if _WHOLE_TEXT.fullmatch(text) else text


def _natural_order(label: Any) -> tuple[int, Any]:
    """Numbers by size, then text with its digits read as numbers, so "s2" precedes "s10"."""
    if isinstance(label, Real):
        return 0, label
    parts = _DIGITS.split(str(label))
    return 1, ([int(part) if i % 2 else part for i, part in enumerate(parts)], str(label))


def show(labels: Iterable[Any], most: int = 8) -> str:
    """A short list of labels for a message."""
    labels = list(labels)
    return ", ".join(map(repr, labels[:most])) + (", ..." if len(labels) > most else "")


@dataclass(frozen=True)
class Levels:
    """The ordered labels of one column."""

    name: str
    labels: tuple[Any, ...]

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def _by_key(self) -> dict[str, int]:
        return {label_key(label): i for i, label in enumerate(self.labels)}

    @cached_property
    def _by_value(self) -> dict[Any, int]:
        return {label: i for i, label in enumerate(self.labels)}

    def code(self, label: Any, remedy: str = "Use one of those.") -> int:
        """Position of one label. An unknown one is refused."""
        label = tidy_label(label)
        position = self._by_key.get(label_key(label))
        if position is None and isinstance(label, Real):
            position = self._by_value.get(label)  # True and 1 are equal, though spelt differently
        if position is None:
            raise DataError(f"{label!r} is not a known value of {self.name!r}, which has {show(self.labels)}. {remedy}")
        return position

    def codes(self, values: Any, remedy: str = "Use one of those.") -> Array:
        """Positions of `values` among the labels, with -1 where missing."""
        codes, found = distinct(as_series(values), self.name)
        positions = [-1 if tidy_label(value) is None else self.code(value, remedy) for value in found]
        return np.array([*positions, -1], dtype=np.intp)[codes]

    def index(self, name: str | None = None) -> pd.Index:
        """The labels as an index for a result."""
        return pd.Index(list(self.labels), name=name, tupleize_cols=False)

    def take(self, codes: Array) -> pd.Index:
        """The labels at `codes`."""
        return self.index().take(codes)


def declared_levels(name: str, declared: Iterable[Any]) -> Levels:
    """Levels that the user listed."""
    if isinstance(declared, str) or not isinstance(declared, Iterable):
        raise DataError(f"The labels of {name!r} must be given as a list, not as {declared!r}.")
    labels = tuple(map(tidy_label, declared))
    if None in labels or len({label_key(label) for label in labels}) < len(labels):
        raise DataError(f"The labels listed for {name!r} ({show(labels)}) repeat or are blank. List each once.")
    return Levels(name, labels)


def _found_levels(column: pd.Series, name: str) -> Levels:
    """The labels that occur: in a categorical's own order, and otherwise sorted."""
    _, values = distinct(column, name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        present = set(values)
        labels = [tidy_label(value) for value in column.cat.categories.tolist() if value in present]
    else:
        labels = sorted(map(tidy_label, values), key=_natural_order)
    unique: dict[str, Any] = {}
    for label in labels:
        if label is not None:
            unique.setdefault(label_key(label), label)
    return Levels(name, tuple(unique.values()))


def case_clash(labels: Iterable[Any]) -> tuple[str, str] | None:
    """The first two labels that differ only by case, by the width of their letters, or by a final full stop."""
    seen: dict[str, str] = {}
    for label in labels:
        if isinstance(label, str):
            folded = unicodedata.normalize("NFKC", label).casefold().rstrip(".\0")
            first = seen.setdefault(folded, label)
            if first != label:
                return first, label
    return None


def zero_clash(labels: Collection[Any]) -> tuple[str, str] | None:
    """The first two labels that differ only by leading zeros, such as "007" and 7."""
    padded = [label for label in labels if isinstance(label, str) and label[:1] == "0" and label.isdigit()]
    if not padded:
        return None
    keys = set(map(str, labels))
    for label in padded:
        bare = label.lstrip("0") or "0"
        if bare != label and bare in keys:
            return label, bare
    return None


def lost_zeros(name: str, clash: tuple[str, str] | None = None) -> str:
    """The caution about labels that differ only by leading zeros."""
    example = f", such as {clash[0]!r} and {clash[1]}" if clash else ""
    return (
        f"Column {name!r} has values that differ only by leading zeros{example}, and they count as different. "
        f"A file reader drops the zeros wherever it sees only digits: read the column with dtype={{{name!r}: str}}."
    )


def _warn_of_doubtful(levels: Levels, declare_with: str) -> None:
    """Warn of labels that a file reader or another program may have made up."""
    if clash := zero_clash(levels.labels):
        warn(lost_zeros(levels.name, clash))
    markers = [label for label in levels.labels if is_marker(label)]
    is_region = markers == ["NA"] and all(_CAPITAL_CODE.fullmatch(str(label)) for label in levels.labels)
    if markers and not is_region:
        warn(
            f"Column {levels.name!r} has the label {markers[0]!r}, which is taken as a value like any other. "
            f"If it is one, list the labels in {declare_with}. If it means missing, "
            f"use data[{levels.name!r}].mask(data[{levels.name!r}].isin({markers}))."
        )


def read_labels(
    column: pd.Series, name: str, declared: Sequence[Any] | None = None, declare_with: str = "states="
) -> tuple[Array, Levels]:
    """Return codes (-1 where missing) and the levels they index."""
    if declared is not None:
        levels = declared_levels(name, declared)
        return levels.codes(column, f"Correct it, or add it to {declare_with}."), levels
    levels = _found_levels(column, name)
    if clash := case_clash(levels.labels):
        raise DataError(
            f"Column {name!r} has the labels {clash[0]!r} and {clash[1]!r}, which differ only by case or form. "
            f"Give them one spelling or, if they are distinct, list both in {declare_with}."
        )
    for label in levels.labels:
        if isinstance(label, float) and np.isinf(label):
            raise DataError(f"Column {name!r} holds {label}. Replace infinite values with NaN, or correct them.")
    _warn_of_doubtful(levels, declare_with)
    return levels.codes(column), levels


def blank_markers(column: pd.Series, name: str, declared: Sequence[Any] | None) -> pd.Series:
    """Blank the markers of missing values, such as "NA" and ".", among states that are otherwise numbers."""
    first = column.iloc[0] if len(column) else None
    is_word = isinstance(first, str) and first.strip() and not (reads_as_number(first) or is_marker(first))
    if is_word or column.dtype.kind in "iufb":  # which spares a pass over the column
        return column
    _, values = distinct(column, name)
    markers = [value for value in values if is_marker(value)]
    if not markers:
        return column
    if declared is None:
        labels = [value for value in values if not is_marker(value) and tidy_label(value) is not None]
    else:
        labels = list(declared)
        markers = [marker for marker in markers if tidy_label(marker) not in labels]
    if all(reads_as_number(label) or is_marker(label) for label in labels):
        return column.mask(column.isin(markers))
    return column


def read_states(column: pd.Series, name: str, declared: Sequence[Any] | None) -> tuple[Array, Levels]:
    """Read the states of a finite chain, refusing more than MAX_STATES."""
    if declared is not None:
        declared = declared_levels(name, declared).labels
    column = blank_markers(column, name, declared)
    count = len(distinct(column, name)[1] if declared is None else declared)
    if count <= _SPELLINGS * MAX_STATES:
        codes, levels = read_labels(column, name, declared)
        count = len(levels)
    if count > MAX_STATES:
        raise DataError(
            f"Column {name!r} has {count:,} distinct states, such as {show(column.dropna().head(3))}; the "
            f"limit is {MAX_STATES}. If it is a measurement, group it with pandas.cut, or use a model for "
            "continuous states such as TransitionDistribution."
        )
    return codes, levels


def _numeric_subjects(column: pd.Series, name: str) -> tuple[Array, pd.Index]:
    if isinstance(column.dtype, np.dtype):
        codes, ids = rank_values(column.to_numpy())
    else:
        codes, ids = column.factorize(sort=True)
    if column.dtype.kind == "f" and len(ids):
        largest = max(abs(ids[0]), abs(ids[-1]))
        if largest >= _EXACT_FLOATS:
            raise DataError(
                f"Column {name!r} holds ids as floats up to {largest}, too large to tell apart. "
                f"Read it as text, with dtype={{{name!r}: str}}."
            )
    return codes, pd.Index(ids)


def read_subjects(column: pd.Series, name: str) -> tuple[Array, pd.Index]:
    """Return codes (-1 where missing) and the ids, in an order that does not depend on the rows'."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if column.dtype.kind in "iuf":
        return _numeric_subjects(column, name)
    codes, values = distinct(column, name)
    keys = pd.Series([None if tidy_label(value) is None else label_key(value) for value in values], dtype=object)
    merged, ids = pd.factorize(keys, sort=True)
    return np.append(merged, -1)[codes], pd.Index(ids)
