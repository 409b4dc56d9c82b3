"""The simulation design of Aurouet & Patilea (2025), section 5.1, and an example drawn from it."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymarkovnp._checks import check_choice, check_count, random_generator
from pymarkovnp._errors import DataError
from pymarkovnp._types import Array, Seed
from pymarkovnp.chain._simulate import draw_states

_PERCENTAGES = {
    3: [  # equation (13)
        [94.0007, 3.4412, 2.5581],
        [3.8810, 92.5639, 3.5551],
        [0.3831, 2.5038, 97.1131],
    ],
    5: [  # equation (14)
        [91.4828, 1.7832, 1.5797, 3.9951, 1.1592],
        [0.4332, 94.0624, 3.5217, 0.1473, 1.8354],
        [0.8712, 1.7389, 93.1986, 1.1289, 3.0624],
        [0.3389, 3.0794, 2.7967, 90.3348, 3.4502],
        [0.3325, 3.7597, 4.3798, 2.8478, 88.6802],
    ],
}


def panel_truth(n_states: int = 3, z_c: ArrayLike | None = None, z_d: ArrayLike | None = None) -> Array:
    """Give the one-step matrix behind `simulate_panel`.

    Parameters
    ----------
    n_states : {3, 5}
        Which of the paper's two chains.
    z_c, z_d : array_like, optional
        The continuous covariate, in [1, 2], and the binary one. Leave both out for the design without covariates.

    Returns
    -------
    ndarray of shape (..., n_states, n_states)
        A matrix for each value of the covariates; rows are the origins.
    """
    check_choice("n_states", n_states, _PERCENTAGES)
    matrix = np.array(_PERCENTAGES[n_states]) / 100
    if (z_c is None) != (z_d is None):
        raise DataError("Give both z_c and z_d, or neither.")
    if z_c is not None:
        psi = 3 * np.asarray(z_c, dtype=float) * (0.8 + 0.4 * np.asarray(z_d, dtype=float))
        matrix = np.exp(matrix * psi[..., None, None])  # equation (15)
    return matrix / matrix.sum(axis=-1, keepdims=True)


def _visits(matrices: Array, window: int, rng: np.random.Generator) -> tuple[Array, ...]:
    """The subject, time and state of every visit, a round of visits at a time. Each subject has its own matrix."""
    count, n_states, _ = matrices.shape
    subject = np.arange(count)
    time = np.zeros(count, np.int64)
    state: Array = rng.integers(int(n_states), size=int(count))
    rounds = [(subject, time, state)]
    while len(subject):
        gap = 1 + rng.poisson(np.where(state < 2, 10, 15))
        state = state.copy()
        for step in range(gap.max()):
            moving = np.flatnonzero(gap > step)
            state[moving] = draw_states(matrices[subject[moving], state[moving]], rng)
        time = time + gap
        rounds.append((subject, time, state))
        goes_on = time < window
        subject = subject[goes_on]
        state = state[goes_on]
        time = time[goes_on]
    return tuple(np.concatenate(values) for values in zip(*rounds, strict=True))


def simulate_panel(
    n_subjects: int = 5000, n_states: int = 3, window: int = 20, covariates: bool = True, seed: Seed = None
) -> pd.DataFrame:
    """Simulate the design of Aurouet & Patilea: chains in discrete time, seen at random gaps.

    A gap is 1 plus a Poisson count, with mean 10 from states 1 and 2 and mean 15 from the others.

    Parameters
    ----------
    n_subjects : int
        The number of paths, N.
    n_states : {3, 5}
        Which of the paper's two chains.
    window : int
        A path ends with its first visit at or after this time, L.
    covariates : bool
        Whether the matrix depends on ``z_c``, which is 1 plus a Beta(2, 2), and ``z_d``, a Bernoulli(0.7).
    seed : int or Generator, optional
        The source of randomness.

    Returns
    -------
    DataFrame
        A row for each visit: ``subject``, ``time``, ``state`` (from 1) and, if wanted, ``z_c`` and ``z_d``.
    """
    count = check_count("n_subjects", n_subjects)
    window = check_count("window", window)
    rng = random_generator(seed)
    columns: dict[str, Any] = {}
    if covariates:
        columns = {"z_c": 1 + rng.beta(2, 2, count), "z_d": rng.binomial(1, 0.7, count)}
    matrices = np.broadcast_to(panel_truth(n_states, **columns), (count, n_states, n_states))
    subject, time, state = _visits(matrices, window, rng)
    order = np.argsort(subject, kind="stable")
    frame = pd.DataFrame({"subject": subject[order] + 1, "time": time[order], "state": state[order] + 1})
    return frame.assign(**{name: values[subject[order]] for name, values in columns.items()})


def banknotes(n_notes: int = 5000, seed: Seed = 0) -> pd.DataFrame:
    """Give simulated sightings of banknotes. These are not real data.

    They are `simulate_panel` with three states and covariates, under names that suit the paper's motive.

    Parameters
    ----------
    n_notes : int
        The number of banknotes.
    seed : int or Generator
        The source of randomness; the default always gives the same frame.

    Returns
    -------
    DataFrame
        A row for each sighting: ``note``, ``week``, ``region`` (north, centre or south), ``wear`` (from 1
        to 2) and ``series`` (old or new).
    """
    visits = simulate_panel(check_count("n_notes", n_notes), 3, seed=seed)
    frame = pd.DataFrame(
        {
            "note": visits["subject"],
            "week": visits["time"],
            "region": pd.Categorical.from_codes(visits["state"] - 1, ["north", "centre", "south"]),
            "wear": visits["z_c"],
            "series": pd.Categorical.from_codes(visits["z_d"], ["old", "new"]),
        }
    )
    frame.attrs["source"] = "Simulated from the design of Aurouet & Patilea (2025), section 5.1."
    return frame
