"""Visits as arrays, and the store of those that a stream must remember about each subject."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._types import Array
from pymarkovnp.data._labels import label_key


@dataclass(frozen=True, eq=False)
class Visits:
    """Complete rows."""

    subject: Array  # keys in a store; positions among a chunk's keys while it is worked on
    time: Array  # stamps; see Timeline
    state: Array
    stratum: Array
    numeric: Array  # (visits, numeric terms)
    weight: Array  # (visits, 1), or (visits, 0) without weights
    smoothing: Array  # (visits, numeric terms + 1): the path's bandwidths and its factor; no columns if fixed
    counted: Array  # whether the path from the subject's visit before this one is already in the sums

    def __len__(self) -> int:
        return len(self.time)

    def take(self, rows: Array) -> "Visits":
        """The visits at some positions."""
        return Visits(*(getattr(self, part.name).take(rows, axis=0) for part in fields(self)))

    @staticmethod
    def stack(parts: Sequence["Visits"]) -> "Visits":
        """One set of visits after another."""
        return Visits(*(np.concatenate([getattr(one, part.name) for one in parts]) for part in fields(Visits)))

    def opening(self) -> Array:
        """Mark each subject's first visit, the visits being in order."""
        marked = np.ones(len(self), dtype=bool)
        marked[1:] = self.subject[1:] != self.subject[:-1]
        return marked

    def by_key(self) -> "Visits":
        """Sorted by subject, each subject's visits keeping their order."""
        ordered = (self.subject[1:] >= self.subject[:-1]).all()
        return self if ordered else self.take(np.argsort(self.subject, kind="stable"))

    def with_text_keys(self) -> "Visits":
        """The same visits under keys that are text."""
        return self if self.subject.dtype.kind == "S" else replace(self, subject=_as_text(self.subject)).by_key()


def _as_text(keys: Array) -> Array:
    if keys.dtype.kind == "S":
        return keys
    return keys.astype(f"S{max(len(str(keys.min(initial=0))), len(str(keys.max(initial=0))))}")


def subject_keys(ids: pd.Index) -> Array:
    """Ids as 64-bit integers if they all are, and otherwise as UTF-8 text, under which 1, 1.0 and "1" meet."""
    if ids.dtype.kind in "iuf":
        numbers = np.asarray(ids, dtype=f"{ids.dtype.kind}8")
        if np.isfinite(numbers).all() and (numbers % 1 == 0).all() and int(numbers.max(initial=0)) < 2**63:
            return numbers.astype(np.int64)
        ids = pd.Index([label_key(value) for value in ids.tolist()])
    return np.array([(text or "").encode(errors="replace") for text in ids.tolist()], dtype="S")


def key_label(key: Any) -> Any:
    """A key as it is shown in a message."""
    return key.decode(errors="replace") if isinstance(key, bytes) else int(key)


def same_keys(parts: Sequence[Visits]) -> list[Visits]:
    """Sorted sets of visits under one kind of key."""
    text = any(part.subject.dtype.kind == "S" for part in parts)
    return [part.with_text_keys() if text else part for part in parts]


def _overlay(old: Visits, new: Visits) -> Visits:
    place = np.minimum(np.searchsorted(new.subject, old.subject), len(new) - 1)
    return Visits.stack([old.take(np.flatnonzero(new.subject[place] != old.subject)), new]).by_key()


@dataclass(frozen=True, eq=False)
class Store:
    """The visits kept for each subject. It is never changed, so a failed update cannot harm it.

    Layers are sorted by key, and a subject's visits in a later one replace those in the earlier ones. Each
    is under half the size of the one before, so that a small chunk does not copy the whole store.
    """

    layers: tuple[Visits, ...] = ()

    def put(self, visits: Visits | None) -> "Store":
        """With these subjects' visits added or replaced. They must be sorted by key and time."""
        if visits is None or len(visits) == 0:
            return self
        layers = same_keys([*self.layers, visits])
        while len(layers) > 1 and 2 * len(layers[-1]) > len(layers[-2]):
            layers[-2:] = [_overlay(*layers[-2:])]
        return Store(tuple(layers))

    def everything(self) -> Visits | None:
        """All the visits, sorted by key and time; None if there are none."""
        layers = list(self.layers)
        while len(layers) > 1:
            layers[-2:] = [_overlay(*layers[-2:])]
        return layers[0] if layers else None

    def find(self, keys: Array) -> list[Visits]:
        """The visits of these subjects, with each one's position among `keys` in place of its key."""
        found, wanted = [], np.arange(len(keys))
        for layer in reversed(self.layers):
            if "S" in (keys.dtype.kind, layer.subject.dtype.kind):
                keys, layer = _as_text(keys), layer.with_text_keys()
            first, last = (np.searchsorted(layer.subject, keys[wanted], side) for side in ("left", "right"))
            sizes = last - first
            if sizes.any():
                rows = np.arange(sizes.sum()) + np.repeat(last - np.cumsum(sizes), sizes)
                found.append(replace(layer.take(rows), subject=np.repeat(wanted, sizes)))
                wanted = wanted[sizes == 0]
        return found
