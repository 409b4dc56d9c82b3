"""Hall and Bura (2004): the fossil record, the processes of section 4.1, and the calibration of InhomogeneousMarkov."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import pymarkovnp as mnp
from pymarkovnp._types import Array
from pymarkovnp.chain._simulate import draw_states
from validation._hall_bura_truth import state_truth, transition_truth
from validation._harness import Rate, Tables, main, replicate

MODEL = "InhomogeneousMarkov"
CONSTANT = [[0.76, 0.24], [0.36, 0.64]]
GRID = np.linspace(0.1, 1, 10)  # the first tenth is the burn-in of (4.2)
START = 0.2
SHORT_LAGS = np.array([1, 2, 4])  # in units of delta
WAVES = 12


def _process(
    process: int, n: int, rng: np.random.Generator, observed: str = "random", **options: object
) -> mnp.InhomogeneousMarkov:
    data = mnp.datasets.simulate_hall_bura(n, process, observed=observed, seed=rng, **options)
    return mnp.InhomogeneousMarkov.from_formula("state ~ time", data, end="end" if observed == "spells" else None)


def _wave_matrices(drift: float) -> Array:
    shares = np.exp(drift * np.sin(np.arange(WAVES - 1)[:, None] / 4 + [0, 2, 4]))
    return 0.6 * np.eye(3) + 0.4 * (shares / shares.sum(axis=1, keepdims=True))[:, None]


def _panel(subjects: int, drift: float, rng: np.random.Generator) -> mnp.InhomogeneousMarkov:
    """Three states, seen in twelve waves."""
    states = [rng.integers(3, size=subjects)]
    for matrix in _wave_matrices(drift):
        states.append(draw_states(matrix[states[-1]], rng))
    data = {"id": np.tile(np.arange(subjects), WAVES), "time": np.repeat(np.arange(WAVES), subjects)}
    return mnp.InhomogeneousMarkov.from_formula("state ~ time", {**data, "state": np.concatenate(states)}, "id")


@dataclass(frozen=True)
class Design:
    """A source of data, with the true probabilities at the times that are checked."""

    name: str
    size: int
    draw: Callable[[np.random.Generator], mnp.InhomogeneousMarkov]
    times: Array
    states: Array
    start: float
    later: Array
    transitions: Array
    far: slice  # the later times that the dual-state estimator is meant for


def _process_design(process: int, n: int, observed: str = "random") -> Design:
    delta = 4 / n
    later = np.concatenate([START + delta * SHORT_LAGS, GRID[2:]])
    return Design(
        f"process {process}" + (", as spells" if observed == "spells" else ""), n,
        partial(_process, process, n, observed=observed), GRID, state_truth(process, delta, GRID), START, later,
        transition_truth(process, delta, START, later), slice(4, None),
    )  # fmt: skip


def _panel_design(subjects: int) -> Design:
    def products(matrices: Array) -> Array:
        found = [np.eye(3)]
        for matrix in matrices:
            found.append(found[-1] @ matrix)
        return np.array(found)

    matrices, waves = _wave_matrices(0.7), np.arange(WAVES)
    return Design(
        "3 states, 12 waves", subjects * WAVES, partial(_panel, subjects, 0.7), waves, products(matrices).mean(axis=1),
        2, waves[3:], products(matrices[2:])[1:], slice(6, None),
    )  # fmt: skip


def _covered(frame: pd.DataFrame, truth: Array) -> Array:
    return ((frame.lower <= truth.ravel()) & (truth.ravel() <= frame.upper)).to_numpy().reshape(truth.shape)


def _bootstrap_run(design: Design, rng: np.random.Generator) -> dict[str, float]:
    res, far, truth = design.draw(rng).fit(), design.later[design.far], design.transitions[design.far]
    dual = partial(res.transition_band, design.start, far, "dual")
    return {
        "conf_int": _covered(res.conf_int(design.times), design.states).mean(),
        "conf_band": _covered(res.conf_band(design.times), design.states).all(axis=0).mean(),
        "transition_band, dual, pointwise": _covered(dual(simultaneous=False), truth).mean(),
        "transition_band, dual": _covered(dual(), truth).all(axis=0).mean(),
    }


def _percentile_run(design: Design, rng: np.random.Generator) -> dict[str, float]:
    res, far, truth = design.draw(rng).fit(), design.later[design.far], design.transitions[design.far]
    states, dual = (
        res.conf_int(design.times, percentile=True),
        res.transition_band(design.start, far, "dual", percentile=True),
    )
    return {
        "conf_int, percentile (warns)": _covered(states, design.states).mean(),
        "transition_band, dual, percentile (warns)": _covered(dual, truth).mean(),
    }


def _likelihood_run(design: Design, rng: np.random.Generator) -> dict[str, float]:
    band = partial(design.draw(rng).fit(bandwidth=np.inf).transition_band, design.start)
    pointwise = _covered(band(design.later, simultaneous=False), design.transitions)
    # Over a few of its own steps, process 1 is unlike any chain with a generator. Those lags get a row of their own.
    short = len(SHORT_LAGS) * (design.name == "process 1")
    found = {
        "transition_band, pointwise": pointwise[short:].mean(),
        "transition_band": _covered(band(design.later[short:]), design.transitions[short:]).all(axis=0).mean(),
    }
    if short:
        found["transition_band, pointwise, 1 to 4 steps ahead (no generator fits)"] = pointwise[:short].mean()
    return found


def _coverage(design: Design, once: Callable[[Design, np.random.Generator], dict[str, float]], runs: int) -> list[Rate]:
    found = pd.DataFrame(replicate(f"{once.__name__} {design.name} {design.size}", partial(once, design), runs))
    return [Rate(MODEL, name, "coverage", design.name, design.size, found[name].tolist()) for name in found]


def _rejections(kind: str, name: str, size: int, draw: Callable[..., mnp.InhomogeneousMarkov], runs: int) -> Rate:
    pvalues = np.array(replicate(f"{name} {size}", lambda rng: draw(rng).fit(np.inf).gof_test().pvalue, runs))
    return Rate(MODEL, "gof_test", kind, name, size, np.where(np.isnan(pvalues), np.nan, pvalues < 0.05).tolist())


def _steps(n: int, rng: np.random.Generator) -> mnp.InhomogeneousMarkov:
    data = mnp.datasets.simulate_hall_bura(n, delta=1 / n, matrix=CONSTANT, observed="regular", seed=rng)
    return mnp.InhomogeneousMarkov.from_formula("state ~ time", data.assign(time=np.arange(n)))


def calibration(quick: bool) -> list[Rate]:
    """The level of the test and the coverage of every interval and band, at default settings."""

    def runs(full: int) -> int:
        return max(full // 40, 2) if quick else full

    rates = []
    for small, n in ((True, 500), (False, 4000)):
        subjects, many = (40, 1000) if small else (400, 600)
        rates += [
            _rejections("level", "process 2, constant", n, partial(_process, 2, n, matrix=CONSTANT), runs(many)),
            _rejections("level", "process 1, constant, seen at each step", n, partial(_steps, n), runs(many)),
            _rejections(
                "level", "3 states, 12 waves, constant", subjects * WAVES, partial(_panel, subjects, 0), runs(many)
            ),
            _rejections(
                "level",
                "process 2, constant, as spells",
                n,
                partial(_process, 2, n, observed="spells", matrix=CONSTANT),
                runs(many),
            ),
            _rejections("power", "process 2", n, partial(_process, 2, n), runs(80)),
        ]
        first, second, spells = _process_design(1, n), _process_design(2, n), _process_design(2, n, "spells")
        for design in (first, second, spells, _panel_design(subjects)):
            main_design = design is first or design is second
            rates += _coverage(design, _bootstrap_run, runs(300 if main_design else 100))
            rates += _coverage(
                design, _likelihood_run, runs((160 if small else 80) if main_design else 100 if small else 60)
            )
        rates += _coverage(second, _percentile_run, runs(60))
    return rates


def _fossil() -> Tables:
    model = mnp.InhomogeneousMarkov.from_formula("present ~ time", mnp.datasets.fossil_record())
    res, times = model.fit(0.8, 1.6), np.arange(-8.0, -1.9)
    plain, doubted, corrected = (
        res.conf_int(times, **options).query("state == 1").reset_index(drop=True)
        for options in ({"blocks": 6, "percentile": True}, {"blocks": 6, "percentile": True, "error_rate": 0.1}, {})
    )

    def span(frame: pd.DataFrame) -> list[str]:
        return [f"{low:.2f} to {high:.2f}" for low, high in zip(frame.lower, frame.upper, strict=True)]

    figure = {"Time": times, "Estimate": plain.estimate.map("{:.4f}".format), "Percentile": span(plain)}
    figure |= {"Percentile, 10% errors": span(doubted), "Default": span(corrected)}
    later = [-7.85, -7.5, -6.5, -5, -3]
    dual = res.transition_band(-7.9, later, "dual", 0.3, blocks=6, percentile=True).query("to_state == 0")
    second = {
        "t": dual.time,
        "from": dual.from_state,
        "dual": dual.estimate.map("{:.4f}".format),
        "70% percentile": span(dual),
    }
    second["intensity"] = res.transition_band(-7.9, later).query("to_state == 0").estimate
    curve, auto = res.state_probabilities(np.arange(-800, -184) / 100)[1], model.fit()
    test = auto.gof_test()
    facts = {"peak": curve.max(), "at": curve.idxmax(), "auto bandwidth": auto.bandwidth}
    facts |= {"auto pair bandwidth": auto.pair_bandwidth, "chi2": test.statistic, "df": test.df, "p": test.pvalue}
    return [
        ("Fossil record: probability of presence (Figure 1)", pd.DataFrame(figure)),
        ("Fossil record: probability of absence given the state at -7.9 (Figure 2)", pd.DataFrame(second)),
        ("Fossil record: peak, automatic bandwidths and test", pd.DataFrame([facts])),
    ]


def _consistency(quick: bool) -> pd.DataFrame:
    """Theorems 4.1 and 4.2: the largest errors shrink."""
    rows = []
    for process in (1, 2):
        for n in (500, 4000) if quick else (500, 4000, 32_000):
            design = _process_design(process, n)

            def once(rng: np.random.Generator, design: Design = design) -> list[float]:
                res = design.draw(rng).fit()
                dual = [res.transition_matrix(START, time, "dual") for time in design.later[design.far]]
                errors = res.state_probabilities(GRID) - design.states, np.array(dual) - design.transitions[design.far]
                return [res.bandwidth, *(np.abs(np.asarray(error)).max() for error in errors)]

            found = np.nanmedian(replicate(f"consistency {process} {n}", once, 3 if quick else 30), axis=0)
            rows.append([process, f"{n:,}", *found])
    return pd.DataFrame(rows, columns=["Process", "n", "Bandwidth", "State error", "Dual transition error"])


def _persistence(quick: bool) -> pd.DataFrame:
    def once(rng: np.random.Generator) -> list[float]:
        data = {"time": np.arange(5000), "state": np.cumsum(rng.random(5000) < 0.05) % 2}
        res = mnp.InhomogeneousMarkov.from_formula("state ~ time", data).fit()

        def error(time: int, method: str) -> float:
            return np.abs(np.diag(res.transition_matrix(time, time + 1, method)) - 0.95).max()

        return [error(2500, "intensity"), max(error(time, "intensity") for time in (0, 4998)), error(2500, "dual")]

    errors = np.array(replicate("persistence", once, 4 if quick else 100))
    names = ["intensity, middle", "intensity, worse end", "dual, middle"]
    return pd.DataFrame(
        {"Estimate": names, "Median error": np.median(errors, axis=0), "Within 0.03": (errors < 0.03).mean(axis=0)}
    )


def _lattice(quick: bool) -> pd.DataFrame:
    """Process 1 between its steps is no homogeneous chain, even with one matrix."""
    rate = _rejections("level", "lattice", 1000, partial(_process, 1, 1000, matrix=CONSTANT), 10 if quick else 300)
    return pd.DataFrame({"n": ["1,000"], "Runs": [len(rate.outcomes)], "Rejected at 5%": [np.nanmean(rate.outcomes)]})


def _snoqualmie() -> Tables:
    path = Path(os.environ.get("PYMARKOVNP_DATA", "")) / "snoqualmie_january_wet.csv"
    if not path.is_file():
        print(f"Snoqualmie is skipped: set PYMARKOVNP_DATA to the folder that holds {path.name}.\n")
        return []
    res = mnp.InhomogeneousMarkov.from_formula("wet ~ day", pd.read_csv(path), subject="year").fit()
    test, days = res.gof_test(), [1, 15, 30]
    steps = np.array([res.transition_matrix(day, day + 1)[1] for day in days])
    table = {
        "Day": days,
        "Wet": res.state_probabilities(days)[1],
        "Wet after dry": steps[:, 0],
        "Wet after wet": steps[:, 1],
    }
    facts = {"bandwidth": res.bandwidth, "pair bandwidth": res.pair_bandwidth}
    facts |= {"chi2": test.statistic, "df": test.df, "p": test.pvalue}
    return [
        ("Snoqualmie Falls in January", pd.DataFrame(table)),
        ("Snoqualmie: bandwidths and test", pd.DataFrame([facts])),
    ]


def study(quick: bool) -> Tables:
    """The paper's example, its theorems at work, and what the dual-state estimator cannot see."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mnp.ReliabilityWarning)
        return [
            *_fossil(),
            ("Median of the largest error over time", _consistency(quick)),
            ("One step of a chain that keeps its state with probability 0.95, n = 5,000", _persistence(quick)),
            ("gof_test on process 1 with one matrix, seen at random times", _lattice(quick)),
            *_snoqualmie(),
        ]


if __name__ == "__main__":
    main(study, calibration)
