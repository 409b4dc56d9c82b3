"""Read the arguments that describe a projection estimator."""

from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from pymarkovnp._checks import check_choice, check_count
from pymarkovnp._errors import DataError
from pymarkovnp.estimate._bases import Basis, Histogram, Piecewise, Trigonometric
from pymarkovnp.estimate._wavelets import Wavelet
from pymarkovnp.models.density._projection import DimensionPenalty

BASES = ("auto", "trigonometric", "histogram", "polynomial", "wavelet")
MAX_DEGREE = 10
_WHOLE_LINE = (-np.inf, np.inf)


@dataclass(frozen=True)
class ProjectionOptions:
    """Checked arguments. None stands for "auto"."""

    basis: str = "auto"
    dimension: int | None = None
    penalty: DimensionPenalty = field(default_factory=DimensionPenalty)
    support: tuple[float, float] | None = None
    degree: int = 2
    max_dimension: int | str = "auto"

    @property
    def averages(self) -> bool:
        """Whether both the basis and the dimension are left to the data."""
        return self.basis == "auto" and self.dimension is None

    def limit(self, paper: int) -> int | None:
        """The largest dimension to try, given the paper's bound; None if the data are to decide."""
        if self.max_dimension == "auto":
            return None
        return max(paper, 1) if self.max_dimension == "paper" else int(self.max_dimension)

    def collection(self, limit: int) -> list[tuple[Basis, list[int]]]:
        """The bases asked for, each with its dimensions. A basis asked for by name keeps its smallest space."""
        bases: list[Basis] = [Trigonometric(), Histogram(), Piecewise(self.degree), Wavelet()]
        bases = [basis for basis in bases if self.basis in ("auto", basis.name)]
        if self.dimension is None:
            if len(bases) == 1:
                return [(bases[0], bases[0].dimensions(limit) or bases[0].dimensions(MAX_DEGREE + 1)[:1])]
            return [(basis, basis.dimensions(limit)) for basis in bases if basis.dimensions(limit)]
        if not any(basis.has(self.dimension) for basis in bases):
            raise DataError(f"dimension={self.dimension} does not suit the {self.basis} basis. Use {bases[0].rule}.")
        return [(basis, [self.dimension]) for basis in bases if basis.has(self.dimension)]


def is_word(value: Any, *words: str) -> bool:
    """Whether an argument is one of the words."""
    return isinstance(value, str) and value in words


def is_number(value: Any) -> bool:
    """Whether an argument is a real number, and no boolean."""
    return isinstance(value, Real) and not isinstance(value, bool)


def _read_dimension(name: str, value: Any, most: int) -> int:
    if check_count(name, value) > most:
        raise DataError(f"{name}={value} is over the limit of {most:,}. Use a smaller one.")
    return int(value)


def read_support(support: Any, finite: bool = True) -> tuple[float, float] | None:
    """Check a `support=`. Unless it has to be `finite`, an end may be infinite or None."""
    if support is None:
        return None
    try:
        low, high = (limit if end is None else float(end) for end, limit in zip(support, _WHOLE_LINE, strict=True))
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high or (finite and np.isinf(high - low)):
        kind = "finite numbers" if finite else "numbers"
        raise DataError(f"support={support!r} must be two {kind}, the lower first, such as (0, 1).")
    return low, high


def read_options(
    basis: Any, dimension: Any, penalty: Any, penalty_scale: Any, support: Any, degree: Any, bound: Any, most: int
) -> ProjectionOptions:
    """Check the arguments of `fit`. `most` is the largest dimension that may be asked for."""
    check_choice("basis", basis, BASES)
    check_choice("penalty_scale", penalty_scale, ("unit", "data"))
    automatic = is_word(penalty, "auto")
    if not automatic and not (is_number(penalty) and 0 <= penalty < np.inf):
        raise DataError(f"penalty={penalty!r} cannot be used. Give 'auto' or the K of K·D/n, such as 5.")
    if check_count("degree", degree, 0) > MAX_DEGREE:
        raise DataError(f"degree={degree} is over the limit of {MAX_DEGREE}. Use a lower one.")
    if isinstance(bound, str):
        check_choice("max_dimension", bound, ("auto", "paper"))
    return ProjectionOptions(
        basis,
        None if is_word(dimension, "auto") else _read_dimension("dimension", dimension, most),
        DimensionPenalty(None if automatic else float(penalty), penalty_scale == "data"),
        read_support(support),
        int(degree),
        bound if isinstance(bound, str) else _read_dimension("max_dimension", bound, most),
    )
