"""Parse a formula into terms that can be evaluated again, and pickled.

patsy splits the formula and supplies the stateful transforms. Each term is then rewritten as a row-wise
function of variables, a variable being a column at a lag: ``lag(np.log(x), 2)`` becomes ``np.log`` of
``("x", 2)``. So a term is only ever evaluated on complete rows, and `at` can supply lags directly.
"""

import ast
import builtins
import importlib
import sys
from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from types import FrameType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from patsy.parse_formula import parse_formula as parse_tree

from pymarkovnp._errors import DataError
from pymarkovnp.data._columns import no_such_column
from pymarkovnp.terms._formula_syntax import within_limits

_BASES = frozenset({"bs", "cr", "cc", "te", "ns", "poly"})
_STATEFUL = {name: getattr(patsy, name) for name in ("center", "standardize", "scale", "bs", "cr", "cc", "te")}
MODULES = {"np": np, "numpy": np, "pd": pd}


class Variable(NamedTuple):
    """A column at a lag."""

    column: str
    lag: int = 0

    @property
    def name(self) -> str:
        """The variable as it is written in a formula."""
        if self.lag == 0:
            return self.column
        return f"lag({self.column})" if self.lag == 1 else f"lag({self.column}, {self.lag})"


def caller_namespace() -> Mapping[str, Any]:
    """The names visible to the first caller outside this package."""
    frame: FrameType = sys._getframe(1)
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("pymarkovnp."):
        frame = frame.f_back
    return ChainMap(dict(frame.f_locals), frame.f_globals)


class _Module(NamedTuple):
    """A module held by name, since modules do not pickle."""

    name: str


@dataclass
class Transform:
    """A patsy stateful transform that learns from the first values it sees. It pickles; patsy's do not."""

    kind: type
    state: dict[str, Any] | None = None

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        transform = self.kind()
        if self.state is None:
            transform.memorize_chunk(*args, **kwargs)
            transform.memorize_finish()
            self.state = dict(vars(transform))
        vars(transform).update(self.state)
        return transform.transform(*args, **kwargs)


@dataclass(frozen=True)
class Term:
    """One factor of a formula."""

    name: str  # as patsy writes it
    code: str  # a Python expression in _v0, _v1, ... and the names in `context`
    base: str  # the same term with its lags removed, to match a lag with its response
    variables: tuple[Variable, ...]
    context: dict[str, Any] = field(default_factory=dict)
    categorical: bool = False  # written with C()
    levels: tuple[Any, ...] | None = None
    reference: Any = None  # the level named in C(x, Treatment(...))

    @property
    def is_bare(self) -> bool:
        """Whether the term is one variable, untransformed."""
        return self.code == "_v0"

    @property
    def is_stateful(self) -> bool:
        """Whether the term learns from the first values that it sees, as ``center(x)`` does."""
        return any(isinstance(value, Transform) for value in self.context.values())

    @property
    def label(self) -> str:
        """What to call the term's values: `x` for ``C(x)``, and otherwise its name."""
        return self.variables[0].name if self.is_bare else self.name

    @property
    def lag(self) -> int | None:
        """The lag that all the term's variables share, or None if they differ."""
        lags = {variable.lag for variable in self.variables}
        return lags.pop() if len(lags) == 1 else None

    def evaluate(self, values: Mapping[Variable, pd.Series]) -> pd.Series:
        """The term on rows where every variable is present."""
        if self.is_bare:
            return values[self.variables[0]]
        result = self.evaluate_columns(values)
        if np.ndim(result) == 2:
            raise _basis_error(self.name)
        return result

    def evaluate_columns(self, values: Mapping[Variable, pd.Series]) -> Any:
        """The same, but a basis of several columns is allowed, and comes as an array."""
        first = values[self.variables[0]]
        names = {f"_v{i}": values[variable] for i, variable in enumerate(self.variables)}
        try:
            with np.errstate(all="ignore"):  # what is not finite is reported with its cause by the caller
                result = eval(self.code, _live(self.context) | names)
        except Exception as error:
            raise DataError(
                f"The term {self.name} could not be evaluated ({type(error).__name__}: {error}). "
                "Correct it, or compute it as a column first."
            ) from error
        if np.ndim(result) == 2 and np.shape(result)[1] == 1:
            result = np.asarray(result)[:, 0]
        if np.ndim(result) not in (1, 2) or len(result) != len(first):
            raise DataError(f"The term {self.name} does not give one value for each row. Correct it.")
        return np.asarray(result) if np.ndim(result) == 2 else pd.Series(result, copy=False).reset_index(drop=True)


def _live(context: Mapping[str, Any]) -> dict[str, Any]:
    modules = {name: value for name, value in context.items() if isinstance(value, _Module)}
    return {**context, **{name: importlib.import_module(module.name) for name, module in modules.items()}}


