"""Bundled data, and simulators of the papers' designs."""

from typing import Any

from pymarkovnp import _lazy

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


def __getattr__(name: str) -> Any:
    return _lazy.load(__name__, _HOMES, name)
