"""Visits as arrays, and the store of those that a stream must remember about each subject."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._types import Array
from pymarkovnp.data._labels import label_key


@dataclass(frozen=True, eq=False)
class StampedVisits:
    """Complete rows, in terms that no later chunk can change."""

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

    def take(self, rows: Array) -> "StampedVisits":
        """The visits at some positions."""
        return StampedVisits(*(getattr(self, part.name).take(rows, axis=0) for part in fields(self)))

    @staticmethod
    def stack(parts: Sequence["StampedVisits"]) -> "StampedVisits":
        """One set of visits after another."""
        names = [field.name for field in fields(StampedVisits)]
        return StampedVisits(*(np.concatenate([getattr(one, name) for one in parts]) for name in names))

    def opening(self) -> Array:
        """Mark each subject's first visit, the visits being in order."""
        marked = np.ones(len(self), dtype=bool)
        marked[1:] = self.subject[1:] != self.subject[:-1]
        return marked

    def closing(self) -> Array:
        """Mark each subject's last visit."""
        return np.append(self.opening()[1:], True)

    def open_ends(self) -> Array:
        """Mark the visits that end a pair which is not yet in the sums."""
        return ~self.opening() & ~self.counted

    def by_key(self) -> "StampedVisits":
        """Sorted by subject, each subject's visits keeping their order."""
        ordered = (self.subject[1:] >= self.subject[:-1]).all()
        return self if ordered else self.take(np.argsort(self.subject, kind="stable"))

    def with_text_keys(self) -> "StampedVisits":
        """The same visits under keys that are text."""
        if self.subject.dtype.kind == "S":
            return self
        return replace(self, subject=_as_text(self.subject)).by_key()


def _as_text(keys: Array) -> Array:
    if keys.dtype.kind == "S":
        return keys
    width = max(len(str(keys.min(initial=0))), len(str(keys.max(initial=0))))
    return keys.astype(f"S{width}")


def subject_keys(ids: pd.Index) -> Array:
    """Ids as 64-bit integers if they all are, and otherwise as UTF-8 text, under which 1, 1.0 and "1" meet."""
    if ids.dtype.kind in "iuf":
        numbers = np.asarray(ids, dtype=f"{ids.dtype.kind}8")
        whole = np.isfinite(numbers).all() and (numbers % 1 == 0).all()
        if whole and int(numbers.max(initial=0)) <= np.iinfo(np.int64).max:
            return numbers.astype(np.int64)
        ids = pd.Index([label_key(value) for value in ids.tolist()])
    return np.array([(text or "").encode(errors="replace") for text in ids.tolist()], dtype="S")


def key_label(key: Any) -> Any:
    """A key as it is shown in a message."""
    return key.decode(errors="replace") if isinstance(key, bytes) else int(key)


def _has_padded(keys: Array) -> bool:
    """Whether some sorted keys may have a leading zero."""
    return keys.dtype.kind == "S" and bool(np.searchsorted(keys, b"00") < np.searchsorted(keys, b"0:"))


def same_keys(parts: Sequence[StampedVisits]) -> list[StampedVisits]:
    """Sorted sets of visits under one kind of key."""
    text = any(part.subject.dtype.kind == "S" for part in parts)
    return [part.with_text_keys() if text else part for part in parts]


def _overlay(old: StampedVisits, new: StampedVisits) -> StampedVisits:
    """The new visits, and the old ones of other subjects."""
    place = np.minimum(np.searchsorted(new.subject, old.subject), len(new) - 1)
    others = np.flatnonzero(new.subject[place] != old.subject)
    return StampedVisits.stack([old.take(others), new]).by_key()


@dataclass(frozen=True, eq=False)
class VisitStore:
    """The visits kept for each subject. It is never changed, so a failed update cannot harm it.

    Layers are sorted by key, and a subject's visits in a later one replace those in the earlier ones. Each
    is under half the size of the one before, so that a small chunk does not copy the whole store.
    """

    layers: tuple[StampedVisits, ...] = ()

    def put(self, visits: StampedVisits | None) -> "VisitStore":
        """With these subjects' visits added or replaced. They must be sorted by key and time."""
        if visits is None or len(visits) == 0:
            return self
        layers = same_keys([*self.layers, visits])
        while len(layers) > 1 and 2 * len(layers[-1]) > len(layers[-2]):
            layers[-2:] = [_overlay(*layers[-2:])]
        return VisitStore(tuple(layers))

    def everything(self) -> StampedVisits | None:
        """All the visits, sorted by key and time; None if there are none."""
        layers = list(self.layers)
        while len(layers) > 1:
            layers[-2:] = [_overlay(*layers[-2:])]
        return layers[0] if layers else None

    def has_but_for_zeros(self, keys: Array) -> bool:
        """Whether it has a subject whose id is one of these but for leading zeros, as 7 is "007"."""
        twins: list[Array] = []
        if keys.dtype.kind == "S":
            padded = keys[np.strings.startswith(keys, b"0") & np.strings.isdigit(keys)]
            twins.append(np.strings.lstrip(padded, b"0"))
        for width in {layer.subject.itemsize for layer in self.layers if _has_padded(layer.subject)}:
            texts = _as_text(keys)
            texts = texts[np.strings.isdigit(texts)]
            for size in range(2, width + 1):
                if len(shorter := texts[np.strings.str_len(texts) < size]):
                    twins.append(np.strings.zfill(shorter, size))
        return any(self.find(some) for some in twins if len(some))

    def find(self, keys: Array) -> list[StampedVisits]:
        """The visits of these subjects, with each one's position among `keys` in place of its key."""
        found = []
        wanted = np.arange(len(keys))
        for layer in reversed(self.layers):
            if "S" in (keys.dtype.kind, layer.subject.dtype.kind):
                keys = _as_text(keys)
                layer = layer.with_text_keys()
            first = np.searchsorted(layer.subject, keys[wanted], "left")
            last = np.searchsorted(layer.subject, keys[wanted], "right")
            sizes = last - first
            if sizes.any():
                rows = np.arange(sizes.sum()) + np.repeat(last - np.cumsum(sizes), sizes)
                found.append(replace(layer.take(rows), subject=np.repeat(wanted, sizes)))
                wanted = wanted[sizes == 0]
        return found
