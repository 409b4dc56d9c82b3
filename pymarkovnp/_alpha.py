"""Notice ``conf_int(0.05)``: in statsmodels that sets the level, and here it sets the point."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from pymarkovnp._errors import DataError, warn

Results = TypeVar("Results", bound=type)

_USUAL_LEVELS = (0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.95)


def guard_alpha(results: Results) -> Results:
    """Make each method of a class that starts with ``(at, alpha)`` speak up when `at` looks like an `alpha`."""
    for name, method in list(vars(results).items()):
        is_public = inspect.isfunction(method) and not name.startswith("_")
        if is_public and list(inspect.signature(method).parameters)[1:3] == ["at", "alpha"]:
            setattr(results, name, _guarded(method))
    return results


def _guarded(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def guarded(self: Any, *args: Any, **kwargs: Any) -> Any:
        is_lone_share = len(args) == 1 and isinstance(args[0], float) and 0 < args[0] < 1
        if not is_lone_share or "alpha" in kwargs:
            return method(self, *args, **kwargs)
        value = args[0]
        name = method.__name__
        advice = (
            f"{name}({value:g}) takes {value:g} as the point at which to evaluate. "
            f"For a confidence level, write {name}(alpha={min(value, 1 - value):g})."
        )
        try:
            result = method(self, *args, **kwargs)
        except DataError as error:
            raise DataError(f"{advice} {error}") from error
        if value in _USUAL_LEVELS:
            warn(f"{advice} If the point is meant, write at={value:g}.")
        return result

    return guarded
