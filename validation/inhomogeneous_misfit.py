"""InhomogeneousMarkov where its model is wrong: placebos on real panels, wrong models, and bent curves."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import pymarkovnp as mnp
import r_compat
from pymarkovnp._types import Array
from pymarkovnp.chain._simulate import draw_states
from validation._harness import Rate, Tables, main, replicate
from validation._real_panels import real_panel
from validation.inhomogeneous import MODEL, _covered

Draw = Callable[[np.random.Generator], mnp.InhomogeneousMarkov]
GENERATOR = np.array([[-0.5, 0.3, 0.2], [0.3, -0.6, 0.3], [0.2, 0.3, -0.5]])  # symmetric, so uniform in the long run
NEIGHBOURS = [(0, 1), (1, 0), (1, 2), (2, 1)]
PACES = np.array([0.2, 1.8])  # of the two kinds of subject, under frailty
ERROR = 0.15  # the chance that a state is recorded as one drawn at random
VISITS = 8
FAULTS = ("a move left out", "frailty", "misclassification")
HORIZONS = np.array([2.0, 3.0, 4.0])
BENDS: dict[str, Callable[[Array], Array]] = {
    "narrow bump": lambda time: np.exp(-0.5 * ((time - 0.5) / 0.04) ** 2),
    "two waves": lambda time: np.sin(2 * np.pi * time) ** 2,
}


def _model(time: Array, state: Array, **options: object) -> mnp.InhomogeneousMarkov:
    """A model of (subjects, visits) arrays."""
    subject = np.repeat(np.arange(len(time)), time.shape[1])
    data = {"id": subject, "t": time.ravel(), "state": state.ravel()}
    return mnp.InhomogeneousMarkov.from_formula("state ~ t", data, "id", **options)


def _matrices(gaps: Array) -> Array:
    values, vectors = np.linalg.eigh(GENERATOR)
    return (vectors * np.exp(gaps[..., None, None] * values)) @ vectors.T


def wrong_model(fault: str, subjects: int, visits: int, rng: np.random.Generator) -> mnp.InhomogeneousMarkov:
    """A stationary process that is not the chain fitted to it. Subjects enter at different times."""
    gaps = rng.uniform(0.3, 1.7, (subjects, visits))
    pace = rng.choice(PACES, (subjects, 1)) if fault == "frailty" else 1
    states = [rng.integers(3, size=subjects)]
    for matrices in np.swapaxes(_matrices(gaps * pace), 0, 1)[1:]:
        states.append(draw_states(matrices[np.arange(subjects), states[-1]], rng))
    state = np.column_stack(states)
    if fault == "misclassification":
        state = np.where(rng.random(state.shape) < ERROR, rng.integers(3, size=state.shape), state)
    time = rng.uniform(0, VISITS, (subjects, 1)) + gaps.cumsum(axis=1)
    return _model(time, state, allowed=NEIGHBOURS if fault == "a move left out" else None)


def wrong_truth(fault: str) -> Array:
    """(horizons, 3, 3): the transition probabilities of the states as recorded."""
    if fault == "frailty":
        return _matrices(PACES[:, None] * HORIZONS).mean(axis=0)
    blur = (1 - ERROR) * np.eye(3) + ERROR / 3 if fault == "misclassification" else np.eye(3)
    return blur @ _matrices(HORIZONS) @ blur


def frail_spells(subjects: int, rng: np.random.Generator) -> mnp.InhomogeneousMarkov:
    """Two states watched continuously, for stretches that start at different times."""
    entry = rng.uniform(0, 20, (subjects, 1))
    stays = rng.exponential(1 / rng.choice(PACES, (subjects, 1)), (subjects, 40))
    end = stays.cumsum(axis=1)
    state = (rng.integers(2, size=(subjects, 1)) + np.arange(40)) % 2
    kept = end - stays < 5
    data = {"id": np.nonzero(kept)[0], "t": (entry + end - stays)[kept], "end": (entry + np.minimum(end, 5))[kept]}
    return mnp.InhomogeneousMarkov.from_formula("state ~ t", data | {"state": state[kept]}, "id", end="end")


def shifted(name: str, rng: np.random.Generator) -> mnp.InhomogeneousMarkov:
    """A real panel in which each subject starts at a random time, so far apart that time says nothing of its course."""
    panel = real_panel(name)
    subject, ids = pd.factorize(panel.data["id"])
    start = rng.uniform(0, 1000 * np.ptp(panel.data["t"]), len(ids))
    data = panel.data[["id", "state"]].assign(t=panel.data["t"] + start[subject])
    return mnp.InhomogeneousMarkov.from_formula("state ~ t", data, "id", **panel.structure)


def bent_states(bend: str, subjects: int, rng: np.random.Generator) -> mnp.InhomogeneousMarkov:
    """Six visits at random times. Half of them keep the last visit's luck, which makes a subject's states alike."""
    time, luck = np.sort(rng.random((subjects, 6)), axis=1), rng.random((subjects, 6))
    for visit in range(1, 6):
        luck[:, visit] = np.where(rng.random(subjects) < 0.5, luck[:, visit - 1], luck[:, visit])
    return _model(time, 1 * (luck < _bent_share(bend, time)))


def _bent_share(bend: str, time: Array) -> Array:
    return 0.25 + 0.35 * BENDS[bend](time)


def _bent_steps(bend: str) -> Array:
    """(50, 2, 2) one-step matrices."""
    onset = 0.1 + 0.2 * BENDS[bend](np.linspace(0, 1, 50))
    return np.array([[[1 - chance, chance], [0.3, 0.7]] for chance in onset])


def bent_rates(bend: str, subjects: int, rng: np.random.Generator) -> mnp.InhomogeneousMarkov:
    """Records of 50 steps, in which the chance of one move has the bend."""
    states = [rng.integers(2, size=subjects)]
    for matrix in _bent_steps(bend):
        states.append(draw_states(matrix[states[-1]], rng))
    return _model(np.tile(np.arange(len(states)), (subjects, 1)), np.column_stack(states))


def _level(design: str, size: int, draw: Draw, runs: int) -> Rate:
    pvalues = np.array(replicate(f"{design} {size}", lambda rng: draw(rng).fit(np.inf).gof_test().pvalue, runs))
    return Rate(MODEL, "gof_test", "level", design, size, np.where(np.isnan(pvalues), np.nan, pvalues < 0.05).tolist())


def _coverage(procedure: str, design: str, size: int, once: Callable[[np.random.Generator], float], runs: int) -> Rate:
    return Rate(MODEL, procedure, "coverage", design, size, replicate(f"{procedure} {design} {size}", once, runs))


def _wrong_transitions(fault: str, rng: np.random.Generator) -> float:
    band = wrong_model(fault, 300, VISITS, rng).fit(np.inf).transition_band(6, 6 + HORIZONS)
    return _covered(band, wrong_truth(fault)).all(axis=0).mean()


def _wrong_states(fault: str, rng: np.random.Generator) -> float:
    band = wrong_model(fault, 300, VISITS, rng).fit().conf_band(np.linspace(3, 14, 12), n_boot=200)
    return _covered(band, np.full((12, 3), 1 / 3)).all(axis=0).mean()


def _bent_band(bend: str, subjects: int, rng: np.random.Generator) -> float:
    times = np.linspace(0.05, 0.95, 37)
    share = _bent_share(bend, times)
    band = bent_states(bend, subjects, rng).fit().conf_band(times, n_boot=200)
    return _covered(band, np.column_stack([1 - share, share])).all()


def _bent_transitions(bend: str, subjects: int, rng: np.random.Generator) -> float:
    truth = [np.eye(2)]
    for matrix in _bent_steps(bend)[15:35]:
        truth.append(truth[-1] @ matrix)
    band = bent_rates(bend, subjects, rng).fit(np.inf).transition_band(15, np.arange(16, 36))
    return _covered(band, np.array(truth[1:])).all(axis=0).mean()


def _halves(name: str, rng: np.random.Generator) -> float:
    """Whether pointwise intervals from two random halves of a real panel are as far apart as their widths say."""
    panel = real_panel(name)
    model = mnp.InhomogeneousMarkov.from_formula("state ~ t + C(coin)", panel.with_coin(rng), "id", **panel.structure)
    band = model.fit(np.inf).transition_band(0, [2, 5, 8], simultaneous=False).query("from_state == 1")
    first, second = (half[["lower", "upper"]].to_numpy() for _, half in band.groupby("coin"))
    return np.mean(np.abs(first.sum(axis=1) - second.sum(axis=1)) <= np.hypot(np.diff(first), np.diff(second))[:, 0])


def _placebos(runs: Callable[[int], int]) -> list[Rate]:
    try:
        sizes = {name: len(real_panel(name).data) for name in ("cav", "psor", "pbcseq")}
    except r_compat.RError as error:
        print(f"The placebos are skipped: {error}\n")
        return []
    rates = [_level(f"{name}, random starts", size, partial(shifted, name), runs(400)) for name, size in sizes.items()]
    procedure = "transition_band, pointwise, two halves agree"
    return [*rates, _coverage(procedure, "cav, split at random", sizes["cav"], partial(_halves, "cav"), runs(20))]


def calibration(quick: bool) -> list[Rate]:
    """Levels and coverages, where the null is true and the model is not."""

    def runs(full: int) -> int:
        return max(full // 40, 2) if quick else full

    rates = [_level("frailty, as spells", 200, partial(frail_spells, 200), runs(400))]
    rates.append(_level("misclassification, one record", 1500, _one_record, runs(400)))
    for fault in FAULTS:
        rates += [
            _level(fault, 300 * VISITS, partial(wrong_model, fault, 300, VISITS), runs(400)),
            _coverage("transition_band", fault, 300 * VISITS, partial(_wrong_transitions, fault), runs(30)),
        ]
    rates.append(_coverage("conf_band", "frailty", 300 * VISITS, partial(_wrong_states, "frailty"), runs(100)))
    for bend in BENDS:
        rates += [_coverage("conf_band", bend, 6 * n, partial(_bent_band, bend, n), runs(120)) for n in (60, 300, 1000)]
        rates.append(_coverage("transition_band", bend, 51 * 100, partial(_bent_transitions, bend, 100), runs(100)))
    return rates + _placebos(runs)


def _one_record(rng: np.random.Generator) -> mnp.InhomogeneousMarkov:
    """A chain that keeps its state with probability 0.97, recorded wrongly a tenth of the time when in one state."""
    state = np.cumsum(rng.random(1500) < 0.03) % 2
    return _model(np.arange(1500)[None], state * (rng.random(1500) > 0.1))


def study(quick: bool) -> Tables:
    """There is no paper's experiment to rerun."""
    return []


if __name__ == "__main__":
    main(study, calibration)
