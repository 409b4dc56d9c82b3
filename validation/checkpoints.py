"""Fuzz the checkpoint reader with structured changes to the header, under a valid digest.

Each file must load or raise DataError, quickly, in little memory and with no side effect. One that loads must
also count its transitions and save again. ``python -m validation.checkpoints --only study`` tries 100,000.
"""

import contextlib
import hashlib
import json
import random
import struct
import sys
import tempfile
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import pymarkovnp as mnp
from pymarkovnp._progress import progress
from validation._harness import Rate, Tables, main

_PREFIX = struct.Struct("<8sQQQ")
_DIGEST = 32
_USED_SHARE = 0.2  # of the files that load, those that are also counted and saved again
_EFFECTS = ("os.", "subprocess.", "socket.", "shutil.", "ctypes.", "pickle.")
_READING = ("os.listdir", "os.scandir")  # as in the search for a time zone

_NUMBERS = [0, 1, -1, 2, 7, 201, 2**15, 2**31, 2**63, -(2**63), 10**400, 0.5, -0.5, 1e-320, 1e308]
_NOT_FINITE = [float("nan"), float("inf")]
_WORDS = [
    "",
    " ",
    "x",
    "id",
    "a" * 10_000,
    "\0",
    "\ud800",
    "../../zone",
    "Europe",
    "UTC",
    "9999999999999D",
    "__class__",
]
_KEYWORDS = ["date", "period", "duration", "number", "label", "flag", "time", "batch", "fixed", "last", "week", "M"]
_TYPES = ["<f8", "<i8", "<i2", "|u1", "|S1", "|S2000000000", "|O", ">f8"]
_OTHERS = [None, True, False, [], {}, [[]], [None], [0] * 1000, [[0, 1]] * 1000, {"seconds": 1e300}, [0, 2**40]]
_VALUES = [*_NUMBERS, *_NOT_FINITE, *_WORDS, *_KEYWORDS, *_TYPES, *_OTHERS]

_ATOMS = ["x", "x", "group", "cut", "2", "9", "0.5", "10**9", "'%9999999999d'", "Q('x')", "[1]", "np", "__builtins__"]
_UNARY = ["-{}", "~{}", "np.log({})", "root({})", "abs({})", "center({})", "C({})", "Q({})", "{}.T", "eval({})"]
_BINARY = [*(f"({{}} {sign} {{}})" for sign in ("+", "*", "**", "%", "/", ">", "==", "or")), "np.power({}, {})"]
_CALLEES = ["print('ran') or np.abs", "x.to_numpy", "np.load", "__import__", "root", "I", "np"]
_HUGE = [
    " + ".join(f"x{k}" for k in range(600)),
    " * ".join(f"I(x + {k})" for k in range(20)),
    " * ".join(f"I(x + {k})" for k in range(17)),
    "(" + " + ".join(f"x{k}" for k in range(99)) + ")**99",
    "I(" + " + ".join(["x"] * 600) + ")",
    "I(" + "-" * 3000 + "x)",
    "(" * 2000 + "x" + ")" * 2000,
    "x + " * 10**5,
]
_HUGE_SHARE = 0.01  # of the changed formulas


class Outcome(NamedTuple):
    """What became of one file."""

    number: int
    result: str  # "loaded", "refused" or "failed"
    seconds: float  # of processor time, to load
    fault: str  # another exception or a side effect; empty if there was none


