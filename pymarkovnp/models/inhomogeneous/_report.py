"""The test's result, the summary and the plot."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError, NoDataWarning, collect_warnings
from pymarkovnp._types import Array
from pymarkovnp.data._labels import show
from pymarkovnp.models.inhomogeneous import _tables
from pymarkovnp.models.inhomogeneous._fit import FEW_CHANGES, Fit
from pymarkovnp.models.inhomogeneous._intervals import Level
from pymarkovnp.report._frames import attach
from pymarkovnp.report._test_result import TestResult, chi2_result, untestable
from pymarkovnp.terms._covariates import Points
from pymarkovnp.terms._record import RecordData

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary

_FORMS = {"identity": "local linear", "log": "local log-linear", "logit": "local logit"}
_ROWS = 48
_MOST_TICKS = 500


def constancy_test(data: RecordData, fit: Fit, periods: int | None) -> TestResult:
    """Add up the strata's statistics, and label their cells."""
    name = "Test of constant transitions"
    null = "The transition law is the same at all times" + (", within each stratum." if len(fit.samples) > 1 else ".")
    try:
        parts = fit.constancy(periods)
    except DataError as error:
        return untestable(name, null, str(error))
    df = sum(part.df for part in parts.values())
    if df == 0:
        return untestable(
            name,
            null,
            f"There are too few changes of state to compare periods. "
            f"It takes {FEW_CHANGES} or more in a stratum, spread over time.",
        )
    tables = []
    for stratum, part in parts.items():
        period, source, target = np.nonzero((part.observed > 0) | (part.expected > 1e-6))
        table = data.design.examples.iloc[np.full(len(period), stratum)].reset_index(drop=True)
        columns = {
            "period_start": data.labels(np.append(fit.samples[stratum].limits[0], part.breaks))[period],
            "from_state": data.states.take(source),
            "to_state": data.states.take(target),
            "observed": part.observed[period, source, target].round().astype(int),
            "expected": part.expected[period, source, target],
        }
        tables.append(attach(table, columns))
    statistic = sum(part.statistic for part in parts.values())
    left = [data.design.stratum_name(k) for k in range(len(fit.samples)) if k not in parts or parts[k].df == 0]
    notes = [f"The test leaves out the strata with too few changes of state: {show(left)}."] if left else []
    if not all(part.matched for part in parts.values()):
        notes.append("The gaps change over time, so a process that is not Markov can also make the test reject.")
    return chi2_result(name, null, statistic, df, table=pd.concat(tables, ignore_index=True), notes=tuple(notes))


def _own_grid(data: RecordData, fit: Fit, stratum: int, size: int, lead: float = 0.0) -> Points:
    """Times over one stratum's own data, ending `lead` before its last."""
    low, high = fit.samples[stratum].limits
    whole = not fit.continuous and (size < 10 or lead > 0)
    times = pd.Series(data.grid(low, max(high - lead, low), size, whole)).drop_duplicates()
    return data.points(times, data.design.examples.iloc[[stratum]].drop(columns=data.time_name, errors="ignore"))


def _digits(times: Array) -> int:
    """Enough significant digits to tell numeric times apart, whatever their offset."""
    largest = float(np.abs(times).max())
    return max(4 + int(np.clip(np.log10(largest / (np.ptp(times) or np.inf) + 1), 0, 12)), len(f"{largest:.0f}"))


def _facts(data: RecordData, fit: Fit) -> list[tuple[str, Any]]:
    smoother, per_subject = fit.smoother, np.bincount(data.subject)
    unit = "" if data.axis.is_numeric else f" {data.axis.unit}s"
    ends = pd.Series(data.labels(np.array([0, smoother.span])))
    limits = [
        f"{end:.{_digits(ends.to_numpy()) + 1}g}" if data.axis.is_numeric else str(end).removesuffix(" 00:00:00")
        for end in ends
    ]
    records = f"{np.count_nonzero(per_subject):,}"
    if once := np.count_nonzero(per_subject == 1):
        records += f" ({once:,} with one row)"
    form = f"{_FORMS[smoother.link]}, {smoother.kernel.name} kernel"
    form += "".join(
        f", {key} {value:g}" for key, value in (("ridge", smoother.ridge), ("taper", smoother.taper)) if value
    )
    how = "cross-validated, allowing for serial dependence" if fit.automatic else "given"
    return [
        ("Formula", data.formula),
        *data.tally.facts(),
        ("Observations" if data.end is None else "Spells", f"{len(data.time):,}"),
        ("Records", records),
        ("Changes of state", f"{sum(sample.changes for sample in fit.samples):,}"),
        ("States", show(data.states.labels, 12)),
        ("Times", " to ".join(limits)),
        ("Clock", ("continuous" if fit.continuous else "discrete") + (unit and f", in{unit}")),
        ("Smoother", form),
        ("Bandwidth", f"{smoother.bandwidth:.4g}{unit} ({how})"),
    ]


