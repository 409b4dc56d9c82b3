"""Plots of transition probabilities and of prevalence. Import this module only when a plot is wanted."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymarkovnp.report._plots import (
    FIGURE_SIZE,
    colour,
    draw_curve,
    draw_intervals,
    finish,
    get_axes,
    line_style,
    panels,
    plain,
)

_MOST_PANELS = 12  # with more moves, those from one state share a panel

# The height of a figure of intervals, in inches.
_FRAME_HEIGHT = 1.2
_ROW_HEIGHT = 0.24
_HEIGHT_LIMITS = (3, 24)


def _setting_text(name: str, value: Any) -> str:
    return f"{name}={value:.4g}" if isinstance(value, float) else f"{name}={value}"


def point_names(frame: pd.DataFrame, columns: Sequence[str]) -> pd.Series:
    """Each row's values of some columns, in words."""
    rows = frame[list(columns)].itertuples(index=False) if columns else [()] * len(frame)
    words = [", ".join(map(_setting_text, columns, row)) for row in rows]
    return pd.Series(words, index=frame.index, dtype=object)


def plot_moves(frame: pd.DataFrame, along: str | None, strata: Sequence[str], ylabel: str, ax: Axes | None) -> Axes:
    """Draw a tidy frame of moves: curves against the column `along`, or intervals if there is none."""
    move = frame["from_state"].astype(str) + " → " + frame["to_state"].astype(str)
    stratum = point_names(frame, strata)
    if along is None:
        return finish(_plot_intervals(frame, move, stratum, ax), ylabel)

    one_move_each = ax is None and move.nunique() <= _MOST_PANELS
    if one_move_each:
        panel = move
    elif ax is None:
        panel = "From " + frame["from_state"].astype(str)
    else:
        panel = pd.Series("", index=frame.index)
    axes = panels(panel.nunique()) if ax is None else [ax]
    for axis, title in zip(axes, panel.unique(), strict=True):
        is_first = axis is axes[0]  # only this panel's legend names the strata
        in_strata = {name: (panel == title) & (stratum == name) for name in stratum.unique()}
        if one_move_each:
            for k, (name, rows) in enumerate(in_strata.items()):
                label = name if is_first and name else None
                draw_curve(axis, frame[rows][along], frame[rows], label, color=colour(k))
        else:
            for k, name in enumerate(move[panel == title].unique()):
                curves = [frame[rows & (move == name)] for rows in in_strata.values()]
                _draw_strata(axis, curves, along, name, colour(k))
            if is_first and len(in_strata) > 1:
                for k, name in enumerate(in_strata):
                    axis.plot([], [], color="0.3", linestyle=line_style(k), label=plain(name))
        axis.set_ylim(bottom=0)
        finish(axis, along, ylabel, title or None)
    return axes[0]


def _draw_strata(ax: Axes, curves: Sequence[pd.DataFrame], along: str, move: str, color: str) -> None:
    """One move's curves, with a line style for each stratum and one entry in the legend."""
    for k, curve in enumerate(curves):
        draw_curve(ax, curve[along], curve, move if k == 0 else None, color=color, linestyle=line_style(k))


def _plot_intervals(frame: pd.DataFrame, move: pd.Series, stratum: pd.Series, ax: Axes | None) -> Axes:
    """A line for each move and stratum, with the strata of one move together."""
    if ax is None:
        ax = get_axes(None)
        height = float(np.clip(_FRAME_HEIGHT + _ROW_HEIGHT * len(frame), *_HEIGHT_LIMITS))
        ax.figure.set_size_inches(FIGURE_SIZE[0], height)  # type: ignore[union-attr]
    labels = move + np.where(stratum == "", "", ", ") + stratum
    order = np.argsort(pd.factorize(move)[0], kind="stable")
    draw_intervals(ax, labels.iloc[order].tolist(), frame.iloc[order])
    return ax


def plot_prevalence(frame: pd.DataFrame, xlabel: str, ax: Axes | None) -> Axes:
    """Draw each state's expected share as a line, and its observed share as dots."""
    ax = get_axes(ax)
    for k, (state, curve) in enumerate(frame.groupby("state", sort=False)):
        curve = curve.sort_values("time")
        ax.plot(curve["time"], curve["expected_share"], color=colour(k), label=plain(state))
        ax.plot(curve["time"], curve["observed_share"], "o", color=colour(k), markersize=4)
    ax.set_ylim(bottom=0)
    return finish(ax, xlabel, "Share of subjects", "Prevalence: expected (lines) and observed (dots)")
