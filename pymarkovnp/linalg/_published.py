"""Turn a transition table as it is printed into a stochastic matrix."""

import re
from collections.abc import Sized
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymarkovnp._errors import DataError, warn
from pymarkovnp._types import Array
from pymarkovnp.data._foreign import to_pandas
from pymarkovnp.data._labels import label_key, show
from pymarkovnp.linalg._axes import axis_keys, is_unlabelled
from pymarkovnp.linalg._mistakes import LEAST_RATED, MOST_ROUNDING, ROUNDING
from pymarkovnp.linalg._stacks import densified

_BLANKS = frozenset({"", "-", "--", "–", "—", "−", ".", "..", "·", "na", "n/a", "n.a.", "nan"})
_NOT_RATED = frozenset({"nr", "n.r.", "wr", "wd", "not rated", "unrated", "withdrawn"})
_MARGINS = frozenset({"total", "all", "sum"})
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(,\d{3})+")
_SLACK = 1e-9  # for the rounding error of floats


def as_stochastic(table: Any, withdrawn: Any = None, absorbing: Any = None) -> pd.DataFrame:
    """Turn a transition table as it is published into a labelled stochastic matrix.

    Parameters
    ----------
    table : DataFrame or array_like
        Chances, percentages or counts, with a row for each origin. Rows are matched to columns by label; the
        rows' labels may be in the first column. Cells may be text, such as ``"91.2%"``; a dash or a blank is 0.
        A margin named Total, All or Sum is left out.
    withdrawn : label or list of labels, optional
        Columns of those whose fate is unknown, such as ratings withdrawn. Their share of each row is spread
        over its other columns in proportion. By default a column named NR, WR or the like, with a warning.
    absorbing : label or list of labels, optional
        States that are never left. By default, those with no row or a row of zeros.

    Returns
    -------
    DataFrame
        A square matrix with rows that sum to 1, and the states in the order of the columns on both axes.

    Examples
    --------
    >>> import pandas as pd
    >>> from pymarkovnp import linalg
    >>> cells = [["72.0%", "8.0%", "-", "20.0%"], ["9.0%", "72.0%", "9.0%", "10.0%"]]
    >>> table = pd.DataFrame(cells, index=["A", "B"], columns=["A", "B", "D", "NR"])
    >>> linalg.as_stochastic(table, withdrawn="NR")
         A    B    D
    A  0.9  0.1  0.0
    B  0.1  0.8  0.1
    D  0.0  0.0  1.0
    """
    frame = _without_margins(_read_cells(_read_table(table)))
    closed = _named_columns(frame, absorbing, "absorbing")
    if withdrawn is None:
        unknown = [label for label in frame.columns if _is_named(label, _NOT_RATED) and label not in closed]
    else:
        unknown = _named_columns(frame, withdrawn, "withdrawn")
    if both := [label for label in unknown if label in closed]:
        raise DataError(f"{show(both)} is named in both withdrawn= and absorbing=. Leave it out of one.")

    frame = _rows_like_columns(frame, unknown)
    _check_totals(frame)
    if withdrawn is None and unknown:
        warn(
            f"The column {show(unknown)} was read as withdrawn, and spread over the others in proportion. "
            f"Confirm that with withdrawn={unknown}, or keep it as a state by naming it in absorbing=."
        )
    matrix = _square(frame, unknown, closed)
    _close_states(matrix, closed, infer=absorbing is None)
    return matrix.div(matrix.sum(axis=1), axis=0)


def _is_named(label: Any, names: frozenset[str]) -> bool:
    return label_key(label).casefold() in names


def _read_table(table: Any) -> pd.DataFrame:
    """The table as a frame, with the origins' labels as its index if it has any."""
    table = to_pandas(table)
    table = densified(table, "table")
    if isinstance(table, list | tuple) and len({len(row) for row in table if isinstance(row, Sized)}) > 1:
        raise DataError("The table's rows differ in length. Give each a cell for every destination, with 0 for none.")
    try:
        frame = pd.DataFrame(table)
    except (TypeError, ValueError) as error:
        raise DataError("table must be one table, with a row for each origin. Give one matrix at a time.") from error
    if not frame.empty and is_unlabelled(frame.index) and _starts_with_labels(frame):
        frame = frame.iloc[:, 1:].set_axis(pd.Index(frame.iloc[:, 0].tolist()), axis=0)
    if frame.empty:
        raise DataError(
            "table is empty, or has only labels. Give a row for each origin, and a column for each destination."
        )
    if is_unlabelled(frame.columns) and len(frame) == frame.shape[1] and set(frame.index) != set(frame.columns):
        frame = frame.set_axis(frame.index, axis=1)
    for axis, labels in (("rows", frame.index), ("columns", frame.columns)):
        repeated = labels[pd.Index([label_key(label) for label in labels]).duplicated()]
        if len(repeated):
            raise DataError(f"The table's {axis} repeat {show(repeated)}. Give one table, with each state once.")
    return frame


