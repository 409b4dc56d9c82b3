"""Check a `PanelMarkov` fit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp import DataError
from pymarkovnp._progress import progress
from pymarkovnp._types import Array, At
from pymarkovnp.terms._covariates import Points
from r_compat._check_root import check_root
from r_compat._errors import RError
from r_compat._likelihood import SEARCHED, Problem, compare_maximum
from r_compat._report import OWN, UNCHECKED, Ledger, describe, moves, places
from r_compat._session import call, script

_MOST_STATES = 30  # for the derived quantities, whose intervals the public methods compute too
_MOST_MOVES = 20  # for msm's optimiser
_ONE_STEP = """function(pairs, size) {
  states <- as.character(seq_len(size))
  visits <- cbind(states[pairs$origin], states[pairs$destination])
  counts <- markovchain::createSequenceMatrix(visits, toRowProbs = TRUE, possibleStates = states)[states, states]
  counts / rowSums(counts)
}"""


@dataclass(frozen=True)
class _Panel:
    """All that is read from the private attributes of the results."""

    points: Points
    problems: list[Problem | None]  # by point
    strata: int  # how many hold transitions
    regularization: str
    mean_weight: float
    stream: bool

    @classmethod
    def read(cls, results: Any, at: At) -> "_Panel":
        surface, source = results._surface, results._source
        stream, design = not source.has_rows, surface.setting.design
        if at is None and stream:
            at = source.reference_points()
        elif at is None:  # the quartiles of the first numeric column, in each stratum
            at = design.default_at(1)
            for variable, quantiles in list(design.quantiles.items())[:1]:
                quartiles = quantiles.iloc[[len(quantiles) * k // 4 for k in (1, 2, 3)]].drop_duplicates()
                if variable.name in design.continua:
                    at = at.drop(columns=variable.name).merge(quartiles.to_frame(variable.name), how="cross")[
                        at.columns
                    ]
        points, smoothers = surface.points(at), [*surface.smoothers, None]  # stratum -1 has no data
        if stream:
            problems = [
                smoothers[stratum] and Problem.counted(surface.setting.chain, *smoothers[stratum].counts(point[None]))
                for stratum, point in zip(points.stratum, points.numeric, strict=True)
            ]
            points = replace(points, numeric=points.numeric[:, :0])
        else:
            by_stratum = {k: smoothers[k] and Problem.read(smoothers[k]) for k in set(points.stratum.tolist())}
            problems = [by_stratum[stratum] for stratum in points.stratum.tolist()]
        strata, weight = sum(one is not None for one in smoothers), source.mean_weight
        return cls(points, problems, strata, surface.options.regularization, weight, stream)


def check_panel(ledger: Ledger, results: Any, at: At) -> None:
    """Refit at each point, and compare what follows from the estimate there."""
    panel = _Panel.read(results, at)
    ledger.require("expm", "msm", "markovchain", *["ctmcd"] * (results.method == "root"))
    likelihoods: dict[str, dict[int, float]] = {}
    labels = describe(panel.points.frame)
    for k in progress(range(len(labels)), "Checking against R"):
        stratum, here, point = int(panel.points.stratum[k]), panel.points.frame.iloc[[k]], panel.points.numeric[k]
        problem = panel.problems[k]
        if problem is None or problem.pairs.empty:
            ledger.skip(f"the estimate at {labels[k]}", "There are no transitions there.")
            continue
        ours = (results.generator if problem.continuous else results.transition_matrix)(here).to_numpy()
        gap = problem.pairs["gap"].median()
        horizon = float(gap if problem.continuous else max(round(gap), 2))
        if results.method == "root":
            check_root(ledger, results, problem, here, point, labels[k], panel.regularization)
        elif np.isnan(ours).all():
            ledger.skip(f"the estimate at {labels[k]}", "The fit has no estimate there.")
        else:
            for source, llf in _check_likelihood(ledger, results, problem, here, point, ours, horizon).items():
                likelihoods.setdefault(source, {})[stratum] = llf
        if not np.isnan(ours).any():
            _check_derived(ledger, results, here, ours, horizon, panel.regularization)
    _check_llf(ledger, results, panel, likelihoods)
    if panel.stream:
        ledger.skip("the stream's sums", "A stream keeps no rows, so R starts from its kernel-weighted counts.")
    if results.bandwidth:
        ledger.skip("the choice of bandwidth and degree", "R is given them.")
    ledger.skip("intervals, bands and tests", "No R package has these forms. They are validated by simulation.")


def _check_llf(ledger: Ledger, results: Any, panel: _Panel, likelihoods: dict[str, dict[int, float]]) -> None:
    totals = {source: sum(parts.values()) for source, parts in likelihoods.items() if len(parts) == panel.strata}
    try:
        llf = results.llf if totals and not np.isfinite(list(results.bandwidth.values())).any() else None
    except DataError:  # a stream that left out some strata
        llf = None
    if llf is None:
        ledger.skip("llf", "It is checked for likelihood fits without a kernel, at points in every stratum.")
        return
    for source, total in totals.items():
        ledger.compare("−2 log L", "", -2 * llf, -2 * total * panel.mean_weight, 1e-3 * panel.mean_weight, source)
    ledger.note("R evaluates the log-likelihood at our estimates.")


def _check_likelihood(
    ledger: Ledger, results: Any, problem: Problem, at: pd.DataFrame, point: Array, ours: Array, horizon: float
) -> dict[str, float]:
    """Compare the estimate at one point. Return the stratum's log-likelihood by each source that gives it."""
    where, pairs = places(describe(at), moves(results.states)), problem.pairs
    plain = not problem.smooth and (pairs["weight"] == 1).all()
    sloped = problem.degree == 1 and len(point) > 0
    found, before = {}, len(ledger.rows)
    if plain and problem.continuous and not np.isnan(ours).any():
        try:
            found["msm::msm"] = _check_msm(ledger, results, problem, at, point, ours, horizon)
        except RError as error:
            ledger.skip("the fit by msm", str(error))
    if plain and not problem.continuous and not sloped and (pairs["gap"] == 1).all():
        counted = call(_ONE_STEP, pairs=pairs, size=len(ours))
        left = problem.allowed.any(axis=1)
        cells = [label for label, kept in zip(where, left.repeat(len(ours)), strict=True) if kept]
        ledger.compare("one-step matrix", cells, ours[left], counted[left], 1e-10, "markovchain")
    # Where msm or markovchain has made the estimate again, the check stands without our own script.
    essential = all(row["verdict"] == UNCHECKED for row in ledger.rows[before:])
    quantity = "generator" if problem.continuous else "one-step matrix"
    llf = compare_maximum(ledger, quantity, where, problem, point, ours, essential)
    return found | {OWN: llf}


