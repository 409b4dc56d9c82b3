"""Feed a Dask DataFrame to a stream. Every task is a pure function, so a lost one is simply run again."""

import itertools
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.dataframe.utils import make_meta

from pymarkovnp._types import Array
from pymarkovnp.data._stream import subject_numbers
from pymarkovnp.models.panel._online_paths import Turn, absorb, new_paths
from pymarkovnp.models.panel._online_plan import Plan, Spread
from pymarkovnp.models.panel._online_state import State

_KEY, _PLACE = "pymarkovnp subject", "pymarkovnp place"
_FAN_IN = 8


def _span(frame: pd.DataFrame, subject: str | None) -> tuple[float, float]:
    numbers = subject_numbers(frame, subject)
    return numbers.min(initial=np.inf), numbers.max(initial=-np.inf)


def _shares_subjects(frame: Any, subject: str | None) -> bool:
    """Whether the ranges of ids in two partitions overlap. Only the column of ids is read."""
    if frame.npartitions == 1 or subject is None:
        return frame.npartitions > 1
    spans = sorted(dask.compute(*(dask.delayed(_span)(part, subject) for part in frame[[subject]].to_delayed())))
    return any(earlier[1] >= later[0] for earlier, later in itertools.pairwise(spans))


def _mark(frame: pd.DataFrame, subject: str | None, partition_info: Any = None) -> pd.DataFrame:
    number = partition_info["number"] if partition_info else 0
    return frame.assign(**{_KEY: subject_numbers(frame, subject), _PLACE: (number << 40) + np.arange(len(frame))})


def _in_order(frame: pd.DataFrame) -> pd.DataFrame:
    """A shuffle loses the order of the rows, which decides between duplicates and numbers the paths."""
    return frame.take(np.argsort(frame[_PLACE].to_numpy(), kind="stable")) if _PLACE in frame.columns else frame


def _whole_subjects(plan: Plan, frame: Any) -> list[Any]:
    """Delayed partitions of the columns needed, each subject being in one of them."""
    reader, subject = plan.reader, plan.reader.subject
    if frame.index.name in reader.columns and frame.index.name not in frame.columns:
        frame = frame.reset_index()
    reader.check_columns(frame.columns)
    frame = frame[reader.columns]
    if _shares_subjects(frame, subject):
        marked = frame.map_partitions(_mark, subject, meta=_mark(make_meta(frame), subject))
        frame = marked.shuffle(_KEY, ignore_index=True)
    return frame.to_delayed()


def _count(context: tuple[Plan, State], frame: pd.DataFrame) -> Spread:
    return new_paths(*context, _in_order(frame))


def _absorb(context: tuple[Plan, State], frame: pd.DataFrame, turn: Turn) -> State:
    return absorb(*context, _in_order(frame), turn)


def _total(context: tuple[Plan, State], *changes: State) -> State:
    total = changes[0]
    for change in changes[1:]:
        total = total.add(change, context[0])
    return total


class _Context:
    """Hides the plan and the state from Dask, which would search them for collections and hash them."""

    def __init__(self, plan: Plan, state: State) -> None:
        self.parts = plan, state

    def __call__(self) -> tuple[Plan, State]:
        return self.parts


def absorb_partitions(plan: Plan, state: State, frame: Any, bandwidth: Array | None) -> State:
    """What the frame adds to `state`, computed on the active scheduler."""
    parts = _whole_subjects(plan, frame)
    # Tasks need the subjects and the times seen so far, but not the sums.
    light = replace(State.empty(plan), timeline=state.timeline, store=state.store)
    context = dask.delayed(_Context(plan, light))()
    turns = [Turn()] * len(parts)
    if plan.schedule.form != "fixed":  # the bandwidths depend on how many paths come first
        counted = dask.compute(*(dask.delayed(_count)(context, part) for part in parts))
        spreads = list(itertools.accumulate(counted, initial=state.spread))
        turns = [Turn(before, spreads[-1], bandwidth) for before in spreads[:-1]]
    level = [dask.delayed(partial(_absorb, turn=turn))(context, part) for part, turn in zip(parts, turns, strict=True)]
    while len(level) > 1:
        level = [dask.delayed(_total)(context, *level[k : k + _FAN_IN]) for k in range(0, len(level), _FAN_IN)]
    return level[0].compute()
