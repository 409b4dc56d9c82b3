"""The one private module that `r_compat` may import.

`record_of` is the only way for it to see behind a fit's public methods. The other names are small services that hold
no part of a fit.
"""

import importlib
from typing import Any, NamedTuple

from pymarkovnp import _records as records
from pymarkovnp._checks import check_choice
from pymarkovnp._errors import collect_warnings, warn
from pymarkovnp._progress import progress
from pymarkovnp._types import Array, At
from pymarkovnp.linalg._stacks import like, read_stack

__all__ = [
    "Array",
    "At",
    "check_choice",
    "collect_warnings",
    "like",
    "make_summary",
    "model_of",
    "progress",
    "read_stack",
    "record_of",
    "records",
    "warn",
]


class _Home(NamedTuple):
    model: str
    folder: str  # whose _record.py has the function, loaded on first use as the models are
    function: str = "record"


_HOMES = {
    "PanelResults": _Home("PanelMarkov", "results.kernel"),
    "AdditiveResults": _Home("AdditiveMarkov", "models.additive"),
    "InhomogeneousResults": _Home("InhomogeneousMarkov", "models.inhomogeneous"),
    "CumulativeResults": _Home("CumulativeRegressogram", "models.cumulative"),
    "TransitionDistributionResults": _Home("TransitionDistribution", "models.distribution"),
    "StationaryDensityResults": _Home("StationaryDensity", "models.density", "stationary_record"),
    "TransitionDensityResults": _Home("TransitionDensity", "models.density", "transition_record"),
}


def _home(results: Any) -> _Home | None:
    ours = (kind.__name__ for kind in type(results).__mro__ if kind.__module__.startswith("pymarkovnp."))
    return next((_HOMES[name] for name in ours if name in _HOMES), None)


def model_of(results: Any) -> str | None:
    """The name of the model that these are the results of; None for any other object."""
    home = _home(results)
    return None if home is None else home.model


def record_of(results: Any, at: At, **options: Any) -> Any:
    """A fit's record, or one for each stratum; see `_records.py`. Without `at`, it chooses a few points."""
    home = _home(results)
    assert home is not None
    module = importlib.import_module(f"pymarkovnp.{home.folder}._record")
    return getattr(module, home.function)(results, at, **options)


def make_summary(*parts: Any, **more: Any) -> Any:
    """Lay out a summary as the models do. The import waits, since it loads statsmodels."""
    from pymarkovnp.report import _summary

    return _summary.make_summary(*parts, **more)
