"""Signs in the rows that they are not what a model takes them for.

The functions take plain arrays with a row for each visit, sorted by subject and then time.
"""

import numpy as np

from pymarkovnp._types import Array

NO_STAY = (
    "Consecutive rows hardly ever show a stay in one state, short of a closing row, so they look like a row for each "
    "change of state. This model takes rows as visits made whatever the state, and its rates are then far too high. "
    "For exactly timed changes, use AdditiveMarkov with exact=True."
)

# A chain that has forgotten its start still stays about once in S pairs, where S is the number of states. So 5 S
# pairs without a stay have a chance under 1%, and a twentieth of that share of stays is as good as none.
_PAIRS_PER_STATE = 5
_RARE_STAYS = 0.05
_MIN_PAIRS = 15

_STRAY_ROWS = 0.03  # the share of rows that may be mistyped in a column that runs with time
_PACE_SLACK = 0.05  # covers months of unequal length, and the error in the estimated pace
_MANY_VALUES = 10  # an age has this many; a switch or a count of rare events has not
_LONG_FOLLOW_UP = 0.75  # the quantile of the time since entry over which a column should gain a grain
_STRAY_ROWS_IF_BRIEF = _STRAY_ROWS / 10


def stays_are_missing(table: Array) -> bool:
    """Whether an (S, S) table of consecutive states has too few stays to come from visits to a chain."""
    pairs = table.sum()
    size = len(table)
    has_enough = pairs >= max(_PAIRS_PER_STATE * size, _MIN_PAIRS)
    return bool(has_enough and np.trace(table) <= _RARE_STAYS * pairs / size)


def never_stays(subject: Array, time: Array, state: Array, dated: Array) -> bool:
    """Whether the rows look like an event history, which has a row for each change of state.

    `state` holds codes, and `dated` marks the codes whose rows are known to be written at entry, such as deaths.
    A subject's last row may repeat its state, to close the follow-up. Rows on a regular schedule are never events.
    """
    start = np.flatnonzero(subject[1:] == subject[:-1])
    start = start[~dated[state[start + 1]]]
    gap = time[start + 1] - time[start]
    if len(start) == 0 or np.allclose(gap, gap[0], atol=0):
        return False
    size = len(dated)
    cell = state[start].astype(np.intp) * size + state[start + 1]
    closes = np.append(subject[1:] != subject[:-1], True)[start + 1]
    tables = (np.bincount(part, minlength=size**2).reshape(size, size) for part in (cell, cell[~closes]))
    return any(stays_are_missing(table) for table in tables)


def running_pace(subject: Array, time: Array, values: Array) -> float | None:
    """How much a column gains in a unit of time if it runs with time, as age does; otherwise None.

    The column or the times may be rounded, as an age in whole years is. The pace is then an estimate.
    """
    follows = subject[1:] == subject[:-1]
    steps = np.diff(values)[follows]
    rises = np.count_nonzero(steps > 0)
    falls = np.count_nonzero(steps < 0)
    if rises + falls == 0 or min(rises, falls) > 2 * _STRAY_ROWS * (rises + falls):
        return None

    later = np.append(False, follows)
    first = np.maximum.accumulate(np.where(later, 0, np.arange(len(subject))))
    elapsed = (time - time[first])[later]
    gained = (values - values[first])[later]
    distinct = np.unique(values)
    grain = np.diff(distinct).min()
    time_grain = np.diff(np.unique(time)).min()

    def misses(pace: float) -> Array:
        """Each row's distance from a steady run, in units of what rounding explains."""
        slack = max(grain, abs(pace) * time_grain) + _PACE_SLACK * abs(pace) * elapsed
        return np.abs(gained - pace * elapsed) / slack

    rough = misses(gained.sum() / elapsed.sum())
    kept = rough <= max(np.quantile(rough, 1 - _STRAY_ROWS, method="higher"), 1)
    pace = float(gained[kept].sum() / elapsed[kept].sum())
    stray = np.mean(misses(pace) > 1)
    if pace == 0 or stray > _STRAY_ROWS or len(distinct) < 3:
        return None
    # Under one grain of change, rounding explains any single step. Only a column with a wide range is then believed.
    is_brief = abs(pace) * np.quantile(elapsed, _LONG_FOLLOW_UP) < grain
    if is_brief and (len(distinct) < _MANY_VALUES or stray > _STRAY_ROWS_IF_BRIEF):
        return None
    return pace
