"""Draw the rows of new subjects, or new rows for the data's own."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_count, check_memory
from pymarkovnp._errors import DataError
from pymarkovnp._types import Array, At
from pymarkovnp.chain._simulate import draw_states
from pymarkovnp.estimate._history import History
from pymarkovnp.results.chain._course import Course, Travellers
from pymarkovnp.results.chain._held_still import warn_held_still
from pymarkovnp.results.chain._setting import Setting
from pymarkovnp.results.chain._source import Source
from pymarkovnp.results.chain._surface import RateSurface

_NUMBERS_PER_VISIT = 10


@dataclass(frozen=True, eq=False)
class Appointments:
    """The visits to draw states at, sorted by subject and time."""

    first: Array  # each subject's first visit
    time: Array
    point: Array  # of the course, for the gap that starts at each visit
    elapsed: Array  # the time from that point to the visit
    dated: Array  # marks the visits up to which every move gets a row of its own


@dataclass(frozen=True, eq=False)
class Drawn:
    """Rows that were drawn, in order."""

    visit: Array  # at which the row was made, or which a dated move came before
    time: Array
    state: Array
    is_early: Array  # whether a dated move made the row


def draw_rows(setting: Setting, course: Course, plan: Appointments, start: Array, rng: np.random.Generator) -> Drawn:
    """Follow each subject from its `start` until its last visit or an absorbing state."""
    visit = plan.first
    now = plan.time[plan.first]
    state = start
    last = np.append(plan.first[1:], len(plan.time)) - 1
    rows = [(visit, now, state)]
    while (going := (visit < last) & ~setting.absorbing[state]).any():
        visit = visit[going]
        now = now[going]
        state = state[going]
        last = last[going]
        gap = plan.time[visit + 1] - now
        gap = gap if setting.chain.continuous else np.rint(gap)
        elapsed = plan.elapsed[visit] + now - plan.time[visit]
        state, taken = course.step(Travellers(plan.point[visit], elapsed, state, gap, plan.dated[visit + 1]), rng)
        now = np.where(taken < gap, now + taken, plan.time[visit + 1])
        rows.append((visit + 1, now, state))
        visit = visit + (taken >= gap)
    visit, time, state = map(np.concatenate, zip(*rows, strict=True))
    order = np.argsort(visit, kind="stable")
    return Drawn(visit[order], time[order], state[order], (time < plan.time[visit])[order])


def state_column(setting: Setting, state: Array) -> Any:
    """States by their labels: plain numbers if those are in order, and otherwise a categorical that keeps the order."""
    index = setting.states.index()
    is_plain = index.dtype.kind in "iufb" and index.is_monotonic_increasing
    return index.take(state) if is_plain else pd.Categorical.from_codes(state, index)


def row_frame(setting: Setting, subject: Any, time: Array, state: Any, covariates: pd.DataFrame) -> pd.DataFrame:
    """Rows under the data's own column names."""
    names = setting.names
    times = setting.axis.labels(time)
    if setting.axis.is_numeric and not setting.chain.continuous and (times == np.rint(times)).all():
        times = times.astype(np.int64)
    own = {names[0] or "subject": subject, names[1]: times, names[2]: state}
    return pd.DataFrame(own | {name: column.array for name, column in covariates.items() if name not in own})


def own_appointments(history: History, source: Source, dated: Array) -> tuple[Course, Appointments]:
    """The data's own visits, and the fitted rates from each."""
    visits = history.visits
    course, pair_point = source.course_from(np.arange(len(history.start)))
    point = np.zeros(len(visits.time), np.intp)
    point[history.start] = pair_point
    return course, Appointments(visits.first_visits, visits.time, point, np.zeros(len(point)), dated)


def own_subjects(history: History, visit: Array) -> Any:
    """The ids at some of the data's visits."""
    visits = history.visits
    return np.ones(len(visit), np.int64) if visits.names[0] is None else visits.subjects.take(visits.subject[visit])


def _schedule(setting: Setting, times: Any, at: At) -> Array:
    if times is None:
        raise DataError("To simulate new subjects, give times=, the times of their visits.")
    if at is None and setting.design.variables:
        raise DataError("To simulate new subjects, give at=, their covariates: one point, or a row for each subject.")
    schedule = setting.axis.numbers(times)
    if len(schedule) < 2 or not (np.diff(schedule) > 0).all():
        raise DataError("times must hold at least two times, in increasing order.")
    if not setting.chain.continuous and not np.allclose(np.diff(schedule), np.diff(schedule).round(), rtol=0):
        raise DataError("On the discrete clock, times must be whole steps apart. Round them.")
    return schedule


def _refuse_other_start(setting: Setting, covariates: pd.DataFrame, first_time: float) -> None:
    """Rates that run on from the time in `at` must not be written down under other times."""
    name = setting.names[1]
    if name in covariates and not np.allclose(setting.axis.numbers(covariates[name]), first_time, rtol=1e-12):
        raise DataError(
            f"times starts at {setting.axis.show(first_time)}, but at has another value of {name!r}. Make them equal."
        )


def simulate_new(
    surface: RateSurface,
    source: Source,
    n_subjects: int | None,
    times: Any,
    at: At,
    start: Any,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """New subjects on one schedule."""
    setting = surface.setting
    size = len(surface.setting.states)
    schedule = _schedule(setting, times, at)
    points = surface.points(at)
    count = len(points) if n_subjects is None else check_count("n_subjects", n_subjects)
    if len(points) not in (1, count):
        raise DataError(f"at has {len(points):,} rows for {count:,} subjects. Give one point, or a row for each.")
    numbers = count * (_NUMBERS_PER_VISIT * len(schedule) + size)
    check_memory(numbers, "The simulation", "Simulate fewer subjects or visits.")
    warn_held_still(setting.longest_horizons, np.ptp(schedule))
    values = surface.checked_values(points)
    if not values.course.is_steady:
        _refuse_other_start(setting, points.frame, schedule[0])
    if start is None:
        first_states = draw_states(np.broadcast_to(source.first_states(), (count, size)), rng)
    else:
        first_states = np.full(count, setting.states.code(start))
    plan = Appointments(
        first=np.arange(count) * len(schedule),
        time=np.tile(schedule, count),
        point=np.repeat(np.arange(count) % len(points), len(schedule)),
        elapsed=np.tile(schedule - schedule[0], count),
        dated=np.full(count * len(schedule), source.dates_every_move),
    )
    drawn = draw_rows(setting, values.course, plan, first_states, rng)
    point = plan.point[drawn.visit]
    if not (known := values.known[point, drawn.state]).all():
        label = setting.states.labels[drawn.state[known.argmin()]]
        raise DataError(
            f"A path reached state {label!r}, whose moves have no estimate at these covariates. Change at=."
        )
    covariates = surface.covariates_later(points.frame.iloc[point], drawn.time - schedule[0])
    subject = drawn.visit // len(schedule) + 1
    return source.recorded(
        row_frame(setting, subject, drawn.time, state_column(setting, drawn.state), covariates), drawn.state, rng
    )
