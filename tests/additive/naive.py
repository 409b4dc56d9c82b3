"""Slow, direct versions of the model, and data drawn without the package."""

import itertools
import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.linalg
from scipy.integrate import solve_ivp

import pymarkovnp as mnp

FROZEN = Path(__file__).parent / "frozen"
ILLNESS = [(1, 2), (1, 3), (2, 1), (2, 3)]  # with recovery; 3 is death


@cache
def frozen_outputs(name="outputs"):
    return json.loads((FROZEN / f"{name}.json").read_text())


def model(formula, data, **options):
    return mnp.AdditiveMarkov.from_formula(formula, data, subject="subject", time="time", **options)


def classical(formula, data, **options):
    """Plain maximum likelihood."""
    return model(formula, data, **options).fit(shrink=False, cov_type="model")


def limits(frame):
    return frame[["estimate", "lower", "upper"]].to_numpy()


def one_step(covariates, ends, gap=1):
    """Subjects that start in state 0, and are seen once more."""
    before = covariates.assign(subject=np.arange(len(covariates)), time=0, state=0)
    return pd.concat([before, before.assign(time=gap, state=ends)], ignore_index=True)


def law(log_rates, size, continuous=True):
    """The generator or one-step matrix, from the log rate or log odds of each move. States count from 1."""
    matrix = np.zeros((size, size))
    for (source, target), value in log_rates.items():
        matrix[source - 1, target - 1] = np.exp(value)
    if continuous:
        return matrix - np.diag(matrix.sum(axis=1))
    matrix += np.eye(size)
    return matrix / matrix.sum(axis=1, keepdims=True)


def linear_law(params, columns, moves=ILLNESS, continuous=True):
    """The same, from coefficients named as in `params`, and the value of each column."""
    columns = {"Intercept": 1, **columns}
    log_rates = {(a, b): sum(params[f"{name}: {a}→{b}"] * x for name, x in columns.items()) for a, b in moves}
    return law(log_rates, np.max(moves), continuous)


def kolmogorov(generator_at, horizon, discount=0.0):
    """The discounted P(0, horizon) and time in each state, by an ODE solver."""
    size = len(generator_at(0))

    def slope(time, flat):
        ahead = flat[: size**2].reshape(size, size)
        return np.append(ahead @ generator_at(time) - discount * ahead, ahead)

    start = np.append(np.eye(size), np.zeros(size**2))
    return solve_ivp(slope, (0, horizon), start, "LSODA", rtol=1e-8, atol=1e-11).y[:, -1].reshape(2, size, size)


def draw_panel(rates, covariates, visits, rng, dated=(), bound=3.0):
    """Paths from state 1, drawn by thinning, and seen at the (subjects, visits) times.

    `rates(covariates, time)` gives each move's rate, and no state's add up to more than `bound`. An entry into a
    `dated` state gets a row of its own. A path ends in a state that has no moves.
    """
    count = len(covariates)
    moves = list(rates(covariates, np.zeros(count)))
    source, target = np.transpose(moves)
    state = np.ones(count, dtype=int)
    now = np.zeros(count)
    rows = [(np.arange(count), now, state)]
    for appointment in np.broadcast_to(visits, (count, np.shape(visits)[-1])).T[1:]:
        is_due = np.isin(state, source)
        while (now < appointment).any():
            now = np.minimum(now + rng.exponential(1 / bound, count), appointment)
            by_move = np.column_stack([np.broadcast_to(rate, count) for rate in rates(covariates, now).values()])
            ladder = np.cumsum(by_move * (source == state[:, None]), axis=1)
            assert ladder.max() <= bound
            move = np.sum(ladder < rng.uniform(0, bound, (count, 1)), axis=1)
            jumps = (now < appointment) & (move < len(moves))
            state = np.where(jumps, target[move % len(moves)], state)
            noted = jumps & np.isin(state, dated)
            rows.append((np.flatnonzero(noted), now[noted], state[noted]))
            is_due &= ~noted | np.isin(state, source)
        rows.append((np.flatnonzero(is_due), now[is_due], state[is_due]))
    subject, time, state = map(np.concatenate, zip(*rows, strict=True))
    frame = pd.DataFrame({"subject": subject, "time": time, "state": state}).join(covariates, on="subject")
    return frame.sort_values(["subject", "time"], ignore_index=True)


