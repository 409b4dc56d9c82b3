"""A stream's plan and state as plain values and arrays, and back. See docs/checkpoint-format.md."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

import pymarkovnp
from pymarkovnp._errors import DataError, collect_warnings
from pymarkovnp._types import Array
from pymarkovnp.data._columns import ColumnKind
from pymarkovnp.data._labels import tidy_label
from pymarkovnp.estimate._kernels import get_kernel
from pymarkovnp.models.stream._checkpoint_file import Contents, damaged, read_file, write_file
from pymarkovnp.models.stream._checkpoint_schema import check_header, check_workload, require
from pymarkovnp.models.stream._plan import Plan, Schedule, Spread, check_time_unit
from pymarkovnp.models.stream._reader import Reader, make_reader
from pymarkovnp.models.stream._state import State
from pymarkovnp.models.stream._sums import Sums, sums_shape
from pymarkovnp.models.stream._times import Timeline, read_stamps
from pymarkovnp.models.stream._visits import Store, Visits
from pymarkovnp.terms._stream_formula import Outside, StreamFormula, parse_stream_formula
from pymarkovnp.terms._stream_plain import parse_plain_formula

# Every name in the file is spelt out here, so that renaming a field of the code cannot change the format.
_RULES = ("subject", "time", "weights", "duplicates", "missing")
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


def _label(value: Any) -> Any:
    """A label as JSON. Any other kind, such as an interval, goes as the text by which labels are matched."""
    value = tidy_label(value)
    return value if isinstance(value, str | int) or (isinstance(value, float) and np.isfinite(value)) else str(value)


def _timeline(timeline: Timeline | None) -> dict[str, Any] | None:
    if timeline is None:
        return None
    witnesses = list(timeline.witnesses)
    return {"kind": timeline.kind, "zone": timeline.zone, "day_first": timeline.day_first, "witnesses": witnesses}


def _read_timeline(stored: Mapping[str, Any]) -> Timeline:
    timeline = Timeline(stored["kind"], stored["zone"], stored["day_first"], tuple(map(float, stored["witnesses"])))
    require(timeline.values(timeline.witnesses).notna().all(), "times")  # which also tries the zone
    return timeline


def _at_column(column: pd.Series, kind: ColumnKind) -> dict[str, Any]:
    stored: dict[str, Any] = {"name": kind.name, "kind": kind.kind}
    if kind.kind == "time":
        stamps, timeline = read_stamps(column, kind.name)
        assert timeline is not None
        return stored | {"values": stamps.tolist(), "times": _timeline(replace(timeline, day_first=kind.day_first))}
    if isinstance(column.dtype, pd.CategoricalDtype):
        stored |= {"categories": [_label(label) for label in column.cat.categories], "ordered": column.cat.ordered}
    return stored | {"values": column.tolist() if kind.kind == "number" else [_label(label) for label in column]}


def _read_at_column(stored: Mapping[str, Any]) -> tuple[pd.Series, ColumnKind]:
    name, kind, values = stored["name"], stored["kind"], stored["values"]
    if kind == "time":
        timeline = _read_timeline(stored["times"])
        return timeline.values(values), ColumnKind(name, kind, timeline.day_first)
    if "categories" in stored:
        values = pd.Categorical(values, stored["categories"], stored["ordered"])
    return pd.Series(values), ColumnKind(name, kind)


def describe_plan(plan: Plan) -> dict[str, Any]:
    """The plan as JSON."""
    reader, schedule, design, unit = plan.reader, plan.schedule, plan.reader.design, plan.reader.time_unit
    if not (unit is None or isinstance(unit, str)):
        unit = float(unit) if isinstance(unit, Real) else {"seconds": pd.Timedelta(unit).total_seconds()}
    outside = reader.outside
    return {
        "formula": reader.formula.text,
        "names": {"constants": outside.constants, "functions": outside.functions, "objects": list(outside.objects)},
        **{rule: getattr(reader, rule) for rule in _RULES},
        "time_unit": unit,
        "states": [_label(label) for label in reader.states.labels],
        "at": [_at_column(design.at[name], kind) for name, kind in design.kinds.items()],
        "at_order": list(design.at.columns),
        "strata": [
            [_label(lv.labels[c]) for lv, c in zip(design.levels, codes, strict=True)] for codes in design.strata
        ],
        "kernel": plan.kernel.name,
        "schedule": schedule.form,
        "bandwidth": [c if np.isfinite(c) else None for c in schedule.constant.tolist()],
        "automatic": schedule.automatic.tolist(),
        "decay": schedule.decay,
        "weight_power": schedule.weight_power,
        "allowed": np.argwhere(plan.moves).tolist(),
        "allowed_listed": plan.listed,
        "exact_entry": np.flatnonzero(plan.exact).tolist(),
        "clock": "continuous" if plan.continuous else "discrete",
        "resolution": plan.resolution,
        "whole_paths": plan.whole_paths,
    }


def first_difference(one: Plan, other: Plan) -> str | None:
    """The first entry of their descriptions that keeps two accumulators from being merged."""
    mine, theirs = describe_plan(one), describe_plan(other)
    mine["formula"], theirs["formula"] = (
        [term.name for term in plan.reader.formula.responses + plan.reader.formula.terms] for plan in (one, other)
    )
    if differing := [key for key in mine if key != "at_order" and mine[key] != theirs[key]]:
        return differing[0]
    grids = zip(one.reader.design.grids, other.reader.design.grids, strict=True)
    return None if all(_same_points(*pair) for pair in grids) else "names"


def _same_points(one: Array, other: Array) -> bool:
    return one.shape == other.shape and np.allclose(one, other, 1e-12, 1e-12 * np.abs(other).max(axis=0))


def _point_arrays(plan: Plan) -> dict[str, Array]:
    grids = plan.reader.design.grids
    return {"points": np.concatenate(grids), "points_per_stratum": np.array([len(grid) for grid in grids], np.int64)}


def _state_arrays(state: State) -> dict[str, Array]:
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


def save(path: str | os.PathLike[str], plan: Plan, state: State) -> None:
    """Write a checkpoint."""
    figures = {"rows": state.rows, "paths": state.spread.count, "dropped": state.dropped, "notes": list(state.notes)}
    header = {
        "writer": f"pymarkovnp {pymarkovnp.__version__}",
        "model": "OnlinePanelMarkov",
        "plan": describe_plan(plan),
        "state": figures | {"rounding": state.sums.rounding, "times": _timeline(state.timeline)},
    }
    arrays = _point_arrays(plan) | _state_arrays(state)
    if (visits := state.store.everything()) is not None:
        arrays |= {name: getattr(visits, part) for part, name in _VISITS.items()}
    write_file(path, header, arrays)


def _within(codes: Array, count: int) -> bool:
    return bool(((codes >= 0) & (codes < count)).all())


def _formula_parser(contents: Contents, scope: Mapping[str, Any] | None) -> Callable[[str, list[str]], StreamFormula]:
    """How to read the stored formula: as Python if the file is trusted, and otherwise as known operations."""
    stored = contents.header["plan"]
    names = stored["names"]
    outside = Outside(names["constants"], names["functions"], tuple(names["objects"]))
    if scope is None:
        plain = parse_plain_formula(stored["formula"], stored["at_order"], outside)
        check_workload(plain.formula, contents)
        return lambda text, columns: plain
    if lacking := [name for name in outside.objects if name not in scope]:
        raise DataError(f"The formula in this checkpoint uses {lacking[0]!r}. Define it before calling load.")
    return partial(
        parse_stream_formula, namespace=outside.namespace() | {name: scope[name] for name in outside.objects}
    )


def _read_reader(stored: Mapping[str, Any], parse: Callable[[str, list[str]], StreamFormula]) -> Reader:
    columns = {column["name"]: _read_at_column(column) for column in stored["at"]}
    at = pd.DataFrame({name: columns[name][0] for name in stored["at_order"]}) if columns else None
    unit = stored["time_unit"]
    rules = {rule: stored[rule] for rule in _RULES}
    rules["time_unit"] = pd.Timedelta(seconds=unit["seconds"]) if isinstance(unit, dict) else unit
    kinds = {name: kind for name, (_, kind) in columns.items()}
    check_time_unit(rules["time_unit"], rules["time"])
    return make_reader(stored["formula"], at, stored["states"], parse, kinds, **rules)


def _read_schedule(stored: Mapping[str, Any], reader: Reader) -> Schedule:
    constant = np.array([np.inf if c is None else c for c in stored["bandwidth"]], dtype=float)
    automatic = np.array(stored["automatic"], dtype=bool)
    require(constant.shape == automatic.shape == (len(reader.design.numeric_terms),), "number of bandwidths")
    require((constant > 0).all(), "bandwidth")
    points = np.concatenate(reader.design.grids)
    return Schedule(
        stored["schedule"], constant, automatic, float(stored["decay"]), float(stored["weight_power"]), points
    )


def _read_plan(stored: Mapping[str, Any], reader: Reader) -> Plan:
    size = len(reader.states)
    allowed = np.array(stored["allowed"], np.intp).reshape(-1, 2)
    require(_within(allowed, size) and (allowed[:, 0] != allowed[:, 1]).all(), "moves")
    require(_within(np.array(stored["exact_entry"]), size), "exact_entry")
    moves = np.zeros((size, size), dtype=bool)
    moves[allowed[:, 0], allowed[:, 1]] = True
    return Plan(
        reader=reader,
        kernel=get_kernel(stored["kernel"]),
        schedule=_read_schedule(stored, reader),
        moves=moves,
        listed=stored["allowed_listed"],
        exact=np.isin(np.arange(size), stored["exact_entry"]),
        continuous=stored["clock"] == "continuous",
        resolution=None if stored["resolution"] is None else float(stored["resolution"]),
        whole_paths=stored["whole_paths"],
    )


def _with_stored_points(
    plan: Plan, stored: Mapping[str, Any], arrays: Mapping[str, Array]
) -> tuple[Plan, Array] | None:
    """The plan with the file's own points, and the stratum that each of the file's strata now is.

    None if the formula no longer leads to those points.
    """
    design, now = plan.reader.design, [str(labels) for labels in describe_plan(plan)["strata"]]
    before = [str(labels) for labels in stored["strata"]]
    if sorted(before) != sorted(now):
        return None
    sizes = arrays["points_per_stratum"]
    require(sizes.shape == (len(now),) and sizes.dtype == np.int64, "points_per_stratum")
    saved = np.split(arrays["points"], np.cumsum(sizes)[:-1])
    grids = tuple(saved[before.index(labels)] for labels in now)
    for old, new in zip(grids, design.grids, strict=True):
        if old.dtype != float or not _same_points(old, new):
            return None
    plan = replace(plan, reader=replace(plan.reader, design=replace(design, grids=grids)))
    return plan, np.array([*map(now.index, before), len(now)])


def _read_visits(plan: Plan, arrays: Mapping[str, Array], strata: Array) -> Visits:
    visits = Visits(**{part: arrays[name] for part, name in _VISITS.items()})
    smoothing = 0 if plan.schedule.form == "fixed" else plan.n_terms + 1
    widths = {"numeric": plan.n_terms, "weight": int(plan.reader.weights is not None), "smoothing": smoothing}
    types = {"subject": "iS", "state": "i", "stratum": "i", "counted": "u"}
    for part, name in _VISITS.items():
        shape = (len(visits), widths[part]) if part in widths else (len(visits),)
        require(arrays[name].shape == shape and arrays[name].dtype.kind in types.get(part, "f"), name)
    require(_within(visits.state, len(plan.moves)) and _within(visits.stratum, len(strata)), "visits")
    require(all(np.isfinite(part).all() for part in (visits.time, visits.numeric, visits.weight)), "visits")
    require(not (visits.counted != 0)[visits.opening()].any(), "visits.counted")
    later = visits.opening()[1:] | (np.diff(visits.time) > 0)
    require((later & (visits.subject[1:] >= visits.subject[:-1])).all(), "order of visits")
    return replace(visits, stratum=strata[visits.stratum].astype(np.int16), counted=visits.counted != 0)


def _read_state(plan: Plan, stored: Mapping[str, Any], arrays: Mapping[str, Array], strata: Array) -> State:
    """Check every shape and code, as the compiled loops will not."""
    count = len(arrays["cells"])
    shapes = {"cells": (count, 4), "counts": (count,), "moments": sums_shape(plan, count)}
    shapes["chunks"] = (len(arrays["chunks"]),)
    for name, model in _state_arrays(State.empty(plan)).items():
        require(arrays[name].shape == shapes.get(name, model.shape) and arrays[name].dtype == model.dtype, name)
    cells = arrays["cells"]
    require(_within(cells[:, 0], len(strata)) and _within(cells[:, [1, 3]], len(plan.moves)), "cells")
    require((cells[:, 2] > 0).all() and np.array_equal(np.unique(cells, axis=0), cells), "cells")
    require(np.isfinite(arrays["moments"]).all() and (count == 0 or (arrays["totals"][:3] > 0).all()), "sums")
    require(all((arrays[name] >= 0).all() for name in ("counts", "rows_by_state", "finished")), "counts")
    require((arrays["chunks"][1:] > arrays["chunks"][:-1]).all(), "order of chunks")
    cells[:, 0] = strata[cells[:, 0]]
    order = np.argsort(cells[:, 0], kind="stable")
    visits = _read_visits(plan, arrays, strata) if arrays.keys() & _VISITS.values() else None
    require(stored["times"] is not None or (count == 0 and visits is None), "times")
    require(visits is None or not plan.whole_paths, "visits")
    return State(
        sums=Sums(
            cells[order], arrays["counts"][order], arrays["moments"][order], arrays["totals"], stored["rounding"]
        ),
        spread=Spread(stored["paths"], *arrays["spread"]),
        ranges=arrays["ranges"][np.argsort(strata)],
        by_state=arrays["rows_by_state"],
        finished=arrays["finished"],
        rows=stored["rows"],
        dropped=stored["dropped"],
        notes=tuple(stored["notes"]),
        timeline=None if stored["times"] is None else _read_timeline(stored["times"]),
        store=Store().put(visits),
        chunks=arrays["chunks"],
    )


def _migrate(contents: Contents) -> Contents:
    """The contents as the current version would hold them."""
    if contents.version == 1:  # it kept no fingerprints
        return contents._replace(version=2, arrays=contents.arrays | {"chunks": np.empty(0, np.int64)})
    return contents


def _restore(contents: Contents, scope: Mapping[str, Any] | None) -> tuple[Plan, State]:
    check_header(contents.header)
    stored = contents.header["plan"]
    plan = _read_plan(stored, _read_reader(stored, _formula_parser(contents, scope)))
    matched = _with_stored_points(plan, stored, contents.arrays)
    if matched is None:
        raise DataError(
            f"The formula {stored['formula']!r} no longer gives the points that the checkpoint was made for. "
            "Define the functions that it uses as they were then."
        )
    plan, strata = matched
    return plan, _read_state(plan, contents.header["state"], contents.arrays, strata)


def load(path: str | os.PathLike[str], scope: Mapping[str, Any] | None) -> tuple[Plan, State]:
    """Read a checkpoint. `scope` holds the caller's names if the caller trusts the file, and is None otherwise."""
    contents = _migrate(read_file(path))
    try:
        with collect_warnings(mute_libraries=True), np.errstate(all="ignore"):
            return _restore(contents, scope)
    except DataError:
        raise
    except Exception as error:  # pandas and zoneinfo have many ways to refuse a value
        raise damaged(path, f"corrupt: its contents do not fit together ({str(error)[:200]})") from error
