"""Checked panel data as pairs of consecutive visits, with the chain to fit to them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.chain._structure import (
    build_chain,
    dated_entry_cautions,
    declared_moves,
    is_continuous,
    refuse_forbidden,
    whole_gaps,
)
from pymarkovnp.data._labels import Levels, show
from pymarkovnp.data._times import TimeAxis
from pymarkovnp.estimate._pairs import Pairs
from pymarkovnp.results.chain._held_still import longest_horizons
from pymarkovnp.terms._design import Design
from pymarkovnp.terms._interactions import with_interactions
from pymarkovnp.terms._panel import PanelData


@dataclass(frozen=True, eq=False)
class Setting:
    """All that results need to know about the data, short of its rows."""

    formula: str
    design: Design
    states: Levels
    axis: TimeAxis
    names: tuple[str | None, str, str]  # of the subject, time and state columns
    chain: Chain
    absorbing: Array  # (S,) bool
    table: Array  # (S, S) counts of transitions
    longest_horizons: dict[str, float] = field(default_factory=dict)  # for the columns that run with time

    def state_table(self) -> pd.DataFrame:
        """The counts, labelled."""
        return pd.DataFrame(self.table, self.states.index("from_state"), self.states.index("to_state"), copy=True)


@dataclass(frozen=True, eq=False)
class Transitions:
    """The pairs of a panel held in memory."""

    setting: Setting
    data: PanelData
    start: Array  # the visit at which each pair starts
    pairs: Pairs
    mean_weight: float  # by which the user's weights were divided

    @cached_property
    def stratum(self) -> Array:
        """The stratum of each pair."""
        return self.data.stratum[self.start]

    @cached_property
    def first_visits(self) -> Array:
        """The first visit of each subject."""
        return np.flatnonzero(np.diff(self.data.subject, prepend=-1))

    def with_interactions(self, linear: Array) -> tuple["Transitions", Array]:
        """The same pairs, with the formula's products of the `linear` terms; see `with_interactions`."""
        design, numeric, source = with_interactions(self.data.design, self.data.numeric, self.data.stratum, linear)
        if design is self.data.design:
            return self, source
        setting = replace(self.setting, design=design)
        data = replace(self.data, design=design, numeric=numeric)
        pairs = replace(self.pairs, covariates=numeric[self.start])
        return replace(self, setting=setting, data=data, pairs=pairs), source

    def facts(self) -> list[tuple[str, str]]:
        """Lines about the data for the head of a summary."""
        visits, gap = np.diff(self.first_visits, append=len(self.data.subject)), self.pairs.gap
        distinct = np.count_nonzero(np.diff(np.sort(gap)) > 1e-9 * np.sort(gap)[1:]) + 1
        low, middle, high = (
            f"{value:,.0f}" if value >= 1000 else f"{value:.4g}" for value in np.percentile(gap, [0, 50, 100])
        )
        return [
            *self.data.tally.facts(),
            (
                "Subjects",
                f"{np.count_nonzero(visits > 1):,} with transitions, {np.count_nonzero(visits == 1):,} seen once",
            ),
            ("Transitions", f"{len(gap):,}"),
            ("Gaps", f"{distinct:,} distinct, from {low} to {high}, median {middle}"),
        ]

    def notes(self) -> list[str]:
        """What a reader of the summary should know about the data."""
        data, pairs, labels, size = self.data, self.pairs, self.setting.states.labels, len(self.setting.states)
        notes = list(data.tally.notes)
        changing = [
            name
            for name, column in data.columns.items()
            if ((codes := pd.factorize(column)[0])[self.start] != codes[self.start + 1]).any()
        ]
        if changing:
            notes.append(
                f"Values of {show(changing)} change within subjects; each is taken at the start of an interval."
            )
        if data.weight is not None:
            notes.append("Subjects are weighted. Intervals and tests treat the weights as sampling weights.")
        if pairs.cluster[-1] + 1 == len(pairs) > len(np.unique(pairs.subject)):
            notes.append("There are too few subjects to treat as clusters, so intervals rest on the Markov property.")
        table = self.setting.table
        if len(only_first := np.flatnonzero((table.sum(axis=0) == 0) & (table.sum(axis=1) > 0))):
            notes.append(f"State {show(labels[k] for k in only_first)} is seen only at a subject's first visit.")
        movers = pd.Series(pairs.subject).groupby(pairs.origin * size + pairs.destination).agg(["min", "max"])
        lone = [divmod(int(k), size) for k in movers.index[movers["min"] == movers["max"]] if k // size != k % size]
        if lone and pairs.subject[0] != pairs.subject[-1]:
            listed = ", ".join(f"{labels[a]} to {labels[b]}" for a, b in lone[:6]) + (", ..." if len(lone) > 6 else "")
            notes.append(f"Only one subject made the move {listed}.")
        return notes


def _subject_weights(data: PanelData, start: Array) -> tuple[Array, float]:
    if data.weight is None:
        return np.ones(len(start)), 1.0
    weight = data.weight[start]
    if (differs := weight != data.weight[start + 1]).any():
        visit = int(start[differs.argmax()]) + 1
        raise DataError(
            f"The weight changes from {data.weight[visit - 1]:g} to {data.weight[visit]:g} for {data.where(visit)}. "
            "Weights are for subjects, so give all of a subject's rows the same one."
        )
    return weight / weight.mean(), float(weight.mean())


def _snapped(gap: Array) -> Array:
    """Gaps to 12 digits, so that those that differ only by the rounding of a subtraction are worked out once."""
    fraction, exponent = np.frexp(gap)
    return np.ldexp(np.rint(np.ldexp(fraction, 40)), exponent - 40)


def read_transitions(data: PanelData, allowed: Any, absorbing: Any, exact_entry: Any, clock: str) -> Transitions:
    """Pair up the visits, and check them against the declared structure."""
    start = data.pair_starts()
    if len(start) == 0:
        raise DataError(
            f"Too few rows: no subject in {data.names[0]!r} has two complete visits, so there is no transition. "
            "Check that subject= names the column of ids."
        )
    origin, destination, gap = data.state[start], data.state[start + 1], data.time[start + 1] - data.time[start]
    moves, exact = declared_moves(data.states, allowed, absorbing, exact_entry)
    rounded = whole_gaps(gap, float(np.abs(data.time).max()))
    continuous = is_continuous(clock, gap, rounded is not None, bool(exact.any()))
    gap, size = _snapped(gap) if rounded is None else rounded, len(data.states)
    if moves.sum() < size * (size - 1):
        steps = None if continuous else gap
        refuse_forbidden(moves, data.states, origin, destination, steps, lambda pair: data.where(start[pair] + 1))
    table = np.bincount(origin * size + destination, minlength=size * size).reshape(size, size)
    chain, is_absorbing, cautions = build_chain(moves, exact, continuous, data.states, table, allowed is not None)
    cautions += dated_entry_cautions(data.states, origin, destination, gap, exact)
    covariates = data.numeric[start]
    for name, column in zip(data.design.numeric_names, covariates.T, strict=True):
        if column.min() == column.max():
            raise DataError(
                f"The term {name} is constant: it is {column[0]:g} at the start of every interval. Remove it."
            )
    for caution in cautions:
        data.tally.caution(caution)
    weight, mean_weight = _subject_weights(data, start)
    setting = Setting(data.formula, data.design, data.states, data.axis, data.names, chain, is_absorbing, table)
    setting = replace(setting, longest_horizons=longest_horizons(data, gap))
    pairs = Pairs(origin, destination, gap, covariates, data.subject[start], weight)
    return Transitions(setting, data, start, pairs, mean_weight)
