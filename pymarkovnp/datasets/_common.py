"""What the data sets and the simulators share."""

from importlib import resources

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

BURN_IN = 200  # steps discarded from the start of a series, by when it has forgotten its first value


def read_bundled(name: str) -> pd.DataFrame:
    """A CSV file that comes with the package."""
    with resources.files("pymarkovnp.datasets").joinpath(name).open() as file:
        return pd.read_csv(file)


def after_burn_in(path: ArrayLike) -> pd.DataFrame:
    """A simulated series without its first steps, in the columns ``time`` and ``x``."""
    kept = np.asarray(path)[BURN_IN:]
    return pd.DataFrame({"time": np.arange(len(kept)), "x": kept})
