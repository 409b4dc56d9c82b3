"""The checks for a column that runs with time, and for rows that never show a stay."""

import numpy as np
import pytest

from pymarkovnp.data._signs import never_stays, running_pace

N, VISITS = 200, 6
SUBJECT = np.repeat(np.arange(N), VISITS)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def _times(rng, gap=1.0):
    return gap * rng.uniform(0.5, 1.5, (N, VISITS)).cumsum(axis=1).ravel()


@pytest.mark.parametrize("unit", [1, 12, 365.25])
@pytest.mark.parametrize("gap", [0.1, 1, 5])
@pytest.mark.parametrize("record", [np.asarray, np.floor, np.round, np.negative])
def test_an_age_runs_in_any_unit_and_rounding(rng, unit, gap, record):
    years = _times(rng, gap)
    age = record(rng.uniform(30, 80, N)[SUBJECT] + years)
    expected = (-1 if record is np.negative else 1) / unit
    assert running_pace(SUBJECT, years * unit, age) == pytest.approx(expected, rel=0.2 if gap < 1 else 0.02)


def test_an_age_runs_despite_typing_errors_or_numbered_waves(rng):
    years = _times(rng)
    age = np.floor(rng.uniform(30, 80, N)[SUBJECT] + years)
    age[rng.choice(len(age), 5)] *= 10
    assert running_pace(SUBJECT, years, age) == pytest.approx(1, rel=0.02)
    wave = np.tile(np.arange(VISITS), N)
    age = rng.uniform(30, 80, N)[SUBJECT] + 2 * wave + rng.uniform(0, 0.8, len(wave))
    assert running_pace(SUBJECT, wave, age) == pytest.approx(2, rel=0.02)


def test_other_columns_do_not_run(rng):
    time = _times(rng)
    columns = {
        "fixed": rng.normal(size=N)[SUBJECT],
        "noisy": rng.normal(size=len(time)),
        "switch": (time > rng.uniform(0, 6, N)[SUBJECT]).astype(float),
        "own pace": time * rng.uniform(0, 2, N)[SUBJECT],
        **{rate: rng.poisson(rate, (N, VISITS)).cumsum(axis=1).ravel() for rate in (0.02, 0.1, 0.3, 1, 5)},
    }
    assert [name for name, values in columns.items() if running_pace(SUBJECT, time, values) is not None] == []


def test_an_event_history_never_stays(rng):
    time, undated = _times(rng), np.zeros(3, dtype=bool)
    events = rng.integers(1, 3, (N, VISITS)).cumsum(axis=1) % 3
    assert never_stays(SUBJECT, time, events.ravel(), undated)
    assert not never_stays(SUBJECT, np.tile(np.arange(VISITS), N), events.ravel(), undated)
    assert not never_stays(SUBJECT[:12], time[:12], events.ravel()[:12], undated)
    events[:, -1] = events[:, -2]  # a row that closes the follow-up
    assert never_stays(SUBJECT, time, events.ravel(), undated)
    assert not never_stays(SUBJECT, time, rng.integers(3, size=len(time)), undated)


def test_births_and_dated_deaths_alone_are_no_event_history(rng):
    time = np.column_stack([np.zeros(N), rng.exponential(size=N)]).ravel()
    assert not never_stays(np.repeat(np.arange(N), 2), time, np.tile([0, 1], N), np.array([False, True]))
