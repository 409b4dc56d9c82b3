"""Arithmetic on duals in vector instructions, for compiled loops.

A dual is a number followed by its derivatives, and fills one line of a two-dimensional array. A typical one has eight
entries. The compiler vectorises only much longer loops by itself. So each operation is given twice: in NumPy, which
says what it means, and in the compiler's own terms, which compiled callers get. Lines are padded with zeros to whole
vectors. The code runs on any processor, with the widest vectors that it has.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from pymarkovnp._types import Array

_LANES = 8  # numbers in a vector, which then fills one line of the processor's cache
_VECTOR = ir.VectorType(ir.DoubleType(), _LANES)
_DUALS = types.float64[:, ::1]
_TYPES = {Array: _DUALS, int: types.intp, float: types.float64}
_FUSED = ("contract",)  # lets a product and a sum become one instruction


def dual_width(n_derivatives: int) -> int:
    """The length of a dual's line."""
    return (n_derivatives // _LANES + 1) * _LANES


def empty_duals(count: int, n_derivatives: int) -> Array:
    """Room for some duals, starting on a line of the cache."""
    size = count * dual_width(n_derivatives)
    memory = np.empty(size + _LANES)
    start = -(memory.ctypes.data // memory.itemsize) % _LANES
    return memory[start : start + size].reshape(count, dual_width(n_derivatives))


def clear(out: Array, line: int, count: int) -> None:
    """Set some consecutive duals to 0."""
    out[line : line + count] = 0


def set_multiple(out: Array, line: int, factor: float, duals: Array, first: int, count: int) -> None:
    """Set some consecutive duals to a multiple of as many others."""
    out[line : line + count] = factor * duals[first : first + count]


def add_multiple(out: Array, line: int, factor: float, duals: Array, first: int, count: int) -> None:
    """Add such a multiple to them."""
    out[line : line + count] += factor * duals[first : first + count]


def set_mixture(out: Array, line: int, weights: Array, n_weights: int, duals: Array, count: int) -> None:
    """Set some consecutive duals to a weighted sum of the first runs of as many others. The weights are in one line."""
    runs = duals[: n_weights * count].reshape(n_weights, count, -1)
    out[line : line + count] = np.tensordot(weights[0, :n_weights], runs, 1)


def add_product(out: Array, line: int, left: Array, i: int, right: Array, j: int) -> None:
    """Add the product of two duals to a third."""
    out[line] += right[j, 0] * left[i]
    out[line, 1:] += left[i, 0] * right[j, 1:]


class _Lines:
    """Writes the code that reads and changes an array of duals, from one of its lines on."""

    def __init__(self, context: Any, builder: Any, duals: Any, line: Any) -> None:
        array = context.make_array(_DUALS)(context, builder, duals)
        width = builder.extract_value(array.shape, 1)
        self._builder = builder
        self._first = builder.gep(array.data, [builder.mul(line, width)])
        self.vectors = builder.udiv(width, width.type(_LANES))  # in one line

    def _address(self, vector: Any) -> Any:
        number = self._builder.gep(self._first, [self._builder.mul(vector, vector.type(_LANES))])
        return self._builder.bitcast(number, _VECTOR.as_pointer())

    def number(self, position: Any = None) -> Any:
        """One number, by default the first, in every lane of a vector."""
        address = self._first if position is None else self._builder.gep(self._first, [position])
        return _spread(self._builder, self._builder.load(address))

    def load(self, vector: Any) -> Any:
        return self._builder.load(self._address(vector), align=8)

    def store(self, vector: Any, numbers: Any) -> None:
        self._builder.store(numbers, self._address(vector), align=8)


def _spread(builder: Any, number: Any) -> Any:
    """A vector with one number in every lane."""
    vector = builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), _LANES)([0] * _LANES))


def _plus_product(builder: Any, total: Any, first: Any, second: Any) -> Any:
    return builder.fadd(total, builder.fmul(first, second, flags=_FUSED), flags=_FUSED)


def _for_each(builder: Any, count: Any, write: Callable[[Any], None]) -> None:
    # The loops are short, so unrolling them would slow both the compiler and its code.
    builder.function.attributes.add("optsize")
    with cgutils.for_range(builder, count) as loop:
        write(loop.index)


def _write_clear(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    lines = _Lines(context, builder, *arguments[:2])
    _for_each(builder, builder.mul(lines.vectors, arguments[2]), lambda v: lines.store(v, _VECTOR(None)))


def _write_multiple(adds: bool, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    out = _Lines(context, builder, *arguments[:2])
    factor = _spread(builder, arguments[2])
    duals = _Lines(context, builder, *arguments[3:5])

    def one(v: Any) -> None:
        before = out.load(v) if adds else _VECTOR(None)
        out.store(v, _plus_product(builder, before, factor, duals.load(v)))

    _for_each(builder, builder.mul(out.vectors, arguments[5]), one)


def _write_mixture(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    *_, n_weights, _, count = arguments
    out = _Lines(context, builder, *arguments[:2])
    weights, duals = (_Lines(context, builder, arguments[k], count.type(0)) for k in (2, 4))
    vectors = builder.mul(out.vectors, count)
    total = cgutils.alloca_once(builder, _VECTOR)  # which the compiler keeps in a register

    def one(v: Any) -> None:
        def add(n: Any) -> None:
            term = duals.load(builder.add(builder.mul(n, vectors), v))
            builder.store(_plus_product(builder, builder.load(total), weights.number(n), term), total)

        builder.store(_VECTOR(None), total)
        _for_each(builder, n_weights, add)
        out.store(v, builder.load(total))

    _for_each(builder, vectors, one)


def _write_product(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    out, left, right = (_Lines(context, builder, *arguments[k : k + 2]) for k in (0, 2, 4))
    left_value = left.number()
    right_value = right.number()

    def one(v: Any, factor: Any) -> None:
        half = _plus_product(builder, out.load(v), right_value, left.load(v))
        out.store(v, _plus_product(builder, half, factor, right.load(v)))

    # The value takes one of the rule's two products, and the derivatives both.
    index = out.vectors.type
    one(index(0), builder.insert_element(left_value, ir.DoubleType()(0), ir.IntType(32)(0)))
    _for_each(builder, builder.sub(out.vectors, index(1)), lambda v: one(builder.add(v, index(1)), left_value))


def _compile_as(operation: Callable[..., None], write: Callable[..., None]) -> None:
    """Have compiled callers of an operation get the code that `write` writes."""
    declared = inspect.signature(operation)
    wanted = [_TYPES[parameter.annotation] for parameter in declared.parameters.values()]

    def signature(*given: Any) -> Any:
        # Numbers are converted, but an array of another kind is refused.
        return types.void(*wanted) if given.count(_DUALS) == wanted.count(_DUALS) else None

    signature.pysig = declared  # type: ignore[attr-defined]
    type_callable(operation)(lambda context: signature)
    lower_builtin(operation, *wanted)(write)


_compile_as(clear, _write_clear)
_compile_as(set_multiple, partial(_write_multiple, False))
_compile_as(add_multiple, partial(_write_multiple, True))
_compile_as(set_mixture, _write_mixture)
_compile_as(add_product, _write_product)
