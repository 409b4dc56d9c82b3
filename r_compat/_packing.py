"""Nodes as dicts of bytes, for calls from R. This mirrors markovnp/R/packing.R.

reticulate's own conversions take an NA for data, and in its older versions fail with NumPy 2. Bytes cross intact.
"""

from typing import Any

import numpy as np

from r_compat._node import Node

_DTYPES = {"logical": np.int32, "integer": np.int32, "double": np.float64, "complex": np.complex128, "raw": np.uint8}
_R_TYPES = {"b": "logical", "i": "integer", "f": "double", "c": "complex", "O": "character"}

Packed = dict[str, Any] | None


def _pack_text(values: Any) -> bytearray:
    return bytearray("".join(f"{value}\0" for value in values), "utf-8")


def _unpack_text(data: bytearray) -> list[str]:
    return data.decode("utf-8").split("\0")[:-1]


def pack(node: Node | None) -> Packed:
    """A node on its way to R."""
    if node is None:
        return None
    values: Any
    kind = "list" if isinstance(node.values, list) else _R_TYPES[node.values.dtype.kind]
    if kind == "list":
        values = [pack(item) for item in node.values]
    elif kind == "character":
        values = _pack_text(node.values)
    else:
        values = bytearray(node.values.astype(_DTYPES[kind]).tobytes())
    return {
        "type": kind,
        "values": values,
        "missing": bytearray((node.missing + 1).astype(np.int32).tobytes()),
        "keys": _pack_text(node.attributes),
        "attributes": [pack(item) for item in node.attributes.values()],
    }


def unpack(packed: Packed) -> Node | None:
    """A node that came from R."""
    if packed is None:
        return None
    values: Any
    kind = packed["type"]
    if kind == "list":
        values = [unpack(item) for item in packed["values"]]
    elif kind == "character":
        values = np.array(_unpack_text(packed["values"]), dtype=object)
    else:
        values = np.frombuffer(packed["values"], _DTYPES[kind])
    if kind == "logical":
        values = values == 1
    missing = np.frombuffer(packed["missing"], np.int32) - 1
    attributes = map(unpack, packed["attributes"])
    return Node(values, missing, dict(zip(_unpack_text(packed["keys"]), attributes, strict=True)))
