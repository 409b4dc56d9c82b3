"""A stream's goodness-of-fit test: cells by the length of the gap, pooled over independent points."""

from dataclasses import replace

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.inference._cell_test import Records
from pymarkovnp.models.stream._smoother import CountSmoother
from pymarkovnp.report._test_result import TestResult, untestable
from pymarkovnp.results.chain._cell_tests import GOF_NAME, GOF_NULL, by_gap
from pymarkovnp.results.kernel._source import cell_reporter
from pymarkovnp.results.kernel._surface import MIN_MASS, KernelSurface

_MAX_OVERLAP = 0.01  # the correlation up to which the test takes two points to be independent
_MAX_TILT = 3  # of θ within a window; a slope from one scoring step can be wild for a rare move


def _separate_points(smoother: CountSmoother) -> list[int]:
    """Points whose windows hardly overlap, those with the most data first."""
    mass = smoother.weights.sum(axis=1)
    rows = np.argsort(-mass, kind="stable")[: np.count_nonzero(mass >= MIN_MASS)]
    if len(rows) < 2:
        return rows.tolist()
    overlap = smoother.correlation(rows, column=None)
    chosen = [0]
    for k in range(1, len(rows)):
        if overlap[k, chosen].max() < _MAX_OVERLAP:
            chosen.append(k)
    return rows[chosen].tolist()


def _split_into_nodes(smoother: CountSmoother, moments: Array) -> tuple[Array, Array]:
    """Nodes with the mean and the variance of each cell's offsets: their offsets, and (2, nodes) weights.

    The weights and their squares are spread differently, so each gets its own nodes. The cells run fastest.
    """
    terms = len(smoother.units)
    mean, deviation = smoother.offsets(moments.transpose(0, 2, 1))
    steps = np.sqrt(terms) * np.vstack([np.eye(terms), -np.eye(terms)])
    offsets = (mean + steps[:, None, None] * deviation).reshape(-1, terms)
    window_mean, _ = smoother.offsets(moments[0].sum(axis=1))
    own_weights = (np.eye(2)[:, :, None] * moments[:, 0]).reshape(2, -1)
    return offsets - window_mean, np.tile(own_weights, len(steps)) / len(steps)


def _records(smoother: CountSmoother, point: int, breaks: Array) -> Records:
    """One point's cells.

    A window mixes different chains, and a mixture is not Markov. So each cell is split into nodes, and each node
    is given the local linear fit there.
    """
    rows = np.flatnonzero(smoother.weights[point] > 0)
    moments = smoother.moments[point][:, :, rows]
    theta = smoother.fit(smoother.grid[point, None]).theta
    if np.isfinite(smoother.units).any():
        offsets, weights = _split_into_nodes(smoother, moments)
        tilt = offsets @ smoother.slopes(point, theta[0])
        theta = theta + tilt.clip(-_MAX_TILT, _MAX_TILT)
        rows = np.resize(rows, len(offsets))
        node = np.arange(len(rows))
        basis = np.column_stack([np.ones(len(rows)), offsets])
    else:
        weights = moments[:, 0]
        node = np.zeros(len(rows), np.intp)
        basis = np.ones((len(rows), 1))

    def group(_: Array, gap: Array) -> Array:
        return np.searchsorted(breaks, gap)[:, None]

    cells = smoother.cells
    pairs = cells.origin[rows], cells.destination[rows], cells.gap[rows]
    return Records(*pairs, weights[0], weights[1], theta, node, basis, group)


def _effective_size(smoother: CountSmoother, point: int) -> float:
    return smoother.weights[point].sum() ** 2 / smoother.squared_weights[point].sum()


def gof_test(
    surface: KernelSurface,
    smoothers: list[CountSmoother],
    gaps: Array,
    gap_counts: Array,
    mean_weight: float,
    groups: int | None,
) -> TestResult:
    """The test, given the distinct `gaps` and how often each occurs."""
    smooth = np.isfinite(surface.options.bandwidth).any()
    windows = [(one, point) for one in smoothers for point in _separate_points(one)]
    size = sum(_effective_size(*window) for window in windows) if smooth else gap_counts.sum()
    by_length = by_gap(surface.setting.chain, gaps, gap_counts, groups, round(size))
    if not windows:
        return untestable(GOF_NAME, GOF_NULL, "There are no data near any point of at.")
    if isinstance(by_length, TestResult):
        return untestable(GOF_NAME, GOF_NULL, "All gaps are equal, so there are no gaps to compare.")
    records = (_records(*window, np.asarray(by_length.breaks)) for window in windows)
    reporter = cell_reporter(surface.setting, surface.options, mean_weight)
    result = reporter.fit_at_large(by_length, records)
    if not smooth or result.table is None:
        return result
    note = f"The test uses kernel-weighted counts at {len(windows)} points whose windows do not overlap."
    return replace(result, notes=(*result.notes, note))
