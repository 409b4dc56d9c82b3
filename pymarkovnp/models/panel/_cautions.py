"""The warnings of a panel fit: where its assumptions fail, and where its data are too thin."""

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.chain._chain import MAX_MOVES, Chain
from pymarkovnp.data._labels import show
from pymarkovnp.data._signs import NO_STAY, never_stays
from pymarkovnp.estimate._constant import fit_counts
from pymarkovnp.estimate._pairs import Cells, Pairs
from pymarkovnp.estimate._strata import GIVEN, StrataFit
from pymarkovnp.models.panel._transitions import Transitions
from pymarkovnp.results.chain._setting import Setting
from pymarkovnp.results.kernel._cautions import ignored_terms

# A needless parameter costs half a unit of log-likelihood on new data. That is slight for a few of them, or beside
# this many changes of state for each.
_FEW_PARAMETERS = 8
_CHANGES_PER_PARAMETER = 25
# Needless parameters gain half a unit each on the data in hand. Groups that share rates up to a ratio get most of
# any real gain for far fewer, so strata must gain well over Akaike's one unit to be worth their cost.
_GAIN_PER_PARAMETER = 2
_SEPARATED = 10.0  # the change in a log rate across a range, which is 20,000-fold


def fit_cautions(transitions: Transitions, fit: StrataFit) -> list[str]:
    """The warnings of `fit`, which the summary repeats."""
    data, setting, options = transitions.data, transitions.setting, fit.options
    cautions = [NO_STAY] if never_stays(data.subject, data.time, data.state, setting.chain.exact) else []
    if options.chosen[-1] != GIVEN:
        cautions += ignored_terms(setting, options)
    return cautions + _thin_strata(transitions, fit) + _separation(setting, fit)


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


def _separation(setting: Setting, fit: StrataFit) -> list[str]:
    """A caution if a log-linear fit changes some move over 20,000-fold across a covariate's range."""
    for smoother in fit.smoothers if fit.options.log_linear else ():
        if smoother is not None:
            covariates, chain, labels = smoother.pairs.covariates, setting.chain, setting.states.labels
            reach = np.abs(smoother.fit(covariates[:1]).slopes[0]) * np.ptp(covariates, axis=0)[:, None]
            if reach.max() > _SEPARATED:
                term, move = divmod(int(reach.argmax()), chain.n_moves)
                name, ends = setting.design.numeric_names[term], (chain.source[move], chain.target[move])
                return [
                    f"The effect of {name} on the move from {labels[ends[0]]!r} to {labels[ends[1]]!r} is extreme, "
                    "and may have no finite estimate: at some values the data show that move never, or always. "
                    "A finite bandwidth keeps it in check."
                ]
    return []
