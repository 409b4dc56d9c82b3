"""The decorators of all compiled loops. This imports numba, so import it only from a module of such loops."""

from collections.abc import Callable
from typing import Any

import numba

_REORDERING = {"contract", "reassoc", "nsz"}  # the liberties with arithmetic that keep infinities and NaN

# Loops with these options allocate nothing, so they need no counts of references. Those would cost more than the
# arithmetic of a small chain, and much of the time to compile.
_LEAN: dict[str, Any] = {"_nrt": False, "no_cfunc_wrapper": True, "error_model": "numpy", "fastmath": _REORDERING}


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` with these options, cached on disk if there is anywhere to write."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # neither the package's folder nor the user's home can be written to
            return numba.njit(**options)(function)

    return decorate


# A loop that Python calls, and that lets other threads run meanwhile.
kernel = compiled(nogil=True, **_LEAN)
# A part of such a loop, which Python must not call. It is cached with its callers.
_INNER: dict[str, Any] = _LEAN | {"no_cpython_wrapper": True}
subroutine: Any = numba.njit(**_INNER)