def _check_msm(
    ledger: Ledger, results: Any, problem: Problem, at: pd.DataFrame, point: Array, ours: Array, horizon: float
) -> float:
    """Compare with msm's maximum, where that is quick. Return its log-likelihood at our estimates."""
    terms = len(point) * problem.degree
    search = terms == 0 and np.count_nonzero(ours > 0) <= _MOST_MOVES
    found = call(
        script("msm"),
        pairs=problem.pairs,
        offsets=(problem.x - point)[:, :terms],
        ours=ours,
        slopes=_log_slopes(results, at, ours)[:terms] if terms else [],
        exact=problem.exact,
        horizon=horizon,
        search=search,
    )
    if not search:
        ledger.note(
            "msm is slow with covariates or many moves, so it only evaluates its likelihood; our own script maximises."
        )
        return -found["deviance"] / 2
    if "failure" in found:
        ledger.skip("msm's own maximum", f"R says: {found['failure']}")
        return -found["deviance"] / 2
    where, scale = places(describe(at), moves(results.states)), problem.scale(found["generator"])
    short = found["least"] > found["deviance"] - 2e-7 and np.abs(ours.sum(axis=1, keepdims=True) / scale).max() < 1e-9
    excuse = None
    if short and (np.abs(ours - found["generator"]) > SEARCHED * scale).any():
        excuse = UNCHECKED, "msm's optimiser stopped elsewhere, at a likelihood no higher than at our estimate."
    ledger.compare("generator", where, ours, found["generator"], SEARCHED * scale, "msm::msm", excuse)
    later = results.transition_matrix(at, horizon)
    ledger.compare(f"P({horizon:.4g})", where, later, found["matrix"], 2 * SEARCHED, "msm::msm", excuse)
    return -found["deviance"] / 2


