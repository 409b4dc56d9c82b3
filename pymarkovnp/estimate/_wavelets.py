"""Wavelet spaces on [0, 1], from Daubechies' least asymmetric filter with four vanishing moments.

A space is spanned by the scaling functions of one level, which is the span of all the wavelets of the
coarser levels. At each end, the seven outermost translates are merged into the four combinations that
reproduce cubics, so the spaces stay nested and need not be periodic.
"""

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from pymarkovnp._types import Array
from pymarkovnp.estimate._bases import Basis, banded, gauss_nodes

MOMENTS = 4
SUPPORT = 2 * MOMENTS - 1  # cells that one scaling function covers
STEPS = 4096  # tabulated values of the scaling function in a unit of its argument
_FIRST_LEVEL = 3  # 2³ functions are the fewest that hold those of both ends
_QUADRATURE_CELLS = 32  # for each function, which is too rough for a rule of high order


@cache
def _translates() -> Array:
    """The translates that meet one cell, left to right, at STEPS + 1 points across it."""
    import pywt

    taps = np.sqrt(2) * np.array(pywt.Wavelet("sym4").rec_lo)
    # At the integers the refinement equation is an eigenproblem; it then gives each finer level exactly.
    index = 2 * np.arange(SUPPORT + 1)[:, None] - np.arange(SUPPORT + 1)
    refine = np.where((index >= 0) & (index <= SUPPORT), taps[index % len(taps)], 0)
    system = np.vstack([refine - np.eye(SUPPORT + 1), np.ones(SUPPORT + 1)])
    right_side = np.append(np.zeros(SUPPORT + 1), 1)  # the last row makes the values sum to 1
    values = np.linalg.lstsq(system, right_side, rcond=None)[0]
    for level in range(STEPS.bit_length() - 1):
        finer = np.zeros(2 * len(values) - 1)
        for k, tap in enumerate(taps):
            shift = k * 2**level
            finer[shift : shift + len(values)] += tap * values
        values = finer
    return values[np.arange(STEPS + 1)[:, None] + STEPS * np.arange(SUPPORT)[::-1]]


def _scaling(u: Array, cells: int) -> Any:
    """Every translate that meets [0, 1], at `u`."""
    cell = np.minimum((u * cells).astype(np.intp), cells - 1)
    position = (u * cells - cell) * STEPS
    step = np.minimum(position.astype(np.intp), STEPS - 1)
    below = _translates()[step]
    values = below + (position - step)[:, None] * (_translates()[step + 1] - below)
    return banded(cell, np.sqrt(cells) * values, cells + SUPPORT - 1)


@cache
def _edges() -> list[Array]:
    """The orthonormal combinations of the outermost translates, at the left end and at the right."""
    nodes, weights = gauss_nodes(2 * MOMENTS * STEPS, 1)
    values = _scaling(nodes, 2 * MOMENTS).toarray() * np.sqrt(weights)[:, None]
    powers = np.vander(np.linspace(-1, 1, SUPPORT), MOMENTS, increasing=True)
    sides = (values[:, :SUPPORT], values[:, SUPPORT:])
    return [powers @ np.linalg.inv(np.linalg.qr(side @ powers, mode="r")) for side in sides]


@lru_cache(maxsize=16)
def _merge(dimension: int) -> Any:
    left, right = _edges()
    inner = [sparse.eye_array(dimension - 2 * MOMENTS)] if dimension > 2 * MOMENTS else []
    return sparse.csr_array(sparse.block_diag([sparse.coo_array(left), *inner, right]))


@dataclass(frozen=True)
class Wavelet(Basis):
    """Continuously differentiable wavelets on the interval."""

    name: ClassVar[str] = "wavelet"

    @property
    def rule(self) -> str:
        return "a power of 2, from 8 on"

    def dimensions(self, limit: int) -> list[int]:
        return [2**level for level in range(_FIRST_LEVEL, limit.bit_length())]

    def has(self, dimension: int) -> bool:
        return dimension in self.dimensions(dimension)

    def design(self, u: Array, dimension: int) -> Any:
        return _scaling(u, dimension) @ _merge(dimension)

    def quadrature(self, dimension: int) -> tuple[Array, Array]:
        return gauss_nodes(_QUADRATURE_CELLS * dimension)
