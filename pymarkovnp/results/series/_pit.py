"""A χ² test on probability integral transforms.

If F is the law of each value given its past, the transforms F(y_t | past) are independent and uniform, whatever the
dependence in the series. So they fill equal bins evenly within any group of rows that is known a step ahead.
"""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from pymarkovnp._checks import check_count
from pymarkovnp._errors import DataError
from pymarkovnp._types import Array
from pymarkovnp.report._test_result import TestResult, chi2_result, untestable

MIN_EXPECTED = 5  # in each bin of a group, for the χ² limit
MAX_BINS = 50
_ROWS_PER_BIN = 30  # by default, with between so many bins:
_AUTOMATIC_BINS = (3, 5)
_JUST_BELOW = 1e-12  # a relative step that passes an atom
_SLACK = 1e-9  # for rounding in a user's probabilities
_MONOTONE_SLACK = 1e-6
_COLLINEAR = 1e-8
_CHUNK = 2**15


def just_below(y: Array) -> Array:
    """Values a hair below `y`, at which a distribution function leaves out an atom at `y`."""
    return y - _JUST_BELOW * np.where(y == 0, np.abs(y).max(axis=0), np.abs(y))


def null_transforms(cdf: Callable[[Array], Array], y: Array, rng: np.random.Generator) -> Array:
    """Transform `y`, of shape (rows,) or (rows, components), by a user's function that returns the same shape.

    At an atom the transform is drawn uniformly between F(y−) and F(y), which keeps it uniform.
    """
    upper, lower = (_probabilities(cdf(values), y.shape) for values in (y.copy(), just_below(y)))
    if (lower > upper + _MONOTONE_SLACK).any():
        raise DataError("null decreases in y. Give the distribution function, P(next value ≤ y).")
    return lower + rng.random(y.shape) * (upper - lower)


def _probabilities(returned: Array, shape: tuple[int, ...]) -> Array:
    try:
        values = np.asarray(returned, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"null returned a {type(returned).__name__}. It must return probabilities.") from error
    if values.shape != shape:
        raise DataError(f"null returned shape {values.shape}. It must return a probability for each y, shape {shape}.")
    valid = (values >= -_SLACK) & (values <= 1 + _SLACK)
    if not valid.all():
        raise DataError(f"null returned {values[~valid][0]:g}. Give a distribution function, with values in [0, 1].")
    return values.clip(0, 1)


def thirds(values: Array, name: str) -> dict[str, Array]:
    """Mark the low, middle and high third of `values`. Tied values stay together, and NaN is in no group."""
    known = values[~np.isnan(values)]
    if len(known) == 0:
        return {}
    low, high = np.quantile(known, [1 / 3, 2 / 3], method="inverted_cdf")
    if low == known.max():
        return {f"{name} low": values < low, f"{name} high": values >= low}
    return {
        f"{name} low": values <= low,
        f"{name} middle": (values > low) & (values <= high),
        f"{name} high": values > high,
    }


def previous_groups(transforms: Array, follows: Array, name: str = "previous transform") -> dict[str, Array]:
    """Group rows by the transform one step before; a row that follows none counts as middling."""
    before = np.where(follows, np.roll(transforms, 1), np.nan)
    low = before < 1 / 3
    high = before > 2 / 3
    return {f"{name} low": low, f"{name} middle": ~(low | high), f"{name} high": high}


def _whitener(gram: Array, scale: Array) -> Array:
    """W with W' gram W = I, over the directions that are not negligible beside `scale`, a variance per column."""
    root = np.sqrt(np.where(scale > 0, scale, 1.0))
    values, vectors = np.linalg.eigh(gram / np.outer(root, root))
    keep = values > _COLLINEAR
    return vectors[:, keep] / np.sqrt(values[keep]) / root[:, None]


