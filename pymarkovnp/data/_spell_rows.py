"""Spells as the rows of an event history."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError, warn
from pymarkovnp._types import Array
from pymarkovnp.data._columns import ColumnKind, as_frame, get_column
from pymarkovnp.data._dates import read_dates
from pymarkovnp.data._labels import Levels, label_key, read_states
from pymarkovnp.data._numbers import read_numbers, reads_as_number
from pymarkovnp.data._rows import Tally, complete_rows, settle_duplicates, sort_order, subject_codes
from pymarkovnp.data._spells import meeting_slack, pause_caution, read_ends
from pymarkovnp.data._times import holds_numbers, read_times, show_time
from pymarkovnp.data._visits import visit_in_words

_CENSORED = frozenset({"cens", "censor", "censored"})  # as the `to` of a spell that ends without a move
_ONE_SPELL_AT_A_TIME = (
    "Give a spell that lasted no time a short length, or drop it. If there is a row for each possible move, "
    "name the column that marks the one that happened in status=."
)


class _Spells(NamedTuple):
    """Spells in order of subject and start. States are codes, and `to` is -1 where there is no move."""

    row: Array  # in the user's frame
    subject: Array
    start: Array
    stop: Array
    stop_source: Array  # the position of the stop among the starts, stops and closing times, end to end
    state: Array
    to: Array

    @property
    def has_next(self) -> Array:
        """Whether the same subject has a later spell."""
        return np.append(self.subject[1:] == self.subject[:-1], False)


def _stacked(columns: list[pd.Series]) -> pd.Series:
    """Columns end to end, in the type of those that are not blank."""
    size = len(columns[0])
    parts = [column.set_axis(range(k * size, (k + 1) * size)).dropna() for k, column in enumerate(columns)]
    filled = [part for part in parts if len(part)] or parts[:1]
    return pd.concat(filled).reindex(range(len(columns) * size))


def _closing_times(frame: pd.DataFrame, until: Any, is_numeric: bool) -> pd.Series:
    if pd.api.types.is_list_like(until):
        raise DataError("until must be one time, or the name of a column with each subject's.")
    closing = pd.Series(until, index=frame.index)
    if until is None:
        return closing
    is_date = not holds_numbers(closing[:1], "until")
    if isinstance(until, str) and (until in frame.columns or not (is_date or reads_as_number(until))):
        return get_column(frame, until, "until=")
    if is_date == is_numeric:
        raise DataError(f"until={until!r} does not go with the starts. Give the same kind of time.")
    return closing


def _read_all_times(frame: pd.DataFrame, start: str, stop: str, until: Any) -> pd.Series:
    """The starts, stops and closing times end to end, as numbers or as dates."""
    starts = get_column(frame, start, "start=")
    ends = {stop: read_ends(frame, stop, "stop="), "until": _closing_times(frame, until, holds_numbers(starts, start))}
    if holds_numbers(starts, start):
        for name, column in ends.items():
            if not holds_numbers(column, name):
                raise DataError(f"{start!r} holds numbers but {name!r} does not. Give the same kind of time.")
        return _stacked([pd.Series(read_numbers(column, name)) for name, column in {start: starts, **ends}.items()])
    stacked = _stacked([column.astype(object) for column in (starts, *ends.values())])
    axis = read_times(stacked[: 2 * len(frame)], f"{start} or {stop}")[1]
    times = [read_dates(column, name, axis.day_first)[0] for name, column in {start: starts, **ends}.items()]
    if axis.kind == "period" and until is not None:
        times[2] = pd.Series(pd.PeriodIndex(times[2].astype(object), freq=axis.origin.freq))
    elif (zone := getattr(axis.origin, "tz", None)) and until is not None and times[2].dt.tz is None:
        times[2] = times[2].dt.tz_localize(zone)
    return _stacked(times)


def _read_moves(frame: pd.DataFrame, state: str, to: str | None, status: str | None) -> tuple[Array, Array, Levels]:
    """The codes of each row's state and of the one that it moves to, or -1; and the states."""
    origins = get_column(frame, state, "state=")
    if to is None:
        codes, levels = read_states(origins, state, None)
        return codes, np.full(len(frame), -1), levels
    targets = get_column(frame, to, "to=")
    if status is not None:
        happened = ColumnKind(status, "flag").tidy(get_column(frame, status, "status="))
        if happened.isna().any():
            raise DataError(f"Column {status!r} has a blank. Give 1 where the move happened, and 0 elsewhere.")
        targets = targets.where(happened.to_numpy(bool))
    occupied = {label_key(label) for label in origins.dropna().unique()}
    only_entered = [label for label in targets.dropna().unique() if label_key(label) not in occupied]
    targets = targets.mask(targets.isin([label for label in only_entered if label_key(label).lower() in _CENSORED]))
    if status is None and "0" in map(label_key, only_entered):
        warn(f"Column {to!r} has 0, which is taken as a state. If it means no move, blank it.")
    both = _stacked([origins.astype(object), targets.astype(object)])
    if isinstance(origins.dtype, pd.CategoricalDtype):
        both = pd.Series(pd.Categorical(both, pd.unique(np.append(origins.cat.categories, both.dropna()))))
    codes, levels = read_states(both, state, None)
    return codes[: len(frame)], codes[len(frame) :], levels


