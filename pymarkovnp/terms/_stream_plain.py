"""Read a formula that nobody vouches for, and compute its terms without running it as Python.

A factor becomes a list of steps, each taken from the tables below. What has no entry there cannot be expressed,
so it cannot run. docs/checkpoint-format.md gives the grammar.
"""

import ast
import operator
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError
from pymarkovnp.terms._formula import Formula, Term, Variable
from pymarkovnp.terms._formula_syntax import factor_trees, keeps_intercept
from pymarkovnp.terms._panel import require_one_state
from pymarkovnp.terms._stream_formula import LEARNERS, NUMPY_FUNCTIONS, CallerNames, StreamFormula, operand_names

_MAX_LENGTH = 30_000  # characters, and
_MAX_OPERATIONS = 500  # in all terms: either takes a few tenths of a second to load
_MAX_GROWTH = 2**13  # bytes of text or of unbounded integers that one step may make, and
_MAX_GROWTH_PER_ROW = 256  # as many more for each row
_MOST_QUOTED = 200  # characters of a formula in a message

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Invert: operator.invert,
    ast.Not: operator.not_,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Is: operator.is_,
    ast.IsNot: operator.is_not,
}
_GROWING = (operator.add, operator.mul, operator.mod, operator.pow, np.power, np.square)


def _needs_trust(code: str) -> DataError:
    """The error for a part of a stored formula that is outside the grammar."""
    return DataError(
        f"The formula in this checkpoint uses {code[:_MOST_QUOTED]!r}, which goes beyond plain columns and known "
        "transforms, and would run as Python code. If you trust the file, load it with trust=True."
    )


class _Call(NamedTuple):
    """A step that replaces the last `count` values by a function of them. Other steps are values or variables."""

    function: Callable[..., Any]
    count: int  # type: ignore[assignment]


def _compare(kinds: tuple[type, ...], *values: Any) -> Any:
    """A chain of comparisons, as Python reads it."""
    result: Any = True
    for kind, left, right in zip(kinds, values, values[1:], strict=False):
        if not result:
            break
        result = _OPERATORS[kind](left, right) if kind in _OPERATORS else (left in right) == (kind is ast.In)
    return result


def _result_bytes(function: Callable[..., Any], left: Any, right: Any = 2) -> float:
    """About how large the result for two Python values would be."""
    if isinstance(left, int) and isinstance(right, int):
        if function in (operator.pow, np.power, np.square):
            return left.bit_length() * max(right, 0) // 8
        return (left.bit_length() + right.bit_length()) // 8
    if isinstance(right, str) and not isinstance(left, str):
        left, right = right, left
    if not isinstance(left, str):
        return 0
    if function is operator.mod:  # it formats text, to any width
        return np.inf
    if isinstance(right, str):
        return len(left) + len(right)
    return len(left) * max(int(right), 0) if isinstance(right, int | np.integer) else 0


def _grows_too_much(function: Callable[..., Any], arguments: list[Any]) -> bool:
    """Arrays of numbers keep their size, but text and Python's integers have no bound."""
    if function not in _GROWING:
        return False
    kinds = [argument.dtype.kind for argument in arguments if isinstance(argument, pd.Series)]
    unbounded = any(isinstance(one, int) and abs(one) > np.iinfo(np.int64).max for one in arguments)
    if kinds and "O" not in kinds and not unbounded:
        return False
    rows = np.broadcast(*(np.asarray(argument, dtype=object) for argument in arguments))
    size = sum(_result_bytes(function, *row) for row in rows)
    return size > _MAX_GROWTH + _MAX_GROWTH_PER_ROW * rows.size


def _apply(function: Callable[..., Any], arguments: list[Any], name: str) -> Any:
    if _grows_too_much(function, arguments):
        raise _needs_trust(name)
    try:
        with np.errstate(all="ignore"):  # what is not finite is reported with its cause by the caller
            return function(*arguments)
    except Exception as error:
        raise DataError(f"The term {name} could not be evaluated ({error}). Correct its columns.") from error


@dataclass(frozen=True)
class PlainTerm(Term):
    """A term that is computed from its steps, in postfix order. Its `code` is never run."""

    steps: tuple[Any, ...] = ()

    def evaluate(self, values: Mapping[Variable, pd.Series]) -> pd.Series:
        """The term on rows where every variable is present."""
        stack: list[Any] = []
        for step in self.steps:
            if isinstance(step, _Call):
                stack[-step.count :] = [_apply(step.function, stack[-step.count :], self.name)]
            else:
                stack.append(values[step] if isinstance(step, Variable) else step)
        if np.ndim(stack[0]) != 1:
            raise DataError(f"The term {self.name} does not give one value for each row. Correct it.")
        return pd.Series(stack[0], copy=False).reset_index(drop=True)


