"""The package's error and warnings."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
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


_collected: ContextVar[list[MarkovWarning] | None] = ContextVar("collected", default=None)
_muted = ContextVar("muted", default=False)


class _MatchesWhileMuted(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _muted.get()


class _Muted(Warning, metaclass=_MatchesWhileMuted):
    """In a filter, it matches every warning of a thread that is muted, and none of any other thread."""


@contextlib.contextmanager
def _muting() -> Iterator[None]:
    entry = ("ignore", None, _Muted, None, 0)
    filters: list = warnings.filters  # type: ignore[assignment]
    filters.insert(0, entry)
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)
        with contextlib.suppress(ValueError):  # the filters may have been reset meanwhile
            filters.remove(entry)


@contextlib.contextmanager
def collect_warnings(mute_libraries: bool = False) -> Iterator[list[MarkovWarning]]:
    """Put the package's warnings in a list, and do not give them. With `mute_libraries`, drop all others.

    This affects the calling thread alone, whereas `warnings.catch_warnings` swaps the whole process's handler.
    """
    collected: list[MarkovWarning] = []
    token = _collected.set(collected)
    try:
        with _muting() if mute_libraries else contextlib.nullcontext():
            yield collected
    finally:
        _collected.reset(token)


def outside_caller(inside: tuple[str, ...] = ("pymarkovnp.",)) -> tuple[FrameType | None, int]:
    """The first frame outside this package, if there is one, and its `stacklevel` for the caller."""
    level = 1
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame.f_globals.get("__name__", "").startswith(inside):
        frame = frame.f_back
        level += 1
    return frame, level


def warn(message: str, category: type[MarkovWarning] = ReliabilityWarning) -> None:
    """Warn, pointing at the first caller outside this package and its bridge to R."""
    if (collected := _collected.get()) is not None:
        collected.append(category(message))
        return
    warnings.warn(message, category, stacklevel=outside_caller(("pymarkovnp.", "r_compat."))[1])
