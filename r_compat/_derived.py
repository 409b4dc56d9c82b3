"""Give R a chain's generator or one-step matrix, and compare what it makes of that."""

from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp import DataError
from pymarkovnp._door import Array
from r_compat._report import OWN, Ledger, describe, moves, places
from r_compat._session import call, script

_MOST_STATES = 30  # the public methods compute intervals too, which are slow beyond this
_POWER_TOLERANCE = 1e-9
_SOLVED_TOLERANCE = 1e-8  # for a logarithm or an eigenvector
_PASSAGE_TOLERANCE = 1e-7
_ERROR_PER_STAY = 1e-14  # a passage of many stays comes from an ill-conditioned system


def horizon_for(gap: float, continuous: bool) -> float:
    """A horizon like a typical gap, at which P is not the estimate itself."""
    return float(gap if continuous else max(round(gap), 2))


def _asked(results: Any, method: str, at: pd.DataFrame) -> pd.DataFrame | None:
    try:
        return getattr(results, method)(at)
    except DataError:  # the chain has no such quantity
        return None


def _finite_entries(frame: pd.DataFrame, states: list[Any]) -> tuple[Array, Array]:
    """The flat positions and the values of a tidy frame's finite estimates off the diagonal."""
    origin = pd.Index(states).get_indexer(frame["from_state"])
    destination = pd.Index(states).get_indexer(frame["to_state"])
    estimate = frame["estimate"].to_numpy()
    kept = np.isfinite(estimate) & (origin != destination)
    return (origin * len(states) + destination)[kept], estimate[kept]


def check_derived(ledger: Ledger, results: Any, at: pd.DataFrame, ours: Array, gap: float, regularization: str) -> None:
    """Compare P(t), the stationary law, absorption and passage times at one point."""
    states = results.states
    if len(states) > _MOST_STATES:
        ledger.skip("P(t) and other derived quantities", f"There are over {_MOST_STATES} states.")
        return
    continuous = results.clock == "continuous"
    horizon = horizon_for(gap, continuous)
    found = call(
        script("matrices", "derived"), estimate=ours, continuous=continuous, horizon=horizon, method=regularization
    )
    ledger.note("Powers, logarithms, stationary laws, absorption and passage times start in R from our estimate.")
    cells = places(describe(at), moves(states))
    source = "msm::MatrixExp" if continuous else "expm::%^%"
    later = results.transition_matrix(at, horizon)
    ledger.compare(f"P({horizon:.4g})", cells, later, found["later"], _POWER_TOLERANCE, source)
    if not continuous:
        ledger.compare("generator", cells, results.generator(at), found["generator"], _SOLVED_TOLERANCE, OWN)
    if (law := _asked(results, "stationary_distribution", at)) is not None:
        where = places(describe(at), states)
        ledger.compare("stationary law", where, law["estimate"], found["stationary"], _SOLVED_TOLERANCE, "markovchain")
    if (frame := _asked(results, "absorption_probabilities", at)) is not None:
        entries, chances = _finite_entries(frame, states)
        where = [cells[k] for k in entries]
        theirs = found["absorption"].flat[entries]
        ledger.compare("absorption", where, chances, theirs, _PASSAGE_TOLERANCE, "markovchain")
    if (frame := _asked(results, "first_passage_times", at)) is not None:
        entries, times = _finite_entries(frame, states)
        where = [cells[k] for k in entries]
        stays = times.max(initial=0) * np.abs(ours).max()
        tolerance = (_PASSAGE_TOLERANCE + _ERROR_PER_STAY * stays) * times
        ledger.compare("mean passage time", where, times, found["passage"].flat[entries], tolerance, "msm::efpt.msm")
    ledger.skip("sojourn times, infinite passage times, prevalence, contrasts", "They are not recomputed.")