def study(count, seed, dated=(3,)):
    """Illness and death at irregular visits. `x` raises 1→2, `treated` lowers both deaths, and `site` is idle."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame(
        {
            "x": rng.normal(size=count).clip(-3, 3),
            "treated": rng.integers(2, size=count),
            "site": rng.choice(list("abc"), count),
        }
    )

    def rates(who, time):
        spared = np.exp(-0.6 * who["treated"])
        return {(1, 2): 0.3 * np.exp(0.6 * who["x"]), (1, 3): 0.1 * spared, (2, 1): 0.3, (2, 3): 0.3 * spared}

    visits = np.arange(6) + np.pad(rng.uniform(-0.3, 0.3, (count, 5)), ((0, 0), (1, 0)))
    return draw_panel(rates, people, visits, rng, dated)


def ageing(count, seed, step=1.0):
    """Illness and death at Gompertz rates, followed for ten years from ages of 55 to 80."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"entry": rng.uniform(55, 80, count), "treated": rng.integers(2, size=count)})

    def rates(who, time):
        rise = np.exp(0.07 * (who["entry"] + time - 70))
        return {(1, 2): 0.1 * rise / (1 + who["treated"]), (1, 3): 0.03 * rise, (2, 1): 0.15, (2, 3): 0.12 * rise}

    rows = draw_panel(rates, people, np.arange(0, 10.1, step), rng, dated=[3], bound=0.8)
    return rows.assign(age=rows["entry"] + rows["time"])


def misread(data, confusion, rng):
    """The rows with states drawn from a (true, seen) matrix of chances."""
    ladder = np.cumsum(confusion, axis=1)[data["state"] - 1]
    return data.assign(truth=data["state"], state=1 + np.sum(ladder < rng.random((len(data), 1)), axis=1))


def passage(law_at, cuts, before, row, continuous, dead):
    """The chance, or density, of each true state at a row from each at the row before. Rates change at `cuts`."""
    size = len(law_at(before.time))
    is_entry = row.state == dead + 1
    is_dated = row.dated or is_entry
    if continuous:
        edges = [before.time, *(cut for cut in cuts if before.time < cut < row.time), row.time]
        laws = [law_at((start + end) / 2) for start, end in itertools.pairwise(edges)]
        steps = [matrix * length for matrix, length in zip(laws, np.diff(edges), strict=True)]
        steps = [np.diag(np.exp(np.diag(step))) if row.dated else scipy.linalg.expm(step) for step in steps]
        last = laws[-1] - np.diag(np.diag(laws[-1])) + np.eye(size) * row.dated
    else:
        laws = [law_at(time) for time in range(int(before.time), int(row.time))]
        steps = [np.diag(np.diag(step)) if row.dated else step for step in laws[: len(laws) - is_dated]]
        last = laws[-1]
    product = np.linalg.multi_dot([np.eye(size), np.eye(size), *steps])
    product[:, dead] = 0  # a death would have been dated
    return product @ last if is_dated else product


def path_chances(rows, law_at, cuts, confusion, initial, meaning, continuous):
    """The joint chance of one subject's rows and each path of true states. The last state is a dated death."""
    size = len(confusion)
    rows = list(rows.itertuples())
    seen = [(np.eye(size) if row.checked else confusion)[:, np.array(meaning[row.state]) - 1].sum(1) for row in rows]
    links = [passage(law_at, cuts, *pair, continuous, size - 1) for pair in itertools.pairwise(rows)]
    chances = {}
    for path in itertools.product(range(size), repeat=len(rows)):
        chance = seen[0][path[0]] * (1 if rows[0].checked else initial[path[0]])
        for k, link in enumerate(links):
            chance *= link[path[k], path[k + 1]] * seen[k + 1][path[k + 1]]
        chances[path] = chance
    return chances
