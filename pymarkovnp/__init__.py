"""Nonparametric inference on Markov processes.

The public interface is the names in ``__all__``, with ``pymarkovnp.linalg`` and ``pymarkovnp.datasets``.
Modules whose names start with an underscore are private.
"""

from typing import TYPE_CHECKING, Any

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
from pymarkovnp.data._spell_rows import spells_to_long
from pymarkovnp.report._test_result import TestResult

if TYPE_CHECKING:
    from pymarkovnp.models.additive._model import AdditiveMarkov
    from pymarkovnp.models.additive._results import AdditiveResults
    from pymarkovnp.models.cumulative._comparison import CumulativeComparison
    from pymarkovnp.models.cumulative._model import CumulativeRegressogram
    from pymarkovnp.models.cumulative._results import CumulativeResults
    from pymarkovnp.models.density._stationary_model import StationaryDensity
    from pymarkovnp.models.density._stationary_results import StationaryDensityResults
    from pymarkovnp.models.density._transition_model import TransitionDensity
    from pymarkovnp.models.density._transition_results import TransitionDensityResults
    from pymarkovnp.models.distribution._model import TransitionDistribution
    from pymarkovnp.models.distribution._results import TransitionDistributionResults
    from pymarkovnp.models.inhomogeneous._model import InhomogeneousMarkov
    from pymarkovnp.models.inhomogeneous._results import InhomogeneousResults
    from pymarkovnp.models.panel._model import PanelMarkov
    from pymarkovnp.models.stream._model import OnlinePanelMarkov
    from pymarkovnp.results.chain._contrast import Contrast
    from pymarkovnp.results.kernel._results import PanelResults

__version__ = "0.1.0"

_HOMES = {
    "AdditiveMarkov": "models.additive._model",
    "AdditiveResults": "models.additive._results",
    "PanelMarkov": "models.panel._model",
    "PanelResults": "results.kernel._results",
    "Contrast": "results.chain._contrast",
    "OnlinePanelMarkov": "models.stream._model",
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
    "CumulativeComparison": "models.cumulative._comparison",
}

__all__ = [
    "AdditiveMarkov",
    "AdditiveResults",
    "Contrast",
    "ConvergenceWarning",
    "CumulativeComparison",
    "CumulativeRegressogram",
    "CumulativeResults",
    "DataError",
    "InhomogeneousMarkov",
    "InhomogeneousResults",
    "MarkovWarning",
    "NoDataWarning",
    "NoLogarithmWarning",
    "OnlinePanelMarkov",
    "PanelMarkov",
    "PanelResults",
    "ReliabilityWarning",
    "StationaryDensity",
    "StationaryDensityResults",
    "TestResult",
    "TransitionDensity",
    "TransitionDensityResults",
    "TransitionDistribution",
    "TransitionDistributionResults",
    "datasets",
    "grid",
    "linalg",
    "spells_to_long",
    "wide_to_long",
]


def __getattr__(name: str) -> Any:
    return _lazy.load(__name__, _HOMES, name)


def __dir__() -> list[str]:
    return __all__
