"""Nested orthonormal bases on [0, 1] (Lacour 2006, section 2.4)."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from pymarkovnp._types import Array

_EDGE_NUDGE = 1e-9  # keeps a rounded value that lies on an edge in one piece, whatever its units


def legendre(u: Array, count: int) -> Array:
    """The first `count` orthonormal Legendre polynomials on [0, 1], a column each."""
    return np.polynomial.legendre.legvander(2 * u - 1, count - 1) * np.sqrt(2 * np.arange(count) + 1)


def gauss_nodes(cells: int, order: int = 2) -> tuple[Array, Array]:
    """Nodes and weights of a Gauss rule in each of `cells` equal parts of [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    places = np.arange(cells)[:, None] + (nodes + 1) / 2
    return places.ravel() / cells, np.tile(weights / (2 * cells), cells)


def banded(first: Array, values: Array, columns: int) -> Any:
    """A sparse matrix whose row i holds ``values[i]`` from column ``first[i]`` on."""
    rows, width = values.shape
    indices = (first[:, None] + np.arange(width)).ravel()
    return sparse.csr_array((values.ravel(), indices, np.arange(rows + 1) * width), shape=(rows, columns))


def dense(matrix: Any) -> Array:
    """A dense or sparse matrix as an array."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


@dataclass(frozen=True)
class Basis:
    """A sequence of nested spaces, each with an orthonormal basis."""

    name: ClassVar[str]

    @property
    def rule(self) -> str:
        """Which dimensions exist, in words."""
        return "any whole number"

    def dimensions(self, limit: int) -> list[int]:
        """The dimensions of the nested spaces, up to `limit`."""
        raise NotImplementedError

    def has(self, dimension: int) -> bool:
        """Whether there is a space of this dimension, nested or not."""
        return True

    def degree_at(self, dimension: int) -> int | None:
        """The degree of the polynomials, if the space is made of them."""
        return None

    def design(self, u: Array, dimension: int) -> Any:
        """The basis functions at `u`, a column each, as a dense or a sparse matrix."""
        raise NotImplementedError

    def restrict(self, coefficients: Array, dimension: int) -> Array:
        """Project onto a smaller space, along the last axis."""
        top = coefficients.shape[-1]
        return coefficients if dimension == top else coefficients @ _restriction(self, top, dimension)

    def quadrature(self, dimension: int) -> tuple[Array, Array]:
        """A rule that integrates products of this space's functions."""
        raise NotImplementedError


@lru_cache(maxsize=256)
def _restriction(basis: Basis, top: int, dimension: int) -> Array:
    nodes, weights = basis.quadrature(top)
    weighted_small = sparse.diags_array(weights) @ basis.design(nodes, dimension)
    return dense(basis.design(nodes, top).T @ weighted_small)


@dataclass(frozen=True)
class Trigonometric(Basis):
    """The constant, then a sine and a cosine at each frequency."""

    name: ClassVar[str] = "trigonometric"

    def dimensions(self, limit: int) -> list[int]:
        return list(range(1, limit + 1))

    def design(self, u: Array, dimension: int) -> Array:
        values = np.empty((dimension + 1, len(u)))
        values[0] = 1
        turn = np.exp(2j * np.pi * u)
        wave = np.sqrt(2) * turn
        for k in range(1, dimension, 2):
            values[k] = wave.imag
            values[k + 1] = wave.real
            wave *= turn
        return values[:dimension].T

    def restrict(self, coefficients: Array, dimension: int) -> Array:
        return coefficients[..., :dimension]


@dataclass(frozen=True)
class Legendre(Basis):
    """Polynomials of rising degree on a single piece."""

    name: ClassVar[str] = "polynomial"

    def dimensions(self, limit: int) -> list[int]:
        return list(range(1, limit + 1))

    def degree_at(self, dimension: int) -> int:
        return dimension - 1

    def design(self, u: Array, dimension: int) -> Array:
        return legendre(u, dimension)

    def restrict(self, coefficients: Array, dimension: int) -> Array:
        return coefficients[..., :dimension]


@dataclass(frozen=True)
class Piecewise(Basis):
    """Legendre polynomials up to a fixed degree on each of 1, 2, 4, ... equal pieces."""

    name: ClassVar[str] = "polynomial"
    degree: int = 2

    @property
    def rule(self) -> str:
        return f"a multiple of {self.degree + 1}"

    def dimensions(self, limit: int) -> list[int]:
        width = self.degree + 1
        levels = (limit // width).bit_length()
        return [width * 2**level for level in range(levels)]

    def has(self, dimension: int) -> bool:
        return dimension % (self.degree + 1) == 0

    def degree_at(self, dimension: int) -> int:
        return self.degree

    def design(self, u: Array, dimension: int) -> Any:
        width = self.degree + 1
        pieces = dimension // width
        piece = np.minimum((u * pieces + _EDGE_NUDGE).astype(np.intp), pieces - 1)
        values = np.sqrt(pieces) * legendre(u * pieces - piece, width)
        return banded(piece * width, values, dimension)

    def quadrature(self, dimension: int) -> tuple[Array, Array]:
        return gauss_nodes(dimension // (self.degree + 1), self.degree + 1)


@dataclass(frozen=True)
class Histogram(Piecewise):
    """Indicators of equal bins."""

    name: ClassVar[str] = "histogram"
    degree: int = 0
