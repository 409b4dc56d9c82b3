"""Bundled data, and simulators of the papers' designs."""

from typing import TYPE_CHECKING, Any

from pymarkovnp import _lazy

if TYPE_CHECKING:
    from pymarkovnp.datasets._hall_bura import fossil_record, simulate_hall_bura
    from pymarkovnp.datasets._lacour import simulate_lacour
    from pymarkovnp.datasets._mckeague_zhang import lynx, simulate_mckeague_zhang
    from pymarkovnp.datasets._panel import banknotes, panel_truth, simulate_panel
    from pymarkovnp.datasets._yakowitz import simulate_yakowitz

_HOMES = {
    "banknotes": "_panel",
    "simulate_panel": "_panel",
    "panel_truth": "_panel",
    "fossil_record": "_hall_bura",
    "simulate_hall_bura": "_hall_bura",
    "lynx": "_mckeague_zhang",
    "simulate_mckeague_zhang": "_mckeague_zhang",
    "simulate_yakowitz": "_yakowitz",
    "simulate_lacour": "_lacour",
}

__all__ = [
    "banknotes",
    "fossil_record",
    "lynx",
    "panel_truth",
    "simulate_hall_bura",
    "simulate_lacour",
    "simulate_mckeague_zhang",
    "simulate_panel",
    "simulate_yakowitz",
]


def __getattr__(name: str) -> Any:
    return _lazy.load(__name__, _HOMES, name)


def __dir__() -> list[str]:
    return __all__
