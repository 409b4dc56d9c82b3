"""Parse the right sides of an additive model: patsy's terms, with ``s()`` and ``piecewise()``."""

import ast
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from pymarkovnp._checks import check_count
from pymarkovnp._errors import DataError
from pymarkovnp.terms._formula import Term, Transform, called, describe, make_term, parse_factor
from pymarkovnp.terms._formula_syntax import within_limits
from pymarkovnp.terms._splines import MAX_SIZE

INTERCEPT = "Intercept"
_CONTRASTS = {name: getattr(patsy, name) for name in ("Treatment", "Sum", "Poly", "Helmert", "Diff", "ContrastMatrix")}
_USAGE = {"s": "s(x), s(x, by=group) or s(x, k=20)", "piecewise": "piecewise(x, [5, 10])"}


@dataclass(frozen=True, eq=False)
class _StoredContrast:
    """One of patsy's contrasts, which refuse to pickle. patsy calls this to get it back."""

    kind: type
    state: dict[str, Any]

    def __call__(self) -> Any:
        contrast: Any = object.__new__(self.kind)
        vars(contrast).update(self.state)
        return contrast


@dataclass(frozen=True)
class WrittenFactor:
    """One factor as the formula has it, before any data are seen."""

    name: str
    source: Term  # what it is a function of
    smooth: bool = False
    size: int | None = None  # of a smooth's basis, if the user set it
    breaks: tuple[Any, ...] | None = None
    contrast: Any = None


@dataclass(frozen=True)
class WrittenTerm:
    """A product of factors. The intercept has none."""

    name: str
    factors: tuple[str, ...]
    by: tuple[str, ...] = ()  # the factors that multiply a smooth, if it was written with ``by``


@dataclass(frozen=True)
class AdditiveFormula:
    """Several right sides, and the factors that they use."""

    factors: Mapping[str, WrittenFactor]
    sides: tuple[tuple[WrittenTerm, ...], ...]

    @property
    def sources(self) -> tuple[Term, ...]:
        """What the factors are functions of."""
        return tuple(factor.source for factor in self.factors.values())


def _arguments(name: str, call: ast.Call, positional: Sequence[str], named: Sequence[str]) -> dict[str, ast.expr]:
    """The arguments of one of our own terms, by name."""
    given = dict(zip(positional, call.args, strict=False)) | {str(word.arg): word.value for word in call.keywords}
    if len(call.args) > len(positional) or not set(positional) <= set(given) <= {*positional, *named}:
        raise DataError(f"The term {name} cannot be read. Write {_USAGE[str(called(call))]}.")
    return given


class _Parser:
    """Reads factors, each once, so that all right sides share them."""

    def __init__(
        self, columns: Collection[Any], namespace: Mapping[str, Any], transforms: dict[str, Transform]
    ) -> None:
        self.columns = columns
        self.namespace = namespace
        self.transforms = transforms
        self.factors: dict[str, WrittenFactor] = {}

    def _source(self, text: str) -> Term:
        return make_term(text, self.columns, self.namespace, self.transforms, bases=True)

    def _constant(self, name: str, node: ast.expr) -> Any:
        try:
            return eval(ast.unparse(node), {"np": np, "pd": pd, **_CONTRASTS, **self.namespace})
        except Exception as error:
            raise DataError(f"{ast.unparse(node)} in the term {name} cannot be read: {error}.") from error

    def _smooth(self, name: str, call: ast.Call) -> list[str]:
        given = _arguments(name, call, ["x"], ["by", "k"])
        size = check_count(f"k in {name}", self._constant(name, given["k"]), 3) if "k" in given else None
        if size is not None and size > MAX_SIZE:
            raise DataError(f"k={size} in the term {name} is over the limit of {MAX_SIZE}. Give a smaller one.")
        argument = ast.unparse(given["x"])
        plain = f"s({argument})" if size is None else f"s({argument}, k={size})"
        self.factors[plain] = WrittenFactor(plain, self._source(argument), smooth=True, size=size)
        return [plain, *(self.read(ast.unparse(given["by"])) if "by" in given else [])]

    def _piecewise(self, name: str, call: ast.Call) -> WrittenFactor:
        given = _arguments(name, call, ["x", "breaks"], [])
        breaks = self._constant(name, given["breaks"])
        breaks = tuple(breaks) if pd.api.types.is_list_like(breaks) else (breaks,)
        return WrittenFactor(name, self._source(ast.unparse(given["x"])), breaks=breaks)

    def _plain(self, name: str, node: ast.expr) -> WrittenFactor:
        contrast = None
        if isinstance(node, ast.Call) and called(node) == "C":
            given = node.args[1:2] + [word.value for word in node.keywords if word.arg == "contrast"]
            contrast = self._constant(name, given[0]) if given else None
        if type(contrast) in _CONTRASTS.values():
            contrast = _StoredContrast(type(contrast), vars(contrast))
        return WrittenFactor(name, self._source(name), contrast=contrast)

    def read(self, name: str) -> list[str]:
        """Read one of patsy's factors, and return the names of ours: two for a smooth with ``by``."""
        node = parse_factor(name)
        if isinstance(node, ast.Call) and called(node) == "s":
            return self._smooth(name, node)
        if any(called(part) in _USAGE and called(part) not in self.namespace for part in list(ast.walk(node))[1:]):
            raise DataError(f"In the term {name}, s() or piecewise() is inside another function. Put it outermost.")
        if isinstance(node, ast.Call) and called(node) == "piecewise":
            self.factors.setdefault(name, self._piecewise(name, node))
        elif name not in self.factors:
            self.factors[name] = self._plain(name, node)
        return [name]

    def side(self, terms: Sequence[patsy.Term]) -> tuple[WrittenTerm, ...]:
        """Read a right side."""
        found: dict[frozenset[str], WrittenTerm] = {}
        for term in terms:
            listed = [name for factor in term.factors for name in self.read(factor.name())]
            if sum(self.factors[name].smooth for name in listed) > 1:
                raise DataError(
                    f"The term {term.name()} multiplies two smooths. Let one of them be linear or categorical, "
                    "as in s(x, by=z)."
                )
            names = tuple(dict.fromkeys(listed))
            has_by = len(listed) > len(term.factors)
            by = tuple(name for name in names if has_by and not self.factors[name].smooth)
            found.setdefault(frozenset(names), WrittenTerm(term.name(), names, by))
        return tuple(found.values())


@within_limits
def _read_side(text: str, parser: _Parser) -> tuple[WrittenTerm, ...]:
    return parser.side(describe(text).rhs_termlist)


def parse_right_sides(
    texts: Sequence[str],
    columns: Collection[Any],
    namespace: Mapping[str, Any],
    transforms: dict[str, Transform] | None = None,
) -> AdditiveFormula:
    """Parse the right side of each of some formulas, which need have no left side."""
    parser = _Parser(columns, namespace, {} if transforms is None else transforms)
    sides = tuple(_read_side(text, parser) for text in texts)
    return AdditiveFormula(parser.factors, sides)
