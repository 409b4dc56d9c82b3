"""Read `at` for an additive fit."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._types import At
from pymarkovnp.data._columns import ColumnKind
from pymarkovnp.data._foreign import is_foreign_table
from pymarkovnp.data._labels import show
from pymarkovnp.models.additive._rates import RateDesign, as_values
from pymarkovnp.models.additive._study import Study
from pymarkovnp.terms._covariates import Covariates, Points, Values, quantiles_of, two_valued_combinations
from pymarkovnp.terms._formula import Variable

# With more combinations of levels than this, `at` defaults to the commonest level of each column.
_MOST_CURVES = 6
_MOST_GROUPS = 48  # if there is no number to draw a curve along


@dataclass(frozen=True, eq=False)
class AdditiveCovariates(Covariates):
    """The columns that the terms use, and the design that they make."""

    rates: RateDesign
    kinds: Mapping[str, ColumnKind]
    quantiles: Values
    examples: pd.DataFrame
    two_valued: pd.DataFrame
    typical: pd.DataFrame  # one row: each number's median, and each other column's commonest value

    @classmethod
    def learn(cls, study: Study, rates: RateDesign) -> "AdditiveCovariates":
        """Describe the covariates at the starts of the pilot's intervals."""
        kinds = {name: kind for name, kind in study.reader.kinds.items() if name in rates.used_columns}
        history = study.pilot_rows.history
        starts = history.visits.columns[list(kinds)].iloc[history.start].reset_index(drop=True)
        values = as_values(dict(starts.items()))
        numeric = [name for name, kind in kinds.items() if kind.kind in ("number", "time")]
        quantiles = {Variable(name): quantiles_of(starts[name]) for name in numeric}
        two_valued = two_valued_combinations(values, quantiles)
        labels = starts.drop(columns=numeric)
        typical = {name: column.mode().iloc[:1].array for name, column in labels.items()}
        examples = pd.DataFrame(index=range(1))
        if labels.shape[1]:
            examples = labels.drop_duplicates().sort_values(list(labels), key=_sortable, ignore_index=True)
            if len(examples) > (_MOST_CURVES if len(numeric) > two_valued.shape[1] else _MOST_GROUPS):
                examples = pd.DataFrame(typical)
        typical |= {variable.name: some.iloc[[len(some) // 2]].array for variable, some in quantiles.items()}
        return cls(rates, kinds, quantiles, examples, two_valued, pd.DataFrame(typical, index=range(1))[list(kinds)])

    @property
    def variables(self) -> list[Variable]:
        return [Variable(name) for name in self.kinds]

    def tidy(self, frame: pd.DataFrame) -> dict[str, pd.Series]:
        """The columns of a frame of points, as the terms take them."""
        return {name: kind.tidy(frame[name].reset_index(drop=True)) for name, kind in self.kinds.items()}

    def points(self, at: At) -> Points:
        """Read `at`. A level that the data lacked is refused in a dict, and has the mean effect in a DataFrame."""
        frame = self.at_frame(at)
        for name in self.kinds:
            if name not in frame.columns:
                raise DataError(f"at has no column {name!r}. Give a value for each of {show(self.kinds, 20)}.")
        self.refuse_unused(at, self.kinds)
        frame = frame[[name for name in frame.columns if name in self.kinds]]
        columns = self.tidy(frame)
        for name, column in columns.items():
            if column.isna().any():
                raise DataError(f"at has a missing value in {name!r}. Give a value for every point.")
        is_table = isinstance(at, pd.DataFrame) or is_foreign_table(at)
        design = self.rates.at(columns, np.arange(len(frame)), strict=not is_table)
        return Points(frame, design, np.zeros(len(frame), np.intp))


def _sortable(column: pd.Series) -> pd.Series:
    return column.astype(str) if column.dtype == object else column
