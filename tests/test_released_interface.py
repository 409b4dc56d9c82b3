"""A program written against a release keeps working: no public name goes, and no call stops binding.

After adding to the interface, record it with ``python tests/test_released_interface.py``. That only ever adds.
"""

import inspect
import json
from pathlib import Path

import pytest

import pymarkovnp as mnp
import r_compat

RECORD = Path(__file__).with_name("released_interface.json")
REQUIRED = "required"


def parameters(member):
    """Each public parameter as "name kind default", or None for what cannot be called."""
    if not (inspect.isroutine(member) or inspect.isclass(member)) or inspect.isbuiltin(member):
        return None
    if inspect.isclass(member) and issubclass(member, BaseException):
        return None
    return [
        f"{one.name} {one.kind.name} {REQUIRED if one.default is one.empty else repr(one.default)}"
        for one in inspect.signature(member).parameters.values()
        if one.name != "self" and not one.name.startswith("_")
    ]


def interface():
    found = {}
    for module in (mnp, mnp.linalg, mnp.datasets, r_compat):
        for name in module.__all__:
            member = getattr(module, name)
            found[f"{module.__name__}.{name}"] = parameters(member)
            if inspect.isclass(member) and not issubclass(member, BaseException):
                for inner in {*dir(member), *getattr(member, "__dataclass_fields__", ())}:
                    if not inner.startswith("_"):
                        found[f"{module.__name__}.{name}.{inner}"] = parameters(getattr(member, inner, None))
    return found


def breaks(old, new):
    """How calls that bound to the `old` parameters could go wrong with the `new` ones."""
    now = {text.split()[0]: (position, *text.split(" ", 2)[1:]) for position, text in enumerate(new or [])}
    for position, text in enumerate(old or []):
        name, kind, default = text.split(" ", 2)
        if name not in now:
            yield f"{name} is gone"
            continue
        new_position, new_kind, new_default = now.pop(name)
        if kind != "KEYWORD_ONLY" and (new_position, new_kind) != (position, kind):
            yield f"{name} has moved"
        if default not in (REQUIRED, new_default):
            yield f"the default of {name} has changed"
    for name, (_, kind, default) in now.items():
        if default == REQUIRED and not kind.startswith("VAR"):
            yield f"{name} is new and required"


def test_every_released_call_still_binds():
    current = interface()
    for name, old in json.loads(RECORD.read_text(encoding="utf-8")).items():
        assert name in current
        assert list(breaks(old, current[name])) == [], name


@pytest.mark.parametrize(
    ("changed", "complaint"),
    [
        (lambda a: 0, "b is gone"),
        (lambda a, c=0, b=1: 0, "b has moved"),
        (lambda a, *, b=1: 0, "b has moved"),
        (lambda a, b=2: 0, "the default of b has changed"),
        (lambda a, b=1, *, c: 0, "c is new and required"),
    ],
)
def test_a_break_is_noticed(changed, complaint):
    assert list(breaks(parameters(lambda a, b=1: 0), parameters(changed))) == [complaint]


if __name__ == "__main__":
    if RECORD.exists():
        test_every_released_call_still_binds()
    lines = [f" {json.dumps(name)}: {json.dumps(found)}" for name, found in sorted(interface().items())]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
