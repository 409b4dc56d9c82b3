"""The one private module that `r_compat` may import."""

from typing import Any

from pymarkovnp._checks import check_choice
from pymarkovnp._errors import collect_warnings, warn
from pymarkovnp._progress import progress
from pymarkovnp._types import Array, At
from pymarkovnp.linalg._stacks import like, read_stack

__all__ = ["Array", "At", "check_choice", "collect_warnings", "like", "make_summary", "progress", "read_stack", "warn"]


def make_summary(*parts: Any, **more: Any) -> Any:
    """Lay out a summary as the models do. The import waits, since it loads statsmodels."""
    from pymarkovnp.report import _summary

    return _summary.make_summary(*parts, **more)
