"""Tables of counts and plain sequences, as the long frames of visits that they stand for."""

from collections.abc import Iterable, Mapping
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_memory
from pymarkovnp._errors import DataError, warn
from pymarkovnp._types import Array
from pymarkovnp.data._columns import as_frame, get_column
from pymarkovnp.data._foreign import to_pandas
from pymarkovnp.data._labels import declared_levels, label_key, show
from pymarkovnp.data._numbers import looks_numeric, read_numbers

# The names, in lower case, under which a tidy table may have each column.
_TIDY_NAMES = {
    "from": ("from", "from_state", "origin", "var1"),
    "to": ("to", "to_state", "destination", "var2"),
    "count": ("count", "counts", "n", "freq", "size", "len"),
    "gap": ("gap",),
}
_MARGINS = frozenset({"all", "total", "sum"})
_NUMBERS_PER_PAIR = 30  # held at the peak, while the rows of a table are read and fitted
_PERCENT_ROUNDING = 1
_FEWEST_IDS = 10  # distinct values in a column, before it is taken for ids


def _read_counts(column: pd.Series, name: str) -> Array:
    """Whole numbers. A blank is 0, as `unstack` leaves it."""
    counts = np.nan_to_num(read_numbers(column, name))
    if (wrong := counts[(counts < 0) | (counts % 1 != 0)]).size:
        raise DataError(
            f"counts holds {wrong[0]:g}, which is no count. Multiply shares by the number in each row, and round. "
            "A matrix of probabilities needs no fit: see pymarkovnp.linalg."
        )
    return counts


def _tidy_columns(table: pd.DataFrame) -> dict[str, Any] | None:
    """The name of the column for each role, if the table is tidy."""
    by_lower_case = {str(name).lower(): name for name in table.columns}
    found = {
        role: by_lower_case[name]
        for role, names in _TIDY_NAMES.items()
        for name in reversed(names)
        if name in by_lower_case
    }
    if not {"from", "to"} <= set(found):
        is_text = [not looks_numeric(column, str(name)) for name, column in table.items()]
        return dict(zip(("from", "to", "count"), table, strict=True)) if is_text == [True, True, False] else None
    spare = [name for name in table.columns if name not in found.values()]
    if "count" not in found and len(spare) != 1:
        raise DataError(f"counts has the columns {show(table.columns)}. Name the one with the counts 'count'.")
    return found if "count" in found else found | {"count": spare[0]}


def _read_tidy(table: pd.DataFrame, names: Mapping[str, Any]) -> pd.DataFrame:
    cells = pd.DataFrame({role: get_column(table, name, "in counts") for role, name in names.items()})
    cells["count"] = _read_counts(cells["count"], names["count"])
    if "gap" in cells:
        cells["gap"] = read_numbers(cells["gap"], names["gap"])
    incomplete = cells.isna().any(axis=1)
    if lost := cells["count"][incomplete].sum():
        warn(f"{lost:,.0f} of the counted transitions lack a state or a gap, and were left out.")
    return cells[~incomplete]


def _with_labels(table: pd.DataFrame) -> pd.DataFrame:
    """Label the rows by the first column, if need be. In a square table one axis can label the other."""
    is_default = table.columns.equals(pd.RangeIndex(table.shape[1]))
    if not table.index.equals(pd.RangeIndex(len(table))) or table.index.name is not None:
        lacks_header = is_default and table.shape[0] == table.shape[1] and table.index.dtype.kind == "O"
        return table.set_axis(table.index, axis=1) if lacks_header else table
    first = table.iloc[:, 0]
    header = {label_key(label) for label in table.columns[1:]}
    names_rows = table.shape[1] != len(table) and set(map(label_key, first)) <= header
    if not is_default and (names_rows or not looks_numeric(first, "counts")):
        return table.iloc[:, 1:].set_axis(first.tolist())
    if table.shape[0] == table.shape[1]:
        return table.set_axis(table.columns) if isinstance(table.index, pd.RangeIndex) else table
    if isinstance(table.index, pd.RangeIndex):
        raise DataError(
            f"counts has shape {table.shape}, and its rows have no labels. Give a square table, a DataFrame "
            "with the states as its index and columns, or one with the columns 'from', 'to' and 'count'."
        )
    return table


