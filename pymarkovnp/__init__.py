"""Nonparametric inference on Markov processes.

The public interface is the names in ``__all__``, with ``pymarkovnp.linalg`` and ``pymarkovnp.datasets``.
Modules whose names start with an underscore are private.
"""

from typing import Any

from pymarkovnp import _lazy, datasets, linalg
from pymarkovnp._errors import (
    ConvergenceWarning,
    DataError,
    MarkovWarning,
    NoDataWarning,
    NoLogarithmWarning,
    ReliabilityWarning,
)
from pymarkovnp.data._reshape import grid, wide_to_long
from pymarkovnp.inference._result import TestResult

__version__ = "0.1.0"

_HOMES = {
    "PanelMarkov": "models.panel._model",
    "PanelResults": "models.panel._results",
    "Contrast": "models.panel._contrast",
    "OnlinePanelMarkov": "models.panel._online",
    "InhomogeneousMarkov": "models.inhomogeneous._model",
    "InhomogeneousResults": "models.inhomogeneous._results",
    "CumulativeRegressogram": "models.cumulative._model",
    "CumulativeResults": "models.cumulative._results",
    "TransitionDistribution": "models.distribution._model",
    "TransitionDistributionResults": "models.distribution._results",
    "StationaryDensity": "models.density._stationary_model",
    "StationaryDensityResults": "models.density._stationary_results",
    "TransitionDensity": "models.density._transition_model",
    "TransitionDensityResults": "models.density._transition_results",
}

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "MarkovWarning",
    "NoDataWarning",
    "NoLogarithmWarning",
    "ReliabilityWarning",
    "TestResult",
    "datasets",
    "grid",
    "linalg",
    "wide_to_long",
]


def __getattr__(name: str) -> Any:
    return _lazy.load(__name__, _HOMES, name)
