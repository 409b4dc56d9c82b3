"""Checked visits as an additive model's likelihood needs them, with cautions about how they were timed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.data._signs import NO_STAY, never_stays
from pymarkovnp.data._subjects import row_keys
from pymarkovnp.estimate._history import History
from pymarkovnp.estimate._observation import Sightings
from pymarkovnp.models.additive._advancing import Runner
from pymarkovnp.models.additive._labels import Labels
from pymarkovnp.terms._panel import read_flags

_FEWEST_OPEN_ENDS = 10  # a few subjects may end on the day of a move, and cost little exposure


@dataclass(frozen=True)
class Reading:
    """The arguments that say how to read a frame. New data are read by the same ones, but for `cluster`."""

    subject: str | None
    time: str
    time_unit: Any
    duplicates: str
    missing: str
    exact: Any
    verified: Any
    cluster: str | None

    @property
    def flags(self) -> dict[str, str]:
        """The boolean columns that `exact` and `verified` name, by those arguments."""
        given = {"exact=": self.exact, "verified=": self.verified}
        return {key: name for key, name in given.items() if not (name is None or isinstance(name, bool | np.bool_))}

    def other_columns(self, frame: pd.DataFrame) -> dict[str, pd.Series]:
        """The flags and the clusters' keys, under the arguments that name them."""
        others = read_flags(frame, self.flags)
        if self.cluster is not None:
            others["cluster="] = pd.Series(row_keys(frame, self.cluster, "cluster="))
        return others


@dataclass(frozen=True, eq=False)
class Rows:
    """Visits as a likelihood needs them."""

    history: History
    sightings: Sightings
    columns: Mapping[str, pd.Series]  # with the advancing ones steadied
    index: pd.Index  # of the user's frame
    cluster: Array | None  # the key of each row's cluster

    @cached_property
    def gap(self) -> Array:
        """The time since the row before; 0 at a subject's first."""
        gap = np.zeros(len(self.sightings.label))
        gap[self.history.start + 1] = self.history.gap
        return gap

    def take(self, rows: Array) -> "Rows":
        """The rows of some whole subjects."""
        columns = {name: column.iloc[rows].reset_index(drop=True) for name, column in self.columns.items()}
        cluster = None if self.cluster is None else self.cluster[rows]
        return Rows(self.history.take(rows), self.sightings.take(rows), columns, self.index, cluster)


def make_rows(
    history: History, labels: Labels, reading: Reading, has_errors: bool, runners: Sequence[Runner], data: Any
) -> Rows:
    """Take the flags out of the visits' columns, and steady the columns that run."""
    visits = history.visits
    columns = {str(name): column for name, column in visits.columns.items()}

    def flag(argument: str, value: Any) -> Array:
        return columns.pop(argument).to_numpy(bool) if argument in columns else np.full(len(visits.time), bool(value))

    opens = np.diff(visits.subject, prepend=-1) != 0
    lasted = flag("exact=", reading.exact) & ~opens
    verified = flag("verified=", reading.verified) | (not has_errors)
    if not history.chain.continuous:  # over one step, a stay that ends is no more than a visit
        lasted[history.start[history.gap == 1] + 1] = False
    cluster = columns.pop("cluster=").to_numpy() if "cluster=" in columns else None
    if cluster is not None and (differs := cluster[history.start] != cluster[history.start + 1]).any():
        raise DataError(
            f"The cluster {reading.cluster!r} changes for {visits.where(history.start[differs.argmax()] + 1)}. "
            "A cluster holds whole subjects, so give all of a subject's rows the same one."
        )
    history = replace(history, visits=replace(visits, columns=visits.columns[list(columns)]))
    columns |= {runner.name: runner.steadied(columns[runner.name], visits) for runner in runners}
    index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(visits.tally.rows)
    return Rows(history, Sightings(labels.meaning, visits.state, verified, lasted, opens), columns, index, cluster)


def _caution_about_open_ends(rows: Rows) -> None:
    """Warn if follow-up mostly ends at a dated move, and so the stay after it is not on record."""
    seen = rows.sightings
    history = rows.history
    can_leave = np.any(seen.meaning & ~history.absorbing, axis=1)[seen.label]
    closes = np.roll(seen.opens, -1) & ~seen.opens & can_leave
    count = np.count_nonzero(closes & seen.lasted & ~seen.censored & (seen.label != np.roll(seen.label, 1)))
    if history.chain.continuous and count >= max(_FEWEST_OPEN_ENDS, closes.sum() / 2):
        history.visits.tally.caution(
            f"For {count:,} subjects the last row is a dated move into a state that can be left. If they were followed "
            "beyond it, that time is missing and the rates are too high. Add a row for each at the end of its "
            "follow-up, repeating its last state."
        )


def caution_about_timing(rows: Rows, reading: Reading) -> None:
    """Warn if the rows look dated and are not said to be, or are said to be and cannot all be."""
    visits = rows.history.visits
    seen = rows.sightings
    chain = rows.history.chain
    if not reading.exact:
        dated = np.append(chain.exact, np.ones(len(seen.meaning) - chain.n_states, dtype=bool))
        if never_stays(visits.subject, visits.time, visits.state, dated):
            visits.tally.caution(NO_STAY)
        return
    if lost := {why: count for why, count in visits.tally.dropped.items() if why.startswith("missing")}:
        visits.tally.caution(
            f"{sum(lost.values()):,} incomplete rows were dropped. With exact=, a state is then taken to last until "
            "the next row that is kept, and any move in between is lost. Fill them in, or drop whole subjects."
        )
    _caution_about_open_ends(rows)
    in_doubt = seen.censored | ~seen.verified
    if chain.continuous and (seen.lasted & (in_doubt | np.roll(in_doubt, 1))).any():
        visits.tally.caution(
            "Some exactly timed rows start or end in a state that is censored or open to error. It is then unknown "
            "whether a move happened, and the fit weighs a rate against a chance, which depends on the unit of time. "
            "Give exact= a column that is False at those rows, or verify their states."
        )