def _starts_with_labels(frame: pd.DataFrame) -> bool:
    first = frame.iloc[:, 0]
    if all(_read_cell(cell, comma=".") is None for cell in first):
        return True
    if is_unlabelled(frame.columns) or first.duplicated().any() or frame.shape[1] <= len(frame):
        return False
    headers = [label_key(label) for label in frame.columns[1:]]
    return [label_key(cell) for cell in first] == headers[: len(first)]


def _read_cell(cell: Any, comma: str) -> float | None:
    """A cell's number, or None if it has none. `comma` takes the place of each comma."""
    if isinstance(cell, str):
        text = "".join(cell.split()).removesuffix("%").casefold()
        try:
            return 0.0 if text in _BLANKS else float(text.replace(",", comma))
        except ValueError:
            return None
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return 0.0
    return float(cell) if isinstance(cell, Real | Decimal) else None


def _read_cells(frame: pd.DataFrame) -> pd.DataFrame:
    cells = frame.to_numpy(dtype=object)
    with_commas = [cell.strip() for cell in cells.flat if isinstance(cell, str) and "," in cell]
    comma = "" if all(map(_THOUSANDS.fullmatch, with_commas)) else "."
    values = np.empty(cells.shape)
    for (row, column), cell in np.ndenumerate(cells):
        number = _read_cell(cell, comma)
        if number is None or not 0 <= number < np.inf:
            raise DataError(
                f"The table holds {cell!r} in row {show(frame.index[[row]])}, column {show(frame.columns[[column]])}, "
                "which is no chance, percentage or count. Replace it by a number of at least 0. "
                "If the table holds rates, linalg.expm(table) is its transition matrix."
            )
        values[row, column] = number
    return pd.DataFrame(values, frame.index, frame.columns)


def _without_margins(frame: pd.DataFrame) -> pd.DataFrame:
    """Leave out a column that adds up the others, and a row that has a margin's name and no column."""
    for label in frame.columns:
        if _is_named(label, _MARGINS):
            others = frame.drop(columns=[label])
            if np.allclose(others.sum(axis=1), frame[label], rtol=MOST_ROUNDING):
                frame = others
    margins = [label for label in frame.index if _is_named(label, _MARGINS) and label not in frame.columns]
    return frame.drop(index=margins) if margins else frame


def _named_columns(frame: pd.DataFrame, labels: Any, argument: str) -> list[Any]:
    """The table's own labels for one or several that the user gave."""
    if labels is None:
        return []
    by_key = {label_key(label): label for label in frame.columns}
    wanted = list(labels) if pd.api.types.is_list_like(labels) else [labels]
    if strays := [label for label in wanted if label_key(label) not in by_key]:
        raise DataError(f"{argument}= names {show(strays)}, which is no column. Use one of {show(frame.columns)}.")
    return list(dict.fromkeys(by_key[label_key(label)] for label in wanted))


def _rows_like_columns(frame: pd.DataFrame, unknown: list[Any]) -> pd.DataFrame:
    """Give each row the label of its column. Rows without labels follow the order of the columns."""
    rows, columns = axis_keys(frame.index, frame.columns)
    has_labels = not (is_unlabelled(frame.index) or is_unlabelled(frame.columns))
    if set(rows) <= set(columns) or (has_labels and not set(rows).isdisjoint(columns)):
        by_key = dict(zip(columns, frame.columns, strict=True))
        return frame.set_axis([by_key.get(key, label) for key, label in zip(rows, frame.index, strict=True)], axis=0)

    states = [label for label in frame.columns if label not in unknown or len(frame) == frame.shape[1]]
    if len(frame) > len(states):
        raise DataError("The table has more origins than destinations. If its columns are the origins, transpose it.")
    origins = states[: len(frame)]
    if has_labels:
        warn(
            f"No row has a column's label, so the rows {show(frame.index)} were taken for {show(origins)}. "
            "Give the rows the labels of their columns to confirm that."
        )
    return frame.set_axis(origins, axis=0)