def _cross_products(members: Array, nuisance: Array, codes: Array, bins: int) -> Array:
    """The Gram matrix of the groups, the nuisance columns and the centred bin indicators, in that order."""
    indicators = np.eye(bins) - 1 / bins
    gram = np.zeros((members.shape[1] + nuisance.shape[1] + codes.shape[1] * bins,) * 2)
    for start in range(0, len(codes), _CHUNK):
        rows = slice(start, start + _CHUNK)
        block = np.hstack([members[rows], nuisance[rows], indicators[codes[rows]].reshape(len(codes[rows]), -1)])
        gram += block.T @ block
    return gram


def _statistic(members: Array, nuisance: Array, codes: Array, bins: int) -> tuple[float, int]:
    """The squared length of the whitened bin indicators' projection on the groups, and its degrees of freedom."""
    gram = _cross_products(members, nuisance, codes, bins)
    groups = slice(members.shape[1])
    ignored = slice(groups.stop, groups.stop + nuisance.shape[1])
    counts = slice(ignored.stop, None)
    explained = gram[:, ignored] @ _whitener(gram[ignored, ignored], np.diag(gram)[ignored])
    partial = gram[groups] - explained[groups] @ explained.T
    rows = _whitener(partial[:, groups], np.diag(gram)[groups])
    # One component's covariance is known. Between components it has to be estimated.
    covariance = (np.eye(bins) - 1 / bins) / bins if codes.shape[1] == 1 else gram[counts, counts] / len(codes)
    columns = _whitener(covariance, np.diag(covariance))
    return float(np.sum((rows.T @ partial[:, counts] @ columns) ** 2)), rows.shape[1] * columns.shape[1]


def _count_table(labels: list[str], members: Array, codes: Array, bins: int, names: list[str] | None) -> pd.DataFrame:
    headers = [f"{k / bins:.2g}-{(k + 1) / bins:.2g}" for k in range(bins)]
    parts = []
    for j, code in enumerate(codes.T):
        part = pd.DataFrame([np.bincount(code[member], minlength=bins) for member in members.T], columns=headers)
        part.insert(0, "expected", members.sum(axis=0) / bins)
        part.insert(0, "group", labels)
        if codes.shape[1] > 1:
            part.insert(0, "response", names[j] if names else j)
        parts.append(part)
    return pd.concat(parts, ignore_index=True)


def pit_test(
    name: str,
    null: str,
    transforms: Array,
    groups: Mapping[str, Array],
    *,
    bins: int | str = "auto",
    nuisance: Array | None = None,
    names: list[str] | None = None,
    notes: tuple[str, ...] = (),
) -> TestResult:
    """Test that `transforms`, of shape (rows,) or (rows, components), are uniform overall and in every group.

    Each group is a mask over the rows that depends on their past alone. Groups may overlap; if they partition the
    rows, the statistic is Pearson's. Rows with a NaN transform are left out, and so are groups too small for the χ²
    limit. Departures that are linear in the columns of `nuisance` do not count. The transforms must be independent
    under the null: those from a fit to one fixed training sample are not, as they share its error.
    """
    transforms = transforms.reshape(len(transforms), -1)
    keep = np.asarray(~np.isnan(transforms).any(axis=1))
    size = int(keep.sum())
    count = int(np.clip(size // _ROWS_PER_BIN, *_AUTOMATIC_BINS)) if bins == "auto" else check_count("bins", bins, 2)
    if count > MAX_BINS:
        raise DataError(f"A test with {count} bins is over the limit of {MAX_BINS}. Use fewer.")
    needed = 2 * MIN_EXPECTED * count * transforms.shape[1]
    if size < needed:
        return untestable(name, null, f"The test needs {needed} transforms for {count} bins, and there are {size}.")
    masks = {"all": keep[keep]} | {label: mask[keep] for label, mask in groups.items()}
    masks = {label: mask for label, mask in masks.items() if mask.sum() >= MIN_EXPECTED * count}
    members = np.column_stack(list(masks.values()))
    codes = np.minimum((transforms[keep] * count).astype(np.intp), count - 1)
    statistic, df = _statistic(members, np.empty((size, 0)) if nuisance is None else nuisance[keep], codes, count)
    table = _count_table(list(masks), members, codes, count, names)
    return chi2_result(name, null, statistic, df, table=table, notes=notes)
