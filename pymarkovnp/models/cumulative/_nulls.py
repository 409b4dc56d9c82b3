"""Read the `null` argument: a formula's right side, a function with parameters, or a given function."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_memory
from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.models.cumulative._least_squares import NullFit, fit_function, fit_linear
from pymarkovnp.terms._null import null_design
from pymarkovnp.terms._series import SeriesData

NullArgument: TypeAlias = str | float | Callable[..., Any] | None
Rows: TypeAlias = Array | slice
MAX_GUESSED = 10  # the most parameters that are counted by trial
_FINITE = 1e100  # a null's value beyond this would overflow when squared and summed
_LEVEL_STARTS = (1.0, 0.1, 10.0)  # every parameter starts at each of these in turn
# And then at first × ratio^k, for nulls that equal parameters make degenerate.
_UNEVEN_START = (0.5, -0.8)


@dataclass(frozen=True, eq=False)
class FittedNull:
    """A null model after conditional least squares."""

    words: str  # completes "The conditional mean ..."
    names: list[str]
    fit: NullFit
    values: Callable[[Rows], Array]  # the fitted function on any rows of the data
    linear: bool = True  # known to be linear in its parameters


def fit_null(null: NullArgument, start: Any, data: SeriesData, which: str, rows: Rows, target: Array) -> FittedNull:
    """Fit the null to `target`, which has a value for each of `rows`."""
    if callable(null) and not is_given(null):
        return _fit_parametric(null, start, data, rows, target)
    if start is not None:
        raise DataError("start is only for a null given as a function g(theta, x). Leave it out.")
    if is_given(null):
        fit = fit_linear(np.empty((len(target), 0)), target - given_values(null, data, rows))
        return FittedNull(given_words(null), [], fit, lambda rows: given_values(null, data, rows))
    if isinstance(null, str) and null.strip():
        design, names = null_design(null, data)
        words = f"has the form {null.split('~')[-1].strip()}"
    elif null is None:
        design, names = default_design(data, which)
        words = f"is linear in {' and '.join(data.design.numeric_names)}" if which == "mean" else "is constant"
        words += " within each stratum" if data.design.categorical_terms else ""
    else:
        raise DataError(
            f"null must be a formula's right side such as '0 + lag(x)', a function or a number, not {null!r}."
        )
    fit = fit_linear(design[rows], target)
    return FittedNull(words, names, fit, lambda rows: design[rows] @ fit.params)


def default_design(data: SeriesData, which: str) -> tuple[Array, list[str]]:
    """A line, or for the variance a constant, in each stratum."""
    names = ["Intercept", *(data.design.numeric_names if which == "mean" else [])]
    columns = np.ones((len(names), len(data.response)))
    columns[1:] = data.numeric.T[: len(names) - 1]
    if not data.design.categorical_terms:
        return columns.T, names
    strata = range(len(data.design.strata))
    check_memory(3 * columns.size * len(strata), f"A null for {len(strata)} strata", "Fit the strata one by one.")
    design = np.vstack([columns * (data.stratum == stratum) for stratum in strata]).T
    return design, [f"{name}[{data.design.stratum_name(stratum)}]" for stratum in strata for name in names]


def is_given(null: Any) -> bool:
    """Whether the null has no parameters: a number, or a function of x alone."""
    if not callable(null):
        return isinstance(null, Real) and not isinstance(null, bool)
    if isinstance(null, np.ufunc):
        return null.nin == 1
    try:
        inspect.signature(null).bind(None)
    except TypeError:
        return False
    except ValueError:  # a built-in without a signature
        pass
    return True


def _name(function: Any) -> str:
    name = getattr(function, "__name__", "")
    return f" {name}" if name.isidentifier() else ""


def given_words(null: Any) -> str:
    """A null without parameters, in words."""
    return f"equals the given function{_name(null)}" if callable(null) else f"equals {float(null):g}"


def _inputs(data: SeriesData, rows: Rows) -> Array:
    """The terms as the user's function gets them: a vector, or two columns. It cannot write to them."""
    x = data.numeric[rows]
    x = x[:, 0] if x.shape[1] == 1 else x.view()
    x.flags.writeable = False
    return x


def _call(function: Callable[..., Any], x: Array, *theta: Array) -> Array:
    try:
        with np.errstate(all="ignore"):
            return np.broadcast_to(np.asarray(function(*theta, x), dtype=float), len(x))
    except Exception as error:
        raise DataError(
            f"The null function failed ({type(error).__name__}: {error}). It gets x as an array of shape {x.shape} "
            "and must return one number for each row" + ("; check too that start is right." if theta else ".")
        ) from error


def given_values(null: Any, data: SeriesData, rows: Rows) -> Array:
    """A null without parameters, on some rows of the data."""
    x = _inputs(data, rows)
    values = _call(null, x) if callable(null) else np.full(len(x), float(null))
    if not (finite := np.abs(values) < _FINITE).all():
        raise DataError(f"The null is {values[finite.argmin()]} at x = {x[finite.argmin()]}. Give a finite one.")
    return values


def _guessed_starts(size: int) -> list[Array]:
    first, ratio = _UNEVEN_START
    uneven = first * ratio ** np.arange(1, size + 1)
    return [*(np.full(size, value) for value in _LEVEL_STARTS), uneven]


def _read_start(start: Any) -> tuple[Array, list[str]]:
    """The values given, and their names if they have any."""
    named = dict(start) if isinstance(start, Mapping | pd.Series) else {}
    try:
        theta = np.array(list(named.values()) if named else start, dtype=float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise DataError(f"start={start!r} must be a list or a dict of numbers.") from error
    if theta.ndim != 1 or not theta.size or not np.isfinite(theta).all():
        raise DataError(f"start={start!r} must hold one finite number for each parameter.")
    return theta, [str(key) for key in named]


def _starts(function: Callable[..., Any], start: Any, x: Array) -> tuple[list[Array], list[str]]:
    """Starting values and the parameters' names. Left out, there are as few as the function accepts."""
    names: list[str] = []
    if start is None:
        starts = _guessed_starts(_count_parameters(function, x))
    else:
        given, names = _read_start(start)
        starts = [given]
    usable = [theta for theta in starts if (np.abs(_call(function, x, theta)) < _FINITE).all()]
    if not usable:
        raise DataError(f"The null function is not finite at theta = {starts[0].tolist()}. Give another start.")
    return usable, names or [f"theta[{k}]" for k in range(len(starts[0]))]


def _count_parameters(function: Callable[..., Any], x: Array) -> int:
    failures = []
    for size in range(1, MAX_GUESSED + 1):
        try:
            _call(function, x, np.ones(size))
        except DataError as error:
            failures.append(error)
        else:
            return size
    raise failures[-1]


def _fit_parametric(function: Callable[..., Any], start: Any, data: SeriesData, rows: Rows, y: Array) -> FittedNull:
    x = _inputs(data, rows)
    starts, names = _starts(function, start, x)
    try:
        fit = fit_function(lambda theta: _call(function, x, theta), y, starts)
    except DataError:
        raise
    except (ValueError, np.linalg.LinAlgError) as error:
        raise DataError(f"The null function could not be fitted ({error}). Give another start.") from error
    words = f"has the form of the function{_name(function) or ' g'}(theta, x)"
    return FittedNull(words, names, fit, lambda rows: _call(function, _inputs(data, rows), fit.params), linear=False)
