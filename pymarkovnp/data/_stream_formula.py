"""Parse a formula before any data are seen, and tell whether it is safe to evaluate."""

import ast
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from pymarkovnp._errors import DataError
from pymarkovnp.data._formula import Formula, Term, Transform, parse_formula

# The NumPy functions that count as known transforms, with how many arguments each takes.
_NUMPY = dict.fromkeys(
    ["abs", "absolute", "arcsinh", "arctan", "cbrt", "ceil", "cos", "exp", "expm1", "floor", "log", "log10",
     "log1p", "log2", "sign", "sin", "sqrt", "square", "tanh"], 1,
) | {"maximum": 2, "minimum": 2, "power": 2, "clip": 3}  # fmt: skip
_WRAPPERS = ("I", "C", "abs", "center", "standardize", "scale")
_STANDARD = {"np": np, "numpy": np, "pd": pd} | {n: getattr(patsy, n) for n in ("center", "standardize", "scale")}
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr)


@dataclass(frozen=True)
class Outside:
    """What a formula takes from the scope of its caller."""

    constants: dict[str, Any]  # numbers, text, and lists of them
    functions: dict[str, str]  # known NumPy functions under names of their own
    objects: tuple[str, ...]  # the names of everything else

    def namespace(self) -> dict[str, Any]:
        """The constants and the known functions, by name."""
        return self.constants | {name: getattr(np, own) for name, own in self.functions.items() if own in _NUMPY}


def _sides(text: str) -> list[list[ast.expr]]:
    """The syntax trees of the factors on the left and on the right. Nothing is evaluated."""
    try:
        description = patsy.ModelDesc.from_formula(text)
        return [
            [ast.parse(factor.name(), mode="eval").body for term in terms for factor in term.factors]
            for terms in (description.lhs_termlist, description.rhs_termlist)
        ]
    except patsy.PatsyError as error:
        raise DataError(f"The formula {text!r} cannot be parsed: {error.message}.") from error
    except SyntaxError as error:
        raise DataError(
            f"The formula {text!r} is not valid Python. Quote a column name with spaces or signs: Q('my column')."
        ) from error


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


def operand_names(text: str) -> tuple[list[str], list[str]]:
    """The names that could be columns, on the left side and on the right."""
    if not isinstance(text, str):
        raise DataError(f"The formula must be text such as 'state ~ age', not {type(text).__name__}.")
    left, right = (list(dict.fromkeys(name for tree in side for name in _operands(tree))) for side in _sides(text))
    return left, right


def _is_constant(value: Any) -> bool:
    values = value if isinstance(value, list | tuple) else [value]
    return all(isinstance(one, str | int) or (isinstance(one, float) and np.isfinite(one)) for one in values)


def _outside(text: str, columns: Collection[str], namespace: Mapping[str, Any]) -> Outside:
    trees = [tree for side in _sides(text) for tree in side]
    names = {node.id for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Name)}
    constants, functions, objects = {}, {}, []
    for name in sorted(names - {*columns, "I", "C", "Q"}):
        if name not in namespace or namespace[name] is _STANDARD.get(name, ...):
            continue
        value = namespace[name].item() if isinstance(namespace[name], np.generic) else namespace[name]
        if name in _WRAPPERS and not callable(value) and all(name not in _operands(tree) for tree in trees):
            continue
        if _is_constant(value):
            constants[name] = list(value) if isinstance(value, list | tuple) else value
        elif known := [own for own in _NUMPY if getattr(np, own) is value]:
            functions[name] = known[0]
        else:
            objects.append(name)
    return Outside(constants, functions, tuple(objects))


def _without_learning(term: Term) -> tuple[Term, bool]:
    """Take center() or standardize() off a term, and say whether that changed its unit.

    What they learn would depend on the chunks, and as the last step of a term it cancels out of a kernel.
    """
    learners = {alias: value for alias, value in term.context.items() if isinstance(value, Transform)}
    if not learners:
        return term, False
    node = ast.parse(term.code, mode="eval").body
    if isinstance(node, ast.Call) and node.args and list(learners) == [ast.unparse(node.func)] and not term.categorical:
        kind, inner = learners[ast.unparse(node.func)].kind.__name__, ast.unparse(node.args[0])
        if kind in ("Center", "Standardize"):
            context = {alias: value for alias, value in term.context.items() if alias not in learners}
            return replace(term, code=inner, context=context), kind == "Standardize"
    raise DataError(
        f"The term {term.name} learns from all the rows, which a stream never has together. "
        "Write the constants out, as in I(age - 50)."
    )


