"""Read R's data sets and files."""

import os
from pathlib import Path
from typing import Any

from pymarkovnp import DataError
from r_compat._decode import decode
from r_compat._session import evaluate, require

_DATASET = """function(package, name) {
  items <- utils::data(package = package)$results[, "Item"]
  objects <- sub(" .*", "", items)
  if (!name %in% objects) return(list(known = as.list(objects)))
  file <- sub(".*[(](.*)[)]", "\\\\1", items[match(name, objects)])
  found <- new.env()
  utils::data(list = file, package = package, envir = found)
  list(value = found[[name]])
}"""
_READ_RDS = """function(path) tryCatch(list(value = readRDS(path)), error = function(condition) {
  list(failure = conditionMessage(condition))
})"""


def dataset(package: str, name: str) -> Any:
    """Load a data set from an installed R package.

    Parameters
    ----------
    package, name : str
        Such as ``"msm"`` and ``"cav"``.

    Returns
    -------
    object
        Usually a DataFrame. See `read_rds` for how R's types arrive.
    """
    if not isinstance(package, str) or not isinstance(name, str):
        raise DataError(f"package={package!r} and name={name!r} must be text, such as 'msm' and 'cav'.")
    require(package)
    found = decode(evaluate(_DATASET, {"package": package, "name": name}), labelled=True)
    if "known" in found:
        raise DataError(
            f"The R package {package} has no data set {name!r}. It has: {', '.join(found['known']) or 'none'}."
        )
    return found["value"]


def read_rds(path: str | os.PathLike[str]) -> Any:
    """Read a file written by R's ``saveRDS``.

    Parameters
    ----------
    path : str or path
        The file. Reading it can run R code, so it must not come from a stranger.

    Returns
    -------
    object
        A data frame or a matrix with names as a DataFrame, a named list or S4 object as a dict, a named vector as
        a Series, and other vectors as arrays or scalars. Factors become categoricals with the same levels in the
        same order, dates and times become datetimes, and NA stays missing in every type. In haven's labelled
        columns, user-defined missing codes become missing, and if every other value has a label the column becomes a
        categorical of the labels, in the order of their codes.
    """
    file = Path(path).expanduser().resolve()
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {file}.")
    found = decode(evaluate(_READ_RDS, {"path": file}), labelled=True)
    if "failure" in found:
        raise DataError(
            f"{file} cannot be read as an .rds file (R says: {found['failure']}). "
            "For an .RData file, load() it in R and saveRDS() one object."
        )
    return found["value"]
