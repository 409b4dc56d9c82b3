"""One clean frame, and a way to fit each model to it, so that every input rule is tried on all of them."""

import warnings

import numpy as np
import pandas as pd

import pymarkovnp as mnp

FINITE = ["panel", "inhomogeneous"]
SERIES = ["cumulative", "distribution", "stationary", "transition"]
ALL = FINITE + SERIES
OF_STATES = [*FINITE, "additive", "stream"]


def clean_frame():
    """Eight subjects seen on 30 consecutive days, with a state and a measurement."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.repeat(np.arange(1, 9), 30), "t": np.tile(np.arange(30), 8)})
    return frame.assign(state=rng.integers(1, 3, len(frame)), x=rng.normal(5, 1, len(frame)).round(3))


def build(kind, frame, state="state", x="x", **options):
    if kind == "panel":
        return mnp.PanelMarkov.from_formula(f"{state} ~ {x}", frame, subject="id", time="t", **options)
    if kind == "additive":
        return mnp.AdditiveMarkov.from_formula(f"{state} ~ {x}", frame, subject="id", time="t", **options)
    if kind == "stream":
        stream = mnp.OnlinePanelMarkov(f"{state} ~ x", "id", "t", **{"states": [1, 2], "at": [4.5, 5.5]} | options)
        return stream.update(frame[start : start + 100] for start in range(0, len(frame), 100))
    if kind == "inhomogeneous":
        return mnp.InhomogeneousMarkov.from_formula(f"{state} ~ t", frame, subject="id", **options)
    model = {
        "cumulative": mnp.CumulativeRegressogram,
        "distribution": mnp.TransitionDistribution,
        "stationary": mnp.StationaryDensity,
        "transition": mnp.TransitionDensity,
    }[kind]
    formula = f"{x} ~ 1" if kind == "stationary" else f"{x} ~ lag({x})"
    return model.from_formula(formula, frame, **{"subject": "id", "time": "t"} | options)


def fit(kind, frame, **options):
    """Fixed smoothing where that saves time: these tests are about reading the frame."""
    quick = {
        "panel": {"bandwidth": 1, "degree": 0},
        "inhomogeneous": {"bandwidth": 6, "pair_bandwidth": 8},
        "stationary": {"basis": "trigonometric"},
        "transition": {"method": "kernel"},
    }
    return build(kind, frame, **options).fit(**quick.get(kind, {}))


def answer(kind, frame, third_day=2, **options):
    """Estimates at a few points, and the number of observations."""
    results = fit(kind, frame, **options)
    at = {"t": [third_day]} if kind == "inhomogeneous" else [4.5, 5.5]
    return np.append(results.predict(at)["estimate"].to_numpy(), results.nobs)


def warned(kind, frame, **options):
    """The warnings of reading a frame. A stream gives them when it is fitted."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = build(kind, frame, **options)
        if kind == "stream":
            model.fit()
    return list(dict.fromkeys(str(warning.message) for warning in caught))


def text(results):
    return " ".join(str(results.summary()).split())


def follow(message, data):
    """Run the code that a message ends with."""
    code = str(message).rpartition(" use ")[2].removesuffix(".")
    return eval(code, {"data": data, "pandas": pd, "numpy": np})