def parse_stream_formula(
    text: str, at_columns: Collection[str], namespace: Mapping[str, Any]
) -> tuple[Formula, Outside, list[str]]:
    """Parse against the columns of `at`. Also return what the scope supplied, and the standardised terms."""
    left, right = operand_names(text)
    columns = [*left, *at_columns]
    for name in right:
        if name not in columns and (name not in namespace or isinstance(namespace[name], pd.Series | pd.DataFrame)):
            raise DataError(f"at has no column {name!r}. Give the values at which to estimate, for every covariate.")
    try:
        formula = parse_formula(text, columns, namespace)
    except DataError as error:
        raise DataError(str(error).replace("The data have no column", "at has no column")) from error
    if len(formula.responses) != 1:
        raise DataError(f"The left side of {text!r} must be the one column that holds the state.")
    if lagged := [variable for variable in formula.variables if variable.lag]:
        raise DataError(f"{lagged[0].name} belongs to the series models. Remove lag().")
    if any(isinstance(value, Transform) for value in formula.responses[0].context.values()):
        raise DataError(f"The left side of {text!r} learns from all the rows. Compute the state as a column.")
    terms = [_without_learning(term) for term in formula.terms]
    formula = replace(formula, terms=tuple(term for term, _ in terms))
    return formula, _outside(text, columns, namespace), [term.name for term, scaled in terms if scaled]


def _is_literal(node: ast.AST, outside: Outside) -> bool:
    if isinstance(node, ast.List | ast.Tuple):
        return all(_is_literal(item, outside) for item in node.elts)
    if isinstance(node, ast.UnaryOp):
        return isinstance(node.operand, ast.Constant)
    return isinstance(node, ast.Constant) or (isinstance(node, ast.Name) and node.id in outside.constants)


def _is_known_call(node: ast.Call, outside: Outside) -> bool:
    name = ast.unparse(node.func)
    if name == "Q":
        return len(node.args) == 1 and not node.keywords and _is_literal(node.args[0], outside)
    if not all(name == "C" and kw.arg == "levels" and _is_literal(kw.value, outside) for kw in node.keywords):
        return False
    module, _, own = name.rpartition(".")
    own = own if module in ("np", "numpy") else outside.functions.get(name, "")
    count = _NUMPY.get(own, 1 if name in _WRAPPERS else None)
    return len(node.args) == count and all(_is_plain(argument, outside) for argument in node.args)


def _is_plain(node: ast.AST, outside: Outside) -> bool:
    if isinstance(node, ast.Call):
        return _is_known_call(node, outside)
    if isinstance(node, ast.Compare):
        return all(_is_literal(side, outside) or _is_plain(side, outside) for side in [node.left, *node.comparators])
    if isinstance(node, ast.UnaryOp):
        return _is_plain(node.operand, outside)
    if isinstance(node, ast.BinOp):
        if isinstance(node.op, ast.Pow) and not set(_operands(node)) - set(outside.constants):
            # Python's integers are unbounded, so a power of constants could take for ever.
            parts = [part.operand if isinstance(part, ast.UnaryOp) else part for part in (node.left, node.right)]
            return all(
                isinstance(p, ast.Constant) and isinstance(p.value, int | float) and p.value < 100 for p in parts
            )
        return isinstance(node.op, _ARITHMETIC) and _is_plain(node.left, outside) and _is_plain(node.right, outside)
    if isinstance(node, ast.Name):
        return isinstance(outside.constants.get(node.id, 0), int | float)
    return isinstance(node, ast.Constant) and isinstance(node.value, int | float)


def unknown_code(text: str, outside: Outside) -> str | None:
    """The first part of a formula that goes beyond columns, arithmetic and known transforms, if there is one."""
    found = (ast.unparse(tree) for side in _sides(text) for tree in side if not _is_plain(tree, outside))
    return next(found, next(iter(outside.objects), None))