def _shares_of_total(values: Array) -> Array:
    """The sum of each row that is not empty, over 100 or over 1, whichever is nearer."""
    sums = values.sum(axis=1)
    sums = sums[sums > 0]
    return np.where(sums > np.sqrt(100), sums / 100, sums)


def _adds_up(values: Array) -> bool:
    """Whether each row holds chances or percentages that add up, as far as they are rounded."""
    percentages = values if values.max(initial=0) > 1 else 100 * values
    is_coarse = np.abs(percentages - percentages.round()).max(initial=0) < _SLACK
    shares = _shares_of_total(values)
    allowed = MOST_ROUNDING if is_coarse else ROUNDING
    return len(shares) > 0 and bool(np.abs(shares - 1).max() <= allowed + _SLACK)


def _check_totals(frame: pd.DataFrame) -> None:
    """Refuse a table whose rows are not chances, percentages or counts, and warn of rows that fall short."""
    values = frame.to_numpy()
    if not values.any():
        raise DataError("The table holds only zeros. Give chances, percentages or counts.")
    if _adds_up(values):
        return
    if _adds_up(values.T) and len(values) >= values.shape[1]:
        raise DataError(
            "The table looks transposed: its columns add up, but rows must be the origins. Use np.transpose(table)."
        )
    for k, label in enumerate(frame.columns):
        if label not in frame.index and _adds_up(np.delete(values, k, axis=1)):
            raise DataError(
                f"The rows add up without the column {label!r}, so it is no destination. "
                f"Use table.drop(columns={[label]})."
            )
    shares = _shares_of_total(values)
    if shares.min() >= LEAST_RATED and shares.max() <= 1 + ROUNDING:
        warn(
            f"The table's rows add up to as little as {shares.min():.1%}, and the rest was spread over each row in "
            "proportion. That is right if a column of withdrawals was left out. If it was a state, add its column."
        )
        return
    sums = frame.sum(axis=1)[values.any(axis=1)]
    worst = int(np.abs(np.log(shares)).argmax())
    fault = f"The row {show(sums.index[[worst]])} sums to {sums.iloc[worst]:g}"
    if (values % 1).any():
        raise DataError(
            f"{fault}, and not to 1 or 100. Correct its cells or, if they are weighted counts, "
            "use table.div(table.sum(axis=1), axis=0)."
        )
    if np.mean(np.abs(sums / 100 - 1) <= MOST_ROUNDING) > 0.5:
        warn(f"{fault}, though most rows sum to 100. The cells were read as counts; if they are percentages, check it.")


def _square(frame: pd.DataFrame, unknown: list[Any], closed: list[Any]) -> pd.DataFrame:
    """The table with a row and a column for each state, and without the withdrawn."""
    never_entered = [label for label in frame.index if label not in frame.columns]
    states = [label for label in frame.columns if label not in unknown] + never_entered
    matrix = frame.reindex(index=states, columns=states, fill_value=0.0).rename_axis(index=None, columns=None)
    lost = [
        label
        for label in frame.index
        if label not in unknown + closed and frame.loc[label].any() and not matrix.loc[label].any()
    ]
    if lost:
        raise DataError(
            f"Everything in the row {show(lost)} was withdrawn, so the table does not say where that state leads. "
            "Merge it with another state or, if it is never left, name it in absorbing=."
        )
    if never_entered:
        warn(
            f"The row {show(never_entered)} has no column, so that state is never entered, and the matrix has no "
            f"logarithm or root. Correct its label, or leave it out with table.drop(index={never_entered})."
        )
    return matrix


def _close_states(matrix: pd.DataFrame, closed: list[Any], infer: bool) -> None:
    """Make the `closed` states absorbing, and with `infer` those that have an empty row."""
    empty = [label for label in matrix.index if label not in closed and not matrix.loc[label].any()]
    if empty and not infer:
        raise DataError(
            f"The table has no row, or a row of zeros, for {show(empty)}. Add the row, or name the state in "
            "absorbing= if it is never left, or in withdrawn= if the fate of those in it is unknown."
        )
    if empty and empty != [matrix.index[-1]]:  # by custom, the one absorbing state comes last
        warn(
            f"The table has no row, or a row of zeros, for {show(empty)}, taken as never left. "
            f"Confirm that with absorbing={empty}, or name a column of unknown fates in withdrawn=."
        )
    if left := [label for label in closed if matrix.loc[label].drop(label).any()]:
        warn(f"The table shows moves out of {show(left)}, which absorbing= discards. To keep them, leave it out.")
    for label in closed + empty:
        matrix.loc[label] = 0.0
        matrix.loc[label, label] = 1.0
