"""Python's side of the R package in markovnp/. It is called through reticulate, and needs no rpy2.

Every request is answered by a dict: `warnings`, and one of `error`, `value` (packed), `object` (kept in Python, with
its `kind`), `text`, `figure` and `method`.
"""

import inspect
import io
import pickle
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import pymarkovnp
from pymarkovnp import DataError
from pymarkovnp._door import collect_warnings
from r_compat._decode import decode
from r_compat._encode import encode
from r_compat._export import plain
from r_compat._packing import Packed, pack, unpack

Reply = dict[str, Any]


class _Held:
    """An object that R refers to. Wrapped, it is safe from reticulate's conversions."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _as_python_expects(value: Any) -> Any:
    """R has no scalars, writes whole numbers as doubles, and counts rows from 1."""
    if isinstance(value, pd.DataFrame) and isinstance(value.index, pd.RangeIndex):
        return value.set_axis(value.index + 1)
    if isinstance(value, dict | pd.Series):
        return {key: _as_python_expects(item) for key, item in value.items()}
    if isinstance(value, np.ndarray) and value.ndim == 1:
        return _as_python_expects(value.tolist())
    if isinstance(value, list | pd.Categorical):
        return [_as_python_expects(item) for item in value]
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value


def _r_function(callback: Callable[[Packed], Packed], arity: int) -> Callable[..., Any]:
    """A function of the user's, with a signature that shows how many arguments it needs."""

    def function(*values: Any) -> Any:
        return decode(unpack(callback(pack(encode(list(values))))), labelled=False)

    parameters = [inspect.Parameter(f"x{k}", inspect.Parameter.POSITIONAL_ONLY) for k in range(arity)]
    function.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return function


def _argument(sent: dict[str, Any]) -> Any:
    if "object" in sent:
        return sent["object"].value
    if "callback" in sent:
        return _r_function(sent["callback"], sent["arity"])
    return _as_python_expects(decode(unpack(sent["value"]), labelled=True))


def _move(name: Any) -> tuple[str, ...]:
    """A move as msm names it, "1-2", or as "well -> ill" if the labels have hyphens."""
    separator = next((sign for sign in ("→", "->") if sign in str(name)), "-")
    ends = tuple(end.strip() for end in str(name).split(separator))
    if len(ends) != 2:
        raise DataError(f'{name!r} is not a move. Write "1-2", or "a -> b" if a label has a hyphen.')
    return ends


def _moves(names: Any) -> Any:
    """Moves by name, or lists of them, as pairs."""
    if isinstance(names, str):
        return names if names == "all" else [_move(names)]
    return [_move(name) if isinstance(name, str) else _moves(name) for name in names]


def _with_moves_as_pairs(options: dict[str, Any]) -> dict[str, Any]:
    """R cannot name a list's items by pairs, and its square matrices are never lists of pairs."""
    options = dict(options)
    if isinstance(options.get("by_move"), dict):
        options["by_move"] = {_move(name): side for name, side in options["by_move"].items()}
    if isinstance(options.get("shared"), dict):
        options["shared"] = {term: _moves(names) for term, names in options["shared"].items()}
    for name in ("allowed", "misclassified"):
        value = options.get(name)
        if isinstance(value, np.ndarray) and value.shape[0] == value.shape[1]:
            options[name] = pd.DataFrame(value)
        elif isinstance(value, str) or (isinstance(value, list) and all(isinstance(item, str) for item in value)):
            options[name] = _moves(value)
    return options


def _call(function: Callable[..., Any], positional: list[Any], named: dict[str, Any]) -> Any:
    signature = inspect.signature(function)
    try:
        signature.bind(*positional, **named)
    except TypeError as error:
        known = ", ".join(signature.parameters)
        raise DataError(f"{function.__name__}(): {error}. Its arguments are {known}.") from None
    return function(*positional, **named)