def _step_table(data: RecordData, fit: Fit, alpha: float) -> tuple[str, pd.DataFrame]:
    """Transition probabilities over one step or one typical gap, from a few times."""
    if fit.chain.n_moves > _ROWS // 2:
        raise DataError(f"There are {fit.chain.n_moves} moves; ask for them with transition_matrix or transition_band.")
    size, frames = len(data.states), []
    gap = float(np.mean([sample.typical_gap for sample in fit.samples if sample.typical_gap] or [1]))
    gap = float(f"{gap if data.end is None else gap / 2:.1g}") if fit.continuous else 1.0
    moves = fit.chain.allowed.ravel() if fit.chain.n_moves else np.eye(size, dtype=bool).ravel()
    count = int(np.clip(_ROWS / 2 / moves.sum() / len(fit.samples), 1, 5))
    options = _tables.read_resampling(data, alpha, None, "auto", 0.0, False, 0)
    for stratum in range(min(len(fit.samples), _ROWS // 2)):
        points = _own_grid(data, fit, stratum, max(count, 3), gap)
        if count < 3:
            middle = slice(len(points) // 2, len(points) // 2 + 1)
            points = Points(points.frame.iloc[middle], points.numeric[middle], points.stratum[middle])
        parts = [
            fit.transition_intervals(stratum, time, np.array([time + gap]), "intensity", Level(alpha, False), options)
            for time in points.numeric[:, 0]
        ]
        frames.append(_tables.tidy(data, points, np.concatenate(parts, axis=1))[np.tile(moves, len(points))])
    unit = "" if data.axis.is_numeric else f" {data.axis.unit}" + "s" * (gap != 1)
    over = f"over the next {gap:g}{unit}" if fit.continuous or unit else "in one step"
    return f"Transition probabilities {over}, with {100 * (1 - alpha):g}% intervals", pd.concat(frames)


def _readable(data: RecordData, table: pd.DataFrame) -> pd.DataFrame:
    """Drop negligible digits from the probabilities, and keep the needed ones in the times."""
    table = table.round(dict.fromkeys(("estimate", "lower", "upper"), 6))
    if not data.axis.is_numeric or data.time_name not in table:
        return table
    times = table[data.time_name].to_numpy(float)
    return table.assign(**{data.time_name: [f"{time:.{_digits(times)}g}" for time in times]})


def summary(data: RecordData, fit: Fit, alpha: float) -> "Summary":
    """The summary. What would be a warning elsewhere is a note here."""
    from pymarkovnp.report._summary import make_summary

    facts, notes = _facts(data, fit), list(data.tally.notes)
    options = _tables.read_resampling(data, alpha, None, "auto", 0.0, False, 0)
    shown = slice(1, None, 2) if len(data.states) == 2 else slice(None)
    count = int(np.clip(_ROWS / 2 / len(data.states) / len(fit.samples), 3, 7))
    with collect_warnings() as caught:
        frames = [
            _tables.state_intervals(data, fit, _own_grid(data, fit, stratum, count), Level(alpha, False), options)
            for stratum in range(len(fit.samples))
        ]
        tables = [(f"State probabilities, with {100 * (1 - alpha):g}% intervals", pd.concat(frames).iloc[shown])]
        try:
            tables.append(_step_table(data, fit, alpha))
            unit = "" if data.axis.is_numeric else f" {data.axis.unit}s"
            how = "likelihood cross-validation" if fit.given_pair_bandwidth is None else "given"
            facts.append(("Pair bandwidth", f"{fit.pair_bandwidth:.4g}{unit} ({how})"))
        except DataError as error:
            notes.append(f"Transition probabilities are not shown. {error}")
        test = constancy_test(data, fit, None)
    for found in caught:
        notes.append("NaN marks an estimate with no data near it." if isinstance(found, NoDataWarning) else str(found))
    tables = [(title, _readable(data, table)) for title, table in tables]
    return make_summary("Inhomogeneous Markov process", facts, tables, [test], notes)


def _draw_record(ax: "Axes", data: RecordData, times: Array, states: Array) -> None:
    """Mark the observations of a two-state record along the top and the bottom."""
    x = pd.Series(data.labels(times))
    if isinstance(x.dtype, pd.PeriodDtype):
        x = x.dt.to_timestamp()
    elif x.dtype.kind == "m":
        x = x / pd.Timedelta(days=1)
    ax.plot(x, states, "|", color="0.35", markersize=6, markeredgewidth=0.7)


def plot(data: RecordData, fit: Fit, ax: "Axes | None", alpha: float) -> "Axes":
    """Draw the state probabilities."""
    from pymarkovnp.report._plots import LINE_STYLES, draw_curve, finish, get_axes, panels

    size, count, name = len(data.states), len(fit.samples), data.states.name
    options = _tables.read_resampling(data, alpha, None, "auto", 0.0, False, 0)
    apart = ax is None and size > 2 and count > 1
    axes = panels(count) if apart else [get_axes(ax)] * count
    resolution = int(np.clip(4 * fit.smoother.span / fit.smoother.deviation, 100, 1000))
    for stratum, panel in enumerate(axes):
        points, title = _own_grid(data, fit, stratum, resolution), data.design.stratum_name(stratum)
        frame = _tables.state_intervals(data, fit, points, Level(alpha, True), options)
        for state in range(size == 2, size):
            words = [f"{name} = {data.states.labels[state]}"] * (size > 2) + [title] * (count > 1 and not apart)
            style = {"color": f"C{stratum if size == 2 else state}"}
            style["linestyle"] = LINE_STYLES[0 if size == 2 or apart else stratum % len(LINE_STYLES)]
            draw_curve(panel, points.frame[data.time_name], frame.iloc[state::size], ", ".join(words) or None, **style)
        if size == 2 and data.end is None and len(data.time) <= _MOST_TICKS and fit.samples[0].n_subjects * count == 1:
            _draw_record(panel, data, data.time, data.state)
        panel.set_ylim(-0.03, 1.03)
        label = f"P({name} = {data.states.labels[1]})" if size == 2 else "Probability"
        heading = title if apart else f"State probability, with a {100 * (1 - alpha):g}% simultaneous band"
        finish(panel, data.time_name + (" (days)" if data.axis.kind == "duration" else ""), label, heading)
    return axes[0]
