"""Type aliases shared by the whole package."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | None
At: TypeAlias = Mapping[str, Any] | pd.DataFrame | ArrayLike | None

TINY = 1e-300  # stands in for 0 as a divisor, or under a logarithm
