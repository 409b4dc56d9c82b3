"""Records of a state over time, seen at instants or as spells. The formula's one numeric term is the time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError, collect_warnings
from pymarkovnp._types import Array, At
from pymarkovnp.data._columns import as_frame, get_column
from pymarkovnp.data._dates import is_temporal, looks_periodic, read_dates
from pymarkovnp.data._foreign import to_pandas
from pymarkovnp.data._labels import Levels, read_labels, read_subjects, show
from pymarkovnp.data._numbers import as_series
from pymarkovnp.data._rows import Tally, sort_order
from pymarkovnp.data._signs import never_stays
from pymarkovnp.data._spells import join_spells, running_caution, running_spells, spell_times
from pymarkovnp.data._times import TimeAxis
from pymarkovnp.terms._design import DECLARE_LEVELS, Design, Points, is_smoothed, known_values, read_term_columns
from pymarkovnp.terms._formula import Term, Variable
from pymarkovnp.terms._panel import PanelData, parse_state_formula, read_panel

_RECORD = "stratum's record"
_GRAINS = {"wall": 86_400.0, "period": 1.0, "months": 1.0}  # the least difference, in the units of TimeAxis.step
_GRAIN_SLACK = 1e-6  # a span of whole grains may come out just short
_POINTS_PER_QUANTILE = 50  # at which a transform of the time is tabulated, to undo it
_NAME_THE_RECORDS = "If they belong to different records, name those with subject=."


@dataclass(frozen=True)
class RecordData:
    """Complete rows, sorted by subject and then time. Times count from `origin`, the earliest."""

    formula: str
    design: Design
    states: Levels
    axis: TimeAxis
    origin: float
    subject: Array
    time: Array
    end: Array | None  # of each spell
    state: Array
    stratum: Array
    joined: Array  # whether the next row carries on from this one
    tally: Tally
    panel: PanelData  # the same rows, in the order of the time column
    order: Array | slice  # of the rows here, among those

    def where(self, row: int) -> str:
        """A row in the user's terms, for an error."""
        return self.panel.where(int(np.arange(len(self.time))[self.order][row]))

    @property
    def time_name(self) -> str:
        """The column that holds the time."""
        return self.design.numeric_terms[0].variables[0].name

    @property
    def strata(self) -> pd.DataFrame:
        """The categorical columns' values, with a row for each stratum."""
        return self.design.examples.drop(columns=self.time_name, errors="ignore").drop_duplicates()

    def labels(self, times: Array) -> Any:
        """Places on the axis as values of the time column. A transform is undone by interpolation."""
        term = self.design.numeric_terms[0]
        if term.is_bare:
            return self.axis.labels(times + self.origin)
        known = self.design.quantiles[term.variables[0]].to_numpy(float)
        values = np.linspace(known[:-1], known[1:], _POINTS_PER_QUANTILE).ravel()
        placed = self.place(values)
        order = np.argsort(placed)
        return np.interp(times, placed[order], values[order])

    def grid(self, low: float, high: float, size: int, whole: bool = False) -> Any:
        """Equally spaced values of the time column, as fine as the column is, or `whole` steps after `low`."""
        steps = np.linspace(0, high - low, size)
        grain = 1.0 if whole else _GRAINS.get(self.axis.kind, 0) / self.axis.step
        if grain:
            most_grains = np.floor((high - low) / grain + _GRAIN_SLACK)
            steps = grain * np.unique(np.minimum(np.rint(steps / grain), most_grains))
        return self.labels(low + steps)

    def place(self, times: Any) -> Array:
        """Values of the time column as places on the axis."""
        return self.points(times, self.strata.iloc[:1]).numeric[:, 0]

    def points(self, times: Any, strata: Any = None) -> Points:
        """These times in each of some strata, given as a dict or a frame; by default in all."""
        if np.ndim(times) > 1 or isinstance(times, Mapping):
            raise DataError(f"The times must be one value of {self.time_name!r}, or a flat list of them.")
        frame = pd.DataFrame({self.time_name: as_series(times)})
        strata = to_pandas(strata)
        if strata is None:
            strata = self.strata
        elif isinstance(strata, Mapping) and set(strata) == set(self.strata.columns):
            strata = self._at_frame(strata) if strata else self.strata
        elif not isinstance(strata, pd.DataFrame) or self.time_name in strata.columns:
            wanted = f"a dict with a value for {show(self.strata.columns)}" if self.strata.shape[1] else "left out"
            raise DataError(f"at={strata!r} cannot be used. Here it picks the stratum, so it must be {wanted}.")
        if strata.shape[1]:
            frame = strata.merge(frame, how="cross")[[self.time_name, *strata.columns]]
        return self._locate(frame)

    def read_at(self, at: At, default: Any) -> Points:
        """Read `at`. Times alone stand for every stratum, and strata alone for the `default` times."""
        at = to_pandas(at)
        if isinstance(at, pd.Series) and self.time_name in at.index:
            at = at.to_dict()
        if not isinstance(at, Mapping | pd.DataFrame):
            return self.points(default if at is None else at)
        if list(at) == [self.time_name]:
            return self.points(at[self.time_name])
        if set(at) == set(self.strata.columns):
            return self.points(default, at)
        return self._locate(at)

    def _at_frame(self, at: Mapping[str, Any]) -> pd.DataFrame:
        first = self.design.quantiles[Variable(self.time_name)].iloc[:1]
        return self.design.points({**at, self.time_name: first}).frame.drop(columns=self.time_name)

    def _locate(self, at: At) -> Points:
        found = self.design.points(at)
        return Points(found.frame, found.numeric - self.origin, found.stratum)


