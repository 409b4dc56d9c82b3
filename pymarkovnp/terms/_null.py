"""The design matrix of a parametric null, from a formula's right side.

Unlike a nonparametric formula, this one means all that it means to patsy: intercepts, interactions, contrasts
and bases. Its variables are those on the right side of the model's own formula.
"""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from pymarkovnp._checks import check_memory
from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.data._labels import show
from pymarkovnp.terms._formula import MODULES, LagRewriter, Variable, caller_namespace
from pymarkovnp.terms._formula_syntax import within_limits
from pymarkovnp.terms._series import SeriesData

_COPIES = 3  # of the design matrix, while patsy builds it


class _Factor(patsy.EvalFactor):
    """A factor that runs rewritten code and keeps the name that the user wrote."""

    def __init__(self, code: str, label: str) -> None:
        super().__init__(code)
        self.label = label

    def name(self) -> str:
        return self.label


class _NullRewriter(LagRewriter):
    """Replace each of the model's variables by a name for its values."""

    def __init__(self, data: SeriesData, namespace: Mapping[str, Any]) -> None:
        super().__init__("the null", namespace)
        self.data = data
        self.columns: dict[str, pd.Series] = {}

    def stand_in(self, variable: Variable) -> ast.Name:
        known = self.data.design.variables
        if variable not in known:
            raise DataError(
                f"The null uses {variable.name}, but the model conditions only on {show(v.name for v in known)}. "
                "Write the null in those, or add the term to the model's formula."
            )
        name = f"_v{known.index(variable)}"
        values = self.data.values[variable]
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = values.cat.remove_unused_categories()
        self.columns[name] = values.astype(bool) if values.dtype.kind == "b" else values
        return ast.Name(name, ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self.data.design.kinds:
            return self.column(node.id)
        if isinstance(self.namespace.get(node.id), pd.Series | pd.DataFrame):
            return self.column(node.id)  # refused: its rows would not follow the model's
        return node

    def lagged(self, node: ast.Call) -> ast.AST:
        inner = super().lagged(node)
        if not any(isinstance(part, ast.Name) and part.id in self.columns for part in ast.walk(inner)):
            known = show(variable.name for variable in self.data.design.variables)
            raise DataError(f"The null lags {ast.unparse(inner)}, which is no column of the model. Use {known}.")
        return inner

    def factor(self, name: str) -> _Factor:
        """The rewritten factor. One of the model's own terms keeps the values that the model gave it."""
        terms = self.data.design.numeric_names
        if name in terms:
            alias = f"_t{terms.index(name)}"
            self.columns[alias] = pd.Series(self.data.numeric[:, terms.index(name)], copy=False)
            return _Factor(alias, name)
        return _Factor(ast.unparse(self.visit(ast.parse(name, mode="eval").body)), name)


@within_limits
def null_design(text: str, data: SeriesData) -> tuple[Array, list[str]]:
    """The design matrix of `text` on the rows of `data`, and its columns' names."""
    namespace = {**MODULES, **caller_namespace()}
    rewriter = _NullRewriter(data, namespace)
    try:
        parsed = patsy.ModelDesc.from_formula(text)
        if parsed.lhs_termlist and [term.name() for term in parsed.lhs_termlist] != data.response_names:
            raise DataError(f"The null {text!r} has another left side than the model. Give only its right side.")
        terms = [patsy.Term([rewriter.factor(f.name()) for f in term.factors]) for term in parsed.rhs_termlist]
        frame = pd.DataFrame(rewriter.columns, index=pd.RangeIndex(len(data.response)), copy=False)
        # patsy's own names come first, so that a variable called I or C in the caller's scope does no harm.
        scope = patsy.EvalEnvironment([{name: getattr(patsy.builtins, name) for name in ("I", "C")}, namespace])
        keep = patsy.NAAction(NA_types=[])
        with np.errstate(all="ignore"):  # what is not finite is reported below
            (info,) = patsy.design_matrix_builders([terms], lambda: iter([frame]), scope, NA_action=keep)
            names = list(info.column_names)
            check_memory(
                _COPIES * len(frame) * len(names), f"A null with {len(names):,} parameters", "Use fewer terms."
            )
            matrix = np.asarray(patsy.build_design_matrices([info], frame, NA_action=keep)[0])
    except (patsy.PatsyError, SyntaxError) as error:
        reason = getattr(error, "message", None) or error
        raise DataError(f"The null {text!r} cannot be evaluated: {reason}. Correct it.") from error
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        inputs = ", ".join(f"{v.name} = {data.values[v].iloc[row]}" for v in data.design.variables)
        raise DataError(f"The null's term {names[column]} is infinite or undefined where {inputs}. Change the term.")
    return matrix, names
