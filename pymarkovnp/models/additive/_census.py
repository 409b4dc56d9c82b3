"""What is counted over all of a study's rows, wherever they are, and how they fall into independent units."""

from dataclasses import dataclass, fields

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.estimate._pairs import MIN_CLUSTERS
from pymarkovnp.models.additive._rows import Rows

_MOST_UNITS = 20_000  # more are pooled, which costs no validity


def _unit_keys(rows: Rows) -> Array:
    """The key of each subject's cluster, or its own."""
    visits = rows.history.visits
    return (
        visits.key[visits.subject[visits.first_visits]] if rows.cluster is None else rows.cluster[visits.first_visits]
    )


@dataclass(frozen=True, eq=False)
class Census:
    """Counts that add up over whole subjects."""

    subjects: int
    seen_once: int
    rows: int
    table: Array  # the pairs, by their two labels
    exposure: Array  # the weighted time that follows each label
    censored: int
    lasted: int  # rows that are exactly timed
    unverified: Array  # rows, by their label
    unverified_firsts: int
    unequal_weights: int  # rows whose weight is not the mean
    keys: Array  # of the clusters if there are any, or else of the subjects while they are few enough to list; in order

    @classmethod
    def of(cls, rows: Rows) -> "Census":
        """Count some rows."""
        history = rows.history
        seen = rows.sightings
        n_labels = len(seen.meaning)
        weight = history.visit_weight
        return cls(
            subjects=int(seen.opens.sum()),
            seen_once=int(np.count_nonzero(seen.opens & np.roll(seen.opens, -1))),
            rows=len(seen.label),
            table=history.table(n_labels),
            exposure=np.bincount(history.origin, weight[history.start] * history.gap, n_labels),
            censored=int(seen.censored.sum()),
            lasted=int(seen.lasted.sum()),
            unverified=np.bincount(seen.label[~seen.verified], minlength=n_labels),
            unverified_firsts=int(np.count_nonzero(seen.opens & ~seen.verified)),
            unequal_weights=0 if history.visits.weight is None else int(np.count_nonzero(~np.isclose(weight, 1))),
            keys=np.unique(_unit_keys(rows))[: None if rows.cluster is not None else _MOST_UNITS + 1],
        )

    def __add__(self, other: "Census") -> "Census":
        counts = (field.name for field in fields(self) if field.name != "keys")
        sums = {name: getattr(self, name) + getattr(other, name) for name in counts}
        return Census(**sums, keys=np.union1d(self.keys, other.keys))

    @property
    def pairs(self) -> int:
        """The number of transitions."""
        return self.rows - self.subjects


@dataclass(frozen=True, eq=False)
class Units:
    """Numbers the independent units: the clusters, the subjects or, if subjects are few, the rows."""

    count: int
    keys: Array | None = None  # of all clusters or subjects, in order; without them, units are pooled by their keys
    first_rows: Array | None = None  # of each of those subjects, if rows are the units

    @classmethod
    def of(cls, census: Census, rows: Rows) -> "Units":
        """The units of a study, given its rows or those of its pilot."""
        if len(census.keys) > _MOST_UNITS:
            return cls(_MOST_UNITS)
        if rows.cluster is not None or census.subjects >= MIN_CLUSTERS:
            return cls(len(census.keys), census.keys)
        first_rows = rows.history.visits.first_visits[np.argsort(_unit_keys(rows))]
        return cls(min(census.rows, _MOST_UNITS), census.keys, first_rows)

    def number(self, rows: Rows) -> Array:
        """The unit of each of some rows of the study."""
        visits = rows.history.visits
        firsts = visits.first_visits
        key = _unit_keys(rows)
        unit = (key % self.count).astype(np.intp) if self.keys is None else np.searchsorted(self.keys, key)
        sizes = np.diff(firsts, append=len(visits.time))
        if self.first_rows is None:
            return np.repeat(unit.astype(np.int32), sizes)
        return (np.repeat(self.first_rows[unit] - firsts, sizes) + np.arange(len(visits.time))) % self.count
