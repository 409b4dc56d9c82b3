"""Send results and data to R as plain lists, matrices and data frames."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

import pymarkovnp
from pymarkovnp import DataError
from pymarkovnp._types import At
from r_compat._cross_check import MODELS, results_class
from r_compat._encode import encode, named_matrix, tagged, text
from r_compat._report import CheckReport
from r_compat._session import evaluate

# The public attributes and argument-free methods that describe a fit, where its class has them.
_FACTS = (
    *("nobs", "states", "method", "clock", "bandwidth", "pair_bandwidth", "response_bandwidth", "degree", "llf"),
    *("edges", "regressogram", "family", "centers", "cell_table", "basis", "dimension", "support", "selection"),
)


def _fit(results: Any, kind: str, at: At) -> dict[str, Any]:
    """What a fit says, by its public methods."""
    contents: dict[str, Any] = {"model": MODELS[kind][0], "version": pymarkovnp.__version__}
    for name in _FACTS:
        try:
            value = getattr(results, name, None)
        except DataError:  # a fit to a stream has no rows to compute some of these from
            continue
        if value is not None:
            contents[name] = text(value) if name == "states" else value() if callable(value) else value
    contents["estimates"] = results.conf_int(at)
    if kind == "PanelResults":
        points = contents["estimates"].iloc[:: len(results.states) ** 2, :-5].reset_index(drop=True)
        contents["at"] = points if points.shape[1] else None
        for name in ("transition_matrix", "generator")[: 1 + (results.clock == "continuous")]:
            stack = getattr(results, name)(at).to_numpy().reshape(len(points), len(results.states), -1)
            matrices = [named_matrix(pd.DataFrame(matrix, results.states, results.states)) for matrix in stack]
            contents[name] = matrices[0] if len(matrices) == 1 else matrices
    return contents | {"gof_test": results.gof_test(), "summary": results.summary().as_text()}


def _is_matrix(frame: pd.DataFrame) -> bool:
    """Whether a frame is a square of numbers with one set of labels on both axes."""
    unlabelled = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
    same = list(map(str, frame.index)) == list(map(str, frame.columns))
    return same and not unlabelled and len(frame) > 0 and all(dtype.kind in "iuf" for dtype in frame.dtypes)


def plain(value: Any, at: At = None) -> Any:
    """Replace the package's objects by dicts, and keep the labels that `encode` would drop."""
    if (kind := results_class(value)) is not None:
        return plain(_fit(value, kind, at))
    if at is not None:
        raise DataError(f"at is for the results of a fit. Leave it out for a {type(value).__name__}.")
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("pymarkovnp."):
        names = [field.name for field in dataclasses.fields(value) if not field.name.startswith("_")]
        return plain({name: getattr(value, name) for name in names})
    if isinstance(value, CheckReport):
        return plain({"ok": value.ok, "table": value.table, "versions": value.versions, "notes": value.notes})
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, pd.DataFrame):
        if _is_matrix(value):
            return named_matrix(value)
        named = isinstance(value.index, pd.MultiIndex) or value.index.name is not None
        row_names = value.index.inferred_type == "string" and value.index.is_unique
        positions = value.index.inferred_type in ("integer", "empty")
        return value.reset_index(allow_duplicates=True) if named or not (row_names or positions) else value
    if isinstance(value, pd.Series) and not isinstance(value.index, pd.RangeIndex):
        node = encode(value)
        return node and tagged(node, names=text(value.index))
    return value


def to_r(results: Any, at: At = None) -> Any:
    """Convert results or data to a plain R object.

    Parameters
    ----------
    results : results object, TestResult, CheckReport, DataFrame, array or dict
        A fit becomes a named list of its settings, its ``estimates`` with intervals, its ``gof_test`` and its
        ``summary``; a panel fit also has its named matrices. A DataFrame becomes a data frame, or a named matrix if
        its rows and columns have the same labels.
    at : dict, DataFrame or array_like, optional
        Where to evaluate a fit, as in its ``predict``.

    Returns
    -------
    rpy2.rinterface.Sexp
        For use as an argument of an R function, or as in ``rpy2.robjects.globalenv["fit"] = to_r(results)``.
    """
    return evaluate("function(value) value", {"value": plain(results, at)}, convert=False)


def save_rds(results: Any, path: str | os.PathLike[str], at: At = None) -> None:
    """Write results or data to a file that R's ``readRDS`` reads, with no package and no Python.

    Parameters
    ----------
    results : results object, TestResult, CheckReport, DataFrame, array or dict
        Converted as by `to_r`.
    path : str or path
        The file, which is replaced if it exists.
    at : dict, DataFrame or array_like, optional
        Where to evaluate a fit, as in its ``predict``.
    """
    file = Path(path).expanduser().resolve()
    if not file.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {file.parent}. Create it first.")
    evaluate("function(value, path) saveRDS(value, path)", {"value": plain(results, at), "path": file})