def _without_margins(counts: pd.DataFrame) -> pd.DataFrame:
    """Without a last row or column of totals."""
    for _ in range(2):
        is_named = str(counts.index[-1]).strip().lower() in _MARGINS
        if is_named and (counts.iloc[:-1].sum() == counts.iloc[-1]).all():
            counts = counts.iloc[:-1]
        counts = counts.T
    return counts


def _read_square(table: pd.DataFrame) -> tuple[pd.DataFrame, list[Any]]:
    """The cells of a table whose rows are the origins, and its states in order."""
    table = _with_labels(table)
    columns = [_read_counts(column, str(name)) for name, column in table.items()]
    counts = _without_margins(pd.DataFrame(np.column_stack(columns), table.index, table.columns))
    origins, targets = (declared_levels("counts", axis).labels for axis in counts.axes)
    origin_keys, target_keys = (list(map(label_key, labels)) for labels in (origins, targets))
    if not set(origin_keys) & set(target_keys):
        raise DataError(
            f"The rows of counts are labelled {show(origins, 3)} and its columns {show(targets, 3)}. "
            "Give a state the same label in both, or name the columns of a tidy table 'from', 'to' and 'count'."
        )
    if (np.abs(counts.sum(axis=1) - 100) <= _PERCENT_ROUNDING).all():
        warn("Every row of counts sums to about 100. If those are percentages, the intervals and tests are wrong.")
    order = target_keys if set(origin_keys) < set(target_keys) else dict.fromkeys(origin_keys + target_keys)
    labels = dict(zip(target_keys + origin_keys, targets + origins, strict=True))
    cells = pd.MultiIndex.from_product([origins, targets], names=["from", "to"]).to_frame(index=False)
    return cells.assign(count=counts.to_numpy().ravel()), [labels[key] for key in order]


def _as_table(counts: Any) -> pd.DataFrame:
    counts = to_pandas(counts)
    if isinstance(counts, Mapping) and counts and all(isinstance(key, tuple) for key in counts):
        counts = pd.Series(counts)
    elif isinstance(counts, Mapping) and all(isinstance(row, Mapping) for row in counts.values()):
        counts = pd.DataFrame.from_dict(dict(counts), orient="index").reindex(list(counts))
    if isinstance(counts, pd.Series) and counts.index.nlevels == 2:
        return counts.rename_axis(["from", "to"]).reset_index(name="count")
    if isinstance(counts, Mapping):
        return as_frame(counts)
    if isinstance(counts, pd.DataFrame):
        return counts
    table = counts.toarray() if hasattr(counts, "toarray") else np.asarray(counts, dtype=object)
    if table.ndim != 2:
        raise DataError("counts must be a square table, or a frame with the columns 'from', 'to' and 'count'.")
    return pd.DataFrame(table)


