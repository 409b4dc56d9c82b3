"""Find a formula's factors without evaluating anything, and refuse one too large for patsy to expand."""

import ast
import contextlib
import functools
import sys
import tokenize
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

import patsy
from patsy.parse_formula import parse_formula as parse_operators

from pymarkovnp._errors import DataError

P = ParamSpec("P")
T = TypeVar("T")

_MAX_LENGTH = 500_000  # characters, which take seconds merely to split
_MAX_PRODUCTS = 500_000  # of two terms, which take patsy several seconds; 18 factors joined by * need fewer
_LOOKUP = 1 / 16  # what it costs patsy to hash or compare a term, in products

# Terms in order. The key has a bit for each factor; the value has a character for each, in the term's own order.
Terms = dict[int, str]


def _too_deep() -> DataError:
    return DataError(
        "The formula has too many summands, or brackets within brackets, for Python to parse. "
        "Use fewer terms, or compute long expressions as columns first."
    )


class _Expansion:
    """The algebra of patsy's operators, on a budget and with terms that are cheap to make."""

    def __init__(self) -> None:
        self.numbers: dict[str, int] = {}  # of the factors
        self.work = 0.0

    def _spend(self, products: float) -> None:
        self.work += products
        if self.work > _MAX_PRODUCTS:
            raise DataError(
                "The formula expands to too many interactions: each factor joined by '*' doubles their number. "
                "Join the factors with '+', and write out only the interactions that you need."
            )

    def _union(self, left: Terms, right: Terms) -> Terms:
        self._spend(_LOOKUP * (len(left) + len(right)))
        return left | {key: factors for key, factors in right.items() if key not in left}

    def _cross(self, left: Terms, right: Terms) -> Terms:
        self._spend(len(left) * len(right))
        terms: Terms = {}
        for one, first in left.items():
            for other, second in right.items():
                if one | other not in terms:
                    factors = first + second
                    share_a_factor = one & other
                    terms[one | other] = "".join(dict.fromkeys(factors)) if share_a_factor else factors
        return terms

    def _power(self, base: Terms, exponent: Any) -> Terms:
        try:
            power = int(exponent.token.extra)
        except (TypeError, ValueError):  # patsy will say what is wrong
            return base
        terms = highest = base
        for _ in range(1, min(power, len(base))):
            highest = self._cross(base, highest)
            terms = self._union(terms, highest)
        return terms

    def _nest(self, outer: Terms, inner: Terms) -> Terms:
        factors = "".join(dict.fromkeys("".join(outer.values())))
        whole = {sum(1 << ord(factor) for factor in factors): factors}
        return self._union(outer, self._cross(whole, inner))

    def terms(self, node: Any) -> Terms:
        """The terms of a node of patsy's parse tree. Intercepts have no factors, and are left out."""
        if node.type == "PYTHON_EXPR":
            number = self.numbers.setdefault(node.token.extra, len(self.numbers))
            return {1 << number: chr(number)}
        if len(node.args) < 2:
            return self.terms(node.args[0]) if node.args else {}
        left = self.terms(node.args[0])
        if node.type == "**":
            return self._power(left, node.args[1])
        right = self.terms(node.args[1])
        if node.type == "-":
            self._spend(_LOOKUP * len(left) * len(right))
            return {key: factors for key, factors in left.items() if key not in right}
        if node.type == ":":
            return self._cross(left, right)
        if node.type == "/":
            return self._nest(left, right)
        if node.type == "*":
            crossed = self._cross(left, right)
            return self._union(self._union(left, right), crossed)
        return self._union(left, right)

    def factors(self, node: Any) -> tuple[str, ...]:
        """The names of a side's factors, in the order in which its terms first use them."""
        used = dict.fromkeys("".join(self.terms(node).values()))
        codes = list(self.numbers)
        return tuple(patsy.EvalFactor(codes[ord(factor)]).name() for factor in used)


@functools.lru_cache(maxsize=8)
def _factor_names(text: str, recursion_limit: int) -> tuple[tuple[str, ...], tuple[str, ...]]:
    if len(text) > _MAX_LENGTH:
        raise DataError(f"The formula has {len(text):,} characters; the limit is {_MAX_LENGTH:,}. Use fewer terms.")
    try:
        *left, right = parse_operators(text).args
    except (AssertionError, SyntaxError, tokenize.TokenError) as error:  # patsy's tokenizer lets these through
        raise DataError(f"The formula {text!r} cannot be parsed. Check its brackets, quotes and line ends.") from error
    level = [*left, right]
    depth = 0
    while level:
        level = [child for node in level for child in node.args]
        depth += 1
    if 2 * depth > recursion_limit:  # patsy makes two calls for each level
        raise _too_deep()
    expansion = _Expansion()
    responses = expansion.factors(left[0]) if left else ()
    return responses, expansion.factors(right)


def factor_trees(text: str) -> list[dict[str, ast.expr]]:
    """For the left side and for the right, the syntax tree of each factor, by its name."""
    if not isinstance(text, str):
        raise DataError(f"The formula must be text such as 'state ~ age', not {type(text).__name__}.")
    try:
        sides = _factor_names(text, sys.getrecursionlimit())
        return [{name: ast.parse(name, mode="eval").body for name in side} for side in sides]
    except patsy.PatsyError as error:
        raise DataError(f"The formula {text!r} cannot be parsed: {error.message}.") from error
    except SyntaxError as error:
        raise DataError(
            f"The formula {text!r} is not valid Python. Quote a column name with spaces or signs: Q('my column')."
        ) from error
    except (RecursionError, MemoryError) as error:  # the second is how Python's parser reports deep nesting
        raise _too_deep() from error


def _intercept(node: Any) -> bool | None:
    """Whether a node of patsy's parse tree adds the intercept or removes it; None if it does neither."""
    if node.type in ("ONE", "ZERO"):
        return node.type == "ONE"
    if node.type not in ("+", "-"):
        return None
    last = _intercept(node.args[-1])
    if len(node.args) == 1 or last or node.args[-1].type == "ZERO":
        return last if node.type == "+" else not last
    return _intercept(node.args[0])


def keeps_intercept(text: str) -> bool:
    """Whether the right side of a formula that parses has an intercept."""
    return _intercept(parse_operators(text).args[-1]) is not False


def within_limits(parse: Callable[Concatenate[str, P], T]) -> Callable[Concatenate[str, P], T]:
    """Guard a function that takes a formula first, so that one too large gets a quick DataError."""

    @functools.wraps(parse)
    def guarded(text: str, /, *args: P.args, **kwargs: P.kwargs) -> T:
        try:
            if isinstance(text, str):
                with contextlib.suppress(patsy.PatsyError):  # `parse` reports it in its own words
                    _factor_names(text, sys.getrecursionlimit())
            return parse(text, *args, **kwargs)
        except RecursionError as error:
            raise _too_deep() from error

    return guarded
