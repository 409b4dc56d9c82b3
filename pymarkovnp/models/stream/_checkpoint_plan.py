"""A stream's plan as plain values, and back. See docs/checkpoint-format.md."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.data._columns import ColumnKind
from pymarkovnp.data._labels import tidy_label
from pymarkovnp.estimate._kernels import get_kernel
from pymarkovnp.models.stream._checkpoint_file import CheckpointContents
from pymarkovnp.models.stream._checkpoint_schema import are_codes, check_workload, require
from pymarkovnp.models.stream._design import StreamDesign
from pymarkovnp.models.stream._plan import StreamPlan, check_time_unit
from pymarkovnp.models.stream._reader import ChunkReader, make_reader
from pymarkovnp.models.stream._schedule import BandwidthSchedule
from pymarkovnp.models.stream._times import Timeline, read_stamps
from pymarkovnp.terms._stream_formula import CallerNames, StreamFormula, parse_stream_formula
from pymarkovnp.terms._stream_plain import parse_plain_formula

_SAME_POINT = 1e-12  # as a share of the points' size; another machine may round a transform differently
_RULES = ("subject", "time", "weights", "duplicates", "missing")


def _label(value: Any) -> Any:
    """A label as JSON. Any other kind, such as an interval, goes as the text by which labels are matched."""
    value = tidy_label(value)
    is_number = isinstance(value, float) and np.isfinite(value)
    return value if is_number or isinstance(value, str | int) else str(value)


def describe_timeline(timeline: Timeline | None) -> dict[str, Any] | None:
    """A timeline as JSON."""
    if timeline is None:
        return None
    witnesses = list(timeline.witnesses)
    return {"kind": timeline.kind, "zone": timeline.zone, "day_first": timeline.day_first, "witnesses": witnesses}


def read_timeline(stored: Mapping[str, Any]) -> Timeline:
    """A timeline from JSON."""
    witnesses = tuple(map(float, stored["witnesses"]))
    timeline = Timeline(stored["kind"], stored["zone"], stored["day_first"], witnesses)
    require(timeline.values(timeline.witnesses).notna().all(), "times")  # which also tries the zone
    return timeline


def _at_column(column: pd.Series, kind: ColumnKind) -> dict[str, Any]:
    stored: dict[str, Any] = {"name": kind.name, "kind": kind.kind}
    if kind.kind == "time":
        stamps, timeline = read_stamps(column, kind.name)
        assert timeline is not None
        timeline = replace(timeline, day_first=kind.day_first)
        return stored | {"values": stamps.tolist(), "times": describe_timeline(timeline)}
    if isinstance(column.dtype, pd.CategoricalDtype):
        stored["categories"] = [_label(label) for label in column.cat.categories]
        stored["ordered"] = column.cat.ordered
    stored["values"] = column.tolist() if kind.kind == "number" else list(map(_label, column))
    return stored


def _read_at_column(stored: Mapping[str, Any]) -> tuple[pd.Series, ColumnKind]:
    name = stored["name"]
    kind = stored["kind"]
    values = stored["values"]
    if kind == "time":
        timeline = read_timeline(stored["times"])
        return timeline.values(values), ColumnKind(name, kind, timeline.day_first)
    if "categories" in stored:
        values = pd.Categorical(values, stored["categories"], stored["ordered"])
    return pd.Series(values), ColumnKind(name, kind)


def _time_unit(unit: Any) -> Any:
    if unit is None or isinstance(unit, str):
        return unit
    return float(unit) if isinstance(unit, Real) else {"seconds": pd.Timedelta(unit).total_seconds()}


def _strata_labels(design: StreamDesign) -> list[list[Any]]:
    return [
        [_label(levels.labels[code]) for levels, code in zip(design.levels, codes, strict=True)]
        for codes in design.strata
    ]


def describe_plan(plan: StreamPlan) -> dict[str, Any]:
    """The plan as JSON."""
    reader = plan.reader
    schedule = plan.schedule
    design = reader.design
    outside = reader.outside
    return {
        "formula": reader.formula.text,
        "names": {"constants": outside.constants, "functions": outside.functions, "objects": list(outside.objects)},
        **{rule: getattr(reader, rule) for rule in _RULES},
        "time_unit": _time_unit(reader.time_unit),
        "states": [_label(label) for label in reader.states.labels],
        "at": [_at_column(design.at[name], kind) for name, kind in design.kinds.items()],
        "at_order": list(design.at.columns),
        "strata": _strata_labels(design),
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


def _compared(plan: StreamPlan) -> dict[str, Any]:
    """The description, without what depends only on how the arguments were spelt."""
    formula = plan.reader.formula
    terms = [term.name for term in formula.responses + formula.terms]
    return describe_plan(plan) | {"formula": terms, "at_order": None}


def first_difference(one: StreamPlan, other: StreamPlan) -> str | None:
    """The first entry of their descriptions that keeps two accumulators from being merged."""
    mine = _compared(one)
    theirs = _compared(other)
    if differing := [key for key in mine if mine[key] != theirs[key]]:
        return differing[0]
    grids = zip(one.reader.design.grids, other.reader.design.grids, strict=True)
    return None if all(_same_points(*pair) for pair in grids) else "names"


def _same_points(one: Array, other: Array) -> bool:
    if one.shape != other.shape:
        return False
    return np.allclose(one, other, rtol=_SAME_POINT, atol=_SAME_POINT * np.abs(other).max(axis=0))


def point_arrays(plan: StreamPlan) -> dict[str, Array]:
    """The points as they were computed, to be stored beside the description."""
    grids = plan.reader.design.grids
    sizes = np.array([len(grid) for grid in grids], np.int64)
    return {"points": np.concatenate(grids), "points_per_stratum": sizes}


def _formula_parser(
    contents: CheckpointContents, scope: Mapping[str, Any] | None
) -> Callable[[str, list[str]], StreamFormula]:
    """How to read the stored formula: as Python if the file is trusted, and otherwise as known operations."""
    stored = contents.header["plan"]
    names = stored["names"]
    outside = CallerNames(names["constants"], names["functions"], tuple(names["objects"]))
    if scope is None:
        plain = parse_plain_formula(stored["formula"], stored["at_order"], outside)
        check_workload(plain.formula, contents)
        return lambda text, columns: plain
    if lacking := [name for name in outside.objects if name not in scope]:
        raise DataError(f"The formula in this checkpoint uses {lacking[0]!r}. Define it before calling load.")
    objects = {name: scope[name] for name in outside.objects}
    return partial(parse_stream_formula, namespace=outside.namespace() | objects)


def _read_reader(stored: Mapping[str, Any], parse: Callable[[str, list[str]], StreamFormula]) -> ChunkReader:
    columns = {column["name"]: _read_at_column(column) for column in stored["at"]}
    at = pd.DataFrame({name: columns[name][0] for name in stored["at_order"]}) if columns else None
    unit = stored["time_unit"]
    rules = {rule: stored[rule] for rule in _RULES}
    rules["time_unit"] = pd.Timedelta(seconds=unit["seconds"]) if isinstance(unit, dict) else unit
    kinds = {name: kind for name, (_, kind) in columns.items()}
    check_time_unit(rules["time_unit"], rules["time"])
    return make_reader(stored["formula"], at, stored["states"], parse, kinds, **rules)


def _read_schedule(stored: Mapping[str, Any], reader: ChunkReader) -> BandwidthSchedule:
    constant = np.array([np.inf if c is None else c for c in stored["bandwidth"]], dtype=float)
    automatic = np.array(stored["automatic"], dtype=bool)
    require(constant.shape == automatic.shape == (len(reader.design.numeric_terms),), "number of bandwidths")
    require((constant > 0).all(), "bandwidth")
    points = np.concatenate(reader.design.grids)
    return BandwidthSchedule(
        stored["schedule"], constant, automatic, float(stored["decay"]), float(stored["weight_power"]), points
    )


def _read_plan(stored: Mapping[str, Any], reader: ChunkReader) -> StreamPlan:
    size = len(reader.states)
    allowed = np.array(stored["allowed"], np.intp).reshape(-1, 2)
    require(are_codes(allowed, size) and (allowed[:, 0] != allowed[:, 1]).all(), "moves")
    require(are_codes(np.array(stored["exact_entry"]), size), "exact_entry")
    moves = np.zeros((size, size), dtype=bool)
    moves[allowed[:, 0], allowed[:, 1]] = True
    return StreamPlan(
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
    plan: StreamPlan, stored: Mapping[str, Any], arrays: Mapping[str, Array]
) -> tuple[StreamPlan, Array] | None:
    """The plan with the file's own points, and the stratum that each of the file's strata now is.

    None if the formula no longer leads to those points.
    """
    design = plan.reader.design
    now = [str(labels) for labels in _strata_labels(design)]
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


def restore_plan(contents: CheckpointContents, scope: Mapping[str, Any] | None) -> tuple[StreamPlan, Array]:
    """The plan of a checked header, and the stratum that each of the file's strata now is."""
    stored = contents.header["plan"]
    plan = _read_plan(stored, _read_reader(stored, _formula_parser(contents, scope)))
    matched = _with_stored_points(plan, stored, contents.arrays)
    if matched is None:
        raise DataError(
            f"The formula {stored['formula']!r} no longer gives the points that the checkpoint was made for. "
            "Define the functions that it uses as they were then."
        )
    return matched
