"""The package's error and warnings."""

import sys
import warnings
from types import FrameType


class DataError(ValueError):
    """The data or an argument cannot be used. The message names the cause and a remedy."""


class MarkovWarning(UserWarning):
    """Base class of every warning that pymarkovnp gives."""


class NoDataWarning(MarkovWarning):
    """There was no data to estimate from, so part of the answer is NaN."""


class ConvergenceWarning(MarkovWarning):
    """An iterative fit stopped before it converged."""


class NoLogarithmWarning(MarkovWarning):
    """A matrix has no real principal logarithm, so what depends on it is NaN."""


class ReliabilityWarning(MarkovWarning):
    """The answer was computed, but the data or the settings make it doubtful."""


def warn(message: str, category: type[MarkovWarning] = ReliabilityWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    level = 2
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame.f_globals.get("__name__", "").startswith("pymarkovnp."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
