"""The true states behind the rows of an additive fit."""

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.estimate._decode import likeliest_path, smoothed_states
from pymarkovnp.models.additive._fit import Fit
from pymarkovnp.models.additive._rows import Rows
from pymarkovnp.report._frames import attach


def decode(fit: Fit, rows: Rows) -> tuple[Array, Array]:
    """The (rows, S) chances of the true states given all of a subject's rows, and the likeliest path."""
    model = fit.study.error_model
    chances = []
    path = []
    maker = fit.part_maker()
    for run in maker.path_runs(rows):
        part = maker.path_part(rows, run)
        if (impossible := np.isinf(part.row_llf(fit.table, fit.extras))).any():
            where = rows.history.visits.where(int(part.rows[impossible.argmax()]))
            raise DataError(f"The fit gives no chance to the row of {where}. Correct it, or leave that subject out.")
        evidence = part.row_matrices(fit.table), model.support(part.sightings, fit.extras), part.sightings.opens
        chances.append(smoothed_states(*evidence))
        path.append(likeliest_path(*evidence))
    return np.concatenate(chances), np.concatenate(path)


def hidden_states(fit: Fit, rows: Rows) -> pd.DataFrame:
    """See `AdditiveResults.hidden_states`."""
    visits = rows.history.visits
    subject, time, state = visits.names
    chances, path = decode(fit, rows)
    own = {} if subject is None else {subject: visits.subjects.take(visits.subject)}
    own |= {time: visits.axis.labels(visits.time), state: fit.study.labels.levels.take(visits.state)}
    found = dict(zip(visits.states.labels, chances.T, strict=True)) | {"likeliest": visits.states.take(path)}
    order = np.argsort(visits.rows)
    return attach(pd.DataFrame(own), found).iloc[order].set_axis(rows.index[visits.rows[order]])
