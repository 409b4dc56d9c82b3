"""Draw what follows a record: a fan of forecasts, or a simulation. Import this module only when a plot is wanted."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pymarkovnp._types import Array

FAN_LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
_FAN_COLOURS = ("#d6e6f4", "#b0d0e8", "#80b4d9")  # from the widest interval in
_FEW_VALUES = 5  # a shorter record is hard to see without markers


def _draw_record(ax: Axes, record: Array, linewidth: float) -> None:
    """The record, ending at step 0."""
    if np.isfinite(record).any():
        marker = "o" if len(record) < _FEW_VALUES else None
        steps = np.arange(1 - len(record), 1)
        ax.plot(steps, record, color="0.25", linewidth=linewidth, marker=marker, markersize=3, label="record")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def draw_fan(ax: Axes, record: Array, quantiles: Array) -> None:
    """Draw forecasts, a row for each of FAN_LEVELS and a column for each step, fanning out from the record's end."""
    _draw_record(ax, record, 1.2)
    origin = np.full(len(quantiles), record[-1] if len(record) else np.nan)
    curves = np.column_stack([origin, quantiles])
    steps = np.arange(curves.shape[1])
    ax.plot(steps, curves[len(curves) // 2], color="C0", label="median")
    for k, color in enumerate(_FAN_COLOURS):
        label = f"{100 * (1 - 2 * FAN_LEVELS[k]):.0f}%"
        ax.fill_between(steps, curves[k], curves[-1 - k], color=color, linewidth=0, label=label)


def draw_continuation(ax: Axes, record: Array, simulation: Array) -> None:
    """Draw a record, and after it a simulation."""
    _draw_record(ax, record, 0.8)
    ax.plot(np.arange(1, len(simulation) + 1), simulation, color="C0", linewidth=0.8, label="simulation")
    ax.axvline(0.5, color="0.7", linewidth=0.8, linestyle=":")
    ax.margins(y=0.15)
