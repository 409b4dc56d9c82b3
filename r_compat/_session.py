"""Start R on first use and call functions in it. This is the only module that imports rpy2.

It uses rpy2's low-level interface with conversions of its own, so no rpy2 converter is read or changed.
"""

import contextlib
import functools
import importlib.metadata
import importlib.resources
import importlib.util
import os
import shutil
import signal
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pymarkovnp import MarkovWarning
from pymarkovnp._door import collect_warnings, warn
from r_compat._decode import decode
from r_compat._encode import encode
from r_compat._errors import RError
from r_compat._node import Node
from r_compat._versions import remedy

_STARTING = threading.Lock()
# rpy2 exports R's search path, with which a child process, such as a Dask worker, can load the wrong libpython.
_LIBRARY_PATHS = ("LD_LIBRARY_PATH", "DYLD_FALLBACK_LIBRARY_PATH")
_INSTALL_R = "Install R from https://www.r-project.org (on Debian or Ubuntu: apt-get install r-base-core r-base-dev)"
_VERSIONS = """function(packages) lapply(c("base", unlist(packages)), function(name) {
  if (nzchar(name) && nzchar(system.file(package = name))) utils::packageDescription(name)$Version
})"""


def script(*names: str) -> str:
    """The text of R scripts shipped with the package. The last one ends with the function to call."""
    folder = importlib.resources.files("r_compat")
    return "\n".join((folder / f"{name}.R").read_text(encoding="utf-8") for name in names)


def _absent() -> str | None:
    """What is not installed, found without importing anything."""
    home = os.environ.get("R_HOME")
    if home and not (Path(home) / "library" / "base").is_dir():
        return f"R_HOME is {home!r}, which holds no R. Unset it, or set it to what `R RHOME` prints."
    has_rpy2 = importlib.util.find_spec("rpy2") is not None
    if not home and not shutil.which("R") and os.name != "nt":  # on Windows, rpy2 asks the registry
        then = "" if has_rpy2 else " Then run: python -m r_compat --install-rpy2"
        return f"R was not found. {_INSTALL_R}, and put it on the PATH or set R_HOME.{then}"
    return None if has_rpy2 else f"rpy2 is not installed. {remedy()}"


@contextlib.contextmanager
def _process_kept_as_it_is() -> Iterator[None]:
    """Undo what starting R does to the library search path and to Ctrl-C."""
    handler = signal.getsignal(signal.SIGINT)
    libraries = {name: os.environ.get(name) for name in _LIBRARY_PATHS}
    try:
        yield
    finally:
        for name, value in libraries.items():
            os.environ[name] = value or ""  # set first, so that what R set outside Python's view is removed too
            if value is None:
                del os.environ[name]
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)


@functools.cache
def _start() -> Any:
    """R's side of `call`, or the reason why R does not start."""
    if problem := _absent():
        return problem
    try:
        # rpy2 remarks on threads and on environment variables.
        with _process_kept_as_it_is(), collect_warnings(mute_libraries=True):
            from rpy2 import rinterface
            from rpy2.rinterface_lib import embedded, openrlib

            with openrlib.rlock:
                if not embedded.isinitialized():
                    rinterface.initr()
                base = rinterface.baseenv
                code = rinterface.parse(script("markovnp/R/nodes", "session"))
                return base["eval"](code, base["new.env"](parent=base))
    except Exception as error:
        return f"rpy2 is installed but does not load with this R ({type(error).__name__}: {error}). {remedy()}"


def problem() -> str | None:
    """Why R cannot be used, with the remedy; None if it can."""
    with _STARTING:
        started = _start()
    return started if isinstance(started, str) else None


def missing_packages(*names: str) -> str:
    """The message for R packages that are not installed."""
    quoted = ", ".join(f'"{name}"' for name in names)
    if len(names) == 1:
        return f"The R package {names[0]} is not installed. In R, run: install.packages({quoted})"
    return f"The R packages {', '.join(names)} are not installed. In R, run: install.packages(c({quoted}))"


def available(*packages: str) -> bool:
    """Tell whether R can be used. This starts R, and never raises for want of it.

    Parameters
    ----------
    *packages : str
        R packages that must be installed too.

    Returns
    -------
    bool
        If False, ``python -m r_compat`` prints the reason and the remedy.
    """
    return problem() is None and all(versions(*packages).values())