def _basis_error(name: str) -> DataError:
    return DataError(
        f"The term {name} expands to a basis of several columns. A nonparametric fit finds the shape "
        "of the curve itself, so give the plain variable."
    )


def called(node: ast.AST) -> str | None:
    """The name of the plain function that a node calls, if it is such a call."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


class LagRewriter(ast.NodeTransformer):
    """Push each ``lag()`` down to the columns inside it. A subclass says what stands for a variable."""

    def __init__(self, place: str, namespace: Mapping[str, Any]) -> None:
        self.place = place  # where the code is from, for messages
        self.namespace = namespace
        self._lag = 0

    def stand_in(self, variable: Variable) -> ast.Name:
        """The name that takes a variable's place."""
        raise NotImplementedError

    def column(self, name: str) -> ast.Name:
        """The stand-in for a column, at the lag that surrounds it."""
        return self.stand_in(Variable(name, self._lag))

    def constant(self, node: ast.expr) -> Any:
        """Evaluate an argument that is no function of the data."""
        try:
            return eval(ast.unparse(node), {**MODULES, **self.namespace})
        except Exception as error:
            raise DataError(f"{ast.unparse(node)} in {self.place} cannot be read: {error}.") from error

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = called(node)
        if function is None:
            return self.generic_visit(node)
        if function in ("Q", "I", "lag") and not node.args:
            raise DataError(f"{function}() in {self.place} needs an argument.")
        if function == "Q":
            return self.column(self.constant(node.args[0]))
        if function == "lag":
            return self.lagged(node)
        return self.other_call(node, function)

    def other_call(self, node: ast.Call, function: str) -> ast.AST:
        """Rewrite the arguments of a call, but not the function's name, which a column may share."""
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def lagged(self, node: ast.Call) -> ast.AST:
        """Rewrite a call of ``lag``."""
        extra = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
        steps = self.constant(extra[0]) if extra else 1
        if len(extra) > 1 or not isinstance(steps, int | np.integer) or steps < 1:
            raise DataError(f"In {self.place}, the lag must be one whole number of at least 1.")
        self._lag += int(steps)
        inner = self.visit(node.args[0])
        self._lag -= int(steps)
        return inner


class _TermRewriter(LagRewriter):
    """Replace columns by _v0, _v1, ..., and collect the other names that a term uses."""

    def __init__(
        self,
        name: str,
        columns: Collection[Any],
        namespace: Mapping[str, Any],
        transforms: dict[str, Transform],
        bases: bool,
    ) -> None:
        super().__init__(f"the term {name}", namespace)
        self.name = name
        self.columns = columns
        self.transforms = transforms
        self.bases = bases
        self.variables: list[Variable] = []
        self.context: dict[str, Any] = {}

    def base(self, node: ast.AST) -> str:
        """A rewritten expression, with columns in place of variables."""
        copy = ast.parse(ast.unparse(node), mode="eval")
        for part in ast.walk(copy):
            if isinstance(part, ast.Name) and part.id[:2] == "_v" and part.id[2:].isdigit():
                part.id = str(self.variables[int(part.id[2:])].column)
        return ast.unparse(copy)

    def stand_in(self, variable: Variable) -> ast.Name:
        if variable.column not in self.columns:
            raise no_such_column(variable.column, self.columns, f"in {self.place}")
        if variable not in self.variables:
            self.variables.append(variable)
        return ast.Name(f"_v{self.variables.index(variable)}", ast.Load())

    def _outside(self, node: ast.Name) -> ast.Name:
        for scope in (self.namespace, MODULES, vars(builtins)):
            if node.id in scope:
                value = scope[node.id]
                if isinstance(value, pd.Series | pd.DataFrame):
                    break  # its rows would not follow the frame's through sorting and dropping
                self.context[node.id] = _Module(value.__name__) if isinstance(value, ModuleType) else value
                return node
        raise no_such_column(node.id, self.columns, f"in {self.place}")

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return self.column(node.id) if node.id in self.columns else self._outside(node)

    def other_call(self, node: ast.Call, function: str) -> ast.AST:
        if function in _BASES and not self.bases:
            raise _basis_error(self.name)
        if function == "I":
            return self.visit(node.args[0])
        super().other_call(node, function)
        maker = self.namespace.get(function)
        maker = maker if callable(maker) else _STATEFUL.get(function)
        if (kind := getattr(maker, "__patsy_stateful_transform__", None)) is None:
            self._outside(ast.Name(function))
            return node
        # center(x) and lag(center(x)) share one state, so that a series and its lag stay on one scale.
        key = self.base(node)
        transform = self.transforms.setdefault(key, Transform(kind))
        alias = f"_{function}{list(self.transforms).index(key)}"
        self.context[alias] = transform
        node.func = ast.Name(alias, ast.Load())
        return node


