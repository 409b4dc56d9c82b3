"""What a user should hear about a kernel fit: where it is not the model written, and where a rate is 0."""

import numpy as np

from pymarkovnp._errors import warn
from pymarkovnp._types import Array
from pymarkovnp.chain._chain import Chain
from pymarkovnp.data._labels import show
from pymarkovnp.estimate._strata import Options
from pymarkovnp.results.chain._setting import Setting
from pymarkovnp.results.chain._surface import Values

_MOST_LISTED = 4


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


def model_notes(setting: Setting, options: Options) -> list[str]:
    """Notes for the summary on where the fit has more or less in it than the formula suggests."""
    design, notes = setting.design, ignored_terms(setting, options)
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
    labels, chain = setting.states.labels, setting.chain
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
