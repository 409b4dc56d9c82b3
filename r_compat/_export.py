"""Send results and data to R as plain lists, matrices and data frames."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

import pymarkovnp
from pymarkovnp import DataError
from pymarkovnp._door import At, model_of
from r_compat._encode import encode, has_row_names, named_matrix, tagged, text
from r_compat._report import CheckReport
from r_compat._session import evaluate

# The public attributes and argument-free methods that describe a fit, where its class has them.
_FACTS = (
    *("nobs", "states", "method", "clock", "bandwidth", "pair_bandwidth", "response_bandwidth", "degree", "llf"),
    *("edges", "regressogram", "family", "centers", "cell_table", "basis", "dimension", "support", "selection"),
    *("formula", "lags"),
)
_ADDITIVE_FACTS = (
    *("params", "bse", "cov_params", "coef_table", "rate_ratios", "misclassification"),
    *("aic", "bic", "df_model", "converged"),
)


def _matrices(results: Any, estimates: pd.DataFrame, at: At) -> dict[str, Any]:
    """A finite chain's points, and its named matrices there."""
    states = results.states
    point_columns = estimates.columns[: estimates.columns.get_loc("from_state")]
    points = estimates[point_columns].iloc[:: len(states) ** 2].reset_index(drop=True)
    contents: dict[str, Any] = {"at": points if len(point_columns) else None}
    for name in ("transition_matrix", "generator") if results.clock == "continuous" else ("transition_matrix",):
        stack = getattr(results, name)(at).to_numpy().reshape(len(points), len(states), -1)
        matrices = [named_matrix(pd.DataFrame(matrix, states, states)) for matrix in stack]
        contents[name] = matrices[0] if len(matrices) == 1 else matrices
    return contents


def _fit(results: Any, model: str, at: At) -> dict[str, Any]:
    """What a fit says, by its public methods."""
    contents: dict[str, Any] = {"model": model, "version": pymarkovnp.__version__}
    for name in _FACTS + (_ADDITIVE_FACTS if model == "AdditiveMarkov" else ()):
        try:
            value = getattr(results, name, None)
            value = value() if callable(value) else value
        except DataError:  # this fit has no such thing, as a stream has no rows and most chains no errors
            continue
        if value is not None:
            contents[name] = text(value) if name == "states" else value
    contents["estimates"] = results.conf_int(at)
    if model in ("PanelMarkov", "AdditiveMarkov"):
        contents |= _matrices(results, contents["estimates"], at)
    return contents | {"gof_test": results.gof_test(), "summary": results.summary().as_text()}


def _is_matrix(frame: pd.DataFrame) -> bool:
    """Whether a frame is a square of numbers with one set of labels on both axes."""
    unlabelled = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
    same = list(map(str, frame.index)) == list(map(str, frame.columns))
    return same and not unlabelled and len(frame) > 0 and all(dtype.kind in "iuf" for dtype in frame.dtypes)


def _with_index_kept(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its index as columns, unless that is unnamed and holds positions or row names."""
    is_named = isinstance(frame.index, pd.MultiIndex) or frame.index.name is not None
    holds_positions = frame.index.inferred_type in ("integer", "empty")
    if not is_named and (holds_positions or has_row_names(frame)):
        return frame
    return frame.reset_index(allow_duplicates=True)


def plain(value: Any, at: At = None) -> Any:
    """Replace the package's objects by dicts, and keep the labels that `encode` would drop."""
    if (model := model_of(value)) is not None:
        return plain(_fit(value, model, at))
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
        return named_matrix(value) if _is_matrix(value) else _with_index_kept(value)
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
        ``summary``; a panel fit also has its named matrices, and an additive one its coefficients.
        A DataFrame becomes a data frame, or a named matrix if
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
