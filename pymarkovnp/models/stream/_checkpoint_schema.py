"""What each field of a checkpoint's header may hold. Nothing is done with a header until it has passed."""

import sys
from collections.abc import Callable, Mapping
from typing import Any

from pymarkovnp._checks import MAX_STATES, MAX_STRATA
from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.models.stream._checkpoint_file import CheckpointContents, is_count
from pymarkovnp.models.stream._times import TIME_KINDS
from pymarkovnp.terms._formula import Formula
from pymarkovnp.terms._stream_formula import is_constant

_Rule = Callable[[Any], bool]

_MAX_WORD = 200  # characters in the name of a time zone, a frequency or a unit, which libraries will parse
_MAX_WITNESSES = 100  # a writer keeps at most seven
_FREE_VALUES = 2**21  # that the terms may take at the points of `at`, beyond one for each byte of the file
_VALUES_PER_LEVEL = 40  # that take as long to compute as one listed level takes to read


def require(holds: Any, what: str) -> None:
    """Refuse a file in which `what` is wrong."""
    if not holds:
        raise ValueError(f"wrong {what}")


def are_codes(codes: Array, count: int) -> bool:
    """Whether these are positions among `count` things."""
    return bool(((codes >= 0) & (codes < count)).all())


def _of_type(*types: type) -> _Rule:
    return lambda value: type(value) in types


def _one_of(*choices: str) -> _Rule:
    return lambda value: value in choices


def _either(*rules: _Rule) -> _Rule:
    return lambda value: any(rule(value) for rule in rules)


def _list(rule: _Rule, least: int = 0, most: float = float("inf")) -> _Rule:
    return lambda value: type(value) is list and least <= len(value) <= most and all(map(rule, value))


def _mapping(rule: _Rule) -> _Rule:
    return lambda value: type(value) is dict and all(map(rule, value.values()))


def _object(**rules: _Rule) -> _Rule:
    """An object with at least these keys. A key that fails is named in the error."""

    def check(value: Any) -> bool:
        if type(value) is not dict:
            return False
        for key, rule in rules.items():
            require(key in value and rule(value[key]), key)
        return True

    return check


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) <= sys.float_info.max


def _number(low: float, high: float = float("inf")) -> _Rule:
    return lambda value: _is_number(value) and low <= value <= high


def _is_positive(value: Any) -> bool:
    return _is_number(value) and value > 0


def _is_word(value: Any) -> bool:
    return _TEXT(value) and len(value) <= _MAX_WORD


def _is_times(value: Any) -> bool:
    if not _TIMES(value):
        return False
    zones = {"date": _either(_NULL, _is_word, _of_type(int)), "period": _is_word}
    return zones.get(value["kind"], _NULL)(value["zone"])


def _is_at_column(value: Any) -> bool:
    if not _object(name=_NAME, kind=_one_of(*_VALUES))(value):
        return False
    rules = {"values": _list(_VALUES[value["kind"]], least=1)}
    if value["kind"] == "time":
        rules["times"] = _is_times
    if "categories" in value:
        rules |= {"categories": _list(_either(_LABEL, _NULL)), "ordered": _FLAG}
    return _object(**rules)(value)


_NULL = _of_type(type(None))
_FLAG = _of_type(bool)
_TEXT = _of_type(str)
_NAME = _of_type(str, int, bool)
_LABEL = _of_type(str, int, float, bool)
_VALUES = {"number": _is_number, "time": _is_number, "label": _LABEL, "flag": _FLAG}
_TIMES = _object(
    kind=_one_of(*TIME_KINDS),
    zone=_of_type(type(None), str, int),
    day_first=_either(_NULL, _FLAG),
    witnesses=_list(_is_number, 1, _MAX_WITNESSES),
)
_PLAN = _object(
    formula=_TEXT,
    names=_object(constants=_mapping(is_constant), functions=_mapping(_TEXT), objects=_list(_TEXT)),
    subject=_either(_NULL, _NAME),
    time=_NAME,
    weights=_either(_NULL, _NAME),
    duplicates=_is_word,
    missing=_is_word,
    time_unit=_either(_NULL, _is_word, _is_positive, _object(seconds=_is_positive)),
    states=_list(_LABEL, 2, MAX_STATES),
    at=_list(_is_at_column),
    at_order=_list(_NAME),
    strata=_list(_list(_LABEL), 1, MAX_STRATA),
    kernel=_is_word,
    schedule=_one_of("fixed", "batch", "recursive"),
    bandwidth=_list(_either(_NULL, _is_positive)),
    automatic=_list(_FLAG),
    decay=_number(0, 1),
    weight_power=_number(0, 1 + 1e-9),
    allowed=_list(_list(is_count, 2, 2), most=MAX_STATES**2),
    allowed_listed=_FLAG,
    exact_entry=_list(is_count, most=MAX_STATES),
    clock=_one_of("discrete", "continuous"),
    resolution=_either(_NULL, _is_positive),
    whole_paths=_FLAG,
)
_STATE = _object(
    rows=is_count,
    paths=is_count,
    dropped=_mapping(is_count),
    notes=_list(_TEXT),
    rounding=_number(0),
    times=_either(_NULL, _is_times),
)


def check_header(header: Mapping[str, Any]) -> None:
    """Raise a ValueError that names the first field of the wrong type or range."""
    _object(model=_one_of("OnlinePanelMarkov"), plan=_PLAN, state=_STATE)(header)
    plan = header["plan"]
    names = [column["name"] for column in plan["at"]]
    require(len(set(names)) == len(names) == len(plan["at_order"]), "at_order")
    require(set(names) == set(plan["at_order"]), "at_order")
    require(len({len(column["values"]) for column in plan["at"]}) <= 1, "lengths in at")
    require(header["state"]["paths"] <= header["state"]["rows"], "paths")


def check_workload(formula: Formula, contents: CheckpointContents) -> None:
    """Before any term is computed, see that the rest of the file accounts for the work."""
    plan = contents.header["plan"]
    used = {variable.column for term in formula.terms for variable in term.variables}
    require(used == set(plan["at_order"]), "columns in at")
    require(len(formula.terms) == len(plan["bandwidth"]) + len(plan["strata"][0]), "number of terms")
    points = len(plan["at"][0]["values"]) if plan["at"] else 0
    levels = sum(len(term.levels or ()) for term in formula.terms)
    if points * len(formula.terms) + _VALUES_PER_LEVEL * levels > _FREE_VALUES + contents.size:
        raise DataError(
            "The formula in this checkpoint has so many terms, points and levels that a small file would take much "
            "time and memory. If you trust the file, load it with trust=True."
        )
