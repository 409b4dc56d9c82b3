"""The form in which a value crosses between Python and R, free of both pandas' and rpy2's types."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymarkovnp._door import Array


@dataclass(frozen=True)
class Node:
    """An R vector or list. `None` stands for NULL."""

    values: Any  # a flat array; a list of nodes; or, towards R, a function from one array of floats to another
    missing: Array = field(default_factory=lambda: np.empty(0, dtype=int))  # positions of NA, from 0
    attributes: dict[str, Any] = field(default_factory=dict)

    def strings(self, attribute: str) -> list[str]:
        """The values of an attribute that holds text; none if it is not set."""
        node = self.attributes.get(attribute)
        return [] if node is None else list(node.values)

    @property
    def is_missing(self) -> Array:
        """Mark the NAs."""
        marks = np.zeros(len(self.values), dtype=bool)
        marks[self.missing] = True
        return marks