def versions(*packages: str) -> dict[str, str | None]:
    """The versions of R, rpy2 and some R packages; None for a package that is not installed."""
    of_r, *of_packages = call(_VERSIONS, packages=packages)
    return {"R": of_r, "rpy2": importlib.metadata.version("rpy2"), **dict(zip(packages, of_packages, strict=True))}


def require(*packages: str) -> dict[str, str]:
    """The same versions, or one error that names every missing package."""
    found = versions(*packages)
    if missing := [name for name, version in found.items() if version is None]:
        raise RError(missing_packages(*missing))
    return {name: str(version) for name, version in found.items()}


def call(source: str, /, **arguments: Any) -> Any:
    """Evaluate `source`, the text of an R function, on arguments passed by name and as data.

    Dicts go as named lists, DataFrames as data frames, arrays as vectors, matrices or arrays. A named list comes
    back as a dict, a data frame as a DataFrame, a vector of length one as a scalar, and other vectors and matrices
    as arrays without their names. R's warnings become `MarkovWarning`, and its errors `RError`.
    """
    return decode(evaluate(source, arguments), labelled=False)


def evaluate(source: str, arguments: dict[str, Any], convert: bool = True) -> Any:
    """The function's value as a `Node` or, without `convert`, as an rpy2 object."""
    if reason := problem():
        raise RError(reason)
    from rpy2.rinterface_lib import openrlib

    node = encode(arguments)
    with openrlib.rlock:  # R has one thread; every R object made here is also released under the lock
        value, error, said = _exchange(source, node, convert)
    if error:
        kind, detail = error
        raise RError(missing_packages(detail) if kind == "package" else " ".join([f"R says: {detail}", *said]))
    for message in said:
        warn(f"R warns: {message}", MarkovWarning)
    return value


def _exchange(source: str, arguments: Node | None, convert: bool) -> tuple[Any, list[str], list[str]]:
    from rpy2 import rinterface

    callbacks: list[Any] = []  # R holds no reference that keeps a Python function alive
    value, error, said = _start()(rinterface.StrSexpVector([source]), _send(arguments, callbacks), convert)
    return _receive(value) if convert else value, list(error), list(said)


def _send(node: Node | None, callbacks: list[Any]) -> Any:
    from rpy2 import rinterface

    if node is None:
        return rinterface.NULL
    values = node.values
    vector: Any
    if callable(values):
        vector = rinterface.rternalize(lambda x: rinterface.FloatSexpVector(values(np.array(list(x))).tolist()))
        callbacks.append(vector)
    elif isinstance(values, list):
        vector = rinterface.ListSexpVector([_send(item, callbacks) for item in values])
    elif values.dtype.kind in "if" and len(values):
        numeric = rinterface.IntSexpVector if values.dtype.kind == "i" else rinterface.FloatSexpVector
        vector = numeric.from_memoryview(np.ascontiguousarray(values).data)
    else:
        kind = {"b": "Bool", "i": "Int", "f": "Float", "c": "Complex", "O": "Str"}[values.dtype.kind]
        vector = getattr(rinterface, f"{kind}SexpVector")(values.tolist())
    return rinterface.ListSexpVector(
        [
            vector,
            rinterface.IntSexpVector((node.missing + 1).tolist()),
            rinterface.StrSexpVector(list(node.attributes)),
            rinterface.ListSexpVector([_send(item, callbacks) for item in node.attributes.values()]),
        ]
    )


def _receive(wire: Any) -> Node | None:
    from rpy2.rinterface import RTYPES

    if wire.typeof == RTYPES.NILSXP:
        return None
    vector, missing, keys, attributes = wire
    values: Any
    if vector.typeof == RTYPES.VECSXP:
        values = [_receive(item) for item in vector]
    elif vector.typeof == RTYPES.STRSXP:
        values = np.array(list(vector), dtype=object)
    elif vector.typeof == RTYPES.CPLXSXP:
        values = np.array(list(vector), dtype=complex)
    else:
        dtype = {RTYPES.REALSXP: np.float64, RTYPES.RAWSXP: np.uint8}.get(vector.typeof, np.int32)
        values = np.array(vector.memoryview() if len(vector) else [], dtype=dtype)
        values = values == 1 if vector.typeof == RTYPES.LGLSXP else values
    positions = np.array(missing.memoryview() if len(missing) else [], dtype=int) - 1
    return Node(values, positions, {key: _receive(item) for key, item in zip(keys, attributes, strict=True)})