class _Translator:
    """Turns syntax trees into steps. A name can only be a column, a stored constant or a known function."""

    def __init__(self, columns: Collection[str], outside: CallerNames) -> None:
        self.columns = columns
        self.outside = outside
        self.standardized: list[str] = []
        self.operations = 0
        self.name = ""  # of the term in hand

    def _callee(self, node: ast.expr) -> str | None:
        """For a call, "np.log" under any spelling of that function, or else the bare name called."""
        match node:
            case ast.Call(ast.Attribute(ast.Name("np" | "numpy"), name)):
                return f"np.{name}"
            case ast.Call(ast.Name(name)) if name in self.outside.functions and name not in ("I", "C", "Q"):
                return f"np.{self.outside.functions[name]}"
            case ast.Call(ast.Name(name)):
                return name
        return None

    def _literal(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value):
                return value
            case ast.UnaryOp(sign, ast.Constant(value)):
                return _OPERATORS[type(sign)](value)
            case ast.Name(name) if name in self.outside.constants:
                return self.outside.constants[name]
            case ast.List(items):
                return [self._literal(item) for item in items]
            case ast.Tuple(items):
                return tuple(self._literal(item) for item in items)
        raise _needs_trust(ast.unparse(node))

    def _compared(self, node: ast.expr) -> list[Any]:
        """One side of a comparison, which unlike other operands may be text or a list."""
        is_constant = isinstance(node, ast.Name) and node.id not in self.columns
        if is_constant or isinstance(node, ast.Constant | ast.List | ast.Tuple):
            return [self._literal(node)]
        return self._steps(node)

    def _call(self, function: Callable[..., Any], operands: list[list[Any]]) -> list[Any]:
        """The steps of a function of some operands. One of constants alone is worked out at once."""
        self.operations += 1
        if self.operations > _MAX_OPERATIONS:
            raise _needs_trust(f"over {_MAX_OPERATIONS:,} operations")
        steps = [step for operand in operands for step in operand]
        if any(isinstance(step, Variable) for step in steps):
            return [*steps, _Call(function, len(operands))]
        return [_apply(function, steps, self.name)]

    def _call_steps(self, node: ast.Call) -> list[Any]:
        callee = self._callee(node) or ""
        arguments = node.args
        if callee.startswith("np.") and NUMPY_FUNCTIONS.get(own := callee.removeprefix("np.")) == len(arguments):
            return self._call(getattr(np, own), [self._steps(argument) for argument in arguments])
        if len(arguments) == 1:
            if callee == "I":
                return self._steps(arguments[0])
            if callee == "abs":
                return self._call(abs, [self._steps(arguments[0])])
            if callee == "Q" and (column := self._literal(arguments[0])) in self.columns:
                return [Variable(column)]
        raise _needs_trust(ast.unparse(node))

    def _steps(self, node: ast.expr) -> list[Any]:
        match node:
            case ast.Name(name) if name in self.columns:
                return [Variable(name)]
            case ast.Name() | ast.Constant() if isinstance(number := self._literal(node), int | float):
                return [number]
            case ast.UnaryOp(sign, operand):
                return self._call(_OPERATORS[type(sign)], [self._steps(operand)])
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                return self._call(_OPERATORS[type(sign)], [self._steps(left), self._steps(right)])
            case ast.Compare(first, signs, others):
                sides = [self._compared(side) for side in [first, *others]]
                return self._call(partial(_compare, tuple(map(type, signs))), sides)
            case ast.Call(keywords=[]):
                return self._call_steps(node)
        raise _needs_trust(ast.unparse(node))

    def _without_learning(self, node: ast.expr) -> ast.expr:
        """A stream takes center() and standardize() off a term, as they cancel out of a kernel."""
        match node:
            case ast.Call(_, [argument], []) if self._callee(node) == "I":
                return self._without_learning(argument)
            case ast.Call(_, [argument], []) if self._callee(node) in LEARNERS:
                if self._callee(node) != "center":
                    self.standardized.append(self.name)
                return argument
        return node

    def term(self, name: str, node: ast.expr) -> PlainTerm:
        """One factor."""
        self.name = name
        levels = None
        categorical = self._callee(node) == "C"
        match node:
            case ast.Call(_, [argument], []) if categorical:
                node = argument
            case ast.Call(_, [argument], [ast.keyword("levels", listed)]) if categorical:
                levels = tuple(self._literal(listed))
                node = argument
            case _:
                node = self._without_learning(node)
        steps = self._steps(node)
        variables = tuple(dict.fromkeys(step for step in steps if isinstance(step, Variable)))
        if not variables:
            raise _needs_trust(name)
        code = "_v0" if len(steps) == 1 else ""
        return PlainTerm(name, code, name, variables, categorical=categorical, levels=levels, steps=tuple(steps))


def parse_plain_formula(text: str, at_columns: Collection[str], outside: CallerNames) -> StreamFormula:
    """As `parse_stream_formula`, but for the known operations alone. `outside` can only supply values."""
    if len(text) > _MAX_LENGTH:
        raise _needs_trust(f"{len(text):,} characters")
    translator = _Translator({*operand_names(text)[0], *at_columns}, outside)
    responses, terms = (tuple(map(translator.term, side, side.values())) for side in factor_trees(text))
    if outside.objects:
        raise _needs_trust(outside.objects[0])
    require_one_state(text, responses)
    # A stream makes no use of interactions, so the factors stand as a plain sum.
    products: tuple[tuple[str, ...], ...] = tuple((term.name,) for term in terms)
    if keeps_intercept(text):
        products = ((), *products)
    return StreamFormula(Formula(text, responses, terms, products), outside, translator.standardized)
