"""Plots of transition probabilities and of prevalence. Import this module only when a plot is wanted."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymarkovnp.report._plots import LINE_STYLES, draw_curve, draw_intervals, finish, get_axes, panels, plain

_MOST_PANELS = 12


def point_names(frame: pd.DataFrame, columns: Sequence[str]) -> pd.Series:
    """Each row's values of some columns, in words."""
    rows = frame[list(columns)].itertuples(index=False) if columns else [()] * len(frame)
    words = [
        ", ".join(f"{c}={f'{v:.4g}' if isinstance(v, float) else v}" for c, v in zip(columns, row, strict=True))
        for row in rows
    ]
    return pd.Series(words, index=frame.index, dtype=object)


def plot_moves(frame: pd.DataFrame, along: str | None, strata: Sequence[str], ylabel: str, ax: Axes | None) -> Axes:
    """Draw a tidy frame of moves: curves against the column `along`, or intervals if there is none."""
    move = frame["from_state"].astype(str) + " → " + frame["to_state"].astype(str)
    stratum = point_names(frame, strata)
    if along is None:
        if ax is None:
            ax = get_axes(None)
            ax.figure.set_size_inches(7, float(np.clip(1.2 + 0.24 * len(frame), 3, 24)))  # type: ignore[union-attr]
        order = np.argsort(pd.factorize(move)[0], kind="stable")
        draw_intervals(ax, (move + np.where(stratum == "", "", ", ") + stratum).iloc[order].tolist(), frame.iloc[order])
        return finish(ax, ylabel)
    by_move = ax is None and move.nunique() <= _MOST_PANELS
    panel = move if by_move else "From " + frame["from_state"].astype(str) if ax is None else move.str[:0]
    axes = panels(panel.nunique()) if ax is None else [ax]
    for axis, title in zip(axes, panel.unique(), strict=True):
        here = panel == title
        for i, one in enumerate(move[here].unique()):
            for j, name in enumerate(stratum.unique()):
                curve = frame[here & (move == one) & (stratum == name)]
                label = (name if axis is axes[0] else "") if by_move else one if j == 0 else ""
                style = {"color": f"C{j % 10}"} if by_move else {"color": f"C{i % 10}", "linestyle": LINE_STYLES[j % 4]}
                draw_curve(axis, curve[along], curve, label or None, **style)
        if not by_move and stratum.nunique() > 1 and axis is axes[0]:
            for j, name in enumerate(stratum.unique()):
                axis.plot([], [], color="0.3", linestyle=LINE_STYLES[j % 4], label=plain(name))
        axis.set_ylim(bottom=0)
        finish(axis, along, ylabel, title or None)
    return axes[0]


def plot_prevalence(frame: pd.DataFrame, xlabel: str, ax: Axes | None) -> Axes:
    """Draw each state's expected share as a line, and its observed share as dots."""
    ax = get_axes(ax)
    for k, (state, curve) in enumerate(frame.groupby("state", sort=False)):
        curve = curve.sort_values("time")
        ax.plot(curve["time"], curve["expected_share"], color=f"C{k % 10}", label=plain(state))
        ax.plot(curve["time"], curve["observed_share"], "o", color=f"C{k % 10}", markersize=4)
    ax.set_ylim(bottom=0)
    return finish(ax, xlabel, "Share of subjects", "Prevalence: expected (lines) and observed (dots)")