def counts_to_long(counts: Any, gap: Any, states: Any) -> tuple[pd.DataFrame, Any]:
    """A subject with two visits for each transition counted, and the states if the table or `states` has them."""
    table = _as_table(counts)
    if table.empty:
        raise DataError("counts is empty. Give a row for each state.")
    if not isinstance(gap, Real) or not 0 < float(gap) < np.inf:
        raise DataError(f"gap={gap!r} must be a number above zero: the time between the two visits.")
    if (names := _tidy_columns(table)) is not None:
        cells = _read_tidy(table, names)
    else:
        is_unlabelled = all(isinstance(axis, pd.RangeIndex) for axis in table.axes)
        if is_unlabelled and states is not None and table.shape == (len(states), len(states)):
            table = table.set_axis(states).set_axis(states, axis=1)
        cells, labels = _read_square(table)
        states = labels if states is None else states
    if "gap" not in cells:
        cells = cells.assign(gap=float(gap))
    elif gap != 1 or not (cells["gap"] > 0).all():
        raise DataError("counts has a column of gaps. Each must be above zero, and gap= must be left out.")
    total = cells["count"].sum()
    if total == 0:
        raise DataError("Every count is 0. Give a table with some transitions.")
    check_memory(
        _NUMBERS_PER_PAIR * total,
        f"A table of {total:,.0f} transitions",
        "Divide the counts by some k and round; the intervals are then too wide by the square root of k.",
    )
    cell = np.repeat(np.arange(len(cells)), cells["count"].astype(np.int64))
    ends = pd.concat([cells["from"], cells["to"]], ignore_index=True)
    visits = {
        "subject": np.repeat(np.arange(len(cell)), 2),
        "time": np.column_stack([np.zeros(len(cell)), cells["gap"].to_numpy()[cell]]).ravel(),
        "state": ends.array.take(np.column_stack([cell, cell + len(cells)]).ravel()),
    }
    return pd.DataFrame(visits), states


def _frame_rows(frame: pd.DataFrame) -> list[Any]:
    """A frame's one column, or else each of its rows."""
    if frame.shape[1] == 1:
        return [frame.iloc[:, 0]]
    for name, column in frame.items():
        if len(frame) >= _FEWEST_IDS and column.is_unique:
            raise DataError(
                f"Each row of sequences is taken as one sequence, but column {name!r} looks like ids. "
                "Drop it, or use wide_to_long and from_formula."
            )
    return list(frame.to_numpy(object))


def _as_paths(sequences: Any) -> list[Any]:
    sequences = to_pandas(sequences)
    if isinstance(sequences, pd.DataFrame):
        return _frame_rows(sequences)
    if not isinstance(sequences, Iterable) or isinstance(sequences, set | frozenset):
        raise DataError(f"sequences must be a list of states or a list of such lists, not {type(sequences).__name__}.")
    items = list(sequences.values() if isinstance(sequences, Mapping) else sequences)
    is_path = [pd.api.types.is_list_like(item) for item in items]
    if isinstance(sequences, Mapping) and all(isinstance(item, str) for item in items):
        return [list(item) for item in items]
    if not any(is_path):
        if len(items) > 1 and all(isinstance(item, str) for item in items) and len(set(items)) == len(items):
            warn("No state occurs twice. If each string is a sequence of letters, use list(map(list, sequences)).")
        return [sequences if isinstance(sequences, pd.Series | pd.Categorical) else items]
    if not all(is_path):
        raise DataError(
            f"sequences mixes lists with single values, such as {items[is_path.index(False)]!r}. Give lists."
        )
    return list(map(to_pandas, items))


def sequences_to_long(sequences: Any) -> pd.DataFrame:
    """A subject for each sequence, seen at the times 0, 1, 2, ... Blanks that only pad a sequence are left out."""
    paths = _as_paths(sequences)
    lengths = np.array([len(path) for path in paths], dtype=np.int64)
    if lengths.max() < 2:
        raise DataError("No sequence has two states, so there is no transition. Give longer ones.")
    state = pd.Series(list(chain.from_iterable(paths)), dtype=object)
    if isinstance(dtype := getattr(paths[0], "dtype", None), pd.CategoricalDtype):
        state = pd.Series(pd.Categorical(state, pd.unique(np.append(dtype.categories, state.dropna()))))
    subject = np.repeat(np.arange(len(paths)), lengths)
    time = np.arange(len(subject)) - (np.cumsum(lengths) - lengths)[subject]
    seen_at = pd.Series(time).where(state.notna()).groupby(subject)
    is_inside = (time >= seen_at.transform("min")) & (time <= seen_at.transform("max"))
    return pd.DataFrame({"subject": subject, "time": time, "state": state.infer_objects()})[is_inside]