def _convert_text_periods(frame: pd.DataFrame, terms: Sequence[Term]) -> bool:
    """Make periods of a plain term's text such as "2019Q1", in place. Return whether there was one."""
    for term in terms:
        name = term.variables[0].column
        column = get_column(frame, name, "in the formula")
        if term.is_bare and not term.categorical and not is_temporal(column) and looks_periodic(column, name):
            frame[name] = read_dates(column, name)[0]
            return True
    return False


def _split_terms(formula: str, frame: pd.DataFrame) -> tuple[Term, list[tuple[Term, pd.Series]]]:
    """The time term, and the values of the categorical terms on the rows where they are known."""
    terms = parse_state_formula(formula, frame).terms
    with collect_warnings():  # the columns are read again with the rows
        columns, _ = read_term_columns(frame, terms)
    numeric = []
    categorical = []
    for term in terms:
        rows, values = known_values(term, columns)
        if len(rows) == 0:
            raise DataError(f"No row has the values that {term.name} needs. Fill them in.")
        result = term.evaluate(values)
        if is_smoothed(term, result):
            numeric.append(term)
        else:
            categorical.append((term, result.set_axis(rows)))
    if not numeric and _convert_text_periods(frame, terms):
        return _split_terms(formula, frame)
    if not numeric:
        raise DataError(
            f"The right side of {formula!r} has no numbers or dates. It needs the time, as in 'state ~ time'."
        )
    if len(numeric) > 1:
        raise DataError(
            f"The right side of {formula!r} has the numeric terms {show(term.name for term in numeric)}, but only "
            "the time can be numeric. Make strata of the others with C(), or use PanelMarkov for covariates."
        )
    term = numeric[0]
    if not term.is_bare and (len(term.variables) > 1 or columns[term.variables[0].column].dtype.kind != "f"):
        raise DataError(f"The time {term.name} is not a function of one column of numbers. Compute it as a column.")
    return term, categorical


def _record_ids(categorical: Sequence[tuple[Term, pd.Series]], size: int) -> Array:
    """A name for each row's combination of the categorical terms."""
    ids = np.zeros(size, np.int64)
    names = [""]
    for term, values in categorical:
        found, levels = read_labels(values.reset_index(drop=True), term.label, term.levels, DECLARE_LEVELS)
        labels = [None, *levels.labels]
        code = np.zeros(size, np.int64)
        code[values.index] = found + 1
        ids, keys = pd.factorize(ids * len(labels) + code)
        parts = (divmod(key, len(labels)) for key in keys.tolist())
        names = [f"{names[earlier]} {term.label}={labels[level]}" for earlier, level in parts]
    return np.array(names, dtype=object)[ids]


