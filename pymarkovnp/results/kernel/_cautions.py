"""What a user should hear about a kernel fit: where it is not the model written, and where a rate is 0."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymarkovnp._errors import warn
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import MAX_MOVES, Chain
from pymarkovnp.data._labels import show
from pymarkovnp.estimate._constant import fit_counts
from pymarkovnp.estimate._pairs import Cells
from pymarkovnp.estimate._strata import Options
from pymarkovnp.results.chain._setting import Setting
from pymarkovnp.results.chain._surface import Values

_MOST_LISTED = 4
# A needless parameter costs half a unit of log-likelihood on new data. That is slight for a few of them, or beside
# this many changes of state for each.
_FEW_PARAMETERS = 8
_CHANGES_PER_PARAMETER = 25
# Needless parameters gain half a unit each on the data in hand. Groups that share rates up to a ratio get most of
# any real gain for far fewer, so strata must gain well over Akaike's one unit to be worth their cost.
_GAIN_PER_PARAMETER = 2
_ROUGH_FIT = 1e-4  # the tolerance of fits whose gain is only compared with whole units


class CountedPairs(NamedTuple):
    """Pairs of visits, and how much each counts."""

    origin: Array
    destination: Array
    gap: Array
    weight: Array


def ignored_terms(setting: Setting, options: Options) -> list[str]:
    """A note on the terms that a local constant fit leaves out."""
    names = [
        name for name, width in zip(setting.design.numeric_names, options.bandwidth, strict=True) if width == np.inf
    ]
    if options.degree == 1 or not names:
        return []
    return [
        f"The fit does not depend on {show(names)}, as the bandwidth is infinite and the degree is 0. "
        "For a log-linear effect, fit PanelMarkov with degree=1."
    ]


def _constant_fit(chain: Chain, pairs: CountedPairs) -> tuple[float, Array]:
    """The log-likelihood without covariates, and which moves have a rate above 0."""
    cells, cell = Cells.of(pairs.origin, pairs.destination, pairs.gap)
    found = fit_counts(chain, cells, np.bincount(cell, pairs.weight)[None], _ROUGH_FIT)
    return float(found.llf[0]), ~found.zero[0] & np.isin(chain.source, pairs.origin)


def thin_strata(
    setting: Setting, options: Options, strata: Sequence[CountedPairs], changes: int, smallest: Callable[[], str]
) -> list[str]:
    """A caution if the strata's own parameters are many for these `changes` of state, and gain little.

    `smallest` gives the size of the smallest stratum, in words.
    """
    chain = setting.chain
    affordable = max(changes / _CHANGES_PER_PARAMETER, _FEW_PARAMETERS)
    per_move = 1 + options.degree * len(options.bandwidth)
    if chain.n_moves > MAX_MOVES or (len(strata) - 1) * chain.n_moves * per_move <= affordable:
        return []
    pooled = CountedPairs(*map(np.concatenate, zip(*strata, strict=True)))
    shared_llf, made = _constant_fit(chain, pooled)
    levels = sum(np.isin(chain.source[made], part.origin).sum() for part in strata) - made.sum()
    if levels * per_move <= affordable:
        return []
    gain = sum(_constant_fit(chain, part)[0] for part in strata) - shared_llf
    if gain >= _GAIN_PER_PARAMETER * levels:
        return []
    names = show(level.name for level in setting.design.levels)
    return [
        f"The {len(strata)} strata of {names} are too thin for a fit each: that takes {levels * per_move:,} more "
        f"parameters for {changes:,} changes of state, with as few as {smallest()} in a stratum. It is likely "
        "to predict worse than a shared fit, and rare moves can get a rate of exactly 0. Use AdditiveMarkov, "
        "whose groups share their rates up to a ratio, or merge categories."
    ]


def model_notes(setting: Setting, options: Options) -> list[str]:
    """Notes for the summary on where the fit has more or less in it than the formula suggests."""
    design = setting.design
    notes = ignored_terms(setting, options)
    factors = len(design.categorical_terms) + bool(design.numeric_terms)
    if len(design.strata) > 1 and factors > 1:
        notes.append(
            f"Each stratum of {show(level.name for level in design.levels)} is fitted on its own, so every other "
            "term's effect may differ between strata, even if the formula only adds them. AdditiveMarkov shares it."
        )
    if options.degree == 0 and design.two_valued.shape[1] and np.isfinite(options.bandwidth).any():
        notes.append(
            f"The kernel pools the two values of {show(design.two_valued.columns)} in part, which shrinks the "
            "difference between them. degree=1 or C() keeps them apart."
        )
    return notes


def zero_rates(chain: Chain, values: Values) -> Array:
    """(points, moves): the estimates of exactly 0."""
    return (values.matrix[:, chain.source, chain.target] == 0) & values.known[:, chain.source]


def _name_moves(setting: Setting, marked: Array) -> str:
    """In words, the moves that are marked at any of (points, moves)."""
    labels = setting.states.labels
    chain = setting.chain
    moves = [f"{labels[chain.source[k]]} to {labels[chain.target[k]]}" for k in np.flatnonzero(marked.any(axis=0))]
    return ", ".join(moves[:_MOST_LISTED]) + (", ..." if len(moves) > _MOST_LISTED else "")


def zero_notes(setting: Setting, values: Values) -> list[str]:
    """A note for the summary on any estimate of exactly 0."""
    zero = zero_rates(setting.chain, values)
    if not zero.any():
        return []
    return [
        f"An estimate of exactly 0 (from {_name_moves(setting, zero)}) means that the data there do not need "
        "that move, not that it cannot happen; see its upper limit."
    ]


def warn_of_zeros(setting: Setting, zero: Array) -> None:
    """Warn of the marked (points, moves), which the data show elsewhere."""
    if zero.any():
        warn(
            f"The estimate for moving from {_name_moves(setting, zero)} is exactly 0 at "
            f"{zero.any(axis=1).sum():,} of {len(zero):,} points, though the data show the move at other covariates. "
            "rates() gives its upper limit. AdditiveMarkov borrows strength from the other subjects."
        )