def _log_slopes(results: Any, at: pd.DataFrame, ours: Array) -> list[Array]:
    """For each numeric term of a log-linear fit, the matrix of its effects on the log rates in the stratum of `at`."""
    surface = results._surface
    design, ratios, position = surface.setting.design, results.rate_ratios(), pd.Index(results.states).get_indexer
    for levels, code in zip(design.levels, design.strata[surface.points(at).stratum[0]], strict=True):
        ratios = ratios[ratios[levels.name] == levels.labels[code]]
    slopes = []
    for term in results.bandwidth:
        rows, slope = ratios[ratios["term"] == term], np.zeros_like(ours)
        slope[position(rows["from_state"]), position(rows["to_state"])] = np.log(rows["estimate"].fillna(1))
        slopes.append(slope)
    return slopes


def _check_derived(
    ledger: Ledger, results: Any, at: pd.DataFrame, ours: Array, horizon: float, regularization: str
) -> None:
    """Give R our generator or one-step matrix, and compare what it makes of that."""
    continuous, states, where = results.clock == "continuous", results.states, describe(at)
    if len(states) > _MOST_STATES:
        ledger.skip("P(t) and other derived quantities", f"There are over {_MOST_STATES} states.")
        return
    source, cells = script("matrices", "derived"), places(where, moves(states))
    found = call(source, estimate=ours, continuous=continuous, horizon=horizon, method=regularization)
    ledger.note("Powers, logarithms, stationary laws, absorption and passage times start in R from our estimate.")
    later = results.transition_matrix(at, horizon)
    ledger.compare(
        f"P({horizon:.4g})", cells, later, found["later"], 1e-9, "msm::MatrixExp" if continuous else "expm::%^%"
    )
    if not continuous:
        ledger.compare("generator", cells, results.generator(at), found["generator"], 1e-8, OWN)

    def ask(method: str) -> pd.DataFrame | None:
        try:
            return getattr(results, method)(at)
        except DataError:  # the chain has no such quantity
            return None

    if (law := ask("stationary_distribution")) is not None:
        ledger.compare(
            "stationary law", places(where, states), law["estimate"], found["stationary"], 1e-8, "markovchain"
        )
    for quantity, frame, theirs, source in (
        ("absorption", ask("absorption_probabilities"), found["absorption"], "markovchain"),
        ("mean passage time", ask("first_passage_times"), found["passage"], "msm::efpt.msm"),
    ):
        if frame is not None:
            origin, destination = (pd.Index(states).get_indexer(frame[name]) for name in ("from_state", "to_state"))
            kept = np.isfinite(frame["estimate"].to_numpy()) & (origin != destination)
            entries, estimate = (origin * len(states) + destination)[kept], frame["estimate"].to_numpy()[kept]
            # A time of many stays comes from an ill-conditioned system.
            stays = estimate.max(initial=0) * np.abs(ours).max()
            tolerance = 1e-7 if quantity == "absorption" else (1e-7 + 1e-14 * stays) * estimate
            ledger.compare(quantity, [cells[k] for k in entries], estimate, theirs.flat[entries], tolerance, source)
    ledger.skip("sojourn times, infinite passage times, prevalence, contrasts", "They are not recomputed.")
