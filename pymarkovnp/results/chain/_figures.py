"""The plot of a panel fit."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pymarkovnp._errors import DataError
from pymarkovnp._types import At
from pymarkovnp.chain._structure import state_mask
from pymarkovnp.report._transitions import plot_moves
from pymarkovnp.results.chain._frames import move_keys, tidy
from pymarkovnp.results.chain._held_still import warn_held_still
from pymarkovnp.results.chain._matrices import read_horizon, transition_limits
from pymarkovnp.results.kernel._report import time_unit
from pymarkovnp.results.kernel._surface import Surface


def plot_fit(
    surface: Surface, ax: Axes | None, at: At, along: str | None, horizon: Any, origins: Any, ends: Any, alpha: float
) -> Axes:
    """See `PanelResults.plot`."""
    setting, states = surface.setting, surface.setting.states
    shown = setting.chain.allowed if ends is None else np.tile(state_mask(states, ends), (len(states), 1))
    shown = shown & (~setting.absorbing if origins is None else state_mask(states, origins))[:, None]
    if not shown.any():
        raise DataError(f"There is no move to draw from {origins!r}. Name its entries with to_state=.")
    steps = read_horizon(setting, horizon)
    warn_held_still(setting.longest_horizons, steps)
    values = surface.values(surface.points(setting.design.default_at(along=along) if at is None else at))
    frame = tidy(values.points, move_keys(states), transition_limits(surface, values, steps, alpha, band=True))
    frame = frame[np.resize(shown.ravel(), len(frame))]
    heads = dict(zip(values.points.frame.columns, frame.columns, strict=False))  # as `tidy` has named them
    counts = values.points.frame.nunique()
    numeric = [variable.name for variable in setting.design.quantiles] + setting.design.numeric_names
    curves = [name for name in heads if name in numeric and counts[name] > 2]  # two values make two groups
    along = along if along in curves else next(iter(curves), None)
    groups = [head for name, head in heads.items() if counts[name] > 1 and name != along]
    unit = setting.axis.name if setting.axis.unit == "unit" else time_unit(setting)
    label = f"Probability at horizon {steps:g} ({unit})"
    return plot_moves(frame, heads.get(along), groups, label, ax)
