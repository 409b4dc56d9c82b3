"""Parse a formula before any data are seen, and note what it takes from its caller."""

import ast
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from pymarkovnp._errors import DataError
from pymarkovnp.terms._formula import Formula, Term, Transform, parse_formula
from pymarkovnp.terms._formula_syntax import factor_trees, within_limits
from pymarkovnp.terms._panel import refuse_lags, require_one_state

# The NumPy functions that count as known transforms, with how many arguments each takes.
NUMPY_FUNCTIONS = dict.fromkeys(
    ["abs", "absolute", "arcsinh", "arctan", "cbrt", "ceil", "cos", "exp", "expm1", "floor", "log", "log10",
     "log1p", "log2", "sign", "sin", "sqrt", "square", "tanh"], 1,
) | {"maximum": 2, "minimum": 2, "power": 2, "clip": 3}  # fmt: skip
LEARNERS = ("center", "standardize", "scale")  # patsy's transforms that learn from all the rows
_WRAPPERS = ("I", "C", "abs", *LEARNERS)
_STANDARD = {"np": np, "numpy": np, "pd": pd} | {n: getattr(patsy, n) for n in LEARNERS}


@dataclass(frozen=True)
class CallerNames:
    """What a formula takes from the scope of its caller."""

    constants: dict[str, Any]  # numbers, text, and lists of them
    functions: dict[str, str]  # known NumPy functions under names of their own
    objects: tuple[str, ...]  # the names of everything else

    def namespace(self) -> dict[str, Any]:
        """The constants and the known functions, by name."""
        known = {name: own for name, own in self.functions.items() if own in NUMPY_FUNCTIONS}
        return self.constants | {name: getattr(np, own) for name, own in known.items()}


class StreamFormula(NamedTuple):
    """A formula as a stream needs it."""

    formula: Formula
    outside: CallerNames
    standardized: list[str]  # terms whose unit the whole data would have set


def _operands(node: ast.AST) -> Iterator[str]:
    """The names in an expression that could be columns."""
    if isinstance(node, ast.Name) and node.id not in ("np", "numpy", "pd"):
        yield node.id
    elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        if node.func.id == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            yield str(node.args[0].value)
        for argument in node.args[:1] if node.func.id == "C" else node.args:
            yield from _operands(argument)
    else:
        for child in ast.iter_child_nodes(node):
            yield from _operands(child)


@within_limits
def operand_names(text: str) -> tuple[list[str], list[str]]:
    """The names that could be columns, on the left side and on the right."""
    left, right = ([name for tree in side.values() for name in _operands(tree)] for side in factor_trees(text))
    return list(dict.fromkeys(left)), list(dict.fromkeys(right))


def is_constant(value: Any) -> bool:
    """Whether a value can be stored with a formula: a finite number, text, or a flat list of them."""
    values = value if isinstance(value, list | tuple) else [value]
    return all(isinstance(one, str | int) or (isinstance(one, float) and np.isfinite(one)) for one in values)


def _outside(text: str, columns: Collection[str], namespace: Mapping[str, Any]) -> CallerNames:
    trees = [tree for side in factor_trees(text) for tree in side.values()]
    names = {node.id for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Name)}
    constants = {}
    functions = {}
    objects = []
    for name in sorted(names - {*columns, "I", "C", "Q"}):
        if name not in namespace or namespace[name] is _STANDARD.get(name, ...):
            continue
        value = namespace[name].item() if isinstance(namespace[name], np.generic) else namespace[name]
        if name in _WRAPPERS and not callable(value) and all(name not in _operands(tree) for tree in trees):
            continue
        if is_constant(value):
            constants[name] = list(value) if isinstance(value, list | tuple) else value
        elif known := [own for own in NUMPY_FUNCTIONS if getattr(np, own) is value]:
            functions[name] = known[0]
        else:
            objects.append(name)
    return CallerNames(constants, functions, tuple(objects))


def _without_learning(term: Term) -> tuple[Term, bool]:
    """Take center() or standardize() off a term, and say whether that changed its unit.

    What they learn would depend on the chunks, and as the last step of a term it cancels out of a kernel.
    """
    learners = {alias: value for alias, value in term.context.items() if isinstance(value, Transform)}
    if not learners:
        return term, False
    node = ast.parse(term.code, mode="eval").body
    if isinstance(node, ast.Call) and node.args and list(learners) == [ast.unparse(node.func)] and not term.categorical:
        kind = learners[ast.unparse(node.func)].kind.__name__
        if kind in ("Center", "Standardize"):
            context = {alias: value for alias, value in term.context.items() if alias not in learners}
            return replace(term, code=ast.unparse(node.args[0]), context=context), kind == "Standardize"
    raise DataError(
        f"The term {term.name} learns from all the rows, which a stream never has together. "
        "Write the constants out, as in I(age - 50)."
    )


def _quoted_names(tree: ast.AST) -> Iterator[str]:
    for node in ast.walk(tree):
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(name)]):
                yield str(name)


def _require_columns(text: str, columns: Collection[str], namespace: Mapping[str, Any]) -> None:
    """Refuse a name on the right side that must be a column, and is not among those of `at`."""
    _, right = factor_trees(text)
    for tree in right.values():
        names = list(_operands(tree))
        needs_a_column = not any(name in columns for name in names)
        for name in sorted(names, key=namespace.__contains__):  # an unknown name is the likelier cause
            is_value = name in namespace and not isinstance(namespace[name], pd.Series | pd.DataFrame)
            if name not in columns and (needs_a_column or not is_value or name in _quoted_names(tree)):
                raise DataError(
                    f"at has no column {name!r}. Give the values at which to estimate, for every covariate."
                )


@within_limits
def parse_stream_formula(text: str, at_columns: Collection[str], namespace: Mapping[str, Any]) -> StreamFormula:
    """Parse against the columns of `at`. The formula is trusted: it will run as Python."""
    left, _ = operand_names(text)
    columns = [*left, *at_columns]
    _require_columns(text, columns, namespace)
    formula = parse_formula(text, columns, namespace)
    require_one_state(text, formula.responses)
    refuse_lags(formula.variables)
    if any(isinstance(value, Transform) for value in formula.responses[0].context.values()):
        raise DataError(f"The left side of {text!r} learns from all the rows. Compute the state as a column.")
    terms = [_without_learning(term) for term in formula.terms]
    formula = replace(formula, terms=tuple(term for term, _ in terms))
    standardized = [term.name for term, scaled in terms if scaled]
    return StreamFormula(formula, _outside(text, columns, namespace), standardized)