def _spell_lengths(
    frame: pd.DataFrame, subject: str | None, start: str, end: str, time_unit: Any, missing: str
) -> tuple[pd.Series, Array, str]:
    """The length of each row's spell; which rows are still running; and the time at which those are closed."""
    starts, ends, axis = spell_times(frame, start, end, time_unit)
    who = np.zeros(len(frame), np.intp)
    if subject is not None:
        who = read_subjects(get_column(frame, subject, "subject="), subject)[0]
    running = running_spells(who, starts, ends) & (missing == "drop")
    if not running.any():
        return pd.Series(ends - starts), running, ""
    latest = np.nanmax(np.fmax(starts, ends))
    return pd.Series(np.where(running, latest, ends) - starts), running, axis.show(latest)


def _check_panel(panel: PanelData, time_unit: Any) -> None:
    if panel.axis.is_numeric and time_unit is not None:
        name = panel.axis.name
        raise DataError(f"time_unit= is for dates. {name!r} holds numbers: rescale them, as in I({name} / 7).")
    if panel.state.min() == panel.state.max():
        raise DataError(
            f"Column {panel.states.name!r} is constant: every usable row has "
            f"{panel.states.labels[panel.state[0]]!r}. At least two states must occur."
        )


def _never_left(record: RecordData) -> Array:
    return np.bincount(record.state[record.joined], minlength=len(record.states)) == 0


def _caution_if_spells(record: RecordData) -> None:
    if never_stays(record.subject, record.time, record.state, _never_left(record)):
        record.tally.caution(
            "Consecutive rows hardly ever show a stay in one state, so they look like a row for each "
            "change of state, and not like visits. If they are spells, name the column of their ends in end=."
        )


def _as_record(panel: PanelData, term: Term, end: str | None) -> RecordData:
    """Put the rows in the order of the time `term`, and join each to the next."""
    raw = panel.numeric[:, 0]
    order = slice(None) if term.is_bare else sort_order(panel.subject, raw)
    origin = float(raw.min())
    subject = panel.subject[order]
    time = raw[order] - origin
    joined = np.append(subject[1:] == subject[:-1], False)
    if (joined[:-1] & (np.diff(time) <= 0)).any():
        raise DataError(f"The time {term.name} is the same at two of a record's rows. Use one that tells them apart.")
    ends = None
    if end is not None:
        ends, joined = join_spells(panel, time, panel.columns[end].to_numpy())
        if not (np.bincount(panel.stratum, ends - time) > 0).all():
            raise DataError("Every spell of one stratum ends as it starts. Correct the ends, or leave out end=.")
    return RecordData(
        formula=panel.formula,
        design=panel.design,
        states=panel.states,
        axis=panel.design.axes[0] or panel.axis,
        origin=origin,
        subject=subject,
        time=time,
        end=ends,
        state=panel.state[order],
        stratum=panel.stratum[order],
        joined=joined,
        tally=panel.tally,
        panel=panel,
        order=order,
    )


def read_record(
    formula: str,
    data: Any,
    *,
    subject: str | None = None,
    end: str | None = None,
    states: Sequence[Any] | None = None,
    time_unit: Any = None,
    duplicates: str = "raise",
    missing: str = "drop",
) -> RecordData:
    """Check a frame with a row for each observation or spell. Without `subject`, each stratum is one record."""
    frame = as_frame(data)
    term, categorical = _split_terms(formula, frame)
    name = term.variables[0].column
    conflict_hint = _NAME_THE_RECORDS if subject is None else ""
    if subject is None and categorical:
        subject = _RECORD
        frame[subject] = _record_ids(categorical, len(frame))
    lengths = {}
    if end is not None:
        if not term.is_bare or end == name:
            raise DataError(f"With end=, the formula's time must be the plain column of starts, not {term.name}.")
        lengths[end], running, latest = _spell_lengths(frame, subject, name, end, time_unit, missing)
    panel = read_panel(
        formula,
        frame,
        subject=subject,
        time=name,
        states=states,
        time_unit=time_unit,
        duplicates=duplicates,
        missing=missing,
        extra=lengths,
        conflict_hint=conflict_hint,
    )
    _check_panel(panel, time_unit)
    record = _as_record(panel, term, end)
    if end is None:
        _caution_if_spells(record)
    elif count := np.count_nonzero(running[panel.rows] & ~_never_left(record)[record.state]):
        record.tally.caution(running_caution(int(count), end, latest))
    return record