def _specimens(path: Path) -> Iterator[bytes]:
    """Small checkpoints that use every field between them."""
    cut = 0.4  # noqa: F841  (a formula below takes it from this scope)
    steps = pd.Series([0, 1, 3] * 4)
    rows = pd.DataFrame({"id": steps.index // 3, "t": steps, "state": steps.index % 2, "group": "a", "w": 2.0})
    rows["x"] = rows["id"] / 4
    dates = pd.Timestamp("2020-01-01", tz="Europe/Paris") + pd.to_timedelta(steps, unit="D")
    groups = pd.Categorical(["a", "b"], ordered=True)
    designs: list[tuple[str, Any, dict[str, Any], dict[str, Any]]] = [
        ("1", None, {}, {"whole_paths": True, "resolution": 0.5}),
        ("x", [0.2, 0.6], {"id": "n" + rows["id"].astype(str)}, {"weights": "w", "duplicates": "last"}),
        ("I(x - cut) + group", {"x": 0.5, "group": groups}, {"t": dates}, {"time_unit": pd.Timedelta(days=1)}),
        ("x", {"x": dates[:2]}, {"x": dates, "t": dates.dt.tz_localize(None).dt.to_period("D")}, {"schedule": "batch"}),
    ]
    for right, at, columns, options in designs:
        stream = mnp.OnlinePanelMarkov(f"state ~ {right}", "id", "t", [0, 1], at, **options)
        stream.update(rows.assign(**columns)).save(path)
        mnp.OnlinePanelMarkov.load(path).state_table()  # so that what is imported late is not taken for an effect
        yield path.read_bytes()


def _places(node: Any) -> Iterator[tuple[Any, Any]]:
    """Each container with each of its keys, but only the first few of a list."""
    for key in node if isinstance(node, dict) else range(min(len(node), 3)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from _places(node[key])


def _expression(rng: random.Random, depth: int) -> str:
    if depth == 0:
        return rng.choice(_ATOMS)
    form = rng.choice(_UNARY + _BINARY)
    return form.format(_expression(rng, depth - 1), _expression(rng, rng.randrange(depth)))


def _change_formula(rng: random.Random, plan: dict[str, Any]) -> None:
    callee = rng.choice(_CALLEES)
    term = f"I({_expression(rng, rng.randrange(4))})"
    if rng.random() < _HUGE_SHARE:
        term = rng.choice(_HUGE)
    elif rng.random() < 0.2:
        term = f"I(({callee})(x))"
    elif rng.random() < 0.1:
        position = rng.randrange(len(term))
        term = term[:position] + rng.choice("()'\"\\\r\n\0#~:") + term[position:]
    sides = ["state ~ {}", "state ~ {} + group", "state ~ x + C({})", "state ~ x + C(group, levels={})", "{} ~ x"]
    plan["formula"] = rng.choice(sides).format(term)
    plan["names"]["functions"] = {callee: rng.choice(["abs", "load"]), "root": "sqrt"}


def _change_field(rng: random.Random, header: dict[str, Any]) -> None:
    places = list(_places(header))
    node, key = rng.choice(places)
    donor, donated = rng.choice(places)
    value, way = node[key], rng.randrange(6)
    if way == 0:
        del node[key]
    elif way == 1:
        node[key] = json.loads(json.dumps(donor[donated]))
    elif way == 2 and type(value) is int:
        node[key] = value + rng.choice([-8, -1, 1, 8])
    elif way == 2 and isinstance(value, list):
        node[key] = value[:10] * rng.choice([2, 50]) if rng.random() < 0.5 else value[::-1]
    elif way == 3 and isinstance(node, dict):
        node.update({f"{key}{k}": value for k in range(rng.choice([1, 20]))})
    else:
        node[key] = json.loads(json.dumps(rng.choice(_VALUES)))


def _mutant(rng: random.Random, specimen: bytes) -> bytes:
    magic, version, _, size = _PREFIX.unpack_from(specimen)
    header = json.loads(specimen[_PREFIX.size : _PREFIX.size + size])
    body = specimen[_PREFIX.size + size : -_DIGEST]
    changes = rng.choice([1, 1, 2, 3])
    if rng.random() < 0.2:
        _change_formula(rng, header["plan"])
        changes -= 1
    for _ in range(changes):
        _change_field(rng, header)
    text = json.dumps(header).encode()
    length = _PREFIX.size + len(text) + len(body) + _DIGEST
    data = _PREFIX.pack(magic, rng.randint(1, version), length, len(text)) + text + body
    return data + hashlib.sha256(data).digest()


@contextlib.contextmanager
def _auditing() -> Iterator[list[str]]:
    """Note whenever Python runs text as code, opens a file to write, or calls on the system."""
    effects: list[str] = []
    active = True

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if not active:  # a hook cannot be removed
            return
        runs_text = event == "exec" and arguments[0].co_filename == "<string>"
        writes = event == "open" and set(arguments[1] or "") & set("wxa+")
        if runs_text or writes or (event.startswith(_EFFECTS) and event not in _READING):
            effects.append(event)

    sys.addaudithook(hook)
    try:
        yield effects
    finally:
        active = False


def _attempt(number: int, path: Path, effects: list[str], use: bool) -> Outcome:
    effects.clear()
    began = time.process_time()
    stream = None
    fault = ""
    try:
        stream = mnp.OnlinePanelMarkov.load(path)
    except mnp.DataError:
        pass
    except Exception as error:
        return Outcome(number, "failed", time.process_time() - began, repr(error)[:200])
    seconds = time.process_time() - began
    if effects:
        fault = f"side effect: {effects[0]}"
    elif stream is not None and use:
        try:
            stream.save(path)
            stream.state_table()
        except mnp.DataError:
            pass
        except Exception as error:
            fault = f"after loading: {error!r}"[:200]
    return Outcome(number, "refused" if stream is None else "loaded", seconds, fault)


def fuzz(count: int) -> list[Outcome]:
    """Try the first `count` files. Each has a seed of its own, so that one can be made again by its number."""
    outcomes = []
    with tempfile.TemporaryDirectory() as folder, _auditing() as effects:
        path = Path(folder, "checkpoint")
        specimens = list(_specimens(path))
        for number in progress(range(count), "Headers"):
            rng = random.Random(zlib.crc32(f"header {number}".encode()))
            path.write_bytes(_mutant(rng, rng.choice(specimens)))
            outcomes.append(_attempt(number, path, effects, rng.random() < _USED_SHARE))
    return outcomes


def _peak_megabytes() -> float:
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def study(quick: bool) -> Tables:
    """The outcomes, the slowest load, and how far the whole run raised the process's peak memory."""
    fuzz(0)
    before = _peak_megabytes()
    outcomes = pd.DataFrame(fuzz(3_000 if quick else 100_000))
    faults = outcomes[outcomes["fault"] != ""]
    figures = {
        "Headers": len(outcomes),
        "Loaded": (outcomes["result"] == "loaded").sum(),
        "DataError": (outcomes["result"] == "refused").sum(),
        "Other errors or side effects": len(faults),
        "Slowest, s": outcomes["seconds"].max(),
        "Rise in peak memory, MB": _peak_megabytes() - before,
    }
    return [("Fuzzed headers", pd.DataFrame([figures]))] + [("Faults", faults.head(20))] * (len(faults) > 0)


def calibration(quick: bool) -> list[Rate]:
    """There is no level or coverage to measure here."""
    return []


if __name__ == "__main__":
    main(study, calibration)
