"""Read haven's labelled vectors, which hold data from SPSS, Stata and SAS."""

from collections import Counter
from typing import Any

import numpy as np

from pymarkovnp import MarkovWarning
from pymarkovnp._door import Array, warn
from r_compat._encode import tagged, text
from r_compat._node import Node


def is_labelled(node: Node) -> bool:
    """Whether a vector has value labels or user-defined missing codes."""
    return bool({"labels", "na_values", "na_range"} & set(node.attributes))


def _is_missing_code(node: Node) -> Array:
    """Mark the values that the file declares to be missing."""
    marks = np.zeros(len(node.values), dtype=bool)
    if (codes := node.attributes.get("na_values")) is not None:
        marks |= np.isin(node.values, codes.values)
    if (limits := node.attributes.get("na_range")) is not None:
        low, high = limits.values
        marks |= (low <= node.values) & (node.values <= high)
    return marks


def _labels_in_use(node: Node, present: Array) -> dict[Any, str]:
    """The label of each code that occurs, in the order of the codes. A label of several codes gains the code."""
    if (labels := node.attributes.get("labels")) is None:
        return {}
    label_of = dict(zip(labels.values.tolist(), labels.strings("names"), strict=True))
    used = {code: label_of[code] for code in np.unique(present).tolist() if code in label_of}
    uses = Counter(used.values())
    return {code: label if uses[label] == 1 else f"{label} ({_shown(code)})" for code, label in used.items()}


def _shown(code: Any) -> str:
    return repr(code) if isinstance(code, str) else f"{code:.15g}"


def read_labelled(node: Node, name: str) -> Node:
    """The vector with NA for its missing codes: a factor if every value has a label, and otherwise its codes."""
    is_missing = node.is_missing | _is_missing_code(node)
    missing = np.flatnonzero(is_missing)
    codes, position = np.unique(node.values[~is_missing], return_inverse=True)
    labels = _labels_in_use(node, codes)
    if labels and len(labels) == len(codes):
        level = np.ones(len(is_missing), dtype=np.int32)
        level[~is_missing] = position + 1
        return tagged(Node(level, missing), levels=text(labels.values()), class_="factor")
    if labels:
        listed = ", ".join(f"{_shown(code)} = {label!r}" for code, label in labels.items())
        warn(
            f"Only some values of {name} have labels ({listed}), so it keeps its codes. "
            "If one of those stands for a missing value, set it to NA.",
            MarkovWarning,
        )
    return Node(node.values, missing)
