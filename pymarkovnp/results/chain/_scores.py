"""The log-likelihood of each subject of new data."""

import numpy as np
import pandas as pd

from pymarkovnp._errors import warn
from pymarkovnp._types import Array
from pymarkovnp.data._visits import Visits


def by_subject(visits: Visits, row_llf: Array) -> pd.Series:
    """Add up the rows of each subject, with a warning if the fit rules some out."""
    firsts = visits.first_visits
    totals = np.add.reduceat(row_llf, firsts)
    if (impossible := np.isneginf(row_llf)).any():
        warn(
            f"The fit gives no chance to the row of {visits.where(int(impossible.argmax()))}, so the score of "
            f"{np.isneginf(totals).sum():,} of the {len(totals):,} subjects is minus infinity."
        )
    subjects = visits.subjects.take(visits.subject[firsts]).rename(visits.names[0])
    return pd.Series(totals, subjects, name="log_score")
