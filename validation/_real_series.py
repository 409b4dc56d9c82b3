"""Real series for held-out scores. All but the river are read from R, which distributes them under the GPL."""

import numpy as np

import r_compat
from pymarkovnp._types import Array
from validation._distribution_wildcat import read_flows

PACKAGES = {
    "sunspot.year": "datasets",
    "sunspot.month": "datasets",
    "Nile": "datasets",
    "treering": "datasets",
    "nottem": "datasets",
    "SP500": "MASS",
    "co2": "datasets",
}


def from_r(package: str, name: str) -> Array | None:
    """A series, or the first column of several; None, with a remark, if R lacks it."""
    try:
        values = np.asarray(r_compat.dataset(package, name), dtype=float)
    except r_compat.RError as error:
        print(f"{package}::{name} is skipped: {error}\n")
        return None
    return values.reshape(len(values), -1)[:, 0]


def scored_series() -> dict[str, Array]:
    """Those of the eight test series that can be read here."""
    found = {name: from_r(package, name) for name, package in PACKAGES.items()}
    flows = read_flows()
    found["log Wildcat flows"] = None if flows is None else np.log(flows["flow"].to_numpy())
    return {name: series for name, series in found.items() if series is not None}
