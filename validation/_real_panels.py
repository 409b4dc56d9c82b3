"""Real panels, for placebos and held-out scores. They are read from R, which distributes them under the GPL."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import r_compat

_DAYS_IN_A_YEAR = 365.25


@dataclass(frozen=True)
class RealPanel:
    """Visits in the columns ``id``, ``t`` and ``state``, with covariates."""

    data: pd.DataFrame
    structure: dict[str, Any]  # the arguments of from_formula that say which moves exist
    terms: str  # a right side with all of the covariates

    def with_coin(self, rng: np.random.Generator) -> pd.DataFrame:
        """The visits, with a fair 0/1 ``coin`` and a normal ``noise`` drawn for each subject."""
        subject, ids = pd.factorize(self.data["id"])
        return self.data.assign(coin=rng.integers(2, size=len(ids))[subject], noise=rng.normal(size=len(ids))[subject])


def _cav() -> RealPanel:
    data = r_compat.dataset("msm", "cav").rename(columns={"PTNUM": "id", "years": "t"})
    moves = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
    return RealPanel(data, {"allowed": moves, "exact_entry": 4}, "s(age) + s(dage) + s(cumrej) + C(sex) + C(pdiag)")


def _psor() -> RealPanel:
    data = r_compat.dataset("msm", "psor").rename(columns={"ptnum": "id", "months": "t"})
    return RealPanel(data, {"allowed": [(1, 2), (2, 3), (3, 4)]}, "hieffusn + ollwsdrt")


def _pbcseq() -> RealPanel:
    """Bilirubin in three grades, and death. The covariates are those of the first visit."""
    raw = r_compat.dataset("survival", "pbcseq")
    first = raw.groupby("id").head(1).set_index("id")
    visits = raw[["id", "day"]].assign(state=1 + np.searchsorted([1.2, 3.5], raw["bili"]))
    deaths = first[first["status"] == 2]["futime"].rename("day").reset_index().assign(state=4)
    data = pd.concat([visits, deaths], ignore_index=True)
    data = data.join(first[["age", "sex", "trt", "albumin", "protime", "edema"]], on="id")
    moves = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
    terms = "s(age) + s(albumin) + s(protime) + C(sex) + C(trt) + C(edema)"
    return RealPanel(data.assign(t=data["day"] / _DAYS_IN_A_YEAR), {"allowed": moves, "exact_entry": 4}, terms)


def _aneur() -> RealPanel:
    data = r_compat.dataset("msm", "aneur").rename(columns={"ptnum": "id"})
    data = data.assign(t=data["age"]).drop_duplicates(["id", "t"])
    return RealPanel(data, {"allowed": [(1, 2), (2, 1), (2, 3), (3, 2), (3, 4), (4, 3)]}, "s(age) + s(diam)")


_READERS: dict[str, Callable[[], RealPanel]] = {"cav": _cav, "psor": _psor, "pbcseq": _pbcseq, "aneur": _aneur}
NAMES = tuple(_READERS)


@cache
def real_panel(name: str) -> RealPanel:
    """One of NAMES."""
    return _READERS[name]()
