"""Save and load a stream: its state as arrays, beside its plan. See docs/checkpoint-format.md."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

import pymarkovnp
from pymarkovnp._errors import DataError, collect_warnings
from pymarkovnp._types import Array
from pymarkovnp.models.stream._checkpoint_file import CheckpointContents, damaged, read_file, write_file
from pymarkovnp.models.stream._checkpoint_plan import (
    describe_plan,
    describe_timeline,
    point_arrays,
    read_timeline,
    restore_plan,
)
from pymarkovnp.models.stream._checkpoint_schema import are_codes, check_header, require
from pymarkovnp.models.stream._plan import StreamPlan
from pymarkovnp.models.stream._schedule import PathSpread
from pymarkovnp.models.stream._state import StreamState
from pymarkovnp.models.stream._sums import KernelSums, sums_shape
from pymarkovnp.models.stream._visits import StampedVisits, VisitStore

_MOST_QUOTED = 200  # characters of a cause, which may repeat any amount of the file

# Every name in the file is spelt out here, so that renaming a field of the code cannot change the format.
_VISITS = {
    "subject": "visits.subject",
    "time": "visits.time",
    "state": "visits.state",
    "stratum": "visits.stratum",
    "numeric": "visits.numeric",
    "weight": "visits.weight",
    "smoothing": "visits.smoothing",
    "counted": "visits.counted",
}


def _state_arrays(state: StreamState) -> dict[str, Array]:
    return {
        "cells": state.sums.cells,
        "counts": state.sums.counts.astype(np.int64),
        "moments": state.sums.moments,
        "totals": state.sums.totals,
        "spread": np.array([state.spread.mean, state.spread.squares]),
        "ranges": state.ranges,
        "rows_by_state": state.by_state,
        "finished": state.finished,
        "chunks": state.chunks,
    }


def save(path: str | os.PathLike[str], plan: StreamPlan, state: StreamState) -> None:
    """Write a checkpoint."""
    header = {
        "writer": f"pymarkovnp {pymarkovnp.__version__}",
        "model": "OnlinePanelMarkov",
        "plan": describe_plan(plan),
        "state": {
            "rows": state.rows,
            "paths": state.spread.count,
            "dropped": state.dropped,
            "notes": list(state.notes),
            "rounding": state.sums.rounding,
            "times": describe_timeline(state.timeline),
        },
    }
    arrays = point_arrays(plan) | _state_arrays(state)
    if (visits := state.store.everything()) is not None:
        arrays |= {name: getattr(visits, part) for part, name in _VISITS.items()}
    write_file(path, header, arrays)


def _read_visits(plan: StreamPlan, arrays: Mapping[str, Array], strata: Array) -> StampedVisits:
    visits = StampedVisits(**{part: arrays[name] for part, name in _VISITS.items()})
    smoothing = 0 if plan.schedule.fixed else plan.n_terms + 1
    widths = {"numeric": plan.n_terms, "weight": int(plan.reader.weights is not None), "smoothing": smoothing}
    types = {"subject": "iS", "state": "i", "stratum": "i", "counted": "u"}
    for part, name in _VISITS.items():
        shape = (len(visits), widths[part]) if part in widths else (len(visits),)
        require(arrays[name].shape == shape and arrays[name].dtype.kind in types.get(part, "f"), name)
    require(are_codes(visits.state, len(plan.moves)) and are_codes(visits.stratum, len(strata)), "visits")
    require(all(np.isfinite(part).all() for part in (visits.time, visits.numeric, visits.weight)), "visits")
    require(not (visits.counted != 0)[visits.opening()].any(), "visits.counted")
    later = visits.opening()[1:] | (np.diff(visits.time) > 0)
    require((later & (visits.subject[1:] >= visits.subject[:-1])).all(), "order of visits")
    return replace(visits, stratum=strata[visits.stratum].astype(np.int16), counted=visits.counted != 0)


def _check_state_arrays(plan: StreamPlan, arrays: Mapping[str, Array]) -> None:
    """Check every shape, as the compiled loops will not."""
    count = len(arrays["cells"])
    shapes = {
        "cells": (count, 4),
        "counts": (count,),
        "moments": sums_shape(plan, count),
        "chunks": (len(arrays["chunks"]),),
    }
    for name, model in _state_arrays(StreamState.empty(plan)).items():
        require(arrays[name].shape == shapes.get(name, model.shape), name)
        require(arrays[name].dtype == model.dtype, name)
    for name in ("counts", "rows_by_state", "finished"):
        require((arrays[name] >= 0).all(), "counts")
    require((arrays["chunks"][1:] > arrays["chunks"][:-1]).all(), "order of chunks")


def _read_sums(plan: StreamPlan, arrays: Mapping[str, Array], strata: Array, rounding: float) -> KernelSums:
    cells = arrays["cells"]
    stratum, origin, ticks, destination = cells.T
    require(are_codes(stratum, len(strata)) and (ticks > 0).all(), "cells")
    require(are_codes(origin, len(plan.moves)) and are_codes(destination, len(plan.moves)), "cells")
    require(np.array_equal(np.unique(cells, axis=0), cells), "cells")
    require(np.isfinite(arrays["moments"]).all(), "sums")
    require(len(cells) == 0 or (arrays["totals"][:3] > 0).all(), "sums")
    cells[:, 0] = strata[stratum]
    order = np.argsort(cells[:, 0], kind="stable")
    counts = arrays["counts"][order]
    return KernelSums(cells[order], counts, arrays["moments"][order], arrays["totals"], rounding)


def _read_state(plan: StreamPlan, stored: Mapping[str, Any], arrays: Mapping[str, Array], strata: Array) -> StreamState:
    """`strata` has the stratum that each of the file's strata now is."""
    _check_state_arrays(plan, arrays)
    sums = _read_sums(plan, arrays, strata, stored["rounding"])
    visits = _read_visits(plan, arrays, strata) if arrays.keys() & _VISITS.values() else None
    require(stored["times"] is not None or (len(sums.cells) == 0 and visits is None), "times")
    require(visits is None or not plan.whole_paths, "visits")
    return StreamState(
        sums=sums,
        spread=PathSpread(stored["paths"], *arrays["spread"]),
        ranges=arrays["ranges"][np.argsort(strata)],
        by_state=arrays["rows_by_state"],
        finished=arrays["finished"],
        rows=stored["rows"],
        dropped=stored["dropped"],
        notes=tuple(stored["notes"]),
        timeline=None if stored["times"] is None else read_timeline(stored["times"]),
        store=VisitStore().put(visits),
        chunks=arrays["chunks"],
    )


def _migrate(contents: CheckpointContents) -> CheckpointContents:
    """The contents as the current version would hold them."""
    if contents.version == 1:  # it kept no fingerprints
        return contents._replace(version=2, arrays=contents.arrays | {"chunks": np.empty(0, np.int64)})
    return contents


def _restore(contents: CheckpointContents, scope: Mapping[str, Any] | None) -> tuple[StreamPlan, StreamState]:
    check_header(contents.header)
    plan, strata = restore_plan(contents, scope)
    return plan, _read_state(plan, contents.header["state"], contents.arrays, strata)


def load(path: str | os.PathLike[str], scope: Mapping[str, Any] | None) -> tuple[StreamPlan, StreamState]:
    """Read a checkpoint. `scope` holds the caller's names if the caller trusts the file, and is None otherwise."""
    contents = _migrate(read_file(path))
    try:
        with collect_warnings(mute_libraries=True), np.errstate(all="ignore"):
            return _restore(contents, scope)
    except DataError:
        raise
    except Exception as error:  # pandas and zoneinfo have many ways to refuse a value
        raise damaged(path, f"corrupt: its contents do not fit together ({error!s:.{_MOST_QUOTED}})") from error