def _reference_level(call: ast.Call) -> Any:
    """The level written out in C(x, Treatment(level)), or None. No contrast changes what strata fit."""
    for part in ast.walk(call):
        if isinstance(part, ast.Call) and called(part) == "Treatment":
            for argument in [*part.args, *(keyword.value for keyword in part.keywords)]:
                with suppress(ValueError):
                    return ast.literal_eval(argument)
    return None


def parse_factor(name: str) -> ast.expr:
    """The syntax tree of one factor."""
    try:
        return ast.parse(name, mode="eval").body
    except SyntaxError as error:
        raise DataError(
            f"The term {name} is not valid Python. Quote a column name with spaces or signs: Q('my column')."
        ) from error


def make_term(
    name: str,
    columns: Collection[Any],
    namespace: Mapping[str, Any],
    transforms: dict[str, Transform],
    bases: bool = False,
) -> Term:
    """Rewrite one factor. With `bases`, it may expand to several columns, as ``bs(x, df=4)`` does."""
    node = parse_factor(name)
    rewriter = _TermRewriter(name, columns, namespace, transforms, bases)
    categorical = called(node) == "C"
    levels = reference = None
    if categorical and isinstance(node, ast.Call) and node.args:
        reference = _reference_level(node)
        listed = [keyword.value for keyword in node.keywords if keyword.arg == "levels"] + node.args[2:3]
        levels = tuple(rewriter.constant(listed[0])) if listed else None
        node = node.args[0]
    node = rewriter.visit(node)
    if not rewriter.variables:
        raise no_such_column(name, columns, "in the formula")
    return Term(
        name=name,
        code=ast.unparse(node),
        base=rewriter.base(node),
        variables=tuple(rewriter.variables),
        context=rewriter.context,
        categorical=categorical,
        levels=levels,
        reference=reference,
    )


@dataclass(frozen=True)
class Formula:
    """A parsed formula. `terms` are the factors of the right side, and `products` says how it multiplies them."""

    text: str
    responses: tuple[Term, ...]
    terms: tuple[Term, ...]
    products: tuple[tuple[str, ...], ...]  # the names of the factors in each summand; none in the intercept

    @property
    def variables(self) -> list[Variable]:
        """Every variable used, once each."""
        return list(dict.fromkeys(v for term in self.responses + self.terms for v in term.variables))


def describe(text: str) -> patsy.ModelDesc:
    """Split a formula into its terms."""
    if not isinstance(text, str):
        raise DataError(f"The formula must be text such as 'state ~ age', not {type(text).__name__}.")
    try:
        return patsy.ModelDesc.from_formula(text)
    except patsy.PatsyError as error:
        raise DataError(f"The formula {text!r} cannot be parsed: {error.message}.") from error


@within_limits
def parse_formula(text: str, columns: Collection[Any], namespace: Mapping[str, Any] | None = None) -> Formula:
    """Parse `text` against a frame's column names. Other names come from the caller's scope."""
    description = describe(text)
    namespace = caller_namespace() if namespace is None else namespace
    transforms: dict[str, Transform] = {}

    def side(terms: list[Any]) -> tuple[Term, ...]:
        names = dict.fromkeys(factor.name() for term in terms for factor in term.factors)
        return tuple(make_term(name, columns, namespace, transforms) for name in names)

    if not description.lhs_termlist:
        raise DataError(f"The formula {text!r} has no left side. Write the response before '~'.")
    products = tuple(tuple(factor.name() for factor in term.factors) for term in description.rhs_termlist)
    return Formula(text, side(description.lhs_termlist), side(description.rhs_termlist), products)


def _lost_powers(node: Any) -> Iterator[tuple[Any, Any]]:
    """Each factor in patsy's parse tree that is raised to a power or multiplied by itself, and the power."""
    codes = [part.token.extra if part.type in ("PYTHON_EXPR", "NUMBER") else None for part in node.args]
    if node.type == "**" and None not in codes:
        yield codes[0], codes[1]
    if node.type in ("*", ":") and codes[0] is not None and codes[0] == codes[1]:
        yield codes[0], "2"
    for part in node.args:
        yield from _lost_powers(part)


def unmet_requests(formula: Formula, has_strata: bool) -> list[str]:
    """Cautions for what a formula asks for and no fit to its factors gives."""
    cautions = [
        f"In a formula, a power of {name} is {name} itself, so none is fitted. For arithmetic, write "
        f"I({name} ** {power}); a smooth fit finds the curve without it."
        for name, power in _lost_powers(parse_tree(formula.text))
    ]
    if () not in formula.products and not has_strata:
        cautions.append(
            f"The formula {formula.text!r} removes the intercept, but this model always fits one. "
            "Leave out the '- 1' or '0 +'."
        )
    return cautions