def _mstate_status(frame: pd.DataFrame, subject: str | None, start: str) -> str | None:
    """The column "status", if the frame has a row for each move that could end a spell, as mstate's has."""
    if "status" not in frame.columns or not frame["status"].isin([0, 1]).all():
        return None
    keys = [name for name in (subject, start) if name in frame.columns]
    return "status" if "trans" in frame.columns or (keys and frame.duplicated(keys).any()) else None


def _without_idle_moves(rows: Array, subject: Array, start: Array, to: Array) -> Array:
    """Of the sorted rows for each spell, those whose move happened; or the first, if none did."""
    opens = np.append(True, (np.diff(subject[rows]) != 0) | (np.diff(start[rows]) != 0))
    spell = np.cumsum(opens) - 1
    happened = to[rows] >= 0
    return rows[happened | (opens & (np.bincount(spell, happened) == 0)[spell])]


def _close(spells: _Spells, times: Array, is_left: Array) -> tuple[_Spells, Array]:
    """Fill blank stops with the next start or the closing time.

    Also mark the spells that need a stop and have none. `is_left` marks the states that can be left.
    """
    has_next = spells.has_next
    size = len(times) // 3
    source = np.where(has_next, np.roll(spells.row, -1), spells.row + 2 * size)
    source = np.where(np.isnan(spells.stop), source, spells.stop_source)
    is_open = np.isnan(times[source])
    source = np.where(is_open, spells.row, source)  # time in a state that is never left tells nothing
    return spells._replace(stop=times[source], stop_source=source), is_open & is_left[spells.state]


def _join(spells: _Spells, where: Callable[[int], str], warn_of_pauses: bool) -> Array:
    """Mark the spells that end where the next starts, and refuse those that cannot be."""
    slack = meeting_slack(spells.start)
    pause = np.roll(spells.start, -1) - spells.stop
    joined = spells.has_next & (pause <= slack)
    moves = (spells.to >= 0) & (spells.to != spells.state)
    faults = {
        "ends before it starts. Correct its stop, or until=": spells.stop < spells.start,
        "ends after the next one starts. Correct them": spells.has_next & (pause < -slack),
        "ends in a move to another state than the next spell's. Correct them": (
            joined & moves & (spells.to != np.roll(spells.state, -1))
        ),
        "ends in a move as soon as it starts. Give it a short length": moves & (spells.stop == spells.start),
    }
    for fault, marked in faults.items():
        if marked.any():
            raise DataError(f"The spell for {where(spells.row[marked.argmax()])} {fault} ({marked.sum():,} in all).")
    if warn_of_pauses and (pauses := int((spells.has_next & ~joined).sum())):
        warn(pause_caution(pauses, "a move in it has no exact time"))
    return joined


def _free_names(frame: pd.DataFrame, used: list[Any], lengths: Array) -> pd.DataFrame:
    """The frame without the `used` columns, or a column "time" that is only each spell's length."""
    others = frame.drop(columns=[name for name in used if name is not None])
    is_numeric = "time" in others.columns and others["time"].dtype.kind in "iuf"
    if is_numeric and np.allclose(others["time"].to_numpy(float, na_value=np.nan), lengths, equal_nan=True):
        others = others.drop(columns="time")
    if taken := [name for name in ("time", "exact") if name in others.columns]:
        raise DataError(f"The data already have a column {taken[0]!r}, which the result needs. Rename it.")
    return others