def _fit(model: Any, options: dict[str, Any]) -> Any:
    """Give each option to `from_formula` or to `fit`. A stream is only set up."""
    if not hasattr(model, "from_formula"):
        return _call(model, [], options)
    for_model = list(inspect.signature(model.from_formula).parameters)
    for_fit = list(inspect.signature(model.fit).parameters)[1:]
    if unknown := [name for name in options if name not in for_model + for_fit]:
        raise DataError(
            f"There is no argument {unknown[0]}. The arguments are {', '.join(for_model + for_fit)}. "
            'For those of msm, see help("markovnp").'
        )
    made = _call(model.from_formula, [], {name: options[name] for name in for_model if name in options})
    return made.fit(**{name: options[name] for name in for_fit if name in options})


def _describe(value: Any) -> Reply:
    """What R is to get for a value."""
    axes = sys.modules.get("matplotlib.axes")
    if axes is not None and isinstance(value, axes.Axes):
        return {"figure": value.figure}
    if inspect.isroutine(value):
        return {"method": True}
    if hasattr(type(value), "as_text"):
        return {"text": pack(encode(value.as_text()))}
    if inspect.ismodule(value) or inspect.isclass(value) or type(value).__module__.startswith("pymarkovnp."):
        return {"object": _Held(value), "kind": type(value).__name__}
    return {"value": pack(encode(plain(value)))}


def _answer(work: Callable[[], Any]) -> Reply:
    with collect_warnings() as collected:
        try:
            reply = _describe(work())
        except (DataError, OSError) as error:
            reply = {"error": pack(encode(str(error)))}
    return reply | {"warnings": pack(encode(list(dict.fromkeys(map(str, collected)))))}


def _arguments(sent: list[dict[str, Any]]) -> tuple[list[Any], dict[str, Any]]:
    positional = [_argument(argument) for argument in sent if not argument["name"]]
    return positional, {argument["name"]: _argument(argument) for argument in sent if argument["name"]}


def fit(model: str, sent: list[dict[str, Any]]) -> Reply:
    """Make a model of the class so named, and fit it."""
    return _answer(lambda: _fit(getattr(pymarkovnp, model), _with_moves_as_pairs(_arguments(sent)[1])))


def package() -> Reply:
    """pymarkovnp itself."""
    return _answer(lambda: pymarkovnp)


def names(held: _Held) -> Reply:
    """An object's public attributes."""
    return _answer(lambda: _public_names(held.value))


def _public_names(value: Any) -> list[str]:
    return [name for name in dir(value) if not name.startswith("_")]


def _attribute(value: Any, name: str) -> Any:
    if name not in (known := _public_names(value)):
        raise DataError(f"{type(value).__name__} has no {name}. It has {', '.join(known)}.")
    return getattr(value, name)


def get(held: _Held, name: str) -> Reply:
    """One attribute."""
    return _answer(lambda: _attribute(held.value, name))


def call(held: _Held, name: str, sent: list[dict[str, Any]]) -> Reply:
    """Call a method."""
    return _answer(lambda: _call(_attribute(held.value, name), *_arguments(sent)))


def show(held: _Held) -> Reply:
    """What to print: one line for a fit or a model, and the summary of anything smaller, such as a test."""
    value = held.value
    is_small = hasattr(type(value), "summary") and not hasattr(type(value), "nobs")
    return _answer(value.summary if is_small else lambda: repr(value))


def freeze(held: _Held) -> bytearray | None:
    """A fit as bytes, so that it outlives ``saveRDS``; None if it holds something that does not pickle."""
    try:
        return bytearray(pickle.dumps(held.value))
    except (pickle.PicklingError, AttributeError, NotImplementedError, TypeError):
        return None


def thaw(frozen: bytearray) -> _Held:
    """The reverse of `freeze`."""
    return _Held(pickle.loads(frozen))


def pixels(figure: Any, width: float, height: float) -> dict[str, Any]:
    """Draw a figure as large as fits so many pixels, as rows of RGBA bytes, and close it."""
    import matplotlib.pyplot as plt

    inches = figure.get_size_inches()
    dpi = int(min(width / inches[0], height / inches[1])) + 1
    columns, rows = np.round(inches * dpi)
    figure.set_size_inches((columns + 0.5) / dpi, (rows + 0.5) / dpi)  # the canvas rounds down
    image = io.BytesIO()
    figure.savefig(image, format="rgba", dpi=dpi)
    plt.close(figure)
    return {"bytes": bytearray(image.getvalue()), "rows": int(rows), "columns": int(columns)}
