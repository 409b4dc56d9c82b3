"""What the results of a finite chain know about the data, short of their rows."""

from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.data._labels import Levels
from pymarkovnp.data._times import TimeAxis
from pymarkovnp.terms._covariates import Covariates

DesignType = TypeVar("DesignType", bound=Covariates, covariant=True)

_WHOLE = 1e-9  # a number of steps this near to a whole one is that one


@dataclass(frozen=True, eq=False)
class Setting(Generic[DesignType]):
    """The formula, the states, the clock and the moves."""

    formula: str
    design: DesignType
    states: Levels
    axis: TimeAxis
    names: tuple[str | None, str, str]  # of the subject, time and state columns
    chain: Chain
    absorbing: Array  # (S,) bool
    table: Array  # (S, S) counts of transitions
    longest_horizons: dict[str, float] = field(default_factory=dict)  # for the columns that run but are held still

    def state_table(self) -> pd.DataFrame:
        """The counts, labelled."""
        return pd.DataFrame(self.table, self.states.index("from_state"), self.states.index("to_state"), copy=True)

    @property
    def time_unit(self) -> str:
        """The unit of the model's clock, in words."""
        return f"unit of {self.axis.name!r}" if self.axis.unit == "unit" else self.axis.unit

    @property
    def time_label(self) -> str:
        """The same, to put in brackets on an axis."""
        return self.axis.name if self.axis.unit == "unit" else self.axis.unit

    def horizon(self, horizon: Any, endless: bool = False) -> float:
        """A horizon in steps of the model's clock. It may be infinite if `endless`."""
        steps = self.axis.span(horizon, "horizon")
        if not steps >= 0 or (np.isinf(steps) and not endless):
            raise DataError(
                f"horizon={horizon!r} must be a {'' if endless else 'finite '}length of time, zero or more."
            )
        is_whole = not self.chain.continuous and np.isfinite(steps) and abs(steps - round(steps)) < _WHOLE
        return float(round(steps)) if is_whole else steps

    def horizons(self, horizon: Any, endless: bool = False) -> "Horizons":
        """One horizon, or a list of them."""
        if not pd.api.types.is_list_like(horizon):
            return Horizons(np.array([self.horizon(horizon, endless)]), None)
        labels = pd.Index(list(horizon))
        if len(labels) == 0:
            raise DataError("horizon is empty. Give at least one length of time.")
        return Horizons(np.array([self.horizon(one, endless) for one in labels]), labels)

    def clock_facts(self) -> list[tuple[str, str]]:
        """Lines about the clock and the final states, for the head of a summary."""
        unit = self.time_unit
        clock = f"continuous; rates are per {unit}" if self.chain.continuous else f"discrete; a step is one {unit}"
        facts = [("Clock", clock)]
        for name, marked in (("Absorbing", self.absorbing), ("Exact entry", self.chain.exact)):
            if marked.any():
                facts.append((name, ", ".join(map(str, self.states.take(np.flatnonzero(marked))))))
        return facts


@dataclass(frozen=True, eq=False)
class Horizons:
    """How far ahead to look."""

    steps: Array
    labels: pd.Index | None  # as the user listed them; None for a lone horizon

    def keys(self, entries: dict[str, pd.Index]) -> dict[str, pd.Index]:
        """The labels of some entries at each horizon in turn."""
        if self.labels is None:
            return entries
        count = len(next(iter(entries.values())))
        horizon, entry = np.divmod(np.arange(len(self.steps) * count), count)
        return {"horizon": self.labels.take(horizon)} | {name: labels.take(entry) for name, labels in entries.items()}