def spells_to_long(
    data: pd.DataFrame,
    subject: str | None,
    start: str,
    stop: str,
    state: str,
    to: str | None = None,
    until: Any = None,
    *,
    status: str | None = None,
) -> pd.DataFrame:
    """Turn a frame with a row for each spell in a state into rows for `AdditiveMarkov`.

    Parameters
    ----------
    data : DataFrame
        The spells, in any order. Other columns are kept as covariates, which hold through their spell.
    subject : str or None
        The column of ids; None if all rows are one path.
    start, stop : str
        The columns of the times at which each spell begins and ends. A blank stop is the next spell's
        start or, in a subject's last spell, `until`. A date in the year 9999 counts as blank.
    state : str
        The column of the state during the spell.
    to : str, optional
        The column of the state entered at the stop. It is blank, ``"cens"`` or the same state if there
        was no move. Without it each move is to the next spell's state, so a death needs a spell of its
        own, which may have no length.
    until : time or str, optional
        When observation of the running spells ended: one time, or the name of a column.
    status : str, optional
        If there is a row for each move that could end a spell: the column that is 1 where the move
        happened. The column ``"status"`` of R's mstate is found by itself.

    Returns
    -------
    DataFrame
        A row for each start, and for each stop at which no spell starts. The columns ``time`` and
        ``exact`` take the place of `start`, `stop` and `to`. Fit it with ``time="time", exact="exact"``.

    Examples
    --------
    >>> import pandas as pd
    >>> spells = pd.DataFrame({"id": 1, "start": [0, 2], "stop": [2, None], "state": ["well", "ill"]})
    >>> spells_to_long(spells, "id", "start", "stop", "state", until=5)
       id state  time  exact
    0   1  well   0.0  False
    1   1   ill   2.0   True
    2   1   ill   5.0   True
    """
    frame = as_frame(data)
    size = len(frame)
    if to is None and status is not None:
        raise DataError("status= says whether the move in to= happened. Name that column too.")
    if to is not None and status is None:
        status = _mstate_status(frame, subject, start)
    tally = Tally(size)
    who, ids = subject_codes(frame, subject, tally)
    labels = _read_all_times(frame, start, stop, until)
    times = read_times(labels, start)[0]
    starts = times[:size]
    stops = times[size : 2 * size]
    origin, target, levels = _read_moves(frame, state, to, status)

    def where(row: int) -> str:
        return visit_in_words(ids[who[row]], show_time(labels.iloc[row]))

    absent = {str(subject): who < 0, start: np.isnan(starts), state: origin < 0}
    rows = np.flatnonzero(complete_rows(absent, "drop", tally))
    if len(rows) == 0:
        raise DataError(f"No spell is usable{tally.losses()}. Fill them in.")
    rows = rows[sort_order(who[rows], starts[rows])]
    if status is not None:
        rows = _without_idle_moves(rows, who, starts, target)
    compared = {state: frame[state], stop: labels[size : 2 * size]} | ({} if to is None else {to: frame[to]})
    rows = settle_duplicates(rows, who, starts, compared, "raise", where, tally, remedy=_ONE_SPELL_AT_A_TIME)

    spells = _Spells(rows, who[rows], starts[rows], stops[rows], rows + size, origin[rows], target[rows])
    # Without `to`, a death is a last spell.
    is_left = (np.bincount(spells.state[spells.has_next], minlength=len(levels)) > 0) | (to is not None)
    spells, running = _close(spells, times, is_left)
    if running.any():
        raise DataError(
            f"{running.sum():,} spells have no {stop!r}, such as that for {where(rows[running.argmax()])}. "
            "If they are still running, give the time at which the data were taken in until=."
        )
    joined = _join(spells, where, warn_of_pauses=to is None)
    others = _free_names(frame, [start, stop, to, status], stops - starts)
    tally.announce_losses()

    # Two rows for each spell, of which the second is kept where no other spell takes over.
    kept = np.column_stack([np.ones(len(rows), bool), ~joined & (spells.stop > spells.start)]).ravel()

    def in_turn(at_start: Any, at_stop: Any) -> Array:
        return np.column_stack(np.broadcast_arrays(at_start, at_stop)).ravel()[kept]

    long = others.iloc[in_turn(rows, rows)].reset_index(drop=True)
    codes = in_turn(spells.state, np.where(spells.to >= 0, spells.to, spells.state))
    is_categorical = isinstance(frame[state].dtype, pd.CategoricalDtype)
    long[state] = pd.Categorical.from_codes(codes, levels.index()) if is_categorical else levels.take(codes)
    long["time"] = labels.array.take(in_turn(rows, spells.stop_source))
    long["exact"] = in_turn(np.roll(joined, 1), True)
    return long
