"""Drop incomplete rows, sort by subject and time, and settle duplicates, counting all that goes."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_choice
from pymarkovnp._errors import DataError, warn
from pymarkovnp._ranks import rank_values
from pymarkovnp._types import Array
from pymarkovnp.data._columns import get_column
from pymarkovnp.data._labels import case_clash, lost_zeros, read_subjects, zero_clash

CHOOSE_A_DUPLICATE = "Correct them, or choose with duplicates='first' or duplicates='last'."
BLANK_ROWS = "blank rows"
_MISSING = "missing "  # and a column's name: a reason for dropping rows
_LARGE_LOSS = 0.25  # of the rows; ordinary gaps in a study take fewer
_KEY_BITS = 62  # of a sort key, which must fit in a signed 64-bit integer


@dataclass
class Tally:
    """What became of the rows, for the summary."""

    rows: int
    dropped: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __add__(self, other: "Tally") -> "Tally":
        """The counts of two parts of the data, without their notes."""
        return Tally(self.rows + other.rows, dict(Counter(self.dropped) + Counter(other.dropped)))

    def drop(self, reason: str, count: int) -> None:
        """Count rows left out for a reason."""
        if count:
            self.dropped[reason] = self.dropped.get(reason, 0) + int(count)

    def caution(self, note: str) -> None:
        """Warn now, and keep the text for the summary."""
        self.notes.append(note)
        warn(note)

    def losses(self) -> str:
        """Why rows were dropped, as a clause for an error; empty if none were."""
        reasons = ", ".join(f"{count:,} for {reason}" for reason, count in self.dropped.items())
        return f" (dropped: {reasons})" if reasons else ""

    def loss_cautions(self) -> list[str]:
        """A caution if missing values took a large share of the rows, blank ones aside."""
        lost = {reason: count for reason, count in self.dropped.items() if reason.startswith(_MISSING)}
        rows = self.rows - self.dropped.get(BLANK_ROWS, 0)
        total = sum(lost.values())
        if total <= _LARGE_LOSS * rows:
            return []
        chief = max(lost, key=lost.__getitem__)
        return [
            f"{total:,} of the {rows:,} rows were dropped, chiefly for {chief}. The fit is biased "
            "unless that happened at random. If a label such as 'None' or 'NA' was taken for missing, "
            "read the file with keep_default_na=False in pandas.read_csv."
        ]

    def announce_losses(self) -> None:
        """Warn of any dropped rows, for a call that has no summary to list them in."""
        if self.dropped:
            warn(f"{sum(self.dropped.values()):,} of the {self.rows:,} rows were left out{self.losses()}.")

    def facts(self) -> list[tuple[str, str]]:
        """Lines for the head of a summary."""
        dropped = [(f"Dropped, {reason}", f"{count:,}") for reason, count in self.dropped.items()]
        return [("Rows given", f"{self.rows:,}"), *(dropped or [("Dropped", "0")])]


def subject_codes(frame: pd.DataFrame, name: str | None, tally: Tally) -> tuple[Array, pd.Index]:
    """Codes and ids of the subjects; one subject if no column is named."""
    if name is None:
        return np.zeros(len(frame), np.intp), pd.Index([None])
    codes, ids = read_subjects(get_column(frame, name, "subject="), name)
    texts = [] if ids.dtype.kind in "iuf" else ids.tolist()
    if clash := zero_clash(texts):
        tally.caution(lost_zeros(name, clash))
    if clash := case_clash(texts):
        tally.caution(
            f"Column {name!r} has the ids {clash[0]!r} and {clash[1]!r}, which differ only by case or form. "
            "They count as two subjects; give them one spelling if they are one."
        )
    return codes, ids


def complete_rows(absent: Mapping[str, Array], missing: str, tally: Tally, blank: Array | None = None) -> Array:
    """Mark the rows that lack nothing. `absent` marks each column's missing values.

    Of the rows that lack something, those marked `blank` are only layout, and are counted apart.
    """
    check_choice("missing", missing, ("drop", "raise"))
    complete = np.ones(tally.rows, dtype=bool)
    if blank is not None:
        tally.drop(BLANK_ROWS, int(blank.sum()))
        complete &= ~blank
    for name, lacking in absent.items():
        if lacking.any():
            if missing == "raise":
                raise DataError(
                    f"Column {name!r} is missing at position {lacking.argmax()}. Fill it in, or use missing='drop'."
                )
            tally.drop(f"{_MISSING}{name}", int((lacking & complete).sum()))
            complete &= ~lacking
    return complete


def sort_order(subject: Array, time: Array) -> Array:
    """A stable order by subject, then time."""
    step = np.diff(subject)
    if ((step > 0) | ((step == 0) & (np.diff(time) >= 0))).all():
        return np.arange(len(subject))
    rank, times = rank_values(time)
    key = subject.astype(np.int64) * len(times) + rank
    bits = len(key).bit_length()
    if int(key.max()).bit_length() + bits > _KEY_BITS:
        return np.argsort(key, kind="stable")
    # With the position packed into the key, the fast unstable sort gives the stable order.
    packed = (key << bits) | np.arange(len(key))
    position_mask = (1 << bits) - 1
    return np.sort(packed) & position_mask


def settle_duplicates(
    order: Array,
    subject: Array,
    time: Array,
    compared: Mapping[str, pd.Series],
    duplicates: str,
    where: Callable[[int], str],
    tally: Tally,
    conflict_hint: str = "",
    remedy: str = CHOOSE_A_DUPLICATE,
) -> Array:
    """Keep one row for each subject and time, out of the rows in `order`.

    Rows that agree in every `compared` column are one observation. The error for rows that do not
    describes one with `where`, and ends with `remedy` and `conflict_hint`.
    """
    check_choice("duplicates", duplicates, ("raise", "first", "last"))
    repeats = np.flatnonzero((np.diff(subject[order]) == 0) & (np.diff(time[order]) == 0))
    if len(repeats) == 0:
        return order
    earlier = order[repeats]
    later = order[repeats + 1]
    conflict = np.zeros(len(repeats), dtype=bool)
    for name, column in compared.items():
        codes, _ = pd.factorize(column.iloc[np.concatenate([earlier, later])])
        differs = codes[: len(repeats)] != codes[len(repeats) :]
        if duplicates == "raise" and differs.any():
            one = earlier[differs][0]
            other = later[differs][0]
            first, second = column.iloc[[one, other]].tolist()
            raise DataError(
                f"There are two rows for {where(one)}, with {name!r} equal to {first!r} and {second!r} "
                f"({differs.sum():,} such conflicts in all). {remedy} {conflict_hint}".rstrip()
            )
        conflict |= differs
    tally.drop("exact duplicates", int((~conflict).sum()))
    tally.drop("conflicting duplicates", int(conflict.sum()))
    return np.delete(order, repeats if duplicates == "last" else repeats + 1)
