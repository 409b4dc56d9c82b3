"""What a user should hear about a panel fit: where it is not the model written, and where its data are too thin."""

import numpy as np

from pymarkovnp._errors import warn
from pymarkovnp._types import Array, At
from pymarkovnp.chain._chain import MAX_MOVES, Chain
from pymarkovnp.data._labels import show
from pymarkovnp.data._signs import never_stays
from pymarkovnp.estimate._likelihood import fit_counts
from pymarkovnp.estimate._local import LocalLikelihood
from pymarkovnp.estimate._pairs import Cells, Pairs
from pymarkovnp.estimate._strata import Options, StrataFit
from pymarkovnp.linalg._stacks import reachable
from pymarkovnp.models.panel._transitions import Setting, Transitions
from pymarkovnp.results.kernel._surface import Surface, Values
from pymarkovnp.results.kernel._tables import separation_notes

NO_STAY = (
    "Consecutive rows hardly ever show a stay in one state, short of a closing row, so they look like a row for each "
    "change of state. This model takes rows as visits made whatever the state, and its rates are then far too high. "
    "For exactly timed changes, use AdditiveMarkov with exact=True."
)

# A needless parameter costs half a unit of log-likelihood on new data. That is slight for a few of them, or beside
# this many changes of state for each.
_FEW_PARAMETERS = 8
_CHANGES_PER_PARAMETER = 25
# Needless parameters gain half a unit each on the data in hand. Groups that share rates up to a ratio get most of
# any real gain for far fewer, so strata must gain well over Akaike's one unit to be worth their cost.
_GAIN_PER_PARAMETER = 2
_FEW_PAIRS = 10  # so few transitions from a state can well miss even a common move
_MOST_LISTED = 4


def fit_cautions(transitions: Transitions, fit: StrataFit) -> list[str]:
    """The warnings of `fit`, which the summary repeats."""
    data, setting, options = transitions.data, transitions.setting, fit.options
    cautions = [NO_STAY] if never_stays(data.subject, data.time, data.state, setting.chain.exact) else []
    if options.chosen[-1] != "given":
        cautions += ignored_terms(setting, options)
    return cautions + _thin_strata(transitions, fit) + separation_notes(setting, fit)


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


def _constant_fit(chain: Chain, pairs: Pairs) -> tuple[float, Array]:
    """The log-likelihood without covariates, and which moves have a rate above 0."""
    cells, cell = Cells.of(pairs.origin, pairs.destination, pairs.gap)
    found = fit_counts(chain, cells, np.bincount(cell, pairs.weight)[None], 1e-4)
    return float(found.llf[0]), ~found.zero[0] & np.isin(chain.source, pairs.origin)


def _thin_strata(transitions: Transitions, fit: StrataFit) -> list[str]:
    """A caution if the strata's own parameters are many for the data, and gain little."""
    chain, pairs = fit.chain, transitions.pairs
    strata = [part for part in fit.strata if len(part)]
    changes = np.count_nonzero(pairs.origin != pairs.destination)
    affordable = max(changes / _CHANGES_PER_PARAMETER, _FEW_PARAMETERS)
    per_move = 1 + fit.options.degree * len(fit.options.bandwidth)
    if chain.n_moves > MAX_MOVES or (len(strata) - 1) * chain.n_moves * per_move <= affordable:
        return []
    shared_llf, made = _constant_fit(chain, pairs)
    levels = sum(np.isin(chain.source[made], part.origin).sum() for part in strata) - made.sum()
    if levels * per_move <= affordable:
        return []
    gain = sum(_constant_fit(chain, part)[0] for part in strata) - shared_llf
    if gain >= _GAIN_PER_PARAMETER * levels:
        return []
    names = show(level.name for level in transitions.setting.design.levels)
    smallest = min(len(np.unique(part.subject)) for part in strata)
    return [
        f"The {len(strata)} strata of {names} are too thin for a fit each: that takes {levels * per_move:,} more "
        f"parameters for {changes:,} changes of state, with as few as {smallest:,} subjects in a stratum. It is likely "
        "to predict worse than a shared fit, and rare moves can get a rate of exactly 0. Use AdditiveMarkov, "
        "whose groups share their rates up to a ratio, or merge categories."
    ]


def _zero_rates(surface: Surface, values: Values) -> Array:
    """(points, moves): the estimates of exactly 0."""
    chain = surface.setting.chain
    return (values.matrix[:, chain.source, chain.target] == 0) & values.known[:, chain.source]


def _name_moves(setting: Setting, marked: Array) -> str:
    """In words, the moves that are marked at any of (points, moves)."""
    labels, chain = setting.states.labels, setting.chain
    moves = [f"{labels[chain.source[k]]} to {labels[chain.target[k]]}" for k in np.flatnonzero(marked.any(axis=0))]
    return ", ".join(moves[:_MOST_LISTED]) + (", ..." if len(moves) > _MOST_LISTED else "")


def zero_notes(surface: Surface, values: Values) -> list[str]:
    """A note for the summary on any estimate of exactly 0."""
    zero = _zero_rates(surface, values)
    if not zero.any():
        return []
    return [
        f"An estimate of exactly 0 (from {_name_moves(surface.setting, zero)}) means that the data there do not need "
        "that move, not that it cannot happen; see its upper limit."
    ]


def checked_values(surface: Surface, at: At) -> Values:
    """The estimates, with a warning if a move that the data show elsewhere is put at 0, and that matters.

    It matters if no other path leads to the move's end, or if the stratum has few transitions from its start.
    """
    setting, chain = surface.setting, surface.setting.chain
    values = surface.values(surface.points(at))
    zero = _zero_rates(surface, values) & (setting.table[chain.source, chain.target] > 0)
    if not setting.design.variables or not zero.any():
        return values
    matters = ~reachable(values.matrix > 0)[:, chain.source, chain.target]
    for rows, smoother, _ in surface.groups(values.points):
        if isinstance(smoother, LocalLikelihood):
            matters[rows] |= np.bincount(smoother.pairs.origin, minlength=chain.n_states)[chain.source] < _FEW_PAIRS
    if (zero := zero & matters).any():
        warn(
            f"The estimate for moving from {_name_moves(setting, zero)} is exactly 0 at "
            f"{zero.any(axis=1).sum():,} of {len(zero):,} points, though the data show the move at other covariates. "
            "rates() gives its upper limit. AdditiveMarkov borrows strength from the other subjects."
        )
    return values
