"""Checked panel data as pairs of consecutive visits, with their numeric terms and strata."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.estimate._history import History, read_history
from pymarkovnp.estimate._pairs import Pairs
from pymarkovnp.results.chain._held_still import longest_horizons
from pymarkovnp.results.chain._setting import Setting
from pymarkovnp.terms._design import Design
from pymarkovnp.terms._interactions import with_interactions
from pymarkovnp.terms._panel import PanelData


@dataclass(frozen=True, eq=False)
class Transitions:
    """The pairs of a panel held in memory."""

    setting: Setting[Design]
    data: PanelData
    history: History
    pairs: Pairs

    @cached_property
    def stratum(self) -> Array:
        """The stratum of each pair."""
        return self.data.stratum[self.history.start]

    def with_interactions(self, linear: Array) -> tuple["Transitions", Array]:
        """The same pairs, with the formula's products of the `linear` terms; see `with_interactions`."""
        design, numeric, source = with_interactions(self.data.design, self.data.numeric, self.data.stratum, linear)
        if design is self.data.design:
            return self, source
        setting = replace(self.setting, design=design)
        data = replace(self.data, design=design, numeric=numeric)
        pairs = replace(self.pairs, covariates=numeric[self.history.start])
        return replace(self, setting=setting, data=data, pairs=pairs), source


def read_transitions(data: PanelData, allowed: Any, absorbing: Any, exact_entry: Any, clock: str) -> Transitions:
    """Pair up the visits, and check them against the declared structure."""
    history = read_history(data, allowed, absorbing, exact_entry, clock)
    start = history.start
    covariates = data.numeric[start]
    for name, column in zip(data.design.numeric_names, covariates.T, strict=True):
        if column.min() == column.max():
            raise DataError(
                f"The term {name} is constant: it is {column[0]:g} at the start of every interval. Remove it."
            )
    setting = Setting(
        formula=data.formula,
        design=data.design,
        states=data.states,
        axis=data.axis,
        names=data.names,
        chain=history.chain,
        absorbing=history.absorbing,
        table=history.table(len(data.states)),
        longest_horizons=longest_horizons(data, history.gap),
    )
    weight = history.visit_weight[start]
    pairs = Pairs(history.origin, history.destination, history.gap, covariates, data.subject[start], weight)
    return Transitions(setting, data, history, pairs)
