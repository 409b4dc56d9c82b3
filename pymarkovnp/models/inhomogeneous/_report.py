"""The test's result, and the summary."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError, NoDataWarning, collect_warnings
from pymarkovnp._types import Array
from pymarkovnp.data._labels import show
from pymarkovnp.models.inhomogeneous import _tables
from pymarkovnp.models.inhomogeneous._constancy import Constancy
from pymarkovnp.models.inhomogeneous._fit import FEW_CHANGES, TimeFit
from pymarkovnp.models.inhomogeneous._intervals import Confidence
from pymarkovnp.report._frames import attach
from pymarkovnp.report._test_result import TestResult, chi2_result, untestable
from pymarkovnp.terms._covariates import Points
from pymarkovnp.terms._record import RecordData

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

_FORMS = {"identity": "local linear", "log": "local log-linear", "logit": "local logit"}
_TABLE_ROWS = 24  # about as many as a summary's table should have
_STATE_TIMES = (3, 7)  # the least and the most times in the table of state probabilities
_MOST_STEP_TIMES = 5
_MOST_LABELS = 12
_DIGITS = 4  # significant in the differences between times
_MOST_OFFSET_DIGITS = 12
_DECIMALS = 6
_NOTHING_EXPECTED = 1e-6


def _cell_table(data: RecordData, fit: TimeFit, stratum: int, part: Constancy) -> pd.DataFrame:
    """The observed and expected counts of one stratum."""
    cells = np.nonzero((part.observed > 0) | (part.expected > _NOTHING_EXPECTED))
    period, source, target = cells
    starts = np.append(fit.samples[stratum].limits[0], part.breaks)
    columns = {
        "period_start": data.labels(starts)[period],
        "from_state": data.states.take(source),
        "to_state": data.states.take(target),
        "observed": part.observed[cells].round().astype(int),
        "expected": part.expected[cells],
    }
    return attach(data.design.examples.iloc[np.full(len(period), stratum)], columns)


def constancy_test(data: RecordData, fit: TimeFit, periods: int | None) -> TestResult:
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
    tables = [_cell_table(data, fit, stratum, part) for stratum, part in parts.items()]
    statistic = sum(part.statistic for part in parts.values())
    left = [data.design.stratum_name(k) for k in range(len(fit.samples)) if k not in parts or parts[k].df == 0]
    notes = [f"The test leaves out the strata with too few changes of state: {show(left)}."] if left else []
    if not all(part.matched for part in parts.values()):
        notes.append("The gaps change over time, so a process that is not Markov can also make the test reject.")
    return chi2_result(name, null, statistic, df, table=pd.concat(tables, ignore_index=True), notes=tuple(notes))


def _digits(times: Array) -> int:
    """Enough significant digits to tell numeric times apart, whatever their offset."""
    largest = float(np.abs(times).max())
    offset = largest / (np.ptp(times) or np.inf)
    for_offset = int(np.clip(np.log10(offset + 1), 0, _MOST_OFFSET_DIGITS))
    return max(_DIGITS + for_offset, len(f"{largest:.0f}"))


def _units(data: RecordData, plural: bool = True) -> str:
    """The unit of time, to follow a number."""
    if data.axis.is_numeric:
        return ""
    return f" {data.axis.unit}s" if plural else f" {data.axis.unit}"


def _time_range(data: RecordData, span: float) -> str:
    ends = pd.Series(data.labels(np.array([0, span])))
    if not data.axis.is_numeric:
        return " to ".join(str(end).removesuffix(" 00:00:00") for end in ends)
    digits = _digits(ends.to_numpy()) + 1
    return " to ".join(f"{end:.{digits}g}" for end in ends)


def _facts(data: RecordData, fit: TimeFit) -> list[tuple[str, Any]]:
    smoother = fit.smoother
    per_subject = np.bincount(data.subject)
    unit = _units(data)
    records = f"{np.count_nonzero(per_subject):,}"
    if once := np.count_nonzero(per_subject == 1):
        records += f" ({once:,} with one row)"
    form = f"{_FORMS[smoother.link]}, {smoother.kernel.name} kernel"
    if smoother.ridge:
        form += f", ridge {smoother.ridge:g}"
    if smoother.taper:
        form += f", taper {smoother.taper:g}"
    how = "cross-validated, allowing for serial dependence" if fit.automatic else "given"
    return [
        ("Formula", data.formula),
        *data.tally.facts(),
        ("Observations" if data.end is None else "Spells", f"{len(data.time):,}"),
        ("Records", records),
        ("Changes of state", f"{sum(sample.changes for sample in fit.samples):,}"),
        ("States", show(data.states.labels, _MOST_LABELS)),
        ("Times", _time_range(data, smoother.span)),
        ("Clock", ("continuous" if fit.continuous else "discrete") + (unit and f", in{unit}")),
        ("Smoother", form),
        ("Bandwidth", f"{smoother.bandwidth:.4g}{unit} ({how})"),
    ]


def _state_table(data: RecordData, fit: TimeFit, alpha: float) -> tuple[str, pd.DataFrame]:
    """State probabilities at a few times. Of two states, only the second is shown."""
    options = _tables.default_resampling(data, alpha)
    confidence = Confidence(alpha, simultaneous=False)
    count = int(np.clip(_TABLE_ROWS / len(data.states) / len(fit.samples), *_STATE_TIMES))
    grids = [_tables.own_grid(data, fit, stratum, count, whole=True) for stratum in range(len(fit.samples))]
    table = pd.concat([_tables.state_intervals(data, fit, points, confidence, options) for points in grids])
    title = f"State probabilities, with {100 * (1 - alpha):g}% intervals"
    return title, table.iloc[1::2] if len(data.states) == 2 else table


def _step_length(fit: TimeFit) -> float:
    """One step, or to one digit a typical gap or half a typical spell."""
    if not fit.continuous:
        return 1.0
    gaps = [sample.typical_gap for sample in fit.samples if sample.typical_gap]
    gap = float(np.mean(gaps)) if gaps else 1.0
    return float(f"{gap / 2 if fit.spells else gap:.1g}")


def _step_starts(data: RecordData, fit: TimeFit, stratum: int, count: int, gap: float) -> Points:
    """A few times at which a step can start. Fewer than three would be the ends, so then the middle is taken."""
    points = _tables.own_grid(data, fit, stratum, max(count, 3), lead=gap, whole=True)
    if count >= 3:
        return points
    middle = [len(points) // 2]
    return Points(points.frame.iloc[middle], points.numeric[middle], points.stratum[middle])


def _step_table(data: RecordData, fit: TimeFit, alpha: float) -> tuple[str, pd.DataFrame]:
    """Transition probabilities over one step or one typical gap, from a few times."""
    if fit.chain.n_moves > _TABLE_ROWS:
        raise DataError(f"There are {fit.chain.n_moves} moves; ask for them with transition_matrix or transition_band.")
    options = _tables.default_resampling(data, alpha)
    confidence = Confidence(alpha, simultaneous=False)
    gap = _step_length(fit)
    shown = fit.chain.allowed if fit.chain.n_moves else np.eye(len(data.states), dtype=bool)
    count = int(np.clip(_TABLE_ROWS / shown.sum() / len(fit.samples), 1, _MOST_STEP_TIMES))
    frames = []
    for stratum in range(min(len(fit.samples), _TABLE_ROWS)):
        points = _step_starts(data, fit, stratum, count, gap)
        parts = [
            fit.transition_intervals(stratum, time, np.array([time + gap]), "intensity", confidence, options)
            for time in points.numeric[:, 0]
        ]
        frame = _tables.tidy(data, points, np.concatenate(parts, axis=1))
        frames.append(frame[np.tile(shown.ravel(), len(points))])
    unit = _units(data, plural=gap != 1)
    over = f"over the next {gap:g}{unit}" if fit.continuous or unit else "in one step"
    return f"Transition probabilities {over}, with {100 * (1 - alpha):g}% intervals", pd.concat(frames)


def _readable(data: RecordData, table: pd.DataFrame) -> pd.DataFrame:
    """Drop negligible digits from the probabilities, and keep the needed ones in the times."""
    table = table.round(dict.fromkeys(("estimate", "lower", "upper"), _DECIMALS))
    if not data.axis.is_numeric or data.time_name not in table:
        return table
    times = table[data.time_name].to_numpy(float)
    return table.assign(**{data.time_name: [f"{time:.{_digits(times)}g}" for time in times]})


def summary(data: RecordData, fit: TimeFit, alpha: float) -> "Summary":
    """The summary. What would be a warning elsewhere is a note here."""
    from pymarkovnp.report._summary import make_summary

    facts = _facts(data, fit)
    notes = list(data.tally.notes)
    with collect_warnings() as caught:
        tables = [_state_table(data, fit, alpha)]
        try:
            tables.append(_step_table(data, fit, alpha))
            how = "likelihood cross-validation" if fit.given_pair_bandwidth is None else "given"
            facts.append(("Pair bandwidth", f"{fit.pair_bandwidth:.4g}{_units(data)} ({how})"))
        except DataError as error:
            notes.append(f"Transition probabilities are not shown. {error}")
        test = constancy_test(data, fit, None)
    for found in caught:
        notes.append("NaN marks an estimate with no data near it." if isinstance(found, NoDataWarning) else str(found))
    tables = [(title, _readable(data, table)) for title, table in tables]
    return make_summary("Inhomogeneous Markov process", facts, tables, [test], notes)
