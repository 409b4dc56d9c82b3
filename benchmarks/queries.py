"""What is asked of a smooth fit: predictions at every row, and the summary of a large one."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pymarkovnp as mnp
from benchmarks._harness import Row, seconds, show
from validation import _additive_designs as designs

_STATES = 20
_VISITS = 5


def _disease(terms: str, count: int) -> tuple[mnp.PanelMarkov, pd.DataFrame]:
    """About six rows for each subject, with no two gaps alike."""
    rng = np.random.default_rng(0)
    covariates = designs.mixed_covariates(count, rng)
    data = designs.disease_visits(designs.mixed_rates(covariates), covariates, rng)
    return mnp.PanelMarkov.from_formula(f"state ~ {terms}", data, "id", "t", allowed=designs.DISEASE), data


def _notes(terms: str, count: int) -> tuple[mnp.PanelMarkov, pd.DataFrame]:
    """About three rows for each subject, whole weeks apart."""
    data = mnp.datasets.simulate_panel(count, seed=0)
    data["noise"] = np.random.default_rng(0).normal(size=count + 1)[data["subject"]]
    return mnp.PanelMarkov.from_formula(f"state ~ {terms}", data, "subject", "time"), data


def _record(count: int) -> tuple[mnp.InhomogeneousMarkov, pd.DataFrame]:
    data = mnp.datasets.simulate_hall_bura(count, seed=0)
    return mnp.InhomogeneousMarkov.from_formula("state ~ time", data), data


def _many_states(count: int) -> mnp.PanelMarkov:
    """Every move is possible and depends on z. Visits are one to three steps apart."""
    rng = np.random.default_rng(0)
    z = rng.uniform(-0.5, 0.5, count)
    shape = (_STATES, _STATES)
    moving = rng.uniform(0.005, 0.03, shape) * np.exp(z[:, None, None] * rng.normal(0, 0.5, shape))
    matrices = moving + np.eye(_STATES) * (1 - moving.sum(axis=2, keepdims=True))
    subject, time, state = np.arange(count), np.zeros(count), rng.integers(_STATES, size=count)
    rows = []
    for _ in range(_VISITS):
        rows.append(pd.DataFrame({"subject": subject, "time": time, "state": state, "z": z}))
        gap = rng.integers(1, 4, count)
        for step in range(3):
            state = np.where(gap > step, designs.draw(matrices[subject, state], rng), state)
        time = time + gap
    return mnp.PanelMarkov.from_formula("state ~ z", pd.concat(rows), "subject", "time")


def _first_use(fit: Callable[[], Any], use: Callable[[Any], object], repeats: int = 2) -> float:
    """The best time of a call on a fresh fit, since a fit remembers some of its work."""
    return min(seconds(partial(use, fit()), 1, warm=False) for _ in range(repeats))


def _every_row(name: str, small: tuple[Any, pd.DataFrame], large: tuple[Any, pd.DataFrame]) -> Row:
    def predict(model: Any, data: pd.DataFrame, **smoothing: Any) -> float:
        return _first_use(partial(model.fit, **smoothing), lambda fit: fit.predict(data))

    chosen = large[0].fit()
    smoothing = {name: getattr(chosen, name) for name in ("bandwidth", "degree") if hasattr(chosen, name)}
    time = predict(*large)
    return Row(
        f"{name}: predict at all {len(large[1]):,} rows",
        time,
        None,
        time_growth=time / predict(*small),
        steady_growth=time / predict(*small, **smoothing),
        target="growth at most 12×",
    )


def _summary(name: str, model: mnp.PanelMarkov, point: dict[str, float]) -> list[Row]:
    time = _first_use(model.fit, lambda fit: fit.summary(), repeats=1)
    peers = {"fit and predict at one point": "predict", "fit and conf_int at one point": "conf_int"}
    return [
        Row(
            f"PanelMarkov: summary, {name}",
            time,
            None,
            peer,
            seconds(lambda method=method: getattr(model.fit(), method)(point), 1, warm=False),  # type: ignore[misc]
            target="0.33×",
        )
        for peer, method in peers.items()
    ]


def run() -> list[Row]:
    """Growth is from a tenth of the rows."""
    warnings.simplefilter("ignore", mnp.MarkovWarning)
    _disease("age", 300)[0].fit().summary()
    rows = [
        _every_row("PanelMarkov, one term, whole gaps", _notes("z_c", 1000), _notes("z_c", 10_000)),
        _every_row("PanelMarkov, two terms, whole gaps", *(_notes("z_c + noise", n) for n in (1000, 10_000))),
        _every_row("PanelMarkov, one term, any gaps", _disease("lab", 400), _disease("lab", 4000)),
        _every_row("PanelMarkov, two terms, any gaps", *(_disease("age + lab", n) for n in (300, 3000))),
        _every_row("InhomogeneousMarkov", _record(10_000), _record(100_000)),
    ]
    four_terms = _disease("age + bmi + lab + noise", 17_100)[0]
    rows += _summary("four numeric terms, 100,000 rows", four_terms, {"age": 55, "bmi": 27, "lab": 0, "noise": 0})
    return rows + _summary("20 states, one term, 20,000 rows", _many_states(4000), {"z": 0})


if __name__ == "__main__":
    show(run())
